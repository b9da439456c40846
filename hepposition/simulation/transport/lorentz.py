"""Drift in a magnetic field."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Sensor


class _Carrier(NamedTuple):
    """Jacoboni and Canali's parameters, each as a factor and a power of T in kelvin."""

    velocity: tuple[float, float]  # cm/s
    field: tuple[float, float]  # V/cm
    exponent: tuple[float, float]
    hall: float  # with the sign of the deflection along x


_CARRIERS = {
    "electrons": _Carrier((1.53e9, -0.87), (1.01, 1.55), (2.57e-2, 0.66), 1.15),
    "holes": _Carrier((1.62e8, -0.52), (1.24, 1.68), (0.46, 0.17), -0.9),
}


def mobility(sensor: Sensor, field: Array) -> Array:
    """Return μ = v_m / E_c / (1 + (E/E_c)^β)^(1/β) in cm²/Vs, for a field in V/µm."""
    velocity, critical, beta = (
        factor * sensor.temperature**power for factor, power in _CARRIERS[sensor.carriers][:3]
    )
    return np.asarray(velocity / critical / (1 + (field * 1e4 / critical) ** beta) ** (1 / beta))


def lorentz_tangent(sensor: Sensor, field: Array) -> Array:
    """Return dx/dz of the drift towards +z, with B along +y: tan θ_L = ± r_H μ B."""
    return _CARRIERS[sensor.carriers].hall * mobility(sensor, field) * 1e-4 * sensor.magnetic_field
