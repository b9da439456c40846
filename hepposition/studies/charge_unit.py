"""The unit in which a set-up's read-out gives its charges."""

from __future__ import annotations

from hepposition.detector import Readout, Setup

# Charges that differ by more than this factor are taken to be in different units.
SAME_UNIT = 2.0
ELECTRONS, HITS_UNIT = "e", "hits' unit"


def is_same_unit(ratio: float) -> bool:
    """Tell a miscalibration by this factor from another unit."""
    return 1 / SAME_UNIT < ratio < SAME_UNIT


def gives_electrons(readout: Readout) -> bool:
    """Tell whether a read-out's hits are in electrons, and no codes or counts."""
    return is_same_unit(readout.gain) and not (readout.binary or readout.adc_values)


def charge_unit(setup: Setup, plane: int) -> str:
    """Return how tables and plots call the unit of a plane's simulated charges."""
    return ELECTRONS if gives_electrons(setup.readout_of(plane)) else HITS_UNIT
