"""The telescope's alignment, against injected misalignment."""

import awkward as ak
import numpy as np
import pytest
import telescopes
from handmade import by_code, finds

import hepposition as hp

NOMINAL = telescopes.layout(**{"planes.3.orientation": [10, 20, 5]})


def aligned(changes, nominal=NOMINAL, events=5000, **options):
    true = nominal.replace(changes)
    return true, hp.align_telescope(
        telescopes.run(true, events, **options).clusters, nominal, estimator="cog"
    )


def test_millimetres_and_degrees_come_back_within_their_uncertainties():
    random, changes = np.random.default_rng(1), {"planes.3.z": 322_000}
    for index in range(1, 7):
        changes |= {f"planes.{index}.offset_{name}": random.uniform(-2000, 2000) for name in "xy"}
        changes[f"planes.{index}.orientation"] = [0, 0, random.uniform(-2, 2)]
    true, result = aligned(
        changes | {"planes.3.orientation": [12, 18, 7]}, tracks=2, noise=1, tails=True, spot=1500
    )
    pulls = []
    for row, plane in zip(result.alignment, true.planes, strict=True):
        pulls += [
            (row[k] - getattr(plane, k)) / row[f"{k}_error"]
            for k in ("offset_x", "offset_y", "z")
            if row[f"{k}_error"]
        ]
        pulls += [
            (a - b) / e
            for a, b, e in zip(
                row["orientation"], plane.orientation, row["orientation_error"], strict=True
            )
            if e
        ]
    assert len(pulls) == 5 * 3 + 6
    assert np.abs(pulls).max() < 3.5
    assert result.alignment[3]["z_error"] < 200
    assert (result.findings, len(result.constraints)) == ((), 4)


def test_a_few_hard_scatters_decide_neither_z_nor_the_twist():
    calm = telescopes.run(NOMINAL, 3000, divergence=3e-3, kink=2e-4).clusters
    hard = telescopes.run(NOMINAL, 300, divergence=1e-2, kink=2e-3, seed=1).clusters
    with finds("undetermined"):
        result = hp.align_telescope(ak.concatenate([calm, hard]), NOMINAL, estimator="cog")
    last = result.alignment[6]
    assert abs(last["orientation"][2]) < 3 * last["orientation_error"][2]
    assert [plane.z for plane in result.setup.planes[4:]] == [340_000, 490_000, 640_000]


def test_a_parallel_beam_leaves_z_alone():
    with finds("hit-errors-correlated") as found:
        _, result = aligned({}, divergence=0)
    assert {2, 4} <= set(found[0].figures["planes"])
    assert (result.alignment[3]["z"], result.alignment[3]["z_error"]) == (320_000, None)


@pytest.mark.parametrize("tilt", [-4, 4])
def test_a_dut_that_should_face_the_beam_but_is_tilted(tilt):
    _, result = aligned(
        {"planes.3.orientation": [0, tilt, 0]}, telescopes.layout(), divergence=2e-3
    )
    assert result.setup.planes[3].orientation[1] == pytest.approx(tilt, abs=0.1)
    assert result.setup.planes[3].resolution_x == pytest.approx(3, rel=0.06)


@pytest.mark.parametrize(("plane", "turn"), [(2, [2, 2, 0]), (0, [0, 8, 0])])
def test_a_telescope_plane_that_stands_askew(plane, turn):
    with finds("tilt-corrected") as found:
        _, result = aligned({f"planes.{plane}.orientation": turn}, telescopes.layout(), spot=3000)
    assert [finding.plane for finding in found] == [plane]
    assert found[0].figures["angle"] == pytest.approx(np.hypot(*turn[:2]), rel=0.1)
    assert result.setup.planes[2].resolution_x == pytest.approx(3, rel=0.07)


def test_a_pitch_that_is_given_too_small_is_reported():
    clusters = telescopes.run(NOMINAL, 3000).clusters
    shrunk = ak.with_field(clusters, clusters.x * (1 - 0.003 * (clusters.plane == 4)), "x")
    with finds("plane-stretched") as found:
        hp.analyse(shrunk, NOMINAL, estimator="cog")
    assert (found[0].plane, found[0].figures["share"]) == (4, pytest.approx(-0.003, rel=0.1))


def test_planes_that_face_the_beam_get_no_tilt():
    _, result = aligned({}, telescopes.layout())
    assert {plane.orientation[:2] for plane in result.setup.planes} == {(0, 0)}


@pytest.mark.parametrize(("plane", "turn"), [(2, [0, 180, 0]), (3, [0, 0, 90])])
def test_a_mirrored_or_turned_plane_is_recognised(plane, turn):
    with finds("plane-mirrored") as found:
        _, result = aligned({f"planes.{plane}.orientation": turn}, telescopes.layout(), 3000)
    assert found[0].plane == plane
    assert result.setup.planes[plane].resolution_x == pytest.approx(3, rel=0.12)


def test_a_wrong_z_is_fitted_and_reported():
    with finds("z-corrected") as found:
        _, result = aligned({"planes.5.z": 470_000}, divergence=1e-3)
    assert [finding.plane for finding in found] == [5]
    assert result.setup.planes[5].z == pytest.approx(470_000, abs=1000)


def test_what_is_switched_off_stays():
    true = NOMINAL.replace({"planes.2.offset_x": 2})
    result = hp.analyse(telescopes.run(true, 2000).clusters, NOMINAL, estimator="cog", align=False)
    assert result.setup.planes == NOMINAL.planes
    chosen = aligned({"planes.0.offset_x": 500}, NOMINAL.replace({"alignment.reference": 4}))[
        1
    ].setup
    assert (chosen.planes[4].offset_x, round(chosen.planes[0].offset_x, -2)) == (0, 500)


def out_of_step(clusters, plane):
    own = clusters[clusters.plane == plane]
    return ak.concatenate([clusters[clusters.plane != plane], own[::-1]], axis=1)


@pytest.mark.parametrize("plane", [0, 2, 6])
def test_a_layout_without_tracks_is_refused_with_its_plane(plane):
    clusters = telescopes.run(NOMINAL, 2000).clusters
    with pytest.raises(hp.InputError, match=f"plane {plane} are not correlated.*synchronisation"):
        hp.analyse(out_of_step(clusters, plane), NOMINAL)
    with pytest.raises(hp.InputError, match=f"plane {plane} has no cluster"):
        hp.analyse(clusters[clusters.plane != plane], NOMINAL)


def test_planes_without_their_z_are_refused():
    with pytest.raises(hp.InputError, match="three telescope planes at different z"):
        hp.analyse(telescopes.run(NOMINAL, 100).clusters, NOMINAL.replace({"planes.*.z": 0}))


@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
def test_a_dut_out_of_step_gives_no_figure():
    result = hp.analyse(
        out_of_step(telescopes.run(NOMINAL, 3000).clusters, 3), NOMINAL, estimator="cog"
    )
    assert by_code(result)["dut-not-correlated"]["plane"] == 3
    assert (
        result.planes[3].resolution_x,
        result.planes[3].residual_x,
        result.planes[3].efficiency,
    ) == (None,) * 3
