"""Histogram axes for discrete values, such as pixels and ADC codes, free of binning artefacts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import hist
import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.testbeam.widths import groups_of, reduced_rms, robust_width

Axis: TypeAlias = hist.axis.Regular | hist.axis.Variable
# Up to so many distinct charges, each gets its own bin.
_FEW_CODES = 32
# A quantity counts as continuous if it has more distinct values than this, in all or in one bin.
_CONTINUOUS = 2000
_CONTINUOUS_PER_BIN = 50
# With fewer distinct in-pixel positions, 12 bins would show a comb.
_COARSE = 300
# A dip lies below both neighbours by so many standard deviations, and by this share of them.
_DIP_SIGMAS = 3
_DIP_DEPTH = 0.1
# A gap has under this share of the peaks beside it. A peak has at min_width so many entries, and
# this share of the highest bin, so that chance in the tails makes none.
_GAP_SHARE = 0.2
_PEAK_ENTRIES = 20
_PEAK_SHARE = 0.05
# Bins wider than so many rms would hide the core.
_WIDEST_BIN = 2.5
# Bins narrower than so many rms are merged to show the tails.
_FINE_BIN = 0.25


def filled(axes: Iterable[Axis], *values: Array) -> Hist:
    """Return a histogram of these values."""
    histogram: Hist = hist.Hist(*axes)
    return histogram.fill(*values)


def rebinned(residuals: Hist, axis: Axis) -> Hist:
    """Return a `residual_histogram` on another axis. Each bin is spread over its own rms."""
    histogram: Hist = hist.Hist(axis)
    mean, count, squares = groups_of(residuals)
    ends = mean[:, None] + np.sqrt(3 * squares / count)[:, None] * [-1, 1]
    below = np.repeat(np.r_[0, np.cumsum(count)], 2)[1:-1]
    cumulative = np.interp(axis.edges, np.maximum.accumulate(ends.ravel()), below).round()
    histogram.view(flow=True)[:] = np.diff(cumulative, prepend=0, append=count.sum())
    return histogram


def residual_axes(overlaid: Sequence[Hist], pitch: float, label: str) -> tuple[Axis, Axis]:
    """Return an axis for the core of each `residual_histogram`, and a wider one for the tails.

    Bins are a simple fraction of the pitch, and one is centred on the median.
    """
    residuals = overlaid[0]
    centre, _ = robust_width(residuals)
    rms = max(reduced_rms(residuals).value, pitch / 100)
    min_width = rms * max(0.1, 3 / np.cbrt(residuals.counts(flow=True).sum()))
    widths = sorted(pitch * share * 2.0**power for share in (1, 2 / 3) for power in range(-12, 16))

    def axis(width: float, reach: float = 5) -> Axis:
        half = max(math.ceil(reach * rms / width), 3) + 0.5
        ends = centre - half * width, centre + half * width
        return hist.axis.Regular(int(2 * half), *ends, name="residual", label=label)

    widths = [
        width for width in widths if min_width <= width <= max(_WIDEST_BIN * rms, 2 * min_width)
    ]
    width = _without_comb(widths, lambda width: [rebinned(each, axis(width)) for each in overlaid])
    return axis(width), axis(3 * width if width < _FINE_BIN * rms else width, reach=12)


def charge_axis(charges: Array, label: str) -> Axis:
    """Return an axis from 0 to beyond most charges. Each bin has a whole number of ADC codes."""
    codes = np.unique(charges)
    if 1 < len(codes) <= _FEW_CODES:
        padded = np.r_[2 * codes[0] - codes[1], codes, 2 * codes[-1] - codes[-2]]
        return hist.axis.Variable((padded[1:] + padded[:-1]) / 2, name="charge", label=label)
    top = 1.25 * float(np.quantile(charges, 0.99)) or 1.0
    min_width = top / min(60, 2 * math.sqrt(len(charges)))
    codes = codes[codes <= top]
    step = float(np.diff(codes).min(initial=top))
    if len(codes) > _CONTINUOUS or step < min_width / _CONTINUOUS_PER_BIN:
        return hist.axis.Regular(round(top / min_width), 0, top, name="charge", label=label)

    def axis(width: float) -> Axis:
        start = (codes[0] - step / 2) % width - width
        bins = math.ceil((top - start) / width)
        return hist.axis.Regular(bins, start, start + bins * width, name="charge", label=label)

    fewest = math.ceil(min_width / step)
    widths = [step * count for count in range(fewest, 2 * fewest + 1)]
    return axis(_without_comb(widths, lambda width: [filled([axis(width)], charges)]))


def pixel_axis(indices: Array, name: str, label: str, most: int = 128) -> Axis:
    """Return an axis over the pixels that occur. With few entries, pixels are grouped."""
    most = min(most, max(16, math.isqrt(indices.size // 8)))
    first, last = (int(indices.min()), int(indices.max())) if indices.size else (0, 0)
    group = math.ceil((last - first + 1) / most)
    bins = math.ceil((last - first + 1) / group)
    return hist.axis.Regular(bins, first - 0.5, first - 0.5 + bins * group, name=name, label=label)


def size_axis(sizes: Array, label: str) -> Axis:
    """Return an axis with a bin for each cluster size, up to beyond the common ones."""
    largest = int(np.quantile(sizes, 0.995)) + 2
    return hist.axis.Regular(largest, 0.5, largest + 0.5, name="size", label=label)


def in_pixel_axis(positions: Array, label: str, most: int = 36) -> Axis:
    """Return a circular axis over one pitch, with bins on the pixel's centre and its border."""
    distinct = len(np.unique(positions.round(4)))
    bins = most if distinct > _CONTINUOUS else 12 if distinct > _COARSE else 6
    return hist.axis.Regular(
        bins, -0.5 / bins, 1 - 0.5 / bins, name="in_pixel", label=label, circular=True
    )


def _without_comb(widths: list[float], binned: Callable[[float], list[Hist]]) -> float:
    """Return the first bin width at which the counts have no dips, or else the one with the fewest.

    A dip is a bin clearly below both its neighbours, or a nearly empty one between two peaks.
    """

    def dips(width: float) -> int:
        counts = np.array([histogram.values() for histogram in binned(width)]).T
        here = counts[1:-1]
        beside = np.minimum(counts[:-2], counts[2:])
        single = beside - here > np.maximum(
            _DIP_SIGMAS * np.sqrt(beside + here), _DIP_DEPTH * beside
        )
        left = np.maximum.accumulate(counts)
        right = np.maximum.accumulate(counts[::-1])[::-1]
        peaks = np.minimum(left, right)[1:-1]
        high = peaks > np.maximum(_PEAK_ENTRIES, _PEAK_SHARE * counts.max(axis=0))
        gap = (here < _GAP_SHARE * peaks) & high
        return int(np.sum(single | gap))

    return min(widths, key=dips)
