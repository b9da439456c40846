"""The fit of tracks to hits with non-Gaussian responses, by expectation propagation.

Each hit is replaced by an *equivalent* Gaussian hit. Combined with the prediction from the other
planes, that gives the same mean and variance as the hit's true response does. The least-squares fit
of the equivalent hits gives new predictions, and so on in turn. For example, a single pixel says
little if the other planes point at its centre, and much if they point at its border.
"""

from __future__ import annotations

import math

import numpy as np

from hepposition.common.jit import helper, kernel
from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.batches import FitArrays
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks
from hepposition.testbeam.tracking.layout import TelescopeLayout
from hepposition.testbeam.tracking.responses import HitResponses

# All hits of a track are replaced at once, which overshoots. So each iteration goes only this share
# of the way. Further iterations change the pointing resolution by about 0.1 %.
_STEP = 0.75
_ITERATIONS = 2
# An equivalent hit has at most this many times the hit's variance, so that the line stays defined.
_LARGEST_VARIANCE = 30.0
# Against a prediction with this many times the hit's variance, a response's shape has no effect.
_VAGUE_PREDICTION = 1000.0
# A smaller density is close to underflow, and its derivatives are rounding errors.
_LEAST_DENSITY = 1e-200


def fit_with_responses(
    layout: TelescopeLayout,
    kinks: Array,
    hits: TrackHits,
    responses: HitResponses,
    groups: Array,
    in_fit: Array,
) -> FitArrays:
    """Fit tracks to their hits in the stations `in_fit`, each with the response of its group.

    `responses` is by `[station, axis, group]`, and `groups` by `[track, station, axis]`. Only the
    line and the predictions outside `in_fit` are results. The others are not unbiased, because
    each hit has shaped the equivalent hits of the other planes.
    """
    # The kernels want the track as the last index, and callers as the first.
    measured = TrackHits(*(np.ascontiguousarray(np.moveaxis(each, 0, -1)) for each in hits))
    equivalent = TrackHits(*(each.copy() for each in measured))
    by_track = TrackHits(*(np.moveaxis(each, -1, 0) for each in equivalent))
    by_station = np.ascontiguousarray(np.moveaxis(groups, 0, -1))
    rows = np.argwhere(layout.measures & in_fit[:, None])
    fit = fit_tracks(layout, kinks, by_track, in_fit=in_fit, robust=False)
    for _ in range(_ITERATIONS):
        predictions = TrackHits(np.moveaxis(fit.predicted, 0, -1), np.moveaxis(fit.variance, 0, -1))
        _update_hits(rows, measured, responses, by_station, predictions, equivalent, _STEP)
        fit = fit_tracks(layout, kinks, by_track, in_fit=in_fit, robust=False)
    return fit


@helper()
def _blurred_box(x: float, variance: float, half_width: float) -> tuple[float, float, float]:
    """Return a blurred box's density at `x`, and its first and second derivative."""
    peak = 1 / math.sqrt(2 * math.pi * variance)
    if half_width == 0:
        density = peak * math.exp(-x * x / (2 * variance))
        return density, -density * x / variance, density * (x * x / variance - 1) / variance
    near = abs(x) - half_width
    far = abs(x) + half_width
    scale = 1 / math.sqrt(2 * variance)
    height = 1 / (2 * half_width)
    at_near = height * peak * math.exp(-((near * scale) ** 2))
    at_far = height * peak * math.exp(-((far * scale) ** 2))
    density = height * (math.erfc(near * scale) - math.erfc(far * scale)) / 2
    slope = math.copysign(at_near - at_far, -x)
    return density, slope, (near * at_near - far * at_far) / variance


@kernel(allocates=False)
def _update_hits(
    rows: Array,
    measured: TrackHits,
    responses: HitResponses,
    groups: Array,
    predictions: TrackHits,
    equivalent: TrackHits,
    step: float,
) -> None:
    """Move the `equivalent` hits `[station, axis, track]` towards those that match the responses.

    Let Z(m) be the response, convolved with a prediction of mean m and variance v. The equivalent
    hit has the variance s = −1 / (ln Z)″ − v, and the position m + (v + s) (ln Z)′.
    """
    for row in range(len(rows)):
        i = rows[row, 0]
        d = rows[row, 1]
        for k in range(groups.shape[2]):
            hit_variance = measured.variance[i, d, k]
            if math.isnan(measured.position[i, d, k]):
                continue
            # Lengths are now in units of the hit's uncertainty, and count from the response's mean.
            g = groups[i, d, k]
            unit = math.sqrt(hit_variance)
            centre = measured.position[i, d, k] + responses.mean[i, d, g]
            m = (predictions.position[i, d, k] - centre) / unit
            v = predictions.variance[i, d, k] / hit_variance
            if v > _VAGUE_PREDICTION:
                equivalent.position[i, d, k] = centre
                continue
            core = _blurred_box(m, v + responses.blur[i, d, g] ** 2, responses.half_width[i, d, g])
            tail = _blurred_box(m, v + responses.tail_width[i, d, g] ** 2, 0.0)
            share = responses.tail_share[i, d, g]
            z = (1 - share) * core[0] + share * tail[0]
            if z < _LEAST_DENSITY:
                continue
            slope = ((1 - share) * core[1] + share * tail[1]) / z
            curvature = slope**2 - ((1 - share) * core[2] + share * tail[2]) / z
            s = 1 / max(curvature, 1 / (v + _LARGEST_VARIANCE)) - v
            position = centre + unit * (m + (v + s) * slope)

            new_weight = step / (s * hit_variance)
            old_weight = (1 - step) / equivalent.variance[i, d, k]
            variance = 1 / (new_weight + old_weight)
            change = position - equivalent.position[i, d, k]
            equivalent.position[i, d, k] += change * new_weight * variance
            equivalent.variance[i, d, k] = variance
