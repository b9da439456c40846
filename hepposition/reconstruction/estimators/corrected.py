"""The estimator `corrected`, which is the η correction, and the base of those that refine it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.reconstruction.estimators.cumulative import BINS
from hepposition.reconstruction.estimators.protocol import Cpp, Estimator, Positions, Training
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.reconstruction.reference import View

_CPP = """\
inline int position_bin(double in_pixel) {
  return static_cast<int>(in_pixel * table::bins() + (table::bins() + 1) / 2.0);
}

inline double flatten(double value, const Cluster& c, int axis, double (*curve)(int, int, int)) {
  const double index = to_index(value, c.plane, axis), pixel = std::floor(index + 0.5);
  const double shift = curve(axis, c.plane, position_bin(index - pixel));
  const bool stays = c.size[axis] == 1 && !table::lacks_sizes(axis, c.plane);
  return stays || std::isnan(shift) ? value : to_position(pixel + shift, c.plane, axis);
}

inline double corrected(const Cluster& c, int axis) {
  return flatten(c.cog[axis], c, axis, table::curve);
}
"""
_CPP_ESTIMATE = """
inline Estimate estimate(const Cluster& c, int axis, int) {
  return {corrected(c, axis), NAN, std::isnan(table::curve(axis, c.plane, 0))};
}
"""


class Corrected(Estimator):
    """The centre of gravity, mapped through its own cumulative distribution within the pixel."""

    name = "corrected"
    is_generic = True

    def positions(self, clusters: Flat, grid: Grid, axis: int) -> Positions:
        curve = self.statistics.curve(axis)
        cog = clusters.typed(f"{DIRECTIONS[axis]}_cog", np.float64)
        too_few = np.isnan(curve[:, 0])
        fell_back = too_few[clusters["plane"]] if too_few.any() else None
        return Positions(self.flattened(cog, "cog", clusters, grid, axis), fell_back)

    def flattened(
        self, position: Array, variable: str, clusters: Flat, grid: Grid, axis: int
    ) -> Array:
        """Return positions in µm, mapped within the pixel through the curve of this variable."""
        plane = clusters.typed("plane", np.int16)
        size = clusters.typed(f"size_{DIRECTIONS[axis]}", np.int32)
        curve, bare = self.statistics.curve(axis, variable), self.statistics.lacks_sizes(axis)
        regular, moved = grid.regular(position, plane, axis), np.empty(len(position))
        _flatten(regular, plane, size, curve, bare, grid.pitch[axis], grid.middle[axis], moved)
        return grid.local(moved, plane, axis)

    def cpp(self) -> Cpp:
        corrected = self.cpp_of_corrected()
        return Cpp(corrected.tables, corrected.code + _CPP_ESTIMATE)

    def cpp_of_corrected(self) -> Cpp:
        """Return the C++ functions `corrected`, `flatten` and `position_bin`."""
        tables = {
            "bins": np.array(BINS),
            "curve": np.array([self.statistics.curve(axis) for axis in range(2)]),
            "lacks_sizes": np.array([self.statistics.lacks_sizes(axis) for axis in range(2)]),
        }
        return Cpp(tables, _CPP)


class Refinement(Corrected):
    """An estimator that places the clusters that it can, and leaves the others to `corrected`."""

    is_generic = False

    @abstractmethod
    def refine(self, clusters: Flat, simpler: Array, grid: Grid, axis: int) -> Positions:
        """Return the positions in µm, with NaN for a cluster that is to fall back."""

    def cpp(self) -> Cpp:
        # That of `corrected` must not pass for a refinement's.
        return Estimator.cpp(self)

    def simpler(self, clusters: Flat, grid: Grid, axis: int) -> Array:
        """Return the positions in µm that clusters fall back to."""
        return super().positions(clusters, grid, axis).values

    def positions(self, clusters: Flat, grid: Grid, axis: int) -> Positions:
        simpler = self.simpler(clusters, grid, axis)
        better = self.refine(clusters, simpler, grid, axis)
        fell_back = np.isnan(better.values)
        values = np.where(fell_back, simpler, better.values)
        return Positions(values, fell_back, better.uncertainties)

    def vetted(self, training: Training, table: str, tolerance: float = 0.0) -> Self:
        """Return the estimator, switched off where it widens the reference's residuals.

        It may exceed the width of `corrected` by the share `tolerance`. A plane is switched off by
        NaN in its row of `x/<table>` or `y/<table>`.
        """
        if (reference := training.reference) is None:
            return self
        rivals = self, self.turned_into(Corrected)
        widths = [reference.at(rival.placed(training.clusters)).widths() for rival in rivals]
        for mine, plain in zip(*widths, strict=True):
            if mine.value > (1 + tolerance) * plain.value:
                self = self._blanked(table, mine.views).with_fallback(
                    Corrected.name,
                    mine.views,
                    "worse",
                    f"it widens their residual from {plain.value:.3g} to {mine.value:.3g} µm.",
                    width=mine.value,
                    fallback_width=plain.value,
                )
        return self

    def _blanked(self, table: str, views: Sequence[View]) -> Self:
        tables = [self.tables[f"{name}/{table}"].copy() for name in DIRECTIONS]
        for axis, plane in views:
            tables[axis][plane] = np.nan
        return self.with_tables({f"{d}/{table}": tables[a] for a, d in enumerate(DIRECTIONS)})


@kernel(allocates=False)
def _flatten(
    position: Array,
    plane: Array,
    size: Array,
    curve: Array,
    bare: Array,
    pitch: Array,
    middle: Array,
    corrected: Array,
) -> None:
    """x = pixel's centre + pitch · curve(x − pixel's centre), but size 1 stays, if known."""
    for k in range(len(position)):
        p = np.uint16(plane[k])
        index = position[k] / pitch[p] + middle[p]
        pixel = np.floor(index + 0.5)
        node = np.uint64(int((index - pixel) * BINS + (BINS + 1) / 2))
        shift = curve[p, min(node, np.uint64(BINS))]
        moved = (pixel + shift - middle[p]) * pitch[p]
        corrected[k] = moved if ((size[k] > 1) | bare[p]) & (shift == shift) else position[k]
