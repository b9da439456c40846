"""`learned` on simulated triplets, held against the truth that it was not given."""

import dataclasses
import math
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from handmade import hits_of, simulated_clusters, true_errors
from reconstruction.expect import among, finds

import hepposition as hp
from hepposition.findings import collect

FALLBACK_X, FALLBACK_Y = 4, 8


def rms(clusters, plane=None, direction="x"):
    errors, flat = true_errors(clusters, direction)
    return errors.std() if plane is None else errors[flat.plane == plane].std()


def pull_width(clusters, direction="x", size=None):
    errors, flat = true_errors(clusters, direction)
    pulls = errors / flat[f"{direction}_err"].to_numpy()
    known = np.isfinite(pulls)
    assert known.mean() > 0.95
    return hp.reduced_rms(pulls[known if size is None else known & (flat.size_x == size)]).value


def intrinsic_over_true(run):
    with collect(mute=True):
        alignment = hp.align(run.learned, run.setup)
        result = hp.resolution(run.learned, run.setup, alignment=alignment)
    middle = run.learned[hp.triplets(run.learned, run.setup, alignment=alignment).middle]
    return result.intrinsic_resolution / hp.reduced_rms(true_errors(middle)[0]).value


# The best: boosted trees trained on the truth of an independent simulation with the same table.
@pytest.mark.parametrize(("angle", "best"), [(0, 4.62), (8.75, 1.72), (20, 2.86), (30, 3.69)])
def test_it_reaches_the_best_estimator_and_three_planes_measure_that(
    trained, reference, angle, best
):
    table = str(reference("bichsel/eesig-e5000.dat"))
    run = trained({"beam.angle": angle, "beam.spectrum": table}, 40_000, errors=angle == 0)
    below = run.learned.charge < 22_000 / math.cos(math.radians(angle))
    assert rms(run.learned[below]) == pytest.approx(best, rel=0.03)
    assert intrinsic_over_true(run) == pytest.approx(1, abs=0.03)
    assert pull_width(run.learned) == pytest.approx(1, abs=0.1)
    shares = np.bincount(true_errors(run.learned)[1].size_x.to_numpy()) / 120_000
    for size in np.flatnonzero(shares > 0.15):
        assert pull_width(run.learned, size=size) == pytest.approx(1, abs=0.12)


def test_errors_hold_in_both_directions_and_say_where_they_come_from(steep):
    assert [pull_width(steep.learned, name) for name in "xy"] == pytest.approx([1, 1], abs=0.1)
    source = steep.calibration.error_source
    assert source.startswith("along x in the planes [0, 1, 2]: learned from triplets")
    assert source.endswith("otherwise simulation of the set-up '3master'")


def test_misalignment_is_not_absorbed(trained):
    run = trained({"planes.1.offset_x": 4})
    unaware = run.setup.replace({"planes.1.offset_x": 0, "alignment.offsets": False})
    with collect(mute=True):
        made = hp.calibrate(run.clusters, unaware, estimator="learned", errors=False)
    placed = made.apply(run.clusters)
    assert rms(placed) < 0.7 * rms(run.corrected)
    assert abs(ak.mean((placed.x - run.corrected.x)[placed.plane == 1])) < 0.05


def test_alike_planes_share_a_model_and_the_others_have_their_own(trained):
    planes = [
        {"z": 0, "mirror_x": True},
        {"z": 20_000},
        {"z": 45_000, "readout": {"gain": 2, "threshold": 1320}},
        {"z": 60_000},
        {"z": 80_000, "readout": {"threshold": 2000}},
        {"z": 90_000, "tilt_x": -10},
    ]
    run = trained({"planes": planes})
    for plane in range(4):
        assert rms(run.learned, plane) == pytest.approx(rms(run.learned, 1), rel=0.05)
        assert rms(run.learned, plane) < 0.7 * rms(run.corrected, plane)
    models = run.calibration.tables["learned/model"][0]
    assert (len(set(models[:4])), len(set(models))) == (1, 3)
    for plane in (4, 5):
        assert rms(run.learned, plane) < 0.85 * rms(run.corrected, plane)


def test_beside_a_triplet_a_plane_shares_its_model_or_falls_back():
    planes = [{"z": 20_000 * plane} for plane in range(4)] + [{"z": 90_000, "tilt_x": -10}]
    setup = hp.Setup.load("3master").replace({"beam.angle": 30, "planes": planes})
    with collect(mute=True):
        result = hp.resolution(hp.simulate(setup, 4000, seed=1), setup, estimator="learned")
    assert among(result.findings, "estimator-fallback", reason="unlike-plane", planes_x=[4])


def test_each_unlike_plane_of_a_triplet_gets_its_own_model(trained):
    planes = [
        {"z": 0, "readout": {"threshold": 1800}},
        {"z": 20_000},
        {"z": 40_000, "sensor": {"pitch_x": 20}},
    ]
    run = trained({"planes": planes}, 20_000)
    assert len(set(run.calibration.tables["learned/model"][0])) == 3
    for plane in range(3):
        assert rms(run.learned, plane) < 0.8 * rms(run.corrected, plane)
    # One residual cannot tell three planes' variances apart.
    assert run.calibration.error_source == "none"


def test_both_directions_with_a_turned_plane_and_a_coarse_adc(trained):
    changes = {"sensor.pitch_y": 25, "sensor.rows": 320, "beam.angle": 20, "beam.angle_y": 20}
    changes |= {"planes.2.rotation": 90, "readout.adc_edges": [660, 1500, 2500, 4000, 6000, 9000]}
    run = trained(changes)
    assert not run.calibration.fallbacks
    for direction in "xy":
        for plane in range(3):
            assert rms(run.learned, plane, direction) < 0.9 * rms(run.corrected, plane, direction)


def test_binary_clusters_are_placed_by_their_whole_shape_also_in_a_mirror():
    changes = {"readout.binary": True, "beam.angle": 12, "beam.angle_y": 12, "sensor.rows": 400}
    changes |= {"sensor.pitch_x": 18.4, "sensor.pitch_y": 18.4}
    setup = hp.Setup.load("pixel").replace(changes | {"planes": [{}, {"z": 900, "mirror_y": True}]})
    run = hp.simulate(setup, 8000, seed=1)
    clusters = hp.match_truth(hp.cluster(run, setup), run.truth, setup)
    made = hp.calibrate(clusters, setup, estimator="learned", truth=run.truth, errors=False)
    assert made.tables["learned/model"].tolist() == [[0, 0], [1, 1]]

    # No estimator on the projection along x alone beats each pattern's own mean true position.
    for plane in range(2):
        errors, flat = true_errors(clusters[clusters.plane == plane])
        pattern = np.unique(list(map(str, flat.profile_x.tolist())), return_inverse=True)[1]
        best = np.std(errors - (np.bincount(pattern, errors) / np.bincount(pattern))[pattern])
        assert rms(made.apply(clusters), plane) < best


def test_strips_gain_and_their_length_draws_no_warning(trained):
    run = trained({"sensor.rows": 1, "sensor.pitch_y": "10 mm"})
    assert not run.calibration.fallbacks
    assert rms(run.learned) < 0.7 * rms(run.corrected)


@pytest.mark.parametrize("offset", [0, 6, 12.5])
@pytest.mark.parametrize("angle", [0, 5])
def test_parallel_beam_at_small_angles_falls_back(trained, angle, offset):
    changes = {"beam.angle": angle, "beam.divergence": "0.1 mrad", "planes.1.offset_x": offset}
    run = trained(changes, 5000)
    assert ak.all(run.learned.x == run.corrected.x)
    assert among(
        run.findings,
        "estimator-fallback",
        reason="correlated-errors",
        planes_x=[0, 1, 2],
        planes_y=[0, 1, 2],
    )


def test_parallel_beam_at_a_large_angle_gains_and_does_not_flatter(trained):
    run = trained({"beam.angle": 15, "beam.divergence": "0.1 mrad"}, 20_000)
    assert rms(run.learned) < 0.9 * rms(run.corrected)
    assert intrinsic_over_true(run) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("changes", "events", "reason"),
    [
        ({}, 1500, "too-few"),
        ({"beam.angle": 8.75, "beam.momentum": 0.3}, 4000, "no-gain"),
        ({"planes": [{}]}, 3000, "no-reference"),
    ],
)
def test_fallbacks_are_said_and_flagged(trained, changes, events, reason):
    run = trained(changes, events)
    (finding,) = among(run.findings, "estimator-fallback", reason=reason)
    assert finding.text in run.calibration.fallbacks
    assert ak.all(run.learned.x == run.corrected.x)
    assert ak.all(run.learned.flags & FALLBACK_X)


def test_clusters_unlike_any_in_training_fall_back(steep):
    def row(first, *charges):
        return [(1, first + i, 30, charge) for i, charge in enumerate(charges)]

    usual = 2000, 3500, 3500, 3000
    odd = [row(50, *[3000] * 12), row(50, 9, 9, 9, 5), row(50, 700, 1, 1, 90_000), row(0, *usual)]
    clusters = hp.cluster(hits_of(row(50, *usual), *odd), steep.setup)
    placed = ak.flatten(steep.calibration.apply(clusters))
    plain = ak.flatten(
        dataclasses.replace(steep.calibration, estimator="corrected").apply(clusters)
    )
    assert (placed.flags & FALLBACK_X > 0).tolist() == [False, True, True, True, True]
    assert (placed.x == plain.x).tolist() == [False, True, True, True, True]
    assert ak.all(placed.x_err > 0)


def test_unknown_scattering_gives_simulated_errors_or_none(trained, steep):
    run = trained({"telescope.material": None}, errors=True)
    assert run.calibration.error_source == "simulation of the set-up '3master'"
    assert pull_width(run.learned) == pytest.approx(1, abs=0.1)

    unknown = steep.setup.replace({"beam.momentum": None})
    with collect(mute=True) as notes:
        made = hp.calibrate(steep.clusters, unknown, estimator="learned")
    assert made.error_source == "none"
    assert among(notes, "no-hit-uncertainties", estimator=None)
    assert ak.all(np.isnan(made.apply(steep.clusters).x_err))


def test_errors_are_learned_without_a_simulation(steep):
    with collect(mute=True) as notes:
        made = hp.calibrate(
            steep.clusters, steep.setup.replace({"readout.noise": None}), estimator="learned"
        )
    placed = made.apply(steep.clusters)
    assert made.error_source.endswith("otherwise none")
    assert among(notes, "no-hit-uncertainties", estimator="learned")
    assert ak.all(np.isnan(placed.x_err) == (placed.flags & FALLBACK_X > 0))
    assert pull_width(placed) == pytest.approx(1, abs=0.1)


def test_truth_trains_a_single_plane_in_both_directions():
    setup = hp.Setup.load("pixel").replace({"beam.angle": 30})
    run = hp.simulate(setup, 15_000, seed=1)
    clusters = hp.match_truth(hp.cluster(run, setup), run.truth, setup)
    placed = hp.calibrate(clusters, setup, estimator="learned", truth=run.truth, errors=False)
    placed = placed.apply(clusters)
    placed = placed[placed.flags & (FALLBACK_X | FALLBACK_Y) == 0]
    assert rms(placed) < 0.6 * rms(clusters)
    assert rms(placed, direction="y") < rms(clusters, direction="y")
    assert [pull_width(placed, name) for name in "xy"] == pytest.approx([1, 1], abs=0.1)
    with pytest.raises(hp.InputError, match="makes no use of truth"):
        hp.calibrate(clusters, setup, truth=run.truth)
    with pytest.raises(hp.InputError, match="same events"):
        hp.calibrate(clusters, setup, estimator="learned", truth=run.truth[:10])
    with pytest.raises(hp.InputError, match="profiles=True"):
        hp.calibrate(hp.cluster(run, setup, profiles=False), setup, estimator="learned")


@pytest.mark.parametrize(
    ("name", "run"),
    [("intt-2021", "intt-2021/run61_no_clone.root"), ("fei4-desy", "fei4-desy/fei4_rce.root")],
)
def test_on_measured_runs_it_is_no_worse_than_the_centre_of_gravity(reference, name, run):
    setup = hp.Setup.load(Path(__file__).parents[4] / "testbeam" / f"{name}.toml")
    with collect(mute=True):
        results = hp.jobs.side_by_side(reference(run), setup, estimators=["cog", "learned"])
    assert (
        results["learned"].reduced_rms
        < results["cog"].reduced_rms + results["cog"].reduced_rms_error
    )


@pytest.mark.parametrize("angle", [12, 20])
def test_a_beam_that_keeps_its_place_in_the_pixel_spoils_neither_positions_nor_errors(angle):
    changes = {"beam.angle": angle, "beam.momentum": 120, "beam.divergence": "0.03 mrad"}
    setup = hp.Setup.load("3master").replace(changes)
    clusters = simulated_clusters(setup, 20_000)
    with finds("estimator-fallback"):
        errors, flat = true_errors(
            hp.calibrate(clusters, setup, estimator="learned").apply(clusters)
        )
    corrected = true_errors(hp.calibrate(clusters, setup, errors=False).apply(clusters))[0]
    assert errors.std() <= corrected.std()
    assert np.std(errors / flat.x_err.to_numpy()) == pytest.approx(1, abs=0.1)
