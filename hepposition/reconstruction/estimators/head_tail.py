"""The estimator `head-tail`, for long clusters.

Inner pixels are fully crossed, so their charge is all fluctuation and no information. The two end
pixels tell where the track enters and leaves.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.errors import InputError
from hepposition.reconstruction.estimators.corrected import Corrected, Refinement
from hepposition.reconstruction.estimators.protocol import (
    Cpp,
    Estimator,
    Positions,
    Simulated,
    Training,
)
from hepposition.reconstruction.estimators.quantities import middle, profiles
from hepposition.reconstruction.grid import DIRECTIONS, Grid, in_pixel_of

# Both were chosen on simulations of the `pixel` preset. Below this mean size the centre of gravity
# is better. And an end pixel counts as fully crossed well below the mean charge of one, since what
# lies above the most probable charge is fluctuation.
_MIN_SIZE = 2.7
_FULL = 0.7
# A track that crosses fewer pitches leaves no pixel fully crossed in most clusters.
_MIN_CROSSED = 1.5
# Histograms whose q₀ differ by more than this share are of different variables.
_SAME_SATURATION = 0.05

_CPP = """
inline Estimate estimate(const Cluster& c, int axis, int) {
  const double full = table::saturation(axis, c.plane);
  if (std::isnan(full + table::head_tail_curve(axis, c.plane, 0)))
    return {corrected(c, axis), NAN, true};
  const std::vector<float>& q = profile(c, axis);
  const double head = std::fmin(q.front() / full, 1.0), tail = std::fmin(q.back() / full, 1.0);
  const double raw = to_position(middle(c, axis) + (tail - head) / 2, c.plane, axis);
  return {flatten(raw, c, axis, table::head_tail_curve), NAN, false};
}
"""


class HeadTail(Refinement):
    """The position from the two end charges, with the η correction on top."""

    name = "head-tail"
    needs_profiles = True

    @classmethod
    def first_tables(cls, clusters: Flat, keep: Array, setup: Setup) -> dict[str, Array]:
        return {_key(axis): saturation(clusters, keep, setup, axis) for axis in range(2)}

    @classmethod
    def variables(
        cls, clusters: Flat, grid: Grid, axis: int, tables: Mapping[str, Array]
    ) -> dict[str, Array]:
        return {cls.name: in_pixel_of(position(clusters, tables[_key(axis)], axis))}

    def fit(self, training: Training) -> Self:
        short = np.isnan([self.tables[_key(axis)] for axis in range(2)]).all(axis=0)
        short &= self.statistics.clusters > 0
        if views := [(axis, plane) for plane in np.flatnonzero(short).tolist() for axis in (0, 1)]:
            why = "by the clusters' size or the set-up's beam.angle, tracks cross under two pixels."
            self = self.with_fallback(Corrected.name, views, "short-clusters", why)
        return self.vetted(training, "saturation")

    def refine(self, clusters: Flat, simpler: Array, grid: Grid, axis: int) -> Positions:
        full, curve = self.tables[_key(axis)], self.statistics.curve(axis, self.name)
        plane = clusters["plane"]
        raw = grid.position(position(clusters, full, axis), plane, axis)
        in_use = np.isfinite(full + curve[:, 0])
        moved = self.flattened(raw, self.name, clusters, grid, axis)
        return Positions(np.where(in_use[plane], moved, np.nan))

    def on_simulation(self, plane: int, simulated: Simulated) -> Estimator:
        off = [key for key in map(_key, range(2)) if np.isnan(self.tables[key][plane])]
        return simulated.estimator.with_tables({key: np.full(1, np.nan) for key in off})

    def cpp(self) -> Cpp:
        corrected = self.cpp_of_corrected()
        tables = {
            "saturation": np.array([self.tables[_key(axis)] for axis in range(2)]),
            "head_tail_curve": np.array([self.statistics.curve(a, self.name) for a in range(2)]),
        }
        return Cpp({**corrected.tables, **tables}, corrected.code + _CPP)

    def check_merge(self, other: Self) -> None:
        mine, theirs = ([one.tables[_key(axis)] for axis in range(2)] for one in (self, other))
        if not np.allclose(mine, theirs, rtol=_SAME_SATURATION, equal_nan=True):
            raise InputError(
                "The two head-tail calibrations have different charges or cluster sizes, and "
                "cannot be merged. Keep one for each."
            )


def _key(axis: int) -> str:
    return f"{DIRECTIONS[axis]}/saturation"


def saturation(clusters: Flat, keep: Array, setup: Setup, axis: int) -> Array:
    """Return each plane's charge q₀ of a fully crossed pixel; NaN where clusters are short.

    A cluster is a track's image if it is long, unless the geometry says that diffusion made it so.
    """
    plane, charge = clusters["plane"][keep], clusters["charge"][keep]
    size = clusters[f"size_{DIRECTIONS[axis]}"][keep]
    full = np.full(len(setup.planes), np.nan)
    for index in np.unique(plane).tolist():
        sensor, here = setup.sensor_of(index), plane == index
        crossed = abs(incidence(setup, index)[axis]) * (sensor.thickness or 0) / sensor.pitch[axis]
        if size[here].mean() >= _MIN_SIZE and (sensor.thickness is None or crossed > _MIN_CROSSED):
            full[index] = _FULL * np.median(charge[here]) / (size[here].mean() - 1) or np.nan
    return full


def position(clusters: Flat, full: Array, axis: int) -> Array:
    """Return middle + (min(q_tail, q₀) − min(q_head, q₀)) / (2 q₀), as a pixel index."""
    offsets, charge = profiles(clusters, axis)
    limit = full[clusters["plane"]]
    head, tail = (np.fmin(charge[end] / limit, 1) for end in (offsets[:-1], offsets[1:] - 1))
    index: Array = middle(clusters, axis) + (tail - head) / 2
    return index
