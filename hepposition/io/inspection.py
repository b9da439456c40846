"""What a file holds, and how it would be read."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from hepposition.errors import InputError
from hepposition.io import guess, reading
from hepposition.io.files import Name, locate
from hepposition.io.formats import allpix, roi
from hepposition.io.formats.ntuple import layout as ntuple
from hepposition.io.root.file import RootFile, is_root, opened

_ADVICE = {
    "ntuple": "Hits in hepposition's ntuple, which needs no [input].",
    "rce": "An RCE ntuple. It has no geometry: save the set-up below, and fix the marked lines.",
    "allpix": "Objects simulated by Allpix Squared, with their geometry: no --setup is needed.",
    "charge_res": "The 3-Master's residuals, with no hits: for `resolution` and `compare` only.",
    "roi": "ROI text of one plane. The other planes' files are read from the folders beside it.",
    "unknown": "No known format. Save the set-up below, and fix the marked lines.",
}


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
        `ntuple`, `rce`, `allpix`, `charge_res`, `roi`, `unknown`, or the kind of another file of
        ours, such as `calibration`.
    advice
        What the format is, and what to do next.
    entries
        Entries of the longest tree, or events of a text file.
    trees
        Every TTree and RNTuple.
    setup
        TOML text: the set-up that the file carries, or else one to start from, whose guesses
        are marked.
    """

    file: str
    format: str
    advice: str
    entries: int
    trees: tuple[TreeSummary, ...] = ()
    setup: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes by name, in the types of JSON."""
        return dataclasses.asdict(self) | {"trees": list(map(dataclasses.asdict, self.trees))}

    def _heading(self) -> str:
        return f"{self.file}: {self.format}, {self.entries} entries\n{self.advice}"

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


def inspect(file: Name) -> Inspection:
    """List a file's trees, recognise its format, and give a set-up for it.

    Parameters
    ----------
    file
        A path or URL.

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
    name = locate(file)
    if not is_root(name):
        reading.require_roi(name)
        return Inspection(name, "roi", _ADVICE["roi"], roi.count_events(name))
    with opened(name) as root:
        trees = tuple(
            TreeSummary(tree.name, tree.entries, tree.types())
            for tree in map(root.tree, root.trees)
        )
        entries = max((tree.entries for tree in trees), default=0)
        if (kind := root.header("kind")) not in (None, ntuple.KIND):
            advice = f"Written by hepposition {root.header('package_version')}."
            return Inspection(name, str(kind), advice, entries, trees)
        kind = reading.recognise(root) or "unknown"
        try:
            setup, advice = _setup(root, kind), _ADVICE[kind]
        except InputError as error:
            setup, advice = None, str(error)
        return Inspection(name, kind, advice, entries, trees, setup)


def _setup(root: RootFile, kind: str) -> str | None:
    if kind == "allpix":
        return allpix.stored_setup(root).to_toml()
    if kind == "charge_res":
        return None
    return root.header("setup") or guess.starting_setup(root, kind)
