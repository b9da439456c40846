"""Write a flat table piece by piece, as ROOT, Parquet or CSV."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TypeAlias

import numpy as np

from hepposition.common.ragged import Array
from hepposition.errors import InputError
from hepposition.io.files import Name
from hepposition.io.root.file import created

# Appends rows, which are given as columns. The first call decides the columns and their types.
Append: TypeAlias = Callable[[Mapping[str, Array]], None]
# Opens a path anew, for a table of the given name.
TableWriter: TypeAlias = Callable[[Path, str], AbstractContextManager[Append]]

KIND = "table"
FORMAT_VERSION = 1
# So many rows are turned into text at once.
_CSV_ROWS = 20_000


@contextmanager
def _root(path: Path, name: str) -> Iterator[Append]:
    with created(path, KIND, FORMAT_VERSION, {}) as file:

        def append(columns: Mapping[str, Array]) -> None:
            if name not in file:
                file.mktree(name, {key: column.dtype for key, column in columns.items()})
            if len(next(iter(columns.values()))):
                file[name].extend(dict(columns))

        yield append


@contextmanager
def _parquet(path: Path, name: str) -> Iterator[Append]:
    import pyarrow.parquet

    writers: list[pyarrow.parquet.ParquetWriter] = []
    with ExitStack() as stack:

        def append(columns: Mapping[str, Array]) -> None:
            table = pyarrow.table(dict(columns))
            if not writers:
                writers.append(
                    stack.enter_context(pyarrow.parquet.ParquetWriter(path, table.schema))
                )
            writers[0].write_table(table)

        yield append


@contextmanager
def _csv(path: Path, name: str) -> Iterator[Append]:
    with path.open("w", encoding="utf-8", newline="") as file:

        def append(columns: Mapping[str, Array]) -> None:
            if not file.tell():
                file.write(",".join(columns) + "\n")
            for start in range(0, len(next(iter(columns.values()))), _CSV_ROWS):
                cells = [_as_text(column[start : start + _CSV_ROWS]) for column in columns.values()]
                file.writelines(",".join(row) + "\n" for row in zip(*cells, strict=True))

        yield append


def _as_text(column: Array) -> list[str]:
    """Return the shortest text that gives each number again. What is not known is empty."""
    text = column.astype(str)
    if column.dtype.kind == "f":
        text[np.isnan(column)] = ""
    return list(text.tolist())


_WRITERS: dict[str, TableWriter] = {".root": _root, ".parquet": _parquet, ".csv": _csv}


def table_writer(output: Name) -> TableWriter:
    """Return the writer for the format that a file's ending names."""
    ending = Path(output).suffix.lower()
    if ending not in _WRITERS:
        raise InputError(f"{output}: the ending says what to write. Give .root, .parquet or .csv.")
    if ending == ".parquet" and find_spec("pyarrow") is None:
        raise InputError(
            f"{output}: Parquet needs pyarrow. Install hepposition with the extra [parquet]."
        )
    return _WRITERS[ending]
