"""Which hits make a cluster, in any order: screen them, and link neighbours by union-find."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.jit import helper, kernel
from hepposition.common.ragged import Array

# A hit's label is the index of its cluster, or one of these.
NO_PLANE, OUTSIDE, BAD_CHARGE, MASKED, DUPLICATE = -1, -2, -3, -4, -5
# Bits of a cluster's `flags`.
EDGE_X, EDGE_Y, FALLBACK_X, FALLBACK_Y, NEAR_MASK_X, NEAR_MASK_Y = 1, 2, 4, 8, 16, 32
WIDE_X, WIDE_Y = 64, 128
NEAR_MASK = NEAR_MASK_X | NEAR_MASK_Y
# With any of these, a cluster's x is not that of a usual cluster. Shifted by 1, they are for y.
IRREGULAR_X = EDGE_X | NEAR_MASK_X | WIDE_X
IRREGULAR = IRREGULAR_X | IRREGULAR_X << 1

# Up to this many hits, comparing all pairs is quicker than a hash table.
_FEW_HITS = 32
_BITS = 21


class HitColumns(NamedTuple):
    """Flat hits as the kernels take them."""

    label: Array
    plane: Array
    col: Array
    row: Array
    charge: Array


class LinkingBuffers(NamedTuple):
    """Working buffers for one event: a key and a parent for each hit, and a hash table."""

    keys: Array
    parent: Array
    table: Array

    @classmethod
    def of(cls, hits: int) -> LinkingBuffers:
        return cls(np.empty(hits, np.int64), np.empty(hits, np.int64), np.empty(8 * hits, np.int64))


def pixel_key(plane: Array | int, col: Array | int, row: Array | int) -> Array:
    """Return one integer for a pixel. An index of -1 is allowed."""
    key: Array = (np.asarray(plane, np.int64) * 2**_BITS + col + 1) * 2**_BITS + row + 1
    return key


def split_key(key: Array) -> tuple[Array, Array, Array]:
    """Return the plane, column and row of `pixel_key`."""
    low = (1 << _BITS) - 1
    return key >> 2 * _BITS, (key >> _BITS & low) - 1, (key & low) - 1


def screen(plane: Array, col: Array, row: Array, charge: Array, shape: Array) -> Array:
    """Return 0 for each hit that is in a sensor and has a valid charge, else the reason."""
    label = np.zeros(len(plane), np.int32)
    _screen(plane, col, row, charge, shape, shape.min(axis=1), label)
    return label


@kernel(allocates=False)
def _screen(
    plane: Array, col: Array, row: Array, charge: Array, shape: Array, least: Array, label: Array
) -> None:
    planes, columns, rows = np.uint32(shape.shape[1]), np.uint32(least[0]), np.uint32(least[1])
    doubtful = 0
    for i in range(len(plane)):
        inside = (
            (np.uint32(plane[i]) < planes)
            & (np.uint32(col[i]) < columns)
            & (np.uint32(row[i]) < rows)
        )
        doubtful += not (inside & (charge[i] >= 0) & (charge[i] < np.inf))
    for i in range(len(plane) if doubtful else 0):
        p, c, r = plane[i], col[i], row[i]
        if not 0 <= p < shape.shape[1]:
            label[i] = NO_PLANE
        elif not (0 <= c < shape[0, p] and 0 <= r < shape[1, p]):
            label[i] = OUTSIDE
        elif not 0 <= charge[i] < np.inf:
            label[i] = BAD_CHARGE


@helper()
def _join(parent: Array, i: int, j: int) -> None:
    """Union-find in which a set's root is its first hit."""
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    while parent[j] != j:
        parent[j] = parent[parent[j]]
        j = parent[j]
    parent[max(i, j)] = min(i, j)


@helper()
def _slot(table: Array, keys: Array, key: int, bits: int) -> int:
    """Return where `key` is in an open-addressed table of 2**bits hit numbers, or would go."""
    slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - bits))
    while table[slot] >= 0 and keys[table[slot]] != key:
        slot = (slot + 1) & ((1 << bits) - 1)
    return int(slot)


@helper()
def _link_many(scratch: LinkingBuffers, charge: Array, label: Array, steps: Array) -> None:
    """Link the hits of one event through a hash table with 4 to 8 slots for each."""
    keys, parent, table = scratch
    bits = 3
    while len(label) >> (bits - 2):
        bits += 1
    for slot in range(1 << bits):
        table[slot] = -1
    for i in range(len(label)):
        slot = _slot(table, keys, keys[i], bits)
        j = table[slot]
        if j >= 0:
            _join(parent, i, j)
            label[j if charge[i] > charge[j] else i] = DUPLICATE
        if j < 0 or charge[i] > charge[j]:
            table[slot] = i
    for i in range(len(label)):
        for step in steps:
            j = table[_slot(table, keys, keys[i] + step, bits)]
            if step and j >= 0:
                _join(parent, i, j)


@helper()
def _link_few(scratch: LinkingBuffers, charge: Array, label: Array, steps: Array) -> None:
    """Link the hits of one event by comparing all pairs, for four `steps`."""
    keys, parent, _ = scratch
    s0, s1, s2, s3 = steps[0], steps[1], steps[2], steps[3]
    for i in range(len(label)):
        for j in range(i):
            d = abs(keys[i] - keys[j])
            if (d == 0) | (d == s0) | (d == s1) | (d == s2) | (d == s3):
                _join(parent, i, j)
                if d == 0:
                    label[j if charge[i] > charge[j] else i] = DUPLICATE


@helper()
def link(
    hits: HitColumns, start: int, stop: int, steps: Array, scratch: LinkingBuffers, found: int
) -> int:
    """Label each usable hit of an event with its cluster, from `found` on, and return the next.

    Two hits are neighbours if their keys differ by one of at least four `steps` (0 for none). Of
    the hits in one pixel the largest stays. Clusters count in the order of their first hits. The
    time is linear in the number of hits.
    """
    keys, parent, _ = scratch
    label, charge = hits.label[start:stop], hits.charge[start:stop]
    for i in range(len(label)):
        at = np.uint64(start + i)
        key = (((hits.plane[at] << _BITS) + hits.col[at] + 1) << _BITS) + hits.row[at] + 1
        keys[i], parent[i] = key if label[i] >= 0 else -(i + 1) << 28, i
    if len(label) <= _FEW_HITS and len(steps) == 4:
        _link_few(scratch, charge, label, steps)
    else:
        _link_many(scratch, charge, label, steps)
    for i in range(len(label)):
        # A parent comes before its child, so it holds its cluster's number already.
        is_first = parent[i] == i and keys[i] >= 0
        keys[i] = found if is_first else keys[parent[i]]
        found += is_first
        label[i] = keys[i] if label[i] >= 0 else label[i]
    return found


def neighbour_steps(connectivity: int | str, gap: int = 0) -> Array:
    """Return the differences of `pixel_key` between hits with up to `gap` pixels between them."""
    lengths = range(1, gap + 2)
    x, y = [length << _BITS for length in lengths], list(lengths)
    slanted = [across + sign * along for across in x for along in y for sign in (1, -1)]
    steps = {8: x + y + slanted, 4: x + y, "x": x, "y": y}[connectivity]
    return np.array(steps + [0] * (4 - len(steps)), np.int64)
