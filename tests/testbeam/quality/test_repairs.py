"""Slips and moves: the result is that of the undisturbed run."""

from functools import cache

import awkward as ak
import numpy as np
import pytest
import telescopes
from faults import (
    EVENTS,
    SETUP,
    changed,
    codes,
    in_steps,
    measured,
    quietly,
    simulated,
    slipped,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import hepposition as hp
from hepposition.chain import source
from hepposition.testbeam.quality.synchronisation import (
    Desynchronisation,
    EventOffsets,
    find_desynchronisations,
)

NARROW = {"beam__spot_x": 30, "beam__spot_y": 30}
TELESCOPE = telescopes.layout()


@cache
def undisturbed(**changes):
    return measured(simulated(**changes))


def assert_repaired(result, clean, code):
    assert result.reduced_rms == pytest.approx(clean.reduced_rms, rel=0.03)
    assert result.triplets > 0.95 * clean.triplets
    assert codes(result).keys() - codes(clean).keys() - {"scattering-dominates"} == {code}
    return codes(result)[code]


def counted(result):
    return [row["removed"] for row in result.cutflow if row["unit"] == "input"]


@pytest.mark.parametrize("beam", [{}, NARROW])
@pytest.mark.parametrize(("plane", "start", "by"), [(2, 7000, 1), (1, 300, -3), (0, 0, 40)])
def test_one_slip(beam, plane, start, by):
    result = measured(slipped(simulated(**beam), plane, {start: by}))
    found = assert_repaired(result, undisturbed(**beam), "plane-slipped")
    assert (found.plane, found.figures["lags"]) == (plane, [by])
    assert found.figures["first_events"][0] == pytest.approx(start, abs=10)
    assert counted(result) == [pytest.approx(EVENTS - start - abs(by), abs=10), abs(by)]


@pytest.mark.parametrize("beam", [{}, NARROW])
def test_many_slips(beam):
    slips = {start: (1, 2, -1, 9)[start // 250 % 4] for start in range(250, EVENTS - 500, 250)}
    result = measured(slipped(simulated(**beam), 2, slips))
    found = assert_repaired(result, undisturbed(**beam), "plane-slipped")
    assert found.figures["lags"] == np.cumsum(list(slips.values())).tolist()


MOVES = {
    "drift": ("planes__1__offset_x", tuple(np.linspace(0, 5, 10).tolist())),
    "turn": ("planes__1__rotation", (0, np.degrees(5e-3).item())),
    "small bump": ("planes__1__offset_x", (0, 150)),
    "large bump": ("planes__2__offset_x", (0, 1000)),
    "there and back": ("planes__0__offset_y", (0, 0, -700, 0)),
}


@pytest.mark.parametrize("name", MOVES)
def test_a_plane_that_moves(name):
    key, values = MOVES[name]
    result = measured(in_steps(key, values))
    found = assert_repaired(result, measured(in_steps(key, (0,) * len(values))), "plane-moved")
    assert counted(result) == [found.figures["stretches"] - 1]
    if name.endswith("bump"):
        assert found.plane == int(key.split("__")[1])
        assert found.figures["first_events"] == [0, EVENTS // 2]
        assert np.ptp(found.figures["shifts"], axis=0).max() == pytest.approx(values[1], abs=3)


def test_a_beam_that_moves_is_no_bump():
    hits = in_steps("beam__center_x", (0, 1500), planes__2__rotation=3)
    assert not codes(measured(hits)).keys() & {"plane-moved", "plane-slipped"}


def test_each_repair_can_be_switched_off():
    result = measured(slipped(simulated(), 2, {7000: 1}), quality__resynchronise=False)
    assert "synchronisation-lost" in codes(result)
    assert not counted(result)
    result = measured(in_steps(*MOVES["drift"]), quality__stretches=False)
    assert "varies-with-time" in codes(result)
    assert not counted(result)


def test_given_clusters_are_repaired_too():
    clean = measured(hp.cluster(in_steps("planes__1__offset_x", (0, 0)), SETUP))
    result = measured(hp.cluster(slipped(in_steps(*MOVES["small bump"]), 0, {4000: 2}), SETUP))
    assert {"plane-slipped", "plane-moved"} <= codes(result).keys()
    assert result.reduced_rms == pytest.approx(clean.reduced_rms, rel=0.01)


@pytest.fixture
def long_run(monkeypatch):
    """Chunks of 2500 events, of which the sample has the first and the fifth."""
    monkeypatch.setattr(source, "PART_EVENTS", 2500)
    monkeypatch.setattr(source, "SAMPLE_EVENTS", 5000)


@pytest.mark.usefixtures("long_run")
@pytest.mark.parametrize("beam", [{}, NARROW])
def test_a_slip_outside_the_sample_and_across_chunks(beam):
    result = measured(slipped(simulated(**beam), 1, {14_990: 30, 17_600: -70}))
    found = assert_repaired(result, measured(simulated(**beam)), "plane-slipped")
    assert found.figures["lags"] == [30, -40]
    assert (result.events, counted(result)[1]) == (EVENTS, 70)


@pytest.mark.usefixtures("long_run")
@pytest.mark.parametrize("step", [6, 1000])
def test_a_move_outside_the_sample(step):
    result = measured(in_steps("planes__1__offset_x", (0, 0, 0, step)))
    assert_repaired(result, measured(in_steps("planes__1__offset_x", (0,) * 4)), "plane-moved")


@settings(max_examples=10)
@given(st.integers(500, 39_000), st.integers(-100, 100).filter(bool), st.integers(1, 40))
def test_slips_do_not_depend_on_the_chunks(start, lag, chunks):
    random = np.random.default_rng(0)
    centroids = random.normal(0, 500, (40_000, 1, 3)) + random.normal(0, 30, (40_000, 2, 3))
    centroids[..., 2] = 1
    centroids[start + max(lag, 0) :, 1] = np.roll(centroids[:, 1], lag, 0)[start + max(lag, 0) :]
    centroids[start : start + max(lag, 0), 1, 2] = 0
    found = find_desynchronisations([centroids], 0, 100)
    assert found == find_desynchronisations(np.array_split(centroids, chunks), 0, 100)
    assert found[1] == [(pytest.approx(start + max(-lag, 0), abs=8), lag)]


@given(st.dictionaries(st.integers(0, 59), st.integers(-9, 9), min_size=1), st.integers(0, 60))
def test_no_hit_is_used_twice_and_chunks_fit_together(slips, cut):
    hits = ak.unflatten(ak.zip({"plane": np.zeros(60, int), "col": np.arange(60)}), 1)
    shifts = EventOffsets({0: [Desynchronisation(*each) for each in sorted(slips.items())]}, 60)
    whole, parts = shifts.applied(hits, 0, 0, 60), []
    for start, stop in ((0, cut), (cut, 60)):
        low, high = shifts.needed(start, stop)
        parts += shifts.applied(hits[low:high], low, start, stop).col.tolist()
    assert parts == whole.col.tolist()
    assert ak.max(ak.num(whole)) <= 1


@cache
def busy_telescope():
    clusters = telescopes.run(TELESCOPE, noise=0.1, efficiency=0.95, tails=True).clusters
    return clusters, quietly(hp.analyse, clusters, TELESCOPE, estimator="cog")


def moved(plane, by):
    return lambda records: changed(
        records, x=lambda flat, event: flat["x"] + (flat["plane"] == plane) * by(event)
    )


def turned(records):
    def angle(flat, event):
        return 5e-3 * (flat["plane"] == 3) * (event > 2000)

    return changed(
        records,
        x=lambda flat, event: flat["x"] + angle(flat, event) * flat["y"],
        y=lambda flat, event: flat["y"] - angle(flat, event) * flat["x"],
    )


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        ("plane-slipped", lambda records: slipped(records, 3, {900: 1, 2500: -4})),
        ("plane-slipped", lambda records: slipped(records, 4, {1500: 2})),
        ("plane-moved", moved(3, lambda event: event / 800)),
        ("plane-moved", turned),
        ("plane-moved", moved(3, lambda event: 1000 * (event > 2500))),
        ("plane-moved", moved(2, lambda event: 150 * (event > 2000))),
    ],
)
def test_a_telescope(code, fault):
    clusters, clean = busy_telescope()
    result = quietly(hp.analyse, fault(clusters), TELESCOPE, estimator="cog")
    assert codes(result).keys() - codes(clean).keys() == {code}
    device, expected = result.planes[3], clean.planes[3]
    assert device.residual_x == pytest.approx(expected.residual_x, rel=0.03)
    assert device.efficiency == pytest.approx(expected.efficiency, abs=0.01)
    assert result.tracks > 0.98 * clean.tracks
    assert counted(result)


def test_a_bumped_device_keeps_its_pixels():
    setup = hp.Setup.load("telescope")
    parts = [
        hp.simulate(setup.replace({"planes.3.offset_x": offset}), 2500, seed=seed).hits
        for seed, offset in enumerate((0, 162.5))
    ]
    result = quietly(hp.analyse, ak.concatenate(parts), setup)
    sizes = result.histograms["plane_3/in_pixel_size"].values().mean(axis=1)
    assert codes(result)["plane-moved"].plane == 3
    assert sizes[0] - sizes[10] > 0.5
    assert 4.7 < result.planes[3].resolution_x < 5.2


def test_events_that_a_slipped_device_lacks_are_no_inefficiency():
    clusters = slipped(telescopes.run(TELESCOPE).clusters, 3, {1000: -60, 2000: 90})
    result = quietly(hp.analyse, clusters, TELESCOPE, estimator="cog")
    # It misses 60 triggers, and ends 30 events late.
    assert counted(result)[1] == pytest.approx(90, abs=3)
    assert result.planes[3].efficiency > 0.998
