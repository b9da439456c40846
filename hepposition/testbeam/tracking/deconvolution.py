"""One plane's own error, from a residual that also contains other errors.

Reduced rms values do not subtract in quadrature if the errors have tails. The logarithms of
characteristic functions do. So the known errors are subtracted from the residual's logarithm, and
a core with tails is fitted to the remainder.

For a device under test, the known error is the tracks' pointing error. For a triplet it is the
scattering, and the outer planes add scaled copies of the error that is fitted.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.assumptions import hit_priors
from hepposition.testbeam.tracking.ensemble import REPLICAS, Estimate, FitVariations
from hepposition.testbeam.tracking.error_model import CORE_SHAPE, HIT_SIZES, hit_terms
from hepposition.testbeam.tracking.least_squares import LeastSquares, Prior
from hepposition.testbeam.tracking.moments import (
    LEVELS,
    CharacteristicFunctions,
    WrongMatches,
    width_about_median,
)
from hepposition.testbeam.tracking.tails import TabulatedDistributions

# The indices of the fit's parameters, one for each term of the plane's error.
TERMS = np.arange(len(HIT_SIZES))
# The terms' sizes follow the plane's error, but not below this share of the residual's width.
LEAST_SCALE = 0.1
# A DUT's fit leaves out the largest t. That would probe the core's shape, which a coarse pixel
# makes far from Gaussian, and it adds little to the width.
_DUT_LEVELS = LEVELS - 1


class OuterPlane(NamedTuple):
    """Another plane in the residual, whose error has the fitted plane's `shared[term]`.

    `factor` is its coefficient in the residual. If its reduced rms is `given`, in µm, a Gaussian
    `core` in µm² makes up what the shared terms leave of it.
    """

    factor: float
    shared: Array
    given: float | None = None
    core: float = 0.0


class DeconvolvedError(NamedTuple):
    """A plane's fitted error: `variances[fit, term]`, in units of `scale`², which is in µm.

    There is a row for each of the deconvolution's `remainders`, and a last one for a fit without
    the largest t.
    """

    variances: Array
    scale: float
    outer_planes: Sequence[OuterPlane] = ()

    def distributions(self, outer: OuterPlane | None = None) -> TabulatedDistributions:
        """Return each fit's distribution of the plane's error, or of that of an `outer` plane."""
        terms = hit_terms(TERMS, self.scale)
        # The core's shape has no variance, so it does not matter for a width.
        terms = terms.where(terms.parameter != CORE_SHAPE)
        if outer is None or outer.given is None:
            return terms.distributions(self.variances, self.scale)
        t = TabulatedDistributions.frequencies(outer.given)
        shared = (self.variances * outer.shared) @ terms.design(t, len(TERMS)).T
        return TabulatedDistributions(shared - outer.core * t**2 / 2, outer.given)


@dataclass(frozen=True)
class ResidualDeconvolution:
    """The fit of one plane's error to what the known errors leave of a residual.

    Attributes
    ----------
    measured
        The residual's characteristic function.
    remainders
        `[fit, point]`: its values less the known errors. The first row is the best estimate, and
        the others are its variations, as in `FitVariations`.
    width, pitch
        The residual's `width_of` and the plane's pitch, in µm.
    priors
        Further priors on the terms.
    """

    measured: CharacteristicFunctions
    remainders: Array
    width: float
    pitch: float
    priors: Sequence[Prior] = ()

    def fit(
        self, scale: float, rounds: int, outer_planes: Sequence[OuterPlane] = ()
    ) -> DeconvolvedError:
        """Return the plane's error, of which `scale` is a first guess in µm.

        Before the last fit, each of the `rounds` adjusts the scale and the outer planes' cores.
        """
        best = self.remainders[:1]
        for _ in range(rounds):
            error = DeconvolvedError(self._solve(best, scale, outer_planes), scale)
            outer_planes = [_with_adjusted_core(plane, error) for plane in outer_planes]
            scale = max(error.distributions().reduced_rms()[0], LEAST_SCALE * self.width)
        below_largest_t = self.measured.level < self.measured.level.max()
        # A positive logarithm says that the known errors are wider than the residual. The fit is
        # then at its bound of 0, where variations would not move it. So they start from that bound,
        # and the last fit allows for known errors that are too large by as much again.
        excess = best.clip(0)
        remainders = np.vstack([best, self.remainders[1:] - excess])
        variances = [
            self._solve(remainders, scale, outer_planes),
            self._solve(best - 2 * excess, scale, outer_planes, below_largest_t),
        ]
        return DeconvolvedError(np.vstack(variances), scale, outer_planes)

    def _solve(
        self,
        remainders: Array,
        scale: float,
        outer_planes: Sequence[OuterPlane],
        used: Array | None = None,
    ) -> Array:
        """Return `[fit, term]`: the variances in units of `scale`², from the `used` points."""
        t = self.measured.t
        terms = hit_terms(TERMS, scale)
        design = terms.design(t, len(TERMS))
        for plane in outer_planes:
            design += terms.design(plane.factor * t, len(TERMS)) * plane.shared
            remainders = remainders + plane.core * (plane.factor * t) ** 2 / 2
        priors = [*hit_priors(np.eye(len(TERMS)), scale, self.pitch, self.width), *self.priors]
        free = np.ones(len(TERMS), bool)
        solver = LeastSquares(
            self.measured, design, priors, free=free, signed=TERMS == CORE_SHAPE, used=used
        )
        return np.array([solver.solve(values).parameters for values in remainders])


def _with_adjusted_core(plane: OuterPlane, error: DeconvolvedError) -> OuterPlane:
    """Return the plane with a core that brings its reduced rms closer to the given one."""
    if plane.given is None:
        return plane
    missing = plane.given**2 - error.distributions(plane).reduced_rms()[0] ** 2
    return plane._replace(core=max(plane.core + missing, (plane.given / 2) ** 2))


def without_pointing(
    residuals: Array,
    pitch: float,
    pointing: FitVariations,
    design: Callable[[Array], Array],
    wrong: WrongMatches | None = None,
) -> Estimate:
    """Return the reduced rms in µm of the error that a DUT itself adds to its residuals.

    `design(t)` @ the parameters of `pointing` is the logarithm of the pointing error's
    characteristic function.
    """
    measured = CharacteristicFunctions.of(residuals[None])
    measured = measured.where(measured.level < _DUT_LEVELS)
    if wrong is not None:
        measured = measured.without(wrong, centre=float(np.median(residuals)))
    remainders = measured.values - pointing.values @ design(measured.t).T
    remainders[1 : 1 + REPLICAS] += measured.fluctuations(REPLICAS, seed=1)
    width = width_about_median(residuals)
    error = ResidualDeconvolution(measured, remainders, width, pitch).fit(
        width / math.sqrt(2), rounds=1
    )
    rms = error.distributions().reduced_rms()
    return dataclasses.replace(pointing, values=rms).estimate()


def without_gaussian(
    residuals: Array, pitch: float, pointing: Estimate, wrong: WrongMatches | None = None
) -> Estimate:
    """Return `without_pointing` for a Gaussian pointing error of this width, in µm."""
    replicas = pointing.error * np.random.default_rng(0).standard_normal(REPLICAS)
    widths = pointing.value + np.array([0, *replicas, -pointing.systematic, pointing.systematic])
    variances = FitVariations(widths[:, None].clip(0) ** 2, pairs=1)
    return without_pointing(residuals, pitch, variances, lambda t: -(t[:, None] ** 2) / 2, wrong)
