import math
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from handmade import by_code

import hepposition as hp
from hepposition.chain import source

# Most of these runs are small, and their warnings are read from the result.
pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
TESTBEAM = Path(__file__).parents[2] / "testbeam"


def pulls(result):
    return {
        name: row.difference / row.error for name, row in result.differences.items() if row.error
    }


def test_a_run_agrees_with_its_matched_simulation_and_gives_its_beam(master, simulated):
    beam = {"beam.center_y": 400, "beam.spot_x": 300, "beam.divergence": "2 mrad"}
    beam |= {"beam.tracks": 2, "beam.multiplicity": "poisson"}
    run = simulated(beam | {"planes.0.offset_x": 200, "planes.2.offset_y": -150})
    result = hp.jobs.compare(run, master, events=20_000)
    assert max(map(abs, pulls(result).values())) < 3.5
    assert result.from_data["beam.multiplicity"] == "poisson"
    assert result.from_data["beam.tracks"] == pytest.approx(2, rel=0.04)
    assert result.from_data["beam.spot_x"] == pytest.approx(300, rel=0.03)
    assert result.from_data["beam.center_y"] == pytest.approx(400, abs=25)
    assert result.from_data["beam.divergence"] == pytest.approx(math.degrees(0.002), rel=0.03)
    measured = hp.jobs.resolution(run, master)
    assert result.setup.planes[0].scale_x == pytest.approx(1, abs=0.005)
    assert result.setup.planes[0].offset_x == pytest.approx(200, abs=3)
    row = result.differences["reduced_rms"]
    assert (row.data, result.triplets) == (pytest.approx(measured.reduced_rms), measured.triplets)


def test_a_lorentz_shift_in_the_alignment_is_not_simulated_twice(simulated):
    run = simulated({"sensor.magnetic_field": 3, "planes.0.sensor.magnetic_field": 0}, 3000)
    assert abs(hp.jobs.resolution(run).alignment[0]["offset_x"]) > 10
    result = hp.jobs.compare(run, events=3000)
    assert result.setup.planes[0].offset_x == pytest.approx(0, abs=2)


def test_the_sub_pitch_offset_of_the_data_is_simulated(master, simulated):
    flat = {"beam.angle": 0, "beam.divergence": 0, "telescope.material": 0.002}
    rms = []
    for offset in (0, 12.5):
        run = simulated(flat | {"planes.1.offset_x": offset}, 5000)
        result = hp.jobs.compare(run, master.replace(flat), estimator="cog", events=10_000)
        assert abs(pulls(result)["reduced_rms"]) < 3.5
        rms.append(result.differences["reduced_rms"].simulation)
    assert rms[1] > 1.3 * rms[0]


def test_a_difference_shows_whatever_the_chunks(master, simulated, monkeypatch):
    run = simulated({"readout.threshold": 1200, "selection.charge_quantile": 1})
    setup = master.replace({"selection.charge_quantile": 1})
    options = {"estimator": "cog", "events": 10_000, "keep_beam": True}
    whole = hp.jobs.compare(run, setup, **options)
    assert pulls(whole)["mean_cluster_size"] > 10
    assert not whole.from_data
    monkeypatch.setattr(source, "SAMPLE_HITS", 1)
    monkeypatch.setattr("hepposition.chain.simulation._CHUNK_EVENTS", 4000)
    parts = hp.jobs.compare(run, setup, **options)
    assert parts.simulated_triplets == pytest.approx(whole.simulated_triplets, abs=3)
    for name in ("mean_cluster_size", "mean_charge"):
        assert pulls(parts)[name] == pytest.approx(pulls(whole)[name], abs=0.1)


def test_charges_in_another_unit_are_not_set_against_each_other(simulated, cli):
    run = simulated({"readout.gain": 0.01, "readout.threshold": 6.6}, 5000)
    result = cli("compare", run, "--setup", "3master", "--events", 10_000)
    assert result["charge_scale"] == pytest.approx(0.01, rel=0.02)
    assert "mean_charge" not in result["differences"]
    assert "charge-unit-differs" in by_code(result)
    size = result["differences"]["mean_cluster_size"]
    assert abs(size["difference"]) < 3.5 * size["error"]
    message = cli("compare", run, "--setup", "3master", "--fit", "readout.gain", status=2)
    assert "--set readout.threshold=6." in message


def write_charge_res(path, setup, size):
    """Write a simulated run as the authors' ntuple, and return its clusters."""
    clusters = hp.cluster(hp.simulate(setup, 6000, seed=2), setup)
    triplets = hp.triplets(clusters, setup.replace({"selection.charge_quantile": 1}))
    planes = [ak.flatten(clusters[triplets[role]]) for role in ("first", "middle", "last")]
    branches = {
        f"clq{p}iiitree": plane.charge / 1000 for p, plane in zip("ABC", planes, strict=True)
    }
    branches |= {"dx3tree": ak.flatten(triplets.residual) / -1000, "nrowBtree": planes[1][size]}
    branches["evt"] = ak.Array(np.arange(len(planes[1])))
    with uproot.recreate(path) as file:
        file.mktree("charge_res", {k: v.type.content for k, v in branches.items()}).extend(branches)
    return clusters


@pytest.mark.usefixtures("unsaved")
def test_a_square_pixels_charge_res_is_compared_and_fitted_by_its_size_across(master, tmp_path):
    square = master.replace({"sensor.pitch_x": 50, "sensor.pitch_y": 50, "beam.angle": 18})
    path, key = tmp_path / "res.root", "readout.threshold"
    write_charge_res(path, square.replace({key: 1200}), "size_y")
    result = hp.jobs.compare(path, square, fit=key, events=6000, report=tmp_path)
    assert abs(result.fit.values[key] - 1200) < 3.5 * result.fit.errors[key] < 300
    assert list(result.differences) == ["mean_cross_size", "mean_charge", "reduced_rms", "tail"]
    assert all(abs(row.difference) < 3.5 * row.error for row in result.differences.values())
    assert "mean cluster charge [e]" in repr(result)


@pytest.mark.usefixtures("unsaved")
def test_charge_res_needs_no_set_up(master, cli, tmp_path):
    clusters = write_charge_res(tmp_path / "res.root", master, "size_x")
    measured, expected = (
        cli("resolution", "res.root", "--report", "r"),
        hp.resolution(clusters, master),
    )
    assert measured["triplets"] == pytest.approx(expected.triplets, abs=3)
    assert measured["reduced_rms"] == pytest.approx(expected.reduced_rms, rel=1e-3)
    assert "assumed-setup" in by_code(measured)
    slower = cli("resolution", "res.root", "--set", "beam.momentum=5")
    assert slower["scattering"] == pytest.approx(measured["scattering"] * 5.6 / 5)
    result = cli("compare", "res.root", "--events", 10_000, "--report", "c")
    assert all(
        abs(row["difference"]) < 3.5 * row["error"] for row in result["differences"].values()
    )
    with uproot.open(tmp_path / "c/histograms.root") as file:
        assert set(file["data"].keys(cycle=False)) == {
            "size",
            "charge",
            "residual",
            "residual_tails",
        }
        assert file["simulation/size"].values(flow=True).sum() == result["simulated_triplets"]
    assert "estimator cog" in cli("compare", "res.root", "--estimator", "corrected", status=2)


def test_intt_run_61(reference, tmp_path):
    setup = hp.Setup.load(TESTBEAM / "intt-2021.toml").replace({"name": "<script>"})
    run = reference("intt-2021/run61_no_clone.root")
    result = hp.jobs.compare(run, setup, estimator="cog", events=20_000, report=tmp_path)
    assert result.differences["reduced_rms"].data == pytest.approx(50.47, rel=0.01)
    assert result.charge_scale == 1
    assert [counts.axes[0].size for counts in result.histograms["hit_charge"]] == [8, 8]
    assert {"varies-with-position", "simulation-lacks-material"} <= set(by_code(result))
    page = (tmp_path / "index.html").read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--fit readout.treshold", "Did you mean 'threshold'"),
        ("--fit readout", "whole section"),
        ("--fit planes.3.material", "index below 3"),
        ("--fit sensor.slices", "no continuous number"),
        ("--fit selection.charge_quantile", "choice of the analysis"),
        ("--fit beam.divergence", "measured in the data"),
        ("--fit readout.crosstalk_odd", "no value to start from"),
        ("--set readout.noise=none", "a simulation needs readout.noise"),
        ("--events 0", "at least one event"),
        ("-o run0.root --overwrite", "also an input"),
    ],
)
def test_bad_input_is_refused_before_the_work(simulated, cli, words, cause):
    assert cause in cli("compare", simulated({}, 5), *words.split(), status=2)
