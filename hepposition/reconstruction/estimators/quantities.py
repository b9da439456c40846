"""The quantities of a cluster that estimators start from."""

from __future__ import annotations

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.errors import InputError
from hepposition.reconstruction.clustering.clusters import WITHOUT_PROFILES
from hepposition.reconstruction.grid import DIRECTIONS, INDICES, Grid

# Longer clusters share the last bin of each size axis.
MAX_SIZE = 16


def size_bin(clusters: Flat, axis: int) -> Array:
    """Return each cluster's bin of the projected size, counted from 0."""
    return np.minimum(clusters[f"size_{DIRECTIONS[axis]}"], MAX_SIZE) - 1


def middle(clusters: Flat, axis: int) -> Array:
    """Return the pixel index halfway between each cluster's ends."""
    index: Array = clusters[INDICES[axis]] + (clusters[f"size_{DIRECTIONS[axis]}"] - 1) / 2
    return index


def centre_of_gravity(clusters: Flat, grid: Grid, axis: int) -> Array:
    """Return the centre of gravity as a fractional pixel index."""
    return grid.index(clusters[f"{DIRECTIONS[axis]}_cog"], clusters["plane"], axis)


def asymmetry(clusters: Flat, grid: Grid, axis: int) -> Array:
    """Return (centre of gravity − middle) / size, which lies between -1/2 and 1/2."""
    offset = centre_of_gravity(clusters, grid, axis) - middle(clusters, axis)
    ratio: Array = offset / clusters[f"size_{DIRECTIONS[axis]}"]
    return ratio


def require_profiles_unless_ready_made(clusters: Flat) -> None:
    """Refuse clusters that were made from hits, but without their projected charges."""
    if clusters.note(WITHOUT_PROFILES):
        profiles(clusters, 0)


def profiles(clusters: Flat, axis: int) -> tuple[Array, Array]:
    """Return the offsets and values of the projected charges."""
    field = f"profile_{DIRECTIONS[axis]}"
    if field not in clusters.fields:
        raise InputError(
            "This estimator needs the charges within each cluster. Cluster hits with "
            "profiles=True; for ready-made clusters, calibrate 'corrected' or 'learned' on them."
        )
    return clusters.nested(field)
