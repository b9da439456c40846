"""The transform between a plane's local frame and the global one."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import vector
from numpy.typing import NDArray

from hepposition.detector.setup import Setup


@lru_cache(maxsize=64)
def _orientation(rotation: float, mirror_x: bool, mirror_y: bool) -> NDArray[np.float64]:
    """The matrix that mirrors and rotates."""
    axes = vector.obj(x=(-1.0) ** mirror_x, y=0), vector.obj(x=0, y=(-1.0) ** mirror_y)
    turned = [axis.rotateZ(math.radians(rotation)) for axis in axes]
    return np.array([[axis.x for axis in turned], [axis.y for axis in turned]], np.float64).round(
        15
    )


def _angles(setup: Setup, index: int) -> NDArray[np.float64]:
    plane = setup.planes[index]
    return np.radians([setup.beam.angle + plane.tilt_x, setup.beam.angle_y + plane.tilt_y])


def placement(setup: Setup, index: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Matrix and shift with which `common = matrix @ local + shift`.

    The common frame is that of a plane with no offset, turn or tilt of its own, centred on the
    beam's axis. A track along that axis has the same common position in all planes.
    """
    plane = setup.planes[index]
    beam = np.radians([setup.beam.angle, setup.beam.angle_y])
    foreshortening = np.cos(_angles(setup, index)) / np.cos(beam)
    matrix = (
        foreshortening[:, None]
        * _orientation(plane.rotation, plane.mirror_x, plane.mirror_y)
        * [plane.scale_x, plane.scale_y]
    )
    shift = np.array([plane.offset_x, plane.offset_y])
    if setup.telescope.mounting == "whole":
        shift = shift - (plane.z - np.median([p.z for p in setup.planes])) * np.tan(beam)
    return matrix, shift


def incidence(setup: Setup, index: int) -> tuple[float, float]:
    """The beam's slopes dx/dz and dy/dz in a plane's local frame."""
    plane = setup.planes[index]
    turn = _orientation(plane.rotation, plane.mirror_x, plane.mirror_y)
    slope_x, slope_y = turn.T @ np.tan(_angles(setup, index))
    return float(slope_x), float(slope_y)


def path_to(setup: Setup, index: int) -> float:
    """A plane's position along the beam, in µm."""
    if setup.telescope.mounting == "planes":
        return setup.planes[index].z
    slopes = np.tan(np.radians([setup.beam.angle, setup.beam.angle_y]))
    return setup.planes[index].z * math.hypot(1, *slopes)
