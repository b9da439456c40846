"""Checks of the keys and numbers that a simulation needs."""

from __future__ import annotations

import operator

import numpy as np

from hepposition.detector import Setup
from hepposition.errors import InputError


def require(setup: Setup, plane: int, *keys: str) -> None:
    """Refuse a set-up in which this plane lacks any of these keys, and name them all."""
    parts = {"sensor": setup.sensor_of(plane), "readout": setup.readout_of(plane)}
    missing = []
    for key in keys:
        section, name = key.split(".")
        if getattr(parts.get(section, setup.beam), name) is None:
            missing.append(key)
    if missing:
        raise InputError(
            f"{setup.name}: a simulation needs {', '.join(missing)}. "
            f"Add {'them' if missing[1:] else 'it'} to the set-up, or give --set {missing[0]}=…"
        )


def whole_number(value: int, name: str, bits: int) -> np.uint64:
    """Return a seed or an event number as a kernel takes it, or refuse it."""
    try:
        if 0 <= operator.index(value) < 2**bits:
            return np.uint64(value)
    except TypeError:
        pass
    raise InputError(f"The {name} must be a whole number from 0 to 2^{bits} − 1, not {value!r}.")
