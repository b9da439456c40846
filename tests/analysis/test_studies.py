"""The scripts that reproduce the paper: they run, use the public names, and agree with it."""

import ast
import importlib
import math
import re
import runpy
import subprocess
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest

import hepposition as hp

ROOT = Path(__file__).resolve().parents[2]
SCRIPTS = [*sorted((ROOT / "analysis").glob("*.py")), ROOT / "testbeam" / "3master_campaign.py"]


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "analysis")
    return importlib.import_module


def run(script, *arguments):
    command = [sys.executable, ROOT / script, *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False)


def test_quick_run_draws_every_figure_and_leaves_the_manual_alone(tmp_path):
    manual = (ROOT / "docs" / "paper.md").read_text("utf-8")
    done = run("analysis/run_all.py", tmp_path, "--quick")
    assert done.returncode == 0, done.stderr
    assert (ROOT / "docs" / "paper.md").read_text("utf-8") == manual

    page = (tmp_path / "paper.md").read_text("utf-8")
    figures = re.findall(r"^\| (\w+) \|.*\.py` \| `(\w+)` \|$", page, re.MULTILINE)
    assert {name for _, name in figures} == {path.stem for path in tmp_path.glob("*.png")}
    assert {int(n) for n, _ in figures if n != "ours"} == set(range(1, 18)) - {1, 7}
    assert "quick run" in page
    assert not re.search(r"\b(nan|inf|None)\b", page)

    def headings(text):
        return re.findall(r"^#+ .*", text, re.MULTILINE)

    assert headings(page) == headings(manual), "run analysis/run_all.py to renew docs/paper.md"


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_scripts_use_only_public_names(script):
    for node in ast.walk(ast.parse(script.read_text("utf-8"))):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "hp":
            assert node.attr in hp.__all__
        if isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("hepposition")
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("hepposition.") for alias in node.names)


def test_toy_model_agrees_within_one_unit_of_the_last_digit(load, monkeypatch, tmp_path):
    toy = load("toy_model")
    monkeypatch.setattr(toy, "draw", lambda *_: None)
    monkeypatch.setattr(toy, "THRESHOLDS", [0.04, 0.06, 0.1])
    ours = toy.run(load("common").Study(tmp_path))
    assert ours["time"] == pytest.approx({2: 0.6, 5: 3.6}, abs=0.1)
    for found, paper, unit in [
        (ours["bias"], 5, 1),
        (ours["peak_bare"], 5, 1),
        (ours["peak_cut"], 5, 1),
        (ours["size"][0], 0, 0),
        (ours["size"][1], 63.5, 0.1),
        (ours["size"][2], 36.5, 0.1),
        (ours["size"][3], 0.001, 0.001),
        (ours["gap"], 2.5, 0.1),
        (ours["rms"][0.1]["cog"], 4.5, 0.1),
        (ours["rms"][0.1]["corrected"], 3.7, 0.1),
        (ours["rms"][0.04]["corrected"], 2.7, 0.1),
    ]:
        assert found.value == pytest.approx(paper, abs=unit)


def test_slope_from_the_profile_is_that_of_the_true_positions(load, tmp_path):
    ours = load("beam_profile").run(load("common").Study(tmp_path))
    direct = ours["direct"]
    assert direct.value > 20 * direct.error
    assert ours["from_profile"].value == pytest.approx(direct.value, abs=4 * direct.error)
    # The density 1 + s x moves the centre of the pixel by s p² / 8.
    assert ours["largest_shift"] == pytest.approx(1e-6 * 25**2 / 8, rel=0.01)


def test_window_is_centred_on_the_track_and_keeps_its_charge(load):
    setup = hp.Setup.load("pixel").replace({"beam.angle": 20})
    events = hp.simulate(setup, 2000, seed=1, signals=True)
    window = load("thresholds").in_window(events, setup, 5)
    track = events.truth[:, 0]
    assert ak.all(ak.num(window) == 15)
    assert ak.all(abs(25 * (window.col[:, 7] - 159.5) - track.x) <= 12.5)
    assert ak.all(abs(100 * (window.row[:, 7] - 38.5) - track.y) <= 50)
    for field in ("col", "row"):
        moments = [ak.sum(p.charge * p[field], axis=1).to_numpy() for p in (window, events.signals)]
        assert moments[0] == pytest.approx(moments[1], rel=1e-4)


def test_errors_match_their_closed_forms(load):
    common, sample = load("common"), np.random.default_rng(1).normal(3, 2, 40_000)
    # The spread of 20 parts is itself uncertain by 16 %.
    assert common.estimate(np.mean, sample).error == pytest.approx(2 / 200, rel=0.5)
    assert common.share(sample > 3).error == pytest.approx(50 / 200, rel=0.01)
    peak = common.peak(sample, -5, 11, 0.5)
    assert peak.value == pytest.approx(3, abs=4 * peak.error)
    width = common.fwhm(*common.smoothed(sample, -9, 15, 0.2))
    assert width == pytest.approx(2 * math.sqrt(8 * math.log(2)), rel=0.03)
    assert [str(common.Value(12.345, e)) for e in (0.021, 0.097, 3)] == [
        "12.35 ± 0.02",
        "12.3 ± 0.1",
        "12 ± 3",
    ]


def test_bichsels_table_gives_the_numbers_of_appendix_b(load, reference, tmp_path):
    study = load("common").Study(tmp_path, quick=True, table=reference("bichsel/eesig-e5000.dat"))
    ours = load("collisions").run(study)
    assert ours["bins"] == 1699
    assert (ours["lowest"], ours["highest"]) == pytest.approx((1.796, 174.2e6), rel=1e-3)
    # The paper's path sums each bin at its lower edge. The integral is half a bin's step longer.
    energy, weighted = study.spectrum().energy, study.spectrum().weighted
    assert 1e4 / ((weighted / energy**2)[:-1] @ np.diff(energy)) == pytest.approx(0.2602, abs=1e-4)
    half_step = math.sqrt(energy[1] / energy[0])
    assert ours["free_path"]["electrons"] / half_step == pytest.approx(0.2602, abs=1e-4)
    assert [ours["path"][n] / half_step for n in (32, 64)] == pytest.approx([8.33, 16.65], abs=0.01)


@pytest.mark.usefixtures("load")
@pytest.mark.parametrize("script", ["run_all.py", "collisions.py"])
def test_a_missing_table_is_named(script, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys, "argv", [script, str(tmp_path), "--spectrum", "absent.dat"])
    with pytest.raises(SystemExit, match="2"):
        runpy.run_path(str(ROOT / "analysis" / script), run_name="__main__")
    assert "absent.dat" in capsys.readouterr().err


def test_the_irradiation_study_runs_and_has_the_independent_bias_scan(load, monkeypatch, tmp_path):
    common, study = load("common"), load("irradiation")
    monkeypatch.setattr(common, "QUICK_EVENTS", 4000)
    ours = study.run(common.Study(tmp_path, quick=True))
    assert {path.stem for path in tmp_path.iterdir()} == {"irradiation", "irradiation_bias"}
    # From a calculation that steps the carriers one by one.
    ratios = [ratio.value for ratio in ours["bias scans"]["120i"]["linear"]["charge"].values()]
    assert ratios == pytest.approx([0.54, 0.62, 0.76, 0.87, 0.99, 1], abs=0.02)
    # At 1e16 the linear field is 87 µm deep, which a track crosses within a pitch at 16°.
    assert ours["linear"]["1e+16 neq/cm²"]["best angle"]["cog"].value == pytest.approx(17, abs=2)


def test_a_gains_uncertainty_is_its_spread_over_independent_widths(load):
    gain, value = load("irradiation").gain, load("common").Value
    cog, corrected = np.random.default_rng(1).normal([[2], [1.5]], [[0.02], [0.03]], (2, 100_000))
    found, drawn = gain(value(2, 0.02), value(1.5, 0.03)), 100 * (1 - corrected / cog)
    assert (found.value, found.error) == pytest.approx((25, drawn.std()), rel=0.01)


def test_the_best_angle_is_a_parabolas_vertex_and_never_the_ranges_end(load):
    best, value = load("irradiation").best_angle, load("common").Value
    angles = np.array([5.0, 7, 8, 12])
    assert best(angles, [value(2 + (a - 7.3) ** 2, 0.1) for a in angles]).value == pytest.approx(
        7.3
    )
    with pytest.raises(hp.InputError, match="12° or beyond"):
        best(angles, [value(20 - a, 0.1) for a in angles])


def test_only_the_expected_findings_are_silenced(load):
    setup = hp.Setup.load("pixel").replace({"sensor.bias": 40, "readout.threshold": 100})
    with pytest.warns(hp.AnalysisWarning) as caught, load("common").expecting("under-depleted"):
        hp.simulate(setup, 1)
    assert [warning.message.finding.code for warning in caught] == ["threshold-in-noise"]
