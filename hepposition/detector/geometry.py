"""The one transform between a plane's local frame and the global one, and ray-plane crossings.

global = axes · local + origin, in µm. The global frame is that of a plane with no offset, rotation
or tilt. The beam's axis passes through its origin, with the slopes tan(`beam.angle`) and
tan(`beam.angle_y`): at the default angles of 0 it is the z axis.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hepposition.detector.pixel_edges import sensor_size
from hepposition.detector.rotations import about, rotation_matrix, smallest_rotation
from hepposition.detector.setup import Setup, z_order

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from hepposition.common.ragged import Array

# Sensors whose shadows along the beam share less than this of the smaller one stand side by side.
_SIDE_BY_SIDE = 0.25


@dataclass(frozen=True)
class Pose:
    """A plane's position and orientation.

    Attributes
    ----------
    axes
        Columns: the local x and y axes with their scales, and the unit normal, downstream.
    origin
        The sensor's centre in µm.
    """

    axes: Array
    origin: Array

    def to_global(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return `[..., 3]`: the global points in µm of local positions."""
        local = np.stack(np.broadcast_arrays(x, y), axis=-1)
        return np.asarray(local @ self.axes[:, :2].T + self.origin)

    def crossing(self, point: ArrayLike, direction: ArrayLike) -> Array:
        """Return `[..., 2]`: the local µm at which rays through global points cross the plane."""
        inverse = np.linalg.inv(self.axes).T
        start, step = (np.subtract(point, self.origin)) @ inverse, np.asarray(direction) @ inverse
        return np.asarray(start[..., :2] - step[..., :2] * (start[..., 2:] / step[..., 2:]))

    def turned(self, rotation: Array) -> Pose:
        """Return the same plane in a frame whose coordinates are `rotation` @ global."""
        return Pose(rotation @ self.axes, rotation @ self.origin)


def beam_direction(setup: Setup, tilt_x: float = 0.0, tilt_y: float = 0.0) -> Array:
    """Return the beam's axis as a global unit vector, with tilts in degrees added to its angles."""
    slopes = np.tan(np.radians([setup.beam.angle + tilt_x, setup.beam.angle_y + tilt_y]))
    return np.asarray(np.append(slopes, 1) / math.hypot(1, *slopes))


def to_beam_frame(setup: Setup) -> Array:
    """Return the smallest rotation that lays the beam's axis along z."""
    return smallest_rotation(beam_direction(setup), np.array([0.0, 0.0, 1.0]))


def pose_of(setup: Setup, index: int) -> Pose:
    """Return a plane's position and orientation in the global frame.

    A local position is scaled, mirrored, rotated about the normal, turned by `orientation`, and
    tilted such that `tilt_x` and `tilt_y` add to the beam's angles.
    """
    plane, beam = setup.planes[index], beam_direction(setup)
    mirrored = [(-1.0) ** plane.mirror_x * plane.scale_x, (-1.0) ** plane.mirror_y * plane.scale_y]
    axes = about(2, plane.rotation) * [*mirrored, 1]
    if any(plane.orientation):
        axes = rotation_matrix(plane.orientation, plane.orientation_mode) @ axes
    if plane.tilt_x or plane.tilt_y:
        axes = smallest_rotation(beam_direction(setup, plane.tilt_x, plane.tilt_y), beam) @ axes
    axes[:, 2] *= math.copysign(1, axes[:, 2] @ beam)
    along = plane.z * beam
    if setup.telescope.mounting == "whole":
        pivot = np.median([each.z for each in setup.planes])
        along = np.array([*(pivot * beam[:2] / beam[2]), plane.z])
    return Pose(axes, along + np.array([plane.offset_x, plane.offset_y, 0]))


def placement(setup: Setup, index: int) -> tuple[Array, Array]:
    """Return the matrix and shift with which `common = matrix @ local + shift`, in µm.

    A common position is a point's shadow along the beam's axis on the global plane z = 0. A track
    along that axis has the same one in all planes.
    """
    pose, beam = pose_of(setup, index), beam_direction(setup)
    shadow = np.column_stack([np.eye(2), -beam[:2] / beam[2]])
    return shadow @ pose.axes[:, :2], shadow @ pose.origin


def path_to(setup: Setup, index: int) -> float:
    """Return the position in µm at which the beam's axis reaches a plane's global z."""
    z = setup.planes[index].z
    return z if setup.telescope.mounting == "planes" else z / float(beam_direction(setup)[2])


def depth_of(setup: Setup, index: int) -> Array:
    """Return what a µm along a plane's local x and y adds to `path_to`. Untilted planes have 0."""
    return np.asarray(pose_of(setup, index).axes[2, :2] / beam_direction(setup)[2])


def incidence(setup: Setup, index: int) -> tuple[float, float]:
    """Return the beam's slopes dx/dz and dy/dz in a plane's local frame."""
    axes = pose_of(setup, index).axes
    x, y, z = beam_direction(setup) @ (axes / np.linalg.norm(axes, axis=0))
    # Rounded, so that planes that are alike get the very same slopes, and a square one gets 0.
    return round(float(x / z), 14) + 0.0, round(float(y / z), 14) + 0.0


def pixels_crossed(setup: Setup, index: int) -> Array:
    """Return the beam's path in a sensor along x and y, in pitches. It is 0 without a thickness."""
    sensor = setup.sensor_of(index)
    return np.asarray(np.abs(incidence(setup, index)) * (sensor.thickness or 0) / sensor.pitch)


def layers(setup: Setup, planes: Sequence[int]) -> list[list[int]]:
    """Group these planes along the beam. A track crosses only one sensor of each layer."""
    groups: list[list[int]] = []
    for index in (index for index in z_order(setup) if index in planes):
        if groups and all(_side_by_side(setup, index, other) for other in groups[-1]):
            groups[-1].append(index)
        else:
            groups.append([index])
    return groups


def _side_by_side(setup: Setup, *pair: int) -> bool:
    """Return whether two sensors stand beside each other rather than one behind the other."""
    centres, reaches, depths = [], [], []
    for index in pair:
        (matrix, shift), sensor = placement(setup, index), setup.sensor_of(index)
        centres.append(shift)
        reaches.append(abs(matrix) @ sensor_size(sensor) / 2)
        depths.append(setup.planes[index].z)
    if abs(depths[0] - depths[1]) > np.min(reaches):
        return False
    shared = (sum(reaches) - abs(centres[0] - centres[1])) / (2 * np.min(reaches, axis=0))
    return bool(shared.clip(0, 1).prod() < _SIDE_BY_SIDE)
