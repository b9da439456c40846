"""The choices of an analysis."""

from __future__ import annotations

from functools import partial
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, field_validator

from hepposition.detector.section import Section
from hepposition.detector.units import ANGLE, LENGTH, Length, Momentum, Number, Unit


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


class Clustering(Section):
    """`[clustering]`: which hits belong together."""

    connectivity: Literal[8, 4, "x", "y"] = Field(
        default=8,
        description="Neighbours by side or corner, by side, or along one direction alone.",
    )
    max_gap: int = Field(
        default=0,
        ge=0,
        le=LARGEST_GAP,
        description="Hits are joined across up to so many empty pixels, as steep tracks need.",
    )
    mask_hot_pixels: bool = Field(
        default=True, description="Mask the pixels that are found to be hot."
    )
    mask_dead_pixels: bool | None = Field(
        default=None,
        description="Mask the pixels that are found to be dead. Unset, as `mask_hot_pixels`.",
    )
    flag_near_masks: bool = Field(
        default=True,
        description="Flag the clusters next to a masked pixel, which keeps them out of "
        "calibrations and residuals.",
    )
    flag_wide_pixels: bool = Field(
        default=True, description="The same for the clusters that hold a wide pixel."
    )

    @field_validator("connectivity", mode="before")
    @classmethod
    def _number_as_text(cls, value: Any) -> Any:
        return int(value) if value in ("8", "4") else value


class AlignmentChoice(Section):
    """`[alignment]`: what is fitted to the data."""

    offsets: bool = Field(
        default=True, description="Fit the offsets along x and y, and z where tracks can tell it."
    )
    rotation: bool = Field(default=True, description="Fit the rotation about the normal.")
    scale: bool = Field(
        default=True,
        description="Fit the scales along x and y of a triplet's outer planes. With tracks, fit "
        "the tilts of inclined planes instead.",
    )
    reference: int | str | None = Field(
        default=None,
        description="The telescope plane that stays where it is, by index or name. Unset, the "
        "first. In a triplet it is always the middle one.",
    )


class Tracking(Section):
    """`[tracking]`: which clusters make a track."""

    min_planes: int | None = Field(
        default=None,
        ge=3,
        description="The fewest telescope planes on a track. Unset, all of three, all but one of "
        "four or five, and all but two of more.",
    )
    window: Number = Field(
        default=8.0,
        ge=3,
        le=50,
        description="A cluster is sought within so many standard deviations of the prediction.",
    )


class Selection(Section):
    """`[selection]`: the triplet and its cuts. An `"auto"` cut is set far outside the core."""

    planes: tuple[int | str, int | str, int | str] | None = Field(
        default=None,
        description="The triplet, by index or name. Unset, the first three sensors along z.",
    )
    direction: Literal["x", "y"] = Field(
        default="x", description="The middle plane's direction in which the resolution is measured."
    )
    single_cluster: bool = Field(
        default=False, description="Keep only events with one cluster per plane."
    )
    isolation: Length = Field(
        default=0.0,
        ge=0,
        description="Of two clusters closer than this, drop the one with less charge.",
    )
    slope: AngleCut = Field(
        default="auto", description="Largest (x_C − x_A)/(z_C − z_A), from its median."
    )
    cross_slope: AngleCut = Field(
        default="auto", description="The same across the measured direction."
    )
    slope_momentum: Momentum | None = Field(
        default=None, gt=0, description="The slope cuts hold at this momentum, and scale as 1/p."
    )
    cross: LengthCut = Field(
        default="auto", description="Largest residual across the measured direction."
    )
    window: LengthCut = Field(default="auto", description="Largest residual of a match.")
    drop_edge: bool = Field(
        default=True, description="Drop clusters at the sensor's edge in the measured direction."
    )
    charge_quantile: Number = Field(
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
