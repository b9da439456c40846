"""The `[planes.charge_calibration]` section of a set-up."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from hepposition.detector.files.named import path_of
from hepposition.detector.section import Section
from hepposition.detector.units import CHARGE, PAIR_ENERGY, Unit
from hepposition.detector.usage import Needs, Step, Use

# Each model's constants, in the order of the columns of a table without a header.
MODEL_CONSTANTS = {"linear": ("gain", "pedestal"), "timepix": ("a", "b", "c", "t")}
# What an expression knows of a hit.
HIT_NAMES = ("charge", "col", "row")

_SIGNAL = Unit("a charge", {**CHARGE.factors, "eV": 1 / PAIR_ENERGY, "keV": 1000 / PAIR_ENERGY})
_NEEDS_CHARGES = Needs(
    "readout.binary = false",
    ("readout.binary",),
    "Every hit of a binary plane has the charge 1.",
    accepts=lambda binary: not binary,
)
_USE = Use(
    Step.CLUSTERING, "It applies wherever measured hits are clustered.", needs=_NEEDS_CHARGES
)


def _with_number(value: object) -> object:
    """Return a bare unit, such as `keV`, as one of that unit."""
    return f"1 {value}" if isinstance(value, str) and _SIGNAL.knows(value) else value


def _absolute(value: object) -> object:
    """Return a file's name so that it holds in any working folder."""
    return str(path_of(value, Path()).absolute()) if isinstance(value, str | os.PathLike) else value


class ChargeCalibration(Section):
    """`[planes.charge_calibration]`: per-pixel constants that turn a hit's charge into electrons.

    They are applied before clustering. See [the formats](formats.md#charge-calibration).
    """

    model: Annotated[Literal["linear", "timepix"] | None, _USE] = Field(
        default=None,
        description="`linear`: the hit's charge is gain · Q + pedestal. `timepix`: it is "
        "a · Q + b − c / (Q − t). Both are solved for Q.",
    )
    expression: Annotated[str | None, _USE] = Field(
        default=None,
        description="In place of a model: Q from `charge`, `col`, `row` and your own constants.",
    )
    constants: Annotated[dict[str, float | str], _USE] = Field(
        default={}, description="By name: a file with each pixel's value, or one number for all."
    )
    file: Annotated[str | None, BeforeValidator(_absolute), _USE] = Field(
        default=None,
        description="One file with all other constants: a table with a line for each pixel, or "
        "named matrices in an `.npz` file.",
    )
    transpose: Annotated[bool, _USE] = Field(
        default=False,
        description="Matrices are indexed `[col, row]`. Otherwise they are `[row, col]`: each line "
        "of a text file is one row of the sensor.",
    )
    unit: Annotated[float | None, BeforeValidator(_SIGNAL), BeforeValidator(_with_number), _USE] = (
        Field(
            default=None,
            gt=0,
            description=f'The unit of Q, as `"keV"` ({PAIR_ENERGY} eV for an electron), `"fC"` or '
            '`"10 e"`. `timepix` needs it. Unset, Q is in electrons.',
        )
    )
    valid: Annotated[str | None, _USE] = Field(
        default=None,
        description='A condition on the constants, as `"b > 0"`. Pixels that fail it are masked.',
    )

    @field_validator("constants", mode="before")
    @classmethod
    def _named_in_lower_case(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        lowered = {str(name).strip().lower(): _absolute(value) for name, value in given.items()}
        if len(lowered) < len(given):
            raise ValueError("a constant is given twice, in different case. Keep one")
        if reserved := [name for name in HIT_NAMES if name in lowered]:
            raise ValueError(f"'{reserved[0]}' is that of the hit. Give the constant another name")
        return lowered

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.model is None) == (self.expression is None):
            raise ValueError('give either model = "linear" or "timepix", or an expression')
        if self.model == "timepix" and self.unit is None:
            raise ValueError('give the unit in which the function was fitted, as in unit = "keV"')
        return self


def calibration_files(calibration: ChargeCalibration | None) -> list[str]:
    """Return the files that a plane's calibration names."""
    if calibration is None:
        return []
    values = [calibration.file, *calibration.constants.values()]
    return [value for value in values if isinstance(value, str)]
