"""The electric field against the depth u below the pixels. Its integral is the bias."""

from __future__ import annotations

import math

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.detector import Sensor
from hepposition.simulation import silicon


def thickness_of(sensor: Sensor) -> float:
    """Return the thickness in µm, or 0 for the toy model, which has none."""
    return 0.0 if sensor.model == "toy" else sensor.thickness or 0.0


def field_gradient(doping: float) -> float:
    """Return q N / ε in V/µm², for a doping in cm⁻³."""
    return float(
        scipy.constants.e * doping / (silicon.PERMITTIVITY * scipy.constants.epsilon_0) * 1e-6
    )


def depletion_voltage(doping: float, thickness: float) -> float:
    """Return U = q N d² / 2ε in V."""
    return field_gradient(doping) * thickness**2 / 2


def is_under_depleted(sensor: Sensor) -> bool:
    """Return whether the field is linear, and does not reach the back of the sensor."""
    needed = depletion_voltage(sensor.doping, thickness_of(sensor))
    return sensor.field == "linear" and (sensor.bias or 0.0) <= needed


def field_at(sensor: Sensor, depth: Array) -> Array:
    """Return the field in V/µm at depths in µm."""
    thickness, bias = thickness_of(sensor), sensor.bias or 0.0
    if is_under_depleted(sensor):
        return field_gradient(sensor.doping) * np.maximum(field_region(sensor)[1] - depth, 0)
    if sensor.field == "linear":
        return bias / thickness + (thickness / 2 - depth) * field_gradient(sensor.doping)
    if sensor.field == "double-peak":
        xi = 1 - 2 * depth / thickness
        shape = 1 + sensor.field_slope * xi + sensor.field_curvature * (3 * xi**2 - 1) / 2
        return np.asarray(bias / thickness * np.maximum(shape, 0))
    return np.asarray(bias / table_voltage(sensor) * np.interp(depth, *_nodes(sensor)))


def _nodes(sensor: Sensor) -> tuple[Array, Array]:
    """Return a table's depths and fields, cut or continued to the sensor's faces."""
    depths, fields = np.array(sensor.field, float).T
    thickness = thickness_of(sensor)
    nodes = np.unique(np.clip([0, *depths, thickness], 0, thickness))
    return nodes, np.interp(nodes, depths, fields)


def table_voltage(sensor: Sensor) -> float:
    """Return the integral in V of the sensor's table, before it is scaled to the bias."""
    depths, fields = _nodes(sensor)
    return float(np.trapezoid(fields, depths))


def field_zeros(sensor: Sensor) -> Array:
    """Return the depths in µm of a table's rows with no field, which no carrier passes."""
    if isinstance(sensor.field, str):
        return np.zeros(0)
    depths, fields = _nodes(sensor)
    return np.asarray(depths[fields == 0])


def field_region(sensor: Sensor) -> tuple[float, float]:
    """Return the depths in µm between which a pair can give a signal.

    They enclose all of the field. In a new sensor they end at the first layer without a field,
    which conducts and so screens what lies behind it.
    """
    thickness = thickness_of(sensor)
    if is_under_depleted(sensor) and sensor.doping > 0:
        return 0.0, min(
            math.sqrt(2 * (sensor.bias or 0) / field_gradient(sensor.doping)), thickness
        )
    if isinstance(sensor.field, str):
        return 0.0, thickness
    depths, fields = _nodes(sensor)
    has_field = fields[1:] + fields[:-1] > 0
    if not sensor.fluence:
        return 0.0, float(depths[np.append(has_field, False).argmin()])
    first, last = np.flatnonzero(has_field)[[0, -1]]
    return float(depths[first]), float(depths[last + 1])


def weighting_depth(sensor: Sensor) -> float:
    """Return the depth D in µm of the weighting potential's back electrode.

    The undepleted bulk of a new sensor conducts. Once irradiated it is too resistive to screen.
    """
    return thickness_of(sensor) if sensor.fluence else field_region(sensor)[1]
