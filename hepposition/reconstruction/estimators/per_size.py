"""The estimator `per-size`, which maps each cluster size on that size's own true positions.

Flattening each size over the whole pitch would be wrong, as a size covers only a part of it. Which
part cannot be seen in the data, so it is taken from a simulation.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.errors import InputError
from hepposition.reconstruction.estimators.corrected import Refinement
from hepposition.reconstruction.estimators.cumulative import mid_ranks, position_bin
from hepposition.reconstruction.estimators.protocol import (
    Cpp,
    Estimator,
    Positions,
    Simulated,
    Training,
)
from hepposition.reconstruction.estimators.quantities import MAX_SIZE, asymmetry, middle, size_bin
from hepposition.reconstruction.grid import DIRECTIONS, Grid

# The quantiles of fewer clusters are noisier than what the estimator gains.
MIN_CLUSTERS_OF_SIZE = 200
_LEVELS = (np.arange(256) + 0.5) / 256
# Where it gains nothing, its residuals scatter about those of `corrected` by up to this share.
_TOLERATED_LOSS = 0.02
_TABLE = "true-quantiles"

_CPP = """
inline Estimate estimate(const Cluster& c, int axis, int) {
  const int map = table::map_of_size(axis, c.plane, size_bin(c, axis));
  if (map < 0) return {corrected(c, axis), NAN, true};
  const double asymmetry = (to_index(c.cog[axis], c.plane, axis) - middle(c, axis)) / c.size[axis];
  const double offset = table::size_map(map, position_bin(asymmetry));
  return {to_position(middle(c, axis) + offset, c.plane, axis), NAN, false};
}
"""


class PerSize(Refinement):
    """The quantiles of each cluster size, mapped on that size's simulated true positions."""

    name = "per-size"
    needs_simulation = True

    @classmethod
    def variables(
        cls, clusters: Flat, grid: Grid, axis: int, tables: Mapping[str, Array]
    ) -> dict[str, Array]:
        return {cls.name: asymmetry(clusters, grid, axis)}

    def fit(self, training: Training) -> Self:
        try:
            planes = [training.simulate(plane) for plane in range(len(self.setup.planes))]
        except InputError as error:
            raise InputError(
                f"The estimator per-size needs a simulation of the set-up. {error}"
            ) from None
        tables = {}
        for axis, name in enumerate(DIRECTIONS):
            found = {
                one: true_quantiles(one.clusters, Grid.of(one.estimator.setup), axis)
                for one in set(planes)
            }
            tables[f"{name}/{_TABLE}"] = np.array([found[one] for one in planes])
        return self.with_tables(tables).vetted(training, _TABLE, _TOLERATED_LOSS)

    def refine(self, clusters: Flat, simpler: Array, grid: Grid, axis: int) -> Positions:
        plane, bins = clusters["plane"], position_bin(asymmetry(clusters, grid, axis))
        offset = self._offsets[axis][plane, size_bin(clusters, axis), bins]
        return Positions(grid.position(middle(clusters, axis) + offset, plane, axis))

    def on_simulation(self, plane: int, simulated: Simulated) -> Estimator:
        keys = [f"{name}/{_TABLE}" for name in DIRECTIONS]
        return simulated.estimator.with_tables({key: self.tables[key][[plane]] for key in keys})

    def cpp(self) -> Cpp:
        corrected, maps = self.cpp_of_corrected(), np.array(self._offsets)
        in_use = np.isfinite(maps).all(axis=-1)
        numbers = np.where(in_use, np.cumsum(in_use).reshape(in_use.shape) - 1, -1)
        tables = {"map_of_size": numbers, "size_map": maps[in_use]}
        return Cpp({**corrected.tables, **tables}, corrected.code + _CPP)

    @cached_property
    def _offsets(self) -> list[Array]:
        return [
            offsets(self.statistics.counts(axis, self.name), self.tables[f"{name}/{_TABLE}"])
            for axis, name in enumerate(DIRECTIONS)
        ]


def true_quantiles(simulated: Flat, grid: Grid, axis: int) -> Array:
    """Return by size the quantiles of (true position − cluster's middle) in pitches; NaN if rare.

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
    """Return pitches from the cluster's middle by plane, size and `asymmetry`; NaN if rare."""
    ranks = mid_ranks(counts)
    table = np.full(counts.shape, np.nan)
    for cell in zip(*np.nonzero(counts.sum(axis=-1) >= MIN_CLUSTERS_OF_SIZE), strict=True):
        table[cell] = np.interp(ranks[cell], _LEVELS, quantiles[cell])
    return table
