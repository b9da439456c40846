"""The corrected event number of each row, and an index of where in a table each number is."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.io.tables.building.counters import CounterCorrection
from hepposition.io.tables.building.keys import MISSING, EventKeys, KeyBlock, KeyEncoding
from hepposition.io.tables.building.row_order import WHOLE_TABLE, groups_of
from hepposition.io.tables.expression import Expression

# The index divides each part into this many zones, so that little is read in vain at its ends.
_ZONES_PER_PART = 16
# This many event numbers are sampled for each part, to find where parts should start.
_SAMPLES_PER_PART = 256
# A zone's entries and first row, as in an `EntryRange`, and its lowest and highest event number.
_ZONE = np.dtype([(name, np.int64) for name in ("start", "stop", "first_row", "lowest", "highest")])


class EntryRange(NamedTuple):
    """The entries of a table from `start` up to `stop`, and the number of rows before them."""

    start: int
    stop: int
    first_row: int


class SelectedRows(NamedTuple):
    """Some rows of a block: their indices in it, and their event numbers."""

    block: KeyBlock
    in_block: Array
    numbers: Array

    @property
    def in_table(self) -> Array:
        """The rows' indices in the whole table."""
        return self.block.first_row + self.in_block


@dataclass(frozen=True)
class EventNumbering:
    """Gives each row of a table the number of its event.

    With `by_plane` each plane is a trigger sequence of its own. Otherwise there is only one, under
    the key `WHOLE_TABLE`. `corrections` holds those of each sequence, in the order of their use.
    """

    encoding: KeyEncoding
    by_plane: bool = False
    corrections: Mapping[int, tuple[CounterCorrection, ...]] = field(default_factory=dict)

    def with_correction(self, plane: int, correction: CounterCorrection) -> EventNumbering:
        """Return the numbering with one more correction of a trigger sequence."""
        own = (*self.corrections.get(plane, ()), correction)
        return dataclasses.replace(self, corrections={**self.corrections, plane: own})

    def rows_by_sequence(
        self, keys: EventKeys, block: KeyBlock, numbers: Array
    ) -> dict[int, Array]:
        """Return the indices of each trigger sequence's rows in a block read `with_plane`."""
        known = numbers != MISSING
        if not self.by_plane or (planes := keys.planes(block)) is None:
            return {WHOLE_TABLE: np.flatnonzero(known)} if known.any() else {}
        present = np.unique(planes[known & (planes >= 0)]).tolist()
        return {plane: np.flatnonzero(known & (planes == plane)) for plane in present}

    def numbers(self, keys: EventKeys, block: KeyBlock) -> Array:
        """Return the corrected number of each row of a block that was read `with_plane`."""
        numbers = self.encoding.numbers(block.columns)
        if self.corrections:
            for plane, rows in self.rows_by_sequence(keys, block, numbers).items():
                for correction in self.corrections.get(plane, ()):
                    numbers[rows] = correction.apply(numbers[rows], block.first_row + rows)
        return numbers


@dataclass
class NumberCoverage:
    """The event numbers that a trigger sequence covers.

    Attributes
    ----------
    first, last
        The lowest and the highest number.
    groups
        How many groups of consecutive rows with one number there are.
    late_rows
        The rows whose number is that of an earlier group.
    largest_gap
        The most numbers that the sequence leaves out, or goes back, between two groups.
    """

    first: int
    last: int
    groups: int = 0
    late_rows: int = 0
    largest_gap: int = 0

    @property
    def spacing(self) -> float:
        """The mean step between the sequence's events."""
        return max((self.last - self.first) / max(self.groups - 1, 1), 1)

    def add(self, numbers: Array, earlier: Array) -> Array:
        """Add a block's rows, and return the numbers of their groups: the next call's `earlier`."""
        self.first = min(self.first, int(numbers.min()))
        self.last = max(self.last, int(numbers.max()))
        starts, lengths = groups_of(numbers)
        both = np.concatenate([earlier, numbers[starts]])
        if (both[1:] < both[:-1]).any():
            _, first_occurrences = np.unique(both, return_index=True)
            is_new = np.zeros(len(both), bool)
            is_new[first_occurrences] = True
            # A group that continues across the border of two blocks is not late.
            is_new[1:] |= both[1:] == both[:-1]
            self.late_rows += int(lengths[~is_new[len(earlier) :]].sum())
        steps = np.diff(both[max(len(earlier) - 1, 0) :])
        self.largest_gap = max(self.largest_gap, int(np.abs(steps[steps != 0] - 1).max(initial=0)))
        self.groups += int(np.count_nonzero(steps))
        if not len(earlier):
            self.groups += 1
        return np.asarray(numbers[starts])


class EventNumberIndex:
    """Knows which entries of a table to read for a range of event numbers.

    Making one reads the table's keys once, `step` entries at a time.

    Attributes
    ----------
    coverages
        The numbers that each trigger sequence covers.
    missing
        How many rows have no number.
    sample, entries_per_sample
        The numbers of evenly spaced entries, and the spacing of these.
    """

    def __init__(self, keys: EventKeys, numbering: EventNumbering, step: int) -> None:
        self.keys = keys
        self.numbering = numbering
        self.step = step
        self.entries_per_sample = max(step // _SAMPLES_PER_PART, 1)
        self.coverages: dict[int, NumberCoverage] = {}
        self.missing = 0
        zones = []
        nothing = np.zeros(0, np.int64)
        samples = [nothing]
        earlier: dict[int, Array] = {}
        for block in keys.blocks(step, keys.with_plane):
            numbers = numbering.numbers(keys, block)
            self.missing += int((numbers == MISSING).sum())
            for plane, rows in numbering.rows_by_sequence(keys, block, numbers).items():
                first = int(numbers[rows[0]])
                coverage = self.coverages.setdefault(plane, NumberCoverage(first, first))
                earlier[plane] = coverage.add(numbers[rows], earlier.get(plane, nothing))
            entries = block.stop - block.start
            offsets = block.levels[0] if block.levels else np.arange(entries + 1)
            if len(numbers):
                sampled_rows = offsets[: -1 : self.entries_per_sample].clip(max=len(numbers) - 1)
                samples.append(numbers[sampled_rows])
            edges = [*range(0, entries, max(step // _ZONES_PER_PART, 1)), entries]
            for low, high in itertools.pairwise(edges):
                in_zone = numbers[offsets[low] : offsets[high]]
                if len(in_zone := in_zone[in_zone != MISSING]):
                    where = block.start + low, block.start + high, block.first_row + offsets[low]
                    zones.append((*where, in_zone.min(), in_zone.max()))
        self._zones = np.array(zones, _ZONE)
        sample = np.concatenate(samples)
        self.sample = sample[sample != MISSING]

    def entry_ranges(self, low: int, high: int) -> tuple[EntryRange, ...]:
        """Return ranges of at most `step` entries each that hold the numbers `low` to `high`."""
        found: list[EntryRange] = []
        overlaps = (self._zones["highest"] >= low) & (self._zones["lowest"] <= high)
        for start, stop, first_row, _, _ in self._zones[overlaps].tolist():
            if found and found[-1].stop == start and stop - found[-1].start <= self.step:
                found[-1] = found[-1]._replace(stop=stop)
            else:
                found.append(EntryRange(start, stop, first_row))
        return tuple(found)

    def between(
        self, plane: int | None, low: int, high: int, also: Sequence[Expression] = ()
    ) -> Iterator[SelectedRows]:
        """Yield the rows with the numbers `low` to `high`, block by block.

        They are those of one trigger sequence, or with None of all. The blocks also have the
        branches that the expressions `also` name.
        """
        for entries in self.entry_ranges(low, high):
            block = self.keys.block(*entries, [*self.keys.with_plane, *also])
            numbers = self.numbering.numbers(self.keys, block)
            for own, rows in self.numbering.rows_by_sequence(self.keys, block, numbers).items():
                if plane in (None, own):
                    rows = rows[(numbers[rows] >= low) & (numbers[rows] <= high)]
                    yield SelectedRows(block, rows, numbers[rows])
