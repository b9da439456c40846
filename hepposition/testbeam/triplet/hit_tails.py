"""One plane's reduced rms from Δx_3M, if the hit errors have tails.

The cut at 6 rms of Δx_3M keeps tails that a cut at 6 rms of one plane drops. So reduced rms values
do not subtract in quadrature, and the residual is deconvolved instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.testbeam.tracking.deconvolution import (
    LEAST_SCALE,
    TERMS,
    DeconvolvedError,
    OuterPlane,
    ResidualDeconvolution,
)
from hepposition.testbeam.tracking.ensemble import REPLICAS, Estimate, FitVariations
from hepposition.testbeam.tracking.error_model import CORE_SHAPE
from hepposition.testbeam.tracking.least_squares import Prior
from hepposition.testbeam.tracking.moments import CharacteristicFunctions, width_about_median
from hepposition.testbeam.tracking.tails import TabulatedDistributions
from hepposition.testbeam.widths import RMS_CUT, groups_of

# The logarithm of a characteristic function, against t in 1/µm.
Logarithm = Callable[[Array], Array]

# This many evenly spaced quantiles stand for the residuals of a longer run.
_MOST_RESIDUALS = 100_000
# The few terms describe a real distribution only as well as this many triplets measure it.
_MODEL_TRIPLETS = 20_000
# Under scattering, the smallest jumps can stand in for the core. So these terms get priors of
# these widths, in units of the plane's variance, most of which lies in the core.
_NEAR_CORE = {CORE_SHAPE: 0.25, CORE_SHAPE + 1: 0.25, CORE_SHAPE + 2: 0.5}
# Tails count if they widen the result by this share, which is the accuracy of their model, and by
# this many standard deviations.
_NOTABLE_SHARE = 0.03
_SIGNIFICANT = 2.0
# The scale and the outer planes' cores converge within this many rounds.
_ROUNDS = 4


def deconvolved_hit(
    residuals: Hist, rms: float, pitch: float, weight: float, kinks: Logarithm, outer: Array | None
) -> Estimate | None:
    """Return the middle plane's reduced rms in µm, or None if tails make no difference.

    `rms` is the reduced rms of Δx_3M, and `kinks` the scattering in it. `outer` is the rms that
    each outer plane adds to it. Without `outer`, the three planes are equal.

    A given rms says nothing about a plane's tails. They are assumed to be the middle plane's,
    because δ-electrons are the same in all planes. That they may be smaller, down to none, is a
    systematic uncertainty.
    """
    deconvolution = _deconvolution(residuals, pitch, kinks)
    factors = [1 - weight, weight]

    def fit(shared: Array) -> DeconvolvedError:
        if outer is None:
            planes = [OuterPlane(factor, shared) for factor in factors]
        else:
            planes = [
                OuterPlane(factor, shared, given, core=given**2)
                for factor, given in zip(factors, outer / factors, strict=True)
            ]
        return deconvolution.fit(deconvolution.width / 2, _ROUNDS, planes)

    all_terms = np.ones(len(TERMS), bool)
    error = fit(shared=all_terms if outer is None else TERMS > CORE_SHAPE)
    middle = error.distributions()
    result = FitVariations(middle.reduced_rms()).estimate()
    excess = FitVariations(_excess_variance(error, middle, rms)).estimate()
    if excess.value < max(2 * _NOTABLE_SHARE * result.value**2, _SIGNIFICANT * excess.error):
        return None
    if outer is not None:
        with_gaussian_outer = fit(shared=~all_terms).distributions().reduced_rms()[0]
        # This is the rms of a shift that is uniform between 0 and that extreme.
        from_outer_tails = (with_gaussian_outer - result.value) / math.sqrt(3)
        result = result._replace(systematic=math.hypot(result.systematic, from_outer_tails))
    return result if result.value > LEAST_SCALE * deconvolution.width else None


def _deconvolution(residuals: Hist, pitch: float, kinks: Logarithm) -> ResidualDeconvolution:
    """Return the deconvolution of a histogram of Δx_3M, with the scattering subtracted."""
    centres, counts, _ = groups_of(residuals)
    count = int(min(counts.sum(), _MOST_RESIDUALS))
    # The quantiles are shuffled, because the covariance is measured on a part of them.
    ranks = (np.random.default_rng(0).permutation(count) + 0.5) * (counts.sum() / count)
    quantiles = centres[np.cumsum(counts).searchsorted(ranks)]
    measured = CharacteristicFunctions.of(quantiles[None])

    best = measured.values - kinks(measured.t)
    fluctuations = math.sqrt(count / counts.sum()) * measured.fluctuations(REPLICAS, seed=1)
    inflation = max(count / _MODEL_TRIPLETS, 1)
    return ResidualDeconvolution(
        measured=measured._replace(
            covariance=inflation * measured.covariance,
            added_variance=inflation * measured.added_variance,
        ),
        remainders=np.vstack([best, best + fluctuations]),
        width=width_about_median(quantiles),
        pitch=pitch,
        priors=[Prior(np.eye(len(TERMS))[term], 0, width) for term, width in _NEAR_CORE.items()],
    )


def _excess_variance(error: DeconvolvedError, middle: TabulatedDistributions, rms: float) -> Array:
    """Return `[fit]`: by how many µm² the tails would raise the plain squared resolution."""

    def between_cuts(distributions: TabulatedDistributions, rms_in_residual: float) -> Array:
        """Return the variance between a plane's own cut and the cut on Δx_3M."""
        cut = RMS_CUT * max(rms / rms_in_residual, 1)
        return np.asarray(distributions.reduced_rms(cut) ** 2 - distributions.reduced_rms() ** 2)

    excess = between_cuts(middle, error.scale)
    # The plain result shares the residual's variance among all planes that are not given.
    squared_divisor = 1.0
    for plane in error.outer_planes:
        if plane.given is None:
            excess += plane.factor**2 * between_cuts(middle, plane.factor * error.scale)
            squared_divisor += plane.factor**2
        else:
            distributions = error.distributions(plane)
            excess += plane.factor**2 * between_cuts(distributions, plane.factor * plane.given)
    return excess / squared_divisor
