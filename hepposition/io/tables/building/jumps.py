"""Find where one plane's trigger counter jumps, while the other planes' counters go on.

A plane that was dead for a while has a gap in its numbers too. The hits decide: after a jump they
are correlated with another plane's only if they are shifted back.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.io.tables.building.counters import Discontinuity, StepRecorder
from hepposition.io.tables.building.numbering import EventNumberIndex, NumberCoverage, SelectedRows

# A gap of this many of a plane's mean steps occurs by chance once in e^20 times.
CHANCE_GAP = 20
# After a gap, the hits are compared with those of another plane over this many trigger numbers.
_COMPARED_NUMBERS = 3000
# A plane may also have missed up to this many events while its counter jumped.
_MOST_MISSED = 256
# A correlation counts if it is this many standard deviations above chance.
_SIGNIFICANCE = 6
# Each gap costs a few reads. A plane with more is not worth repairing.
_MOST_GAPS = 100
# Fewer events show neither a plane's usual spacing nor a correlation.
_FEWEST_EVENTS = 100
# A small jump back makes a few rows look late. With more late rows per event, they really are.
_LATE_SHARE = 0.02


@dataclass(frozen=True)
class TriggerSequence:
    """The rows that share one counter: a table, or one plane of a table that is sorted by plane.

    `table` is the table's position in the input. `plane` is a position in the table's plane
    values, or `WHOLE_TABLE`.
    """

    table: int
    plane: int
    index: EventNumberIndex

    @property
    def coverage(self) -> NumberCoverage:
        """The trigger numbers that it covers."""
        return self.index.coverages[self.plane]

    def rows(self) -> Iterator[SelectedRows]:
        """Yield all its rows, block by block."""
        return self.index.between(self.plane, self.coverage.first, self.coverage.last)


class CounterJump(NamedTuple):
    """Where a counter jumps, and by how much its later numbers are too high."""

    where: Discontinuity
    size: int


def sequences_of(indices: Sequence[EventNumberIndex]) -> list[TriggerSequence]:
    """Return the trigger sequences that have rows."""
    return [
        TriggerSequence(table, plane, index)
        for table, index in enumerate(indices)
        for plane in sorted(index.coverages)
    ]


def find_jumps(own: TriggerSequence, sequences: Sequence[TriggerSequence]) -> list[CounterJump]:
    """Return the jumps of one trigger sequence against the others.

    If the hits show no correlation either way, gaps are taken for jumps if that explains why the
    sequence ends at another number than the others.
    """
    others = [
        each for each in sequences if each is not own and each.coverage.groups >= _FEWEST_EVENTS
    ]
    if not others or own.coverage.groups < _FEWEST_EVENTS:
        return []
    reference = min(others, key=lambda each: (each.coverage.largest_gap, -each.coverage.groups))
    # The share of the triggers with a hit. The sequence's own mean spacing would include the jump.
    covered = min(each.coverage.last - each.coverage.first + 1 for each in (own, reference))
    share = min(own.coverage.groups / covered, 1 - math.exp(-2 * CHANCE_GAP / 3))
    wide_gap = CHANCE_GAP * max(1 / share, reference.coverage.spacing)
    # A plane that has every event shows even the smallest gap, unless hits come late.
    has_late_hits = own.coverage.late_rows > _LATE_SHARE * own.coverage.groups
    chance_gap = wide_gap if has_late_hits else int(CHANCE_GAP / -math.log1p(-share)) - 1
    if own.coverage.largest_gap <= chance_gap:
        return []
    gaps, end = _gaps(own, chance_gap)
    reference_gaps, reference_end = _gaps(reference, chance_gap)
    jumps: list[CounterJump] = []
    undecided: list[CounterJump] = []
    offset = 0
    for gap in gaps:
        if len(jumps) + len(undecided) >= _MOST_GAPS:
            break
        if _is_shared(gap, offset, reference_gaps, wide_gap):
            continue
        size = _size_by_hits(own, reference, gap, offset)
        if size is None and abs(gap.skipped) > wide_gap:
            size = gap.skipped
            undecided.append(CounterJump(gap, size))
        elif size:
            jumps.append(CounterJump(gap, size))
        offset += size or 0
    excess = end - reference_end - sum(jump.size for jump in jumps)
    # Try whether all undecided gaps together explain the excess, and then each one alone.
    for chosen in (undecided, *([each] for each in undecided)):
        rest = excess - sum(jump.size for jump in chosen)
        if chosen and abs(rest) <= min(wide_gap * len(chosen), abs(excess) / 2):
            return sorted(jumps + chosen, key=lambda jump: jump.where.first_row)
    return jumps


def _is_shared(
    gap: Discontinuity, offset: int, others: Sequence[Discontinuity], chance_gap: float
) -> bool:
    """Return whether another plane has the same gap, as all have between two spills."""
    tolerance = min(chance_gap, abs(gap.skipped) / 2)
    return any(
        abs(gap.before - offset - other.before) <= tolerance
        and abs(gap.skipped - other.skipped) <= tolerance
        for other in others
    )


def _gaps(sequence: TriggerSequence, chance_gap: float) -> tuple[list[Discontinuity], int]:
    """Return the lasting gaps that are wider than `chance_gap`, and the number in the last row."""
    recorder = StepRecorder()
    end = sequence.coverage.last
    for rows in sequence.rows():
        steps = recorder.add(rows.numbers, rows.in_table)
        recorder.store(steps, np.abs(steps.after - steps.before - 1) > chance_gap)
        if len(rows.numbers):
            end = int(rows.numbers[-1])
    return [gap for gap in recorder.discontinuities() if abs(gap.skipped) > chance_gap], end


def _size_by_hits(
    own: TriggerSequence, reference: TriggerSequence, gap: Discontinuity, offset: int
) -> int | None:
    """Return by how much the rows after a gap must go back: 0 if not at all, None if unknown.

    `offset` is the sum of the earlier jumps.
    """
    after_gap = _signals(own, gap.after, _COMPARED_NUMBERS, gap.last_row)
    same_numbers = _signals(reference, gap.after - offset, _COMPARED_NUMBERS)
    next_numbers = _signals(reference, gap.before - offset + 1, _COMPARED_NUMBERS + _MOST_MISSED)
    (unshifted,) = _significances(after_gap, same_numbers)
    shifted = _significances(after_gap, next_numbers)
    if max(unshifted, shifted.max()) < _SIGNIFICANCE:
        return None
    return 0 if unshifted >= shifted.max() else gap.skipped - int(shifted.argmax())


def _signals(sequence: TriggerSequence, low: int, length: int, first_row: int = 0) -> Array:
    """Return the quantities that are correlated between planes, for `length` numbers from `low` on.

    The rows of the result stand for the number of hits and for their mean position along each
    axis. Each holds the sign of the deviation from the mean, and has the mean 0.
    """
    positions = sequence.index.keys.fields[:2]
    sums = np.zeros((1 + len(positions), length))
    for rows in sequence.index.between(sequence.plane, low, low + length - 1, positions):
        later = rows.in_table >= first_row
        per_row = [rows.block.sums_per_row(each) for each in positions]
        hits = per_row[0].hits if per_row else np.ones(len(rows.block))
        for total, values in zip(sums, [hits, *(each.total for each in per_row)], strict=True):
            total += np.bincount(rows.numbers[later] - low, values[rows.in_block[later]], length)
    signals = np.zeros_like(sums)
    has_hits = sums[0] > 0
    if has_hits.any():
        covered = slice(np.flatnonzero(has_hits)[-1] + 1)
        signals[0, covered] = sums[0, covered] - sums[0, covered].mean()
        means = sums[1:, has_hits] / sums[0, has_hits]
        signals[1:, has_hits] = means - means.mean(axis=1, keepdims=True)
    # Signs alone keep a single large event from deciding.
    signs = np.sign(signals)
    is_set = signals != 0
    mean = signs.sum(axis=1, keepdims=True) / np.maximum(is_set.sum(axis=1, keepdims=True), 1)
    return np.asarray(np.where(is_set, signs - mean, 0.0))


def _significances(own: Array, other: Array) -> Array:
    """Return for each shift of `other` the strongest correlation, in standard deviations.

    A plane may be mirrored or turned, so any position may go with any.
    """
    scores = [np.zeros(other.shape[1] - own.shape[1] + 1)]
    for a, b in itertools.product(own, other):
        variance = np.correlate(b * b, a * a)
        scores.append(np.abs(np.correlate(b, a)) / np.sqrt(np.maximum(variance, 1)))
    return np.asarray(np.max(scores, axis=0))
