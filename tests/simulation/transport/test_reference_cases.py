"""Six sensors against an independent calculation, which stepped 300 000 pairs one by one.

All are 25 × 100 × 150 µm, with tracks along the middle of a row and a threshold of 660 e.
"""

import math

import awkward as ak
import numpy as np
import pytest

import hepposition as hp
from hepposition.simulation import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")

COLD = {"temperature": 253.15, "bias": 800, "fluence": 2.1e15}
DOUBLE_PEAK = COLD | {"field": "double-peak", "field_slope": 0.3, "field_curvature": 0.6}
SENSORS = {
    "A": {"bias": 120},
    "B": {"bias": 40},
    "C": COLD | {"doping": 0, "trapping": "ljubljana"},
    "D": DOUBLE_PEAK,
    "E": DOUBLE_PEAK | {"fluence": 3.6e15},
    "F": COLD | {"doping": 3e13, "bias": 200},
}
ALL_PIXELS = {"A": 1.0, "B": 0.715, "C": 0.518, "D": 0.738, "E": 0.634, "F": 0.296}
# The cluster's Q/Q₀, its size along x, and the mean and rms in µm of x_CoG − x_true.
EVEN = {
    ("A", 0): (0.994, 1.26, 0, 5.52),
    ("A", 20): (0.990, 2.95, 0.11, 0.70),
    ("B", 0): (0.706, 1.28, 0, 5.25),
    ("B", 20): (0.703, 2.33, 8.02, 1.62),
    ("C", 0): (0.526, 1.08, 0, 6.60),
    ("C", 20): (0.531, 2.64, 6.38, 1.23),
    ("D", 0): (0.757, 1.10, 0, 6.55),
    ("D", 20): (0.758, 2.85, 2.55, 0.65),
    ("E", 0): (0.657, 1.08, 0, 6.62),
    ("E", 20): (0.660, 2.79, 3.98, 0.75),
    ("F", 0): (0.484, 1.06, 0, 6.71),
    ("F", 20): (0.461, 1.95, 11.70, 1.44),
}
# The median charge in electrons, and the same three for the lowest 90 % in charge.
FULL = {
    ("A", 0): (12_160, 1.32, 0, 5.50),
    ("A", 20): (13_000, 2.98, 0.08, 3.44),
    ("B", 0): (8520, 1.35, 0, 5.24),
    ("B", 20): (9110, 2.37, 7.93, 3.21),
    ("C", 0): (6500, 1.20, 0, 6.49),
    ("C", 20): (7090, 2.71, 5.83, 4.17),
    ("D", 0): (9270, 1.17, 0, 6.53),
    ("D", 20): (9980, 2.87, 2.39, 3.63),
    ("E", 0): (8060, 1.17, 0, 6.53),
    ("E", 20): (8720, 2.82, 3.68, 3.79),
    ("F", 0): (5790, 1.09, 0, 6.68),
    ("F", 20): (5950, 1.94, 11.61, 3.27),
}
FRACTION, CHARGE, SIZE, MICRONS = 0.005, 0.01, 0.02, 0.06


def setup_of(case, angle, slices):
    sensor = SENSORS[case] | {"slices": slices, "cloud_width": 1e-3}
    beam = {"beam.angle": angle, "beam.center_y": 50, "beam.spot_y": 0, "beam.spot_x": 500}
    return hp.Setup.load("pixel").replace({f"sensor.{k}": v for k, v in sensor.items()} | beam)


def clusters_of(hits, truth, setup):
    """The charge, size and residual of each event's largest cluster."""
    clusters = hp.cluster(hits, setup, profiles=False)
    best = ak.firsts(clusters[ak.argmax(clusters.charge, axis=1, keepdims=True)])
    columns = best.charge, best.size_x, best.x - truth.x[:, 0]
    return [ak.drop_none(column).to_numpy() for column in columns]


def even_tracks(setup, charge, events):
    """Tracks with an even charge and no noise."""
    # Collisions of 10 eV, so many that their sum in a slice does not fluctuate.
    spectrum = hp.CollisionSpectrum(np.linspace(9, 11, 200), np.full(200, 1e11))
    slow = setup.replace({"beam.momentum": 400, "readout.noise": 0})
    made = Simulator(slow, spectrum=spectrum).run(0, events, 1, signals=True)
    factor = charge / (spectrum.stopping_power * 150 / 3.67)
    signals = ak.with_field(made.signals, made.signals.charge * factor, "charge")
    return signals, hp.digitise(signals, slow, seed=1), made.truth


@pytest.mark.parametrize(("case", "angle"), EVEN)
def test_even_tracks(case, angle, total):
    setup, deposited = setup_of(case, angle, 15), 11_000 / math.cos(math.radians(angle))
    signals, hits, truth = even_tracks(setup, 11_000, 10_000)
    assert total(signals).mean() / deposited == pytest.approx(ALL_PIXELS[case], abs=FRACTION)
    assert hp.charge_collection(setup).efficiency == pytest.approx(ALL_PIXELS[case], abs=FRACTION)

    charge, size, residual = clusters_of(hits, truth, setup)
    # Weighted to be even over the pixel, which takes the sample's fluctuation out.
    place = (truth.x[:, 0].to_numpy() % 25 * 4).astype(int)
    weights = 1 / np.bincount(place)[place]
    mean = np.average(residual, weights=weights)
    fraction, mean_size, *position = EVEN[case, angle]
    assert np.average(charge, weights=weights) / deposited == pytest.approx(fraction, abs=FRACTION)
    assert np.average(size, weights=weights) == pytest.approx(mean_size, abs=SIZE)
    rms = math.sqrt(np.average((residual - mean) ** 2, weights=weights))
    assert [mean, rms] == pytest.approx(position, abs=MICRONS)


@pytest.mark.parametrize(("case", "angle"), FULL)
def test_tracks_with_straggling_and_noise(case, angle, bichsel):
    setup = setup_of(case, angle, 30)
    events = Simulator(setup, spectrum=bichsel).run(0, 100_000, 1)
    charge, size, residual = clusters_of(events.hits, events.truth, setup)
    low = charge < np.quantile(charge, 0.9)
    median, mean_size, *position = FULL[case, angle]
    assert np.median(charge) == pytest.approx(median, rel=CHARGE)
    assert size[low].mean() == pytest.approx(mean_size, abs=SIZE)
    assert [residual[low].mean(), residual[low].std()] == pytest.approx(position, abs=MICRONS)
