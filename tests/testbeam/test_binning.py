import hist
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hepposition.testbeam import binning
from hepposition.testbeam.widths import residual_histogram


def has_comb(counts):
    here, beside = counts[1:-1], np.minimum(counts[:-2], counts[2:])
    return bool(np.any(beside - here > 5 * np.sqrt(beside + 1)))


def test_rebinned_residuals_are_those_of_the_values_themselves():
    values = np.random.default_rng(1).standard_t(3, 500_000) * 3
    axis = hist.axis.Regular(80, -20, 20)
    counts = binning.rebinned(residual_histogram(values, 25), axis).values(flow=True)
    direct = hist.Hist(axis).fill(values).values(flow=True)
    assert counts.sum() == len(values)
    assert np.all(abs(counts - direct) < np.sqrt(direct))


@pytest.mark.parametrize("step", [39, 19.5, 13, 8.96])
def test_residuals_on_a_lattice_make_no_comb(step):
    values = 3.3 + step * np.rint(np.random.default_rng(2).normal(0, 45 / step, 50_000))
    residuals = residual_histogram(values, 78)
    core, _ = binning.residual_axes([residuals], 78, "")
    assert (np.histogram(values, 21, (-45, 45))[0] == 0).sum() > 9
    counts = binning.rebinned(residuals, core).values()
    assert not has_comb(counts)
    assert counts[abs(core.centers) < 100].all()
    assert core.widths[0] <= max(step, 78 / 4)


def test_smooth_residuals_keep_fine_bins():
    residuals = residual_histogram(np.random.default_rng(3).normal(0, 3, 100_000), 25)
    assert binning.residual_axes([residuals], 25, "")[0].size > 60


def test_each_code_of_an_adc_has_its_own_bin():
    codes = np.array([15.0, 30, 60, 90, 120, 150, 180, 210])
    assert binning.charge_axis(codes.repeat(9), "").index(codes).tolist() == list(range(8))


def test_sums_of_codes_make_no_comb():
    charges = 7 * np.rint(np.random.default_rng(4).gamma(9, 12, 100_000))
    assert not has_comb(binning.filled([binning.charge_axis(charges, "")], charges).values())


@given(st.lists(st.integers(0, 999_999), min_size=1))
def test_pixel_bins_hold_whole_pixels_and_lose_none(indices):
    axis = binning.pixel_axis(np.array(indices), "col", "")
    assert binning.filled([axis], np.array(indices)).sum() == len(indices)
    assert np.allclose((axis.edges + 0.5).round(), axis.edges + 0.5, rtol=0, atol=1e-6)
