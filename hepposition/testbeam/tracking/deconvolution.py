"""A plane's own error from its residuals, with the tracks' pointing error divided out."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.assumptions import hit_priors
from hepposition.testbeam.tracking.ensemble import REPLICAS, Estimate, FitVariations
from hepposition.testbeam.tracking.error_model import HIT_SIZES, SHAPE
from hepposition.testbeam.tracking.moments import (
    DOUBLINGS,
    CharacteristicFunctions,
    LeastSquares,
    width_of,
)
from hepposition.testbeam.tracking.tails import MixtureTerms

# The terms' sizes follow the plane's error, but no further down than this share of the residual.
_LEAST_SCALE = 0.1
# The largest t is left out. It would probe the core's shape, which a coarse pixel makes far from
# Gaussian, and adds little to its width.
_LEVELS = DOUBLINGS - 1


def deconvolved(
    residuals: Array, pitch: float, pointing: FitVariations, design: Callable[[Array], Array]
) -> Estimate:
    """Return the reduced rms in µm of the error that the plane itself adds to these residuals.

    `design(t)` @ the values of `pointing` is the logarithm of the pointing error's characteristic
    function. That is subtracted from the residuals', so either may have tails.
    """
    width, count = float(width_of((residuals - np.median(residuals))[None])[0]), len(HIT_SIZES)
    scale, parameters = width / math.sqrt(2), np.arange(count)

    def both(terms: MixtureTerms, _: int, t: Array) -> Array:
        return np.hstack([terms.design(t, count), design(t)])

    for last in (False, True):
        weights = np.append(np.ones(count), -1) * scale**2
        terms = MixtureTerms(np.append(parameters, SHAPE), np.append(HIT_SIZES * scale, 0), weights)
        statistics = CharacteristicFunctions.of(residuals[None], partial(both, terms))
        statistics = statistics.where(statistics.level < _LEVELS)
        left = statistics.values - pointing.values @ statistics.design[:, count:].T
        statistics = statistics._replace(design=statistics.design[:, :count])
        priors = hit_priors(np.eye(count), scale, pitch, width)
        solver = LeastSquares(statistics, priors, parameters >= 0, parameters == SHAPE)
        unshaped = MixtureTerms(*(column[terms.parameter != SHAPE] for column in terms))
        if not last:
            first = unshaped.distributions(solver.solve(left[0])[0], scale).reduced_rms()[0]
            scale = max(first, _LEAST_SCALE * width)
    left[1 : 1 + REPLICAS] += statistics.draws(REPLICAS, 1)
    values = [solver.solve(each)[0] for each in left]
    fewer = statistics.level < _LEVELS - 1
    coarser = LeastSquares(statistics.where(fewer), priors, parameters >= 0, parameters == SHAPE)
    own = dataclasses.replace(
        pointing, values=np.array([*values, coarser.solve(left[0, fewer])[0]])
    )
    return own.estimate(lambda values: unshaped.distributions(values, scale).reduced_rms())


def without_gaussian(residuals: Array, pitch: float, pointing: Estimate) -> Estimate:
    """Return `deconvolved` for a Gaussian pointing error of this width, in µm."""
    normal = np.random.default_rng(0).standard_normal(REPLICAS)
    steps = np.array([0, *(pointing.error * normal), -pointing.systematic, pointing.systematic])
    variations = FitVariations((pointing.value + steps)[:, None].clip(0) ** 2, 1, 1.0)
    return deconvolved(residuals, pitch, variations, lambda t: -(t[:, None] ** 2) / 2)
