"""Convert data in memory to `Events` or clusters: awkward arrays, DataFrames and other tables."""

from __future__ import annotations

import dataclasses
from typing import Any

import awkward as ak

from hepposition import io
from hepposition.chain.charge_calibration import report_if_skipped
from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.setup import require_setup
from hepposition.detector.source import InputSection
from hepposition.errors import InputError
from hepposition.events import HIT_TYPES, Events, as_input, require_unfiltered_tracks
from hepposition.io.records import CLUSTER_TYPES, Records
from hepposition.reconstruction.clustering.clusters import cluster_events, warn_of_dropped
from hepposition.testbeam.methods.reference import at_centre_of_gravity


def as_events(given: Any, setup: Setup) -> Events:
    """Return hits or clusters in any container as `Events`. Clusters become ready-made ones."""
    require_setup(setup)
    if isinstance(given, Events):
        require_unfiltered_tracks(given)
        events = as_input(given)
        if given.tracks is not None and are_ours(events.clusters):
            # `track` has corrected these ready-made positions. They must not be corrected twice.
            as_given = at_centre_of_gravity(Flat(events.clusters)).replace()
            events = dataclasses.replace(events, clusters=as_given)
        if events.clusters is None or CLUSTER_TYPES.keys() <= set(events.clusters.fields):
            return events
        filled = as_events(events.clusters, setup)
        return dataclasses.replace(events, clusters=filled.clusters, dropped=filled.dropped)
    if not _is_per_event(given):
        return io.read_table(given, setup)
    fields = set(given.fields)
    if "x" not in fields and HIT_TYPES.keys() <= fields:
        return Events(given)
    if not ("plane" in fields and fields & {"x", "y", "col", "row"}):
        return io.read_table(_without_masks(given, given.fields), setup)
    # Lists of records with our names have been read already, so [input] is not applied again.
    types = CLUSTER_TYPES if fields & {"x", "y"} else HIT_TYPES
    own = _without_masks(given, [name for name in types if name in fields])
    return io.read_table(own, setup.model_copy(update={"input": InputSection()}))


def as_clusters(given: Any, setup: Setup) -> ak.Array:
    """Return clusters in any container with all the fields of `cluster`. Hits are refused."""
    if isinstance(given, Events) and given.clusters is not None:
        given = given.clusters
    if not are_ours(given):
        return completed(as_events(given, setup), setup)
    # A user's selection of clusters keeps the name of their estimator only if it is packed.
    packed = ak.to_packed(given)
    return packed if {"col", "row"} <= set(packed.fields) else _with_first_pixels(packed, setup)


def completed(events: Events, setup: Setup) -> ak.Array:
    """Return ready-made clusters with the fields of ours, and report those that are dropped."""
    if events.clusters is None:
        raise InputError(
            "Clusters are needed, with `plane` and `x`, but these are hits. The steps go from hits "
            "through `cluster` to `calibrate` and `resolution`."
        )
    report_if_skipped(events, setup)
    found = cluster_events(events, setup)
    warn_of_dropped({**events.dropped, **found.dropped}, found.hits)
    return found.clusters


def are_ours(given: Any) -> bool:
    """Return whether something is clusters that `cluster` made, or that a job stored."""
    return isinstance(given, ak.Array) and given.ndim <= 2 and "x_cog" in given.fields


def _is_per_event(given: Any) -> bool:
    """Return whether something is `events * var * record`. uproot gives records of lists."""
    return isinstance(given, ak.Array) and bool(given.fields) and given.ndim == 2


def _without_masks(array: ak.Array, fields: list[str]) -> ak.Array:
    return ak.drop_none(ak.fill_none(array[fields], [], axis=0), axis=1)


def _with_first_pixels(stored: ak.Array, setup: Setup) -> ak.Array:
    """Return clusters with `col` and `row`, which our ntuple does not store, if they can be had."""
    flat = Flat(stored)
    sources = {key: f"{key}_cog" if key in ("x", "y") else key for key in CLUSTER_TYPES}
    if not set(sources.values()) <= set(flat.fields):
        return stored
    ready = Records(flat.offsets, {key: flat[name] for key, name in sources.items()}).array()
    hits = Records.empty(len(ready), HIT_TYPES).array()
    found = Flat(cluster_events(Events(hits, clusters=ready), setup).clusters)
    return flat.replace(col=found["col"], row=found["row"]) if len(found) == len(flat) else stored
