"""The intrinsic resolution with unequal planes, tails and cuts, against the truth."""

import math

import awkward as ak
import numpy as np
import pytest
import telescopes
from handmade import by_code, finds, simulated_clusters
from hypothesis import given, settings
from hypothesis import strategies as st

import hepposition as hp
from hepposition.testbeam.triplet.hit_tails import deconvolved_hit
from hepposition.testbeam.triplet.likeness import setup_differences
from hepposition.testbeam.triplet.scattering import scattering_width
from hepposition.testbeam.widths import residual_histogram

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
NOMINAL = hp.Setup.load("3master")
DELTA_RAYS = {"sensor.delta_rays": True, "selection.charge_quantile": 1}
AUTHORS_CUTS = {
    "selection.isolation": "0.6 mm",
    "selection.slope": "3 mrad",
    "selection.cross_slope": "3 mrad",
    "selection.slope_momentum": 5,
    "selection.cross": "57.7 um",
    "selection.window": "off",
    "selection.drop_edge": False,
}


def corrected(setup, events=20_000):
    clusters = simulated_clusters(setup, events)
    return hp.calibrate(clusters, setup, errors=False).apply(clusters)


def selected(clusters, setup):
    found = hp.triplets(clusters, setup)
    return [ak.flatten(clusters[found[role]]) for role in ("first", "middle", "last")]


def truths(clusters, setup):
    """Each plane's reduced rms of x − x_true in the selected triplets."""
    errors = [(plane.x - plane.x_true).to_numpy() for plane in selected(clusters, setup)]
    return [hp.reduced_rms(each[np.isfinite(each)]).value for each in errors]


def with_outer(setup, first, last, key="resolution_x"):
    return setup.replace({f"planes.0.{key}": first, f"planes.2.{key}": last})


@pytest.mark.parametrize(
    "changes",
    [
        {"sensor.pitch_x": 50},
        {"sensor.thickness": 100},
        {"sensor.fluence": 1e15},
        {"sensor.bias": 600},
        {"sensor.field": "double-peak"},
        {"sensor.magnetic_field": 3.8},
        {"readout.threshold": 2500},
        {"readout.binary": True},
        {"tilt_x": 10},
        {"role": "dut"},
    ],
)
def test_the_setup_tells_unequal_planes(changes):
    [(key, value)] = changes.items()
    name = {"sensor.pitch_x": "pitch", "tilt_x": "angle"}.get(key, key)
    assert setup_differences(NOMINAL.replace({f"planes.1.{key}": value})) == [name]


def test_like_assemblies_are_equal():
    changes = {"sensor.columns": 200, "readout.pattern": 3, "readout.threshold": 670, "tilt_x": 1}
    assert not setup_differences(NOMINAL.replace({f"planes.1.{k}": v for k, v in changes.items()}))
    result = hp.resolution(corrected(NOMINAL), NOMINAL)
    assert (result.plane_differences, result.intrinsic_method) == ((), "plain")


@pytest.mark.parametrize(
    ("changes", "seen"),
    [
        ({"planes.1.readout.threshold": 2500}, "cluster size"),
        ({"planes.1.readout.binary": True}, "charge sharing"),
        ({"planes.1.sensor.fluence": 2e15}, "cluster charge"),
        ({"planes.1.readout.threshold": 2500, **DELTA_RAYS}, "cluster size"),
    ],
)
def test_the_data_tell_an_unequal_middle_plane_and_the_outer_ones_give_its_own(changes, seen):
    clusters = corrected(NOMINAL.replace(changes))
    setup = NOMINAL.replace({k: v for k, v in changes.items() if not k.startswith("planes")})
    result = hp.resolution(clusters, setup)
    figures = by_code(result)["unequal-planes"]["figures"]
    assert result.intrinsic_resolution is None
    assert seen in figures["differences"]
    assert figures["missing"] == ["planes.0.resolution_x", "planes.2.resolution_x"]

    first, middle, last = truths(clusters, setup)
    result = hp.resolution(clusters, with_outer(setup, first, last))
    assert result.intrinsic_resolution == pytest.approx(middle, rel=0.03)
    assert "unequal-planes" not in by_code(result)


def test_another_gain_is_warned_of_and_changes_nothing():
    clusters = corrected(NOMINAL, 5000)
    louder = ak.with_field(clusters, clusters.charge * (1 + (clusters.plane == 2)), "charge")
    plain, result = (hp.resolution(each, NOMINAL) for each in (clusters, louder))
    assert by_code(result)["unequal-planes"]["figures"]["differences"] == ["cluster charge"]
    assert result.intrinsic_resolution == pytest.approx(plain.intrinsic_resolution)


@pytest.mark.parametrize("direction", ["x", "y"])
def test_uneven_planes_agree_with_the_truth_and_with_analyse(direction):
    changes = {"beam.momentum": 5, "selection.direction": direction}
    setup = telescopes.layout((0, 15, 50), (1,), **changes)
    setup = with_outer(with_outer(setup, 2, 4), 2, 4, "resolution_y")
    # The lever arm of the middle plane's kink is 15 mm · 35 mm / 50 mm.
    run = telescopes.run(
        setup, 8000, sigma=(2, 6, 4), kink=scattering_width(setup) / 10_500, divergence=3e-3
    )
    result = hp.resolution(run.clusters, setup)
    assert result.pointing_resolution == pytest.approx(math.hypot(0.7 * 2, 0.3 * 4), rel=1e-3)
    assert result.intrinsic_resolution == pytest.approx(
        6, abs=3 * result.intrinsic_resolution_error
    )
    assert result.resolution == pytest.approx(
        math.hypot(result.intrinsic_resolution, result.scattering)
    )
    dut = hp.analyse(run.clusters, setup).planes[1]
    assert getattr(dut, f"resolution_{direction}") == pytest.approx(
        result.intrinsic_resolution, rel=0.01
    )


def test_the_middle_planes_uncertainty_is_its_spread():
    setup = with_outer(telescopes.layout((0, 20, 40), (1,), **{"beam.momentum": 5}), 4, 4)
    setup = setup.replace({"alignment.rotation": False, "alignment.scale": False})
    kink, pulls = scattering_width(setup) / 10_000, []
    for seed in range(30):
        run = telescopes.run(setup, 1000, sigma=4, kink=kink, divergence=3e-3, seed=seed)
        result = hp.resolution(run.clusters, setup)
        pulls.append((result.intrinsic_resolution - 4) / result.intrinsic_resolution_error)
    # 30 runs know a mean to 0.18, and a spread to 13 %.
    assert abs(np.mean(pulls)) < 0.55
    assert np.std(pulls) == pytest.approx(1, abs=0.35)


def test_positions_without_sizes_in_a_parallel_beam_are_not_taken_for_binary():
    setup = telescopes.layout((0, 20, 40), (), **{"beam.momentum": 120})
    clusters = telescopes.run(setup, 4000, kink=0, divergence=2e-4).clusters
    assert hp.resolution(clusters, setup).intrinsic_resolution == pytest.approx(3, rel=0.04)


def test_missing_and_impossible_outer_resolutions_are_named():
    setup = telescopes.layout((0, 20, 40), (1,), **{"beam.momentum": 120})
    clusters = telescopes.run(setup, 1000, kink=0).clusters
    half = hp.resolution(clusters, setup.replace({"planes.0.resolution_x": 3}))
    assert by_code(half)["unequal-planes"]["figures"]["missing"] == ["planes.2.resolution_x"]
    wide = hp.resolution(clusters, with_outer(setup, 30, 30))
    assert "outer-resolutions-exceed-residual" in by_code(wide)
    assert half.intrinsic_resolution is wide.intrinsic_resolution is None


def test_an_unequal_plane_in_a_parallel_beam_is_corrected_for_correlations():
    changes = {"beam.angle": 0, "beam.divergence": 0, "planes.1.readout.threshold": 2500}
    clusters = corrected(setup := NOMINAL.replace(changes))
    first, middle, last = truths(clusters, setup)
    result = hp.resolution(clusters, with_outer(setup, first, last))
    assert result.intrinsic_resolution_plain < 0.85 * middle
    assert result.intrinsic_resolution == pytest.approx(middle, rel=0.05)


@pytest.mark.parametrize("changes", [{}, {"beam.angle": 30}, {"beam.momentum": 120}])
def test_delta_electrons_are_deconvolved(changes):
    clusters = corrected(setup := NOMINAL.replace(DELTA_RAYS | changes))
    result, truth = hp.resolution(clusters, setup), truths(clusters, setup)[1]
    assert "hit-tails-deconvolved" in by_code(result)
    assert result.intrinsic_resolution_plain > 1.1 * truth
    assert result.intrinsic_resolution == pytest.approx(truth, rel=0.04)


@settings(max_examples=15)
@given(st.floats(0.01, 0.04), st.floats(6, 15), st.floats(0, 3), st.floats(0.3, 0.7))
def test_any_tails_give_one_planes_reduced_rms(share, wider, scattering, weight):
    random = np.random.default_rng(0)
    errors = random.normal(0, 2, (3, 20_000))
    errors *= np.where(random.random(errors.shape) < share, wider, 1)
    residuals = [1 - weight, -1, weight] @ errors + random.normal(0, scattering, 20_000)
    histogram, rms = residual_histogram(residuals, 25), hp.reduced_rms(residuals).value
    found = deconvolved_hit(
        histogram, rms, 25, weight, lambda t: -((scattering * t) ** 2) / 2, None
    )
    plain = math.sqrt((rms**2 - scattering**2) / (1 + weight**2 + (1 - weight) ** 2))
    value = found.value if found else plain
    assert value == pytest.approx(hp.reduced_rms(errors).value, rel=0.07)


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("3master-full", {"beam.momentum": 2, **AUTHORS_CUTS}),
        ("3master", {"beam.momentum": 3, "beam.divergence": 0, "selection.slope": "0.4 mrad"}),
    ],
)
def test_the_scattering_is_that_of_the_tracks_that_pass_the_cuts(preset, changes):
    clusters = corrected(setup := hp.Setup.load(preset).replace(changes), 40_000)
    result = hp.resolution(clusters, setup)
    first, middle, last = (plane.x_true.to_numpy() for plane in selected(clusters, setup))
    kinks = (first + last) / 2 - middle
    kinks = kinks[abs(kinks) < 6 * result.reduced_rms]
    assert result.scattering == pytest.approx(kinks.std(), rel=0.015)
    assert result.intrinsic_resolution == pytest.approx(
        truths(clusters, setup)[1], abs=2 * result.intrinsic_resolution_error
    )


def test_the_bias_of_binary_pixels_in_a_parallel_beam_is_a_share_of_the_truth():
    changes = {"beam.angle": 0, "beam.divergence": 0, "beam.momentum": 120, "readout.binary": True}
    setup = NOMINAL.replace(changes | {"readout.threshold": 3000})
    clusters = simulated_clusters(setup, 20_000)
    with finds("in-pixel-correlation-uncorrected") as found:
        result = hp.resolution(clusters, setup.replace({"beam.momentum": "none"}))
    bias = result.resolution / truths(clusters, setup)[1] - 1
    assert bias < -0.6
    assert found[0].figures["relative_bias"] == pytest.approx(bias, abs=0.02)


def test_estimators_side_by_side_keep_the_uncertainty_from_scattering(tmp_path):
    hp.jobs.simulate(NOMINAL, 3000, tmp_path / "run.root", seed=1)
    setup = with_outer(NOMINAL, 1.7, 1.7)
    results = hp.jobs.side_by_side(tmp_path / "run.root", setup, estimators=["cog", "corrected"])
    assert "outer-resolutions-for-one-estimator" in by_code(results)
    for result in results.values():
        assert f"± {result.intrinsic_resolution_systematic:.2f}" in str(results)


def test_exchanged_columns_and_rows_count_the_hits_that_are_outside():
    events = hp.simulate(NOMINAL, 20_000, seed=1)
    outside = ak.sum(events.hits.col >= 78)
    for measure in (hp.resolution, hp.analyse):
        with pytest.raises(hp.InputError, match=rf"outside the sensor: {outside},|{outside} are"):
            measure(events, NOMINAL.replace({"sensor.columns": 78, "sensor.rows": 320}))


# Values of the centre of gravity against truth, in µm, which a run of this size knows to 2 %.
CENTRE_OF_GRAVITY = {
    "δ-electrons": ("3master", DELTA_RAYS, 2.35),
    "slow, with cuts": ("3master-full", {"beam.momentum": 2, **AUTHORS_CUTS}, 1.87),
    "high threshold": ("3master", {"planes.1.readout.threshold": 2500}, 3.09),
    "binary": ("3master", {"planes.1.readout.binary": True}, 6.44),
}


@pytest.mark.parametrize("case", CENTRE_OF_GRAVITY)
def test_the_centre_of_gravitys_resolution_in_runs_that_mislead(case):
    preset, changes, expected = CENTRE_OF_GRAVITY[case]
    clusters = simulated_clusters(setup := hp.Setup.load(preset).replace(changes), 20_000)
    first, middle, last = truths(clusters, setup)
    assert middle == pytest.approx(expected, rel=0.03)
    result = hp.resolution(clusters, setup)
    if "unequal-planes" in by_code(result):
        assert result.intrinsic_resolution is None
        result = hp.resolution(clusters, with_outer(setup, first, last))
    assert result.intrinsic_resolution == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    "changes",
    [
        {"sensor.delta_rays": True},
        {"beam.momentum": 2},
        {"planes.3.readout.threshold": 2500},
        {"planes.3.readout.binary": True},
    ],
)
def test_a_telescope_gives_a_duts_truth_in_such_runs(changes):
    setup = hp.Setup.load("telescope").replace({"planes.3.tilt_x": 8.75} | changes)
    clusters = simulated_clusters(setup, 4000)
    own = ak.flatten(clusters[(clusters.plane == 3) & np.isfinite(clusters.x_true)])
    truth = hp.reduced_rms((own.x - own.x_true).to_numpy()).value
    dut = hp.analyse(clusters, setup, estimator="cog").planes[3]
    assert dut.resolution_x == pytest.approx(truth, abs=3 * dut.resolution_x_error)
    # With δ-electrons the stated uncertainty can reach 20 %, which alone would test little.
    assert dut.resolution_x == pytest.approx(truth, rel=0.05)


def test_tracks_through_three_planes_give_no_average_for_an_unequal_one():
    setup = NOMINAL.replace({"beam.divergence": "5 mrad", "planes.1.readout.binary": True})
    clusters = simulated_clusters(setup := setup.replace({"selection.charge_quantile": 1}), 8000)
    first, middle, last = truths(clusters, setup)
    assert hp.analyse(clusters, setup, estimator="cog").planes[1].resolution_x is None
    result = hp.analyse(clusters, with_outer(setup, first, last), estimator="cog")
    assert result.planes[1].resolution_x == pytest.approx(middle, rel=0.03)
