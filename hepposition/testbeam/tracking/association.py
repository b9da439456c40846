"""Which cluster of a device under test belongs to which track."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.testbeam.tracking.search import FAINT_COST, FAINT_SHARE

# A track belongs to a cluster whose pixels it passes within this many pitches, beside the window
# of its own uncertainty. Diffusion and a threshold can leave the crossed pixel itself empty.
_MARGIN = 1.0
# This many clusters give their typical charge to better than 1 %.
_ENOUGH_CLUSTERS = 20_000


def typical_charge(charges: Array) -> float:
    """Return the charge-weighted median, which faint noise hits do not move."""
    sample = charges[:: len(charges) // _ENOUGH_CLUSTERS + 1]
    if not sample.sum() > 0:
        return 0.0
    # The cap keeps a few huge clusters from dominating.
    weights = np.minimum(sample, np.quantile(sample, 0.98)) + 1e-30
    return float(np.quantile(sample, 0.5, weights=weights, method="inverted_cdf"))


def reach_of(variance: Array, pitch: Array, width: float) -> Array:
    """Return how far from a cluster's pixels a track with this variance may pass, in µm."""
    return np.asarray(width * np.sqrt(variance) + _MARGIN * pitch)


def associate(
    clusters: Flat,
    plane: int,
    offsets: Array,
    predicted: Array,
    variance: Array,
    pitch: Array,
    typical_charge: float,
    width: float,
) -> Array:
    """Return each track's cluster in `plane`, or -1.

    `predicted` and `variance` are `[track, axis]`, and `offsets` groups the tracks by event. The
    nearest pairs are matched first, and no cluster serves two tracks. The window reaches from the
    cluster's pixels, so that a δ-electron that displaces its centre does not lose it.
    """
    tracks = _TrackWindows(
        offsets,
        centre=np.array(predicted.T, np.float64, order="C"),
        reach=np.ascontiguousarray(reach_of(variance, pitch, width).T, np.float64),
        variance=np.ascontiguousarray((variance + pitch**2 / 12).T, np.float64),
    )
    candidates = _PlaneClusters(
        clusters.offsets,
        in_plane=clusters["plane"] == plane,
        x=clusters.typed("x_cog", np.float64),
        y=clusters.typed("y_cog", np.float64),
        charge=clusters.typed("charge", np.float64),
        size_x=clusters.typed("size_x", np.int32),
        size_y=clusters.typed("size_y", np.int32),
        pitch_x=float(pitch[0]),
        pitch_y=float(pitch[1]),
        faint_charge=float(FAINT_SHARE * typical_charge),
    )
    room = np.diff(clusters.offsets).max(initial=0) + 1
    claims = _Claims(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
    chosen = np.full(len(predicted), -1)
    _match_nearest(tracks, candidates, claims, chosen)
    return chosen


class _TrackWindows(NamedTuple):
    """`[axis, track]`: each window's centre and `reach_of` in µm, and the residual's variance."""

    offsets: Array
    centre: Array
    reach: Array
    variance: Array


class _PlaneClusters(NamedTuple):
    """All clusters, of which those `in_plane` are matched, and that plane's constants."""

    offsets: Array
    in_plane: Array
    x: Array
    y: Array
    charge: Array
    size_x: Array
    size_y: Array
    pitch_x: float
    pitch_y: float
    faint_charge: float


class _Claims(NamedTuple):
    """One event's clusters in the plane, each with the track that holds it and that pair's cost."""

    cluster: Array
    track: Array
    cost: Array


@kernel(allocates=False)
def _match_nearest(
    tracks: _TrackWindows, clusters: _PlaneClusters, claims: _Claims, chosen: Array
) -> None:
    """Give each track its best cluster. A track that fits that cluster worse must choose again."""
    for event in range(len(tracks.offsets) - 1):
        count = 0
        for k in range(clusters.offsets[event], clusters.offsets[event + 1]):
            claims.cluster[count] = k
            claims.track[count] = -1
            claims.cost[count] = np.inf
            count += clusters.in_plane[k]
        for track in range(tracks.offsets[event], tracks.offsets[event + 1]):
            t = track
            while t >= 0:
                best = -1
                lowest = np.inf
                for at in range(count):
                    k = claims.cluster[at]
                    dx = clusters.x[k] - tracks.centre[0, t]
                    dy = clusters.y[k] - tracks.centre[1, t]
                    limit_x = tracks.reach[0, t] + (clusters.size_x[k] - 0.5) * clusters.pitch_x
                    limit_y = tracks.reach[1, t] + (clusters.size_y[k] - 0.5) * clusters.pitch_y
                    if (abs(dx) <= limit_x) & (abs(dy) <= limit_y):
                        cost = dx * dx / tracks.variance[0, t] + dy * dy / tracks.variance[1, t]
                        if clusters.charge[k] < clusters.faint_charge:
                            cost += FAINT_COST
                        if cost < min(lowest, claims.cost[at]):
                            best = at
                            lowest = cost
                chosen[t] = claims.cluster[best] if best >= 0 else -1
                if best < 0:
                    break
                displaced = claims.track[best]
                claims.track[best] = t
                claims.cost[best] = lowest
                t = displaced
