"""The planes, and what lies between them."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field

from hepposition.detector.section import Section
from hepposition.detector.units import Angle, Length, Number


class Plane(Section):
    """`[[planes]]`: one sensor's position and orientation. The alignment starts from here.

    A local position is scaled, mirrored, rotated and then moved by the offsets.

    Parameters
    ----------
    **keys
        The keys of `[[planes]]`, which docs/setup.md lists. Lengths are in µm, angles in degrees.

    Examples
    --------
    >>> Plane(z="32 cm").z
    320000.0
    """

    name: str | None = Field(default=None, description="A name for tables and plots.")
    z: Length = Field(
        default=0.0, description="Position along the beam. Planes may be in any order."
    )
    offset_x: Length = Field(default=0.0, description="Position of the sensor's centre along x.")
    offset_y: Length = Field(default=0.0, description="The same along y.")
    rotation: Angle = Field(default=0.0, description="Turn about the normal, from x towards y.")
    scale_x: Number = Field(default=1.0, gt=0, description="Factor on local x.")
    scale_y: Number = Field(default=1.0, gt=0, description="Factor on local y.")
    mirror_x: bool = Field(default=False, description="Columns count against x.")
    mirror_y: bool = Field(default=False, description="Rows count against y.")
    tilt_x: Angle = Field(
        default=0.0, ge=-85, le=85, description="Added to `beam.angle` in this plane."
    )
    tilt_y: Angle = Field(default=0.0, ge=-85, le=85, description="Added to `beam.angle_y` here.")
    material: Number | None = Field(
        default=None, ge=0, description="Replaces `telescope.material`."
    )
    mask: tuple[tuple[int, int], ...] = Field(
        default=(),
        description="Pixels to ignore, as `[col, row]` with -1 for all, or a mask file.",
    )
    sensor: dict[str, Any] = Field(default={}, description="Keys of `[sensor]` that differ here.")
    readout: dict[str, Any] = Field(default={}, description="Keys of `[readout]` that differ here.")


class Telescope(Section):
    """`[telescope]`: mounting and material."""

    mounting: Literal["planes", "whole"] = Field(
        default="planes",
        description="Each plane turns about its own axis, or the telescope turns as a whole "
        "(`z` then runs along the normal).",
    )
    material: Number | None = Field(
        default=None,
        ge=0,
        description="x/X₀ of a plane at normal incidence, all layers included. Unset, scattering "
        "cannot be removed from a result, and a simulation has the sensor's silicon alone.",
    )
    air: bool = Field(default=False, description="Air between the planes scatters too.")
    scattering_tails: bool = Field(
        default=False,
        description="Simulate scattering with single-scattering tails, not as Highland's Gauss.",
    )
    bremsstrahlung: bool = Field(
        default=False,
        description="Simulated electrons radiate in the planes, and then scatter more.",
    )
