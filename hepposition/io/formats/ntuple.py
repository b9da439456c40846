"""Our own ntuple: a TTree `events` with jagged `hit_`, `true_` and `cluster_` branches."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from types import MappingProxyType, TracebackType
from typing import Any, Self

import awkward as ak
import numpy as np

from hepposition.common.ragged import Flat, pack
from hepposition.detector import Setup
from hepposition.detector.setup import from_toml
from hepposition.detector.source import Source
from hepposition.errors import InputError
from hepposition.events import HIT_TYPES, TRUTH_TYPES, Events
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io.files import Name
from hepposition.io.nested import ShapeError, broadcast
from hepposition.io.parts import Part
from hepposition.io.records import Records, plane_index
from hepposition.io.root.file import HEADER, RootFile, created
from hepposition.io.tables.reader import TreeReader

KIND = "ntuple"
FORMAT_VERSION = 1
TREE = "events"
# uproot copies a basket several times, which costs less while the allocator can reuse the room.
BASKET_EVENTS = 100_000
BASKET_HITS = 500_000

_TYPES: dict[str, Mapping[str, Any]] = {
    "hit": HIT_TYPES | {"cluster": np.int32},
    "true": TRUTH_TYPES,
    "cluster": {"plane": np.int16}
    | dict.fromkeys(("size", "size_x", "size_y"), np.int32)
    | {"charge": np.float32}
    | dict.fromkeys(("x_cog", "y_cog", "x", "y"), np.float64)
    | {"x_err": np.float32, "y_err": np.float32, "flags": np.uint8},
}
_HITS = Source(tree=TREE, plane="hit_plane", col="hit_col", row="hit_row", charge="hit_charge")
_READY_MADE = Source.model_validate(
    {"tree": TREE}
    | {key: f"cluster_{key}" for key in ("plane", "x", "y", "charge", "size_x", "size_y")}
)


class NtupleWriter:
    """Writes our ntuple chunk by chunk. The first chunk decides which branches there are.

    Parameters
    ----------
    path
        The file, which is replaced if it exists.
    setup, seed, notes
        Stored as strings in the folder `hepposition`. A seed marks the events as simulated.
    """

    def __init__(
        self,
        path: Name,
        setup: Setup,
        *,
        seed: int | None = None,
        notes: Mapping[str, str] = MappingProxyType({}),
    ) -> None:
        self._path = path
        self._header = {**notes, "setup": setup.to_toml()}
        if seed is not None:
            self._header["seed"] = str(seed)
        self._types: dict[str, dict[str, Any]] = {}
        self._tree: Any = None

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._file = self._stack.enter_context(
            created(self._path, KIND, FORMAT_VERSION, self._header)
        )
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is not None:
            self._stack.__exit__(kind, error, traceback)
            return
        with self._stack:
            if self._tree is None:
                self.write(Events(Records.empty(0, HIT_TYPES).array()))

    def write(self, events: Events, clusters: ak.Array | None = None) -> None:
        """Append events, with their truth and with `clusters` if there are any."""
        clusters = events.clusters if clusters is None else clusters
        arrays = {"hit": events.hits, "true": events.truth, "cluster": clusters}
        given = {name: Flat(array) for name, array in arrays.items() if array is not None}
        if self._tree is None:
            self._start(given, ready_made=events.clusters is not None)
        if (events.clusters is not None) != self._ready_made:
            raise InputError(
                "Some input files hold hits and others ready-made clusters, which one ntuple "
                "cannot mix. Write them to separate files."
            )
        if "true" in given and "true" not in self._types:
            text = "The first input has no truth, so that of later inputs is not written."
            record(kinds.NOT_WRITTEN(text, array="truth"))
        groups = {
            name: Records(given[name].offsets, {key: given[name][key] for key in types})
            if name in given
            else Records.empty(len(events), types)
            for name, types in self._types.items()
        }
        hits = groups["hit"].offsets[-1]
        baskets = min(math.ceil(max(len(events) / BASKET_EVENTS, hits / BASKET_HITS)), len(events))
        for start, stop in itertools.pairwise(np.linspace(0, len(events), baskets + 1, dtype=int)):
            self._tree.extend({name: _cut(each, start, stop) for name, each in groups.items()})

    def _start(self, given: Mapping[str, Flat], *, ready_made: bool) -> None:
        self._ready_made = ready_made
        if ready_made:
            self._file[f"{HEADER}/ready_made"] = "The input held clusters and no hits."
        for name, flat in given.items():
            self._types[name] = {k: t for k, t in _TYPES[name].items() if k in flat.fields}
        forms = {k: Records.empty(0, t).array().type.content for k, t in self._types.items()}
        self._tree = self._file.mktree(TREE, forms, title="hepposition events")


def _cut(records: Records, start: int, stop: int) -> ak.Array:
    low, high = records.offsets[start], records.offsets[stop]
    columns = {key: column[low:high] for key, column in records.columns.items()}
    return pack(records.offsets[start : stop + 1] - low, columns)


def is_ours(root: RootFile) -> bool:
    """Return whether hepposition wrote the file. Another kind or a newer version is refused."""
    if root.header("kind") is None:
        return False
    root.require(KIND, FORMAT_VERSION)
    return True


def recognises(root: RootFile) -> bool:
    """Return whether the file has a tree `events` with `hit_` branches, whoever wrote it."""
    branches = [f"hit_{key}" for key in HIT_TYPES]
    return TREE in root.trees and len(root.tree(TREE).lacks(branches)) <= 1


def stored_setup(root: RootFile) -> Setup | None:
    """Return the set-up with which the file was written."""
    text = root.header("setup")
    return None if text is None else from_toml(text, root.name)


def is_simulated(root: RootFile) -> bool:
    """Return whether the file has a seed or truth."""
    return root.header("seed") is not None or _has_truth(root)


def _has_truth(root: RootFile) -> bool:
    return not root.tree(TREE).lacks(f"true_{key}" for key in TRUTH_TYPES)


def _reader(root: RootFile, setup: Setup) -> TreeReader:
    return TreeReader(root, setup, _READY_MADE if root.header("ready_made") else _HITS)


def plan(root: RootFile, setup: Setup, size: int | None) -> list[Part]:
    """Return the parts of an ntuple."""
    return _reader(root, setup).plan(KIND, size)


def read(root: RootFile, part: Part, setup: Setup, truth: bool) -> Events:
    """Return the events of a part."""
    events = _reader(root, setup).read(part.ranges)
    if not (truth and _has_truth(root)):
        return events
    branches = [root.tree(TREE).read(f"true_{key}", *part.ranges[0]) for key in TRUTH_TYPES]
    try:
        (plane, x, y), levels = broadcast(branches)
    except ShapeError as error:
        raise InputError(f"{root.name}: true_plane, true_x, true_y: {error}.") from None
    plane = plane_index(plane, range(len(setup.planes)))
    offsets = levels[0] if levels else np.arange(len(events) + 1)
    dropped = Counter(events.dropped)
    tracks = Records(offsets, {"plane": plane, "x": x, "y": y}).select(plane >= 0)
    tracks = tracks.typed(TRUTH_TYPES, dropped, "true tracks")
    return dataclasses.replace(events, truth=tracks.array(), dropped=dict(dropped))
