"""The set-up keys that an alignment fits, and how each moves a track's intercept on its plane."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence, placement, pose_of

OFFSETS = ("offset_x", "offset_y")
# For each `orientation_mode`: the Euler angle about the normal of a plane that faces the beam.
_ABOUT_NORMAL = {"xyz": 2, "zyx": 0, "zxz": 0}
# The step of a numerical derivative, in µm or degrees.
_STEP = 1e-3


class Parameter(NamedTuple):
    """A key of `[[planes]]`, such as `offset_x` or `orientation.2`, of one plane."""

    plane: int
    key: str

    @property
    def is_angle(self) -> bool:
        return self.key.startswith(("rotation", "tilt", "orientation"))

    def value(self, setup: Setup) -> float:
        """Return the key's value in this set-up. Lengths are in µm and angles in degrees."""
        name, _, index = self.key.partition(".")
        value = getattr(setup.planes[self.plane], name)
        return float(value[int(index)] if index else value)


def angles_of(setup: Setup, plane: int) -> list[Parameter]:
    """Return the rotation about the normal and then the two tilts, in the keys that are in use."""
    own = setup.planes[plane]
    if not any(own.orientation) and (own.rotation or own.tilt_x or own.tilt_y):
        return [Parameter(plane, key) for key in ("rotation", "tilt_x", "tilt_y")]
    first = _ABOUT_NORMAL[own.orientation_mode]
    return [Parameter(plane, f"orientation.{at}") for at in (first, 1, 2 - first)]


def offsets_of_plane(setup: Setup, plane: int, axes: Array) -> list[Parameter]:
    """Return the offsets that these local axes measure. For strips, that is the one across them."""
    if len(axes) == 2:
        return [Parameter(plane, key) for key in OFFSETS]
    return [Parameter(plane, OFFSETS[abs(row).argmax()]) for row in to_local(setup, plane)[axes]]


def offset_along(setup: Setup, plane: int, axis: int) -> Parameter:
    """Return the offset that mostly moves a plane along this local axis."""
    along_x = int(abs(to_local(setup, plane)[0]).argmax())
    return Parameter(plane, OFFSETS[along_x if axis == 0 else 1 - along_x])


def to_local(setup: Setup, plane: int) -> Array:
    """Return the matrix that turns a shift across the beam into one in a plane's local x and y."""
    matrix, _ = placement(setup, plane)
    return np.asarray(np.linalg.inv(matrix))


def is_enabled(setup: Setup, parameter: Parameter) -> bool:
    """Return whether the set-up's `[alignment]` allows a fit to change this parameter."""
    if not parameter.is_angle:
        return setup.alignment.offsets
    rotation, *_ = angles_of(setup, parameter.plane)
    return setup.alignment.rotation if parameter == rotation else setup.alignment.scale


def inclination(setup: Setup, plane: int) -> float:
    """Return the angle between the beam and a plane's normal, in degrees."""
    return math.degrees(math.atan(math.hypot(*incidence(setup, plane))))


def moved(setup: Setup, steps: Mapping[Parameter, float]) -> Setup:
    """Return the set-up with these steps added to its keys."""
    return with_values(setup, {key: key.value(setup) + step for key, step in steps.items()})


def with_values(setup: Setup, values: Mapping[Parameter, float]) -> Setup:
    """Return the set-up with these values of its keys."""
    planes = list(setup.planes)
    for (plane, key), value in values.items():
        name, _, index = key.partition(".")
        update: float | tuple[float, ...] = float(value)
        if index:
            angles = list(getattr(planes[plane], name))
            angles[int(index)] = update
            update = tuple(angles)
        planes[plane] = planes[plane].model_copy(update={name: update})
    return setup.model_copy(update={"planes": tuple(planes)})


def shifted(setup: Setup, plane: int, shift: Array) -> Setup:
    """Return the set-up with a plane moved such that its local intercepts grow by `shift` µm."""
    matrix, _ = placement(setup, plane)
    steps = zip(OFFSETS, -matrix @ shift, strict=True)
    return moved(setup, {Parameter(plane, key): step for key, step in steps})


class Derivatives:
    """The derivatives of the tracks' local intercepts on one plane by that plane's parameters."""

    def __init__(self, setup: Setup, parameters: Sequence[Parameter]) -> None:
        plane = parameters[0].plane
        changes = []
        self._inverse = np.linalg.inv(pose_of(setup, plane).axes)
        for parameter in parameters:
            up, down = (pose_of(moved(setup, {parameter: step}), plane) for step in (_STEP, -_STEP))
            change = np.column_stack([up.origin - down.origin, (up.axes - down.axes)[:, :2]])
            changes.append(self._inverse @ change / (2 * _STEP))
        self._table = np.reshape(changes, (-1, 3))

    def at(self, local: Array, direction: Array) -> Array:
        """Return `[parameter, axis, track]`: the change of the local intercepts in µm.

        `local` is `[axis, track]`, and `direction` has the tracks' global directions as columns.
        """
        shift = (self._table[:, 1:] @ local + self._table[:, :1]).reshape(-1, 3, local.shape[1])
        along = self._inverse @ direction
        return np.asarray(shift[:, 2:] * (along[:2] / along[2]) - shift[:, :2])
