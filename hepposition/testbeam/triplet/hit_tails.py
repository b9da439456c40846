"""One plane's reduced rms from Δx_3M where the hits have tails.

The cut at 6 rms of Δx_3M keeps tails that a cut at 6 rms of one plane drops, so reduced rms values
do not subtract as variances. The logarithms of characteristic functions do.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.testbeam.tracking.assumptions import hit_priors
from hepposition.testbeam.tracking.ensemble import REPLICAS, Estimate, FitVariations
from hepposition.testbeam.tracking.error_model import HIT_SIZES, SHAPE
from hepposition.testbeam.tracking.moments import (
    DOUBLINGS,
    CharacteristicFunctions,
    LeastSquares,
    Prior,
    width_of,
)
from hepposition.testbeam.tracking.tails import MixtureTerms, TabulatedDistributions
from hepposition.testbeam.widths import RMS_CUT, groups_of

# The logarithm of a characteristic function, against t in 1/µm.
Logarithm = Callable[[Array], Array]

# So many evenly spaced quantiles stand for the residuals of a longer run.
_MOST_RESIDUALS = 100_000
# The few terms describe a real distribution only as well as so many triplets measure it.
_MODEL_TRIPLETS = 20_000
# The terms' sizes follow the plane's error, but no further down than this share of the residual.
_LEAST_SCALE = 0.1
# Under scattering, the smallest jumps can stand in for the core. So the priors of these terms have
# these widths, in the plane's variance: most of that lies in the core.
_NEAR_CORE = {SHAPE: 0.25, SHAPE + 1: 0.25, SHAPE + 2: 0.5}
# Tails count if they widen the result by this share, which is the accuracy of their model, and by
# so many standard deviations.
_NOTABLE, _SIGNIFICANT = 0.03, 2.0
# The scale and the outer planes' cores settle within so many rounds.
_ROUNDS = 4
_TERMS = np.arange(len(HIT_SIZES))


def deconvolved_hit(
    residuals: Hist, rms: float, pitch: float, weight: float, kinks: Logarithm, outer: Array | None
) -> Estimate | None:
    """Return the middle plane's reduced rms in µm, or None if tails make no difference.

    `kinks` is the scattering in Δx_3M, whose reduced rms is `rms`. `outer` is the rms that each
    outer plane adds; without it the three planes are equal. A given rms does not tell a plane's
    tails. They are taken to be the middle plane's, as δ-electrons are the same in all. That they
    may be anything down to none is a systematic uncertainty.
    """
    values, counts, _ = groups_of(residuals)
    taken = int(min(counts.sum(), _MOST_RESIDUALS))
    ranks = (np.random.default_rng(0).permutation(taken) + 0.5) * (counts.sum() / taken)
    values = values[np.cumsum(counts).searchsorted(ranks)][None]
    measured = CharacteristicFunctions.of(values, lambda _, t: t[:, None])
    t, floor = measured.design[:, 0], max(taken / _MODEL_TRIPLETS, 1)
    hits = measured._replace(
        values=measured.values - kinks(t),
        covariance=floor * measured.covariance,
        own_noise=floor * measured.own_noise,
    )
    draws = math.sqrt(taken / counts.sum()) * measured.draws(REPLICAS, 1)
    factors, width = np.array([1 - weight, weight]), float(width_of(values - np.median(values))[0])
    data = _Hits(hits, t, draws, rms, width, pitch, factors)
    if outer is None:
        found, excess = data.fit(_TERMS >= 0, None)
    else:
        found, excess = data.fit(_TERMS > SHAPE, outer / factors)
    if excess.value < max(_NOTABLE * 2 * found.value**2, _SIGNIFICANT * excess.error):
        return None
    if outer is not None:
        doubt = (data.fit(_TERMS < 0, outer / factors)[0].value - found.value) / math.sqrt(3)
        found = found._replace(systematic=math.hypot(found.systematic, doubt))
    return found if found.value > _LEAST_SCALE * width else None


@dataclass(frozen=True)
class _Hits:
    """The hits' part of the logarithm of Δx_3M's characteristic function at `t`.

    `draws` are its fluctuations. `rms` and `width` are the reduced rms and `width_of` of Δx_3M in
    µm, which the outer planes enter with `factors`.
    """

    statistics: CharacteristicFunctions
    t: Array
    draws: Array
    rms: float
    width: float
    pitch: float
    factors: Array

    def fit(self, shared: Array, given: Array | None) -> tuple[Estimate, Estimate]:
        """Return the middle plane's reduced rms in µm, and what tails add to its square in Δx_3M.

        The outer planes have its `shared` terms, and Gaussian cores that make up their `given`
        reduced rms.
        """
        scale, least = self.width / 2, _LEAST_SCALE * self.width
        cores = np.zeros(2) if given is None else given**2
        for _ in range(_ROUNDS):
            best = self._solved(scale, shared, cores, np.zeros((1, len(self.t))))
            if given is not None:
                outer = [
                    _errors(best * shared, scale, *each).reduced_rms()[0]
                    for each in zip(given, cores, strict=True)
                ]
                cores = np.maximum(cores + given**2 - np.square(outer), (given / 2) ** 2)
            scale = max(_errors(best, scale, scale).reduced_rms()[0], least)
        none = 0 * self.draws[:1]
        fits = np.vstack(
            [
                self._solved(scale, shared, cores, np.vstack([none, self.draws])),
                self._solved(scale, shared, cores, none, DOUBLINGS - 1),
            ]
        )
        middle = _errors(fits, scale, scale)
        excess = self._excess(middle, scale)
        for at, factor in enumerate(self.factors):
            width = scale if given is None else given[at]
            errors = middle if given is None else _errors(fits * shared, scale, width, cores[at])
            excess += factor**2 * self._excess(errors, factor * width)
        if given is None:
            excess /= 1 + self.factors @ self.factors
        variations = FitVariations(np.column_stack([middle.reduced_rms(), excess]), 0, 1.0)
        return variations.estimate(lambda v: v[:, 0]), variations.estimate(lambda v: v[:, 1])

    def _excess(self, errors: TabulatedDistributions, in_residual: float) -> Array:
        """Return the variance in µm² between an error's own cut and that of Δx_3M."""
        cut = RMS_CUT * max(self.rms / in_residual, 1)
        own = errors.reduced_rms()
        return np.asarray(errors.reduced_rms(cut) ** 2 - own**2)

    def _solved(
        self, scale: float, shared: Array, cores: Array, shifts: Array, levels: int = DOUBLINGS
    ) -> Array:
        """Return `[shift, term]`: the variances in `scale`², from the lowest `levels` of t."""
        weights = np.append(np.ones(len(_TERMS)), -1) * scale**2
        terms = MixtureTerms(np.append(_TERMS, SHAPE), np.append(HIT_SIZES * scale, 0), weights)
        design = terms.design(self.t, len(_TERMS))
        for factor in self.factors:
            design += terms.design(factor * self.t, len(_TERMS)) * shared
        units, used = np.eye(len(_TERMS)), self.statistics.level < levels
        priors = hit_priors(units, scale, self.pitch, self.width)
        priors += [Prior(units[term], 0, width, False) for term, width in _NEAR_CORE.items()]
        statistics = self.statistics._replace(design=design).where(used)
        solver = LeastSquares(statistics, priors, _TERMS >= 0, _TERMS == SHAPE)
        left = self.statistics.values + (self.factors**2 @ cores) * self.t**2 / 2 + shifts
        return np.array([solver.solve(each[used])[0] for each in left])


def _errors(fits: Array, scale: float, width: float, core: float = 0.0) -> TabulatedDistributions:
    """Return the distributions of about this `width` with these terms, and a `core` in µm².

    The core's shape has no variance, and is left out.
    """
    tails, t = _TERMS != SHAPE, TabulatedDistributions.frequencies(width)
    terms = MixtureTerms(_TERMS[tails], HIT_SIZES[tails] * scale, np.full(tails.sum(), scale**2))
    return TabulatedDistributions(fits @ terms.design(t, len(_TERMS)).T - core * t**2 / 2, width)
