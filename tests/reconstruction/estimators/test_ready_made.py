"""Positions that come with no sizes and no charges, and estimators that lose against `cog`."""

import math
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from handmade import hits_at, simulated_clusters, straight_tracks, telescope, true_errors
from hypothesis import given
from hypothesis import strategies as st
from reconstruction.expect import among, finds, ready_made

import hepposition as hp
from hepposition.findings import collect
from hepposition.reconstruction.estimators.cumulative import BINS, flattened_without_sizes

SETUPS = Path(__file__).parents[3] / "testbeam"


def rms(clusters):
    return hp.reduced_rms(true_errors(clusters)[0]).value


@pytest.fixture(scope="module")
def pixel():
    setup = hp.Setup.load("pixel").replace({"beam.angle": 3})
    clusters = simulated_clusters(setup, 20_000)
    return setup, clusters, hp.calibrate(clusters, setup, errors=False).apply(clusters)


def test_without_sizes_the_correction_is_that_with_them(pixel):
    setup, clusters, corrected = pixel
    bare = ready_made(clusters, setup)
    placed = hp.calibrate(bare, setup, errors=False).apply(bare)
    assert rms(corrected) < 0.85 * rms(clusters)
    assert rms(placed) == pytest.approx(rms(corrected), rel=0.02)
    assert ak.mean(placed.x - placed.x_cog) == pytest.approx(0, abs=0.01)
    assert ak.ptp((placed.x - placed.x_cog)[clusters.size_x == 1]) < 1e-9


# Off the grid; with the spike on a pixel's border; and split in two by rounding to 0.4 µm.
@pytest.mark.parametrize(("shift", "step"), [(-5, None), (12.5, None), (0.01221, 1e-4), (0, 0.4)])
def test_neither_the_origin_nor_rounding_spoils_it(pixel, shift, step):
    setup, clusters, corrected = pixel
    bare = ready_made(clusters, setup, shift=shift, step=step)
    placed = hp.calibrate(bare, setup, errors=False).apply(bare)
    assert rms(placed) == pytest.approx(rms(corrected), rel=0.02)
    assert abs(true_errors(placed)[0].mean()) < 0.3


@given(st.integers(0, 2**32), st.integers(0, 4))
def test_the_curve_never_falls_and_moves_nothing_by_more_than_a_pitch(seed, spikes):
    random = np.random.default_rng(seed)
    counts = random.poisson(3, BINS + 1)
    counts[random.integers(BINS + 1, size=spikes)] += random.integers(3000, size=spikes)
    curve = flattened_without_sizes(counts)
    assert np.diff(curve).min() > -1e-12
    assert abs(curve - np.linspace(-0.5, 0.5, BINS + 1)).max() < 1


@pytest.mark.parametrize("estimator", ["corrected", "per-size"])
def test_simulated_uncertainties_know_that_the_sizes_are_missing(pixel, estimator):
    setup, clusters, corrected = pixel
    bare = ready_made(clusters, setup)
    placed = hp.calibrate(bare, setup, estimator=estimator).apply(bare)
    errors, flat = true_errors(placed)
    assert rms(placed) == pytest.approx(rms(corrected), rel=0.02)
    single = true_errors(clusters)[1].size_x == 1
    for part in (single, ~single):
        assert np.std((errors / flat.x_err)[part]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("sizes", [True, False])
def test_learned_on_positions_alone_finds_what_no_cumulative_can(sizes, tmp_path):
    # The bias along x changes its sign with the in-pixel position along y.
    setup = telescope(**{"beam.momentum": 1e5, "telescope.material": 0.001})
    true = straight_tracks(10_000, sigma=0, divergence=3e-3)
    seen = true + np.random.default_rng(1).normal(0, 0.7, true.shape)
    seen[:, 0] += 2 * np.cos(2 * np.pi * seen[:, 1] / 25) * np.sin(2 * np.pi * true[:, 0] / 25)
    clusters = hp.cluster(hits_at(seen), setup)
    clusters = clusters[ak.argsort(clusters.plane)]
    clusters["x_true"], clusters["y_true"] = (ak.from_regular(true[:, a, :, 0].T) for a in (0, 1))
    bare = ready_made(clusters, setup, sizes=sizes)
    with collect(mute=True):
        made = hp.calibrate(bare, setup, estimator="learned")
        hp.save_calibration(made, tmp_path / "c.root")
        placed = hp.load_calibration(tmp_path / "c.root").apply(bare)
        corrected = hp.calibrate(bare, setup, errors=False).apply(bare)
    assert rms(placed) < 0.8 * rms(corrected)


@pytest.fixture(scope="module")
def uneven():
    """Exact positions of tracks that crowd at the pixels' centres, which no correction may undo."""
    points = straight_tracks(6000, sigma=0.5, divergence=3e-3)
    points[:, 0] += 4 * np.sin(2 * np.pi * points[1, 0] / 25)
    return hp.cluster(hits_at(points), telescope())


def test_an_estimator_that_is_worse_than_cog_says_so_also_from_its_file(uneven, tmp_path):
    with finds("worse-than-cog", planes_x=[0, 1, 2], estimator="corrected") as findings:
        made = hp.calibrate(uneven, telescope(), errors=False)
    figures = among(findings, "worse-than-cog")[0].figures
    assert figures["cog_width"] == pytest.approx(0.5 * math.sqrt(1.5), rel=0.05)
    hp.save_calibration(made, tmp_path / "c.root")
    with finds("worse-than-cog", width=figures["width"]):
        assert hp.load_calibration(tmp_path / "c.root").fallbacks == ()


def test_learned_falls_back_to_cog_where_that_is_better(uneven):
    with finds("estimator-fallback", fallback="cog", planes_x=[0, 1, 2]) as findings:
        placed = hp.calibrate(uneven, telescope(), estimator="learned", errors=False).apply(uneven)
    assert ak.all(placed.x == placed.x_cog)
    assert not among(findings, "worse-than-cog")


def measured(reference, setup, file, *estimators):
    with collect(mute=True):
        setup = hp.Setup.load(SETUPS / setup)
        return hp.jobs.side_by_side(reference(file), setup, estimators=["cog", *estimators])


def test_foot_run_4313_gains_with_no_sizes(reference):
    file = "foot/MSD_Align_data_00004313.root"
    results = measured(reference, "foot-4313.toml", file, "corrected")
    assert results["corrected"].reduced_rms < 0.88 * results["cog"].reduced_rms
    assert not among(results.findings, "worse-than-cog")


def test_foot_run_3863_reports_its_loss_and_learned_avoids_it(reference):
    file = "foot/MSD_Align_data_00003863.root"
    results = measured(reference, "foot-3863.toml", file, "corrected", "learned")
    # With NumPy and a tighter selection: 45.58 and 46.40 µm.
    loss = results["corrected"].reduced_rms / results["cog"].reduced_rms
    assert loss == pytest.approx(46.40 / 45.58, abs=0.005)
    assert among(results["corrected"].findings, "worse-than-cog")
    assert results["learned"].reduced_rms <= results["cog"].reduced_rms


def test_three_unlike_layers_of_a_gas_detector_each_learn_their_own(reference):
    results = measured(reference, "xyu.toml", "xyu/xyu.root", "learned")
    cog, learned = (hp.reduced_rms(r.residuals, cut=math.inf) for r in results.values())
    # Of 18 247 triplets, these are clear of six strips that have no hit in the beam, and of one
    # that has 14 between neighbours with 160 and 138.
    assert learned.kept == 16_138
    assert learned.value < 0.55 * cog.value
