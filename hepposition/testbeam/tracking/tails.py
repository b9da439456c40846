"""Distributions with tails, described as a Gaussian core plus rare Gaussian jumps of several sizes.

Jumps of rms c that add the variance v add v · (exp(−c² t²/2) − 1) / c² to the logarithm of the
characteristic function. The core is the limit c = 0. So independent errors add term by term, and
that logarithm is linear in the variances.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.testbeam.widths import RMS_CUT

# Highland's formula describes this central share of the scattering angles.
_CENTRAL_SHARE = 0.98
# The tables reach out to 85 standard deviations, which is beyond the largest jumps.
_POINTS = 2048
_POINTS_PER_SIGMA = 12
# The reduced rms has converged when an iteration changes it by no more than this share.
_TOLERANCE = 1e-6
_MOST_ITERATIONS = 30


class MixtureTerms(NamedTuple):
    """The core and the jumps of a distribution. Each array has one entry for each term.

    Attributes
    ----------
    parameter
        The index of the fit's parameter that the term depends on.
    size
        The rms of its jumps, or 0 for a core.
    weight
        The term's variance if that parameter is 1.
    """

    parameter: Array
    size: Array
    weight: Array

    @classmethod
    def of(cls, parameter: Array, size: Array | float, weight: Array | float) -> MixtureTerms:
        """Return the terms from arrays that broadcast against each other."""
        return cls(*(each.ravel() for each in np.broadcast_arrays(parameter, size, weight)))

    @classmethod
    def joined(cls, parts: Sequence[MixtureTerms]) -> MixtureTerms:
        """Return the terms of a sum of independent errors."""
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def where(self, keep: Array) -> MixtureTerms:
        """Return only these terms."""
        return MixtureTerms(*(column[keep] for column in self))

    def design(self, t: Array, parameters: int) -> Array:
        """Return `[t, parameter]`: the derivatives of the log of the characteristic function."""
        square = np.asarray(t)[:, None] ** 2
        by_term = -square / 2 * scipy.special.exprel(-square * self.size**2 / 2) * self.weight
        return np.asarray(by_term @ (self.parameter[:, None] == np.arange(parameters)))

    def distributions(self, values: Array, scale: float) -> TabulatedDistributions:
        """Return the distribution for each row of the parameters' `values`."""
        design = self.design(TabulatedDistributions.frequencies(scale), values.shape[-1])
        return TabulatedDistributions(values @ design.T, scale)


class TabulatedDistributions:
    """Symmetric distributions whose widths are about `scale`.

    Each row of `logarithm` is the logarithm of a characteristic function at the `frequencies`.
    """

    @staticmethod
    def frequencies(scale: float) -> Array:
        """Return the t at which the characteristic functions must be given."""
        return np.asarray(2 * np.pi * np.fft.rfftfreq(_POINTS, scale / _POINTS_PER_SIGMA))

    def __init__(self, logarithm: Array, scale: float) -> None:
        characteristic = np.exp(np.minimum(np.atleast_2d(logarithm), 0))
        # The distribution of |x|, in which each bin but the first stands for both signs.
        probability = np.fft.irfft(characteristic, _POINTS)[:, : _POINTS // 2]
        probability[:, 1:] *= 2
        step = scale / _POINTS_PER_SIGMA
        centres = step * np.arange(_POINTS // 2)
        self._upper_edges = centres + step / 2
        self._cumulative = np.cumsum(probability, axis=1)
        self._cumulative_squares = np.cumsum(probability * centres**2, axis=1)
        self._scale = scale

    def _variance_within(self, limit: Array) -> Array:
        """Return each distribution's variance within its ±`limit`, interpolated between bins."""
        bins = len(self._upper_edges)
        index = np.interp(limit, self._upper_edges, np.arange(bins)).clip(0, bins - 1.001)
        rows = np.arange(len(index))
        low = index.astype(int)
        fraction = index - low
        squares, probability = (
            (1 - fraction) * sums[rows, low] + fraction * sums[rows, low + 1]
            for sums in (self._cumulative_squares, self._cumulative)
        )
        return np.asarray((squares / probability).clip(0))

    def reduced_rms(self, cut: float = RMS_CUT) -> Array:
        """Return each distribution's rms after iteratively dropping what is beyond `cut` rms."""
        rms = np.full(len(self._cumulative), 3 * self._scale)
        for _ in range(_MOST_ITERATIONS):
            before = rms
            rms = np.sqrt(self._variance_within(cut * rms))
            if (abs(rms - before) <= _TOLERANCE * rms).all():
                break
        return rms

    def core_width(self) -> Array:
        """Return the σ of the Gauss function that has the same rms within its central 98 %."""
        limit = [np.interp(_CENTRAL_SHARE, row, self._upper_edges) for row in self._cumulative]
        # A unit Gauss function that is cut at the same quantile keeps this variance.
        end = scipy.special.ndtri((1 + _CENTRAL_SHARE) / 2)
        kept = 1 - 2 * end * np.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) / _CENTRAL_SHARE
        return np.asarray(np.sqrt(self._variance_within(np.array(limit)) / kept))
