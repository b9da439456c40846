"""Random access to a text file of any size and encoding."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.text import decoded, encoding_of
from hepposition.io.files import first_bytes

_BYTES_PER_UNIT = {"utf-16": 2, "utf-32": 4}


class TextFile:
    """A text file whose positions count code units: 1, 2 or 4 bytes, as its encoding has it.

    Attributes
    ----------
    length
        The number of code units.
    stray_bytes
        The bytes after the last whole code unit, which only a truncated file has.
    """

    def __init__(self, file: str | Path) -> None:
        self.path = Path(file)
        head = first_bytes(str(file), 4)
        family = encoding_of(head)[: len("utf-16")]
        width = _BYTES_PER_UNIT.get(family, 1)
        is_big_endian = head.startswith((b"\0", b"\xfe"))
        self._unit = np.dtype(f"{'>' if is_big_endian else '<'}u{width}")
        self._encoding = "utf-8" if width == 1 else f"{family}-{'be' if is_big_endian else 'le'}"
        self.length, self.stray_bytes = divmod(self.path.stat().st_size, width)

    def units(self, start: int, stop: int) -> Array:
        """Return the code units between two positions."""
        offset = start * self._unit.itemsize
        return np.fromfile(self.path, self._unit, max(stop - start, 0), offset=offset)

    def lines(self, units: Array) -> list[str]:
        """Return the lines in some code units. The last is what follows the last line end."""
        return decoded(units.tobytes(), self._encoding).replace("\ufeff", "").split("\n")
