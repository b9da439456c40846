"""δ-electrons, against tables and measured ranges."""

import math

import numba
import numpy as np
import pytest
from scipy import integrate

import hepposition as hp
from hepposition.simulation import tables
from hepposition.simulation.beam.tracks import CROSSING
from hepposition.simulation.deposition import delta_rays
from hepposition.simulation.deposition.delta_rays import RAY, launch, wander
from hepposition.simulation.transport.clouds import CLOUDS, LANES

DENSITY = 2.329


def test_electrons_slow_down_as_in_estar():
    # NIST's collision stopping powers in MeV cm²/g.
    energy = np.array([10, 15, 20, 30, 40, 50, 60, 80, 100, 150, 200, 300, 500, 1000]) * 1e3
    estar = [16.89, 12.51, 10.1, 7.48, 6.067, 5.175, 4.559, 3.761, 3.265, 2.583, 2.236, 1.892]
    estar = np.array([*estar, 1.638, 1.507]) * DENSITY * 100
    assert delta_rays.stopping_power(energy) == pytest.approx(estar, rel=0.02)
    path = integrate.simpson(energy / estar, x=np.log(energy))
    assert np.diff(delta_rays.electron_range(energy[[0, -1]])) == pytest.approx(path, rel=0.02)


@numba.njit
def _shoot(sensors, slices, slowing, rays, clouds):
    charge = np.zeros(len(rays))
    for index in range(len(rays)):
        while rays[index].energy > 0:
            wander(sensors[0], slices, slowing, rays[index], clouds[0])
            charge[index] += clouds[0].charge.sum()
    return charge


def shoot(energy, thickness, n=10_000):
    """Electrons into a slab along its normal: the shares sent back and through, and charges."""
    changes = {"sensor.thickness": thickness, "sensor.doping": 0}
    built = tables.build(hp.Setup.load("pixel").replace(changes), None)
    rays = np.zeros(n, RAY)
    rays["z"], rays["w"], rays["energy"], rays["key"] = -thickness / 2, 1, energy, np.arange(n)
    rays["pending"] = 1
    charge = _shoot(built.sensors, built.slices, built.slowing, rays, np.full(1, LANES, CLOUDS))
    side = np.round(rays["z"] / (thickness / 2), 9)
    return np.mean(side == -1), np.mean(side == 1), charge, side


@pytest.mark.parametrize("energy", [0.05, 0.2, 1.0])
def test_the_practical_range_is_katz_and_penfolds(energy):
    expected = 0.412 * energy ** (1.265 - 0.0954 * math.log(energy)) / DENSITY * 1e4
    # The straight part of the transmission curve, extended to 0.
    near, far = (shoot(energy * 1e6, share * expected, 4000)[1] for share in (0.4, 0.7))
    assert 0.7 + 0.3 * far / (near - far) == pytest.approx(1, abs=0.15)


def test_electrons_come_back_as_often_as_measured_and_the_rest_leave_all_their_energy():
    back, through, charge, side = shoot(30e3, 100)
    # Reuter's fit to measured backscatter coefficients, at Z = 14.
    assert back == pytest.approx(-0.0254 + 0.016 * 14 - 1.86e-4 * 14**2 + 8.3e-7 * 14**3, abs=0.03)
    assert through == 0
    assert charge[side > -1] == pytest.approx(30e3 / 3.67, rel=1e-5)
    assert charge[side == -1].max() < 30e3 / 3.67


@pytest.mark.parametrize("energy", [2e4, 1e6, 1e8])
def test_the_emission_angle_conserves_momentum(energy):
    setup = hp.Setup.load("pixel").replace({"sensor.delta_rays": True})
    crossing, rays = np.array([((0, 0), (0.5, -1))], CROSSING), np.zeros(200, RAY)
    _launch(tables.build(setup, None).sensors, crossing, energy, rays)
    mass, along = 510_999, np.array([0.5, -1, 1]) / 1.5
    heading = np.column_stack([rays["u"], rays["v"], rays["w"]])
    momentum = math.sqrt(energy * (energy + 2 * mass)) * heading
    after = np.linalg.norm(5e9 * along - momentum, axis=1)
    assert math.hypot(5e9, mass) - np.hypot(after, mass) == pytest.approx(energy, rel=1e-5)
    assert np.linalg.norm(np.cross(heading, along).mean(axis=0)) < 0.2


@numba.njit
def _launch(sensors, crossings, energy, rays):
    for index in range(len(rays)):
        launch(sensors[0], crossings[0], 0.0, energy, np.uint64(index), rays[index])


def test_delta_electrons_count_no_energy_twice(run, total):
    # With no collision above 15 keV, whose electrons go 3 µm, next to nothing leaves the sensor.
    soft = hp.collision_spectrum(hp.Beam(momentum=5)).below(15e3)
    changes = {"sensor.delta_rays": True, "sensor.delta_cut": "3 keV", "beam.angle": 40}
    loss = total(run("pixel", changes, spectrum=soft).signals) * 3.67
    shares = np.array([0.9, 0.5, 0.1])
    exact = hp.straggling(soft, 150 / math.cos(math.radians(40))).isf(shares)
    assert np.quantile(loss, 1 - shares) == pytest.approx(exact, rel=0.007)


def test_delta_electrons_widen_clusters_and_carry_energy_away(run, total, shift):
    local, free = run("pixel"), run("pixel", {"sensor.delta_rays": True})
    assert np.median(total(free.signals)) == pytest.approx(
        np.median(total(local.signals)), rel=0.01
    )
    assert np.sum(total(free.signals) > 3e5) < 0.3 * np.sum(total(local.signals) > 3e5)
    assert np.sum(abs(shift(local)) > 15) == 0
    # Electrons above 100 keV, which 2.7 % of the tracks make, go farther than that.
    assert 0.005 < np.mean(abs(shift(free)) > 15) < 0.027
