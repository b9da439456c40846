"""Constants of silicon, and its dielectric function."""

from __future__ import annotations

import math
import threading
from functools import cache

import numpy as np
import periodictable
import scipy

from hepposition.common.ragged import Array

ATOMIC_NUMBER = 14
ATOMS: float = periodictable.Si.number_density  # in a cm³
PERMITTIVITY = 11.7
BAND_GAP = 1.12  # eV
MEAN_EXCITATION = 173.0  # eV

ELECTRON_MASS: float = scipy.constants.value("electron mass energy equivalent in MeV") * 1e6  # eV
ELECTRON_RADIUS = scipy.constants.value("classical electron radius") * 100  # cm
HBAR_C = scipy.constants.hbar * scipy.constants.c / scipy.constants.e * 100  # eV cm
# The square of the plasma energy of one electron an atom, in eV².
PLASMA_SQUARED = 4 * math.pi * ELECTRON_RADIUS * ATOMS * HBAR_C**2

LOG_STEP = math.log(2) / 128
_TABLE_START = 30.0  # eV; below, scattering factors of the atom do not describe the crystal
# periodictable loads its X-ray tables on first use, which threads must not race.
_loading = threading.Lock()


@cache
def dielectric_function() -> tuple[Array, Array]:
    """Return energies in eV, a factor exp(`LOG_STEP`) apart, and the complex ε at each.

    Above 30 eV, ε₂ = E_p² f₂ / E² from the X-ray scattering factor. Below, one Lorentz
    oscillator stands for the valence band. The Thomas-Reiche-Kuhn sum fixes its strength, the
    static permittivity its energy, and continuity at 30 eV its width. The mean excitation energy
    fixes a factor on f₂, which comes out as 1.02.
    """
    energy = BAND_GAP * np.exp(LOG_STEP * np.arange(20 * 128))
    with _loading:
        kev, _, f2 = periodictable.Si.xray.sftable
    log_f2 = np.interp(np.log(energy), np.log(kev * 1e3), np.log(f2))
    log_f2 -= 2 * np.log(np.maximum(1, energy / (kev[-1] * 1e3)))  # the K shell's power law
    tabulated = PLASMA_SQUARED * np.exp(log_f2) / energy**2
    joint = np.searchsorted(energy, _TABLE_START)

    def permittivity(parameters: Array) -> Array:
        plasma, resonance, width, factor = parameters
        lorentz = plasma**2 / (resonance**2 - energy**2 - 1j * width * energy)
        imaginary = np.concatenate([lorentz.imag[: joint + 1], factor * tabulated[joint + 1 :]])
        return np.asarray(_kramers_kronig(imaginary) + 1j * imaginary)

    def mismatch(parameters: Array) -> list[float]:
        epsilon = permittivity(parameters)
        weights = 2 / math.pi * LOG_STEP * epsilon.imag
        return [
            weights @ energy**2 / PLASMA_SQUARED - ATOMIC_NUMBER,
            1 + weights.sum() - PERMITTIVITY,
            epsilon.imag[joint] / tabulated[joint] - parameters[-1],
            np.average(np.log(energy / MEAN_EXCITATION), weights=-(energy**2 / epsilon).imag),
        ]

    return energy, permittivity(scipy.optimize.fsolve(mismatch, [16.0, 5.0, 3.0, 1.0], xtol=1e-12))


def _kramers_kronig(imaginary: Array) -> Array:
    """Return ε₁(E) = 1 + 2/π P∫ ε₂(E') / (1 − E²/E'²) d ln E', summed over every other point."""
    lag = np.arange(1 - len(imaginary), len(imaginary))
    odd = lag % 2 == 1
    weights = np.zeros(len(lag))
    weights[odd] = -2 * LOG_STEP / np.expm1(2 * LOG_STEP * lag[odd])
    return 1 + 2 / math.pi * np.convolve(weights, imaginary, mode="valid")
