"""Where a sensor's pixels lie, if some columns or rows are wider than the pitch.

A *regular* position is pitch · (index − middle), as if all pixels were alike. The local position is
the same within each pixel's own edges, and has its origin at the centre of the whole sensor.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hepposition.detector.sensor import Sensor

if TYPE_CHECKING:
    from hepposition.common.ragged import Array


def wide_lines(sensor: Sensor, axis: int) -> tuple[Array, Array]:
    """Return the wide columns (axis 0) or rows in order, and their µm beyond the pitch."""
    index, width = np.array(sorted((sensor.wide_columns, sensor.wide_rows)[axis])).reshape(-1, 2).T
    wider = width > sensor.pitch[axis]
    return index[wider].astype(np.int64), width[wider] - sensor.pitch[axis]


def sensor_size(sensor: Sensor) -> Array:
    """Return the extent of all pixels along x and y, in µm."""
    extra = [wide_lines(sensor, axis)[1].sum() for axis in range(2)]
    return np.asarray(np.multiply(sensor.pitch, sensor.shape) + extra)


def to_local(regular: Array, sensor: Sensor, axis: int) -> Array:
    """Return regular positions as local ones, in µm."""
    edges, shifts = _shifts(sensor, axis)
    return regular + np.interp(regular, edges, shifts) if len(edges) else regular


def to_regular(local: Array, sensor: Sensor, axis: int) -> Array:
    """Return local positions as regular ones, in µm."""
    edges, shifts = _shifts(sensor, axis)
    return local - np.interp(local, edges + shifts, shifts) if len(edges) else local


def _shifts(sensor: Sensor, axis: int) -> tuple[Array, Array]:
    """Return the regular positions of the wide pixels' edges, and local − regular at each."""
    index, extra = wide_lines(sensor, axis)
    edges = np.union1d(index, index + 1)
    before = np.r_[0, np.cumsum(extra)][index.searchsorted(edges)]
    return (edges - sensor.shape[axis] / 2) * sensor.pitch[axis], before - extra.sum() / 2
