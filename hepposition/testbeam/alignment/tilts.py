"""Telescope planes that should face the beam, but are tilted.

A tilt α scales a plane's hit positions by 1/cos α, whatever its sign. That is an effect of second
order, so the global fit cannot start from a tilt of 0. Here the scale gives the size of the tilt,
and the tracks' slopes give its sign.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.geometry import pose_of, to_beam_frame
from hepposition.detector.setup import with_role
from hepposition.testbeam.alignment.parameters import angles_of, inclination, moved
from hepposition.testbeam.alignment.prealignment import Rays
from hepposition.testbeam.alignment.step import OVERRULING_SIGMAS
from hepposition.testbeam.tracking.batches import FitArrays
from hepposition.testbeam.tracking.finding import TrackCandidates
from hepposition.testbeam.tracking.layout import station_of
from hepposition.testbeam.tracking.model import FittedTracks, TrackModel
from hepposition.testbeam.tracking.moments import width_of
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS
from hepposition.testbeam.tracking.validity import moire_amplitudes

# A smaller tilt, in degrees, moves no hit by more than 1 µm in 5 mm.
MIN_TILT = 1.0
# So many tracks show that tilt in a beam that is a few hundred times as wide as the residuals.
_ENOUGH_TRACKS = 20_000
# A trend whose rms is this fraction of a residual's width widens it by 1 %.
_NOTICEABLE_TREND = 0.14
# In a beam with an rms of fewer pitches, a trend is an effect within the pixel, and no wrong scale.
_MIN_BEAM_PITCHES = 2
# An axis takes part in a wrong scale if the scale's direction has this component along it.
_MIN_COMPONENT = 0.5


class ScaleMismatch(NamedTuple):
    """A plane's hits lie further apart, or closer together, than the tracks predict.

    Attributes
    ----------
    excess
        The measured over the predicted distance, minus 1.
    direction
        The local unit vector along which that is so.
    significance
        In standard deviations.
    residual_widths
        `[axis]`, in µm.
    widens_residuals
        Whether it widens them by 1 % or more, and is larger than a moiré between pixel grids.
    """

    plane: int
    excess: float
    direction: Array
    significance: float
    residual_widths: Array
    widens_residuals: bool

    @property
    def angle(self) -> float:
        """The tilt in degrees that changes the scale by as much."""
        return math.degrees(math.acos(1 / (1 + abs(self.excess))))


def rays_of(model: TrackModel, tracks: TrackCandidates, fitted: FitArrays, station: int) -> Rays:
    """Return the tracks as straight lines through their intercepts on a station."""
    pose = pose_of(model.setup, int(model.layout.plane[station]))
    points = pose.to_global(*fitted.predicted[:, station].T)
    slopes = fitted.line[:, 2:]
    directions = np.column_stack([slopes, np.ones(len(slopes))]) @ to_beam_frame(model.setup)
    return Rays(tracks.offsets, points, directions, 0.0)


def scale_mismatch(
    model: TrackModel, fitted_tracks: FittedTracks, plane: int
) -> ScaleMismatch | None:
    """Fit a plane's residuals against the position. Return its larger scale mismatch, if any."""
    station = station_of(model.layout, plane)
    matched = np.flatnonzero(fitted_tracks.candidates.clusters[:, station] >= 0)
    matched = matched[:: len(matched) // _ENOUGH_TRACKS + 1]
    if len(matched) < MIN_TRACKS:
        return None
    predicted = fitted_tracks.fit.predicted[matched, station]
    position = predicted - predicted.mean(axis=0)
    measured = fitted_tracks.hits.position[matched, station]
    residual = (measured - predicted) * model.layout.measures[station]
    residual -= np.median(residual, axis=0)
    widths = width_of(residual.T)
    beam_rms = position.std(axis=0).clip(1e-9)[:, None]

    # `trends[position, residual]`: the slope of each residual against each position.
    trends = np.linalg.lstsq(position, residual.clip(-4 * widths, 4 * widths))[0]
    significance = trend_significance(trends, widths, position)
    trends = np.where(significance > OVERRULING_SIGMAS, trends, 0)
    # The symmetric part is a change of scale, and the rest is a rotation.
    excesses, directions = np.linalg.eigh((trends + trends.T) / 2)
    larger = int(np.argmax(abs(excesses)))
    direction = directions[:, larger]

    is_wide = beam_rms >= _MIN_BEAM_PITCHES * model.layout.pitch[station][:, None]
    takes_part = abs(direction[:, None]) > _MIN_COMPONENT
    noticeable = np.maximum(_NOTICEABLE_TREND * widths, moire_amplitudes(model)[plane])
    widens = bool((is_wide & takes_part & (abs(trends) * beam_rms > noticeable)).any())
    mismatch = ScaleMismatch(
        plane, float(excesses[larger]), direction, float(significance.max()), widths, widens
    )
    return mismatch if mismatch.angle > MIN_TILT else None


def trend_significance(trends: Array, widths: Array, position: Array) -> Array:
    """Return `trends[position, residual]` in standard deviations. The residuals have `widths`."""
    beam_rms = position.std(axis=0).clip(1e-9)[:, None]
    statistical = widths / (beam_rms * math.sqrt(len(position)))
    # In a narrow beam, the prediction's own error makes a trend of up to this size.
    max_bias = (widths / beam_rms) ** 2
    return np.asarray(abs(trends) / (statistical + max_bias / OVERRULING_SIGMAS).clip(1e-30))


def worst_scale_mismatch(model: TrackModel, fitted_tracks: FittedTracks) -> ScaleMismatch | None:
    """Return the telescope's most significant mismatch. A plane's neighbours show a part of it."""
    planes = with_role(model.setup, "telescope")
    mismatches = [scale_mismatch(model, fitted_tracks, plane) for plane in planes]
    return max(filter(None, mismatches), key=lambda each: each.significance, default=None)


def with_tilts(model: TrackModel, fitted_tracks: FittedTracks, planes: Sequence[int]) -> Setup:
    """Return the set-up with a tilt for each untilted plane whose hits lie too far apart.

    If no plane needs one, this is `model.setup` itself.
    """
    setup = model.setup
    if not setup.alignment.scale:
        return setup
    for plane in planes:
        mismatch = scale_mismatch(model, fitted_tracks, plane)
        may_tilt = inclination(setup, plane) <= MIN_TILT and not setup.planes[plane].fixed
        if mismatch and mismatch.excess >= 0 and may_tilt:
            options = _tilted_both_ways(setup, mismatch)
            costs = [_residual_cost(model, fitted_tracks, option, mismatch) for option in options]
            setup = options[int(np.argmin(costs))]
    return setup


def _tilted_both_ways(setup: Setup, mismatch: ScaleMismatch) -> list[Setup]:
    """Return the two set-ups whose opposite tilts explain a mismatch."""
    plane = mismatch.plane
    local_axes = pose_of(setup, plane).axes[:, :2]
    _, *tilts = angles_of(setup, plane)
    # One degree of each tilt moves the plane's normal by this much along the local axes.
    normals = [pose_of(moved(setup, {tilt: 1.0}), plane).axes[:, 2] for tilt in tilts]
    per_degree = np.array(normals) @ local_axes
    wanted = math.radians(mismatch.angle) * mismatch.direction
    step = np.linalg.lstsq(per_degree.T, wanted, rcond=0.1)[0]
    return [moved(setup, dict(zip(tilts, sign * step, strict=True))) for sign in (1, -1)]


def _residual_cost(
    model: TrackModel, fitted_tracks: FittedTracks, tilted: Setup, mismatch: ScaleMismatch
) -> float:
    """Return Σ (a residual's width in the tilted set-up / its present width)² over the axes."""
    station = station_of(model.layout, mismatch.plane)
    matched = fitted_tracks.candidates.clusters[:, station] >= 0
    rays = rays_of(model, fitted_tracks.candidates, fitted_tracks.fit, station)
    pose = pose_of(tilted, mismatch.plane)
    predicted = pose.crossing(rays.points[matched], rays.directions[matched])
    residual = fitted_tracks.hits.position[matched, station] - predicted
    widths = width_of((residual - np.median(residual, axis=0)).T)
    axes = model.layout.measures[station]
    return float(np.sum((widths[axes] / mismatch.residual_widths[axes]) ** 2))
