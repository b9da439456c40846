"""Depth slices, and the cloud that each one's charge forms at the electrodes.

z runs from −d/2 at the back to +d/2 at the electrodes. A new, depleted sensor has the closed forms
of the paper's section 3 and appendix A. Any other takes its clouds from `induction.py`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.detector import Sensor
from hepposition.simulation.transport import lorentz
from hepposition.simulation.transport.clouds import LANES, SLICES
from hepposition.simulation.transport.field import (
    field_at,
    field_gradient,
    field_region,
    thickness_of,
)
from hepposition.simulation.transport.induction import (
    FINE_NODES,
    RANK,
    PairSignals,
    collects_all,
    pair_signals,
)

TOY_WIDTHS = (2.0, 5.0)
# Slices that a steep track may get, in a new sensor and where each needs a table of its own.
_MOST_SLICES, _MOST_TABLES = 10_000, 300
# µm. A cloud with no charge still needs a width to divide by.
_LEAST_SIGMA = 1e-3


def diffusion(sensor: Sensor, z: Array) -> Array:
    """Return σ in µm after the drift from `z` in a linear field: σ² = 2kT/q ∫ dz/E."""
    distance = thickness_of(sensor) / 2 - z
    start = field_at(sensor, distance)
    rise = np.maximum(field_gradient(sensor.doping) * distance / start, 1e-300)
    integral = distance / start * (np.log1p(rise) / rise)
    return np.asarray(
        np.sqrt(2 * scipy.constants.k * sensor.temperature / scipy.constants.e * integral)
    )


def _slice_edges(sensor: Sensor, slices: int) -> Array:
    return np.linspace(-0.5, 0.5, slices + 1) * thickness_of(sensor)


def slice_centres(sensor: Sensor, slices: int) -> Array:
    """Return the z in µm of the centres of equal slices of the whole thickness."""
    return _slice_edges(sensor, 2 * slices)[1::2]


def slice_count(sensor: Sensor, slopes: tuple[float, float]) -> int:
    """Return `sensor.slices`, or as many more as keep a slice's track within half a pitch."""
    if sensor.model == "toy":
        return len(TOY_WIDTHS)
    first, last = field_region(sensor)
    pitches = (last - first) * np.max(np.abs(slopes) / sensor.pitch)
    most = _MOST_SLICES if collects_all(sensor) else _MOST_TABLES
    return max(sensor.slices, min(math.ceil(2 * pitches), most))


def _sideways(sensor: Sensor, slices: int) -> Array:
    """Return the Lorentz shift in µm along x of charge from each edge and centre of a slice."""
    z = _slice_edges(sensor, 16 * slices)
    depth = thickness_of(sensor) / 2 - (z[1:] + z[:-1]) / 2
    tangent = lorentz.lorentz_tangent(sensor, field_at(sensor, depth))
    return np.append(np.cumsum((tangent * np.diff(z))[::-1])[::-1], 0.0)[::8]


def clouds_of(
    sensor: Sensor, slopes: tuple[float, float], count: int
) -> tuple[dict[str, Any], PairSignals | None]:
    """Return the columns of `SLICES`, and the pairs' signals if they have an induced part.

    The toy model's two Gauss functions stand as two slices.
    """
    columns: dict[str, Any] = dict.fromkeys(("weight", "arrived"), np.ones(count))
    columns |= dict.fromkeys(("z", "shift", "tangent", "layer"), np.zeros(count))
    if sensor.model == "toy":
        return columns | {"sigma": np.array(TOY_WIDTHS), "weight": np.full(count, 1 / count)}, None
    if collects_all(sensor):
        z, sideways = slice_centres(sensor, count), _sideways(sensor, count)
        tangent = -np.diff(sideways[::2]) * count / thickness_of(sensor)
        own = {"z": z, "sigma": diffusion(sensor, z), "shift": sideways[1::2], "tangent": tangent}
        return columns | own, None
    signals = pair_signals(sensor, slopes, count)
    columns |= {name: getattr(signals, name) for name in ("z", "shift", "tangent", "arrived")}
    columns["sigma"] = np.maximum(signals.sigma, _LEAST_SIGMA)
    if not signals.induces:
        return columns, None
    return columns | {"layer": np.arange(count) * 2 * FINE_NODES * RANK}, signals


def slice_table(columns: dict[str, Any]) -> Array:
    """Return the columns of `clouds_of` in batches, as `SLICES`."""
    count = len(columns["z"])
    table = np.zeros(math.ceil(count / LANES), SLICES)
    for name, values in columns.items():
        padded = np.pad(values, (0, -count % LANES), "constant" if name == "weight" else "edge")
        table[name] = padded.reshape(-1, LANES)
    return table


def rows_are_separate(sensor: Sensor) -> bool:
    """Return whether no charge passes from row to row."""
    return sensor.separate_rows or sensor.model == "toy"
