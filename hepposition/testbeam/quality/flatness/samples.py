"""The samples of tracks that the test of flatness takes, and the quantities that it tests."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array

# The quantities, as findings name them.
MEAN = "mean residual"
WIDTH = "residual's width"
TREND = "residual's trend with the slope"
SIZE = "cluster size"
CHARGE = "cluster charge"
EFFICIENCY = "efficiency"
TRACKED = "share of its events with a track"

# To bound its time, the test takes so many pieces of so many consecutive tracks.
_PIECES = 40
_TRACKS_IN_PIECE = 1024


class Slope(NamedTuple):
    """Each track's step in µm from the first to the last plane.

    Hit errors and kinks give it a covariance with the residual from `low` to `high`, in units of
    the residual's variance.
    """

    step: Array
    low: float
    high: float


@dataclass(frozen=True)
class TrackResiduals:
    """Tracks in the order of their events, with a residual in µm along `direction` of `plane`.

    Attributes
    ----------
    clusters
        For each plane that enters the residual, the index of each track's cluster in it.
    moire
        The rms in µm by which the residuals' mean and width may vary with position in a good run.
    """

    plane: int
    direction: str
    event: Array
    values: Array
    clusters: dict[int, Array]
    slope: Slope | None = None
    moire: float = 0.0


class Successes(NamedTuple):
    """Whether each trial at `plane` has `succeeded`, in the order of their events.

    The `quantity` is `EFFICIENCY` or `TRACKED`. `pixels` has each trial's pixel index, for each
    axis that is to be tested.
    """

    quantity: str
    plane: int
    event: Array
    succeeded: Array
    pixels: dict[int, Array]


def bounded(count: int) -> Array:
    """Return the indices of a bounded number of tracks, in pieces from all over the sample."""
    if count <= _PIECES * _TRACKS_IN_PIECE:
        return np.arange(count)
    starts = np.linspace(0, count - _TRACKS_IN_PIECE, _PIECES).astype(np.int64)
    return np.asarray((starts[:, None] + np.arange(_TRACKS_IN_PIECE)).ravel())
