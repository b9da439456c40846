"""Which cluster of a device under test (DUT) is on which track, and how often that is chance.

A track has a cluster if a pixel with a hit lies in its window. So two particles that make one
cluster both have it. A track is *isolated* if no other track can have fired a pixel in its window.

The same test in another event, a *mixed event*, shows how often an isolated track finds a cluster
by chance: from noise, or from a particle that has no track.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.jit import helper, kernel
from hepposition.common.ragged import Array, Flat, event_indices
from hepposition.testbeam.tracking.search import FAINT_COST

# Each track is mixed with the events that come so many tracked events later. Nearer events could
# hold the track's own hit, if the DUT is late or the telescope repeats its hits.
_MIXING_LAGS = (7, 13, 19, 29)
# In `_cluster_owners`, a cluster that no track touches, and one that several do.
_NO_TRACK = -1
_SEVERAL_TRACKS = -2


class PixelRanges(NamedTuple):
    """Rectangles of pixels, from `low` to `high` inclusive, as `[rectangle, axis]`.

    `offsets` group them by event.
    """

    offsets: Array
    low: Array
    high: Array

    @classmethod
    def around(cls, offsets: Array, index: Array, distance: Array) -> PixelRanges:
        """Return the pixels within a `distance` of points. Both are in pitches."""
        low, high = (
            np.ascontiguousarray(np.rint(np.clip(edge, -(2**30), 2**30)), np.int32)
            for edge in (index - distance, index + distance)
        )
        return cls(offsets, low, high)

    def on_sensor(self, shape: tuple[int, int]) -> PixelRanges:
        """Return the rectangles cut to a sensor. One beside the sensor gets `low` > `high`."""
        last = np.array(shape, np.int32) - 1
        return PixelRanges(self.offsets, np.maximum(self.low, 0), np.minimum(self.high, last))


class FiredPixels(NamedTuple):
    """One plane's hits, or the outlines of its ready-made clusters, and the cluster of each."""

    ranges: PixelRanges
    cluster: Array

    @classmethod
    def of_hits(cls, hits: Flat, chosen: Array, cluster: Array) -> FiredPixels:
        """Return the hits with the indices `chosen`, which belong to these clusters."""
        pixel = np.column_stack([hits["col"][chosen], hits["row"][chosen]]).astype(np.int32)
        ranges = PixelRanges(np.searchsorted(chosen, hits.offsets), pixel, pixel)
        return cls(ranges, cluster.astype(np.int64))

    @classmethod
    def of_clusters(cls, clusters: Flat, plane: int) -> FiredPixels:
        """Return a plane's ready-made clusters, each as the rectangle around its pixels."""
        own = np.flatnonzero(clusters["plane"] == plane)
        low = np.column_stack([clusters["col"][own], clusters["row"][own]]).astype(np.int32)
        size = np.column_stack([clusters["size_x"][own], clusters["size_y"][own]])
        high = (low + size - 1).astype(np.int32)
        return cls(PixelRanges(np.searchsorted(own, clusters.offsets), low, high), own)


class Matches(NamedTuple):
    """For each track: its `cluster` or −1, and whether it is isolated and its cluster is shared.

    A cluster is shared if another track can have fired one of its pixels.
    """

    cluster: Array
    is_isolated: Array
    is_shared: Array


class MixedMatches(NamedTuple):
    """What some tracks find in mixed events.

    Attributes
    ----------
    trials
        `[track]`: the number of mixed events in which it was isolated.
    track, cluster, is_shared
        For each of those trials that has found a cluster.
    """

    trials: Array
    track: Array
    cluster: Array
    is_shared: Array


class _Tracks(NamedTuple):
    """What the kernel needs of the tracks. `position` and `variance` rank the clusters."""

    window: PixelRanges
    charge_spread: PixelRanges
    position: Array
    variance: Array


class _Clusters(NamedTuple):
    x: Array
    y: Array
    is_faint: Array
    owner: Array


class Matcher:
    """Matches the tracks of one chunk to the clusters of one plane.

    Parameters
    ----------
    window
        The pixels in which each track's hit is sought.
    charge_spread
        The pixels that each track can have fired.
    position, variance
        `[track, axis]` in µm and µm². Of several clusters, the nearest in these units is taken.
    faint_charge
        A cluster with less charge is likely noise, and is taken only if it is much nearer.
    """

    def __init__(
        self,
        window: PixelRanges,
        charge_spread: PixelRanges,
        position: Array,
        variance: Array,
        fired: FiredPixels,
        clusters: Flat,
        faint_charge: float,
    ) -> None:
        self._event = event_indices(window.offsets)
        self._tracks = _Tracks(
            window, charge_spread, np.ascontiguousarray(position), np.ascontiguousarray(variance)
        )
        self.fired = fired
        owner = np.full(len(clusters), _NO_TRACK)
        _cluster_owners(charge_spread, fired, owner)
        self._clusters = _Clusters(
            clusters.typed("x_cog", np.float64),
            clusters.typed("y_cog", np.float64),
            clusters["charge"] < faint_charge,
            owner,
        )

    def in_events(self, tracks: Array, events: Array) -> Matches:
        """Return what these tracks find in these events."""
        count = len(tracks)
        found = Matches(np.empty(count, np.int64), np.empty(count, bool), np.empty(count, bool))
        _match(tracks, events, self._tracks, self.fired, self._clusters, found)
        return found

    def in_own_events(self) -> Matches:
        """Return what each track finds in its own event."""
        return self.in_events(np.arange(len(self._event)), self._event)

    def in_mixed_events(self, tracks: Array) -> MixedMatches:
        """Return what these tracks find in other events.

        Only events with a track are mixed in. In a triggered run, the others are those whose
        particle was lost, and so have more stray clusters than a usual event.
        """
        has_track = np.diff(self._tracks.window.offsets) > 0
        tracked = np.flatnonzero(has_track)
        lags = np.array([lag for lag in _MIXING_LAGS if lag < len(tracked)], np.int64)
        place = np.cumsum(has_track)[self._event[tracks]] - 1
        track = np.repeat(tracks, len(lags))
        found = self.in_events(track, tracked.take((place[:, None] + lags).ravel(), mode="wrap"))
        trials = np.bincount(track[found.is_isolated], minlength=len(self._event))
        kept = np.flatnonzero(found.is_isolated & (found.cluster >= 0))
        return MixedMatches(trials, track[kept], found.cluster[kept], found.is_shared[kept])


@helper()
def _overlap(first: PixelRanges, i: int, second: PixelRanges, j: int) -> bool:
    """Return whether two rectangles have a pixel in common."""
    along_x = max(first.low[i, 0], second.low[j, 0]) <= min(first.high[i, 0], second.high[j, 0])
    along_y = max(first.low[i, 1], second.low[j, 1]) <= min(first.high[i, 1], second.high[j, 1])
    return bool(along_x and along_y)


@kernel(allocates=False)
def _cluster_owners(charge_spread: PixelRanges, fired: FiredPixels, owner: Array) -> None:
    """Write for each cluster the one track that can have fired a pixel of it."""
    for event in range(len(charge_spread.offsets) - 1):
        for track in range(charge_spread.offsets[event], charge_spread.offsets[event + 1]):
            for hit in range(fired.ranges.offsets[event], fired.ranges.offsets[event + 1]):
                cluster = fired.cluster[hit]
                if owner[cluster] != track and _overlap(charge_spread, track, fired.ranges, hit):
                    owner[cluster] = track if owner[cluster] == _NO_TRACK else _SEVERAL_TRACKS


@kernel(allocates=False)
def _match(
    chosen: Array,
    events: Array,
    tracks: _Tracks,
    fired: FiredPixels,
    clusters: _Clusters,
    found: Matches,
) -> None:
    """Of the clusters with a hit in a track's window, take that with the least Σ Δ² / variance."""
    others = tracks.charge_spread
    for at in range(len(chosen)):
        track = chosen[at]
        event = events[at]
        is_isolated = True
        for other in range(others.offsets[event], others.offsets[event + 1]):
            if other != track and _overlap(tracks.window, track, others, other):
                is_isolated = False
        best = -1
        lowest = np.inf
        for hit in range(fired.ranges.offsets[event], fired.ranges.offsets[event + 1]):
            cluster = fired.cluster[hit]
            if cluster != best and _overlap(tracks.window, track, fired.ranges, hit):
                dx = clusters.x[cluster] - tracks.position[track, 0]
                dy = clusters.y[cluster] - tracks.position[track, 1]
                cost = dx * dx / tracks.variance[track, 0] + dy * dy / tracks.variance[track, 1]
                cost += FAINT_COST * clusters.is_faint[cluster]
                if cost < lowest:
                    best = cluster
                    lowest = cost
        owner = clusters.owner[best] if best >= 0 else _NO_TRACK
        found.cluster[at] = best
        found.is_isolated[at] = is_isolated
        found.is_shared[at] = owner != _NO_TRACK and owner != track
