"""Which tracks have a second particle beside them that has no track of its own.

Two particles that pass close to each other make one cluster in some planes. No cluster serves two
tracks, so one of them is lost. This *companion* still fires a device under test: it displaces the
track's cluster there, or hides a miss. Mixed events do not show that, as it comes with the track.
A companion is known by the clusters that it leaves in the other planes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.testbeam.tracking.finding import TrackCandidates
from hepposition.testbeam.tracking.layout import TelescopeLayout, stations_of

# Clusters merge up to about 3 pitches apart. Two lines that are so close over one half of the
# telescope are within three times that distance over the other half. This is in pitches.
_REACH = 9.0
# A stray cluster beside a track in one plane is more often noise or a δ-electron.
_FEWEST_PLANES = 2


class _PlacedClusters(NamedTuple):
    """All clusters, and the indices of the `strays`, which `stray_offsets` group by event."""

    station: Array
    x: Array
    y: Array
    strays: Array
    stray_offsets: Array


def has_companion(clusters: Flat, layout: TelescopeLayout, tracks: TrackCandidates) -> Array:
    """Return which tracks have a cluster of no track beside their own, in two planes or more."""
    station = stations_of(layout, clusters["plane"])
    # The spare last entry takes the index -1 of a missing cluster.
    is_stray = np.append(layout.in_telescope[station], False)
    is_stray[tracks.as_found.clusters.ravel("K")] = False
    strays = np.flatnonzero(is_stray)
    placed = _PlacedClusters(
        station.astype(np.int64),
        clusters.typed("x_cog", np.float64),
        clusters.typed("y_cog", np.float64),
        strays,
        np.searchsorted(strays, clusters.offsets),
    )
    reach = np.where(layout.measures, _REACH * layout.pitch, np.inf)
    by_station = np.ascontiguousarray(tracks.clusters.T)
    planes = np.zeros(len(tracks.clusters), np.int64)
    _count_planes(tracks.offsets, by_station, placed, np.ascontiguousarray(reach), planes)
    return planes >= _FEWEST_PLANES


@kernel(allocates=False)
def _count_planes(
    offsets: Array, by_station: Array, clusters: _PlacedClusters, reach: Array, planes: Array
) -> None:
    """Count each track's clusters that have a stray within `reach[station, axis]` of them."""
    for event in range(len(offsets) - 1):
        for track in range(offsets[event], offsets[event + 1]):
            for own in by_station[:, track]:
                if own < 0:
                    continue
                station = clusters.station[own]
                for at in range(clusters.stray_offsets[event], clusters.stray_offsets[event + 1]):
                    stray = clusters.strays[at]
                    if (
                        clusters.station[stray] == station
                        and abs(clusters.x[stray] - clusters.x[own]) <= reach[station, 0]
                        and abs(clusters.y[stray] - clusters.y[own]) <= reach[station, 1]
                    ):
                        planes[track] += 1
                        break
