"""Pixels, columns and rows that fire far more often than those around them."""

from __future__ import annotations

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.clustering.occupancy import (
    CHANCE,
    REACH,
    Occupancy,
    sides,
    whole_lines,
)

# No beam profile changes by this factor from one pixel to the next few.
FACTOR = 10
# With under this share of the hits away from the busiest pixel, that pixel is the beam.
_DARK = 0.05
# A busy line is noise only if the others still have this many hits per event, from the beam.
_BEAM_ELSEWHERE = 0.25
# A noisy line has its hits all along it: their variance is at least this share of the others'.
_AS_WIDE = 0.7
_AROUND = np.delete(np.arange(-REACH, REACH + 1), REACH)


def find_hot(occupancy: Occupancy) -> Array:
    """Return the mask of a plane's hot pixels and lines, as `[item, axis]`."""
    pixels = occupancy.pixels[:, _hot_pixels(occupancy)].T
    rest = occupancy.without(pixels)
    lines = [whole_lines(_hot_lines(rest, axis), axis) for axis in range(2) if rest.is_fine[axis]]
    return np.concatenate([pixels, *lines])


def _hot_lines(occupancy: Occupancy, axis: int) -> Array:
    """Return the hot columns (axis 0) or rows."""
    if occupancy.shape[1 - axis] == 1 or occupancy.shape[axis] <= 2 * REACH:
        return np.empty(0, np.int64)
    counts = occupancy.lines(axis)
    suspects = np.flatnonzero(counts > FACTOR)
    limit = FACTOR * np.fmax(np.fmax(*sides(counts, suspects)), 1)
    hot: Array = suspects[counts[suspects] > limit]
    limit = limit[counts[suspects] > limit]
    if not len(hot):
        return hot
    together = occupancy.multiplicity[axis]
    hot = hot.compress(scipy.special.gammainc(counts[hot] / together, limit / together) < CHANCE)
    # A beam no wider than a line looks hot too. But it leaves the rest of the plane dark, or else
    # to noise, which is spread wider along the line than the beam is.
    across, along = occupancy.pixels[axis], occupancy.pixels[1 - axis]
    far = ~np.isin(across, hot[:, None] + np.r_[0, _AROUND])
    if not len(hot) or occupancy.counts[far].sum() <= _BEAM_ELSEWHERE * occupancy.events:
        return hot[:0]

    def spread(where: Array) -> float:
        return float(np.cov(along[where], aweights=occupancy.counts[where], ddof=0))

    return hot.compress([spread(across == line) > _AS_WIDE * spread(far) for line in hot])


def _hot_pixels(occupancy: Occupancy) -> Array:
    """Return which of the pixels that fired are hot."""
    counts, shape = occupancy.counts, occupancy.shape
    keys, suspects = linking.pixel_key(0, *occupancy.pixels), np.flatnonzero(counts > FACTOR)
    col, row = occupancy.pixels[:, suspects, None]
    level = np.ones(len(suspects))
    for cols, rows in ((col + _AROUND, row + 0 * _AROUND), (col + 0 * _AROUND, row + _AROUND)):
        inside = (cols >= 0) & (cols < shape[0]) & (rows >= 0) & (rows < shape[1])
        wanted = linking.pixel_key(0, cols, rows)
        at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        around = np.sort(np.where(inside & (keys[at] == wanted), counts[at], 0), axis=1)
        median = around[np.arange(len(around)), -((inside.sum(axis=1) + 1) // 2)]
        level = np.maximum(level, median)
    hot = np.zeros(len(keys), bool)
    # gammainc(n, μ) is the Poisson chance of n or more.
    hot[suspects] = scipy.special.gammainc(counts[suspects], FACTOR * level) < CHANCE
    if hot.any():
        # A beam no wider than a pixel looks hot too, but leaves the rest of the plane dark.
        top = occupancy.pixels[:, counts.argmax(), None]
        far = abs(occupancy.pixels - top).max(axis=0) > REACH
        if counts[far].sum() < _DARK * min(occupancy.events, counts.sum()):
            hot[:] = False
    return hot
