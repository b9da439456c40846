"""Drift in a magnetic field."""

import math

import awkward as ak
import numpy as np
import pytest
from scipy import integrate

import hepposition as hp
from hepposition.simulation.transport import lorentz, mobility


def test_the_lorentz_angle_is_that_of_the_cms_pixel_barrel():
    # CMS simulates its 285 µm sensors at 150 V with tan θ = 0.106 a tesla.
    sensor = hp.Setup.load("pixel").replace({"sensor.magnetic_field": 1}).sensor
    assert lorentz.lorentz_tangent(sensor, np.array(150 / 285)) == pytest.approx(0.106, rel=0.05)


@pytest.mark.parametrize(
    ("carriers", "hall", "velocity", "critical", "beta"),
    [
        ("electrons", 1.15, 1.43e9 * 250**-0.87, 1.01 * 250**1.55, 2.57e-2 * 250**0.66),
        ("holes", -0.9, 1.62e8 * 250**-0.52, 1.24 * 250**1.68, 0.46 * 250**0.17),
    ],
)
def test_the_mean_shift_is_the_integral_of_the_lorentz_angle(
    run, shift, carriers, hall, velocity, critical, beta
):
    # Jacoboni and Canali's mobility at 250 K. The share z/d + ½ of the charge passes the depth z.
    def tangent(z):
        field = (150 / 150 + 6.96e-3 * z) * 1e4
        return hall * 2e-4 * velocity / (critical**beta + field**beta) ** (1 / beta)

    expected = integrate.quad(lambda z: tangent(z) * (z / 150 + 0.5), -75, 75)[0]
    changes = {"sensor.magnetic_field": 2, "sensor.temperature": 250, "sensor.carriers": carriers}
    assert shift(run("pixel", changes, n=50_000)).mean() == pytest.approx(expected, abs=0.08)


def test_the_shift_at_3_8_tesla_reverses_with_the_field(run, shift):
    up, down = (run("pixel", {"sensor.magnetic_field": b, "sensor.bias": 120}) for b in (3.8, -3.8))
    assert 17 < shift(up).mean() < 32
    assert shift(down).mean() == pytest.approx(-shift(up).mean(), rel=0.005)
    assert abs(shift(up, "y").mean()) < 0.7


def test_a_track_along_the_drift_gives_the_narrowest_cloud(run):
    def size(angle):
        changes = {"sensor.magnetic_field": 3.8, "sensor.doping": 0, "beam.angle": angle}
        return ak.mean(ak.num(run("pixel", changes, n=5000).hits))

    sensor = hp.Setup.load("pixel").replace({"sensor.magnetic_field": 3.8}).sensor
    best = math.degrees(math.atan(lorentz.lorentz_tangent(sensor, np.array(1.0))))
    assert size(best) < min(size(best - 3), size(best + 3))


def test_electrons_have_the_textbook_mobility_and_saturation_velocity():
    # 1400 to 1450 cm²/Vs and 1.0e7 cm/s at 300 K. The misprinted 1.53e9 gives 1534 and 1.07e7.
    assert 1400 < mobility.mobility("electrons", 300, np.array(0.0)) < 1450
    assert mobility.drift_velocity("electrons", 300, np.array(1e4)) == pytest.approx(100, rel=0.01)
