"""The angle between the two views of a strip telescope, which their own tracks cannot tell.

If all strips of one view are turned by the same angle, every track is still straight, but the
telescope's frame is skewed. A stereo plane shows that in the global fit. Without one, a device
under test with fine pixels does: its residuals in x grow with y, and those in y with x.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.table import with_error
from hepposition.detector import Setup
from hepposition.detector.geometry import to_beam_frame
from hepposition.detector.setup import plane_label
from hepposition.testbeam.alignment.parameters import (
    OFFSETS,
    Derivatives,
    Parameter,
    angles_of,
    is_enabled,
    moved,
    shifted,
)
from hepposition.testbeam.alignment.state import AlignedTelescope
from hepposition.testbeam.alignment.step import free_parameters
from hepposition.testbeam.tracking.layout import TelescopeLayout, layout_of, station_of
from hepposition.testbeam.tracking.model import FittedTracks
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS
from hepposition.testbeam.tracking.strip_views import (
    WEAK_STEREO,
    StripView,
    across_strips,
    along_strips,
    stereo_stations,
    strip_views,
)

# The views keep their nominal angle unless it is off by so many standard deviations.
_SIGNIFICANT = 3.0
# A residual beyond so many times their median size is a wrong match. That is 5 σ of a Gaussian.
_OUTLIER = 7.5


class _Skew(NamedTuple):
    """The angle in rad by which a view must be turned, and its weight 1/σ²."""

    angle: float
    weight: float


def views_to_skew(telescope: AlignedTelescope) -> list[StripView]:
    """Return the fixed view and the one that may turn, if a DUT is to fix their angle."""
    layout = telescope.model.layout
    setup = telescope.model.setup
    views = _views_from_reference(telescope)
    if len(views) != 2 or len(stereo_stations(layout, views)):
        return []
    rotations = [angles_of(setup, plane)[0] for plane in layout.plane[views[1].stations].tolist()]
    return views if all(is_enabled(setup, rotation) for rotation in rotations) else []


def with_views_of(telescope: AlignedTelescope, other: AlignedTelescope) -> AlignedTelescope:
    """Return the telescope with its own planes, but not its DUTs, where `other` has them."""
    setup = telescope.model.setup
    pairs = zip(setup.planes, other.model.setup.planes, strict=True)
    planes = tuple(new if new.role == "telescope" else old for old, new in pairs)
    model = telescope.model.placed(setup.model_copy(update={"planes": planes}))
    return dataclasses.replace(telescope, model=model, skew_error=other.skew_error)


def with_skew(telescope: AlignedTelescope, fitted_tracks: FittedTracks) -> AlignedTelescope:
    """Return the telescope with its second view turned, if the devices under test show a skew."""
    model = telescope.model
    views = views_to_skew(telescope)
    if not views:
        return telescope
    skews = [_skew_in(telescope, fitted_tracks, dut, views) for dut in telescope.aligned]
    weight = sum(skew.weight for skew in skews)
    angle = sum(skew.angle * skew.weight for skew in skews) / (weight or 1)
    if abs(angle) * math.sqrt(weight) < _SIGNIFICANT:
        return telescope
    setup = model.setup
    for plane in model.layout.plane[views[1].stations].tolist():
        setup = _turned(setup, model.layout, plane, angle)
    error = math.degrees(weight**-0.5)
    return dataclasses.replace(telescope, model=model.placed(setup), skew_error=error)


def skew_in_words(telescope: AlignedTelescope) -> Iterator[str]:
    """Say what fixes the angle between the views, if the telescope has only strips."""
    setup = telescope.model.setup
    layout = telescope.model.layout
    views = _views_from_reference(telescope)
    if len(views) < 2 or layout.telescope_axes.all(axis=1).any():
        return
    # Of the planes outside the first view, one that is a reference shows the turn of its view.
    others = layout.plane[np.concatenate([view.stations for view in views[1:]])].tolist()
    plane = max(others, key=lambda each: each in telescope.references)
    rotation = angles_of(setup, plane)[0]
    error = telescope.uncertainties.get(rotation, telescope.skew_error)
    start = "The angle between the views of strips:"
    if error is None:
        yield f"{start} it stays as the set-up has it."
        return
    by = "a stereo plane" if rotation in telescope.uncertainties else "a device under test"
    turn = with_error(rotation.value(setup) - rotation.value(telescope.nominal), error)
    yield f"{start} {by} has turned {plane_label(setup, plane)} by {turn}°."


def _views_from_reference(telescope: AlignedTelescope) -> list[StripView]:
    """Return the views. That of the reference plane comes first, and is never turned."""
    layout = telescope.model.layout
    reference = station_of(layout, telescope.references[0])
    return sorted(strip_views(layout, WEAK_STEREO), key=lambda view: reference not in view.stations)


def _skew_in(
    telescope: AlignedTelescope, fitted_tracks: FittedTracks, dut: int, views: list[StripView]
) -> _Skew:
    """Fit the skew to one device's residuals, together with the device's own alignment."""
    model = telescope.model
    layout = model.layout
    station = station_of(layout, dut)
    matched = fitted_tracks.candidates.clusters[:, station] >= 0
    has_fine_pixels = layout.measures[station].all() and not len(telescope.edges[dut].axes)
    if not has_fine_pixels or matched.sum() < MIN_TRACKS:
        return _Skew(0.0, 0.0)
    predicted = fitted_tracks.fit.predicted[matched, station]
    residual = fitted_tracks.hits.position[matched, station] - predicted

    # A turn by δ moves a track along the fixed view's strips, until it meets the same strips again.
    jacobian = layout.jacobian[station]
    point = np.linalg.solve(jacobian, predicted.T).T + layout.origin[station, :2]
    fixed, turned = (view.across for view in views)
    shift = -(point @ along_strips(turned)) / (along_strips(fixed) @ turned)
    columns = [np.outer(shift, jacobian @ along_strips(fixed))]
    # Even if the device is fixed, its own shift and rotation must not be taken for a skew.
    placement = [*(Parameter(dut, key) for key in OFFSETS), angles_of(model.setup, dut)[0]]
    parameters = list(dict.fromkeys(placement + free_parameters(telescope, dut)))
    slopes = fitted_tracks.fit.line[matched, 2:].T
    direction = to_beam_frame(model.setup).T @ np.vstack([slopes, np.ones(len(predicted))])
    derivatives = Derivatives(model.setup, parameters).at(predicted.T, direction)
    columns += list(derivatives.transpose(0, 2, 1))
    return _first_coefficient(np.stack(columns, axis=2), residual)


def _first_coefficient(design: Array, residual: Array) -> _Skew:
    """Fit `residual[track, axis]` to `design[track, axis, column]`, without outliers."""
    left = residual
    for _ in range(3):
        is_good = (abs(left) <= _OUTLIER * np.median(abs(left), axis=0)).all(axis=1)
        width = np.sqrt((left[is_good] ** 2).mean(axis=0))
        matrix = (design[is_good] / width[:, None]).reshape(-1, design.shape[2])
        # A weak prior gives a huge uncertainty to what the residuals do not determine.
        covariance = np.linalg.inv(matrix.T @ matrix + 1e-6 * np.eye(matrix.shape[1]))
        solution = covariance @ matrix.T @ (residual[is_good] / width).ravel()
        left = residual - design @ solution
    return _Skew(float(solution[0]), float(1 / covariance[0, 0]))


def _turned(setup: Setup, layout: TelescopeLayout, plane: int, angle: float) -> Setup:
    """Return the set-up with a strip plane turned about the beam's axis by this angle in rad."""
    station = station_of(layout, plane)
    along = along_strips(across_strips(layout, station))
    rotation = angles_of(setup, plane)[0]
    # A mirror or a tilt changes how the key turns the strips, so that is measured with 1°.
    per_degree = along @ across_strips(layout_of(moved(setup, {rotation: 1.0})), station)
    setup = moved(setup, {rotation: math.sin(angle) / per_degree})
    # The key turns the plane about its own centre, and not about the axis.
    scale = np.linalg.norm(layout.jacobian[station], axis=1) * layout.measures[station]
    return shifted(setup, plane, scale * angle * (along @ layout.origin[station, :2]))
