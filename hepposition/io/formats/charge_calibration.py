"""The models of `planes.N.charge_calibration`, and the files from which their constants come."""

from __future__ import annotations

import os
from collections.abc import Mapping

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.charge_calibration import HIT_NAMES, MODEL_CONSTANTS, ChargeCalibration
from hepposition.errors import InputError, suggest
from hepposition.io.formats.pixel_maps import UNNAMED, MapLayout, read_maps
from hepposition.io.pixel_response import PixelResponse, names_in

# With u = ToT − b − a t, the Timepix function is a (Q − t)² − u (Q − t) − c = 0. Its larger root
# is the one above the threshold. With c = 0 the function is a straight line.
_U = "(charge - b - a * t)"
_FORMULAE = {
    "linear": "(charge - pedestal) / gain",
    "timepix": f"t + where(c == 0, {_U} / a, ({_U} + sqrt({_U} ** 2 + 4 * a * c)) / (2 * a))",
}
# Other constants give no function that can be inverted.
_CONDITIONS = {"linear": "gain != 0", "timepix": "a > 0"}
_DEFAULTS = {"linear": {"pedestal": 0.0}}


def response_of(setup: Setup, plane: int) -> PixelResponse | None:
    """Return what `planes.N.charge_calibration` describes. Each file is read only once."""
    section = setup.planes[plane].charge_calibration
    if section is None or setup.readout_of(plane).binary:
        return None
    key = f"planes.{plane}.charge_calibration"
    formula = _FORMULAE[section.model] if section.model else section.expression or ""
    conditions = [each for each in (_CONDITIONS.get(section.model or ""), section.valid) if each]
    names = names_in(formula, key)
    if "charge" not in names:
        raise InputError(f"{key}: the expression must use `charge`, which is the hit's own.")
    for condition in conditions:
        if "charge" in names_in(condition, key):
            raise InputError(f"{key}.valid is about pixels, and cannot use a hit's `charge`.")
        names += names_in(condition, key)
    needed = [name for name in dict.fromkeys(names) if name not in HIT_NAMES]
    if unused := [name for name in section.constants if name not in needed]:
        raise InputError(
            f"{key}.constants: '{unused[0]:.80}' is not used. {suggest(unused[0][:80], needed)}"
        )
    layout = MapLayout(*setup.sensor_of(plane).shape, section.transpose)
    constants = {name: _constant(section, name, layout, key) for name in needed}
    return PixelResponse(key, formula, constants, section.unit or 1.0, conditions)


def _constant(section: ChargeCalibration, name: str, layout: MapLayout, key: str) -> Array:
    """Return one constant: from its own key, or else from `file`, or else its default."""
    given = section.constants.get(name)
    if isinstance(given, float):
        return np.asarray(given)
    if given is not None:
        maps = _maps(given, layout, f"{key}.constants.{name}")
        if name in maps:
            return maps[name]
        # A column under the name of another constant is not this one.
        others = {*section.constants, *MODEL_CONSTANTS.get(section.model or "", ())}
        if len(maps) == 1 and not others & maps.keys():
            return next(iter(maps.values()))
        raise _lacks(given, name, maps)
    if section.file is not None:
        in_order = MODEL_CONSTANTS.get(section.model or "", ())
        names = tuple(each for each in in_order if each not in section.constants)
        maps = _maps(section.file, layout._replace(names=names or (UNNAMED,)), f"{key}.file")
        if name not in maps:
            raise _lacks(section.file, name, maps)
        return maps[name]
    if (default := _DEFAULTS.get(section.model or "", {}).get(name)) is None:
        raise InputError(
            f"{key}: the constant '{name:.80}' is needed. Give a file or a number in `constants`."
        )
    return np.asarray(default)


def _maps(file: str, layout: MapLayout, key: str) -> Mapping[str, Array]:
    if not os.path.isfile(file):  # noqa: PTH113 (pathlib raises for a forbidden folder)
        raise InputError(f"{file:.500}: no such file. If it has moved, give its place in {key}.")
    return read_maps(file, layout)


def _lacks(file: str, name: str, maps: Mapping[str, Array]) -> InputError:
    held = ", ".join(filter(None, maps)) or "no names"
    return InputError(
        f"{file}: the constant '{name:.80}' is not in this file, which has {held:.200}. Name it in "
        "the header, or give it a file or a number of its own in charge_calibration.constants."
    )
