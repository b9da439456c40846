"""Field, diffusion and the charge cloud at the electrodes (the paper's section 3 and appendix A).

Depth z runs from −d/2 at the back to +d/2 at the electrodes, where the field is highest.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import constants

from hepposition.common.ragged import Array
from hepposition.detector import Sensor, Setup
from hepposition.detector.geometry import incidence
from hepposition.errors import InputError
from hepposition.simulation import silicon
from hepposition.simulation.checks import require
from hepposition.simulation.transport import lorentz
from hepposition.simulation.transport.clouds import LANES, SLICES

TOY_WIDTHS = (2.0, 5.0)


def _field_gradient(sensor: Sensor) -> float:
    """Return q N / ε in V/µm²."""
    return float(constants.e * sensor.doping / (silicon.PERMITTIVITY * constants.epsilon_0) * 1e-6)


def thickness_of(sensor: Sensor) -> float:
    """Return the thickness in µm, or 0 for the toy model, which has none."""
    return 0.0 if sensor.model == "toy" else sensor.thickness or 0.0


def check_depleted(setup: Setup, plane: int) -> None:
    """Refuse a bias at or below U = q N d² / 2ε."""
    sensor = setup.sensor_of(plane)
    needed = _field_gradient(sensor) * thickness_of(sensor) ** 2 / 2
    if sensor.model == "drift" and (sensor.bias or 0.0) <= needed:
        raise InputError(
            f"{setup.name}: sensor.bias = {sensor.bias:g} V does not deplete plane {plane}: the "
            f"depletion voltage is {needed:.1f} V for {sensor.thickness:g} µm and a doping of "
            f"{sensor.doping:g} cm⁻³. Raise sensor.bias, or lower sensor.doping."
        )


def field(sensor: Sensor, z: Array) -> Array:
    """Return E(z) = U/d + z q N / ε, in V/µm."""
    return (sensor.bias or 0.0) / thickness_of(sensor) + z * _field_gradient(sensor)


def diffusion(sensor: Sensor, z: Array) -> Array:
    """Return σ in µm after the drift from `z`: σ² = 2kT/q ∫ dz/E."""
    distance, start = thickness_of(sensor) / 2 - z, field(sensor, z)
    rise = np.maximum(_field_gradient(sensor) * distance / start, 1e-300)
    integral = distance / start * (np.log1p(rise) / rise)
    return np.asarray(np.sqrt(2 * constants.k * sensor.temperature / constants.e * integral))


def _slice_edges(sensor: Sensor, slices: int) -> Array:
    return np.linspace(-0.5, 0.5, slices + 1) * thickness_of(sensor)


def slice_centres(sensor: Sensor, slices: int) -> Array:
    """Return the z of each slice's centre in µm."""
    return _slice_edges(sensor, 2 * slices)[1::2]


def slice_count(sensor: Sensor, slopes: tuple[float, float]) -> int:
    """Return `sensor.slices`, or as many more as keep a slice's track within half a pitch."""
    if sensor.model == "toy":
        return len(TOY_WIDTHS)
    pitches = thickness_of(sensor) * np.max(np.abs(slopes) / sensor.pitch)
    return max(sensor.slices, min(math.ceil(2 * pitches), 10_000))


def _sideways(sensor: Sensor, slices: int) -> Array:
    """Return the Lorentz shift in µm along x of charge from each edge and centre of a slice."""
    z = _slice_edges(sensor, 16 * slices)
    tangent = lorentz.lorentz_tangent(sensor, field(sensor, (z[1:] + z[:-1]) / 2))
    return np.append(np.cumsum((tangent * np.diff(z))[::-1])[::-1], 0.0)[::8]


def slice_table(sensor: Sensor, count: int) -> Array:
    """Return the `SLICES` of a sensor. The toy model's two Gauss functions stand as two slices."""
    columns: dict[str, Any] = {"sigma": np.array(TOY_WIDTHS), "weight": np.full(count, 1 / count)}
    if sensor.model == "drift":
        z, sideways = slice_centres(sensor, count), _sideways(sensor, count)
        columns = {"z": z, "weight": np.ones(count), "sigma": diffusion(sensor, z)}
        columns["shift"] = sideways[1::2]
        columns["tangent"] = -np.diff(sideways[::2]) * count / thickness_of(sensor)
    table = np.zeros(math.ceil(count / LANES), SLICES)
    for name, values in columns.items():
        padded = np.pad(values, (0, -count % LANES), "constant" if name == "weight" else "edge")
        table[name] = padded.reshape(-1, LANES)
    return table


def rows_are_separate(sensor: Sensor) -> bool:
    """Return whether no charge passes from row to row."""
    return sensor.separate_rows or sensor.model == "toy"


def charge_profile(setup: Setup, x: ArrayLike, *, plane: int = 0) -> Array:
    """Compute the charge profile at the electrodes, for a track through x = 0.

    The charge lies evenly along the track, and diffuses as in the paper's section 3.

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
        dQ/dx in 1/µm, in the shape of `x`, for a total charge of 1.

    Examples
    --------
    >>> from hepposition.detector import Setup
    >>> setup = Setup.load("pixel").replace({"beam.angle": 45})
    >>> round(1 / float(charge_profile(setup, 0.0)))
    150
    """
    sensor, slices = setup.sensor_of(plane), 1500
    if sensor.model == "toy":
        centres, sigmas = np.zeros(len(TOY_WIDTHS)), np.array(TOY_WIDTHS)
    else:
        require(setup, plane, "sensor.thickness", "sensor.bias")
        check_depleted(setup, plane)
        slope, z = incidence(setup, plane)[0], slice_centres(sensor, slices)
        centres = slope * z + _sideways(sensor, slices)[1::2]
        # No narrower than the spacing of the clouds, which would show as ripples.
        sigmas = np.maximum(diffusion(sensor, z), abs(slope) * (z[1] - z[0]) / 1.5)
    points = np.asarray(x, float)
    total = np.zeros(points.shape)
    for centre, sigma in zip(centres, sigmas, strict=True):
        total += np.exp(-(((points - centre) / sigma) ** 2) / 2) / sigma
    return total / (len(sigmas) * math.sqrt(2 * math.pi))
