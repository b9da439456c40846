"""Simulate silicon sensors, reconstruct positions, and measure resolution in test-beam data.

Each step takes and gives awkward arrays in memory: `simulate` or `read`, `cluster`, `calibrate`,
`resolution`. For files of any size, `hepposition.jobs` has what the commands do. Lengths are in
µm, charges in electrons, momenta in GeV and angles in degrees.

What this module and `hepposition.jobs` list in `__all__` is the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hepposition.version import __version__ as __version__

if TYPE_CHECKING:
    from hepposition._api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `hepposition --help` needs neither numba nor matplotlib.
    if name == "__all__":
        return ["__version__", *import_module("hepposition._api").__all__]
    if not name.startswith("_") and name not in _PARTS:
        api = import_module("hepposition._api")
        if name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'hepposition' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__getattr__("__all__"))


# `from hepposition import io` asks for the attribute first, and must not load the whole interface.
_PARTS = frozenset(
    [
        "chain",
        "cli",
        "common",
        "detector",
        "errors",
        "events",
        "io",
        "plotting",
        "studies",
        "findings",
        "version",
        "reconstruction",
        "report",
        "simulation",
        "testbeam",
    ]
)
