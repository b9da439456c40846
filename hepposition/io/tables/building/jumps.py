"""Find where one plane's trigger counter jumps, while the other planes' counters go on.

A plane that was dead for a while has a gap in its numbers too. The hits decide: after a jump they
are correlated with another plane's only if they are shifted back.
"""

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
# After a gap, the hits are compared with another plane's over so many numbers,
_COMPARED_NUMBERS = 3000
# for up to so many events that the plane may have missed at a jump,
_MOST_MISSED = 256
# and a correlation counts if it is so many standard deviations above chance.
_SIGNIFICANCE = 6
# Each gap costs a few reads. A plane with more is not worth repairing.
_MOST_GAPS = 100
# Fewer events show neither a plane's usual spacing nor a correlation.
_FEWEST_EVENTS = 100
# A small jump back makes a few rows look late. With this many per event, they are.
_LATE_SHARE = 0.02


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
    """Return each jump of a lane with its size.

    Where the hits tell nothing, gaps are jumps if they explain why the lane ends apart.
    """
    others = [each for each in lanes if each is not lane and each.extent.runs >= _FEWEST_EVENTS]
    if not others or lane.extent.runs < _FEWEST_EVENTS:
        return []
    reference = min(others, key=lambda each: (each.extent.largest_gap, -each.extent.runs))
    # The lane's own mean spacing would include the jump.
    covered = min(each.extent.last - each.extent.first + 1 for each in (lane, reference))
    share = min(lane.extent.runs / covered, 1 - math.exp(-2 * CHANCE_GAP / 3))
    wide = CHANCE_GAP * max(1 / share, reference.extent.spacing)
    # A plane that has every event shows even the smallest gap, unless hits come late.
    has_late_hits = lane.extent.rejoined > _LATE_SHARE * lane.extent.runs
    chance = wide if has_late_hits else int(CHANCE_GAP / -math.log1p(-share)) - 1
    if lane.extent.largest_gap <= chance:
        return []
    own, end = _gaps(lane, chance)
    shared, reference_end = _gaps(reference, chance)
    jumps: list[tuple[Transition, int]] = []
    undecided: list[tuple[Transition, int]] = []
    offset = 0
    for gap in own:
        if len(jumps) + len(undecided) >= _MOST_GAPS:
            break
        if _is_shared(gap, offset, shared, wide):
            continue
        size = _size_by_hits(lane, reference, gap, offset)
        if size is None and abs(_size(gap)) > wide:
            undecided.append((gap, size := _size(gap)))
        elif size:
            jumps.append((gap, size))
        offset += size or 0
    excess = end - reference_end - sum(size for _, size in jumps)
    for chosen in (undecided, *([each] for each in undecided)):
        rest = excess - sum(size for _, size in chosen)
        if chosen and abs(rest) <= min(wide * len(chosen), abs(excess) / 2):
            return sorted(jumps + chosen, key=lambda each: each[0].first_row)
    return jumps


def _size(gap: Transition) -> int:
    return gap.after - gap.before - 1


def _is_shared(gap: Transition, offset: int, others: Sequence[Transition], chance: float) -> bool:
    """Return whether another plane has the same gap, as all have between two spills."""
    slack = min(chance, abs(_size(gap)) / 2)
    return any(
        abs(gap.before - offset - other.before) <= slack and abs(_size(gap) - _size(other)) <= slack
        for other in others
    )


def _gaps(lane: Lane, chance: float) -> tuple[list[Transition], int]:
    """Return a lane's lasting steps that are beyond chance, and the level at which it ends."""
    steps, end = Steps(), lane.extent.last
    for block, places, numbers in lane.index.between(lane.key, lane.extent.first, lane.extent.last):
        found = steps.add(numbers, block.first_row + places)
        steps.keep(found[:, np.abs(found[3] - found[2] - 1) > chance])
        end = int(numbers[-1]) if len(numbers) else end
    return [gap for gap in steps.transitions() if abs(_size(gap)) > chance], end


def _size_by_hits(lane: Lane, reference: Lane, gap: Transition, offset: int) -> int | None:
    """Return by how much the rows after a gap must go back: 0 if not at all, None if unknown."""
    own = _signals(lane, gap.after, _COMPARED_NUMBERS, gap.last_row)
    stays = _scores(own, _signals(reference, gap.after - offset, _COMPARED_NUMBERS))
    following = _signals(reference, gap.before - offset + 1, _COMPARED_NUMBERS + _MOST_MISSED)
    shifted = _scores(own, following)
    if max(stays[0], shifted.max()) < _SIGNIFICANCE:
        return None
    return 0 if stays[0] >= shifted.max() else _size(gap) - int(shifted.argmax())


def _signals(lane: Lane, low: int, length: int, first_row: int = 0) -> Array:
    """Return for each number from `low` on its hits and their mean positions, with mean 0."""
    positions = lane.index.keys.fields[:2]
    sums = np.zeros((1 + len(positions), length))
    for block, places, numbers in lane.index.between(lane.key, low, low + length - 1, positions):
        later = block.first_row + places >= first_row
        columns = [block.sums_per_row(each) for each in positions]
        hits = columns[0][1] if columns else np.ones(len(block))
        for total, values in zip(sums, [hits, *(each for each, _ in columns)], strict=True):
            total += np.bincount(numbers[later] - low, values[places[later]], length)
    signals, has_hits = np.zeros_like(sums), sums[0] > 0
    if has_hits.any():
        covered = slice(np.flatnonzero(has_hits)[-1] + 1)
        signals[0, covered] = sums[0, covered] - sums[0, covered].mean()
        means = sums[1:, has_hits] / sums[0, has_hits]
        signals[1:, has_hits] = means - means.mean(axis=1, keepdims=True)
    # Signs alone keep a single large event from deciding.
    signs, is_set = np.sign(signals), signals != 0
    mean = signs.sum(axis=1, keepdims=True) / np.maximum(is_set.sum(axis=1, keepdims=True), 1)
    return np.asarray(signs - mean * is_set)


def _scores(own: Array, other: Array) -> Array:
    """Return for each shift of `other` the strongest correlation, in standard deviations.

    A plane may be mirrored or turned, so any position may go with any.
    """
    scores = [np.zeros(other.shape[1] - own.shape[1] + 1)]
    for a, b in ((a, b) for a in own for b in other):
        variance = np.correlate(b * b, a * a)
        scores.append(np.abs(np.correlate(b, a)) / np.sqrt(np.maximum(variance, 1)))
    return np.asarray(np.max(scores, axis=0))
