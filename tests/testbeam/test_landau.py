"""The Landau ⊗ Gauss fit, against samples from a generator that shares no code with it."""

import hist
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc

from hepposition.testbeam.landau import charge_spectrum_axis, fit_landau_gauss
from hepposition.testbeam.landau_model import LandauGauss


def landau_density(x):
    """Return Landau's density from its real integral."""
    return quad(lambda t: np.exp(-t * np.log(t) - x * t) * np.sin(np.pi * t), 0, 60)[0] / np.pi


MODE = minimize_scalar(lambda x: -landau_density(x), bounds=(-1, 1)).x


def draw(rng, count, width=0.07, sigma=0.08):
    """Return charges with an MPV of 1, by the method of Chambers, Mallows and Stuck."""
    angle = rng.uniform(0, np.pi, count)
    landau = -angle / np.tan(angle) - np.log(rng.exponential(size=count) * np.sin(angle) / angle)
    return 1 + width * (landau - MODE) + rng.normal(0, sigma, count)


def spectrum_of(charges):
    return hist.Hist(charge_spectrum_axis(charges[:20_000])).fill(charges)


def assert_unit_pulls(pulls):
    """Allow 3.5 standard errors. A width at its limit makes the error up to 20 % too large."""
    error = 3.5 / np.sqrt(len(pulls))
    assert abs(np.mean(pulls)) < error
    assert 0.8 - error / np.sqrt(2) < np.std(pulls) < 1 + error / np.sqrt(2)


def test_without_noise_the_curve_is_landaus_density():
    for x in (-2, MODE, 1, 5, 30):
        edges = 10 + 2 * (x - MODE + np.array([-0.05, 0.05]))
        expected = LandauGauss(1000, 10, 2, 0).expected(edges)
        assert expected == pytest.approx(100 * landau_density(x), rel=3e-3)


def test_the_mpv_and_its_error_are_right_for_any_widths_unit_and_count():
    rng = np.random.default_rng(1)
    pulls = []
    for _ in range(40):
        unit = 10 ** rng.uniform(-2, 5)
        sigma = max(rng.uniform(-0.05, 0.25), 0)
        charges = draw(rng, int(10 ** rng.uniform(2.7, 5)), rng.uniform(0.02, 0.12), sigma)
        fit = fit_landau_gauss(spectrum_of(unit * charges))
        assert fit.describes_data
        pulls.append((fit.mpv - unit) / fit.mpv_error)
    assert_unit_pulls(pulls)


def test_a_subtracted_background_enters_the_error():
    rng = np.random.default_rng(2)
    pulls = []
    for _ in range(25):
        charges = np.r_[draw(rng, 5000), rng.uniform(0, 2, 40_000)]
        spectrum = hist.Hist(charge_spectrum_axis(charges), storage=hist.storage.Weight())
        spectrum.fill(charges).fill(rng.uniform(0, 2, 40_000), weight=-1)
        fit = fit_landau_gauss(spectrum)
        assert fit.describes_data
        pulls.append((fit.mpv - 1) / fit.mpv_error)
    assert_unit_pulls(pulls)


@pytest.mark.parametrize("codes_at_mpv", [8, 40, 900])
@pytest.mark.parametrize("step", [1, 0.37])
def test_discrete_charges_give_no_comb_and_no_bias(codes_at_mpv, step):
    codes = np.round(draw(np.random.default_rng(3), 50_000) * codes_at_mpv)
    spectrum = spectrum_of((step * (codes + 0.3)).astype(np.float32))
    edges_in_codes = spectrum.axes[0].edges / step - 0.3
    assert edges_in_codes % 1 == pytest.approx(0.5, abs=0.01)
    fit = fit_landau_gauss(spectrum)
    assert fit.describes_data
    assert fit.mpv == pytest.approx(step * (codes_at_mpv + 0.3), rel=0.01)


def test_an_offset_in_each_pixel_gives_no_comb():
    rng = np.random.default_rng(10)
    offsets = 0.23 * rng.choice([1, 2, 3], 50_000, p=[0.5, 0.4, 0.1])
    spectrum = spectrum_of(np.round(15 * draw(rng, 50_000) - offsets) + offsets)
    assert spectrum.axes[0].widths == pytest.approx(1)
    assert fit_landau_gauss(spectrum).mpv == pytest.approx(15, rel=0.02)


def test_unequally_spaced_codes_get_a_bin_each():
    codes = np.round(30 * draw(np.random.default_rng(4), 50_000).clip(0, 4) ** 0.7)
    spectrum = spectrum_of((codes / 30) ** (1 / 0.7))
    assert fit_landau_gauss(spectrum).mpv == pytest.approx(1, rel=0.01)
    assert spectrum.axes[0].size <= len(np.unique(codes))


def test_the_peak_is_found_between_noise_and_double_particles():
    rng = np.random.default_rng(5)
    doubles = draw(rng, 3000) + draw(rng, 3000)
    charges = np.r_[draw(rng, 20_000), rng.normal(0.12, 0.03, 40_000), doubles]
    spectrum = spectrum_of(rng.permutation(charges))
    fit = fit_landau_gauss(spectrum)
    assert fit.describes_data
    assert fit.mpv == pytest.approx(1, rel=0.01)
    peak = spectrum[hist.loc(0.9) : hist.loc(1.3)]
    assert fit.expected(peak.axes[0].edges).sum() == pytest.approx(peak.sum(), rel=0.03)


def test_a_million_clusters_with_a_lower_tail_are_described():
    charges = draw(np.random.default_rng(6), 10**6)
    excess = np.maximum(charges - 1.2, 0)
    fit = fit_landau_gauss(spectrum_of(charges - excess + 2 * np.log1p(excess / 2)))
    assert chdtrc(fit.ndf, fit.chi2) < 1e-3
    assert fit.describes_data
    assert fit.mpv == pytest.approx(1, rel=0.01)


def test_a_threshold_at_the_end_of_the_range_shows_in_the_systematic():
    charges = draw(np.random.default_rng(9), 200_000)
    clean = fit_landau_gauss(spectrum_of(charges))
    cut = fit_landau_gauss(spectrum_of(charges[charges > clean.fit_range[0]]))
    assert clean.mpv_systematic < 3 * clean.mpv_error < cut.mpv_systematic


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda q: q[q > 0.95], id="threshold"),
        pytest.param(lambda q: np.minimum(q, 1.2), id="saturation"),
        pytest.param(lambda q: q * np.resize([1, 1.5], len(q)), id="two close peaks"),
        pytest.param(lambda q: q * np.resize([1, 2.5], len(q)), id="two distant peaks"),
    ],
)
def test_another_shape_is_not_passed_as_a_landau(spoil):
    fit = fit_landau_gauss(spectrum_of(spoil(draw(np.random.default_rng(7), 20_000))))
    assert fit is None or not fit.describes_data


@pytest.mark.parametrize(
    "charges",
    [
        pytest.param(np.array([]), id="empty"),
        pytest.param(np.zeros(1000), id="zero"),
        pytest.param(np.ones(1000), id="binary pixels"),
        pytest.param(np.repeat([1, 2, 3, 4], [300, 400, 100, 200]), id="binary clusters"),
        pytest.param(draw(np.random.default_rng(8), 30), id="few clusters"),
    ],
)
def test_no_mpv_is_given_where_the_data_have_none(charges):
    assert fit_landau_gauss(spectrum_of(charges)) is None
