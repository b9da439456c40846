"""Decoding of the text files that people, Windows and spreadsheets save."""

from __future__ import annotations

import codecs
import math
import re
from dataclasses import dataclass
from pathlib import Path

from hepposition.errors import InputError

# Set-ups, masks and gain files are read whole. The largest real ones have a few MB.
MAX_TEXT_BYTES = 64 * 2**20
# The characters of the bytes that Python's "surrogateescape" sets aside.
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}


def encoding_of(head: bytes) -> str:
    """Return the encoding that a file's first bytes mark; UTF-8 if they mark none."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(head) >= 4 and head[1] == head[3] == 0 != head[0]:
        return "utf-16-le"
    if len(head) >= 4 and head[0] == head[2] == 0 != head[1]:
        return "utf-16-be"
    return "utf-8-sig"


def decoded(data: bytes, encoding: str) -> str:
    """Return text with `\\n` line ends. A byte that is no UTF-8 is read as Windows-1252."""
    is_utf8 = encoding.startswith("utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Byte by byte, since a file that two editors have saved can hold both encodings.
        text = data.decode(encoding, "surrogateescape" if is_utf8 else "replace")
        text = text.translate(_WINDOWS_1252)
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def read_text(path: Path, what: str) -> str:
    """Read a small text file, with `\\n` line ends. `what` names its kind in errors."""
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the {what}: {error.strerror}.") from None
    if data.startswith(b"root\0"):
        raise InputError(f"{path}: this is a ROOT file, but the {what} is a text file.")
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: a {what} may hold {MAX_TEXT_BYTES >> 20} MiB. Is it one?")
    if "\0" in (text := decoded(data, encoding_of(data))):
        raise InputError(f"{path}: this is a binary file, but the {what} is a text file.")
    return text


@dataclass(frozen=True)
class Line:
    """A line of a text file, without its comment, which can name itself in an error."""

    path: Path
    number: int
    text: str

    def error(self, cause: str) -> InputError:
        """Return the error to raise for this line."""
        end = "" if cause.endswith((".", "?")) else "."
        return InputError(f"{self.path}, line {self.number}: {self.text!r:.200}: {cause}{end}")

    def value(self, word: str) -> float:
        """Return one of the line's words as a finite number."""
        if re.search(r"\d,\d", word):
            raise self.error(
                f"'{word}' has a decimal comma. Write a point, and part numbers by blanks"
            )
        try:
            value = float(word.replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"'{word:.40}' is no number. Fix or remove the line")
        return value

    def numbers(self, what: str, count: int) -> list[float]:
        """Return the line as exactly `count` numbers, which `what` names."""
        values = [self.value(word) for word in self.text.split()]
        if len(values) != count:
            raise self.error(f"expected {count} numbers: {what}")
        return values


def lines_of(path: Path, what: str) -> list[Line]:
    """Return the lines of a small text file that hold more than blanks and a `#` comment."""
    texts = (line.partition("#")[0].strip() for line in read_text(path, what).split("\n"))
    return [Line(path, number, text) for number, text in enumerate(texts, 1) if text]
