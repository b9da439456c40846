import awkward as ak
import numpy as np
import pytest
from handmade import by_code, finds, simulated_clusters

import hepposition as hp
from hepposition.testbeam.triplet.scattering import scattering_width

NOMINAL = hp.Setup.load("3master")


def true_resolution(clusters, setup):
    middle = ak.flatten(clusters[hp.triplets(clusters, setup).middle])
    return np.nanstd((middle.x - middle.x_true).to_numpy())


def test_misalignment_leaves_the_result_alone():
    changes = {"planes.0.offset_x": 300, "planes.1.offset_y": -300, "planes.2.rotation": "4 mrad"}
    aligned, moved = (
        hp.resolution(simulated_clusters(setup, 100_000), NOMINAL)
        for setup in (NOMINAL, NOMINAL.replace(changes))
    )
    assert moved.reduced_rms == pytest.approx(aligned.reduced_rms, rel=0.01)
    assert moved.triplets == pytest.approx(0.9**3 * 100_000, rel=0.01)
    assert np.radians(moved.alignment[2]["rotation"]) == pytest.approx(4e-3, abs=6e-4)


def test_the_intrinsic_resolution_is_the_truths():
    setup = NOMINAL.replace({"beam.angle": 12.5})
    clusters = simulated_clusters(setup, 60_000)
    result = hp.resolution(clusters, setup)
    assert result.intrinsic_method == "plain"
    assert result.intrinsic_resolution == pytest.approx(true_resolution(clusters, setup), rel=0.03)


def test_the_uncertainty_matches_the_spread_over_seeds():
    results = [
        hp.resolution(simulated_clusters(NOMINAL, 3000, seed), NOMINAL) for seed in range(60)
    ]
    spread = np.std([result.reduced_rms for result in results], ddof=1)
    # 60 seeds know a spread to 9 %.
    assert np.mean([r.reduced_rms_error for r in results]) == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize(
    "changes",
    [
        {"beam.angle": 40},
        {"beam.angle": 20, "telescope.mounting": "whole", "sensor.columns": 2000},
        {
            "telescope.air": True,
            "telescope.material": 0.0005,
            "planes.2.z": "30 cm",
            "planes.1.z": "10 cm",
        },
        {"planes": [{"z": z * 10_000} for z in (0, 1, 3, 4, 6)], "selection.planes": [0, 2, 4]},
    ],
)
def test_the_scattering_term_is_that_of_the_true_tracks(changes):
    setup = NOMINAL.replace(changes)
    truth = hp.simulate(setup, 20_000, seed=1).truth
    x = truth.x[ak.num(truth) == len(setup.planes)].to_numpy()
    a, b, c = setup.selection.planes or range(3)
    z = [plane.z for plane in setup.planes]
    residual = x[:, a] + (x[:, c] - x[:, a]) * (z[b] - z[a]) / (z[c] - z[a]) - x[:, b]
    assert scattering_width(setup) == pytest.approx(residual.std(), rel=0.02)


@pytest.mark.filterwarnings("ignore:The planes' in-pixel positions")
@pytest.mark.parametrize("angle", [0, 5])
@pytest.mark.parametrize("offset", [0, 6, 12.5])
def test_small_angles_are_corrected_for_correlated_planes(angle, offset):
    nominal = NOMINAL.replace({"beam.angle": angle})
    parallel = nominal.replace({"beam.divergence": 0, "planes.1.offset_x": offset})
    cog = simulated_clusters(parallel, 40_000)
    for clusters in (hp.calibrate(cog, nominal, errors=False).apply(cog), cog):
        result, truth = hp.resolution(clusters, nominal), true_resolution(clusters, nominal)
        assert result.intrinsic_method == "fold"
        assert result.intrinsic_resolution == pytest.approx(truth, rel=0.05)
    if offset != 6:
        assert abs(result.intrinsic_resolution_plain / truth - 1) > 0.15
        assert "in-pixel-correlation-corrected" in by_code(result)


def test_unequal_planes_give_no_intrinsic_resolution():
    setup = NOMINAL.replace({"planes.1.sensor.pitch_x": 50})
    with finds("unequal-planes"):
        assert hp.resolution(simulated_clusters(setup, 3000), setup).intrinsic_resolution is None


def test_too_much_material_gives_no_intrinsic_resolution():
    with finds("scattering-exceeds-residual"):
        result = hp.resolution(
            simulated_clusters(NOMINAL, 3000), NOMINAL.replace({"telescope.material": 0.1})
        )
    assert result.intrinsic_resolution is None


def test_noise_clusters_do_not_distort_the_correction():
    run = hp.simulate(NOMINAL, 30_000, seed=1)
    random = np.random.default_rng(1)
    noise = {"plane": (0, 3), "col": (0, 320), "row": (0, 78), "charge": (8000, 16_000)}
    noise = ak.zip({key: random.integers(*ends, (30_000, 2)) for key, ends in noise.items()})
    noisy = ak.concatenate([run.hits, ak.from_regular(noise)], axis=1)
    with pytest.warns(hp.AnalysisWarning):
        both = hp.cluster(run.hits, NOMINAL), hp.cluster(noisy, NOMINAL)
    clean, dirty = (
        hp.resolution(hp.calibrate(c, NOMINAL, errors=False).apply(c), NOMINAL) for c in both
    )
    assert dirty.reduced_rms == pytest.approx(clean.reduced_rms, rel=0.02)


@pytest.mark.filterwarnings("ignore:Scattering")
@pytest.mark.parametrize("changes", [{}, {"beam.divergence": 0, "planes.0.material": 0}])
@pytest.mark.filterwarnings("ignore:The planes' in-pixel positions")
def test_the_alignment_absorbs_no_scattering(changes):
    setup = NOMINAL.replace({"beam.momentum": 0.4, **changes})
    clusters = simulated_clusters(setup, 20_000)
    fixed = setup.replace({"alignment.scale": False, "alignment.rotation": False})
    assert hp.resolution(clusters, setup).reduced_rms == pytest.approx(
        hp.resolution(clusters, fixed).reduced_rms, rel=0.002
    )


def test_strips_have_no_scale_along_them():
    setup = NOMINAL.replace({"sensor.rows": 1, "sensor.pitch_y": "2 cm"})
    assert hp.resolution(simulated_clusters(setup, 3000), setup).alignment[0]["scale_y"] == 1


def test_scattering_tails_are_removed_if_the_setup_has_them():
    setup = hp.Setup.load("3master-full")
    clusters = simulated_clusters(setup, 150_000)
    result = hp.resolution(clusters, setup)
    assert result.intrinsic_resolution == pytest.approx(true_resolution(clusters, setup), rel=0.05)


def test_the_coarse_pitch_of_a_turned_plane_is_warned_of():
    # 0.1 rad · 100 µm / √12, of which the last plane gives half.
    with finds("cross-pitch-in-residual") as found:
        hp.resolution(
            simulated_clusters(NOMINAL.replace({"planes.2.rotation": "0.1 rad"}), 3000), NOMINAL
        )
    assert found[0].figures["added_rms"] == pytest.approx(1.44, abs=0.1)


def test_noise_hits_do_not_win_a_match():
    clusters = simulated_clusters(NOMINAL, 50_000)
    found = hp.triplets(clusters, NOMINAL)
    for role in ("first", "middle", "last"):
        assert ak.sum(np.isnan(clusters[found[role]].x_true)) == 0


def test_a_wrong_angle_is_warned_of():
    with finds("cluster-size-contradicts-angle"):
        hp.resolution(simulated_clusters(NOMINAL.replace({"beam.angle": 30}), 2000), NOMINAL)
