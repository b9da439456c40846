"""The search of a whole run for slips and moves, in passes over its chunks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import sensitive, with_role, z_order
from hepposition.findings import Finding
from hepposition.testbeam.cutflow import Row
from hepposition.testbeam.quality import bumps
from hepposition.testbeam.quality.drifts import FEWEST_TRACKS, StraightLineResiduals, TrackClusters
from hepposition.testbeam.quality.stretches import AlignmentShifts
from hepposition.testbeam.quality.synchronisation import EventOffsets, centroids, find_slips

# Gives a function of each chunk's clusters and event numbers, in the run's order.
Pass: TypeAlias = Callable[[Callable[[Flat, Array], Any]], Iterator[Any]]

# The centroids of a chunk take memory for each plane.
MOST_PLANES = 32
# A glance takes so many blocks of a chunk, so many tracks in all, and so many events at each end.
_BLOCKS, _TRACKS, _ENDS = 8, 4000, 1024
# Blocks whose rates of tracks or variances differ by this factor call for a survey.
_UNLIKE = 1.4


@dataclass(frozen=True)
class Repairs:
    """What was repaired in a run."""

    shifts: EventOffsets | None = None
    moves: AlignmentShifts | None = None

    def rows(self, setup: Setup) -> list[Row]:
        """Return the rows of the cut flow."""
        shifted = self.shifts.rows(setup) if self.shifts else ()
        return [*shifted, *(self.moves.rows() if self.moves else ())]

    def findings(self, setup: Setup) -> list[Finding]:
        """Return the findings that name the repairs."""
        parts = (part for part in (self.shifts, self.moves) if part)
        return [finding for part in parts for finding in part.findings(setup)]


def _centroids(planes: Sequence[int], clusters: Flat, _: Array) -> Array:
    return centroids(clusters, planes)


@dataclass(frozen=True)
class StabilitySearch:
    """The `planes` that are followed, along the beam, and the two that others are held against."""

    setup: Setup
    planes: list[int]
    anchors: tuple[int, int]

    @classmethod
    def of(cls, setup: Setup, planes: Sequence[int] | None = None) -> StabilitySearch | None:
        """Return the survey of these planes or of all, or None if there is none to make."""
        chosen = [plane for plane in z_order(setup) if plane in (planes or sensitive(setup))]
        firm = [plane for plane in chosen if plane in with_role(setup, "telescope")]
        firm = firm if len(firm) > 1 else chosen
        is_wanted = setup.quality.resynchronise or setup.quality.stretches
        if not (is_wanted and 3 <= len(chosen) <= MOST_PLANES):
            return None
        return cls(setup, chosen, (firm[len(firm) // 2], firm[len(firm) // 2 - 1]))

    @property
    def follows_moves(self) -> bool:
        return self.setup.quality.stretches and self.setup.alignment.offsets

    def shifts(self, over: Pass, events: int) -> EventOffsets | None:
        """Return the planes' slips, if there are any."""
        if not self.setup.quality.resynchronise:
            return None
        tried = []
        for anchor in self.anchors:
            stream = over(partial(_centroids, self.planes))
            found = find_slips(stream, self.planes.index(anchor), self.setup.quality.max_slip)
            tried.append({self.planes[column]: slips for column, slips in found.items() if slips})
            # If all others seem to slip, it may be the anchor that does.
            if not (found and all(found.values())):
                break
        if len(tried) > 1 and not tried[1]:
            del tried[1]
        fewest = min(tried, key=lambda each: sum(map(len, each.values())))
        return EventOffsets(fewest, events) if fewest else None

    def bumps(self, over: Pass, events: int) -> AlignmentShifts | None:
        """Return the moves that are too large for tracks to be found, if there are any."""
        if not self.follows_moves:
            return None
        planes, anchor = self.planes, self.anchors[0]
        stream = over(partial(_centroids, planes))
        if len(starts := bumps.proposed_starts(stream, self.setup, planes, anchor, events)) < 2:
            return None
        pairs = bumps.gathered(over(partial(bumps.pairs_of, planes, anchor, starts)))
        found = bumps.find_bumps(pairs, self.setup, planes, anchor, starts, events)
        return found.placed(over(found.votes)) if found else None

    def glance(
        self, lines: StraightLineResiduals | None, clusters: Flat, tracks: TrackClusters
    ) -> StabilitySums:
        """Return what a chunk shows at little cost."""
        events, anchor = len(clusters.offsets) - 1, self.planes.index(self.anchors[0])
        block = tracks.event * _BLOCKS // max(events, 1)
        filled = np.flatnonzero(np.diff(clusters.offsets)) * _BLOCKS // max(events, 1)
        counts = np.column_stack([np.bincount(each, minlength=_BLOCKS) for each in (block, filled)])
        step = len(block) // _TRACKS + 1
        some = TrackClusters(tracks.event[::step], tracks.clusters[:, ::step])
        sums = [lines.sums(clusters, some, block[::step], _BLOCKS)] if lines else []
        states = set()
        for part in (slice(_ENDS), slice(-_ENDS, None)) if events >= _ENDS else ():
            ends = centroids(clusters, self.planes, part)
            found = find_slips([ends], anchor, self.setup.quality.max_slip)
            states.add(frozenset((column, bool(slips)) for column, slips in found.items()))
        return StabilitySums([counts], sums, states)


@dataclass(frozen=True)
class StabilitySums:
    """What one pass over a run shows of its stability."""

    counts: list[Array]
    sums: list[Array]
    states: set[frozenset[tuple[int, bool]]]

    def __add__(self, later: StabilitySums) -> StabilitySums:
        return StabilitySums(
            self.counts + later.counts, self.sums + later.sums, self.states | later.states
        )

    def is_steady(self, lines: StraightLineResiduals | None) -> bool:
        """Return whether a survey of the whole run would be a waste of time."""
        slipped = any(slips for state in self.states for _, slips in state)
        tracks, filled = np.concatenate(self.counts).T
        rates = (tracks / filled.clip(1))[filled >= FEWEST_TRACKS]
        if slipped or len(self.states) > 1 or _are_unlike(rates):
            return False
        if lines is None:
            return True
        sums = np.concatenate(self.sums)
        full = sums[sums[:, 0, 0] >= FEWEST_TRACKS]
        return not _are_unlike(full[:, -1, 0] / full[:, 0, 0]) and lines.moves(sums, 1) is None


def _are_unlike(values: Array) -> bool:
    if not len(values):
        return False
    usual = np.median(values)
    return bool(values.max() > _UNLIKE * usual or values.min() < usual / _UNLIKE)
