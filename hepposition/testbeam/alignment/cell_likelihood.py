"""The likelihood that the cells which fired are those which the tracks crossed.

A cell is a pixel, a pad or a strip. It fires with the probability 1 − exp(−μ), where

    μ = noise + rate · Σ over the event's tracks of P(the track is inside the cell).

P is the cell's area, smeared by the pointing resolution. The tracks are taken as they are, so the
beam's profile does not enter. Both the borders between cells and the sensor's edges place it.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from hepposition.common.ragged import Array

# A fit ends when a step gains less than this in the log-likelihood.
_CONVERGED_GAIN = 0.02
_MAX_ITERATIONS = 60
# A step is halved or doubled at most so many times.
_MAX_RESCALINGS = 8
# A rate of 5 is an efficiency of 99.3 %. A higher one would give single tracks too much weight.
_MAX_LOG_RATE = math.log(5)
# Up to this margin, in pitches, a track fires no more than two cells along an axis.
_MAX_MARGIN = 0.45
# A scale lies between this and its inverse.
_MIN_SCALE = 0.4
# No step changes a logarithm by more than this, because the likelihood is far from a parabola.
_MAX_LOG_STEP = 1.0


class Term(enum.IntEnum):
    """The parameters. One that ends in `_X` is followed by its partner along y.

    The first six move the tracks' intercepts. The blur is the width of a border, and the margin
    is how far a cell's efficient area reaches beyond its border, both in µm. The noise, per event,
    has one part that is uniform, and one that follows the hit map.
    """

    SHIFT_X = 0
    SHIFT_Y = 1
    SCALE_X = 2
    SCALE_Y = 3
    ROTATION = 4
    Z = 5
    MARGIN_X = 6
    MARGIN_Y = 7
    LOG_BLUR_X = 8
    LOG_BLUR_Y = 9
    LOG_RATE = 10
    LOG_UNIFORM_NOISE = 11
    LOG_MAPPED_NOISE = 12


_MOVES = slice(Term.MARGIN_X)
_LOGARITHMS = slice(Term.LOG_BLUR_X, None)
_NOISE = slice(Term.LOG_UNIFORM_NOISE, None)


class TracksAtCells(NamedTuple):
    """Tracks, each with a block of cells that it may have crossed.

    Attributes
    ----------
    position
        `[axis, track]`: the intercept in µm, from the block's lower corner.
    cells
        `[axis, track]`: the number of cells in the block.
    moves
        `[term, axis, track]`: the derivatives of the intercept by the first six terms.
    relative_blur
        `[track]`: its pointing uncertainty over the typical one.
    """

    position: Array
    cells: Array
    moves: Array
    relative_blur: Array
    event: Array


class CellFit(NamedTuple):
    """The values of all `Term`s, their information matrix, and the log-likelihood there."""

    values: Array
    information: Array
    log_likelihood: float


@dataclass(frozen=True)
class CellLikelihood:
    """The log-likelihood of the `Term`s, with weak priors for what the data leave open.

    Attributes
    ----------
    on_sensor
        Each track near the sensor, with all cells as its block.
    on_cluster, cluster
        Each track near a cluster of its event, with that cluster's cells, and its index.
    noise_shares
        `[2, cluster]`: the shares of the uniform and of the mapped noise that fall on its cells.
    prior_centre, prior_width
        `[term]`. The priors have Cauchy's shape, so that data can overrule them.
    """

    axes: Sequence[int]
    pitch: Array
    on_sensor: TracksAtCells
    on_cluster: TracksAtCells
    cluster: Array
    cluster_event: Array
    noise_shares: Array
    events: int
    min_blur: float
    prior_centre: Array
    prior_width: Array

    def __call__(self, values: Array) -> float:
        """Return Σ over the clusters of log(exp(μ) − 1), minus Σ μ over all cells, with priors."""
        noise = np.exp(values[_NOISE])
        expected = self._expected(values, self._signal(self.on_cluster, values))
        fired = np.sum(expected + np.log(-np.expm1(-expected)))
        total = self._signal(self.on_sensor, values).sum() + self.events * noise.sum()
        pulls = (values - self.prior_centre) / self.prior_width
        return float(fired - total - np.log1p(pulls**2).sum())

    def fit(self, start: Array, free: Sequence[int]) -> CellFit:
        """Maximise the likelihood over the `free` terms.

        Each step is Newton's, with the covariance of the events' gradients as the information.
        """
        values = start
        height = self(values)
        for _ in range(_MAX_ITERATIONS):
            gradient, information = self._gradient(values)
            at_limit = self._limited(values + 1e-6 * np.sign(gradient)) == values
            moving = [term for term in free if not at_limit[term]]
            step = np.zeros(len(Term))
            step[moving] = _inverse(information[np.ix_(moving, moving)]) @ gradient[moving]
            step /= max(1, abs(step[_LOGARITHMS]).max() / _MAX_LOG_STEP)
            previous = height
            values, height = self._best_along(values, height, step)
            if height - previous < _CONVERGED_GAIN:
                break
        return CellFit(values, information, height)

    def _best_along(self, values: Array, height: float, step: Array) -> tuple[Array, float]:
        """Return the best values and log-likelihood among the step's halves or its doubles."""
        best = values
        factor = 2.0
        for attempt in range(_MAX_RESCALINGS):
            trial = self._limited(values + step)
            trial_height = self(trial)
            if trial_height > height:
                best = trial
                height = trial_height
                if factor < 1 or abs(step[_LOGARITHMS]).max() > _MAX_LOG_STEP / 2:
                    break
            elif attempt == 0:
                factor = 0.5
            elif factor > 1:
                break
            step = factor * step
        return best, height

    def _limited(self, values: Array) -> Array:
        """Return the values within their limits."""
        limited = values.copy()
        blurs = [Term.LOG_BLUR_X, Term.LOG_BLUR_Y]
        limited[blurs] = limited[blurs].clip(math.log(self.min_blur))
        margins = [Term.MARGIN_X, Term.MARGIN_Y]
        limited[margins] = limited[margins].clip(
            -_MAX_MARGIN * self.pitch, _MAX_MARGIN * self.pitch
        )
        scales = [Term.SCALE_X, Term.SCALE_Y]
        limited[scales] = limited[scales].clip(_MIN_SCALE - 1, 1 / _MIN_SCALE - 1)
        limited[Term.LOG_RATE] = min(limited[Term.LOG_RATE], _MAX_LOG_RATE)
        return limited

    def _expected(self, values: Array, signal: Array) -> Array:
        """Return μ of each cluster, from the `signal` of the tracks near it."""
        noise = np.exp(values[_NOISE]) @ self.noise_shares
        return np.asarray(noise + np.bincount(self.cluster, signal, len(noise)))

    def _signal(self, tracks: TracksAtCells, values: Array) -> Array:
        """Return rate · P for each track and its block."""
        signal = np.full(len(tracks.event), math.exp(values[Term.LOG_RATE]))
        for axis in self.axes:
            signal *= self._borders(tracks, values, axis).inside
        return signal

    def _borders(self, tracks: TracksAtCells, values: Array, axis: int) -> _Borders:
        position = tracks.position[axis] + values[_MOVES] @ tracks.moves[:, axis]
        blur = math.exp(values[Term.LOG_BLUR_X + axis]) * tracks.relative_blur
        margin = values[Term.MARGIN_X + axis]
        return _Borders.of(position, tracks.cells[axis], self.pitch[axis], margin, blur)

    def _signal_gradient(self, tracks: TracksAtCells, values: Array) -> Array:
        """Return `[term, track]`: the derivatives of `_signal`. That by the rate is the signal."""
        rate = math.exp(values[Term.LOG_RATE])
        borders = {axis: self._borders(tracks, values, axis) for axis in self.axes}
        inside = {axis: each.inside for axis, each in borders.items()}
        gradient = np.zeros((len(Term), len(tracks.event)))
        for axis, each in borders.items():
            others = rate * inside.get(1 - axis, 1.0)
            density = others * each.sign * np.exp(-0.5 * each.pulls**2) / math.sqrt(2 * math.pi)
            gradient[_MOVES] += density.sum(axis=0) / each.blur * tracks.moves[:, axis]
            gradient[Term.MARGIN_X + axis] = (each.sign * density).sum(axis=0) / each.blur
            gradient[Term.LOG_BLUR_X + axis] = -(density * each.pulls).sum(axis=0)
            gradient[Term.LOG_RATE] = others * inside[axis]
        return gradient

    def _gradient(self, values: Array) -> tuple[Array, Array]:
        """Return the gradient of the log-likelihood, and the information matrix."""
        on_cluster = self._signal_gradient(self.on_cluster, values)
        on_sensor = self._signal_gradient(self.on_sensor, values)
        weights = -1 / np.expm1(-self._expected(values, on_cluster[Term.LOG_RATE]))
        on_cluster *= weights[self.cluster]
        by_event = np.empty((len(Term), self.events))
        for term in Term:
            gain = np.bincount(self.on_cluster.event, on_cluster[term], self.events)
            by_event[term] = gain - np.bincount(self.on_sensor.event, on_sensor[term], self.events)
        for term, shares in zip(list(Term)[_NOISE], self.noise_shares, strict=True):
            gain = np.bincount(self.cluster_event, weights * shares, self.events)
            by_event[term] = math.exp(values[term]) * (gain - 1)
        distance = values - self.prior_centre
        stiffness = 2 / (self.prior_width**2 + distance**2)
        gradient = by_event.sum(axis=1) - stiffness * distance
        return gradient, by_event @ by_event.T + np.diag(stiffness)


class _Borders(NamedTuple):
    """The borders of blocks of cells along one axis: P = Σ over them of sign · Φ(pull).

    `pulls[border, track]` is the track's distance from a border over its `blur`, and `sign` is 1
    where an efficient area begins.
    """

    pulls: Array
    sign: Array
    blur: Array

    @classmethod
    def of(
        cls, position: Array, cells: Array, pitch: float, margin: float, blur: Array
    ) -> _Borders:
        """Return the block's two ends, and the gap or overlap at the nearest inner border."""
        distances = [position + margin, position - cells * pitch - margin]
        if (cells > 1).any():
            from_inner = position - pitch * np.rint(position / pitch).clip(1, cells - 1)
            # A block of one cell has no inner border, so it is put far away.
            from_inner[cells == 1] = 1e9
            distances += [from_inner + margin, from_inner - margin]
        sign = np.resize([1.0, -1.0], len(distances))[:, None]
        return cls(np.array(distances) / blur, sign, blur)

    @property
    def inside(self) -> Array:
        """P for each track."""
        return np.asarray((self.sign * scipy.special.ndtr(self.pulls)).sum(axis=0).clip(0))


def covariance_of(fit: CellFit, free: Sequence[int]) -> Array:
    """Return the covariance of all terms if only these are free."""
    covariance = np.zeros_like(fit.information)
    covariance[np.ix_(free, free)] = _inverse(fit.information[np.ix_(free, free)])
    return covariance


def _inverse(matrix: Array) -> Array:
    """Return the inverse of an information matrix whose terms have very different units."""
    units = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    return np.asarray(np.linalg.inv(matrix / units + 1e-10 * np.eye(len(matrix))) / units)
