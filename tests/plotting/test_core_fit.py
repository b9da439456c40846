import hist
import numpy as np
import pytest

from hepposition.plotting.core_fit import fitted_core


def binned(values, width):
    return hist.Hist(hist.axis.Regular(round(60 / width), -30, 30)).fill(values)


@pytest.mark.parametrize("width", [0.3, 2.0])
def test_the_injected_width_is_found_with_an_honest_uncertainty(width):
    # Bins of 2 µm would add 2²/12 to the 3² of a function that is not integrated over them: 1.8 %.
    rng = np.random.default_rng(1)
    fits = [fitted_core(binned(rng.normal(0.7, 3, 5000), width)) for _ in range(400)]
    pulls = np.array([(fit.sigma - 3) / fit.sigma_error for fit in fits])
    # Three standard errors for 400 fits. Enlarging by √(χ²/ndf) narrows the pulls a little.
    assert abs(pulls.mean()) < 0.15
    assert 0.8 < pulls.std() < 1.1
    assert np.mean([fit.mean for fit in fits]) == pytest.approx(0.7, abs=0.02)
    assert np.mean([fit.area for fit in fits]) == pytest.approx(5000, rel=0.005)
    assert sum(fit.chi2 for fit in fits) / sum(fit.ndf for fit in fits) == pytest.approx(1, abs=0.2)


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
