"""The files that a set-up names: their paths, their limits, and a list of those that were read."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from hepposition.errors import InputError

# For a set-up with its bases and masks, in bytes.
MAX_SETUP_BYTES = 8 * 2**20
# Entries of all its mask files. Real masks have some thousands, and these take seconds to load.
MAX_MASKED = 300_000
# For a geometry, an alignment or a table of a field or spectrum. Real ones have under 100 kB.
MAX_TABLE_BYTES = 2**20


@dataclass
class Listing:
    """The real paths of the files that a set-up has read so far, their bytes and mask entries."""

    files: list[str] = field(default_factory=list)
    size: int = 0
    masked: int = 0


_read: ContextVar[Listing | None] = ContextVar("files_read", default=None)


def current() -> Listing:
    """Return the listing of the open block, or else an empty one."""
    return _read.get() or Listing()


@contextmanager
def listing() -> Iterator[Listing]:
    """Gather the files that the block admits."""
    files = Listing()
    token = _read.set(files)
    try:
        yield files
    finally:
        _read.reset(token)


def path_of(name: str | os.PathLike[str], folder: Path) -> Path:
    """Return the path that a name stands for in a file of `folder`."""
    if "\0" in (text := os.fspath(name)):
        raise InputError(f"{text!r:.200} is no file's name. Write it without the NUL character.")
    return folder / os.path.expanduser(text)  # noqa: PTH111 (pathlib raises for an unknown user)


def check_size(path: Path, what: str, limit: int) -> int:
    """Return a file's bytes, unless they exceed the `limit`. A missing file is its reader's."""
    size = 0
    with suppress(OSError, ValueError):
        size = path.stat().st_size
    if size > limit:
        raise InputError(
            f"{path}: this file has {size / 2**20:.1f} MiB, but the {what} may have "
            f"{limit >> 20} MiB. Check that it is the right file."
        )
    return size


def admitted(path: Path, what: str, limit: int = MAX_SETUP_BYTES) -> Path:
    """Return the path of a file that a set-up is about to read, once it is checked and listed."""
    read = current()
    read.size += check_size(path, what, limit)
    read.files.append(os.path.realpath(path))
    if read.size > MAX_SETUP_BYTES:
        raise InputError(
            f"{path}: a set-up and the files that it names may have {MAX_SETUP_BYTES >> 20} MiB "
            "in all. Mask whole columns or rows, with 'c COL' and 'r ROW'."
        )
    return path
