"""A text table of any size, indexed in blocks of whole lines so that any rows can be read."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.text import Line
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.io.files import cached_per_file
from hepposition.io.formats.delimited import cells
from hepposition.io.formats.delimited.dialect import (
    BLANKS,
    HEAD_LINES,
    Dialect,
    find_dialect,
    split,
)
from hepposition.io.formats.general import AnyTableReader
from hepposition.io.formats.tabular import (
    COMPLETE_THE_SETUP,
)
from hepposition.io.nested import Nested
from hepposition.io.reader import InputFile
from hepposition.io.table import ColumnTable, NamedTables, blocks_between, damage_named, numbers_of
from hepposition.io.text_file import TextFile

# Characters that are parsed at once. No row may be longer.
BLOCK = 2**19
# Among so many rows, a whole cell is seldom the shortest.
_ENOUGH_ROWS = 50
# Doubles round whole numbers of more digits, such as time stamps.
_EXACT_DIGITS = 15
_LF, _CR, _QUOTE = b'\n\r"'


class TextTableReader(AnyTableReader):
    """Reads CSV and other tables of delimited text."""

    name = "csv"
    advice = f"A table of delimited text. {COMPLETE_THE_SETUP}"

    def recognises(self, file: InputFile) -> bool:
        """Return whether the file starts with a header that names its columns."""
        return not file.is_root and _has_header(file.name)

    def tables(self, file: InputFile, setup: Setup | None = None) -> NamedTables:
        """Return the file's one table, read with the set-up's decimal mark if it has one."""
        return _open_tables(file.name, setup.input.decimal if setup else None)

    def used_keys(self, file: InputFile, setup: Setup) -> set[str]:
        """Return the keys that apply to any table, and the decimal mark."""
        return super().used_keys(file, setup) | {"decimal"}


def _line_ends(units: Array) -> Array:
    """Return the position after each line end. A last CR may yet be followed by LF."""
    is_end = units == _LF
    is_end[:-1] |= (units[:-1] == _CR) & ~is_end[1:]
    return np.flatnonzero(is_end) + 1


@cached_per_file
def _has_header(file: str) -> bool:
    return _dialect(TextFile(file)) is not None


def _dialect(text: TextFile) -> Dialect | None:
    lines = text.lines(text.units(0, min(text.length, BLOCK)))[:HEAD_LINES]
    return find_dialect(list(itertools.takewhile(lambda line: "\0" not in line, lines)))


@cached_per_file
def _open_tables(file: str, decimal: str | None) -> NamedTables:
    with damage_named(file):
        return NamedTables(file, {"table": TextTable(file, decimal)})


@dataclass(frozen=True)
class _LineBlock:
    """Whole lines: their first position, their end, and the number of the first."""

    start: int
    stop: int
    line: int


class TextTable(ColumnTable):
    """Making one reads the file once, and refuses a row whose cells do not fit the header."""

    def __init__(self, file: str, decimal: str | None) -> None:
        self._text = TextFile(file)
        if (dialect := _dialect(self._text)) is None:
            raise InputError(f"{file}: no header names the columns. Add one.")
        if self._text.stray_bytes:
            raise InputError(f"{file}: the file is truncated within a character. Copy it again.")
        self._dialect = dialect
        self._blocks = list(self._find_blocks(dialect))
        counts = [0]
        marks: set[str] = set()
        grouped = False
        for block in self._blocks:
            numbers, rows = self._rows(block)
            self._check(numbers, rows)
            counts.append(len(rows))
            text = "\n".join(rows)
            if dialect.delimiter == ",":
                text = " ".join(text.split('"')[1::2])
            marks = marks or cells.decimal_marks(text)
            grouped = grouped or cells.groups_thousands(text)
            if block is self._blocks[-1]:
                self._check_end(numbers, rows)
        self._borders = np.cumsum(counts)
        marks = marks or ({"."} if dialect.delimiter == "," else set())
        self._decimal = decimal or (marks.pop() if len(marks) == 1 else None)
        self._has_thousands = bool(decimal or (self._decimal and grouped))
        columns = {name or f"unnamed {i + 1}": i for i, name in enumerate(dialect.names)}
        super().__init__(file, "table", int(self._borders[-1]), columns)
        # Event building reads a few rows on either side of a part.
        self._parsed = functools.lru_cache(maxsize=4)(self._parse)

    def types(self) -> dict[str, str]:
        """Return the type of each column, which text does not state."""
        return dict.fromkeys(self.branches, "text")

    def borders(self, names: Sequence[str]) -> Array:
        """Return the rows at which blocks start."""
        return self._borders

    def _find_blocks(self, dialect: Dialect) -> Iterator[_LineBlock]:
        text = self._text
        line = dialect.line + 2
        head = np.append(_line_ends(text.units(0, min(text.length, BLOCK))), text.length)
        start = int(head[dialect.line])
        while start < text.length:
            units = text.units(start, min(start + BLOCK, text.length))
            ends = _line_ends(units)
            length = len(units)
            if start + length < text.length:
                # A line end between quotes is part of a cell.
                outside = ends[np.searchsorted(np.flatnonzero(units == _QUOTE), ends) % 2 == 0]
                if not len(ends):
                    raise Line(text.path, line, text.lines(units[:200])[0]).error(
                        f"a row may have {BLOCK} characters"
                    )
                length = int(outside[-1] if len(outside) else ends[-1])
            yield _LineBlock(start, start + length, line)
            start = start + length
            line = line + int((ends <= length).sum())

    def _rows(self, block: _LineBlock) -> tuple[Sequence[int], list[str]]:
        """Return the number of each row's first line, and the rows."""
        lines = self._text.lines(self._text.units(block.start, block.stop))
        numbers: Sequence[int] = range(block.line, block.line + len(lines))
        if not lines[-1]:
            lines = lines[:-1]
            numbers = numbers[:-1]
        whole = "".join(lines)
        if "\0" in whole:
            at = next(i for i, line in enumerate(lines) if "\0" in line)
            raise self._line(numbers[at], lines[at]).error(
                "the file is damaged here. Copy it again"
            )
        if '"' not in whole and "".join(line[:1] or "?" for line in lines).isdecimal():
            return numbers, lines
        rows: dict[int, str] = {}
        numbered = zip(numbers, lines, strict=True)
        for number, line in numbered:
            if self._dialect.is_row(line):
                while line.count('"') % 2:
                    if (more := next(numbered, None)) is None:
                        raise self._line(number, line).error("a quote is not closed. Close it")
                    line = f"{line} {more[1]}"
                rows[number] = line
        return list(rows), list(rows.values())

    def _line(self, number: int, row: str) -> Line:
        return Line(self._text.path, number, row)

    def _check(self, numbers: Sequence[int], rows: Sequence[str]) -> None:
        delimiter = self._dialect.delimiter
        wanted = len(self._dialect.names)
        counts = set(map(operator.methodcaller("count", delimiter), rows))
        if delimiter != BLANKS and counts <= {wanted - 1} and not any('"' in row for row in rows):
            return
        for number, row in zip(numbers, rows, strict=True):
            found = split(row, delimiter)
            if len(found) < wanted or any(cell.strip() for cell in found[wanted:]):
                fix = (
                    "If the file is cut off here, copy it again; else fix or remove the line"
                    if len(found) < wanted
                    else "With decimal commas, part the cells by semicolons or tabs"
                    if delimiter == ","
                    else "Fix or remove the line"
                )
                raise self._line(number, row).error(
                    f"it has {len(found)} cells, but the header in line {self._dialect.line + 1} "
                    f"has {wanted}. {fix}"
                )

    def _check_end(self, numbers: Sequence[int], rows: Sequence[str]) -> None:
        """Refuse a last row with no line end, if its last cell is shorter than any before it."""
        (last_unit,) = self._text.units(self._text.length - 1, self._text.length)
        if len(rows) < _ENOUGH_ROWS or last_unit in (_LF, _CR):
            return
        *before, last = (len(split(row, self._dialect.delimiter)[-1]) for row in rows)
        if last < min(before):
            raise self._line(numbers[-1], rows[-1]).error(
                "the file seems to be cut off within this row. Copy it again; if it is whole, end "
                "the line"
            )

    def _read_all(
        self, names: Sequence[str], start: int, stop: int, text: Collection[str]
    ) -> dict[str, Nested]:
        if twice := [name for name in names if self._dialect.names.count(name) > 1]:
            header = self._line(self._dialect.line + 1, self._dialect.header)
            raise header.error(f"the column '{twice[0]}' is there twice. Rename one")
        blocks = blocks_between(self._borders, start, stop) if stop > start and names else ()
        pieces: list[list[Nested]] = [[] for _ in names]
        for block in blocks:
            low = int(self._borders[block])
            columns = self._parsed(block, tuple(names), frozenset(text))
            for held, column in zip(pieces, columns, strict=True):
                held.append(column.cut(max(start - low, 0), stop - low))
        return {name: _joined(held) for name, held in zip(names, pieces, strict=True)}

    def _parse(self, block: int, names: Sequence[str], text: Collection[str]) -> list[Nested]:
        numbers, rows = self._rows(self._blocks[block])
        if not rows:
            return [Nested(np.zeros(0, np.int64)) for _ in names]
        places = [self.branches[name] for name in names]
        with suppress(ValueError, OverflowError):
            return list(map(Nested, self._parse_quickly(rows, places)))
        table = [split(row, self._dialect.delimiter) for row in rows]
        columns = []
        for name, place in zip(names, places, strict=True):
            words = [row[place] for row in table]
            known = {}
            for word in dict.fromkeys(words):
                try:
                    known[word] = cells.number(
                        word, self._decimal, has_thousands=self._has_thousands
                    )
                except cells.CellError as error:
                    if name in text:
                        columns.append(Nested(np.array(words)))
                        break
                    at = words.index(word)
                    raise self._line(numbers[at], rows[at]).error(f"{name}: {error}") from None
            else:
                numbers_in_cells = np.array([known[word] for word in words], object)
                columns.append(numbers_of(numbers_in_cells, self, name))
        return columns

    def _parse_quickly(self, rows: list[str], places: Sequence[int]) -> list[Array]:
        """Parse with NumPy. It raises on any cell that is not a plain number with our mark."""
        delimiter = self._dialect.delimiter
        if self._decimal != ".":
            if delimiter == ",":
                raise ValueError("decimal commas between quotes")
            swapped = "\n".join(rows).replace(".", "!").replace(",", "." if self._decimal else "!")
            rows = swapped.split("\n")
        first = split(rows[0], delimiter)
        long = [first[at].strip().isdecimal() and len(first[at]) >= _EXACT_DIGITS for at in places]
        table = np.loadtxt(
            rows,
            [(f"f{i}", np.int64 if is_long else np.float64) for i, is_long in enumerate(long)],
            comments=None,
            delimiter=None if delimiter == BLANKS else delimiter,
            usecols=places,
            ndmin=1,
            quotechar='"',
        )
        columns = [table[f"f{i}"].copy() for i in range(len(places))]
        if any(each.dtype.kind == "f" and (np.abs(each) >= 2**53).any() for each in columns):
            raise OverflowError("a whole number may have been rounded")
        return columns


def _joined(pieces: Sequence[Nested]) -> Nested:
    """Return the pieces of a column as one. If some hold words, all do."""
    values = [piece.values for piece in pieces]
    if any(each.dtype.kind == "U" for each in values):
        words = [each if each.dtype.kind == "U" else np.char.mod("%.15g", each) for each in values]
        return Nested(np.concatenate(words))
    return Nested.join(pieces) if pieces else Nested(np.zeros(0, np.int64))
