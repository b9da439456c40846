import numpy as np
import pytest
from handmade import simulated_clusters, true_errors
from reconstruction.expect import finds

import hepposition as hp


@pytest.mark.parametrize("angle", [0, 8.75, 20])
def test_pulls_have_unit_width_on_other_events(angle):
    setup = hp.Setup.load("pixel").replace({"beam.angle": angle})
    calibration = hp.calibrate(simulated_clusters(setup, 200_000, seed=1), setup)
    errors, flat = true_errors(calibration.apply(simulated_clusters(setup, 200_000, seed=2)))
    pulls, sizes = errors / flat.x_err.to_numpy(), flat.size_x.to_numpy()
    common = [size for size in np.unique(sizes) if np.mean(sizes == size) > 0.03]
    assert len(common) >= 2
    for size in common:
        assert pulls[sizes == size].std() == pytest.approx(1, abs=0.05)


@pytest.fixture(scope="module")
def binary():
    """With one pixel of 25 µm for each track, x_true − x is uniform."""
    changes = {"readout.noise": 0.001, "readout.threshold": 0.5}
    return hp.response(hp.Setup.load("toy").replace(changes), events=100_000)


def test_a_uniform_response(binary):
    assert binary.width(1, 12.5) == pytest.approx(25 / 12**0.5, rel=0.02)
    assert binary.quantile(0.9, 1, 12.5) == pytest.approx(10, abs=0.2)
    inside, outside = binary.log_likelihood([17.5, 40], 1, 12.5)
    assert inside == pytest.approx(np.log(1 / 25), abs=0.08)
    assert -np.inf < outside < inside - 8


def test_the_likelihood_is_normalised(binary):
    true = np.linspace(-100, 100, 200_001)
    assert np.exp(binary.log_likelihood(true, 1, 12.5)).sum() * 1e-3 == pytest.approx(1, abs=0.02)


def test_errors_are_nan_if_the_setup_cannot_be_simulated():
    setup = hp.Setup.load("pixel")
    clusters = simulated_clusters(setup, 2000)
    with finds("no-hit-uncertainties"):
        calibration = hp.calibrate(clusters, setup.replace({"sensor.thickness": None}))
    assert np.isnan(true_errors(calibration.apply(clusters))[1].x_err.to_numpy()).all()


def test_a_simulation_unlike_the_data_is_warned_of():
    setup = hp.Setup.load("pixel")
    clusters = simulated_clusters(setup.replace({"beam.angle": 20}), 2000)
    with finds("simulation-differs", differences={"x": "size"}):
        hp.calibrate(clusters, setup)


def test_binary_data_under_an_analogue_setup_are_warned_of():
    setup = hp.Setup.load("pixel").replace({"beam.angle": 8.75})
    hits = hp.simulate(setup.replace({"readout.binary": True}), 5000).hits
    with finds("simulation-differs", differences={"x": "shape"}):
        hp.calibrate(hp.cluster(hits, setup), setup)


def test_a_lorentz_shift_is_warned_of():
    setup = hp.Setup.load("pixel").replace({"sensor.magnetic_field": 3.8})
    with finds("position-shift", direction="x", shift=pytest.approx(18.5, abs=1)):
        hp.calibrate(simulated_clusters(setup, 2000), setup)
