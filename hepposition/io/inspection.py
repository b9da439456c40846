"""What a file holds, and how it would be read."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from hepposition.errors import InputError
from hepposition.io import guess, reading
from hepposition.io.files import Name, atomic, locate
from hepposition.io.formats import allpix, roi, silab
from hepposition.io.formats.ntuple import layout as ntuple
from hepposition.io.opening import container_of, tables_in
from hepposition.io.root.file import RootFile
from hepposition.io.table import FileTables

_COMPLETE = "Save the set-up below with -o, and fix its marked lines."
_ADVICE = {
    "ntuple": "Hits in hepposition's ntuple, which needs no [input].",
    "rce": f"An RCE ntuple, which has no geometry. {_COMPLETE}",
    "allpix": "Objects simulated by Allpix Squared, with their geometry: no --setup is needed.",
    "charge_res": "The 3-Master's residuals, with no hits: for `resolution` and `compare` only.",
    "roi": "ROI text of one plane. The other planes' files are read from the folders beside it.",
    "unknown": f"No known format. {_COMPLETE}",
    "corryvreckan": "Objects of Corryvreckan's FileWriter. Give its geometry file as --setup, or "
    "complete the set-up below.",
    "treewriterdut": "Corryvreckan's TreeWriterDUT: tracks at one DUT, with their pixels. Give its "
    "geometry file as --setup, or complete the set-up below.",
    "silab": f"SiLab's hits of one plane. Commands take a file for each plane. {_COMPLETE}",
    "pymosa": f"Mimosa26 hits of pymosa, which have no geometry. {_COMPLETE}",
    "parquet": f"A Parquet table. {_COMPLETE}",
    "hdf5": f"Tables in HDF5. {_COMPLETE}",
    "csv": f"A table of delimited text. {_COMPLETE}",
}
_ROI_SETUP = """\
# Check each line marked GUESS. ROI text says nothing of the sensor, the beam or the alignment.
base = "3master"  # GUESS

[beam]
momentum = "4.44 GeV"  # PLACEHOLDER

# Commands warn of each key that still has the value listed here.
[input.unchecked]
"beam.momentum" = 4.44
"""


@dataclass(frozen=True)
class TreeSummary:
    """A tree's name, its number of entries, and the C++ type of each branch."""

    name: str
    entries: int
    branches: Mapping[str, str]


@dataclass(frozen=True, repr=False)
class Inspection:
    """What `inspect` found.

    Attributes
    ----------
    file
        Absolute path or URL.
    format
        `ntuple`, `rce`, `allpix`, `charge_res`, `roi`, `corryvreckan`, `treewriterdut`, `silab`,
        `pymosa`, `parquet`, `hdf5`, `csv`, `unknown`, or the kind of another file of ours, such as
        `calibration`.
    advice
        What the format is, and what to do next.
    entries
        Entries of the longest tree, or events of a text file.
    trees
        Every TTree, RNTuple and other table.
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
    found = _inspected(locate(file))
    if output is None:
        return found
    if found.setup is None:
        raise InputError(f"{file}: there is no set-up to write for this file. {found.advice}")
    with atomic(output, overwrite=overwrite, inputs=[file]) as path:
        path.write_text(found.setup, "utf-8")
    return dataclasses.replace(found, output=os.fspath(output))


def _inspected(name: str) -> Inspection:
    if (container := container_of(name)) == "roi":
        return Inspection(name, "roi", _ADVICE["roi"], roi.count_events(name), setup=_ROI_SETUP)
    with tables_in(name) as tables:
        trees = tuple(
            TreeSummary(tree.name, tree.entries, tree.types())
            for tree in map(tables.tree, tables.trees)
        )
        entries = max((tree.entries for tree in trees), default=0)
        if not isinstance(tables, RootFile):
            kind = silab.recognise(tables) or container
        elif (written := tables.header("kind")) not in (None, ntuple.KIND):
            advice = f"Written by hepposition {tables.header('package_version')}."
            return Inspection(name, str(written), advice, entries, trees)
        else:
            kind = reading.recognise(tables) or "unknown"
        try:
            setup, advice = _setup(tables, kind), _ADVICE[kind]
        except InputError as error:
            setup, advice = None, str(error)
        return Inspection(name, kind, advice, entries, trees, setup)


def _setup(tables: FileTables, kind: str) -> str | None:
    if kind == "charge_res":
        return None
    if isinstance(tables, RootFile):
        if kind == "allpix":
            return allpix.stored_setup(tables).to_toml()
        if stored := tables.header("setup"):
            return stored
    return guess.starting_setup(tables, kind)
