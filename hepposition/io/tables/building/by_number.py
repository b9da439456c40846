"""Events gathered by their number, whatever the order of the rows, in bounded memory.

A part is a window of numbers. It reads the stretches of each table that hold any of them.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector.source import InputSection
from hepposition.events import Repair
from hepposition.findings import Finding, record
from hepposition.io import findings as kinds
from hepposition.io.tables.building.counters import Offsets, Transition
from hepposition.io.tables.building.jumps import CHANCE_GAP, Lane, find_jumps, lanes_of
from hepposition.io.tables.building.keys import Coding, EventKeys
from hepposition.io.tables.building.numbering import Index, Numbering, Span
from hepposition.io.tables.building.survey import WHOLE_TABLE, Survey

NO_NUMBER = "rows whose event number is undefined"
# A counter wraps, and does not restart, if it has come within this share of a power of two.
_WRAP_SHARE = 7 / 8
# Empty events are restored up to so many per row. Sparser numbers do not count triggers.
_MOST_EMPTY_PER_ROW = 10

# From a table's place and a lane of it: how messages call it, and its plane if it has one.
Namer = Callable[[int, int], tuple[str, int | None]]


@dataclass(frozen=True)
class Window:
    """The events from the number `low` to `high`, and where each table has their rows.

    With `dense`, a number that has no row is an empty event. `counts` go into the cut flow.
    """

    low: int
    high: int
    numberings: tuple[Numbering, ...]
    spans: tuple[tuple[Span, ...], ...]
    entries: int
    dense: bool = False
    counts: Mapping[str, int] = field(default_factory=dict)

    def events(self, numbers: Sequence[Array]) -> Array:
        """Return the events' numbers in order, from those that the rows have."""
        if self.dense:
            return np.arange(self.low, self.high + 1)
        return np.unique(np.concatenate([np.zeros(0, np.int64), *numbers]))


class Planner:
    """Repairs the counters of some tables, and cuts their numbers into windows.

    A table whose number never falls needs no survey.
    """

    def __init__(
        self,
        file: str,
        tables: Sequence[EventKeys],
        coding: Coding,
        surveys: Sequence[Survey | None],
        source: InputSection,
        step: int,
        name: Namer,
    ) -> None:
        self._file, self._source, self._step, self._name = file, source, step, name
        self._counts = Counter[str]()
        numberings = [Numbering(coding, bool(found and found.by_plane)) for found in surveys]
        is_counter = not coding.fractional
        if source.unwrap and is_counter and source.event_order == "auto":
            numberings = self._unwrapped(numberings, surveys)
        self._indices = [Index(*pair, step) for pair in zip(tables, numberings, strict=True)]
        in_order = all(found is None or _is_in_order(found) for found in surveys)
        if source.fix_jumps and is_counter and in_order:
            self._shift_jumps()
        self._counts[NO_NUMBER] = sum(index.missing for index in self._indices)
        if source.event_order == "auto":
            self._count_late(surveys)

    def _unwrapped(
        self, numberings: list[Numbering], surveys: Sequence[Survey | None]
    ) -> list[Numbering]:
        restarts: dict[tuple[int, int], list[Transition]] = {}
        for table, found in enumerate(surveys):
            if found is not None and _is_in_order(found):
                for lane in found.planes if found.by_plane else [WHOLE_TABLE]:
                    restarts[table, lane] = found.counters[lane].restarts()
        if not any(restarts.values()):
            return numberings
        lowest = min(found.lowest for found in surveys if found is not None)
        heights = [each.before - lowest for own in restarts.values() for each in own]
        period = 1 << max(heights).bit_length()
        wraps = min(heights) >= _WRAP_SHARE * period
        if not wraps and any(
            found and not found.by_plane and found.has_pieces for found in surveys
        ):
            return numberings
        most = max(map(len, restarts.values()))
        firsts = {
            (t, lane): found.counters[lane].first for t, lane in restarts if (found := surveys[t])
        }
        for (table, lane), own in restarts.items():
            # Another plane may have a wider counter, or have started just before a wrap.
            cycles, rest = divmod(max(firsts.values()) - firsts[table, lane] + period // 2, period)
            if wraps and cycles and abs(rest - period // 2) < (1 - _WRAP_SHARE) * period:
                start = Offsets.of([Transition(0, 0, 0, 0)], [cycles * period])
            else:
                start = Offsets.of([], [])
            offsets = Offsets.of(own, [period] * len(own))
            numberings[table] = (
                numberings[table].with_offsets(lane, offsets).with_offsets(lane, start)
            )
        if wraps:
            self._counts[Repair.WRAPS] = most
            bits = period.bit_length() - 1
            text = f"{self._file}: the {bits}-bit trigger counter is unwrapped {most} time(s)."
            record(kinds.COUNTER_WRAPS(text, bits=bits, wraps=most))
        else:
            self._counts[Repair.RESTARTS] = most
            record(restart_finding(self._file, most))
        return numberings

    def _shift_jumps(self) -> None:
        lanes = lanes_of(self._indices)
        for lane in lanes if len(lanes) > 1 else ():
            if not (jumps := find_jumps(lane, lanes)):
                continue
            where, sizes = zip(*jumps, strict=True)
            own = lane.index.between(lane.key, lane.extent.first, lane.extent.last)
            shifted = sum(int((b.first_row + at >= where[0].last_row).sum()) for b, at, _ in own)
            self._counts[Repair.JUMPS] += shifted
            name, plane = self._name(lane.table, lane.key)
            text = (
                f"{self._file}: the trigger number of {name} jumps {len(sizes)} time(s), first by "
                f"{sizes[0]:+} after {where[0].before}, while the other planes' numbers go on. "
                f"Its {shifted} later rows are shifted back (input.fix_jumps)."
            )
            after = [each.before for each in where]
            record(kinds.COUNTER_JUMPS(text, plane=plane, sizes=list(sizes), after=after))
            offsets = Offsets.of(where, [-size for size in sizes])
            numbering = self._indices[lane.table].numbering.with_offsets(lane.key, offsets)
            self._indices[lane.table] = Index(lane.index.keys, numbering, self._step)

    def _count_late(self, surveys: Sequence[Survey | None]) -> None:
        """Count the rows that left a table's order. Another order of all rows is no fault."""
        late = sum(
            lane.extent.rejoined
            for lane in lanes_of(self._indices)
            if (found := surveys[lane.table]) is not None and _is_in_order(found)
        )
        if late:
            self._counts[Repair.LATE] = late
            text = (
                f"{self._file}: {late} rows come after rows of later triggers. They are moved to "
                "the event of their number (input.event_order)."
            )
            record(kinds.LATE_HITS(text, rows=late))

    def _covered(self, cut: bool) -> tuple[int, int]:
        """Return the first and last number to read, and report planes that cover fewer."""
        lanes = lanes_of(self._indices)
        low = first = min((lane.extent.first for lane in lanes), default=0)
        high = last = max((lane.extent.last for lane in lanes), default=-1)
        if self._indices[0].numbering.coding.fractional:
            return first, last
        for extent in (lane.extent for lane in lanes if lane.extent.runs > 1):
            if extent.first - first > CHANCE_GAP * extent.spacing:
                low = max(low, extent.first)
            # A table that was cut off may lack hits of its last event.
            if last - extent.last > CHANCE_GAP * extent.spacing:
                high = min(high, extent.last - 1)
        if (low, high) == (first, last):
            return first, last
        outside = sum(
            len(numbers)
            for index in self._indices
            for ends in ((first, low - 1), (high + 1, last))
            for _, _, numbers in index.between(None, *ends)
        )
        self._counts[Repair.ENDS_CUT if cut else Repair.ENDS_KEPT] = outside
        record(self._ends_finding(lanes, low, high, outside, cut))
        return (low, high) if cut else (first, last)

    def _ends_finding(
        self, lanes: Sequence[Lane], low: int, high: int, outside: int, cut: bool
    ) -> Finding:
        listed = ", ".join(
            f"{self._name(lane.table, lane.key)[0]} {lane.extent.first} to {lane.extent.last}"
            for lane in lanes
        )
        common = f"{low} to {high}" if low <= high else "none"
        done = "are left out" if cut else "are kept, though their events lack a plane"
        text = (
            f"{self._file}: the planes start or end at different event numbers ({listed}). Of "
            f"these, all have {common}. The {outside} rows outside {done} (input.common_events)."
        )
        first, last = ([getattr(each.extent, end) for each in lanes] for end in ("first", "last"))
        return kinds.UNEQUAL_ENDS(text, first=first, last=last, rows=outside, cut=cut)

    def windows(self, *, cut: bool, dense: bool) -> list[Window]:
        """Return windows of about a step of entries each.

        With `cut`, they hold only the numbers that all planes cover. With `dense`, the numbers
        count every trigger from 0, and those with no row are empty events.
        """
        low, high = self._covered(cut)
        sample = np.sort(np.concatenate([index.sample for index in self._indices]))
        sampled = self._indices[0].sampled
        dense &= low >= 0 and high < _MOST_EMPTY_PER_ROW * sampled * len(sample)
        if dense and low == min(lane.extent.first for lane in lanes_of(self._indices)):
            low = 0
        inner = np.unique(sample[:: max(self._step // sampled, 1)][1:])
        edges = [low, *inner[(inner > low) & (inner <= high)].tolist(), max(high + 1, low)]
        numberings = tuple(index.numbering for index in self._indices)
        return [
            Window(
                start,
                stop - 1,
                numberings,
                tuple(index.spans(start, stop - 1) for index in self._indices),
                sampled * int(((sample >= start) & (sample < stop)).sum()),
                dense,
                {str(why): n for why, n in self._counts.items() if n} if start == low else {},
            )
            for start, stop in itertools.pairwise(edges)
        ]


def _is_in_order(found: Survey) -> bool:
    """Return whether the rows of each lane follow the time, so that its counter can be repaired."""
    lanes = found.planes if found.by_plane else [WHOLE_TABLE]
    counters = [found.counters[lane] for lane in lanes]
    if found.sorted_by_field and any(counter.restarts() for counter in counters):
        return False
    return all(counter.follows_time for counter in counters)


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
