"""The kernels of the track fit, which work on a batch of tracks at once.

All tracks have the same rows, one for each measured axis of each station. A missing hit is a row
that is coupled to no other. So every innermost loop runs over the tracks `k` of the batch without
a branch, and the compiler turns it into vector instructions.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import checksum, helper, kernel
from hepposition.common.ragged import Array
from hepposition.testbeam.tracking import batch_algebra
from hepposition.testbeam.tracking.batch_algebra import (
    TrackBatch,
    add_products,
    invert_factor,
    multiply,
    solve_2x2,
    weight_element,
)
from hepposition.testbeam.tracking.layout import TelescopeLayout, cross

# The line's prior, in µm at each end of the telescope. It is a thousand times wider than the
# reference line is wrong, and still leaves eight digits for a variance of 1 µm².
PRIOR = 1e4
# A hit or a kink that explains this much of the χ² is an outlier. Chance gives one in 20 000.
_OUTLIER_CHI2 = 20.0

_ALGEBRA = checksum(batch_algebra.__file__)
_step = helper(fastmath={"contract"})


class FitArrays(NamedTuple):
    """Fitted tracks. Lengths are in µm. The track index is the fastest in memory.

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


class _FitRows(NamedTuple):
    """Each row's station, axis and Jacobian; and `[station, axis]`, its row or -1."""

    station: Array
    axis: Array
    jacobian: Array
    row: Array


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
    rows = _FitRows(station, axis, layout.jacobian[used], row)
    batch = TrackBatch.empty(len(kinks), len(used), max(len(station), 4))
    _fit_batches(layout, kinks, rows, position, variance, most_outliers, batch, out)


@_step
def _subtract_line(
    layout: TelescopeLayout, rows: _FitRows, batch: TrackBatch, count: int, length: float
) -> None:
    """Fit a straight line to the positions in `y`, and subtract it. Unmeasured slopes stay 0."""
    origin = layout.origin
    inverse = layout.inverse
    start = layout.node_s[0]
    matrix = batch.matrix
    sums = batch.sums
    line = batch.line
    crossing = batch.crossing
    present = batch.present
    y = batch.y
    for b in range(4):
        for c in range(b + 1):
            for k in range(count):
                matrix[b, c, k] = 1e-9 if b == c else 0.0
                sums[b, k] = 0
    for a in range(len(rows.station)):
        i = rows.station[a]
        jx = rows.jacobian[a, 0]
        jy = rows.jacobian[a, 1]
        shift = jx * origin[i, 0] + jy * origin[i, 1]
        share = (origin[i, 2] - start) / length
        design = jx, jy, jx * share, jy * share
        for b in range(4):
            weight = design[b]
            for k in range(count):
                sums[b, k] += weight * present[a, k] * (y[a, k] + shift)
            for c in range(b + 1):
                product = weight * design[c]
                for k in range(count):
                    matrix[b, c, k] += product * present[a, k]
    invert_factor(matrix, 4, count)
    multiply(matrix, sums, batch.whitened, 4, count, False)
    multiply(matrix, batch.whitened, line, 4, count, True)
    for b in range(2, 4):
        for k in range(count):
            line[b, k] /= length
    for i in range(len(origin)):
        for k in range(count):
            u, v, step = cross(
                origin, inverse, i, line[0, k], line[1, k], start, line[2, k], line[3, k]
            )
            crossing[i, 0, k] = u
            crossing[i, 1, k] = v
            crossing[i, 2, k] = start + step
    for a in range(len(rows.station)):
        i = rows.station[a]
        d = rows.axis[a]
        for k in range(count):
            y[a, k] = (y[a, k] - crossing[i, d, k]) * present[a, k]


@_step
def _covariances(batch: TrackBatch, i: int, j: int, factor: float, out: Array, count: int) -> None:
    """Write `factor` times C_ij, the covariance of the track's displacements in two stations."""
    spread = batch.spread
    crossing = batch.crossing
    first = min(i, j)
    second = max(i, j)
    for k in range(count):
        lever = crossing[second, 2, k] - crossing[first, 2, k]
        out[k] = factor * (spread[first, 0, k] + spread[first, 1, k] * lever)


@_step
def _solve(
    layout: TelescopeLayout, rows: _FitRows, batch: TrackBatch, count: int, length: float
) -> None:
    """Invert V_ab = C_ij (J_a · J_b) + δ_ab σ², and apply it to the residuals."""
    matrix = batch.matrix
    present = batch.present
    sums = batch.sums
    size = len(rows.station)
    # The covariance of position (x) and slope (t) grows along the beam, from node to node.
    xx = sums[0]
    xt = sums[1]
    tt = sums[2]
    here = sums[3]
    for k in range(count):
        xx[k] = PRIOR**2
        xt[k] = 0
        tt[k] = (PRIOR / length) ** 2
        here[k] = layout.node_s[0]
    for node in range(len(layout.node_s)):
        i = layout.node_station[node]
        place = batch.column[0, 0]
        kink = batch.kink[node]
        for k in range(count):
            place[k] = layout.node_s[node] if i < 0 else batch.crossing[i, 2, k]
        for k in range(count):
            step = place[k] - here[k]
            here[k] = place[k]
            xx[k] += step * (2 * xt[k] + step * tt[k])
            xt[k] = xt[k] + step * tt[k]
            tt[k] = tt[k] + kink[k]
        if i >= 0:
            for k in range(count):
                batch.spread[i, 0, k] = xx[k]
                batch.spread[i, 1, k] = xt[k]
    for a in range(size):
        for b in range(a + 1):
            ja = rows.jacobian[a]
            jb = rows.jacobian[b]
            entry = matrix[a, b]
            overlap = ja[0] * jb[0] + ja[1] * jb[1]
            _covariances(batch, rows.station[a], rows.station[b], overlap, entry, count)
            for k in range(count):
                entry[k] *= present[a, k] * present[b, k]
        for k in range(count):
            matrix[a, a, k] += batch.hit_variance[a, k]
    invert_factor(matrix, size, count)
    multiply(matrix, batch.y, batch.whitened, size, count, False)
    multiply(matrix, batch.whitened, batch.pull, size, count, True)


@_step
def _unbiased_residuals(rows: _FitRows, batch: TrackBatch, count: int) -> None:
    """Find each row's unbiased residual and its variance, from its station's block of W."""
    aa = batch.sums[0]
    ab = batch.sums[1]
    bb = batch.sums[2]
    size = len(rows.station)
    pull = batch.pull
    unbiased = batch.unbiased
    for a in range(size):
        b = rows.row[rows.station[a], 1 - rows.axis[a]]
        coupled = b >= 0
        b = b if b >= 0 else a
        weight_element(batch.matrix, a, a, size, aa, count)
        weight_element(batch.matrix, b, b, size, bb, count)
        weight_element(batch.matrix, a, b, size if coupled else 0, ab, count)
        for k in range(count):
            scale = 1 / (aa[k] * bb[k] - ab[k] * ab[k])
            unbiased[a, 0, k] = (bb[k] * pull[a, k] - ab[k] * pull[b, k]) * scale
            unbiased[a, 1, k] = bb[k] * scale


@_step
def _predict(
    layout: TelescopeLayout, rows: _FitRows, batch: TrackBatch, count: int, out: FitArrays
) -> None:
    """Write each station's predictions. Without a hit, they follow from the covariances."""
    track = batch.track
    size = len(rows.station)
    column = batch.column[0]
    whitened = batch.column[1]
    shift = batch.sums[0]
    explained = batch.sums[1]
    for i in range(len(layout.origin)):
        for d in range(2):
            a = rows.row[i, d]
            ux = layout.jacobian[i, d, 0]
            uy = layout.jacobian[i, d, 1]
            hits = 0
            predicted = out.predicted[i, d]
            variance = out.variance[i, d]
            line = batch.crossing[i, d]
            if a >= 0:
                for k in range(count):
                    t = track[k]
                    hits = hits + (batch.present[a, k] > 0)
                    out.deviation[i, d, t] = batch.y[a, k]
                    predicted[t] = line[k] + batch.y[a, k] - batch.unbiased[a, 0, k]
                    variance[t] = max(batch.unbiased[a, 1, k] - batch.hit_variance[a, k], 0.0)
            if hits == count:
                continue
            for b in range(size):
                overlap = ux * rows.jacobian[b, 0] + uy * rows.jacobian[b, 1]
                _covariances(batch, i, rows.station[b], overlap, column[b], count)
                for k in range(count):
                    column[b, k] *= batch.present[b, k]
            multiply(batch.matrix, column, whitened, size, count, False)
            for k in range(count):
                shift[k] = explained[k] = 0
            add_products(whitened, batch.whitened, shift, size, count)
            add_products(whitened, whitened, explained, size, count)
            for k in range(count):
                if a < 0 or not batch.present[a, k]:
                    whole = batch.spread[i, 0, k] * (ux * ux + uy * uy)
                    predicted[track[k]] = line[k] + shift[k]
                    variance[track[k]] = max(whole - explained[k], 0.0)


@_step
def _write_line(
    layout: TelescopeLayout,
    rows: _FitRows,
    batch: TrackBatch,
    count: int,
    length: float,
    out: FitArrays,
) -> None:
    """Write the fitted position and slopes at the first node, and W if there is room for it."""
    line = batch.line
    start = layout.node_s[0]
    size = len(rows.station)
    for a in range(size):
        s = batch.crossing[rows.station[a], 2]
        pull = batch.pull[a]
        for d in range(2):
            weight = PRIOR**2 * rows.jacobian[a, d]
            for k in range(count):
                line[d, k] += weight * pull[k]
                line[2 + d, k] += weight / length**2 * (s[k] - start) * pull[k]
    for b in range(4):
        for k in range(count):
            out.line[b, batch.track[k]] = line[b, k]
    if not out.weights.size:
        return
    for a in range(size):
        for b in range(a + 1):
            weight_element(batch.matrix, a, b, size, batch.sums[0], count)
            p = 2 * rows.station[a] + rows.axis[a]
            q = 2 * rows.station[b] + rows.axis[b]
            for k in range(count):
                t = batch.track[k]
                weight = batch.sums[0, k] * batch.present[a, k]
                out.weights[p, q, t] = out.weights[q, p, t] = weight


@_step
def _downweight_outlier(layout: TelescopeLayout, rows: _FitRows, batch: TrackBatch, k: int) -> bool:
    """Give one track's worst hit or kink the variance that it shows, if that is an outlier."""
    size = len(rows.station)
    column = batch.column
    residual = batch.unbiased
    worst = _OUTLIER_CHI2
    worst_station = -1
    worst_node = -1
    angle = 0.0
    first = np.inf
    last = -np.inf
    gain = 0.0
    for a in range(size):
        i = rows.station[a]
        # The χ² that a hit explains is a sum over the rows of its station.
        if a == 0 or rows.station[a - 1] != i:
            gain = 0.0
        gain += batch.pull[a, k] * residual[a, 0, k]
        if gain > worst and rows.row[i, 1] <= a:
            worst = gain
            worst_station = i
        if batch.present[a, k]:
            first = min(first, batch.crossing[i, 2, k])
            last = batch.crossing[i, 2, k]
    for node in range(len(layout.node_s)):
        i = layout.node_station[node]
        place = layout.node_s[node] if i < 0 else batch.crossing[i, 2, k]
        # Only a node with hits on both sides has a kink that can be seen.
        if not (batch.kink[node, k] > 0 and first < place < last):
            continue
        # Fit a kink at this node. (aa, ab, bb) is its normal matrix, and (u, v) the right side.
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
            aa = aa + along_x**2
            ab = ab + along_x * along_y
            bb = bb + along_y**2
            u = u + along_x * batch.whitened[a, k]
            v = v + along_y * batch.whitened[a, k]
        turn_x, turn_y = solve_2x2(aa, ab, bb, u, v)
        if u * turn_x + v * turn_y > worst:
            worst = u * turn_x + v * turn_y
            worst_node = node
            angle = turn_x**2 + turn_y**2
    if worst_node >= 0:
        batch.kink[worst_node, k] += angle / 2
        return True
    for a in range(size):
        if rows.station[a] == worst_station:
            batch.hit_variance[a, k] += residual[a, 0, k] ** 2
    return worst_station >= 0


@kernel(allocates=False, fastmath={"contract"})
def _fit_batches(
    layout: TelescopeLayout,
    kinks: Array,
    rows: _FitRows,
    position: Array,
    variance: Array,
    most_outliers: int,
    batch: TrackBatch,
    out: FitArrays,
    version: int = _ALGEBRA,
) -> None:
    """Fit batch after batch. A track with a new outlier stays for the next one."""
    track = batch.track
    size = len(rows.station)
    chi2 = batch.sums[0]
    length = max(layout.node_s[-1] - layout.node_s[0], 1.0)
    done = 0
    refits = 0
    while refits or done < len(out.chi2):
        count = min(len(track), refits + len(out.chi2) - done)
        for k in range(refits, count):
            track[k] = done
            batch.outliers[k] = 0
            out.ndf[done] = 0
            done = done + 1
        for node in range(len(kinks)):
            for k in range(refits, count):
                batch.kink[node, k] = kinks[node]
        for a in range(size):
            i = rows.station[a]
            d = rows.axis[a]
            for k in range(count):
                present = not math.isnan(position[i, d, track[k]])
                batch.present[a, k] = present
                batch.y[a, k] = position[i, d, track[k]] if present else 0.0
                if k >= refits:
                    batch.hit_variance[a, k] = variance[i, d, track[k]] if present else 1.0
                    out.ndf[track[k]] += present

        _subtract_line(layout, rows, batch, count, length)
        _solve(layout, rows, batch, count, length)
        _unbiased_residuals(rows, batch, count)
        _predict(layout, rows, batch, count, out)
        _write_line(layout, rows, batch, count, length, out)

        for k in range(count):
            chi2[k] = 0
        add_products(batch.whitened, batch.whitened, chi2, size, count)
        refits = 0
        for k in range(count):
            out.outliers[track[k]] = outliers = batch.outliers[k]
            if not outliers:
                out.chi2[track[k]] = chi2[k]
            is_poor = chi2[k] >= _OUTLIER_CHI2 and outliers < most_outliers
            if is_poor and _downweight_outlier(layout, rows, batch, k):
                for node in range(len(kinks)):
                    batch.kink[node, refits] = batch.kink[node, k]
                for a in range(size):
                    batch.hit_variance[a, refits] = batch.hit_variance[a, k]
                track[refits] = track[k]
                batch.outliers[refits] = outliers + 1
                refits = refits + 1
