"""Drift in a magnetic field."""

from __future__ import annotations

from hepposition.common.ragged import Array
from hepposition.detector import Sensor
from hepposition.simulation.transport.mobility import Carrier, mobility

# Hall factors, with the sign of the deflection along x.
_HALL = {"electrons": 1.15, "holes": -0.9}


def lorentz_tangent(sensor: Sensor, field: Array, carrier: Carrier | None = None) -> Array:
    """Return dx/dz = ± r_H μ B of a carrier's drift, with B along +y.

    The carrier is by default the one that the pixels collect.
    """
    carrier = carrier or sensor.carriers
    hall_mobility = _HALL[carrier] * mobility(carrier, sensor.temperature, field)
    return hall_mobility * 1e-4 * sensor.magnetic_field
