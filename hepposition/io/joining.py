"""Runs that have a table file for each plane, read as the tables of one input."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from hepposition.detector import Setup
from hepposition.detector.setup import sensitive
from hepposition.detector.source import InputSection
from hepposition.events import Events
from hepposition.findings import record
from hepposition.io.formats.general import AnyTableReader, table_named_in
from hepposition.io.parts import Part
from hepposition.io.reader import InputFile, Reader, open_input
from hepposition.io.registry import reader_of
from hepposition.io.table import NamedTables
from hepposition.io.tables.mappings import POSITIONS
from hepposition.io.tables.reader import TableReader


def holds_one_plane(reader: Reader, file: InputFile, setup: Setup) -> bool:
    """Return whether a file is a table of one plane, to be joined with those of the others."""
    return isinstance(reader, AnyTableReader) and reader.holds_one_plane(file, setup)


def plan(names: Sequence[str], setup: Setup, size: int | None) -> list[Part]:
    """Return the parts of one run, whose files are given in the order of the planes."""
    with _open_all(names) as files:
        for file in files:
            record(*_reader_of(file, setup).check(file, setup))
        first = _reader_of(files[0], setup)
        return _joined(files, setup).plan(
            first.name, size, files=names, counts_from_zero=first.counts_from_zero
        )


def read(part: Part, setup: Setup) -> Events:
    """Return the events of one part of such a run."""
    with _open_all(part.files) as files:
        return _joined(files, setup).read(part)


@contextmanager
def _open_all(names: Sequence[str]) -> Iterator[list[InputFile]]:
    with ExitStack() as stack:
        yield [stack.enter_context(open_input(name)) for name in names]


def _reader_of(file: InputFile, setup: Setup) -> AnyTableReader:
    reader = reader_of(file, setup)
    assert isinstance(reader, AnyTableReader), "only these readers report a file of one plane"
    return reader


def _joined(files: Sequence[InputFile], setup: Setup) -> TableReader:
    """Return the reader of a table for each plane. A table is named by its plane's index."""
    tables = {}
    sources: dict[str, InputSection] = {}
    for plane, file in zip(map(str, sorted(sensitive(setup))), files, strict=True):
        reader = _reader_of(file, setup)
        sources[plane] = reader.input_section(file, setup)
        tables[plane] = table_named_in(sources[plane], reader.tables(file, setup))
    planes = tuple(map(str, range(len(setup.planes))))
    keys = {"tree": planes}
    for key in (*POSITIONS, "charge"):
        expressions = {plane: getattr(source, key) for plane, source in sources.items()}
        if len(set(expressions.values())) > 1:
            default = "1" if key == "charge" else "0"
            keys[key] = tuple(expressions.get(plane) or default for plane in planes)
    source = next(iter(sources.values())).model_copy(update=keys)
    name = f"{files[0].name} and {len(files) - 1} more"
    return TableReader(NamedTables(name, tables), setup, source)
