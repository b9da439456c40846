"""Parquet files, read with pyarrow in batches, whatever the size of their row groups."""

from __future__ import annotations

import json
import threading
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import awkward as ak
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
from hepposition.io.table import (
    ColumnTable,
    NamedTables,
    blocks_between,
    damage_named,
    missing_extra,
    numbers_of,
)

MAGIC = b"PAR1"
_BATCH_ROWS = 2**15
_BUFFER_BYTES = 2**16
# Open places in each column: one for each thread, or for each plane of a table sorted by plane.
_MOST_CURSORS = 12


class ParquetReader(AnyTableReader):
    """Reads the table of a Parquet file."""

    name = "parquet"
    advice = f"A Parquet table. {COMPLETE_THE_SETUP}"

    def recognises(self, file: InputFile) -> bool:
        """Return whether the file starts with the signature of Parquet."""
        return file.head.startswith(MAGIC)

    def tables(self, file: InputFile, setup: Setup | None = None) -> NamedTables:
        """Return the file's one table."""
        with damage_named(file.name):
            return open_tables(file.name)


@cached_per_file
def open_tables(file: str) -> NamedTables:
    """Return the file's one table."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise missing_extra(file, "Parquet", "pyarrow", "parquet") from None
    with open(file, "rb") as stream:  # noqa: PTH123
        stream.seek(-len(MAGIC), 2)
        if stream.read() != MAGIC:
            raise InputError(
                f"{file}: the file is truncated: its footer is missing. Copy it again."
            )
    with pyarrow.OSFile(file) as source:
        opened = pyarrow.parquet.ParquetFile(source)
        return NamedTables(
            file, {"table": ParquetTable(file, opened.metadata, opened.schema_arrow)}
        )


class _Cursor:
    """A place in one column of one row group, with the last two batches before it."""

    def __init__(self, batches: Iterator[Any], group: int, row: int) -> None:
        self.group = group
        self._batches = batches
        self._row = row
        self._held: deque[tuple[int, Any]] = deque(maxlen=2)

    @property
    def earliest(self) -> int:
        """The first row that it can still give."""
        return self._held[0][0] if self._held else self._row

    def read(self, start: int, stop: int) -> Iterator[Any]:
        waiting = list(self._held)
        while waiting or self._row < stop:
            if not waiting:
                self._held.append((self._row, next(self._batches).column(0)))
                self._row += len(self._held[-1][1])
                waiting = [self._held[-1]]
            first, batch = waiting.pop(0)
            if first < stop and first + len(batch) > start:
                yield batch[max(start - first, 0) : stop - first]


class ParquetTable(ColumnTable):
    """A member of a struct, or of a list of structs, is the column `parent.member`."""

    def __init__(self, file: str, metadata: Any, schema: Any) -> None:
        self._metadata = metadata
        self._schema = schema
        self._paths = {
            ".".join(path): (path, kind)
            for field in schema
            for path, kind in _leaves((field.name,), field.type)
        }
        types = {name: kind for name, (_, kind) in self._paths.items()}
        self._indices = range_indices(schema.metadata, metadata.num_rows)
        types = dict.fromkeys(self._indices, "int64") | types
        super().__init__(file, "table", metadata.num_rows, types)
        groups = (metadata.row_group(i).num_rows for i in range(metadata.num_row_groups))
        self._borders = np.cumsum([0, *groups])
        self._cursors: dict[str, list[_Cursor]] = {}
        self._lock = threading.Lock()

    def borders(self, names: Sequence[str]) -> Array:
        """Return the rows at which row groups start."""
        return self._borders

    def _read_all(
        self, names: Sequence[str], start: int, stop: int, text: Collection[str]
    ) -> dict[str, Nested]:
        import pyarrow

        fields: dict[str, Any] = {}
        columns = {}
        for name in names:
            if name not in self._paths:
                numbers = self._indices[name][start:stop]
                columns[name] = Nested(np.arange(numbers.start, numbers.stop, numbers.step))
                continue
            (top, *members), _ = self._paths[name]
            if top not in fields:
                pieces = list(self._pieces(top, start, stop))
                fields[top] = from_arrow(
                    pyarrow.chunked_array(pieces, self._schema.field(top).type)
                )
            columns[name] = numbers_of(
                fields[top][*members] if members else fields[top], self, name
            )
        return columns

    def _pieces(self, field: str, start: int, stop: int) -> Iterator[Any]:
        for group in blocks_between(self._borders, start, stop):
            low = max(start, self._borders[group])
            high = min(stop, self._borders[group + 1])
            cursor = self._cursor(field, group, int(low))
            yield from cursor.read(int(low), int(high))
            if high < self._borders[group + 1]:
                with self._lock:
                    self._cursors[field] = [*self._cursors[field], cursor][-_MOST_CURSORS:]

    def _cursor(self, field: str, group: int, row: int) -> _Cursor:
        """Take the open cursor that is nearest before a row, or else a new one."""
        import pyarrow.parquet

        with self._lock:
            held = self._cursors.setdefault(field, [])
            if usable := [each for each in held if each.group == group and each.earliest <= row]:
                held.remove(cursor := max(usable, key=lambda each: each.earliest))
                return cursor
        opened = pyarrow.parquet.ParquetFile(
            pyarrow.OSFile(self.file),
            metadata=self._metadata,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
        )
        batches = opened.iter_batches(_BATCH_ROWS, [group], [field], use_threads=False)
        return _Cursor(batches, group, int(self._borders[group]))


def _leaves(path: tuple[str, ...], kind: Any) -> Iterator[tuple[tuple[str, ...], Any]]:
    import pyarrow

    inner = kind
    while hasattr(inner, "value_field"):
        inner = inner.value_type
    if not pyarrow.types.is_struct(inner):
        yield path, kind
        return
    for member in inner:
        yield from _leaves((*path, member.name), member.type)


def from_arrow(column: Any) -> Array | ak.Array:
    """Return a chunked Arrow array as a NumPy array, or as an awkward one if it is nested."""
    import pyarrow

    if pyarrow.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pyarrow.types.is_nested(column.type) or isinstance(column.type, pyarrow.BaseExtensionType):
        return ak.from_arrow(column.combine_chunks())
    if column.null_count and pyarrow.types.is_integer(column.type):
        return np.ma.masked_array(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return np.asarray(column.to_numpy())


def range_indices(metadata: Mapping[bytes, bytes] | None, rows: int) -> dict[str, range]:
    """Return a DataFrame's named index of evenly spaced numbers, which Arrow keeps as metadata."""
    about = json.loads((metadata or {}).get(b"pandas", b"{}"))
    found = {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in about.get("index_columns", ())
        if isinstance(index, dict) and index.get("kind") == "range" and index.get("name")
    }
    # The metadata outlives a selection of rows, and then it no longer describes them.
    return {name: numbers for name, numbers in found.items() if len(numbers) == rows}
