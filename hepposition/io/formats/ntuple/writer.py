"""Write our ntuple, chunk by chunk."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from types import MappingProxyType, TracebackType
from typing import Any, Self

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.events import HIT_TYPES, Events
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io.files import Name
from hepposition.io.formats.ntuple import layout
from hepposition.io.records import NO_TRIGGER, Records
from hepposition.io.root.baskets import Basket, Compression, compressed_basket
from hepposition.io.root.file import HEADER, created

# uproot copies a basket several times, which costs less while the allocator can reuse the room.
BASKET_EVENTS = 100_000
BASKET_HITS = 500_000

_IN_WORDS = {"true": "truth", layout.TRIGGER: "trigger numbers"}


class NtupleWriter:
    """Writes our ntuple chunk by chunk. The first chunk decides which branches there are.

    Parameters
    ----------
    path
        The file, which is replaced if it exists.
    setup, seed, notes
        Stored as strings in the folder `hepposition`. A seed marks the events as simulated.
    fitted
        The set-up with the fitted alignment. It is then stored as the file's set-up, and `setup`
        beside it, from which later jobs on the file start again.
    """

    def __init__(
        self,
        path: Name,
        setup: Setup,
        *,
        seed: int | None = None,
        notes: Mapping[str, str] = MappingProxyType({}),
        fitted: Setup | None = None,
    ) -> None:
        self._path = path
        self._header = {**notes, "setup": (fitted or setup).to_toml()}
        if fitted is not None:
            self._header[layout.GIVEN_SETUP] = setup.to_toml()
        if seed is not None:
            self._header["seed"] = str(seed)
        self._types: dict[str, dict[str, Any]] = {}
        self._tree: Any = None
        self._compression = Compression()
        self._matched_only = False
        self._own_simulation: set[bool] = set()

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        self._file = self._stack.enter_context(
            created(self._path, layout.KIND, layout.FORMAT_VERSION, self._header)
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
            if self._own_simulation == {True}:
                self._file[f"{HEADER}/{layout.OWN_SIMULATION}"] = "hepposition simulated the hits."
            if self._matched_only:
                self._file[f"{HEADER}/{layout.MATCHED_ONLY}"] = "Only tracks with a cluster."

    def write(
        self, events: Events, clusters: ak.Array | None = None, *, ahead: Sequence[Basket] = ()
    ) -> None:
        """Append events with all that they hold. `clusters` replace their own.

        `ahead` is from `compressed_ahead`. It saves time here, and changes nothing in the file.
        """
        ready_made = events.clusters is not None and events.hit_cluster is None
        given = _groups(events, events.clusters if clusters is None else clusters)
        if self._tree is None:
            self._start(given, ready_made=ready_made, has_trigger=events.trigger is not None)
        if ready_made != self._ready_made:
            raise InputError(
                "Some input files hold hits and others ready-made clusters, which one ntuple "
                "cannot mix. Write them to separate files."
            )
        self._matched_only |= events.matched_only
        self._own_simulation.add(events.own_simulation)
        lost = [name for name in given if name not in self._types]
        if events.trigger is not None and not self._has_trigger:
            lost.append(layout.TRIGGER)
        for name in lost:
            what = _IN_WORDS.get(name, f"{name}s")
            text = f"The first input has no {what}, so later inputs are written without."
            record(kinds.NOT_WRITTEN(text, array=what))
        groups = {
            name: Records(given[name].offsets, {key: given[name][key] for key in types})
            if name in given
            else Records.empty(len(events), types)
            for name, types in self._types.items()
        }
        trigger = np.full(len(events), NO_TRIGGER) if events.trigger is None else events.trigger
        self._compression.ahead = ahead
        for start, stop in _basket_ranges([each.offsets for each in groups.values()]):
            basket = {name: _cut(each, start, stop).array() for name, each in groups.items()}
            if self._has_trigger:
                basket[layout.TRIGGER] = np.asarray(trigger[start:stop], np.int64)
            self._tree.extend(basket)

    def _start(self, given: Mapping[str, Flat], *, ready_made: bool, has_trigger: bool) -> None:
        self._ready_made = ready_made
        self._has_trigger = has_trigger
        if ready_made:
            self._file[f"{HEADER}/{layout.READY_MADE}"] = "The input held clusters and no hits."
        for name, flat in given.items():
            self._types[name] = {k: t for k, t in layout.GROUPS[name].items() if k in flat.fields}
        forms = {k: Records.empty(0, t).array().type.content for k, t in self._types.items()}
        if has_trigger:
            forms[layout.TRIGGER] = np.int64
        self._tree = self._file.mktree(layout.TREE, forms, title="hepposition events")
        self._tree.compression = self._compression


def compressed_ahead(events: Events) -> list[Basket]:
    """Return the baskets that `NtupleWriter.write` will need for these events. Any thread may."""
    groups = {
        name: Records(flat.offsets, {k: flat[k] for k in layout.GROUPS[name] if k in flat.fields})
        for name, flat in _groups(events, events.clusters).items()
    }
    baskets = []
    for start, stop in _basket_ranges([each.offsets for each in groups.values()]):
        for name, each in groups.items():
            part = _cut(each, start, stop)
            counts = np.diff(part.offsets).astype(np.int32)
            baskets.append(compressed_basket(layout.TREE, f"n{name}", counts, None))
            baskets += [
                compressed_basket(layout.TREE, f"{name}_{key}", column, part.offsets)
                for key, column in part.columns.items()
            ]
    return baskets


def _basket_ranges(offsets: Sequence[Array]) -> Iterator[tuple[int, int]]:
    """Return each basket's first event and the one after its last, from each group's offsets."""
    events = len(offsets[0]) - 1
    largest = max(each[-1] for each in offsets)
    baskets = math.ceil(max(events / BASKET_EVENTS, largest / BASKET_HITS))
    return itertools.pairwise(np.linspace(0, events, min(baskets, events) + 1, dtype=int))


def _groups(events: Events, clusters: ak.Array | None) -> dict[str, Flat]:
    """Return the arrays that there are, by the prefix of their branches."""
    hits = events.hits
    if events.hit_cluster is not None:
        hits = Flat(hits).replace(cluster=ak.to_numpy(ak.flatten(events.hit_cluster)))
    arrays = {"hit": hits, "true": events.truth, "cluster": clusters}
    arrays |= {"track": events.tracks, "crossing": events.crossings}
    return {name: Flat(array) for name, array in arrays.items() if array is not None}


def _cut(records: Records, start: int, stop: int) -> Records:
    low = records.offsets[start]
    high = records.offsets[stop]
    columns = {key: column[low:high] for key, column in records.columns.items()}
    return Records(records.offsets[start : stop + 1] - low, columns)
