"""`learned` from unbiased tracks, held against the truth that it was not given."""

import awkward as ak
import numpy as np
import pytest
from handmade import true_errors
from reconstruction.expect import among
from scipy.spatial import KDTree
from toy_beam import MIMOSA, around, make_run

import hepposition as hp
from hepposition.chain.executor import Executor
from hepposition.chain.preparation import Request, prepare_run
from hepposition.chain.source import RunInput
from hepposition.common.ragged import Flat
from hepposition.events import sliced
from hepposition.findings import collect
from hepposition.reconstruction.estimators.learned import training
from hepposition.testbeam.methods.choice import TRACKS

DUT = 3


def rms(values):
    return hp.reduced_rms(values[np.isfinite(values)]).value


def rms_and_pull(clusters, plane=0, direction="x"):
    errors, flat = true_errors(clusters[clusters.plane == plane], direction)
    return rms(errors), np.nanstd((errors - errors.mean()) / flat[f"{direction}_err"].to_numpy())


def from_other_tracks(events, setup, pointing, stated):
    """The calibration from another program's tracks, which are the truth smeared by `pointing`."""
    truth = Flat(events.truth)
    x, y = np.random.default_rng(0).normal([truth["x"], truth["y"]], pointing)
    none, errors = np.full(len(truth), -1), np.full(len(truth), float(stated))
    crossings = truth.replace(track=none + 1, cluster=none, x=x, y=y, x_err=errors, y_err=errors)
    return from_tracks(hp.Events(events.hits, crossings=crossings), setup)[0]


def from_tracks(events, setup):
    """The calibration that `analyse` makes, and the findings."""
    with collect(mute=True) as findings:
        source = RunInput.of_events(events, setup, Executor(1))
        (made,) = prepare_run(
            source, Request(TRACKS, ["learned"]), Executor(1)
        ).conditions.calibrations
    return made, findings


def one_plane(angle, count):
    setup = hp.Setup.load("pixel").replace({"beam.angle": angle})
    events = hp.simulate(setup, count, seed=1)
    return setup, events, hp.match_truth(hp.cluster(events, setup), events.truth, setup)


@pytest.mark.parametrize("angle", [0, 9, 30])
def test_a_pointing_error_twice_the_resolution_is_in_neither_position_nor_uncertainty(angle):
    setup, events, clusters = one_plane(angle, 15_000)
    ideal = hp.calibrate(clusters, setup, estimator="learned", truth=events.truth, errors=False)
    best, _ = rms_and_pull(ideal.apply(clusters))
    found, pull = rms_and_pull(from_other_tracks(events, setup, 2 * best, 2 * best).apply(clusters))
    assert found == pytest.approx(best, rel=0.04)
    assert pull == pytest.approx(1, abs=0.1)


def test_tracks_with_no_uncertainty_teach_positions_alone():
    setup, events, clusters = one_plane(30, 5000)
    placed = from_other_tracks(events, setup, 4, np.nan).apply(clusters)
    assert rms(true_errors(placed)[0]) < 0.65 * rms(true_errors(clusters)[0])
    assert ak.all(np.isnan(placed.x_err))


def test_at_normal_incidence_the_clusters_tell_the_pointing_that_the_tracks_do_not():
    setup, events, clusters = one_plane(0, 10_000)
    _, pull = rms_and_pull(from_other_tracks(events, setup, 4, np.nan).apply(clusters))
    assert pull == pytest.approx(1, abs=0.1)


def test_it_gains_on_the_tracks_of_corryvreckan(reference):
    setup = hp.Setup.load(reference("corryvreckan/aligned_by_corryvreckan.geo"))
    with collect(mute=True):
        events = hp.read(reference("corryvreckan/treewriterdut.root"), setup)
        results = hp.analyse(events, setup, estimator=["cog", "learned"]).estimators
    cog, learned = (results[name].planes[DUT] for name in ("cog", "learned"))
    # Its tracks point to 2.40 µm, and 1.92 µm is possible: 3.07 µm together.
    assert learned.residual_x == pytest.approx(3.07, rel=0.04)
    assert learned.residual_x_plain < 0.85 * cog.residual_x_plain


def test_unlike_planes_of_a_telescope_each_get_a_model_and_sharpen_the_tracks(monkeypatch):
    # The telescope's planes are then trained on every second event, as in a long run.
    monkeypatch.setattr(training, "_ENOUGH_EXAMPLES", 3000)
    like_dut = hp.Setup.load("telescope").planes[DUT].model_dump(include={"sensor", "readout"})
    changes = {f"planes.{p}.{key}": value for p in (2, 4) for key, value in like_dut.items()}
    changes |= {"planes.2.tilt_x": 30, "planes.3.tilt_x": 9, "planes.4.tilt_x": 20}
    setup = hp.Setup.load("telescope").replace(changes)
    events = hp.simulate(setup, 8000, seed=1)
    made, _ = from_tracks(events, setup)
    clusters = hp.match_truth(hp.cluster(events, setup), events.truth, setup)
    assert len(set(made.tables["learned/model"][0, [1, 2, 3, 4]])) == 4
    for plane, gain in ((2, 0.6), (3, 0.87), (4, 0.75)):
        found, pull = rms_and_pull(made.apply(clusters), plane)
        assert found < gain * rms(true_errors(clusters[clusters.plane == plane])[0])
        assert pull == pytest.approx(1, abs=0.1)


def test_planes_that_repeat_each_others_errors_are_not_learned_from():
    planes = [{"z": 20_000 * plane} for plane in range(5)]
    planes[2]["role"] = "dut"
    changes = {"beam.angle": 0, "beam.momentum": 120, "beam.divergence": "0.03 mrad"}
    setup = hp.Setup.load("3master").replace(changes | {"planes": planes})
    made, findings = from_tracks(hp.simulate(setup, 3000, seed=1), setup)
    assert among(findings, "estimator-fallback", reason="correlated-errors", planes_x=[*range(5)])
    assert not made.tables["learned/from-cog"].any()
    assert not among(findings, "worse-than-cog")


def test_on_an_independent_simulation_it_reaches_trees_that_were_trained_on_truth(reference):
    setup = hp.Setup.load(reference("toy-telescope/nominal.geo"))
    events = sliced(hp.read(reference("toy-telescope/hits.root"), setup), 0, 12_000)
    made, _ = from_tracks(events, setup)
    placed = made.apply(hp.cluster(events, setup))
    dut, truth = (
        Flat(placed[placed.plane == DUT]),
        ak.from_parquet(reference("toy-telescope/dut_truth.parquet")),
    )
    # Each cluster takes its event's nearest track, by the centre of gravity. Noise has none.
    tracks = KDTree(np.column_stack([1e5 * truth.event, truth.x, truth.y / 3]))
    distance, nearest = tracks.query(
        np.column_stack([1e5 * dut.event(), dut["x_cog"], dut["y_cog"] / 3])
    )
    found = {}
    for name in ("x_cog", "x", "y"):
        errors = (truth[name[0]].to_numpy()[nearest] - dut[name])[distance < 80]
        found[name] = rms(errors), (errors - errors.mean()) / dut[f"{name[0]}_err"][distance < 80]
    assert found["x_cog"][0] == pytest.approx(3.20, rel=0.03)
    assert found["x"][0] < 1.04 * 1.92
    with collect(mute=True):
        measured = hp.analyse(events, setup, calibration=made).planes[DUT].resolution_x
    assert measured == pytest.approx(found["x"][0], rel=0.05)
    assert np.nanstd(found["x"][1]) == pytest.approx(1, abs=0.1)
    # Across the wide pitch, size 2 is good to under 1 µm but for rare δ-electrons.
    assert rms(found["y"][1]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("step", [1, 3])
def test_a_part_of_the_events_is_refitted_as_it_is_in_the_whole_run(step):
    run = make_run(around(telescope=MIMOSA.but(efficiency=0.9)), 600, tracks=2, poisson=True)
    with collect(mute=True):
        source = RunInput.of_events(hp.Events(run.hits), run.setup, Executor(1))
        whole = prepare_run(source, Request(TRACKS), Executor(1)).sample.found_tracks.reference()
    random = np.random.default_rng(step)
    shifts = {view: random.normal(0, 2, len(whole.matched(view))) for view in whole.inputs}
    variances = {view: random.uniform(5, 20, len(shift)) for view, shift in shifts.items()}
    expected = whole.refit(shifts, variances, whole.views)
    part = whole.part(step)
    of_part = [{v: each[v][part.rows[v]] for v in each} for each in (shifts, variances)]
    for view, refit in part.reference.refit(*of_part, whole.views).items():
        rows = part.rows[view]
        assert len(rows) == pytest.approx(len(whole.matched(view)) / step, rel=0.2)
        assert refit.change.std() > 0.5
        assert np.ptp(refit.change - expected[view].change[rows]) < 1e-6
        assert refit.noise == pytest.approx(expected[view].noise[rows])
