"""A sixth estimator that the package knows through the registry alone."""

import awkward as ak
import numpy as np
import pytest
import uproot
from handmade import simulated_clusters, true_errors
from release.interface import OLD, printed

import hepposition as hp
from hepposition.findings import collect
from hepposition.reconstruction.estimators import ESTIMATORS, estimator_named
from hepposition.reconstruction.estimators.protocol import Estimator, Positions
from hepposition.reconstruction.estimators.quantities import middle


class Shrunk(Estimator):
    """The cluster's middle, plus the share of the way to its centre of gravity that fits best."""

    name = "shrunk"
    is_trained = True
    is_mergeable = False

    def fit(self, training):
        shares = np.linspace(0, 1, 11)
        tried = [self.with_tables({"share": np.array([share])}) for share in shares]
        placed = (one.placed(training.clusters) for one in tried)
        return tried[np.argmin([training.reference.at(one).widths()[0].value for one in placed])]

    def positions(self, clusters, grid, axis):
        centre = grid.position(middle(clusters, axis), clusters["plane"], axis)
        return Positions(centre + self.tables["share"] * (clusters["xy"[axis] + "_cog"] - centre))

    def on_simulation(self, plane, simulated):
        return simulated.estimator.with_tables({"share": self.tables["share"]})


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, Shrunk.name, Shrunk)


@pytest.fixture(scope="module")
def setup():
    return hp.Setup.load("3master").replace({"beam.angle": 30})


def test_each_estimator_is_registered_under_its_own_name():
    assert [estimator_named(name).name for name in ESTIMATORS] == list(ESTIMATORS)
    with pytest.raises(hp.InputError, match="Did you mean 'shrunk'"):
        estimator_named("shrink")


def test_it_is_calibrated_stored_loaded_and_applied_with_uncertainties(setup, tmp_path):
    clusters = simulated_clusters(setup, 3000)
    made = hp.calibrate(clusters, setup, estimator="shrunk")
    hp.save_calibration(made, tmp_path / "shrunk.root")
    placed = hp.load_calibration(tmp_path / "shrunk.root").apply(clusters, setup)
    assert ak.all(placed.x == made.apply(clusters).x)
    errors, flat = true_errors(placed)
    assert errors.std() < 0.85 * true_errors(clusters)[0].std()
    assert hp.reduced_rms(errors / flat.x_err).value == pytest.approx(1, abs=0.1)
    assert hp.resolution(placed, setup).estimator == "shrunk"
    with pytest.raises(hp.InputError, match="cannot be merged"):
        made + made


def test_the_commands_take_it_by_name_and_among_all(setup, tmp_path):
    run, stored = tmp_path / "run.root", tmp_path / "shrunk.root"
    hp.jobs.simulate(setup, 1500, run, seed=1)
    with collect(mute=True):
        printed("calibrate", run, "-o", stored, "--estimator", "shrunk")
        given = printed("resolution", run, "--calibration", stored)
        named = printed("resolution", run, "--estimator", "shrunk")
        every = printed("resolution", run, "--estimator", "all")["estimators"]
    assert list(every) == [*ESTIMATORS]
    assert given["reduced_rms"] == named["reduced_rms"] == every["shrunk"]["reduced_rms"]
    assert given["reduced_rms"] < every["cog"]["reduced_rms"]


def test_the_fallbacks_in_a_file_of_the_release_come_back_as_findings():
    with uproot.open(OLD / "learned.root") as file:
        assert "findings" not in file
    with pytest.warns(hp.AnalysisWarning) as caught:
        loaded = hp.load_calibration(OLD / "learned.root")
    assert [warning.message.finding.code for warning in caught] == ["estimator-fallback"]
    assert loaded.fallbacks == (caught[0].message.finding.text,)
