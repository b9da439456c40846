"""How often each pixel of a plane fired, and what its surroundings lead one to expect."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.clustering.clusters import screened
from hepposition.reconstruction.grid import Grid

# The surroundings reach this many pixels each way, so that a few bad neighbours leave the median.
REACH = 4
# With this chance per pixel, a sensor of a million pixels has a false alarm in one run of 1000.
CHANCE = 1e-9
# The log-likelihood ratio from which a plane has dead pixels. Chance gives it once in 10⁶ planes.
EVIDENCE = 12.0
# So many hits tell the shape of clusters well enough.
_FEW_HITS = 30_000
# Up to this many pixels per hit, a table of all pixels is quicker than sorting the hits.
_DENSE = 4
# The median of the square of a standard normal variable.
_MEDIAN_SQUARE = 0.455


@dataclass(frozen=True)
class Occupancy:
    """One plane's usable hits.

    Attributes
    ----------
    pixels, counts
        `[axis, pixel]` of those that fired, sorted by column and row, and how often each did.
    shape, is_fine
        `[axis]`: the number of pixels, and whether they are small enough to be compared.
    first_hits
        `[event, col or row; hit]` of the run's first hits.
    masked
        `[pixel, axis]`: the plane's mask, with -1 for a whole line.
    """

    plane: int
    events: int
    pixels: Array
    counts: Array
    shape: Array
    is_fine: Array
    first_hits: Array
    masked: Array

    def without(self, mask: Array) -> Occupancy:
        """Return the occupancy with these pixels and lines masked too."""
        if not len(mask):
            return self
        (col, row), keys = self.pixels, linking.pixel_key(0, *mask.T)
        keep = np.ones(len(col), bool)
        for own in ((col, row), (col, -1), (-1, row)):
            keep &= ~np.isin(linking.pixel_key(0, *own), keys)
        kept = self.pixels[:, keep], self.counts[keep]
        rest = self.shape, self.is_fine, self.first_hits, np.concatenate([self.masked, mask])
        return Occupancy(self.plane, self.events, *kept, *rest)

    def lines(self, axis: int) -> Array:
        """Return the hits in each column (axis 0) or row. A masked one has NaN."""
        counts = np.bincount(self.pixels[axis], self.counts, self.shape[axis]).astype(np.float64)
        is_masked = (self.masked[:, 1 - axis] < 0) | (self.shape[1 - axis] == 1)
        counts[self.masked[is_masked, axis]] = np.nan
        return counts

    @cached_property
    def multiplicity(self) -> Array:
        """`[axis]`: how many hits a column, and a row, has in an event in which it has any."""
        event, *indices = self.first_hits
        lines = [len(np.unique(linking.pixel_key(0, event, index))) for index in indices]
        return np.asarray(max(len(event), 1) / np.maximum(lines, 1))

    def dispersion(self, axis: int) -> float:
        """Return the variance of a line's hits over their mean: 1 if hits came one by one."""
        counts = self.lines(axis)
        left, own, right = counts[:-2], counts[1:-1], counts[2:]
        lit = left * own * right > 0
        # A second difference of Poisson counts has 6 times their variance.
        squares = (left - 2 * own + right)[lit] ** 2 / (2 * (left + own + right)[lit])
        scatter = np.median(squares) / _MEDIAN_SQUARE if lit.any() else 0
        return float(max(scatter, self.multiplicity[axis]))


def occupancies(hits: Flat, setup: Setup, only: Sequence[int] | None = None) -> list[Occupancy]:
    """Return the occupancy of each plane that has usable hits, or of `only` some of them."""
    grid, events = Grid.of(setup), len(hits.offsets) - 1
    label, plane, col, row, _ = screened(hits, setup, grid)
    if only is not None:
        label[~np.isin(plane, only, kind="table")] = linking.NO_PLANE
    usable = slice(None) if not label.any() else label == 0
    (planes, *pixels), counts = _counted(plane[usable], col[usable], row[usable], grid)
    few, found = np.flatnonzero(label[:_FEW_HITS] == 0), []
    starts = planes.searchsorted(np.arange(len(setup.planes) + 1))
    for index in np.flatnonzero(np.diff(starts)).tolist():
        here, own = slice(*starts[index : index + 2]), few[plane[few] == index]
        found.append(
            Occupancy(
                index,
                events,
                np.array([each[here] for each in pixels]),
                counts[here],
                grid.shape[:, index],
                grid.is_fine[:, index],
                np.array([hits.offsets.searchsorted(own, "right"), col[own], row[own]]),
                np.array(setup.planes[index].mask, np.int64).reshape(-1, 2),
            )
        )
    return found


def _counted(plane: Array, col: Array, row: Array, grid: Grid) -> tuple[Sequence[Array], Array]:
    """Return the plane, column and row of each pixel that fired, in order, and its hits."""
    shape = grid.shape.shape[1], *grid.shape.max(axis=1).tolist()
    keys = (plane.astype(np.int64) * shape[1] + col) * shape[2] + row
    if math.prod(shape) > _DENSE * len(keys):
        fired, counts = np.unique(keys, return_counts=True)
    else:
        counts = np.bincount(keys)
        fired = np.flatnonzero(counts > 0)
        counts = counts[fired]
    return np.unravel_index(fired, shape), counts


def sides(counts: Array, index: Array, last: Array | None = None) -> Array:
    """Return `[side, line]`: the level of the lines before each `index`, and after it or `last`.

    It is the median of the nearest `REACH` that are not masked, and NaN beyond the sensor's edge.
    """
    known = np.flatnonzero(~np.isnan(counts))
    windows = sliding_window_view(np.pad(counts[known], REACH, constant_values=np.nan), REACH)
    after = known.searchsorted(index if last is None else last, "right") + REACH
    around = np.sort(windows[np.array([known.searchsorted(index), after])], axis=-1)
    number = np.isfinite(around).sum(axis=-1, keepdims=True)
    middle = np.concatenate([(number - 1) // 2, number // 2], axis=-1)
    return np.asarray(np.take_along_axis(around, middle, axis=-1).mean(axis=-1))


def whole_lines(index: Array, axis: int) -> Array:
    """Return these columns (axis 0) or rows as a mask."""
    mask = np.full((len(index), 2), -1, np.int64)
    mask[:, axis] = index
    return mask
