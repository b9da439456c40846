import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import hepposition as hp
from hepposition.cli.app import app


@pytest.fixture(scope="session")
def run_file(tmp_path_factory):
    """A simulated 3-Master run of several chunks."""
    path = tmp_path_factory.mktemp("run") / "run.root"
    hp.jobs.simulate(hp.Setup.load("3master"), 450_000, path, seed=7)
    return path


@pytest.fixture(scope="session")
def small_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "small [1]: é.root"
    hp.jobs.simulate(hp.Setup.load("3master"), 5000, path, seed=3)
    return path


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs a command in an empty folder; gives its JSON, or its message if it must fail."""
    monkeypatch.chdir(tmp_path)

    def run(*words, fails=False):
        result = CliRunner().invoke(app, [*map(str, words), "--json"], catch_exceptions=False)
        assert result.exit_code == (2 if fails else 0), result.stderr
        if fails:
            assert result.stdout == ""
            return result.stderr
        return json.loads(result.stdout)

    return run


@pytest.fixture
def spawn(tmp_path):
    """Starts Python in a process of its own, and ends it after the test."""
    processes = []

    def start(*words):
        with (tmp_path / f"process{len(processes)}.log").open("w") as log:
            arguments = [sys.executable, *map(str, words)]
            processes.append(subprocess.Popen(arguments, stdout=log, stderr=log, cwd=tmp_path))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()
