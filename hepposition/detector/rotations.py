"""Rotation matrices, and Corryvreckan's three conventions for Euler angles."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from hepposition.common.ragged import Array


# The sense of each mode's angles: that of ROOT's RotationZYX and EulerAngles.
MODES = {"xyz": 1, "zyx": 1, "zxz": -1}


def about(axis: int, angle: float) -> Array:
    """Return the active, right-handed rotation by `angle` degrees about x, y or z (0, 1, 2)."""
    # Rounded, so that quarter turns are exact.
    cos, sin = (round(f(math.radians(angle)), 15) for f in (math.cos, math.sin))
    matrix, i, j = np.eye(3), (axis + 1) % 3, (axis + 2) % 3
    matrix[i, i], matrix[i, j], matrix[j, i], matrix[j, j] = cos, -sin, sin, cos
    return matrix


def rotation_matrix(angles: Sequence[float], mode: str) -> Array:
    """Return the rotation by three angles in degrees, about the mode's axes from first to last."""
    first, second, third = (
        about("xyz".index(axis), MODES[mode] * angle)
        for axis, angle in zip(mode, angles, strict=True)
    )
    return np.asarray(third @ second @ first)


def euler_angles(rotation: Array, mode: str = "xyz") -> tuple[float, float, float]:
    """Return the angles in degrees that `rotation_matrix` turns into this rotation."""
    # Imported here, as it is slow to load.
    from scipy.spatial.transform import Rotation

    with warnings.catch_warnings():
        # Where two angles turn about one axis, any pair with the right sum will do.
        warnings.filterwarnings("ignore", "Gimbal lock")
        angles = MODES[mode] * Rotation.from_matrix(rotation).as_euler(mode, degrees=True)
    first, second, third = (angles.round(12) + 0.0).tolist()
    return first, second, third


def smallest_rotation(start: Array, end: Array) -> Array:
    """Return the smallest rotation that takes one unit vector to another (Rodrigues' formula)."""
    cross = np.outer(end, start) - np.outer(start, end)
    return np.asarray(np.eye(3) + cross + cross @ cross / (1 + start @ end))
