"""The estimator that maps each cluster size on that size's own true positions.

Flattening each size over the whole pitch would be wrong, as a size covers only a part of it. Which
part cannot be seen in the data, so it is taken from a simulation.
"""

from __future__ import annotations

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.reconstruction.estimators.cumulative import mid_ranks
from hepposition.reconstruction.estimators.quantities import MAX_SIZE, middle, size_bin
from hepposition.reconstruction.grid import DIRECTIONS, Grid

MIN_CLUSTERS_OF_SIZE = 200
_LEVELS = (np.arange(256) + 0.5) / 256


def true_quantiles(simulated: Flat, grid: Grid, axis: int) -> Array:
    """By size, the quantiles of (true position − cluster's middle) in pitches; NaN if rare.

    The mean of (true position − centre of gravity) is taken out, as in every other estimator.
    """
    name = DIRECTIONS[axis]
    true = simulated[f"{name}_true"]
    true = true - np.nanmean(true - simulated[f"{name}_cog"])
    offset = grid.index(true, simulated["plane"], axis) - middle(simulated, axis)
    sizes = np.where(np.isfinite(offset), size_bin(simulated, axis), -1)
    table = np.full((MAX_SIZE, len(_LEVELS)), np.nan)
    for size in range(MAX_SIZE):
        if np.count_nonzero(sizes == size) >= MIN_CLUSTERS_OF_SIZE:
            table[size] = np.quantile(offset[sizes == size], _LEVELS)
    return table


def offsets(counts: Array, quantiles: Array) -> Array:
    """By plane, size and bin of `asymmetry`: pitches from the cluster's middle; NaN if rare."""
    ranks = mid_ranks(counts)
    table = np.full(counts.shape, np.nan)
    for cell in zip(*np.nonzero(counts.sum(axis=-1) >= MIN_CLUSTERS_OF_SIZE), strict=True):
        table[cell] = np.interp(ranks[cell], _LEVELS, quantiles[cell])
    return table
