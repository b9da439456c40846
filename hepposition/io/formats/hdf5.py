"""HDF5 files, read with h5py: compound tables, groups with a dataset per column, and pandas' own.

PyTables is not used, since it unpickles a file's attributes, and that can run code.
"""

from __future__ import annotations

import itertools
import pickletools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.io.files import cached_per_file
from hepposition.io.formats.general import AnyTableReader
from hepposition.io.formats.tabular import (
    COMPLETE_THE_SETUP,
)
from hepposition.io.nested import Nested
from hepposition.io.reader import InputFile
from hepposition.io.table import ColumnTable, NamedTables, damage_named, missing_extra, numbers_of

MAGIC = b"\x89HDF\r\n\x1a\n"
# HDF5 lets a user's own header of 512 · 2^n bytes come first.
_MAGIC_POSITIONS = (0, 512, 1024, 2048, 4096)
# Rows of a compound table that are unpacked at once, with all their fields.
_BATCH_ROWS = 2**16
# The group in which pandas keeps the categories of a column, below that of its DataFrame.
_CATEGORIES = re.compile(r"(.*)/meta/[^/]+/meta")


class Hdf5Reader(AnyTableReader):
    """Reads the tables of any HDF5 file."""

    name = "hdf5"
    advice = f"Tables in HDF5. {COMPLETE_THE_SETUP}"

    def recognises(self, file: InputFile) -> bool:
        """Return whether the file has the signature of HDF5."""
        return any(file.head.startswith(MAGIC, start) for start in _MAGIC_POSITIONS)

    def tables(self, file: InputFile, setup: Setup | None = None) -> NamedTables:
        """Return the file's tables by their paths."""
        return open_tables(file.name)


@dataclass(frozen=True)
class _ColumnLocation:
    """Where a column is: a dataset, a field of it if it is compound, and one of several columns.

    A categorical column holds indices into the dataset `categories`, and -1 for no value.
    """

    dataset: str
    field: str | None
    column: int | None
    dtype: str
    categories: str | None = None

    def __str__(self) -> str:
        return "category" if self.categories else self.dtype


@contextmanager
def _opened(file: str) -> Iterator[Any]:
    try:
        import h5py
        import hdf5plugin  # noqa: F401 (it registers Blosc and other filters)
    except ImportError:
        raise missing_extra(file, "HDF5", "h5py and hdf5plugin", "hdf5") from None
    with damage_named(file):
        try:
            opened = h5py.File(file, "r", locking=False)
        except OSError:
            # HDF5 refuses other settings for a file that the user's own program has open.
            opened = h5py.File(file, "r")
        with opened:
            yield opened


@cached_per_file
def open_tables(file: str) -> NamedTables:
    """Return the file's tables by their paths. Links to other files are not followed."""
    found: dict[str, ColumnTable] = {}

    def add(path: str, entries: int, locations: Mapping[str, _ColumnLocation]) -> None:
        if locations:
            name = path.strip("/") or "root"
            found[name] = Hdf5Table(file, name, entries, locations)

    with _opened(file) as opened:
        datasets: dict[str, list[Any]] = {}

        def visit(_: str, item: Any) -> None:
            if getattr(item, "ndim", 0) and not (item.external or item.is_virtual):
                datasets.setdefault(item.parent.name, []).append(item)

        opened.visititems(visit)
        for group, members in datasets.items():
            if any(part.startswith("_i_") for part in group.split("/")):
                continue  # The index of a PyTables table.
            if (owner := _CATEGORIES.fullmatch(group)) and _is_frame(opened[owner[1] or "/"]):
                continue
            is_frame = _is_frame(opened[group])
            for table in (each for each in members if each.dtype.names):
                add(group if is_frame else table.name, len(table), _fields(table))
            plain = [each for each in members if not each.dtype.names]
            add(group, *(_dataframe_columns(opened[group], plain) if is_frame else _columns(plain)))
    if not found:
        raise InputError(
            f"{file}: this HDF5 file has no table, so it holds no hits. Give one with a compound "
            "dataset, or with a dataset for each column."
        )
    return NamedTables(file, found)


def _is_frame(group: Any) -> bool:
    return "pandas_type" in group.attrs


def _pickled_words(pickled: bytes) -> list[str]:
    """Return the strings in a pickle. They are read off, and nothing in it is run."""
    return [word for _, word, _ in pickletools.genops(bytes(pickled)) if isinstance(word, str)]


def _fields(table: Any) -> dict[str, _ColumnLocation]:
    """Return the fields of a compound dataset. pandas packs columns of one type into one field."""
    locations = {}
    for field in table.dtype.names:
        dtype = table.dtype[field]
        categories = _stored_path(table.parent, f"meta/{field}/meta/table")
        if field.startswith("values_block_") and f"{field}_kind" in table.attrs:
            names = _pickled_words(table.attrs[f"{field}_kind"])
            for column, name in enumerate(names if (len(names),) == dtype.shape else ()):
                locations[name] = _ColumnLocation(
                    table.name, field, column, str(dtype.base), categories
                )
        else:
            locations[field] = _ColumnLocation(table.name, field, None, str(dtype), categories)
    if _is_frame(table.parent) and "index" in locations:
        words = _pickled_words(table.parent.attrs.get("info", b"N."))
        for word, following in itertools.pairwise(words):
            if word == "index_name" and following not in locations:
                locations[following] = locations.pop("index")
                break
    return locations


def _stored_path(group: Any, path: str) -> str | None:
    """Return the full path of a dataset below a DataFrame's group, if this very file holds it."""
    import h5py

    if not _is_frame(group):
        return None
    item = group
    for name in path.split("/"):
        if not isinstance(item.get(name, getlink=True), h5py.HardLink):
            return None
        item = item[name]
    return None if item.external or item.is_virtual else str(item.name)


def _columns(datasets: Sequence[Any]) -> tuple[int, dict[str, _ColumnLocation]]:
    """Return the commonest length among a group's datasets, and those that have it."""
    if not datasets:
        return 0, {}
    lengths = Counter(map(len, datasets))
    entries = max(lengths, key=lambda length: (lengths[length], length))
    return entries, {
        each.name.rpartition("/")[2]: _ColumnLocation(each.name, None, None, str(each.dtype))
        for each in datasets
        if len(each) == entries
    }


def _dataframe_columns(
    group: Any, datasets: Sequence[Any]
) -> tuple[int, dict[str, _ColumnLocation]]:
    """Return the length and the columns of a DataFrame in pandas' fixed format."""
    entries = 0
    locations = {}
    for block in datasets:
        if block.name.endswith("_values") and (block.ndim == 2 or "tz" in block.attrs):
            entries = len(block)
            for column, name in enumerate(group[block.name.removesuffix("values") + "items"][:]):
                word = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
                place = column if block.ndim == 2 else None
                locations[word] = _ColumnLocation(block.name, None, place, str(block.dtype))
    for index in datasets:
        # Each level of a MultiIndex is stored as a categorical column.
        if found := re.fullmatch(r".*/axis1(?:_label(\d+))?", index.name):
            categories = _stored_path(group, f"axis1_level{found[1]}")
            name = (group[categories] if categories else index).attrs.get("name")
            # An index with no name has a pickled None in its place.
            if isinstance(name, bytes) and name != b"N.":
                location = _ColumnLocation(index.name, None, None, str(index.dtype), categories)
                locations.setdefault(name.decode(errors="replace"), location)
    return entries, locations


class Hdf5Table(ColumnTable):
    """Opens its file for each read, so that nothing is left to close."""

    def find(self, name: str) -> str | None:
        """Return a column. `Value` is the charge, as in an RCE ntuple, so one set-up reads both."""
        return super().find(name) or (super().find("charge") if name == "Value" else None)

    def _read_all(
        self, names: Sequence[str], start: int, stop: int, text: Collection[str]
    ) -> dict[str, Nested]:
        pieces: dict[str, list[Any]] = {name: [] for name in names}
        with _opened(self.file) as opened:
            datasets = {path: opened[path] for path in {self.branches[n].dataset for n in names}}
            for low in range(start, max(stop, start + 1), _BATCH_ROWS):
                rows = {k: each[low : min(low + _BATCH_ROWS, stop)] for k, each in datasets.items()}
                for name, held in pieces.items():
                    location = self.branches[name]
                    values = rows[location.dataset]
                    values = values if location.field is None else values[location.field]
                    held.append(
                        (values if location.column is None else values[:, location.column]).copy()
                    )
            return {
                name: self._values(opened, name, np.concatenate(held))
                for name, held in pieces.items()
            }

    def _values(self, opened: Any, name: str, stored: Array) -> Nested:
        """Return a column's values from what is stored, which may be the codes of categories."""
        if (path := self.branches[name].categories) is None:
            return numbers_of(stored, self, name)
        categories = opened[path][:]
        known = numbers_of(
            categories["values"] if categories.dtype.names else categories, self, name
        )
        values = known.values[stored]
        if values.dtype.kind == "U":
            return Nested(np.where(stored < 0, "", values))
        return Nested.with_gaps(values, stored < 0)
