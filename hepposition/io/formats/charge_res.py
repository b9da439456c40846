"""The `charge_res` ntuple of the 3-Master's own analysis: an entry for each triplet."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io.files import Name, Names, expand, locate
from hepposition.io.formats.tabular import (
    describe_tables,
    is_described,
)
from hepposition.io.parts import PART_HITS, Part, cuts
from hepposition.io.reader import FileDescription, InputFile, Reader, open_input
from hepposition.io.root.file import opened

TREE = "charge_res"
_BRANCHES = ("dx3tree", "clqAiiitree", "clqBiiitree", "clqCiiitree", "nrowBtree", "evt")


class ChargeResReader(Reader):
    """Recognises the ntuple, and refuses to read hits from it. `read_charge_res` reads it."""

    name = "charge_res"

    def recognises(self, file: InputFile) -> bool:
        """Return whether the file has the tree."""
        return file.is_root and TREE in file.root.trees

    def accepts(self, file: InputFile, setup: Setup) -> bool:
        """Decline a file whose trees the user has described."""
        return not is_described(file.root, setup, setup.input)

    def plan(self, file: InputFile, setup: Setup, size: int | None) -> list[Part]:
        """Refuse: there are no hits to read."""
        raise _no_hits(file)

    def read(self, file: InputFile, part: Part, setup: Setup, *, truth: bool) -> Events:
        """Refuse: there are no hits to read."""
        raise _no_hits(file)

    def describe(self, file: InputFile) -> FileDescription:
        """List the trees. They say nothing about the set-up."""
        advice = "The 3-Master's residuals, with no hits: for `resolution` and `compare` only."
        return describe_tables(file.root, self.name, advice)


def _no_hits(file: InputFile) -> InputError:
    return InputError(
        f"{file.name}: a charge_res ntuple holds residuals and no hits, so it serves `resolution` "
        "and `compare` only, and not beside files of hits. Give the run's ROI text files."
    )


def is_charge_res(file: Name) -> bool:
    """Return whether a file is a `charge_res` ntuple."""
    with open_input(locate(file)) as opened_file:
        return ChargeResReader().recognises(opened_file)


def read_charge_res(files: Names) -> Iterator[dict[str, Array]]:
    """Read the triplets in chunks.

    Yields
    ------
    dict
        `residual` (µm; prediction − middle plane, which is the opposite of the file's sign),
        `charge` (electrons, a column for each plane), `size` (the chip's rows in the middle
        plane's cluster: along x on 25 × 100 µm, and along y on 50 × 50 µm) and `event`.
    """
    for file in map(locate, expand(files)):
        with opened(file) as root:
            tree = root.tree(TREE)
            tree.require(dict.fromkeys(_BRANCHES, "part of a charge_res ntuple"))
            edges = cuts(tree.entries, PART_HITS, [tree.borders(_BRANCHES)])
        for start, stop in itertools.pairwise(edges):
            with opened(file) as root:
                read = [root.tree(TREE).read(name, start, stop) for name in _BRANCHES]
            if any(branch.levels for branch in read):
                raise InputError(f"{file}: charge_res must hold one triplet per entry, not lists.")
            residual, *charges, size, event = (branch.values for branch in read)
            if not (is_finite := np.isfinite(residual) & np.isfinite(size)).all():
                lost = np.count_nonzero(~is_finite)
                text = f"{file}: {lost} triplets with no residual are left out."
                record(kinds.RESIDUALS_UNDEFINED(text, triplets=lost))
            yield {
                "residual": -1000 * residual[is_finite].astype(np.float64),
                "charge": 1000 * np.stack(charges, axis=1)[is_finite].astype(np.float64),
                "size": size[is_finite].astype(np.int32),
                "event": event[is_finite].astype(np.int64),
            }
