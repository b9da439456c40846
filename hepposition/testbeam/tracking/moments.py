"""What the resolutions are fitted to: the characteristic functions of the tracks' residuals.

A residual here is any sum of a track's hits in which the line itself cancels. The mean of
cos(t · residual) is bounded, so no outlier can pull it, and needs no window.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.scipy import linalg, optimize
from hepposition.testbeam.tracking.batches import FitArrays
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks, line_design
from hepposition.testbeam.tracking.layout import TelescopeLayout, inner_nodes

# t runs from this, in units of one over a residual's width, by doubling. So it probes from the
# core out to a dozen widths.
_LOWEST_T, DOUBLINGS = 0.08, 5
# Residuals that are more alike than this tell the same.
_ALIKE = 0.99
# The covariance of the statistics comes from so many tracks.
_FOR_COVARIANCE = 20_000
# Each statistic gets this share of its variance as noise of its own, and more from few tracks. The
# statistics are nearly dependent, and the fit must not rest on their finest differences.
_OWN_NOISE, _OWN_NOISE_PER_STATISTIC = 0.01, 5.0
# A line must cancel in a residual to this share of its coefficients.
_CANCELS = 0.01


def central_track(
    layout: TelescopeLayout, kinks: Array, variance: Array, stations: Array
) -> FitArrays:
    """Return the fit of a track along the beam's axis that has hits in these stations."""
    centres = np.einsum("sad,sd->sa", layout.jacobian, -layout.origin[:, :2])
    hits = TrackHits(centres[None].copy(), variance[None].copy())
    return fit_tracks(layout, kinks, hits, in_fit=stations, robust=False, weights=True)


def weight_matrix(layout: TelescopeLayout, kinks: Array, variance: Array, stations: Array) -> Array:
    """Return W of the `central_track`."""
    return np.asarray(central_track(layout, kinks, variance, stations).weights[0])


def unbiased_residual(layout: TelescopeLayout, weights: Array, station: int, axis: int) -> Array:
    """Return `[station, axis]`: the coefficients of a station's hit minus its prediction."""
    rows = 2 * station + np.flatnonzero(layout.measures[station])
    solved = np.linalg.solve(weights[np.ix_(rows, rows)], weights[rows])
    return np.asarray(solved[rows.tolist().index(2 * station + axis)].reshape(-1, 2))


def cancels_lines(layout: TelescopeLayout, coefficients: Array) -> bool:
    """Return whether a sum of hits is a residual, which it is not if too few planes measure."""
    left = np.einsum("sa,sal->l", coefficients, line_design(layout))
    return bool(abs(left).max() < _CANCELS * abs(coefficients).max())


def residuals_of(layout: TelescopeLayout, weights: Array, stations: Array) -> list[Array]:
    """Return the residuals that tell most of each hit and each kink: the likelihood's scores."""
    measured = np.argwhere(layout.measures & stations[:, None]).tolist()
    found = [unbiased_residual(layout, weights, *row) for row in measured]
    s = layout.origin[:, 2]
    places = [*layout.node_s[inner_nodes(layout) & (layout.node_plane >= 0)], *(s[1:] + s[:-1]) / 2]
    for place in places:
        kink = layout.jacobian * (s - place).clip(0)[:, None, None]
        found += list((weights @ kink.reshape(-1, 2)).T.reshape(2, -1, 2))
    return [each / abs(each).max() for each in found if cancels_lines(layout, each)]


def width_of(residuals: Array) -> Array:
    """Return each row's rms with its outer 2 % pulled in, which suits pixel steps and tails."""
    squares = np.square(residuals[:, :_FOR_COVARIANCE], dtype=np.float64, order="C")
    limit = np.quantile(squares, 0.98, axis=1, keepdims=True)
    return np.asarray(np.sqrt(np.minimum(squares, limit).mean(axis=1)).clip(1e-3))


class CharacteristicFunctions(NamedTuple):
    """The logarithms of characteristic functions, with their linear model.

    Attributes
    ----------
    values, design
        `[statistic]` and `[statistic, parameter]`.
    covariance
        That of `values`.
    own_noise
        `[statistic]`: the variance that the fit adds to each.
    level
        `[statistic]`: how often its t was doubled.
    """

    values: Array
    design: Array
    covariance: Array
    own_noise: Array
    level: Array

    @classmethod
    def of(cls, residuals: Array, model: Callable[[int, Array], Array]) -> CharacteristicFunctions:
        """Return those of the rows of `residuals`. `model` gives a row's design at some t."""
        first = residuals[:, :_FOR_COVARIANCE]
        centres = np.median(first, axis=1, keepdims=True)
        widths = width_of(first - centres)
        cores = ((first - centres) / widths[:, None]).astype(np.float32).clip(-4, 4)
        products = cores @ cores.T
        norms = np.sqrt(np.diag(products)).clip(1e-6)
        kept = ~np.tril(abs(products) / np.outer(norms, norms) > _ALIKE, -1).any(axis=1)

        count, step = residuals.shape[1], residuals.shape[1] // _FOR_COVARIANCE + 1
        falls = np.empty((kept.sum(), DOUBLINGS))
        some = np.empty((*falls.shape, -(-count // step)), np.float32)
        for row, at in enumerate(np.flatnonzero(kept)):
            angle = (residuals[at] - centres[at]) * (_LOWEST_T / 2 / widths[at])
            fall = 2 * np.sin(angle.astype(np.float32)) ** 2
            for doubling in range(DOUBLINGS):
                falls[row, doubling], some[row, doubling] = (
                    fall.mean(dtype=np.float64),
                    fall[::step],
                )
                # 1 − cos 2x = 2 (1 − cos x)(1 + cos x) keeps the precision of small angles.
                fall *= 4 - 2 * fall
        mean, some = (1 - falls.ravel()).clip(0.05), some.reshape(falls.size, -1)
        some -= some.mean(axis=1, keepdims=True)
        covariance = (some @ some.T).astype(np.float64) / (some.shape[1] - 1) / count
        covariance /= np.outer(mean, mean)
        t = _LOWEST_T * 2.0 ** np.arange(DOUBLINGS)
        design = [model(at, t / widths[at]) for at in np.flatnonzero(kept).tolist()]
        own = _OWN_NOISE + _OWN_NOISE_PER_STATISTIC * len(mean) / count
        noise = own * np.diag(covariance) + (1e-6 * np.tile(t, len(design)) ** 2) ** 2
        level = np.tile(np.arange(DOUBLINGS), len(design))
        return cls(np.log(mean), np.concatenate(design), covariance, noise, level)

    @classmethod
    def none(cls, parameters: int) -> CharacteristicFunctions:
        """Return a statistic that tells nothing, for planes that have no residual."""
        return cls(np.zeros(1), np.zeros((1, parameters)), np.zeros((1, 1)), np.ones(1), np.ones(1))

    @classmethod
    def joined(cls, parts: Sequence[CharacteristicFunctions]) -> CharacteristicFunctions:
        """Return those of independent sets of tracks as one."""
        columns = dict(zip(cls._fields, zip(*parts, strict=True), strict=True))
        covariance = linalg.block_diag(*columns.pop("covariance"))
        return cls(covariance=covariance, **{k: np.concatenate(v) for k, v in columns.items()})

    def where(self, keep: Array) -> CharacteristicFunctions:
        """Return only these statistics."""
        covariance = self.covariance[np.ix_(keep, keep)]
        return CharacteristicFunctions(
            self.values[keep], self.design[keep], covariance, self.own_noise[keep], self.level[keep]
        )

    def draws(self, count: int, seed: int) -> Array:
        """Return `[draw, statistic]`: fluctuations as the statistics have them."""
        variances, axes = np.linalg.eigh(self.covariance)
        normal = np.random.default_rng(seed).standard_normal((count, len(variances)))
        # In pairs of opposite sign, so that their mean is 0.
        normal[1::2] = -normal[: count - count % 2 : 2]
        # The symmetric root, unlike the axes alone, changes little when the covariance does.
        return np.asarray(normal @ axes * np.sqrt(variances.clip(0)) @ axes.T)


class Prior(NamedTuple):
    """`row` · parameters is `centre` within `width`. If it is `varied`, that is a systematic."""

    row: Array
    centre: float
    width: float
    varied: bool
    is_given: bool = False


class LeastSquares:
    """Weighted least squares for the `free` parameters. Only `signed` ones may be negative."""

    def __init__(
        self,
        statistics: CharacteristicFunctions,
        priors: Sequence[Prior],
        free: Array,
        signed: Array,
    ) -> None:
        factor = np.linalg.cholesky(statistics.covariance + np.diag(statistics.own_noise))
        self._whiten = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
        rows = np.vstack([self._whiten @ statistics.design, [p.row / p.width for p in priors]])
        units = np.diag(1 / np.linalg.norm(rows, axis=0).clip(1e-12))
        self._columns = np.hstack([units[:, free], -units[:, free & signed]])
        self._matrix = rows @ self._columns
        self._centres = np.array([prior.centre / prior.width for prior in priors])

    def solve(self, values: Array, shifts: Array | float = 0.0) -> tuple[Array, float]:
        """Return the parameters and the χ², with the priors moved by so many of their widths."""
        target = np.concatenate([self._whiten @ values, self._centres + shifts])
        solution, misfit = optimize.nnls(self._matrix, target, maxiter=100 * len(target))
        return self._columns @ solution, float(misfit**2)
