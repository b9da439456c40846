"""The inputs and the working memory of the track finder's kernels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array


class SearchPlanes(NamedTuple):
    """The telescope's stations. The first index of each array is the station.

    Attributes
    ----------
    origin, inverse, jacobian
        As in `TelescopeLayout`.
    direction
        `[axis]`: the direction across the beam that it measures, or -1.
    variance
        `[axis]`: that of a hit, in µm².
    process_noise
        What the scattering since the previous station adds to the variance of the position, to
        its covariance with the slope, and to the variance of the slope.
    layer
        Its layer. One more entry at the end has the number of layers.
    next_layer
        The first station of the next layer.
    spot_variance
        The variance of the beam's position, in µm².
    """

    origin: Array
    inverse: Array
    jacobian: Array
    direction: Array
    variance: Array
    process_noise: Array
    layer: Array
    next_layer: Array
    spot_variance: Array


class SearchStages(NamedTuple):
    """What a track must fulfil in each stage of the search.

    Attributes
    ----------
    width, complete_width
        `[stage]`: the windows' half-width in standard deviations, and that for a track that has a
        cluster in each layer.
    missing
        `[stage]`: the most layers without a cluster.
    needed
        `[direction]`: the fewest hits.
    least_log_odds
        What the logarithm of its odds against chance must exceed.
    """

    width: Array
    complete_width: Array
    missing: Array
    needed: Array
    least_log_odds: float


class EventClusters(NamedTuple):
    """One event's clusters, grouped by station and sorted by `key`.

    Attributes
    ----------
    start, filled
        `[station]`: where its clusters begin, and where they end so far.
    member, taken
        A cluster's index among all clusters, and whether an accepted track has it.
    key
        Its x, or its y if the station does not measure x.
    is_open
        Whether it may yet be the seed of a track.
    log_gain, log_tracks
        The values of `StrayBackground` for this cluster.
    """

    start: Array
    filled: Array
    member: Array
    taken: Array
    key: Array
    x: Array
    y: Array
    is_open: Array
    log_gain: Array
    log_tracks: Array

    @classmethod
    def empty(cls, stations: int, clusters: int) -> EventClusters:
        """Return room for this many clusters."""
        return cls(
            start=np.zeros(stations + 1, np.int64),
            filled=np.empty(stations, np.int64),
            member=np.empty(clusters, np.int64),
            taken=np.empty(clusters, bool),
            key=np.empty(clusters),
            x=np.empty(clusters),
            y=np.empty(clusters),
            is_open=np.empty(clusters, bool),
            log_gain=np.empty(clusters),
            log_tracks=np.empty(clusters),
        )


class SearchStack(NamedTuple):
    """The Kalman filter along the branch that is being followed. The first index is the station.

    Attributes
    ----------
    state, covariance
        x, y and the slopes, before the station's cluster is added.
    gain
        The covariance of the state with the local x and y.
    weight
        The inverse covariance of the residual (xx, xy, yy), and then its rms along `key`.
    peak
        The logarithm of the residual's probability density at 0.
    cached_widening
        The `widening` for which the four above were computed, or NaN. They do not depend on where
        the clusters are, so most tracks can use those of the previous track.
    expected
        The predicted local x and y, and the window's upper end.
    log_odds, missing
        The branch's odds and its number of layers without a cluster, before this station.
    may_miss
        How many more layers it may miss.
    cursor, chosen
        The next cluster to try, and the branch's cluster or -1.
    highest_peak
        The highest `peak` that any branch can have.
    most_to_gain
        `[layers to miss]`: the most that this station and the later ones can add to `log_odds`.
    steps_left
        One number: how many more steps the event's search may take.
    """

    state: Array
    covariance: Array
    gain: Array
    weight: Array
    peak: Array
    cached_widening: Array
    expected: Array
    log_odds: Array
    missing: Array
    may_miss: Array
    cursor: Array
    chosen: Array
    highest_peak: Array
    most_to_gain: Array
    steps_left: Array

    @classmethod
    def empty(cls, stations: int) -> SearchStack:
        """Return a stack for this many stations. One more entry holds the finished track."""
        depth = stations + 1
        return cls(
            state=np.full((depth, 4), np.nan),
            covariance=np.full((depth, 4, 4), np.nan),
            gain=np.full((depth, 2, 4), np.nan),
            weight=np.full((depth, 4), np.nan),
            peak=np.full(depth, np.nan),
            cached_widening=np.full(depth, np.nan),
            expected=np.full((depth, 3), np.nan),
            log_odds=np.full(depth, np.nan),
            missing=np.empty(depth, np.int64),
            may_miss=np.empty(depth, np.int64),
            cursor=np.empty(depth, np.int64),
            chosen=np.empty(depth, np.int64),
            highest_peak=np.full(depth, np.nan),
            most_to_gain=np.full((depth, depth), np.nan),
            steps_left=np.zeros(1, np.int64),
        )


class SearchOutput(NamedTuple):
    """What the search has found.

    Attributes
    ----------
    candidates, log_odds
        `[candidate, station]` and `[candidate]`: those on offer in the current event.
    tracks
        `[track, station]`: the clusters of all accepted tracks.
    counts, flooded
        `[event]`: its number of tracks, and whether it was skipped.
    """

    candidates: Array
    log_odds: Array
    tracks: Array
    counts: Array
    flooded: Array
