"""Trigger counters that wrap, restart or jump, and the corrections that make them ascend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array

# Around a wrap, late hits make a counter alternate between its old and its new value for some
# events. So large steps within this many changes of the number are one discontinuity.
_SAME_DISCONTINUITY = 32
# At most so many large steps are stored for one counter. A number with more is no counter.
_MOST_STEPS = 1_000_000


class Discontinuity(NamedTuple):
    """A wrap, restart or jump of a counter, from the number `before` to the number `after`.

    With late hits it is spread over the rows from `first_row` to `last_row`.
    """

    first_row: int
    last_row: int
    before: int
    after: int

    @property
    def skipped(self) -> int:
        """How many numbers the counter leaves out. This is negative if it goes back."""
        return self.after - self.before - 1


class CounterSteps(NamedTuple):
    """Changes of a counter: each one's serial number, its row, and the values on both sides."""

    serial: Array
    row: Array
    before: Array
    after: Array


class StepRecorder:
    """Follows a counter through the blocks of a table, and stores the steps that it is told to."""

    def __init__(self) -> None:
        self.count = 0
        self._last: Array = np.zeros(0, np.int64)
        self._stored: list[Array] = []
        self._room = _MOST_STEPS

    def add(self, numbers: Array, rows: Array) -> CounterSteps:
        """Count the steps in the next block, the one at its start included, and return them."""
        joined = np.concatenate([self._last, numbers])
        at = np.flatnonzero(joined[1:] != joined[:-1])
        steps = CounterSteps(
            serial=self.count + np.arange(len(at)),
            row=rows[at + 1 - len(self._last)],
            before=joined[at],
            after=joined[at + 1],
        )
        self.count += len(at)
        self._last = joined[-1:].copy()
        return steps

    def store(self, steps: CounterSteps, chosen: Array) -> None:
        """Store those of the steps from `add` for which `chosen` is true."""
        indices = np.flatnonzero(chosen)[: self._room]
        self._stored.append(np.stack([column[indices] for column in steps]))
        self._room -= len(indices)

    def forget(self) -> None:
        """Free the stored steps of a number that is no counter, and store no more."""
        self._stored = []
        self._room = 0

    @property
    def overflowed(self) -> bool:
        """Whether there were too many steps to store."""
        return self._room == 0

    def discontinuities(self, *, has_late_hits: bool = True) -> list[Discontinuity]:
        """Return the stored steps, where those that follow each other closely are merged."""
        steps = CounterSteps(*np.concatenate([np.zeros((4, 0), np.int64), *self._stored], axis=1))
        if not len(steps.serial):
            return []
        # Without late hits, only a single corrupt number gives two steps that belong together.
        reach = _SAME_DISCONTINUITY if has_late_hits else 1
        last = np.append(np.flatnonzero(np.diff(steps.serial) > reach), len(steps.serial) - 1)
        first = np.append(0, last[:-1] + 1)
        columns = (steps.row[first], steps.row[last], steps.before[first], steps.after[last])
        return [Discontinuity(*each) for each in np.column_stack(columns).tolist()]


@dataclass(frozen=True)
class CounterCorrection:
    """The amounts that are added to a counter, each from one of its discontinuities on.

    A row within a discontinuity is corrected if its number is nearer to `after` than to `before`.
    """

    first_rows: Array
    last_rows: Array
    before: Array
    after: Array
    added: Array

    @classmethod
    def of(cls, where: Sequence[Discontinuity], added: Sequence[int]) -> CounterCorrection:
        """Return the correction that adds one amount at each discontinuity."""
        first_rows, last_rows, before, after = np.array(where, np.int64).reshape(-1, 4).T
        return cls(first_rows, last_rows, before, after, np.array(added, np.int64))

    def apply(self, numbers: Array, rows: Array) -> Array:
        """Return the corrected numbers of these rows."""
        if not len(self.added):
            return numbers
        passed = np.searchsorted(self.last_rows, rows, "right")
        coming = passed.clip(max=len(self.added) - 1)
        is_within = (passed == coming) & (rows >= self.first_rows[coming])
        is_after = np.abs(numbers - self.after[coming]) < np.abs(numbers - self.before[coming])
        totals = np.append(0, self.added.cumsum())
        return np.asarray(numbers + totals[passed + (is_within & is_after)])
