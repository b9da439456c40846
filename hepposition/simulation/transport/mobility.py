"""The mobility of electrons and holes against field and temperature (Canali and Jacoboni)."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from hepposition.common.ragged import Array

Carrier = Literal["electrons", "holes"]


class _Parameters(NamedTuple):
    """Each is a factor, and a power of the temperature in kelvin."""

    velocity: tuple[float, float]  # cm/s
    field: tuple[float, float]  # V/cm
    exponent: tuple[float, float]


_PARAMETERS = {
    # 1.43e9 is Canali's value. The 1.53e9 in Jacoboni's review is thought to be a misprint.
    "electrons": _Parameters((1.43e9, -0.87), (1.01, 1.55), (2.57e-2, 0.66)),
    "holes": _Parameters((1.62e8, -0.52), (1.24, 1.68), (0.46, 0.17)),
}


def mobility(carrier: Carrier, temperature: float, field: Array) -> Array:
    """Return μ = v_m / E_c / (1 + (E/E_c)^β)^(1/β) in cm²/Vs, for a field in V/µm."""
    velocity, critical, beta = (
        factor * temperature**power for factor, power in _PARAMETERS[carrier]
    )
    return np.asarray(velocity / critical / (1 + (field * 1e4 / critical) ** beta) ** (1 / beta))


def drift_velocity(carrier: Carrier, temperature: float, field: Array) -> Array:
    """Return v = μE in µm/ns, for a field in V/µm."""
    return np.asarray(0.1 * mobility(carrier, temperature, field) * field)
