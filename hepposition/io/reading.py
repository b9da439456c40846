"""Hand each input file to its reader."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress

from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.events import Events, concatenate
from hepposition.findings import Finding, record
from hepposition.io import joining, plane_files
from hepposition.io.files import Name, Names, expand, locate
from hepposition.io.formats import general, memory
from hepposition.io.input_keys import check_input_keys, keys_applied_to_tables
from hepposition.io.parts import Part
from hepposition.io.reader import InputFile, Reader, open_input
from hepposition.io.registry import reader_named, reader_of
from hepposition.io.tables.reader import TableReader
from hepposition.io.unchecked import check_guesses


def plan(files: Names, setup: Setup, *, size: int | None = None) -> list[Part]:
    """Check each file, and split the input in order into parts.

    Parameters
    ----------
    files
        Paths, globs or URLs. Where one file stands for all files of its run, that run is read
        once. Tables that hold one plane each are joined, and follow the other files.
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
    planned_runs: set[str] = set()
    of_one_plane: list[str] = []
    for name in map(locate, expand(files)):
        with open_input(name) as file:
            reader = reader_of(file, setup)
            if run_files := reader.run_files(file, setup):
                run = os.path.realpath(run_files[0])
                if run in planned_runs:
                    continue
                planned_runs.add(run)
            record(*_check_keys(reader, file, setup))
            if joining.holds_one_plane(reader, file, setup):
                of_one_plane.append(name)
            else:
                parts += reader.plan(file, setup, size)
    if of_one_plane:
        for names in plane_files.runs_of(of_one_plane, setup):
            parts += joining.plan(names, setup, size)
    return parts


def check_unused_keys(file: Name, setup: Setup) -> list[Finding]:
    """Return a finding if keys of `[input]` have no effect on a file. `plan` does this itself."""
    with open_input(locate(file)) as opened:
        return _check_keys(reader_of(opened, setup), opened, setup)


def _check_keys(reader: Reader, file: InputFile, setup: Setup) -> list[Finding]:
    return check_input_keys(file.name, reader.name, setup, reader.used_keys(file, setup))


def read_part(part: Part, setup: Setup, *, truth: bool = True, results: bool = False) -> Events:
    """Return the events of one part, with their truth if the file has it and `truth` is set.

    With `results`, the events also have the clusters and tracks that a job stored in the file.
    """
    if part.files:
        return joining.read(part, setup)
    reader = reader_named(part.format)
    with open_input(part.file) as file:
        events = reader.read(file, part, setup, truth=truth)
        return reader.with_results(file, part, setup, events) if results else events


def read_table(given: object, setup: Setup) -> Events:
    """Return the events of a table in memory, which is read like one in a file."""
    tables = memory.open_tables(given)
    layout = general.layout_of(tables, setup, in_memory=True)
    used = keys_applied_to_tables(setup.input, layout.source)
    record(*check_input_keys(tables.name, "table", setup, used))
    record(*general.check_layout(tables, setup, layout))
    reader = TableReader(tables, setup, layout.source)
    parts = reader.plan("table", None)
    return concatenate(map(reader.read, parts), len(parts))


def files_read_with(file: Name, setup: Setup) -> Sequence[str]:
    """Return all files of the run, if this one stands for them. Otherwise the list is empty."""
    # A file that cannot be read is refused when it is planned.
    with suppress(InputError), open_input(locate(file)) as opened:
        return reader_of(opened).run_files(opened, setup)
    return ()


def stored_setup(file: Name, *, fitted: bool = True) -> Setup | None:
    """Return the set-up that a file carries, if any.

    Without `fitted` it is the set-up that was given to the job that wrote the file.
    """
    with open_input(locate(file)) as opened:
        return reader_of(opened).stored_setup(opened, fitted=fitted)


def is_simulated(file: Name) -> bool:
    """Return whether a file says that it was simulated, here or by another program."""
    with open_input(locate(file)) as opened:
        return reader_of(opened).is_simulated(opened)


def stored_seed(files: Sequence[str]) -> int | None:
    """Return the seed of an input that is one file which hepposition simulated."""
    if len(files) != 1:
        return None
    with open_input(locate(files[0])) as opened:
        return reader_of(opened).stored_seed(opened)
