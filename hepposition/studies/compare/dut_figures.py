"""The figures that only a device under test (DUT) has, in data and simulation.

The data's are those of `analyse`. A figure that the simulation has no cause for is not compared.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from hepposition.detector import Setup
from hepposition.findings import record
from hepposition.studies import findings as kinds
from hepposition.studies.compare.result import Difference, efficiency_difference
from hepposition.studies.compare.sums import ComparisonSums
from hepposition.studies.matched.device import alone
from hepposition.testbeam.dut.result import PlaneResult, efficiency_figure, fake_hit_figure
from hepposition.testbeam.tracking.ensemble import Estimate

# The automatic masks hide dead pixels if they raise the efficiency by more than its uncertainty
# times this. A smaller loss would not show as a difference.
_VISIBLE_LOSS = 1.0


def charge_mpv_row(dut: PlaneResult, simulated: Estimate | None) -> dict[str, Difference]:
    """Return the row `charge_mpv`, with each side's whole uncertainty, if both have a fit."""
    if dut.charge_mpv is None or simulated is None:
        return {}
    error = math.hypot(dut.charge_mpv_error or 0, dut.charge_mpv_systematic or 0)
    value, *errors = simulated
    return {"charge_mpv": Difference(dut.charge_mpv, error, value, math.hypot(*errors))}


def unmasked_row(
    dut: PlaneResult, data: ComparisonSums, simulation: ComparisonSums, setup: Setup
) -> dict[str, Difference]:
    """Return the row `efficiency_unmasked`, unless only the data has dead pixels."""
    row = efficiency_difference(data.unmasked_efficiency, simulation.unmasked_efficiency)
    if row is None or dut.efficiency is None:
        return {}
    has_dead_pixels = 100 * dut.efficiency - row.data > _VISIBLE_LOSS * row.data_error
    if has_dead_pixels and not setup.readout_of(dut.plane).dead_pixels:
        text = (
            f"The efficiency without the automatic masks, "
            f"{efficiency_figure(dut, 'efficiency_unmasked')} %, is not compared: the simulation "
            f"has no dead pixels. Give their share as planes.{dut.plane}.readout.dead_pixels."
        )
        record(kinds.NOT_COMPARED(text, plane=dut.plane, quantity="efficiency_unmasked"))
        return {}
    spread = 100 * _pattern_uncertainty(alone(setup, dut.plane))
    value = row.simulation
    widened = dataclasses.replace(
        row,
        simulation_error=math.hypot(row.simulation_error, spread),
        simulation_low=max(value - math.hypot(value - row.simulation_low, spread), 0),
        simulation_high=min(value + math.hypot(row.simulation_high - value, spread), 100),
    )
    return {"efficiency_unmasked": widened}


def _pattern_uncertainty(lone: Setup) -> float:
    """Return the rms of the share of tracks on dead pixels, which the simulation draws at random.

    A Gaussian spot of width σ counts as 2 √π σ / pitch evenly hit pixels along each axis.
    """
    sensor = lone.sensor_of(0)
    spot = np.array([lone.beam.spot_x, lone.beam.spot_y])
    pixels = np.clip(2 * math.sqrt(math.pi) * spot / sensor.pitch, 1, sensor.shape).prod()
    dead = lone.readout_of(0).dead_pixels
    return math.sqrt(dead * (1 - dead) / pixels)


def fake_hit_row(
    dut: PlaneResult, simulation: ComparisonSums, setup: Setup
) -> dict[str, Difference]:
    """Return the row `fake_hit_rate`, if both sides have fake hits."""
    key = f"planes.{dut.plane}.readout.noise_hits"
    is_simulated = bool(setup.readout_of(dut.plane).noise_hits)
    fakes = simulation.fake_hits
    if dut.fake_hit_rate is not None and fakes.hits and fakes.exposure:
        error = math.hypot(dut.fake_hit_rate_error or 0, dut.fake_hit_rate_systematic or 0)
        rate = fakes.hits / fakes.exposure
        spread = math.sqrt(fakes.squared_sizes + rate**2 * fakes.exposure_variance)
        return {
            "fake_hit_rate": Difference(dut.fake_hit_rate, error, rate, spread / fakes.exposure)
        }
    if dut.fake_hit_rate is None and not is_simulated:
        return {}
    if dut.fake_hit_rate_limit is None:
        cause = "the input does not determine it, which needs a telescope's own planes"
    elif dut.fake_hit_rate is None:
        cause = f"the data has no fake hit, so its rate is {fake_hit_figure(dut)}. Check {key}"
    else:
        advice = "Give more --events" if is_simulated else f"Give their rate as {key}"
        cause = (
            f"the data has {fake_hit_figure(dut)} per pixel and event, and the simulation has no "
            f"fake hits. {advice}"
        )
    text = f"The fake-hit rate is not compared: {cause}."
    record(kinds.NOT_COMPARED(text, plane=dut.plane, quantity="fake_hit_rate"))
    return {}
