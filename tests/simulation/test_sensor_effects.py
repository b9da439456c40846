"""δ-electrons, Lorentz drift and carrier statistics."""

import math

import awkward as ak
import numba
import numpy as np
import pytest
from scipy import integrate

import hepposition as hp
from hepposition.simulation import tables
from hepposition.simulation.beam.tracks import CROSSING
from hepposition.simulation.deposition import delta_rays
from hepposition.simulation.deposition.delta_rays import RAY, launch, wander
from hepposition.simulation.transport import lorentz
from hepposition.simulation.transport.clouds import CLOUDS, LANES

DENSITY = 2.329


@pytest.mark.parametrize(
    "changes",
    [
        {"sensor.delta_cut": "50 keV"},
        {"sensor.delta_rays": True, "sensor.delta_cut": 100},
        {"sensor.carriers": "holes"},
        {"readout.pattern": 7},
        {"readout.crosstalk_odd": 0},
    ],
)
def test_an_effect_that_is_off_changes_nothing(run, changes):
    assert ak.array_equal(run("3master", changes, n=500).hits, run("3master", n=500).hits)


def test_the_full_preset_without_its_effects_is_the_papers_model(run):
    keys = ["sensor.delta_rays", "sensor.carrier_statistics", "telescope.air"]
    off = dict.fromkeys([*keys, "telescope.scattering_tails", "telescope.bremsstrahlung"], False)
    assert ak.array_equal(run("3master-full", off, n=500).hits, run("3master", n=500).hits)


def test_the_full_preset_gives_the_measured_widths(run):
    setup = hp.Setup.load("3master-full")
    result = hp.resolution(hp.cluster(run("3master-full", n=100_000).hits, setup), setup)
    assert result.reduced_rms == pytest.approx(3.96, rel=0.05)
    assert hp.reduced_rms(result.residuals, cut=3).value == pytest.approx(3.41, rel=0.05)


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


def test_the_lorentz_angle_is_that_of_the_cms_pixel_barrel():
    # CMS simulates its 285 µm sensors at 150 V with tan θ = 0.106 a tesla.
    sensor = hp.Setup.load("pixel").replace({"sensor.magnetic_field": 1}).sensor
    assert lorentz.lorentz_tangent(sensor, np.array(150 / 285)) == pytest.approx(0.106, rel=0.05)


@pytest.mark.parametrize(
    ("carriers", "hall", "velocity", "critical", "beta"),
    [
        ("electrons", 1.15, 1.53e9 * 250**-0.87, 1.01 * 250**1.55, 2.57e-2 * 250**0.66),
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


@pytest.mark.parametrize("thickness", [3, 150])
def test_carriers_are_whole_with_fano_and_binomial_variance(run, total, thickness):
    changes = {"sensor.thickness": thickness, "sensor.pitch_x": 4, "sensor.columns": 4000}
    mean = run("pixel", changes).signals
    counted = run("pixel", changes | {"sensor.carrier_statistics": True}).signals
    assert ak.all(counted.charge % 1 == 0)
    pairs = total(mean)
    many = pairs > 50
    assert np.var(((total(counted) - pairs) / pairs**0.5)[many]) == pytest.approx(0.115, rel=0.05)

    mean, counted = mean.charge[many], counted.charge[many]
    share = mean / pairs[many]
    variance = ak.flatten(mean * (1 - share) + 0.115 * mean * share)
    mean, counted = ak.flatten(mean), ak.flatten(counted)
    for low, high in ((0.1, 2), (2, 10), (10, 30), (30, 1e4)):
        chosen = (mean > low) & (mean < high)
        pulls = ak.to_numpy((counted - mean)[chosen] / variance[chosen] ** 0.5)
        assert abs(pulls.mean()) < 4 / len(pulls) ** 0.5
        assert pulls.var() == pytest.approx(1, abs=8 / len(pulls) ** 0.5 + 0.01)
