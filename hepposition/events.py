"""The chunk of events that the simulation and every reader hand on."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat, Joined
from hepposition.errors import InputError

__all__ = ["Events"]

HIT_TYPES = {"plane": np.int16, "col": np.int32, "row": np.int32, "charge": np.float32}
TRUTH_TYPES = {"plane": np.int16, "x": np.float64, "y": np.float64}
TRACK_TYPES: dict[str, Any] = {"chi2": np.float32, "ndf": np.int16}
TRACK_TYPES |= dict.fromkeys(("x", "y", "slope_x", "slope_y"), np.float64)
CROSSING_TYPES: dict[str, Any] = {"track": np.int32, "plane": np.int16, "cluster": np.int32}
CROSSING_TYPES |= {"x": np.float64, "y": np.float64, "x_err": np.float32, "y_err": np.float32}


class Repair(StrEnum):
    """Reasons in `Events.dropped` that have a finding of their own."""

    LATE = "late rows (moved to their event)"
    WRAPS = "wraps of the trigger counter (unwrapped)"
    RESTARTS = "restarts of the trigger counter (events kept apart)"
    JUMPS = "rows after a jump of the trigger number (shifted back)"
    ENDS_CUT = "rows outside the events that all planes cover"
    GHOSTS = "pairs of x and y clusters (ghosts by their charges)"
    ENDS_KEPT = "rows outside the events that all planes cover (kept)"


@dataclass(frozen=True, repr=False)
class Events:
    """Events in input order, empty ones included. An array is `events * var * record` unless said.

    Attributes
    ----------
    hits
        `plane` (index in the set-up), `col`, `row`, `charge`.
    truth
        `plane`, `x`, `y` of each track in the sensor's mid-plane, in local µm. Simulation only.
    signals
        Noise-free charges before the threshold, with the fields of `hits`, if asked for. Where
        charge is induced, as after irradiation, they can be negative, and the field `read_out`
        marks the pixels that get noise and can become hits.
    clusters
        Ready-made clusters of an input that has no hits: `plane`, `x`, `y` (local µm),
        `charge`, `size_x`, `size_y`. A reconstructed file gives all that it stores of its
        clusters, such as `x_cog` and `x_err`.
    dropped
        What the reader left out or repaired, as counts by reason.
    tracks
        Tracks that hepposition fitted: `chi2`, `ndf`, `x` and `y` (global µm at z = 0),
        `slope_x`, `slope_y`.
    crossings
        Where each track crosses each plane: `track` and `cluster` (indices within the event, −1
        for no cluster), `plane`, and `x`, `y`, `x_err`, `y_err` in local µm, predicted without
        that plane's cluster. Without `tracks` they are another program's, and an uncertainty that
        it does not give is NaN.
    matched_only
        Whether the other program left out its tracks with no cluster, so that the crossings give
        no efficiency.
    trigger
        A NumPy array with each event's trigger number, if the input has them.
    hit_cluster
        `events * var * int`: each hit's index in `clusters`, or −1. It is set where `clusters`
        were made from `hits`. The steps of the analysis then start from the hits again.
    setup
        From `read`, the `Setup` of these events. That of a reconstructed file holds the fitted
        alignment.
    own_simulation
        Whether hepposition simulated these hits. A plane's `charge_calibration` describes the real
        chip, and is not applied to them.

    Examples
    --------
    >>> import hepposition as hp
    >>> events = hp.simulate(hp.Setup.load("toy"), 100, seed=1)
    >>> len(events), events.hits.fields
    (100, ['plane', 'col', 'row', 'charge'])
    """

    hits: ak.Array
    truth: ak.Array | None = None
    signals: ak.Array | None = None
    clusters: ak.Array | None = None
    dropped: Mapping[str, int] = field(default_factory=dict)
    tracks: ak.Array | None = None
    crossings: ak.Array | None = None
    matched_only: bool = False
    trigger: Array | None = None
    hit_cluster: ak.Array | None = None
    setup: Any = None
    own_simulation: bool = field(default=False, kw_only=True)
    # The numbers of events, tracks and crossings when the tracks were first put into these events.
    _as_tracked: tuple[int, int, int] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.tracks is None:
            object.__setattr__(self, "_as_tracked", None)
        elif self._as_tracked is None or self._as_tracked[0] != len(self):
            object.__setattr__(self, "_as_tracked", _track_counts(self))

    def __len__(self) -> int:
        return len(self.hits)

    def __repr__(self) -> str:
        held = [name for name in _RECORDS if getattr(self, name) is not None]
        return f"<Events: {len(self)} with {', '.join(held)}>"


_RECORDS = ("hits", "truth", "signals", "clusters", "tracks", "crossings")
_NUMBERS = {"trigger": np.concatenate, "hit_cluster": ak.concatenate}


def _track_counts(events: Events) -> tuple[int, int, int]:
    """Return the numbers of events, tracks and crossings. Those that are masked do not count."""
    tracks = 0 if events.tracks is None else len(Flat(events.tracks))
    crossings = 0 if events.crossings is None else len(Flat(events.crossings))
    return len(events), tracks, crossings


def require_unfiltered_tracks(events: Events) -> None:
    """Refuse events from which a user has removed tracks of ours, as they would be found again."""
    if events._as_tracked is None:
        return
    counts = _track_counts(events)
    _, tracks, crossings = counts
    planes = len(np.unique(Flat(events.crossings)["plane"])) if crossings else 0
    if counts != events._as_tracked or (crossings and crossings != tracks * planes):
        raise InputError(
            "Some tracks or crossings were removed from these events. The analysis finds its "
            "tracks again from the hits, so that filter would be ignored. Select tracks with the "
            'set-up key cuts.tracks instead, such as ["chi2 / ndf < 3"].'
        )


def as_input(events: Events) -> Events:
    """Return the events without the results that an earlier job of ours stored with them.

    Ready-made clusters and another program's crossings are input, and stay.
    """
    if events.hit_cluster is not None:
        events = dataclasses.replace(events, clusters=None, hit_cluster=None)
    if events.tracks is not None:
        events = dataclasses.replace(events, tracks=None, crossings=None)
    return events


def selected(events: Events, which: slice | Array) -> Events:
    """Return some of the events, without the reader's counts."""
    arrays = {name: getattr(events, name) for name in (*_RECORDS, *_NUMBERS)}
    held = {name: array[which] for name, array in arrays.items() if array is not None}
    return dataclasses.replace(events, **held, dropped={})


def sliced(events: Events, start: int, stop: int) -> Events:
    """Return the events from `start` up to `stop`. The first slice has the reader's counts."""
    part = selected(events, slice(start, stop))
    return part if start else dataclasses.replace(part, dropped=events.dropped)


def concatenate(chunks: Iterable[Events], count: int) -> Events:
    """Join `count` chunks as one. An array that some chunk lacks is left out."""
    if count == 1:
        (only,) = chunks
        return only
    parts: dict[str, Any] = {name: Joined(count) for name in _RECORDS}
    parts |= {name: [] for name in _NUMBERS}
    dropped, matched_only, any_tracks = Counter[str](), False, False
    own_simulation = True
    for chunk in chunks:
        own_simulation &= chunk.own_simulation
        parts = {name: each for name, each in parts.items() if getattr(chunk, name) is not None}
        for name, each in parts.items():
            each.append(getattr(chunk, name))
        dropped.update(chunk.dropped)
        matched_only |= chunk.matched_only
        any_tracks |= chunk.tracks is not None
    if any_tracks and "tracks" not in parts:
        # Our crossings would pass for another program's.
        parts.pop("crossings", None)
    joined = {k: _NUMBERS[k](each) if k in _NUMBERS else each.array() for k, each in parts.items()}
    return Events(
        **joined, dropped=dict(dropped), matched_only=matched_only, own_simulation=own_simulation
    )
