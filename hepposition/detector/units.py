"""Quantities of a set-up: a bare number in the package's unit, or a string with its own."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator

_QUANTITY = re.compile(r"([-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?)\s*+(.*+)")
# The mean energy for an electron-hole pair in silicon, in eV.
PAIR_ENERGY = 3.67
_DEGREES = math.degrees(1)
# Units as people also write them.
_SPELT_OUT = dict.fromkeys(["micron", "microns", "mum"], "um")
_SPELT_OUT |= {"degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad"}


@dataclass(frozen=True, eq=False)
class Unit:
    """Turns `"2 cm"` into a number. The first of `factors` is the unit of bare numbers.

    `largest` bounds the magnitude far above any real value, so that no later step overflows.
    """

    kind: str
    factors: Mapping[str, float]
    largest: float = 1e12

    def __call__(self, value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError(f"expected {self.kind}, not {str(value).lower()}")
        number = self._parse(value) if isinstance(value, str) else value
        if isinstance(number, int | float) and self.largest < abs(number) < math.inf:
            unit = next(iter(self.factors)).replace("%", "")
            raise ValueError(
                f"{self.kind} may be at most {f'{self.largest:g} {unit}'.strip()}. Check the "
                "number and its unit"
            )
        return number

    def knows(self, word: str) -> bool:
        """Return whether a word is one of these units."""
        return _normalised(word) in map(_normalised, self.factors)

    def _parse(self, value: str) -> float:
        text = value.strip().replace("−", "-")
        if re.search(r"\d,\d", text):
            raise ValueError(
                f"'{value:.80}' has a decimal comma; write '{text.replace(',', '.'):.80}'"
            )
        match = _QUANTITY.fullmatch(text)
        if not match:
            raise ValueError(f"expected {self.kind}, not '{value:.80}'")
        number, unit = float(match[1]), _normalised(match[2])
        if not unit:
            return number
        factors = {_normalised(name): factor for name, factor in self.factors.items()}
        if unit not in factors:
            known = ", ".join(self.factors) or "no unit"
            raise ValueError(f"'{match[2]:.80}' is no unit of {self.kind}; use {known}")
        return number * factors[unit] + (273.15 if unit in ("c", "°c") else 0)


def _normalised(unit: str) -> str:
    word = unit.casefold().replace("μ", "u").replace(" ", "")
    return _SPELT_OUT.get(word, word)


LENGTH = Unit("a length", {"µm": 1, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "dm": 1e5, "m": 1e6}, 1e10)
ANGLE = Unit(
    "an angle", {"deg": 1, "°": 1, "rad": _DEGREES, "mrad": _DEGREES / 1e3, "µrad": _DEGREES / 1e6}
)
MOMENTUM = Unit("a momentum", {"GeV": 1, "MeV": 1e-3, "TeV": 1e3, "GeV/c": 1, "MeV/c": 1e-3}, 1e9)
ENERGY = Unit("an energy", {"GeV": 1, "MeV": 1e-3, "keV": 1e-6, "eV": 1e-9})
VOLTAGE = Unit("a voltage", {"V": 1, "kV": 1e3})
TEMPERATURE = Unit("a temperature", {"K": 1, "°C": 1, "C": 1})
CHARGE = Unit("a charge", {"e": 1, "ke": 1e3, "fC": 6241.509})
FIELD = Unit("a magnetic field", {"T": 1, "mT": 1e-3})
DENSITY = Unit("a density", {"cm^-3": 1, "/cm3": 1}, 1e23)
# `sensor.fluence` has a narrower range of its own.
FLUENCE = Unit(
    "a fluence", dict.fromkeys(["neq/cm²", "neq/cm2", "neq/cm^2", "/cm2", "cm^-2"], 1), math.inf
)
TIME = Unit("a time", {"ns": 1, "ps": 1e-3, "µs": 1e3})
NUMBER = Unit("a number", {"%": 0.01})

Length = Annotated[float, BeforeValidator(LENGTH)]
Angle = Annotated[float, BeforeValidator(ANGLE)]
Momentum = Annotated[float, BeforeValidator(MOMENTUM)]
Energy = Annotated[float, BeforeValidator(ENERGY)]
Voltage = Annotated[float, BeforeValidator(VOLTAGE)]
Temperature = Annotated[float, BeforeValidator(TEMPERATURE)]
Charge = Annotated[float, BeforeValidator(CHARGE)]
MagneticField = Annotated[float, BeforeValidator(FIELD)]
Density = Annotated[float, BeforeValidator(DENSITY)]
Fluence = Annotated[float, BeforeValidator(FLUENCE)]
Time = Annotated[float, BeforeValidator(TIME)]
Number = Annotated[float, BeforeValidator(NUMBER)]
