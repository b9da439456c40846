"""What the readers of all formats share whose files consist of trees or other tables."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

from hepposition.detector import Setup
from hepposition.detector.source import InputSection
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import Finding, record
from hepposition.io.guess import SetupGuess, guess_from_columns, starting_setup
from hepposition.io.input_keys import keys_applied_to_tables
from hepposition.io.parts import Part
from hepposition.io.reader import FileDescription, InputFile, Reader, TreeSummary
from hepposition.io.table import FileTables
from hepposition.io.tables import mappings
from hepposition.io.tables.reader import TableReader, errors_name_setup

COMPLETE_THE_SETUP = "Save the set-up below with -o, and fix its marked lines."


class TabularReader(Reader):
    """The reader of a format that the keys of `[input]` can describe.

    A format defines `name`, `advice`, `recognises` and `input_section`. Its tables are the trees
    of a ROOT file, unless it defines `tables` too.
    """

    # What `inspect` says about the format.
    advice: str
    # Whether the event number counts every trigger, so that events with no row can be restored.
    counts_from_zero = False

    @abstractmethod
    def input_section(self, file: InputFile, setup: Setup) -> InputSection:
        """Return the `[input]` with which the file is read."""

    def tables(self, file: InputFile, setup: Setup | None = None) -> FileTables:
        """Return the file's tables."""
        return file.root

    def check(self, file: InputFile, setup: Setup) -> list[Finding]:
        """Return the findings about a file that is about to be read."""
        return []

    def guess(self, file: InputFile) -> SetupGuess:
        """Return what the file reveals about its set-up."""
        tables = self.tables(file)
        return guess_from_columns([tables.tree(name) for name in tables.trees])

    def table_reader(self, file: InputFile, setup: Setup) -> TableReader:
        """Return the reader that builds events from the file's tables."""
        return TableReader(self.tables(file, setup), setup, self.input_section(file, setup))

    def accepts(self, file: InputFile, setup: Setup) -> bool:
        """Decline a file whose tables the user has described."""
        return not is_described(self.tables(file, setup), setup, setup.input)

    def used_keys(self, file: InputFile, setup: Setup) -> set[str]:
        """Return the user's keys that are part of `input_section`, and take effect there."""
        return keys_applied_to_tables(setup.input, self.input_section(file, setup))

    def plan(self, file: InputFile, setup: Setup, size: int | None) -> list[Part]:
        """Check the file, and split its tables into parts."""
        record(*self.check(file, setup))
        reader = self.table_reader(file, setup)
        return reader.plan(self.name, size, counts_from_zero=self.counts_from_zero)

    def read(self, file: InputFile, part: Part, setup: Setup, *, truth: bool) -> Events:
        """Return the events of one part."""
        return self.table_reader(file, setup).read(part)

    def describe(self, file: InputFile) -> FileDescription:
        """List the tables, and give a set-up to start from."""
        return describe_tables(
            self.tables(file),
            self.name,
            self.advice,
            lambda: starting_setup(file.name, self.guess(file)),
        )


def describe_tables(
    tables: FileTables, format: str, advice: str, make_setup: Callable[[], str] | None = None
) -> FileDescription:
    """Return the description of a file of tables. If `make_setup` fails, the advice says why."""
    trees = tuple(
        TreeSummary(tree.name, tree.entries, tree.types())
        for tree in map(tables.tree, tables.trees)
    )
    entries = max((tree.entries for tree in trees), default=0)
    try:
        setup = make_setup() if make_setup else None
    except InputError as error:
        return FileDescription(format, str(error), entries, trees)
    return FileDescription(format, advice, entries, trees, setup)


def is_described(
    tables: FileTables, setup: Setup, source: InputSection, *, wholly: bool = False
) -> bool:
    """Return whether `[input]` is meant for these tables: one has a branch that gives a position.

    With `wholly`, they must have all branches that it names.
    """
    if not mappings.gives_positions(source):
        return False
    # Which rows belong to which plane does not matter here, and may be told by the files.
    any_plane = source.model_copy(update={"plane": source.plane or "0"})
    with errors_name_setup(setup):
        wanted = mappings.hit_mappings(any_plane, setup, "".join(tables.trees[:1]))
    present = [each for each in wanted if each.tree in tables.trees]
    if wholly:
        lacks_branches = any(tables.tree(each.tree).lacks(each.branches) for each in present)
        return len(present) == len(wanted) and not lacks_branches
    return any(
        tables.tree(each.tree).find(branch) for each in present for branch in each.position_branches
    )
