"""Between local µm and pixel indices, for all planes of a set-up at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Sensor, Setup
from hepposition.detector.pixel_edges import to_local, to_regular, wide_lines
from hepposition.detector.setup import require_setup

DIRECTIONS = ("x", "y")
INDICES = ("col", "row")
# Pixels up to this many µm share charge. Longer ones are the length of strips or pads.
_FINE_PITCH = 1000.0
# A direction has an edge from this many pixels on, or from the second number if they are fine.
# Fewer are all edge.
_PIXELS_WITH_EDGE, _FINE_PIXELS_WITH_EDGE = 16, 4


@dataclass(frozen=True)
class Grid:
    """Each array is indexed by direction and then by plane.

    `is_fine` says whether a track near the border of two pixels gives charge to both. `wide` has
    by direction and plane the sensors with wide pixels.
    """

    pitch: Array
    shape: Array
    is_fine: Array
    wide: tuple[Mapping[int, Sensor], ...]

    @classmethod
    def of(cls, setup: Setup) -> Grid:
        require_setup(setup)
        sensors = [setup.sensor_of(plane) for plane in range(len(setup.planes))]
        pitch = np.array([sensor.pitch for sensor in sensors], np.float64).T.copy()
        shape = np.array([sensor.shape for sensor in sensors], np.int64).T.copy()
        is_fine = (pitch <= _FINE_PITCH) & (shape > 1)
        is_fine[1] &= [not sensor.separate_rows for sensor in sensors]
        wide = tuple(
            {p: sensor for p, sensor in enumerate(sensors) if len(wide_lines(sensor, axis)[0])}
            for axis in range(2)
        )
        return cls(pitch, shape, is_fine, wide)

    @property
    def has_edge(self) -> Array:
        """Whether clusters in the outermost pixels are flagged."""
        least = np.where(self.is_fine, _FINE_PIXELS_WITH_EDGE, _PIXELS_WITH_EDGE)
        return np.asarray(self.shape >= least)

    @property
    def middle(self) -> Array:
        """The index at which the local position is 0."""
        return np.asarray((self.shape - 1) / 2)

    def index(self, position: Array, plane: Array | int, axis: int) -> Array:
        """Return local µm as a fractional pixel index."""
        position = self.regular(position, plane, axis)
        index: Array = position / self.pitch[axis][plane] + self.middle[axis][plane]
        return index

    def position(self, index: Array, plane: Array | int, axis: int) -> Array:
        """Return a fractional pixel index as local µm."""
        position: Array = (index - self.middle[axis][plane]) * self.pitch[axis][plane]
        return self.local(position, plane, axis)

    def regular(self, position: Array, plane: Array | int, axis: int) -> Array:
        """Return local µm as those of a sensor with no wide pixels."""
        return self._mapped(to_regular, position, plane, axis)

    def local(self, position: Array, plane: Array | int, axis: int) -> Array:
        """Return the inverse of `regular`, in µm."""
        return self._mapped(to_local, position, plane, axis)

    def _mapped(
        self,
        function: Callable[[Array, Sensor, int], Array],
        position: Array,
        plane: Array | int,
        axis: int,
    ) -> Array:
        for index, sensor in self.wide[axis].items():
            position = np.where(plane == index, function(position, sensor, axis), position)
        return position


def in_pixel_of(index: Array) -> Array:
    """Return the in-pixel position: pitches from the nearest pixel's centre, in [-1/2, 1/2)."""
    return np.asarray(index - np.floor(index + 0.5))
