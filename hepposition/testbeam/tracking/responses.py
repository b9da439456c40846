"""The position-response functions of the telescope's hits, measured with the run's own tracks.

A response is the distribution of x_true − x. Here it is a box that is blurred by a Gaussian, plus a
Gaussian tail. Each *group* of hits has its own. A group is a projected cluster size and a bin of
the reconstructed in-pixel position.

The beam lights a pixel uniformly. So if a cluster size has a share f of the hits, and always gives
the same position, its tracks lie in a box that is f pitches wide. This holds for single pixels, and
for all sizes in a binary plane. The unbiased residuals then give the blur and the tail.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.grid import DIRECTIONS, Grid

# Larger clusters are rare, and share the groups of this size.
_LARGEST_SIZE = 3
# One bin is centred on the pixel's centre and one on its border, where binary clusters lie.
_IN_PIXEL_BINS = 8
GROUPS = _LARGEST_SIZE * _IN_PIXEL_BINS
# Fewer hits than this do not show a shape, and more than the second number only cost time.
_FEWEST_HITS = 50
_ENOUGH_HITS = 3000
# The blurs that are tried, in units of the hit's uncertainty. They reach from 0.09 to 1.8.
# Residuals cannot show a narrower peak, and assuming one would make some tracks too confident.
_BLURS = 1.35 ** np.arange(-8, 3)
# Unless the residuals show a sharper edge, a box is blurred by at least this much.
_LEAST_ASSUMED_BLUR = 0.15
# The tails that are tried: their shares of the hits, and their widths in the same unit. Each
# response has some tail, so that no single hit can exclude a track.
_TAIL_SHARES = np.array([0.002, 0.02, 0.1, 0.02, 0.1])
_TAIL_WIDTHS = np.array([3.0, 3.0, 3.0, 8.0, 8.0])
# A response may differ from the hit's measured variance, or have a larger tail, only if that
# raises the log-likelihood by this much. This is two standard deviations.
_PENALTY = 2.0
# Residuals count for a mean or a variance only up to so many of their standard deviations.
_CORE_CUT = 4.0
# The tracks' variances are not wrong by more than this factor. Beyond it, the hits' are wrong.
_LARGEST_POINTING_FACTOR = 2.0


class HitResponses(NamedTuple):
    """The parameters of responses, in arrays of equal shape.

    Attributes
    ----------
    mean
        The mean of x_true − x, in µm.
    half_width, blur, tail_width
        Half the box's width, and the σ of its blur and of the tail. Their unit is the hit's
        uncertainty in the least-squares fit.
    tail_share
        The share of the hits in the tail.
    """

    mean: Array
    half_width: Array
    blur: Array
    tail_width: Array
    tail_share: Array

    @classmethod
    def gaussian(cls, stations: int) -> HitResponses:
        """Return `[station, axis, group]`: the responses that the least-squares fit assumes."""
        shape = (stations, 2, GROUPS)
        return cls(
            mean=np.zeros(shape),
            half_width=np.zeros(shape),
            blur=np.ones(shape),
            tail_width=np.full(shape, _TAIL_WIDTHS[0]),
            tail_share=np.full(shape, _TAIL_SHARES[0]),
        )


class HitResiduals(NamedTuple):
    """The hits of one plane along one axis, by `[hit]`.

    Attributes
    ----------
    residual
        The unbiased prediction minus the hit, in µm.
    track_variance, hit_variance
        Of the prediction and of the hit, in µm².
    pixel, group
        The hit's position as a fractional pixel index, and its group.
    """

    residual: Array
    track_variance: Array
    hit_variance: Array
    pixel: Array
    group: Array

    def of(self, hits: Array) -> HitResiduals:
        """Return only these hits."""
        return HitResiduals(*(column[hits] for column in self))


def pixel_positions(clusters: Flat, setup: Setup, axis: int) -> Array:
    """Return each cluster's position on its sensor, as a fractional pixel index."""
    name = DIRECTIONS[axis]
    position = clusters[name]
    # If a plane has moved during the run, its clusters were shifted off their pixels.
    if f"{name}_shift" in clusters.fields:
        position = position - clusters[f"{name}_shift"]
    return np.asarray(np.nan_to_num(Grid.of(setup).index(position, clusters["plane"], axis)))


def groups_of_hits(clusters: Flat, setup: Setup, index: Array) -> Array:
    """Return `[track, station, axis]`: the groups of the clusters `index[track, station]`."""
    # The last row is for the index -1, which stands for a missing hit.
    groups = np.zeros((len(clusters) + 1, 2), np.uint8)
    for axis, name in enumerate(DIRECTIONS):
        in_bins = pixel_positions(clusters, setup, axis) * _IN_PIXEL_BINS
        in_pixel_bin = np.rint(in_bins).astype(np.int64) % _IN_PIXEL_BINS
        size = clusters[f"size_{name}"].clip(1, _LARGEST_SIZE)
        groups[:-1, axis] = (size - 1) * _IN_PIXEL_BINS + in_pixel_bin
    return np.asarray(groups[index])


def measure_responses(hits: HitResiduals, pitch: float, out: HitResponses) -> None:
    """Fit the responses of one plane and axis, and write them into `out`, which is by `[group]`."""
    if len(hits.group) < _FEWEST_HITS:
        return
    counts = np.bincount(hits.group, minlength=GROUPS)
    shares = counts / counts.sum()
    size_shares = shares.reshape(_LARGEST_SIZE, -1).sum(axis=1)
    hits = hits._replace(track_variance=hits.track_variance * _pointing_factor(hits))
    for group in np.flatnonzero(counts >= _FEWEST_HITS).tolist():
        own = hits.of(np.flatnonzero(hits.group == group)[:_ENOUGH_HITS])
        relative_pitch = pitch / math.sqrt(np.median(own.hit_variance))
        # The size's box holds if one position is all that a cluster of this size can have. The
        # group's box holds if the position tells the shapes of one size apart.
        widths = relative_pitch * np.array([size_shares[group // _IN_PIXEL_BINS], shares[group]])
        least_rms = relative_pitch * _least_rms(own.pixel, shares[group])
        for column, value in zip(out, _most_likely(own, widths / 2, least_rms), strict=True):
            column[group] = value


def _least_rms(pixel: Array, share: float) -> float:
    """Return in pitches the smallest rms of x_true − x that a group with this share can have.

    Its tracks cover at least this share of a pitch. The hits' errors must make up for as much of
    that spread as their positions lack.
    """
    in_bins = pixel * _IN_PIXEL_BINS
    spread = np.std(in_bins - np.rint(in_bins)) / _IN_PIXEL_BINS
    return max(share / math.sqrt(12) - float(spread), 0.0)


def _pointing_factor(hits: HitResiduals) -> float:
    """Return the factor on the tracks' variances that fits the residuals of all groups together.

    Without it, a stated pointing that is a little too wide would make all responses too narrow.
    """
    variance = hits.track_variance + hits.hit_variance
    excess = np.minimum(hits.residual**2, _CORE_CUT**2 * variance) - hits.hit_variance
    weights = hits.track_variance / variance**2
    factor = weights @ excess / max(weights @ hits.track_variance, np.finfo(float).tiny)
    return float(np.clip(factor, 1 / _LARGEST_POINTING_FACTOR, _LARGEST_POINTING_FACTOR))


def _most_likely(hits: HitResiduals, half_widths: Array, least_rms: float) -> HitResponses:
    """Return the response that fits one group best. It has one of these boxes, or none.

    The lengths that are given are in units of the hits' uncertainty.
    """
    mean = _significant_mean(hits)
    residual = (hits.residual - mean) / np.sqrt(hits.hit_variance)
    pointing = hits.track_variance / hits.hit_variance
    tail_variance = pointing + _TAIL_WIDTHS[:, None] ** 2
    tails = _TAIL_SHARES[:, None] * _density(residual, tail_variance, 0.0)
    tail_penalty = np.where(np.arange(len(_TAIL_SHARES)) > 0, _PENALTY, 0.0)
    best_score = -math.inf
    best = HitResponses(*(column[0, 0, 0] for column in HitResponses.gaussian(1)))
    for half_width in np.unique([0.0, *half_widths]).tolist():
        # A box has the variance half_width² / 3. The first blur makes up the hit's variance.
        matching_blur = math.sqrt(max(1 - half_width**2 / 3, _LEAST_ASSUMED_BLUR**2))
        blurs = np.array([matching_blur, *_BLURS])
        cores = _density(residual, pointing + blurs[:, None] ** 2, half_width)
        densities = cores[:, None] * (1 - _TAIL_SHARES[:, None]) + tails
        scores = np.log(densities + np.finfo(float).tiny).sum(axis=2) - tail_penalty
        scores[1:] -= _PENALTY
        if half_width**2 / 3 > 1:
            scores[0] -= _PENALTY
        scores[half_width**2 / 3 + blurs**2 < least_rms**2] = -math.inf
        if scores.max() > best_score:
            best_score = scores.max()
            tail = scores.max(axis=0).argmax()
            # The residuals often allow any small blur. The likeliest alone would be too confident.
            blur = np.average(blurs**2, weights=np.exp(scores[:, tail] - best_score)) ** 0.5
            values = mean, half_width, blur, _TAIL_WIDTHS[tail], _TAIL_SHARES[tail]
            best = HitResponses(*map(np.asarray, values))
    return best


def _significant_mean(hits: HitResiduals) -> float:
    """Return the mean residual in µm. Within two standard deviations of 0 it is taken as 0."""
    variance = hits.track_variance + hits.hit_variance
    centre = np.median(hits.residual)
    limit = _CORE_CUT * np.sqrt(variance)
    mean = np.average(hits.residual.clip(centre - limit, centre + limit), weights=1 / variance)
    squared_error = 1 / np.sum(1 / variance)
    if mean**2 <= 4 * squared_error:
        return 0.0
    return float(mean * (1 - 4 * squared_error / mean**2))


def _density(x: Array, variance: Array, half_width: float) -> Array:
    """Return the density at `x` of a box that is blurred by a Gaussian of this variance."""
    sigma = np.sqrt(variance)
    if not half_width:
        return np.asarray(np.exp(-(x**2) / (2 * variance)) / (math.sqrt(2 * math.pi) * sigma))
    inner = scipy.special.ndtr((half_width - abs(x)) / sigma)
    outer = scipy.special.ndtr((-half_width - abs(x)) / sigma)
    return np.asarray((inner - outer) / (2 * half_width))
