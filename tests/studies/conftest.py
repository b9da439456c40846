import json
import os

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import hepposition as hp
from hepposition.cli.app import app
from hepposition.studies.matched import simulation as matched


@pytest.fixture(autouse=True)
def short_pilots(monkeypatch):
    monkeypatch.setattr(matched, "_PILOT_TRACKS", 8000)


@pytest.fixture(scope="session")
def master():
    return hp.Setup.load("3master")


@pytest.fixture
def simulated(master, tmp_path):
    """Writes a run of 3master with these keys changed."""

    def write(changes, events=10_000, seed=0):
        path = tmp_path / f"run{len(list(tmp_path.glob('run*.root')))}.root"
        hp.jobs.simulate(master.replace(changes), events, path, seed=seed)
        return path

    return write


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """The JSON of a command, or with a `status` its message."""
    monkeypatch.chdir(tmp_path)

    def invoke(*words, status=0):
        done = CliRunner().invoke(app, [*map(str, words), "--json"], catch_exceptions=False)
        assert done.exit_code == status, done.stderr
        return done.stderr if status else json.loads(done.stdout)

    return invoke


@pytest.fixture
def seeds():
    """So many seeds for a study of pulls, unless HEPPOSITION_PULL_SEEDS asks for more."""
    return lambda count: range(int(os.environ.get("HEPPOSITION_PULL_SEEDS", count)))


@pytest.fixture
def check_pulls():
    """Prints each column's mean and rms, and holds all of them to a standard Gauss function."""

    def check(pulls, names):
        pulls = np.array(pulls)
        for name, column in zip(names, pulls.T, strict=True):
            print(f"{name}: mean {column.mean():+.2f}, rms {column.std(ddof=1):.2f}")
            assert abs(column.mean()) < 3.5 / len(column) ** 0.5
        assert 1e-3 < stats.chi2.cdf(np.sum(pulls**2), pulls.size) < 1 - 1e-3

    return check
