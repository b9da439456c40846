"""Which cluster of a device under test belongs to which track."""

from __future__ import annotations

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.testbeam.tracking.finding import FAINT_COST, FAINT_SHARE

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
    own = np.flatnonzero(clusters["plane"] == plane)
    centre = np.column_stack([clusters["x_cog"][own], clusters["y_cog"][own]])
    size = np.column_stack([clusters["size_x"][own], clusters["size_y"][own]])
    chosen, near = _associate(
        offsets,
        np.ascontiguousarray(predicted),
        reach_of(variance, pitch, width),
        1 / (variance + pitch**2 / 12),
        np.searchsorted(own, clusters.offsets),
        centre,
        (size - 0.5) * pitch,
        FAINT_COST * (clusters["charge"][own] < FAINT_SHARE * typical_charge),
    )
    return np.append(own, -1)[chosen], near


@kernel()
def _associate(
    offsets: Array,
    predicted: Array,
    reach: Array,
    weight: Array,
    cluster_offsets: Array,
    centre: Array,
    extent: Array,
    handicap: Array,
) -> tuple[Array, Array]:
    """Each track takes its best cluster, and displaces a track that fits that cluster worse."""
    chosen, near = np.full(len(predicted), -1), np.zeros(len(predicted), np.bool_)
    owner, owners_cost = np.full(len(centre), -1), np.full(len(centre), np.inf)
    for event in range(len(offsets) - 1):
        for track in range(offsets[event], offsets[event + 1]):
            t = track
            while t >= 0:
                best, lowest = -1, np.inf
                for k in range(cluster_offsets[event], cluster_offsets[event + 1]):
                    du, dv = (
                        abs(centre[k, 0] - predicted[t, 0]),
                        abs(centre[k, 1] - predicted[t, 1]),
                    )
                    if du <= reach[t, 0] + extent[k, 0] and dv <= reach[t, 1] + extent[k, 1]:
                        near[t] = True
                        cost = du * du * weight[t, 0] + dv * dv * weight[t, 1] + handicap[k]
                        if cost < min(lowest, owners_cost[k]):
                            best, lowest = k, cost
                chosen[t] = best
                if best < 0:
                    break
                owner[best], owners_cost[best], t = t, lowest, owner[best]
    return chosen, near
