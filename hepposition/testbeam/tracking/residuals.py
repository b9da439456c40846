"""The residuals from which the resolutions and the scattering are fitted.

A residual is here any weighted sum of a track's hits that is 0 for every straight line. It is
given by its coefficients `[station, axis]`.
"""

from __future__ import annotations

import numpy as np

from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.error_model import ErrorModel
from hepposition.testbeam.tracking.fitting import central_track, line_design
from hepposition.testbeam.tracking.layout import TelescopeLayout, axes_where, inner_nodes

# A straight line must cancel in a residual to this share of the largest coefficient.
_LINE_TOLERANCE = 0.01


def weight_matrix(model: ErrorModel, layout: TelescopeLayout, stations: Array) -> Array:
    """Return the inverse covariance W of the hits of a track through these stations."""
    fit = central_track(layout, model.kink_variances, model.hit_scale**2, stations)
    return np.asarray(fit.weights[0])


def unbiased_residual(layout: TelescopeLayout, weights: Array, station: int, axis: int) -> Array:
    """Return the coefficients of a station's hit minus its prediction from the other stations."""
    rows = 2 * station + np.flatnonzero(layout.measures[station])
    solved = np.linalg.solve(weights[np.ix_(rows, rows)], weights[rows])
    return np.asarray(solved[rows.tolist().index(2 * station + axis)].reshape(-1, 2))


def is_residual(layout: TelescopeLayout, coefficients: Array) -> bool:
    """Return whether straight lines cancel in a sum of hits. With too few planes they do not."""
    remainder = np.einsum("sa,sal->l", coefficients, line_design(layout))
    return bool(abs(remainder).max() < _LINE_TOLERANCE * abs(coefficients).max())


def sensitive_residuals(model: ErrorModel, stations: Array) -> list[Array]:
    """Return the residuals that are most sensitive to each hit's error and to each kink.

    They are the scores of the likelihood. Kinks are taken in each inner plane and in each gap.
    """
    layout = model.layout
    weights = weight_matrix(model, layout, stations)
    measured = axes_where(layout.measures & stations[:, None])
    sums = [unbiased_residual(layout, weights, station, axis) for station, axis in measured]
    in_planes = layout.node_s[inner_nodes(layout) & (layout.node_plane >= 0)]
    in_gaps = (layout.s[1:] + layout.s[:-1]) / 2
    for kink_s in (*in_planes, *in_gaps):
        displacement = layout.jacobian * (layout.s - kink_s).clip(0)[:, None, None]
        along_x, along_y = (weights @ displacement.reshape(-1, 2)).T.reshape(2, -1, 2)
        sums += [along_x, along_y]
    return [each / abs(each).max() for each in sums if is_residual(layout, each)]
