"""A Gauss function fitted to the core of a residual."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy

from hepposition.common.ragged import Array, Hist

# The core reaches so many fitted σ to each side, as is the custom.
CORE = 2.0
# Three parameters, and two degrees of freedom to judge them by.
_FEWEST_BINS = 5
# The range settles, or starts to alternate, within a few rounds.
_MOST_ROUNDS = 20


@dataclass(frozen=True)
class CoreFit:
    """A fit between `low` and `high`, in the unit of the histogram's axis.

    `area` is the entries under the whole function. `sigma_error` is statistical, and enlarged by
    √(χ²/ndf) if that is above 1.
    """

    area: float
    mean: float
    sigma: float
    sigma_error: float
    chi2: float
    ndf: int
    low: float
    high: float

    def expected(self, centres: Array, width: float) -> Array:
        """Return the entries that bins of this width have at these centres."""
        return _expected(centres, width, self.area, self.mean, self.sigma)


def _expected(centres: Array, width: float, area: float, mean: float, sigma: float) -> Array:
    upper, lower = (
        scipy.special.ndtr((centres + side * width / 2 - mean) / sigma) for side in (1, -1)
    )
    return np.asarray(np.maximum(area * (upper - lower), 1e-300))


def fitted_core(histogram: Hist) -> CoreFit | None:
    """Fit equal bins within 2 σ of the mean by Poisson likelihood, until that range settles.

    Return None if the core has under five filled bins, or no Gauss function describes it.
    """
    counts, axis = histogram.values(), histogram.axes[0]
    if np.count_nonzero(counts) < _FEWEST_BINS:
        return None
    shares = np.r_[0, np.cumsum(counts)] / counts.sum()
    low, mean, high = np.interp(scipy.special.ndtr([-1, 0, 1]), shares, axis.edges)
    sigma, found, tried = (high - low) / 2, None, set()
    for _ in range(_MOST_ROUNDS):
        core = abs(axis.centers - mean) <= CORE * sigma
        if core.tobytes() in tried:
            break
        tried.add(core.tobytes())
        if np.count_nonzero(counts[core]) < _FEWEST_BINS:
            return None
        if not (found := _fit(axis.centers[core], axis.widths[0], counts[core], mean, sigma)):
            return None
        mean, sigma = found.mean, found.sigma
    return found if found and sigma < np.ptp(axis.edges) / 2 else None


def _fit(centres: Array, width: float, counts: Array, mean: float, sigma: float) -> CoreFit | None:
    def deviances(relative: Array) -> Array:
        expected = _expected(centres, width, *relative * scales)
        return np.asarray(
            np.sign(counts - expected) * np.sqrt(2 * scipy.special.kl_div(counts, expected).clip(0))
        )

    scales = np.array([counts.sum(), sigma, sigma])
    bounds = [0, -np.inf, 1e-3], np.inf
    best = scipy.optimize.least_squares(deviances, [1, mean / sigma, 1], bounds=bounds)
    if not best.success or np.linalg.matrix_rank(information := best.jac.T @ best.jac) < 3:
        return None
    chi2, ndf = 2 * float(best.cost), len(counts) - 3
    error = sigma * math.sqrt(np.linalg.inv(information)[2, 2] * max(chi2 / ndf, 1))
    area, mean, sigma = (best.x * scales).tolist()
    return CoreFit(
        area, mean, sigma, error, chi2, ndf, centres[0] - width / 2, centres[-1] + width / 2
    )
