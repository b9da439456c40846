"""Track finding: a combinatorial Kalman filter, with windows from the measured model.

Each cluster of the first layer seeds a search through the others, and keeps its best candidate.
Candidates are accepted from the best down, so that no cluster serves two tracks. Tracks through
all layers come first, and then those that miss one, and so on, among the clusters that are left.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat, offsets_of
from hepposition.reconstruction.clustering.linking import (
    NEAR_MASK,
    NEAR_MASK_X,
    NEAR_MASK_Y,
    WIDE_X,
    WIDE_Y,
)
from hepposition.testbeam.tracking.layout import TelescopeLayout, directions_of, stations_of
from hepposition.testbeam.tracking.search import FAINT_SHARE, SearchPlanes, search

# Only so many layers keep chance from faking a track in wider windows.
_ENOUGH_FOR_WIDER = 5


class SearchWindows(NamedTuple):
    """What the search expects of a track.

    Attributes
    ----------
    hits
        `[station, axis]`: the variance of a centre of gravity, in µm².
    kinks
        `[node]`: the variance of the scattering angle, in rad².
    slope, divergence
        `[direction]`: the mean and the rms of the beam's slopes.
    typical_charge
        `[station]`.
    width
        The windows' half-width, in standard deviations.
    wider
        A track through all layers is sought again in windows so many times wider. Else hard
        scatters would be lost, and the measured scattering would lack its far tail.
    most_missing
        The number of layers in which a track may have no cluster.
    """

    hits: Array
    kinks: Array
    slope: Array
    divergence: Array
    typical_charge: Array
    width: float
    retry_factor: float
    most_missing: int


class TrackCandidates(NamedTuple):
    """Found tracks, in the order of their events.

    Attributes
    ----------
    offsets
        `[event + 1]`: into the tracks.
    clusters
        `[track, station]`: the index among the flat clusters, or -1.
    flooded
        `[event]`: whether it was skipped.
    ghosts
        How many more were dropped, as they share x or y strips with one of these.
    """

    offsets: Array
    clusters: Array
    flooded: Array
    ghosts: int = 0

    @property
    def event(self) -> Array:
        """Each track's event."""
        return np.repeat(np.arange(len(self.flooded)), np.diff(self.offsets))


def find_tracks(clusters: Flat, layout: TelescopeLayout, windows: SearchWindows) -> TrackCandidates:
    """Return the tracks through the telescope's stations.

    The search uses the centre of gravity, so that every estimator is judged on the same tracks.
    It leaves out the clusters next to a masked pixel, and those that hold a wide one.
    """
    used = np.flatnonzero(layout.layer >= 0)
    station = stations_of(layout, clusters["plane"])
    faint = clusters["charge"] < FAINT_SHARE * windows.typical_charge[station]
    if "flags" in clusters.fields and (clusters["flags"] & (NEAR_MASK | WIDE_X | WIDE_Y)).any():
        # Along the long side of a pixel, a lost neighbour matters less than the pitch itself.
        bits = (layout.pitch < 2 * layout.pitch[:, ::-1]) @ np.array(
            [NEAR_MASK_X | WIDE_X, NEAR_MASK_Y | WIDE_Y]
        )
        station = np.where(clusters["flags"] & bits[station], -1, station)
    slot = np.full(len(layout.plane) + 1, -1, np.int16)
    slot[used] = np.arange(len(used))
    directions = directions_of(layout)[used]
    layers_along = [len(set(layout.layer[used][(directions == d).any(axis=1)])) for d in range(2)]

    # The scattering between one station and the next, as a covariance of position and slope.
    s, process = layout.origin[used, 2], np.zeros((len(used), 3))
    node = np.flatnonzero(np.isin(layout.node_station, used))
    for i in range(1, len(used)):
        between = slice(node[i - 1], node[i])
        process[i] = windows.kinks[between] @ (s[i] - layout.node_s[between, None]) ** [2, 1, 0]

    stages = [(windows.width, missing) for missing in range(windows.most_missing + 1)]
    if windows.retry_factor > 1 and min(filter(None, layers_along)) >= _ENOUGH_FOR_WIDER:
        stages.insert(1, (windows.retry_factor * windows.width, 0))
    counts, found, flooded = search(
        clusters.offsets,
        slot[station],
        clusters.typed("x_cog", np.float64),
        clusters.typed("y_cog", np.float64),
        faint,
        SearchPlanes(
            layout.origin[used],
            layout.inverse[used],
            layout.jacobian[used],
            directions,
            windows.hits[used],
            process,
            np.append(layout.layer[used], layout.layer.max() + 1),
        ),
        np.concatenate([windows.slope, windows.divergence**2]),
        np.minimum(layers_along, 3),
        np.array([width for width, _ in stages], np.float64),
        np.array([missing for _, missing in stages], np.int64),
    )
    index = np.full((len(found), len(layout.plane)), -1, np.int64, order="F")
    index[:, used] = found
    return TrackCandidates(offsets_of(counts), index, flooded)
