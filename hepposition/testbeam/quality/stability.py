"""The search of a run for desynchronised planes and for alignment shifts."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import with_role, z_order
from hepposition.findings import Finding
from hepposition.testbeam.cutflow import Row
from hepposition.testbeam.protocol import TrackClusters
from hepposition.testbeam.quality.drifts import FEWEST_TRACKS, StraightLineResiduals
from hepposition.testbeam.quality.intervals import AlignmentShifts
from hepposition.testbeam.quality.large_shifts import (
    find_large_shifts,
    gathered,
    pairs_of,
    proposed_starts,
)
from hepposition.testbeam.quality.synchronisation import (
    EventOffsets,
    centroids,
    find_desynchronisations,
)

Result = TypeVar("Result")

# The centroids of a chunk take memory for each plane.
MOST_PLANES = 32
# The stability sums of a chunk have so many blocks of events, and take so many of its tracks.
_BLOCKS = 8
_TRACKS = 4000
# The synchronisation is tested in so many events at each end of a chunk.
_EVENTS_AT_ENDS = 1024
# A run is unstable if its blocks' rates of tracks, or their variances, differ by this factor.
_UNLIKE = 1.4


class ClusterPass(Protocol):
    """One pass over the clusters of a run."""

    def __call__(self, function: Callable[[Flat, Array], Result]) -> Iterator[Result]:
        """Return `function` of each chunk's clusters and event numbers, in the run's order."""


@dataclass(frozen=True)
class Repairs:
    """The faults of a run that are repaired. Each is None if the run does not have it."""

    event_offsets: EventOffsets | None = None
    alignment_shifts: AlignmentShifts | None = None

    def rows(self, setup: Setup) -> list[Row]:
        """Return the rows of the cut flow."""
        rows = list(self.event_offsets.rows(setup)) if self.event_offsets else []
        return rows + (list(self.alignment_shifts.rows()) if self.alignment_shifts else [])

    def findings(self, setup: Setup) -> list[Finding]:
        """Return the findings that name the repairs."""
        parts = (part for part in (self.event_offsets, self.alignment_shifts) if part)
        return [finding for part in parts for finding in part.findings(setup)]


def _centroids(planes: Sequence[int], clusters: Flat, event_numbers: Array) -> Array:
    return centroids(clusters, planes)


@dataclass(frozen=True)
class StabilitySearch:
    """The search in some planes of a set-up.

    Attributes
    ----------
    planes
        The planes that are watched, in their order along the beam.
    anchors
        The plane that the others are compared with, and a second in case the first is at fault.
    seeks_shifts
        Whether alignment shifts are sought, beside desynchronisations.
    """

    setup: Setup
    planes: list[int]
    anchors: tuple[int, int]
    seeks_shifts: bool

    @classmethod
    def of(
        cls, setup: Setup, planes: Sequence[int], *, keeps_alignment: bool
    ) -> StabilitySearch | None:
        """Return the search in these planes, or None if there is nothing to seek."""
        chosen = [plane for plane in z_order(setup) if plane in planes]
        seeks_shifts = setup.quality.stretches and setup.alignment.offsets and not keeps_alignment
        if not ((setup.quality.resynchronise or seeks_shifts) and 3 <= len(chosen) <= MOST_PLANES):
            return None
        telescope = [plane for plane in chosen if plane in with_role(setup, "telescope")]
        anchors = telescope if len(telescope) > 1 else chosen
        middle = len(anchors) // 2
        return cls(setup, chosen, (anchors[middle], anchors[middle - 1]), seeks_shifts)

    def event_offsets(self, run: ClusterPass, events: int) -> EventOffsets | None:
        """Return the desynchronisations in a run of so many events, if there are any."""
        if not self.setup.quality.resynchronise:
            return None
        tried = []
        for anchor in self.anchors:
            stream = run(partial(_centroids, self.planes))
            found = find_desynchronisations(
                stream, self.planes.index(anchor), self.setup.quality.max_slip
            )
            tried.append({self.planes[column]: each for column, each in found.items() if each})
            # If all others seem to be desynchronised, it may be the anchor that is.
            if not (found and all(found.values())):
                break
        if len(tried) > 1 and not tried[1]:
            del tried[1]
        fewest = min(tried, key=lambda each: sum(map(len, each.values())))
        return EventOffsets(fewest, events) if fewest else None

    def large_shifts(self, run: ClusterPass, events: int) -> AlignmentShifts | None:
        """Return the alignment shifts that are too large for tracks to be found, if any."""
        if not self.seeks_shifts:
            return None
        planes = self.planes
        anchor = self.anchors[0]
        stream = run(partial(_centroids, planes))
        starts = proposed_starts(stream, self.setup, planes, anchor, events)
        if len(starts) < 2:
            return None
        pairs = gathered(run(partial(pairs_of, planes, anchor, starts)))
        found = find_large_shifts(pairs, self.setup, planes, anchor, starts, events)
        return found.placed(run(found.votes)) if found else None

    def stability_sums(
        self, residuals: StraightLineResiduals | None, clusters: Flat, tracks: TrackClusters
    ) -> StabilitySums:
        """Return what one chunk shows of the run's stability, at little cost."""
        events = len(clusters.offsets) - 1
        track_block = tracks.event * _BLOCKS // max(events, 1)
        event_block = np.flatnonzero(np.diff(clusters.offsets)) * _BLOCKS // max(events, 1)
        residual_sums = []
        if residuals is not None:
            step = len(track_block) // _TRACKS + 1
            some = TrackClusters(tracks.event[::step], tracks.clusters[:, ::step])
            residual_sums.append(residuals.sums(clusters, some, track_block[::step], _BLOCKS))
        states = set()
        if events >= _EVENTS_AT_ENDS:
            anchor = self.planes.index(self.anchors[0])
            for end in (slice(_EVENTS_AT_ENDS), slice(-_EVENTS_AT_ENDS, None)):
                stream = [centroids(clusters, self.planes, end)]
                found = find_desynchronisations(stream, anchor, self.setup.quality.max_slip)
                states.add(frozenset((column, bool(each)) for column, each in found.items()))
        return StabilitySums(
            [np.bincount(track_block, minlength=_BLOCKS)],
            [np.bincount(event_block, minlength=_BLOCKS)],
            residual_sums,
            states,
        )


@dataclass(frozen=True)
class StabilitySums:
    """What a pass over a run shows of its stability. The lists have an item for each chunk.

    Attributes
    ----------
    tracks, filled_events
        `[block]`: the tracks, and the events that have a cluster.
    residuals
        `StraightLineResiduals.sums` by block.
    synchronisation
        The states that were seen. Each says of every correlated plane whether it is desynchronised.
    """

    tracks: list[Array]
    filled_events: list[Array]
    residuals: list[Array]
    synchronisation: set[frozenset[tuple[int, bool]]]

    def __add__(self, later: StabilitySums) -> StabilitySums:
        return StabilitySums(
            self.tracks + later.tracks,
            self.filled_events + later.filled_events,
            self.residuals + later.residuals,
            self.synchronisation | later.synchronisation,
        )

    def is_stable(self, residuals: StraightLineResiduals | None) -> bool:
        """Return whether the run shows no sign of a fault, so that it needs no full search."""
        states = self.synchronisation
        if len(states) > 1 or any(is_off for state in states for _, is_off in state):
            return False
        filled = np.concatenate(self.filled_events)
        rates = np.concatenate(self.tracks) / filled.clip(1)
        if _are_unlike(rates[filled >= FEWEST_TRACKS]):
            return False
        if residuals is None:
            return True
        sums = np.concatenate(self.residuals)
        full = sums[sums[:, 0, 0] >= FEWEST_TRACKS]
        variances = full[:, -1, 0] / full[:, 0, 0]
        return not _are_unlike(variances) and residuals.alignment_shifts(sums, 1) is None


def _are_unlike(values: Array) -> bool:
    if not len(values):
        return False
    usual = np.median(values)
    return bool(values.max() > _UNLIKE * usual or values.min() < usual / _UNLIKE)
