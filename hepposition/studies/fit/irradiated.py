"""What a fit of the trapping or of the field needs: keys that have an effect, and a start."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from hepposition.detector import Setup
from hepposition.detector.keys import Key
from hepposition.errors import InputError
from hepposition.studies.dut import plane_of_key

_TRAPPING = ("trapping_scale", "trapping_scale_holes")
FIELD_SHAPE = ("field_slope", "field_curvature")
# The keys that set how much charge is collected, with the sign of their effect on it.
_COLLECTION = dict.fromkeys(("fluence", *_TRAPPING, "doping"), -1)
_COLLECTION |= dict.fromkeys(("bias", "integration_time"), 1)
# neq/cm². A fit cannot start from a new sensor, since trapping sets in with a step.
_FIRST_FLUENCE = 1e15
# These keys can change the charge by up to this factor. ADC counts or ke differ by far more.
_LARGEST_LOSS = 8.0
# A start is near enough with its charge within 5 %. It is sought within a factor of 30.
_NEAR, _FARTHEST, _HALVINGS = 0.05, math.log(30), 7


def _leaf(key: Key) -> str:
    return key.name.rpartition(".")[2]


def with_start(setup: Setup, key: Key) -> Key:
    """Return the key with a value to start from, if it is a fluence of 0 or an unset scale."""
    if _leaf(key) == "fluence" and not key.value:
        return dataclasses.replace(key, value=_FIRST_FLUENCE)
    if _leaf(key) == "trapping_scale_holes" and key.value is None:
        return dataclasses.replace(key, value=Key.of(setup, key.name.removesuffix("_holes")).value)
    return key


def require_effect(setup: Setup, key: Key) -> None:
    """Refuse a key of the trapping or of the field that no plane's model uses."""
    section, _, leaf = key.name.rpartition(".")
    sensors = [setup.sensor_of(plane) for plane in range(len(setup.planes))]
    if (plane := key.name.split(".")[1]).isdecimal():
        sensors = [sensors[int(plane)]]
    if leaf in _TRAPPING and not any(sensor.fluence for sensor in sensors):
        raise InputError(
            f"{key.name} has no effect on a new sensor. Give --set {section}.fluence=…."
        )
    needed = "double-peak" if leaf in FIELD_SHAPE else "linear" if leaf == "doping" else None
    if needed and not any(sensor.field == needed for sensor in sensors):
        raise InputError(
            f"{key.name} has an effect on the {needed} field alone. "
            f"Give --set {section}.field={needed}, or fit another key."
        )


def matched_charge(
    setup: Setup, keys: Sequence[Key], ratio_in: Callable[[Setup, int | None], float]
) -> Setup | None:
    """Return a start that has about the data's charge, or None if no key can give it.

    A damaged sensor may collect a fraction of the start's charge, and then no observable of the
    fit has a slope. So the first key that sets the charge is bisected until the medians agree.
    `ratio_in` gives the data's charge over a set-up's in one plane, or else in the studied one.
    """
    key = next((key for key in keys if _leaf(key) in _COLLECTION and key.value > 0), None)
    if key is None:
        return None
    plane = plane_of_key(key.name)

    def miss(log_factor: float) -> tuple[float, Setup]:
        """Return ln(data / simulation). Where nothing can be measured, the charge is too low."""
        trial = setup.replace({key.name: min(key.value * math.exp(log_factor), key.high)})
        try:
            return math.log(ratio_in(trial, plane)), trial
        except InputError:
            return math.inf, trial

    tried, place, step = [miss(0.0)], 0.0, _FARTHEST / 2
    if math.isfinite(tried[0][0]) and abs(tried[0][0]) > math.log(_LARGEST_LOSS):
        return None
    while abs(tried[-1][0]) > _NEAR and len(tried) <= _HALVINGS:
        place += math.copysign(step, tried[-1][0] * _COLLECTION[_leaf(key)])
        tried.append(miss(place))
        step /= 2
    misses = np.abs([found for found, _ in tried])
    # A key that hardly moves the charge, such as the bias of a depleted sensor, is left alone.
    return tried[misses.argmin()][1] if misses.min() < max(_NEAR, misses[0] / 2) else None
