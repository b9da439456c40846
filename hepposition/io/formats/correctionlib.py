"""The cumulative correction and its uncertainties as correctionlib JSON, schema version 2."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hepposition.common.ragged import Array
from hepposition.io.files import Name

Node = dict[str, Any]

# The formulas have no floor, so the distance from the pixel's centre is atan(tan(π·index)) / π.
# A position on the border belongs to the upper pixel, which the 1e-9 ensures.
_IN_PIXEL = f"atan(tan({math.pi}*(x/[0]+[1]+1e-9)))/{math.pi}-1e-9"


@dataclass(frozen=True)
class CorrectionTables:
    """One plane along one direction.

    Attributes
    ----------
    middle
        The pixel index at which the local position is 0.
    curve
        The corrected in-pixel position in pitches, for even bins centred on -1/2 to 1/2; None
        for no correction.
    single_stays
        Whether a cluster of size 1 stays. It does not if the calibration's input had no sizes.
    errors
        `[size − 1, charge class, even bin of the in-pixel position]`, in µm.
    """

    pitch: float
    middle: float
    curve: Array | None
    single_stays: bool
    errors: Array | None
    charge_edges: Array


def write(
    path: Name, directions: Mapping[str, Sequence[CorrectionTables]], description: str
) -> list[str]:
    """Write the tables of each direction's planes, and return the names to evaluate."""
    corrections = []
    compounds = []
    names = []
    for name, planes in directions.items():
        size = _variable(f"size_{name}", "int", f"The cluster's extent along {name}, in pixels.")
        cog = _variable(f"{name}_cog", "real", "Centre of gravity, in µm from the sensor's centre.")
        position = _variable(name, "real", "Corrected position, in µm from the sensor's centre.")
        inputs = [_variable("plane", "int", "The plane's index in the set-up."), size, cog]
        parts = [_position(plane, size["name"], cog["name"]) for plane in planes]
        stack = {
            f"{name}_centre": "The pixel's centre, or the centre of gravity if it stays.",
            f"{name}_in_pixel": "The corrected position from there.",
        }
        for (part, about), nodes in zip(stack.items(), zip(*parts, strict=True), strict=True):
            corrections.append(_correction(inputs, _variable(part, "real", about), nodes))
        sums = {"inputs_update": [], "input_op": "+", "output_op": "+", "stack": list(stack)}
        compounds.append({"name": name, "inputs": inputs, "output": position, **sums})
        names.append(name)
        if all(plane.errors is not None for plane in planes):
            charge = _variable("charge", "real", "The cluster's charge, in the unit of its hits.")
            error = _variable(f"{name}_err", "real", f"The rms of true − corrected {name}, in µm.")
            errors = [_error(plane, size["name"], name) for plane in planes]
            corrections.append(_correction([*inputs[:2], charge, position], error, errors))
            names.append(error["name"])
    document = {
        "schema_version": 2,
        "description": description,
        "corrections": corrections,
        "compound_corrections": compounds,
    }
    Path(path).write_text(json.dumps(document, allow_nan=False), encoding="ascii")
    return names


def _variable(name: str, kind: str, description: str) -> Node:
    return {"name": name, "type": kind, "description": description}


def _correction(inputs: list[Node], output: Node, planes: Sequence[Node | float]) -> Node:
    about = {"name": output["name"], "description": output["description"], "version": 1}
    data = _category("plane", dict(enumerate(planes)))
    return {**about, "inputs": inputs, "output": output, "data": data}


def _category(by: str, content: Mapping[int, Node | float], default: Node | None = None) -> Node:
    items = [{"key": key, "value": value} for key, value in content.items()]
    return {"nodetype": "category", "input": by, "content": items, "default": default}


def _formula(expression: str, of: str, plane: CorrectionTables) -> Node:
    given = {"expression": expression, "variables": [of], "parameters": [plane.pitch, plane.middle]}
    return {"nodetype": "formula", "parser": "TFormula", **given}


def _folded(position: str, plane: CorrectionTables, content: Node) -> Node:
    """`content` with the input `position` replaced by its place in the pixel, in pitches."""
    rule = _formula(_IN_PIXEL, position, plane)
    return {"nodetype": "transform", "input": position, "rule": rule, "content": content}


def _binned(edges: Mapping[str, Any], values: Array) -> Node:
    axes = {"inputs": list(edges), "edges": list(edges.values())}
    return {"nodetype": "multibinning", **axes, "content": values.ravel().tolist(), "flow": "clamp"}


def _position(plane: CorrectionTables, size: str, cog: str) -> tuple[Node, Node | float]:
    """The two terms of the position."""
    stays = _formula("x", cog, plane)
    if plane.curve is None:
        return stays, 0.0
    end = 0.5 + 0.5 / (len(plane.curve) - 1)
    edges = {cog: {"n": len(plane.curve), "low": -end, "high": end}}
    shift = _folded(cog, plane, _binned(edges, plane.curve * plane.pitch))
    centre = _formula(f"x-[0]*({_IN_PIXEL})", cog, plane)
    if not plane.single_stays:
        return centre, shift
    return _category(size, {1: stays}, centre), _category(size, {1: 0.0}, shift)


def _error(plane: CorrectionTables, size: str, position: str) -> Node:
    errors = np.asarray(plane.errors)
    edges = {
        "charge": plane.charge_edges.tolist(),
        position: {"n": errors.shape[-1], "low": -0.5, "high": 0.5},
    }
    *short, longest = (_binned(edges, table) for table in errors)
    return _folded(position, plane, _category(size, dict(enumerate(short, 1)), longest))
