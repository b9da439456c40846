"""The position estimators, and their registry. `protocol.Estimator` says what each must do.

An estimator's module is imported at its first use, so that the names cost no import of numba.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from hepposition.errors import InputError, suggest

if TYPE_CHECKING:
    from hepposition.reconstruction.estimators.protocol import Estimator

DEFAULT_ESTIMATOR = "corrected"
# Each name with its class, or with that class's place in this package.
ESTIMATORS: dict[str, type[Estimator] | str] = {
    "cog": "cog.CentreOfGravity",
    "corrected": "corrected.Corrected",
    "per-size": "per_size.PerSize",
    "head-tail": "head_tail.HeadTail",
    "learned": "learned.estimator.Learned",
}


def estimator_named(name: str) -> type[Estimator]:
    """Return the class of the estimator with this name, and refuse an unknown name."""
    if name not in ESTIMATORS:
        raise InputError(f"There is no estimator '{name}'. {suggest(name, ESTIMATORS)}")
    entry = ESTIMATORS[name]
    if not isinstance(entry, str):
        return entry
    module, _, attribute = entry.rpartition(".")
    found: type[Estimator] = getattr(import_module(f"{__name__}.{module}"), attribute)
    return found
