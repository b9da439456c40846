"""Trapping and induced charge, against closed forms and against carriers stepped one by one."""

import math

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

import hepposition as hp
from hepposition.simulation import Simulator
from hepposition.simulation.transport.trapping import trapping_rate
from hepposition.simulation.transport.weighting import gauss_mixture

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")

COLD = {"temperature": 253.15, "bias": 800, "fluence": 2.1e15}
GRADIENT = 1.602177e-19 / (11.7 * 8.854188e-12) * 1e-6  # V/µm² for one acceptor in a cm³
# So many soft collisions that the charge lies evenly along the track.
EVEN = hp.CollisionSpectrum(np.linspace(9, 11, 200), np.full(200, 1e11))


def sensor(more=None, **keys):
    return hp.Setup.load("pixel").replace(
        {f"sensor.{k}": v for k, v in keys.items()} | (more or {})
    )


def velocity(carrier, field, kelvin):
    """Canali's drift velocity in µm/ns, for a field in V/µm."""
    most, critical, beta = {
        "electrons": (1.43e9 * kelvin**-0.87, 1.01 * kelvin**1.55, 0.0257 * kelvin**0.66),
        "holes": (1.62e8 * kelvin**-0.52, 1.24 * kelvin**1.68, 0.46 * kelvin**0.17),
    }[carrier]
    ratio = field * 1e4 / critical
    return 1e-5 * most * ratio / (1 + ratio**beta) ** (1 / beta)


def potential(x, y, depth, pitch=(25, 100), back=150):
    """The package's weighting potential."""
    variances, weights = gauss_mixture(np.atleast_1d(depth), back)
    along_x, along_y = (
        np.diff(special.ndtr((at + np.array([[-p], [p]]) / 2) / np.sqrt(variances)), axis=0)[0]
        for at, p in zip((x, y), pitch, strict=True)
    )
    return weights @ (along_x * along_y)


def images(x, y, depth, pitch=(25, 100), back=150, terms=6):
    """The weighting potential as Riegler and Aglieri Rinella's series of image charges."""

    def f(height):
        total = 0
        for i, j in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            a, b = x + i * pitch[0] / 2, y + j * pitch[1] / 2
            total += i * j * np.arctan2(a * b, height * np.sqrt(a**2 + b**2 + height**2))
        return total

    series = sum(f(2 * n * back - depth) - f(2 * n * back + depth) for n in range(1, terms + 1))
    rest = pitch[0] * pitch[1] * depth / (4 * back**3 * (terms + 0.5) ** 2)
    return (f(depth) - series - rest) / (2 * math.pi)


def test_the_weighting_potential_has_the_digits_of_a_fourier_series():
    assert potential(0, 0, [10, 25, 75]) == pytest.approx([0.55453, 0.26023, 0.05237], abs=1e-5)
    assert potential(25, 0, [10, 25]) == pytest.approx([0.11808, 0.13447], abs=1e-5)
    assert potential(0, 100, 25) == pytest.approx(0.01308, abs=1e-5)


def test_the_weighting_potential_on_the_faces_and_summed_over_pixels():
    assert [potential(x, 0, 0)[0] for x in (12, 13)] == pytest.approx([1, 0], abs=1e-9)
    assert potential(0, 0, 150) == pytest.approx(0, abs=1e-7)
    assert potential(0, 0, 30, pitch=(1e5, 1e5)) == pytest.approx(0.8)
    pixels = [potential(25 * i, 100 * j, 30) for i in range(-40, 41) for j in range(-10, 11)]
    assert np.sum(pixels) == pytest.approx(0.8, abs=2e-5)


@given(st.floats(-300, 300), st.floats(-300, 300), st.floats(0.005, 1), st.floats(50, 500))
def test_the_weighting_potential_is_the_series_of_images(x, y, fraction, back):
    expected = images(x, y, fraction * back, (55, 30), back, terms=60)
    assert potential(x, y, fraction * back, (55, 30), back) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize(
    ("model", "fluence", "electrons", "holes"),
    [
        ("ljubljana", 1e14, 0.056 * (243 / 263) ** -0.86, 0.077 * (243 / 263) ** -1.52),
        ("dortmund", 1e15, 0.513, 0.504),
        ("cms", 1e15, 0.285, 0.372),
        ("mandic", 1e17, 10**0.62 / 0.54, 10**0.62 / 0.54),
        ("cms", 0, 0, 0),
    ],
)
def test_the_trapping_rates(model, fluence, electrons, holes):
    def rates(**keys):
        own = sensor(trapping=model, fluence=fluence, temperature=243, **keys).sensor
        return [trapping_rate(own, carrier) for carrier in ("electrons", "holes")]

    assert rates() == pytest.approx([electrons, holes])
    assert rates(trapping_scale=2) == pytest.approx([2 * electrons, 2 * holes])
    assert rates(trapping_scale=2, trapping_scale_holes=0) == pytest.approx([2 * electrons, 0])


@settings(max_examples=8)
@given(st.floats(13, 17), st.floats(100, 1000), st.sampled_from(["electrons", "holes"]))
def test_a_uniform_field_gives_hechts_formula(exponent, bias, carriers):
    fluence = 10**exponent
    keys = {"trapping": "dortmund", "doping": 0, "carriers": carriers}
    found = hp.charge_collection(sensor(fluence=fluence, bias=bias, **keys))
    rates = {"electrons": 5.13e-16 * fluence, "holes": 5.04e-16 * fluence}
    signal = efficiency = 0
    for carrier, rate in rates.items():
        length = velocity(carrier, bias / 150, 293.15) / rate
        way, s = found.depth if carrier == carriers else 150 - found.depth, length / 150
        signal += s * -np.expm1(-way / length)
        efficiency += s * (1 + s * math.expm1(-1 / s))
    assert found.efficiency == pytest.approx(efficiency, rel=0.01, abs=1e-4)
    assert found.signal[3:-3] == pytest.approx(signal[3:-3], rel=0.01, abs=1e-4)


@pytest.mark.parametrize("bias", [2, 40, 78])
def test_an_under_depleted_sensor_without_trapping(bias, total, shift):
    depth = math.sqrt(2 * bias / (GRADIENT * 4.5e12))
    new = sensor({"beam.angle": 20, "beam.momentum": 400}, bias=bias)
    resistive = new.replace({"sensor.fluence": 1e13, "sensor.trapping_scale": 0})
    assert hp.charge_collection(new).efficiency == pytest.approx(depth / 150, rel=1e-4)
    assert hp.charge_collection(resistive).efficiency == pytest.approx((depth / 150) ** 2, rel=3e-3)

    events = Simulator(new, spectrum=EVEN).run(0, 3000, 1, signals=True)
    pairs = EVEN.stopping_power * depth / math.cos(math.radians(20)) / 3.67
    assert total(events.signals).mean() == pytest.approx(pairs, rel=1e-3)
    expected = (150 - depth) / 2 * math.tan(math.radians(20))
    assert shift(events).mean() == pytest.approx(expected, abs=0.25)


def test_a_thin_depleted_layer_straggles_as_a_thin_sensor(run, total):
    # 20 µm of a 700 µm wafer.
    changes = {"sensor.thickness": 700, "sensor.doping": 1e14, "sensor.bias": GRADIENT * 1e14 * 200}
    exact = hp.straggling(hp.collision_spectrum(hp.Beam(momentum=5)), 20).isf([0.9, 0.5, 0.1])
    loss = 3.67 * total(run("pixel", changes).signals)
    assert np.quantile(loss, [0.1, 0.5, 0.9]) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {"sensor.fluence": 1e14, "sensor.trapping_scale": 0},
        {"sensor.field": "double-peak", "sensor.field_slope": GRADIENT * 4.5e12 * 75},
        {"sensor.field": [[0, 1 + GRADIENT * 4.5e12 * 75], [150, 1 - GRADIENT * 4.5e12 * 75]]},
        {"sensor.integration_time": "1 us"},
    ],
)
def test_without_trapping_a_depleted_sensor_gives_the_closed_forms_events(run, total, changes):
    effects = {"beam.angle": 15, "sensor.magnetic_field": 2, "sensor.delta_rays": True}
    plain, general = (run("pixel", effects | own, n=2000).signals for own in ({}, changes))
    assert total(general) == pytest.approx(total(plain), rel=1e-4)
    for power in (1, 2):
        centres = [
            ak.mean((s.col - s.col[:, 0]) ** power, s.charge, axis=1) for s in (plain, general)
        ]
        same_window = plain.col[:, 0] == general.col[:, 0]
        assert ak.mean(same_window) > 0.99
        assert ak.mean(abs(centres[0] - centres[1])[same_window]) < 2e-3


def test_carriers_stop_at_the_integration_time():
    # In 1 ns each carrier moves by v, or else reaches its electrode.
    found = hp.charge_collection(sensor(doping=0, integration_time=1))
    ways = (
        (velocity("electrons", 1, 293.15), found.depth),
        (velocity("holes", 1, 293.15), 150 - found.depth),
    )
    assert found.signal == pytest.approx(sum(np.minimum(*way) for way in ways) / 150, abs=2e-3)


def test_no_carrier_passes_a_zero_of_the_field():
    # Two triangles that meet at 50 µm: a pair moves across its own, and no farther.
    table = [[0, 8], [50, 0], [150, 12]]
    found = hp.charge_collection(sensor(field=table, bias=800, fluence=1e14, trapping_scale=0))
    away = abs(found.depth - 50) > 1
    expected = np.where(found.depth < 50, 1 / 3, 2 / 3)
    assert found.signal[away] == pytest.approx(expected[away], abs=5e-3)
    assert found.arrived[found.depth > 50].max() == 0


def test_a_layer_without_a_field_screens_in_a_new_sensor_alone():
    table = [[0, 4], [50, 0], [100, 0], [150, 4]]
    assert hp.charge_collection(sensor(field=table)).efficiency == pytest.approx(1 / 3, rel=1e-3)
    irradiated = sensor(field=table, fluence=1e14, trapping_scale=0)
    assert hp.charge_collection(irradiated).efficiency == pytest.approx(2 / 9, rel=0.01)


@pytest.mark.parametrize(
    "keys",
    [
        {"bias": 40},
        {"field": "double-peak", "field_slope": -0.4, "field_curvature": 1.1, "bias": 300},
        {"field": [[1, 3], [40, 1], [149, 2]], "bias": 500},
    ],
)
def test_each_field_integrates_to_the_bias(keys):
    found = hp.charge_collection(sensor(**keys))
    assert found.field.sum() * np.diff(found.depth)[0] == pytest.approx(keys["bias"], rel=1e-3)


def stepped(setup, field, pixels, pairs=6000, step=0.01):
    """Each pixel's mean signal from a track through (5, 20), by stepping carriers in time."""
    own, random = setup.sensor, np.random.default_rng(1)
    start = (np.arange(pairs) + 0.5) / pairs * 150
    slopes = np.tan(np.radians([[setup.beam.angle], [setup.beam.angle_y]]))
    signal = np.zeros(len(pixels))
    for carrier, hall in (("electrons", 1.15), ("holes", -0.9)):
        sign = 1 if carrier == own.carriers else -1
        depth, place = start.copy(), [[5], [20]] + slopes * (75 - start)
        # Lifetimes from a low-discrepancy sequence, which converges faster than random ones.
        chance = (np.arange(1, pairs + 1) * (5**0.5 - 1) / 2) % 1
        life = np.minimum(-np.log(chance) / trapping_rate(own, carrier), 25)
        while (moving := np.flatnonzero((life > 0) & (depth > 0) & (depth < 150))).size:
            strength, time = np.maximum(field(depth[moving]), 1e-9), np.minimum(life[moving], step)
            way = velocity(carrier, strength, own.temperature) * time
            way = np.minimum(way, depth[moving] if sign > 0 else 150 - depth[moving])
            mobility = velocity(carrier, strength, own.temperature) / strength * 1e-3  # m²/Vs
            place[0, moving] += sign * way * hall * mobility * own.magnetic_field
            spread = np.sqrt(2 * 8.617e-5 * own.temperature * way / strength)
            place[:, moving] += spread * random.standard_normal((2, len(moving)))
            depth[moving] -= sign * way
            life[moving] -= time
        for index, (col, row) in enumerate(pixels):
            x, y = place[0] - 25 * (col - 159.5), place[1] - 100 * (row - 38.5)
            signal[index] += sign * images(x, y, depth, terms=2).mean()
    return signal


@pytest.mark.parametrize(
    ("keys", "field"),
    [
        ({"doping": 0, "bias": 300}, lambda u: 2 + 0 * u),
        ({"doping": 0, "bias": 300, "carriers": "holes"}, lambda u: 2 + 0 * u),
        ({"field": [[0, 0], [40, 0], [150, 5.5]], "bias": 302.5}, lambda u: (u - 40) / 20),
    ],
)
def test_each_pixel_gets_what_stepped_carriers_give_in_a_magnetic_field(keys, field):
    beam = {"beam.angle": -12, "beam.angle_y": 25, "beam.momentum": 400, "beam.center_x": 5}
    beam |= {"beam.center_y": 20, "beam.spot_x": 0, "beam.spot_y": 0}
    setup = sensor(beam, **COLD | keys, magnetic_field=3.8, trapping="ljubljana", cloud_width=0.01)
    events = Simulator(setup, spectrum=EVEN).run(0, 1, 1, signals=True)
    assert [events.truth.x[0, 0], events.truth.y[0, 0]] == pytest.approx([5, 20], abs=1e-6)
    signals = events.signals[0]
    near = signals[(abs(signals.col - 160) <= 4) & (abs(signals.row - 39) <= 1)]
    secant = math.hypot(1, math.tan(math.radians(12)), math.tan(math.radians(25)))
    fraction = near.charge.to_numpy() / (EVEN.stopping_power * 150 * secant / 3.67)
    expected = stepped(setup, field, list(zip(near.col, near.row, strict=True)))
    assert fraction == pytest.approx(expected, abs=2e-3)
    # No pixel with a signal that matters is left out of the read-out.
    assert fraction[~near.read_out].max(initial=0) < 0.02 * fraction.sum()


def test_the_next_column_gets_a_negative_signal():
    beam = {"beam.momentum": 400, "beam.center_y": 50, "beam.spot_y": 0}
    setup = sensor(beam, **COLD | {"doping": 3e13, "bias": 200})
    events = Simulator(setup, spectrum=EVEN).run(0, 500, 1, signals=True)
    x, signals = events.truth.x[:, 0], events.signals
    central = abs(x % 25 - 12.5) < 2
    beside = (signals.col == x // 25 + 161) & (signals.row == 39)
    fraction = ak.mean(signals.charge[beside][central]) / (EVEN.stopping_power * 150 / 3.67)
    assert fraction == pytest.approx(-0.017, abs=0.005)


def test_the_profile_holds_the_collected_charge_and_its_negative_wings():
    setup = sensor({"beam.angle": 20}, **COLD | {"doping": 3e13, "bias": 200})
    x = np.linspace(-500, 500, 10_001)
    profile = hp.charge_profile(setup, x)
    assert integrate.simpson(profile, x=x) == pytest.approx(0.296, abs=1e-3)
    assert profile[abs(x + 40) < 10].max() < 0 < profile[abs(x - 15) < 10].min()


def test_delta_electrons_induce_their_charge_too(run, total):
    # With no collision above 15 keV, whose electrons go 3 µm, they change next to nothing.
    soft = hp.collision_spectrum(hp.Beam(momentum=5)).below(15e3)
    changes = {f"sensor.{k}": v for k, v in (COLD | {"doping": 3e13, "bias": 200}).items()}
    free = changes | {"sensor.delta_rays": True, "sensor.delta_cut": "2 keV"}
    local, free = (run("pixel", own, n=4000, spectrum=soft) for own in (changes, free))
    assert total(free.signals).mean() == pytest.approx(total(local.signals).mean(), rel=0.015)
    assert total(free.hits).mean() == pytest.approx(total(local.hits).mean(), rel=0.015)


def test_strips_in_separate_rows_induce_nothing_in_other_rows(run, total):
    changes = {f"sensor.{k}": v for k, v in COLD.items()}
    pixels, strips = (run("pixel", changes | {"sensor.separate_rows": s}, n=300) for s in (0, 1))
    assert ak.all(strips.signals.row == np.floor(strips.truth.y[:, 0] / 100 + 39))
    assert total(strips.signals) == pytest.approx(total(pixels.signals), rel=3e-3)


def test_each_plane_has_its_own_fluence(run, total):
    own = {f"planes.1.sensor.{k}": v for k, v in COLD.items()}
    own |= {f"planes.2.sensor.{k}": v for k, v in (COLD | {"fluence": 3e15}).items()}
    new, mixed = run("3master", n=300).signals, run("3master", own, n=300).signals
    setup = hp.Setup.load("3master").replace(own)
    for plane in range(3):
        ratio = np.median(total(mixed[mixed.plane == plane]) / total(new[new.plane == plane]))
        assert ratio == pytest.approx(hp.charge_collection(setup, plane=plane).efficiency, rel=0.01)
    assert ak.all(mixed[mixed.plane == 0].read_out)


@settings(max_examples=15)
@given(
    st.fixed_dictionaries(
        {
            "sensor.pitch_x": st.sampled_from([10, 25, 500]),
            "sensor.pitch_y": st.sampled_from([25, 20_000]),
            "sensor.columns": st.sampled_from([1, 3, 1_000_000]),
            "sensor.rows": st.sampled_from([1, 1000]),
            "sensor.thickness": st.sampled_from([2, 150]),
            "sensor.separate_rows": st.booleans(),
            "sensor.fluence": st.sampled_from([1e6, 1e15, 1e18]),
            "sensor.doping": st.sampled_from([0, 1e16]),
            "sensor.bias": st.sampled_from([1e-3, 500]),
            "beam.angle": st.sampled_from([-70, 0, 30]),
            "beam.angle_y": st.sampled_from([-20, 0]),
            "beam.tracks": st.sampled_from([0.5, 20]),
        }
    )
)
def test_any_irradiated_sensor_gives_the_same_hits_however_they_are_made(changes):
    effects = {"sensor.delta_rays": True, "sensor.carrier_statistics": True, "beam.spot_x": 60}
    effects |= {"sensor.magnetic_field": 2, "readout.crosstalk": 0.05, "beam.spot_y": 100}
    setup = hp.Setup.load("pixel").replace(effects | changes)
    simulator = Simulator(setup)
    events = simulator.run(0, 6, 1, signals=True)
    assert ak.array_equal(simulator.run(2, 6, 1).hits, events.hits[2:])
    assert ak.array_equal(hp.digitise(events.signals, setup, seed=1), events.hits)
    signals = events.signals
    assert ak.all((signals.col >= 0) & (signals.col < setup.sensor.columns))
    assert ak.all((signals.row >= 0) & (signals.row < setup.sensor.rows))
    assert ak.all(np.isfinite(signals.charge) & (signals.plane == 0))
    address = ak.sort(signals.col * 1e6 + signals.row)
    assert ak.all(address[:, 1:] != address[:, :-1])
