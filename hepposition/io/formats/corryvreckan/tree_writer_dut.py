"""The tree of Corryvreckan's TreeWriterDUT: its tracks at one DUT, and their clusters' pixels."""

from __future__ import annotations

import dataclasses

import numpy as np

from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.io.parts import Part
from hepposition.io.records import NO_TRIGGER, Records
from hepposition.io.root.file import RootFile
from hepposition.io.tables.reader import TableReader
from hepposition.io.tables.streams import only_dut, with_open_keys

FORMAT = "treewriterdut"
OPEN_KEYS = (
    "plane",
    "charge",
    "keep",
    "tables",
    "unit",
    "track_x_err",
    "track_y_err",
    "track_keep",
)
_INTERCEPT = "intercepts.fCoordinates.f"
_BRANCHES = ("EventID", "pixelX", "pixelY", "pixelToT", f"{_INTERCEPT}X", f"{_INTERCEPT}Y")
_MM = 1000


def tree_of(root: RootFile) -> str | None:
    """Return the name of the writer's tree, which is `tree` unless the user chose another."""
    return next((name for name in root.trees if not root.tree(name).lacks(_BRANCHES)), None)


def recognises(root: RootFile) -> bool:
    """Return whether the file has such a tree."""
    return tree_of(root) is not None


def _reader(root: RootFile, setup: Setup) -> TableReader:
    keys = {"tree": tree_of(root), "col": "pixelX", "row": "pixelY", "charge": "pixelToT"}
    source = with_open_keys(keys | {"matched_only": True}, setup, OPEN_KEYS)
    if source.plane is None and only_dut(setup) is None:
        raise InputError(
            f"{root.name}: TreeWriterDUT writes one sensor, and the set-up does not say which of "
            f'its {len(setup.planes)} planes. Give that plane alone role = "dut", or set '
            "input.plane to its index."
        )
    tracks = {f"track_{a}": f"{_INTERCEPT}{a.upper()} * {_MM / source.unit!r}" for a in "xy"}
    return TableReader(
        root, setup, source.model_copy(update=tracks | {"track_plane": source.plane})
    )


def plan(root: RootFile, setup: Setup, size: int | None) -> list[Part]:
    """Return the parts of the tree."""
    return _reader(root, setup).plan(FORMAT, size)


def read(root: RootFile, part: Part, setup: Setup, truth: bool) -> Events:
    """Read a part. A cluster is written once for each of its tracks, and read once."""
    events = _reader(root, setup).read(part)
    hits = Records.of(events.hits).distinct(("col", "row")).array()
    first = root.tree(tree_of(root) or "").read("EventID", *part.ranges[0]).item(0, 0).values
    trigger = np.nan_to_num(first, nan=NO_TRIGGER).astype(np.int64)
    return dataclasses.replace(events, hits=hits, trigger=trigger)
