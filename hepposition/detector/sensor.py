"""The `[sensor]` section of a set-up."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hepposition.detector.field_table import FieldTable, as_rows, check_table, resolve_field
from hepposition.detector.section import Section
from hepposition.detector.units import (
    TEMPERATURE,
    Density,
    Energy,
    Fluence,
    Length,
    MagneticField,
    Number,
    Temperature,
    Time,
    Voltage,
)

# Pixels along one direction: a pixel's address has 20 bits for each.
MAX_PIXELS = 1_000_000
# Wide columns, and wide rows, of one sensor. A module of 8 chips in a line has 16 or 32.
MAX_WIDE = 64
# In pitches. A wider pixel has a wrong unit.
_WIDEST = 100
# A field that just touches 0 can come out negative by this share of its mean.
_ROUNDING = 1e-9
# In neq/cm². Less is a number that lacks its power of ten, and no sensor has been tested at more.
_LEAST_FLUENCE, _MOST_FLUENCE = 1e6, 1e18
# In K: just below liquid nitrogen. Less is a number in °C.
_LEAST_TEMPERATURE = 70


class Sensor(Section):
    """`[sensor]`. Analysis needs the pitches and the numbers of pixels; simulation needs more.

    Parameters
    ----------
    **keys
        The keys of `[sensor]` in docs/setup.md: lengths in µm, or texts with their unit.

    Examples
    --------
    >>> Sensor(pitch_x=25, pitch_y="0.1 mm", columns=320, rows=78).pitch
    (25.0, 100.0)
    """

    pitch_x: Length = Field(gt=0, description="Pitch along x, from column to column.")
    pitch_y: Length = Field(gt=0, description="Pitch along y; for strips, their length.")
    columns: int = Field(ge=1, le=MAX_PIXELS, description="Number of pixels along x.")
    rows: int = Field(ge=1, le=MAX_PIXELS, description="Number of pixels along y.")
    wide_columns: tuple[tuple[int, Length], ...] = Field(
        default=(),
        description=f"Up to {MAX_WIDE} columns that are wider than the pitch, as `[col, width]`.",
    )
    wide_rows: tuple[tuple[int, Length], ...] = Field(
        default=(), description="The same for rows, as `[row, width]`."
    )
    thickness: Length | None = Field(default=None, gt=0, le=10_000, description="Active thickness.")
    bias: Voltage | None = Field(default=None, ge=0, description="Bias, as a positive number.")
    doping: Density = Field(
        default=4.5e12,
        ge=0,
        description="Effective doping of the bulk, which sets the slope of the linear field. It "
        "does not follow the fluence.",
    )
    temperature: Temperature = Field(
        default=293.15, ge=_LEAST_TEMPERATURE, le=500, description="Temperature."
    )
    model: Literal["drift", "toy"] = Field(
        default="drift",
        description="The paper's appendix A, or its section 2 with a total charge of 1.",
    )
    slices: int = Field(
        default=15,
        ge=1,
        le=1000,
        description="Depth slices of the simulation. A steep track gets more, to "
        "keep each within half a pitch.",
    )
    cloud_width: Length = Field(
        default=2.0, gt=0, description="Least width of a slice's charge cloud."
    )
    separate_rows: bool = Field(
        default=False, description="Rows are blocks of strips that share no charge."
    )
    delta_rays: bool = Field(default=False, description="δ-electrons travel, and may leave.")
    delta_cut: Energy = Field(
        default=1e-5, ge=2e-6, description="Collisions above this energy make δ-electrons."
    )
    magnetic_field: MagneticField = Field(
        default=0.0,
        ge=-20,
        le=20,
        description="Field along the sensor's y. It bends the drift, not the tracks.",
    )
    carriers: Literal["electrons", "holes"] = Field(
        default="electrons", description="What the pixels collect."
    )
    carrier_statistics: bool = Field(
        default=False, description="Count whole carriers, with Fano and multinomial fluctuations."
    )
    fluence: Fluence = Field(
        default=0.0,
        ge=0,
        description="1 MeV neutron-equivalent fluence. It sets the trapping alone.",
    )
    trapping: Literal["cms", "ljubljana", "dortmund", "mandic"] = Field(
        default="cms", description="The model of the trapping rates against the fluence."
    )
    trapping_scale: Number = Field(
        default=1.0, ge=0, le=100, description="Factor on the model's trapping rates, for a fit."
    )
    trapping_scale_holes: Number | None = Field(
        default=None, ge=0, le=100, description="Replaces `trapping_scale` for holes."
    )
    field: Literal["linear", "double-peak"] | FieldTable = Field(
        default="linear",
        description="The electric field against depth: a model, a table's file, or its rows "
        "`[depth in µm, field in V/µm]`. See [irradiation.md](irradiation.md).",
    )
    field_slope: Number = Field(
        default=0.0,
        description="The double peak's a in E = U/d · [1 + a ξ + b (3ξ² − 1)/2], where ξ is 1 at "
        "the pixels and −1 at the back.",
    )
    field_curvature: Number = Field(default=0.0, description="The double peak's b.")
    integration_time: Time | None = Field(
        default=None,
        gt=0,
        le=1e6,
        description="Carriers stop at this time. Unset: 25 ns once irradiated, and else long "
        "enough for the whole drift.",
    )

    @field_validator("temperature", mode="before")
    @classmethod
    def _is_in_kelvin(cls, value: Any) -> Any:
        kelvin = TEMPERATURE(value)
        if isinstance(kelvin, int | float) and kelvin < _LEAST_TEMPERATURE:
            raise ValueError(
                f"{kelvin:g} K is below {_LEAST_TEMPERATURE} K. A bare number is in kelvin; for "
                'Celsius write the unit, as in "-20 °C"'
            )
        return kelvin

    @field_validator("fluence")
    @classmethod
    def _is_a_fluence(cls, fluence: float) -> float:
        if fluence and not _LEAST_FLUENCE <= fluence <= _MOST_FLUENCE:
            raise ValueError(
                f"{fluence:g} neq/cm² is no fluence of an irradiated sensor. Give 0, or a number "
                f"from {_LEAST_FLUENCE:g} to {_MOST_FLUENCE:g} with its power of ten, as in 2.1e15"
            )
        return fluence

    @field_validator("field", mode="before")
    @classmethod
    def _is_a_model_or_rows(cls, value: Any) -> Any:
        value = resolve_field(value, Path())
        return value if isinstance(value, str) else as_rows(value)

    @model_validator(mode="after")
    def _wide_lines_fit(self) -> Self:
        for key, pitch, count in zip(
            ("wide_columns", "wide_rows"), self.pitch, self.shape, strict=True
        ):
            lines = getattr(self, key)
            if len(lines) > MAX_WIDE or len(dict(lines)) < len(lines):
                raise ValueError(f"{key} may have up to {MAX_WIDE} items, and each index once")
            for index, width in lines:
                if not (0 <= index < count and pitch <= width <= _WIDEST * pitch):
                    raise ValueError(
                        f"{key} has [{index}, {width:g}]. Give an index from 0 to {count - 1}, and "
                        f"a width of 1 to {_WIDEST} times the pitch of {pitch:g} µm"
                    )
        return self

    @model_validator(mode="after")
    def _field_is_positive(self) -> Self:
        if not isinstance(self.field, str):
            check_table(self.field, self.thickness)
        elif self.field == "double-peak":
            a, b = self.field_slope, self.field_curvature
            places = [-1.0, 1.0, *([-a / (3 * b)] if abs(a) < 3 * b else [])]
            lowest, xi = min((1 + a * xi + b * (3 * xi**2 - 1) / 2, xi) for xi in places)
            if lowest < -_ROUNDING:
                raise ValueError(
                    f"field_slope = {a:g} and field_curvature = {b:g} make the field negative at "
                    f"{(1 - xi) / 2:.0%} of the depth, where carriers would drift backwards. Take "
                    "smaller values, or a table for a region without a field"
                )
        return self

    @property
    def pitch(self) -> tuple[float, float]:
        """Pitch along x and y, in µm."""
        return self.pitch_x, self.pitch_y

    @property
    def shape(self) -> tuple[int, int]:
        """Number of pixels along x and y."""
        return self.columns, self.rows
