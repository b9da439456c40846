"""Numbers in nested lists, as one flat NumPy array and the offsets of each level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, offsets_of

# From here on, a double cannot hold every whole number.
_FIRST_ROUNDED = 2**53


class ShapeError(Exception):
    """Arrays that do not fit each other or an operation. Callers add the file and the key."""


@dataclass(frozen=True)
class Nested:
    """A value for each entry if `levels` is empty, a list for each with one level, and so on.

    A constant has zero dimensions. Offsets start at 0 and end at the length of what they index.

    Whole numbers of which some are missing are doubles, with NaN. If that rounds some of them,
    `exact` holds them as integers too, with 0 for those that are missing.
    """

    values: Array
    levels: tuple[Array, ...] = ()
    exact: Array | None = None

    @classmethod
    def with_gaps(cls, numbers: Array, is_missing: Array, levels: tuple[Array, ...] = ()) -> Nested:
        """Return the numbers, with NaN where `is_missing` holds."""
        if not is_missing.any():
            return cls(numbers, levels)
        values = np.where(is_missing, np.nan, numbers)
        if numbers.dtype.kind not in "iu" or not (np.abs(values) >= _FIRST_ROUNDED).any():
            return cls(values, levels)
        return cls(values, levels, np.where(is_missing, 0, numbers).astype(np.int64))

    def unrounded(self) -> Nested:
        """Return the `exact` numbers if there are any, and else the same values."""
        return self if self.exact is None else Nested(self.exact, self.levels)

    @classmethod
    def of(cls, array: ak.Array) -> Nested:
        """Convert an awkward array of numbers, in lists of fixed or varying length."""
        layout = ak.to_layout(array)
        levels: list[Array] = []
        while True:
            if layout.is_option and layout.content.is_numpy and layout.purelist_depth == 1:
                masked = np.ma.asarray(ak.to_numpy(layout))
                return cls.with_gaps(masked.data, np.ma.getmaskarray(masked), tuple(levels))
            if layout.is_option:
                layout = ak.fill_none(layout, np.nan if layout.purelist_depth == 1 else [], axis=0)
                layout = ak.to_packed(layout).layout
            elif layout.is_indexed:
                layout = layout.project()
            elif layout.is_unknown:
                return cls(np.zeros(0), tuple(levels))
            elif layout.is_numpy and layout.data.ndim == 1:
                return cls(np.asarray(layout.data), tuple(levels))
            elif (layout.is_list or layout.is_numpy) and not layout.parameter("__array__"):
                layout = layout.to_RegularArray() if layout.is_numpy else layout
                layout = layout.to_ListOffsetArray64(True)
                levels.append(np.asarray(layout.offsets))
                layout = layout.content[: levels[-1][-1]]
            else:
                raise ShapeError(f"it holds {array.type.content}, but numbers are needed")

    @classmethod
    def join(cls, pieces: Sequence[Nested]) -> Nested:
        """Return the entries of one or more pieces, one after the other."""
        if len(pieces) == 1:
            return pieces[0]
        levels = zip(*(piece.levels for piece in pieces), strict=True)
        joined = tuple(offsets_of(np.concatenate([np.diff(o) for o in level])) for level in levels)
        values = np.concatenate([piece.values for piece in pieces])
        if values.dtype.kind == "f" and (whole := _as_whole_numbers(pieces)) is not None:
            return cls.with_gaps(whole, np.isnan(values), joined)
        return cls(values, joined)

    def cut(self, start: int, stop: int) -> Nested:
        """Return the entries from `start` up to `stop`."""
        levels = []
        for offsets in self.levels:
            levels.append(offsets[start : stop + 1] - offsets[start])
            start = offsets[start]
            stop = offsets[stop]
        exact = None if self.exact is None else self.exact[start:stop]
        return Nested(self.values[start:stop], tuple(levels), exact)

    def item(self, depth: int, index: int) -> Nested:
        """Return item `index` of each list at level `depth`; NaN or [] where it is missing."""
        if depth >= len(self.levels):
            raise ShapeError("it has more indices than the branch has dimensions")
        offsets = self.levels[depth]
        chosen = (offsets[:-1] if index >= 0 else offsets[1:]) + index
        exists = (chosen >= offsets[:-1]) & (chosen < offsets[1:])
        levels = list(self.levels[:depth])
        if depth == len(self.levels) - 1:
            return Nested(look_up(self.values, np.where(exists, chosen, -1)), tuple(levels))
        chosen = np.where(exists, chosen, -1)
        for inner in self.levels[depth + 1 :]:
            counts = np.where(chosen < 0, 0, inner[chosen + 1] - inner[chosen])
            levels.append(offsets_of(counts))
            chosen = np.repeat(inner[chosen], counts) + positions(levels[-1])
        return Nested(self.values[chosen], tuple(levels))


def _as_whole_numbers(pieces: Sequence[Nested]) -> Array | None:
    """Return the pieces' numbers as integers, if some are integers and the others fit as well."""
    columns = [piece.unrounded().values for piece in pieces]
    if all(column.dtype.kind == "f" for column in columns):
        return None
    for column in columns:
        if column.dtype.kind == "f":
            known = column[~np.isnan(column)]
            if (np.abs(known) >= _FIRST_ROUNDED).any() or (known % 1).any():
                return None
    return np.concatenate([np.nan_to_num(column).astype(np.int64) for column in columns])


def positions(offsets: Array) -> Array:
    """Return each item's place in its list."""
    return np.asarray(np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets)))


def look_up(table: Array, index: Array) -> Array:
    """Return `table[index]`, and NaN where the index is negative, too large or no whole number."""
    valid = (index >= 0) & (index < len(table))
    if index.dtype.kind == "f":
        valid &= index == np.floor(index)
    if valid.all():
        return np.asarray(table[index.astype(np.intp, copy=False)])
    return np.asarray(np.append(table, np.nan)[np.where(valid, index, -1).astype(np.intp)])


def broadcast(operands: Sequence[Nested]) -> tuple[list[Array], tuple[Array, ...]]:
    """Return the operands' values, the shallower ones repeated for each item of the deepest."""
    levels = max((operand.levels for operand in operands), key=len)
    flat = []
    for operand in operands:
        for own, common in zip(operand.levels, levels, strict=False):
            if own is not common and not np.array_equal(own, common):
                raise ShapeError("the branches hold lists of different lengths in one entry")
        values = operand.values
        for offsets in levels[len(operand.levels) :] if values.ndim else ():
            values = np.repeat(values, np.diff(offsets))
        flat.append(values)
    return flat, levels
