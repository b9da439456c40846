"""One step of the alignment: which parameters the tracks can tell, and their fit."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector.setup import with_role
from hepposition.testbeam.alignment.global_fit import normal_equations
from hepposition.testbeam.alignment.parameters import (
    Parameter,
    angles_of,
    inclination,
    moved,
    offsets_of_plane,
)
from hepposition.testbeam.alignment.state import AlignedTelescope
from hepposition.testbeam.tracking.finding import TrackCandidates
from hepposition.testbeam.tracking.layout import directions_of, station_of
from hepposition.testbeam.tracking.model import FittedTracks, TrackModel
from hepposition.testbeam.tracking.validity import independent_directions

MOST_ROUNDS = 12
# The alignment has settled when a step gains less χ² per track than this, beside its noise.
_SETTLED_CHI2 = 0.01
# The tilts of a plane that faces the beam hardly move its hits, and a fit would make them up.
# They are fitted from these inclinations in degrees on.
INCLINED = {"telescope": 5.0, "dut": 1.0}
# z shows only in tracks whose slopes differ by this many times their own uncertainty.
_DIVERGENT = 2.0
# What the nominal layout says is given up only for so many standard deviations.
CONTRADICTED = 5.0
# The largest correlation that wrong weights leave between a residual and the slope's error.
_FAKED = 0.5


def _slope_uncertainty(model: TrackModel) -> float:
    """Return about the uncertainty of a track's incoming slope, in rad."""
    layout = model.layout
    s, used = layout.origin[:, 2], layout.layer >= 0
    gap = np.diff(np.unique(s[used]))[0]
    first = layout.measures & used[:, None]
    fine = model.error_model.hit_scale[first].min()
    return math.hypot(fine / np.ptp(s[used]), min(2 * fine / gap, model.error_model.angle))


def _trusted_divergence(model: TrackModel) -> float:
    """Return the divergence in rad that can show a telescope plane's z."""
    return float((model.divergence * independent_directions(model)).max())


def measured_axes(model: TrackModel, plane: int) -> Array:
    """Return the local axes that a plane measures, and that the telescope measures too."""
    layout = model.layout
    directions, seen = directions_of(layout), directions_of(layout)[layout.layer >= 0]
    own = directions[station_of(layout, plane)]
    return np.flatnonzero((own >= 0) & np.isin(own, seen))


def _wanted(telescope: AlignedTelescope, plane: int) -> list[Parameter]:
    """Return what `[alignment]` asks for, and what tracks may tell of this plane."""
    model = telescope.model
    setup, layer = model.setup, model.layout.layer[station_of(model.layout, plane)]
    choice, (rotation, *tilts) = setup.alignment, angles_of(setup, plane)
    # The outermost layers set the telescope's length and scale.
    inner = layer not in (0, model.layout.layer.max())
    divergence = _trusted_divergence(model) if layer >= 0 else model.divergence.max()
    divergent = bool(divergence > _DIVERGENT * _slope_uncertainty(model))
    free = plane not in telescope.references
    wanted = offsets_of_plane(setup, plane, measured_axes(model, plane)) * (
        choice.offsets and free
    ) + [rotation] * (choice.rotation and free)
    wanted += [Parameter(plane, "z")] * (choice.offsets and inner and divergent)
    return wanted + tilts * (
        choice.scale and inner and inclination(setup, plane) > INCLINED[setup.planes[plane].role]
    )


def _z_to_keep(
    telescope: AlignedTelescope,
    fitted_tracks: FittedTracks,
    free: Sequence[Parameter],
    step: Array,
    covariance: Array,
) -> dict[Parameter, float]:
    """Return the steps back to the nominal z, unless the tracks refute that of any plane.

    Then the others are in doubt too, and holding them would make the fitted ones look too certain.
    A residual that grows with the slope shows a wrong z. But where the weights are a little off,
    the errors of the two are correlated, which fakes that.
    """
    model, back = telescope.model, {}
    for plane in with_role(model.setup, "telescope"):
        z, station = Parameter(plane, "z"), station_of(model.layout, plane)
        back[z] = z.value(telescope.nominal) - z.value(model.setup)
        if z in free:
            at, pointing = (
                free.index(z),
                math.sqrt(np.median(fitted_tracks.fit.variance[:, station].min(axis=1))),
            )
            faked = _FAKED * pointing * _slope_uncertainty(model) / _trusted_divergence(model) ** 2
            if abs(step[at] - back[z]) > CONTRADICTED * math.sqrt(covariance[at, at]) + faked:
                return {}
    return {z: value for z, value in back.items() if z in _wanted(telescope, z.plane)}


def global_step(
    telescope: AlignedTelescope, fitted_tracks: FittedTracks
) -> tuple[AlignedTelescope, float]:
    """Return the telescope after a step of the global fit, and the χ² that this step gains.

    The devices under test follow the telescope's planes, and have no say in them.
    """
    model = telescope.model
    setup, in_fit = model.setup, model.layout.layer >= 0
    wanted = [p for plane in with_role(setup, "telescope") for p in _wanted(telescope, plane)]
    free, step, covariance, gain = list[Parameter](), np.empty(0), np.empty((0, 0)), 0.0
    back: dict[Parameter, float] = {}
    if wanted:
        held = [
            p for p in wanted if p.key.startswith("offset") or p == angles_of(setup, p.plane)[0]
        ]
        equations = normal_equations(model, fitted_tracks.hits, wanted, in_fit, held)
        back = _z_to_keep(telescope, fitted_tracks, *equations.solve(wanted))
        moves = equations.block(equations.parameters, list(back)) @ np.array(list(back.values()))
        equations = equations._replace(vector=equations.vector - moves)
        free, step, covariance = equations.solve([p for p in wanted if p not in back])
        gain = float(step @ np.linalg.solve(covariance, step)) if free else 0.0
    steps = back | dict(zip(free, step, strict=True))
    uncertainties = dict(zip(free, np.sqrt(np.diag(covariance)).tolist(), strict=True))

    for plane in telescope.aligned:
        if not (wanted := _wanted(telescope, plane)):
            continue
        station = model.layout.plane == plane
        hits = fitted_tracks.hits.of(
            np.flatnonzero(fitted_tracks.candidates.clusters[:, station.argmax()] >= 0)
        )
        equations = normal_equations(model, hits, [*free, *wanted], in_fit | station)
        own, own_step, own_covariance = equations.solve(wanted)
        following = own_covariance @ equations.block(own, free)
        steps |= dict(zip(own, own_step - following @ step, strict=True))
        variances = np.diag(own_covariance + following @ covariance @ following.T)
        uncertainties |= dict(zip(own, np.sqrt(variances).tolist(), strict=True))
        gain += float(own_step @ np.linalg.solve(own_covariance, own_step)) if own else 0.0
    model = model.placed(moved(setup, steps))
    return dataclasses.replace(telescope, model=model, uncertainties=uncertainties), gain


def has_settled(telescope: AlignedTelescope, gain: float, tracks: TrackCandidates) -> bool:
    """Return whether a step that gains this χ² may be the last one."""
    return gain < _SETTLED_CHI2 * len(tracks.clusters) + 3 * len(telescope.uncertainties)
