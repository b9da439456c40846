"""The `[sensor]` section of a set-up."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from hepposition.detector.section import Section
from hepposition.detector.units import Density, Energy, Length, MagneticField, Temperature, Voltage

# Pixels along one direction: a pixel's address has 20 bits for each.
MAX_PIXELS = 1_000_000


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
    thickness: Length | None = Field(default=None, gt=0, le=10_000, description="Active thickness.")
    bias: Voltage | None = Field(default=None, ge=0, description="Bias, as a positive number.")
    doping: Density = Field(default=4.5e12, ge=0, description="Doping density of the bulk.")
    temperature: Temperature = Field(default=293.15, ge=70, le=500, description="Temperature.")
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

    @property
    def pitch(self) -> tuple[float, float]:
        """Pitch along x and y, in µm."""
        return self.pitch_x, self.pitch_y

    @property
    def shape(self) -> tuple[int, int]:
        """Number of pixels along x and y."""
        return self.columns, self.rows
