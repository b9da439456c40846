"""The alignment of devices under test on the tracks of an aligned telescope."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import pose_of, to_beam_frame
from hepposition.detector.setup import plane_label, with_role
from hepposition.findings import record
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.parameters import (
    angles_of,
    inclination,
    moved,
)
from hepposition.testbeam.alignment.prealignment import Rays, locate
from hepposition.testbeam.alignment.state import Telescope, thinned
from hepposition.testbeam.alignment.step import (
    CONTRADICTED,
    INCLINED,
    MOST_ROUNDS,
    global_step,
    has_settled,
    measured_axes,
)
from hepposition.testbeam.tracking.finding import Tracks
from hepposition.testbeam.tracking.fitting import Fitted, fit_tracks
from hepposition.testbeam.tracking.model import Followed, TrackModel
from hepposition.testbeam.tracking.moments import width_of
from hepposition.testbeam.tracking.resolutions import (
    MIN_TRACKS,
)

# So many of its clusters place a device to a hundredth of its resolution.
_FIRST_DUT_CLUSTERS = 10_000


def rays_of(model: TrackModel, tracks: Tracks, fitted: Fitted, station: int) -> Rays:
    """Return the tracks as lines through their predicted crossings of a station."""
    pose = pose_of(model.setup, int(model.layout.plane[station]))
    directions = np.pad(fitted.line[:, 2:], ((0, 0), (0, 1)), constant_values=1) @ to_beam_frame(
        model.setup
    )
    return Rays(tracks.offsets, pose.to_global(*fitted.predicted[:, station].T), directions, 0.0)


def with_duts(telescope: Telescope, clusters: Flat) -> Telescope:
    """Return the telescope with its devices under test aligned on a part of these clusters."""
    setup, finder = telescope.model.setup, telescope.model.layout
    fewest = min(
        np.count_nonzero(clusters["plane"] == plane) or np.inf for plane in with_role(setup, "dut")
    )
    clusters = thinned(clusters, int(min(fewest, len(clusters))) // _FIRST_DUT_CLUSTERS + 1)
    tracks, aligned = telescope.find(clusters), []
    fitted = fit_tracks(
        finder, telescope.model.kinks, telescope.model.hits(clusters, tracks.clusters)
    )
    for plane in with_role(setup, "dut"):
        rays = rays_of(telescope.model, tracks, fitted, int(np.argmax(finder.plane == plane)))
        if found := locate(clusters, setup, plane, rays, measured_axes(telescope.model, plane)):
            setup = found[0]
            aligned.append(plane)
        else:
            text = (
                f"The clusters of {plane_label(setup, plane)} are not correlated with the tracks, "
                "so nothing is measured there. Check that it was in the beam and in "
                "synchronisation, and the set-up's columns, rows and plane numbers."
            )
            record(kinds.DUT_NOT_CORRELATED(text, plane=plane))
    telescope = dataclasses.replace(telescope, model=telescope.model.placed(setup), aligned=aligned)
    for round_ in range(MOST_ROUNDS if aligned else 0):
        followed = telescope.follow(clusters, tracks, finder)
        model = telescope.model.with_classes(clusters, followed)
        model = dataclasses.replace(model, factors=telescope.model.factors)
        telescope = dataclasses.replace(telescope, model=model)
        if round_ == 1 and (tilted := _tilted(telescope, followed)) is not model.setup:
            telescope = dataclasses.replace(telescope, model=model.placed(tilted))
            continue
        telescope, gain = global_step(telescope, followed)
        if round_ and has_settled(telescope, gain, tracks):
            break
    return telescope


def _tilted(telescope: Telescope, followed: Followed) -> Setup:
    """Return the set-up with a tilt for each DUT that should face the beam, but is stretched.

    A tilt α stretches the hits by 1/cos α, whatever its sign. The tracks' slopes tell the sign.
    """
    model = telescope.model
    setup = model.setup
    for plane in telescope.aligned if setup.alignment.scale else ():
        station = int(np.argmax(model.layout.plane == plane))
        matched = followed.tracks.clusters[:, station] >= 0
        if inclination(setup, plane) > INCLINED["dut"] or matched.sum() < MIN_TRACKS:
            continue
        measured, predicted = (
            followed.hits.position[matched, station],
            followed.fitted.predicted[matched, station],
        )
        measures, lever = model.layout.measures[station], predicted - predicted.mean(axis=0)
        residual = (measured - predicted) * measures
        residual -= np.median(residual, axis=0)
        widths = width_of(residual.T)
        slopes = np.linalg.lstsq(lever, residual.clip(-4 * widths, 4 * widths))[0]
        doubts = widths / (lever.std(axis=0)[:, None] * math.sqrt(len(lever))).clip(1e-9)
        significant = slopes * (abs(slopes) > CONTRADICTED * doubts)
        stretches, axes = np.linalg.eigh((significant + significant.T) / 2)
        if (angle := math.degrees(math.acos(1 / (1 + max(stretches[1], 0))))) <= INCLINED["dut"]:
            continue
        rays, tilts = (
            rays_of(model, followed.tracks, followed.fitted, station),
            angles_of(setup, plane)[1:],
        )
        pose = pose_of(setup, plane)
        turns = np.array(
            [
                (pose_of(moved(setup, {tilt: 1.0}), plane).axes[:, 2] @ pose.axes[:, :2])
                for tilt in tilts
            ]
        )
        step = np.linalg.lstsq(turns.T, math.radians(angle) * axes[:, 1], rcond=0.1)[0]
        options = [moved(setup, dict(zip(tilts, sign * step, strict=True))) for sign in (1, -1)]
        misses = [
            measured
            - pose_of(option, plane).crossing(rays.points[matched], rays.directions[matched])
            for option in options
        ]
        costs = [
            np.sum((width_of((miss - np.median(miss, axis=0)).T) / widths)[measures] ** 2)
            for miss in misses
        ]
        setup = options[int(np.argmin(costs))]
    return setup
