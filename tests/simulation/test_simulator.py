import pickle
from concurrent.futures import ThreadPoolExecutor

import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hepposition import AnalysisWarning, InputError, Setup
from hepposition.detector.geometry import placement
from hepposition.events import HIT_TYPES, TRUTH_TYPES, concatenate
from hepposition.simulation import Simulator, collision_spectrum, digitise

EVERYTHING = {
    "beam.tracks": 2.5,
    "beam.multiplicity": "poisson",
    "beam.spot_x": 60,
    "beam.spot_y": 100,
    "beam.upstream_material": 0.1,
    "sensor.magnetic_field": 2,
    "readout.crosstalk": 0.05,
    "readout.crosstalk_y": 0.01,
    "readout.gain_spread": 0.05,
    "readout.threshold_spread": 30,
    "readout.dead_pixels": 0.01,
    "readout.noise_hits": 1e-4,
}
BUSY = Setup.load("3master-full").replace(EVERYTHING)


def same(first, second):
    return all(
        ak.array_equal(getattr(first, name), getattr(second, name))
        for name in ("hits", "truth", "signals")
    )


@given(st.integers(0, 2**64 - 1), st.integers(0, 2**40), st.integers(0, 60))
def test_events_do_not_depend_on_the_split(seed, start, split):
    simulator = Simulator(BUSY)
    whole = simulator.run(start, start + 60, seed, signals=True)
    ranges = (start, start + split), (start + split, start + 60)
    parts = [simulator.run(*r, seed, signals=True) for r in ranges]
    assert same(whole, concatenate(parts, len(parts)))
    assert ak.array_equal(simulator.run(start, start + 60, seed).hits, whole.hits)
    assert ak.array_equal(digitise(whole.signals, BUSY, seed=seed, start=start), whole.hits)


def test_seeds_share_no_events():
    simulator = Simulator(Setup.load("pixel"))
    x = np.concatenate([ak.flatten(simulator.run(0, 300, seed).truth.x) for seed in range(30)])
    assert len(np.unique(x)) > 0.998 * len(x)


def test_threads_and_pickles_give_the_same_events():
    simulator = Simulator(BUSY)
    copies = [simulator, simulator, simulator, pickle.loads(pickle.dumps(simulator))]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda own: own.run(0, 3000, 5, signals=True), copies))
    assert all(same(result, results[0]) for result in results[1:])


def test_types(run):
    events = run("3master", n=0)
    for array, types in ((events.hits, HIT_TYPES), (events.truth, TRUTH_TYPES)):
        assert {name: ak.to_numpy(ak.flatten(array[name])).dtype for name in array.fields} == types


@given(
    st.fixed_dictionaries(
        {
            "sensor.pitch_x": st.sampled_from([2, 25, 500]),
            "sensor.pitch_y": st.sampled_from([5, 100, 20_000]),
            "sensor.columns": st.sampled_from([1, 3, 1_000_000]),
            "sensor.rows": st.sampled_from([1, 2, 1000]),
            "sensor.thickness": st.sampled_from([2, 150]),
            "sensor.separate_rows": st.booleans(),
            "beam.angle": st.sampled_from([-85, 0, 30]),
            "beam.angle_y": st.sampled_from([-20, 0, 80]),
            "beam.tracks": st.sampled_from([0.5, 20]),
            "readout.noise": st.sampled_from([0, 275]),
            "readout.threshold": st.sampled_from([0, 660]),
            "readout.noise_hits": st.just(1e-8),
        }
    )
)
@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
def test_hits_are_unique_and_inside_any_sensor(changes):
    setup = BUSY.replace(changes)
    events = Simulator(setup).run(0, 4, 1, signals=True)
    assert ak.array_equal(digitise(events.signals, setup, seed=1), events.hits)
    for pixels in (events.hits, events.signals):
        assert ak.all((pixels.col >= 0) & (pixels.col < setup.sensor.columns))
        assert ak.all((pixels.row >= 0) & (pixels.row < setup.sensor.rows))
        assert ak.all((pixels.charge >= 0) & np.isfinite(pixels.charge))
        address = ak.sort((pixels.plane * 1e6 + pixels.col) * 1e6 + pixels.row)
        assert ak.all(address[:, 1:] != address[:, :-1])


def test_tracks_on_the_same_pixels_add_their_charge(run, total):
    point = {"beam.spot_x": 0, "beam.spot_y": 0}
    soft = collision_spectrum(BUSY.beam).below(1e4)
    one, many = (run("pixel", point | {"beam.tracks": n}, 3, spectrum=soft) for n in (1, 5000))
    assert ak.all(ak.num(many.signals) == ak.num(one.signals))
    assert total(many.signals) / 5000 == pytest.approx(soft.stopping_power * 150 / 3.67, rel=0.01)


def test_the_window_has_the_neighbours_of_every_pixel_with_a_real_share(run):
    signals = run("pixel", {"beam.angle": 32, "beam.angle_y": 10}, n=2000).signals
    strong = signals[signals.charge > 0.03 * ak.sum(signals.charge, axis=1)]
    for index in ("col", "row"):
        assert ak.all(ak.min(signals[index], axis=1) < ak.min(strong[index], axis=1))
        assert ak.all(ak.max(signals[index], axis=1) > ak.max(strong[index], axis=1))


def test_charge_beyond_the_edge_is_lost(run):
    edge = {"beam.spot_x": 10, "beam.center_x": 4000, "beam.angle": 20}
    cut, whole = run("pixel", edge, n=500), run("pixel", edge | {"sensor.columns": 340}, n=500)
    kept = whole.signals[whole.signals.col < 330]
    assert ak.sum(cut.signals.charge) == pytest.approx(ak.sum(kept.charge), rel=1e-5)
    assert ak.array_equal(cut.truth, whole.truth[whole.truth.x <= 4000])


@pytest.mark.parametrize(("kind", "variance"), [("fixed", 0.21), ("poisson", 2.3)])
def test_the_number_of_tracks(run, kind, variance):
    counts = ak.num(run("pixel", {"beam.tracks": 2.3, "beam.multiplicity": kind}).truth)
    assert (ak.mean(counts), ak.var(counts)) == pytest.approx((2.3, variance), rel=0.04)


def test_the_spot(run):
    truth = run("pixel", {"beam.center_x": 300, "beam.spot_x": 200, "beam.spot_y": 500}).truth
    assert (ak.mean(truth.x), ak.std(truth.x), ak.std(truth.y)) == pytest.approx(
        (300, 200, 500), rel=0.02
    )
    assert abs(ak.corr(truth.x, truth.y)) < 0.03


@pytest.mark.parametrize("mounting", ["planes", "whole"])
def test_a_track_along_the_axis_has_one_common_position(mounting):
    changes = {"telescope.material": 0, "beam.divergence": 0, "beam.angle": 3, "beam.spot_x": 200}
    changes |= {"telescope.mounting": mounting, "beam.spot_y": 200, "planes.0.z": "3 cm"}
    changes |= {"planes.0.rotation": 90, "planes.0.tilt_x": 20, "planes.1.mirror_x": True}
    setup = Setup.load("3master").replace(changes | {"planes.2.offset_y": 300})
    truth = ak.to_numpy(Simulator(setup).run(0, 100, 1).truth)
    assert (truth["plane"] == [1, 0, 2]).all()
    common = []
    for own in truth.T:
        matrix, shift = placement(setup, own["plane"][0])
        common.append(np.column_stack([own["x"], own["y"]]) @ matrix.T + shift)
    assert np.ptp(common, axis=0).max() < 1e-9


def test_divergence_tilts_the_track_inside_the_sensor(run):
    changes = {"beam.divergence": 5, "beam.angle": 30, "beam.spot_x": 0, "telescope.material": 0}
    changes |= {"sensor.pitch_x": 4, "sensor.columns": 4000, "planes.1.z": 1000}
    events = run("3master", changes, n=3000)
    x = ak.to_numpy(events.truth[events.truth.plane == 1].x[:, 0])
    angle = x * np.cos(np.radians(30)) / 1000
    assert np.degrees(angle.std()) == pytest.approx(5, rel=0.04)
    # The track's length along x is d tan θ, and so changes by d / cos² θ with the angle.
    own = events.signals[(events.signals.plane == 0) & (events.signals.charge > 200)]
    assert np.polyfit(angle, ak.ptp(own.col, axis=1) * 4.0, 1)[0] == pytest.approx(
        150 / 0.75, rel=0.07
    )


def test_read_out_settings_leave_tracks_and_charges_alone(run):
    changes = {key: value for key, value in EVERYTHING.items() if key.startswith("readout")}
    plain, changed = run("3master", n=500), run("3master", changes | {"readout.noise": 9}, n=500)
    assert ak.array_equal(plain.truth, changed.truth)
    assert ak.array_equal(plain.signals, changed.signals)


def test_each_plane_has_its_own_sensor(run, total):
    changes = {"planes.1.sensor.thickness": 50, "planes.2.readout.threshold": 1e9}
    events = run("3master", changes, n=2000)
    first, second = (np.median(total(events.signals[events.signals.plane == p])) for p in (0, 1))
    assert second / first == pytest.approx(0.31, abs=0.02)
    assert ak.max(events.hits.plane) == 1


def test_separate_rows_share_no_charge(run):
    events = run("pixel", {"sensor.separate_rows": True, "readout.crosstalk_y": 0.2}, n=3000)
    assert ak.all(events.hits.row == np.floor(events.truth.y[:, 0] / 100 + 39))
    assert ak.sum(events.signals.charge) == pytest.approx(
        ak.sum(run("pixel", n=3000).signals.charge)
    )


@pytest.mark.parametrize(
    ("preset", "changes", "message"),
    [
        ("3master", {"planes.2.sensor.bias": 0}, "plane 2"),
        ("toy", {"sensor.fluence": 1e15}, "toy model has no depth"),
        ("pixel", {"sensor.bias": 0, "sensor.doping": 0}, "deplete"),
        ("toy", {"sensor.model": "drift"}, "sensor.thickness, sensor.bias, beam.momentum"),
        ("pixel", {"readout.noise": None, "readout.threshold": None}, "noise, readout.threshold"),
        ("pixel", {"beam.spectrum": "table.dat"}, "spectrum="),
        ("pixel", {"beam.particle": "p", "beam.momentum": 0.1, "beam.angle": 50}, "slow it down"),
        ("toy", {"beam.angle": 10}, "toy model has no depth"),
    ],
)
def test_unusable_set_ups_are_refused(preset, changes, message):
    with pytest.raises(InputError, match=message):
        Simulator(Setup.load(preset).replace(changes))


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"beam.particle": "p", "beam.momentum": 0.13}, "particle-slows-down"),
        ({"beam.momentum": "2 MeV"}, "scattering-in-sensor"),
        ({"beam.angle": 70, "beam.divergence": 5}, "large-divergence"),
        ({"beam.particle": "p", "beam.upstream_material": 0.1}, "upstream-material-ignored"),
    ],
)
def test_the_models_limits_are_warned_of(changes, code):
    with pytest.warns(AnalysisWarning) as caught:
        Simulator(Setup.load("pixel").replace(changes))
    assert [warning.message.finding.code for warning in caught] == [code]


@pytest.mark.parametrize(
    "arguments", [(0, 1, -1), (0, 1, 2**64), (0, 1, 0.5), (2, 1, 0), (-1, 1, 0)]
)
def test_bad_ranges_and_seeds_are_refused(arguments):
    with pytest.raises(InputError, match="whole number"):
        Simulator(Setup.load("toy")).run(*arguments)


def test_signals_of_another_set_up_are_refused(run):
    with pytest.raises(InputError, match="outside"):
        digitise(run("3master", n=5).signals, Setup.load("pixel"), seed=1)
    with pytest.raises(InputError, match="signals=True"):
        digitise(None, Setup.load("pixel"), seed=1)
