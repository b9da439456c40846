"""Find where one plane's trigger counter jumps, while the other planes' counters go on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array
from hepposition.io.tables.building.counters import Steps, Transition
from hepposition.io.tables.building.numbering import Extent, Index

# A plane misses so many of its events in a row by chance once in e^20 times.
CHANCE_GAP = 20
# After a jump, the hits per event are compared with another plane's over so many numbers,
_COMPARED_NUMBERS = 5000
# for up to so many events that the plane may have missed at the jump,
_MOST_MISSED = 256
# and their correlation decides if it is so many standard deviations above chance.
_SIGNIFICANCE = 5


@dataclass(frozen=True)
class Lane:
    """The rows that share one counter: a table, or one plane of a table that is sorted by plane."""

    table: int
    key: int
    index: Index

    @property
    def extent(self) -> Extent:
        """The numbers that it covers."""
        return self.index.extents[self.key]


def lanes_of(indices: Sequence[Index]) -> list[Lane]:
    """Return the lanes that have rows."""
    return [Lane(t, key, index) for t, index in enumerate(indices) for key in sorted(index.extents)]


def find_jumps(lane: Lane, lanes: Sequence[Lane]) -> list[tuple[Transition, int]]:
    """Return each jump of a lane with its size, if they explain why it ends apart from the rest.

    A plane that was merely dead for a while has a gap too, but ends with the others.
    """
    ordered = sorted(lanes, key=lambda each: each.extent.last)
    reference = ordered[len(ordered) // 2]
    if reference is lane and len(lanes) == 2:
        reference = ordered[0]
    # The mean spacing would include the jump itself.
    spacing = min(
        lane.extent.spacing, reference.extent.spacing * reference.extent.runs / lane.extent.runs
    )
    chance = CHANCE_GAP * max(spacing, reference.extent.spacing)
    if abs(lane.extent.last - reference.extent.last) <= chance:
        return []
    own, end = _gaps(lane, chance)
    shared, reference_end = _gaps(reference, chance)
    excess, jumps, offset = end - reference_end, [], 0
    for gap in own:
        level = gap.before - offset
        if not any(
            abs(level - other.before) <= chance and abs(_size(gap) - _size(other)) <= 2 * chance
            for other in shared
        ):
            jumps.append(gap)
            offset += _size(gap)
    for chosen in (jumps, *([gap] for gap in jumps)):
        rest = excess - sum(map(_size, chosen))
        if chosen and abs(rest) <= min(chance * len(chosen), abs(excess) / 2):
            return _with_sizes(lane, reference, chosen)
    return []


def _size(gap: Transition) -> int:
    return gap.after - gap.before - 1


def _gaps(lane: Lane, chance: float) -> tuple[list[Transition], int]:
    """Return a lane's lasting steps that are beyond chance, and the level at which it ends."""
    steps, end = Steps(), lane.extent.last
    for numbers, rows in lane.index.between(lane.key, lane.extent.first, lane.extent.last):
        found = steps.add(numbers, rows)
        steps.keep(found[:, np.abs(found[3] - found[2]) > chance])
        end = int(numbers[-1]) if len(numbers) else end
    return [gap for gap in steps.transitions() if abs(_size(gap)) > chance], end


def _with_sizes(
    lane: Lane, reference: Lane, jumps: Sequence[Transition]
) -> list[tuple[Transition, int]]:
    """Return each jump with its size. Events that the lane missed there are no part of it."""
    found, offset = [], 0
    for jump in jumps:
        own = _counts(lane, jump.after, _COMPARED_NUMBERS, jump.last_row)
        start = jump.before - offset + 1
        other = _counts(reference, start, _COMPARED_NUMBERS + _MOST_MISSED, 0)
        length = min(len(own), len(other)) - _MOST_MISSED
        missed = 0
        if length > 0 and own[:length].std() > 0 and other.std() > 0:
            a, b = ((counts - counts.mean()) / counts.std() for counts in (own[:length], other))
            scores = np.correlate(b[: length + _MOST_MISSED], a) / math.sqrt(length)
            missed = int(scores.argmax()) if scores.max() > _SIGNIFICANCE else 0
        found.append((jump, _size(jump) - missed))
        offset += found[-1][1]
    return found


def _counts(lane: Lane, low: int, length: int, first_row: int) -> Array:
    """Return the rows per number from `low` on, as far as the lane has any."""
    counts = np.zeros(length)
    for numbers, rows in lane.index.between(lane.key, low, low + length - 1):
        counts += np.bincount(numbers[rows >= first_row] - low, minlength=length)
    return np.trim_zeros(counts, "b")
