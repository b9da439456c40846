"""Pixels, columns and rows that are silent although the beam passes through them.

What a pixel should have is taken from the darker of two opposite sides. So neither the beam's
flank nor the shadow of a trigger counter looks dead. One side is enough where the hits end more
sharply than any shadow, as at a chip that is off.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from hepposition.common.ragged import Array
from hepposition.reconstruction.clustering.occupancy import (
    CHANCE,
    EVIDENCE,
    REACH,
    Occupancy,
    sides,
    whole_lines,
)

# A line with under this share of its neighbours' hits is dead: what it has is noise.
_DEAD_SHARE = 0.1
# A line under this share, by so many standard deviations, may have been dead for a while.
_WEAK_SHARE, _WEAK_SIGMAS = 0.85, 3
# Lines within this share of each other, with so many hits, are a plateau. In a shadow's last line,
# clusters that reach in from its lit side leave about half of the hits.
_PLATEAU, _PLATEAU_HITS = 0.7, 60
# The share of dead pixels is fitted where a good one is empty with no more than this chance.
_TELLING = 0.01
# An empty pixel is masked from this probability of being dead. That is low, since a good pixel
# that is masked costs a few clusters, and a dead one that is missed moves them by half a pitch.
_LIKELY = 0.08
# With fewer hits than this in its busiest pixels, a plane can show no dead one.
_LEAST_HITS = 5
# A hole is dead if so many hits are missing across its narrower side.
_HOLE_HITS = 25
# Over this many pixels, the hits of a sample are too sparse to show a dead one.
_LARGEST_IMAGE = 2_000_000
# Clusters longer than this leave neighbouring pixels empty together, which counts once.
_LONG = 1.5
# Squared pulls are cut here, so that a few warm pixels do not pass for the scatter of all.
_MOST_SQUARE = 100
_SHARES = np.geomspace(1e-6, 0.9, 120)
_NONE = np.empty((0, 2), np.int64)


class Dead(NamedTuple):
    """A plane's dead pixels.

    Attributes
    ----------
    mask
        `[pixel, axis]`.
    share
        The fitted share of single pixels that are dead, or 0 without evidence of any.
    unseen
        If there are any: the share of the hits where the beam is too faint to find them.
    """

    mask: Array
    share: float
    unseen: float


def find_dead_lines(occupancy: Occupancy) -> Array:
    """Return the mask of a plane's dead columns and rows."""
    return _of_both_axes(_dead_lines, occupancy)


def find_weak_lines(occupancy: Occupancy) -> Array:
    """Return the mask of the columns and rows that have fewer hits than those on either side."""
    return _of_both_axes(_weak_lines, occupancy)


def _of_both_axes(find: Callable[[Occupancy, int], Array], occupancy: Occupancy) -> Array:
    axes = np.flatnonzero(occupancy.is_fine).tolist()
    return np.concatenate([_NONE, *(whole_lines(find(occupancy, a), a) for a in axes)])


def _weak_lines(occupancy: Occupancy, axis: int) -> Array:
    counts = occupancy.lines(axis)
    level = sides(counts, np.arange(len(counts))).min(axis=0)
    noise = _WEAK_SIGMAS * np.sqrt(level * occupancy.multiplicity[axis])
    return np.flatnonzero(counts < np.minimum(_WEAK_SHARE * level, level - noise))


def _cliffs(counts: Array, first: Array, end: Array) -> Array:
    """Return the level of a plateau that ends right at the lines from `first` to `end`, or 0."""
    windows = sliding_window_view(np.pad(np.nan_to_num(counts), REACH), REACH)
    around = windows[np.array([first, end + REACH])]
    least = around.min(axis=2)
    is_plateau = (least >= _PLATEAU_HITS) & (least > _PLATEAU * np.median(around, axis=2))
    return np.asarray((least * is_plateau).max(axis=0))


def _dead_lines(occupancy: Occupancy, axis: int) -> Array:
    """Return the dead columns (axis 0) or rows, single or in runs of any length."""
    counts = occupancy.lines(axis)
    fired = np.flatnonzero(counts > 0)
    low = counts == 0
    low[fired] = counts[fired] < _DEAD_SHARE * sides(counts, fired).min(axis=0)
    first, end = np.flatnonzero(np.diff(low, prepend=False, append=False)).reshape(-1, 2).T
    level = np.fmax(sides(counts, first, end - 1).min(axis=0), _cliffs(counts, first, end))
    seen = np.diff(np.r_[0, np.nancumsum(counts)][np.array([first, end])], axis=0)[0]
    seen /= end - first
    suspect = (level > -np.log(CHANCE)) & (seen < _DEAD_SHARE * level)
    if not suspect.any():
        return np.empty(0, np.int64)
    # gammaincc(n + 1, μ) is the Poisson chance of n or fewer.
    dispersion = occupancy.dispersion(axis)
    dead = suspect & (scipy.special.gammaincc(seen / dispersion + 1, level / dispersion) < CHANCE)
    return np.asarray(np.flatnonzero(low)[np.repeat(dead, end - first)])


def find_dead_pixels(occupancy: Occupancy, known_share: float) -> Dead:
    """Return the empty pixels that are likely to be dead. `known_share` is from other evidence."""
    axes = np.flatnonzero(occupancy.is_fine).tolist()
    if not axes or occupancy.shape.min() == 1:
        return Dead(_NONE, 0.0, 0.0)
    blind = Dead(_NONE, known_share, float(known_share > 0))
    busy = occupancy.pixels[:, occupancy.counts >= _LEAST_HITS]
    if busy.shape[1] <= 2 * REACH:
        return blind
    low = np.maximum(busy.min(axis=1) - 2 * REACH, 0)
    end = np.minimum(busy.max(axis=1) + 2 * REACH + 1, occupancy.shape)
    if np.prod(end - low) > _LARGEST_IMAGE:
        return blind
    image, valid = _image(occupancy, low, end)
    expected = np.max([_darker_side(image, valid, axis) for axis in axes], axis=0) * valid
    lit, empty = expected > 1, valid & (image == 0)
    if not (judged := (expected > _LEAST_HITS / 2) & ~empty).any():
        return blind

    # Repeated events and uneven noise make the counts scatter more than Poisson's.
    squares = (image - expected)[judged] ** 2 / (expected[judged] * (1 + 1 / REACH))
    dispersion = max(float(squares.clip(max=_MOST_SQUARE).mean()), 1.0)
    # The chance that none of the hits of a pixel and of REACH others falls into that one.
    chance = (1 + 1 / REACH) ** (-REACH * (expected / dispersion).clip(max=100))
    holes = _holes(image / dispersion, empty) if len(axes) == 2 else np.zeros_like(empty)
    bright = chance < _TELLING
    telling = bright & empty & ~holes
    for axis in axes:
        if occupancy.multiplicity[1 - axis] > _LONG:
            telling &= ~np.roll(empty, 1, axis)
    share = _fitted_share(chance[telling], int(np.count_nonzero(bright & ~empty))) or known_share
    findable = lit & (share >= _LIKELY * (share + (1 - share) * chance))
    unseen = 1 - image[findable].sum() / occupancy.counts.sum() if share else 0
    return Dead(np.argwhere(holes | (findable & empty)) + low, share, float(unseen))


def _image(occupancy: Occupancy, low: Array, end: Array) -> tuple[Array, Array]:
    """Return the hits in the pixels from `low` to before `end`, and which are not masked."""
    image, valid = np.zeros(end - low), np.ones(end - low, bool)
    inside = ((low <= occupancy.pixels.T) & (end > occupancy.pixels.T)).all(axis=1)
    image[tuple(occupancy.pixels[:, inside] - low[:, None])] = occupancy.counts[inside]
    masked = occupancy.masked
    masked = masked[((masked < 0) | ((masked >= low) & (masked < end))).all(axis=1)]
    (col, row), (all_cols, all_rows) = (masked - low).T, (masked < 0).T
    single = ~all_cols & ~all_rows
    valid[col[single], row[single]] = False
    valid[col[all_rows & ~all_cols]] = valid[:, row[all_cols & ~all_rows]] = False
    return image, valid


def _darker_side(image: Array, valid: Array, axis: int) -> Array:
    """Return for each pixel the lower of the mean hits before and after it along one direction."""

    def window_sums(values: Array) -> Array:
        padded = np.pad(np.moveaxis(values, axis, 0).astype(np.float32), ((REACH, REACH), (0, 0)))
        return np.asarray(sum(padded[at : len(padded) - REACH + 1 + at] for at in range(REACH)))

    # A side with few pixels left says little, and counts as darker.
    means = window_sums(image) / np.maximum(window_sums(valid), REACH - 1, dtype=np.float64)
    return np.moveaxis(np.minimum(means[: -REACH - 1], means[REACH + 1 :]), 0, axis)


def _holes(image: Array, empty: Array) -> Array:
    """Return the empty areas that are well lit all around, as where many bumps are open."""
    labels, count = scipy.ndimage.label(empty)
    around = scipy.ndimage.grey_dilation(labels, size=3)
    rim = (around > 0) & (image > 0)
    # The harmonic mean follows the rim's darkest part.
    pixels, inverse = (np.bincount(around[rim], each, count + 1) for each in (None, 1 / image[rim]))
    level, dead = pixels / inverse.clip(1e-12), np.zeros(count + 1, bool)
    lit = (level >= _LEAST_HITS) & (np.arange(count + 1) > 0)
    boxes = scipy.ndimage.find_objects((lit.cumsum() * lit)[labels])
    for label, box in zip(np.flatnonzero(lit), boxes, strict=True):
        width = min(side.stop - side.start for side in box)
        inner = all(
            side.start > 0 and side.stop < n for side, n in zip(box, image.shape, strict=True)
        )
        dead[label] = inner and width > 1 and width * level[label] > _HOLE_HITS
    return np.asarray(dead[labels])


def _fitted_share(chances: Array, fired: int) -> float:
    """Return the most likely share f of dead pixels, or 0 if the evidence for any is too weak.

    A pixel is empty with the probability f + (1 − f) p. `chances` has p for those that are.
    """
    logs, number = np.unique(np.round(np.log(chances), 1), return_counts=True)
    share = _SHARES[:, None]
    gain = np.log(share / np.exp(logs) + 1 - share) @ number + fired * np.log1p(-_SHARES)
    return float(_SHARES[gain.argmax()]) if gain.max() > EVIDENCE else 0.0
