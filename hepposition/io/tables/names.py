"""The column names by which a table of hits or clusters is read with no `[input]`."""

from __future__ import annotations

import keyword
import re
from contextlib import suppress
from typing import Any

from hepposition.detector.units import LENGTH
from hepposition.io.table import ColumnTable

# For each key of [input], the names that its column may have, the likeliest first.
NAMES = {
    "event": ("event", "event_number", "event_id", "evt", "trigger", "trigger_number", "entry"),
    "plane": ("plane", "plane_id", "layer", "detector", "sensor"),
    "col": ("col", "column", "strip"),
    "row": ("row",),
    "charge": ("charge", "adc", "tot", "signal"),
    "x": ("x",),
    "y": ("y",),
    "size_x": ("size_x",),
    "size_y": ("size_y",),
    "track_x": ("track_x",),
    "track_y": ("track_y",),
    "track_x_err": ("track_x_err",),
    "track_y_err": ("track_y_err",),
}
_LENGTHS = ("x", "y", "track_x", "track_y", "track_x_err", "track_y_err")
# A longer name is none of these, and would make the pattern slow.
_LONGEST = 100
_WITH_UNIT = re.compile(r"(.*?)\s*(?:[\[(/]\s*(.*?)\s*[\])]?|_(um|mm|cm))")


def _name_and_unit(column: str) -> tuple[str, str]:
    """Return a column's name without case, blanks and underscores, and its unit as in `x [mm]`."""
    match = _WITH_UNIT.fullmatch(column := column.strip().lower()[:_LONGEST])
    name, unit = (match[1], match[2] or match[3] or "") if match else (column, "")
    return re.sub(r"[\s_.-]", "", name), unit


def is_known(column: str) -> bool:
    """Return whether a column has one of the names."""
    name = _name_and_unit(column)[0].removeprefix("hit").removeprefix("cluster")
    return any(name == _name_and_unit(known)[0] for names in NAMES.values() for known in names)


def columns_of(table: ColumnTable) -> dict[str, str]:
    """Return the column for each key that has one. Hits come before clusters.

    A name may start with `hit_` or `cluster_`, as in our ntuple.
    """
    own: dict[str, str] = {}
    # Of `X` and `x`, the one that is spelt as ours counts, whatever the order of the columns.
    for column in sorted(table.branches, key=lambda name: name != name.lower()):
        own.setdefault(_name_and_unit(column)[0], column)

    def first(key: str, prefix: str) -> str | None:
        wanted = (start + _name_and_unit(name)[0] for start in (prefix, "") for name in NAMES[key])
        return next((own[name] for name in wanted if name in own), None)

    has_hits = first("col", "hit") or first("row", "hit")
    prefix, others = ("hit", ("x", "y", "size_x", "size_y")) if has_hits else ("cluster", ())
    return {k: found for k in NAMES if k not in others and (found := first(k, prefix))}


def expressions_of(columns: dict[str, str], unit: float) -> dict[str, Any]:
    """Return the keys of `[input]` for these columns, with lengths in `unit` µm.

    A length whose stated unit is not known, such as `x [pixels]`, is left out.
    """
    keys: dict[str, Any] = {}
    for key, column in columns.items():
        if key not in _LENGTHS or not _name_and_unit(column)[1]:
            keys[key] = quoted(column)
        elif stated := unit_of(column):
            keys[key] = f"{quoted(column)} * {stated / unit!r}"
    return keys


def unit_of(column: str) -> float | None:
    """Return the length in µm that a column's name states as its unit, as `x [mm]` does."""
    with suppress(ValueError):
        return float(LENGTH(f"1 {word}")) if (word := _name_and_unit(column)[1]) else None
    return None


def quoted(name: str) -> str:
    """Return the expression for a branch of any name."""
    is_plain = all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))
    return name if is_plain and name.isascii() else f"branch({name!r})"
