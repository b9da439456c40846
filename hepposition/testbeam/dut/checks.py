"""The checks for faults of a run, on the sample's tracks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import path_to, placement
from hepposition.detector.setup import sensitive
from hepposition.findings import Finding
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.dut.intercepts import Intercepts
from hepposition.testbeam.dut.misses import check_misses
from hepposition.testbeam.dut.selection import PlaneSelection
from hepposition.testbeam.dut.track_table import TrackTable
from hepposition.testbeam.dut.tracks import TracksWithIntercepts
from hepposition.testbeam.quality import plausibility
from hepposition.testbeam.quality.flatness import (
    EFFICIENCY,
    TRACKED,
    Slope,
    Successes,
    TrackResiduals,
    bounded,
    check_flatness,
)

# Hit errors and kinks give the residual and the step a covariance within so many of its variances.
_ERRORS_COVARIANCE = 6.0
# Planes nearer than this along the beam, in µm, are not told apart by their order.
_SAME_PLACE = 1000.0


def check_tracks(
    tracks: TracksWithIntercepts, selections: Sequence[PlaneSelection], nominal: Setup
) -> Iterator[Finding]:
    """Test each plane's flatness, misses and cluster shapes, and the planes' order.

    The order is that of the `nominal` set-up, as a fitted z makes up for a part of a swap.
    """
    setup = tracks.setup
    most = max(len(intercepts.cluster) for intercepts in tracks.intercepts)
    # Another program may give each plane its own tracks.
    line = [
        intercepts
        for intercepts, selection in zip(tracks.intercepts, selections, strict=True)
        if setup.planes[intercepts.plane].role == "telescope"
        and len(selection.acceptance.axes) == 2
        and len(intercepts.cluster) == most
    ]
    line.sort(key=lambda intercepts: path_to(nominal, intercepts.plane))
    steps = None
    if len(line) > 2:
        first, last = (_placed(setup, end.plane, end.predicted) for end in (line[0], line[-1]))
        steps = last - first
        yield from _check_order(setup, nominal, tracks.clusters, line)

    residuals: list[TrackResiduals] = []
    successes = list(_tracked_events(tracks.clusters, line))
    on_tracks = {}
    for selection in selections:
        plane = selection.acceptance.plane
        successes.append(_efficient_tracks(selection))
        if selection.acceptance.is_dut and tracks.has_efficiency(plane):
            yield from check_misses(selection)
        rows = selection.residual_rows
        rows = rows.rows(bounded(len(rows.tracks)))
        if len(rows.tracks):
            on_tracks[plane] = rows.cluster
            has_steps = len(selection.table.tracks) == most
            residuals += _residuals(tracks, rows, steps if has_steps else None)
    yield from check_flatness(setup, tracks.clusters, residuals, successes)
    # With its pitches exchanged, a plane has hardly a cluster on a track.
    for plane in sensitive(setup):
        if len(on_tracks.get(plane, ())) < plausibility.FEWEST:
            on_tracks[plane] = np.flatnonzero(tracks.clusters["plane"] == plane)
    yield from plausibility.check_shapes(setup, tracks.clusters, on_tracks)


def _residuals(
    tracks: TracksWithIntercepts, rows: TrackTable, steps: Array | None
) -> Iterator[TrackResiduals]:
    """Yield a plane's residuals along each axis. `steps` are the tracks' global displacements."""
    plane = rows.acceptance.plane
    for axis in rows.acceptance.axes:
        name = DIRECTIONS[axis]
        # Tracks that miss a plane, or pass beside one, point less well or better.
        pointing = rows[f"{name}_err"] ** 2
        spread = np.sqrt(pointing + np.mean(rows.residual_uncertainty(axis) ** 2 - pointing))
        values = rows[f"residual_{name}"] * np.median(spread) / spread
        slope = None
        if steps is not None:
            step = steps[rows.tracks] @ np.linalg.inv(placement(tracks.setup, plane)[0])[axis]
            slope = Slope(step, -_ERRORS_COVARIANCE, _ERRORS_COVARIANCE)
        if np.isfinite(values).all():
            moire = tracks.moire(plane, axis)
            yield TrackResiduals(
                plane, name, rows.event, values, {plane: rows.cluster}, slope, moire
            )


def _efficient_tracks(selection: PlaneSelection) -> Successes:
    """Return which of the selected tracks have a cluster, with their pixels in a DUT."""
    chosen = np.flatnonzero(selection.selected)
    rows = selection.table.rows(chosen[bounded(len(chosen))])
    acceptance = selection.acceptance
    pixels = {axis: np.rint(rows.index[:, axis]) for axis in acceptance.axes if acceptance.is_dut}
    return Successes(EFFICIENCY, acceptance.plane, rows.event, rows["matched"], pixels)


def _tracked_events(clusters: Flat, line: Sequence[Intercepts]) -> Iterator[Successes]:
    """Yield which events with a cluster in each plane have a track, if tracks need all planes.

    Otherwise a plane that is out of step shows in its efficiency.
    """
    if line and all((intercepts.cluster >= 0).all() for intercepts in line):
        full = np.ones(len(clusters.offsets) - 1, bool)
        event = clusters.event()
        for intercepts in line:
            full &= (
                np.bincount(event[clusters["plane"] == intercepts.plane], minlength=len(full)) > 0
            )
        events = np.flatnonzero(full)[bounded(int(full.sum()))]
        yield Successes(TRACKED, line[0].plane, events, np.diff(line[0].offsets)[events] > 0, {})


def _placed(setup: Setup, plane: int, local: Array) -> Array:
    matrix, shift = placement(setup, plane)
    return np.asarray(local @ matrix.T + shift)


def _check_order(
    setup: Setup, nominal: Setup, clusters: Flat, line: Sequence[Intercepts]
) -> Iterator[Finding]:
    planes = [each.plane for each in line]
    index = np.array([each.cluster for each in line])
    index = index[:, (index >= 0).all(axis=0)][:, :2000]
    z = np.array([path_to(nominal, plane) for plane in planes])
    if not index.size or np.diff(z).min() < _SAME_PLACE:
        return
    places = []
    errors = []
    for plane, own in zip(planes, index, strict=True):
        local = np.column_stack([clusters[name][own] for name in DIRECTIONS])
        axis = int(abs(placement(setup, plane)[0][0]).argmax())
        places.append(_placed(setup, plane, local)[:, 0])
        errors.append(
            plausibility.achievable(clusters, own, axis, setup.sensor_of(plane).pitch[axis])
        )
    yield from plausibility.check_order(setup, planes, z, np.array(places), np.array(errors))
