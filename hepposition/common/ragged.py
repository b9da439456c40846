"""Between awkward's `events * var * record` and the flat arrays that kernels take."""

from __future__ import annotations

import itertools
import mmap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import awkward as ak
import numpy as np
from numpy.typing import DTypeLike, NDArray

from hepposition.errors import InputError

if TYPE_CHECKING:
    import hist

Array: TypeAlias = NDArray[Any]
Hist: TypeAlias = "hist.Hist[Any]"

# The name of records that `with_vector_methods` makes 2D vectors.
VECTORS = "Vector2D"
_CACHE_LINE = 64
# NumPy asks for huge pages from so many bytes on.
_HUGE_FROM = 2**22


class Flat:
    """A view of `events * var * record`: `offsets`, and a flat NumPy array for each field."""

    def __init__(self, array: ak.Array) -> None:
        if not isinstance(array, ak.Array):
            raise InputError(
                f"An awkward array is needed, such as `events.hits`, not {array!r:.60}."
            )
        self._behavior = array.behavior
        layout = array.layout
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
        offsets = layout.offsets.data if type(layout) is ak.contents.ListOffsetArray else None
        if offsets is None or offsets.dtype != np.int64 or offsets[0]:
            layout = layout.to_ListOffsetArray64(True)
        self.offsets: Array = np.asarray(layout.offsets)
        self._records = layout.content
        if self._records.length != len(self):
            self._records = self._records[: len(self)]
        if self._records.is_indexed:
            self._records = self._records.project()
        self.fields: list[str] = list(self._records.fields)
        self._columns: dict[str, Array] = {}

    def __len__(self) -> int:
        return int(self.offsets[-1])

    def __getitem__(self, field: str) -> Array:
        if field not in self._columns:
            content = self._content(field)
            is_plain = content.is_numpy and isinstance(content.data, np.ndarray)
            values = content.data if is_plain else ak.to_numpy(content)
            self._columns[field] = np.ascontiguousarray(values)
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
        return event_indices(self.offsets)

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
        content = self._records.content(field)
        return content if content.length == len(self) else content[: len(self)]


def lists(offsets: Array, content: Any) -> Any:
    """Return the layout of lists with these offsets into a flat array or a layout."""
    index = ak.index.Index64(offsets.astype(np.int64, copy=False))
    return ak.contents.ListOffsetArray(index, _layout(content))


def pack(
    offsets: Array, columns: Mapping[str, Any], name: str | None = None, **notes: str
) -> ak.Array:
    """Build `events * var * record` from flat columns, without a copy. `Flat.note` reads notes."""
    records = ak.contents.RecordArray(
        [_layout(column) for column in columns.values()],
        list(columns),
        length=int(offsets[-1]),
        parameters=({"__record__": name} if name else {}) | notes or None,
    )
    return ak.Array(lists(offsets, records))


def with_vector_methods(array: ak.Array) -> ak.Array:
    """Return records named `VECTORS` with the behaviour of `vector`, which jobs need not import."""
    from vector.backends.awkward import behavior

    return ak.Array(array, behavior=behavior)


def read_only(array: Array) -> Array:
    """Return a read-only view. numba compiles a kernel again for an array that differs in this."""
    view = array.view()
    view.flags.writeable = False
    return view


def in_one_block(columns: Sequence[tuple[int, DTypeLike]]) -> list[Array]:
    """Return an empty array for each length and type, all in one block of memory.

    The allocator keeps one large block for its next use, or gets it in huge pages. The fresh pages
    of many smaller arrays can take longer than the kernel that fills them.
    """
    sizes = [length * np.dtype(dtype).itemsize for length, dtype in columns]
    *starts, end = itertools.accumulate((size + -size % _CACHE_LINE for size in sizes), initial=0)
    block = np.empty(end, np.uint8)
    return [
        block[start : start + size].view(dtype)
        for start, size, (_, dtype) in zip(starts, sizes, columns, strict=True)
    ]


class Joined:
    """`ak.concatenate` for records of numbers, part by part, so that each can be freed at once."""

    def __init__(self, parts: int) -> None:
        self._left, self._events, self._records = parts, 0, 0
        self._offsets = np.zeros(1, np.int64)
        self._columns: dict[str, Array] = {}
        self._first: Flat | None = None

    def append(self, array: ak.Array) -> None:
        """Copy a part."""
        part, start, first = Flat(array), self._records, self._events + 1
        self._events += len(array)
        self._records, self._left = start + len(part), self._left - 1
        if self._first is None:
            self._first = Flat(ak.to_packed(array[:0]))
            self._columns = {name: part[name][:0].copy() for name in part.fields}
        self._columns = {k: column for k, column in self._columns.items() if k in part.fields}
        for name in self._columns:
            self._columns[name] = column = self._with_room(self._columns[name], start, len(part))
            column[start : self._records] = part[name]
        self._offsets = self._with_room(self._offsets, first, len(array))
        np.add(part.offsets[1:], start, out=self._offsets[first : self._events + 1])

    def _with_room(self, column: Array, used: int, more: int) -> Array:
        """Return a column that holds `more`, or else all the rest if they are a little larger."""
        if len(column) >= (end := used + more):
            return column
        larger = _in_small_pages(end + min(int(1.05 * self._left * more), 100 * end), column.dtype)
        larger[:used] = column[:used]
        return larger

    def array(self) -> ak.Array:
        """Return the parts as one, with the fields that all have, and the first one's notes."""
        columns = {name: column[: self._records] for name, column in self._columns.items()}
        joined = pack(self._offsets[: self._events + 1], columns)
        return joined if self._first is None else self._first.dress(joined)


def _in_small_pages(length: int, dtype: np.dtype[Any]) -> Array:
    """Return an empty array for which NumPy does not ask the system for huge pages.

    A virtual machine can take longer to hand those out than a simulation takes to fill them.
    """
    if (size := length * dtype.itemsize) < _HUGE_FROM or dtype.hasobject:
        return np.empty(length, dtype)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype)


def event_indices(offsets: Array) -> Array:
    """Return the event of each record, from the offsets at which the events begin."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def offsets_of(counts: Array) -> Array:
    """Return the offsets of lists with these lengths."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def _layout(column: Any) -> Any:
    return ak.contents.NumpyArray(column) if isinstance(column, np.ndarray) else column
