"""Recognise each file's format, and hand the file to its reader."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from hepposition.detector import Setup
from hepposition.detector.setup import sensitive
from hepposition.errors import InputError
from hepposition.events import Events, concatenate
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io import plane_files
from hepposition.io.files import Name, Names, expand, locate
from hepposition.io.formats import allpix, charge_res, general, memory, rce, roi
from hepposition.io.formats.corryvreckan import file_writer, tree_writer_dut
from hepposition.io.formats.general import TableLayout
from hepposition.io.formats.ntuple import reader as ntuple
from hepposition.io.opening import container_of, tables_in
from hepposition.io.parts import Part
from hepposition.io.root.file import RootFile, opened
from hepposition.io.table import FileTables, NamedTables
from hepposition.io.tables import names, streams
from hepposition.io.tables.reader import TableReader
from hepposition.io.unchecked import check_guesses

# The ROOT formats that are recognised by their contents. Each has `recognises`, `plan` and `read`,
# and in `OPEN_KEYS` the keys of an [input] without positions that apply to it.
_KNOWN: dict[str, ModuleType] = {
    "ntuple": ntuple,
    "rce": rce,
    "allpix": allpix,
    "charge_res": charge_res,
    file_writer.FORMAT: file_writer,
    tree_writer_dut.FORMAT: tree_writer_dut,
}


def recognise(root: RootFile) -> str | None:
    """Return the name of a ROOT file's format, if it is one that needs no `[input]`."""
    if ntuple.is_ours(root):
        return "ntuple"
    return next((name for name, module in _KNOWN.items() if module.recognises(root)), None)


def plan(files: Names, setup: Setup, *, size: int | None = None) -> list[Part]:
    """Check each file, and split the input in order into parts.

    Parameters
    ----------
    files
        Paths, globs or URLs. Any or all of a run's ROI text files stand for that run, once.
        Tables that hold one plane each are joined, and follow the other files.
    setup
        Its `[input]` describes the files that are not recognised by their contents.
    size
        Entries in a part. By default a part has about 100 000 events or a million hits,
        whichever is less. The events do not depend on it.
    """
    if size is not None and size < 1:
        raise InputError(f"A part needs at least one entry, not {size}.")
    record(*check_guesses(setup))
    parts: list[Part] = []
    runs: set[Path] = set()
    of_one_plane: list[str] = []
    for file in map(locate, expand(files)):
        if container_of(file) == "roi":
            if (run := roi.files_of(file, setup)[0].resolve()) not in runs:
                runs.add(run)
                parts += roi.plan(file, setup, size)
        elif (own := _plan_file(file, setup, size)) is None:
            of_one_plane.append(file)
        else:
            parts += own
    for group in plane_files.runs_of(of_one_plane, setup) if of_one_plane else ():
        with _joined(group, setup) as (reader, kind):
            parts += reader.plan(kind, size, files=group, counts_from_zero=kind == "silab")
    return parts


def _plan_file(file: str, setup: Setup, size: int | None) -> list[Part] | None:
    """Return a file's parts, or None if it holds one plane of several."""
    with tables_in(file, setup.input.decimal) as tables:
        if isinstance(tables, RootFile) and (known := _own_format(tables, setup)):
            own: list[Part] = _KNOWN[known].plan(tables, setup, size)
            return own
        layout = _layout(tables, setup)
        if layout.kind != "general":
            _check_unused_keys(file, setup, layout.kind, ("tree", *general.OPEN_KEYS))
        record(*general.check_layout(tables, setup, layout))
        try:
            reader = TableReader(tables, setup, layout.source)
        except streams.PlanesUnknown:
            table = tables.tree(str(layout.source.tree or tables.trees[0]).strip("/"))
            if "plane" in names.columns_of(table) or not layout.source.event:
                raise
            return None
        return reader.plan(layout.kind, size, counts_from_zero=layout.kind == "silab")


def _own_format(root: RootFile, setup: Setup) -> str | None:
    """Return the format that a ROOT file is read in, or None if it is read as a table."""
    known = recognise(root)
    if known is None or (not ntuple.is_ours(root) and general.applies(root, setup, setup.input)):
        return None
    if ntuple.is_ours(root):
        # Our files come from a source that [input] describes, and it has been applied to them.
        carried = ntuple.stored_setup(root)
        if not (streams.describes_trees(setup.input) or (carried and carried.input == setup.input)):
            _check_unused_keys(root.name, setup, known, ())
    else:
        _check_unused_keys(root.name, setup, known, getattr(_KNOWN[known], "OPEN_KEYS", ()))
    return known


def _layout(tables: FileTables, setup: Setup) -> TableLayout:
    if not isinstance(tables, RootFile):
        return general.layout_of(tables, setup)
    if streams.describes_trees(setup.input):
        return TableLayout("general", setup.input)
    table = general.table_of_hits(tables)
    if table is None or not names.columns_of(table).keys() & set(streams.POSITIONS):
        raise InputError(
            f"{tables.name}: this format is not recognised, and the set-up has no input.col. The "
            f"file has {', '.join(tables.trees[:50]) or 'no tree'}. `hepposition inspect` prints "
            "a set-up to start from."
        )
    return general.layout_of(tables, setup)


def _check_unused_keys(file: str, setup: Setup, known: str, open_keys: Collection[str]) -> None:
    """Say so if a recognised file is not read as `[input]` asks."""
    given = setup.input.model_dump(exclude_defaults=True, exclude={*streams.ALWAYS_OPEN, "roi"})
    used = () if streams.describes_trees(setup.input) else open_keys
    if unused := [f"input.{key}" for key in given if key not in used]:
        how = "by the names of its columns" if known == "named" else f"in the format '{known}'"
        text = (
            f"{file}: it is read {how}, without {', '.join(unused)}. For [input] to apply, "
            "it must name a tree and branches that are there: check their spelling."
        )
        record(kinds.INPUT_KEYS_UNUSED(text, keys=unused))


@contextmanager
def _joined(files: Sequence[str], setup: Setup) -> Iterator[tuple[TableReader, str]]:
    """Open a file for each plane as the tables of one run, and say how they are read."""
    with ExitStack() as stack:
        each = [stack.enter_context(tables_in(file, setup.input.decimal)) for file in files]
        layouts = [_layout(tables, setup) for tables in each]
        joined = {
            str(plane): tables.tree(str(layout.source.tree or tables.trees[0]).strip("/"))
            for plane, tables, layout in zip(sorted(sensitive(setup)), each, layouts, strict=True)
        }
        keys: dict[str, Any] = {"tree": tuple(map(str, range(len(setup.planes))))}
        for key in (*streams.POSITIONS, "charge"):
            if len({getattr(layout.source, key) for layout in layouts}) > 1:
                own = dict(zip(joined, (getattr(x.source, key) for x in layouts), strict=True))
                keys[key] = tuple(
                    own.get(name) or str(int(key == "charge")) for name in keys["tree"]
                )
        tables = NamedTables(f"{files[0]} and {len(files) - 1} more", joined)
        yield TableReader(tables, setup, layouts[0].source.model_copy(update=keys)), layouts[0].kind


def read_part(part: Part, setup: Setup, *, truth: bool = True, results: bool = False) -> Events:
    """Return the events of one part, with their truth if the file has it and `truth` is set.

    With `results`, an ntuple of ours also gives the clusters and tracks that a job stored.
    """
    if part.format == "roi":
        return roi.read(part, setup)
    if part.files:
        with _joined(part.files, setup) as (reader, _):
            return reader.read(part)
    if part.format not in _KNOWN:
        with tables_in(part.file, setup.input.decimal) as tables:
            return TableReader(tables, setup, _layout(tables, setup).source).read(part)
    with opened(part.file) as root:
        events: Events = _KNOWN[part.format].read(root, part, setup, truth)
        if results and part.format == "ntuple":
            return ntuple.with_results(root, part, setup, events)
    return events


def read_table(given: Any, setup: Setup) -> Events:
    """Return the events of a table in memory, which is read like one in a file."""
    tables = memory.open_tables(given)
    layout = general.layout_of(tables, setup, in_memory=True)
    if layout.kind != "general" and general.applies(
        tables, setup, general.without_trees(setup.input)
    ):
        _check_unused_keys(tables.name, setup, layout.kind, ())
    record(*general.check_layout(tables, setup, layout))
    reader = TableReader(tables, setup, layout.source)
    parts = reader.plan(layout.kind, None)
    return concatenate(map(reader.read, parts), len(parts))


def stored_setup(file: Name, *, fitted: bool = True) -> Setup | None:
    """Return the set-up that a file carries: ours, or the geometry of Allpix Squared.

    Without `fitted` it is the set-up that was given to the job that wrote the file.
    """
    if container_of(name := locate(file)) != "root":
        return None
    with opened(name) as root:
        if recognise(root) == "allpix":
            return allpix.stored_setup(root)
        return ntuple.stored_setup(root, fitted=fitted)


def is_simulated(file: Name) -> bool:
    """Return whether a file says that it was simulated, here or by Allpix Squared."""
    if container_of(name := locate(file)) != "root":
        return False
    with opened(name) as root:
        known = recognise(root)
        return known == "allpix" or (known == "ntuple" and ntuple.is_simulated(root))


def stored_seed(files: Sequence[str]) -> int | None:
    """Return the seed of an input that is one simulated ntuple of ours."""
    if len(files) != 1 or container_of(name := locate(files[0])) != "root":
        return None
    with opened(name) as root:
        seed = root.header("seed") or ""
    return int(seed) if seed.isdecimal() else None
