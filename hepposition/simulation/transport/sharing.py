"""Charge sharing: integrate the charge clouds over the pixels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hepposition.common.ragged import Array
from hepposition.simulation.draws import Key, Record, inlined, step
from hepposition.simulation.pixels import FULL, Pixels, put
from hepposition.simulation.transport.carriers import count_carriers
from hepposition.simulation.transport.clouds import CORE, LANES, REACH, lanes_of, share_below

# Each cloud's share below one edge between pixels.
EDGE = np.dtype([("below", "f4", LANES)])


@inlined
def _floor(value: Any) -> Any:
    return np.int32(np.floor(value))


@inlined
def _edge(sensor: Record, axis: int, pixel: int) -> float:
    """Return a pixel's lower edge, in pitches from the sensor's corner."""
    edge = float(pixel)
    for line in range(sensor.wide[axis]):
        edge += sensor.wide_extra[axis, line] * (sensor.wide_index[axis, line] < pixel)
    return edge


@step
def _among_wide(
    sensor: Record,
    clouds: Record,
    axis: int,
    origin: float,
    end: float,
    sigmas: float,
    scale: float,
) -> int:
    """Return the pixel in which the clouds end, `sigmas` out: below if `end` is -1, else above."""
    furthest = -math.inf
    for lane in range(LANES):
        reach = (0.5 * clouds.width[axis, lane] + sigmas * clouds.sigma[lane]) * scale
        furthest = max(furthest, end * clouds.centre[axis, lane] * sensor.per_um[axis] + reach)
    position = origin + end * furthest
    for line in range(sensor.wide[axis]):
        beyond = position - sensor.wide_index[axis, line] - 0.5
        position -= min(max(beyond, 0.0), sensor.wide_extra[axis, line])
    return math.floor(position)


@inlined
def _span(sensor: Record, clouds: Record, axis: int) -> tuple[float, int, int, int, int]:
    """Return, in pitches from the sensor's corner: the clouds' origin, the range of pixels that
    they reach, and that of the window to read out.
    """
    origin = clouds.origin[axis] * sensor.per_um[axis] + sensor.half_size[axis]
    pixel = math.floor(origin)
    start, per_um = np.float32(origin - pixel), np.float32(sensor.per_um[axis])
    blur, core_scale, ring = sensor.blur[axis], sensor.core * sensor.blur[axis], sensor.ring[axis]
    low = core_low = np.int32(2**31 - 1)
    high = core_high = np.int32(-(2**31))
    for lane in range(lanes_of(clouds)):
        centre = start + clouds.centre[axis, lane] * per_um
        half, sigma = np.float32(0.5) * clouds.width[axis, lane], clouds.sigma[lane]
        reach = (half + np.float32(REACH) * sigma) * blur
        core = (half + np.float32(CORE) * sigma) * core_scale
        low, high = min(low, _floor(centre - reach)), max(high, _floor(centre + reach))
        core_low = min(core_low, _floor(centre - core))
        core_high = max(core_high, _floor(centre + core))
    if sensor.wide[axis]:
        low = np.int32(_among_wide(sensor, clouds, axis, origin, -1.0, REACH, blur) - pixel)
        high = np.int32(_among_wide(sensor, clouds, axis, origin, 1.0, REACH, blur) - pixel)
        core_low = np.int32(
            _among_wide(sensor, clouds, axis, origin, -1.0, CORE, core_scale) - pixel
        )
        core_high = np.int32(
            _among_wide(sensor, clouds, axis, origin, 1.0, CORE, core_scale) - pixel
        )
    first, end = (
        max(pixel + core_low - ring, 0),
        min(pixel + core_high + ring + 1, sensor.pixels[axis]),
    )
    # Charge beyond the window lies outside the sensor, where one pixel takes it all.
    return origin, max(pixel + low, first - 1), min(pixel + high + 1, end + 1), first, end


@inlined
def _cumulate(
    sensor: Record, clouds: Record, axis: int, low: int, origin: float, edges: Array
) -> None:
    """Fill in the lower edges of the pixels from `low` on. `origin` is that of `_span`."""
    per_um, blur = np.float32(sensor.per_um[axis]), sensor.blur[axis]
    lowest, highest = edges[0], edges[len(edges) - 1]
    for lane in range(LANES):
        lowest.below[lane], highest.below[lane] = 0, 1
    for index in range(1, len(edges) - 1):
        edge, position = edges[np.uint64(index)], np.float32(low - origin + index)
        if sensor.wide[axis]:
            position = np.float32(_edge(sensor, axis, low + index) - origin)
        for lane in range(LANES):
            distance = position - clouds.centre[axis, lane] * per_um
            sigma, width = clouds.sigma[lane] * blur, clouds.width[axis, lane] * blur
            edge.below[lane] = share_below(distance, sigma, width)


@inlined
def _expected(clouds: Record, cols: Array, rows: Array, col: int, row: int) -> Any:
    """Return the mean charge between the edges `col`, `row` and the next."""
    left, right = cols[np.uint64(col)], cols[np.uint64(col + 1)]
    bottom, top = rows[np.uint64(row)], rows[np.uint64(row + 1)]
    total = np.float32(0)
    for lane in range(lanes_of(clouds)):
        share = (right.below[lane] - left.below[lane]) * (top.below[lane] - bottom.below[lane])
        total += clouds.charge[lane] * share
    return max(total, np.float32(0))


@step
def collect(
    sensor: Record, plane: int, clouds: Record, key: Key, edges: Array, signals: Pixels, end: int
) -> int:
    """Append the rectangle of pixels in and next to the clouds, and return the new end."""
    x, col_low, col_high, first_col, col_end = _span(sensor, clouds, 0)
    y, row_low, row_high, first_row, row_end = _span(sensor, clouds, 1)
    width, height = col_end - first_col, row_end - first_row
    across, along = col_high - col_low + 1, row_high - row_low + 1
    if min(width, height) < 1 or min(across, along) < 2:
        return end
    if end + width * height > len(signals.charge) or across + along > len(edges):
        return FULL
    cols, rows = edges[:across], edges[across : across + along]
    _cumulate(sensor, clouds, 0, col_low, x, cols)
    _cumulate(sensor, clouds, 1, row_low, y, rows)

    per_width = 1 / width
    for index in range(width * height):
        row = int((index + 0.5) * per_width)
        put(signals, end + index, plane, first_col + index - row * width, first_row + row, 0)
    for row in range(max(row_low, first_row), min(row_high, row_end)):
        for col in range(max(col_low, first_col), min(col_high, col_end)):
            at = np.uint64(end + (row - first_row) * width + col - first_col)
            signals.charge[at] = _expected(clouds, cols, rows, col - col_low, row - row_low)
    if sensor.carrier_statistics:
        count_carriers(signals.charge[end : end + width * height], key)
    return end + width * height
