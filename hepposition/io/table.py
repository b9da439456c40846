"""The common interface of TTrees, RNTuples, Parquet, HDF5, delimited text and arrays in memory."""

from __future__ import annotations

import bisect
import datetime
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Number
from typing import Any, Protocol

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array
from hepposition.errors import InputError, suggest
from hepposition.io.files import is_url
from hepposition.io.nested import Nested, ShapeError

# Entries from which the layout of a table is judged.
SAMPLE_ENTRIES = 5000
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


class ColumnTable:
    """Named columns with the same number of entries. A column may hold a list per entry.

    A subclass passes its columns as `branches`, and defines `_read_all`.
    """

    # What messages call the table and its columns.
    table_word = "table"
    column_word = "column"

    def __init__(self, file: str, name: str, entries: int, branches: Mapping[str, Any]) -> None:
        self.file = file
        self.name = name
        self.entries = entries
        self.branches = branches

    def types(self) -> dict[str, str]:
        """Return the type of each column."""
        return {name: str(kind) for name, kind in self.branches.items()}

    def find(self, name: str) -> str | None:
        """Return the column of this name, in any letter case if there is no exact match."""
        if name in self.branches:
            return name
        alike = [own for own in self.branches if own.casefold() == name.casefold()]
        if len(alike) > 1:
            raise InputError(f"{self.file}: '{name}' could be {' or '.join(alike)}. Name one.")
        return alike[0] if alike else None

    def lacks(self, names: Iterable[str]) -> list[str]:
        """Return those of `names` that are no column."""
        return [name for name in names if self.find(name) is None]

    def require(self, users: Mapping[str, str]) -> None:
        """Refuse a table that lacks columns, naming all. `users` says what asks for each."""
        if missing := self.lacks(users):
            column = self.column_word
            named = " and ".join(f"no {column} '{name}' ({users[name]})" for name in missing)
            hint = suggest(missing[0], self.branches)
            raise InputError(
                f"{self.file}: the {self.table_word} '{self.name}' has {named}. "
                f"It has {', '.join(list(self.branches)[:200])}. "
                + (hint if hint.endswith("?") else "Name one of these in [input].")
            )

    def borders(self, names: Sequence[str]) -> Array:
        """Return the entries at which all these columns start a new block."""
        return np.zeros(0, np.int64)

    def density(self, name: str) -> float:
        """Return about how many numbers a column holds per entry."""
        sample = min(self.entries, SAMPLE_ENTRIES)
        return len(self.read_all([name], 0, sample, text=[name])[name].values) / max(sample, 1)

    def read(self, name: str, start: int, stop: int) -> Nested:
        """Read the numbers in some entries of one column."""
        return self.read_all([name], start, stop)[name]

    def read_all(
        self, names: Iterable[str], start: int, stop: int, text: Collection[str] = ()
    ) -> dict[str, Nested]:
        """Read some entries of these columns. Those in `text` may hold strings."""
        found = {name: self.find(name) or name for name in names}
        with damage_named(self.file):
            columns = self._read_all(
                list(dict.fromkeys(found.values())), start, stop, {self.find(n) or n for n in text}
            )
        for name, own in found.items():
            if columns[own].values.dtype.kind == "U" and name not in text:
                raise InputError(
                    f"{self.file}: the {self.column_word} '{own}' of '{self.name}' holds text, "
                    f"such as {columns[own].values[:1].tolist()}, but numbers are needed. "
                    "Convert it."
                )
        return {name: columns[own] for name, own in found.items()}

    def _read_all(
        self, names: Sequence[str], start: int, stop: int, text: Collection[str]
    ) -> Mapping[str, Nested]:
        raise NotImplementedError


def blocks_between(borders: Array | Sequence[int], start: int, stop: int) -> range:
    """Return the indices of the blocks that hold these entries. Block i starts at `borders[i]`."""
    return range(bisect.bisect_right(borders, start) - 1, bisect.bisect_left(borders, stop))


def numbers_of(column: Array | ak.Array, table: ColumnTable, name: str) -> Nested:
    """Return a column of a table as numbers or strings. What has no value becomes NaN."""
    try:
        if isinstance(column, np.ma.MaskedArray):
            column = ak.from_numpy(column)
        elif isinstance(column, np.ndarray) and column.dtype == object:
            column = _of_objects(column)
        if isinstance(column, ak.Array):
            if ak.parameters(column).get("__array__") != "string":
                return Nested.of(column)
            column = ak.to_numpy(ak.fill_none(column, ""))
        if column.dtype.kind in "SUT":
            is_bytes = column.dtype.kind == "S"
            return Nested(
                np.char.decode(column, "latin-1") if is_bytes else np.array(column.tolist(), str)
            )
        if column.dtype.kind not in "biufmM":
            raise ShapeError(f"it holds {column.dtype}, but numbers are needed")
        if column.dtype.kind in "mM" and column.ndim == 1:
            return Nested.with_gaps(column.astype(np.int64), np.isnat(column))
        native = np.int64 if column.dtype.kind in "mM" else column.dtype.newbyteorder("=")
        values = column.astype(np.float32 if native == np.float16 else native, copy=False)
        return Nested(values) if values.ndim == 1 else Nested.of(ak.from_numpy(values))
    except (ShapeError, TypeError, ValueError) as error:
        raise InputError(
            f"{table.file}: the column '{name}' of '{table.name}' cannot be used: "
            f"{' '.join(str(error).split()):.200}. Name one that holds numbers."
        ) from None


def _of_objects(column: Array) -> Array | ak.Array:
    """Return Python objects as strings, numbers or lists, whichever they are."""
    items = column.tolist()
    if any(isinstance(item, str | bytes) for item in items):
        return np.array([x.decode("latin-1") if isinstance(x, bytes) else str(x) for x in items])
    if items and all(isinstance(item, np.ndarray) and item.dtype != object for item in items):
        return ak.unflatten(np.concatenate(items), [len(item) for item in items])
    if any(hasattr(item, "__len__") for item in items):
        return ak.from_iter(item.tolist() if hasattr(item, "tolist") else item for item in items)
    numbers = [_number_or_none(item) for item in items]
    if all(number is None or isinstance(number, int | np.integer) for number in numbers):
        whole = np.array([number or 0 for number in numbers], np.int64)
        return ak.from_numpy(np.ma.masked_array(whole, [number is None for number in numbers]))
    return np.array(numbers, np.float64)


def _number_or_none(item: object) -> object:
    """Return a number as it is, a time as ns since 1970, and None for NaN, NaT, NA and the like."""
    if not isinstance(item, Number | datetime.datetime) or item != item:
        return None
    if not isinstance(item, datetime.datetime):
        return item
    since = (item if item.tzinfo else item.replace(tzinfo=datetime.UTC)) - _EPOCH
    # pandas' times have nanoseconds too.
    return 1000 * (since // datetime.timedelta(microseconds=1)) + getattr(item, "nanosecond", 0)


class FileTables(Protocol):
    """The tables of a file, by name."""

    name: str
    trees: list[str]

    def tree(self, name: str) -> ColumnTable:
        """Return the table of this name."""


class NamedTables:
    """`FileTables` whose tables are all open already."""

    def __init__(self, name: str, tables: Mapping[str, ColumnTable]) -> None:
        self.name = name
        self.trees = list(tables)
        self._tables = tables

    def tree(self, name: str) -> ColumnTable:
        """Return the table of this name."""
        if name not in self._tables:
            raise no_such_table(self, name, "table")
        return self._tables[name]


def no_such_table(tables: FileTables, name: str, word: str) -> InputError:
    """Return the error for a name that is none of the file's tables."""
    listed = f"The file has {', '.join(tables.trees[:50]) or f'no {word}'}."
    hint = suggest(name, tables.trees)
    return InputError(
        f"{tables.name}: there is no {word} '{name}'. {listed} "
        + (hint if hint.endswith("?") else "Set input.tree.")
    )


@contextmanager
def damage_named(file: str) -> Iterator[None]:
    """Turn whatever a library raises on a file into an `InputError` that names the file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        # Damaged bytes surface as errors of any class, from each library and decompressor.
        cause = f"{type(error).__name__}: {' '.join(str(error).split()):.300}"
        if is_url(file):
            raise InputError(f"{file}: cannot read it ({cause}). Check the address.") from error
        raise InputError(f"{file}: the file is damaged ({cause}). Copy it again.") from error


def missing_extra(file: str, what: str, packages: str, extra: str) -> InputError:
    """Return the error for a format whose library is not installed."""
    return InputError(
        f"{file}: reading {what} needs {packages}. Install hepposition with the extra [{extra}]: "
        f"pip install 'hepposition[{extra}]'."
    )
