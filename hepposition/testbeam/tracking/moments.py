"""The measured characteristic functions of residuals, to which resolutions are fitted.

The characteristic function is the mean of cos(t · residual). It is bounded, so no outlier can pull
it and no window is needed. Its logarithms add for independent errors, whatever their tails.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from hepposition.common.ragged import Array

# t starts here, in units of 1 / the residual's width, and doubles from one level to the next. So
# the levels probe the distribution from a dozen widths down to its core.
_LOWEST_T = 0.08
LEVELS = 5
# Of two residuals that are more correlated than this, the second adds nothing.
_DUPLICATE_CORRELATION = 0.99
# This many tracks give the widths and the covariance well enough.
_ENOUGH_TRACKS = 20_000
# The points are nearly dependent, and the fit must not rest on their finest differences. So each
# gets this share of its variance as uncorrelated noise, and more if there are few tracks per point.
_NOISE_SHARE = 0.01
_NOISE_SHARE_AT_ONE_TRACK_PER_POINT = 5.0
# A characteristic function below this is mostly noise, and its logarithm would diverge.
_LEAST_VALUE = 0.05


def width_of(residuals: Array) -> Array:
    """Return each row's rms with its outer 2 % clipped, which suits both pixel steps and tails."""
    squares = np.square(residuals[:, :_ENOUGH_TRACKS], dtype=np.float64, order="C")
    limit = np.quantile(squares, 0.98, axis=1, keepdims=True)
    return np.asarray(np.sqrt(np.minimum(squares, limit).mean(axis=1)).clip(1e-3))


def width_about_median(residuals: Array) -> float:
    """Return `width_of` for one set of residuals that need not be centred."""
    return float(width_of((residuals - np.median(residuals))[None])[0])


class WrongMatches(NamedTuple):
    """The `share` of some residuals that is from stray clusters, and `residuals` like theirs."""

    residuals: Array
    share: float


class CharacteristicFunctions(NamedTuple):
    """The logarithms of characteristic functions. A *point* is one residual at one t.

    Attributes
    ----------
    values
        `[point]`: the measured logarithms.
    covariance
        `[point, point]`: their statistical covariance.
    added_variance
        `[point]`: the uncorrelated variance that a fit adds to it.
    residual, t, level
        `[point]`: the residual's row; t in 1/µm; and how often that t was doubled.
    """

    values: Array
    covariance: Array
    added_variance: Array
    residual: Array
    t: Array
    level: Array

    @classmethod
    def of(cls, residuals: Array) -> CharacteristicFunctions:
        """Measure them from `residuals[row, track]` in µm. Rows that repeat others are left out."""
        sample = residuals[:, :_ENOUGH_TRACKS]
        centres = np.median(sample, axis=1, keepdims=True)
        widths = width_of(sample - centres)
        rows = _distinct_rows((sample - centres) / widths[:, None])

        # 1 − cos(t · residual) keeps its precision at small t, where the cosine would lose it.
        count = residuals.shape[1]
        stride = count // _ENOUGH_TRACKS + 1
        means = np.empty((len(rows), LEVELS))
        by_track = np.empty((len(rows), LEVELS, len(range(0, count, stride))), np.float32)
        for at, row in enumerate(rows):
            half_angle = (residuals[row] - centres[row]) * (_LOWEST_T / 2 / widths[row])
            one_minus_cos = 2 * np.sin(half_angle.astype(np.float32)) ** 2
            for level in range(LEVELS):
                means[at, level] = one_minus_cos.mean(dtype=np.float64)
                by_track[at, level] = one_minus_cos[::stride]
                # 1 − cos 2x = 2 (1 − cos x)(1 + cos x)
                one_minus_cos *= 4 - 2 * one_minus_cos
        function = (1 - means.ravel()).clip(_LEAST_VALUE)

        centred = by_track.reshape(means.size, -1)
        centred -= centred.mean(axis=1, keepdims=True)
        covariance = (centred @ centred.T).astype(np.float64) / (centred.shape[1] - 1) / count
        covariance /= np.outer(function, function)

        residual = np.repeat(rows, LEVELS)
        levels = np.tile(np.arange(LEVELS), len(rows))
        t_in_widths = _LOWEST_T * 2.0**levels
        noise_share = _NOISE_SHARE + _NOISE_SHARE_AT_ONE_TRACK_PER_POINT * len(function) / count
        # The second term keeps the variance positive if all residuals are equal.
        added_variance = noise_share * np.diag(covariance) + (1e-6 * t_in_widths**2) ** 2
        t = t_in_widths / widths[residual]
        return cls(np.log(function), covariance, added_variance, residual, t, levels)

    @classmethod
    def empty(cls) -> CharacteristicFunctions:
        """Return one point without any information, for planes that have no residual."""
        zero = np.zeros(1)
        return cls(zero, np.zeros((1, 1)), np.ones(1), zero, zero, level=np.ones(1))

    @classmethod
    def joined(cls, parts: Sequence[CharacteristicFunctions]) -> CharacteristicFunctions:
        """Return the points of independent sets of tracks as one."""
        columns = dict(zip(cls._fields, zip(*parts, strict=True), strict=True))
        covariance = scipy.linalg.block_diag(*columns.pop("covariance"))
        vectors = {name: np.concatenate(column) for name, column in columns.items()}
        return cls(covariance=covariance, **vectors)

    def without(self, wrong: WrongMatches, centre: float) -> CharacteristicFunctions:
        """Return the points of one residual about its `centre`, with wrong matches subtracted."""
        # Each mixed event's match stands for `weight` of all matches, and their number is Poisson.
        weight = wrong.share / len(wrong.residuals)
        cosines = np.cos(np.outer(self.t, wrong.residuals - centre))
        measured = np.exp(self.values)
        function = ((measured - weight * cosines.sum(axis=1)) / (1 - wrong.share)).clip(
            _LEAST_VALUE
        )
        of_mixing = weight * (cosines - function[:, None])
        covariance = self.covariance * np.outer(measured, measured) + of_mixing @ of_mixing.T
        covariance /= np.outer(function, function) * (1 - wrong.share) ** 2
        growth = np.diag(covariance) / np.diag(self.covariance).clip(1e-300)
        return self._replace(
            values=np.log(function),
            covariance=covariance,
            added_variance=self.added_variance * growth,
        )

    def fluctuations(self, count: int, seed: int) -> Array:
        """Return `[draw, point]`: random changes of the `values` that have their covariance."""
        variances, axes = np.linalg.eigh(self.covariance)
        normal = np.random.default_rng(seed).standard_normal((count, len(variances)))
        # They come in pairs of opposite sign, so that their mean is 0.
        normal[1::2] = -normal[: count - count % 2 : 2]
        # The symmetric square root, unlike the axes alone, changes little when the covariance does.
        return np.asarray(normal @ axes * np.sqrt(variances.clip(0)) @ axes.T)

    def where(self, keep: Array) -> CharacteristicFunctions:
        """Return only these points."""
        rows_kept = CharacteristicFunctions(*(column[keep] for column in self))
        return rows_kept._replace(covariance=rows_kept.covariance[:, keep])


def _distinct_rows(pulls: Array) -> Array:
    """Return the rows of `pulls[row, track]` that do not repeat an earlier row."""
    cores = pulls.astype(np.float32).clip(-4, 4)
    products = cores @ cores.T
    norms = np.sqrt(np.diag(products)).clip(1e-6)
    is_duplicate = abs(products) / np.outer(norms, norms) > _DUPLICATE_CORRELATION
    return np.flatnonzero(~np.tril(is_duplicate, -1).any(axis=1))
