import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hepposition as hp
from hepposition.testbeam.widths import residual_histogram


def by_the_book(values, cut):
    kept = values
    while len(inside := values[abs(values - kept.mean()) <= cut * kept.std()]) != len(kept):
        kept = inside
    return kept.std()


@given(st.integers(0, 2**32), st.sampled_from([3, 6]), st.floats(1, 5))
def test_arrays_and_histograms_give_the_plain_iteration(seed, cut, freedom):
    values = 3 * np.random.default_rng(seed).standard_t(freedom, 5000)
    assert hp.reduced_rms(values, cut=cut).value == pytest.approx(by_the_book(values, cut))
    summed = residual_histogram(values[:999], 25) + residual_histogram(values[999:], 25)
    assert hp.reduced_rms(summed, cut=cut).value == pytest.approx(
        by_the_book(values, cut), rel=0.02
    )


def test_a_gaussian_has_the_textbook_error():
    found = hp.reduced_rms(np.random.default_rng(1).normal(5, 2, 50_000))
    assert found.error == pytest.approx(2 / math.sqrt(100_000), rel=0.03)


def test_the_error_matches_the_spread_with_heavy_tails():
    random = np.random.default_rng(2)
    found = [hp.reduced_rms(random.standard_t(2.5, 10_000)) for _ in range(300)]
    spread = np.std([each.value for each in found])
    assert np.mean([each.error for each in found]) == pytest.approx(spread, rel=0.12)


def test_degenerate_input():
    assert hp.reduced_rms([0.1] * 7).value == 0
    assert hp.reduced_rms([0, 0, 0, 4], cut=math.inf).value == pytest.approx(3**0.5)
    for values in ([], [1, np.nan, 2]):
        with pytest.raises(hp.InputError):
            hp.reduced_rms(values)


def test_the_papers_model_adds_variances():
    errors = np.random.default_rng(3).uniform(-5, 5, 100_000)
    model = hp.residual_model(errors, np.linspace(-30, 30, 601), scattering=2)
    assert model.values() @ model.axes[0].centers ** 2 == pytest.approx(
        1.5 * 100 / 12 + 4, rel=0.01
    )


def test_momentum_fit_errors_cover():
    random, p = np.random.default_rng(4), np.array([1.2, 2, 3, 4, 6])
    fits = [
        hp.fit_momentum_scan(p, random.normal(np.hypot(2.4, 12 / p), 0.02), [0.02] * 5)
        for _ in range(400)
    ]
    assert np.std(
        [(f.intrinsic_resolution - 2.4) / f.intrinsic_resolution_error for f in fits]
    ) == pytest.approx(1, abs=0.1)
    assert np.std(
        [(f.scattering_coefficient - 12) / f.scattering_coefficient_error for f in fits]
    ) == pytest.approx(1, abs=0.1)
