"""Tables in memory: DataFrames, dicts of arrays, structured arrays, and what uproot returns."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import awkward as ak
import numpy as np
import uproot

from hepposition.errors import InputError
from hepposition.io.formats.parquet import from_arrow, range_indices
from hepposition.io.nested import Nested
from hepposition.io.root.tree import Tree
from hepposition.io.table import ColumnTable, NamedTables, numbers_of

NAME = "the table in memory"


def is_table(given: object) -> bool:
    """Return whether something is data in memory, and not the names of files."""
    if isinstance(given, np.ndarray):
        return given.dtype.names is not None
    if isinstance(given, ak.Array):
        return bool(given.fields)
    return isinstance(given, Mapping) or hasattr(given, "columns")


def open_tables(given: Any) -> NamedTables:
    """Return data in memory as one table."""
    if not is_table(given):
        raise InputError(
            "Hits or clusters are needed: Events, an awkward array of records, a DataFrame, a dict "
            f"of arrays or a structured array, not {given!r:.60}. For a file, call read first."
        )
    if isinstance(given, uproot.TTree | uproot.behaviors.RNTuple.RNTuple):
        # The name is that of `input.tree`: the path within the file, without the cycle.
        name = (getattr(given, "object_path", None) or given.name).partition(";")[0].strip("/")
        return NamedTables(NAME, {name: Tree(NAME, name, given)})
    if isinstance(given, uproot.ReadOnlyDirectory):
        raise InputError("This is an open ROOT file. Give one of its trees, or the file's name.")
    columns = _columns(given)
    lengths = {name: len(values) for name, values in columns.items() if _has_length(values)}
    if len(set(lengths.values())) != 1 or len(lengths) < len(columns):
        listed = ", ".join(f"{name} {lengths.get(name, 'none')}" for name in columns)
        raise InputError(
            f"{NAME}: its columns must be arrays of one length, but it has {listed or 'no column'}."
        )
    return NamedTables(NAME, {"table": _Columns(NAME, "table", max(lengths.values()), columns)})


def _has_length(values: Any) -> bool:
    return (
        hasattr(values, "__len__")
        and not isinstance(values, str)
        and getattr(values, "ndim", 1) > 0
    )


def _columns(given: Any) -> dict[str, Any]:
    if isinstance(given, np.ndarray):
        return {name: given[name] for name in given.dtype.names or ()}
    if isinstance(given, ak.Array):
        given = {name: given[name] for name in given.fields}
    elif hasattr(given, "column_names"):
        indices = range_indices(given.schema.metadata, given.num_rows)
        given = indices | dict(zip(given.column_names, map(from_arrow, given.columns), strict=True))
    elif not isinstance(given, Mapping):
        given = _frame(given)
    columns: dict[str, Any] = {}
    for name, values in given.items():
        if isinstance(values, ak.Array) and values.fields:
            columns |= {f"{name}.{member}": own for member, own in _columns(values).items()}
        else:
            columns[str(name)] = _array(values)
    return columns


def _frame(frame: Any) -> dict[Any, Any]:
    """Return the columns of a DataFrame, and the named levels of its index."""
    names = list(frame.columns)
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{NAME}: it has the column '{twice[0]}' twice. Keep one.")
    index = getattr(frame, "index", None)
    levels = [name for name in getattr(index, "names", ()) if name is not None]
    return {name: frame.index.get_level_values(name) for name in levels} | {
        name: frame[name] for name in names
    }


def _array(values: Any) -> Any:
    """Return a column as something that can be sliced by position."""
    if isinstance(values, ak.Array | np.ndarray) or not _has_length(values):
        return values
    if hasattr(values, "isna") and values.isna().any() and values.dtype.kind in "iuO":
        # pandas would make doubles of whole numbers with gaps, and round the long ones.
        return values.astype(object).to_numpy()
    if hasattr(values, "isna") and values.dtype.kind == "M":
        return values.to_numpy("datetime64[ns]")
    if hasattr(values, "to_numpy"):
        return values.to_numpy()
    if isinstance(values, list | tuple) and any(
        item != item for item in values if isinstance(item, float)
    ):
        return np.fromiter(values, object, len(values))
    try:
        return np.asarray(values)
    except ValueError:  # Lists of varying length.
        return np.fromiter(values, object, len(values))


class _Columns(ColumnTable):
    def types(self) -> dict[str, str]:
        return {name: type(values).__name__ for name, values in self.branches.items()}

    def _read_all(
        self, names: Sequence[str], start: int, stop: int, text: Collection[str]
    ) -> dict[str, Nested]:
        return {name: numbers_of(self.branches[name][start:stop], self, name) for name in names}
