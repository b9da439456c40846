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
from hepposition.io.formats.tabular import (
    TabularReader,
    describe_tables,
)
from hepposition.io.guess import SetupGuess, guess_from_columns
from hepposition.io.input_keys import keys_in_common
from hepposition.io.nested import ShapeError, broadcast
from hepposition.io.parts import Part
from hepposition.io.reader import FileDescription, InputFile
from hepposition.io.records import Records, plane_index
from hepposition.io.root.file import RootFile
from hepposition.io.tables.mappings import TRACK_KEYS, with_user_keys

# Another program may have put its tracks beside the four branches of hits.
USER_KEYS = (*TRACK_KEYS, "unit")
_HITS = {"tree": TREE} | {key: f"hit_{key}" for key in HIT_TYPES}
_READY_MADE = {"tree": TREE} | {
    key: f"cluster_{key}" for key in ("plane", "x", "y", "charge", "size_x", "size_y")
}
# A job that has applied an estimator keeps the positions that it was given in these branches.
_GIVEN_POSITIONS = {"x": "cluster_x_cog", "y": "cluster_y_cog"}


class NtupleReader(TabularReader):
    """Reads the ntuples that hepposition writes, and anyone's tree with the same hit branches."""

    name = KIND
    advice = "Hits in hepposition's ntuple, which needs no [input]."

    def recognises(self, file: InputFile) -> bool:
        """Return whether hepposition wrote the file, or it has `events` with `hit_` branches.

        A file of ours that is no ntuple is recognised too, so that it can be refused by its kind.
        """
        if not file.is_root:
            return False
        if file.root.header("kind") is not None:
            return True
        branches = [f"hit_{key}" for key in HIT_TYPES]
        return TREE in file.root.trees and len(file.root.tree(TREE).lacks(branches)) <= 1

    def accepts(self, file: InputFile, setup: Setup) -> bool:
        """Accept our own files always, since `[input]` describes the source that they came from."""
        return is_ours(file.root) or super().accepts(file, setup)

    def input_section(self, file: InputFile, setup: Setup) -> InputSection:
        """Return the keys that read the hits, or the ready-made clusters."""
        if file.root.header(layout.READY_MADE):
            is_corrected = not file.root.tree(TREE).lacks(_GIVEN_POSITIONS.values())
            given = _GIVEN_POSITIONS if is_corrected else {}
            return InputSection.model_validate(_READY_MADE | given)
        return with_user_keys(_HITS, setup, () if is_ours(file.root) else USER_KEYS)

    def used_keys(self, file: InputFile, setup: Setup) -> set[str]:
        """Return the keys that are applied now, or were applied when the file was written."""
        used = super().used_keys(file, setup)
        if carried := self.stored_setup(file, fitted=True):
            used |= keys_in_common(setup.input, carried.input)
        return used

    def read(self, file: InputFile, part: Part, setup: Setup, *, truth: bool) -> Events:
        """Read a part's hits or ready-made clusters, triggers and another program's tracks."""
        root = file.root
        events = super().read(file, part, setup, truth=truth)
        dropped = Counter(events.dropped)
        more: dict[str, Any] = {}
        if is_ours(root) and (root.header("seed") or root.header(layout.OWN_SIMULATION)):
            more["own_simulation"] = True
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

    def with_results(self, file: InputFile, part: Part, setup: Setup, events: Events) -> Events:
        """Return a part's events with the clusters and tracks that a job stored.

        They index each other, so they are read whole or, if the set-up lacks planes, not at all.
        """
        root = file.root
        if not _has(root, "ncluster"):
            return events
        own = self.stored_setup(file, fitted=True)
        if own is not None and len(own.planes) > len(setup.planes):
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
            more["clusters"] = Flat(vectors).replace(
                {"estimator": estimator} if estimator else None
            )
        for group in ("track", "crossing"):
            if _has(root, f"n{group}"):
                more[f"{group}s"] = _group(root, part, group).array()
        return dataclasses.replace(events, **more)

    def stored_setup(self, file: InputFile, *, fitted: bool) -> Setup | None:
        """Return the file's set-up: with the fitted alignment, or as it was given to the job."""
        if not is_ours(file.root):
            return None
        given = None if fitted else file.root.header(layout.GIVEN_SETUP)
        text = given or file.root.header("setup")
        return None if text is None else from_toml(text, file.name)

    def is_simulated(self, file: InputFile) -> bool:
        """Return whether the file has a seed or truth."""
        has_seed = is_ours(file.root) and file.root.header("seed") is not None
        return has_seed or _has_truth(file.root)

    def stored_seed(self, file: InputFile) -> int | None:
        """Return the seed of a simulated file."""
        seed = file.root.header("seed") or ""
        return int(seed) if seed.isdecimal() else None

    def describe(self, file: InputFile) -> FileDescription:
        """List the trees, and give the stored set-up. Another file of ours is named by its kind."""
        root = file.root
        if (kind := root.header("kind")) not in (None, KIND):
            advice = f"Written by hepposition {root.header('package_version')}."
            return describe_tables(root, str(kind), advice)
        if is_ours(root) and (stored := root.header("setup")):
            return describe_tables(root, self.name, self.advice, lambda: stored)
        return super().describe(file)

    def guess(self, file: InputFile) -> SetupGuess:
        """Return the planes and the size of their sensors. No `[input]` is needed."""
        return dataclasses.replace(guess_from_columns([file.root.tree(TREE)]), source={})


def is_ours(root: RootFile) -> bool:
    """Return whether hepposition wrote the file. Another kind or a newer version is refused."""
    if root.header("kind") is None:
        return False
    root.require(KIND, layout.FORMAT_VERSION)
    return True


def _has_truth(root: RootFile) -> bool:
    return not root.tree(TREE).lacks(f"true_{key}" for key in TRUTH_TYPES)


def _has(root: RootFile, branch: str) -> bool:
    """Return whether we wrote this branch. In anyone else's file it may mean something else."""
    return is_ours(root) and branch in root.tree(TREE).branches


def _first_pixels(hits: Flat, index: Array, clusters: Records) -> dict[str, Array]:
    """Return each cluster's lowest column and row, which are not stored, from its hits."""
    used = index >= 0
    cluster = (clusters.offsets[hits.event()] + index)[used]
    lowest = {}
    for key in ("col", "row"):
        lowest[key] = np.full(clusters.offsets[-1], np.iinfo(np.int32).max, np.int32)
        np.minimum.at(lowest[key], cluster, hits[key][used])
    return lowest


def _group(root: RootFile, part: Part, group: str) -> Records:
    """Read those branches of a group that the file has."""
    tree = root.tree(TREE)
    start, stop = part.ranges[0]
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
