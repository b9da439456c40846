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
from hepposition.testbeam.dut.intercepts import Acceptance, Intercepts
from hepposition.testbeam.dut.misses import check_misses
from hepposition.testbeam.dut.sums import residuals_of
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
    tracked: TracksWithIntercepts, acceptances: Sequence[Acceptance], nominal: Setup
) -> Iterator[Finding]:
    """Test each plane's flatness and cluster shapes, and the planes' order.

    The order is that of the `nominal` set-up, as a fitted z makes up for a part of a swap.
    """
    setup, clusters, crossings = tracked.setup, tracked.clusters, tracked.intercepts
    most = max(len(intercepts.cluster) for intercepts in crossings)
    # Another program may give each plane its own tracks.
    line = [
        intercepts
        for intercepts, acceptance in zip(crossings, acceptances, strict=True)
        if setup.planes[intercepts.plane].role == "telescope"
        and len(acceptance.axes) == 2
        and len(intercepts.cluster) == most
    ]
    line.sort(key=lambda intercepts: path_to(nominal, intercepts.plane))
    steps = None
    if len(line) > 2:
        first, last = (_placed(setup, end.plane, end.predicted) for end in (line[0], line[-1]))
        steps = last - first
        yield from _check_order(setup, nominal, clusters, line)
    residuals, own, successes = [], {}, list(_tracked_events(clusters, line))
    for intercepts, acceptance in zip(crossings, acceptances, strict=True):
        plane, inside = intercepts.plane, acceptance.inside(intercepts)
        counted = acceptance.counted(intercepts, inside)
        successes.append(_efficient_tracks(intercepts, acceptance, np.flatnonzero(counted)))
        if setup.planes[plane].role == "dut" and tracked.has_efficiency(plane):
            yield from check_misses(intercepts, acceptance, clusters, counted)
        tracks = acceptance.selected(intercepts, clusters, inside)
        if not len(tracks := tracks[bounded(len(tracks))]):
            continue
        own[plane], event = (
            intercepts.cluster[tracks],
            intercepts.offsets.searchsorted(tracks, "right") - 1,
        )
        for axis in acceptance.axes:
            # Tracks that miss a plane, or pass beside one, point less well or better.
            spread = np.sqrt(
                intercepts.variance[tracks, axis] + intercepts.hit_variance[tracks, axis].mean()
            )
            values = residuals_of(intercepts, clusters, tracks, axis) * np.median(spread) / spread
            slope = None
            if steps is not None and len(intercepts.cluster) == most:
                step = steps[tracks] @ np.linalg.inv(placement(setup, plane)[0])[axis]
                slope = Slope(step, -_ERRORS_COVARIANCE, _ERRORS_COVARIANCE)
            if np.isfinite(values).all():
                allowed = slope, tracked.moire(plane, axis)
                residuals.append(
                    TrackResiduals(
                        plane, DIRECTIONS[axis], event, values, {plane: own[plane]}, *allowed
                    )
                )
    yield from check_flatness(setup, clusters, residuals, successes)
    # With its pitches exchanged, a plane has hardly a cluster on a track.
    for plane in sensitive(setup):
        if len(own.get(plane, ())) < plausibility.FEWEST:
            own[plane] = np.flatnonzero(clusters["plane"] == plane)
    yield from plausibility.check_shapes(setup, clusters, own)


def _efficient_tracks(intercepts: Intercepts, acceptance: Acceptance, tracks: Array) -> Successes:
    """Return which of these tracks have a cluster, with their pixels in a DUT."""
    tracks = tracks[bounded(len(tracks))]
    pixel = np.rint(acceptance.index(intercepts.predicted[tracks]))
    is_dut = acceptance.setup.planes[intercepts.plane].role == "dut"
    pixels = {axis: pixel[:, axis] for axis in acceptance.axes if is_dut}
    event = intercepts.offsets.searchsorted(tracks, "right") - 1
    return Successes(
        EFFICIENCY, intercepts.plane, event, intercepts.has_cluster_in_window[tracks], pixels
    )


def _tracked_events(clusters: Flat, line: Sequence[Intercepts]) -> Iterator[Successes]:
    """Yield which events with a cluster in each plane have a track, if tracks need all planes.

    Otherwise a plane that is out of step shows in its efficiency.
    """
    if line and all((intercepts.cluster >= 0).all() for intercepts in line):
        full, event = np.ones(len(clusters.offsets) - 1, bool), clusters.event()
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
    planes, index = [each.plane for each in line], np.array([each.cluster for each in line])
    index = index[:, (index >= 0).all(axis=0)][:, :2000]
    z = np.array([path_to(nominal, plane) for plane in planes])
    if not index.size or np.diff(z).min() < _SAME_PLACE:
        return
    places, errors = [], []
    for plane, own in zip(planes, index, strict=True):
        local = np.column_stack([clusters[name][own] for name in DIRECTIONS])
        axis = int(abs(placement(setup, plane)[0][0]).argmax())
        places.append(_placed(setup, plane, local)[:, 0])
        errors.append(
            plausibility.achievable(clusters, own, axis, setup.sensor_of(plane).pitch[axis])
        )
    yield from plausibility.check_order(setup, planes, z, np.array(places), np.array(errors))
