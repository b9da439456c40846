"""The tests of a DUT's tilt and pitch.

A tilt α stretches the hits by 1/cos α, as a pitch that is given too large does. Two things tell
them apart. In a tilted sensor, a track's slope moves the hit in proportion to its distance from the
tilt's axis, which also gives the sign of the tilt. And a tilt makes the clusters longer.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.findings import record
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.dut_matches import DutMatches, match_loosely
from hepposition.testbeam.alignment.dut_sample import DutSample
from hepposition.testbeam.alignment.parameters import (
    OFFSETS,
    Derivatives,
    Parameter,
    angles_of,
    inclination,
    moved,
    scales_of,
    with_incidence,
    with_values,
)
from hepposition.testbeam.alignment.step import OVERRULING_SIGMAS, loses_edge_hits
from hepposition.testbeam.alignment.tilts import MIN_TILT, trend_significance

# The tracks prefer one explanation if its χ² is lower by this much, which is 3 σ.
_DECISIVE_CHI2 = 9.0
# A mounting may be off by this many degrees. Unless something speaks against it, that is a tilt.
_USUAL_TILT_ERROR = 3.0
# A stretch below this share is not blamed on the pitch. The telescope's own scale is no better.
_MIN_PITCH_ERROR = 0.003
# Clusters show a tilt if it adds this many pixels to the path in the sensor.
_VISIBLE_PATH = 0.2
# A threshold cuts the ends off a path. Usually this share remains, and hardly ever half or less.
_USUAL_PATH_SHARE = 0.7
_MIN_PATH_SHARE = 0.5
# A fit holds what the tracks leave open within so many degrees, or µm, or this share of a scale.
_ANGLE_PRIOR = 2.0
_LENGTH_PRIOR = 1e4
_SCALE_PRIOR = 1.0
_FIT_STEPS = 4


class _Explanation(NamedTuple):
    """A set-up that was fitted to the hits, and its χ²."""

    setup: Setup
    chi2: float


@dataclass(frozen=True)
class _MatchedHits:
    """The tracks of a sample with their `measured[match, axis]` positions, in µm."""

    sample: DutSample
    matches: DutMatches
    measured: Array
    axes: Array

    def fitted(self, start: Setup, extra: Sequence[Parameter]) -> _Explanation:
        """Fit the position, the rotation and the `extra` keys. The set-up keeps its z."""
        plane = self.sample.plane
        z = Parameter(plane, "z")
        keys = [*(Parameter(plane, key) for key in OFFSETS), z, angles_of(start, plane)[0], *extra]
        stiffness = np.array([_prior_width(key) for key in keys]) ** -2.0
        widths = self.matches.widths[self.axes]
        directions = self.sample.directions[self.matches.tracks]

        def pulls_in(setup: Setup) -> Array:
            residuals = self.measured - self.sample.intercepts(setup, self.matches.tracks)
            return np.asarray((residuals[:, self.axes] / widths).T.ravel())

        setup = start
        pulls = pulls_in(setup)
        total = np.zeros(len(keys))
        for _ in range(_FIT_STEPS):
            intercepts = self.sample.intercepts(setup, self.matches.tracks)
            derivatives = Derivatives(setup, keys).at(intercepts.T, directions.T)
            design = (derivatives[:, self.axes] / widths[:, None]).reshape(len(keys), -1)
            normal = design @ design.T + np.diag(stiffness)
            step = np.linalg.solve(normal, design @ pulls - stiffness * total)
            trial = moved(setup, dict(zip(keys, step, strict=True)))
            trial_pulls = pulls_in(trial)
            # A step overshoots if it needs a tilt to shrink the hits, which none can.
            if trial_pulls @ trial_pulls > pulls @ pulls:
                break
            setup = trial
            pulls = trial_pulls
            total += step
        chi2 = float(pulls @ pulls)
        at_given_z = with_values(setup, {z: z.value(start)})
        return _Explanation(self.sample.kept_in_place(setup, at_given_z), chi2)

    def tilted(self, setup: Setup, slopes: Array) -> _Explanation:
        """Fit the tilts, starting where the beam has these local slopes."""
        plane = self.sample.plane
        start = with_incidence(setup, plane, slopes)
        return self.fitted(self.sample.kept_in_place(setup, start), angles_of(start, plane)[1:])


def _prior_width(key: Parameter) -> float:
    if key.is_angle:
        return _ANGLE_PRIOR
    return _SCALE_PRIOR if key.key.startswith("scale") else _LENGTH_PRIOR


def with_tested_tilt(sample: DutSample, placed: Setup, nominal: Setup, fine: Array) -> Setup:
    """Return the set-up with the tilt or the scale that the hits need, and record what changed.

    Along the `fine` axes the residuals are used. Along the others, `placed` has the fitted scale.
    """
    plane = sample.plane
    scales = scales_of(plane)
    given = {key: key.value(nominal) for key in [*scales, *angles_of(placed, plane)[1:]]}
    stated = sample.kept_in_place(placed, with_values(placed, given))
    cell_stretch = np.array([key.value(nominal) / key.value(placed) - 1 for key in scales])
    cell_stretch[fine] = 0
    axes = np.union1d(fine, np.flatnonzero(cell_stretch))
    matches = match_loosely(sample, stated, fine) if len(axes) else None
    if matches is None:
        return stated
    intercepts = sample.intercepts(stated, matches.tracks)
    from_cells = intercepts + cell_stretch * (intercepts - intercepts.mean(axis=0))
    measured = np.where(np.isin([0, 1], fine), sample.position[matches.clusters], from_cells)
    hits = _MatchedHits(sample, matches, measured, axes)

    stretch = _significant_stretch(matches, intercepts, fine) + np.diag(cell_stretch)
    if _size_of(stretch) > 1 / math.cos(math.radians(MIN_TILT)) - 1:
        explained = _explained(hits, stated, stretch)
    else:
        explained = _with_tested_sign(hits, stated)
    if explained is not None:
        return explained
    # The first placement has fitted the tilts too, but to all hits.
    is_biased = len(fine) < len(sample.axes) or loses_edge_hits(stated, plane, measured).any()
    return stated if is_biased else placed


def _significant_stretch(matches: DutMatches, intercepts: Array, fine: Array) -> Array:
    """Return the symmetric matrix by which the hits are stretched, with 0 where chance may rule."""
    trends = (matches.trends + matches.trends.T) / 2
    if len(fine) < 2:
        # With one axis, a shear looks like a rotation.
        trends = np.diag(np.diag(trends))
    significance = trend_significance(trends, matches.widths, intercepts)
    is_significant = np.minimum(significance, significance.T) > OVERRULING_SIGMAS
    return np.where(is_significant, trends, 0)


def _size_of(stretch: Array) -> float:
    """Return the share by which a stretch changes lengths at most."""
    return float(abs(np.linalg.eigvalsh(stretch)).max())


def _with_tested_sign(hits: _MatchedHits, stated: Setup) -> Setup | None:
    """Return the set-up with the opposite tilt if the tracks prefer that, and else None."""
    plane = hits.sample.plane
    if inclination(stated, plane) <= MIN_TILT:
        return None
    slopes = np.array(incidence(stated, plane))
    opposite = hits.tilted(stated, -slopes)
    if opposite.chi2 > hits.tilted(stated, slopes).chi2 - _DECISIVE_CHI2:
        return None
    record(kinds.tilted(opposite.setup, stated, plane, is_sign_known=True))
    return opposite.setup


def _explained(hits: _MatchedHits, stated: Setup, stretch: Array) -> Setup | None:
    """Return the set-up with the tilt or the scale that explains a stretch, or None for neither."""
    plane = hits.sample.plane
    given = np.array(incidence(stated, plane))
    slopes = _slopes_for(given, stretch, hits.axes)
    same, opposite = (hits.tilted(stated, sign * slopes) for sign in (1, -1))
    is_sign_known = abs(same.chi2 - opposite.chi2) > _DECISIVE_CHI2
    is_inclined = inclination(stated, plane) > MIN_TILT
    has_given_sign = is_inclined and not is_sign_known
    tilt = same if has_given_sign or same.chi2 <= opposite.chi2 else opposite
    fitted = np.array(incidence(tilt.setup, plane))
    is_slight = not is_inclined and _size_of(stretch) <= _MIN_PITCH_ERROR
    is_usual = is_slight or _angle_between(fitted, given) <= _USUAL_TILT_ERROR

    wrong_axes = np.flatnonzero(abs(np.diag(stretch)) > _MIN_PITCH_ERROR)
    if len(wrong_axes):
        scale = hits.fitted(stated, [scales_of(plane)[axis] for axis in wrong_axes])
        # The sign of the stated tilt is no evidence for another size of it.
        flipped = _with_opposite_tilt(hits, scale.setup, wrong_axes)
        if flipped.chi2 < scale.chi2 - _DECISIVE_CHI2:
            scale = flipped
        is_tilt = _is_tilt(hits, stated, fitted, scale.chi2 - tilt.chi2)
        if is_tilt is False or (is_tilt is None and not is_usual):
            other = inclination(tilt.setup, plane) if is_tilt is None else None
            record(kinds.wrong_pitch(scale.setup, stated, plane, other))
            if scale is flipped:
                record(kinds.tilted(scale.setup, stated, plane, is_sign_known=True))
            return scale.setup
    if inclination(tilt.setup, plane) <= MIN_TILT and is_usual:
        return None
    if not is_usual:
        record(kinds.tilted(tilt.setup, stated, plane, is_sign_known=is_sign_known))
    return tilt.setup


def _with_opposite_tilt(hits: _MatchedHits, setup: Setup, axes: Array) -> _Explanation:
    """Fit the scales along these axes, with the tilt reversed."""
    plane = hits.sample.plane
    start = with_incidence(setup, plane, -np.array(incidence(setup, plane)))
    scales = [scales_of(plane)[axis] for axis in axes]
    return hits.fitted(hits.sample.kept_in_place(setup, start), scales)


def _slopes_for(given: Array, stretch: Array, axes: Array) -> Array:
    """Return the beam's local slopes in a plane whose tilt adds this stretch to that of `given`.

    With the slopes t, a round beam spot has the shape 1 + t tᵀ in the plane.
    """
    factor = np.eye(2) + stretch
    shape = factor @ (np.eye(2) + np.outer(given, given)) @ factor
    values, vectors = np.linalg.eigh(shape[np.ix_(axes, axes)])
    direction = vectors[:, -1] * math.copysign(1, vectors[:, -1] @ given[axes])
    slopes = given.copy()
    slopes[axes] = math.sqrt(max(values[-1] - 1, 0)) * direction
    return slopes


def _angle_between(slopes: Array, others: Array) -> float:
    """Return the angle in degrees between two directions that are given by their slopes."""
    cosine = (1 + slopes @ others) / math.sqrt((1 + slopes @ slopes) * (1 + others @ others))
    return math.degrees(math.acos(min(cosine, 1)))


def _is_tilt(hits: _MatchedHits, stated: Setup, slopes: Array, chi2_gain: float) -> bool | None:
    """Return whether a tilt to these slopes, and not the pitch, stretches the hits. None is open.

    `chi2_gain` is how much better the tilt fits the tracks. If that is little, the clusters decide.
    """
    if abs(chi2_gain) > _DECISIVE_CHI2:
        return chi2_gain > 0
    plane = hits.sample.plane
    sensor = stated.sensor_of(plane)
    pitch = np.array(sensor.pitch)
    # These are the paths in the sensor, and the clusters' lengths beyond one pixel, in pixels.
    tilted = abs(slopes) * (sensor.thickness or 0) / pitch
    given = np.abs(incidence(stated, plane)) * (sensor.thickness or 0) / pitch
    observed = hits.sample.size[hits.matches.clusters].mean(axis=0) - 1
    axis = int(hits.axes[abs(tilted - given)[hits.axes].argmax()])
    if abs(tilted - given)[axis] < _VISIBLE_PATH:
        return None
    if tilted[axis] > given[axis] and observed[axis] < _MIN_PATH_SHARE * tilted[axis]:
        return False
    # Diffusion also widens the clusters, but along both axes alike.
    other = 1 - axis
    diffusion = max(observed[other] - tilted[other], 0) * pitch[other] / pitch[axis]
    is_nearer = abs(observed[axis] - tilted[axis]) < abs(observed[axis] - diffusion - given[axis])
    is_long_enough = observed[axis] > _USUAL_PATH_SHARE * tilted[axis]
    return True if is_nearer and is_long_enough else None
