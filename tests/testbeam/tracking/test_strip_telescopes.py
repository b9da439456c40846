"""Telescopes of x and y strips: ambiguous tracks and the angle between the views, against truth."""

import awkward as ak
import numpy as np
import pytest
from faults import codes, quietly
from strip_telescopes import DUT, VIEW, random_strip_run, strip_planes
from toy_beam import MIMOSA, MM, PIXELS, make_run

import hepposition as hp

# A track that passes the DUT so many µm from every particle is a ghost.
FAR = 100


def analysed(run):
    return quietly(hp.analyse, run.hits, run.setup, estimator="cog")


def pointing_errors(run):
    """`[track, axis]` in the DUT: the nearest particle's position, and the track's error."""
    crossings = quietly(hp.track, run.hits, run.setup, estimator="cog").crossings
    crossings = crossings[crossings.plane == DUT]
    counts = np.bincount(run.event, minlength=len(run.hits))
    true = ak.unflatten(ak.zip(dict(zip("xy", run.truth[DUT].position.T, strict=True))), counts)
    track, particle = ak.unzip(ak.cartesian([crossings[["x", "y"]], true], nested=True))
    nearest = ak.argmin(np.hypot(track.x - particle.x, track.y - particle.y), axis=2, keepdims=True)
    track, particle = (
        np.column_stack([ak.ravel(each[nearest][name]).to_numpy() for name in "xy"])
        for each in (track, particle)
    )
    return particle, track - particle


def ghost_share(errors):
    return np.mean(np.hypot(*errors.T) > FAR)


def assert_not_skewed(true, errors):
    """The error in x must not grow with y, nor that in y with x."""
    core = np.hypot(*errors.T) < FAR
    for axis in range(2):
        assert abs(np.corrcoef(true[core, 1 - axis], errors[core, axis])[0, 1]) < 0.2


def test_only_events_with_one_particle_count_and_the_others_are_named():
    run = make_run(strip_planes(), 3000, tracks=0.5, poisson=True)
    result = analysed(run)
    assert result.planes[DUT].efficiency == pytest.approx(1, abs=1e-3)
    particles = np.bincount(run.event)
    assert result.tracks == pytest.approx(np.sum(particles == 1), rel=0.01)
    (row,) = (row for row in result.cutflow if "without ambiguity" in row["step"])
    # Two particles that share strips make only one track.
    assert row["removed"] == pytest.approx(particles[particles > 1].sum(), rel=0.1)
    assert codes(result)["ambiguous-pairings"].figures["count"] == row["removed"]
    assert not codes(result).keys() & {"hidden-ghosts", "fake-tracks"}


@pytest.mark.parametrize("stereo", [(), (30,)])
def test_the_dut_does_not_choose_its_tracks(stereo):
    planes = strip_planes(pairs=4, stereo=stereo, dut=PIXELS.but(efficiency=0.7))
    result = analysed(make_run(planes, 3000, tracks=1.5, poisson=True))
    dut = result.planes[DUT]
    assert dut.efficiency == pytest.approx(0.7, abs=3 * dut.efficiency_error)
    # Every track needs a cluster in the only stereo plane.
    assert (result.planes[-1].efficiency is None) == bool(stereo)


@pytest.mark.parametrize(("skew", "stereo"), [(0.3, ()), (-2, ()), (0.5, (45,))])
def test_the_angle_between_the_views_is_fitted(skew, stereo):
    run = make_run(strip_planes(pairs=4, skew=skew, stereo=stereo), 3000, rotation=0)
    result = analysed(run)
    angles = np.array([row["orientation"][2] for row in result.alignment[1:9]])
    assert np.mean(angles[1::2] - angles[::2]) - 90 == pytest.approx(skew, abs=0.05)
    dut = result.planes[DUT]
    error = np.hypot(dut.resolution_x_error, dut.resolution_x_systematic)
    assert dut.resolution_x == pytest.approx(run.truth[DUT].resolution(), abs=3 * error)
    assert "tilt-corrected" not in codes(result)
    source = "a stereo plane" if stereo else "a device under test"
    assert any(f"{source} has turned" in line for line in result.constraints)


def test_views_at_a_right_angle_stay():
    result = analysed(make_run(strip_planes(pairs=4), 1000, rotation=0))
    assert result.alignment[2]["orientation"][2] == 90


@pytest.mark.parametrize("seed", range(6))
def test_random_set_ups_keep_real_tracks_in_a_square_frame(seed):
    run = random_strip_run(seed, particles=1500)
    true, errors = pointing_errors(run)
    assert len(errors) > 0.5 * np.sum(np.bincount(run.event) == 1)
    assert ghost_share(errors) < 0.003
    assert_not_skewed(true, errors)


@pytest.mark.parametrize("third", [VIEW.but(orientation=(0, 0, 20)), MIMOSA])
def test_a_third_direction_resolves_events_with_two_particles(third):
    run = make_run([*strip_planes(pairs=4), third.but(z=-50 * MM)], 700, tracks=2)
    _, errors = pointing_errors(run)
    assert len(errors) > 0.75 * len(run.event)
    assert ghost_share(errors) < 0.002


def test_a_run_with_only_ambiguous_tracks_is_refused_with_the_reason():
    with pytest.raises(hp.InputError, match="may pair one particle's x strips"):
        analysed(make_run(strip_planes(pairs=4), 400, tracks=2))


@pytest.mark.parametrize("stereo", [(), (45,)])
def test_ghosts_of_particles_outside_one_view_are_dropped_or_estimated(stereo):
    narrow = VIEW.but(shape=(256, 1))
    planes = strip_planes(narrow, 4, stereo=stereo, dut=PIXELS.but(shape=(400, 400)))
    run = make_run(planes, 6000, tracks=1, poisson=True, spot=(5 * MM, 5 * MM))
    share = ghost_share(pointing_errors(run)[1])
    found = codes(analysed(run))
    if stereo:
        assert share < 0.003
        assert "hidden-ghosts" not in found
    else:
        assert found["hidden-ghosts"].figures["share"] == pytest.approx(share, rel=0.4)
