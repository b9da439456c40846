"""The `[sensor]` section of a set-up."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hepposition.detector import findings as kinds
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
from hepposition.detector.usage import DESCRIBES, SIMULATED, Needs, Step, Use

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


NEEDS_DRIFT = Needs(
    'sensor.model = "drift"',
    ("sensor.model",),
    "The toy model has a fixed charge and a fixed cloud.",
    accepts=lambda model: model == "drift",
)
_NEEDS_FLUENCE = Needs(
    "sensor.fluence",
    ("sensor.fluence",),
    "A new sensor traps nothing. Give the fluence in neq/cm².",
    kind=kinds.TRAPPING_IGNORED,
)
_NEEDS_DOUBLE_PEAK = Needs(
    'sensor.field = "double-peak"',
    ("sensor.field",),
    "Choose that field, or leave its shape unset.",
    accepts=lambda field: field == "double-peak",
    kind=kinds.FIELD_SHAPE_IGNORED,
)
_NEEDS_DELTA_RAYS = Needs(
    "sensor.delta_rays = true",
    ("sensor.delta_rays",),
    "Without that, all energy stays on the track.",
)
_DRIFT = Use(Step.SIMULATION, needs=NEEDS_DRIFT)
_DELTA_RAYS = Use(Step.SIMULATION, needs=_NEEDS_DELTA_RAYS)
_TRAPPING = Use(Step.SIMULATION, needs=_NEEDS_FLUENCE)
_TRAPPING_MODEL = Use(Step.SIMULATION, needs=_NEEDS_FLUENCE, even_at_default=True)
_DOUBLE_PEAK = Use(Step.SIMULATION, needs=_NEEDS_DOUBLE_PEAK)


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

    pitch_x: Annotated[Length, DESCRIBES] = Field(
        gt=0, description="Pitch along x, from column to column."
    )
    pitch_y: Annotated[Length, DESCRIBES] = Field(
        gt=0, description="Pitch along y; for strips, their length."
    )
    columns: Annotated[int, DESCRIBES] = Field(
        ge=1, le=MAX_PIXELS, description="Number of pixels along x."
    )
    rows: Annotated[int, DESCRIBES] = Field(
        ge=1, le=MAX_PIXELS, description="Number of pixels along y."
    )
    wide_columns: Annotated[tuple[tuple[int, Length], ...], DESCRIBES] = Field(
        default=(),
        description=f"Up to {MAX_WIDE} columns that are wider than the pitch, as `[col, width]`.",
    )
    wide_rows: Annotated[tuple[tuple[int, Length], ...], DESCRIBES] = Field(
        default=(), description="The same for rows, as `[row, width]`."
    )
    thickness: Annotated[Length | None, DESCRIBES] = Field(
        default=None, gt=0, le=10_000, description="Active thickness."
    )
    bias: Annotated[Voltage | None, DESCRIBES] = Field(
        default=None, ge=0, description="Bias, as a positive number."
    )
    doping: Annotated[Density, SIMULATED] = Field(
        default=4.5e12,
        ge=0,
        description="Effective doping of the bulk, which sets the slope of the linear field. It "
        "does not follow the fluence.",
    )
    temperature: Annotated[Temperature, SIMULATED] = Field(
        default=293.15, ge=_LEAST_TEMPERATURE, le=500, description="Temperature."
    )
    model: Annotated[Literal["drift", "toy"], SIMULATED] = Field(
        default="drift",
        description="The paper's appendix A, or its section 2 with a total charge of 1.",
    )
    slices: Annotated[int, _DRIFT] = Field(
        default=15,
        ge=1,
        le=1000,
        description="Depth slices of the simulation. A steep track gets more, to "
        "keep each within half a pitch.",
    )
    cloud_width: Annotated[Length, _DRIFT] = Field(
        default=2.0, gt=0, description="Least width of a slice's charge cloud."
    )
    separate_rows: Annotated[bool, DESCRIBES] = Field(
        default=False, description="Rows are blocks of strips that share no charge."
    )
    delta_rays: Annotated[bool, SIMULATED] = Field(
        default=False, description="δ-electrons travel, and may leave."
    )
    delta_cut: Annotated[Energy, _DELTA_RAYS] = Field(
        default=1e-5, ge=2e-6, description="Collisions above this energy make δ-electrons."
    )
    magnetic_field: Annotated[MagneticField, SIMULATED] = Field(
        default=0.0,
        ge=-20,
        le=20,
        description="Field along the sensor's y. It bends the drift, not the tracks.",
    )
    carriers: Annotated[Literal["electrons", "holes"], SIMULATED] = Field(
        default="electrons", description="What the pixels collect."
    )
    carrier_statistics: Annotated[bool, SIMULATED] = Field(
        default=False, description="Count whole carriers, with Fano and multinomial fluctuations."
    )
    fluence: Annotated[Fluence, DESCRIBES] = Field(
        default=0.0,
        ge=0,
        description="1 MeV neutron-equivalent fluence. It sets the trapping alone.",
    )
    trapping: Annotated[Literal["cms", "ljubljana", "dortmund", "mandic"], _TRAPPING_MODEL] = Field(
        default="cms", description="The model of the trapping rates against the fluence."
    )
    trapping_scale: Annotated[Number, _TRAPPING] = Field(
        default=1.0, ge=0, le=100, description="Factor on the model's trapping rates, for a fit."
    )
    trapping_scale_holes: Annotated[Number | None, _TRAPPING] = Field(
        default=None, ge=0, le=100, description="Replaces `trapping_scale` for holes."
    )
    field: Annotated[Literal["linear", "double-peak"] | FieldTable, SIMULATED] = Field(
        default="linear",
        description="The electric field against depth: a model, a table's file, or its rows "
        "`[depth in µm, field in V/µm]`. See [irradiation.md](irradiation.md).",
    )
    field_slope: Annotated[Number, _DOUBLE_PEAK] = Field(
        default=0.0,
        description="The double peak's a in E = U/d · [1 + a ξ + b (3ξ² − 1)/2], where ξ is 1 at "
        "the pixels and −1 at the back.",
    )
    field_curvature: Annotated[Number, _DOUBLE_PEAK] = Field(
        default=0.0, description="The double peak's b."
    )
    integration_time: Annotated[Time | None, SIMULATED] = Field(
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
