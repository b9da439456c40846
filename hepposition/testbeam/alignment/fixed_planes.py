"""Telescope planes with `fixed = true`, which stay where the set-up has them.

The telescope is first aligned as if they were free. Tracks allow it to be shifted, turned, sheared
and twisted as a whole, and these weak modes now lay it onto the fixed planes. What difference then
remains is a fixed plane's displacement.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.geometry import path_to, placement
from hepposition.detector.setup import plane_index, with_role
from hepposition.findings import record
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.parameters import (
    OFFSETS,
    Parameter,
    angles_of,
    moved,
    offsets_of_plane,
    turn_between,
    with_plane,
)
from hepposition.testbeam.alignment.state import AlignedTelescope
from hepposition.testbeam.alignment.step import OVERRULING_SIGMAS, tracked_axes
from hepposition.testbeam.tracking.layout import station_of

# A rotation of this many degrees moves a hit at 2 mm from the centre by 1 µm.
_NOTICEABLE_ROTATION = 0.03


class _Line(NamedTuple):
    """A quantity that is linear in the position along the beam, which is in µm."""

    intercept: float
    slope: float

    @classmethod
    def through(cls, setup: Setup, values: dict[int, float]) -> _Line:
        """Fit the values of some planes by repeated medians, which a wrong one does not move."""
        z = np.array([path_to(setup, plane) for plane in values])
        y = np.array(list(values.values()))
        if len(set(z)) < 2:
            return cls(float(np.median(y)) if values else 0.0, 0.0)
        slopes = [
            np.median((y - y[at])[z != own] / (z - own)[z != own]) for at, own in enumerate(z)
        ]
        slope = float(np.median(slopes))
        return cls(float(np.median(y - slope * z)), slope)

    def at(self, setup: Setup, plane: int) -> float:
        return self.intercept + self.slope * path_to(setup, plane)


def fixed_planes(setup: Setup) -> list[int]:
    """Return the fixed telescope planes. If there are any, a chosen reference is one of them."""
    planes = with_role(setup, "telescope")
    fixed = {plane for plane in planes if setup.planes[plane].fixed}
    if fixed and setup.alignment.reference is not None:
        fixed.add(plane_index(setup, setup.alignment.reference, "alignment.reference"))
    return [plane for plane in planes if plane in fixed]


def on_fixed_planes(telescope: AlignedTelescope, nominal: Setup) -> AlignedTelescope:
    """Lay a freely aligned telescope onto its fixed planes, and report those that are displaced."""
    fixed = fixed_planes(nominal)
    free = _twisted(telescope.model.setup, nominal, fixed)
    measured = {
        offset: offset.value(nominal) - offset.value(free)
        for plane in fixed
        for offset in offsets_of_plane(free, plane, tracked_axes(telescope.model, plane))
    }
    shear = []
    for key in OFFSETS:
        differences = {each.plane: step for each, step in measured.items() if each.key == key}
        line = _Line.through(free, differences)
        planes = with_role(free, "telescope")
        free = moved(free, {Parameter(plane, key): line.at(free, plane) for plane in planes})
        shear.append(line.slope)

    setup = nominal
    for plane in set(with_role(nominal, "telescope")) - set(fixed):
        setup = with_plane(setup, plane, free.planes[plane])
    for plane in fixed:
        own = [offset for offset in measured if offset.plane == plane]
        _check_displacement(telescope, setup, free, own)
    # A direction that no fixed plane measures keeps its reference.
    references = [
        plane
        for plane in telescope.references
        if {
            each.key for each in offsets_of_plane(free, plane, tracked_axes(telescope.model, plane))
        }
        - {each.key for each in measured}
    ]
    model = telescope.model.placed(setup)
    model = dataclasses.replace(model, slope=model.slope + shear)
    return AlignedTelescope(model, nominal, sorted({*fixed, *references}), fit=telescope.fit)


def _twisted(free: Setup, nominal: Setup, fixed: list[int]) -> Setup:
    """Return the telescope turned and twisted about the beam, as the fixed planes have it."""
    turns = {plane: turn_between(free, nominal, plane) for plane in fixed}
    line = _Line.through(free, {plane: turn for plane, turn in turns.items() if turn is not None})
    steps = {}
    for plane in with_role(free, "telescope"):
        angle = line.at(free, plane)
        rotation = angles_of(free, plane)[0]
        # The key's sense of rotation depends on the plane's other angles.
        steps[rotation] = angle / (turn_between(free, moved(free, {rotation: 1.0}), plane) or 1)
        centre = complex(free.planes[plane].offset_x, free.planes[plane].offset_y)
        step = centre * (np.exp(1j * math.radians(angle)) - 1)
        steps[Parameter(plane, "offset_x")] = step.real
        steps[Parameter(plane, "offset_y")] = step.imag
    return moved(free, steps)


def _check_displacement(
    telescope: AlignedTelescope, held: Setup, free: Setup, offsets: list[Parameter]
) -> None:
    """Record a finding if the tracks put a fixed plane, which measures `offsets`, elsewhere."""
    if not offsets:
        return
    plane = offsets[0].plane

    def chance(key: str) -> float:
        errors = [error for each, error in telescope.uncertainties.items() if each.key == key]
        return OVERRULING_SIGMAS * max(errors, default=0)

    station = station_of(telescope.model.layout, plane)
    axes = tracked_axes(telescope.model, plane)
    resolution = telescope.model.error_model.hit_scale[station, axes].min()
    is_measured = np.isin(OFFSETS, [offset.key for offset in offsets])
    shift: Array = (placement(free, plane)[1] - placement(held, plane)[1]) * is_measured
    is_shifted = (abs(shift) > [max(resolution, chance(key)) for key in OFFSETS]).any()
    turn = turn_between(held, free, plane)
    max_turn = max(_NOTICEABLE_ROTATION, chance(angles_of(free, plane)[0].key))
    z = Parameter(plane, "z")
    z_limit = OVERRULING_SIGMAS * telescope.uncertainties.get(z, math.inf)
    if (
        is_shifted
        or turn is None
        or abs(turn) > max_turn
        or abs(z.value(free) - z.value(held)) > z_limit
    ):
        record(kinds.displaced(held, free, plane, shift, is_measured=True))
