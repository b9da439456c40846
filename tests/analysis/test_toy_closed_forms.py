"""The toy model of the paper's section 2 against error functions."""

import awkward as ak
import numpy as np
import pytest
from scipy.special import ndtr

import hepposition as hp

PITCH, NOISE, EVENTS = 25, 0.025, 200_000
TOY = hp.Setup.load("toy")
# Midpoints over one strip, for averages over the true position.
GRID = (np.arange(5000) + 0.5) / 5000 * PITCH - PITCH / 2


def charges(x):
    """The left, central and right strip's charge for tracks at x from the central one's middle."""
    borders = np.array([-1.5, -0.5, 0.5, 1.5])[:, None] * PITCH
    return np.diff((ndtr((borders - x) / 2) + ndtr((borders - x) / 5)) / 2, axis=0)


def centre_of_gravity(x):
    left, middle, right = charges(x)
    return PITCH * (right - left) / (left + middle + right)


@pytest.fixture(scope="module")
def events():
    return hp.simulate(TOY, EVENTS, seed=7, signals=True)


@pytest.fixture(scope="module")
def true(events):
    return ak.flatten(events.truth.x).to_numpy() % PITCH - PITCH / 2


def test_charges_are_error_functions(events, true):
    assert pytest.approx(charges(true), abs=1e-4) == ak.to_numpy(events.signals.charge).T


@pytest.mark.parametrize("threshold", [0.04, 0.06, 0.1])
def test_shares_of_sizes(events, threshold):
    # Each strip fires by itself, with the probability Φ((Q − threshold) / noise).
    shares = np.zeros((4, len(GRID)))
    shares[0] = 1
    for fires in ndtr((charges(GRID) - threshold) / NOISE):
        shares = shares * (1 - fires) + np.roll(shares, 1, axis=0) * fires
    expected = EVENTS * shares.mean(axis=1)

    setup = TOY.replace({"readout.threshold": threshold})
    clusters = hp.cluster(hp.digitise(events.signals, setup, seed=7), setup)
    found = np.bincount(ak.sum(clusters.size_x, axis=1), minlength=4)
    assert np.all(abs(found - expected) <= 4 * np.sqrt(expected * (1 - expected / EVENTS)))


def test_noise_free_centre_of_gravity_and_its_correction(events, true):
    setup = TOY.replace({"readout.noise": 0, "readout.threshold": 0})
    clusters = hp.cluster(hp.digitise(events.signals, setup, seed=7), setup)
    clusters = ak.flatten(hp.calibrate(clusters, setup, errors=False).apply(clusters))
    centre = ak.flatten(events.truth.x).to_numpy() - true
    assert clusters.x_cog.to_numpy() - centre == pytest.approx(centre_of_gravity(true), abs=5e-3)
    # The curve rises everywhere, so its cumulative inverts it. What is left comes from the
    # sample's own cumulative, 25 µm / √(6 n) = 0.02 µm, and from the bins where the curve is flat.
    assert np.std(clusters.x.to_numpy() - centre - true) < 0.1
    assert np.std(centre_of_gravity(true) - true) > 3
