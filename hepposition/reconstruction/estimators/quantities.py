"""The estimators' names, and the quantity of a cluster that each one corrects.

`cog` needs no calibration. `corrected` flattens the centre of gravity, and gains most near 0°.
`per-size` maps each cluster size on its own simulated true positions. `head-tail` uses the edge
charges of long clusters. `learned` is trained on the data's own triplets.
"""

from __future__ import annotations

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.errors import InputError, suggest
from hepposition.reconstruction.grid import DIRECTIONS, INDICES, Grid

ESTIMATORS = ("cog", "corrected", "per-size", "head-tail", "learned")
NEED_PROFILES = ("head-tail", "learned")
# Longer clusters share the last bin of each size axis.
MAX_SIZE = 16


def check_estimator(name: str) -> str:
    """The name, if it is an estimator's."""
    if name not in ESTIMATORS:
        raise InputError(f"There is no estimator '{name}'. {suggest(name, ESTIMATORS)}")
    return name


def size_bin(clusters: Flat, axis: int) -> Array:
    """0 for a projected size of 1, and so on."""
    return np.minimum(clusters[f"size_{DIRECTIONS[axis]}"], MAX_SIZE) - 1


def middle(clusters: Flat, axis: int) -> Array:
    """The index halfway between each cluster's ends."""
    index: Array = clusters[INDICES[axis]] + (clusters[f"size_{DIRECTIONS[axis]}"] - 1) / 2
    return index


def centre_of_gravity(clusters: Flat, grid: Grid, axis: int) -> Array:
    """The centre of gravity as an index."""
    return grid.index(clusters[f"{DIRECTIONS[axis]}_cog"], clusters["plane"], axis)


def asymmetry(clusters: Flat, grid: Grid, axis: int) -> Array:
    """(centre of gravity − middle) / size, which lies between -1/2 and 1/2."""
    offset = centre_of_gravity(clusters, grid, axis) - middle(clusters, axis)
    ratio: Array = offset / clusters[f"size_{DIRECTIONS[axis]}"]
    return ratio


def profiles(clusters: Flat, axis: int) -> tuple[Array, Array]:
    """Offsets and values of the projected charges."""
    field = f"profile_{DIRECTIONS[axis]}"
    if field not in clusters.fields:
        raise InputError(
            "This estimator needs the charges within each cluster. Cluster hits with "
            "profiles=True; for ready-made clusters, take the estimator 'corrected'."
        )
    return clusters.nested(field)
