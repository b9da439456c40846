"""Tables with no layout of their own: read as `[input]` says, or else by their columns' names."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from hepposition.detector import Setup
from hepposition.detector.setup import sensitive
from hepposition.detector.source import InputSection
from hepposition.errors import InputError
from hepposition.findings import Finding
from hepposition.io import findings as kinds
from hepposition.io.formats.tabular import (
    COMPLETE_THE_SETUP,
    TabularReader,
    is_described,
)
from hepposition.io.reader import FileDescription, InputFile
from hepposition.io.table import SAMPLE_ENTRIES, ColumnTable, FileTables
from hepposition.io.tables import mappings, names

# The keys of an [input] without positions that apply to a table that is recognised.
_HIT_KEYS = ("plane", "plane_values", "charge", "keep", "tables", "event", "size_x", "size_y")
USER_KEYS = (*_HIT_KEYS, "unit", *mappings.TRACK_KEYS)
# So many whole numbers within the pixel matrix are indices, and not positions.
_ENOUGH_INDICES = 100


@dataclass(frozen=True)
class TableLayout:
    """The `[input]` that reads some tables: the user's, or one made from the columns' names."""

    source: InputSection
    by_names: bool


class AnyTableReader(TabularReader):
    """Reads the tables of a container, such as HDF5, whatever their layout."""

    def accepts(self, file: InputFile, setup: Setup) -> bool:
        """Accept every file, since this is the reader that follows `[input]`."""
        return True

    def layout(self, file: InputFile, setup: Setup) -> TableLayout:
        """Return how the file's tables are read."""
        return layout_of(self.tables(file, setup), setup)

    def input_section(self, file: InputFile, setup: Setup) -> InputSection:
        """Return the user's `[input]`, or the one that the columns' names give."""
        return self.layout(file, setup).source

    def check(self, file: InputFile, setup: Setup) -> list[Finding]:
        """Return the findings about columns whose names may mislead."""
        return check_layout(self.tables(file, setup), setup, self.layout(file, setup))

    def holds_one_plane(self, file: InputFile, setup: Setup) -> bool:
        """Return whether the table has event numbers, but nothing that tells the planes apart."""
        try:
            self.table_reader(file, setup)
        except mappings.PlanesUnknown:
            source = self.input_section(file, setup)
            table = table_named_in(source, self.tables(file, setup))
            return bool(source.event) and "plane" not in names.columns_of(table)
        return False


class AnyTreeReader(AnyTableReader):
    """Reads the TTrees and RNTuples of a ROOT file that has no known format."""

    name = "tree"
    advice = f"No known format. {COMPLETE_THE_SETUP}"

    def recognises(self, file: InputFile) -> bool:
        """Return whether this is a ROOT file."""
        return file.is_root

    def layout(self, file: InputFile, setup: Setup) -> TableLayout:
        """Follow an `[input]` that gives positions, or else the names of the branches."""
        if mappings.gives_positions(setup.input):
            return TableLayout(setup.input, by_names=False)
        table = table_of_hits(file.root)
        if table is None or not _has_positions(table):
            trees = ", ".join(file.root.trees[:50]) or "no tree"
            raise InputError(
                f"{file.name}: this format is not recognised, and the set-up has no input.col. The "
                f"file has {trees}. `hepposition inspect` prints a set-up to start from."
            )
        return super().layout(file, setup)

    def describe(self, file: InputFile) -> FileDescription:
        """List the trees, and guess a set-up for them."""
        return dataclasses.replace(super().describe(file), format="unknown")


def table_named_in(source: InputSection, tables: FileTables) -> ColumnTable:
    """Return the table that `input.tree` names, or the first one if that key is unset."""
    return tables.tree(str(source.tree or tables.trees[0]).strip("/"))


def with_default_tree(source: InputSection, tables: FileTables) -> InputSection:
    """Return `[input]` with the tree of these tables.

    A single table is read whatever tree is named, so that one set-up serves for it and for a tree.
    """
    if len(tables.trees) != 1:
        likeliest = table_of_hits(tables) if source.tree is None else None
        return source.model_copy(update={"tree": likeliest.name}) if likeliest else source
    view = source.y_strips and source.y_strips.model_copy(update={"tree": None})
    return source.model_copy(update={"tree": tables.trees[0], "track_tree": None, "y_strips": view})


def layout_of(tables: FileTables, setup: Setup, *, in_memory: bool = False) -> TableLayout:
    """Return how to read some tables. One error names all that is missing.

    Data in memory may have been read from a file before, so `[input]` must fit it wholly.
    """
    given = with_default_tree(setup.input, tables)
    if is_described(tables, setup, given, wholly=in_memory):
        return TableLayout(given, by_names=False)
    named = str(given.tree).strip("/")
    table = tables.tree(named) if named in tables.trees else table_of_hits(tables)
    unit = 1.0 if mappings.gives_positions(given) else given.unit
    keys = names.expressions_of(names.columns_of(table), unit) if table else {}
    if table is None or not keys.keys() & set(mappings.POSITIONS):
        if mappings.gives_positions(given):
            return TableLayout(given, by_names=False)
        raise _lacking(tables, table, setup, keys)
    if "event" in keys:
        keys["event"] = (keys["event"],)
    fitting = [key for key in USER_KEYS if not in_memory or _fits(table, given, key)]
    source = mappings.with_user_keys(keys | {"tree": table.name}, setup, fitting)
    missing = _missing(table, setup, dict(source))
    if not in_memory:
        # A file may hold one plane, and be joined with the files of the others.
        missing.pop("plane", None)
    if missing:
        raise _lacking(tables, table, setup, dict(source))
    return TableLayout(source, by_names=True)


def _has_positions(table: ColumnTable) -> bool:
    return bool(names.columns_of(table).keys() & set(mappings.POSITIONS))


def _fits(table: ColumnTable, source: InputSection, key: str) -> bool:
    """Return whether a key of `[input]` names only columns that the table has."""
    value = getattr(source, key)
    if key in ("plane_values", "tables", "unit", "matched_only") or not value:
        return True
    texts = [text for text in ([value] if isinstance(value, str) else value) if text]
    return not any(
        table.lacks(mappings.parsed(text.replace("{plane}", "0"), key, source.tables).branches)
        for text in texts
    )


def table_of_hits(tables: FileTables) -> ColumnTable | None:
    """Return the only table, or the only one whose columns' names give positions."""
    every = [tables.tree(name) for name in tables.trees]
    likely = [each for each in every if _has_positions(each)]
    chosen = every if len(every) == 1 else likely
    return chosen[0] if len(chosen) == 1 else None


def _missing(table: ColumnTable | None, setup: Setup, keys: dict[str, Any]) -> dict[str, str]:
    """Return what a table must have and lacks, each with the names that would serve."""
    given = {key for key, value in keys.items() if value}
    missing = {}
    places = [keys[key] for key in mappings.POSITIONS if key in given]
    has_lists = table is not None and any(
        table.read(branch, 0, min(table.entries, 1)).levels
        for text in places
        for branch in mappings.parsed(text, "col", {}).branches
    )
    if "event" not in given and not has_lists:
        missing["event"] = "the event number (event)"
    has_tracks = given & {"track_x", "track_y"} and mappings.only_dut(setup) is not None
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
    if not layout.by_names:
        return []
    source = layout.source
    sensors = sensitive(setup)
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
    sample = min(table.entries, SAMPLE_ENTRIES)
    are_indices = []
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
