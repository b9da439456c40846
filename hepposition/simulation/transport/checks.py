"""Checks of a sensor's field, depletion and trapping."""

from __future__ import annotations

import math
from collections.abc import Iterator

from hepposition.detector import Sensor, Setup
from hepposition.detector.setup import sensitive
from hepposition.errors import InputError
from hepposition.findings import Finding, prefixed
from hepposition.simulation import findings
from hepposition.simulation.transport import field
from hepposition.simulation.transport.trapping import MODELS

# A table that is scaled by more was made for another bias, where the field has another shape.
_LARGEST_RESCALING = 0.1
# Over this many kelvin the holes' rate moves by a fifth, by the one model that follows T.
_TEMPERATURE_RANGE = 45.0
# From this fluence on, the undepleted bulk is too resistive to screen (arXiv:1905.08533).
_RESISTIVE_FLUENCE = 5e12
# Acceptors per cm³ for each neq/cm²: the usual order of magnitude. It decides a finding alone.
_ACCEPTOR_RATE = 0.015
# At this fraction of the depletion voltage that they would give, 30 % of the depth has no field.
_FAR_BELOW = 0.5
# Pairs in a µm of a minimum-ionising track, about.
_PAIRS_PER_UM = 80
# A fluctuation below this fraction of the noise adds under 5 % to it in quadrature.
_HIDDEN_BY_NOISE = 1 / 3


def require_field(setup: Setup, plane: int) -> None:
    """Refuse a sensor in which no signal could reach the pixels."""
    sensor = setup.sensor_of(plane)
    if sensor.model == "toy":
        return
    if not sensor.bias:
        raise InputError(
            f"{setup.name}: sensor.bias = 0 V depletes nothing of plane {plane}, and charge is "
            "simulated by drift alone. Give the bias as a positive number."
        )
    if not field.field_region(sensor)[1]:
        raise InputError(
            f"{setup.name}: the field table of plane {plane} is 0 below the pixels. In a new "
            "sensor that layer conducts, and no signal reaches them. Count the depth from the "
            "pixels, or give sensor.fluence."
        )


def check_sensors(setup: Setup) -> Iterator[Finding]:
    """Yield the findings of each distinct sensor, for the first plane that has it."""
    planes: dict[Sensor, list[int]] = {}
    for plane in sorted(sensitive(setup)):
        planes.setdefault(setup.sensor_of(plane), []).append(plane)
    for sensor, own in planes.items():
        if sensor.model == "toy" or not (sensor.thickness and sensor.bias):
            continue
        where = f"Plane{'s' * (len(own) > 1)} {', '.join(map(str, own))}: " * (len(planes) > 1)
        for finding in (
            *_check_field(sensor, own[0]),
            *_check_trapping(sensor, own[0]),
            *_check_statistics(sensor, setup.readout_of(own[0]).noise, own[0]),
        ):
            yield prefixed(where, finding)


def _check_field(sensor: Sensor, plane: int) -> Iterator[Finding]:
    thickness, bias = field.thickness_of(sensor), sensor.bias or 0.0
    if field.is_under_depleted(sensor):
        needed = field.depletion_voltage(sensor.doping, thickness)
        yield findings.UNDER_DEPLETED(
            f"The sensor is under-depleted: the depletion voltage is {needed:.1f} V for "
            f"{thickness:g} µm and sensor.doping = {sensor.doping:g} cm⁻³.",
            plane=plane,
            depletion_voltage=needed,
        )
    if not isinstance(sensor.field, str):
        voltage = field.table_voltage(sensor)
        if abs(bias / voltage - 1) > _LARGEST_RESCALING:
            yield findings.FIELD_TABLE_RESCALED(
                f"The field table integrates to {voltage:.4g} V, and is scaled to sensor.bias. "
                "Check that it is in V/µm, and made for this bias.",
                plane=plane,
                table_voltage=voltage,
            )
    expected = _ACCEPTOR_RATE * sensor.fluence
    if (
        sensor.field == "linear"
        and sensor.doping == Sensor.model_fields["doping"].default < expected
        and bias < _FAR_BELOW * field.depletion_voltage(expected, thickness)
    ):
        yield findings.FIELD_OF_NEW_SENSOR(
            f"The field is still that of a new sensor, with sensor.doping = {sensor.doping:g} "
            "cm⁻³. At this fluence and bias a real one is unlikely to be depleted, so the charge "
            "comes out too high. Set sensor.doping or sensor.field.",
            plane=plane,
            doping=sensor.doping,
        )
    if 0 < sensor.fluence < _RESISTIVE_FLUENCE and field.field_region(sensor) != (0, thickness):
        yield findings.BULK_MAY_CONDUCT(
            f"Below {_RESISTIVE_FLUENCE:g} neq/cm² the undepleted bulk may still conduct, but is "
            "simulated as an insulator. The signal lies between this one and that of fluence 0.",
            plane=plane,
            lowest=_RESISTIVE_FLUENCE,
        )


def _check_trapping(sensor: Sensor, plane: int) -> Iterator[Finding]:
    if not sensor.fluence:
        return
    model = MODELS[sensor.trapping]
    low, high = model.fluences
    if not low <= sensor.fluence <= high:
        span = f"from {low:g} to {high:g}" if low else f"up to {high:g}"
        others = [n for n, m in MODELS.items() if m.fluences[0] <= sensor.fluence <= m.fluences[1]]
        advice = (
            f"Take sensor.trapping = {' or '.join(others)}." if others else "No model covers it."
        )
        yield findings.TRAPPING_OUT_OF_RANGE(
            f"sensor.fluence is outside the range of the trapping model '{sensor.trapping}', "
            f"{span} neq/cm², so its rates are extrapolated. {advice}",
            plane=plane,
            lowest=low,
            highest=high,
        )
    if abs(sensor.temperature - model.temperature) > _TEMPERATURE_RANGE:
        yield findings.TRAPPING_TEMPERATURE(
            f"The trapping model '{sensor.trapping}' was measured at {model.temperature:.0f} K, "
            f"over {_TEMPERATURE_RANGE:g} K from sensor.temperature. Its rates are extrapolated.",
            plane=plane,
            measured_at=model.temperature,
        )


def _check_statistics(sensor: Sensor, noise: float | None, plane: int) -> Iterator[Finding]:
    """Which carriers are trapped is not drawn. That leaves out at most the binomial ½ √N."""
    if not (sensor.carrier_statistics and sensor.fluence):
        return
    missing = math.sqrt(_PAIRS_PER_UM * field.thickness_of(sensor)) / 2
    if missing > _HIDDEN_BY_NOISE * (noise or 0.0):
        yield findings.TRAPPING_NOT_DRAWN(
            "sensor.carrier_statistics counts the carriers that arrive, but trapped ones give "
            f"their mean signal. That leaves out a fluctuation of up to {missing:.0f} e.",
            plane=plane,
            fluctuation=missing,
        )
