"""Tables with no layout of their own: read as `[input]` says, or else by their columns' names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hepposition.detector import Setup
from hepposition.detector.setup import sensitive
from hepposition.detector.source import InputSection
from hepposition.errors import InputError
from hepposition.findings import Finding
from hepposition.io import findings as kinds
from hepposition.io.formats import silab
from hepposition.io.table import SAMPLE_ENTRIES, ColumnTable, FileTables
from hepposition.io.tables import names, streams
from hepposition.io.tables.reader import named_setup

# The keys of an [input] without positions that apply to a table that is recognised.
_HIT_KEYS = ("plane", "plane_values", "charge", "keep", "tables", "event", "size_x", "size_y")
OPEN_KEYS = (*_HIT_KEYS, "unit", *streams.TRACK_KEYS)
# So many whole numbers within the pixel matrix are indices, and not positions.
_ENOUGH_INDICES = 100


@dataclass(frozen=True)
class TableLayout:
    """How some tables are read: `general` by `[input]`, `named` by names, `silab` or `pymosa`."""

    kind: str
    source: InputSection


def applies(
    tables: FileTables, setup: Setup, source: InputSection, *, wholly: bool = False
) -> bool:
    """Return whether `[input]` is meant for these tables: one has a branch that gives a position.

    With `wholly`, they must have all branches that it names.
    """
    if not streams.describes_trees(source):
        return False
    # Which rows belong to which plane does not matter here, and may be told by the files.
    loose = source.model_copy(update={"plane": source.plane or "0"})
    with named_setup(setup):
        found = streams.hit_streams(loose, setup, "".join(tables.trees[:1]))
    held = [(tables.tree(s.tree), s) for s in found if s.tree in tables.trees]
    if wholly:
        return len(held) == len(found) and not any(table.lacks(s.branches) for table, s in held)
    return any(len(table.lacks(s.origin[1:])) < len(s.origin[1:]) for table, s in held)


def without_trees(source: InputSection) -> InputSection:
    """Return `[input]` for a single table, so that one set-up serves for it and for a tree."""
    view = source.y_strips and source.y_strips.model_copy(update={"tree": None})
    return source.model_copy(update={"tree": None, "track_tree": None, "y_strips": view})


def layout_of(tables: FileTables, setup: Setup, *, in_memory: bool = False) -> TableLayout:
    """Return how to read tables that are not in a ROOT file. One error names all that is missing.

    Data in memory may have been read from a file before, so `[input]` must fit it wholly.
    """
    given = setup.input
    if len(tables.trees) == 1:
        given = without_trees(given)
    elif given.tree is None and (likeliest := table_of_hits(tables)):
        given = given.model_copy(update={"tree": likeliest.name})
    if applies(tables, setup, given, wholly=in_memory):
        return TableLayout("general", given)
    if not in_memory and (kind := silab.recognise(tables)):
        keys = silab.keys_of(tables, kind, setup)
        return TableLayout(kind, streams.with_open_keys(keys, setup, OPEN_KEYS))
    named = str(given.tree).strip("/")
    table = tables.tree(named) if named in tables.trees else table_of_hits(tables)
    unit = 1.0 if streams.describes_trees(given) else given.unit
    keys = names.expressions_of(names.columns_of(table), unit) if table else {}
    if table is None or not keys.keys() & set(streams.POSITIONS):
        if streams.describes_trees(given):
            return TableLayout("general", given)
        raise _lacking(tables, table, setup, keys)
    if "event" in keys:
        keys["event"] = (keys["event"],)
    fitting = [key for key in OPEN_KEYS if not in_memory or _fits(table, given, key)]
    source = streams.with_open_keys(keys | {"tree": table.name}, setup, fitting)
    if _missing(table, setup, dict(source)).keys() - {"plane"} or (
        in_memory and _missing(table, setup, dict(source))
    ):
        raise _lacking(tables, table, setup, dict(source))
    return TableLayout("named", source)


def _fits(table: ColumnTable, source: InputSection, key: str) -> bool:
    """Return whether a key of `[input]` names only columns that the table has."""
    value = getattr(source, key)
    if key in ("plane_values", "tables", "unit", "matched_only") or not value:
        return True
    texts = [text for text in ([value] if isinstance(value, str) else value) if text]
    return not any(
        table.lacks(streams.parsed(text.replace("{plane}", "0"), key, source.tables).branches)
        for text in texts
    )


def table_of_hits(tables: FileTables) -> ColumnTable | None:
    """Return the only table, or the only one whose columns' names give positions."""
    every = [tables.tree(name) for name in tables.trees]
    likely = [each for each in every if names.columns_of(each).keys() & set(streams.POSITIONS)]
    chosen = every if len(every) == 1 else likely
    return chosen[0] if len(chosen) == 1 else None


def _missing(table: ColumnTable | None, setup: Setup, keys: dict[str, Any]) -> dict[str, str]:
    """Return what a table must have and lacks, each with the names that would serve."""
    given = {key for key, value in keys.items() if value}
    missing = {}
    places = [keys[key] for key in streams.POSITIONS if key in given]
    has_lists = table is not None and any(
        table.read(branch, 0, min(table.entries, 1)).levels
        for text in places
        for branch in streams.parsed(text, "col", {}).branches
    )
    if "event" not in given and not has_lists:
        missing["event"] = "the event number (event)"
    has_tracks = given & {"track_x", "track_y"} and streams.only_dut(setup) is not None
    if "plane" not in given and len(sensitive(setup)) > 1 and not has_tracks:
        missing["plane"] = "the plane (plane)"
    if not places:
        return missing | {"position": "a hit's pixel (col, row) or a cluster's position (x, y)"}
    for axis, key in enumerate(("x", "y") if given & {"x", "y"} else ("col", "row")):
        if key not in given and any(setup.sensor_of(p).shape[axis] > 1 for p in sensitive(setup)):
            missing[key] = f"the position along {'xy'[axis]} ({key})"
    return missing


def _lacking(
    tables: FileTables, table: ColumnTable | None, setup: Setup, keys: dict[str, Any]
) -> InputError:
    if table is None:
        return InputError(
            f"{tables.name}: set input.tree to the table of hits. The file has "
            f"{', '.join(tables.trees[:50])}. `hepposition inspect` prints a set-up to start from."
        )
    return InputError(
        f"{tables.name}: no column gives {', nor '.join(_missing(table, setup, keys).values())}. "
        f"It has {', '.join(list(table.branches)[:200])}. Rename the columns, or name them in "
        "[input]."
    )


def check_layout(tables: FileTables, setup: Setup, layout: TableLayout) -> list[Finding]:
    """Return the findings about tables that are read by the names of their columns."""
    source, sensors = layout.source, sensitive(setup)
    if layout.kind == "pymosa" and not source.keep:
        return silab.check_status(tables)
    if layout.kind != "named":
        return []
    table = tables.tree(str(source.tree))
    used = names.columns_of(table)
    if source.col or source.row:
        others = [name for name in table.branches if name not in used.values()]
        if source.charge or not others or all(setup.readout_of(p).binary for p in sensors):
            return []
        text = (
            f"{tables.name}: no column is called charge, so all hits weigh the same. If one of "
            f"{', '.join(others[:20])} holds it, set input.charge; if none, readout.binary."
        )
        return [kinds.CHARGE_NOT_FOUND(text)]
    sample, are_indices = min(table.entries, SAMPLE_ENTRIES), []
    for axis, key in enumerate(("x", "y")):
        if key in used:
            values = table.read(used[key], 0, sample).values
            pixels = max(setup.sensor_of(plane).shape[axis] for plane in sensors)
            inside = (values >= 0) & (values <= pixels) & (values == np.round(values))
            are_indices.append(len(values) >= _ENOUGH_INDICES and inside.all())
    text = (
        f"{tables.name}: x and y are read as positions in µm, but they are whole numbers within "
        'the pixel matrix. If they are pixel indices, set input.col = "x" and input.row = "y".'
    )
    return [kinds.POSITIONS_LIKE_INDICES(text)] if all(are_indices) else []
