from types import SimpleNamespace

import pytest
from handmade import simulated_clusters

import hepposition as hp
from hepposition.findings import collect


@pytest.fixture(scope="session")
def trained():
    """Gives a run of the 3-Master with truth, and `learned` trained without it."""

    def train(changes, events=10_000, *, errors=False):
        setup = hp.Setup.load("3master").replace({"beam.angle": 30, **changes})
        clusters = simulated_clusters(setup, events)
        blind = clusters[[field for field in clusters.fields if not field.endswith("_true")]]
        with collect(mute=True) as notes:
            made = hp.calibrate(blind, setup, estimator="learned", errors=errors)
            plain = hp.calibrate(blind, setup, errors=False)
        return SimpleNamespace(
            setup=setup,
            clusters=clusters,
            calibration=made,
            learned=made.apply(clusters),
            corrected=plain.apply(clusters),
            findings=notes,
        )

    return train


@pytest.fixture(scope="session")
def steep(trained):
    return trained({}, errors=True)
