"""Straight tracks smeared by 3 µm, so every right answer is 3 µm."""

from contextlib import nullcontext

import awkward as ak
import numpy as np
import pytest
from handmade import by_code, finds, hits_at, hits_of, straight_tracks, telescope

import hepposition as hp

THREE = pytest.approx(3, rel=0.03)


def measure(points, setup=None, **options):
    setup = setup or telescope()
    return hp.resolution(hp.cluster(hits_at(points, **options), setup), setup)


@pytest.mark.parametrize("direction", ["x", "y"])
def test_unequal_spacing_and_planes_out_of_order(direction):
    z = (108_800, 0, 19_500)
    result = measure(straight_tracks(10_000, z), telescope(z, **{"selection.direction": direction}))
    assert result.divisor == pytest.approx(1.306, abs=5e-4)
    assert result.resolution == THREE
    assert result.intrinsic_resolution is None
    assert [plane["plane"] for plane in result.alignment] == [1, 2, 0]


def test_the_residual_is_prediction_minus_middle():
    points, setup = straight_tracks(2000, sigma=1), telescope()
    points[1, 0, 5] += 20
    clusters = hp.cluster(hits_at(points), setup)
    found = hp.triplets(clusters, setup)
    assert found.residual[5, 0] == pytest.approx(-20, abs=4)
    assert ak.all(clusters[found.middle].plane == 1)


def misplaced(offset, degrees, scale):
    points, angle = straight_tracks(10_000, spot=600), np.radians(degrees)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    moved = points[0] - np.reshape(offset, (2, 1, 1))
    points[0] = np.tensordot(turn.T, moved, 1) / np.reshape([scale, 1], (2, 1, 1))
    return points


@pytest.mark.parametrize(
    ("offset", "degrees", "scale"), [((2500, -1800), 0.3, 1.01), ((0, 40), -15, 1)]
)
@pytest.mark.filterwarnings("ignore:The planes are turned")
def test_a_misplaced_plane_is_found(offset, degrees, scale):
    result = measure(misplaced(offset, degrees, scale))
    found = result.alignment[0]
    assert (found["offset_x"], found["offset_y"]) == pytest.approx(offset, abs=2)
    assert found["rotation"] == pytest.approx(degrees, abs=0.04)
    assert found["scale_x"] == pytest.approx(scale, abs=1e-3)
    assert result.resolution == THREE


@pytest.mark.parametrize(
    ("switch", "key", "start"),
    [("rotation", "rotation", 0), ("scale", "scale_x", 1), ("offsets", "offset_x", 0)],
)
def test_what_is_not_selected_is_not_moved(switch, key, start):
    warned = pytest.warns(hp.AnalysisWarning)
    with nullcontext() if switch == "offsets" else warned:
        result = measure(
            misplaced((500, 0), 0.6, 1.01), telescope(**{f"alignment.{switch}": False})
        )
    assert result.alignment[0][key] == start
    assert by_code(result).keys() <= {"varies-with-position", "resolution-beyond-clusters"}
    assert (result.resolution == THREE) == (switch == "offsets")


@pytest.mark.parametrize("plane", [0, 1])
@pytest.mark.parametrize(
    "change",
    [
        lambda p: p * [[[-1]], [[1]]],
        lambda p: p * [[[1]], [[-1]]],
        lambda p: p[::-1] * [[[-1]], [[1]]],
    ],
)
def test_a_mirrored_or_turned_plane_is_found_and_warned_of(plane, change):
    points = straight_tracks(15_000)
    points[plane] = change(points[plane])
    with finds("plane-mirrored"):
        assert measure(points).resolution == pytest.approx(3, rel=0.04)


def test_many_tracks_per_event():
    with finds("high-occupancy"):
        result = measure(straight_tracks(600, tracks=20, spot=1000))
    assert result.triplets > 0.9 * 12_000
    assert result.resolution == pytest.approx(3, rel=0.1)


@pytest.mark.filterwarnings("ignore:Duplicate hits")
def test_a_third_of_background_and_missing_hits():
    random, points = np.random.default_rng(5), straight_tracks(20_000)
    points[2] += 1500
    points = np.concatenate([points, random.normal(0, 1200, points.shape)], axis=3)
    result = measure(points, keep=random.random(points[:, 0].shape) < [0.9, 0.45])
    assert result.triplets == pytest.approx(20_000 * 0.9**3, rel=0.03)
    assert result.resolution == pytest.approx(3, rel=0.05)


def test_wrong_matches_without_a_window_are_warned_of():
    points = straight_tracks(5000)
    points[1, 0, ::5] = np.random.default_rng(6).normal(0, 700, (1000, 1))
    assert measure(points).resolution == pytest.approx(3, rel=0.08)
    with finds("wrong-matches"):
        measure(points, telescope(**{"selection.window": "off"}))


@pytest.mark.parametrize("cuts", ["auto", "off"])
@pytest.mark.parametrize("start", [400, 8000])
def test_lost_synchronisation_is_cut_out(cuts, start):
    points = straight_tracks(12_000)
    points[2, :, start:] = np.roll(points[2, :, start:], 1, axis=1)
    setup = telescope(
        **{f"selection.{key}": cuts for key in ("slope", "cross_slope", "cross", "window")}
    ).replace({"quality.resynchronise": False})
    with finds("synchronisation-lost") as found:
        result = measure(points, setup)
    assert found[0].figures["first_event"] == start
    assert result.triplets == start - 100
    assert result.resolution == pytest.approx(3, abs=3 * result.resolution_error)


def test_a_beam_narrower_than_a_pixel_fakes_no_scale():
    assert measure(straight_tracks(10_000, spot=5)).resolution == THREE


def test_uncorrelated_and_empty_planes_are_refused():
    points = straight_tracks(3000)
    with pytest.raises(hp.InputError, match="plane 2 has no cluster"):
        measure(points[:2])
    points[0] = straight_tracks(3000, seed=1)[0]
    with pytest.raises(hp.InputError, match=r"No triplets.*not correlated"):
        measure(points)


def removed(result):
    return {row["step"]: row["removed"] for row in result.cutflow}


def test_each_cut_removes_its_share():
    points = straight_tracks(20_000)
    # The slope's rms is 1 mrad and the cross residual's is 3.67 µm: one rms keeps 68.3 %.
    for key, value, step in (("slope", "1.006 mrad", "slope"), ("cross", 3.674, "cross direction")):
        result = measure(points, telescope(**{f"selection.{key}": value}))
        assert removed(result)[step] == pytest.approx(0.317 * 20_000, rel=0.04)


def test_isolation_drops_the_smaller_neighbour():
    points = straight_tracks(1000)
    near = hits_at(points + np.reshape([0, 200], (2, 1, 1)))
    hits = ak.concatenate([ak.with_field(near, near.charge / 2, "charge"), hits_at(points)], axis=1)
    setup = telescope(**{"selection.isolation": 600})
    result = hp.resolution(hp.cluster(hits, setup), setup)
    assert (result.triplets, removed(result)["clusters near a larger one"]) == (1000, 3000)


def test_clusters_at_the_edge_are_dropped():
    points = straight_tracks(5000)
    points[:, 0] += 4000
    result = measure(points)
    assert removed(result)["away from the edge"] > 20
    assert result.resolution == THREE


def test_a_flooded_event_is_left_out():
    flood = [
        (plane, col, row, 1)
        for plane in range(3)
        for col in range(0, 400, 2)
        for row in range(0, 400, 2)
    ]
    hits, setup = ak.concatenate([hits_of(flood), hits_at(straight_tracks(1000))]), telescope()
    with finds("too-many-clusters") as found:
        assert hp.resolution(hp.cluster(hits, setup), setup).triplets == 1000
    assert found[0].figures == {"events": 1}


@pytest.mark.parametrize("divergence", [3e-3, 6e-3])
def test_a_diverging_beam_is_not_taken_for_a_scale(divergence):
    assert measure(straight_tracks(20_000, divergence=divergence)).resolution == THREE


def test_a_wrong_z_is_warned_of():
    with finds("varies-with-slope") as found:
        measure(straight_tracks(5000, z=(0, 12_000, 40_000)))
    assert (found[0].plane, found[0].figures["z"]) == (1, pytest.approx(12_000, abs=100))


def test_a_rotation_is_found_in_a_beam_that_diverges_over_its_spot():
    points = straight_tracks(10_000, spot=400, divergence=4e-3)
    points[2] += 0.02 * points[2, ::-1] * np.reshape([1, -1], (2, 1, 1))
    assert measure(points).resolution == pytest.approx(3, rel=0.05)


def test_a_plane_that_moves_is_warned_of():
    points = straight_tracks(6000)
    points[1, 0, 3000:] += 3
    with finds("varies-with-time") as found:
        measure(points, telescope(**{"quality.stretches": False}))
    assert found[0].figures["rms"] == pytest.approx(1.5, abs=0.15)


def test_a_width_that_hits_cannot_give_is_warned_of():
    with finds("resolution-beyond-clusters"):
        measure(straight_tracks(3000, z=(20_000, 0, 40_000), divergence=2e-3))
