"""A trigger on a small sensor makes a beam spot, which is neither hot nor surrounded by dead."""

import awkward as ak
import numpy as np
import pytest
from toy_beam import DUT, MIMOSA, PIXELS, STRIPS, around, make_run

import hepposition as hp
from hepposition.findings import collect

EVENTS = 3000
PLACE = (60.0, -40.0)


def triggered(size, *, halo=0.15, telescope=MIMOSA, dut=PIXELS, divergence=5e-5, seed=0):
    """Return the hits and set-up of a run whose particles pass a square at the DUT, or are halo."""
    planes = around(dut.but(offset=PLACE), telescope.but(offset=(7.0, 3.0)))
    options = {"divergence": divergence, "rotation": 0, "momentum": 120.0}
    narrow = make_run(planes, 2 * EVENTS, spot=(size / 2, size / 2), seed=seed, **options)
    fires = (abs(narrow.truth[DUT].position + PLACE) < size / 2).all(axis=1)
    wide = make_run(planes, max(int(halo * EVENTS), 10), seed=seed + 1, **options)
    hits = ak.concatenate([narrow.hits[fires], wide.hits])
    return hits[np.random.default_rng(seed).permutation(len(hits))], narrow.setup


def with_firing(hits, pixels, fires):
    """Return the hits with each (plane, col, row) added where `fires[event, pixel]` holds."""
    plane, col, row = np.array(pixels)[np.nonzero(fires)[1]].T
    noise = ak.zip({"plane": plane, "col": col, "row": row, "charge": np.full(len(col), 1000.0)})
    return ak.concatenate([hits, ak.unflatten(noise, fires.sum(axis=1))], axis=1)


def masks_of(hits, setup):
    with collect(mute=True) as findings:
        planes = hp.mask_hot_pixels(hits, setup).planes
    assert {finding.code for finding in findings} <= {"hot-pixels"}
    return {(index, *pixel) for index, plane in enumerate(planes) for pixel in plane.mask}


@pytest.mark.parametrize("seed", range(8))
def test_a_spot_of_any_size_is_not_masked(seed):
    random = np.random.default_rng(seed)
    telescope = [MIMOSA, MIMOSA.but(noise_hits=2, efficiency=0.98), STRIPS.but(role="telescope")]
    hits, setup = triggered(
        np.exp(random.uniform(np.log(15), np.log(200))),
        halo=random.uniform(0.08, 1),
        telescope=telescope[seed % 3],
        divergence=random.uniform(0, 3e-4),
        seed=seed,
    )
    assert masks_of(hits, setup) == set()


@pytest.fixture(scope="module")
def spot():
    return triggered(80.0)


def test_hot_pixels_inside_beside_and_far_from_the_spot_are_masked(spot):
    hits, setup = spot
    rates = {(1, 575, 287): 0.6, (2, 581, 288): 0.1, (2, 100, 50): 0.05, (DUT, 198, 96): 0.9}
    fires = np.random.default_rng(1).random((len(hits), len(rates))) < list(rates.values())
    assert masks_of(with_firing(hits, list(rates), fires), setup) == set(rates)


@pytest.mark.parametrize("per_plane", [1, 2, 12])
@pytest.mark.parametrize("chance", [1, 0.7])
def test_pixels_that_fire_together_in_all_planes_are_masked(spot, per_plane, chance):
    hits, setup = spot
    random = np.random.default_rng(per_plane)
    pixels = [
        (plane, *random.integers(0, 150, 2).tolist())
        for plane in (0, 1, 2, 4, 5, 6)
        for _ in range(per_plane)
    ]
    bursts = random.random((len(hits), 1)) < 0.1
    fires = bursts & (random.random((len(hits), len(pixels))) < chance)
    assert masks_of(with_firing(hits, pixels, fires), setup) == set(pixels)


@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
def test_the_efficiency_behind_a_trigger_on_80_micrometres():
    hits, setup = triggered(80.0, dut=PIXELS.but(efficiency=0.97))
    result = hp.analyse(hits, setup, estimator="cog")
    assert not any(plane.mask for plane in result.setup.planes)
    # Three binomial standard deviations of about 3000 tracks.
    assert result.to_dict()["planes"][DUT]["efficiency"] == pytest.approx(0.97, abs=0.01)
