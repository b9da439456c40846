"""The global fit of the alignment, with each track's own parameters eliminated as in Millepede.

The normal equations are Σ Jᵀ W J and Σ Jᵀ W y, with W of the track fit. Tracks cannot tell where
the whole telescope stands, nor whether it is sheared or twisted. The reference plane fixes the
first, and the beam the other two: its mean direction is the set-up's, and it has no swirl.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector.geometry import to_beam_frame
from hepposition.testbeam.alignment.parameters import Derivatives, Parameter
from hepposition.testbeam.tracking.batches import FitArrays
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks, line_design
from hepposition.testbeam.tracking.layout import stations_of
from hepposition.testbeam.tracking.model import TrackModel
from hepposition.testbeam.tracking.validity import independent_directions

# Tracks at a time, which bounds the memory of their weight matrices.
_BATCH = 4000
# Tracks do not count with slopes beyond so many rms, or with so many times the median χ². They are
# hard scatters or chance, and a few of them would decide z and the twist.
_BEAM_CORE, _WILD = 4.0, 10.0
# A parameter that the tracks give no better stays as it is: in µm along z, in degrees, and in µm
# across the beam.
_WORST_Z, _WORST_ANGLE, _WORST_OFFSET = 500.0, 0.5, 1e4


class NormalEquations(NamedTuple):
    """`matrix` · step = `vector`, for these parameters."""

    parameters: Sequence[Parameter]
    matrix: Array
    vector: Array

    def solve(self, wanted: Sequence[Parameter]) -> tuple[list[Parameter], Array, Array]:
        """Return those of the parameters that the tracks determine, their step and covariance."""
        free = [self.parameters.index(parameter) for parameter in wanted]
        while free:
            own = [self.parameters[at] for at in free]
            worst = np.array(
                [
                    _WORST_ANGLE if p.is_angle else _WORST_Z if p.key == "z" else _WORST_OFFSET
                    for p in own
                ]
            )
            # In units of those limits, and with a prior far beyond them that keeps it regular.
            scaled = self.matrix[np.ix_(free, free)] * np.outer(worst, worst)
            covariance = np.linalg.inv(scaled + 1e-3 * np.eye(len(free)))
            if (doubts := abs(np.diag(covariance))).max() <= 1:
                covariance = covariance * np.outer(worst, worst)
                return own, covariance @ self.vector[free], covariance
            del free[doubts.argmax()]
        return [], np.empty(0), np.empty((0, 0))

    def block(self, rows: Sequence[Parameter], columns: Sequence[Parameter]) -> Array:
        """Return a part of `matrix`."""
        indices = ([self.parameters.index(p) for p in each] for each in (rows, columns))
        return np.asarray(self.matrix[np.ix_(*(np.array(each, int) for each in indices))])


def normal_equations(
    model: TrackModel,
    hits: TrackHits,
    parameters: Sequence[Parameter],
    in_fit: Array,
    with_beam: Sequence[Parameter] = (),
) -> NormalEquations:
    """Sum the normal equations over tracks that are fitted to the stations `in_fit`.

    The parameters `with_beam` are also held by the beam's direction.
    """
    parameters = sorted(parameters, key=lambda parameter: parameter.plane)
    layout, count = model.layout, len(parameters)
    station = stations_of(layout, np.array([parameter.plane for parameter in parameters])).astype(
        np.int64
    )
    matrix, vector, turn = np.zeros((count, count)), np.zeros(count), to_beam_frame(model.setup)
    rows = layout.measures & in_fit[:, None]
    ends = np.linalg.pinv((line_design(layout) * rows[:, :, None]).reshape(-1, 4), rtol=0.01)
    slope_of = ((ends[2:] - ends[:2]) / np.ptp(layout.origin[:, 2])).reshape(2, -1, 2)
    held = np.array([parameter in with_beam for parameter in parameters])
    aim = 0 * model.slope if model.setup.alignment.offsets else model.slope
    derivatives = {
        own: Derivatives(model.setup, [parameters[at] for at in group])
        for own, group in itertools.groupby(range(count), station.__getitem__)
    }
    # Related hit errors make a residual go with the slope, as a wrong z of the telescope would.
    independent = independent_directions(model)[:, None]
    blinded = np.array([p.key == "z" for p in parameters]) & (layout.layer[station] >= 0)

    def changes_at(levers: Array, slopes: Array) -> Array:
        direction = turn.T @ np.vstack([slopes, np.ones(slopes.shape[1])])
        return np.concatenate(
            [each.at(levers[:, own].T, direction) for own, each in derivatives.items()]
        )

    for start in range(0, len(hits.position), _BATCH):
        batch = TrackHits(*(each[start : start + _BATCH] for each in hits))
        fitted = fit_tracks(layout, model.kinks, batch, in_fit=in_fit, weights=True)
        # The fitted line is not correlated with the residuals, as a local slope would be.
        slopes = fitted.line[:, 2:].T
        # Levers on a straight line keep the weak modes weak.
        on_line = batch.position - fitted.deviation
        levers = np.where(rows & np.isfinite(on_line), on_line, fitted.predicted)
        changes = changes_at(levers, slopes)
        if blinded.any() and not independent.all():
            trusted = np.where(independent, slopes, model.slope[:, None])
            changes[blinded] = changes_at(levers, trusted)[blinded]
        core = (abs(slopes.T - model.slope) <= _BEAM_CORE * model.divergence).all(axis=1)
        changes[:, :, ~core | (fitted.chi2 > _WILD * max(np.median(fitted.chi2), 1))] = 0
        _accumulate(fitted, changes, station, matrix, vector)
        if held.any():
            for axis in np.flatnonzero(abs(slope_of).sum(axis=(1, 2)) > 0.1 * abs(slope_of).sum()):
                lever = slope_of[axis, station] * held[:, None] / model.divergence[axis]
                effect = np.einsum("pa,pat->pt", lever, changes)
                matrix += effect @ effect.T
                vector += (
                    effect @ np.where(core, slopes[axis] - aim[axis], 0) / model.divergence[axis]
                )
    return NormalEquations(parameters, matrix, vector)


def _accumulate(
    fitted: FitArrays, changes: Array, station: Array, matrix: Array, vector: Array
) -> None:
    """Add Jᵀ W J and Jᵀ W y. A parameter's column of J has only its own station's two rows."""
    deviation = np.moveaxis(fitted.deviation, 0, -1)
    weights = np.moveaxis(fitted.weights, 0, -1).reshape(*deviation.shape[:2], *deviation.shape)
    groups = {own: np.flatnonzero(station == own) for own in np.unique(station)}
    columns = {own: changes[at] for own, at in groups.items()}
    for own, at in groups.items():
        mine = columns[own].reshape(len(at), -1)
        vector[at] += mine @ np.einsum("ajbt,jbt->at", weights[own], deviation).ravel()
        for other, others in groups.items():
            if other <= own:
                weighted = np.einsum("abt,qbt->qat", weights[own, :, other], columns[other])
                block = mine @ weighted.reshape(len(others), -1).T
                matrix[np.ix_(at, others)] += block
                matrix[np.ix_(others, at)] += block.T * (other < own)
