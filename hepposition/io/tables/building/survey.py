"""How a table's rows are ordered, judged from its trigger numbers in one pass.

A *run* is a stretch of rows with one number. A run is *fresh* if its number is above all before
it, and otherwise it *returns*. Runs that return are either pieces of events (late hits, or rows in
another order) or events of their own (a counter that wraps or restarts, or a short time stamp).
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from hepposition.common.ragged import Array
from hepposition.io.tables.building.counters import Steps, Transition
from hepposition.io.tables.building.keys import MISSING, Block, Coding, EventKeys

WHOLE_TABLE = -1

# A counter starts again if it falls to within this share of its former height.
_RESTART_SHARE = 0.25
# A counter's steps are small: up to this share of its range, or this many triggers. In a short
# table those would be most of the range, so there it is a larger share.
_SMALL_SHARE, _SMALL_TRIGGERS, _SHORT_SHARE = 1 / 16, 16, 1 / 4
# Random numbers have 12 % of such steps, and a counter with late hits nearly all.
_COUNTER_SHARE = 0.8
# Random numbers have about ln(n) fresh runs of n. A counter has far more, and this share.
_FRESH_SHARE = 0.2
# Half the steps of random numbers fall. A plane with few hits takes large steps, but few fall.
_FALLING_SHARE = 0.2
# So many steps show beyond doubt that a number is no counter.
_TELLING_STEPS = 100_000
# Where fewer of the falls are made good by the next step, no hits come late.
_LATE_SHARE = 0.01
# Tracks give at least this share of the events hits in several planes.
_MIXED_SHARE = 0.02
# Late hits split an event into at most about so many runs.
_MOST_PIECES = 4
# Events before and after a restart are unlike if their mean number of rows differs by more.
_UNLIKE_FACTOR, _UNLIKE_RUNS = 1.3, 100
# Among fewer numbers, a counter that starts again and hits that come late look alike.
_FEW_NUMBERS = 100


class Counter:
    """The trigger number along the rows of one plane, or of the whole table."""

    def __init__(self, lowest: int, highest: int) -> None:
        self._lowest = lowest
        span = highest - lowest
        self._small_step = max(_SMALL_SHARE * span, min(_SMALL_TRIGGERS, _SHORT_SHARE * span), 1)
        self.steps = Steps()
        self.falls = self.made_good = self.small = self.fresh = 0
        self.first = lowest
        self._highest: float | None = None

    def add(self, numbers: Array, rows: Array) -> None:
        """Take the next rows."""
        if self._highest is None:
            self.first, self._highest = int(numbers[0]), -math.inf
        steps = self.steps.add(numbers, rows)
        before, after = (steps[2:] - self._lowest).view(np.uint64).astype(np.float64)
        change = after - before
        is_fall = steps[3] < steps[2]
        is_large = np.minimum(before, after) <= _RESTART_SHARE * np.maximum(before, after)
        self.steps.keep(steps[:, is_large & (np.abs(change) > _SMALL_TRIGGERS)])
        self.falls += int(is_fall.sum())
        self.made_good += int(((is_fall & ~is_large)[:-1] & (change[1:] >= -change[:-1])).sum())
        self.small += int((np.abs(change) <= self._small_step).sum())
        highest = np.maximum.accumulate(np.append(self._highest, after))
        self.fresh, self._highest = self.fresh + int((after > highest[:-1]).sum()), highest[-1]
        if self.steps.count > _TELLING_STEPS and not self.follows_time:
            self.steps.forget()

    @property
    def counts_up(self) -> bool:
        """Whether the number is a counter, but for its wraps, restarts and late hits."""
        steps = self.steps.count
        is_mostly_fresh = self.fresh >= max(_FRESH_SHARE * steps, 2 * math.log1p(steps) + 2)
        is_smooth = self.small >= _COUNTER_SHARE * steps
        return (is_smooth or is_mostly_fresh) and not self.steps.overflowed

    @property
    def follows_time(self) -> bool:
        """Whether the rows are in the order in which they were taken, more or less."""
        seldom_falls = self.falls <= _FALLING_SHARE * self.steps.count
        return self.counts_up or (seldom_falls and not self.steps.overflowed)

    def restarts(self) -> list[Transition]:
        """Return where the counter starts again. Single stray numbers do not count."""
        return [
            each
            for each in self.steps.transitions(has_late_hits=self.made_good > 0)
            if each.before - each.after > _SMALL_TRIGGERS
            and each.after - self._lowest <= _RESTART_SHARE * (each.before - self._lowest)
        ]


@dataclass
class _Runs:
    """Sums over runs: how many there are, their rows, and how many hold several planes."""

    count: int = 0
    rows: int = 0
    mixed: int = 0

    @property
    def mixed_share(self) -> float:
        return self.mixed / max(self.count, 1)


@dataclass
class Survey:
    """What one pass over a table's numbers shows. `counters` has each plane's, and the table's."""

    lowest: int
    highest: int
    counters: dict[int, Counter] = field(default_factory=dict)
    fresh: _Runs = field(default_factory=_Runs)
    returning: _Runs = field(default_factory=_Runs)
    plane_changes: int = 0
    has_missing: bool = False
    # The chance that two rows, drawn at random, have one number.
    chance: float = 0.0
    # Whether each row holds a list of hits, or all planes.
    rows_are_whole: bool = False
    sorted_by_field: bool = False

    @property
    def planes(self) -> list[int]:
        """The planes that have rows, as places in the table's plane values."""
        return sorted(set(self.counters) - {WHOLE_TABLE})

    @property
    def by_plane(self) -> bool:
        """Whether the planes follow each other in long stretches, and not event by event."""
        if len(self.planes) < 2:
            return False
        each_ascends = not any(self.counters[plane].falls for plane in self.planes)
        runs = self.fresh.count + self.returning.count
        return (each_ascends and self.returning.count > 0) or 4 * self.plane_changes < runs

    @property
    def has_pieces(self) -> bool:
        """Whether runs that return hold several planes far less often than fresh ones."""
        at_least = self.fresh.mixed_share - 1 / math.sqrt(max(self.fresh.count, 1))
        return self.returning.mixed_share < at_least / 2

    @property
    def has_unlike_runs(self) -> bool:
        """Whether runs that return are clearly longer or shorter than fresh ones."""
        if min(self.fresh.count, self.returning.count) < _UNLIKE_RUNS:
            return False
        ratio = (self.returning.rows / self.returning.count) / (self.fresh.rows / self.fresh.count)
        return not 1 / _UNLIKE_FACTOR < ratio < _UNLIKE_FACTOR

    @property
    def runs_are_events(self) -> bool:
        """Whether a number that returns starts a new event, so that rows need not be gathered."""
        whole = self.counters[WHOLE_TABLE]
        if self.has_missing or not whole.falls:
            return not self.has_missing
        if self.sorted_by_field or not self._runs_look_whole():
            return False
        numbers = (self.highest - self.lowest + 1) * (len(whole.restarts()) + 1)
        return (
            whole.made_good <= _LATE_SHARE * whole.falls
            or not whole.counts_up
            or whole.steps.count > _MOST_PIECES * numbers
        )

    @property
    def is_too_short(self) -> bool:
        """Whether numbers return, and are too few for `runs_are_events` to be trusted."""
        lanes = self.planes if self.by_plane else [WHOLE_TABLE]
        if self.sorted_by_field or not any(self.counters[lane].falls for lane in lanes):
            return False
        if self.runs_are_events:
            return self.counters[WHOLE_TABLE].steps.count < _FEW_NUMBERS
        return self.highest - self.lowest < _FEW_NUMBERS

    def _runs_look_whole(self) -> bool:
        if self.rows_are_whole:
            return True
        runs, rows = (
            self.fresh.count + self.returning.count,
            self.fresh.rows + self.returning.rows,
        )
        if self.fresh.mixed + self.returning.mixed == runs:
            return True
        by_chance = self.chance * rows
        stand_together = rows - runs > 1.3 * by_chance + 4 * math.sqrt(by_chance) + 1
        is_mixed = len(self.planes) < 2 or self.returning.mixed_share >= _MIXED_SHARE
        return stand_together and is_mixed and not self.has_pieces


def survey(keys: EventKeys, coding: Coding, step: int) -> Survey:
    """Go through a table's numbers, `step` entries at a time."""
    found, highest = Survey(*_range(keys, coding, step)), MISSING
    found.counters[WHOLE_TABLE] = Counter(found.lowest, found.highest)
    trends = _Trends()
    for block in keys.blocks(step, [*keys.with_plane, *keys.fields]):
        numbers, planes = coding.numbers(block.columns), keys.planes(block)
        fields = [block.per_row(each) for each in keys.fields]
        found.rows_are_whole = planes is None and (
            len(keys.plane_values) > 1 or any(each is None for each in fields)
        )
        known = np.flatnonzero(numbers != MISSING)
        found.has_missing |= len(known) < len(numbers)
        if not len(known):
            continue
        numbers, rows = numbers[known], block.first_row + known
        planes = np.zeros(len(known), np.int16) if planes is None else planes[known]
        if not found.fresh.count:
            counts = np.unique(numbers, return_counts=True)[1].astype(np.float64)
            found.chance = float(counts @ (counts - 1)) / max(len(numbers) * (len(numbers) - 1), 1)
        found.counters[WHOLE_TABLE].add(numbers, rows)
        for plane in np.unique(planes[planes >= 0]).tolist():
            here = planes == plane
            counter = found.counters.setdefault(plane, Counter(found.lowest, found.highest))
            counter.add(numbers[here], rows[here])
            trends.add(plane, [None if each is None else each[known[here]] for each in fields])
        highest = _add_runs(found, numbers, planes, highest)
    found.sorted_by_field = trends.any_sorted()
    return found


def _range(keys: EventKeys, coding: Coding, step: int) -> tuple[int, int]:
    def ends(block: Block) -> list[int]:
        numbers = coding.numbers(block.columns)
        numbers = numbers[numbers != MISSING]
        return [int(numbers.min()), int(numbers.max())] if len(numbers) else []

    found = [end for block in keys.blocks(step) for end in ends(block)]
    return min(found, default=0), max(found, default=0)


def _add_runs(found: Survey, numbers: Array, planes: Array, highest: int) -> int:
    """Add a block's runs, and return the highest number so far. A border cuts a run in two."""
    starts = np.append(0, np.flatnonzero(numbers[1:] != numbers[:-1]) + 1)
    lengths = np.diff(starts, append=len(numbers))
    is_mixed = np.minimum.reduceat(planes, starts) != np.maximum.reduceat(planes, starts)
    records = np.maximum.accumulate(np.append(highest, numbers[starts]))
    is_fresh = numbers[starts] > records[:-1]
    is_fresh[0] |= numbers[0] == highest
    for runs, chosen in ((found.fresh, is_fresh), (found.returning, ~is_fresh)):
        runs.count += int(chosen.sum())
        runs.rows += int(lengths[chosen].sum())
        runs.mixed += int(is_mixed[chosen].sum())
    found.plane_changes += int((planes[1:] != planes[:-1]).sum())
    return int(records[-1])


class _Trends:
    """Whether each of a hit's own numbers has risen, and fallen, along the rows of any plane."""

    def __init__(self) -> None:
        self._last: dict[tuple[int, int], Array] = {}
        self._seen: dict[int, set[float]] = defaultdict(set)

    def add(self, plane: int, fields: list[Array | None]) -> None:
        for index, values in enumerate(fields):
            if values is not None:
                joined = np.append(self._last.get((plane, index), []), values.astype(np.float64))
                self._last[plane, index] = joined[-1:].copy()
                self._seen[index] |= {1} if (joined[1:] > joined[:-1]).any() else set()
                self._seen[index] |= {-1} if (joined[1:] < joined[:-1]).any() else set()

    def any_sorted(self) -> bool:
        return any(len(directions) == 1 for directions in self._seen.values())
