"""The planes, and what lies between them."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hepposition.detector.beam import NEEDS_ELECTRONS
from hepposition.detector.charge_calibration import ChargeCalibration
from hepposition.detector.cuts import Cuts
from hepposition.detector.section import Section
from hepposition.detector.units import Angle, Length, Number
from hepposition.detector.usage import DESCRIBES, SIMULATED, Needs, Step, Use

_NEEDS_DUT = Needs(
    'role = "dut"',
    ("plane.role",),
    "On a telescope plane it selects no tracks, and limits only that plane's own efficiency and "
    "residuals. To select tracks, give the DUT a roi, or mask pixels with planes.N.mask.",
    accepts=lambda role: role == "dut",
)
_ROI = Use(
    Step.PLANE_FIGURES,
    "`analyse` applies it. To leave pixels out in every command, use planes.N.mask.",
    needs=_NEEDS_DUT,
)
_OWN_CUTS = Use(
    Step.DUT_FIGURES,
    "`analyse` applies it to a DUT. Triplets are cut by [selection].",
    needs=replace(_NEEDS_DUT, advice="Give the cut to a DUT, or to all of them in [cuts]."),
)
_TIME_REFERENCE = Use(Step.PLANE_FIGURES, "`analyse` applies it.")
_FIXED = Use(
    Step.TRACK_MATCHING,
    "A triplet is aligned to its middle plane. To keep all three planes, use --no-align.",
)
_BREMSSTRAHLUNG = Use(Step.SIMULATION, needs=NEEDS_ELECTRONS)


class Plane(Section):
    """`[[planes]]`: one sensor's position and orientation. The alignment starts from here.

    A local position is scaled, mirrored, rotated, turned by `orientation`, tilted, and then moved
    by the offsets.

    Parameters
    ----------
    **keys
        The keys of `[[planes]]`, which docs/setup.md lists. Lengths are in µm, angles in degrees.

    Examples
    --------
    >>> Plane(role="dut", z="32 cm", orientation=[0, 20, 0]).z
    320000.0
    """

    name: Annotated[str | None, DESCRIBES] = Field(
        default=None, description="A name for tables and plots."
    )
    role: Annotated[Literal["telescope", "dut", "passive"], DESCRIBES] = Field(
        default="telescope",
        description="Tracks are fitted to `telescope` planes. A `dut` (device under test) is never "
        "in the fit, and a `passive` plane is material alone.",
    )
    z: Annotated[Length, DESCRIBES] = Field(
        default=0.0,
        description="Position along the beam. Planes may be in any order, and may share a z.",
    )
    offset_x: Annotated[Length, DESCRIBES] = Field(
        default=0.0, description="Position of the sensor's centre along x."
    )
    offset_y: Annotated[Length, DESCRIBES] = Field(default=0.0, description="The same along y.")
    rotation: Annotated[Angle, DESCRIBES] = Field(
        default=0.0, description="Turn about the normal, from x towards y."
    )
    orientation: Annotated[tuple[Angle, Angle, Angle], DESCRIBES] = Field(
        default=(0.0, 0.0, 0.0),
        description="Three Euler angles as in Corryvreckan: global = R · local + position.",
    )
    orientation_mode: Annotated[Literal["xyz", "zyx", "zxz"], DESCRIBES] = Field(
        default="xyz",
        description="For the angles a, b, c: R = Rz(c) Ry(b) Rx(a); Rx(c) Ry(b) Rz(a); or "
        "Rz(−c) Rx(−b) Rz(−a).",
    )
    scale_x: Annotated[Number, DESCRIBES] = Field(
        default=1.0, gt=0, description="Factor on local x."
    )
    scale_y: Annotated[Number, DESCRIBES] = Field(
        default=1.0, gt=0, description="Factor on local y."
    )
    mirror_x: Annotated[bool, DESCRIBES] = Field(
        default=False, description="Columns count against x."
    )
    mirror_y: Annotated[bool, DESCRIBES] = Field(default=False, description="Rows count against y.")
    tilt_x: Annotated[Angle, DESCRIBES] = Field(
        default=0.0, ge=-85, le=85, description="Added to `beam.angle` in this plane."
    )
    tilt_y: Annotated[Angle, DESCRIBES] = Field(
        default=0.0, ge=-85, le=85, description="Added to `beam.angle_y` here."
    )
    fixed: Annotated[bool, _FIXED] = Field(
        default=False,
        description="The alignment leaves this plane where the set-up has it. Fix the telescope's "
        "planes to align a DUT alone.",
    )
    material: Annotated[Number | None, DESCRIBES] = Field(
        default=None, ge=0, description="Replaces `telescope.material`."
    )
    resolution_x: Annotated[Length | None, DESCRIBES] = Field(
        default=None,
        gt=0,
        description="A telescope plane's known resolution along its x. Unset, it is measured.",
    )
    resolution_y: Annotated[Length | None, DESCRIBES] = Field(
        default=None, gt=0, description="The same along y."
    )
    roi: Annotated[tuple[tuple[Number, Number], ...], _ROI] = Field(
        default=(),
        description="Corners `[col, row]` of the polygon in which a DUT is analysed. Unset, all "
        "of it.",
    )
    time_reference: Annotated[bool, _TIME_REFERENCE] = Field(
        default=False,
        description="A track counts for the other planes only if this plane has a cluster on it. "
        "That needs no time stamps.",
    )
    cuts: Annotated[Cuts, _OWN_CUTS] = Field(
        default=Cuts(), description="Keys of `[cuts]` for this DUT alone."
    )
    mask: Annotated[tuple[tuple[int, int], ...], DESCRIBES] = Field(
        default=(),
        description="Pixels to ignore, as `[col, row]` with -1 for all, or a mask file.",
    )
    automatic_mask: Annotated[tuple[tuple[int, int], ...], DESCRIBES] = Field(
        default=(),
        description="The entries of `mask` that were found automatically, as `align` writes them. "
        "`efficiency_unmasked` ignores these.",
    )
    sensor: Annotated[dict[str, Any], DESCRIBES] = Field(
        default={}, description="Keys of `[sensor]` that differ here."
    )
    readout: Annotated[dict[str, Any], DESCRIBES] = Field(
        default={}, description="Keys of `[readout]` that differ here."
    )
    charge_calibration: ChargeCalibration | None = None
    corryvreckan: Annotated[dict[str, str], DESCRIBES] = Field(
        default={},
        description="The device's other keys in a Corryvreckan geometry, such as `type`. They are "
        "not used, but `align` writes them back.",
    )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.role == "passive" and self.material is None:
            raise ValueError("a passive plane needs its own material, as x/X₀")
        if self.role == "passive" and self.time_reference:
            raise ValueError("a passive plane has no clusters, and cannot be a time_reference")
        if 0 < len(self.roi) < 3:
            raise ValueError("roi is a polygon, and needs three or more corners")
        return self


class Telescope(Section):
    """`[telescope]`: mounting and material."""

    mounting: Annotated[Literal["planes", "whole"], DESCRIBES] = Field(
        default="planes",
        description="Each plane turns about its own axis, or the telescope turns as a whole "
        "(`z` then runs along the normal).",
    )
    material: Annotated[Number | None, DESCRIBES] = Field(
        default=None,
        ge=0,
        description="x/X₀ of a plane at normal incidence, all layers included. Unset, scattering "
        "cannot be removed from a result, and a simulation has the sensor's silicon alone.",
    )
    air: Annotated[bool, DESCRIBES] = Field(
        default=False, description="Air between the planes scatters too."
    )
    scattering_tails: Annotated[bool, SIMULATED] = Field(
        default=False,
        description="Simulate scattering with single-scattering tails, not as Highland's Gauss.",
    )
    bremsstrahlung: Annotated[bool, _BREMSSTRAHLUNG] = Field(
        default=False,
        description="Simulated electrons radiate in the planes, and then scatter more.",
    )
    other_devices: Annotated[tuple[dict[str, str], ...], DESCRIBES] = Field(
        default=(),
        description="A Corryvreckan geometry's devices with neither pixels nor material, such as "
        "a trigger unit. They are not used, but `align` writes them back.",
    )
