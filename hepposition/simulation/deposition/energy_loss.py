"""Straggling: the distribution of the energy lost in many collisions (the paper's appendix B)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from hepposition.common.ragged import Array
from hepposition.errors import InputError
from hepposition.simulation.deposition.collisions import CollisionSpectrum

# Each grid has this many steps, and the next is coarser by this factor.
_STEPS = 4096
_COARSER = 16
# Transforms are four grids long and damped by exp(−24), so that nothing wraps around.
_PADDED = 4 * _STEPS
_DAMPING = 24 / _PADDED
# From this many collisions on, the distribution is smooth on the finest grid.
_MANY = 100
# The tail ends at this probability, since rounding limits the sums to about 10⁻¹³.
_SMALLEST_TAIL = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Straggling:
    """A straggling function: the distribution of the energy loss. All energies are in eV.

    Attributes
    ----------
    energy
        Rising losses, from 0.
    survival
        The probability to lose more than each.

    Examples
    --------
    >>> from hepposition import Beam, collision_spectrum
    >>> loss = straggling(collision_spectrum(Beam(momentum=5)), 150)
    >>> round(loss.most_probable / 1e3), round(loss.fwhm / 1e3)  # in keV
    (41, 17)
    """

    energy: Array
    survival: Array

    def __repr__(self) -> str:
        return f"<Straggling: most probable {self.most_probable:.5g} eV, FWHM {self.fwhm:.5g} eV>"

    @property
    def zero_probability(self) -> float:
        """The probability of no collision at all, which `pdf` leaves out."""
        return float(1 - self.survival[0])

    @property
    def most_probable(self) -> float:
        """The loss at which `pdf` is highest."""
        energy, density = self._density()
        return float(energy[density.argmax()])

    @property
    def fwhm(self) -> float:
        """The distance between the outermost losses at which `pdf` has half its height."""
        energy, density = self._density()
        half = density.max() / 2
        first, last = np.flatnonzero(density >= half)[[0, -1]]
        rising, falling = [max(first - 1, 0), first], [min(last + 1, len(energy) - 1), last]
        low, high = (np.interp(half, density[side], energy[side]) for side in (rising, falling))
        return float(high - low)

    def pdf(self, energy: ArrayLike) -> Array:
        """Return the probability density of the energy loss.

        Parameters
        ----------
        energy
            Losses in eV.

        Returns
        -------
        numpy.ndarray
            The density in 1/eV, in the shape of `energy`.

        Examples
        --------
        >>> from hepposition import Beam, collision_spectrum
        >>> loss = straggling(collision_spectrum(Beam(momentum=5)), 150)
        >>> bool(loss.pdf(loss.most_probable) > loss.pdf(60e3) > loss.pdf(120e3))
        True
        """
        return np.asarray(np.interp(np.asarray(energy, float), *self._density(), left=0, right=0))

    def cdf(self, energy: ArrayLike) -> Array:
        """Return the cumulative distribution of the energy loss.

        Parameters
        ----------
        energy
            Losses in eV.

        Returns
        -------
        numpy.ndarray
            The probability to lose at most each.

        Examples
        --------
        >>> from hepposition import Beam, collision_spectrum
        >>> loss = straggling(collision_spectrum(Beam(momentum=5)), 150)
        >>> round(float(loss.cdf(loss.most_probable)), 1)
        0.3
        """
        above = np.interp(np.asarray(energy, float), self.energy, self.survival, left=1)
        return np.asarray(1 - above)

    def isf(self, probability: ArrayLike) -> Array:
        """Return the inverse survival function: the loss that is exceeded with a probability.

        Parameters
        ----------
        probability
            From 0 to 1.

        Returns
        -------
        numpy.ndarray
            Losses in eV, in the shape of `probability`.

        Examples
        --------
        >>> from hepposition import Beam, collision_spectrum
        >>> loss = straggling(collision_spectrum(Beam(momentum=5)), 150)
        >>> round(float(loss.isf(0.5)) / 1e3)  # the median in keV
        45
        """
        return np.asarray(np.interp(-np.asarray(probability, float), -self.survival, self.energy))

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> Array:
        """Draw random energy losses.

        Parameters
        ----------
        n
            How many.
        seed
            A seed or generator, as `numpy.random.default_rng` takes it.

        Returns
        -------
        numpy.ndarray
            `n` losses in eV.

        Examples
        --------
        >>> from hepposition import Beam, collision_spectrum
        >>> loss = straggling(collision_spectrum(Beam(momentum=5)), 150)
        >>> loss.sample(1000, seed=1).shape
        (1000,)
        """
        return self.isf(1 - np.random.default_rng(seed).random(n))

    def _density(self) -> tuple[Array, Array]:
        centres = (self.energy[1:] + self.energy[:-1]) / 2
        return centres, -np.diff(self.survival) / np.diff(self.energy)


@lru_cache(maxsize=64)
def straggling(spectrum: CollisionSpectrum, path: float) -> Straggling:
    """Compute the distribution of the energy loss in silicon: a Poisson sum over `convolution`.

    Parameters
    ----------
    spectrum
        The single collisions, from `collision_spectrum` or `read_spectrum`.
    path
        The path length in µm.

    Returns
    -------
    Straggling
        The distribution of the loss in eV.

    Examples
    --------
    >>> from hepposition.detector import Beam
    >>> from hepposition.simulation import collision_spectrum
    >>> loss = straggling(collision_spectrum(Beam(momentum=5)), 150)
    >>> round(loss.most_probable, -4)
    40000.0
    """
    if not 0 < path < math.inf:
        raise InputError(f"Straggling needs a path above 0 µm, not {path}.")
    mean = path / spectrum.mean_free_path
    return _sum_of_collisions(spectrum, mean, lambda single: np.exp(mean * (single - 1)))


def convolution(spectrum: CollisionSpectrum, n: int) -> Straggling:
    """Compute the distribution of the energy loss in exactly `n` collisions.

    Parameters
    ----------
    spectrum
        The single collisions, from `collision_spectrum` or `read_spectrum`.
    n
        The number of collisions, from 1 on.

    Returns
    -------
    Straggling
        The n-fold convolution of the spectrum, in eV.

    Examples
    --------
    >>> from hepposition import Beam, collision_spectrum
    >>> spectrum = collision_spectrum(Beam(momentum=5))
    >>> round(convolution(spectrum, 1).most_probable)  # the plasmon
    16
    """
    if n < 1 or n != int(n):
        raise InputError(f"A convolution needs a whole number of collisions from 1 on, not {n}.")
    return _sum_of_collisions(spectrum, n, lambda single: single**n)


def _sum_of_collisions(
    spectrum: CollisionSpectrum, mean: float, generating: Callable[[Array], Array]
) -> Straggling:
    """Return the sum of a number of collisions with this mean and generating function.

    A sum below some energy holds no collision above it. So a fine grid gives the peak exactly,
    and ever coarser grids give the tail, up to the largest transfer.
    """
    counts = spectrum.rate_above(spectrum.energy) * spectrum.mean_free_path * mean
    usual = spectrum.energy[1:][counts[1:] <= min(mean, 1) / 4][0]
    reach = 3 * (usual + spectrum.below(usual).stopping_power * spectrum.mean_free_path * mean)
    end = 8 * spectrum.energy[-1] + reach
    damping = np.exp(-_DAMPING * np.arange(_STEPS))

    energies, survivals = [np.zeros(1)], [1 - generating(np.zeros(1))]
    while energies[-1][-1] < end:
        step = reach / _STEPS
        single = _transform(spectrum, step, smooth=len(energies) == 1 and mean > _MANY)
        probabilities = np.fft.irfft(generating(single))[:_STEPS] / damping
        edges = (np.arange(_STEPS) + 0.5) * step
        new = edges > energies[-1][-1] + step / 4
        energies.append(edges[new])
        survivals.append(1 - np.cumsum(probabilities)[new])
        reach *= _COARSER

    survival = np.minimum.accumulate(np.concatenate(survivals).clip(0, 1))
    last = min(int(np.count_nonzero(survival > _SMALLEST_TAIL)), len(survival) - 1)
    result = Straggling(np.concatenate(energies)[: last + 1], np.append(survival[:last], 0.0))
    result.energy.flags.writeable = result.survival.flags.writeable = False
    return result


def _transform(spectrum: CollisionSpectrum, step: float, *, smooth: bool) -> Array:
    """Return ⟨exp(−sE/step)⟩ of the collisions within the grid, at s = damping + iω.

    Each loss is shared between its two neighbours on the grid, which keeps the mean. For a
    `smooth` sum the variance that this adds is taken out again, and losses below one step enter
    exactly, by their moments.
    """
    grid = step * np.arange(_STEPS + 1)
    edges = np.union1d(grid, spectrum.energy[spectrum.energy < grid[-1]])
    weights = -np.diff(spectrum.rate_above(edges)) * spectrum.mean_free_path
    upper, node = np.modf((edges[1:] + edges[:-1]) / (2 * step))
    index, exact = np.minimum(node.astype(np.intp), _STEPS - 1), 0.0
    if smooth:
        s = _DAMPING + 2j * np.pi * np.fft.rfftfreq(_PADDED)
        small, order = index == 0, np.arange(20)
        moments = weights[small] @ upper[small, None] ** order
        weights[small] = 0
        blur = weights @ (upper * (1 - upper) - (np.diff(edges) / step) ** 2 / 12)
        exact = polynomial.polyval(-s, moments / scipy.special.factorial(order)) - blur * (
            np.cosh(s) - 1
        )
    shares = np.bincount(index, weights * (1 - upper), _STEPS + 1)
    shares += np.bincount(index + 1, weights * upper, _STEPS + 1)
    return np.fft.rfft(shares * np.exp(-_DAMPING * np.arange(_STEPS + 1)), _PADDED) + exact
