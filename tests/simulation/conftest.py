import awkward as ak
import numpy as np
import pytest

from hepposition import Setup
from hepposition.findings import collect
from hepposition.io.formats.bichsel import read_bichsel
from hepposition.simulation import CollisionSpectrum, Simulator


@pytest.fixture(scope="session")
def bichsel(reference):
    return CollisionSpectrum(*read_bichsel(reference("bichsel/eesig-e5000.dat")))


@pytest.fixture(scope="session")
def run():
    """Simulates a changed preset, and keeps the signals."""

    def simulate(preset, changes=None, n=20_000, seed=1, spectrum=None):
        setup = Setup.load(preset).replace(changes or {})
        return Simulator(setup, spectrum=spectrum).run(0, n, seed, signals=True)

    return simulate


@pytest.fixture(scope="session")
def findings_of():
    """The findings of a call, by their codes."""

    def call(function, *args, **kwargs):
        with collect(mute=True) as findings:
            function(*args, **kwargs)
        return {finding.code: finding for finding in findings}

    return call


@pytest.fixture(scope="session")
def total():
    """Each event's summed charge."""
    return lambda pixels: ak.to_numpy(ak.sum(ak.values_astype(pixels.charge, float), axis=1))


@pytest.fixture(scope="session")
def shift(total):
    """Each event's noise-free centre of gravity minus the truth, in µm, in the `pixel` sensor."""

    def along(events, axis="x"):
        index, centre, pitch = ("col", 159.5, 25) if axis == "x" else ("row", 38.5, 100)
        moment = ak.sum((events.signals[index] - centre) * pitch * events.signals.charge, axis=1)
        return np.asarray(moment / total(events.signals) - events.truth[axis][:, 0])

    return along
