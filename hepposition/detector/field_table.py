"""A user's table of the electric field against depth: its file, and what makes it valid."""

from __future__ import annotations

import itertools
import math
import os
import re
from pathlib import Path
from typing import Any, TypeAlias

from hepposition.common.text import Line, read_text
from hepposition.detector.units import LENGTH, Unit
from hepposition.errors import InputError, suggest

FieldTable: TypeAlias = tuple[tuple[float, float], ...]

FIELD_MODELS = ("linear", "double-peak")
_STRENGTH = Unit(
    "an electric field",
    {"V/µm": 1, "V/mm": 1e-3, "V/cm": 1e-4, "kV/cm": 0.1, "kV/mm": 1, "V/m": 1e-6, "MV/m": 1},
)
# A TCAD cut often lacks the implants. A table may miss each face by this fraction of the thickness.
_END_TOLERANCE = 0.02
# It starts like a comment, and would hide a row.
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")
_COLUMNS = "the depth below the pixels in µm, and the field in V/µm"


def resolve_field(value: Any, folder: Path) -> Any:
    """Return `sensor.field` with a file's name, relative to `folder`, replaced by its rows."""
    if not isinstance(value, str | os.PathLike):
        return value
    if isinstance(value, str) and (word := value.strip().lower()) in FIELD_MODELS:
        return word
    path = folder / Path(value).expanduser()
    if not (os.fspath(value).strip() and os.path.exists(path)):  # noqa: PTH110 (over-long names)
        raise InputError(
            f"sensor.field: '{path!s:.200}' is neither a model of the field nor a table's file. "
            f"{suggest(os.fspath(value), FIELD_MODELS)}"
        )
    return read_field_table(path)


def read_field_tables(data: dict[str, Any], folder: Path) -> None:
    """Read the tables that a set-up's sensors name into its keys, so that it needs no file."""
    planes = data.get("planes")
    for owner in [data, *(planes if isinstance(planes, list) else ())]:
        sensor = owner.get("sensor") if isinstance(owner, dict) else None
        if isinstance(sensor, dict):
            for key in [key for key in sensor if str(key).lower() == "field"]:
                sensor[key] = resolve_field(sensor[key], folder)


def read_field_table(path: Path) -> list[list[float]]:
    """Read rows of a depth and a field, and return them in µm and V/µm.

    Blanks, commas or semicolons part the columns. Lines of text or comments before the first row
    may give the columns' units in brackets, and with them their order.
    """
    rows: list[list[float]] = []
    units = {LENGTH: 1.0, _STRENGTH: 1.0}
    for number, text in enumerate(read_text(path, "field table").split("\n"), 1):
        line = Line(path, number, text.strip())
        if _SPREADSHEET_ERROR.search(text):
            raise line.error("a cell holds a spreadsheet's error. Fix or remove the line")
        words = _words(text.partition("#")[0])
        if not rows and not (words and _is_number(words[0])) and not _is_damaged_row(words):
            named = _units(line)
            units = named if len(named) == len(units) else units | named
        elif words:
            values = [line.value(word) for word in words]
            if len(values) != len(units):
                raise line.error(f"expected 2 numbers: {_COLUMNS}")
            scaled = {unit: x * units[unit] for unit, x in zip(units, values, strict=True)}
            rows.append([scaled[LENGTH], scaled[_STRENGTH]])
    try:
        check_table(tuple((depth, field) for depth, field in rows))
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from None
    return rows


def _words(text: str) -> list[str]:
    text = text.replace('"', "").strip().strip(",; \t")
    words = re.split(r"\s*;\s*|\s*,\s+|\s+,\s*|\s+", text)
    return words if len(words) > 1 else text.split(",") if text else []


def _is_number(word: str) -> bool:
    return re.fullmatch(r"[-+−]?([\d.,]+(e[-+]?\d+)?|nan|inf)", word.lower()) is not None


def _is_damaged_row(words: list[str]) -> bool:
    """Tell a row with text in place of its depth from a title, which is skipped."""
    return len(words) == 2 and _is_number(words[1].rpartition(",")[2])


def _units(header: Line) -> dict[Unit, float]:
    """Return the factors to µm and V/µm of the units that a line has in brackets, in its order."""
    factors = {}
    for name in re.findall(r"[\[(]([^\][()]++)[\])]", header.text):
        unit = _STRENGTH if re.match(r"\s*[km]?v\b", name.lower()) else LENGTH
        try:
            factors[unit] = unit(f"1 {name}")
        except ValueError as error:
            # Other words in brackets are no unit. A wrong depth is caught by the table's range.
            if unit is _STRENGTH:
                raise header.error(str(error)) from None
    return factors


def as_rows(value: Any) -> FieldTable:
    """Return a list or array of pairs as a table, or raise a ValueError that says what one is."""
    try:
        table = tuple((float(LENGTH(depth)), float(_STRENGTH(field))) for depth, field in value)
    except (TypeError, ValueError):
        raise ValueError(
            f"expected {' or '.join(FIELD_MODELS)}, a file, or rows such as [[0, 6], [150, 4]] "
            f"with {_COLUMNS}; not {value!r:.80}"
        ) from None
    if not all(math.isfinite(number) for row in table for number in row):
        raise ValueError("the field table holds a NaN or an infinity. Fix or remove that row")
    return table


def check_table(table: FieldTable, thickness: float | None = None) -> None:
    """Raise a ValueError with the cause, unless the rows are a field across this thickness."""
    if len(table) < 2:
        raise ValueError(f"a field table needs 2 rows or more, each with {_COLUMNS}")
    for (before, _), (depth, _) in itertools.pairwise(table):
        if depth <= before:
            raise ValueError(
                f"the depths of a field table must rise, but {depth:g} µm follows {before:g} µm. "
                "Sort the rows from the pixels to the back, and give each depth once"
            )
    for depth, field in table:
        if field < 0:
            raise ValueError(
                f"the field table is negative at {depth:g} µm, where carriers would drift "
                "backwards. Give the field's magnitude"
            )
    inside = table if thickness is None else [row for row in table if 0 <= row[0] <= thickness]
    if not any(field for _, field in inside or table):
        raise ValueError("the field table is 0 everywhere, so no charge would drift")
    first, last = table[0][0], table[-1][0]
    if thickness and max(abs(first), abs(last - thickness)) > _END_TOLERANCE * thickness:
        raise ValueError(
            f"the field table runs from {first:g} to {last:g} µm, but the sensor from 0 at the "
            f"pixels to its thickness of {thickness:g} µm. Give rows from face to face, with the "
            "depth in µm"
        )
