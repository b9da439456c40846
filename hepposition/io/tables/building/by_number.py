"""Events gathered by their number, whatever the order of the rows, in bounded memory.

A part is a range of event numbers. It reads those entries of each table that hold any of them.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector.source import InputSection
from hepposition.events import Repair
from hepposition.findings import Finding, record
from hepposition.io import findings as kinds
from hepposition.io.tables.building.counters import CounterCorrection, Discontinuity
from hepposition.io.tables.building.jumps import (
    CHANCE_GAP,
    TriggerSequence,
    find_jumps,
    sequences_of,
)
from hepposition.io.tables.building.keys import EventKeys, KeyEncoding
from hepposition.io.tables.building.numbering import EntryRange, EventNumberIndex, EventNumbering
from hepposition.io.tables.building.row_order import RowOrder

NO_NUMBER = "rows whose event number is undefined"
# A counter wraps, and does not restart, if it has come within this share of a power of two.
_WRAP_SHARE = 7 / 8
# Empty events are restored up to so many per row. Sparser numbers do not count triggers.
_MOST_EMPTY_PER_ROW = 10


class SequenceLabel(NamedTuple):
    """What messages call a trigger sequence, and its plane in the set-up if it has just one."""

    text: str
    plane: int | None


@dataclass(frozen=True)
class EventRange:
    """The events with the numbers `low` to `high`, and where each table has their rows.

    Attributes
    ----------
    numberings, entry_ranges
        For each table, how its rows are numbered, and which of its entries to read.
    entries
        About how many entries the events have.
    keeps_empty
        Whether a number that has no row is an empty event.
    counts
        Corrections and dropped rows, for the cut flow. Only the first range has them.
    """

    low: int
    high: int
    numberings: tuple[EventNumbering, ...]
    entry_ranges: tuple[tuple[EntryRange, ...], ...]
    entries: int
    keeps_empty: bool = False
    counts: Mapping[str, int] = field(default_factory=dict)

    def contains(self, numbers: Array) -> Array:
        """Return for each number whether it is in the range."""
        return (numbers >= self.low) & (numbers <= self.high)

    def events(self, numbers: Sequence[Array]) -> Array:
        """Return the events' numbers in order, from those that the rows have."""
        if self.keeps_empty:
            return np.arange(self.low, self.high + 1)
        return np.unique(np.concatenate([np.zeros(0, np.int64), *numbers]))


class EventRangePlanner:
    """Corrects the trigger counters of some tables, and splits their events into ranges.

    `orders` has the order of each table's rows, or None for a table whose number never falls.
    `label` names a trigger sequence.
    """

    def __init__(
        self,
        file: str,
        tables: Sequence[EventKeys],
        encoding: KeyEncoding,
        orders: Sequence[RowOrder | None],
        source: InputSection,
        step: int,
        label: Callable[[TriggerSequence], SequenceLabel],
    ) -> None:
        self._file = file
        self._step = step
        self._label = label
        self._counts = Counter[str]()
        self._is_counter = not encoding.fractional
        numberings = [EventNumbering(encoding, bool(order and order.by_plane)) for order in orders]
        if source.unwrap and self._is_counter and source.event_order == "auto":
            self._unwrap(numberings, orders)
        self._indices = [
            EventNumberIndex(*pair, step) for pair in zip(tables, numberings, strict=True)
        ]
        is_chronological = all(order is None or order.is_chronological for order in orders)
        if source.fix_jumps and self._is_counter and is_chronological:
            self._correct_jumps()
        self._counts[NO_NUMBER] = sum(index.missing for index in self._indices)
        if source.event_order == "auto":
            self._count_late_rows(orders)

    def _unwrap(self, numberings: list[EventNumbering], orders: Sequence[RowOrder | None]) -> None:
        """Add to `numberings` the corrections for counters that wrap or restart."""
        counters = {
            (table, plane): counter
            for table, order in enumerate(orders)
            if order is not None and order.is_chronological
            for plane, counter in order.sequences.items()
        }
        restarts = {sequence: counter.restarts() for sequence, counter in counters.items()}
        if not any(restarts.values()):
            return
        measured = [order for order in orders if order is not None]
        lowest = min(order.lowest for order in measured)
        heights = [each.before - lowest for own in restarts.values() for each in own]
        period = 1 << max(heights).bit_length()
        wraps = min(heights) >= _WRAP_SHARE * period
        if not wraps and any(not order.by_plane and order.has_fragments for order in measured):
            return
        latest_start = max(counter.first for counter in counters.values())
        for (table, plane), own in restarts.items():
            numbering = numberings[table].with_correction(
                plane, CounterCorrection.of(own, [period] * len(own))
            )
            # Another plane may have a wider counter, or have started just before a wrap.
            cycles, rest = divmod(latest_start - counters[table, plane].first + period // 2, period)
            if wraps and cycles and abs(rest - period // 2) < (1 - _WRAP_SHARE) * period:
                from_start = CounterCorrection.of([Discontinuity(0, 0, 0, 0)], [cycles * period])
                numbering = numbering.with_correction(plane, from_start)
            numberings[table] = numbering
        most = max(map(len, restarts.values()))
        if wraps:
            self._counts[Repair.WRAPS] = most
            bits = period.bit_length() - 1
            text = f"{self._file}: the {bits}-bit trigger counter is unwrapped {most} time(s)."
            record(kinds.COUNTER_WRAPS(text, bits=bits, wraps=most))
        else:
            self._counts[Repair.RESTARTS] = most
            record(restart_finding(self._file, most))

    def _correct_jumps(self) -> None:
        """Shift the numbers of each trigger sequence back where it jumps against the others."""
        sequences = sequences_of(self._indices)
        for sequence in sequences:
            if not (jumps := find_jumps(sequence, sequences)):
                continue
            where = [jump.where for jump in jumps]
            sizes = [jump.size for jump in jumps]
            shifted = sum(
                int((rows.in_table >= where[0].last_row).sum()) for rows in sequence.rows()
            )
            self._counts[Repair.JUMPS] += shifted
            name, plane = self._label(sequence)
            text = (
                f"{self._file}: the trigger number of {name} jumps {len(sizes)} time(s), first by "
                f"{sizes[0]:+} after {where[0].before}, while the other planes' numbers go on. "
                f"Its {shifted} later rows are shifted back (input.fix_jumps)."
            )
            after = [each.before for each in where]
            record(kinds.COUNTER_JUMPS(text, plane=plane, sizes=sizes, after=after))
            correction = CounterCorrection.of(where, [-size for size in sizes])
            index = self._indices[sequence.table]
            numbering = index.numbering.with_correction(sequence.plane, correction)
            self._indices[sequence.table] = EventNumberIndex(index.keys, numbering, self._step)

    def _count_late_rows(self, orders: Sequence[RowOrder | None]) -> None:
        """Count the late rows of chronological tables. A table in another order has no fault."""
        late = sum(
            sequence.coverage.late_rows
            for sequence in sequences_of(self._indices)
            if (order := orders[sequence.table]) is not None and order.is_chronological
        )
        if late:
            self._counts[Repair.LATE] = late
            text = (
                f"{self._file}: {late} rows come after rows of later triggers. They are moved to "
                "the event of their number (input.event_order)."
            )
            record(kinds.LATE_HITS(text, rows=late))

    def _numbers_to_read(self, common_only: bool) -> tuple[int, int]:
        """Return the first and last number to read, and report planes that cover fewer."""
        coverages = [sequence.coverage for sequence in sequences_of(self._indices)]
        low = first = min((coverage.first for coverage in coverages), default=0)
        high = last = max((coverage.last for coverage in coverages), default=-1)
        if not self._is_counter:
            return first, last
        for coverage in (each for each in coverages if each.groups > 1):
            if coverage.first - first > CHANCE_GAP * coverage.spacing:
                low = max(low, coverage.first)
            # A table that was cut off may lack hits of its last event.
            if last - coverage.last > CHANCE_GAP * coverage.spacing:
                high = min(high, coverage.last - 1)
        if (low, high) == (first, last):
            return first, last
        outside = sum(
            len(rows.numbers)
            for index in self._indices
            for ends in ((first, low - 1), (high + 1, last))
            for rows in index.between(None, *ends)
        )
        self._counts[Repair.ENDS_CUT if common_only else Repair.ENDS_KEPT] = outside
        record(self._ends_finding(low, high, outside, common_only))
        return (low, high) if common_only else (first, last)

    def _ends_finding(self, low: int, high: int, outside: int, common_only: bool) -> Finding:
        sequences = sequences_of(self._indices)
        listed = ", ".join(
            f"{self._label(each).text} {each.coverage.first} to {each.coverage.last}"
            for each in sequences
        )
        common = f"{low} to {high}" if low <= high else "none"
        done = "are left out" if common_only else "are kept, though their events lack a plane"
        text = (
            f"{self._file}: the planes start or end at different event numbers ({listed}). Of "
            f"these, all have {common}. The {outside} rows outside {done} (input.common_events)."
        )
        first = [each.coverage.first for each in sequences]
        last = [each.coverage.last for each in sequences]
        return kinds.UNEQUAL_ENDS(text, first=first, last=last, rows=outside, cut=common_only)

    def event_ranges(self, *, common_only: bool, counts_from_zero: bool) -> list[EventRange]:
        """Return ranges of events with about `step` entries each.

        With `common_only`, they hold only the numbers that all planes cover. With
        `counts_from_zero`, the numbers count every trigger, and those with no row are empty events.
        """
        low, high = self._numbers_to_read(common_only)
        sample = np.sort(np.concatenate([index.sample for index in self._indices]))
        per_sample = self._indices[0].entries_per_sample
        is_dense = low >= 0 and high < _MOST_EMPTY_PER_ROW * per_sample * len(sample)
        keeps_empty = counts_from_zero and is_dense
        if keeps_empty and low == min(each.coverage.first for each in sequences_of(self._indices)):
            low = 0
        inner = np.unique(sample[:: max(self._step // per_sample, 1)][1:])
        edges = [low, *inner[(inner > low) & (inner <= high)].tolist(), max(high + 1, low)]
        counts = {str(reason): count for reason, count in self._counts.items() if count}
        return [
            EventRange(
                low=start,
                high=stop - 1,
                numberings=tuple(index.numbering for index in self._indices),
                entry_ranges=tuple(index.entry_ranges(start, stop - 1) for index in self._indices),
                entries=per_sample * int(((sample >= start) & (sample < stop)).sum()),
                keeps_empty=keeps_empty,
                counts=counts if start == low else {},
            )
            for start, stop in itertools.pairwise(edges)
        ]


def restart_finding(file: str, restarts: int) -> Finding:
    """Return the finding for a counter that starts again."""
    text = (
        f"{file}: the trigger number starts again {restarts} time(s), and the rows after that are "
        'taken for new events. If they are more hits of the same, set input.event_order = "any".'
    )
    return kinds.COUNTER_RESTARTS(text, restarts=restarts)


def short_table_finding(file: str) -> Finding:
    """Return the finding for numbers that are too few to show how the rows are ordered."""
    return kinds.ORDER_GUESSED(
        f"{file}: event numbers return, and are too few to tell a counter that starts again from "
        'rows out of order. Set input.event_order to "any" if rows with one number are one event, '
        'or to "consecutive" if each change of the number starts an event.'
    )
