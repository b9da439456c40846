"""Tell files apart by their first bytes, and open their tables."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hepposition.errors import InputError
from hepposition.io.formats import hdf5, parquet, roi
from hepposition.io.formats.delimited import table as delimited
from hepposition.io.root.file import is_root, opened
from hepposition.io.table import FileTables, damage_named

_PACKED = {
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"BZh": "compressed with bzip2. Unpack it",
    b"\xfd7zXZ": "compressed with xz. Unpack it",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it",
    b"PK\x03\x04": "a zip archive or a spreadsheet. Unpack it, or save it as CSV",
}
# HDF5 lets a user's own header of 512 · 2^n bytes come first.
_HDF5_STARTS = (0, 512, 1024, 2048, 4096)


def container_of(file: str) -> str:
    """Return `root`, `parquet`, `hdf5`, `roi` or `csv`. Any other file is refused."""
    return "root" if is_root(file) else _container_of(file, _stamp(file))


def _stamp(file: str) -> tuple[int, ...]:
    """Return what tells a file from an earlier one of the same name."""
    status = Path(file).stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@functools.lru_cache(maxsize=64)
def _container_of(file: str, stamp: tuple[int, ...]) -> str:
    with Path(file).open("rb") as stream:
        head = stream.read(_HDF5_STARTS[-1] + len(hdf5.MAGIC))
    if head.startswith(parquet.MAGIC):
        return "parquet"
    if any(head.startswith(hdf5.MAGIC, start) for start in _HDF5_STARTS):
        return "hdf5"
    for magic, what in _PACKED.items():
        if head.startswith(magic):
            raise InputError(f"{file}: this file is {what}.")
    if roi.recognises(file):
        return "roi"
    if delimited.recognises(file):
        return "csv"
    raise InputError(
        f"{file}: this is neither a ROOT file nor ROI text, which has events after a line START, "
        "nor Parquet, HDF5, or a text table with a header that names its columns. Check the name, "
        "and give a text table such a line."
    )


@contextmanager
def tables_in(file: str, decimal: str | None = None) -> Iterator[FileTables]:
    """Open the tables of a file. `decimal` is the decimal mark of text, if the user gives it."""
    if is_root(file):
        with opened(file) as root:
            yield root
    else:
        yield _open(file, _stamp(file), decimal)


# A run may have a file for each plane, and indexing a text file reads all of it.
@functools.lru_cache(maxsize=16)
def _open(file: str, stamp: tuple[int, ...], decimal: str | None) -> FileTables:
    container = container_of(file)
    with damage_named(file):
        if container == "csv":
            return delimited.open_tables(file, decimal)
        return hdf5.open_tables(file) if container == "hdf5" else parquet.open_tables(file)
