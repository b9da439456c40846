"""Add the induced signal of charge clouds to pixels, from the tables of `induction.py`.

A cloud's G(X, Y) comes as a sum of `RANK` products A(X) B(Y). So each border between pixels is
looked up once, and a pixel's signal is one long dot product: Σ pairs · ΔA · ΔB.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hepposition.common.ragged import Array
from hepposition.simulation.draws import Record, inlined, step
from hepposition.simulation.pixels import FULL, Pixels, merge, put, slots_for
from hepposition.simulation.transport.clouds import LANES, lanes_of
from hepposition.simulation.transport.induction import FINE_NODES, RANK

# One border between pixels: where it lies in each cloud's table, and the A or B there.
BORDER = np.dtype([("terms", "f4", LANES * RANK), ("node", "u4", LANES)], align=True)

_ONE, _HALF, _HALF_TABLE = np.float32(1), np.float32(0.5), np.float32((FINE_NODES - 1) / 2)


@inlined
def _reach(sensor: Record, clouds: Record, axis: int) -> tuple[float, int, int]:
    """Return, in pitches from the sensor's corner, the origin and the pixels within reach."""
    origin = clouds.origin[axis] * sensor.per_um[axis] + sensor.pixels[axis] / 2
    # In whole µm, which vectorises.
    low, high = np.int32(2**31 - 1), np.int32(-(2**31))
    for lane in range(lanes_of(clouds)):
        centre = np.int32(clouds.centre[axis, lane])
        low, high = min(low, centre), max(high, centre)
    first = math.floor(origin + low * sensor.per_um[axis] - sensor.reach[axis])
    last = math.floor(origin + high * sensor.per_um[axis] + sensor.reach[axis])
    return origin, max(first, 0), min(last, sensor.pixels[axis] - 1)


@inlined
def _look_up(
    sensor: Record, table: Array, clouds: Record, axis: int, first: float, borders: Array
) -> None:
    """Fill in borders that are a pitch apart, the first of them `first` pitches from the origin."""
    per_um, scale = np.float32(sensor.per_um[axis]), sensor.table_scale * sensor.blur[axis]
    for index in range(len(borders)):
        border, position = borders[np.uint64(index)], np.float32(first + index)
        for lane in range(lanes_of(clouds)):
            distance = position - clouds.centre[axis, lane] * per_um
            nearest = np.int32((distance / (abs(distance) + scale) + _ONE) * _HALF_TABLE + _HALF)
            border.node[lane] = clouds.layer[lane] + RANK * (nearest + axis * FINE_NODES)
    for index in range(len(borders)):
        border = borders[np.uint64(index)]
        for lane in range(LANES):
            # Written out for a `RANK` of 4, so that it becomes one move of 16 bytes.
            at, to = np.int64(border.node[lane]), RANK * lane
            a, b, c, d = table[at], table[at + 1], table[at + 2], table[at + 3]
            border.terms[to], border.terms[to + 1] = a, b
            border.terms[to + 2], border.terms[to + 3] = c, d


@inlined
def _signal(pairs: Record, left: Record, right: Record, bottom: Record, top: Record) -> Any:
    """Return Σ pairs · ΔA · ΔB: what the clouds induce on the pixel within four borders."""
    total = np.float32(0)
    for term in range(LANES * RANK):
        along_x, along_y = (
            right.terms[term] - left.terms[term],
            top.terms[term] - bottom.terms[term],
        )
        total += pairs.terms[term] * along_x * along_y
    return total


@step
def induce(
    sensor: Record,
    table: Array,
    kept: Array,
    borders: Array,
    signals: Pixels,
    start: int,
    stop: int,
) -> bool:
    """Add what all `kept` clouds induce to these distinct pixels. Return whether there was room."""
    cols, rows, pairs = signals.col[start:stop], signals.row[start:stop], borders[0]
    for clouds in kept:
        x, first_col, last_col = _reach(sensor, clouds, 0)
        y, first_row, last_row = _reach(sensor, clouds, 1)
        left, right, bottom, top = last_col + 1, -1, last_row + 1, -1
        for index in range(len(cols)):
            col, row = cols[index], rows[index]
            if first_col <= col <= last_col and first_row <= row <= last_row:
                left, right = min(left, col), max(right, col)
                bottom, top = min(bottom, row), max(top, row)
        if right < 0:
            continue
        across, along = right - left + 2, top - bottom + 2
        if 1 + across + along > len(borders):
            return False
        _look_up(sensor, table, clouds, 0, left - x, borders[1 : 1 + across])
        _look_up(sensor, table, clouds, 1, bottom - y, borders[1 + across : 1 + across + along])
        for lane in range(LANES):
            charge = clouds.pairs[lane]
            for term in range(RANK):
                pairs.terms[RANK * lane + term] = charge
        for index in range(len(cols)):
            col, row = cols[index], rows[index]
            if left <= col <= right and bottom <= row <= top:
                i, j = 1 + col - left, 1 + across + row - bottom
                signals.charge[np.uint64(start + index)] += _signal(
                    pairs,
                    borders[np.uint64(i)],
                    borders[np.uint64(i + 1)],
                    borders[np.uint64(j)],
                    borders[np.uint64(j + 1)],
                )
    return True


@step
def add_far_pixels(
    sensor: Record, plane: int, kept: Array, slots: Array, signals: Pixels, start: int, end: int
) -> int:
    """Append the other pixels within the clouds' reach, and return the new end.

    They are not read out, and carry ~`plane` to say so.
    """
    for clouds in kept:
        _, first_col, last_col = _reach(sensor, clouds, 0)
        _, first_row, last_row = _reach(sensor, clouds, 1)
        count = max(last_col - first_col + 1, 0) * max(last_row - first_row + 1, 0)
        if end + count > len(signals.charge) or slots_for(end + count - start) > len(slots):
            return FULL
        for row in range(first_row, last_row + 1):
            for col in range(first_col, last_col + 1):
                put(signals, end, ~plane, col, row, 0)
                end += 1
        end = merge(signals, start, end, slots[: slots_for(end - start)], False)
    return end
