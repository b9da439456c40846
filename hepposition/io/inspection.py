"""What a file holds, and how it would be read."""

from __future__ import annotations

import dataclasses
import os
from dataclasses import dataclass
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from hepposition.errors import InputError
from hepposition.io.files import Name, atomic, locate
from hepposition.io.reader import TreeSummary, open_input
from hepposition.io.registry import reader_of


@dataclass(frozen=True, repr=False)
class Inspection:
    """What `inspect` found.

    Attributes
    ----------
    file
        Absolute path or URL.
    format
        `ntuple`, `rce`, `allpix`, `charge_res`, `roi`, `corryvreckan`, `treewriterdut`, `silab`,
        `pybar`, `pymosa`, `parquet`, `hdf5`, `csv`, `eudaq2`, `unknown`, or the kind of another
        file of ours, such as `calibration`.
    advice
        What the format is, and what to do next.
    entries
        Entries of the longest tree, or events of a text file.
    trees
        Every TTree, RNTuple and other table. Of a raw file, each device.
    setup
        TOML text: the set-up that the file carries, or else one to start from, whose guesses
        are marked.
    output
        The file into which `setup` was written, if any.
    """

    file: str
    format: str
    advice: str
    entries: int
    trees: tuple[TreeSummary, ...] = ()
    setup: str | None = None
    output: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes by name, in the types of JSON."""
        return dataclasses.asdict(self) | {"trees": list(map(dataclasses.asdict, self.trees))}

    def _heading(self) -> str:
        written = f"\nWrote the set-up to {self.output}." if self.output else ""
        return f"{self.file}: {self.format}, {self.entries} entries\n{self.advice}{written}"

    def __repr__(self) -> str:
        lines = [self._heading()]
        for tree in self.trees:
            lines.append(f"\n{tree.name}: {tree.entries} entries")
            lines += [f"  {name}: {kind}" for name, kind in tree.branches.items()]
        return _printable("\n".join([*lines, *(["", self.setup] if self.setup else [])]))

    def __rich__(self) -> Group:
        table = Table("tree", "entries", "branch", "type")
        for tree in self.trees:
            for index, branch in enumerate(tree.branches.items() or [("", "")]):
                cells = (*(("", "") if index else (tree.name, str(tree.entries))), *branch)
                table.add_row(*(Text(_printable(cell), overflow="fold") for cell in cells))
            table.add_section()
        setup = [Text(_printable(self.setup), overflow="fold")] if self.setup else []
        return Group(Text(_printable(self._heading())), *([table] if self.trees else []), *setup)


def _printable(text: str) -> str:
    """Return the text without the control characters by which a name could steer a terminal."""
    return "".join(char if char.isprintable() or char == "\n" else "�" for char in text)


def inspect(file: Name, output: Name | None = None, *, overwrite: bool = False) -> Inspection:
    """List a file's trees, recognise its format, and give a set-up for it.

    Parameters
    ----------
    file
        A path or URL.
    output
        A TOML file into which the set-up is written. Jobs warn while it has placeholders.
    overwrite
        Replace an existing output.

    Returns
    -------
    Inspection
        The format, the trees with their branches, and a set-up as TOML text.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = hp.jobs.simulate(hp.Setup.load("toy"), 100, f"{folder}/run.root", seed=1)
    ...     found = hp.jobs.inspect(f"{folder}/run.root")
    >>> found.format, found.entries
    ('ntuple', 100)
    """
    with open_input(locate(file)) as opened:
        found = Inspection(opened.name, **vars(reader_of(opened).describe(opened)))
    if output is None:
        return found
    if found.setup is None:
        raise InputError(f"{file}: there is no set-up to write for this file. {found.advice}")
    with atomic(output, overwrite=overwrite, inputs=[file]) as path:
        path.write_text(found.setup, "utf-8")
    return dataclasses.replace(found, output=os.fspath(output))
