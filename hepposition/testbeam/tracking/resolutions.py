"""Each plane's resolution and the scattering, fitted together to the tracks' residuals.

A hit's error moves neighbouring residuals in opposite directions, and a kink does not. So the
widths and shapes of all residuals separate the two, tails included, and no momentum is needed.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.testbeam.tracking.assumptions import Assumptions, agreement_priors
from hepposition.testbeam.tracking.ensemble import REPLICAS, Estimate, FitVariations
from hepposition.testbeam.tracking.error_model import (
    CORE_SHAPE,
    KINK_SIZES,
    SLOW_PARTICLES,
    ErrorModel,
    share_within_cut,
)
from hepposition.testbeam.tracking.layout import TelescopeLayout, axes_where, inner_nodes
from hepposition.testbeam.tracking.least_squares import LeastSquares, LeastSquaresSolution, Prior
from hepposition.testbeam.tracking.materials import materials_of
from hepposition.testbeam.tracking.moments import LEVELS, CharacteristicFunctions, width_of
from hepposition.testbeam.tracking.residuals import sensitive_residuals
from hepposition.testbeam.tracking.shared_errors import shared_errors
from hepposition.testbeam.tracking.walls import arrangements

# Fewer tracks give a width to no better than 10 %.
MIN_TRACKS = 50
# A hit pattern is fitted if it has this share of the commonest one's tracks, or adds a plane.
_COMMON_PATTERN = 0.2
# Each pattern slows the fit, and rare ones add little.
_MOST_PATTERNS = 6
# A simpler model is possible unless it raises the χ² by more than this.
_EXCLUDING_CHI2 = 15.0
# The set-up lacks material if walls lower the χ² by more than this. It is the 95 % quantile for
# their three degrees of freedom. Chance reaches it far more rarely, because walls cannot be
# negative, and because the points' added variance lowers every χ².
_WALLS_CHI2 = 7.8
# The points are nearly dependent, so a good fit has a χ² of less than this for each.
_CHI2_PER_POINT = 0.5
# Another arrangement of the walls is possible unless it raises the χ² by more than this.
_ARRANGEMENT_CHI2 = 1.0
# A kink's weight comes from the angles within this many rms. The track fit handles larger ones.
_KINK_CORE = 4.5
# No weight rests on an error that is less than this share of what it might be.
_LEAST_SHARE = 0.1
# Nor does it rest on an error below this, in µm, which the track fit's precision could not hold.
# Residuals vanish where all tracks pass through one row of pixels.
_LEAST_ERROR = 0.05
# The variances of sensors of one kind agree within about this share.
_LIKE_VARIANCES = 0.1
# Without any residual, the scattering angle may be anything up to this, in rad.
_LARGEST_ANGLE = 0.01
# No hit is wrong by more than this many pitches.
_LARGEST_ERROR = 100
# This many tracks give the residuals' widths, which bound the parameters, to 1 %.
_TRACKS_FOR_BOUNDS = 5000


@dataclass(frozen=True)
class ResolutionFit:
    """The telescope's fitted hit errors and scattering. Uncertainties are computed on demand.

    Attributes
    ----------
    measured, design
        The data, and their linear model `[point, parameter]`.
    largest_errors
        `[station, axis]`: the rms in µm with which one plane would explain a residual alone.
    has_walls
        Whether the fit includes material that the set-up lacks.
    """

    error_model: ErrorModel
    assumptions: Assumptions
    measured: CharacteristicFunctions
    design: Array
    priors: Sequence[Prior]
    air_is_off: bool
    largest_errors: Array
    has_walls: bool = False

    @cached_property
    def solution(self) -> LeastSquaresSolution:
        """The best fit."""
        return self._solver().solve(self.measured.values)

    @cached_property
    def variations(self) -> FitVariations:
        """The fit repeated on fluctuated data, with moved priors and with other models."""
        solver = self._solver()
        best = self.solution.parameters
        # The replicas are drawn about the best fit, so their priors pull as much as the data's.
        toy_data = self.design @ best + self.measured.fluctuations(REPLICAS, seed=0)
        replicas = [solver.solve(values) for values in toy_data]
        expected_chi2 = max(float(np.mean([replica.chi2 for replica in replicas])), 1)
        moved = self._with_moved_priors(solver)
        rows = [best, *(replica.parameters for replica in replicas), *moved, *self._other_models()]
        return FitVariations(np.array(rows), len(moved) // 2, self.solution.chi2 / expected_chi2)

    def resolution(self, station: int, axis: int) -> Estimate:
        """Return the reduced rms of a telescope plane's error, in µm."""
        return self.variations.estimate(
            lambda values: self.error_model.hit_distribution(station, axis, values).reduced_rms()
        )

    def angle(self) -> Estimate:
        """Return the core width of the total scattering angle in rad, as Highland defines it."""
        return self.variations.estimate(
            lambda values: self.error_model.angle_distribution(values).core_width()
        )

    def refined(self) -> ErrorModel:
        """Return the error model with the fitted widths and shares as its scales."""
        model = self.error_model
        layout = model.layout
        best = self.solution.parameters

        possible = np.minimum(self.largest_errors, layout.pitch / math.sqrt(12))
        least = np.maximum(_LEAST_SHARE * possible, _LEAST_ERROR)
        scale = model.hit_scale.copy()
        for at in axes_where(layout.telescope_axes):
            fitted = model.hit_distribution(at.station, at.axis, best).reduced_rms()[0]
            scale[at] = max(fitted, least[at])
        scale = np.where(np.isfinite(self.assumptions.given), self.assumptions.given, scale)

        nominal = model.materials.shares
        total = float(best[model.kink_parameters] @ share_within_cut(KINK_SIZES))
        shares = total * nominal + best[model.material_parameters] @ model.materials.groups
        shares += best[model.wall_parameters] @ model.walls.as_nodes
        shares = np.maximum(shares, max(total, 1e-6) * _LEAST_SHARE * nominal)
        shares /= shares[inner_nodes(layout)].sum() or 1.0

        angle = float(model.angle_distribution(best).reduced_rms(_KINK_CORE)[0])
        length = max(np.ptp(layout.node_s), 1)
        angle = max(angle, _LEAST_SHARE * least[layout.measures].min() / length)
        return dataclasses.replace(model, hit_scale=scale, angle=angle, shares=shares)

    def _solver(self, *, fixed: Array | None = None, used: Array | None = None) -> LeastSquares:
        """Return the solver that keeps the `fixed` parameters at 0 and fits the `used` points."""
        model = self.error_model
        free = np.ones(model.parameter_count, bool)
        free[model.hit_parameters[~model.layout.telescope_axes]] = False
        free[model.material_parameters[0]] = not self.air_is_off
        free[model.wall_parameters] = self.has_walls
        if fixed is not None:
            free[fixed] = False
        signed = np.zeros(model.parameter_count, bool)
        signed[model.hit_parameters[:, :, CORE_SHAPE]] = True
        signed[model.material_parameters] = True
        signed[model.shared_parameters[1:]] = True
        return LeastSquares(
            self.measured, self.design, self.priors, free=free, signed=signed, used=used
        )

    def _with_moved_priors(self, solver: LeastSquares) -> list[Array]:
        """Return pairs of fits, each with one prior moved down and up by its width."""
        values = self.measured.values
        shifts = np.eye(len(self.priors))[[prior.is_systematic for prior in self.priors]]
        fits = [solver.solve(values, sign * each).parameters for each in shifts for sign in (-1, 1)]
        if self.air_is_off:
            # The air may be there all the same. This pair has none of it, and all of it.
            model = self.error_model
            air = np.eye(model.parameter_count)[model.material_parameters[0]]
            with_air = solver.solve(values - self.design @ air).parameters + air
            fits += [self.solution.parameters, with_air]
        return fits

    def _other_models(self) -> list[Array]:
        """Return the fits with fewer tails that the data allow, and fits to fewer values of t."""
        model = self.error_model
        slow_particles = model.kink_parameters[SLOW_PARTICLES]
        kink_tails = model.kink_parameters[1:]
        hit_tails = model.hit_parameters[:, :, CORE_SHAPE + 1 :]
        fits = []
        for tails in (slow_particles, kink_tails, hit_tails):
            simpler = self._solver(fixed=tails).solve(self.measured.values)
            if simpler.chi2 < self.solution.chi2 + _EXCLUDING_CHI2:
                fits.append(simpler.parameters)
        for level in (0, LEVELS - 1):
            solver = self._solver(used=self.measured.level != level)
            fits.append(solver.solve(self.measured.values).parameters)
        return fits + self._other_walls()

    def _other_walls(self) -> list[Array]:
        """Return the fits with other arrangements of the walls that the data allow.

        Walls that are not significant may be there all the same. If there are walls, the tracks
        leave open where exactly they stand.
        """
        model = self.error_model
        if not model.wall_parameters.size:
            return []
        if not self.has_walls:
            return [dataclasses.replace(self, has_walls=True).solution.parameters]
        fits = []
        for is_kept in arrangements(model.layout, model.walls):
            solver = self._solver(fixed=model.wall_parameters[~is_kept])
            fits.append(solver.solve(self.measured.values))
        limit = min(fit.chi2 for fit in fits) + _ARRANGEMENT_CHI2
        return [fit.parameters for fit in fits if fit.chi2 < limit]


class HitPattern(NamedTuple):
    """A mask of the telescope's `stations` with a hit, and the indices of such `tracks`."""

    stations: Array
    tracks: Array


def initial_error_model(
    setup: Setup, layout: TelescopeLayout, hit_scale: Array, angle: float
) -> ErrorModel:
    """Return an error model with these first guesses, in µm and rad."""
    materials = materials_of(setup, layout)
    return ErrorModel(layout, materials, hit_scale, angle, materials.shares)


def patterns_of(layout: TelescopeLayout, position: Array) -> list[HitPattern]:
    """Return the common hit patterns in `TrackHits.position`, the commonest first."""
    has_hit = np.isfinite(position[:, :, 0]) & layout.in_telescope
    # A sum of random weights identifies a pattern, and sorts faster than rows do.
    key = has_hit @ np.random.default_rng(0).random(len(layout.plane))
    _, first_track, pattern_of_track, counts = np.unique(
        key.round(9), return_index=True, return_inverse=True, return_counts=True
    )
    patterns: list[HitPattern] = []
    covered = np.zeros(len(layout.plane), bool)
    for at in np.argsort(-counts, kind="stable"):
        stations = has_hit[first_track[at]]
        is_useful = (stations & ~covered).any() or counts[at] >= _COMMON_PATTERN * counts.max()
        if not patterns or (counts[at] >= MIN_TRACKS and is_useful):
            patterns.append(HitPattern(stations, np.flatnonzero(pattern_of_track == at)))
            covered |= stations
    return patterns[:_MOST_PATTERNS]


def fit_resolutions(
    setup: Setup, model: ErrorModel, position: Array, deviation: Array
) -> ResolutionFit:
    """Fit the error model to the tracks' `TrackHits.position` and `FitArrays.deviation`.

    The scales of `model` need only be roughly right. A few rounds with `refined` settle them.
    """
    model = dataclasses.replace(model, shared_errors=shared_errors(model, position))
    layout = model.layout
    parts: list[CharacteristicFunctions] = []
    designs = []
    largest_errors = layout.pitch
    largest_angle = _LARGEST_ANGLE
    for pattern in patterns_of(layout, position):
        sums = sensitive_residuals(model, pattern.stations)
        if not sums:
            continue
        coefficients = np.reshape(sums, (len(sums), -1))
        deviations = deviation.reshape(len(deviation), -1).T.take(pattern.tracks, axis=1)
        residuals = coefficients @ deviations
        levers = [model.levers(each) for each in sums]

        # Neither one plane's error nor the scattering can be wider than a residual allows.
        sample = residuals[:, :_TRACKS_FOR_BOUNDS]
        widths = width_of(sample - np.median(sample, axis=1, keepdims=True))
        with np.errstate(divide="ignore"):
            bounds = (widths[:, None] / abs(coefficients)).min(axis=0).reshape(-1, 2)
            angles = widths / np.sqrt(np.square(levers) @ model.shares)
        tightest = np.minimum(largest_errors, bounds) if parts else bounds
        largest_errors = np.where(np.isfinite(bounds), tightest, largest_errors)
        largest_angle = min(largest_angle, angles.min())

        points = CharacteristicFunctions.of(residuals)
        parts.append(points)
        for row in np.unique(points.residual):
            terms = model.terms(sums[row], levers[row])
            designs.append(terms.design(points.t[points.residual == row], model.parameter_count))
    if not parts:
        parts = [CharacteristicFunctions.empty()]
        designs = [np.zeros((1, model.parameter_count))]

    largest_errors = np.minimum(largest_errors, _LARGEST_ERROR * layout.pitch)
    assumptions = Assumptions.of(setup, layout, model.materials)
    fit = ResolutionFit(
        error_model=model,
        assumptions=assumptions,
        measured=CharacteristicFunctions.joined(parts),
        design=np.concatenate(designs),
        priors=assumptions.priors(model, largest_errors, largest_angle),
        air_is_off=not setup.telescope.air,
        largest_errors=largest_errors,
    )
    return _with_walls_if_needed(fit)


def _with_walls_if_needed(fit: ResolutionFit) -> ResolutionFit:
    """Return the fit with like planes tied, and with walls if the data need them.

    Walls make the planes next to them look worse than the others. So both fits are compared with
    the same planes tied: those that may be tied if there are walls.
    """
    if not fit.error_model.wall_parameters.size:
        return _with_like_planes_tied(fit)
    with_walls = _with_like_planes_tied(dataclasses.replace(fit, has_walls=True))
    without = dataclasses.replace(with_walls, has_walls=False)
    # If something else spoils the fit, walls can lower its χ² by chance all the more.
    misfit = max(with_walls.solution.chi2 / len(fit.measured.values) / _CHI2_PER_POINT, 1)
    if without.solution.chi2 > with_walls.solution.chi2 + _WALLS_CHI2 * misfit:
        return with_walls
    return _with_like_planes_tied(fit)


def _with_like_planes_tied(fit: ResolutionFit) -> ResolutionFit:
    """Return the fit with like inner planes constrained to agree, as far as the data allow.

    Sensors of one kind differ by a few per cent. That is less than the tracks can measure in the
    second plane from each end. The plane that differs most is released until the χ² is acceptable.
    """
    model = fit.error_model
    for group in fit.assumptions.alike:
        if group in fit.assumptions.equal:
            continue
        inner = [member for member in group if not model.layout.is_outermost[member.station]]
        while len(inner) > 1:
            priors = agreement_priors(model, inner, _LIKE_VARIANCES, is_systematic=True)
            tied = dataclasses.replace(fit, priors=[*fit.priors, *priors])
            if tied.solution.chi2 < fit.solution.chi2 + _EXCLUDING_CHI2 / 2 + len(inner):
                fit = tied
                break
            differences = [abs(prior.row @ fit.solution.parameters) for prior in priors]
            del inner[int(np.argmax(differences))]
    return fit
