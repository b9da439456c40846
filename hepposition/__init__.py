"""Simulate silicon sensors, reconstruct positions, and measure resolution in test-beam data.

Each step takes and gives awkward arrays in memory: `simulate` or `read`, `cluster`, `calibrate`,
`resolution`. For files of any size, `hepposition.jobs` has what the commands do. Lengths are in
µm, charges in electrons, momenta in GeV and angles in degrees.

What this module and `hepposition.jobs` list in `__all__` is the public interface.
"""

from typing import TYPE_CHECKING

from hepposition.common.lazy import import_on_use
from hepposition.version import __version__ as __version__

if TYPE_CHECKING:
    from hepposition._api import *  # noqa: F403
else:
    __all__ = ["__version__", *import_on_use(__name__, "_api.py")]
