"""Between local µm and pixel indices, for all planes of a set-up at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.setup import require_setup

DIRECTIONS = ("x", "y")
INDICES = ("col", "row")


@dataclass(frozen=True)
class Grid:
    """`pitch` and `shape`, each indexed by direction and then by plane."""

    pitch: Array
    shape: Array

    @classmethod
    def of(cls, setup: Setup) -> Grid:
        require_setup(setup)
        sensors = [setup.sensor_of(plane) for plane in range(len(setup.planes))]
        return cls(
            np.array([sensor.pitch for sensor in sensors], np.float64).T.copy(),
            np.array([sensor.shape for sensor in sensors], np.int64).T.copy(),
        )

    @property
    def middle(self) -> Array:
        """The index at which the local position is 0."""
        return np.asarray((self.shape - 1) / 2)

    def index(self, position: Array, plane: Array | int, axis: int) -> Array:
        """Return local µm as a fractional pixel index."""
        index: Array = position / self.pitch[axis][plane] + self.middle[axis][plane]
        return index

    def position(self, index: Array, plane: Array | int, axis: int) -> Array:
        """Return a fractional pixel index as local µm."""
        position: Array = (index - self.middle[axis][plane]) * self.pitch[axis][plane]
        return position


def fold(index: Array) -> Array:
    """Return the in-pixel position: pitches from the nearest pixel's centre, in [-1/2, 1/2)."""
    return np.asarray(index - np.floor(index + 0.5))
