"""Trigger counters that wrap, restart or jump, and the offsets that make them ascend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array

# Late hits make a counter flip between its two levels for some events around a wrap. Large steps
# that follow each other within so many changes of the number are therefore one transition.
_SAME_TRANSITION = 32
# Steps that are kept for one counter. A key with more is no counter.
_MOST_STEPS = 1_000_000


@dataclass(frozen=True)
class Transition:
    """A lasting change of a counter's level, from its first row up to its last."""

    first_row: int
    last_row: int
    before: int
    after: int


class Steps:
    """The changes of a number along some rows, gathered block by block."""

    def __init__(self) -> None:
        self.count = 0
        self._last: Array = np.zeros(0, np.int64)
        self._kept: list[Array] = []
        self._room = _MOST_STEPS

    def add(self, numbers: Array, rows: Array) -> Array:
        """Return the block's changes as columns (index, row, number before, number after)."""
        joined = np.concatenate([self._last, numbers])
        at = np.flatnonzero(joined[1:] != joined[:-1])
        index = self.count + np.arange(len(at))
        found = np.stack([index, rows[at + 1 - len(self._last)], joined[at], joined[at + 1]])
        self.count, self._last = self.count + len(at), joined[-1:].copy()
        return found

    def keep(self, steps: Array) -> None:
        """Remember some of the changes that `add` gave."""
        self._kept.append(steps[:, : self._room].copy())
        self._room -= self._kept[-1].shape[1]

    def forget(self) -> None:
        """Free the remembered changes of a number that is no counter, and keep no more."""
        self._kept, self._room = [], 0

    @property
    def overflowed(self) -> bool:
        """Whether there were too many to remember."""
        return self._room == 0

    def transitions(self, *, has_late_hits: bool = True) -> list[Transition]:
        """Return the remembered steps, with those that follow each other closely as one."""
        index, row, before, after = np.concatenate([np.zeros((4, 0), np.int64), *self._kept], 1)
        if not len(index):
            return []
        # Without late hits, only a stray number gives two steps that belong together.
        reach = _SAME_TRANSITION if has_late_hits else 1
        last = np.append(np.flatnonzero(np.diff(index) > reach), len(index) - 1)
        first = np.append(0, last[:-1] + 1)
        columns = (row[first], row[last], before[first], after[last])
        return [Transition(*each) for each in np.column_stack(columns).tolist()]


@dataclass(frozen=True)
class Offsets:
    """What is added to a counter from each of its transitions on.

    A row within a transition belongs to the level that its number is nearer to.
    """

    first_rows: Array
    last_rows: Array
    before: Array
    after: Array
    added: Array

    @classmethod
    def of(cls, transitions: Sequence[Transition], added: Sequence[int]) -> Offsets:
        """Return the offsets that add one number at each transition."""
        rows = np.array([list(vars(each).values()) for each in transitions], np.int64)
        first_rows, last_rows, before, after = rows.reshape(-1, 4).T
        return cls(first_rows, last_rows, before, after, np.array(added, np.int64))

    def apply(self, numbers: Array, rows: Array) -> Array:
        """Return the numbers of these rows with their offsets."""
        if not len(self.added):
            return numbers
        passed = np.searchsorted(self.last_rows, rows, "right")
        coming = passed.clip(max=len(self.added) - 1)
        is_within = (passed == coming) & (rows >= self.first_rows[coming])
        is_after = np.abs(numbers - self.after[coming]) < np.abs(numbers - self.before[coming])
        return np.asarray(
            numbers + np.append(0, self.added.cumsum())[passed + (is_within & is_after)]
        )
