"""The kernels of the track fit, which work on a batch of tracks at once.

All tracks have the same rows, one for each measured axis of each station. A missing hit is a row
that is coupled to no other. So every innermost loop runs over the tracks `k` of the batch without
a branch, and the compiler turns it into vector instructions.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import helper, kernel
from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.layout import TelescopeLayout, cross

# The line's prior, in µm at each end of the telescope. It is a thousand times wider than the
# reference line is wrong, and still leaves eight digits for a variance of 1 µm².
PRIOR = 1e4
# A hit or a kink that explains this much of the χ² is an outlier. Chance gives one in 20 000.
_OUTLIER_CHI2 = 20.0
# So many tracks fill the vector registers several times, and their matrices fit into the cache.
_BATCH = 64

_step = helper(fastmath={"contract"})


class FitArrays(NamedTuple):
    """Fitted tracks. Lengths are in µm. In memory the tracks run fastest, as most uses do.

    Attributes
    ----------
    chi2, ndf
        `[track]`: with the plain weights, before outliers lose theirs.
    outliers
        `[track]`: the number of hits and kinks that lost weight.
    line
        `[track]`: x, y and their slopes at the first node, in the beam's frame.
    predicted, variance
        `[track, station, axis]`: the local position, without that station's own cluster.
    deviation
        `[track, station, axis]`: y, the hits' residuals to a straight line. 0 if not in the fit.
    weights
        `[track]`: W with a row and a column for each station and axis, if it was asked for.
    """

    chi2: Array
    ndf: Array
    outliers: Array
    line: Array
    predicted: Array
    variance: Array
    deviation: Array
    weights: Array


class _Rows(NamedTuple):
    """Each row's station, axis and Jacobian; and `[station, axis]`, its row or -1."""

    station: Array
    axis: Array
    jacobian: Array
    row: Array


class _Batch(NamedTuple):
    """What is known of each track of a batch. The last index is its place `k`.

    Attributes
    ----------
    track, outliers
        Its index among all tracks, and how many of its hits and kinks have lost weight.
    kink, own
        `[node]` and `[row]`: the variances of the scattering angle and of the hit.
    present, y
        `[row]`: 1 with a hit and else 0, and the hit's residual to the reference line.
    line, crossing
        The reference line, and `[station]` its local x and y and its place s along the beam.
    spread
        `[station]`: the variance of the track's displacement, and its covariance with the slope.
    matrix
        The lower triangle of V = L Lᵀ, and then of L⁻¹.
    white, pull
        `[row]`: L⁻¹ y and W y.
    unbiased
        `[row]`: the unbiased residual and its variance.
    column, sums
        Scratch space.
    """

    track: Array
    outliers: Array
    kink: Array
    own: Array
    present: Array
    y: Array
    line: Array
    crossing: Array
    spread: Array
    matrix: Array
    white: Array
    pull: Array
    unbiased: Array
    column: Array
    sums: Array


def fit(
    layout: TelescopeLayout,
    kinks: Array,
    used: Array,
    position: Array,
    variance: Array,
    most_outliers: int,
    out: FitArrays,
) -> None:
    """Fit the hits `[station, axis, track]` in the rows `used[station, axis]`, and fill `out`.

    Its arrays have the track as their last index, and its `ndf` gets the number of rows.
    """
    station, axis = np.argwhere(used).T.copy()
    row = np.where(used, used.cumsum().reshape(-1, 2) - 1, -1)
    rows = _Rows(station, axis, layout.jacobian[used], row)
    size, stations = max(len(station), 4), len(used)
    shapes = [(len(kinks),), (size,), (size,), (size,), (4,), (stations, 3), (stations, 2)]
    shapes += [(size, size), (size,), (size,), (size, 2), (2, size), (4,)]
    batch = _Batch(*np.zeros((2, _BATCH), np.int64), *(np.zeros((*s, _BATCH)) for s in shapes))
    _fit(layout, kinks, rows, position, variance, most_outliers, batch, out)


@_step
def _invert(matrix: Array, size: int, count: int) -> None:
    """Replace the lower triangle of `matrix` = L Lᵀ by L⁻¹."""
    for a in range(size):
        for b in range(a + 1):
            for c in range(b):
                for k in range(count):
                    matrix[a, b, k] -= matrix[a, c, k] * matrix[b, c, k]
            for k in range(count if b < a else 0):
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
def _multiply(matrix: Array, given: Array, out: Array, size: int, count: int, turned: bool) -> None:
    """Write the lower triangle of `matrix`, or if `turned` its transpose, times `given`."""
    for a in range(size):
        for k in range(count):
            out[a, k] = 0
        for b in range(a if turned else 0, size if turned else a + 1):
            high, low = max(a, b), min(a, b)
            for k in range(count):
                out[a, k] += matrix[high, low, k] * given[b, k]


@_step
def _add_products(first: Array, second: Array, out: Array, size: int, count: int) -> None:
    """Add the scalar product of two vectors to `out`."""
    for a in range(size):
        for k in range(count):
            out[k] += first[a, k] * second[a, k]


@_step
def _solve_2x2(aa: float, ab: float, bb: float, u: float, v: float) -> tuple[float, float]:
    scale = 1 / (aa * bb - ab * ab)
    return (bb * u - ab * v) * scale, (aa * v - ab * u) * scale


@_step
def _reference(
    layout: TelescopeLayout, rows: _Rows, batch: _Batch, count: int, length: float
) -> None:
    """Fit a plain line to the positions in `y`, and take it off. What no hit measures stays 0."""
    origin, inverse, start = layout.origin, layout.inverse, layout.node_s[0]
    matrix, sums, line, crossing = batch.matrix, batch.sums, batch.line, batch.crossing
    present, y = batch.present, batch.y
    for b in range(4):
        for c in range(b + 1):
            for k in range(count):
                matrix[b, c, k], sums[b, k] = 1e-9 * (b == c), 0
    for a in range(len(rows.station)):
        i, jx, jy = rows.station[a], rows.jacobian[a, 0], rows.jacobian[a, 1]
        shift, share = jx * origin[i, 0] + jy * origin[i, 1], (origin[i, 2] - start) / length
        design = jx, jy, jx * share, jy * share
        for b in range(4):
            weight = design[b]
            for k in range(count):
                sums[b, k] += weight * present[a, k] * (y[a, k] + shift)
            for c in range(b + 1):
                product = weight * design[c]
                for k in range(count):
                    matrix[b, c, k] += product * present[a, k]
    _invert(matrix, 4, count)
    _multiply(matrix, sums, batch.white, 4, count, False)
    _multiply(matrix, batch.white, line, 4, count, True)
    for b in range(2, 4):
        for k in range(count):
            line[b, k] /= length
    for i in range(len(origin)):
        for k in range(count):
            u, v, step = cross(
                origin, inverse, i, line[0, k], line[1, k], start, line[2, k], line[3, k]
            )
            crossing[i, 0, k], crossing[i, 1, k], crossing[i, 2, k] = u, v, start + step
    for a in range(len(rows.station)):
        i, d = rows.station[a], rows.axis[a]
        for k in range(count):
            y[a, k] = (y[a, k] - crossing[i, d, k]) * present[a, k]


@_step
def _covariances(batch: _Batch, i: int, j: int, factor: float, out: Array, count: int) -> None:
    """Write `factor` times C_ij, the covariance of the track's displacements in two stations."""
    spread, crossing, first, second = batch.spread, batch.crossing, min(i, j), max(i, j)
    for k in range(count):
        lever = crossing[second, 2, k] - crossing[first, 2, k]
        out[k] = factor * (spread[first, 0, k] + spread[first, 1, k] * lever)


@_step
def _solve(layout: TelescopeLayout, rows: _Rows, batch: _Batch, count: int, length: float) -> None:
    """Invert V_ab = C_ij (J_a · J_b) + δ_ab σ², and apply it to the residuals."""
    matrix, present, sums, size = batch.matrix, batch.present, batch.sums, len(rows.station)
    xx, xt, tt, here = sums[0], sums[1], sums[2], sums[3]
    for k in range(count):
        xx[k], xt[k], tt[k], here[k] = PRIOR**2, 0, (PRIOR / length) ** 2, layout.node_s[0]
    for node in range(len(layout.node_s)):
        i, place, kink = layout.node_station[node], batch.column[0, 0], batch.kink[node]
        for k in range(count):
            place[k] = layout.node_s[node] if i < 0 else batch.crossing[i, 2, k]
        for k in range(count):
            step, here[k] = place[k] - here[k], place[k]
            xx[k] += step * (2 * xt[k] + step * tt[k])
            xt[k], tt[k] = xt[k] + step * tt[k], tt[k] + kink[k]
        for k in range(count if i >= 0 else 0):
            batch.spread[i, 0, k], batch.spread[i, 1, k] = xx[k], xt[k]
    for a in range(size):
        for b in range(a + 1):
            ja, jb, entry = rows.jacobian[a], rows.jacobian[b], matrix[a, b]
            overlap = ja[0] * jb[0] + ja[1] * jb[1]
            _covariances(batch, rows.station[a], rows.station[b], overlap, entry, count)
            for k in range(count):
                entry[k] *= present[a, k] * present[b, k]
        for k in range(count):
            matrix[a, a, k] += batch.own[a, k]
    _invert(matrix, size, count)
    _multiply(matrix, batch.y, batch.white, size, count, False)
    _multiply(matrix, batch.white, batch.pull, size, count, True)


@_step
def _weights(matrix: Array, a: int, b: int, size: int, out: Array, count: int) -> None:
    """Write W_ab."""
    for k in range(count):
        out[k] = 0
    for c in range(max(a, b), size):
        for k in range(count):
            out[k] += matrix[c, a, k] * matrix[c, b, k]


@_step
def _unbias(rows: _Rows, batch: _Batch, count: int) -> None:
    """Find each row's unbiased residual and its variance, from its station's block of W."""
    aa, ab, bb, size = batch.sums[0], batch.sums[1], batch.sums[2], len(rows.station)
    pull, unbiased = batch.pull, batch.unbiased
    for a in range(size):
        b = rows.row[rows.station[a], 1 - rows.axis[a]]
        coupled, b = b >= 0, b if b >= 0 else a
        _weights(batch.matrix, a, a, size, aa, count)
        _weights(batch.matrix, b, b, size, bb, count)
        _weights(batch.matrix, a, b, size * coupled, ab, count)
        for k in range(count):
            scale = 1 / (aa[k] * bb[k] - ab[k] * ab[k])
            unbiased[a, 0, k] = (bb[k] * pull[a, k] - ab[k] * pull[b, k]) * scale
            unbiased[a, 1, k] = bb[k] * scale


@_step
def _predict(
    layout: TelescopeLayout, rows: _Rows, batch: _Batch, count: int, out: FitArrays
) -> None:
    """Write each station's predictions. Without a hit, they follow from the covariances."""
    track, size, column, white = batch.track, len(rows.station), batch.column[0], batch.column[1]
    shift, explained = batch.sums[0], batch.sums[1]
    for i in range(len(layout.origin)):
        for d in range(2):
            a, ux, uy, hits = (
                rows.row[i, d],
                layout.jacobian[i, d, 0],
                layout.jacobian[i, d, 1],
                0,
            )
            predicted, variance, line = (
                out.predicted[i, d],
                out.variance[i, d],
                batch.crossing[i, d],
            )
            for k in range(count if a >= 0 else 0):
                t, hits = track[k], hits + (batch.present[a, k] > 0)
                out.deviation[i, d, t] = batch.y[a, k]
                predicted[t] = line[k] + batch.y[a, k] - batch.unbiased[a, 0, k]
                variance[t] = max(batch.unbiased[a, 1, k] - batch.own[a, k], 0.0)
            if hits == count:
                continue
            for b in range(size):
                overlap = ux * rows.jacobian[b, 0] + uy * rows.jacobian[b, 1]
                _covariances(batch, i, rows.station[b], overlap, column[b], count)
                for k in range(count):
                    column[b, k] *= batch.present[b, k]
            _multiply(batch.matrix, column, white, size, count, False)
            for k in range(count):
                shift[k] = explained[k] = 0
            _add_products(white, batch.white, shift, size, count)
            _add_products(white, white, explained, size, count)
            for k in range(count):
                if a < 0 or not batch.present[a, k]:
                    whole = batch.spread[i, 0, k] * (ux * ux + uy * uy)
                    predicted[track[k]] = line[k] + shift[k]
                    variance[track[k]] = max(whole - explained[k], 0.0)


@_step
def _write_line(
    layout: TelescopeLayout, rows: _Rows, batch: _Batch, count: int, length: float, out: FitArrays
) -> None:
    """Write the fitted position and slopes at the first node, and W if there is room for it."""
    line, start, size = batch.line, layout.node_s[0], len(rows.station)
    for a in range(size):
        s, pull = batch.crossing[rows.station[a], 2], batch.pull[a]
        for d in range(2):
            weight = PRIOR**2 * rows.jacobian[a, d]
            for k in range(count):
                line[d, k] += weight * pull[k]
                line[2 + d, k] += weight / length**2 * (s[k] - start) * pull[k]
    for b in range(4):
        for k in range(count):
            out.line[b, batch.track[k]] = line[b, k]
    for a in range(size if out.weights.size else 0):
        for b in range(a + 1):
            _weights(batch.matrix, a, b, size, batch.sums[0], count)
            p, q = 2 * rows.station[a] + rows.axis[a], 2 * rows.station[b] + rows.axis[b]
            for k in range(count):
                t, weight = batch.track[k], batch.sums[0, k] * batch.present[a, k]
                out.weights[p, q, t] = out.weights[q, p, t] = weight


@_step
def _soften_outlier(layout: TelescopeLayout, rows: _Rows, batch: _Batch, k: int) -> bool:
    """Give one track's worst hit or kink the variance that it shows, if that is an outlier."""
    size, column, residual = len(rows.station), batch.column, batch.unbiased
    worst, worst_station, worst_node, angle = _OUTLIER_CHI2, -1, -1, 0.0
    first, last, gain = np.inf, -np.inf, 0.0
    for a in range(size):
        i = rows.station[a]
        gain = gain * (a > 0 and rows.station[a - 1] == i) + batch.pull[a, k] * residual[a, 0, k]
        if gain > worst and rows.row[i, 1] <= a:
            worst, worst_station = gain, i
        if batch.present[a, k]:
            first, last = min(first, batch.crossing[i, 2, k]), batch.crossing[i, 2, k]
    for node in range(len(layout.node_s)):
        i = layout.node_station[node]
        place = layout.node_s[node] if i < 0 else batch.crossing[i, 2, k]
        # Only a node with hits on both sides has a kink that can be seen.
        if not (batch.kink[node, k] > 0 and first < place < last):
            continue
        aa = bb = 1e-6 / batch.kink[node, k]
        ab = u = v = 0.0
        for a in range(size):
            lever = max(batch.crossing[rows.station[a], 2, k] - place, 0.0) * batch.present[a, k]
            for d in range(2):
                column[d, a, k] = lever * rows.jacobian[a, d]
            along_x = along_y = 0.0
            for b in range(a + 1):
                along_x += batch.matrix[a, b, k] * column[0, b, k]
                along_y += batch.matrix[a, b, k] * column[1, b, k]
            aa, ab, bb = aa + along_x**2, ab + along_x * along_y, bb + along_y**2
            u, v = u + along_x * batch.white[a, k], v + along_y * batch.white[a, k]
        turn_x, turn_y = _solve_2x2(aa, ab, bb, u, v)
        if u * turn_x + v * turn_y > worst:
            worst, worst_node, angle = u * turn_x + v * turn_y, node, turn_x**2 + turn_y**2
    if worst_node >= 0:
        batch.kink[worst_node, k] += angle / 2
        return True
    for a in range(size):
        batch.own[a, k] += (rows.station[a] == worst_station) * residual[a, 0, k] ** 2
    return worst_station >= 0


@kernel(allocates=False, fastmath={"contract"})
def _fit(
    layout: TelescopeLayout,
    kinks: Array,
    rows: _Rows,
    position: Array,
    variance: Array,
    most_outliers: int,
    batch: _Batch,
    out: FitArrays,
) -> None:
    """Fit batch after batch. A track with a new outlier stays for the next one."""
    track, size, chi2 = batch.track, len(rows.station), batch.sums[0]
    length, done, kept = max(layout.node_s[-1] - layout.node_s[0], 1.0), 0, 0
    while kept or done < len(out.chi2):
        count = min(len(track), kept + len(out.chi2) - done)
        for k in range(kept, count):
            track[k], batch.outliers[k], out.ndf[done], done = done, 0, 0, done + 1
        for node in range(len(kinks)):
            for k in range(kept, count):
                batch.kink[node, k] = kinks[node]
        for a in range(size):
            i, d = rows.station[a], rows.axis[a]
            for k in range(count):
                present = not math.isnan(position[i, d, track[k]])
                batch.present[a, k] = present
                batch.y[a, k] = position[i, d, track[k]] if present else 0.0
                if k >= kept:
                    batch.own[a, k] = variance[i, d, track[k]] if present else 1.0
                    out.ndf[track[k]] += present

        _reference(layout, rows, batch, count, length)
        _solve(layout, rows, batch, count, length)
        _unbias(rows, batch, count)
        _predict(layout, rows, batch, count, out)
        _write_line(layout, rows, batch, count, length, out)

        for k in range(count):
            chi2[k] = 0
        _add_products(batch.white, batch.white, chi2, size, count)
        kept = 0
        for k in range(count):
            out.outliers[track[k]] = outliers = batch.outliers[k]
            if not outliers:
                out.chi2[track[k]] = chi2[k]
            is_poor = chi2[k] >= _OUTLIER_CHI2 and outliers < most_outliers
            if is_poor and _soften_outlier(layout, rows, batch, k):
                for node in range(len(kinks)):
                    batch.kink[node, kept] = batch.kink[node, k]
                for a in range(size):
                    batch.own[a, kept] = batch.own[a, k]
                track[kept], batch.outliers[kept], kept = track[k], outliers + 1, kept + 1
