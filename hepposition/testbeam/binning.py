"""Bins that suit the values. Pixels and coarse ADCs make them discrete, and careless bins comb."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import hist
import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.testbeam.widths import groups_of, reduced_rms, robust_width

Axis: TypeAlias = hist.axis.Regular | hist.axis.Variable
_FEW_CODES = 32


def filled(axes: Iterable[Axis], *values: Array) -> Hist:
    """A histogram of these values."""
    histogram: Hist = hist.Hist(*axes)
    return histogram.fill(*values)


def rebinned(residuals: Hist, axis: Axis) -> Hist:
    """A `residual_histogram` on another axis. Each of its bins is spread over its own rms."""
    histogram: Hist = hist.Hist(axis)
    mean, count, squares = groups_of(residuals)
    ends = mean[:, None] + np.sqrt(3 * squares / count)[:, None] * [-1, 1]
    below = np.repeat(np.r_[0, np.cumsum(count)], 2)[1:-1]
    cumulative = np.interp(axis.edges, np.maximum.accumulate(ends.ravel()), below).round()
    histogram.view(flow=True)[:] = np.diff(cumulative, prepend=0, append=count.sum())
    return histogram


def residual_axes(overlaid: Sequence[Hist], pitch: float, label: str) -> tuple[Axis, Axis]:
    """An axis for the core of each `residual_histogram`, and a wider one for the tails.

    Bins are a simple fraction of the pitch, and one is centred on the median.
    """
    residuals = overlaid[0]
    centre, rms = robust_width(residuals)[0], max(reduced_rms(residuals).value, pitch / 100)
    least = rms * max(0.1, 3 / np.cbrt(residuals.counts(flow=True).sum()))
    widths = sorted(pitch * share * 2.0**power for share in (1, 2 / 3) for power in range(-12, 16))

    def axis(width: float, reach: float = 5) -> Axis:
        half = max(math.ceil(reach * rms / width), 3) + 0.5
        ends = centre - half * width, centre + half * width
        return hist.axis.Regular(int(2 * half), *ends, name="residual", label=label)

    widths = [width for width in widths if least <= width <= max(2.5 * rms, 2 * least)]
    width = _without_comb(widths, lambda width: [rebinned(each, axis(width)) for each in overlaid])
    return axis(width), axis(3 * width if width < rms / 4 else width, reach=12)


def charge_axis(charges: Array, label: str) -> Axis:
    """From 0 to past most charges. An ADC's codes get whole bins."""
    if 1 < len(codes := np.unique(charges)) <= _FEW_CODES:
        padded = np.r_[2 * codes[0] - codes[1], codes, 2 * codes[-1] - codes[-2]]
        return hist.axis.Variable((padded[1:] + padded[:-1]) / 2, name="charge", label=label)
    top = 1.25 * float(np.quantile(charges, 0.99)) or 1.0
    least = top / min(60, 2 * math.sqrt(len(charges)))
    codes = codes[codes <= top]
    step = float(np.diff(codes).min(initial=top))
    if len(codes) > 2000 or step < least / 50:
        return hist.axis.Regular(round(top / least), 0, top, name="charge", label=label)

    def axis(width: float) -> Axis:
        start = (codes[0] - step / 2) % width - width
        bins = math.ceil((top - start) / width)
        return hist.axis.Regular(bins, start, start + bins * width, name="charge", label=label)

    fewest = math.ceil(least / step)
    widths = [step * count for count in range(fewest, 2 * fewest + 1)]
    return axis(_without_comb(widths, lambda width: [filled([axis(width)], charges)]))


def pixel_axis(indices: Array, name: str, label: str, most: int = 128) -> Axis:
    """Over the pixels that occur, with a whole number in each bin: more, if entries are few."""
    most = min(most, max(16, math.isqrt(indices.size // 8)))
    first, last = (int(indices.min()), int(indices.max())) if indices.size else (0, 0)
    group = math.ceil((last - first + 1) / most)
    bins = math.ceil((last - first + 1) / group)
    return hist.axis.Regular(bins, first - 0.5, first - 0.5 + bins * group, name=name, label=label)


def size_axis(sizes: Array, label: str) -> Axis:
    """A bin for each size, up to past the common ones."""
    largest = int(np.quantile(sizes, 0.995)) + 2
    return hist.axis.Regular(largest, 0.5, largest + 0.5, name="size", label=label)


def in_pixel_axis(positions: Array, label: str, most: int = 36) -> Axis:
    """Once round the pitch, with bins centred on the pixel's centre, 0, and on its border, 1/2."""
    distinct = len(np.unique(positions.round(4)))
    bins = most if distinct > 2000 else 12 if distinct > 300 else 6
    return hist.axis.Regular(
        bins, -0.5 / bins, 1 - 0.5 / bins, name="in_pixel", label=label, circular=True
    )


def _without_comb(widths: list[float], binned: Callable[[float], list[Hist]]) -> float:
    """The first width at which the counts have no dips, or else the one with the fewest.

    A dip is a bin clearly below both its neighbours, or a nearly empty one between two peaks.
    """

    def dips(width: float) -> int:
        counts = np.array([histogram.values() for histogram in binned(width)]).T
        here, beside = counts[1:-1], np.minimum(counts[:-2], counts[2:])
        single = beside - here > np.maximum(3 * np.sqrt(beside + here), 0.1 * beside)
        left, right = np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
        peaks = np.minimum(left, right)[1:-1]
        gap = (here < 0.2 * peaks) & (peaks > np.maximum(20, 0.05 * counts.max(axis=0)))
        return int(np.sum(single | gap))

    return min(widths, key=dips)
