"""The views of a strip telescope, and the projections of tracks that have no partner.

A *view* is a set of strip planes with parallel strips. It sees one *projection* of each track.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import helper, kernel
from hepposition.common.ragged import Array, offsets_of
from hepposition.reconstruction.clustering.ghosts import PARALLEL
from hepposition.testbeam.tracking.background import SearchClusters
from hepposition.testbeam.tracking.finding import SearchWindows
from hepposition.testbeam.tracking.fitting import central_track
from hepposition.testbeam.tracking.layout import TelescopeLayout

# A stereo angle below this, in rad, tells little about the angle between the main views.
WEAK_STEREO = 0.07
# With more unused clusters than this in one view, no projections are sought in an event.
_MOST_UNUSED = 200


class StripView(NamedTuple):
    """The `stations` of a view, and the unit vector across its strips in the beam's frame."""

    stations: Array
    across: Array


def strip_views(layout: TelescopeLayout, tolerance: float = PARALLEL) -> list[StripView]:
    """Return the views, the largest first. A view's strips agree within `tolerance` rad."""
    groups: list[list[int]] = []
    for station in np.flatnonzero(layout.telescope_axes.sum(axis=1) == 1).tolist():
        along = along_strips(across_strips(layout, station))
        parallel = (g for g in groups if abs(along @ across_strips(layout, g[0])) < tolerance)
        if group := next(parallel, None):
            group.append(station)
        else:
            groups.append([station])
    groups.sort(key=len, reverse=True)
    return [StripView(np.array(group), across_strips(layout, group[0])) for group in groups]


def stereo_stations(layout: TelescopeLayout, views: list[StripView]) -> Array:
    """Return the telescope's stations outside its two main views: stereo and pixel planes."""
    main = np.concatenate([view.stations for view in views[:2]])
    return np.setdiff1d(np.flatnonzero(layout.telescope_axes.any(axis=1)), main)


def across_strips(layout: TelescopeLayout, station: int) -> Array:
    """Return the unit vector in the beam's frame along which a strip plane measures."""
    gradient = layout.jacobian[station, layout.measures[station].argmax()]
    return np.asarray(gradient / np.linalg.norm(gradient))


def along_strips(across: Array) -> Array:
    """Return the unit vector that is turned by 90° against `across`."""
    return np.array([-across[1], across[0]])


class Projections(NamedTuple):
    """Lines in one view, in the order of their events.

    `clusters[projection, plane of the view]` has an index among the flat clusters, or -1. An event
    that `is_crowded` has too many unused clusters to seek lines among them.
    """

    offsets: Array
    clusters: Array
    is_crowded: Array


class _ViewClusters(NamedTuple):
    """The clusters of one view: each one's `plane` in it, and its `position` across the strips."""

    offsets: Array
    plane: Array
    position: Array
    is_taken: Array


class _LineCuts(NamedTuple):
    """A line needs `least_hits` within `tolerance` µm, and a slope within the beam's window."""

    s: Array
    slope: float
    slope_window: float
    tolerance: float
    least_hits: int


def spare_projections(
    clusters: SearchClusters,
    is_free: Array,
    view: StripView,
    layout: TelescopeLayout,
    windows: SearchWindows,
) -> Projections:
    """Return the lines among the clusters that are `is_free`, with hits in half of a view's layers.

    Such a line is left by a particle that has too few hits in the other view to make a track.
    """
    plane_of = np.full(len(layout.plane) + 1, -1)
    plane_of[view.stations] = np.arange(len(view.stations))
    is_used = is_free & (plane_of[clusters.station] >= 0)
    index = np.flatnonzero(is_used)
    station = clusters.station[index]
    axis = layout.measures[station].argmax(axis=1)
    local = np.where(axis == 0, clusters.x[index], clusters.y[index])
    scale = layout.jacobian[station, axis] @ view.across
    position = local / scale + layout.origin[station, :2] @ view.across
    offsets = offsets_of(is_used)[clusters.offsets]
    is_crowded = np.diff(offsets) > _MOST_UNUSED
    is_taken = np.repeat(is_crowded, np.diff(offsets))

    lines = np.empty((len(index) + 1, len(view.stations)), np.int64)
    counts = np.zeros(len(is_crowded), np.int64)
    in_view = _ViewClusters(offsets, plane_of[station], position, is_taken)
    _find_lines(in_view, _line_cuts(view, layout, windows), lines, counts)
    return Projections(offsets_of(counts), np.append(index, -1)[lines[: counts.sum()]], is_crowded)


def _line_cuts(view: StripView, layout: TelescopeLayout, windows: SearchWindows) -> _LineCuts:
    stations = view.stations
    measured = layout.measures[stations]
    variance = windows.hits[stations][measured]
    if len(stations) > 2:
        fitted = central_track(layout, windows.kinks, windows.hits, layout.in_telescope)
        variance = variance + fitted.variance[0, stations][measured]
    # The position along the strips is not known, and a plane may be turned a little.
    turns = [along_strips(view.across) @ across_strips(layout, each) for each in stations]
    half_length = layout.pitch[stations][~measured].max() / 2
    tolerance = windows.width * math.sqrt(variance.max()) + max(np.abs(turns)) * half_length
    return _LineCuts(
        s=layout.s[stations],
        slope=float(windows.slope @ view.across),
        slope_window=float(windows.width * np.linalg.norm(windows.divergence * view.across)),
        tolerance=float(tolerance),
        least_hits=math.ceil(len(set(layout.layer[stations])) / 2),
    )


@helper()
def _collect(
    clusters: _ViewClusters, cuts: _LineCuts, event: int, first: int, last: int, line: Array
) -> int:
    """Write the free clusters between `first` and `last` into `line`, and return their number."""
    start = cuts.s[clusters.plane[first]]
    length = cuts.s[clusters.plane[last]] - start
    rise = clusters.position[last] - clusters.position[first]
    if abs(rise - cuts.slope * length) > cuts.slope_window * length + cuts.tolerance:
        return 0
    for plane in range(len(line)):
        line[plane] = -1
    line[clusters.plane[first]] = first
    line[clusters.plane[last]] = last
    hits = 1 if first == last else 2
    for k in range(clusters.offsets[event], clusters.offsets[event + 1]):
        plane = clusters.plane[k]
        is_between = clusters.plane[first] < plane < clusters.plane[last]
        if is_between and line[plane] < 0 and not clusters.is_taken[k]:
            expected = clusters.position[first] + rise * (cuts.s[plane] - start) / max(length, 1.0)
            if abs(clusters.position[k] - expected) <= cuts.tolerance:
                line[plane] = k
                hits += 1
    return hits


@kernel(allocates=False)
def _find_lines(clusters: _ViewClusters, cuts: _LineCuts, lines: Array, counts: Array) -> None:
    """Try each pair of clusters as the ends of a line, and the longest lines first."""
    found = 0
    for event in range(len(counts)):
        begin = clusters.offsets[event]
        end = clusters.offsets[event + 1]
        for span in range(len(cuts.s) - 1, cuts.least_hits - 2, -1):
            for first in range(begin, end):
                for last in range(begin, end):
                    if clusters.is_taken[first]:
                        break
                    spans = clusters.plane[last] - clusters.plane[first] == span
                    if not spans or clusters.is_taken[last] or (span == 0 and last != first):
                        continue
                    hits = _collect(clusters, cuts, event, first, last, lines[found])
                    if hits >= cuts.least_hits:
                        for k in lines[found]:
                            if k >= 0:
                                clusters.is_taken[k] = True
                        found += 1
                        counts[event] += 1
