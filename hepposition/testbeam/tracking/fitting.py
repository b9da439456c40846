"""The track fit: a line with kinks, equal to General Broken Lines and to a Kalman smoother.

With y the hits' residuals to a reference line and V their covariance (hit uncertainties,
scattering, and a very wide prior on the line itself), W = V⁻¹ gives everything: χ² = yᵀ W y, and a
plane's unbiased residual W_ii⁻¹ (W y)_i with the covariance W_ii⁻¹.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.layout import Layout, cross

# The line's prior, in µm at each end of the telescope. It is a thousand times wider than the
# reference line is wrong, and still leaves eight digits for a variance of 1 µm².
PRIOR = 1e4
# A hit or a kink that explains this much of the χ² is an outlier. Chance gives one in 20 000.
OUTLIER_CHI2 = 20.0
_MOST_OUTLIERS = 3
# Strips that are parallel within this angle, in rad, measure one direction alone.
_DEGENERATE = 0.05


class Hits(NamedTuple):
    """`[track, station, axis]`: local positions in µm, NaN without a cluster, and variances."""

    position: Array
    variance: Array


class Fitted(NamedTuple):
    """Fitted tracks. Lengths are in µm.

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


def fit_tracks(
    layout: Layout,
    kinks: Array,
    hits: Hits,
    *,
    in_fit: Array | None = None,
    robust: bool = True,
    weights: bool = False,
) -> Fitted:
    """Fit tracks to their hits in the stations `in_fit`, by default the telescope's.

    `kinks` has each node's variance of the scattering angle, in rad². If `robust`, a hit or a kink
    that is far out gets the variance that it shows, so that it neither pulls the track nor leaves
    its predictions too confident.
    """
    count, stations = hits.position.shape[:2]
    rows = layout.measures & (layout.layer >= 0 if in_fit is None else in_fit)[:, None]
    fitted = Fitted(
        np.empty(count),
        np.empty(count, np.int16),
        np.empty(count, np.int8),
        np.empty((count, 4)),
        np.empty((count, stations, 2)),
        np.empty((count, stations, 2)),
        np.zeros((count, stations, 2)),
        np.zeros((count * weights, 2 * stations, 2 * stations)),
    )
    freedom = np.linalg.matrix_rank(line_design(layout)[rows], rtol=_DEGENERATE)
    _fit(layout, kinks, hits, rows, int(freedom), _MOST_OUTLIERS * robust, fitted)
    return fitted


def line_design(layout: Layout) -> Array:
    """Return `[station, axis, 4]`: the change of a hit with a line's x, y at both of its ends."""
    s = layout.origin[:, 2]
    share = ((s - s[0]) / max(np.ptp(s), 1.0))[:, None, None]
    return np.concatenate([layout.jacobian * (1 - share), layout.jacobian * share], axis=2)


@kernel(fastmath={"contract", "reassoc"})
def _invert(matrix: Array, factor: Array, size: int) -> None:
    """Write L⁻¹ into `factor`, where `matrix` = L Lᵀ. Only lower triangles are used."""
    for a in range(size):
        for b in range(a):
            total = matrix[a, b]
            for c in range(b):
                total -= matrix[a, c] * matrix[b, c]
            matrix[a, b] = total * factor[b, b]
        total = matrix[a, a]
        for c in range(a):
            total -= matrix[a, c] * matrix[a, c]
        factor[a, a] = 1 / math.sqrt(max(total, 1e-300))
        for b in range(a):
            total = 0.0
            for c in range(b, a):
                total -= matrix[a, c] * factor[c, b]
            factor[a, b] = total * factor[a, a]


@kernel(inline="always")
def _solve_2x2(aa: float, ab: float, bb: float, u: float, v: float) -> tuple[float, float]:
    scale = 1 / (aa * bb - ab * ab)
    return (bb * u - ab * v) * scale, (aa * v - ab * u) * scale


@kernel(fastmath={"contract", "reassoc"})
def _fit(
    layout: Layout,
    kinks: Array,
    hits: Hits,
    rows: Array,
    freedom: int,
    most_outliers: int,
    out: Fitted,
) -> None:
    """V_ab = C_ij (J_a · J_b) + δ_ab σ², where C is the covariance of the track's displacement."""
    origin, inverse, jacobian = layout.origin, layout.inverse, layout.jacobian
    node_s, node_station = layout.node_s, layout.node_station
    stations, nodes, start = len(origin), len(node_s), node_s[0]
    length = max(node_s[-1] - start, 1.0)
    room = max(2 * stations, 4)
    matrix, factor = np.empty((room, room)), np.zeros((room, room))
    at, axis, first_row = (
        np.empty(room, np.int64),
        np.empty(room, np.int64),
        np.empty(stations + 1, np.int64),
    )
    jx, jy, y, own = np.empty(room), np.empty(room), np.empty(room), np.empty(room)
    white, pull, column = np.empty(room), np.empty(room), np.empty((2, room))
    s, place, kink = np.empty(stations), np.empty(nodes), np.empty(nodes)
    spread, shared = np.empty((stations, 2)), np.empty((stations + 2, stations))
    line, block = np.empty(4), np.empty((stations, 4))

    for t in range(len(out.chi2)):
        size = 0
        for i in range(stations):
            first_row[i] = size
            for d in range(2):
                if rows[i, d] and not math.isnan(hits.position[t, i, d]):
                    at[size], axis[size], own[size] = i, d, hits.variance[t, i, d]
                    jx[size], jy[size] = jacobian[i, d, 0], jacobian[i, d, 1]
                    size += 1
        first_row[stations] = size

        # The reference line, by plain least squares. What no hit measures stays at 0.
        for a in range(4):
            white[a] = 0
            for b in range(a + 1):
                matrix[a, b] = 1e-9 * (a == b)
        for a in range(size):
            i = at[a]
            value = hits.position[t, i, axis[a]] + jx[a] * origin[i, 0] + jy[a] * origin[i, 1]
            share = (origin[i, 2] - start) / length
            line[0], line[1], line[2], line[3] = jx[a], jy[a], jx[a] * share, jy[a] * share
            for b in range(4):
                white[b] += line[b] * value
                for c in range(b + 1):
                    matrix[b, c] += line[b] * line[c]
        _invert(matrix, factor, 4)
        line[:] = 0
        for a in range(4):
            total = 0.0
            for b in range(a + 1):
                total += factor[a, b] * white[b]
            for b in range(a + 1):
                line[b] += factor[a, b] * total / (length if b > 1 else 1)
        for i in range(stations):
            u, v, step = cross(origin, inverse, i, line[0], line[1], start, line[2], line[3])
            out.predicted[t, i, 0], out.predicted[t, i, 1], s[i] = u, v, start + step
        for a in range(size):
            y[a] = hits.position[t, at[a], axis[a]] - out.predicted[t, at[a], axis[a]]
            out.deviation[t, at[a], axis[a]] = y[a]
        for k in range(nodes):
            place[k], kink[k] = node_s[k] if node_station[k] < 0 else s[node_station[k]], kinks[k]

        outliers = 0
        while True:
            xx, xt, tt, here = PRIOR**2, 0.0, (PRIOR / length) ** 2, start
            for k in range(nodes):
                step, here = place[k] - here, place[k]
                xx, xt, tt = xx + step * (2 * xt + step * tt), xt + step * tt, tt + kink[k]
                if node_station[k] >= 0:
                    spread[node_station[k], 0], spread[node_station[k], 1] = xx, xt
            for i in range(stations):
                for j in range(i + 1):
                    shared[i, j] = shared[j, i] = spread[j, 0] + spread[j, 1] * (s[i] - s[j])
            for a in range(size):
                for b in range(a + 1):
                    matrix[a, b] = shared[at[a], at[b]] * (jx[a] * jx[b] + jy[a] * jy[b])
                matrix[a, a] += own[a]
            _invert(matrix, factor, size)
            chi2 = 0.0
            for a in range(size):
                total, pull[a] = 0.0, 0.0
                for b in range(a + 1):
                    total += factor[a, b] * y[b]
                for b in range(a + 1):
                    pull[b] += factor[a, b] * total
                white[a], chi2 = total, chi2 + total * total
            if not outliers:
                out.chi2[t], out.ndf[t] = chi2, size - freedom

            # Each station's unbiased residual and its variance, from its block of W.
            worst, worst_station, worst_node, angle = OUTLIER_CHI2, -1, -1, 0.0
            for i in range(stations):
                a, count = first_row[i], first_row[i + 1] - first_row[i]
                if not count:
                    continue
                b, aa, ab, bb = a + count - 1, 0.0, 0.0, 0.0
                for c in range(a, size):
                    aa, ab = aa + factor[c, a] ** 2, ab + factor[c, a] * factor[c, b]
                    bb += factor[c, b] ** 2
                ab *= count - 1
                block[i, 0], block[i, 1] = _solve_2x2(aa, ab, bb, pull[a], pull[b])
                block[i, 2], block[i, 3] = bb / (aa * bb - ab * ab), aa / (aa * bb - ab * ab)
                gain = pull[a] * block[i, 0] + (count - 1) * pull[b] * block[i, 1]
                if gain > worst:
                    worst, worst_station = gain, i
            if chi2 < OUTLIER_CHI2 or outliers == most_outliers:
                break

            for k in range(nodes):
                # Only a node with hits on both sides has a kink that can be seen.
                if not (kink[k] > 0 and s[at[0]] < place[k] < s[at[size - 1]]):
                    continue
                aa = bb = 1e-6 / kink[k]
                ab = u = v = 0.0
                for a in range(size):
                    lever = max(s[at[a]] - place[k], 0.0)
                    column[0, a], column[1, a], along_x, along_y = (
                        lever * jx[a],
                        lever * jy[a],
                        0.0,
                        0.0,
                    )
                    for b in range(a + 1):
                        along_x += factor[a, b] * column[0, b]
                        along_y += factor[a, b] * column[1, b]
                    aa, ab, bb = aa + along_x**2, ab + along_x * along_y, bb + along_y**2
                    u, v = u + along_x * white[a], v + along_y * white[a]
                turn_x, turn_y = _solve_2x2(aa, ab, bb, u, v)
                if u * turn_x + v * turn_y > worst:
                    worst, worst_node, angle = u * turn_x + v * turn_y, k, turn_x**2 + turn_y**2
            if worst_node >= 0:
                kink[worst_node] += angle / 2
            elif worst_station >= 0:
                for a in range(first_row[worst_station], first_row[worst_station + 1]):
                    own[a] += block[worst_station, a - first_row[worst_station]] ** 2
            else:
                break
            outliers += 1
        out.outliers[t] = outliers

        # What is not in the fit is predicted from its covariance with the hits. So is the line.
        for i in range(stations):
            shared[stations, i] = PRIOR**2
            shared[stations + 1, i] = (PRIOR / length) ** 2 * (s[i] - start)
        for i in range(stations + 2):
            for d in range(2):
                ux, uy = (
                    (jacobian[i, d, 0], jacobian[i, d, 1]) if i < stations else (1.0 - d, 1.0 * d)
                )
                if i < stations and rows[i, d] and first_row[i + 1] > first_row[i]:
                    within = d * rows[i, 0]
                    a = first_row[i] + within
                    out.predicted[t, i, d] += y[a] - block[i, within]
                    out.variance[t, i, d] = max(block[i, 2 + within] - own[a], 0.0)
                    continue
                shift = explained = 0.0
                for a in range(size):
                    column[0, a], total = shared[i, at[a]] * (ux * jx[a] + uy * jy[a]), 0.0
                    for b in range(a + 1):
                        total += factor[a, b] * column[0, b]
                    shift, explained = shift + total * white[a], explained + total * total
                if i < stations:
                    out.predicted[t, i, d] += shift
                    out.variance[t, i, d] = max(shared[i, i] * (ux * ux + uy * uy) - explained, 0.0)
                else:
                    out.line[t, 2 * (i - stations) + d] = line[2 * (i - stations) + d] + shift

        for a in range(size if len(out.weights) else 0):
            for b in range(a + 1):
                total = 0.0
                for c in range(a, size):
                    total += factor[c, a] * factor[c, b]
                p, q = 2 * at[a] + axis[a], 2 * at[b] + axis[b]
                out.weights[t, p, q] = out.weights[t, q, p] = total
