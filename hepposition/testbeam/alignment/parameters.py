"""The set-up keys that an alignment fits, and how each moves a track's intercept on its plane."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Plane, Setup
from hepposition.detector.geometry import incidence, placement, pose_of

OFFSETS = ("offset_x", "offset_y")
# For each `orientation_mode`: the Euler angle about the normal of a plane that faces the beam.
_ABOUT_NORMAL = {"xyz": 2, "zyx": 0, "zxz": 0}
# The step of a numerical derivative, in µm or degrees.
_STEP = 1e-3
# A plane is brought to another tilt in up to so many steps, of at most so many degrees.
_MAX_TILT_STEPS = 20
_MAX_TILT_STEP = 15.0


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


def scales_of(plane: int) -> list[Parameter]:
    """Return the scales along the local x and y."""
    return [Parameter(plane, "scale_x"), Parameter(plane, "scale_y")]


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
    """Return whether the set-up allows a fit to change this parameter."""
    if setup.planes[parameter.plane].fixed:
        return False
    if parameter in scales_of(parameter.plane):
        return setup.alignment.scale
    if not parameter.is_angle:
        return setup.alignment.offsets
    rotation, *_ = angles_of(setup, parameter.plane)
    return setup.alignment.rotation if parameter == rotation else setup.alignment.scale


def freed(setup: Setup, switches: Sequence[str] = ()) -> Setup:
    """Return the set-up with no plane fixed, and with these keys of `[alignment]` switched on."""
    planes = tuple(plane.model_copy(update={"fixed": False}) for plane in setup.planes)
    alignment = setup.alignment.model_copy(update=dict.fromkeys(switches, True))
    return setup.model_copy(update={"planes": planes, "alignment": alignment})


def turn_between(before: Setup, after: Setup, plane: int) -> float | None:
    """Return by how many degrees a plane has turned about the beam, or None if it is mirrored."""
    (a, b), (c, d) = placement(after, plane)[0] @ to_local(before, plane)
    return math.degrees(math.atan2(c - b, a + d)) if a * d > b * c else None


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


def with_plane(setup: Setup, index: int, plane: Plane) -> Setup:
    """Return the set-up with one of its planes replaced."""
    planes = (*setup.planes[:index], plane, *setup.planes[index + 1 :])
    return setup.model_copy(update={"planes": planes})


def shifted(setup: Setup, plane: int, shift: Array) -> Setup:
    """Return the set-up with a plane moved such that its local intercepts grow by `shift` µm."""
    matrix, _ = placement(setup, plane)
    steps = zip(OFFSETS, -matrix @ shift, strict=True)
    return moved(setup, {Parameter(plane, key): step for key, step in steps})


def with_incidence(setup: Setup, plane: int, slopes: Array) -> Setup:
    """Return the set-up with a plane tilted such that the beam has these local slopes."""
    _, *tilts = angles_of(setup, plane)

    def miss(trial: Setup) -> Array:
        return np.asarray(np.degrees(np.arctan(incidence(trial, plane)) - np.arctan(slopes)))

    for _ in range(_MAX_TILT_STEPS):
        now = miss(setup)
        if abs(now).max() < _STEP:
            break
        effects = [(miss(moved(setup, {tilt: _STEP})) - now) / _STEP for tilt in tilts]
        steps = -np.linalg.lstsq(np.transpose(effects), now, rcond=1e-6)[0]
        setup = moved(
            setup, dict(zip(tilts, steps.clip(-_MAX_TILT_STEP, _MAX_TILT_STEP), strict=True))
        )
    return setup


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
