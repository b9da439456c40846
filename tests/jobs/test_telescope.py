"""`analyse`, `align` and `track` on files: simulated here, simulated elsewhere, and measured."""

import json
from pathlib import Path

import awkward as ak
import numpy as np
import pyarrow.parquet as pq
import pytest
import uproot
from handmade import by_code
from release.interface import printed

import hepposition as hp
from hepposition.detector.geometry import pose_of

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
TESTBEAM = Path(__file__).parents[2] / "testbeam"
NOMINAL = hp.Setup.load("telescope")
TOY = {"beam.momentum": 5, "telescope.air": True}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    true = NOMINAL.replace({"planes.2.offset_x": 800, "planes.3.rotation": 1, "beam.tracks": 2})
    return hp.jobs.simulate(
        true, 3000, tmp_path_factory.mktemp("telescope") / "run.root", seed=1
    ).output


def test_command_job_and_memory_give_one_result_for_any_chunks_and_workers(run, monkeypatch):
    expected = json.loads(json.dumps(hp.jobs.analyse(run, NOMINAL).to_dict()))
    assert printed("analyse", run, "--setup", "telescope") == expected
    monkeypatch.setattr("hepposition.chain.source.PART_EVENTS", 700)
    in_memory = hp.analyse(hp.read(run), NOMINAL, executor=hp.jobs.Executor(workers=2))
    assert json.loads(json.dumps(in_memory.to_dict())) == expected


def test_chunks_beyond_the_sample_add_up(run, monkeypatch):
    whole = hp.analyse(events := hp.read(run), NOMINAL, estimator="cog")
    monkeypatch.setattr("hepposition.chain.source.PART_EVENTS", 500)
    monkeypatch.setattr("hepposition.chain.source.SAMPLE_HITS", 50_000)
    one, two = (
        hp.analyse(events, NOMINAL, estimator="cog", executor=hp.jobs.Executor(workers=n))
        for n in (1, 2)
    )
    assert one.planes == two.planes
    assert one.tracks == pytest.approx(whole.tracks, abs=2)
    assert one.planes[3].residual_x == pytest.approx(whole.planes[3].residual_x, rel=2e-3)


def test_tracks_are_written_and_read_back(run, tmp_path):
    written = hp.jobs.track(run, tmp_path / "tracks.root", NOMINAL)
    stored, in_memory = hp.read(written.output), hp.track(hp.read(run), NOMINAL)
    assert ak.array_equal(stored.crossings, in_memory.crossings)
    assert stored.setup == in_memory.setup
    with uproot.open(written.output) as file:
        assert file["events"]["ntrack"].array(library="np").sum() == written.details["tracks"]
    # The incoming line meets the first plane where its cluster is.
    first = stored.crossings[stored.crossings.plane == 0]
    found = first.cluster >= 0
    assert ak.std(stored.tracks.x[found] - stored.clusters.x[first.cluster[found]], axis=None) < 2
    assert ak.mean(stored.tracks.chi2 / stored.tracks.ndf, axis=None) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("name", ["aligned.toml", "aligned.geo"])
def test_a_written_alignment_serves_as_it_is(run, tmp_path, name):
    masked = NOMINAL.replace({"planes.1.mask": [[5, 6], [7, -1]]})
    result = hp.jobs.align(run, tmp_path / name, masked, estimator="cog")
    loaded = hp.Setup.load(result.output)
    assert loaded.planes[1].mask == ((5, 6), (7, -1))
    for index in range(7):
        np.testing.assert_allclose(
            *(pose_of(each, index).to_global(4000, 3000) for each in (loaded, result.setup)),
            atol=1e-4,
        )
    width = loaded.planes[2].resolution_x or float(
        loaded.planes[2].corryvreckan["spatial_resolution"].split("um")[0]
    )
    assert width == pytest.approx(2.84, rel=0.1)
    with pytest.raises(hp.InputError, match="ending says what to write"):
        hp.jobs.align(run, tmp_path / "aligned.root")


@pytest.mark.usefixtures("unsaved")
def test_the_report_has_its_plots_and_keeps_names_as_text(run, tmp_path):
    named = NOMINAL.replace({"planes.3.name": "<b>$x$"})
    result = hp.jobs.analyse(run, named, estimator=["cog", "corrected"], report=tmp_path)
    page = (tmp_path / "index.html").read_text("utf-8")
    assert ("<b>$x" not in page, page.count("<img")) == (True, len(hp.plots(result)))
    with uproot.open(tmp_path / "histograms.root") as file:
        stored = file["plane_3/in_pixel_efficiency"].values()
    np.testing.assert_array_equal(stored, result.histograms["plane_3/in_pixel_efficiency"].values())


@pytest.fixture(scope="module")
def toy(reference):
    nominal = hp.Setup.load(reference("toy-telescope/nominal.geo")).replace(TOY)
    return nominal, hp.read(reference("toy-telescope/hits.root"), nominal)


def test_the_independent_toy_telescope(toy):
    nominal, events = toy
    result = hp.analyse(events, nominal, estimator="cog")
    for plane in (result.planes[index] for index in (1, 2, 4, 5)):
        assert (plane.resolution_x, plane.resolution_y) == pytest.approx((2.79, 2.79), rel=0.04)
    dut = result.planes[3]
    assert dut.resolution_x == pytest.approx(3.20, rel=0.05)
    assert abs(dut.efficiency - 0.9905) < 2 * dut.efficiency_error
    assert (result.scattering_scale, result.findings) == (pytest.approx(1, abs=0.03), ())


def misalignment(setup, exact, planes=(0, 1, 2, 4, 5, 6)):
    """The rms shift in µm and rotation in mrad, without the weak modes."""
    points = np.random.default_rng(0).normal(0, 2000, (2000, 2))
    moves = np.zeros((2000, 2, 3))
    moves[:, :, :2], moves[:, :, 2] = np.eye(2), points[:, ::-1] * [-1e-3, 1e-3]
    wrong = []
    for index in planes:
        local = pose_of(exact, index).crossing(np.pad(points, ((0, 0), (0, 1))), [0, 0, 1])
        shifts = pose_of(setup, index).to_global(*local.T)[:, :2] - points
        wrong.append(np.linalg.lstsq(moves.reshape(-1, 3), shifts.ravel())[0])
    line = np.vander([exact.planes[index].z for index in planes], 2)
    left = wrong - line @ np.linalg.lstsq(line, wrong)[0]
    return np.sqrt([np.mean(left[:, :2] ** 2), np.mean(left[:, 2] ** 2)])


def test_the_toy_telescopes_tracks_and_alignment_against_its_truth(toy, reference):
    nominal, events = toy
    tracked = hp.track(events, nominal)
    truth = pq.read_table(reference("toy-telescope/dut_truth.parquet")).to_pydict()
    true = ak.unflatten(
        ak.zip({"x": truth["x"], "y": truth["y"]}),
        np.bincount(truth["event"], minlength=len(events)),
    )
    found, known = ak.unzip(ak.cartesian([tracked.crossings[tracked.crossings.plane == 3], true]))
    near = np.hypot(found.x - known.x, found.y - known.y) < 30
    # The planes miss nothing, so a track within these µm has a hit in all six.
    within = (abs(true.x) < 9000) & (abs(true.y) < 4500)
    whole = near & (tracked.tracks.ndf[found.track] == 8)
    whole = whole & (abs(known.x) < 9000) & (abs(known.y) < 4500)
    assert 0.995 < ak.sum(whole) / ak.sum(within) < 1.001
    for name in "xy":
        errors = ak.flatten((found[name] - known[name])[near])
        assert hp.reduced_rms(errors).value < 2.45
        assert hp.reduced_rms(
            errors / ak.flatten(found[f"{name}_err"][near])
        ).value == pytest.approx(1, abs=0.05)

    exact = hp.Setup.load(reference("toy-telescope/true.geo"))
    theirs = hp.Setup.load(reference("corryvreckan/aligned_by_corryvreckan.geo"))
    assert (misalignment(tracked.setup, exact) < misalignment(theirs, exact)).all()


def test_the_measured_mimosa26_run(reference):
    file, setup = (
        reference("mimosa26-datura/clusters.parquet"),
        hp.Setup.load(TESTBEAM / "mimosa26-datura.toml"),
    )
    inner = hp.jobs.analyse(file, setup).planes[1:5]
    mean = np.mean([(plane.resolution_x, plane.resolution_y) for plane in inner])
    assert 3.0 < mean < 3.9
    assert all(0.05 < plane.resolution_x_systematic < 0.5 for plane in inner)
    three = hp.jobs.resolution(file, setup)
    assert (three.scattering_method, by_code(three)["more-planes"]["figures"]) == (
        "tracks",
        {"planes": [0, 1, 2]},
    )
    assert abs(three.intrinsic_resolution - mean) < three.intrinsic_resolution_systematic < 1


def test_corryvreckans_dut_tree(reference):
    setup = hp.Setup.load(reference("corryvreckan/aligned_by_corryvreckan.geo"))
    result = hp.jobs.analyse(reference("corryvreckan/treewriterdut.root"), setup, estimator="cog")
    assert (result.tracks, result.planes[3].efficiency) == (17_225, None)
    assert result.planes[3].residual_x == pytest.approx(4.11, rel=0.02)
    assert by_code(result).keys() == {"pointing-included", "no-efficiency"}
