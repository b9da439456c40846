"""Between awkward's `events * var * record` and the flat arrays that kernels take."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import awkward as ak
import numpy as np
from numpy.typing import DTypeLike, NDArray

from hepposition.errors import InputError

if TYPE_CHECKING:
    import hist

Array: TypeAlias = NDArray[Any]
Hist: TypeAlias = "hist.Hist[Any]"


class Flat:
    """A view of `events * var * record`: `offsets`, and a flat NumPy array for each field."""

    def __init__(self, array: ak.Array) -> None:
        if not isinstance(array, ak.Array):
            raise InputError(
                f"An awkward array is needed, such as `events.hits`, not {array!r:.60}."
            )
        self._behavior = array.behavior
        layout = ak.to_layout(array)
        if not (layout.is_list and layout.content.is_record):
            if array.ndim != 2 or not array.fields:
                raise InputError(
                    f"Expected a list of records for each event, but got {array.type}. "
                    "Build it with ak.zip."
                )
            # An event that is masked out stays, as an empty one.
            array = ak.fill_none(array, [], axis=0)
            array = ak.drop_none(array, axis=1) if array.ndim == 2 else array
            layout = ak.zip({f: array[f] for f in array.fields}, depth_limit=2).layout
            layout = ak.to_packed(ak.drop_none(layout)).layout
        layout = layout.to_ListOffsetArray64(True)
        self.offsets: Array = np.asarray(layout.offsets)
        self._records = layout.content[: self.offsets[-1]]
        if self._records.is_indexed:
            self._records = self._records.project()
        self.fields: list[str] = list(self._records.fields)
        self._columns: dict[str, Array] = {}

    def __len__(self) -> int:
        return int(self.offsets[-1])

    def __getitem__(self, field: str) -> Array:
        if field not in self._columns:
            self._columns[field] = np.ascontiguousarray(ak.to_numpy(self._content(field)))
        return self._columns[field]

    def typed(self, field: str, dtype: DTypeLike) -> Array:
        """Return a field in the type that a kernel was compiled for."""
        return self[field].astype(dtype, copy=False)

    def nested(self, field: str) -> tuple[Array, Array]:
        """Return offsets and values of a field that holds a list for each record."""
        lists = ak.to_packed(self._content(field), highlevel=False).to_ListOffsetArray64(True)
        return np.asarray(lists.offsets), ak.to_numpy(lists.content)

    def event(self) -> Array:
        """Return the event that each record belongs to."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    def note(self, name: str) -> Any:
        """Return what `replace` noted on the records, or None."""
        return self._records.parameter(name)

    def replace(self, notes: Mapping[str, str] | None = None, /, **columns: Array) -> ak.Array:
        """Return the array again, with these fields added or replaced."""
        kept = {field: self._content(field) for field in self.fields}
        return self.dress(pack(self.offsets, kept | columns), notes)

    def dress(self, packed: ak.Array, notes: Mapping[str, str] | None = None) -> ak.Array:
        """Return an array from `pack` with this one's record name, behaviour and notes."""
        layout = packed.layout
        records = layout.content.copy(parameters={**self._records.parameters, **(notes or {})})
        return ak.Array(layout.copy(content=records), behavior=self._behavior)

    def _content(self, field: str) -> Any:
        if field not in self.fields:
            raise InputError(
                f"The field '{field}' is needed, but there are only {self.fields}. The steps go "
                "from hits through `cluster` to `calibrate` and `resolution`."
            )
        return self._records.content(field)[: len(self)]


def lists(offsets: Array, content: Any) -> Any:
    """Return the layout of lists with these offsets into a flat array or a layout."""
    index = ak.index.Index64(offsets.astype(np.int64, copy=False))
    return ak.contents.ListOffsetArray(index, _layout(content))


def pack(offsets: Array, columns: Mapping[str, Any], name: str | None = None) -> ak.Array:
    """Build `events * var * record` from flat columns, without a copy."""
    records = ak.contents.RecordArray(
        [_layout(column) for column in columns.values()],
        list(columns),
        length=int(offsets[-1]),
        parameters={"__record__": name} if name else None,
    )
    return ak.Array(lists(offsets, records))


class Joined:
    """`ak.concatenate` for records of numbers, part by part, so that each can be freed at once."""

    def __init__(self, parts: int) -> None:
        self._left, self._records = parts, 0
        self._offsets = [np.zeros(1, np.int64)]
        self._columns: dict[str, Array] = {}
        self._first: Flat | None = None

    def append(self, array: ak.Array) -> None:
        """Copy a part. Room is made for the rest as if they were a little larger."""
        part, start = Flat(array), self._records
        self._records, self._left = start + len(part), self._left - 1
        if self._first is None:
            self._first = Flat(ak.to_packed(array[:0]))
            self._columns = {name: part[name][:0].copy() for name in part.fields}
        self._columns = {k: column for k, column in self._columns.items() if k in part.fields}
        for name, column in list(self._columns.items()):
            if len(column) < self._records:
                room = self._records + min(int(1.05 * self._left * len(part)), 100 * self._records)
                self._columns[name] = np.empty(room, column.dtype)
                self._columns[name][:start] = column[:start]
            self._columns[name][start : self._records] = part[name]
        self._offsets.append(part.offsets[1:] + start)

    def array(self) -> ak.Array:
        """Return the parts as one, with the fields that all have, and the first one's notes."""
        columns = {name: column[: self._records] for name, column in self._columns.items()}
        joined = pack(np.concatenate(self._offsets), columns)
        return joined if self._first is None else self._first.dress(joined)


def offsets_of(counts: Array) -> Array:
    """Return the offsets of lists with these lengths."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def _layout(column: Any) -> Any:
    return ak.contents.NumpyArray(column) if isinstance(column, np.ndarray) else column
