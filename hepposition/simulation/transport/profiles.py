"""The mean signal of a track against x, and that of a pair against its depth."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hepposition.common.ragged import Array
from hepposition.detector import Sensor, Setup
from hepposition.detector.geometry import incidence
from hepposition.detector.ignored import check_description
from hepposition.detector.setup import require_setup
from hepposition.errors import InputError
from hepposition.findings import record, warns
from hepposition.simulation.checks import require
from hepposition.simulation.transport import drift
from hepposition.simulation.transport.checks import check_sensors, require_field
from hepposition.simulation.transport.field import field_at, field_region, thickness_of
from hepposition.simulation.transport.induction import collects_all, pair_signals

# Slices of a profile in a new sensor, and where each needs a table of its own.
_SLICES, _TABULATED_SLICES = 1500, 150
# Clouds that are wider than their spacing over this number add up without ripples.
_SMOOTH = 1.5


def _checked_sensor(setup: Setup, plane: int) -> Sensor:
    require_setup(setup)
    if not 0 <= plane < len(setup.planes):
        raise InputError(f"{setup.name}: there is no plane {plane}; they count from 0.")
    sensor = setup.sensor_of(plane)
    if sensor.model == "drift":
        require(setup, plane, "sensor.thickness", "sensor.bias")
        require_field(setup, plane)
        record(*check_description(setup))
        record(*(f for f in check_sensors(setup) if setup.sensor_of(f.plane or 0) == sensor))
    return sensor


@warns
def charge_profile(setup: Setup, x: ArrayLike, *, plane: int = 0) -> Array:
    """Compute the charge profile at the electrodes, for a track through x = 0.

    The charge lies evenly along the track, and diffuses as in the paper's section 3. In an
    irradiated sensor the profile holds the induced charge too, and can be negative.

    Parameters
    ----------
    setup
        The sensor and the beam's angle.
    x
        Positions in µm.
    plane
        The plane whose sensor and angle are taken.

    Returns
    -------
    numpy.ndarray
        dQ/dx in 1/µm, in the shape of `x`, for a deposited charge of 1.

    Examples
    --------
    >>> from hepposition.detector import Setup
    >>> setup = Setup.load("pixel").replace({"beam.angle": 45})
    >>> round(1 / float(charge_profile(setup, 0.0)))
    150
    """
    sensor, points = _checked_sensor(setup, plane), np.asarray(x, float)
    slope, (first, last) = incidence(setup, plane)[0], field_region(sensor)
    count = _SLICES if collects_all(sensor) else _TABULATED_SLICES
    count, in_field = (
        (len(drift.TOY_WIDTHS), 1.0)
        if sensor.model == "toy"
        else (count, (last - first) / thickness_of(sensor))
    )
    clouds, signals = drift.clouds_of(sensor, (slope, 0.0), count)
    centres = slope * clouds["z"] + clouds["shift"]
    spacing = np.abs(slope - clouds["tangent"]) * (last - first) / count
    sigmas = np.maximum(clouds["sigma"], spacing / _SMOOTH)
    total = np.zeros(points.shape)
    for index, (centre, sigma) in enumerate(zip(centres, sigmas, strict=True)):
        gauss = np.exp(-(((points - centre) / sigma) ** 2) / 2) / (sigma * math.sqrt(2 * math.pi))
        total += clouds["arrived"][index] * gauss
        if signals is not None:
            total += signals.induced_density(index, points - centre)
    return total * in_field / count


@dataclass(frozen=True, eq=False, repr=False)
class ChargeCollection:
    """The field and the mean signal of a pair, against the depth at which the pair is made.

    Attributes
    ----------
    depth
        Rising depths below the pixels in µm: the centres of equal slices of the region that gives
        a signal.
    field
        The electric field there, in V/µm.
    signal
        The charge that a pair gives all pixels together, as a fraction of its own.
    arrived
        The fraction of the collected carriers that reach the pixels.
    efficiency
        The charge collection efficiency Q/Q₀ of a track through the whole thickness.

    Examples
    --------
    >>> charge_collection(Setup.load("pixel"))
    <ChargeCollection: Q/Q₀ = 1.000>
    """

    depth: Array
    field: Array
    signal: Array
    arrived: Array
    efficiency: float

    def __repr__(self) -> str:
        return f"<ChargeCollection: Q/Q₀ = {self.efficiency:.3f}>"


@warns
def charge_collection(setup: Setup, *, plane: int = 0) -> ChargeCollection:
    """Compute a sensor's field and its charge collection against depth, with no random numbers.

    The signal is summed over all pixels, as a pad diode would see it. A cluster holds more where
    the pixels around it get a negative signal, and less where they stay below the threshold.

    Parameters
    ----------
    setup
        The sensor, with its bias, field and fluence.
    plane
        The plane whose sensor is taken.

    Returns
    -------
    ChargeCollection
        Depths in µm, the field in V/µm, and signals as fractions of the deposited charge.

    Examples
    --------
    >>> changes = {"sensor.fluence": 2e15, "sensor.bias": 800, "sensor.temperature": "-20 °C"}
    >>> found = charge_collection(Setup.load("pixel").replace(changes))
    >>> round(found.efficiency, 2)
    0.75
    """
    sensor = _checked_sensor(setup, plane)
    if sensor.model == "toy":
        raise InputError(f'{setup.name}: the toy model has no depth. Take sensor.model = "drift".')
    (first, last), count = field_region(sensor), _TABULATED_SLICES
    depth = np.linspace(first, last, 2 * count + 1)[1::2]
    signal, arrived = np.ones((2, count))
    if not collects_all(sensor):
        signals = pair_signals(sensor, (0.0, 0.0), count)
        signal, arrived = signals.total[::-1], signals.arrived[::-1].copy()
    efficiency = float(signal.mean()) * (last - first) / thickness_of(sensor)
    return ChargeCollection(depth, field_at(sensor, depth), signal, arrived, efficiency)
