"""The track fit: a line with kinks, equal to General Broken Lines and to a Kalman smoother.

With y the hits' residuals to a reference line and V their covariance (hit uncertainties,
scattering, and a very wide prior on the line itself), W = V⁻¹ gives everything: χ² = yᵀ W y, and a
plane's unbiased residual W_ii⁻¹ (W y)_i with the covariance W_ii⁻¹.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.testbeam.tracking import batches
from hepposition.testbeam.tracking.batches import FitArrays
from hepposition.testbeam.tracking.layout import TelescopeLayout

# A track with more outliers than this is a wrong combination, and is not fitted again.
_MOST_OUTLIERS = 3
# Strips that are parallel within this angle, in rad, measure one direction alone.
_DEGENERATE = 0.05


class TrackHits(NamedTuple):
    """`[track, station, axis]`: local positions in µm, NaN without a cluster, and variances."""

    position: Array
    variance: Array

    def of(self, tracks: Array) -> TrackHits:
        """Return the hits of these tracks. The track index stays the fastest in memory."""
        return TrackHits(
            *(each.transpose(1, 2, 0).take(tracks, 2).transpose(2, 0, 1) for each in self)
        )


def fit_tracks(
    layout: TelescopeLayout,
    kinks: Array,
    hits: TrackHits,
    *,
    in_fit: Array | None = None,
    robust: bool = True,
    weights: bool = False,
) -> FitArrays:
    """Fit tracks to their hits in the stations `in_fit`, by default the telescope's.

    `kinks` has each node's variance of the scattering angle, in rad². If `robust`, a hit or a kink
    that is far out gets the variance that it shows, so that it neither pulls the track nor leaves
    its predictions too confident. With `weights`, the result includes each track's W.
    """
    count, stations = hits.position.shape[:2]
    rows = layout.telescope_axes if in_fit is None else layout.measures & in_fit[:, None]
    # The kernels want the track as the last index, and callers as the first.
    out = FitArrays(
        chi2=np.empty(count),
        ndf=np.empty(count, np.int16),
        outliers=np.empty(count, np.int8),
        line=np.empty((4, count)),
        predicted=np.empty((stations, 2, count)),
        variance=np.empty((stations, 2, count)),
        deviation=np.zeros((stations, 2, count)),
        weights=np.zeros((2 * stations, 2 * stations, count if weights else 0)),
    )
    position, variance = (np.ascontiguousarray(np.moveaxis(each, 0, -1)) for each in hits)
    batches.fit(layout, kinks, rows, position, variance, _MOST_OUTLIERS if robust else 0, out)
    fitted = FitArrays(*(np.moveaxis(each, -1, 0) for each in out))
    line_parameters = np.linalg.matrix_rank(line_design(layout)[rows], rtol=_DEGENERATE)
    return fitted._replace(ndf=fitted.ndf - np.int16(line_parameters))


def central_track(
    layout: TelescopeLayout, kinks: Array, variance: Array, stations: Array
) -> FitArrays:
    """Return the fit of a track along the beam's axis that has hits in these stations."""
    centres = np.einsum("sad,sd->sa", layout.jacobian, -layout.origin[:, :2])
    hits = TrackHits(centres[None].copy(), variance[None].copy())
    return fit_tracks(layout, kinks, hits, in_fit=stations, robust=False, weights=True)


def line_design(layout: TelescopeLayout) -> Array:
    """Return `[station, axis, 4]`: the change of a hit with a line's x, y at both of its ends."""
    share = ((layout.s - layout.s[0]) / max(np.ptp(layout.s), 1.0))[:, None, None]
    return np.concatenate([layout.jacobian * (1 - share), layout.jacobian * share], axis=2)
