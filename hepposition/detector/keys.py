"""A dotted set-up key that a scan or a fit varies: its value, unit and bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from hepposition.detector import Setup
from hepposition.detector.plane_names import names_in, with_plane_index
from hepposition.detector.section import hint, nested
from hepposition.detector.units import NUMBER, Unit
from hepposition.errors import InputError


@dataclass(frozen=True)
class Key:
    """A key with its `value` in the package's unit. For `planes.*.…` that is the first plane's.

    Its `name` is in lower case, and gives a plane by its index.
    """

    name: str
    value: Any
    unit: Unit | None
    low: float
    high: float
    default: Any = None

    @classmethod
    def of(cls, setup: Setup, name: str) -> Key:
        node: Any = setup
        name = with_plane_index(names_in(setup.planes), name)
        name = ".".join(part.strip() for part in name.lower().split("."))
        plane, notes, default = None, [], None
        for part in name.split("."):
            if node is setup.planes:
                plane = 0 if part == "*" else int(part)
                node = node[plane]
            elif plane is not None and part in ("sensor", "readout"):
                node = getattr(setup, f"{part}_of")(plane)
            elif isinstance(node, BaseModel) and part in type(node).model_fields:
                field = type(node).model_fields[part]
                node, notes = getattr(node, part), [*field.metadata, *nested(field.annotation)]
                default = field.get_default(call_default_factory=True)
            else:
                advice = "Give one such as planes.1.z."
                if isinstance(node, BaseModel):
                    advice = hint(part, type(node), Setup)
                raise InputError(f"There is no set-up key '{name:.200}'. {advice}")
        if isinstance(node, BaseModel) or node is setup.planes:
            raise InputError(f"'{name}' is a whole section. Give one key, such as beam.angle.")

        def bounds(*names: str) -> list[float]:
            return [getattr(note, name) for note in notes for name in names if hasattr(note, name)]

        # A validator holds its unit itself, or as the first argument of a partial function.
        validators = [note.func for note in notes if hasattr(note, "func")]
        units = [getattr(func, "args", [func])[0] for func in validators]
        unit = next((unit for unit in units if isinstance(unit, Unit)), None)
        low, high = [-math.inf, *bounds("ge", "gt")], [math.inf, *bounds("le", "lt")]
        return cls(name, node, unit, max(low), min(high), default)

    @property
    def symbol(self) -> str:
        """The unit of `value`; empty for a pure number."""
        return "" if self.unit is None or self.unit is NUMBER else next(iter(self.unit.factors))

    @property
    def label(self) -> str:
        """The name with the unit, for a table's head or an axis."""
        return f"{self.name} [{self.symbol}]" if self.symbol else self.name
