"""The event keys of a table, which are the values of `input.event`, and the plane of each row."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.findings import Finding, record
from hepposition.io import findings as kinds
from hepposition.io.nested import Nested, ShapeError, broadcast
from hepposition.io.records import plane_index
from hepposition.io.table import ColumnTable
from hepposition.io.tables.expression import Expression

# The number of a row whose key is NaN or infinite.
MISSING = np.iinfo(np.int64).min
# More would exhaust memory, and means that the key is no event number.
MAX_EVENT_HITS = 10_000_000

# Reads some columns of a table, from one entry up to another.
ColumnReader = Callable[[Sequence[str], int, int], Mapping[str, Nested]]


@dataclass(frozen=True)
class KeyEncoding:
    """How a row's keys become one 64-bit number, in which the first key is the most significant.

    Attributes
    ----------
    fractional
        Whether the key has fractions, as a time has. The number is then its bit pattern.
    lowest, spans
        Of several keys, the lowest value of each, and how many values it can take.
    """

    fractional: bool = False
    lowest: tuple[int, ...] = ()
    spans: tuple[int, ...] = ()

    def numbers(self, columns: Sequence[Array]) -> Array:
        """Return one number for each row of these keys."""
        known = np.logical_and.reduce([_is_known(column) for column in columns])
        if self.fractional:
            bits = (columns[0].astype(np.float64) + 0.0).view(np.int64)
            numbers = np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)
        else:
            with np.errstate(invalid="ignore"):
                numbers, *others = (column.astype(np.int64) for column in columns)
            if others:
                numbers = numbers - self.lowest[0]
            for column, lowest, span in zip(others, self.lowest[1:], self.spans[1:], strict=True):
                numbers = numbers * span + (column - lowest)
        return np.asarray(numbers if known.all() else np.where(known, numbers, MISSING))

    def trigger(self, numbers: Array) -> Array | None:
        """Return the trigger numbers that events keep: the last key, unless it has fractions."""
        if self.fractional:
            return None
        return numbers % self.spans[-1] + self.lowest[-1] if self.spans else numbers


def _is_known(column: Array) -> Array:
    """Return which rows of a key have a value."""
    return np.asarray(np.isfinite(column) if column.dtype.kind == "f" else column != MISSING)


def _key_values(expression: Expression, branches: Mapping[str, Nested]) -> Nested:
    """Return a key's values. Long whole numbers stay integers, with `MISSING` in their gaps."""
    rounded = expression(branches)
    if all(branches[name].exact is None for name in expression.branches):
        return rounded
    exact = expression({name: column.unrounded() for name, column in branches.items()})
    if exact.values.dtype.kind != "i":
        return rounded
    return Nested(np.where(np.isfinite(rounded.values), exact.values, MISSING), exact.levels)


class RowSums(NamedTuple):
    """For each row, the sum of an expression over the row's hits, and the number of these hits."""

    total: Array
    hits: Array


@dataclass(frozen=True)
class KeyBlock:
    """The keys of some entries. They have a row for each entry, or with `levels` for each hit."""

    start: int
    stop: int
    first_row: int
    columns: Sequence[Array]
    levels: tuple[Array, ...]
    branches: Mapping[str, Nested]

    def __len__(self) -> int:
        return len(self.columns[0])

    def per_row(self, expression: Expression) -> Array | None:
        """Return an expression's value in each row of keys; None if it has several."""
        value = expression(self.branches)
        if len(value.levels) > len(self.levels) or not value.values.ndim:
            return None
        (values, _), _ = broadcast([value, Nested(self.columns[0], self.levels)])
        return values

    def sums_per_row(self, expression: Expression) -> RowSums:
        """Return the sum of an expression over each row's hits, and how many they are."""
        rows = Nested(np.arange(len(self)), self.levels)
        (values, row), _ = broadcast([expression(self.branches), rows])
        known = np.isfinite(values)
        sums = np.bincount(row[known], values[known].astype(np.float64), len(self))
        return RowSums(sums, np.bincount(row[known], minlength=len(self)))


class EventKeys:
    """Reads the keys of one table.

    Attributes
    ----------
    plane, plane_values
        The expression for a row's plane, and the values that stand for planes of the set-up.
    fields
        The expressions for a hit's position and charge, by which the table may have been sorted.
    """

    def __init__(
        self,
        table: ColumnTable,
        expressions: Sequence[Expression],
        read: ColumnReader,
        plane: Expression | None,
        plane_values: Sequence[float],
        fields: Sequence[Expression],
    ) -> None:
        self.table = table
        self.expressions = expressions
        self._read = read
        self.plane = plane
        self.plane_values = plane_values
        self.fields = fields

    def block(
        self, start: int, stop: int, first_row: int = 0, also: Sequence[Expression] = ()
    ) -> KeyBlock:
        """Read the keys of these entries, with the branches that the expressions `also` name."""
        names = [name for each in (*self.expressions, *also) for name in each.branches]
        branches = self._read(list(dict.fromkeys(names)), start, stop)
        columns, levels = broadcast([_key_values(each, branches) for each in self.expressions])
        if len(levels) > 1 or not all(column.ndim for column in columns):
            raise ShapeError("input.event must give one number for each entry or for each hit")
        return KeyBlock(start, stop, first_row, columns, levels, branches)

    def blocks(self, step: int, also: Sequence[Expression] = ()) -> Iterator[KeyBlock]:
        """Read the whole table, `step` entries at a time."""
        row = 0
        entries = self.table.entries
        for start, stop in itertools.pairwise([*range(0, entries, step), entries]):
            block = self.block(start, stop, row, also)
            row += len(block)
            yield block

    @property
    def with_plane(self) -> list[Expression]:
        """The expressions that `block` must also read, so that `planes` can be called on it."""
        return [] if self.plane is None else [self.plane]

    def planes(self, block: KeyBlock) -> Array | None:
        """Return each row's index in `plane_values`, or -1; None if rows have no single plane."""
        values = None if self.plane is None else block.per_row(self.plane)
        return None if values is None else plane_index(values, self.plane_values)


def encoding_of_keys(tables: Sequence[EventKeys], step: int) -> tuple[KeyEncoding | None, bool]:
    """Return the encoding of these tables' keys, and whether a single key is known never to fall.

    Several keys have no encoding if they have fractions, or span more than 62 bits together.
    """
    count = len(tables[0].expressions)
    lowest = [math.inf] * count
    highest = [-math.inf] * count
    fractional = False
    ascends = count == 1
    for keys in tables:
        last = -math.inf
        for block in keys.blocks(step):
            for index, column in enumerate(block.columns):
                if not (known := _is_known(column)).all():
                    column = column[known]
                    ascends = False
                if column.dtype.kind == "f":
                    record(*_check_precision(keys, index, column))
                    fractional |= bool(((column % 1 != 0) | (np.abs(column) >= 2.0**63)).any())
                if len(column):
                    lowest[index] = min(lowest[index], column.min().item())
                    highest[index] = max(highest[index], column.max().item())
            if ascends and len(own := block.columns[0]):
                ascends = bool(own[0].item() >= last and (own[1:] >= own[:-1]).all())
                last = own[-1].item()
    if count == 1:
        return KeyEncoding(fractional), ascends
    spans = [high - low + 1 for low, high in zip(lowest, highest, strict=True)]
    if fractional or min(spans) < 1 or math.prod(spans) >= 2**62:
        return None, False
    return KeyEncoding(False, tuple(map(int, lowest)), tuple(map(int, spans))), False


def _check_precision(keys: EventKeys, index: int, column: Array) -> list[Finding]:
    """Return a finding if a key's reals are so large that they cannot differ by 1."""
    digits = np.finfo(column.dtype).nmant + 1
    if np.abs(column).max(initial=0) <= 2.0**digits:
        return []
    text = (
        f"{keys.table.file}: {keys.expressions[index]} gives floating-point numbers above "
        f"2^{digits}, which are rounded. Events with nearby numbers are merged. Store the numbers "
        'as integers; in pandas, the type "Int64" allows missing values.'
    )
    return [kinds.EVENT_NUMBERS_ROUNDED(text)]


def endless_event() -> ShapeError:
    """Return the error for a key that does not change."""
    return ShapeError(
        f"input.event stays the same for over {MAX_EVENT_HITS} hits, which is more than an event "
        "may hold"
    )
