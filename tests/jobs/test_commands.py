import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import hepposition as hp

KEYS = "events triplets reduced_rms reduced_rms_error resolution intrinsic_resolution"
KEYS += " mean_cluster_size cutflow alignment warnings findings"


def arrays(path):
    with Path(path).open("rb") as stream, uproot.open(stream) as file:
        return file["events"].arrays()


def test_from_a_setup_to_a_resolution(command):
    command("simulate", "3master", "-o", "a.root", "--events", 20_000, "--set", "beam.angle=5")
    command("calibrate", "a.root", "-o", "calibration.root")
    own = command("resolution", "a.root")
    assert set(KEYS.split()) <= set(own)
    assert (own["events"], own["simulated"], own["estimator"]) == (20_000, True, "corrected")
    assert own["resolution"] == pytest.approx(own["reduced_rms"] / 1.5**0.5)
    assert command("resolution", "a.root", "--calibration", "calibration.root") == own
    both = command("resolution", "a.root", "--estimator", "cog,corrected")["estimators"]
    assert both["corrected"]["reduced_rms"] == own["reduced_rms"] < 0.9 * both["cog"]["reduced_rms"]
    uncut = command("resolution", "a.root", "--set", "selection.charge_quantile=1")
    assert uncut["triplets"] > 19_990


def test_the_commands_equal_the_steps_in_memory(command, small_file):
    setup = hp.Setup.load("3master")
    clusters = hp.cluster(hp.read(small_file), setup)
    clusters = hp.calibrate(clusters, setup).apply(clusters)
    assert (
        command("resolution", small_file)["reduced_rms"]
        == hp.resolution(clusters, setup).reduced_rms
    )
    assert "simulation" in command("reconstruct", small_file, "-o", "out.root")["error_source"]
    written = arrays("out.root")
    for field in (
        "plane",
        "size",
        "size_x",
        "size_y",
        "x_cog",
        "y_cog",
        "x",
        "y",
        "x_err",
        "y_err",
    ):
        assert ak.all(written[f"cluster_{field}"] == clusters[field])
    assert ak.all(written.true_x == arrays(small_file).true_x)
    assert ak.all(written.cluster_plane[written.hit_cluster] == written.hit_plane)
    first = ak.sum(written.hit_charge[written.hit_cluster == 0], axis=1)
    np.testing.assert_allclose(first, written.cluster_charge[:, 0], rtol=1e-5)
    with uproot.open("out.root") as file:
        assert str(file["hepposition/seed"]) == "3"


def test_workers_change_nothing(command, run_file):
    one, two = (command("resolution", run_file, "--workers", n) for n in (1, 3))
    assert one == two
    command("simulate", "3master", "-o", "b.root", "--events", 120_000, "--seed", 7, "--workers", 1)
    assert ak.array_equal(arrays("b.root"), arrays(run_file)[:120_000])


def test_an_input_larger_than_the_sample_is_measured_whole(run_file, monkeypatch):
    whole = hp.jobs.resolution(run_file)
    monkeypatch.setattr("hepposition.chain.source.SAMPLE_HITS", 100_000)
    sampled = hp.jobs.resolution(run_file)
    assert sampled.events == 450_000
    assert sampled.triplets == pytest.approx(whole.triplets, rel=0.005)
    assert sampled.reduced_rms == pytest.approx(whole.reduced_rms, abs=whole.reduced_rms_error)


def test_a_foreign_file_with_a_hot_pixel_and_bad_hits(command, small_file):
    good = arrays(small_file)
    extra = {"plane": [1, 0, 2], "col": [160, 999, 5], "row": [39, 5, 5], "charge": [9e3, 9e3, -5]}
    branches = {
        f"hit_{key}": ak.concatenate([good[f"hit_{key}"] * 1.0, [values] * 5000], axis=1)
        for key, values in extra.items()
    }
    with uproot.recreate("foreign.root") as file:
        file["events"] = branches
    assert "carries no set-up" in command("resolution", "foreign.root", fails=True)
    found = command("resolution", "foreign.root", "--setup", "3master")
    removed = {row["step"]: row["removed"] for row in found["cutflow"]}
    assert removed["hits outside the sensor"] == 5000
    assert removed["hits with a negative or undefined charge"] == 5000
    assert 5000 <= removed["hits in masked pixels"] < 5030
    assert len(found["findings"]) == 3
    clean = command("resolution", small_file)
    assert found["reduced_rms"] == pytest.approx(clean["reduced_rms"], rel=0.01)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("resolution missing.root", "missing.root: no such file"),
        ("resolution RUN --setup 3mastr", "Did you mean '3master'"),
        ("resolution RUN --setup pixel", "needs three planes"),
        ("resolution RUN --estimator corected", "Did you mean 'corrected'"),
        ("resolution RUN --set beam.angle", "KEY=VALUE"),
        ("resolution RUN --set selection.slope=1e-9", "Too few triplets"),
        ("resolution RUN --set sensor.columns=3", "no usable hit"),
        ("resolution RUN --calibration RUN", "calibration"),
        ("resolution RUN --set sensor.rows=25 --set sensor.columns=100", "are hits outside"),
        ("resolution RUN --workers 0", "at least one worker"),
        ("reconstruct RUN -o RUN --overwrite", "also an input"),
        ("simulate pixel -o RUN --events 5", "--overwrite"),
        ("simulate pixel -o a.root --events 0", "at least one event"),
        ("simulate pixel -o a.root --events 5 --seed -1", "seed"),
        ("simulate pixel -o a.root --events 5 --set sensor.fluence=-1", "sensor.fluence"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_file(command, small_file, words, message):
    words = [small_file if word == "RUN" else word for word in words.split()]
    assert message in command(*words, fails=True)
    assert list(Path().iterdir()) == []


def test_a_calibration_for_other_conditions(command, small_file):
    command("calibrate", small_file, "-o", "c.root")
    words = "resolution", small_file, "--calibration", "c.root"
    assert "c.root: The calibration was made for planes" in command(
        *words, "--set", "sensor.pitch_x=50", fails=True
    )
    assert "--estimator per-size" in command(*words, "--estimator", "per-size", fails=True)
    assert "made for the angle" in command(*words, "--set", "beam.angle=20")["warnings"][0]


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_leaves_the_earlier_file(spawn, tmp_path, sent):
    (tmp_path / "a.root").write_text("earlier")
    process = spawn(
        "-m", "hepposition", "simulate", "pixel", "-o", "a.root", "--events", 10**9, "--overwrite"
    )
    while not any(part.stat().st_size > 1e6 for part in tmp_path.glob(".*.part")):
        assert process.poll() is None
        time.sleep(0.05)
    process.send_signal(sent)
    assert process.wait(60) != 0
    assert (tmp_path / "a.root").read_text() == "earlier"
    assert "Traceback" not in (tmp_path / "process0.log").read_text()
    assert sent == signal.SIGKILL or not list(tmp_path.glob(".*.part"))


@pytest.mark.parametrize("words", [[], ["resolution"]])
def test_help_imports_nothing_heavy(words):
    arguments = [sys.executable, "-X", "importtime", "-m", "hepposition", *words, "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "matplotlib", "numpy"}


def test_the_output_never_replaces_the_setup(command, small_file):
    Path("mine.toml").write_text('base = "3master"')
    words = "convert", small_file, "--setup", "mine.toml", "-o", "./mine.toml", "--overwrite"
    assert "also an input" in command(*words, fails=True)
    assert Path("mine.toml").read_text() == 'base = "3master"'


def test_hits_out_of_event_order_are_counted(command):
    with uproot.recreate("flat.root") as file:
        file.mktree("hits", {"event": np.array([1, 1, 2, 1, 2, 3]), "strip": np.arange(6)})
    changes = "--set", "input.col=strip", "--set", "input.event=event"
    found = command("convert", "flat.root", "--setup", "toy", *changes, "-o", "out.root")
    assert list(found["dropped"].values()) == [2]


def test_a_misspelt_input_on_a_recognised_file_is_warned_of(command, small_file):
    with uproot.recreate("foreign.root") as file:
        file["events"] = arrays(small_file)[["hit_plane", "hit_col", "hit_row", "hit_charge"]]
    changes = "--set", "input.col=hit_rwo", "--set", "input.plane=hit_plnae"
    found = command("resolution", "foreign.root", "--setup", "3master", *changes)
    assert "without input.plane, input.col" in found["warnings"][0]
    found = command("resolution", small_file, "--set", "input.keep=hit_charge>3000")
    assert "without input.keep" in found["warnings"][0]


def test_a_scan_corrects_for_correlated_in_pixel_positions(command):
    parallel = "--set", "beam.divergence=0.002", "--set", "beam.momentum=120", "--estimator", "cog"
    found = command(
        "scan", "3master", "--key", "beam.angle", "--values", "0,9,15", "--events", 8000, *parallel
    )
    assert found["optimum"]["cog"]["value"] == 9
    assert found["rows"][0]["reduced_rms"] < 2
    assert found["rows"][0]["resolution"] == pytest.approx(
        found["rows"][0]["true_resolution"], rel=0.05
    )


def test_a_table_prints_in_an_ascii_locale(small_file):
    arguments = [sys.executable, "-m", "hepposition", "resolution", small_file]
    result = subprocess.run(
        arguments, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert result.returncode == 0
    assert b"reduced rms of ?x_3M" in result.stdout
