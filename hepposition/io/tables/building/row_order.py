"""How a table's rows are ordered, judged from its trigger numbers in one pass.

A *group* is consecutive rows with one number. A group is *new* if its number is above all before
it, and *repeated* otherwise. Repeated groups are either fragments of events (late hits, or rows in
another order) or events of their own (a counter that wraps or restarts, or a short time stamp).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from hepposition.common.ragged import Array
from hepposition.io.tables.building.counters import Discontinuity, StepRecorder
from hepposition.io.tables.building.keys import MISSING, EventKeys, KeyBlock, KeyEncoding

WHOLE_TABLE = -1

# A counter has restarted if it falls to within this share of its former height.
_RESTART_SHARE = 0.25
# A step of a counter is small if it is within this share of the counter's range,
_SMALL_SHARE = 1 / 16
# or within this many triggers.
_SMALL_TRIGGERS = 16
# In a short table those triggers would be most of the range, so this share limits them.
_SHORT_SHARE = 1 / 4
# Random numbers have 12 % of small steps, and a counter with late hits nearly 100 %.
_COUNTER_SHARE = 0.8
# Of n random numbers about ln(n) start a new group. A counter has far more: at least this share.
_NEW_SHARE = 0.2
# Half the steps of random numbers fall. A plane with few hits takes large steps, but few fall.
_FALLING_SHARE = 0.2
# This many steps are enough to be sure that a number is no counter.
_ENOUGH_STEPS = 100_000
# After a late hit, the next step undoes the fall. Below this share of such falls, no hits are late.
_LATE_SHARE = 0.01
# Tracks give at least this share of the events hits in several planes.
_SEVERAL_PLANES_SHARE = 0.02
# Late hits split an event into at most about this many groups.
_MOST_FRAGMENTS = 4
# Events before and after a restart differ if their mean numbers of rows differ by this factor,
_DIFFERENT_FACTOR = 1.3
# in at least this many groups of each kind.
_ENOUGH_GROUPS = 100
# Among fewer numbers, a counter that restarts and hits that come late look alike.
_FEW_NUMBERS = 100
# A table is sorted by plane if it has this many groups for each change of the plane.
_GROUPS_PER_PLANE_CHANGE = 4
# Rows of one number are adjacent on purpose if that is more frequent than by chance by this factor,
_CHANCE_FACTOR = 1.3
# and by this many standard deviations.
_CHANCE_SIGMAS = 4


class CounterStatistics:
    """How the trigger number changes along the rows of one plane, or of the whole table.

    Of its steps, `falls` go down, `undone_falls` go down and at once up again, `small` are small,
    and `new` reach a number above all before it.
    """

    def __init__(self, lowest: int, highest: int) -> None:
        self._lowest = lowest
        span = highest - lowest
        self._small_step = max(_SMALL_SHARE * span, min(_SMALL_TRIGGERS, _SHORT_SHARE * span), 1)
        self.steps = StepRecorder()
        self.falls = 0
        self.undone_falls = 0
        self.small = 0
        self.new = 0
        self.first = lowest
        self._highest: float | None = None

    def add(self, numbers: Array, rows: Array) -> None:
        """Count the steps in the next rows."""
        if self._highest is None:
            self.first = int(numbers[0])
            self._highest = -math.inf
        steps = self.steps.add(numbers, rows)
        before = self._height(steps.before)
        after = self._height(steps.after)
        change = after - before
        is_fall = steps.after < steps.before
        is_large = np.minimum(before, after) <= _RESTART_SHARE * np.maximum(before, after)
        self.steps.store(steps, is_large & (np.abs(change) > _SMALL_TRIGGERS))
        self.falls += int(is_fall.sum())
        self.undone_falls += int(((is_fall & ~is_large)[:-1] & (change[1:] >= -change[:-1])).sum())
        self.small += int((np.abs(change) <= self._small_step).sum())
        highest = np.maximum.accumulate(np.append(self._highest, after))
        self.new += int((after > highest[:-1]).sum())
        self._highest = highest[-1]
        if self.steps.count > _ENOUGH_STEPS and not self.follows_time:
            self.steps.forget()

    def _height(self, numbers: Array) -> Array:
        """Return numbers counted from the lowest. That may take all 64 bits, and so no sign."""
        return (numbers - self._lowest).view(np.uint64).astype(np.float64)

    @property
    def counts_up(self) -> bool:
        """Whether the number is a counter, apart from its wraps, restarts and late hits."""
        steps = self.steps.count
        is_mostly_new = self.new >= max(_NEW_SHARE * steps, 2 * math.log1p(steps) + 2)
        is_smooth = self.small >= _COUNTER_SHARE * steps
        return (is_smooth or is_mostly_new) and not self.steps.overflowed

    @property
    def follows_time(self) -> bool:
        """Whether the rows are in the order in which they were taken, more or less."""
        seldom_falls = self.falls <= _FALLING_SHARE * self.steps.count
        return self.counts_up or (seldom_falls and not self.steps.overflowed)

    def restarts(self) -> list[Discontinuity]:
        """Return where the counter starts again. Single corrupt numbers do not count."""
        return [
            each
            for each in self.steps.discontinuities(has_late_hits=self.undone_falls > 0)
            if each.before - each.after > _SMALL_TRIGGERS
            and each.after - self._lowest <= _RESTART_SHARE * (each.before - self._lowest)
        ]


@dataclass
class _GroupSums:
    """Sums over groups: how many there are, their rows, and how many hold several planes."""

    count: int = 0
    rows: int = 0
    multi_plane: int = 0

    @property
    def multi_plane_share(self) -> float:
        return self.multi_plane / max(self.count, 1)


@dataclass
class RowOrder:
    """What one pass over a table's trigger numbers shows about the order of its rows.

    `counters` has the statistics of each plane, and under `WHOLE_TABLE` those of the table.
    """

    lowest: int
    highest: int
    counters: dict[int, CounterStatistics] = field(default_factory=dict)
    new: _GroupSums = field(default_factory=_GroupSums)
    repeated: _GroupSums = field(default_factory=_GroupSums)
    plane_changes: int = 0
    has_missing: bool = False
    # The chance that two rows, drawn at random, have one number.
    chance: float = 0.0
    # Whether each row holds a list of hits, or all planes.
    rows_are_whole: bool = False
    # Whether the rows are sorted by a hit's position or charge.
    sorted_by_field: bool = False

    @property
    def planes(self) -> list[int]:
        """The planes that have rows, as indices in the table's plane values."""
        return sorted(set(self.counters) - {WHOLE_TABLE})

    @property
    def by_plane(self) -> bool:
        """Whether the planes follow each other in long blocks of rows, and not event by event."""
        if len(self.planes) < 2:
            return False
        each_ascends = not any(self.counters[plane].falls for plane in self.planes)
        groups = self.new.count + self.repeated.count
        seldom_changes = _GROUPS_PER_PLANE_CHANGE * self.plane_changes < groups
        return (each_ascends and self.repeated.count > 0) or seldom_changes

    @property
    def sequences(self) -> dict[int, CounterStatistics]:
        """The statistics of each trigger sequence."""
        planes = self.planes if self.by_plane else [WHOLE_TABLE]
        return {plane: self.counters[plane] for plane in planes}

    @property
    def is_chronological(self) -> bool:
        """Whether each trigger sequence follows the time, so that its counter can be corrected."""
        counters = self.sequences.values()
        if self.sorted_by_field and any(counter.restarts() for counter in counters):
            return False
        return all(counter.follows_time for counter in counters)

    @property
    def has_fragments(self) -> bool:
        """Whether repeated groups hold several planes far less often than new ones."""
        at_least = self.new.multi_plane_share - 1 / math.sqrt(max(self.new.count, 1))
        return self.repeated.multi_plane_share < at_least / 2

    @property
    def repeated_groups_differ(self) -> bool:
        """Whether repeated groups are clearly longer or shorter than new ones."""
        if min(self.new.count, self.repeated.count) < _ENOUGH_GROUPS:
            return False
        ratio = (self.repeated.rows / self.repeated.count) / (self.new.rows / self.new.count)
        return not 1 / _DIFFERENT_FACTOR < ratio < _DIFFERENT_FACTOR

    @property
    def groups_are_events(self) -> bool:
        """Whether a repeated number starts another event, so that rows need not be gathered."""
        whole = self.counters[WHOLE_TABLE]
        if self.has_missing or not whole.falls:
            return not self.has_missing
        if self.sorted_by_field or not self._groups_look_like_events():
            return False
        numbers = (self.highest - self.lowest + 1) * (len(whole.restarts()) + 1)
        return (
            whole.undone_falls <= _LATE_SHARE * whole.falls
            or not whole.counts_up
            or whole.steps.count > _MOST_FRAGMENTS * numbers
        )

    @property
    def is_too_short(self) -> bool:
        """Whether numbers repeat, and are too few for `groups_are_events` to be trusted."""
        if self.sorted_by_field or not any(each.falls for each in self.sequences.values()):
            return False
        if self.groups_are_events:
            return self.counters[WHOLE_TABLE].steps.count < _FEW_NUMBERS
        return self.highest - self.lowest < _FEW_NUMBERS

    def _groups_look_like_events(self) -> bool:
        """Return whether the groups look like whole events, and not like fragments of them."""
        if self.rows_are_whole:
            return True
        groups = self.new.count + self.repeated.count
        rows = self.new.rows + self.repeated.rows
        if self.new.multi_plane + self.repeated.multi_plane == groups:
            return True
        by_chance = self.chance * rows
        most_by_chance = _CHANCE_FACTOR * by_chance + _CHANCE_SIGMAS * math.sqrt(by_chance) + 1
        are_adjacent = rows - groups > most_by_chance
        has_several_planes = (
            len(self.planes) < 2 or self.repeated.multi_plane_share >= _SEVERAL_PLANES_SHARE
        )
        return are_adjacent and has_several_planes and not self.has_fragments


def measure_row_order(keys: EventKeys, encoding: KeyEncoding, step: int) -> RowOrder:
    """Return the order of a table's rows, whose numbers are read `step` entries at a time."""
    order = RowOrder(*_range(keys, encoding, step))
    highest = MISSING
    order.counters[WHOLE_TABLE] = CounterStatistics(order.lowest, order.highest)
    sort_detector = _SortDetector()
    for block in keys.blocks(step, [*keys.with_plane, *keys.fields]):
        numbers = encoding.numbers(block.columns)
        planes = keys.planes(block)
        fields = [block.per_row(each) for each in keys.fields]
        order.rows_are_whole = planes is None and (
            len(keys.plane_values) > 1 or any(each is None for each in fields)
        )
        known = np.flatnonzero(numbers != MISSING)
        order.has_missing |= len(known) < len(numbers)
        if not len(known):
            continue
        numbers = numbers[known]
        rows = block.first_row + known
        planes = np.zeros(len(known), np.int16) if planes is None else planes[known]
        if not order.new.count:
            counts = np.unique(numbers, return_counts=True)[1].astype(np.float64)
            order.chance = float(counts @ (counts - 1)) / max(len(numbers) * (len(numbers) - 1), 1)
        order.counters[WHOLE_TABLE].add(numbers, rows)
        for plane in np.unique(planes[planes >= 0]).tolist():
            here = planes == plane
            counter = order.counters.setdefault(
                plane, CounterStatistics(order.lowest, order.highest)
            )
            counter.add(numbers[here], rows[here])
            sort_detector.add(
                plane, [None if each is None else each[known[here]] for each in fields]
            )
        highest = _add_groups(order, numbers, planes, highest)
    order.sorted_by_field = sort_detector.any_sorted()
    return order


def groups_of(numbers: Array) -> tuple[Array, Array]:
    """Return the start and the length of each group of consecutive equal numbers."""
    starts = np.append(0, np.flatnonzero(numbers[1:] != numbers[:-1]) + 1)
    return starts, np.diff(starts, append=len(numbers))


def _range(keys: EventKeys, encoding: KeyEncoding, step: int) -> tuple[int, int]:
    def ends(block: KeyBlock) -> list[int]:
        numbers = encoding.numbers(block.columns)
        numbers = numbers[numbers != MISSING]
        return [int(numbers.min()), int(numbers.max())] if len(numbers) else []

    found = [end for block in keys.blocks(step) for end in ends(block)]
    return min(found, default=0), max(found, default=0)


def _add_groups(order: RowOrder, numbers: Array, planes: Array, highest: int) -> int:
    """Add a block's groups, and return the highest number so far. A block's end splits a group."""
    starts, lengths = groups_of(numbers)
    has_several_planes = np.minimum.reduceat(planes, starts) != np.maximum.reduceat(planes, starts)
    running_maximum = np.maximum.accumulate(np.append(highest, numbers[starts]))
    is_new = numbers[starts] > running_maximum[:-1]
    is_new[0] |= numbers[0] == highest
    for groups, chosen in ((order.new, is_new), (order.repeated, ~is_new)):
        groups.count += int(chosen.sum())
        groups.rows += int(lengths[chosen].sum())
        groups.multi_plane += int(has_several_planes[chosen].sum())
    order.plane_changes += int((planes[1:] != planes[:-1]).sum())
    return int(running_maximum[-1])


class _SortDetector:
    """Detects a table that is sorted by a field of its hits: one that only rises or only falls."""

    def __init__(self) -> None:
        self._last: dict[tuple[int, int], Array] = {}
        self._rising: set[int] = set()
        self._falling: set[int] = set()

    def add(self, plane: int, fields: list[Array | None]) -> None:
        for index, values in enumerate(fields):
            if values is not None:
                joined = np.append(self._last.get((plane, index), []), values.astype(np.float64))
                self._last[plane, index] = joined[-1:].copy()
                if (joined[1:] > joined[:-1]).any():
                    self._rising.add(index)
                if (joined[1:] < joined[:-1]).any():
                    self._falling.add(index)

    def any_sorted(self) -> bool:
        return self._rising != self._falling
