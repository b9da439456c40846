"""The choices of an analysis."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, field_validator

from hepposition.detector.intervals import PlaneInterval
from hepposition.detector.section import Section
from hepposition.detector.units import ANGLE, LENGTH, Length, Momentum, Number, Unit
from hepposition.detector.usage import DESCRIBES, Needs, Step, Use


def _cut(unit: Unit, value: Any) -> Any:
    if isinstance(value, str) and (word := value.strip().lower()) in ("auto", "off"):
        return word
    number = unit(value)
    if not isinstance(number, int | float) or not 0 < number < float("inf"):
        raise ValueError(f'expected "auto", "off" or {unit.kind} above 0, not {value!r:.80}')
    return float(number)


Cut = float | Literal["auto", "off"]
AngleCut = Annotated[Cut, PlainValidator(partial(_cut, ANGLE))]
LengthCut = Annotated[Cut, PlainValidator(partial(_cut, LENGTH))]


# Each hit is compared with all pixels within the gap, so a larger one would be slow.
LARGEST_GAP = 16


_NEEDS_HITS = Needs(
    "an input of hits",
    ("input",),
    "input.x and input.y give ready-made clusters. Give input.col and input.row to read hits.",
    accepts=lambda section: not (section.x or section.y),
)
_NEEDS_WIDE_PIXELS = Needs(
    "sensor.wide_columns or wide_rows",
    ("sensor.wide_columns", "sensor.wide_rows"),
    "List the wide pixels there.",
)
_NEEDS_SLOPE_CUT = Needs(
    "an angle as selection.slope or cross_slope",
    ("selection.slope", "selection.cross_slope"),
    'An "auto" cut follows the data by itself.',
    accepts=lambda cut: isinstance(cut, float),
)
_CLUSTERING = Use(Step.CLUSTERING, "It acts in the commands that analyse hits.")
_JOINING = replace(_CLUSTERING, needs=_NEEDS_HITS)
_WIDE_PIXELS = replace(_CLUSTERING, needs=_NEEDS_WIDE_PIXELS)
_ALIGNMENT = Use(
    Step.TRIPLET_ALIGNMENT | Step.TRACK_MATCHING, "The planes stay where the set-up has them."
)
_REFERENCE = Use(
    Step.TRACK_FINDING,
    "A triplet is aligned to its middle plane, and a DUT to another program's tracks.",
)
_TRACK_FINDING = Use(
    Step.TRACK_FINDING,
    "`analyse` finds tracks in a telescope. Triplets are cut with [selection], and another "
    "program's tracks with input.track_keep.",
)
_TRACK_FIT = Use(
    Step.TRACK_FINDING, "`analyse` and `track` apply it to the tracks of a telescope's own planes."
)
_TRACK_WINDOW = Use(
    Step.TRACK_FINDING | Step.TRACK_MATCHING,
    "`analyse` applies it. The window of a triplet is selection.window.",
)
_TRIPLET = Use(
    Step.TRIPLET_ALIGNMENT | Step.CHARGE_RES,
    "`resolution` applies it. Tracks take the planes by planes.N.role.",
)
_DIRECTION = Use(
    Step.TRIPLET_ALIGNMENT | Step.DUT_STUDY | Step.TRUTH_STUDY | Step.CHARGE_RES,
    "`resolution`, `compare` and `scan` apply it. `analyse` measures both directions.",
)
_TRIPLET_CUT = Use(
    Step.TRIPLET_CUTS,
    "`resolution` cuts on triplets. Tracks are selected with tracking.window, tracking.min_planes "
    "and a DUT's roi.",
)
_SLOPE_MOMENTUM = replace(_TRIPLET_CUT, needs=_NEEDS_SLOPE_CUT)
_EDGE_CUT = Use(
    Step.TRIPLET_CUTS | Step.PLANE_FIGURES | Step.TRUTH_STUDY,
    "`resolution` and `analyse` apply it.",
)
_CHARGE_CUT = Use(
    Step.TRIPLET_CUTS | Step.DUT_FIGURES | Step.TRUTH_STUDY | Step.CHARGE_RES,
    '`resolution` applies it, and `analyse` does so for a plane with role = "dut".',
)


class Clustering(Section):
    """`[clustering]`: which hits belong together."""

    connectivity: Annotated[Literal[8, 4, "x", "y"], _JOINING] = Field(
        default=8,
        description="Neighbours by side or corner, by side, or along one direction alone.",
    )
    max_gap: Annotated[int, _JOINING] = Field(
        default=0,
        ge=0,
        le=LARGEST_GAP,
        description="Hits are joined across up to so many empty pixels, as steep tracks need.",
    )
    mask_hot_pixels: Annotated[bool, _CLUSTERING] = Field(
        default=True, description="Mask the pixels that are found to be hot."
    )
    mask_dead_pixels: Annotated[bool | None, _CLUSTERING] = Field(
        default=None,
        description="Mask the pixels that are found to be dead. Unset, as `mask_hot_pixels`.",
    )
    flag_near_masks: Annotated[bool, _CLUSTERING] = Field(
        default=True,
        description="Flag the clusters next to a masked pixel, which keeps them out of "
        "calibrations and residuals.",
    )
    flag_wide_pixels: Annotated[bool, _WIDE_PIXELS] = Field(
        default=True, description="The same for the clusters that hold a wide pixel."
    )

    @field_validator("connectivity", mode="before")
    @classmethod
    def _number_as_text(cls, value: Any) -> Any:
        return int(value) if value in ("8", "4") else value


class AlignmentChoice(Section):
    """`[alignment]`: what is fitted to the data."""

    offsets: Annotated[bool, _ALIGNMENT] = Field(
        default=True, description="Fit the offsets along x and y, and z where tracks can tell it."
    )
    rotation: Annotated[bool, _ALIGNMENT] = Field(
        default=True, description="Fit the rotation about the normal."
    )
    scale: Annotated[bool, _ALIGNMENT] = Field(
        default=True,
        description="Fit the scales along x and y of a triplet's outer planes. With tracks, fit "
        "the tilts of inclined planes instead.",
    )
    reference: Annotated[int | str | None, _REFERENCE] = Field(
        default=None,
        description="The telescope plane that stays where it is, by index or name. Unset, the "
        "first. In a triplet it is always the middle one.",
    )
    intervals: Annotated[tuple[PlaneInterval, ...], DESCRIBES] = Field(
        default=(),
        description="The intervals of validity, which `align` and `track` write if planes moved "
        "during the run. They are applied with `--no-align`, and else measured again.",
    )
    intervals_run: Annotated[tuple[int, ...], DESCRIBES] = Field(
        default=(),
        description="Checksums of the run on which the intervals were measured. They are applied "
        "to no other run. Unset, to any.",
    )


class Tracking(Section):
    """`[tracking]`: which clusters make a track, and how it is fitted."""

    min_planes: Annotated[int | None, _TRACK_FINDING] = Field(
        default=None,
        ge=3,
        description="The fewest telescope planes on a track. Unset, all of three, all but one of "
        "four or five, and all but two of more.",
    )
    window: Annotated[Number, _TRACK_WINDOW] = Field(
        default=8.0,
        ge=3,
        le=50,
        description="A cluster is sought within so many standard deviations of the prediction.",
    )
    fit: Annotated[Literal["least-squares", "likelihood"], _TRACK_FIT] = Field(
        default="least-squares",
        description="`likelihood` fits each hit with its measured position-response function, "
        "where that narrows held-out residuals.",
    )


class Selection(Section):
    """`[selection]`: the triplet and its cuts. An `"auto"` cut is set far outside the core."""

    planes: Annotated[tuple[int | str, int | str, int | str] | None, _TRIPLET] = Field(
        default=None,
        description="The triplet, by index or name. Unset, the first three sensors along z.",
    )
    direction: Annotated[Literal["x", "y"], _DIRECTION] = Field(
        default="x", description="The middle plane's direction in which the resolution is measured."
    )
    single_cluster: Annotated[bool, _TRIPLET_CUT] = Field(
        default=False, description="Keep only events with one cluster per plane."
    )
    isolation: Annotated[Length, _TRIPLET_CUT] = Field(
        default=0.0,
        ge=0,
        description="Of two clusters closer than this, drop the one with less charge.",
    )
    slope: Annotated[AngleCut, _TRIPLET_CUT] = Field(
        default="auto", description="Largest (x_C − x_A)/(z_C − z_A), from its median."
    )
    cross_slope: Annotated[AngleCut, _TRIPLET_CUT] = Field(
        default="auto", description="The same across the measured direction."
    )
    slope_momentum: Annotated[Momentum | None, _SLOPE_MOMENTUM] = Field(
        default=None, gt=0, description="The slope cuts hold at this momentum, and scale as 1/p."
    )
    cross: Annotated[LengthCut, _TRIPLET_CUT] = Field(
        default="auto", description="Largest residual across the measured direction."
    )
    window: Annotated[LengthCut, _TRIPLET_CUT] = Field(
        default="auto", description="Largest residual of a match."
    )
    drop_edge: Annotated[bool, _EDGE_CUT] = Field(
        default=True, description="Drop clusters at the sensor's edge in the measured direction."
    )
    charge_quantile: Annotated[Number, _CHARGE_CUT] = Field(
        default=1.0,
        gt=0,
        le=1,
        description="Keep each plane's charge up to this quantile; 1 keeps all.",
    )

    @field_validator("planes", mode="before")
    @classmethod
    def _are_three(cls, planes: Any) -> Any:
        if isinstance(planes, list | tuple) and len(planes) != 3:
            raise ValueError(f"a triplet has three planes, not {len(planes)}")
        return planes
