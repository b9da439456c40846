import hist
import numpy as np
import pytest
from scipy import stats

from hepposition.plotting.core_fit import fitted_core


def binned(values, width):
    return hist.Hist(hist.axis.Regular(round(60 / width), -30, 30)).fill(values)


@pytest.mark.parametrize("width", [0.3, 2.0])
def test_exact_counts_give_the_injected_function(width):
    # Bins of 2 µm would add 2²/12 to the 3² of a function that is not integrated over them: 1.8 %.
    exact = binned([], width)
    exact[...] = 5000 * np.diff(stats.norm(0.7, 3).cdf(exact.axes[0].edges))
    fit = fitted_core(exact)
    assert (fit.area, fit.mean, fit.sigma) == pytest.approx((5000, 0.7, 3), rel=1e-4)


def test_the_uncertainty_is_the_scatter_about_the_injected_width():
    rng = np.random.default_rng(1)
    fits = [fitted_core(binned(rng.normal(0.7, 3, 5000), 0.5)) for _ in range(100)]
    pulls = np.array([(fit.sigma - 3) / fit.sigma_error for fit in fits])
    # Three standard errors for 100 fits.
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.21)
    assert sum(fit.chi2 for fit in fits) / sum(fit.ndf for fit in fits) == pytest.approx(1, abs=0.1)


def test_tails_that_double_the_rms_leave_the_core():
    rng = np.random.default_rng(2)
    tails = rng.choice([-1, 1], 10_000) * rng.uniform(10, 30, 10_000)
    values = np.r_[rng.normal(0, 3, 100_000), tails]
    fit = fitted_core(binned(values, 0.5))
    assert values.std() > 6
    assert fit.sigma == pytest.approx(3, abs=3 * fit.sigma_error)
    assert (fit.low, fit.high) == (-6, 6)


def test_another_shape_shows_in_the_chi2():
    fit = fitted_core(binned(np.random.default_rng(3).laplace(0, 3, 50_000), 0.5))
    assert fit.chi2 > 10 * fit.ndf


@pytest.mark.parametrize(
    "values", [[], [0.1] * 99, [-9, 0, 9] * 99, np.linspace(-30, 30, 9999)], ids=len
)
def test_there_is_no_fit_to_what_has_no_core(values):
    assert fitted_core(binned(np.array(values), 1)) is None
