"""Find the delimiter and the header of a text table, below any title."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from hepposition.io.formats.delimited.cells import is_number
from hepposition.io.tables.names import is_known

BLANKS = " "
# Of two that fit equally well, the earlier is taken.
_DELIMITERS = ("\t", ";", ",", "|", BLANKS)
# The header is sought in this many lines.
HEAD_LINES = 1000
# This many rows below a candidate for the header are compared with it.
_TRIAL_ROWS = 20
# A line of a set-up or geometry file that was given in place of data.
_SETTING = re.compile(r"[#\s]*[\w.]+\s*=")
_EMPTY = re.compile(r'[\s;,|"\ufeff]*')


@dataclass(frozen=True)
class Dialect:
    """A table's delimiter, its header as a line and as names, and that line's number from 0."""

    delimiter: str
    header: str
    names: tuple[str, ...]
    line: int

    def is_row(self, line: str) -> bool:
        """Return whether a line below the header holds data. Joined files repeat their header."""
        return not (_is_blank(line) or _is_comment(line) or line.lstrip("\ufeff") == self.header)


def split(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, without their quotes."""
    if '"' not in line:
        return line.split() if delimiter == BLANKS else line.split(delimiter)
    line = line.strip().replace("\t", " ") if delimiter == BLANKS else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _is_blank(line: str) -> bool:
    return _EMPTY.fullmatch(line) is not None


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not line.lstrip().startswith("#N/A")


def find_dialect(lines: Sequence[str]) -> Dialect | None:
    """Return the header and delimiter that the rows below fit best; None if there is no header.

    A header has two names or more, no number, and may start with `#`.
    """
    best: Dialect | None = None
    best_score: tuple[int, ...] = ()
    rows = [i for i, line in enumerate(lines) if not (_is_blank(line) or _is_comment(line))]
    for delimiter in _DELIMITERS:
        cells = {i: split(lines[i], delimiter) for i in rows}
        data = [i for i in rows if len(cells[i]) > 1 and any(map(is_number, cells[i]))]
        for index, line in enumerate(lines):
            names = [name.strip() for name in split(line.lstrip().removeprefix("#"), delimiter)]
            named = [name for name in names if name]
            if len(named) < 2 or _SETTING.match(line) or any(map(is_number, named)):
                continue
            below = [len(cells[i]) for i in data if i > index][:_TRIAL_ROWS]
            above = sum(len(cells[i]) == len(names) for i in data if i < index)
            known = sum(map(is_known, named))
            if above > _TRIAL_ROWS or not (below or known > 1):
                continue
            while not names[-1]:
                names.pop()
            fitting = sum(len(names) <= count <= len(names) + 1 for count in below)
            exact = sum(count == len(names) for count in below)
            score = (2 * fitting > len(below), known, exact, len(named), -above)
            if (fitting or known > 1) and score > best_score:
                best = Dialect(delimiter, line, tuple(names), index)
                best_score = score
    return best
