"""A set-up to start from, guessed from the names and a sample of a file's columns."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

import numpy as np
import tomli_w

from hepposition.common.ragged import Array
from hepposition.detector.sensor import MAX_PIXELS
from hepposition.errors import InputError
from hepposition.io.nested import Nested
from hepposition.io.table import SAMPLE_ENTRIES, ColumnTable
from hepposition.io.tables import names

MOST_PLANES = 32
# Placeholders for the pitch and for the distance between planes, in µm.
# No real set-up has them, so any true value ends the warning.
PITCH = 44.4
GAP = 44_400.0
# The sample is spread, since a table may be sorted by plane.
_SAMPLE_PLACES = 12
# A value with a smaller share of the hits is taken for a corrupt one, and not for a plane.
_PLANE_SHARE = 0.01
# Pixel indices may have so many negative values, such as -1 and -999, for "no hit".
_MOST_PLACEHOLDERS = 2
# For each key, the words that a branch's name may have, the likeliest first.
_WORDS = {
    "col": ("col", "column", "strip", "channel", "chan", "ch", "x", "ix", "position", "pos"),
    "plane": ("plane", "layer", "module", "sensor", "det", "detector", "dut", "roc", "chip"),
    "row": ("row", "y", "iy"),
    "charge": ("charge", "adc", "tot", "signal", "value", "amplitude", "ampl", "ph", "q"),
    "event": ("event", "evt", "ev", "trigger", "frame"),
}
# The keys that take the place of `col` and `row` in a table of clusters.
_POSITIONS = {"col": "x", "row": "y"}


@dataclass
class SetupGuess:
    """The tables of hits, their columns along x and y, the planes' names, and `[input]`."""

    tables: Sequence[ColumnTable]
    axes: tuple[str | None, str | None]
    planes: Sequence[str | None]
    source: dict[str, Any] = field(default_factory=dict)
    first_index: int = 0
    # Of ready-made clusters: µm per unit of the file, or NaN if it does not say.
    unit: float | None = None
    # Sections of the set-up that the format fixes, with `sensor` among them, and their keys.
    known_sections: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    # Dotted keys of single planes, by the plane's index: those that are known, and placeholders.
    plane_keys: dict[int, Mapping[str, object]] = field(default_factory=dict)
    plane_placeholders: dict[int, Mapping[str, float]] = field(default_factory=dict)


def starting_setup(file: str, guess: SetupGuess) -> str:
    """Return TOML that loads, with every guess and placeholder marked."""
    unchecked = {f"planes.{plane}.z": GAP * plane for plane in range(1, len(guess.planes))}
    lines = ["# Check each line marked GUESS, and replace each PLACEHOLDER."]
    lines.append(_pair("name", f"{PurePath(file).stem}, unchecked"))
    for section, keys in guess.known_sections.items():
        lines += ["", f"[{section}]", *(_pair(key, value) for key, value in keys.items())]
    if not guess.known_sections:
        lines += ["", "[sensor]"]
        unchecked = {"sensor.pitch_x": PITCH, "sensor.pitch_y": PITCH} | unchecked
        lines += [f'pitch_{axis} = "{PITCH} um"  # PLACEHOLDER' for axis in "xy"]
        for key, column in zip(("columns", "rows"), guess.axes, strict=True):
            lines.append(f"{key} = {_pixels(guess, column)}  # GUESS")
    for plane, name in enumerate(guess.planes):
        lines += ["", "[[planes]]", *([_pair("name", name)] if name else [])]
        lines.append(f'z = "{GAP * plane / 1000:g} mm"  # PLACEHOLDER')
        for key, value in guess.plane_keys.get(plane, {}).items():
            lines.append(key + _pair("v", value).removeprefix("v"))
        for key, number in guess.plane_placeholders.get(plane, {}).items():
            lines.append(f"{key} = {number}  # PLACEHOLDER")
            unchecked[f"planes.{plane}.{key}"] = number
    source = [f"{_pair(key, value)}  # GUESS" for key, value in guess.source.items()]
    if guess.unit is not None and math.isnan(guess.unit):
        source.append('unit = "1 um"  # GUESS')
        unchecked["input.unit"] = 1.0
    lines += ["", "[input]", *source] if source else []
    if unchecked:
        lines += ["", "# Commands warn of each key that still has the value listed here."]
        lines += ["[input.unchecked]", *(_pair(*pair) for pair in unchecked.items())]
    return "\n".join(lines) + "\n"


def _pixels(guess: SetupGuess, column: str | None) -> int:
    """Return the number of pixels along one side that holds the sample."""
    values = np.concatenate([sampled_numbers(table, column) for table in guess.tables])
    if guess.unit is None:
        needed = values.max(initial=0) + 1 - guess.first_index
    else:
        unit = names.unit_of(column or "") or np.nan_to_num(guess.unit, nan=1)
        needed = 2 * np.abs(values).max(initial=0) * unit / PITCH + 1
    return int(np.clip(needed, 1, MAX_PIXELS))


def guess_from_columns(tables: Sequence[ColumnTable]) -> SetupGuess:
    """Return the table that most likely holds the hits, with the `[input]` that would read it."""
    candidates = [(table, _roles(table)) for table in tables]
    if not candidates:
        raise InputError("The file has no tree, so it holds no hits.")
    table, roles = max(candidates, key=lambda c: ("col" in c[1], len(c[1]), c[0].entries))
    source: dict[str, Any] = {"tree": table.name, "col": "name_of_the_branch"}
    source |= {
        key: _expression(table, name, roles) for key, name in roles.items() if key != "event"
    }
    alike = [other for other, own in candidates if own == roles][:MOST_PLANES]
    if "plane" in roles:
        alike = [table]
        source["plane_values"] = _plane_values(table, roles["plane"])
    elif alike[1:]:
        source["tree"] = [each.name for each in alike]
    index = _head(table, roles.get("col"))
    if "event" in roles and index is not None and not index.levels:
        source["event"] = names.quoted(roles["event"])
    planes = [None] * len(source.get("plane_values", alike))
    guess = SetupGuess(alike, (roles.get("col"), roles.get("row")), planes, source)
    if "col" in roles and _are_positions(table, roles["col"]):
        roles = {_POSITIONS.get(key, key): name for key, name in roles.items()}
        guess.source = {_POSITIONS.get(key, key): text for key, text in source.items()}
        guess.unit = names.unit_of(roles["x"]) or math.nan
        guess.source |= {} if math.isnan(guess.unit) else {"unit": guess.unit}
    else:
        guess.source = {key: text for key, text in source.items() if not key.startswith("size_")}
    unit = guess.source.get("unit", 1.0)
    unlike = {key: name for key, name in roles.items() if names.unit_of(name) not in (None, unit)}
    guess.source |= names.expressions_of(unlike, unit)
    return guess


def _are_positions(table: ColumnTable, column: str) -> bool:
    """Return whether a column holds lengths, and not pixel indices."""
    values = sampled_numbers(table, column)
    has_negatives = len(set(values[values < 0])) > _MOST_PLACEHOLDERS
    return bool(names.unit_of(column) or (values % 1).any() or has_negatives)


def _plane_values(table: ColumnTable, column: str) -> list[Any]:
    values, counts = np.unique(_sample(table, column), return_counts=True)
    common = values[counts >= _PLANE_SHARE * counts.max(initial=0)]
    if common.dtype.kind != "U":
        common = np.unique(common[np.abs(common.astype(np.float64)) < 2**62].astype(np.int64))
    return common[:MOST_PLANES].tolist() or [0]


def _roles(table: ColumnTable) -> dict[str, str]:
    """Return for each key its usual name, or else the plainest one with a likely word.

    Only branches that fit `col` count. `col` and `row` also stand for a cluster's position.
    """
    usual = names.columns_of(table)
    usual |= {key: usual.pop(other) for key, other in _POSITIONS.items() if other in usual}
    words = {
        name: re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())
        for name in sorted(table.branches, key=len)
    }
    roles: dict[str, str] = {}
    for role in _WORDS | usual:
        likely = [name for word in _WORDS.get(role, ()) for name in words if word in words[name]]
        free = [name for name in likely if name not in usual.values()]
        for name in [usual[role], *free] if role in usual else free:
            if name not in roles.values() and _fits(table, name, role, roles.get("col")):
                roles[role] = name
                break
    return roles


def _fits(table: ColumnTable, name: str, role: str, col: str | None) -> bool:
    own = _head(table, name)
    index = _head(table, col)
    if own is None or (own.values.dtype.kind == "U" and role != "plane"):
        return False
    return index is None or all(map(np.array_equal, own.levels, index.levels))


def _head(table: ColumnTable, name: str | None, start: int = 0) -> Nested | None:
    """Return some entries of a column, or None if it cannot be read as numbers or words."""
    if name is not None and not table.lacks([name]):
        with suppress(InputError):
            stop = min(table.entries, start + SAMPLE_ENTRIES)
            return table.read_all([name], start, stop, text=[name])[name]
    return None


def _sample(table: ColumnTable, name: str | None) -> Array:
    starts = range(0, table.entries, max(table.entries // _SAMPLE_PLACES, SAMPLE_ENTRIES))
    heads = (_head(table, name, start) for start in starts)
    return np.concatenate([head.values for head in heads if head is not None] or [np.zeros(0)])


def sampled_numbers(table: ColumnTable, name: str | None) -> Array:
    """Return the finite numbers in a sample that is spread over a column."""
    sample = _sample(table, name)
    values = np.zeros(0) if sample.dtype.kind == "U" else sample.astype(np.float64)
    return np.asarray(values[np.isfinite(values)])


def _expression(table: ColumnTable, name: str, roles: dict[str, str]) -> str:
    """Return the branch, or its largest sample if it has several for each hit."""
    own = _head(table, name)
    index = _head(table, roles.get("col"))
    is_deeper = own is not None and index is not None and len(own.levels) > len(index.levels)
    return f"max({names.quoted(name)})" if is_deeper else names.quoted(name)


def _pair(key: str, value: Any) -> str:
    """Return a key of TOML on one line."""
    if not isinstance(value, list):
        return tomli_w.dumps({key: value}).strip()
    return f"{key} = [{', '.join(_pair('v', item).removeprefix('v = ') for item in value)}]"
