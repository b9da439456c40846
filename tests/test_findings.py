"""How findings reach results, JSON and Python's warnings, and that each kind is documented."""

import dataclasses
import inspect
import json
import re
import runpy
import threading
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import typer
from handmade import by_code, finds
from release.interface import OLD, printed

import hepposition as hp
from hepposition.chain import conditions, source
from hepposition.cli.app import app
from hepposition.findings import Kind, collect, record

ROOT = Path(__file__).parents[1]
PAGE = runpy.run_path(str(ROOT / "docs/make_findings_page.py"))
KINDS = [kind for _, kinds in PAGE["kinds_by_module"]() for kind in kinds]
MADE_UP = Kind("made-up", "note", "It stands for any.", "Nothing.")
SETUP = hp.Setup.load("3master")

SMALL, ODD = OLD / "ntuple.root", ("--set", "beam.momentum=5600")
# Each command, with an implausible momentum where it takes a set-up.
COMMANDS = {
    "demo": ["-o", "demo", "--events", 2000],
    "simulate": ["pixel", "--events", 10, "-o", "out.root", *ODD],
    "calibrate": [SMALL, "--estimator", "cog", "-o", "out.root", *ODD],
    "reconstruct": [SMALL, "--estimator", "cog", "-o", "out.root", *ODD],
    "resolution": [SMALL, "--estimator", "cog,corrected", *ODD],
    "compare": [SMALL, "--estimator", "cog", "--events", 1000, *ODD],
    "scan": ["pixel", "--key", "beam.angle", "--values", 9, "--events", 500, *ODD],
    "analyse": [OLD / "run.root", "--estimator", "cog", *ODD],
    "align": [OLD / "run.root", "--estimator", "cog", "-o", "out.toml", *ODD],
    "track": [OLD / "run.root", "--estimator", "cog", "-o", "out.root", *ODD],
    "pointing": ["3master", *ODD],
    "inspect": [SMALL],
    "convert": [SMALL, "-o", "out.root", *ODD],
    "export": [OLD / "corrected.root", "-o", "out.json"],
}


@pytest.mark.parametrize("command", typer.main.get_command(app).commands)
@pytest.mark.usefixtures("unsaved")
def test_json_has_findings_beside_warnings(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hepposition.studies.matched.simulation._PILOT_TRACKS", 2000)
    found = printed(command, *COMMANDS[command])
    assert [finding["text"] for finding in found["findings"]] == found["warnings"]
    assert by_code(found).keys() <= {kind.code for kind in KINDS}
    for finding in found["findings"]:
        assert hp.Finding(**finding).to_dict() == finding
    if ODD[1] in COMMANDS[command]:
        assert by_code(found)["implausible-value"]["figures"]["value"] == 5600


def test_json_has_the_findings_from_loading_the_setup(monkeypatch):
    load = hp.Setup.load

    def doubtful(name):
        record(MADE_UP("About the set-up."))
        return load(name)

    monkeypatch.setattr(hp.Setup, "load", doubtful)
    found = printed("resolution", SMALL, "--setup", OLD / "setup.toml", "--estimator", "cog")
    assert found["findings"][0]["code"] == "made-up"


def test_a_clean_run_has_no_finding():
    assert hp.resolution(hp.simulate(SETUP, 3000, seed=1), SETUP).findings == ()


@pytest.mark.parametrize("way", ["events", "clusters", "job", "scan"])
def test_a_warning_has_its_finding_and_names_the_callers_line(way, tmp_path):
    events, path = hp.simulate(SETUP, 300, seed=1), tmp_path / "run.root"
    hp.jobs.simulate(SETUP, 300, path, seed=1)
    function, arguments = {
        "events": (hp.resolution, (events, SETUP)),
        "clusters": (hp.resolution, (hp.cluster(events, SETUP), SETUP)),
        "job": (hp.jobs.resolution, (path,)),
        "scan": (hp.jobs.scan, (SETUP, "beam.angle", [10, 20])),
    }[way]
    options = {"events": 300, "executor": hp.jobs.Executor(2)} if way == "scan" else {}
    with pytest.warns(hp.AnalysisWarning) as caught:
        result, line = function(*arguments, **options), inspect.currentframe().f_lineno
    assert "few-triplets" in by_code(result)
    assert tuple(warning.message.finding for warning in caught) == result.findings
    assert tuple(str(warning.message) for warning in caught) == result.warnings
    assert {(warning.filename, warning.lineno) for warning in caught} == {(__file__, line)}


def test_findings_from_worker_threads_reach_the_result(monkeypatch):
    events, process = hp.simulate(SETUP, 3000, seed=1), conditions.RunConditions.process
    chunks, threads = [], set()

    def noting(chain, chunk):
        chunks.append(chunk)
        threads.add(threading.current_thread())
        record(MADE_UP("In every chunk."), MADE_UP(f"In the chunk {id(chunk)}."))
        return process(chain, chunk)

    monkeypatch.setattr(conditions.RunConditions, "process", noting)
    monkeypatch.setattr(source, "SAMPLE_HITS", 10_000)
    monkeypatch.setattr(source, "PART_HITS", 5000)
    with finds("made-up") as warned:
        result = hp.resolution(events, SETUP, estimator="cog", executor=hp.jobs.Executor(2))
    assert threading.main_thread() not in threads
    assert len(result.findings) == len(chunks) + 1 > 2
    assert list(result.findings) == warned


def test_findings_are_warned_of_before_the_error_that_they_may_explain():
    def failing():
        with collect():
            record(MADE_UP("The cause."))
            raise hp.InputError("The effect.")

    with finds("made-up"), pytest.raises(hp.InputError):
        failing()


def test_a_muted_block_keeps_its_findings():
    with warnings.catch_warnings(action="error"), collect() as outer, collect(mute=True) as inner:
        record(MADE_UP("Only here."))
    assert (outer, inner) == ([], [MADE_UP("Only here.")])


def test_a_finding_is_frozen_and_fits_json():
    finding = MADE_UP("Text.", plane=np.int64(2), width=np.float32(0.5), pixel=np.array([3, 4]))
    figures = {"width": 0.5, "pixel": [3, 4]}
    expected = {"code": "made-up", "severity": "note", "text": "Text.", "plane": 2}
    assert json.loads(json.dumps(finding.to_dict())) == expected | {"figures": figures}
    with pytest.raises(dataclasses.FrozenInstanceError):
        finding.code = "other"


def test_codes_are_unique_and_kebab_case():
    counts = Counter(kind.code for kind in KINDS)
    assert [code for code, count in counts.items() if count > 1] == []
    assert [code for code in counts if not re.fullmatch(r"[a-z][a-z\d]*(-[a-z\d]+)*", code)] == []


def test_kinds_are_declared_where_the_page_finds_them():
    files = (ROOT / "hepposition").rglob("*.py")
    declaring = [file for file in files if re.search(r"\bKind\(", file.read_text("utf-8"))]
    assert {file.name for file in declaring} == {"findings.py"}


def test_the_page_of_findings_is_current():
    assert (ROOT / "docs/findings.md").read_text("utf-8") == PAGE["page"]()
