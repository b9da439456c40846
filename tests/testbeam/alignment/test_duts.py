"""The placement of a device under test, against the true intercepts of an independent generator."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.spatial import KDTree
from toy_beam import DUT, PADS, PIXELS, STRIPS, around, make_run

import hepposition as hp
from hepposition.common.ragged import Flat, offsets_of
from hepposition.detector.geometry import pose_of
from hepposition.findings import collect
from hepposition.testbeam.alignment.dut_placement import place_dut
from hepposition.testbeam.alignment.parameters import Parameter
from hepposition.testbeam.alignment.prealignment import Rays
from hepposition.testbeam.alignment.result import constraints_of
from hepposition.testbeam.alignment.state import AlignedTelescope
from hepposition.testbeam.alignment.telescope import align_telescope, with_cog

TELESCOPE = (0, 1, 2, 4, 5, 6)
IN_PLACE = {"misalignment": 0, "rotation": 0}
NO_ALIGN = {f"alignment.{key}": False for key in ("offsets", "rotation", "scale")}
# The rms in µm of fitted minus true intercepts is about 3 if the DUT is in the right place.
POINTING = 3.0


class Outcome(NamedTuple):
    """`misses[track, axis]` is the fitted minus the true intercept on the DUT, in µm."""

    telescope: AlignedTelescope
    findings: dict
    misses: np.ndarray

    @property
    def dut(self):
        return self.telescope.model.setup.planes[DUT]

    @property
    def bias(self):
        return np.median(self.misses, axis=0)

    @property
    def spread(self):
        return np.quantile(abs(self.misses), 0.683, axis=0)

    def error(self, key):
        return self.telescope.uncertainties.get(Parameter(DUT, key))


def aligned(dut, events=2000, changes=None, **options):
    run = make_run(around(dut), events, **options)
    setup = run.setup.replace(changes or {})
    with collect(mute=True):
        clusters = hp.cluster(run.hits, setup)
    with collect(mute=True) as findings:
        telescope = align_telescope(clusters, setup)
    flat = with_cog(Flat(clusters))
    tracks = telescope.find(flat)
    predicted = telescope.fit_and_match(flat, tracks).fit.predicted
    # A track is the particle of its event that is nearest to it in the first plane.
    particles = KDTree(np.column_stack([run.truth[0].position, 1e6 * run.event]))
    _, particle = particles.query(np.column_stack([predicted[:, 0], 1e6 * tracks.event]))
    misses = predicted[:, DUT] - run.truth[DUT].position[particle]
    on_sensor = run.truth[DUT].inside()[particle]
    return Outcome(telescope, {each.code: each for each in findings}, misses[on_sensor])


def turned(real, stated=(0, 0, 0), dut=PIXELS):
    return dut.but(orientation=real, stated={"orientation": stated})


def fixed(*planes):
    return {f"planes.{plane}.fixed": True for plane in planes}


def test_random_coarse_sensors_are_placed_within_their_uncertainties():
    pulls = []
    for seed in range(8):
        random = np.random.default_rng(seed)
        pitch = np.exp(random.uniform(np.log(100), np.log(2000)))
        cells = int(random.choice([1, 2, 3, 8]))
        spot = min(pitch * cells * random.uniform(0.4, 0.8), 2000)
        dut = PADS.but(
            pitch=(pitch, pitch),
            shape=(cells, cells),
            efficiency=random.uniform(0.4, 1),
            noise_hits=random.choice([0, 0.1]),
            offset=tuple(random.normal(0, spot / 3, 2)),
        )
        tracks = random.choice([1, 4])
        beam = {"spot": (spot, spot), "in_time": random.uniform(0.5, 1), "poisson": True}
        outcome = aligned(dut, 4000 // tracks, tracks=tracks, seed=seed, **beam)
        assert not outcome.findings
        errors = np.array([outcome.error("offset_x"), outcome.error("offset_y")])
        assert (errors < pitch / 20).all()
        pulls += list(outcome.bias / errors)
    assert np.abs(pulls).max() < 4
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.7


def test_pads_in_a_narrow_beam_are_not_taken_as_mirrored():
    outcome = aligned(PADS.but(efficiency=0.9), 4000, spot=(500, 500))
    assert not outcome.findings
    assert (outcome.spread < 1.5 * POINTING).all()


def test_pads_whose_hits_join_in_crowded_events_are_placed():
    dut = PADS.but(shape=(3, 3), efficiency=0.95, offset=(400, -500))
    outcome = aligned(dut, 600, tracks=8, poisson=True, spot=(1000, 1000))
    assert not outcome.findings
    assert (abs(outcome.bias) < 15).all()


@pytest.mark.parametrize(
    "dut",
    [turned((0, 180, 0), dut=PADS), turned((0, 0, 90), dut=PADS.but(shape=(2, 3)))],
    ids=["mirrored", "turned"],
)
def test_the_orientation_of_pads_is_corrected(dut):
    outcome = aligned(dut, spot=(1200, 1200))
    assert list(outcome.findings) == ["plane-mirrored"]
    assert (outcome.spread < 3 * POINTING).all()


def test_one_end_of_the_strips_places_them():
    outcome = aligned(STRIPS.but(pitch=(75.5, 8000), offset=(300, 3000), efficiency=0.97))
    assert not outcome.findings
    assert abs(outcome.bias[1]) < 3 * outcome.error("offset_y") < 100


@pytest.mark.parametrize(("dut", "names"), [(STRIPS, "y"), (PADS, "x and y")])
def test_a_direction_without_an_edge_in_the_beam_stays(dut, names):
    outcome = aligned(dut, 1000, spot=(80, 80), divergence=1e-4, misalignment=30)
    assert (outcome.dut.offset_y, outcome.error("offset_y")) == (0, None)
    assert f"plane 3 along its {names}:" in list(constraints_of(outcome.telescope))[-1]


def test_a_narrow_beam_is_put_into_the_pad_that_fires():
    beam = {"spot": (60, 60), "divergence": 1e-4}
    outcome = aligned(PADS.but(offset=(1400, 0)), 1000, **beam, **IN_PLACE)
    assert abs(outcome.bias[0]) < 2 * outcome.error("offset_x") < 1300


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (15, 15)])
def test_pads_that_see_only_noise_are_not_placed(shape):
    outcome = aligned(PADS.but(shape=shape, efficiency=0, noise_hits=0.5), spot=(800, 800))
    assert (list(outcome.findings), outcome.telescope.aligned) == (["dut-not-correlated"], [])


def test_a_pad_that_is_smaller_than_stated_is_reported():
    dut = PADS.but(pitch=(1000, 1300), shape=(1, 1), stated={"sensor.pitch_x": 1300})
    outcome = aligned(dut, spot=(600, 600))
    assert outcome.findings["efficient-area"].figures["length"] == pytest.approx(1000, abs=40)
    assert abs(outcome.bias[0]) < 15


@pytest.mark.parametrize(
    ("real", "stated", "tilts"),
    [
        ((0, -30, 0), (0, 30, 0), (0, -30)),
        ((0, 160, 0), (0, 20, 0), (0, -20)),
        ((0, 25, 0), (0, 0, 0), (0, 25)),
        ((0, -25, 0), (0, 0, 0), (0, -25)),
        ((15, -20, 0), (0, 0, 0), (15, -20)),
    ],
)
def test_a_tilt_gets_the_size_and_the_sign_that_fit(real, stated, tilts):
    outcome = aligned(turned(real, stated), spot=(3000, 1500), divergence=1e-3)
    assert outcome.findings["tilt-corrected"].figures["is_sign_known"]
    assert outcome.dut.orientation[:2] == pytest.approx(tilts, abs=0.3)
    assert (outcome.spread < 1.25 * POINTING).all()


def test_a_parallel_beam_cannot_tell_the_sign_of_a_tilt():
    beam = {"divergence": 1e-5, "momentum": 120}
    found = aligned(turned((0, 25, 0)), **beam).findings["tilt-corrected"].figures
    assert (found["angle"], found["is_sign_known"]) == (pytest.approx(25, abs=0.3), False)
    stated = aligned(turned((0, -25, 0), (0, 25, 0)), **beam)
    assert (stated.findings, round(stated.dut.orientation[1])) == ({}, 25)


@pytest.mark.parametrize(
    ("dut", "stated"),
    [
        (STRIPS.but(pitch=(74.5, 20_000)), 80),
        (STRIPS, 75),
        (PIXELS, 25),
        (PIXELS.but(orientation=(0, 20, 0)), 55),
        (PADS, 1250),
    ],
)
def test_a_wrong_pitch_is_named_and_gives_no_tilt(dut, stated):
    outcome = aligned(dut.but(stated={"sensor.pitch_x": stated}))
    assert list(outcome.findings) == ["pitch-mismatch"]
    figures = outcome.findings["pitch-mismatch"].figures
    assert (figures["pitch_x"], figures["tilt"]) == (pytest.approx(dut.pitch[0], rel=2e-3), None)
    assert outcome.dut.orientation[:2] == pytest.approx(dut.orientation[:2], abs=0.3)


def test_a_thin_sensor_in_a_parallel_beam_leaves_pitch_and_tilt_open():
    dut = turned((0, 25, 0), dut=PIXELS.but(thickness=10))
    outcome = aligned(dut, divergence=1e-5, momentum=120)
    assert outcome.findings["pitch-mismatch"].figures["tilt"] == pytest.approx(25, abs=0.3)
    assert (outcome.spread < POINTING).all()


def test_the_edges_of_a_small_sensor_do_not_bias_its_tilt():
    dut = PIXELS.but(pitch=(25, 25), shape=(32, 32), thickness=300, orientation=(0, 20, 0))
    outcome = aligned(dut, 4000, spot=(400, 400), misalignment=50)
    assert not outcome.findings
    assert outcome.dut.orientation[1] == pytest.approx(20, abs=0.5)


@pytest.mark.parametrize("changes", [NO_ALIGN, fixed(DUT)])
@pytest.mark.parametrize(
    ("dut", "offset", "is_measured"),
    [(PIXELS, (400, -150), False), (PIXELS, (0, 15), True), (PADS, (100, 0), True)],
)
def test_a_dut_that_has_to_stay_is_reported_as_displaced(changes, dut, offset, is_measured):
    outcome = aligned(dut.but(offset=offset), changes=changes, **IN_PLACE)
    assert list(outcome.findings) == ["plane-displaced"]
    figures = outcome.findings["plane-displaced"].figures
    assert (figures["x"], figures["y"]) == pytest.approx(offset, abs=5)
    assert outcome.dut == outcome.telescope.nominal.planes[DUT]
    assert (DUT in outcome.telescope.aligned) == is_measured


@pytest.mark.parametrize("dut", [PIXELS, PADS, STRIPS])
def test_a_dut_that_is_in_place_is_not_reported(dut):
    assert not aligned(dut, changes=NO_ALIGN, **IN_PLACE).findings


@pytest.mark.parametrize("planes", [(4,), (0, 6), (0, 1)])
def test_the_other_planes_are_aligned_to_the_fixed_ones(planes):
    outcome = aligned(PIXELS, changes=fixed(*planes))
    setup = outcome.telescope.model.setup
    assert [setup.planes[at] for at in planes] == [
        outcome.telescope.nominal.planes[at] for at in planes
    ]
    assert not outcome.findings
    assert (outcome.spread < 1.1 * POINTING).all()


def test_a_fixed_telescope_stays_and_its_displaced_plane_is_named():
    changes = fixed(*TELESCOPE) | {"planes.5.offset_x": 80}
    outcome = aligned(PIXELS.but(offset=(400, -150)), changes=changes, **IN_PLACE)
    assert {parameter.plane for parameter in outcome.telescope.uncertainties} == {DUT}
    assert (outcome.dut.offset_x, outcome.dut.offset_y) == pytest.approx((400, -150), abs=1.5)
    displaced = outcome.findings["plane-displaced"]
    assert (displaced.plane, displaced.figures["x"]) == (5, pytest.approx(-80, abs=3))


def test_a_fixed_telescope_that_was_never_aligned_is_refused():
    with pytest.raises(hp.InputError, match=r"fixed planes.*displaced by"):
        aligned(PIXELS, changes=fixed(*TELESCOPE))


def test_pads_are_placed_on_tracks_without_slopes_or_uncertainties():
    run = make_run(around(PADS.but(shape=(2, 2), efficiency=0.8)), 3000, spot=(700, 700))
    with collect(mute=True):
        clusters = Flat(hp.cluster(run.hits, run.setup))
    true = run.truth[DUT].position
    given = true + np.random.default_rng(0).normal((350, -200), 5, true.shape)
    points = pose_of(run.setup, DUT).to_global(*given.T)
    rays = Rays(offsets_of(np.bincount(run.event)), points, np.array([0, 0, 1.0]), 0.0)
    placed = place_dut(clusters, run.setup, DUT, rays, np.arange(2)).setup.planes[DUT]
    assert (placed.offset_x, placed.offset_y) == pytest.approx((350, -200), abs=6)
