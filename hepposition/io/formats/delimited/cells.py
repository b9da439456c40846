"""The numbers in the cells of a text table, with either decimal mark."""

from __future__ import annotations

import math
import re

# What programs and spreadsheets write for no value.
_EMPTY = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "<na>"}
# No number is longer, and the patterns below take quadratic time.
_LONGEST = 100
_TRUTHS = {"true": 1, "false": 0}
_OTHER = {".": ",", ",": "."}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.ASCII)
_WHOLE = re.compile(r"[-+]?\d{1,19}", re.ASCII)
_HEXADECIMAL = re.compile(r"0x[0-9a-f]{1,15}")
# 1.234 or 1,234: a thousand and more, or one and a fraction.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _grouped(marks: str, decimal: str) -> re.Pattern[str]:
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}([{marks}])\d{{3}}(\1\d{{3}})*(\{decimal}\d+)?")


_GROUPED = {mark: _grouped(f"{_OTHER[mark]} '’", mark) for mark in _OTHER}
# Numbers in which a mark can only be the decimal one.
_PROOF = {
    mark: re.compile(
        rf"(?<![\w.,])(?:\d*\{mark}(?:\d{{1,2}}|\d{{4,}})|(?:\d{{4,}}|0)\{mark}\d+"
        rf"|\d{{1,3}}(?:\{_OTHER[mark]}\d{{3}})+\{mark}\d+|\d+\{mark}\d+[eE][-+]?\d+)(?![\w.,])"
    )
    for mark in _OTHER
}
# Numbers with both marks, which show that the other one separates thousands.
_BOTH = {
    mark: re.compile(rf"(?<![\w.,])\d{{1,3}}(?:\{_OTHER[mark]}\d{{3}})+\{mark}\d+(?![\w.,])")
    for mark in _OTHER
}


class CellError(ValueError):
    """A cell that is no number, or could be two."""


def decimal_marks(text: str) -> set[str]:
    """Return the marks that some number in the text uses as its decimal one, beyond doubt."""
    return {mark for mark, proof in _PROOF.items() if mark in text and proof.search(text)}


def groups_thousands(text: str) -> bool:
    """Return whether some number in the text has a thousands separator beside its decimal mark."""
    return "." in text and "," in text and any(both.search(text) for both in _BOTH.values())


def is_number(cell: str) -> bool:
    """Return whether a cell is a number in any spelling."""
    return re.fullmatch(r"[-+−]?(\d[\d., ']*|[.,]\d+)(e[-+]?\d+)?", cell.strip(), re.I) is not None


def _is_int64(word: str) -> bool:
    return bool(_WHOLE.fullmatch(word)) and abs(int(word)) < 2**63


def number(cell: str, decimal: str | None, *, has_thousands: bool) -> int | float:
    """Return a cell's number, or NaN if it is empty.

    `decimal` is the file's decimal mark, if it is known. Only with `has_thousands` is the other
    mark in a cell such as 1,234 taken to separate thousands.
    """
    word = cell.strip().lower().replace("−", "-").replace("\u202f", " ").removeprefix("'")
    if len(word) > _LONGEST:
        raise CellError(f"'{word:.40}…' is no number. Fix or remove the line")
    if _is_int64(word):
        return int(word)
    if word in _EMPTY:
        return math.nan
    if word in _TRUTHS or _HEXADECIMAL.fullmatch(word):
        return _TRUTHS[word] if word in _TRUTHS else int(word, 16)
    if _EITHER.fullmatch(word) and not has_thousands and word[-4] != decimal:
        raise CellError(
            f"'{cell.strip()}' could have a decimal mark or a thousands separator. Set "
            'input.decimal to "." or ","'
        )
    likelier = decimal or "."
    marks = [likelier] if decimal and has_thousands else [likelier, _OTHER[likelier]]
    for mark in marks:
        grouped = _GROUPED[mark].fullmatch(word)
        plain = word.replace(grouped[1], "") if grouped else word
        if _OTHER[mark] not in plain and _PLAIN.fullmatch(plain := plain.replace(mark, ".")):
            return int(plain) if _is_int64(plain) else float(plain)
    with_mark = f' with the decimal mark "{decimal}"' if has_thousands else ""
    raise CellError(f"'{cell.strip():.40}' is no number{with_mark}. Fix or remove the line")
