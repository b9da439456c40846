"""The track fit, against General Broken Lines and against its definition."""

import csv

import numpy as np
import pytest
import telescopes
from hypothesis import given
from hypothesis import strategies as st

import hepposition as hp
from hepposition.detector.material import scattering_angle
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks
from hepposition.testbeam.tracking.layout import layout_of
from hepposition.testbeam.tracking.materials import materials_of


@pytest.mark.parametrize("air", [True, False])
def test_a_plain_fit_is_corryvreckans_gbl_fit(reference, air):
    setup = hp.Setup.load(reference("corryvreckan/gbl_tracks.geo")).replace(
        {"beam.momentum": 5, "telescope.air": air}
    )
    with reference(f"corryvreckan/gbl_tracks_{'air' if air else 'no_air'}.csv").open(
        newline=""
    ) as table:
        rows = list(csv.DictReader(table))

    def column(name, factor=1000):
        return factor * np.array(
            [[float(row[name.format(d)] or "nan") for d in "xy"] for row in rows]
        ).reshape(200, 7, 2)

    layout = layout_of(setup)
    materials = materials_of(setup, layout)
    hits = TrackHits(column("cluster_{}"), column("err_{}") ** 2)
    fitted = fit_tracks(
        layout,
        scattering_angle(setup.beam, materials.total) ** 2 * materials.shares,
        hits,
        robust=False,
    )
    # The fit with a plane's cluster is the weighted mean of that cluster and the prediction.
    share = np.where(
        column("in_fit", 1) > 0, fitted.variance / (fitted.variance + hits.variance), 0
    )
    with_own = fitted.predicted + np.nan_to_num(share * (hits.position - fitted.predicted))
    # Far beside the inclined DUT, a track's kink is furthest from where our fit puts it.
    half = [np.multiply(each.pitch, each.shape) / 2 for each in map(setup.sensor_of, range(7))]
    inside = (abs(with_own) < half).all(axis=2)
    assert inside.mean() > 0.95
    np.testing.assert_allclose(with_own[inside], column("fit_{}")[inside], rtol=0, atol=0.2)
    np.testing.assert_allclose(
        np.sqrt(fitted.variance * (1 - share)), column("fit_err_{}"), rtol=0.02
    )
    np.testing.assert_allclose(fitted.chi2, column("chi2", 1)[:, 0, 0], rtol=0.07)
    np.testing.assert_array_equal(fitted.ndf, column("ndof", 1)[:, 0, 0])


def fit(setup, position, variance=9.0, kink=60e-6, **options):
    layout = layout_of(setup)
    hits = TrackHits(position, np.broadcast_to(variance, position.shape).copy())
    return fit_tracks(layout, kink**2 * (layout.node_plane >= 0), hits, **options)


@given(seed=st.integers(0, 10**6), missing=st.sets(st.integers(0, 6), max_size=3))
def test_predictions_are_those_of_least_squares_without_the_plane(seed, missing):
    random, s = np.random.default_rng(seed), 1000.0 * np.array(telescopes.Z)
    position, variance = random.normal(0, 10, (1, 7, 2)), random.uniform(0.3, 100, (1, 7, 2))
    position[0, list(missing)] = np.nan
    fitted = fit(telescopes.layout(duts=()), position, variance, robust=False)
    levers = 60e-6 * (s[:, None] - s).clip(0)
    design = np.column_stack([np.ones(7), s / s[-1], levers])
    for plane in range(7):
        used = [other for other in range(7) if other not in (plane, *missing)]
        weights = 1 / variance[0, used, 0]
        covariance = np.linalg.inv(
            design[used].T * weights @ design[used] + np.diag([0, 0] + [1] * 7)
        )
        expected = design[plane] @ covariance @ design[used].T @ (weights * position[0, used, 0])
        assert fitted.predicted[0, plane, 0] == pytest.approx(expected, rel=1e-3, abs=0.02)
        assert fitted.variance[0, plane, 0] == pytest.approx(
            design[plane] @ covariance @ design[plane], rel=1e-3
        )


def test_pulls_are_one_in_turned_planes_and_with_strips():
    strips = {
        "planes.1.sensor.rows": 1,
        "planes.1.sensor.pitch_y": 20_000,
        "planes.1.orientation": [0, 0, 30],
    }
    setup = telescopes.layout(
        **{"planes.3.orientation": [30, 40, 10], "planes.4.orientation": [0, 180, 90]}, **strips
    )
    run = telescopes.run(setup, 5000, divergence=3e-3, spot=1000)
    fitted = fit(setup, run.true + run.errors)
    np.testing.assert_allclose(
        ((fitted.predicted - run.true) / np.sqrt(fitted.variance)).std(axis=0), 1, atol=0.05
    )
    assert set(fitted.ndf) == {7}
    assert fitted.chi2.mean() == pytest.approx(7, rel=0.03)


def test_an_outlier_does_not_pull_the_track_and_a_hard_scatter_widens_it():
    setup = telescopes.layout()
    displaced, scattered = np.zeros((2, 1, 7, 2))
    displaced[0, 2, 0], scattered[0, 4:, 0] = 60, 2e-3 * 1000 * (np.array(telescopes.Z[4:]) - 320)
    plain, robust = (fit(setup, displaced, robust=each) for each in (False, True))
    assert (plain.predicted[0, 3, 0] > 20, abs(robust.predicted[0, 3, 0]) < 1) == (True, True)
    assert robust.predicted[0, 2, 0] == pytest.approx(0, abs=1e-3)
    assert robust.chi2 == plain.chi2
    plain, robust = (fit(setup, scattered, robust=each) for each in (False, True))
    assert abs(plain.predicted[0, 3, 0]) > 4 * np.sqrt(plain.variance[0, 3, 0])
    assert abs(robust.predicted[0, 3, 0]) < 0.5 * np.sqrt(robust.variance[0, 3, 0])


@given(seed=st.integers(0, 10**6))
def test_a_tracks_fit_does_not_depend_on_the_others(seed):
    random, setup = np.random.default_rng(seed), telescopes.layout()
    position = random.normal(0, 3, (150, 7, 2)) * np.where(random.random((150, 7, 1)) < 0.1, 30, 1)
    position[:, 1:3][random.random((150, 2)) < 0.2] = np.nan
    order = random.permutation(150)[:70]
    whole, part = fit(setup, position, weights=True), fit(setup, position[order], weights=True)
    assert len(set(whole.outliers)) > 2
    for mine, theirs in zip(whole, part, strict=True):
        np.testing.assert_allclose(mine[order], theirs, rtol=1e-5, atol=1e-5)
