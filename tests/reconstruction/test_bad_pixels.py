"""Simulated runs with hot and dead pixels must give the figures of the undisturbed run."""

import awkward as ak
import numpy as np
import pytest
from faults import SETUP, codes, measured, simulated, with_noise, without_dead
from handmade import hits_of, telescope
from hypothesis import given
from hypothesis import strategies as st

import hepposition as hp
from hepposition.findings import collect

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")


@pytest.fixture(scope="module")
def hits():
    return simulated()


@pytest.fixture(scope="module")
def clean(hits):
    return hp.resolution(hits, SETUP)


def searched(hits, setup=SETUP):
    with collect(mute=True) as findings:
        masked = hp.mask_hot_pixels(hits, setup)
    return [set(plane.mask) for plane in masked.planes], {finding.code for finding in findings}


def assert_repaired(result, clean, code=None):
    assert result.reduced_rms == pytest.approx(clean.reduced_rms, rel=0.03)
    assert result.triplets > 0.85 * clean.triplets
    assert {row["step"]: row["removed"] for row in result.cutflow}["away from masked pixels"] > 0
    new = {f.code for f in result.findings} - {f.code for f in clean.findings}
    # Dead pixels in the faint part of the beam are missed, and leave tails.
    assert new - {"hit-tails-deconvolved"} == ({code} if code else set())


@pytest.mark.parametrize(("index", "line"), [("col", 160), ("col", 131), ("row", 39)])
def test_a_dead_line(hits, clean, index, line):
    result = hp.resolution(hits[(hits.plane != 1) | (hits[index] != line)], SETUP)
    assert result.setup.planes[1].mask == ((line, -1) if index == "col" else (-1, line),)
    assert result.reduced_rms == pytest.approx(clean.reduced_rms, rel=0.03)
    if index == "col":
        assert_repaired(result, clean, "dead-pixels")


def test_a_masked_column_and_the_switch(hits, clean):
    setup = SETUP.replace({"planes.1.mask": [[160, -1]]})
    assert_repaired(hp.resolution(hits, setup), clean, "masked-pixels")
    unflagged = hp.resolution(hits, setup.replace({"clustering.flag_near_masks": False}))
    assert unflagged.reduced_rms > 1.1 * clean.reduced_rms


def test_one_per_cent_of_dead_pixels(hits, clean):
    assert_repaired(hp.resolution(without_dead(hits, 0.01), SETUP), clean, "dead-pixels")


@pytest.mark.parametrize("key", ["mask_dead_pixels", "mask_hot_pixels"])
def test_dead_pixels_that_stay_unmasked_are_warned_of(hits, key):
    setup = SETUP.replace({f"clustering.{key}": False})
    assert searched(without_dead(hits, 0.01), setup) == ([set()] * 3, {"dead-pixels-unmasked"})


def test_too_many_dead_pixels_are_warned_of(hits):
    masks, found = searched(hits[hits.col % 2 == 0])
    assert masks == [set()] * 3
    assert "dead-pixels-unmasked" in found
    assert "dead-pixels-missed" in searched(without_dead(hits, 0.35))[1]


@pytest.mark.parametrize("events", [2000, 5000])
def test_a_run_that_is_too_short_to_find_them(hits, events):
    result = measured(without_dead(hits[:events], 0.01))
    assert "dead-pixels-missed" in codes(result)
    # Those that have cut a cluster short are found all the same. Unmasked, they add over 15 %.
    assert result.reduced_rms == pytest.approx(measured(hits[:events]).reduced_rms, rel=0.05)


def test_a_part_of_the_sensor_that_is_off(hits, clean):
    result = measured(hits[(hits.plane != 1) | (hits.col < 166)])
    assert set(result.setup.planes[1].mask) == {(col, -1) for col in range(166, 320)}
    assert result.reduced_rms == pytest.approx(clean.reduced_rms, rel=0.03)


def test_a_column_that_dies_during_the_run(hits, clean):
    later = hits[10_000:]
    result = measured(
        ak.concatenate([hits[:10_000], later[(later.plane != 1) | (later.col != 160)]])
    )
    assert result.setup.planes[1].mask == ((160, -1),)
    assert_repaired(result, clean, "dead-pixels")


@pytest.mark.parametrize("events", [30, 500, 2000, 5000, 20_000])
def test_a_clean_run_has_none(hits, events):
    assert searched(hits[:events]) == ([set()] * 3, set())


def test_the_shadow_of_a_trigger_counter_is_not_dead(hits):
    col, row = (ak.fill_none(ak.firsts(hits[name]), 0) for name in ("col", "row"))
    assert searched(hits[(col > 150) & (col + 4 * row < 340)]) == ([set()] * 3, set())


def test_a_dead_area_and_a_run_of_dead_columns(hits):
    area = (hits.plane == 0) & (abs(hits.col - 160) < 5) & (abs(hits.row - 39) < 3)
    masks, _ = searched(hits[~area & ~((hits.plane == 2) & (hits.col // 16 == 10))])
    assert masks[0] == {(col, row) for col in range(156, 165) for row in range(37, 42)}
    assert masks[1:] == [set(), {(col, -1) for col in range(160, 176)}]


def test_a_hot_column(hits, clean):
    rows = np.random.default_rng(0).integers(0, 78, len(hits))
    result = hp.resolution(with_noise(hits, 170, rows), SETUP)
    assert (170, -1) in result.setup.planes[1].mask
    assert_repaired(result, clean, "hot-pixels")


def test_a_beam_within_one_row_is_not_hot():
    setup = SETUP.replace({"beam.spot_y": 5, "beam.center_y": 50, "readout.noise_hits": 1e-4})
    assert searched(hp.simulate(setup, 3000, seed=1).hits, setup) == ([set()] * 3, set())


def test_a_hot_strip():
    setup = SETUP.replace({"sensor.rows": 1, "sensor.pitch_y": 10_000})
    hits = hp.simulate(setup, 20_000, seed=1).hits
    result = hp.resolution(with_noise(hits, 160, 0), setup)
    assert_repaired(result, hp.resolution(hits, setup), "hot-pixels")


def test_a_sensor_of_eight_columns(clean):
    setup = SETUP.replace({"sensor.columns": 8, "beam.spot_x": 150})
    result = hp.resolution(hp.simulate(setup, 20_000, seed=1), setup)
    assert result.reduced_rms == pytest.approx(clean.reduced_rms, rel=0.03)


def test_inclined_tracks_near_a_masked_column_are_flagged_and_have_pulls_of_one():
    setup = hp.Setup.load("pixel").replace({"beam.angle": 30, "planes.0.mask": [[160, -1]]})
    events = hp.simulate(setup, 20_000, seed=1)
    clusters = hp.cluster(events, setup)
    placed = hp.calibrate(clusters, setup).apply(clusters)
    true = ak.fill_none(ak.firsts(events.truth.x), np.nan)
    pull, flagged = (placed.x - true) / placed.x_err, placed.flags & 16 > 0
    # The faintest clusters are noise hits beside the track.
    near = (abs(true - 12.5) < 125) & (placed.charge > 1500)
    for kind in (flagged, ~flagged):
        own = ak.flatten(pull[kind & near]).to_numpy()
        assert len(own) > 500
        assert hp.reduced_rms(own).value == pytest.approx(1, abs=0.2)


@given(st.lists(st.tuples(st.integers(-1, 9), st.integers(-1, 9)), max_size=8), st.integers(0, 99))
def test_flags_equal_those_from_an_image_of_the_mask(mask, seed):
    image = np.zeros((12, 12), bool)
    for pixel in mask:
        image[tuple(slice(None) if index < 0 else index for index in pixel)] = True
    fired = np.random.default_rng(seed).random((10, 10)) < 0.2
    hits = hits_of([(1, *pixel, 1) for pixel in np.argwhere(fired)] + [(0, 5, 5, 1)])
    found = hp.cluster(hits, telescope(**{"planes.1.mask": mask}))[0]
    assert ak.sum(found.size[found.plane == 1]) == np.sum(fired & ~image[:10, :10])
    for c in found.tolist():
        for bit, (x, y) in ((16, (1, 0)), (32, (0, 1))):
            cols = slice(max(c["col"] - x, 0), c["col"] + c["size_x"] + x)
            rows = slice(max(c["row"] - y, 0), c["row"] + c["size_y"] + y)
            assert bool(c["flags"] & bit) == (c["plane"] == 1 and image[cols, rows].any())


def test_a_dut_is_measured_beside_a_dead_column_of_its_own_and_of_its_neighbour():
    planes = [{"z": 20_000 * k, "role": "dut" if k == 3 else "telescope"} for k in range(7)]
    setup = SETUP.replace({"planes": planes})
    hits = hp.simulate(setup, 6000, seed=2).hits
    dead = ((hits.plane == 3) & (hits.col == 150)) | ((hits.plane == 2) & (hits.col == 170))
    clean, result = (hp.analyse(each, setup).to_dict()["planes"] for each in (hits, hits[~dead]))
    assert result[3]["residual_x"] == pytest.approx(clean[3]["residual_x"], rel=0.03)
    assert min(result[2]["efficiency"], result[3]["efficiency"]) > 0.999
