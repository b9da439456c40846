"""Where the beam is, and where the *strays* are: the clusters that are on no track.

With these two densities, the track finder compares two explanations of a set of clusters. Its
*odds* say how much more often a particle gives such a set than strays do by chance:

    odds = tracks per area · Π (efficiency · density of the residual / strays per area) · Π miss

The first product is over the layers with a cluster, and the second over those without one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, event_indices
from hepposition.testbeam.tracking.layout import TelescopeLayout

# A plane's map has this many cells along each axis. They are fine in the beam and coarse far from
# it: half of them lie within `_HALF_OF_CELLS` times the beam's rms.
_CELLS = 12
_HALF_OF_CELLS = 2.0
# Noise is mostly faint or one pixel large, so each of these kinds of cluster has its own map.
_FAINT, _ONE_PIXEL, _LARGER = range(3)
_KINDS = 3
# A cell in which nothing was seen is taken to hold this many clusters.
_EMPTY_CELL = 0.25
# Masks and a sensor's edges cost clusters too, so no layer is taken to miss fewer tracks than this.
_LEAST_MISS_CHANCE = 0.02
# Before any track is known, this share of the clusters is taken for strays, and each layer is
# taken to miss this share of the tracks. Both only start an iteration.
_FIRST_STRAY_SHARE = 0.1
_FIRST_MISS_CHANCE = 0.1
# An event seldom has more tracks than this quantile. Its clusters beyond that number are strays.
_MOST_TRACKS_QUANTILE = 0.99
# The distance between the quartiles of a Gaussian, in units of its rms.
_QUARTILE_RANGE = 1.349


class SearchClusters(NamedTuple):
    """The clusters as the track finder sees them.

    Attributes
    ----------
    offsets
        `[event + 1]`: where each event's clusters begin and end.
    station
        It is -1 for a cluster that the finder leaves out.
    x, y
        The local centre of gravity, in µm.
    is_faint, is_one_pixel
        Whether its charge is far below the typical one, and whether it has one pixel.
    """

    offsets: Array
    station: Array
    x: Array
    y: Array
    is_faint: Array
    is_one_pixel: Array


class StrayBackground(NamedTuple):
    """The densities of tracks and of strays. The first index of each array is the station.

    A density counts per event and µm², or per µm on strips. The logarithms are natural ones.

    Attributes
    ----------
    centre, width
        `[axis]`: the beam's local position and rms in µm, which define the cells.
    log_tracks
        `[cell]`: the density of tracks. It is the same for each kind of cluster.
    log_gain
        `[cell]`: the chance that a track gives this kind of cluster, over the density of such
        strays.
    log_miss
        The chance that a track has no cluster in the station's layer.
    strays, most_tracks
        The mean number of strays in an event, and a number of tracks that is seldom exceeded.
    """

    centre: Array
    width: Array
    log_tracks: Array
    log_gain: Array
    log_miss: Array
    strays: Array
    most_tracks: Array

    def of_stations(self, stations: Array) -> StrayBackground:
        """Return the densities of these stations, in this order."""
        return StrayBackground(*(each[stations] for each in self))


def measure_background(
    clusters: SearchClusters, layout: TelescopeLayout, size: Array, tracks: Array | None
) -> StrayBackground:
    """Measure the densities, on sensors of the `size[station, axis]` in µm.

    `tracks[track, station]` has each track's clusters, or -1. If it is None, most clusters are
    taken to be on tracks. That is too hopeful in a noisy run, and the next measurement corrects it.
    """
    stations = len(layout.plane)
    used = clusters.station >= 0
    if tracks is None:
        on_track = np.where(used, 1 - _FIRST_STRAY_SHARE, 0)
        miss_chance = np.full(stations, _FIRST_MISS_CHANCE)
    else:
        on_track = np.zeros(len(used))
        on_track[tracks[tracks >= 0]] = 1
        miss_chance = _miss_chances(layout, tracks)
    centre, width = _beam_spots(clusters, layout, on_track > 0)

    slot = clusters.station[used].astype(np.int64) * _KINDS * _CELLS**2
    slot += cells_of(clusters, centre, width)[used]
    shape = (stations, _KINDS, _CELLS**2)
    signal = np.bincount(slot, on_track[used], np.prod(shape)).reshape(shape)
    strays = np.bincount(slot, 1 - on_track[used], np.prod(shape)).reshape(shape)

    event = event_indices(clusters.offsets)
    has_cluster = np.bincount(event[used], minlength=1) > 0
    events = max(int(has_cluster.sum()), 1)
    tracks_in_event = np.bincount(event[used], on_track[used], 1)[has_cluster] / layout.layer_count
    most_tracks = np.quantile(tracks_in_event, _MOST_TRACKS_QUANTILE) if used.any() else 0

    area, full_area = _cell_areas(layout, size, centre, width)
    unseen = _EMPTY_CELL / full_area
    efficiency = 1 - miss_chance[:, None, None]
    track_density = (signal.sum(axis=1, keepdims=True) / area + unseen) / events / efficiency
    stray_density = (strays / area + unseen) / events
    of_kind = signal.sum(axis=2, keepdims=True) + 1
    kind_chance = efficiency * of_kind / of_kind.sum(axis=1, keepdims=True)
    return StrayBackground(
        centre,
        width,
        log_tracks=np.log(np.broadcast_to(track_density, shape)).reshape(stations, -1),
        log_gain=np.log(kind_chance / stray_density).reshape(stations, -1),
        log_miss=np.log(miss_chance),
        strays=(strays.sum(axis=(1, 2)) + 1) / events,
        most_tracks=np.full(stations, np.ceil(most_tracks) + 1),
    )


def _miss_chances(layout: TelescopeLayout, tracks: Array) -> Array:
    """Return `[station]`: the share of these tracks that have no cluster in its layer."""
    hits = np.count_nonzero(tracks >= 0, axis=0)
    in_layer = (layout.layer[:, None] == layout.layer) @ hits
    return np.asarray(np.maximum(1 - (in_layer + 1) / (len(tracks) + 2), _LEAST_MISS_CHANCE))


def _beam_spots(
    clusters: SearchClusters, layout: TelescopeLayout, on_track: Array
) -> tuple[Array, Array]:
    """Return `[station, axis]`: the centre and the rms of the clusters on tracks, in µm."""
    centre = np.zeros_like(layout.pitch)
    width = layout.pitch.copy()
    chosen = np.flatnonzero(on_track)
    for station in np.flatnonzero(layout.in_telescope).tolist():
        own = chosen[clusters.station[chosen] == station]
        if len(own):
            positions = [clusters.x[own], clusters.y[own]]
            low, centre[station], high = np.quantile(positions, [0.25, 0.5, 0.75], axis=1)
            width[station] = np.maximum((high - low) / _QUARTILE_RANGE, layout.pitch[station])
    return centre, width


def _cell_areas(
    layout: TelescopeLayout, size: Array, centre: Array, width: Array
) -> tuple[Array, Array]:
    """Return `[station, 1, cell]`: each cell's area on the sensor, and at least a central cell's.

    An axis that a station does not measure has the length 1.
    """
    squeezed = np.linspace(-1, 1, _CELLS + 1)
    with np.errstate(divide="ignore"):
        in_widths = _HALF_OF_CELLS * squeezed / (1 - abs(squeezed))
    edges = centre[..., None] + width[..., None] * in_widths
    half = size[..., None] / 2
    on_sensor = np.maximum(np.diff(edges.clip(-half, half)), layout.pitch[..., None])
    at_least_central = np.maximum(on_sensor, np.diff(edges).min(axis=2, keepdims=True))

    def areas(lengths: Array) -> Array:
        lengths = np.where(layout.measures[..., None], lengths, 1.0)
        return np.reshape(lengths[:, 0, :, None] * lengths[:, 1, None, :], (len(lengths), 1, -1))

    return areas(on_sensor), areas(at_least_central)


def cells_of(clusters: SearchClusters, centre: Array, width: Array) -> Array:
    """Return each cluster's cell in its station's maps. The cell includes the cluster's kind."""
    cells = np.zeros(len(clusters.x), np.int16)
    _fill_cells(clusters, centre, _HALF_OF_CELLS * width, cells)
    return cells


@kernel(allocates=False)
def _fill_cells(clusters: SearchClusters, centre: Array, scale: Array, cells: Array) -> None:
    """Divide d / (scale + |d|) evenly, where d is the distance from the beam's centre."""
    for k in range(len(cells)):
        station = clusters.station[k]
        if station < 0:
            continue
        cell = (
            _FAINT if clusters.is_faint[k] else _ONE_PIXEL if clusters.is_one_pixel[k] else _LARGER
        )
        for axis in range(2):
            distance = (clusters.y[k] if axis else clusters.x[k]) - centre[station, axis]
            squeezed = distance / (scale[station, axis] + abs(distance))
            cell = cell * _CELLS + min(max(int((squeezed + 1) * (_CELLS / 2)), 0), _CELLS - 1)
        cells[k] = cell
