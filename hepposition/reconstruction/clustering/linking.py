"""The kernels of the clusteriser: screen hits, link neighbours, sum up clusters.

Their loops are flat, with hardly a branch that depends on an event's or a cluster's length, since
mispredicted branches would take most of the time. Unsigned indices spare a check for negative ones.
"""

from __future__ import annotations

import numpy as np

from hepposition.common.jit import kernel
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
_BLOCK_EVENTS, _BLOCK_HITS = 512, 4096


def pixel_key(plane: Array | int, col: Array | int, row: Array | int) -> Array:
    """Return one integer for a pixel. An index of -1 is allowed."""
    key: Array = (np.asarray(plane, np.int64) * 2**_BITS + col + 1) * 2**_BITS + row + 1
    return key


def split_key(key: Array) -> tuple[Array, Array, Array]:
    """Return the plane, column and row of `pixel_key`."""
    low = (1 << _BITS) - 1
    return key >> 2 * _BITS, (key >> _BITS & low) - 1, (key & low) - 1


@kernel(inline="always")
def _key(plane: int, col: int, row: int) -> int:
    return (((plane << _BITS) + col + 1) << _BITS) + row + 1


@kernel()
def screen(plane: Array, col: Array, row: Array, charge: Array, shape: Array) -> Array:
    """Return 0 for each hit that is in a sensor and has a valid charge, else the reason."""
    label = np.zeros(len(plane), np.int32)
    planes, columns, rows = (
        np.uint32(shape.shape[1]),
        np.uint32(shape[0].min()),
        np.uint32(shape[1].min()),
    )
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
    return label


@kernel(inline="always")
def _join(parent: Array, i: int, j: int) -> None:
    """Union-find in which a set's root is its first hit."""
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    while parent[j] != j:
        parent[j] = parent[parent[j]]
        j = parent[j]
    parent[max(i, j)] = min(i, j)


@kernel(inline="always")
def _slot(table: Array, keys: Array, key: int, bits: int) -> int:
    """Return where `key` is in an open-addressed table of 2**bits hit numbers, or would go."""
    slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - bits))
    while table[slot] >= 0 and keys[table[slot]] != key:
        slot = (slot + 1) & ((1 << bits) - 1)
    return int(slot)


@kernel()
def _link_many(
    keys: Array, charge: Array, label: Array, steps: Array, parent: Array, start: int, stop: int
) -> None:
    """Link the hits of one event through a hash table."""
    bits = int(np.log2(stop - start)) + 3
    table = np.full(1 << bits, -1, np.int32)
    for i in range(start, stop):
        slot = _slot(table, keys, keys[i], bits)
        j = table[slot]
        if j >= 0:
            _join(parent, i, j)
            label[j if charge[i] > charge[j] else i] = DUPLICATE
        if j < 0 or charge[i] > charge[j]:
            table[slot] = i
    for i in range(start, stop):
        for step in steps:
            j = table[_slot(table, keys, keys[i] + step, bits)]
            if step and j >= 0:
                _join(parent, i, j)


@kernel()
def _link_near(
    keys: Array, charge: Array, label: Array, steps: Array, parent: Array, reach: int
) -> None:
    """Link each hit with those up to `reach` places before it."""
    n = len(keys)
    s0, s1, s2, s3 = steps[0], steps[1], steps[2], steps[3]
    # The low byte counts a hit's earlier neighbours, a duplicate as two. The rest sums their lags.
    links = np.zeros(n, np.int64)
    for lag in range(1, min(reach + 1, n)):
        later, counted, mark = keys[lag:], links[lag:], 1 + (lag << 8)
        for i in range(len(later)):
            d = abs(later[i] - keys[i])
            counted[i] += mark * ((d == s0) | (d == s1) | (d == s2) | (d == s3)) + 2 * (d == 0)
    for i in range(n):
        parent[i] = i - (links[i] >> 8)
        if links[i] & 254:
            parent[i] = i
            for j in range(max(0, i - reach), i):
                d = abs(keys[i] - keys[j])
                if (d == 0) | (d == s0) | (d == s1) | (d == s2) | (d == s3):
                    _join(parent, i, j)
                    if d == 0:
                        label[j if charge[i] > charge[j] else i] = DUPLICATE


@kernel()
def link(
    offsets: Array, plane: Array, col: Array, row: Array, charge: Array, label: Array, steps: Array
) -> Array:
    """Write each usable hit's cluster into `label`, and return the offsets of the clusters.

    Two hits are neighbours if their keys differ by one of at least four `steps` (0 for none). Of
    the hits in one pixel the largest stays. Clusters count through all events, in the order of
    their first hits. The time is linear in the number of hits.
    """
    ends = np.zeros(len(offsets), np.int64)
    start = found = 0
    few = _FEW_HITS if len(steps) == 4 else 1
    while start < len(offsets) - 1:
        stop = min(start + _BLOCK_EVENTS, len(offsets) - 1)
        while stop > start + 1 and offsets[stop] - offsets[start] > _BLOCK_HITS:
            stop = (start + stop) // 2
        borders, hits = (
            offsets[start : stop + 1] - offsets[start],
            slice(offsets[start], offsets[stop]),
        )
        p, c, r, q, own = plane[hits], col[hits], row[hits], charge[hits], label[hits]
        n, reach, largest = len(own), 0, 0
        # Each key also has the event's number, so that no link leaves an event.
        keys = np.zeros(n + 1, np.int64)
        for e in range(stop - start):
            keys[np.uint64(borders[e])] = e
            size = borders[e + 1] - borders[e]
            reach, largest = max(reach, size - 1 if size <= few else 0), max(largest, size)
        event = 0
        for i in range(n):
            event = max(event, keys[i])
            keys[i] = _key((event << 10) + p[i], c[i], r[i]) if own[i] == 0 else -(i + 1) << 28

        parent = np.empty(n, np.uint32)
        _link_near(keys[:n], q, own, steps, parent, reach)
        for e in range(stop - start if largest > few else 0):
            if borders[e + 1] - borders[e] > few:
                _link_many(keys, q, own, steps, parent, borders[e], borders[e + 1])

        number, before = np.empty(n, np.int32), np.empty(n + 1, np.int64)
        for i in range(n):
            # A parent comes before its child, so it has its number already.
            number[i] = before[i] = found
            number[i] = number[parent[i]]
            found += (parent[i] == i) & (keys[i] >= 0)
            own[i] = number[i] if own[i] == 0 else own[i]
        before[n] = found
        for e in range(1, stop - start + 1):
            ends[np.uint64(start + e)] = before[np.uint64(borders[e])]
        start = stop
    return ends


def neighbour_steps(connectivity: int | str, gap: int = 0) -> Array:
    """Return the differences of `pixel_key` between hits with up to `gap` pixels between them."""
    lengths = range(1, gap + 2)
    x, y = [length << _BITS for length in lengths], list(lengths)
    slanted = [across + sign * along for across in x for along in y for sign in (1, -1)]
    steps = {8: x + y + slanted, 4: x + y, "x": x, "y": y}[connectivity]
    return np.array(steps + [0] * (4 - len(steps)), np.int64)


@kernel()
def gather(
    label: Array, plane: Array, col: Array, row: Array, charge: Array, n: int
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Return plane, pixels and charge of `n` clusters, and each direction's ends and Σ q·index.

    The sums stay in registers while consecutive hits are of one cluster, which is the usual case.
    """
    planes, size, total = np.empty(n, np.int16), np.zeros(n, np.int32), np.empty(n)
    low, high, moment = np.empty((2, n), np.int32), np.empty((2, n), np.int32), np.empty((2, n))
    last = newest = -1
    pixels = c0 = c1 = r0 = r1 = 0
    q = qc = qr = 0.0
    for i in range(len(label)):
        if label[i] < 0:
            continue
        k, carry = np.uint64(label[i]), int(label[i] <= newest)
        if carry * (label[i] - last):
            # A cluster whose first hit was a duplicate starts later than its number says.
            carry = int(size[k] > 0)
            if carry:
                pixels, q, qc, qr = size[k], total[k], moment[0, k], moment[1, k]
                c0, c1, r0, r1 = low[0, k], high[0, k], low[1, k], high[1, k]
        last, newest = label[i], max(newest, label[i])
        weight, reset = np.float64(charge[i]), (1 - carry) << 30
        pixels, q = pixels * carry + 1, q * carry + weight
        qc, qr = qc * carry + weight * col[i], qr * carry + weight * row[i]
        c0, c1 = min(c0 + reset, col[i]), max(c1 - reset, col[i])
        r0, r1 = min(r0 + reset, row[i]), max(r1 - reset, row[i])
        planes[k], size[k], total[k], moment[0, k], moment[1, k] = plane[i], pixels, q, qc, qr
        low[0, k], high[0, k], low[1, k], high[1, k] = c0, c1, r0, r1
    return planes, size, total, low, high, moment


@kernel()
def project(
    planes: Array,
    total: Array,
    low: Array,
    high: Array,
    moment: Array,
    pitch: Array,
    pixels: Array,
    has_edge: Array,
    flags: Array,
    edge: int,
) -> None:
    """Along one direction, turn `high` into the projected size and `moment` into the CoG.

    x = pitch · (Σ q·index / Σ q − (pixels − 1)/2), or the cluster's middle if it has no charge.
    """
    for k in range(len(total)):
        p = np.uint16(planes[k])
        last, middle = pixels[p] - 1, (low[k] + high[k]) / 2
        # Written about the middle, so that one pixel gives its centre exactly.
        mean = middle + (moment[k] - middle * total[k]) * (high[k] > low[k]) / max(total[k], 1e-300)
        moment[k] = pitch[p] * (mean - last / 2)
        flags[k] |= edge * (has_edge[p] & ((low[k] == 0) | (high[k] == last)))
        high[k] += 1 - low[k]


@kernel()
def profile(label: Array, index: Array, charge: Array, first: Array, offsets: Array) -> Array:
    """Return each cluster's charges summed across one direction, laid out by `offsets`."""
    charges = np.zeros(offsets[-1], np.float32)
    for i in range(len(label)):
        k = label[i]
        if k >= 0:
            charges[offsets[k] + index[i] - first[k]] += charge[i]
    return charges
