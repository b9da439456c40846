"""From the records of each mapping to `Events`: planes, conditions, units, types and strips."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.source import InputSection
from hepposition.events import CROSSING_TYPES, HIT_TYPES, Events
from hepposition.io.records import CLUSTER_TYPES, NO_PLANE, Records, plane_index
from hepposition.io.tables.mappings import ColumnMapping
from hepposition.io.tables.strips import crossings


def assemble(
    mappings: Sequence[ColumnMapping],
    found: Sequence[Records],
    setup: Setup,
    source: InputSection,
    trigger: Array | None,
    dropped: Counter[str],
) -> Events:
    """Return the events that the mappings' records make, and count what is left out."""
    by_content: dict[str, list[Records]] = {}
    for mapping, records in zip(
        mappings, _select_records(mappings, found, setup, dropped), strict=True
    ):
        by_content.setdefault(mapping.content, []).append(records)
    clusters = tracks = None
    if "tracks" in by_content:
        tracks = _tracks(by_content.pop("tracks"), source.unit, dropped).array()
    if source.x or source.y:
        scaled = [_scaled(records, source.unit) for records in by_content["hits"]]
        merged = Records.merge([each.typed(CLUSTER_TYPES, dropped, "clusters") for each in scaled])
        clusters = merged.array()
        hits = Records.empty(len(merged.offsets) - 1, HIT_TYPES)
    else:
        hits, *second = (
            Records.merge([records.typed(HIT_TYPES, dropped, "hits") for records in view])
            for view in by_content.values()
        )
        if second:
            x, y = (_binary_as_one(view, setup) for view in (hits, *second))
            hits = crossings(x, y, setup, source.ghosts, dropped)
    return Events(
        hits.array(),
        clusters=clusters,
        crossings=tracks,
        matched_only=source.matched_only and tracks is not None,
        trigger=trigger,
        dropped=dict(+dropped),
    )


def _select_records(
    mappings: Sequence[ColumnMapping], found: Sequence[Records], setup: Setup, dropped: Counter[str]
) -> list[Records]:
    """Return each mapping's own records, and count those that no mapping takes."""
    chosen = []
    # Mappings that pick from the same records count a record as dropped only if none takes it.
    masks_by_origin: dict[tuple[object, ...], list[tuple[Array, Array]]] = {}
    for mapping, records in zip(mappings, found, strict=True):
        columns = dict(records.columns)
        planes = np.array([*mapping.planes.values(), -1], np.int16)
        if "plane" not in columns:
            columns["plane"] = np.full(records.offsets[-1], planes[0])
        else:
            columns["plane"] = plane_index(columns["plane"], list(mapping.planes))
            if len(mapping.planes) < len(setup.planes):
                columns["plane"] = planes[columns["plane"]]
        known = kept = columns["plane"] >= 0
        if (keep := columns.pop("keep", None)) is not None:
            kept = known & (keep != 0) & ~np.isnan(keep)
        origin = mapping.content == "tracks", mapping.origin, len(kept)
        masks_by_origin.setdefault(origin, []).append((known, kept))
        chosen.append(Records(records.offsets, columns).select(kept))
    for (are_tracks, *_), masks in masks_by_origin.items():
        known, kept = (functools.reduce(np.logical_or, m) for m in zip(*masks, strict=True))
        no_plane = "tracks of no plane in the set-up" if are_tracks else NO_PLANE
        failed = "tracks that fail input.track_keep" if are_tracks else "hits that fail input.keep"
        dropped[no_plane] += len(known) - int(np.count_nonzero(known))
        dropped[failed] += int(np.count_nonzero(known & ~kept))
    return chosen


def _scaled(records: Records, unit: float) -> Records:
    """Return the records with their lengths in µm."""
    keys = {"x", "y", "x_err", "y_err"} & records.columns.keys()
    lengths = {key: records.columns[key].astype(np.float64) * unit for key in keys}
    return Records(records.offsets, {**records.columns, **lengths})


def _binary_as_one(view: Records, setup: Setup) -> Records:
    """Return the strips with the charge 1 in planes with a binary read-out."""
    binary = np.array([setup.readout_of(plane).binary for plane in range(len(setup.planes))])
    charge = np.where(binary[view.columns["plane"]], 1, view.columns["charge"])
    return Records(view.offsets, {**view.columns, "charge": charge})


def _tracks(mappings: Sequence[Records], unit: float, dropped: Counter[str]) -> Records:
    """Return another program's tracks as crossings, numbered within each event and plane."""
    sets = []
    for records in (_scaled(each, unit) for each in mappings):
        length = records.offsets[-1]
        unset = dict.fromkeys(("x_err", "y_err"), np.full(length, np.nan))
        unset |= dict.fromkeys(("track", "cluster"), np.full(length, -1))
        whole = Records(records.offsets, unset | dict(records.columns))
        # A row of hits that has no track leaves both coordinates empty.
        is_absent = np.isnan(whole.columns["x"]) & np.isnan(whole.columns["y"])
        sets.append(whole.select(~is_absent).typed(CROSSING_TYPES, dropped, "tracks"))
    # A table of hits repeats a track in each row of its cluster.
    merged = Records.merge(sets).distinct(("plane", "x", "y"))
    group = (merged.event() << 16) + merged.columns["plane"]
    order = np.argsort(group, kind="stable")
    track = np.empty(len(group), CROSSING_TYPES["track"])
    track[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return Records(merged.offsets, {**merged.columns, "track": track})
