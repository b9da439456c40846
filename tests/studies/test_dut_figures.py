"""The most probable charge, the fake-hit rate, cuts and wrong matches in `scan` and `compare`."""

import csv
import json
import math

import awkward as ak
import numpy as np
import pytest
import uproot
from handmade import by_code
from matplotlib.figure import Figure

import hepposition as hp
from hepposition.report import page
from hepposition.studies.scan.collection import Collection
from hepposition.studies.scan.result import SENSOR_FIGURES
from hepposition.testbeam.dut.selection import IN_TIME

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
NOISE_HITS = 5e-4
# So high a threshold gives misses, and a wide window lets noise hits take their place.
NOISY = {
    "planes.DUT.readout.threshold": 8000,
    "planes.DUT.readout.noise_hits": NOISE_HITS,
    "cuts.match_distance": 500,
}
CUTS = {
    "cuts.tracks": "chi2 / ndf < 2",
    "planes.DUT.cuts.clusters": ["charge < 25000"],
    "planes.6.time_reference": True,
    "planes.6.role": "dut",
}


@pytest.fixture(scope="module")
def noisy():
    return hp.Setup.load("telescope").replace(NOISY)


@pytest.fixture(scope="module")
def run(noisy, tmp_path_factory):
    """The last plane misses a fifth of the tracks, so that it selects as a time reference."""
    path = tmp_path_factory.mktemp("noisy") / "run.root"
    setup = noisy.replace({"planes.6.readout.dead_pixels": 0.5})
    return hp.jobs.simulate(setup, 5000, path, seed=2).output


@pytest.fixture(scope="module")
def analysed(noisy, run):
    result = hp.jobs.analyse(run, noisy.replace(CUTS), estimator="cog")
    removed = {row["step"]: row["removed"] for row in result.cutflow}
    for step in (
        "chi2 / ndf < 2",
        IN_TIME,
        "cluster with charge < 25000",
    ):
        assert removed[f"DUT: {step}"] > 20
    assert result.planes[3].wrong_matches > 0.01
    return result.planes[3]


def test_a_comparisons_data_is_that_of_analyse_and_its_simulation_agrees(noisy, run, analysed):
    result = hp.jobs.compare(run, noisy.replace(CUTS), dut="DUT", estimator="cog", events=10_000)
    rows = result.differences
    expected = {
        "reduced_rms": analysed.residual_x,
        "cross_reduced_rms": analysed.residual_y,
        "mean_cluster_size": analysed.mean_size_x,
        "mean_cross_size": analysed.mean_size_y,
        "efficiency": 100 * analysed.efficiency,
        "efficiency_unmasked": 100 * analysed.efficiency_unmasked,
        "fake_hit_rate": analysed.fake_hit_rate,
        "charge_mpv": analysed.charge_mpv,
    }
    assert {name: rows[name].data for name in expected} == pytest.approx(expected)
    assert result.triplets == analysed.tracks
    for name in expected:
        assert abs(rows[name].difference) < 3.5 * rows[name].error, name
    fakes = rows["fake_hit_rate"]
    assert abs(fakes.simulation - NOISE_HITS) < 3.5 * fakes.simulation_error < 0.05 * NOISE_HITS
    assert f"{1e6 * fakes.simulation:.1f} ±" in repr(result)


def test_what_the_simulation_lacks_is_not_compared_until_it_is_described(tmp_path):
    # A narrow beam gives each pixel enough tracks for the dead ones to be found.
    clean = hp.Setup.load("telescope").replace({"beam.spot_x": 150, "beam.spot_y": 150})
    faults = {"planes.DUT.readout.noise_hits": 1e-5, "planes.DUT.readout.dead_pixels": 0.05}
    path = hp.jobs.simulate(clean.replace(faults), 8000, tmp_path / "run.root", seed=1).output
    result = hp.jobs.compare(path, clean, estimator="cog", events=3000)
    notes = [found for found in result.findings if found.code == "figure-not-compared"]
    left_out = {found.figures["quantity"] for found in notes}
    assert left_out == {"fake_hit_rate", "efficiency_unmasked"}
    assert left_out.isdisjoint(result.differences)
    assert result.differences["tail"].data >= 0

    # With 0.5 mrad over 32 cm the spot grows to 219 µm. It covers 4π · 219² / (25 · 100) = 241
    # pixels, of which a random 5 % are dead.
    described = hp.jobs.compare(path, clean.replace(faults), estimator="cog", events=3000)
    row = described.differences["efficiency_unmasked"]
    assert row.simulation_error == pytest.approx(100 * math.sqrt(0.05 * 0.95 / 241), rel=0.1)
    assert abs(row.difference) < 3 * row.error


def test_a_scan_has_the_figures_of_analyse_and_resumes_without_them(
    noisy, run, analysed, tmp_path, monkeypatch
):
    monkeypatch.setattr(page, "write", lambda *_: None)

    def scan():
        options = {"estimators": "cog", "output": tmp_path, "overwrite": True}
        key = "planes.DUT.cuts.match_distance"
        return hp.jobs.scan(noisy.replace(CUTS), key, runs=[(500, run), (100, run)], **options)

    result = scan()
    narrow, wide = result.rows
    for name in ("efficiency", *SENSOR_FIGURES):
        assert wide[name] == pytest.approx(getattr(analysed, name)), name
    assert (wide["selected"], wide["reduced_rms"]) == (analysed.tracks, analysed.residual_x)
    assert narrow["selected"] < wide["selected"]
    with (tmp_path / "scan.csv").open(encoding="utf-8") as stream:
        assert float(next(csv.DictReader(stream))["charge_mpv"]) == narrow["charge_mpv"]
    with uproot.open(tmp_path / "scan.root") as file:
        assert file["scan/fake_hit_rate"].array()[1] == wide["fake_hit_rate"]
    plots = hp.plots(result)
    for name, drawn in (
        ("charge-mpv", wide["charge_mpv"]),
        ("efficiency-unmasked", 100 * wide["efficiency_unmasked"]),
        ("fake-hit-rate", wide["fake_hit_rate"]),
    ):
        bars = plots[name].plot(Figure().subplots())[0]
        assert bars[0].get_ydata()[1] == pytest.approx(drawn)

    for point in tmp_path.glob("points/*.json"):
        stored = json.loads(point.read_text("utf-8"))
        for name in SENSOR_FIGURES:
            del stored["rows"][0][name]
        point.write_text(json.dumps(stored), "utf-8")
    again = scan()
    assert (again.resumed, again.rows[1]) == (2, wide | dict.fromkeys(SENSOR_FIGURES))
    assert "scan-point-incomplete" in by_code(again)
    assert "fake-hit-rate" not in hp.plots(again)


@pytest.mark.parametrize("preset", ["pixel", "3master"])
def test_the_most_probable_charge_follows_the_gain_and_lies_at_the_peak(preset):
    setup = hp.Setup.load(preset).replace({"beam.angle": 0})
    result = hp.jobs.scan(setup, "readout.gain", [1, 1.5], estimators="cog", events=6000)
    plain, raised = result.rows
    error = math.hypot(1.5 * plain["charge_mpv_error"], raised["charge_mpv_error"])
    # A higher gain also lifts more pixels over the threshold, which the median shows too.
    growth = raised["collected_charge"] / plain["collected_charge"]
    assert abs(raised["charge_mpv"] - growth * plain["charge_mpv"]) < 4 * error
    # The densest quarter of the summed hits. Noise moves it a little above the Landau component.
    hits = hp.simulate(setup, 6000, seed=9).hits
    charges = np.sort(ak.sum(hits.charge[hits.plane == result.plane], axis=1).to_numpy())
    quarter = len(charges) // 4
    start = np.argmin(charges[quarter:] - charges[:-quarter])
    assert plain["charge_mpv"] == pytest.approx(charges[start + quarter // 2], rel=0.05)
    assert plain["fake_hit_rate"] is plain["efficiency_unmasked"] is None


def test_the_median_charge_is_corrected_for_wrong_matches():
    random = np.random.default_rng(0)
    signal = random.normal(10_000, 2000, 7000)
    matches = Collection.of(np.append(signal, random.normal(1000, 200, 3000)))
    found = matches.charge(Collection.of(random.normal(1000, 200, 12_000)), 0.25)
    assert found["collected_charge"] == pytest.approx(np.median(signal), rel=0.002)
