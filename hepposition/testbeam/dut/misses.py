"""Tracks that miss a device under test for the sake of its read-out, and not of its sensor.

A sensor's misses know nothing of the events next to them. So each test holds the tracks that miss
against those that do not.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy

from hepposition.common.ragged import Array, Flat
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.testbeam.dut.intercepts import Acceptance, Intercepts
from hepposition.testbeam.quality import findings as kinds

# A cause is named if it takes this much off the efficiency, and chance fakes it this rarely.
_MATTERS, _CHANCE = 0.002, 1e-7


def check_misses(
    intercepts: Intercepts, acceptance: Acceptance, clusters: Flat, counted: Array
) -> Iterator[Finding]:
    """Report misses that come in bursts, and those whose cluster is one event early or late."""
    tracks = np.flatnonzero(counted)
    missed = ~intercepts.has_cluster_in_window[tracks]
    if missed.sum() <= _MATTERS * len(tracks):
        return
    label = plane_label(acceptance.setup, intercepts.plane)
    # One track of each event, as those of one event may be lost together.
    first = np.diff(intercepts.offsets.searchsorted(tracks, "right"), prepend=-1) > 0
    if share := _excess(missed[first][:-1], missed[first][1:]):
        text = (
            f"The tracks that miss {label} come in bursts, which take about {share:.1%} off its "
            "efficiency. It may have dead time, or be out of step for some events at a time."
        )
        yield kinds.MISSES_IN_BURSTS(text, plane=intercepts.plane, share=share)
    for lag, which in ((1, "after"), (-1, "before")):
        # The tracks of each event, as if they were those of the event `lag` later.
        offsets = intercepts.offsets.take(np.arange(len(intercepts.offsets)) - lag, mode="clip")
        offsets[[0, -1]] = intercepts.offsets[[0, -1]]
        elsewhere = acceptance.near(intercepts._replace(offsets=offsets), clusters)[tracks]
        if share := _excess(missed, elsewhere):
            text = (
                f"{share:.1%} of the tracks have their cluster in {label} in the event {which} "
                "their own, so its efficiency is too low by as much. Check the latency and how "
                "events are built, and whether the telescope repeats its hits."
            )
            yield kinds.CLUSTERS_IN_OTHER_EVENT(text, plane=intercepts.plane, share=share, lag=lag)


def _excess(missed: Array, marked: Array) -> float:
    """Return the share of all tracks by which the `missed` are `marked` more often, or 0."""
    misses, seen = int(missed.sum()), int((missed & marked).sum())
    # Three standard deviations above the others' count allow for its own fluctuation.
    others, rest = int(marked.sum()) - seen, max(len(missed) - misses, 1)
    most = min((others + 3 * np.sqrt(others + 1) + 1) / rest, 1)
    if not seen or scipy.special.bdtrc(seen - 1, misses, most) > _CHANCE:
        return 0.0
    chance = others / rest
    share = (seen - chance * misses) / (1 - chance) / len(missed)
    return share if share > _MATTERS else 0.0
