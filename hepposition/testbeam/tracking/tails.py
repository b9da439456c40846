"""Distributions with tails, as a Gaussian core plus rare Gaussian jumps of several sizes.

A term of size c and variance v adds v · (exp(−c² t²/2) − 1) / c² to the logarithm of the
characteristic function, and the core is the limit c = 0. So independent errors add term by term,
and that logarithm is linear in the variances.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.scipy import special
from hepposition.testbeam.widths import RMS_CUT

# Highland's formula describes this central share of the scattering angles.
_CENTRAL = 0.98
# Densities are tabulated at so many points, and with so many of them in one standard deviation.
_POINTS, _STEPS_PER_SIGMA = 2048, 12
# The reduced rms has settled when a round changes it by no more than this share.
_SETTLED = 1e-6


class MixtureTerms(NamedTuple):
    """Each term has the variance `weight` times the value of its `parameter`, and a `size`."""

    parameter: Array
    size: Array
    weight: Array

    def design(self, t: Array, parameters: int) -> Array:
        """Return `[t, parameter]`: the derivatives of the log of the characteristic function."""
        square = np.asarray(t)[:, None] ** 2
        values = -square / 2 * special.exprel(-square * self.size**2 / 2) * self.weight
        return np.asarray(values @ (self.parameter[:, None] == np.arange(parameters)))

    def distributions(self, values: Array, scale: float) -> TabulatedDistributions:
        """Return the distribution for each row of the parameters' `values`."""
        return TabulatedDistributions(
            values @ self.design(TabulatedDistributions.frequencies(scale), values.shape[-1]).T,
            scale,
        )


class TabulatedDistributions:
    """Symmetric distributions whose widths are about `scale`.

    Each row of `logarithm` is that of a characteristic function at the `frequencies`.
    """

    @staticmethod
    def frequencies(scale: float) -> Array:
        return np.asarray(2 * np.pi * np.fft.rfftfreq(_POINTS, scale / _STEPS_PER_SIGMA))

    def __init__(self, logarithm: Array, scale: float) -> None:
        step, logarithm = scale / _STEPS_PER_SIGMA, np.atleast_2d(logarithm)
        shares = np.fft.irfft(np.exp(np.minimum(logarithm, 0)), _POINTS)[:, : _POINTS // 2]
        shares[:, 1:] *= 2
        places = step * np.arange(_POINTS // 2)
        self._edges = places + step / 2
        self._below = np.cumsum(shares, axis=1)
        self._squares = np.cumsum(shares * places**2, axis=1)
        self._scale = scale

    def _variance_within(self, limit: Array) -> Array:
        place = np.interp(limit, self._edges, np.arange(len(self._edges))).clip(
            0, len(self._edges) - 1.001
        )
        rows, low, share = np.arange(len(place)), place.astype(int), place % 1
        squares, below = (
            (1 - share) * sums[rows, low] + share * sums[rows, low + 1]
            for sums in (self._squares, self._below)
        )
        return np.asarray((squares / below).clip(0))

    def reduced_rms(self, cut: float = RMS_CUT) -> Array:
        """Return the rms after dropping, again and again, what is beyond `cut` rms."""
        rms = np.full(len(self._below), 3 * self._scale)
        for _ in range(30):
            before, rms = rms, np.sqrt(self._variance_within(cut * rms))
            if (abs(rms - before) <= _SETTLED * rms).all():
                break
        return rms

    def core_width(self) -> Array:
        """Return the σ of the Gauss function that has the same rms within its central 98 %."""
        limit = np.array([np.interp(_CENTRAL, row, self._edges) for row in self._below])
        end = special.ndtri((1 + _CENTRAL) / 2)
        gaussian = 1 - 2 * end * np.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) / _CENTRAL
        return np.asarray(np.sqrt(self._variance_within(limit) / gaussian))
