"""The `[readout]` section of a set-up."""

from __future__ import annotations

import itertools
from typing import Annotated, Self

from pydantic import Field, model_validator

from hepposition.detector.section import Section
from hepposition.detector.units import Charge, Number
from hepposition.detector.usage import DESCRIBES, SIMULATED, Needs, Step, Use

_NEEDS_UNEQUAL_PIXELS = Needs(
    "readout.gain_spread, threshold_spread or dead_pixels",
    ("readout.gain_spread", "readout.threshold_spread", "readout.dead_pixels"),
    "For other events, change the simulation's seed.",
)
_PATTERN = Use(Step.SIMULATION, needs=_NEEDS_UNEQUAL_PIXELS)


class Readout(Section):
    """`[readout]`: what turns a pixel's charge into a hit.

    Parameters
    ----------
    **keys
        The keys of `[readout]` in docs/setup.md: charges in electrons, or texts with their unit.

    Examples
    --------
    >>> Readout(noise=275, threshold="1.2 ke").threshold
    1200.0
    """

    noise: Annotated[Charge | None, SIMULATED] = Field(
        default=None, ge=0, description="Gaussian noise of each pixel."
    )
    threshold: Annotated[Charge | None, SIMULATED] = Field(
        default=None,
        ge=0,
        description="A simulated pixel above it is a hit. Not applied to input files.",
    )
    binary: Annotated[bool, DESCRIBES] = Field(
        default=False, description="Every hit has the charge 1."
    )
    gain: Annotated[Number, SIMULATED] = Field(
        default=1.0, gt=0, description="Factor on charge and noise, before threshold and ADC."
    )
    gain_spread: Annotated[Number, SIMULATED] = Field(
        default=0.0, ge=0, le=0.5, description="Relative rms of the gain from pixel to pixel."
    )
    threshold_spread: Annotated[Charge, SIMULATED] = Field(
        default=0.0, ge=0, description="Rms of the threshold from pixel to pixel."
    )
    crosstalk: Annotated[Number, SIMULATED] = Field(
        default=0.0,
        ge=0,
        le=0.5,
        description="Share of a pixel's charge that each neighbour along x takes.",
    )
    crosstalk_odd: Annotated[Number | None, SIMULATED] = Field(
        default=None,
        ge=0,
        le=0.5,
        description="Replaces `crosstalk` between an odd column and the next.",
    )
    crosstalk_y: Annotated[Number, SIMULATED] = Field(
        default=0.0, ge=0, le=0.5, description="The share that each neighbour along y takes."
    )
    crosstalk_y_odd: Annotated[Number | None, SIMULATED] = Field(
        default=None,
        ge=0,
        le=0.5,
        description="Replaces `crosstalk_y` between an odd row and the next.",
    )
    adc_edges: Annotated[tuple[Charge, ...], SIMULATED] = Field(
        default=(),
        description="The charge at which each ADC or time-over-threshold code starts. The last "
        "code saturates, and a hit below the first edge has the first code.",
    )
    adc_values: Annotated[tuple[Number, ...], SIMULATED] = Field(
        default=(),
        description="The hit charge written for each code. Unset, the middle of its range, and "
        "the edge of the last.",
    )
    noise_hits: Annotated[Number, SIMULATED] = Field(
        default=0.0,
        ge=0,
        le=0.5,
        description="Probability that any pixel fires by itself in an event.",
    )
    dead_pixels: Annotated[Number, SIMULATED] = Field(
        default=0.0, ge=0, le=1, description="Share of the pixels that never fire."
    )
    pattern: Annotated[int, _PATTERN] = Field(
        default=0,
        ge=0,
        lt=2**63,
        description="Seed of the pixels' own gains and thresholds, and of which are dead.",
    )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if any(high <= low for low, high in itertools.pairwise(self.adc_edges)):
            raise ValueError("adc_edges must rise from each code to the next")
        if self.adc_values and len(self.adc_values) != len(self.adc_edges):
            raise ValueError(
                f"there are {len(self.adc_values)} adc_values for {len(self.adc_edges)} "
                "adc_edges. Give one of each for each code"
            )
        if sum(map(sum, couplings(self))) > 1:
            raise ValueError("the cross-talk to the four neighbours adds up to more than 1")
        return self


def couplings(readout: Readout) -> tuple[tuple[float, float], ...]:
    """Return the cross-talk along x and y, each after an even and after an odd pixel."""
    pairs = (
        (readout.crosstalk, readout.crosstalk_odd),
        (readout.crosstalk_y, readout.crosstalk_y_odd),
    )
    return tuple((even, even if odd is None else odd) for even, odd in pairs)
