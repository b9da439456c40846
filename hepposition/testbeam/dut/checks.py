"""The checks for faults of a run, on the sample's tracks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import path_to, placement
from hepposition.findings import Finding
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.dut.crossings import Acceptance, Crossed
from hepposition.testbeam.dut.sums import residuals_of
from hepposition.testbeam.quality import plausibility
from hepposition.testbeam.quality.flatness import Residuals, Slope, bounded, check_flatness

# Hit errors and kinks give the residual and the step a covariance within so many of its variances.
_ERRORS_COVARIANCE = 6.0
# Planes nearer than this along the beam, in µm, are not told apart by their order.
_SAME_PLACE = 1000.0


def check_tracks(
    setup: Setup, clusters: Flat, crossings: Sequence[Crossed], acceptances: Sequence[Acceptance]
) -> Iterator[Finding]:
    """Test each plane's flatness and cluster shapes, and the planes' order."""
    most = max(len(crossed.cluster) for crossed in crossings)
    # Another program may give each plane its own tracks.
    line = [
        crossed
        for crossed, acceptance in zip(crossings, acceptances, strict=True)
        if setup.planes[crossed.plane].role == "telescope"
        and len(acceptance.axes) == 2
        and len(crossed.cluster) == most
    ]
    line.sort(key=lambda crossed: path_to(setup, crossed.plane))
    steps = None
    if len(line) > 2:
        first, last = (_placed(setup, end.plane, end.predicted) for end in (line[0], line[-1]))
        steps = last - first
        yield from _check_order(setup, clusters, line)
    residuals, own = [], {}
    for crossed, acceptance in zip(crossings, acceptances, strict=True):
        plane = crossed.plane
        tracks = acceptance.selected(crossed, clusters, acceptance.inside(crossed))
        if not len(tracks := tracks[bounded(len(tracks))]):
            continue
        own[plane], event = (
            crossed.cluster[tracks],
            crossed.offsets.searchsorted(tracks, "right") - 1,
        )
        for axis in acceptance.axes:
            # Tracks that miss a plane, or pass beside one, point less well or better.
            spread = np.sqrt(
                crossed.variance[tracks, axis] + crossed.hit_variance[tracks, axis].mean()
            )
            values = residuals_of(crossed, clusters, tracks, axis) * np.median(spread) / spread
            slope = None
            if steps is not None and len(crossed.cluster) == most:
                step = steps[tracks] @ np.linalg.inv(placement(setup, plane)[0])[axis]
                slope = Slope(step, -_ERRORS_COVARIANCE, _ERRORS_COVARIANCE)
            if np.isfinite(values).all():
                residuals.append(
                    Residuals(plane, DIRECTIONS[axis], event, values, {plane: own[plane]}, slope)
                )
    yield from check_flatness(setup, clusters, residuals)
    yield from plausibility.check_shapes(setup, clusters, own)


def _placed(setup: Setup, plane: int, local: Array) -> Array:
    matrix, shift = placement(setup, plane)
    return np.asarray(local @ matrix.T + shift)


def _check_order(setup: Setup, clusters: Flat, line: Sequence[Crossed]) -> Iterator[Finding]:
    planes, index = [each.plane for each in line], np.array([each.cluster for each in line])
    index = index[:, (index >= 0).all(axis=0)][:, :2000]
    z = np.array([path_to(setup, plane) for plane in planes])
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
