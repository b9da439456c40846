"""Effective trapping rates of irradiated silicon, with the constants that Allpix Squared has."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from hepposition.detector import Sensor
from hepposition.simulation.transport.mobility import Carrier


class TrappingModel(NamedTuple):
    """1/τ of electrons and holes in 1/ns from Φ and T, and where it can be trusted."""

    rates: Callable[[float, float], tuple[float, float]]
    fluences: tuple[float, float]  # neq/cm²
    temperature: float  # K, of the measurement


def _ljubljana(fluence: float, temperature: float) -> tuple[float, float]:
    ratio = temperature / 263
    return 5.6e-16 * fluence * ratio**-0.86, 7.7e-16 * fluence * ratio**-1.52


def _dortmund(fluence: float, temperature: float) -> tuple[float, float]:
    return 5.13e-16 * fluence, 5.04e-16 * fluence


def _cms(fluence: float, temperature: float) -> tuple[float, float]:
    return 1.71e-16 * fluence + 0.114, 2.79e-16 * fluence + 0.093


def _mandic(fluence: float, temperature: float) -> tuple[float, float]:
    rate = (fluence / 1e16) ** 0.62 / 0.54
    return rate, rate


MODELS = {
    # Its offsets trap at any fluence. Below 1e14 it gives over twice the rates measured there.
    "cms": TrappingModel(_cms, (1e14, 3e15), 253.15),
    "ljubljana": TrappingModel(_ljubljana, (0.0, 2e14), 263.0),
    "dortmund": TrappingModel(_dortmund, (0.0, 8.9e14), 273.15),
    "mandic": TrappingModel(_mandic, (5e15, 1e17), 253.15),
}


def trapping_rate(sensor: Sensor, carrier: Carrier) -> float:
    """Return a carrier's 1/τ in 1/ns. A new sensor traps nothing, whatever the model."""
    if not sensor.fluence:
        return 0.0
    electrons, holes = MODELS[sensor.trapping].rates(sensor.fluence, sensor.temperature)
    if carrier == "electrons":
        return electrons * sensor.trapping_scale
    own = sensor.trapping_scale_holes
    return holes * (sensor.trapping_scale if own is None else own)
