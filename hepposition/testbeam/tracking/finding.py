"""Track finding: a combinatorial Kalman filter, with windows from the measured model.

A cluster seeds a search through the later layers, and keeps the candidate with the best odds
against chance (see `background`). Candidates are accepted from the best down, so that no cluster
serves two tracks. The first search takes only the tracks that fit well in all layers. In the second
one, among the clusters that are left, hard scatters compete with tracks that miss a layer.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat, event_indices, offsets_of
from hepposition.reconstruction.clustering.linking import (
    NEAR_MASK,
    NEAR_MASK_X,
    NEAR_MASK_Y,
    WIDE_X,
    WIDE_Y,
)
from hepposition.testbeam.tracking.background import SearchClusters, StrayBackground
from hepposition.testbeam.tracking.layout import TelescopeLayout, directions_of, stations_of
from hepposition.testbeam.tracking.search import FAINT_SHARE, search
from hepposition.testbeam.tracking.search_state import SearchPlanes, SearchStages

# With fewer layers than this, chance would fake tracks in the wider windows of the second search.
_LAYERS_FOR_RETRY = 5
# Within this many standard deviations lie nearly all clusters of a track without a hard scatter.
_FIRST_WIDTH = 4.0
# A track needs this many hits in each direction to have a χ².
HITS_PER_DIRECTION = 3
# A lost track costs only statistics, but a fake one lowers an efficiency. So a track must be this
# many times more likely than chance. That bounds the fakes to one for this many real tracks,
# however wide the windows are, and most tracks are far above it.
LEAST_ODDS = 10.0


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
        `[station]`: the charge of a typical cluster.
    width
        The windows' half-width, in standard deviations.
    retry_factor
        A track through all layers is sought again in windows this many times wider. Otherwise hard
        scatters would be lost, and the measured scattering would lack its far tail.
    most_missing
        The number of layers in which a track may have no cluster.
    background
        The densities of tracks and of strays, which give a candidate's odds.
    """

    hits: Array
    kinks: Array
    slope: Array
    divergence: Array
    typical_charge: Array
    width: float
    retry_factor: float
    most_missing: int
    background: StrayBackground


class TrackCandidates(NamedTuple):
    """Combinations of clusters that make a track, in the order of their events.

    Attributes
    ----------
    offsets
        `[event + 1]`: where each event's tracks begin and end.
    clusters
        `[track, station]`: the index among the flat clusters, or -1.
    flooded
        `[event]`: whether it was skipped because it has too many clusters.
    ghosts
        How many more tracks were dropped because they share x or y strips with one of these.
    ambiguous
        How many more were dropped because they may pair the x and y of two particles.
    hidden_ghosts
        How many of these tracks are expected to do so, although they show no sign of it.
    all_pairings
        If any tracks may have been dropped so, what the search found.
    """

    offsets: Array
    clusters: Array
    flooded: Array
    ghosts: int = 0
    ambiguous: int = 0
    hidden_ghosts: float = 0.0
    all_pairings: TrackCandidates | None = None

    @property
    def as_found(self) -> TrackCandidates:
        """These tracks with the ghosts and the ambiguous ones, whose clusters are no strays."""
        return self if self.all_pairings is None else self.all_pairings

    @property
    def event(self) -> Array:
        """Each track's event."""
        return event_indices(self.offsets)


def search_clusters(
    clusters: Flat, layout: TelescopeLayout, typical_charge: Array
) -> SearchClusters:
    """Return what the search needs of these clusters, given each station's typical charge.

    The search uses the centre of gravity, so that every estimator is judged on the same tracks.
    It leaves out the clusters next to a masked pixel, and those that hold a wide one.
    """
    station = stations_of(layout, clusters["plane"])
    # The spare last entry maps -1 to -1.
    if_used = np.append(np.where(layout.in_telescope, np.arange(len(layout.plane)), -1), -1)
    return SearchClusters(
        clusters.offsets,
        station=if_used.astype(np.int16)[_without_displaced(clusters, layout, station)],
        x=clusters.typed("x_cog", np.float64),
        y=clusters.typed("y_cog", np.float64),
        is_faint=clusters["charge"] < (FAINT_SHARE * typical_charge)[station],
        is_one_pixel=(clusters["size_x"] == 1) & (clusters["size_y"] == 1),
    )


def find_tracks(
    clusters: SearchClusters, layout: TelescopeLayout, windows: SearchWindows
) -> TrackCandidates:
    """Return the tracks through the telescope's stations."""
    used = np.flatnonzero(layout.in_telescope)
    background = windows.background.of_stations(used)
    layer = layout.layer[used]
    # The search numbers only the telescope's stations. The spare last entry maps -1 to -1.
    search_plane = np.full(len(layout.plane) + 1, -1, np.int16)
    search_plane[used] = np.arange(len(used))
    directions = directions_of(layout)[used]
    layers_along = [len(set(layout.layer[used][(directions == d).any(axis=1)])) for d in range(2)]
    planes = SearchPlanes(
        origin=layout.origin[used],
        inverse=layout.inverse[used],
        jacobian=layout.jacobian[used],
        direction=directions,
        variance=windows.hits[used],
        process_noise=_process_noise(layout, windows.kinks, used),
        layer=np.append(layer, layout.layer_count),
        next_layer=np.searchsorted(layer, layer, side="right"),
        spot_variance=np.where(directions >= 0, background.width, 0).max(axis=1) ** 2,
    )
    counts, members, flooded = search(
        clusters._replace(station=search_plane[clusters.station]),
        planes,
        background,
        beam=np.concatenate([windows.slope, windows.divergence**2]),
        stages=_stages(windows, layers_along),
    )
    index = np.full((len(members), len(layout.plane)), -1, np.int64, order="F")
    index[:, used] = members
    return TrackCandidates(offsets_of(counts), index, flooded)


def _without_displaced(clusters: Flat, layout: TelescopeLayout, station: Array) -> Array:
    """Return each cluster's `station`, or -1 if a masked or wide pixel may have displaced it."""
    any_flag = NEAR_MASK | WIDE_X | WIDE_Y
    if "flags" not in clusters.fields or not (clusters["flags"] & any_flag).any():
        return station
    # Along the long side of a pixel, a lost neighbour matters less than the pitch itself.
    is_short_side = layout.pitch < 2 * layout.pitch[:, ::-1]
    flags_that_matter = is_short_side @ np.array([NEAR_MASK_X | WIDE_X, NEAR_MASK_Y | WIDE_Y])
    return np.asarray(np.where(clusters["flags"] & flags_that_matter[station], -1, station))


def _process_noise(layout: TelescopeLayout, kinks: Array, stations: Array) -> Array:
    """Return `SearchPlanes.process_noise` for these stations."""
    noise = np.zeros((len(stations), 3))
    node = np.flatnonzero(np.isin(layout.node_station, stations))
    for i in range(1, len(stations)):
        between = slice(node[i - 1], node[i])
        distance = layout.s[stations[i]] - layout.node_s[between, None]
        noise[i] = kinks[between] @ distance ** [2, 1, 0]
    return noise


def _stages(windows: SearchWindows, layers_along: list[int]) -> SearchStages:
    """Return the stages of the search, given the number of layers that measure each direction."""
    fewest_layers = min(count for count in layers_along if count)
    retry_factor = windows.retry_factor if fewest_layers >= _LAYERS_FOR_RETRY else 1.0
    first_width = min(_FIRST_WIDTH, windows.width)
    return SearchStages(
        width=np.array([first_width, windows.width], np.float64),
        complete_width=np.array([first_width, retry_factor * windows.width], np.float64),
        missing=np.array([0, windows.most_missing], np.int64),
        needed=np.minimum(layers_along, HITS_PER_DIRECTION),
        least_log_odds=math.log(LEAST_ODDS),
    )
