"""SciPy's packages, each imported at its first use. Together they take longer than a short job."""

from __future__ import annotations

import threading
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = [
    "constants",
    "integrate",
    "interpolate",
    "linalg",
    "ndimage",
    "optimize",
    "special",
    "stats",
]

# SciPy's packages import each other, and two threads that do so can get half of one.
_importing = threading.RLock()


class _Package:
    def __init__(self, name: str) -> None:
        self._name = f"scipy.{name}"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        with _importing:
            return vars(self).setdefault(name, getattr(import_module(self._name), name))


if TYPE_CHECKING:
    from scipy import constants, integrate, interpolate, linalg, ndimage, optimize, special, stats
else:
    globals().update({name: _Package(name) for name in __all__})
