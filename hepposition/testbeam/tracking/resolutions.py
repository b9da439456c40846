"""Each plane's resolution and the scattering, fitted together to the tracks' residuals.

A hit's error moves neighbouring residuals in opposite ways, and a kink does not. So the widths and
shapes of all the residuals tell the two apart, tails included, with no momentum needed.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.testbeam.tracking import moments
from hepposition.testbeam.tracking.assumptions import Assumptions, like_priors
from hepposition.testbeam.tracking.ensemble import REPLICAS, Estimate, FitVariations
from hepposition.testbeam.tracking.error_model import (
    KINK_SIZES,
    SHAPE,
    SLOW,
    ErrorModel,
    share_within_cut,
)
from hepposition.testbeam.tracking.layout import TelescopeLayout, inner_nodes
from hepposition.testbeam.tracking.materials import materials_of
from hepposition.testbeam.tracking.moments import CharacteristicFunctions, LeastSquares

MIN_TRACKS = 50
# Tracks through the same planes are analysed together. Beside the commonest such set, those count
# that have this share of its tracks or a plane that it lacks, up to this many.
_COMMON, _MOST_PATTERNS = 0.2, 6
# A simpler model is a possible one unless it raises the χ² by more than this.
_EXCLUDED = 15.0
# A kink's weight is that of the angles within so many rms. The fit treats larger ones itself.
_WEIGHTED_CORE = 4.5
# No weight rests on a variance that is a smaller share than this of what it might be.
_LEAST = 0.01
# Nor on an error below this, in µm, which the track fit's digits could not hold. Residuals vanish
# where all tracks pass through one row of pixels.
_FINEST = 0.05
# The variances of sensors of one kind agree within about this share.
_LIKE_VARIANCES = 0.1
# Without any residual, the scattering angle may be anything up to this, in rad.
_LARGEST_ANGLE = 0.01
# So many tracks give the residuals' widths, which bound the parameters, to 1 %.
_FOR_BOUNDS = 5000


@dataclass(frozen=True)
class ResolutionFit:
    """The telescope's fitted errors and scattering. Uncertainties are found when asked for."""

    error_model: ErrorModel
    assumptions: Assumptions
    statistics: CharacteristicFunctions
    priors: Sequence[moments.Prior]
    air_is_off: bool
    upper: Array

    def _solver(
        self, without: Array | None = None, statistics: CharacteristicFunctions | None = None
    ) -> LeastSquares:
        error_model, layout = self.error_model, self.error_model.layout
        free, signed = np.ones(error_model.count, bool), np.zeros(error_model.count, bool)
        free[error_model.hits[~(layout.measures & (layout.layer >= 0)[:, None])]] = False
        free[error_model.groups[0]] = not self.air_is_off
        free[[] if without is None else without] = False
        signed[error_model.hits[:, :, SHAPE]] = signed[error_model.groups] = True
        return LeastSquares(statistics or self.statistics, self.priors, free, signed)

    @cached_property
    def solution(self) -> tuple[Array, float]:
        """The fitted parameters, and their χ²."""
        return self._solver().solve(self.statistics.values)

    @property
    def best(self) -> Array:
        return self.solution[0]

    @cached_property
    def variations(self) -> FitVariations:
        """The fit repeated on fluctuated statistics, with moved priors and with other models."""
        error_model, statistics, solver = self.error_model, self.statistics, self._solver()
        best, chi2 = solver.solve(statistics.values)
        expected = statistics.design @ best
        replicas = [solver.solve(expected + draw) for draw in statistics.draws(REPLICAS, 0)]
        steps = np.eye(len(self.priors))[[prior.varied for prior in self.priors]]
        moved = [
            solver.solve(statistics.values, sign * step)[0] for step in steps for sign in (-1, 1)
        ]
        if self.air_is_off:
            air = np.eye(error_model.count)[error_model.groups[0]]
            moved += [best, solver.solve(statistics.values - statistics.design @ air)[0] + air]
        others = []
        for tails in (
            error_model.kinks[SLOW],
            error_model.kinks[1:],
            error_model.hits[:, :, SHAPE + 1 :],
        ):
            values, own = self._solver(without=tails).solve(statistics.values)
            others += [values] if own < chi2 + _EXCLUDED else []
        for level in (0, moments.DOUBLINGS - 1):
            fewer = statistics.where(statistics.level != level)
            others.append(self._solver(statistics=fewer).solve(fewer.values)[0])
        values = np.array([best, *(each for each, _ in replicas), *moved, *others])
        # The replicas are drawn about the best fit, so their priors pull as much as the data's.
        return FitVariations(
            values, len(moved) // 2, chi2 / max(float(np.mean([own for _, own in replicas])), 1)
        )

    def resolution(self, station: int, axis: int) -> Estimate:
        """Return the reduced rms of a telescope plane's error, in µm."""
        return self.variations.estimate(
            lambda v: self.error_model.of_hit(station, axis, v).reduced_rms()
        )

    def angle(self) -> Estimate:
        """Return the width of the whole scattering angle's core in rad, as Highland's is meant."""
        return self.variations.estimate(
            lambda values: self.error_model.of_angle(values).core_width()
        )

    def refined(self) -> ErrorModel:
        """Return the components with the fitted widths and shares as their scales."""
        error_model, layout, scale = (
            self.error_model,
            self.error_model.layout,
            self.error_model.hit_scale.copy(),
        )
        least = math.sqrt(_LEAST) * np.minimum(self.upper, layout.pitch / math.sqrt(12))
        least = np.maximum(least, _FINEST)
        for row in map(tuple, np.argwhere(layout.measures & (layout.layer >= 0)[:, None])):
            scale[row] = max(
                error_model.of_hit(row[0], row[1], self.best).reduced_rms()[0], least[row]
            )
        scale = np.where(np.isfinite(self.assumptions.known), self.assumptions.known, scale)
        materials = error_model.materials
        core = float(self.best[error_model.kinks] @ share_within_cut(KINK_SIZES))
        shares = core * materials.shares + self.best[error_model.groups] @ materials.groups
        shares = np.maximum(shares, max(core, 1e-6) * 0.1 * materials.shares)
        shares /= shares[inner_nodes(layout)].sum() or 1.0
        angle = float(error_model.of_angle(self.best).reduced_rms(_WEIGHTED_CORE)[0])
        angle = max(
            angle, math.sqrt(_LEAST) * least[layout.measures].min() / max(np.ptp(layout.node_s), 1)
        )
        return dataclasses.replace(error_model, hit_scale=scale, angle=angle, shares=shares)


def initial_error_model(
    setup: Setup, layout: TelescopeLayout, hit_scale: Array, angle: float
) -> ErrorModel:
    """Return components with these first guesses, in µm and rad."""
    materials = materials_of(setup, layout)
    return ErrorModel(layout, materials, hit_scale, angle, materials.shares)


def kinks_of(error_model: ErrorModel) -> Array:
    """Return each node's variance of the scattering angle, in rad²."""
    return error_model.angle**2 * error_model.shares


def patterns_of(layout: TelescopeLayout, position: Array) -> list[tuple[Array, Array]]:
    """Return the common sets of telescope stations that have hits, each with its tracks."""
    has = np.isfinite(position[:, :, 0]) & (layout.layer >= 0)
    key = has @ np.random.default_rng(0).random(has.shape[1])
    _, first, which, counts = np.unique(
        key.round(9), return_index=True, return_inverse=True, return_counts=True
    )
    found, covered = list[tuple[Array, Array]](), np.zeros(has.shape[1], bool)
    for at in np.argsort(-counts, kind="stable"):
        new = (has[first[at]] & ~covered).any()
        if not found or (
            counts[at] >= MIN_TRACKS and (new or counts[at] >= _COMMON * counts.max())
        ):
            found.append((has[first[at]], np.flatnonzero(which == at)))
            covered |= has[first[at]]
    return found[:_MOST_PATTERNS]


def _design(error_model: ErrorModel, sums: Sequence[Array], at: int, t: Array) -> Array:
    return error_model.terms(sums[at], error_model.levers(sums[at])).design(t, error_model.count)


def fit_resolutions(
    setup: Setup, error_model: ErrorModel, position: Array, deviation: Array
) -> ResolutionFit:
    """Fit the tracks' `TrackHits.position` and `Fitted.deviation`.

    The scales of `error_model` need only be near, so a few rounds with `refined` settle it.
    """
    layout, parts = error_model.layout, list[CharacteristicFunctions]()
    upper, angles = layout.pitch.copy(), []
    for stations, tracks in patterns_of(layout, position):
        weights = moments.weight_matrix(
            layout, kinks_of(error_model), error_model.hit_scale**2, stations
        )
        if not (sums := moments.residuals_of(layout, weights, stations)):
            continue
        flat = np.reshape(sums, (len(sums), -1))
        residuals = flat @ deviation.reshape(len(deviation), -1).T.take(tracks, axis=1)
        first = residuals[:, :_FOR_BOUNDS]
        widths = moments.width_of(first - np.median(first, axis=1, keepdims=True))
        with np.errstate(divide="ignore"):
            bounds = (widths[:, None] / abs(flat)).min(axis=0).reshape(-1, 2)
            levers = [
                math.sqrt(error_model.shares @ error_model.levers(each) ** 2) for each in sums
            ]
            angles += list(widths / levers)
        upper = np.where(
            np.isfinite(bounds), bounds if not parts else np.minimum(upper, bounds), upper
        )
        parts.append(CharacteristicFunctions.of(residuals, partial(_design, error_model, sums)))
    assumptions = Assumptions.of(setup, layout, error_model.materials)
    upper = np.minimum(upper, 100 * layout.pitch)
    priors = assumptions.priors(error_model, upper, min([*angles, _LARGEST_ANGLE]))
    statistics = (
        CharacteristicFunctions.joined(parts)
        if parts
        else CharacteristicFunctions.none(error_model.count)
    )
    return _pooled(
        ResolutionFit(error_model, assumptions, statistics, priors, not setup.telescope.air, upper)
    )


def _pooled(fit: ResolutionFit) -> ResolutionFit:
    """Return the fit with like inner planes held near each other, as far as the data agree.

    Sensors of one kind differ by a few per cent, which is less than the tracks can tell in the
    second plane from each end. The plane that differs most is let go until the χ² accepts it.
    """
    error_model, layer = fit.error_model, fit.error_model.layout.layer
    for group in (group for group in fit.assumptions.alike if group not in fit.assumptions.equal):
        inner = [member for member in group if layer[member[0]] not in (0, layer.max())]
        while len(inner) > 1:
            priors = like_priors(error_model, inner, _LIKE_VARIANCES, varied=True)
            held = dataclasses.replace(fit, priors=[*fit.priors, *priors])
            if held.solution[1] < fit.solution[1] + _EXCLUDED / 2 + len(inner):
                fit = held
                break
            del inner[int(np.argmax([abs(prior.row @ fit.best) for prior in priors]))]
    return fit
