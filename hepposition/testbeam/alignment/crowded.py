"""The correlation of two planes in crowded events, where nearly all pairs are chance ones.

With 100 clusters in each plane, one pair in 10 000 may come from a particle. No histogram along one
axis shows that, and the pairs are too many to list. So their differences are first counted in a
two-dimensional histogram. Only the pairs near its peak are listed, and pairs from mixed events are
subtracted from them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array
from hepposition.testbeam.alignment.correlation import MIXING, SIGNIFICANT
from hepposition.testbeam.tracking.search import MAX_CLUSTERS

# Events are crowded if they have this many times more pairs than particles could make.
_CROWDED = 6.0
# The search starts with this many pairs. It takes `_GROWTH` times more until the peak is clear.
_FIRST_PAIRS = 200_000
_GROWTH = 4
_MAX_PAIRS = 50_000_000
# A peak of so many σ gives its width to about a tenth.
_CLEAR_PEAK = 20.0
# Among the millions of windows that are tried, chance gives no peak of so many σ.
_LEAST_PEAK = 7.0
# The number of bins across a plane, if one axis is compared and if two are.
_BINS = {1: 2048, 2: 128}
# The pairs are listed up to so many times the size of the peak's window from its centre.
_REACH = 1.5
# About so many pairs are listed at most, which bounds the time of the fit.
_MAX_LISTED = 300_000
# Each iteration of the fit halves its remaining error.
_ITERATIONS = 12
# A pair with a larger χ² has no weight any more, and is dropped to save time.
_FAR_CHI2 = 30.0
# Within this χ² lie 98 % of a peak's pairs.
_PEAK_CHI2 = 8.0


class EventPoints(NamedTuple):
    """Local `positions[point, axis]` in µm, and the `offsets` that group them by event."""

    offsets: Array
    positions: Array


class CrowdedPeak(NamedTuple):
    """A square window of measured − predicted that has more pairs than chance gives.

    `centre[axis]` and `size` are in µm. `events` are those in which it was found.
    """

    centre: Array
    size: float
    significance: float
    events: Array


class SignedPairs(NamedTuple):
    """The indices of paired points. Mixed events have a negative `weight`, which cancels chance."""

    predicted: Array
    measured: Array
    weight: Array


def is_crowded(first: Array, second: Array) -> bool:
    """Return whether most pairs of two lists, which these offsets group by event, are chance."""
    counts = _counts(first, second)
    return bool(counts.prod(axis=0).sum() > _CROWDED * counts.min(axis=0).sum())


def _counts(first: Array, second: Array) -> Array:
    """Return `[list, event]`: the number of points, or 0 in a flooded event."""
    counts = np.array([np.diff(first), np.diff(second)])
    return np.where(counts > MAX_CLUSTERS, 0, counts)


def best_peak(
    measured: EventPoints, predictions: Sequence[EventPoints], pitch: Array
) -> tuple[int, CrowdedPeak] | None:
    """Return which of the predictions correlates with the measured points, and its peak.

    An earlier one is kept unless a later one is clearly better. Returns None if none correlates.
    """
    pairs = _counts(measured.offsets, predictions[0].offsets).prod(axis=0)
    usable = np.flatnonzero(pairs)

    def peak_of(prediction: int, most_pairs: int) -> CrowdedPeak:
        events = usable[:: int(pairs.sum() // most_pairs) + 1]
        return _peak(measured, predictions[prediction], events, pitch)

    def grown(
        prediction: int, most_pairs: int, peak: CrowdedPeak, enough: float
    ) -> tuple[int, CrowdedPeak]:
        while peak.significance < enough and most_pairs < min(pairs.sum(), _MAX_PAIRS):
            most_pairs *= _GROWTH
            peak = peak_of(prediction, most_pairs)
        return most_pairs, peak

    # A plane that is mirrored in one axis still correlates in the other. So the other predictions
    # are always tried, but only on as many pairs as the first one needs.
    most_pairs, peak = grown(0, _FIRST_PAIRS, peak_of(0, _FIRST_PAIRS), 1.5 * _LEAST_PEAK)
    best = 0
    for other in range(1, len(predictions)):
        rival = peak_of(other, most_pairs)
        if rival.significance > peak.significance + SIGNIFICANT / 2:
            best = other
            peak = rival
    if peak.significance < _LEAST_PEAK:
        return None
    _, peak = grown(best, most_pairs, peak, _CLEAR_PEAK)
    return best, peak


def _peak(
    measured: EventPoints, predicted: EventPoints, events: Array, pitch: Array
) -> CrowdedPeak:
    """Return the window in which these events' pairs exceed chance most significantly."""
    own = _of_events(measured, events)
    other = _of_events(predicted, events)
    axes = len(pitch)
    # A few wild predictions must not make the bins coarse. They go into the outermost bins.
    low, high = np.quantile(other.positions, [0.001, 0.999], axis=0)
    own_low = own.positions.min(axis=0)
    extent = max(np.max(high - low), np.ptp(own.positions, axis=0).max())
    step = max(extent / (_BINS[axes] - 1), pitch.min() / 2)
    own_bins = ((own.positions - own_low) / step).astype(np.int64)
    other_bins = ((other.positions.clip(low, high) - low) / step).astype(np.int64)

    # With the predictions' bins reversed, a pair's bin is the sum of its two points' bins.
    last_bin = other_bins.max(axis=0)
    shape = (2 * _BINS[axes],) * axes
    own_cell = np.ravel_multi_index(tuple(own_bins.T), shape)
    other_cell = np.ravel_multi_index(tuple((last_bin - other_bins).T), shape)
    counts = np.zeros(np.prod(shape), np.int32)
    _count_pairs(own.offsets, own_cell, other.offsets, other_cell, counts)

    # Chance gives the convolution of the two occupancies. Each point counts once for each partner.
    spectrum = np.ones(1, complex)
    for cell, points, partners in ((own_cell, own, other), (other_cell, other, own)):
        weights = np.repeat(np.diff(partners.offsets), np.diff(points.offsets))
        spectrum = spectrum * np.fft.rfftn(np.bincount(cell, weights, len(counts)).reshape(shape))
    chance = np.fft.irfftn(spectrum, shape, range(axes)).clip(0) / counts.sum()

    windows = np.stack([counts.reshape(shape), chance]).astype(np.float32)
    best = CrowdedPeak(np.zeros(axes), step, 0.0, events)
    span = 1
    while span < _BINS[axes]:
        # The square root of a Poisson count has the variance 1/4.
        roots = np.sqrt(windows + 1)
        significance = 2 * (roots[0] - roots[1])
        at = np.unravel_index(significance.argmax(), significance.shape)
        if significance[at] > best.significance:
            centre = own_low - low + step * (np.array(at) - last_bin + (span - 1) / 2)
            best = CrowdedPeak(centre, span * step, float(significance[at]), events)
        for axis in range(1, axes + 1):
            along = windows.swapaxes(0, axis)
            windows = (along[span:] + along[:-span]).swapaxes(0, axis)
        span *= 2
    return best


def _of_events(points: EventPoints, events: Array) -> EventPoints:
    """Return the points of these events, which are in rising order."""
    counts = np.diff(points.offsets)
    is_chosen = np.zeros(len(counts), bool)
    is_chosen[events] = True
    offsets = np.append(0, np.cumsum(counts[events]))
    return EventPoints(offsets, points.positions[np.repeat(is_chosen, counts)])


@kernel(allocates=False)
def _count_pairs(
    offsets: Array, cell: Array, other_offsets: Array, other_cell: Array, counts: Array
) -> None:
    """Count each pair of points from one event in the sum of their cells."""
    for event in range(len(offsets) - 1):
        for i in range(offsets[event], offsets[event + 1]):
            for j in range(other_offsets[event], other_offsets[event + 1]):
                counts[cell[i] + other_cell[j]] += 1


def pairs_near(peak: CrowdedPeak, measured: EventPoints, predicted: EventPoints) -> SignedPairs:
    """Return the pairs around the peak, from the same events and from mixed ones."""
    events = peak.events
    mixed = np.roll(events, int(MIXING * len(events)) + 1)
    shifted = EventPoints(
        predicted.offsets, np.ascontiguousarray(predicted.positions + peak.centre)
    )
    measured = EventPoints(measured.offsets, np.ascontiguousarray(measured.positions))
    reach = _REACH * peak.size
    count = _list_pairs(shifted, events, measured, events, reach, 1, np.empty((0, 2), np.int64))
    step = count // _MAX_LISTED + 1

    def close_pairs(partners: Array) -> Array:
        room = _list_pairs(
            shifted, events, measured, partners, reach, step, np.empty((0, 2), np.int64)
        )
        listed = np.empty((room, 2), np.int64)
        _list_pairs(shifted, events, measured, partners, reach, step, listed)
        return listed

    same = close_pairs(events)
    chance = close_pairs(mixed)
    ray_counts = np.diff(predicted.offsets)[events]
    counts = np.diff(measured.offsets)
    scale = (ray_counts @ counts[events]) / (ray_counts @ counts[mixed])
    weight = np.repeat([1, -scale], [len(same), len(chance)])
    pairs = np.concatenate([same, chance])
    return SignedPairs(pairs[:, 0], pairs[:, 1], weight)


@kernel(allocates=False)
def _list_pairs(
    first: EventPoints,
    events: Array,
    second: EventPoints,
    partners: Array,
    reach: float,
    step: int,
    out: Array,
) -> int:
    """Pair every `step`-th point of the `events` with those of their `partners` within `reach`.

    Return the number of pairs, and write as many as fit into `out`.
    """
    count = 0
    last = first.positions.shape[1] - 1
    for at in range(len(events)):
        for i in range(first.offsets[events[at]], first.offsets[events[at] + 1], step):
            x = first.positions[i, 0]
            y = first.positions[i, last]
            for j in range(second.offsets[partners[at]], second.offsets[partners[at] + 1]):
                if max(abs(second.positions[j, 0] - x), abs(second.positions[j, last] - y)) < reach:
                    if count < len(out):
                        out[count, 0] = i
                        out[count, 1] = j
                    count += 1
    return count


class PeakFit(NamedTuple):
    """The `steps` that centre a peak, its rms `widths[axis]` in µm, and the pairs `in_peak`."""

    steps: Array
    widths: Array
    in_peak: Array


def fit_peak(
    peak: CrowdedPeak, residuals: Array, weight: Array, design: Array, limits: Array, pitch: Array
) -> PeakFit:
    """Fit `residuals[pair, axis]` with `design[pair, parameter, axis]`, and measure their width.

    Each pair's `weight` is multiplied by a Gaussian of its residual, which keeps out most of the
    chance pairs. That halves the variance of a Gaussian peak of the same width, and so gives that
    width. A parameter stays 0 if its uncertainty is above its entry in `limits`.
    """
    is_offset = np.isinf(limits)
    steps = np.zeros(len(limits))
    steps[is_offset] = np.linalg.lstsq(design[:, is_offset].mean(axis=0).T, peak.centre)[0]
    near = np.arange(len(weight))
    least = pitch / np.sqrt(12)
    widths = np.maximum(peak.size / 3, least)
    for _ in range(_ITERATIONS):
        pulls = (residuals - np.einsum("tpa,p->ta", design, steps)) / widths
        chi2 = np.einsum("ta,ta->t", pulls, pulls)
        weights = weight * np.exp(-0.5 * chi2)
        if weights.sum() <= 0:
            break
        scaled = design / widths
        normal = np.einsum("tpa,tqa->pq", scaled * weights[:, None, None], scaled, optimize=True)
        scores = np.einsum("tpa,ta->tp", scaled, pulls * weights[:, None])
        inverse = np.linalg.pinv(normal, rtol=0)
        errors = 2 * np.linalg.norm(scores @ inverse, axis=0)
        free = is_offset | ((errors < limits) & (np.diag(inverse) > 0))
        steps[~free] = 0
        steps[free] += np.linalg.lstsq(normal[np.ix_(free, free)], scores.sum(axis=0)[free])[0]
        variance_ratio = 2 * (weights @ pulls**2) / weights.sum()
        widths = np.minimum(widths * np.sqrt(variance_ratio.clip(0.5, 2)), _REACH * peak.size / 2)
        widths = np.maximum(widths, least)
        is_near = chi2 < _FAR_CHI2
        residuals = residuals[is_near]
        weight = weight[is_near]
        design = design[is_near]
        near = near[is_near]
    pulls = (residuals - np.einsum("tpa,p->ta", design, steps)) / widths
    return PeakFit(steps, widths, near[(weight > 0) & ((pulls**2).sum(axis=1) < _PEAK_CHI2)])
