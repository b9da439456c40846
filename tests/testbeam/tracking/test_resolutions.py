"""Resolutions and scattering from the tracks, against injected truth."""

import itertools
import math

import numpy as np
import pytest
import telescopes
from handmade import by_code, finds
from scipy import integrate, stats

import hepposition as hp
from hepposition.detector.material import scattering_angle
from hepposition.testbeam.tracking.tails import MixtureTerms

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")


def analysed(setup, events=6000, **options):
    run = telescopes.run(setup, events, **options)
    return run, hp.analyse(run.clusters, setup, estimator="cog")


def with_momentum(setup, kink=60e-6):
    """The set-up with the momentum at which Highland's formula gives this kink in each plane."""
    inner, at_one = len(setup.planes) - 2, hp.Beam(momentum=1)
    return setup.replace({"beam.momentum": scattering_angle(at_one, 0.01, 0.01 * inner) / kink})


def test_a_mixtures_reduced_rms_is_its_truncated_second_moment():
    # A core of 1, and jumps of 10 with a mean number of 0.01.
    terms = MixtureTerms(np.arange(2), np.array([0.0, 10.0]), np.ones(2))
    (rms,) = terms.distributions(np.array([1.0, 1.0]), 1.0).reduced_rms()
    counts = np.arange(4)

    def moment(power):
        def density(x):
            return stats.poisson.pmf(counts, 0.01) @ stats.norm.pdf(x, 0, np.sqrt(1 + 100 * counts))

        return integrate.quad(lambda x: x**power * density(x), 0, 6 * rms)[0]

    assert rms == pytest.approx(math.sqrt(moment(2) / moment(0)), rel=2e-3)


@pytest.fixture(scope="module")
def with_tails():
    """Three runs with tails in hits and kinks, a DUT of 4 µm, and one plane unlike the rest."""
    sigma = [3, 3, 3, 4, 5, 3, 3]
    return [
        analysed(telescopes.layout(), 20_000, sigma=sigma, tails=True, seed=seed)
        for seed in range(3)
    ]


def against_truth(runs, planes):
    """The actual error and both quoted uncertainties, over the truth, for each plane and axis."""
    rows = []
    for (run, result), plane, axis in itertools.product(runs, planes, range(2)):
        truth = run.resolution(plane, axis)
        value, statistical, systematic = (
            getattr(result.planes[plane], f"resolution_{'xy'[axis]}{suffix}") / truth
            for suffix in ("", "_error", "_systematic")
        )
        rows.append([value - 1, statistical, systematic])
    return np.transpose(rows)


def rms(values):
    return math.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(("planes", "precision"), [((2, 3, 4), 0.02), ((1, 5), 0.035)])
def test_inner_resolutions_are_right_and_their_uncertainty_is_not_inflated(
    with_tails, planes, precision
):
    # `precision` is the scatter from seed to seed, rounded up. It is larger for planes 1 and 5,
    # where scattering over 150 mm adds more to the residual than the plane does.
    error, statistical, systematic = against_truth(with_tails, planes)
    assert abs(error).max() < 3 * precision
    # The fit's model holds for these runs, so its priors must not dominate the uncertainty.
    assert rms(np.hypot(statistical, systematic)) < 2 * precision


def test_the_inner_planes_pulls_are_neither_wide_nor_narrow(with_tails):
    error, statistical, systematic = against_truth(with_tails, range(1, 6))
    pulls = error / np.hypot(statistical, systematic)
    assert abs(pulls).max() < 3
    # These 30 pulls are correlated, and give their rms to about 20 %. A systematic uncertainty
    # narrows them, but an uncertainty of twice the actual error would be inflated.
    assert 0.5 < rms(pulls) < 1.4
    # The statistical uncertainty alone must explain the scatter, within twice those 20 %.
    assert rms(error / statistical) == pytest.approx(1, abs=0.4)


def test_outermost_planes_that_scattering_hides_are_quoted_as_the_inner_ones(with_tails):
    for run, result in with_tails:
        inner = np.mean([run.resolution(plane) for plane in (1, 2, 4, 5)])
        for plane in (result.planes[0], result.planes[6]):
            assert plane.resolution_x_method == "inner planes"
            # That mean is known to 2 %.
            assert plane.resolution_x == pytest.approx(inner, rel=0.06)
            # It is no measurement of this plane, so the uncertainty must cover the difference.
            # But a resolution cannot be below 0.
            difference = abs(plane.resolution_x - run.resolution(plane.plane))
            assert difference < plane.resolution_x_systematic <= plane.resolution_x


def test_outermost_planes_of_a_compact_telescope_are_measured():
    run, result = analysed(telescopes.layout((0, 20, 40, 60, 80, 100), ()))
    assert {plane.resolution_x_method for plane in result.planes} == {"tracks"}
    error, statistical, systematic = against_truth([(run, result)], (0, 5))
    # They scatter by 3 % from seed to seed. The bounds are those of the inner planes.
    assert abs(error).max() < 3 * 0.03
    assert rms(np.hypot(statistical, systematic)) < 2 * 0.03


def test_scattering_with_tails_is_measured_without_a_momentum(with_tails):
    for run, result in with_tails:
        assert result.scattering_angle == pytest.approx(run.angle, rel=0.03)
        assert (result.scattering_scale, result.findings) == (None, ())


def test_a_momentum_changes_no_resolution_and_a_wrong_one_is_reported():
    setup = with_momentum(telescopes.layout())
    run, right = analysed(setup)
    assert abs(telescopes.pull(right, "scattering_scale", 1)) < 3
    with finds("scattering-unexpected"):
        wrong = hp.analyse(
            run.clusters, setup.replace({"beam.momentum": 2 * setup.beam.momentum}), estimator="cog"
        )
    assert wrong.scattering_scale == pytest.approx(2 * right.scattering_scale)
    assert wrong.planes == right.planes


def test_a_dut_with_much_more_material_than_stated():
    kinks = np.array([1, 1, 1, 2.5, 1, 1, 1]) * 60e-6
    run, result = analysed(telescopes.layout(**{"planes.3.material": 0.02}), 20_000, kink=kinks)
    for plane in result.planes[2:5]:
        assert plane.resolution_x == pytest.approx(3, rel=0.04)
    assert result.scattering_angle == pytest.approx(run.angle, rel=0.03)


def test_air_that_is_off_but_matters_is_reported():
    _, result = analysed(telescopes.layout(**{"telescope.material": 7.5e-4}), 1000)
    assert by_code(result)["air-left-out"]["figures"]["share"] == pytest.approx(
        0.64 / 303.9 / (5 * 7.5e-4)
    )


def test_scattering_that_is_too_small_to_measure_is_reported():
    _, result = analysed(telescopes.layout((0, 20, 40, 60, 80, 100), ()), 2000, kink=0)
    figures = by_code(result)["scattering-undetermined"]["figures"]
    assert result.scattering_angle is None
    assert figures["angle"] < 3 * figures["uncertainty"]
    assert abs(telescopes.pull(result.planes[2], "resolution_x", 3)) < 3


def test_four_planes_are_taken_to_be_equal():
    run, result = analysed(telescopes.layout((0, 100, 200, 300), ()))
    assert by_code(result)["resolution-assumption"]["figures"] == {
        "equal_planes": [0, 1, 2, 3],
        "highland": False,
    }
    assert {plane.resolution_x_method for plane in result.planes} == {"equal planes"}
    error, statistical, systematic = against_truth([(run, result)], range(4))
    # The common resolution scatters by 1.5 % from seed to seed. The planes are truly equal, so
    # the systematic uncertainty must be the smaller one.
    assert abs(error).max() < 3 * 0.015
    assert rms(systematic) < rms(statistical) < 2 * 0.015


def test_three_planes_need_a_momentum_too():
    setup = telescopes.layout((0, 50, 100), ())
    run, blind = analysed(setup)
    assert (blind.planes[1].resolution_x, blind.scattering_angle) == (None, None)
    assert "undetermined" in by_code(blind)
    result = hp.analyse(run.clusters, with_momentum(setup), estimator="cog")
    assert by_code(result)["resolution-assumption"]["figures"]["highland"]
    assert result.planes[1].resolution_x == pytest.approx(3, rel=0.04)
    assert (result.planes[1].resolution_x_systematic > 0.03, result.scattering_scale) == (
        True,
        None,
    )


def test_a_dut_between_two_planes_of_known_resolution():
    known = {f"planes.{index}.resolution_{name}": 3 for index in (0, 2) for name in "xy"}
    _, result = analysed(
        with_momentum(telescopes.layout((0, 50, 100), (1,), **known)), sigma=[3, 6, 3]
    )
    assert result.planes[1].resolution_x == pytest.approx(6, rel=0.04)


def test_a_given_resolution_is_used_and_compared_with_the_tracks():
    _, result = analysed(
        telescopes.layout(**{"planes.2.resolution_x": 5, "planes.4.resolution_x": 3})
    )
    assert (result.planes[2].resolution_x, result.planes[2].resolution_x_method) == (5, "set-up")
    contradicted = [f for f in result.findings if f.code == "given-resolution-contradicted"]
    assert [finding.plane for finding in contradicted] == [2]


def test_the_expected_pointing_is_what_tracks_then_have():
    setup = with_momentum(
        telescopes.layout(**{"planes.*.resolution_x": 3, "planes.*.resolution_y": 3})
    )
    run = telescopes.run(setup, 4000)
    crossings = hp.track(run.clusters, setup, estimator="cog").crossings
    for row in hp.pointing(setup).planes:
        errors = (
            crossings.x[crossings.plane == row["plane"]][:, 0].to_numpy()
            - run.true[:, row["plane"], 0]
        )
        assert row["pointing_x"] == pytest.approx(errors.std(), rel=0.05)
    with pytest.raises(hp.InputError, match=r"needs beam\.momentum"):
        hp.pointing(telescopes.layout())
