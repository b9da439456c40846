import awkward as ak
import hist
import numpy as np
import pytest
from handmade import hits_of, simulated_clusters, telescope, true_errors
from hypothesis import given
from hypothesis import strategies as st
from reconstruction.expect import finds

import hepposition as hp

ONE = telescope(z=[0])


def biased(true, pitch):
    """A monotonic bias within each pixel, whose centres are the multiples of the pitch."""
    return true - 0.1 * pitch * np.sin(2 * np.pi * true / pitch)


def test_a_known_bias_is_removed():
    true = np.random.default_rng(1).uniform(-500, 500, 100_000)
    assert np.std(biased(true, 50) - true) > 3.5
    assert np.std(hp.correct(biased(true, 50) + 7, 50, origin=7) - 7 - true) < 0.1


def test_a_sloping_true_distribution():
    # The inverse cumulative of the density 1 + 1.2 x on (−1/2, 1/2).
    true = (np.sqrt(0.16 + 2.4 * np.linspace(0.001, 0.999, 20_000)) - 1) / 1.2
    assert abs(hp.correct(biased(true, 1), 1) - true).max() > 0.1
    found = hp.correct(biased(true, 1), 1, true_density=lambda x: 1 + 1.2 * x)
    assert abs(found - true).max() < 0.005


def test_the_slope_of_a_profile_is_that_of_its_folded_tracks():
    x = np.linspace(0, 1000, 1_000_001)[:-1] + 5e-4
    density = np.exp(-0.5 * ((x - 900) / 400) ** 2)
    profile = hist.Hist.new.Regular(40, 0, 1000).Double().fill(x, weight=density)
    slope, level = np.polyfit(x % 25 - 12.5, density, 1)
    assert hp.in_pixel_slope(profile) == pytest.approx(slope / level, rel=0.02)


def test_ties_get_their_mid_rank():
    # Shares: 1/8 on each border, 1/8 at −1/4, 1/2 at the centre, 1/8 at 1/4.
    positions = np.repeat([-0.5, -0.25, 0, 0.25, 2.5], [0, 500, 2000, 500, 1000])
    assert np.unique(hp.correct(positions, 1)).tolist() == [-0.3125, 0, 0.3125, 2.5]


@given(st.integers(0, 2**32))
def test_the_correction_keeps_order_and_pixel(seed):
    random = np.random.default_rng(seed)
    positions = np.sort(random.integers(-9, 9, 1500) + random.beta(2, 5, 1500).round(1) - 0.49)
    corrected = hp.correct(positions, 1)
    assert np.all(np.diff(corrected) >= 0)
    assert np.all(abs(corrected - np.round(positions)) <= 0.5)


def pairs_and_singles(singles, pairs, faint=0):
    events = [[(0, 100 + i % 9, 9, 100)] for i in range(singles)] + [
        [(0, 50 + i % 9, 9, 2)] for i in range(faint)
    ]
    events += [[(0, 100, 9, 75), (0, 101, 9, 25)], [(0, 99, 9, 25), (0, 100, 9, 75)]] * (pairs // 2)
    return hp.cluster(hits_of(*events), ONE)


@pytest.mark.parametrize("faint", [0, 900])
def test_size_one_is_the_step_and_noise_is_no_part_of_it(faint):
    clusters = pairs_and_singles(600, 400, faint)
    placed = hp.calibrate(clusters, ONE, errors=False).apply(clusters)
    # The pairs at ±1/4 hold the ranks 0 to 0.2 and 0.8 to 1.
    assert (placed.x[[0, -2, -1], 0] / 25 + 199.5).tolist() == pytest.approx([100, 100.4, 99.6])
    assert np.isnan(placed.x_err[0, 0])


def test_too_few_clusters_stay_uncorrected():
    clusters = pairs_and_singles(60, 40)
    with finds("too-few-clusters"):
        placed = hp.calibrate(clusters, ONE, errors=False).apply(clusters)
    assert ak.all(placed.x == clusters.x_cog)
    assert ak.all(placed.flags == 12)


@pytest.fixture(scope="module")
def pixel():
    setup = hp.Setup.load("pixel").replace({"beam.angle": 25})
    return setup, simulated_clusters(setup, 20_000)


def test_merged_halves_equal_the_whole(pixel):
    setup, clusters = pixel
    whole, first, second = (
        hp.calibrate(part, setup, errors=False)
        for part in (clusters, clusters[:7000], clusters[7000:])
    )
    assert ak.all((first + second).apply(clusters).x == whole.apply(clusters).x)


@pytest.mark.parametrize("estimator", ["cog", "corrected", "per-size", "head-tail"])
def test_a_saved_calibration_gives_the_same_positions(pixel, estimator, tmp_path):
    setup, clusters = pixel
    made = hp.calibrate(clusters, setup, estimator=estimator)
    hp.save_calibration(made, tmp_path / "calibration.root")
    loaded = hp.load_calibration(tmp_path / "calibration.root")
    assert "simulation" in loaded.error_source
    for field in ("x", "y", "x_err", "y_err", "flags"):
        assert ak.all(made.apply(clusters)[field] == loaded.apply(clusters)[field])


def test_other_conditions(pixel):
    setup, clusters = pixel
    calibration = hp.calibrate(clusters, setup, errors=False)
    with pytest.raises(hp.InputError, match="pitch"):
        calibration.apply(clusters, setup.replace({"sensor.pitch_x": 50}))
    for key, value in (("beam.angle", 10), ("readout.threshold", 900)):
        with finds("calibration-conditions", condition=key.split(".")[1], setup=value):
            calibration.apply(clusters, setup.replace({key: value}))


@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
@pytest.mark.parametrize("angle", [0, 5, 8.75, 15, 17.5, 20, 30])
def test_per_size_and_head_tail_are_no_worse_than_corrected(angle):
    setup = hp.Setup.load("pixel").replace({"beam.angle": angle, "sensor.bias": 120})
    clusters, rms = simulated_clusters(setup, 50_000), {}
    for name in ("corrected", "per-size", "head-tail"):
        calibration = hp.calibrate(clusters, setup, estimator=name, errors=False)
        errors, flat = true_errors(calibration.apply(clusters))
        rms[name] = errors[flat.charge < 22_000 / np.cos(np.radians(angle))].std()
    assert rms["per-size"] < 1.02 * rms["corrected"]
    assert rms["head-tail"] < (4.3 if angle == 30 else 1.02 * rms["corrected"])


def test_head_tail_leaves_clusters_that_diffusion_made_long():
    setup = hp.Setup.load("pixel").replace({"sensor.pitch_x": 3, "sensor.columns": 4000})
    clusters = simulated_clusters(setup, 5000)
    assert ak.mean(clusters.size_x) > 2.7
    with finds("estimator-fallback", reason="short-clusters"):
        placed = hp.calibrate(clusters, setup, estimator="head-tail", errors=False).apply(clusters)
    assert ak.all(placed.x == hp.calibrate(clusters, setup, errors=False).apply(clusters).x)


def test_a_pencil_beam_is_warned_of():
    setup = hp.Setup.load("toy").replace({"beam.spot_x": 5})
    with finds("narrow-beam", direction="x"):
        hp.calibrate(simulated_clusters(setup, 2000), setup, errors=False)


def test_clusters_of_another_gain_are_warned_of(pixel):
    setup, clusters = pixel
    calibration = hp.calibrate(clusters, setup, errors=False)
    with finds("calibration-clusters", ratio=pytest.approx(1.3, abs=0.02)):
        calibration.apply(ak.with_field(clusters, 1.3 * clusters.charge, "charge"), setup)


def test_per_size_falls_back_where_its_simulation_is_wrong():
    setup = hp.Setup.load("3master")
    clusters = simulated_clusters(setup, 10_000)
    with finds("estimator-fallback", reason="worse"):
        wrong = hp.calibrate(clusters, setup.replace({"beam.angle": 4}), estimator="per-size")
    assert ak.all(
        wrong.apply(clusters).x == hp.calibrate(clusters, setup, errors=False).apply(clusters).x
    )
