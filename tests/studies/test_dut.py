import csv
import math

import awkward as ak
import numpy as np
import pytest
import uproot
from handmade import by_code

import hepposition as hp
from hepposition.chain import source
from hepposition.report import page
from hepposition.studies.dut import chosen_plane
from hepposition.testbeam.dut.efficiency import Efficiency
from hepposition.testbeam.dut.result import efficiency_figure

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
THRESHOLD = "planes.3.readout.threshold"
# So high that one track in 20 has no cluster.
HIGH = 6000


@pytest.fixture(scope="module")
def telescope():
    return hp.Setup.load("telescope")


@pytest.fixture(scope="module")
def run(telescope, tmp_path_factory):
    """A misaligned DUT in a magnetic field, with a high threshold and a beam off the axis."""
    changes = {THRESHOLD: HIGH, "planes.3.offset_x": 140, "planes.1.offset_y": -90}
    changes |= {"planes.3.sensor.magnetic_field": 1, "beam.center_x": 500, "beam.spot_y": 600}
    path = tmp_path_factory.mktemp("dut") / "run.root"
    return hp.jobs.simulate(telescope.replace(changes), 5000, path, seed=1).output


def pulls(result):
    return {k: row.difference / row.error for k, row in result.differences.items() if row.error}


def with_tracks(path, setup, pointing, events=6000, seed=0):
    """Write a lone sensor's hits, with tracks from a program that smears the truth."""
    made = hp.simulate(setup, events, seed=seed)
    branches = {name: made.hits[name] for name in ("col", "row", "charge")}
    for name in "xy":
        true = made.truth[name]
        errors = np.random.default_rng([seed, ord(name)]).normal(0, pointing, ak.count(true))
        branches[f"t{name}"] = true + ak.unflatten(errors, ak.num(true))
    with uproot.recreate(path) as file:
        file.mktree("t", {k: v.type.content for k, v in branches.items()}).extend(branches)
    keys = {name: name for name in ("col", "row", "charge")}
    return {"input": keys | {"tree": "t", "track_x": "tx", "track_y": "ty"}}


def test_a_duts_threshold_comes_back_with_beam_alignment_and_efficiency(telescope, run, tmp_path):
    # The telescope's planes need no keys of a simulation.
    start = telescope.replace({"planes.3.sensor.magnetic_field": 1, "planes.0.sensor.bias": 0})
    options = {"events": 20_000, "output": tmp_path / "tuned.toml", "report": tmp_path}
    result = hp.jobs.compare(run, start, fit=THRESHOLD, **options)
    assert abs(result.fit.values[THRESHOLD] - HIGH) < 3.5 * result.fit.errors[THRESHOLD] < 300
    assert (result.method, result.plane, result.fit.error_scale) == ("tracks", 3, 1)
    assert max(map(abs, pulls(result).values())) < 3.5

    dut, rows = hp.jobs.analyse(run, start).planes[3], result.differences
    assert rows["efficiency"].data == pytest.approx(100 * dut.efficiency)
    assert rows["efficiency"].data < 99
    assert efficiency_figure(dut) in repr(result)
    assert result.to_dict()["differences"]["efficiency"]["data_low"] == 100 * dut.efficiency_low
    assert rows["reduced_rms"].data == pytest.approx(dut.residual_x)
    assert rows["cross_reduced_rms"].data == pytest.approx(dut.residual_y)
    assert result.triplets == dut.tracks
    assert rows["median_charge"].error < 0.01 * rows["median_charge"].data

    tuned = hp.Setup.load(tmp_path / "tuned.toml")
    assert tuned.readout_of(3).threshold == result.fit.values[THRESHOLD]
    assert (tuned.beam.center_x, tuned.beam.spot_y) == pytest.approx((500, 600), abs=50)
    assert math.radians(tuned.beam.divergence) == pytest.approx(5e-4, rel=0.05)
    # Against its neighbours, since the telescope as a whole may be sheared.
    beside = (tuned.planes[2].offset_x + tuned.planes[4].offset_x) / 2
    assert tuned.planes[3].offset_x - beside == pytest.approx(140, abs=1)
    assert 'alt="Residuals across:' in (tmp_path / "index.html").read_text("utf-8")


@pytest.mark.parametrize("preset", ["telescope", "3master"])
def test_a_run_too_short_to_be_corrected_is_compared_with_no_correction(preset, tmp_path):
    path = hp.jobs.simulate(hp.Setup.load(preset), 900, tmp_path / "short.root").output
    result = hp.jobs.compare(path, events=3000)
    assert result.estimator == "cog"
    assert abs(pulls(result)["reduced_rms"]) < 3


def test_the_simulations_findings_name_the_dut_by_its_own_index(telescope, run):
    # 150 events are too few for a calibration, and 60 V too little for depletion.
    result = hp.jobs.compare(run, telescope.replace({"planes.3.sensor.bias": 60}), events=150)
    own = [found for found in result.findings if found.text.startswith("In the simulation")]
    assert {found.plane for found in own} == {3}
    assert any("plane 3 (DUT)" in found.text for found in own)


def test_another_programs_tracks_are_compared_whatever_the_chunks(tmp_path, monkeypatch):
    pixel = hp.Setup.load("pixel").replace({"beam.angle": 12, "selection.charge_quantile": 0.9})
    path = tmp_path / "tracks.root"
    setup = pixel.replace(with_tracks(path, pixel.replace({"readout.threshold": 1500}), 4))
    stated = setup.replace({"input.track_x_err": "4", "input.track_y_err": "4"})
    result = hp.jobs.compare(path, stated, fit="readout.threshold", events=10_000)
    fit = result.fit
    assert abs(fit.values["readout.threshold"] - 1500) < 3.5 * fit.errors["readout.threshold"] < 200
    assert max(map(abs, pulls(result).values())) < 3.5
    # A stated pointing is good to 10 %, and is most of this residual.
    row = result.differences["reduced_rms"]
    assert row.simulation_error == pytest.approx(0.1 * 4**2 / row.data, rel=0.1)

    monkeypatch.setattr(source, "SAMPLE_HITS", 1)
    monkeypatch.setattr("hepposition.chain.simulation._CHUNK_EVENTS", 4000)
    wrong = hp.jobs.compare(path, setup, estimator="cog", events=10_000)
    assert "residual-not-compared" in by_code(wrong)
    assert "reduced_rms" not in wrong.differences
    assert pulls(wrong)["mean_cluster_size"] > 10
    assert wrong.simulated_triplets == pytest.approx(9000, rel=0.03)


def test_a_key_that_sets_in_steeply_is_found_and_doubted(tmp_path):
    # Noise does next to nothing until it lifts empty pixels over the threshold.
    pixel = hp.Setup.load("pixel").replace({"beam.angle": 10, "readout.threshold": 1500})
    path, key = tmp_path / "tracks.root", "readout.noise"
    setup = pixel.replace(with_tracks(path, pixel.replace({key: 400}), 2, events=4000))
    result = hp.jobs.compare(path, setup, fit=key, estimator="cog", events=8000)
    assert result.fit.values[key] == pytest.approx(400, abs=100)
    assert by_code(result)["fit-nonlinear"]["figures"]["key"] == key


def test_a_scan_of_a_duts_tilt_finds_its_truth(telescope, tmp_path):
    options = {"estimators": "cog", "events": 3000, "output": tmp_path, "overwrite": True}
    result = hp.jobs.scan(telescope, "planes.3.tilt_x", [0, 10], **options)
    assert (result.method, result.plane, result.optimum["cog"]["value"]) == ("tracks", 3, 10)
    for row in result.rows:
        whole = math.hypot(row["resolution_error"], row["resolution_systematic"])
        assert abs(row["resolution"] - row["true_resolution"]) < 3.5 * whole < 0.6
        assert row["reduced_rms"] == pytest.approx(
            math.hypot(row["true_resolution"], row["pointing"]), rel=0.05
        )
        # The most probable loss in 150 µm is near 11 ke, and the median a little more.
        assert 10_500 < row["collected_charge"] < 13_000
        assert row["efficiency"] > 0.998
    with (tmp_path / "scan.csv").open(encoding="utf-8") as stream:
        written = [float(row["resolution_systematic"]) for row in csv.DictReader(stream)]
    assert written == [row["resolution_systematic"] for row in result.rows]
    again = hp.jobs.scan(telescope, "planes.3.tilt_x", [0, 10], **options)
    assert (again.resumed, again.rows, again.method, again.plane) == (2, result.rows, "tracks", 3)


def test_runs_give_the_efficiency_and_one_with_a_dead_dut_stands(
    telescope, run, tmp_path, monkeypatch
):
    monkeypatch.setattr(page, "write", lambda *_: None)
    dead = tmp_path / "dead.root"
    hp.jobs.simulate(telescope.replace({THRESHOLD: 1e7}), 1500, dead)
    runs = {HIGH: run, 1e7: dead}
    result = hp.jobs.scan(telescope, THRESHOLD, runs=runs, estimators="cog", output=tmp_path)
    good, bad = result.rows
    events = hp.read(run)
    crossed, hit = (ak.any(each.plane == 3, axis=1) for each in (events.truth, events.hits))
    assert good["efficiency"] == pytest.approx(ak.mean(hit[crossed]), abs=0.005)
    assert (bad["resolution"], bad["collected_charge"], good["true_resolution"]) == (None,) * 3
    assert by_code(result)["dut-not-correlated"]["figures"]["scan_values"] == [1e7]
    assert result.optimum["cog"]["value"] == HIGH
    assert "unknown" in repr(result)


def test_one_of_two_duts_is_chosen_by_its_key_or_its_name(telescope):
    two, options = (
        telescope.replace({"planes.4.role": "dut"}),
        {"estimators": "cog", "events": 1000},
    )
    first = hp.jobs.scan(two, "beam.momentum", [5], **options)
    assert (first.plane, first.momentum_fit) == (3, {})
    assert "first-of-several-duts" in by_code(first)
    by_key = hp.jobs.scan(two, "planes.4.tilt_x", [0], **options)
    assert (by_key.plane, by_key.rows[0]["collected_charge"]) == (4, None)
    assert [chosen_plane(two, dut, ["planes.3.tilt_x"]) for dut in ("M26_3", "4", 4)] == [4] * 3
    assert "first-of-several-duts" not in by_code(by_key)


def test_selection_planes_ask_for_triplets(telescope):
    three = telescope.replace({"selection.planes": [0, 1, 2]})
    result = hp.jobs.scan(three, "beam.momentum", [5], estimators="cog", events=1000)
    assert (result.method, result.plane) == ("three planes", 1)


def test_stray_clusters_hide_misses():
    # Of 200 misses in 1000 tracks, a chance of 1/4 hides 50.
    counts = Efficiency(400, 340) + Efficiency(600, 510, trials=10**6, chance_matched=250_000)
    assert counts.value == pytest.approx(0.8)
    assert counts.error == pytest.approx(math.sqrt(0.85 * 0.15 / 1000) / 0.75, rel=0.01)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--fit readout.threshold", f"Fit {THRESHOLD}"),
        ("--fit telescope.material", "simulated alone"),
        ("--fit planes.0.readout.noise", "simulated alone"),
        ("--dut DUTT", "Did you mean 'DUT'"),
        ("--dut 3 --set selection.planes=[0,1,2]", "--dut needs tracks"),
        ("--set planes.3.sensor.bias=0", "simulation of plane 3 (DUT)"),
    ],
)
def test_bad_requests_are_refused_before_the_work(run, cli, monkeypatch, words, cause):
    monkeypatch.delattr("hepposition.studies.dut.measure_run")
    assert cause in " ".join(cli("compare", run, *words.split(), status=2).split())
