"""Read our ntuple: the input of a job, and on request the results that a job stored."""

from __future__ import annotations

import dataclasses
from collections import Counter
from typing import Any

import awkward as ak
import numpy as np

from hepposition.common.ragged import VECTORS, Array, Flat, lists, pack, with_vector_methods
from hepposition.detector import Setup
from hepposition.detector.setup import from_toml
from hepposition.detector.source import InputSection
from hepposition.errors import InputError
from hepposition.events import CROSSING_TYPES, HIT_TYPES, TRUTH_TYPES, Events
from hepposition.io.formats.ntuple import layout
from hepposition.io.formats.ntuple.layout import KIND, TREE
from hepposition.io.nested import ShapeError, broadcast
from hepposition.io.parts import Part
from hepposition.io.records import Records, plane_index
from hepposition.io.root.file import RootFile
from hepposition.io.tables.reader import TableReader
from hepposition.io.tables.streams import TRACK_KEYS, with_open_keys

# Another program may have put its tracks beside the four branches of hits.
OPEN_KEYS = (*TRACK_KEYS, "unit")
_HITS = {"tree": TREE} | {key: f"hit_{key}" for key in HIT_TYPES}
_READY_MADE = InputSection.model_validate(
    {"tree": TREE}
    | {key: f"cluster_{key}" for key in ("plane", "x", "y", "charge", "size_x", "size_y")}
)


def is_ours(root: RootFile) -> bool:
    """Return whether hepposition wrote the file. Another kind or a newer version is refused."""
    if root.header("kind") is None:
        return False
    root.require(KIND, layout.FORMAT_VERSION)
    return True


def recognises(root: RootFile) -> bool:
    """Return whether the file has a tree `events` with `hit_` branches, whoever wrote it."""
    branches = [f"hit_{key}" for key in HIT_TYPES]
    return TREE in root.trees and len(root.tree(TREE).lacks(branches)) <= 1


def stored_setup(root: RootFile, *, fitted: bool = True) -> Setup | None:
    """Return the file's set-up: with the fitted alignment, or as it was given to the job."""
    text = (None if fitted else root.header(layout.GIVEN_SETUP)) or root.header("setup")
    return None if text is None else from_toml(text, root.name)


def is_simulated(root: RootFile) -> bool:
    """Return whether the file has a seed or truth."""
    return root.header("seed") is not None or _has_truth(root)


def _has_truth(root: RootFile) -> bool:
    return not root.tree(TREE).lacks(f"true_{key}" for key in TRUTH_TYPES)


def _has(root: RootFile, branch: str) -> bool:
    """Return whether we wrote this branch. In anyone else's file it may mean something else."""
    return is_ours(root) and branch in root.tree(TREE).branches


def _reader(root: RootFile, setup: Setup) -> TableReader:
    if root.header(layout.READY_MADE):
        return TableReader(root, setup, _READY_MADE)
    return TableReader(
        root, setup, with_open_keys(_HITS, setup, () if is_ours(root) else OPEN_KEYS)
    )


def plan(root: RootFile, setup: Setup, size: int | None) -> list[Part]:
    """Return the parts of an ntuple."""
    return _reader(root, setup).plan(KIND, size)


def read(root: RootFile, part: Part, setup: Setup, truth: bool) -> Events:
    """Read a part's hits or ready-made clusters, trigger numbers and another program's tracks."""
    events = _reader(root, setup).read(part)
    dropped = Counter(events.dropped)
    more: dict[str, Any] = {}
    if truth and _has_truth(root):
        tracks = _of_known_planes(_group(root, part, "true"), setup)
        more["truth"] = tracks.typed(TRUTH_TYPES, dropped, "true tracks").array()
    if _has(root, layout.TRIGGER):
        more["trigger"] = root.tree(TREE).read(layout.TRIGGER, *part.ranges[0]).values
    if _has(root, "ncrossing") and not _has(root, "ntrack"):
        stored = _group(root, part, "crossing")
        unmatched = np.full(stored.offsets[-1], -1, CROSSING_TYPES["cluster"])
        crossings = Records(stored.offsets, {**stored.columns, "cluster": unmatched})
        more["crossings"] = _of_known_planes(crossings, setup).array()
        more["matched_only"] = root.header(layout.MATCHED_ONLY) is not None
    return dataclasses.replace(events, **more, dropped=dict(dropped))


def with_results(root: RootFile, part: Part, setup: Setup, events: Events) -> Events:
    """Return a part's events with the clusters and tracks that a job stored.

    They index each other, so they are read whole or, if the set-up lacks planes, not at all.
    """
    if not _has(root, "ncluster"):
        return events
    if (own := stored_setup(root)) is not None and len(own.planes) > len(setup.planes):
        return events
    more: dict[str, Any] = {}
    stored = _group(root, part, "cluster")
    columns = dict(stored.columns)
    if events.clusters is None:
        hits = Flat(events.hits)
        index = np.full(len(hits), -1, np.int32)
        if _has(root, "hit_cluster"):
            index = root.tree(TREE).read("hit_cluster", *part.ranges[0]).values
            columns |= _first_pixels(hits, index, stored)
        more["hit_cluster"] = ak.Array(lists(hits.offsets, index))
    if "x_cog" in columns or events.clusters is None:
        vectors = with_vector_methods(pack(stored.offsets, columns, VECTORS))
        estimator = root.header("estimator")
        more["clusters"] = Flat(vectors).replace({"estimator": estimator} if estimator else None)
    for group in ("track", "crossing"):
        if _has(root, f"n{group}"):
            more[f"{group}s"] = _group(root, part, group).array()
    return dataclasses.replace(events, **more)


def _first_pixels(hits: Flat, index: Array, clusters: Records) -> dict[str, Array]:
    """Return each cluster's lowest column and row, which are not stored, from its hits."""
    used = index >= 0
    cluster, lowest = (clusters.offsets[hits.event()] + index)[used], {}
    for key in ("col", "row"):
        lowest[key] = np.full(clusters.offsets[-1], np.iinfo(np.int32).max, np.int32)
        np.minimum.at(lowest[key], cluster, hits[key][used])
    return lowest


def _group(root: RootFile, part: Part, group: str) -> Records:
    """Read those branches of a group that the file has."""
    tree, (start, stop) = root.tree(TREE), part.ranges[0]
    keys = [key for key in layout.GROUPS[group] if not tree.lacks([f"{group}_{key}"])]
    try:
        columns, levels = broadcast([tree.read(f"{group}_{key}", start, stop) for key in keys])
    except ShapeError as error:
        names = ", ".join(f"{group}_{key}" for key in keys)
        raise InputError(f"{root.name}: {names}: {error}.") from None
    offsets = levels[0] if levels else np.arange(stop - start + 1)
    return Records(offsets, dict(zip(keys, columns, strict=True)))


def _of_known_planes(records: Records, setup: Setup) -> Records:
    plane = plane_index(records.columns["plane"], range(len(setup.planes)))
    return Records(records.offsets, {**records.columns, "plane": plane}).select(plane >= 0)
