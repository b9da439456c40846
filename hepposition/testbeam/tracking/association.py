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


def typical_charge(charges: Array) -> float:
    """Return the charge-weighted median, which faint noise hits do not move."""
    some = charges[:: len(charges) // 20_000 + 1]
    if not some.sum() > 0:
        return 0.0
    weights = np.minimum(some, np.quantile(some, 0.98)) + 1e-30
    return float(np.quantile(some, 0.5, weights=weights, method="inverted_cdf"))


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
) -> tuple[Array, Array]:
    """Return each track's cluster in `plane` or -1, and whether any cluster is in its window.

    `predicted` and `variance` are `[track, axis]`, and `offsets` groups the tracks by event. The
    nearest pairs are matched first, and no cluster serves two tracks. The window reaches from the
    cluster's pixels, so that a δ-electron that displaces its centre does not lose it.
    """
    chosen, near = np.full(len(predicted), -1), np.zeros(len(predicted), bool)
    room = np.diff(clusters.offsets).max(initial=0) + 1
    _associate(
        offsets,
        np.array([predicted.T, reach_of(variance, pitch, width).T, (variance + pitch**2 / 12).T]),
        _Clusters(
            clusters.offsets,
            clusters["plane"] == plane,
            *(clusters.typed(name, np.float64) for name in ("x_cog", "y_cog", "charge")),
            *(clusters.typed(name, np.int32) for name in ("size_x", "size_y")),
        ),
        (float(pitch[0]), float(pitch[1]), float(FAINT_SHARE * typical_charge)),
        (np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)),
        chosen,
        near,
    )
    return chosen, near


class _Clusters(NamedTuple):
    offsets: Array
    is_own: Array
    x: Array
    y: Array
    charge: Array
    size_x: Array
    size_y: Array


@kernel(allocates=False)
def _associate(
    offsets: Array,
    tracks: Array,
    clusters: _Clusters,
    constants: tuple[float, float, float],
    scratch: tuple[Array, Array, Array],
    chosen: Array,
    near: Array,
) -> None:
    """Each track takes its best cluster, and displaces a track that fits that cluster worse."""
    (pitch_x, pitch_y, faint), (own, owner, owners_cost) = constants, scratch
    predicted, reach, variance = tracks[0], tracks[1], tracks[2]
    for event in range(len(offsets) - 1):
        count = 0
        for k in range(clusters.offsets[event], clusters.offsets[event + 1]):
            own[count], owner[count], owners_cost[count] = k, -1, np.inf
            count += clusters.is_own[k]
        for track in range(offsets[event], offsets[event + 1]):
            t = track
            while t >= 0:
                best, lowest = -1, np.inf
                for at in range(count):
                    k = own[at]
                    du, dv = clusters.x[k] - predicted[0, t], clusters.y[k] - predicted[1, t]
                    if (abs(du) <= reach[0, t] + (clusters.size_x[k] - 0.5) * pitch_x) & (
                        abs(dv) <= reach[1, t] + (clusters.size_y[k] - 0.5) * pitch_y
                    ):
                        near[t] = True
                        cost = du * du / variance[0, t] + dv * dv / variance[1, t]
                        cost += FAINT_COST * (clusters.charge[k] < faint)
                        if cost < min(lowest, owners_cost[at]):
                            best, lowest = at, cost
                chosen[t] = own[best] if best >= 0 else -1
                if best < 0:
                    break
                owner[best], owners_cost[best], t = t, lowest, owner[best]
