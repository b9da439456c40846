"""Widths of residuals: the reduced rms, and a robust width of the core."""

from __future__ import annotations

import math
from dataclasses import dataclass

import awkward as ak
import hist
import numpy as np
from numpy.typing import ArrayLike

from hepposition.common.ragged import Array, Hist
from hepposition.errors import InputError

# The paper's reduced rms drops what lies beyond so many rms.
RMS_CUT = 6.0
# The share of a Gaussian within one standard deviation.
_CORE = 0.6826894921
# An rms below this share of the mean is rounding: the values are all equal.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class ReducedRms:
    """The result of `reduced_rms`, in the unit of its values.

    Attributes
    ----------
    value, error
        The rms about `mean`, and its statistical uncertainty.
    mean
        Of the values that are kept.
    kept
        How many values lie within the last cut.

    Examples
    --------
    >>> found = reduced_rms([-1, 1] * 50 + [1000])
    >>> found.value, found.mean, found.kept
    (1.0, 0.0, 100)
    """

    value: float
    error: float
    mean: float
    kept: int


def residual_histogram(residuals: Array, pitch: float) -> Hist:
    """Return the residuals' count, mean and variance in narrow bins. These add over chunks.

    Bins are even in asinh(10 Δ / pitch), so they cover any residual at 0.2 % of its size.
    """
    axis = hist.axis.Regular(16_001, -16, 16, name="residual", label="asinh(10 Δ / pitch)")
    histogram = hist.Hist(axis, storage=hist.storage.Mean())
    return histogram.fill(np.arcsinh(residuals * (10 / pitch)), sample=residuals)


def groups_of(values: ArrayLike | Hist) -> tuple[Array, Array, Array]:
    """Return the mean, count and summed squares about the mean of each bin or value, sorted."""
    if isinstance(values, hist.Hist):
        if values.storage_type is not hist.storage.Mean:
            counts = values.values()
            return values.axes[0].centers[counts > 0], counts[counts > 0], 0 * counts[counts > 0]
        view: Array = np.asarray(values.view(flow=True))
        view = view[view["count"] > 0]
        return view["value"], view["count"], view["_sum_of_deltas_squared"]
    if isinstance(values, ak.Array):
        values = ak.flatten(values, axis=None)
    flat = np.sort(np.asarray(values, np.float64), axis=None)
    if not np.isfinite(flat).all():
        raise InputError(f"{np.sum(~np.isfinite(flat))} values are not finite. Remove them first.")
    return flat, np.ones(len(flat)), np.zeros(len(flat))


def reduced_rms(values: ArrayLike | Hist, *, cut: float = RMS_CUT) -> ReducedRms:
    """Compute the rms, iteratively dropping values more than `cut` rms from the mean.

    Parameters
    ----------
    values
        Residuals, or the histogram `Resolution.residuals`.
    cut
        In rms: 6 in the paper. `math.inf` gives the plain rms.

    Returns
    -------
    ReducedRms
        The rms as `value` and its statistical uncertainty as `error`, in the unit of `values`.

    Notes
    -----
    The uncertainty is √((m₄ − m₂²)/n) / (2 rms) for a fixed cut. As the cut follows the rms, a
    fluctuation feeds back through the tails, which divides it by 1 − d ln rms / d ln cut.

    Examples
    --------
    >>> reduced_rms([-1, 1] * 50 + [1000]).value
    1.0
    """
    value, count, squares = groups_of(values)
    return _reduced_rms(value, count, squares, count, cut)


def reduced_rms_without(
    values: Hist, background: Hist | None, weight: float, *, cut: float = RMS_CUT
) -> ReducedRms:
    """Return the `reduced_rms` of the `values` less `weight` times the `background`."""
    if background is None or not weight:
        return reduced_rms(values, cut=cut)
    own = groups_of(values)
    other = groups_of(background)
    value, count, squares = (np.concatenate(pair) for pair in zip(own, other, strict=True))
    weights = np.repeat([1, -weight], [len(own[0]), len(other[0])])
    order = np.argsort(value)
    weighted = (value, weights * count, weights * squares, weights**2 * count)
    # Where the background's far tail fluctuates upwards, little or no variance may be left.
    least = robust_width(values)[1] / 4
    value, count, squares, count_variance = (each[order] for each in weighted)
    return _reduced_rms(value, count, squares, count_variance, cut, least)


def _reduced_rms(
    value: Array, count: Array, squares: Array, count_variance: Array, cut: float, least: float = 0
) -> ReducedRms:
    """Return the reduced rms of `groups_of` some values. It is at `least` this large."""
    if count.sum() < 2:
        raise InputError("An rms needs at least two values.")

    def within(centre: float, limit: float) -> tuple[slice, float, float]:
        kept = slice(
            value.searchsorted(centre - limit), value.searchsorted(centre + limit, "right")
        )
        n = count[kept].sum()
        if n <= 0:
            raise InputError(f"A cut at {cut} rms leaves no value. Take a wider one.")
        mean = float(count[kept] @ value[kept] / n)
        variance = (count[kept] @ (value[kept] - mean) ** 2 + squares[kept].sum()) / n
        return kept, mean, math.sqrt(max(variance, least**2))

    kept, mean, rms = within(0, math.inf)
    for _ in range(1000):
        if rms <= _ROUNDING * abs(mean):
            return ReducedRms(0.0, 0.0, mean, int(count[kept].sum()))
        before = kept
        kept, mean, rms = within(mean, cut * rms)
        if kept == before:
            break
    n = count[kept].sum()
    deviations = (value[kept] - mean) ** 2
    fourth = count[kept] @ deviations**2 / n
    # A subtracted background fluctuates too.
    fourth += (count_variance - count)[kept] @ (deviations - rms**2) ** 2 / n
    # The feedback is d ln rms / d ln cut, from cuts that are 15 % wider and narrower.
    *_, wider_rms = within(mean, 1.15 * cut * rms)
    *_, narrower_rms = within(mean, 0.85 * cut * rms)
    feedback = (wider_rms - narrower_rms) / (0.3 * rms)
    error = math.sqrt(max(fourth - rms**4, 0) / n) / (2 * rms) / (1 - min(feedback, 0.8))
    return ReducedRms(rms, error, mean, int(n))


def robust_width(values: Array | Hist) -> tuple[float, float]:
    """Return the median, and the distance from it that holds 68 % of the values."""
    if isinstance(values, np.ndarray):
        median = float(np.median(values))
        return median, float(np.quantile(abs(values - median), _CORE))
    value, count, _ = groups_of(values)
    median = float(np.quantile(value, 0.5, weights=count, method="inverted_cdf"))
    width = np.quantile(abs(value - median), _CORE, weights=count, method="inverted_cdf")
    return median, float(width)
