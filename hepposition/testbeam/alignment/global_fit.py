"""The global fit of the alignment, with each track's own parameters eliminated as in Millepede.

The normal equations are Σ Jᵀ W J and Σ Jᵀ W y, with the weight matrix W of the track fit. Tracks do
not determine where the whole telescope stands, nor whether it is sheared or twisted. The reference
plane fixes the position. The beam fixes shear and twist: its mean direction is taken from the
set-up, and its tracks do not spiral about its axis.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector.geometry import to_beam_frame
from hepposition.testbeam.alignment.parameters import Derivatives, Parameter
from hepposition.testbeam.tracking.batches import FitArrays
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks, line_design
from hepposition.testbeam.tracking.layout import TelescopeLayout, station_of, stations_of
from hepposition.testbeam.tracking.model import TrackModel
from hepposition.testbeam.tracking.validity import independent_directions

# So many tracks are fitted at a time, which bounds the memory of their weight matrices.
_BATCH = 4000
# A track is left out if its slope lies beyond so many rms, or its χ² above so many times the
# median. It is a hard scatter or a chance match, and a few of those would decide z and the twist.
_MAX_SLOPE_SIGMAS = 4.0
_MAX_CHI2_OVER_MEDIAN = 10.0
# A parameter stays as it is if its uncertainty would be larger than this, in µm or degrees.
_MAX_OFFSET_ERROR = 1e4
_MAX_Z_ERROR = 500.0
_MAX_ANGLE_ERROR = 0.5


class Solution(NamedTuple):
    """The fitted step of some parameters, in µm and degrees, and its covariance."""

    parameters: list[Parameter]
    step: Array
    covariance: Array

    @classmethod
    def empty(cls) -> Solution:
        return cls([], np.empty(0), np.empty((0, 0)))

    @property
    def uncertainties(self) -> dict[Parameter, float]:
        return dict(zip(self.parameters, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def chi2_decrease(self) -> float:
        return float(self.step @ np.linalg.solve(self.covariance, self.step))


class NormalEquations(NamedTuple):
    """The linear system `matrix` · step = `vector` for these parameters."""

    parameters: Sequence[Parameter]
    matrix: Array
    vector: Array

    def solve(self, wanted: Sequence[Parameter]) -> Solution:
        """Solve for the wanted parameters, without those that the tracks do not determine."""
        free = list(wanted)
        while free:
            limits = np.array([_max_error(parameter) for parameter in free])
            units = np.outer(limits, limits)
            # A weak prior, far wider than the limits, keeps the matrix invertible.
            covariance = np.linalg.inv(self.block(free, free) * units + 1e-3 * np.eye(len(free)))
            variances = abs(np.diag(covariance))
            if variances.max() <= 1:
                covariance *= units
                return Solution(free, covariance @ self.vector[self._indices(free)], covariance)
            del free[variances.argmax()]
        return Solution.empty()

    def after(self, steps: Mapping[Parameter, float]) -> NormalEquations:
        """Return the equations that remain after these steps have been taken."""
        change = self.block(self.parameters, list(steps)) @ np.array(list(steps.values()))
        return self._replace(vector=self.vector - change)

    def block(self, rows: Sequence[Parameter], columns: Sequence[Parameter]) -> Array:
        """Return the part of `matrix` that belongs to these parameters."""
        return np.asarray(self.matrix[np.ix_(self._indices(rows), self._indices(columns))])

    def _indices(self, parameters: Sequence[Parameter]) -> Array:
        return np.array([self.parameters.index(parameter) for parameter in parameters], int)


def _max_error(parameter: Parameter) -> float:
    if parameter.is_angle:
        return _MAX_ANGLE_ERROR
    return _MAX_Z_ERROR if parameter.key == "z" else _MAX_OFFSET_ERROR


def normal_equations(
    model: TrackModel,
    hits: TrackHits,
    parameters: Sequence[Parameter],
    in_fit: Array,
    by_beam: Sequence[Parameter] = (),
    directions: Sequence[int] = (0, 1),
) -> NormalEquations:
    """Sum the normal equations over tracks that are fitted to the stations `in_fit`.

    The beam's direction also constrains the parameters `by_beam`, in these `directions`.
    """
    parameters = sorted(parameters, key=lambda parameter: parameter.plane)
    layout = model.layout
    station = stations_of(layout, np.array([parameter.plane for parameter in parameters]))
    measured = layout.measures & in_fit[:, None]
    derivatives = {
        station_of(layout, plane): Derivatives(model.setup, list(group))
        for plane, group in itertools.groupby(parameters, lambda parameter: parameter.plane)
    }
    from_beam_frame = to_beam_frame(model.setup).T

    def jacobian_at(intercepts: Array, slopes: Array) -> Array:
        """Return `[parameter, axis, track]`: J in the parameter's own station."""
        direction = from_beam_frame @ np.vstack([slopes, np.ones(slopes.shape[1])])
        parts = [each.at(intercepts[:, at].T, direction) for at, each in derivatives.items()]
        return np.concatenate(parts)

    # Correlated hit errors make a residual grow with the slope, as a wrong z of a telescope plane
    # does. In such a direction, z is therefore fitted with the beam's mean slope.
    independent = independent_directions(model)[:, None]
    is_telescope_z = np.array([p.key == "z" for p in parameters]) & (layout.layer[station] >= 0)

    is_by_beam = np.array([parameter in by_beam for parameter in parameters])
    slope_weights = {
        direction: weights
        for direction, weights in _slope_weights(layout, measured).items()
        if direction in directions
    }
    beam_slope = np.zeros(2) if model.setup.alignment.offsets else model.slope

    matrix = np.zeros((len(parameters), len(parameters)))
    vector = np.zeros(len(parameters))
    for start in range(0, len(hits.position), _BATCH):
        batch = TrackHits(*(each[start : start + _BATCH] for each in hits))
        fitted = fit_tracks(layout, model.kinks, batch, in_fit=in_fit, weights=True)
        # The incoming slope is not correlated with the residuals, as a local slope would be.
        slopes = fitted.line[:, 2:].T
        # The derivatives are taken on a straight line. At the hits themselves, the hits' errors
        # would seem to determine the shear and the twist.
        on_line = batch.position - fitted.deviation
        intercepts = np.where(measured & np.isfinite(on_line), on_line, fitted.predicted)
        jacobian = jacobian_at(intercepts, slopes)
        if is_telescope_z.any() and not independent.all():
            usable_slopes = np.where(independent, slopes, model.slope[:, None])
            jacobian[is_telescope_z] = jacobian_at(intercepts, usable_slopes)[is_telescope_z]
        in_beam = (abs(slopes.T - model.slope) <= _MAX_SLOPE_SIGMAS * model.divergence).all(axis=1)
        is_outlier = fitted.chi2 > _MAX_CHI2_OVER_MEDIAN * max(np.median(fitted.chi2), 1)
        jacobian[:, :, ~in_beam | is_outlier] = 0
        _accumulate(fitted, jacobian, station, matrix, vector)
        if not is_by_beam.any():
            continue
        # Each track's slope is one more measurement, with the divergence as its uncertainty.
        for direction, weights in slope_weights.items():
            divergence = model.divergence[direction]
            own_weights = np.where(is_by_beam[:, None], weights[station], 0) / divergence
            effect = np.einsum("pa,pat->pt", own_weights, jacobian)
            residual = np.where(in_beam, slopes[direction] - beam_slope[direction], 0)
            matrix += effect @ effect.T
            vector += effect @ residual / divergence
    return NormalEquations(parameters, matrix, vector)


def _slope_weights(layout: TelescopeLayout, measured: Array) -> dict[int, Array]:
    """Return `[station, axis]` for each measured direction: the hits' weights in a line's slope."""
    design = (line_design(layout) * measured[:, :, None]).reshape(-1, 4)
    first_end, last_end = np.split(np.linalg.pinv(design, rtol=0.01), 2)
    weights = ((last_end - first_end) / np.ptp(layout.origin[:, 2])).reshape(2, -1, 2)
    return {at: own for at, own in enumerate(weights) if abs(own).sum() > 0.1 * abs(weights).sum()}


def _accumulate(
    fitted: FitArrays, jacobian: Array, station: Array, matrix: Array, vector: Array
) -> None:
    """Add Jᵀ W J and Jᵀ W y. A parameter's column of J has only its own station's two rows."""
    deviation = np.moveaxis(fitted.deviation, 0, -1)
    weights = np.moveaxis(fitted.weights, 0, -1).reshape(*deviation.shape[:2], *deviation.shape)
    groups = {own: np.flatnonzero(station == own) for own in np.unique(station)}
    columns = {own: jacobian[at] for own, at in groups.items()}
    for own, at in groups.items():
        transposed = columns[own].reshape(len(at), -1)
        vector[at] += transposed @ np.einsum("ajbt,jbt->at", weights[own], deviation).ravel()
        for other, other_at in groups.items():
            if other > own:
                continue
            weighted = np.einsum("abt,qbt->qat", weights[own, :, other], columns[other])
            block = transposed @ weighted.reshape(len(other_at), -1).T
            matrix[np.ix_(at, other_at)] += block
            if other != own:
                matrix[np.ix_(other_at, at)] += block.T
