"""The `charge_res` ntuple of the 3-Master's own analysis: an entry for each triplet."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io.files import Name, Names, expand, locate
from hepposition.io.parts import PART_HITS, Part, cuts
from hepposition.io.root.file import RootFile, is_root, opened

TREE = "charge_res"
_BRANCHES = ("dx3tree", "clqAiiitree", "clqBiiitree", "clqCiiitree", "nrowBtree", "evt")


def recognises(root: RootFile) -> bool:
    """Return whether the file has the tree."""
    return TREE in root.trees


def plan(root: RootFile, setup: Setup, size: int | None) -> list[Part]:
    """Refuse: there are no hits to read."""
    raise InputError(
        f"{root.name}: a charge_res ntuple holds residuals and no hits, so it serves `resolution` "
        "and `compare` only, and not beside files of hits. Give the run's ROI text files."
    )


def is_charge_res(file: Name) -> bool:
    """Return whether a file is a `charge_res` ntuple."""
    if not is_root(locate(file)):
        return False
    with opened(locate(file)) as root:
        return recognises(root)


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
            if not (sound := np.isfinite(residual) & np.isfinite(size)).all():
                lost = np.count_nonzero(~sound)
                text = f"{file}: {lost} triplets with no residual are left out."
                record(kinds.RESIDUALS_UNDEFINED(text, triplets=lost))
            yield {
                "residual": -1000 * residual[sound].astype(np.float64),
                "charge": 1000 * np.stack(charges, axis=1)[sound].astype(np.float64),
                "size": size[sound].astype(np.int32),
                "event": event[sound].astype(np.int64),
            }
