"""The likelihood fit, against the exact posterior and against the truth of simulated runs."""

import numpy as np
import pytest
import telescopes
import toy_beam
import track_fits
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr
from toy_beam import DUT
from track_fits import COARSE_BINARY, LIKELIHOOD, STIFF_DIVERGENT_BEAM

import hepposition as hp
from hepposition.chain import conditions_file
from hepposition.chain.analysis import analysis_of
from hepposition.chain.preparation import Request, prepare_run
from hepposition.chain.source import RunInput
from hepposition.common.ragged import Flat
from hepposition.testbeam.methods.choice import TRACKS
from hepposition.testbeam.quality.intervals import AlignmentShifts
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks
from hepposition.testbeam.tracking.layout import layout_of
from hepposition.testbeam.tracking.likelihood import unbiased_fits
from hepposition.testbeam.tracking.responses import (
    HitResiduals,
    HitResponses,
    groups_of_hits,
    measure_responses,
)

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.AnalysisWarning")

LAYOUT = layout_of(telescopes.layout())
NO_KINKS = np.zeros(len(LAYOUT.node_s))
HALF_WIDTH = 20.0
BLUR = 2.0
SIGMA = np.hypot(HALF_WIDTH / np.sqrt(3), BLUR)


def box_hits(random, count):
    """Return the hits of tracks along the axis, in planes whose response is a blurred box."""
    shape = (count, 7, 2)
    position = random.uniform(-HALF_WIDTH, HALF_WIDTH, shape) + random.normal(0, BLUR, shape)
    return TrackHits(position, np.full(shape, SIGMA**2))


def fit_boxes(hits):
    responses = HitResponses.gaussian(7)
    responses.half_width[:] = HALF_WIDTH / SIGMA
    responses.blur[:] = BLUR / SIGMA
    return unbiased_fits(LAYOUT, NO_KINKS, hits, responses, np.zeros(hits.position.shape, np.uint8))


def test_predictions_are_close_to_the_exact_posterior():
    hits = box_hits(np.random.default_rng(0), 100)
    # Sum over a grid of straight lines, by their position at the DUT and their slope.
    lever = (LAYOUT.s - LAYOUT.s[DUT]) / np.ptp(LAYOUT.s)
    at_dut, slope = np.meshgrid(np.linspace(-30, 30, 61), np.linspace(-90, 90, 61))
    lines = at_dut.reshape(-1, 1) + slope.reshape(-1, 1) * np.delete(lever, DUT)
    distance = abs(lines - np.delete(hits.position[:, None, :, 0], DUT, axis=2))
    posterior = ndtr((HALF_WIDTH - distance) / BLUR).prod(axis=2)
    posterior /= posterior.sum(axis=1, keepdims=True)
    mean = posterior @ at_dut.ravel()
    variance = posterior @ at_dut.ravel() ** 2 - mean**2

    fit = fit_boxes(hits)
    plain = fit_tracks(LAYOUT, NO_KINKS, hits)
    assert np.std(fit.predicted[:, DUT, 0] - mean) < np.std(plain.predicted[:, DUT, 0] - mean) / 3
    assert np.median(fit.variance[:, DUT, 0] / variance) == pytest.approx(1, abs=0.15)
    assert np.corrcoef(fit.variance[:, DUT, 0], variance)[0, 1] > 0.9


@settings(max_examples=10, deadline=None)
@given(seed=st.integers(0, 10**6), station=st.integers(0, 6), missing=st.integers(0, 6))
def test_a_planes_prediction_does_not_depend_on_its_own_hit(seed, station, missing):
    random = np.random.default_rng(seed)
    hits = box_hits(random, 20)
    hits.position[::2, missing] = np.nan
    before = fit_boxes(hits)
    hits.position[:, station] += random.normal(0, 15, (20, 2))
    after = fit_boxes(hits)
    np.testing.assert_array_equal(after.predicted[:, station], before.predicted[:, station])
    np.testing.assert_array_equal(after.variance[:, station], before.variance[:, station])
    assert np.isfinite(after.predicted).all()
    assert (after.predicted != before.predicted).any() == (station != DUT)


def test_the_box_comes_from_the_share_and_the_blur_from_the_residuals():
    random = np.random.default_rng(1)
    count = 4000
    pointing = 3.0
    # Single pixels have four fifths of a pitch of 50 µm. The others have a biased, narrow peak.
    is_single = random.random(count) < 0.8
    box = random.uniform(-20, 20, count) + random.normal(0, 4, count)
    error = np.where(is_single, box, random.normal(1.5, 2, count))
    variance = np.where(is_single, 20**2 / 3 + 4**2, 2**2)
    hits = HitResiduals(
        residual=error + random.normal(0, pointing, count),
        track_variance=np.full(count, pointing**2),
        hit_variance=variance,
        pixel=np.where(is_single, 0, random.uniform(0.44, 0.56, count)),
        group=np.where(is_single, 0, 12),
    )
    found = HitResponses(*(column[0, 0] for column in HitResponses.gaussian(1)))
    measure_responses(hits, 50.0, found)
    assert found.half_width[0] * variance.max() ** 0.5 == pytest.approx(20, abs=0.5)
    assert found.blur[0] * variance.max() ** 0.5 == pytest.approx(4, abs=1)
    assert found.mean[[0, 12]] == pytest.approx([0, 1.5], abs=0.4)


@pytest.fixture(scope="module")
def coarse():
    planes = toy_beam.around(telescope=COARSE_BINARY)
    run = toy_beam.make_run(planes, 6000, **STIFF_DIVERGENT_BEAM)
    return run, track_fits.tracked_with_both_fits(run.hits, run.setup)


def test_coarse_binary_planes_point_better_with_right_pulls(coarse):
    run, both = coarse
    for plane in range(7):
        plain, likelihood = (track_fits.true_errors(run, tracked, plane) for tracked in both)
        assert likelihood.width < (0.96 if plane == DUT else 1) * plain.width
        assert likelihood.pull == pytest.approx(1, abs=0.1)


def test_the_tracks_lines_are_better_too(coarse):
    run, both = coarse
    widths = []
    for tracked in both:
        event = np.repeat(np.arange(len(tracked)), np.diff(Flat(tracked.tracks).offsets))
        true = run.truth[0].position[event]
        # A plane in the true and the aligned frame differs by a shift and a small rotation.
        design = np.column_stack([true, np.ones(len(true))])
        found = Flat(tracked.tracks)["x"]
        widths.append(np.std(found - design @ np.linalg.lstsq(design, found)[0]))
    assert widths[1] < 0.98 * widths[0]


def analysed_with_saved_conditions(run, file):
    executor = hp.jobs.Executor()
    source = RunInput.of_events(hp.Events(hits=run.hits), run.setup.replace(LIKELIHOOD), executor)
    prepared = prepare_run(source, Request(TRACKS, ["corrected"]), executor)
    conditions_file.save_conditions(prepared.conditions, file)
    return analysis_of(prepared.with_conditions(conditions_file.load_conditions(file)))


def test_the_duts_figures_are_right_and_consistent(coarse, tmp_path):
    run, both = coarse
    plain, likelihood = (track_fits.true_errors(run, tracked, DUT) for tracked in both)
    before = hp.analyse(run.hits, run.setup).planes[DUT]
    result = analysed_with_saved_conditions(run, tmp_path / "conditions.root")
    dut = result.planes[DUT]
    assert dut.resolution_x == pytest.approx(before.resolution_x, rel=0.002)
    assert dut.residual_x < before.residual_x
    assert np.hypot(dut.resolution_x, dut.pointing_x) == pytest.approx(dut.residual_x, rel=0.01)
    assert dut.pointing_x == pytest.approx(likelihood.width, rel=0.07)
    (note,) = (finding for finding in result.findings if finding.code == "likelihood-fit-gain")
    true_gain = 1 - likelihood.width / plain.width
    stated_gain = np.mean(note.figures["gain"][DUT])
    assert abs(stated_gain - true_gain) < 2 * np.mean(note.figures["gain_error"][DUT])


def test_alignment_shifts_leave_the_groups_as_they_are(coarse):
    run, (tracked, _) = coarse
    clusters = tracked.clusters[:100]
    terms = np.zeros((1, 7, 2, 3))
    terms[..., 0] = np.random.default_rng(0).uniform(-100, 100, (7, 2))
    shifted = AlignmentShifts(np.zeros(1, int), terms).applied(clusters, np.arange(100))
    index = np.arange(len(Flat(clusters)))[:, None]
    groups = [groups_of_hits(Flat(each), run.setup, index) for each in (clusters, shifted)]
    assert (groups[0] == groups[1]).mean() > 0.999


@pytest.mark.parametrize("seed", range(2))
def test_it_is_no_worse_in_a_random_set_up(seed):
    run = track_fits.random_run(seed, 2500)
    both = track_fits.tracked_with_both_fits(run.hits, run.setup)
    plain, likelihood = (track_fits.true_errors(run, tracked, DUT) for tracked in both)
    assert likelihood.width <= plain.width
    assert likelihood.pull == pytest.approx(1, abs=0.15)


def gaussian_hits():
    setup = telescopes.layout()
    return telescopes.run(setup, 1500, seed=1).clusters, setup


def parallel_beam():
    planes = toy_beam.around(telescope=COARSE_BINARY)
    run = toy_beam.make_run(planes, 2000, momentum=120, divergence=1e-5, rotation=0)
    return run.hits, run.setup


@pytest.mark.parametrize(
    ("make", "cause"), [(gaussian_hits, "no significant gain"), (parallel_beam, "so parallel")]
)
def test_without_a_proven_gain_it_is_least_squares_and_says_so(make, cause):
    events, setup = make()
    plain = hp.analyse(events, setup, estimator="cog")
    result = hp.analyse(events, setup.replace(LIKELIHOOD), estimator="cog")
    assert result.planes == plain.planes
    (note,) = (finding for finding in result.findings if finding.code.startswith("likelihood"))
    assert note.code == "likelihood-fit-unused"
    assert cause in note.text
