"""Tracks that miss a device under test because of its read-out, and not because of its sensor.

A sensor's misses do not depend on the other tracks in the event, nor on the events next to it. So
each test compares the tracks that miss with those that do not.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.testbeam.dut.findings import TIME_NOT_TESTED, TRACKS_OUT_OF_TIME
from hepposition.testbeam.dut.selection import PlaneSelection
from hepposition.testbeam.dut.track_table import TrackTable
from hepposition.testbeam.quality import findings as kinds

# A cause is named if it takes this much off the efficiency.
_MATTERS = 0.002
# Chance fakes a burst, or clusters in the next event, this rarely.
_CHANCE = 1e-7
# Tracks out of time are common, and spoil the efficiency wholly. So fewer standard deviations are
# asked for them. Chance gives so many once in 4000 runs.
_OUT_OF_TIME_SIGMAS = 3.5
# In a run with many tracks in every event, even a large loss shows only weakly. Chance gives so
# many standard deviations once in 100 such runs.
_LARGE_LOSS = 0.1
_LARGE_LOSS_SIGMAS = 2.3
# So many tracks give the efficiency of lone tracks to 5 %.
_FEWEST_LONE = 100


def check_misses(selection: PlaneSelection) -> Iterator[Finding]:
    """Report misses of tracks that are out of time, come in bursts, or are one event off."""
    rows = selection.table.rows(np.flatnonzero(selection.selected))
    missed = ~rows["matched"]
    if missed.sum() <= _MATTERS * len(missed) or missed.all():
        return
    plane = selection.acceptance.plane
    label = plane_label(selection.acceptance.setup, plane)
    yield from _check_time(selection, rows, label)
    # One track of each event, as those of one event may be lost together.
    first = missed[np.diff(rows.event, prepend=-1) > 0]
    if share := _excess(first[:-1], first[1:]):
        text = (
            f"The tracks that miss {label} come in bursts, which take about {share:.1%} off its "
            "efficiency. It may have dead time, or be out of step for some events at a time."
        )
        yield kinds.MISSES_IN_BURSTS(text, plane=plane, share=share)
    last_event = len(selection.intercepts.offsets) - 2
    for lag, which in ((1, "after"), (-1, "before")):
        events = (rows.event + lag).clip(0, last_event)
        elsewhere = selection.matched_plane.matcher.in_events(rows.tracks, events).cluster >= 0
        if share := _excess(missed, elsewhere):
            text = (
                f"{share:.1%} of the tracks have their cluster in {label} in the event {which} "
                "their own, so its efficiency is too low by as much. Check the latency and how "
                "events are built, and whether the telescope repeats its hits."
            )
            yield kinds.CLUSTERS_IN_OTHER_EVENT(text, plane=plane, share=share, lag=lag)


def _check_time(selection: PlaneSelection, rows: TrackTable, label: str) -> Iterator[Finding]:
    """Report tracks that come outside the plane's time window.

    The particle that has triggered is in time, and the others need not be. So the efficiency rises
    with 1 / the number of tracks, and of two tracks in one event, both are matched too rarely.
    """
    planes = selection.acceptance.setup.planes
    if planes[selection.acceptance.plane].time_reference and selection.confirmation is None:
        return
    matched = rows["matched"]
    deviation = matched - matched.mean()
    variance = deviation.var()
    loss, loss_error = _loss_against_lone_tracks(selection, variance)
    sigmas = _LARGE_LOSS_SIGMAS if loss > _LARGE_LOSS else _OUT_OF_TIME_SIGMAS
    falls = loss > max(_MATTERS, sigmas * loss_error)

    in_event = np.bincount(rows.event)
    pairs = np.sum(in_event * (in_event - 1)) / 2
    products = (np.sum(np.bincount(rows.event, deviation) ** 2) - deviation @ deviation) / 2
    exclude_each_other = products < -_OUT_OF_TIME_SIGMAS * variance * math.sqrt(pairs) < 0
    # Tracks that a reference confirms by chance do that too, but the efficiency allows for them.
    if selection.confirmed_by_chance.sum() > _MATTERS * len(matched):
        exclude_each_other = False
    if not (falls or exclude_each_other):
        possible = min(loss + _LARGE_LOSS_SIGMAS * loss_error, 1 - matched.mean())
        # In a short run, the efficiency's own uncertainty covers that.
        is_covered = possible < _OUT_OF_TIME_SIGMAS * math.sqrt(variance / len(matched))
        if possible > _LARGE_LOSS and not is_covered and selection.confirmation is None:
            text = (
                f"Few events have a single track, so this run cannot show whether all tracks are "
                f"in time with {label}. If some are not, its efficiency is too low, by up to "
                f"{possible:.0%}. If the telescope is slower than it, set planes.N.time_reference."
            )
            yield TIME_NOT_TESTED(text, plane=selection.acceptance.plane, possible_loss=possible)
        return

    lone = matched[rows["ntrack"] == 1]
    if falls and len(lone) >= _FEWEST_LONE:
        evidence = (
            f"{lone.mean():.1%} of the tracks that are alone in their event have a cluster in "
            f"{label}, but only {matched[rows['ntrack'] > 1].mean():.1%} of the others."
        )
    elif falls:
        evidence = f"The efficiency of {label} falls with the number of tracks in the event."
    else:
        evidence = f"If one track of an event has a cluster in {label}, the others seldom have one."
    advice = "Set planes.N.time_reference = true for a plane that is as fast as it"
    if selection.confirmation is not None:
        advice = "The time reference may be slower than it. Take a faster one"
    text = (
        f"{evidence} So some tracks come outside its time window, and its efficiency is too low. "
        f'{advice}, or keep only lone tracks with cuts.tracks = ["ntrack == 1"].'
    )
    lone_efficiency = float(lone.mean()) if len(lone) else None
    yield TRACKS_OUT_OF_TIME(text, plane=selection.acceptance.plane, lone=lone_efficiency)


def _loss_against_lone_tracks(selection: PlaneSelection, variance: float) -> tuple[float, float]:
    """Return by how much the efficiency of lone tracks is above that of all, and its uncertainty.

    It comes from a line in 1 / the number of tracks. The tracks that a time reference confirms by
    chance are subtracted, as they are from the efficiency. `variance` is that of one track's match.
    """
    weight = selection.selected - selection.confirmed_by_chance
    if weight.sum() <= 0:
        return 0.0, 0.0
    share = 1 / selection.table["ntrack"]
    mean_share = float(np.average(share, weights=weight))
    distance = share - mean_share
    spread = float(weight @ distance**2)
    if spread <= 1e-6:
        return 0.0, 0.0
    slope = float(weight * distance @ selection.table["matched"]) / spread
    slope_error = math.sqrt(variance * (weight**2 @ distance**2)) / spread
    return slope * (1 - mean_share), slope_error * (1 - mean_share)


def _excess(missed: Array, marked: Array) -> float:
    """Return the share of all tracks by which the `missed` are `marked` more often, or 0."""
    misses = int(missed.sum())
    seen = int((missed & marked).sum())
    # Three standard deviations above the others' count allow for its own fluctuation.
    others = int(marked.sum()) - seen
    rest = max(len(missed) - misses, 1)
    most = min((others + 3 * np.sqrt(others + 1) + 1) / rest, 1)
    if not seen or scipy.special.bdtrc(seen - 1, misses, most) > _CHANCE:
        return 0.0
    chance = others / rest
    share = (seen - chance * misses) / (1 - chance) / len(missed)
    return share if share > _MATTERS else 0.0
