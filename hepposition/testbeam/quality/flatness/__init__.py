"""One test that residuals and clusters are flat against time, position, slope and parity.

A quantity is averaged in bins of a variable. It is not flat if the bins differ by more than chance
allows, and by enough to matter. `samples` has the input, `variables` bins it, `variation` tests it,
`repeats` finds tracks that are counted twice, and `check` writes the findings with their `causes`.
"""

from hepposition.testbeam.quality.flatness.check import check_flatness
from hepposition.testbeam.quality.flatness.samples import (
    EFFICIENCY,
    MEAN,
    TRACKED,
    Slope,
    Successes,
    TrackResiduals,
    bounded,
)

__all__ = [
    "EFFICIENCY",
    "MEAN",
    "TRACKED",
    "Slope",
    "Successes",
    "TrackResiduals",
    "bounded",
    "check_flatness",
]
