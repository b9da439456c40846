"""Event building: group a table's rows into events by trigger number."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from hepposition.common.ragged import Array
from hepposition.errors import InputError
from hepposition.io.nested import Nested, ShapeError, broadcast
from hepposition.io.parts import PART_HITS
from hepposition.io.root.tree import Tree
from hepposition.io.tables.expression import Expression

MAX_EVENT_HITS = 10_000_000


class EventKeys:
    """The values of `input.event` along a tree: one row for each entry, or for each hit."""

    def __init__(self, tree: Tree, expressions: Sequence[Expression]) -> None:
        self.tree, self._expressions = tree, expressions
        self.branches = list(dict.fromkeys(b for each in expressions for b in each.branches))

    def read(self, start: int, stop: int) -> Nested:
        """Return the keys of these entries, as 64-bit patterns with one column per expression."""
        branches = {name: self.tree.read(name, start, stop) for name in self.branches}
        columns, levels = broadcast([each(branches) for each in self._expressions])
        if len(levels) > 1 or not all(column.ndim for column in columns):
            raise ShapeError("input.event must give one number for each entry or for each hit")
        return Nested(np.stack([_comparable(column) for column in columns], axis=1), levels)

    def frame(self, start: int, stop: int) -> tuple[int, Array, Array | None, int]:
        """Return the events that start in these entries, however far they reach.

        Returns the entry at which to stop reading, the events' offsets in rows of keys counted
        from `start`, the entries' offsets in those rows if there is a row for each hit, and how
        many events have the keys of one of the few before them.
        """
        own = self.read(start, stop)
        is_first = np.ones(len(own.values), bool)
        is_first[1:] = (own.values[1:] != own.values[:-1]).any(axis=1)
        if len(is_first) and (before := self._last_before(start)) is not None:
            is_first[0] = (own.values[0] != before).any()
        firsts, end = np.flatnonzero(is_first), len(is_first)
        pieces, window = [own], 1
        while len(firsts) and stop < self.tree.entries:
            ahead = self.read(stop, reach := min(stop + window, self.tree.entries))
            others = np.flatnonzero((ahead.values != own.values[-1]).any(axis=1))
            pieces.append(ahead)
            end += int(others[0]) if len(others) else len(ahead.values)
            stop, window = reach, 4 * window
            if end - firsts[-1] > MAX_EVENT_HITS:
                raise ShapeError(
                    f"input.event stays the same for over {MAX_EVENT_HITS} hits, which is more "
                    "than an event may hold"
                )
            if len(others):
                break
        rows = Nested.join(pieces).levels[0] if own.levels else None
        keys, returns = own.values[firsts], np.zeros(len(firsts), bool)
        for back in (2, 3):
            returns[back:] |= (keys[back:] == keys[:-back]).all(axis=1)
        return stop, np.append(firsts, end), rows, int(returns.sum())

    def _last_before(self, entry: int) -> Array | None:
        window = 1
        while entry > 0:
            keys = self.read(start := max(0, entry - window), entry).values
            if len(keys):
                return np.asarray(keys[-1])
            entry, window = start, 4 * window
        return None

    def numbers(self, start: int, stop: int) -> Array:
        """Return the event number of each entry, on which several trees are joined."""
        branches = {name: self.tree.read(name, start, stop) for name in self.branches}
        key = self._expressions[0](branches)
        if len(self._expressions) > 1 or key.levels or not key.values.ndim:
            raise ShapeError(
                "to join several trees, input.event must be one expression that gives one number "
                "for each entry"
            )
        return key.values.astype(np.float64 if key.values.dtype.kind == "f" else np.int64)

    def entries_below(self, numbers: Array) -> Array:
        """Return how many entries have an event number below each of `numbers`."""
        counts = np.zeros(len(numbers), np.int64)
        for ascending in self._scan():
            counts += np.searchsorted(ascending, numbers)
        return counts

    def _scan(self) -> Iterator[Array]:
        starts = [*range(0, self.tree.entries, PART_HITS), self.tree.entries]
        for start, stop in itertools.pairwise(starts):
            numbers = self.numbers(first := max(0, start - 1), stop)
            if len(falls := np.flatnonzero(~(numbers[1:] >= numbers[:-1]))):
                raise InputError(
                    f"{self.tree.file}: the event number falls at entry {first + falls[0] + 1} of "
                    f"'{self.tree.name}', so the trees cannot be joined on it. Give input.event "
                    "a number that ascends, or sort the trees."
                )
            yield numbers[start - first :]


def _comparable(column: Array) -> Array:
    """Integers as they are. Reals are whole numbers or else their bits, so NaN equals NaN."""
    if column.dtype.kind != "f":
        return column.astype(np.int64)
    reals = column.astype(np.float64)
    with np.errstate(invalid="ignore"):
        whole = reals.astype(np.int64)
    return np.where(whole == reals, whole, reals.view(np.int64))
