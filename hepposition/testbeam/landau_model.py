"""The Landau ⊗ Gauss distribution, and its maximum-likelihood fit to given bins."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array

# The mode of Landau's density, whose Laplace transform is exp(s ln s).
_LANDAU_MODE = -0.22278298
# The next four are in units of ξ + σ. The distribution is 0 so far below the MPV.
_LEFT_REACH = 8
# Further above the MPV it is taken as constant. Under 0.03 % of the clusters lie there.
_RIGHT_REACH = 4000
# At higher frequencies, the transform is below 1e-13.
_MAX_FREQUENCY = 20
# With this grid, linear interpolation is accurate to 1e-5.
_POINTS_PER_WIDTH = 48
# The tail is damped by exp(−20) over the period of the FFT, so that it does not wrap around.
_DAMPING = 20
# The Landau width stays above this share of the first widths, because ln ξ must exist.
_MIN_LANDAU_SHARE = 1e-3
# A peak narrower than this share of a bin is a spike, such as saturation gives.
_MIN_WIDTH_IN_BINS = 0.1
# The fit has converged when a step gains less than this in χ².
_TOLERANCE = 1e-3
_MAX_STEPS = 40
_MAX_HALVINGS = 12
# No bin expects fewer entries, so that the likelihood stays finite.
_MIN_EXPECTED = 1e-6


class LandauGauss(NamedTuple):
    """A Landau ⊗ Gauss distribution. `mpv` is the mode of its Landau component."""

    entries: float
    mpv: float
    landau_width: float
    gauss_variance: float

    @property
    def width(self) -> float:
        """Return ξ + σ, the scale on which the density changes."""
        return self.landau_width + math.sqrt(self.gauss_variance)

    def expected(self, edges: Array) -> Array:
        """Return the entries between these edges."""
        return np.asarray(np.maximum(self.entries * self.gradient(edges)[0], 0))

    def gradient(self, edges: Array) -> Array:
        """Return the derivatives of the bins' entries, with a row for each parameter.

        The cumulative distribution has the Laplace transform
        exp(ξs (ln ξs + λ₀) − s · MPV + σ²s² / 2) / s, where λ₀ is the mode of Landau's density.
        An FFT inverts it along a line of constant Re s > 0.
        """
        width = self.width
        distances = np.clip((edges - self.mpv) / width + _LEFT_REACH, 0, _RIGHT_REACH)
        period = 2 * max(float(distances.max()), 2 * _LEFT_REACH)
        points = 2 ** math.ceil(math.log2(period * _POINTS_PER_WIDTH))
        frequencies = np.arange(0, _MAX_FREQUENCY, 2 * np.pi / period)
        s = (_DAMPING / period + 1j * frequencies) / width
        logarithm = np.log(self.landau_width * s) + _LANDAU_MODE
        exponent = self.landau_width * logarithm + self.gauss_variance * s / 2 - _LEFT_REACH * width
        factors = np.array([1 / (s * self.entries), -np.ones_like(s), logarithm + 1, s / 2])
        damped = np.fft.irfft(factors * np.exp(s * exponent), points)

        below, fraction = np.divmod(distances * points / period, 1)
        nodes = below.astype(int) + np.array([[0], [1]])
        weights = np.array([1 - fraction, fraction]) * np.exp(_DAMPING * nodes / points)
        cumulative = (damped[:, nodes] * weights).sum(axis=1)
        return np.asarray(np.diff(cumulative) * self.entries * points / (period * width))


class ChargeBins(NamedTuple):
    """The edges of some bins, and the sums of the weights and of the squared weights in them."""

    edges: Array
    counts: Array
    variances: Array

    def merged(self, indices: Array) -> ChargeBins:
        """Return the wider bins between the edges that have these indices."""
        counts = np.diff(np.r_[0, np.cumsum(self.counts)][indices])
        variances = np.diff(np.r_[0, np.cumsum(self.variances)][indices])
        return ChargeBins(self.edges[indices], counts, variances)

    def below(self, charges: Array) -> Array:
        """Return the entries below these charges. Each bin's entries are spread evenly."""
        return np.asarray(np.interp(charges, self.edges, np.r_[0, np.cumsum(self.counts)]))

    @property
    def extra_variances(self) -> Array:
        """Return the variance that a subtraction has added to that of Poisson counts."""
        return np.asarray(np.maximum(self.variances - self.counts, 0))

    def chi2(self, expected: Array) -> float:
        """Return the likelihood-ratio χ².

        The extra variance is added to both the counts and the expectation. Their sum then has
        the mean and the variance of a Poisson count, and is never negative.
        """
        observed = np.maximum(self.counts + self.extra_variances, _MIN_EXPECTED)
        mean = np.maximum(expected + self.extra_variances, _MIN_EXPECTED)
        return float(2 * np.sum(mean - observed + observed * np.log(observed / mean)))


class LikelihoodMaximum(NamedTuple):
    """The distribution that fits some bins best."""

    model: LandauGauss
    mpv_error: float
    chi2: float
    bins: ChargeBins


def maximise_likelihood(bins: ChargeBins, start: LandauGauss) -> LikelihoodMaximum | None:
    """Return the best fit, found by Fisher scoring, or None if it does not converge.

    The error of the MPV treats both widths as free, even where one is at its lower limit.
    """
    lowest = np.array([1, -np.inf, _MIN_LANDAU_SHARE * start.width, 0])
    narrowest = _MIN_WIDTH_IN_BINS * float(np.diff(bins.edges).min())
    model = start
    gradient = model.gradient(bins.edges)
    chi2 = bins.chi2(model.entries * gradient[0])
    for _ in range(_MAX_STEPS):
        expected = model.entries * gradient[0]
        weighted = gradient / np.maximum(expected + bins.extra_variances, _MIN_EXPECTED)
        information = weighted @ gradient.T
        score = weighted @ (bins.counts - expected)
        try:
            step = _bounded_step(information, score, lowest - model)
            mpv_variance = np.linalg.inv(information)[1, 1]
        except np.linalg.LinAlgError:
            return None
        if not (mpv_variance > 0 and np.isfinite(step).all()):
            return None
        # A poor fit overshoots, so the tolerance grows with its χ².
        if abs(step @ score) < _TOLERANCE * max(1, chi2 / len(expected)):
            return LikelihoodMaximum(model, math.sqrt(mpv_variance), chi2, bins)

        # The linear approximation holds only while the shape changes by less than its width.
        reach = np.array([np.inf, model.width, model.width / 2, model.width**2 / 2])
        step /= max(1, np.max(abs(step) / reach))
        for _ in range(_MAX_HALVINGS):
            trial = _moved(model, np.maximum(step, lowest - model))
            if trial.width < narrowest:
                return None
            gradient = trial.gradient(bins.edges)
            trial_chi2 = bins.chi2(trial.entries * gradient[0])
            if trial_chi2 < chi2:
                break
            step /= 2
        else:
            return LikelihoodMaximum(model, math.sqrt(mpv_variance), chi2, bins)
        model = trial
        chi2 = trial_chi2
    return None


def _moved(model: LandauGauss, step: Array) -> LandauGauss:
    """Return the model after a step. The MPV follows the curved valley of the likelihood.

    Under a wide Gaussian, the data fix the position of the peak, which is near MPV − ξ ln ξ.
    """
    moved = LandauGauss(*(model + step).tolist())
    ratio = moved.landau_width / model.landau_width
    curvature = model.landau_width * (ratio * math.log(ratio) - ratio + 1)
    return moved._replace(mpv=moved.mpv + curvature)


def _bounded_step(information: Array, score: Array, lowest_step: Array) -> Array:
    """Return Newton's step. A parameter that would pass its lower limit is fixed there."""
    step = np.linalg.solve(information, score)
    fixed = np.zeros(len(step), bool)
    while (passing := step < lowest_step).any():
        fixed[passing.argmax()] = True
        free = ~fixed
        step[fixed] = lowest_step[fixed]
        remaining = score[free] - information[free][:, fixed] @ step[fixed]
        step[free] = np.linalg.solve(information[free][:, free], remaining)
    return step
