"""The spectrum of energy lost in single collisions in silicon."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from hepposition.common.ragged import Array
from hepposition.detector import Beam
from hepposition.detector.beam import ELECTRON, pdg_id
from hepposition.errors import InputError
from hepposition.findings import record, warns
from hepposition.simulation import silicon
from hepposition.simulation.findings import HIGHLY_CHARGED_ION
from hepposition.simulation.silicon import ELECTRON_MASS

# The model needs a particle much faster than the K electrons: five times their binding energy.
_LEAST_TRANSFER = 10e3
# Bloch's correction to the mean loss, 1.2 (zα/β)² in a logarithm of about 7, is 2 % here.
_BORN_LIMIT = 0.35


@dataclass(frozen=True, eq=False, repr=False)
class CollisionSpectrum:
    """Collisions of one kind of particle in silicon, as the two columns of Bichsel's table.

    Attributes
    ----------
    energy
        Energy lost in a collision, in eV, rising.
    weighted
        E² dΣ/dE in eV/cm, where Σ counts collisions per unit length.

    Examples
    --------
    Rutherford's law has a constant E² dΣ/dE. From 10 eV to 1 keV:

    >>> CollisionSpectrum(np.array([10.0, 1000.0]), np.array([2e5, 2e5]))
    <CollisionSpectrum: 10 to 1e+03 eV, mean free path 0.5051 µm>
    """

    energy: Array
    weighted: Array

    def __post_init__(self) -> None:
        for name in ("energy", "weighted"):
            column = np.array(getattr(self, name), dtype=np.float64)
            column.flags.writeable = False
            object.__setattr__(self, name, column)
        energy, weighted = self.energy, self.weighted
        if energy.ndim != 1 or energy.shape != weighted.shape or len(energy) < 2:
            raise InputError("A collision spectrum needs two columns of equal length, 2 or more.")
        if not (np.isfinite(energy).all() and energy[0] > 0 and (np.diff(energy) > 0).all()):
            raise InputError("A collision spectrum's energies must be above 0, and rise.")
        if not (np.isfinite(weighted).all() and weighted.min() >= 0 and weighted.max() > 0):
            raise InputError("A collision spectrum must be finite, not negative, and not all 0.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CollisionSpectrum) and self._bytes() == other._bytes()

    def __hash__(self) -> int:
        return hash(self._bytes())

    def __repr__(self) -> str:
        return (
            f"<CollisionSpectrum: {self.energy[0]:.3g} to {self.energy[-1]:.3g} eV, "
            f"mean free path {self.mean_free_path:.4g} µm>"
        )

    @property
    def mean_free_path(self) -> float:
        """Mean distance between collisions, in µm."""
        return float(1 / self._rates[0])

    @property
    def stopping_power(self) -> float:
        """Mean energy loss in eV/µm."""
        return float(np.trapezoid(self.weighted, np.log(self.energy)) * 1e-4)

    def rate_above(self, energy: ArrayLike) -> Array:
        """Return the rate of collisions that lose more than an energy.

        Parameters
        ----------
        energy
            Energy transfers in eV.

        Returns
        -------
        numpy.ndarray
            Collisions per µm, in the shape of `energy`.

        Examples
        --------
        >>> spectrum = collision_spectrum(Beam(momentum=5))
        >>> round(150 * float(spectrum.rate_above(1e5)), 2)  # above 100 keV, in 150 µm
        0.03
        """
        return np.asarray(np.interp(np.asarray(energy, float), self.energy, self._rates))

    def below(self, energy: float) -> CollisionSpectrum:
        """Return the spectrum without its hard collisions, as for a restricted energy loss.

        Parameters
        ----------
        energy
            The largest energy transfer that is kept, in eV.

        Returns
        -------
        CollisionSpectrum
            The same spectrum, which ends at `energy`.

        Examples
        --------
        >>> float(collision_spectrum(Beam(momentum=5)).below(1e4).energy[-1])
        10000.0
        """
        if energy >= self.energy[-1]:
            return self
        kept = np.append(self.energy[self.energy < energy], energy)
        return CollisionSpectrum(kept, np.interp(kept, self.energy, self.weighted))

    @cached_property
    def _rates(self) -> Array:
        cells = (self.weighted[1:] + self.weighted[:-1]) / 2 * -np.diff(1 / self.energy) * 1e-4
        return np.append(np.cumsum(cells[::-1])[::-1], 0.0)

    def _bytes(self) -> bytes:
        return self.energy.tobytes() + self.weighted.tobytes()


@warns
def collision_spectrum(beam: Beam) -> CollisionSpectrum:
    """Compute a particle's collision spectrum with the photoabsorption-ionisation (PAI) model.

    It ends at the largest energy transfer, with Møller's form for electrons, Bhabha's for
    positrons, and that of spin 0 for all others. A particle too slow for the model is refused.

    Parameters
    ----------
    beam
        Its `particle` and `momentum` are used.

    Returns
    -------
    CollisionSpectrum
        Energy transfers in eV, and E² dΣ/dE in eV/cm.

    Examples
    --------
    >>> from hepposition.detector import Beam
    >>> round(collision_spectrum(Beam(particle="pion", momentum=45)).mean_free_path, 2)
    0.26
    """
    if beam.momentum is None:
        raise InputError("A collision spectrum needs beam.momentum. Set it, in GeV.")
    beta, _ = _speed(beam)
    what = f"{beam.particle} of {beam.momentum:g} GeV"
    if largest_transfer(beam) < _LEAST_TRANSFER:
        raise InputError(
            f"beam.momentum: {what} (β = {beta:.3f}) is too slow for the collision model, which "
            "needs a particle much faster than silicon's K electrons. Give the momentum in GeV, "
            "or a table as beam.spectrum."
        )
    if (born := beam.charge * scipy.constants.alpha / beta) > _BORN_LIMIT:
        text = (
            f"For {what}, zα/β = {born:.2f}. The collision model scales with z² and takes the "
            "ion as bare, so its energy loss is off by more than 2 %."
        )
        record(HIGHLY_CHARGED_ION(text, born_parameter=born))
    return _allison_cobb(Beam(particle=beam.particle, momentum=beam.momentum))


def _speed(beam: Beam) -> tuple[float, float]:
    """Return β and γ."""
    beta_gamma = (beam.momentum or 0.0) / beam.mass
    gamma = math.hypot(1, beta_gamma)
    return beta_gamma / gamma, gamma


def largest_transfer(beam: Beam) -> float:
    """Return the largest energy transfer in eV. Of two electrons, the slower is the δ-electron."""
    beta, gamma = _speed(beam)
    ratio = ELECTRON_MASS / (beam.mass * 1e9)
    largest = 2 * ELECTRON_MASS * (beta * gamma) ** 2 / (1 + 2 * gamma * ratio + ratio**2)
    return largest / 2 if pdg_id(beam) == ELECTRON else largest


def _free_electron(beam: Beam, energy: Array) -> Array:
    """Return the cross section on a free electron over Rutherford's."""
    beta, gamma = _speed(beam)
    if abs(pdg_id(beam)) != ELECTRON:
        return 1 - beta**2 * energy / largest_transfer(beam)
    share = energy / ((gamma - 1) * ELECTRON_MASS)
    if pdg_id(beam) == ELECTRON:
        odds = share / (1 - share)
        return 1 + odds**2 + ((1 - 1 / gamma) * share) ** 2 - (2 * gamma - 1) / gamma**2 * odds
    y = 1 / (gamma + 1)
    w = 1 - 2 * y
    terms = [w**3, -(w**2) - w**3, w * (3 + y**2), y**2 - 2, 0]
    return np.asarray(1 + beta**2 * np.polyval(terms, share))


def _close(energy: Array, loss: Array, transfer: Array) -> Array:
    """Return the close collisions' C(E) = ∫ E'L (1 + E'/E + c E'²/E²) dE', for E' up to E/b.

    Allison and Cobb have b = 1, and the 1 alone. The second term is the bound electron's motion,
    4⟨K⟩/3E, since a sum rule makes 4⟨K⟩/3 the mean E'. Bethe's sum rules for the first two moments
    of the loss fix b and c: ln b = 1/b + c/2b², and b + ln b − c/b = 3/2.
    """
    b = scipy.optimize.brentq(lambda b: 1 + (b + math.log(b) - 1.5) / 2 - b * math.log(b), 1, 4)
    total = np.zeros(len(transfer))
    for power, factor in enumerate((1, 1, b * (b + math.log(b) - 1.5))):
        moment = scipy.integrate.cumulative_trapezoid(
            energy ** (1 + power) * loss, energy, initial=0
        )
        total += factor * np.interp(transfer / b, energy, moment) / transfer**power
    return total


@lru_cache(maxsize=64)
def _allison_cobb(beam: Beam) -> CollisionSpectrum:
    """Return the PAI spectrum. With L = Im(−1/ε) and Θ = arg(1 − β² ε*):

    dΣ/dE = z²α / (π β² ħc) · [L ln(2mc²β² / (E |1 − β²ε|)) + (β² − ε₁/|ε|²) Θ + C / E²]
    """
    energy, epsilon = silicon.dielectric_function()
    beta, _ = _speed(beam)
    loss = (-1 / epsilon).imag
    screening = 1 - beta**2 * epsilon.conj()
    longitudinal = loss * np.maximum(0, np.log(2 * ELECTRON_MASS * beta**2 / energy))
    transverse = (beta**2 - (1 / epsilon).real) * np.angle(screening)
    transverse -= loss * np.log(np.abs(screening))
    distant = energy**2 * np.maximum(0, longitudinal + transverse)

    largest = largest_transfer(beam)
    grid = np.exp(np.arange(math.log(energy[0]), math.log(largest), silicon.LOG_STEP))
    grid = np.append(grid[:-1], largest)
    weighted = np.interp(grid, energy, distant, right=0)
    weighted += _close(energy, loss, grid) * np.maximum(0, _free_electron(beam, grid))
    scale = beam.charge**2 * scipy.constants.alpha / (math.pi * beta**2 * silicon.HBAR_C)
    return CollisionSpectrum(grid, scale * weighted)
