"""Lists of pixels in flat columns, and a hash table to find a pixel in one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.simulation.draws import branch, inlined, step

# What a step returns in place of a count when a buffer is too small for the event.
FULL = -1


class Pixels(NamedTuple):
    """The columns of `HIT_TYPES`."""

    plane: Array
    col: Array
    row: Array
    charge: Array


@inlined
def put(pixels: Pixels, index: int, plane: int, col: int, row: int, charge: float) -> None:
    """Write one pixel."""
    at = np.uint64(index)
    pixels.plane[at], pixels.col[at], pixels.row[at], pixels.charge[at] = plane, col, row, charge


@inlined
def address(col: int, row: int) -> np.int64:
    """Return a number that is unique to a pixel within its plane."""
    return np.int64(row) * 2**20 + col


@inlined
def slots_for(count: int) -> int:
    """Return the size of the hash table of `count` pixels: at most 4 × `count` or 64."""
    size = 64
    while size < 2 * count:
        size *= 2
    return size


@inlined
def slot_of(pixels: Pixels, table: Array, col: int, row: int) -> np.uint64:
    """Return the slot that holds this pixel's index, or else the free one (−1) for it."""
    mask = np.uint64(len(table) - 1)
    # Pixels near each other do not collide, even in the smallest table.
    slot = np.uint64(np.int64(row) * 0x9E3779C9 + col) & mask
    while table[slot] >= 0:
        index = np.uint64(table[slot])
        if (pixels.col[index] == col) & (pixels.row[index] == row):
            break
        slot = (slot + (branch(np.uint64(address(col, row)), 0) | np.uint64(1))) & mask
    return slot


@step
def merge(pixels: Pixels, start: int, stop: int, table: Array, add: bool) -> int:
    """Keep each pixel of one plane once, and return the new end. `table` then finds them.

    The charge of a repeat is added to the first, or else dropped.
    """
    for slot in range(len(table)):
        table[slot] = -1
    end = start
    for index in range(start, stop):
        col, row = pixels.col[index], pixels.row[index]
        found = slot_of(pixels, table, col, row)
        if table[found] < 0:
            table[found] = end
            put(pixels, end, pixels.plane[index], col, row, pixels.charge[index])
            end += 1
        elif add:
            pixels.charge[table[found]] += pixels.charge[index]
    return end
