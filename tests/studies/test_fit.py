import math
from pathlib import Path

import numpy as np
import pytest
from handmade import by_code

import hepposition as hp
from hepposition.studies.fit.result import Fractions

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
INJECTED = {
    "readout.threshold": 800,
    "readout.gain": 1.1,
    "readout.crosstalk": 0.02,
    "telescope.material": 0.02,
}


def test_injected_values_come_back_within_their_errors(master, simulated, seeds, check_pulls):
    pulls = []
    for seed in seeds(3):
        run = simulated(INJECTED | {"planes.0.offset_x": 130}, 6000, seed)
        # As few simulated events as data: errors without the simulation's would be 30 % short.
        fit = hp.jobs.compare(run, master, fit=list(INJECTED), events=6000, seed=seed).fit
        assert fit.converged
        assert fit.errors["readout.threshold"] < 15
        pulls.append([(fit.values[key] - true) / fit.errors[key] for key, true in INJECTED.items()])
    check_pulls(pulls, INJECTED)


def test_uncertainties_do_not_depend_on_the_start(master, simulated):
    # Noise hits make the fractions steep in a low threshold, and flat in a high one.
    run, keys = simulated(INJECTED, 6000), list(INJECTED)
    far, near = (
        hp.jobs.compare(run, start, fit=keys, events=6000).fit.errors
        for start in (master, master.replace(INJECTED))
    )
    assert far == pytest.approx(near, rel=0.12)


def test_one_planes_key_and_the_tuned_file(simulated, cli):
    run, key = simulated({"planes.2.readout.threshold": "1 ke"}, 4000), "planes.2.readout.threshold"
    words = "--setup", "3master", "--events", 6000, "-o", "tuned.toml"
    result = cli("compare", run, "--fit", key, *words)
    fit = result["fit"]
    assert abs(fit["values"][key] - 1000) < 3.5 * fit["errors"][key] < 100
    tuned = hp.Setup.load("tuned.toml")
    assert [tuned.readout_of(plane).threshold for plane in (1, 2)] == [660, fit["values"][key]]
    assert Path("tuned.toml").read_text("utf-8").startswith("# A fit to")


def test_a_key_without_effect_and_one_at_its_bound_are_named(master, simulated):
    keys = ["planes.2.material", "readout.crosstalk"]
    result = hp.jobs.compare(
        simulated({"readout.threshold": 900}, 3000), master, fit=keys, events=4000
    )
    assert math.isnan(result.fit.errors[keys[0]])
    assert result.fit.values == {keys[0]: 0.015, keys[1]: 0}
    assert result.fit.error_scale == pytest.approx(math.sqrt(result.fit.chi2 / result.fit.ndf))
    found = by_code(result)
    assert [found[code]["figures"]["key"] for code in ("fit-unconstrained", "fit-at-bound")] == keys
    assert "fit-bad-chi2" in found
    assert "not constrained" in repr(result)


def test_degenerate_keys_are_named(master, simulated):
    keys = ["beam.momentum", "telescope.material"]
    result = hp.jobs.compare(simulated({}, 3000), master, fit=keys, events=4000)
    assert {"fit-degenerate", "fit-correlated"} & set(by_code(result))


def test_shares_have_the_binomial_covariance_and_no_tie_on_an_edge():
    sizes = np.repeat([1, 2, 3, 9], [300, 500, 195, 5])
    found = {"size/1": sizes, "residual": np.zeros(1000)}
    fractions = Fractions.of(found, pooled=True)
    moments = fractions.moments(found)
    assert fractions.groups["size/1",].tolist() == [1.5, 2.5]
    # cov = p_i (1 − p_j) for cumulative fractions with p_i ≤ p_j
    assert moments.mean == pytest.approx([0.3, 0.8])
    assert moments.covariance.ravel() == pytest.approx([0.21, 0.06, 0.06, 0.16])


def test_material_upstream_comes_back_with_the_divergence(master, simulated):
    key = "beam.upstream_material"
    run = simulated({key: 0.5, "beam.divergence": "1 mrad"})
    result = hp.jobs.compare(run, master, fit=key, events=10_000)
    assert result.fit.errors[key] < 0.03
    assert result.fit.values[key] == pytest.approx(0.5, abs=3 * result.fit.errors[key])
    assert math.radians(result.setup.beam.divergence) == pytest.approx(1e-3, rel=0.1)


def test_a_fit_leaves_a_local_minimum(master, simulated):
    run = simulated({"beam.angle": 15}, 3000)
    fit = hp.jobs.compare(run, master, fit="beam.angle", events=4000).fit
    assert fit.values["beam.angle"] == pytest.approx(15, abs=0.3)
