"""Efficiency, fake hits and charge of pads, strips and crowded sensors, against injected truth."""

import awkward as ak
import numpy as np
import pytest
from faults import codes, quietly
from hypothesis import given
from hypothesis import strategies as st
from telescopes import pull
from toy_beam import DUT, MIMOSA, MM, PADS, PIXELS, STRIPS, around, make_run

import hepposition as hp
from hepposition.common.ragged import Flat, offsets_of
from hepposition.testbeam.dut.matching import FiredPixels, Matcher, PixelRanges

FOUR_PADS = PADS.but(shape=(2, 2))
TIME_REFERENCE = PIXELS.but(z=160 * MM, pitch=(250.0, 50.0), shape=(80, 336), efficiency=0.995)


def analysed(run, changes=None):
    return quietly(hp.analyse, run.hits, run.setup.replace(changes or {}), estimator="cog")


def warnings_of(result):
    return {finding.code for finding in result.findings if finding.severity == "warning"}


@pytest.mark.parametrize(
    ("dut", "beam"),
    [
        pytest.param(PADS.but(efficiency=0.8), {"tracks": 2, "events": 1500}, id="pads"),
        pytest.param(FOUR_PADS.but(efficiency=0.5), {"tracks": 5, "events": 1500}, id="four pads"),
        pytest.param(
            PIXELS.but(efficiency=0.5),
            {"tracks": 8, "events": 600, "spot": (300, 300)},
            id="crowded spot",
        ),
    ],
)
def test_several_tracks_in_an_event(dut, beam):
    run = make_run(around(dut), poisson=True, **beam)
    result = analysed(run)
    plane = result.planes[DUT]
    assert abs(pull(plane, "efficiency", dut.efficiency)) < 3
    assert plane.efficiency_error < 0.02
    assert abs(pull(plane, "resolution_x", run.truth[DUT].resolution())) < 3
    assert warnings_of(result) <= {"time-not-tested"}


def test_noisy_pads():
    dut = FOUR_PADS.but(efficiency=0.5, noise_hits=0.4)
    result = analysed(make_run(around(dut), 6000))
    plane = result.planes[DUT]
    # Each of the four pads fires by chance in 1 − exp(−0.1) of the events.
    occupancy = 1 - np.exp(-0.1)
    assert occupancy < plane.chance_matches < 1.5 * occupancy
    assert abs(pull(plane, "efficiency", 0.5)) < 3
    assert abs(pull(plane, "fake_hit_rate", occupancy)) < 3
    assert plane.fake_hit_rate_error < 0.05 * occupancy


def test_the_fake_hit_rate_leaves_out_particles_that_have_no_track():
    """The telescope loses 5 % of the tracks, whose hits are ten times the DUT's noise."""
    dut = PIXELS.but(noise_hits=0.01)
    run = make_run(around(dut, MIMOSA.but(efficiency=0.99)), 6000, spot=(3000, 3000))
    result = analysed(run, {"tracking.min_planes": 6})
    plane = result.planes[DUT]
    assert result.tracks < 0.93 * 6000
    rate = dut.noise_hits / np.prod(dut.shape)
    assert abs(pull(plane, "fake_hit_rate", rate)) < 3
    assert plane.fake_hit_rate_error < 0.4 * rate
    assert plane.fake_hit_rate < plane.fake_hit_rate_limit


@pytest.fixture(scope="module")
def small_sensor():
    """A noiseless DUT of 2 × 2 mm, so that many tracks pass its edges."""
    dut = PIXELS.but(shape=(40, 40), efficiency=0.9, mpv=7500.0)
    run = make_run(around(dut), 8000, spot=(800, 800))
    return run, analysed(run)


def test_a_sensor_without_noise_has_a_limit_and_no_rate(small_sensor):
    plane = small_sensor[1].planes[DUT]
    assert plane.fake_hit_rate is None
    assert 0 < plane.fake_hit_rate_limit < 2 * 3 / (8000 * 40 * 40)


def test_the_most_probable_charge(small_sensor):
    result = small_sensor[1]
    assert result.planes[DUT].charge_mpv == pytest.approx(7500, rel=0.02)
    counts, curve = (result.histograms[f"plane_3/cluster_charge{end}"] for end in ("", "_fit"))
    assert curve.values().max() == pytest.approx(counts.values().max(), rel=0.1)
    assert "poor-charge-fit" not in codes(result)


def test_two_peaks_in_the_charge_are_named(small_sensor):
    run = small_sensor[0]
    gain = ak.where((run.hits.plane == DUT) & (run.hits.col < 20), 0.5, 1.0)
    hits = ak.with_field(run.hits, gain * run.hits.charge, "charge")[:3000]
    result = quietly(hp.analyse, hits, run.setup, estimator="cog")
    assert codes(result)["poor-charge-fit"].plane == DUT


def test_the_efficiency_falls_at_the_edge(small_sensor):
    edge = small_sensor[1].histograms["plane_3/edge_efficiency_x"]
    distance = edge.axes[0].centers
    assert edge.values()[distance < -20].mean() == pytest.approx(0.9, abs=0.03)
    assert edge.values()[distance > 20].max() == 0


def test_the_scan_of_the_threshold_is_what_a_cut_on_the_seed_gives(small_sensor):
    run, result = small_sensor
    scan = result.histograms["plane_3/threshold_efficiency"]
    point = int(np.argmin(abs(scan.values() - 0.5)))
    threshold = scan.axes[0].edges[point]
    cut = analysed(run, {"cuts.clusters": f"seed_charge >= {threshold}"}).planes[DUT]
    assert scan.values()[0] == pytest.approx(result.planes[DUT].efficiency)
    assert scan.values()[point] == pytest.approx(cut.efficiency, abs=1e-3)


@pytest.fixture(scope="module")
def out_of_time():
    planes = [*around(PIXELS.but(efficiency=0.97)), TIME_REFERENCE]
    return make_run(planes, 2000, tracks=2.5, poisson=True, in_time="first")


def test_tracks_out_of_time_are_named(out_of_time):
    result = analysed(out_of_time)
    finding = next(f for f in result.findings if (f.code, f.plane) == ("tracks-out-of-time", DUT))
    assert "time_reference" in finding.text
    assert finding.figures["lone"] == pytest.approx(0.97, abs=0.03)


def test_they_are_named_too_if_every_event_has_as_many_tracks():
    run = make_run(around(), 500, tracks=2, in_time="first")
    assert "tracks-out-of-time" in codes(analysed(run))


def test_a_time_reference_removes_them(out_of_time):
    result = analysed(out_of_time, {"planes.7.time_reference": True})
    assert abs(pull(result.planes[DUT], "efficiency", 0.97)) < 3
    assert result.planes[7].efficiency is None
    assert "tracks-out-of-time" not in codes(result)


def test_a_noisy_time_reference_confirms_tracks_by_chance():
    noisy = TIME_REFERENCE.but(pitch=(500.0, 500.0), shape=(30, 30), noise_hits=20)
    planes = [*around(PIXELS.but(efficiency=0.97)), noisy]
    run = make_run(planes, 2000, tracks=4, poisson=True, in_time="first")
    result = analysed(run, {"planes.7.time_reference": True})
    plane = result.planes[DUT]
    assert "tracks-out-of-time" not in codes(result)
    assert plane.chance_tracks > 0.08
    assert abs(pull(plane, "efficiency", 0.97)) < 3
    assert plane.efficiency_error < 0.02


def test_a_noisy_telescope_plane_as_time_reference_does_so_too():
    noisy = TIME_REFERENCE.but(role="telescope", noise_hits=40)
    planes = [*around(PIXELS.but(efficiency=0.97)), noisy]
    run = make_run(planes, 800, tracks=4, poisson=True, in_time="first")
    plane = analysed(run, {"planes.7.time_reference": True}).planes[DUT]
    assert plane.chance_tracks > 0.02
    assert abs(pull(plane, "efficiency", 0.97)) < 3


def test_dead_pixels_count_in_the_unmasked_efficiency_however_long_the_run_is():
    dut = PIXELS.but(dead=0.05, shape=(60, 60))
    run = make_run(around(dut), 20_000, spot=(400, 400))
    short, long = (
        quietly(hp.analyse, run.hits[:events], run.setup, estimator="cog").planes[DUT]
        for events in (1500, 20_000)
    )
    truth = run.truth[DUT].efficiency
    assert long.efficiency > truth + 0.02
    assert abs(pull(short, "efficiency_unmasked", truth)) < 3
    assert abs(pull(long, "efficiency_unmasked", truth)) < 3


def test_the_window_grows_where_hits_lie_a_pitch_from_their_tracks():
    """One hit in ten is reported by the next pad."""
    run = make_run(around(PADS.but(pitch=(500.0, 500.0), shape=(40, 40), efficiency=0.9)), 2000)
    random = np.random.default_rng(1)
    step = random.choice([-1, 0, 1], len(run.hits), p=[0.05, 0.9, 0.05])
    hits = ak.with_field(run.hits, run.hits.col + step * (run.hits.plane == DUT), "col")
    plane = quietly(hp.analyse, hits, run.setup, estimator="cog").planes[DUT]
    assert abs(pull(plane, "efficiency", 0.9)) < 3


@given(st.integers(0, 2**32 - 1))
def test_the_matcher_against_its_definition(seed):
    random = np.random.default_rng(seed)
    tracks, hits = (random.integers(0, 4, 6) for _ in range(2))
    index = random.uniform(-1, 8, (tracks.sum(), 2))
    pixel = random.integers(0, 8, (hits.sum(), 2))
    records = {"col": pixel[:, 0], "row": pixel[:, 1], "charge": np.ones(len(pixel))}
    records |= {"x_cog": pixel[:, 0], "y_cog": pixel[:, 1]}
    flat = Flat(ak.unflatten(ak.zip(records), hits))
    every = np.arange(len(pixel))
    window, spread = (PixelRanges.around(offsets_of(tracks), index, d) for d in (1.2, 0.4))
    fired = FiredPixels.of_hits(flat, every, every)
    found = Matcher(window, spread, index, np.ones_like(index), fired, flat, 0).in_own_events()

    event = np.repeat(np.arange(6), tracks)
    grid = np.indices((16, 16)).reshape(2, -1).T - 4
    for track, point in enumerate(index):
        is_near = (flat.event() == event[track]) & (abs(pixel - point) <= 1.7).all(axis=1)
        distance = np.where(is_near, ((pixel - point) ** 2).sum(axis=1), np.inf)
        assert found.cluster[track] == (distance.argmin() if is_near.any() else -1)
        in_window = grid[(abs(grid - point) <= 1.7).all(axis=1)]
        others = index[(event == event[track]) & (np.arange(len(index)) != track)]
        is_touched = (abs(in_window[:, None] - others) <= 0.9).all(axis=2).any()
        assert found.is_isolated[track] != is_touched


@pytest.mark.parametrize(
    ("dut", "beam"),
    [
        pytest.param(PADS.but(efficiency=0.9), {"spot": (500, 500)}, id="pads in a narrow beam"),
        pytest.param(PADS.but(shape=(1, 1), efficiency=0.8), {"spot": (800, 800)}, id="one pad"),
        pytest.param(
            STRIPS.but(pitch=(75.5, 8000.0), offset=(300, 3000), efficiency=0.97),
            {},
            id="ends of strips",
        ),
    ],
)
def test_sensors_that_residuals_cannot_align(dut, beam):
    """The same holds with another program's tracks, which are 200 µm off and state no error."""
    run = make_run(around(dut), 2500, **beam)
    result = analysed(run)
    assert abs(pull(result.planes[DUT], "efficiency", dut.efficiency)) < 3
    assert result.planes[DUT].efficiency_error < 0.02
    assert not warnings_of(result)

    x, y = (run.truth[DUT].position + np.random.default_rng(0).normal(200, 3, (2500, 2))).T
    columns = {"track": 0, "plane": DUT, "cluster": -1, "x": x, "y": y}
    crossings = ak.zip(columns | {"x_err": np.nan, "y_err": np.nan})
    events = hp.Events(run.hits[run.hits.plane == DUT], crossings=ak.unflatten(crossings, 1))
    external = quietly(hp.analyse, events, run.setup, estimator="cog").planes[DUT]
    assert abs(pull(external, "efficiency", dut.efficiency)) < 3


@pytest.mark.parametrize("shape", [(1, 1), (4, 4)])
def test_a_trigger_on_a_sensor_of_80_um(shape):
    """The beam is parallel, and one trigger in twenty is from its halo."""
    dut = PIXELS.but(shape=shape, pitch=(80 / shape[0],) * 2, efficiency=0.97, offset=(0, 0))
    planes = around(dut, MIMOSA.but(offset=(110, -70)))
    beam = {"divergence": 2e-5, "momentum": 120, "rotation": 0}
    run = make_run(planes, 12_000, spot=(80, 80), **beam)
    halo = make_run(planes, 100, **beam)
    hits = ak.concatenate([run.hits[run.truth[DUT].inside()], halo.hits])
    hits = hits[np.random.default_rng(0).permutation(len(hits))]
    result = quietly(hp.analyse, hits, run.setup, estimator="cog")
    assert "hot-pixels" not in codes(result)
    assert abs(pull(result.planes[DUT], "efficiency", 0.97)) < 3
