"""Planes that should face the beam, but stand askew.

A tilt α stretches a plane's hits by 1/cos α, whatever its sign. That is of second order, so the
global fit cannot start from no tilt. The tracks' slopes tell the sign.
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
from hepposition.testbeam.alignment.parameters import (
    angles_of,
    inclination,
    moved,
)
from hepposition.testbeam.alignment.prealignment import Rays
from hepposition.testbeam.alignment.step import (
    CONTRADICTED,
)
from hepposition.testbeam.tracking.batches import FitArrays
from hepposition.testbeam.tracking.finding import TrackCandidates
from hepposition.testbeam.tracking.layout import station_of
from hepposition.testbeam.tracking.model import FittedTracks, TrackModel
from hepposition.testbeam.tracking.moments import width_of
from hepposition.testbeam.tracking.resolutions import (
    MIN_TRACKS,
)
from hepposition.testbeam.tracking.validity import moire_amplitudes

# A stretch below that of a tilt by this many degrees moves no hit by more than 1 µm in 5 mm.
LEAST_TILT = 1.0
# So many tracks show that stretch in a beam of a few hundred times the residuals' width.
_PLENTY = 20_000
# A trend of this share of a residual's width widens it by 1 %. In a beam of fewer pitches rms, a
# trend is that within the pixel.
_MATTERS, _LEAST_PITCHES = 0.14, 2
# An axis takes part in a stretch whose direction has this component along it.
_ALONG = 0.5


class Stretch(NamedTuple):
    """By what `share` a plane's hits lie too far apart along the local direction `along`.

    `significance` is in standard deviations, and `widths[axis]` are the residuals' in µm.
    `matters` tells whether it widens them by 1 %, and is more than a moiré.
    """

    share: float
    along: Array
    significance: float
    widths: Array
    matters: bool

    @property
    def angle(self) -> float:
        """The tilt in degrees that stretches, or shrinks, by as much."""
        return math.degrees(math.acos(1 / (1 + abs(self.share))))


def rays_of(model: TrackModel, tracks: TrackCandidates, fitted: FitArrays, station: int) -> Rays:
    """Return the tracks as lines through their predicted crossings of a station."""
    pose = pose_of(model.setup, int(model.layout.plane[station]))
    directions = np.pad(fitted.line[:, 2:], ((0, 0), (0, 1)), constant_values=1) @ to_beam_frame(
        model.setup
    )
    return Rays(tracks.offsets, pose.to_global(*fitted.predicted[:, station].T), directions, 0.0)


def stretch_of(model: TrackModel, fitted_tracks: FittedTracks, plane: int) -> Stretch | None:
    """Return the larger stretch or shrinkage of a plane against its predictions, if it has any."""
    station = station_of(model.layout, plane)
    matched = np.flatnonzero(fitted_tracks.candidates.clusters[:, station] >= 0)
    if len(matched := matched[:: len(matched) // _PLENTY + 1]) < MIN_TRACKS:
        return None
    predicted, measures = (
        fitted_tracks.fit.predicted[matched, station],
        model.layout.measures[station],
    )
    lever = predicted - predicted.mean(axis=0)
    residual = (fitted_tracks.hits.position[matched, station] - predicted) * measures
    residual -= np.median(residual, axis=0)
    widths, spot = width_of(residual.T), lever.std(axis=0).clip(1e-9)[:, None]
    slopes = np.linalg.lstsq(lever, residual.clip(-4 * widths, 4 * widths))[0]
    # In a narrow beam, the prediction's own error makes a slope of up to the second term.
    doubts = widths / (spot * math.sqrt(len(lever))) + (widths / spot) ** 2 / CONTRADICTED
    significance = abs(slopes) / doubts.clip(1e-30)
    significant = slopes * (significance > CONTRADICTED)
    shares, axes = np.linalg.eigh((significant + significant.T) / 2)
    at = int(np.argmax(abs(shares)))
    is_wide = spot >= _LEAST_PITCHES * model.layout.pitch[station][:, None]
    is_wide = is_wide & (abs(axes[:, [at]]) > _ALONG)
    least = np.maximum(_MATTERS * widths, moire_amplitudes(model)[plane])
    matters = bool((is_wide & (abs(significant) * spot > least)).any())
    found = Stretch(float(shares[at]), axes[:, at], float(significance.max()), widths, matters)
    return found if found.angle > LEAST_TILT else None


def most_stretched(model: TrackModel, fitted_tracks: FittedTracks) -> tuple[int, Stretch] | None:
    """Return the telescope plane with the clearest stretch. Its neighbours show a part of it."""
    stretches = {
        plane: found
        for plane in with_role(model.setup, "telescope")
        if (found := stretch_of(model, fitted_tracks, plane))
    }
    return max(stretches.items(), key=lambda item: item[1].significance, default=None)


def with_tilts(model: TrackModel, fitted_tracks: FittedTracks, planes: Sequence[int]) -> Setup:
    """Return the set-up with a tilt for each of these planes that is stretched, and has none."""
    setup = model.setup
    for plane in planes if setup.alignment.scale else ():
        stretch = stretch_of(model, fitted_tracks, plane)
        if stretch is None or stretch.share < 0 or inclination(setup, plane) > LEAST_TILT:
            continue
        station = station_of(model.layout, plane)
        matched = fitted_tracks.candidates.clusters[:, station] >= 0
        measured = fitted_tracks.hits.position[matched, station]
        rays = rays_of(model, fitted_tracks.candidates, fitted_tracks.fit, station)
        pose, tilts = pose_of(setup, plane), angles_of(setup, plane)[1:]
        turns = np.array(
            [
                (pose_of(moved(setup, {tilt: 1.0}), plane).axes[:, 2] @ pose.axes[:, :2])
                for tilt in tilts
            ]
        )
        step = np.linalg.lstsq(turns.T, math.radians(stretch.angle) * stretch.along, rcond=0.1)[0]
        options = [moved(setup, dict(zip(tilts, sign * step, strict=True))) for sign in (1, -1)]
        misses = [
            measured
            - pose_of(option, plane).crossing(rays.points[matched], rays.directions[matched])
            for option in options
        ]
        measures = model.layout.measures[station]
        costs = [
            np.sum(
                (width_of((miss - np.median(miss, axis=0)).T)[measures] / stretch.widths[measures])
                ** 2
            )
            for miss in misses
        ]
        setup = options[int(np.argmin(costs))]
    return setup
