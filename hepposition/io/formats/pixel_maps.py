"""Files with a number for each pixel: matrices and tables, as text or from NumPy."""

from __future__ import annotations

import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, read_only
from hepposition.common.text import Line, read_text
from hepposition.errors import InputError
from hepposition.io.files import cached_per_file, first_bytes
from hepposition.io.formats.delimited import cells
from hepposition.io.formats.delimited.dialect import BLANKS, split

# A map of this many pixels takes 128 MiB. The largest chips have under 10 million.
MAX_PIXELS = 2**24
# All maps of one file, in bytes.
MAX_BYTES = 2**29
# A text table for a million pixels stays within these, and takes under a gigabyte to read.
MAX_LINES = 1_100_000
MAX_CELLS = 8_000_000
# The name of the only map in a file that names none.
UNNAMED = ""

# Enough for four maps in each of 64 planes.
_CACHED_FILES = 256
# So many of the last lines determine the delimiter.
_TRIAL_LINES = 50
_INDEX_NAMES = (
    {"col", "column", "x", "pixel_x", "strip", "channel"},
    {"row", "y", "pixel_y"},
)
_UNIT = re.compile(r"\s*(\[[^\[\]]{0,40}\]|\([^()]{0,40}\))")
_NO_CELLS = re.compile(r'[\s;,|"]*')
# A spreadsheet's errors, such as #N/A and #DIV/0!, start no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]{3,6}[!?])")
_QUOTED = re.compile(r'"[^"]*"')
_BLANKS_BETWEEN_CELLS = re.compile(r"[^,\s]\s++[^,\s]")
_NUMPY_FAULTS = (
    *(ValueError, OSError, EOFError, RuntimeError, MemoryError, OverflowError, SyntaxError),
    *(TokenError, zipfile.BadZipFile, zlib.error),
)


class MapLayout(NamedTuple):
    """What a file must fit: the sensor's pixels, and how the user says that it is arranged.

    `names` are the columns after `col` and `row` in a table that has no header.
    """

    columns: int
    rows: int
    transpose: bool = False
    names: tuple[str, ...] = (UNNAMED,)


@dataclass(frozen=True)
class _TextNumbers:
    """The numbers of a text file as `[line, cell]`, those lines, and the names in its header.

    `other_header` is a line above them with a word for each column, but no `col` and `row`.
    """

    values: Array
    lines: Sequence[Line]
    header: Sequence[str]
    other_header: Line | None


def _read_maps(file: str, layout: MapLayout) -> Mapping[str, Array]:
    """Return a file's maps by their names in lower case, as `[col, row]`, with NaN for no value."""
    if layout.columns * layout.rows > MAX_PIXELS:
        raise InputError(f"{file}: a map may have {MAX_PIXELS} pixels. Check the sensor's size.")
    if first_bytes(file, 6).startswith((b"\x93NUMPY", b"PK\x03\x04")):
        arrays = _numpy_arrays(file)
        maps = {name: _from_matrix(file, array, layout) for name, array in arrays.items()}
    else:
        maps = _from_text(file, _text_numbers(Path(file)), layout)
    return {name: read_only(values) for name, values in maps.items()}


read_maps = cached_per_file(_read_maps, _CACHED_FILES)


def _numpy_arrays(file: str) -> dict[str, Array]:
    """Return the array of an `.npy` file, or those of an `.npz` file."""
    try:
        if not first_bytes(file, 2).startswith(b"PK"):
            return {UNNAMED: np.load(file, mmap_mode="r", allow_pickle=False)}
        with Path(file).open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            if sum(member.file_size for member in archive.zip.infolist()) > MAX_BYTES:
                raise ValueError(f"its arrays have over {MAX_BYTES >> 20} MiB")
            arrays = {name.lower(): archive[name] for name in archive.files}
    except _NUMPY_FAULTS as error:
        raise InputError(
            f"{file}: cannot read this NumPy file: {error!s:.100}. Save plain arrays of numbers, "
            "with numpy.save or numpy.savez."
        ) from None
    if not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise InputError(f"{file}: this archive is not from NumPy. Save a workbook as CSV.")
    return arrays


def _fits(shape: tuple[int, ...], layout: MapLayout) -> bool:
    """Return whether a matrix has the sensor's shape. That of strips may lie either way."""
    wanted = (layout.columns, layout.rows) if layout.transpose else (layout.rows, layout.columns)
    return [n for n in shape if n != 1] == [n for n in wanted if n != 1]


def _from_matrix(file: str, matrix: Array, layout: MapLayout) -> Array:
    """Return a matrix as `[col, row]`."""
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{file}: an array holds {matrix.dtype!s:.80}. Save plain numbers.")
    if not _fits(matrix.shape, layout):
        order = "columns × rows" if layout.transpose else "rows × columns"
        fix = "Check the file, and sensor.columns and sensor.rows. A table needs col and row."
        if _fits(matrix.shape[::-1], layout):
            fix = f"Set charge_calibration.transpose = {str(not layout.transpose).lower()}."
        raise InputError(
            f"{file}: the matrix has {' × '.join(map(str, matrix.shape)) or 1} numbers, and is "
            f"read as {order}. But the sensor has {layout.columns} columns and {layout.rows} "
            f"rows. {fix}"
        )
    oriented = matrix if layout.transpose else matrix.T
    return np.array(oriented, np.float64).reshape(layout.columns, layout.rows)


def _from_text(file: str, text: _TextNumbers, layout: MapLayout) -> dict[str, Array]:
    """Return the maps of a table with a line for each pixel, or else the one map of a matrix."""
    if text.header:
        return _from_table(text, text.header, layout)
    values = text.values
    for matrix in (values, *_without_labels(values)):
        if _fits(matrix.shape, layout):
            return {UNNAMED: _from_matrix(file, matrix, layout)}
    if values.shape[1] == 2 + len(layout.names) and (values[:, :2] == values[:, :2].round()).all():
        if text.other_header is not None:
            raise text.other_header.error("name the pixel's columns col and row in this header")
        return _from_table(text, ["col", "row", *layout.names], layout)
    return {UNNAMED: _from_matrix(file, values, layout)}


def _without_labels(values: Array) -> list[Array]:
    """Return the matrix without a first line or column that only counts from 0, as from pandas."""

    def counts(labels: Array) -> bool:
        return np.array_equal(labels, np.arange(len(labels)))

    found = []
    if counts(values[0]):
        found.append(values[1:])
    if counts(values[:, 0]):
        found.append(values[:, 1:])
    if counts(values[0, 1:]) and counts(values[1:, 0]):
        found.append(values[1:, 1:])
    return found


def _from_table(text: _TextNumbers, names: Sequence[str], layout: MapLayout) -> dict[str, Array]:
    """Return a map for each column but those of the pixel's index."""
    shape = layout.columns, layout.rows
    first = text.lines[0]
    if len(names) * layout.columns * layout.rows * 8 > MAX_BYTES:
        raise first.error(f"{len(names)} columns are too many for this sensor. Remove unused ones")
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise first.error(f"the header above has '{repeated[0]:.40}' twice. Keep one")
    if text.values[:, len(names) :].size or text.values.shape[1] < len(names):
        raise first.error(f"the header above has {len(names)} names. Give one for each column")
    columns = dict(zip(names, text.values.T, strict=True))
    if text.header:
        columns.pop("", None)
    pixel = np.zeros((2, len(text.values)))
    for axis, word in enumerate(("col", "row")):
        given = [name for name in names if name in _INDEX_NAMES[axis]]
        if given:
            pixel[axis] = columns.pop(word if word in given else given[0])
        elif shape[axis] > 1:
            raise first.error(f"the header above has no '{word}'. Add that column")
    is_inside = ((pixel >= 0) & (np.transpose([shape]) > pixel) & (pixel == pixel.round())).all(0)
    if not is_inside.all():
        raise text.lines[int(is_inside.argmin())].error(
            f"this is no pixel of a sensor with {layout.columns} columns and {layout.rows} rows. "
            "Give col and row, counted from 0"
        )
    col, row = pixel.astype(np.int64)
    is_first = np.zeros(len(col), bool)
    is_first[np.unique(col * layout.rows + row, return_index=True)[1]] = True
    if not is_first.all():
        raise text.lines[int(is_first.argmin())].error("this pixel is given twice. Keep one line")
    maps = {}
    for name, values in columns.items():
        maps[name] = np.full(shape, np.nan)
        maps[name][col, row] = values
    return maps


def _check_length(path: Path, text: str) -> None:
    """Refuse a text whose cells would take too much memory."""
    cells_and_more = sum(map(text.count, "\n\t,;|")) + sum(1 for _ in re.finditer(" +", text))
    if text.count("\n") > MAX_LINES or cells_and_more > MAX_CELLS:
        raise InputError(
            f"{path}: as text, a calibration may have {MAX_LINES} lines and {MAX_CELLS} cells. "
            "Save it as matrices in a NumPy file."
        )


def _text_numbers(path: Path) -> _TextNumbers:
    """Return the block of numbers below any titles and header."""
    whole = read_text(path, "charge calibration").replace("\ufeff", "")
    _check_length(path, whole)
    texts = whole.split("\n")
    lines = [
        Line(path, n, text) for n, text in enumerate(texts, 1) if not _NO_CELLS.fullmatch(text)
    ]
    last = [_without_comment(line.text) for line in lines[-_TRIAL_LINES:]]
    last = [text for text in last if _starts_with_numbers(split(text, _delimiter_of(text)))]
    if not last:
        raise InputError(f"{path}: there are no numbers in this file. Give a matrix or a table.")
    delimiter = Counter(map(_delimiter_of, last)).most_common(1)[0][0]
    width = Counter(len(split(text, delimiter)) for text in last).most_common(1)[0][0]

    header: list[str] = []
    other_header = None
    data: list[Line] = []
    rows: list[list[str]] = []
    for line in lines:
        row = split(text, delimiter) if (text := _without_comment(line.text)) else []
        is_numbers = _starts_with_numbers(row)
        names = [] if is_numbers else _header_names(line.text, delimiter)
        if names and (not data or names == header):
            header = names
        elif row and (data or (len(row) == width and (is_numbers or _is_mostly_numbers(row)))):
            data.append(line)
            rows.append(row)
        elif is_numbers and (header or all(map(_is_value, row))) and len(row) > 2:
            raise line.error(f"this line has {len(row)} cells, and others have {width}. Fix it")
        elif not data and len(_names(line.text, delimiter)) == width:
            other_header = line
    if not data:
        raise InputError(f"{path}: there are no numbers in this file. Give a matrix or a table.")
    if header:
        header = _without_text_columns(header, rows)
    values = _numbers(data, rows, width)
    # A delimiter at the end of each line starts no column.
    while values.shape[1] > max(len(header), 1) and not any(r[values.shape[1] - 1] for r in rows):
        values = values[:, :-1]
    return _TextNumbers(values, data, header, other_header)


def _without_text_columns(header: Sequence[str], rows: Sequence[list[str]]) -> list[str]:
    """Empty the columns in which no cell has a number, such as remarks, and return the names."""
    names = list(header)
    for index in range(min(len(header), *map(len, rows))):
        if not any(cells.is_number(row[index][:100]) or _is_truth(row[index]) for row in rows):
            names[index] = ""
            for row in rows:
                row[index] = ""
    return names


def _is_truth(cell: str) -> bool:
    return cell.strip().lower() in ("true", "false")


def _is_mostly_numbers(row: Sequence[str]) -> bool:
    return 2 * sum(cells.is_number(cell[:100]) for cell in row) > len(row)


def _without_comment(text: str) -> str:
    return _COMMENT.split(text, maxsplit=1)[0].strip(" ")


def _delimiter_of(text: str) -> str:
    """Return what parts a line's cells. Commas do so only where nothing else does."""
    text = _QUOTED.sub("0", text)
    for delimiter in ";|":
        if delimiter in text:
            return delimiter
    if "\t" in text and not any(map(_BLANKS_BETWEEN_CELLS.search, text.split("\t"))):
        return "\t"
    return "," if "," in text and not _BLANKS_BETWEEN_CELLS.search(text) else BLANKS


def _starts_with_numbers(row: Sequence[str]) -> bool:
    return bool(row) and all(map(_is_value, row[:2]))


def _is_value(cell: str) -> bool:
    """Return whether a cell is a number, or stands for a missing one."""
    try:
        cells.number(cell, ".", has_thousands=False)
    except cells.CellError:
        return cells.is_number(cell[:100])
    return True


def _names(text: str, delimiter: str) -> list[str]:
    """Return a line's cells as names: in lower case, and without their units."""
    text = _UNIT.sub("", text.strip(" ").removeprefix("#"))
    names = [name.strip().lower() for name in split(text, delimiter)]
    while names and not names[-1]:
        names.pop()
    return names


def _header_names(text: str, delimiter: str) -> list[str]:
    """Return a header's names, or nothing if the line is no header."""
    names = _names(text, delimiter)
    indices = [any(name in own for name in names) for own in _INDEX_NAMES]
    # A title may have the word "row" in it, but then it has other words before that.
    starts_with_index = any(name in own for name in names[:1] for own in _INDEX_NAMES)
    is_header = all(indices) or starts_with_index or (any(indices) and delimiter != BLANKS)
    return names if is_header and len(names) > 1 and not any(map(cells.is_number, names)) else []


def _numbers(lines: Sequence[Line], rows: Sequence[list[str]], width: int) -> Array:
    """Return the cells as `[line, cell]`, with NaN for an empty one."""
    for line, row in zip(lines, rows, strict=True):
        if len(row) < width or any(cell.strip() for cell in row[width:]):
            raise line.error(f"this line has {len(row)} cells, and others have {width}. Fix it")
    text = " ".join(" ".join(row) for row in rows)
    decimal = "," if "," in text and "," in cells.decimal_marks(text) else "."
    has_thousands = cells.groups_thousands(text)
    values = np.empty((len(rows), width))
    for index, (line, row) in enumerate(zip(lines, rows, strict=True)):
        if decimal == ".":
            try:
                values[index] = [float(cell) for cell in row[:width]]
                continue
            except ValueError:
                pass
        try:
            found = [cells.number(c, decimal, has_thousands=has_thousands) for c in row[:width]]
        except cells.CellError as error:
            # A map has no key for its decimal mark.
            cause = re.sub(r"Set input\.decimal.*", "Write it with a point", str(error))
            raise line.error(cause) from None
        values[index] = found
    return values
