"""Linear algebra on a batch of tracks at once, and the memory that it works in.

The last index of each array is the track. `size` is a matrix's number of rows, and `count` the
number of tracks.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import helper
from hepposition.common.ragged import Array

# This many tracks fill the vector registers several times, and their matrices fit into the cache.
_BATCH = 64

_step = helper(fastmath={"contract"})


class TrackBatch(NamedTuple):
    """The working memory of the fit. The last index, `k`, is a track's place in the batch.

    Attributes
    ----------
    track, outliers
        Its index among all tracks, and how many of its hits and kinks have lost weight.
    kink, hit_variance
        `[node]` and `[row]`: the variances of the scattering angle and of the hit.
    present, y
        `[row]`: 1 with a hit and else 0, and the hit's residual to the reference line.
    line, crossing
        The reference line, and `[station]` its local x and y and its place s along the beam.
    spread
        `[station]`: the variance of the track's displacement, and its covariance with the slope.
    matrix
        The lower triangle of V = L Lᵀ, and then of L⁻¹.
    whitened, pull
        `[row]`: L⁻¹ y and W y.
    unbiased
        `[row]`: the unbiased residual and its variance.
    column, sums
        Scratch space.
    """

    track: Array
    outliers: Array
    kink: Array
    hit_variance: Array
    present: Array
    y: Array
    line: Array
    crossing: Array
    spread: Array
    matrix: Array
    whitened: Array
    pull: Array
    unbiased: Array
    column: Array
    sums: Array

    @classmethod
    def empty(cls, nodes: int, stations: int, rows: int) -> TrackBatch:
        """Return room for one batch."""
        return cls(
            track=np.zeros(_BATCH, np.int64),
            outliers=np.zeros(_BATCH, np.int64),
            kink=np.zeros((nodes, _BATCH)),
            hit_variance=np.zeros((rows, _BATCH)),
            present=np.zeros((rows, _BATCH)),
            y=np.zeros((rows, _BATCH)),
            line=np.zeros((4, _BATCH)),
            crossing=np.zeros((stations, 3, _BATCH)),
            spread=np.zeros((stations, 2, _BATCH)),
            matrix=np.zeros((rows, rows, _BATCH)),
            whitened=np.zeros((rows, _BATCH)),
            pull=np.zeros((rows, _BATCH)),
            unbiased=np.zeros((rows, 2, _BATCH)),
            column=np.zeros((2, rows, _BATCH)),
            sums=np.zeros((4, _BATCH)),
        )


@_step
def invert_factor(matrix: Array, size: int, count: int) -> None:
    """Replace the lower triangle of `matrix` = L Lᵀ by L⁻¹."""
    for a in range(size):
        for b in range(a + 1):
            for c in range(b):
                for k in range(count):
                    matrix[a, b, k] -= matrix[a, c, k] * matrix[b, c, k]
            if b < a:
                for k in range(count):
                    matrix[a, b, k] *= matrix[b, b, k]
        for k in range(count):
            matrix[a, a, k] = 1 / math.sqrt(max(matrix[a, a, k], 1e-300))
    for a in range(size):
        for b in range(a):
            for k in range(count):
                matrix[a, b, k] *= matrix[b, b, k]
            for c in range(b + 1, a):
                for k in range(count):
                    matrix[a, b, k] += matrix[a, c, k] * matrix[c, b, k]
            for k in range(count):
                matrix[a, b, k] *= -matrix[a, a, k]


@_step
def multiply(
    matrix: Array, given: Array, out: Array, size: int, count: int, transposed: bool
) -> None:
    """Write the lower triangle of `matrix`, or if `transposed` its transpose, times `given`."""
    for a in range(size):
        for k in range(count):
            out[a, k] = 0
        for b in range(a if transposed else 0, size if transposed else a + 1):
            high = max(a, b)
            low = min(a, b)
            for k in range(count):
                out[a, k] += matrix[high, low, k] * given[b, k]


@_step
def add_products(first: Array, second: Array, out: Array, size: int, count: int) -> None:
    """Add the scalar product of two vectors to `out`."""
    for a in range(size):
        for k in range(count):
            out[k] += first[a, k] * second[a, k]


@_step
def solve_2x2(aa: float, ab: float, bb: float, u: float, v: float) -> tuple[float, float]:
    """Return the inverse of the symmetric matrix (aa, ab, bb) times the vector (u, v)."""
    scale = 1 / (aa * bb - ab * ab)
    return (bb * u - ab * v) * scale, (aa * v - ab * u) * scale


@_step
def weight_element(matrix: Array, a: int, b: int, size: int, out: Array, count: int) -> None:
    """Write W_ab, if `matrix` holds L⁻¹ and W = L⁻ᵀ L⁻¹."""
    for k in range(count):
        out[k] = 0
    for c in range(max(a, b), size):
        for k in range(count):
            out[k] += matrix[c, a, k] * matrix[c, b, k]
