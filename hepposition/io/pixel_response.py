"""A function with per-pixel constants, which turns the charges of hits into electrons."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hepposition.common.ragged import Array
from hepposition.errors import InputError
from hepposition.io.nested import Nested, ShapeError
from hepposition.io.tables.expression import Expression


@dataclass(frozen=True)
class PixelResponse:
    """Turns the charge that a pixel reports into electrons.

    Attributes
    ----------
    key
        The set-up key that errors name.
    formula
        An expression of `charge`, `col`, `row` and the constants. Its unit is `unit` electrons.
    constants
        Each is `[col, row]`, or one number for all pixels.
    conditions
        Expressions that hold where the constants are valid. They must also be finite.
    """

    key: str
    formula: str
    constants: Mapping[str, Array]
    unit: float = 1.0
    conditions: Sequence[str] = ()

    def is_valid(self, col: Array, row: Array) -> Array:
        """Return which of these pixels have valid constants."""
        known = self._at(col, row)
        valid = np.ones(len(col), bool)
        for values in known.values():
            valid &= np.isfinite(values)
        for condition in self.conditions:
            holds = self._evaluate(condition, known)
            valid &= (holds != 0) & np.isfinite(holds)
        return valid

    def electrons(self, col: Array, row: Array, charge: Array) -> Array:
        """Return the hits' charges in electrons. One outside the function's range is not finite."""
        found = self._evaluate(self.formula, self._at(col, row) | {"charge": charge})
        with np.errstate(over="ignore"):
            return np.asarray(self.unit * np.broadcast_to(found, len(col)))

    def _at(self, col: Array, row: Array) -> dict[str, Array]:
        own = {name: map_[col, row] if map_.ndim else map_ for name, map_ in self.constants.items()}
        return own | {"col": col, "row": row}

    def _evaluate(self, text: str, known: Mapping[str, Array]) -> Array:
        expression = _parsed(text, self.key)
        try:
            return expression({n: Nested(known[n.lower()]) for n in expression.branches}).values
        except ShapeError as error:
            raise InputError(f"{error}. A calibration has one number for each pixel.") from None


@lru_cache(maxsize=256)
def _parsed(text: str, key: str) -> Expression:
    return Expression(text, key, {})


def names_in(text: str, key: str) -> list[str]:
    """Return the names that an expression uses, in lower case. `key` names it in errors."""
    return [name.lower() for name in _parsed(text, key).branches]
