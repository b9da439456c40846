"""The clusteriser's loop: one pass from screened hits to clusters and their projected charges.

Read-out lists a cluster's hits mostly one after another. So the loop first takes each run of
neighbours as a cluster, and only an event in which two runs come close needs `linking.link`.
Unsigned indices spare a check for negative ones.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hepposition.common.jit import checksum, helper, kernel
from hepposition.common.ragged import Array, in_one_block, read_only
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.clustering.linking import (
    EDGE_X,
    EDGE_Y,
    HitColumns,
    LinkingBuffers,
    link,
)
from hepposition.reconstruction.grid import Grid

# Beyond so many runs in a plane, linking is quicker than comparing them all.
_FEW_RUNS = 32
# The clusters of so many hits are finished while they are in the processor's first cache.
_BLOCK_HITS = 512
_unsigned: Any = np.uint64
_LINKING = checksum(linking.__file__)


class Direction(NamedTuple):
    """Along x or y, each cluster's lowest pixel, size, CoG in µm and projected charges.

    Until a cluster is finished, `size` holds its highest pixel and `cog` its Σ q·index.
    """

    first: Array
    size: Array
    cog: Array
    profile_offsets: Array
    profile: Array


class Gathered(NamedTuple):
    """The columns of clusters, which may be longer than the events' `offsets` say."""

    offsets: Array
    plane: Array
    size: Array
    charge: Array
    flags: Array
    along: tuple[Direction, Direction]


def gather(
    offsets: Array,
    hits: HitColumns,
    grid: Grid,
    connectivity: int | str,
    gap: int,
    *,
    profiles: bool,
) -> Gathered:
    """Return the clusters of the events at these offsets, and label each hit with its own."""
    reach = (gap + 1) * (connectivity != "y"), (gap + 1) * (connectivity != "x")
    offsets, follows = read_only(offsets), np.empty(len(hits.label) + 1, np.bool_)
    largest = _mark_runs(offsets, hits, reach, connectivity == 8, follows)
    # With the mark after the last hit, this counts one run more than there are.
    runs, charges = int(len(follows) - np.count_nonzero(follows)), len(hits.label) * (gap + 1)
    own: list[tuple[int, type]] = [(runs, np.int32), (runs, np.int32), (runs, np.float64)]
    own += [(runs * profiles, np.int64), (charges * profiles, np.float32)]
    shared = [(runs, dtype) for dtype in (np.int16, np.int32, np.float64, np.uint8)]
    columns = in_one_block([(len(offsets), np.int64), *shared, *own, *own])
    found = Gathered._make([*columns[:5], (Direction(*columns[5:10]), Direction(*columns[10:]))])
    steps = linking.neighbour_steps(connectivity, gap)
    _gather(
        offsets, hits, follows, reach, steps, LinkingBuffers.of(largest), *_sensors(grid), found
    )
    return found


def _sensors(grid: Grid) -> tuple[Array, Array, Array]:
    """Return pitch, last index and flag of the edge `[direction, plane]`; of one, if all agree."""
    edge = grid.has_edge * np.array([[EDGE_X], [EDGE_Y]], np.uint8)
    columns = [grid.pitch, (grid.shape - 1).astype(np.int32), edge]
    are_alike = all((each == each[:, :1]).all() for each in columns)
    pitch, last, edge = (each[:, :1].copy() if are_alike else each for each in columns)
    return pitch, last, edge


@kernel(allocates=False)
def _mark_runs(
    offsets: Array, hits: HitColumns, reach: tuple[int, int], slanted: bool, follows: Array
) -> int:
    """Mark each hit that is a neighbour of the one before; return the most hits in an event."""
    label, plane, col, row, _ = hits
    along_x, along_y = np.int32(reach[0]), np.int32(reach[1])
    for i in range(len(label) - 1):
        dx, dy = np.int32(col[i + 1] - col[i]), np.int32(row[i + 1] - row[i])
        usable = (label[i] >= 0) & (label[i + 1] >= 0) & (plane[i] == plane[i + 1])
        near = (abs(dx) <= along_x) & (abs(dy) <= along_y)
        follows[i + 1] = usable & near & (slanted | (dx == 0) | (dy == 0))
    follows[0], largest = False, 0
    for event in range(len(offsets) - 1):
        follows[_unsigned(offsets[event + 1])] = False
        largest = max(largest, offsets[event + 1] - offsets[event])
    return largest


@helper()
def _bit(col: int, row: int) -> int:
    """Return one of 64 bits for a pixel. Those of a line, or of a box of 9 × 7, all differ."""
    return 1 << ((col + 9 * row) & 63)


@helper(forceinline=True)
def _gather_runs(
    hits: HitColumns,
    start: int,
    stop: int,
    follows: Array,
    reach: tuple[int, int],
    out: Gathered,
    first: int,
) -> int:
    """Sum up an event's runs as the clusters from `first` on. Return the next, or -1 on doubt."""
    label, plane, col, row, charge = hits
    (x, y), one = out.along, _unsigned(1)
    i, k, since, top = _unsigned(start), _unsigned(first), _unsigned(first), -1
    while i < _unsigned(stop):
        if label[i] < 0:
            i += one
            continue
        p, left, right, low, high = plane[i], col[i], col[i], row[i], row[i]
        begin, q, seen = i, np.float64(charge[i]), _bit(left, low)
        qx, qy, label[i] = q * left, q * low, k
        i += one
        while follows[i]:
            weight, c, r = np.float64(charge[i]), col[i], row[i]
            if seen & _bit(c, r):
                return -1
            seen, q, qx, qy = seen | _bit(c, r), q + weight, qx + weight * c, qy + weight * r
            left, right, low, high = min(left, c), max(right, c), min(low, r), max(high, r)
            label[i] = k
            i += one
        # While planes rise, only the runs since this plane's first can be on it.
        since, top = k if p > top else since, max(top, p)
        other = since if p == top else _unsigned(first)
        if k - other > _FEW_RUNS:
            return -1
        while other < k:
            near = (left <= x.size[other] + reach[0]) & (right >= x.first[other] - reach[0])
            near &= (low <= y.size[other] + reach[1]) & (high >= y.first[other] - reach[1])
            if near & (p == out.plane[other]):
                return -1
            other += one
        out.plane[k], out.size[k], out.charge[k], x.cog[k], y.cog[k] = p, i - begin, q, qx, qy
        x.first[k], x.size[k], y.first[k], y.size[k] = left, right, low, high
        k += one
    return int(np.int64(k))


@helper()
def _gather_linked(
    hits: HitColumns, start: int, stop: int, out: Gathered, first: int, end: int
) -> None:
    """Sum up an event's labelled hits as the clusters from `first` up to `end`."""
    x, y = out.along
    for k in range(_unsigned(first), _unsigned(end)):
        out.size[k] = 0
    for i in range(_unsigned(start), _unsigned(stop)):
        if hits.label[i] < 0:
            continue
        k, c, r, q = _unsigned(hits.label[i]), hits.col[i], hits.row[i], np.float64(hits.charge[i])
        if not out.size[k]:
            out.plane[k], out.charge[k], x.cog[k], y.cog[k] = hits.plane[i], 0, 0, 0
            x.first[k], x.size[k], y.first[k], y.size[k] = c, c, r, r
        out.size[k], out.charge[k] = out.size[k] + 1, out.charge[k] + q
        x.first[k], x.size[k], x.cog[k] = min(x.first[k], c), max(x.size[k], c), x.cog[k] + q * c
        y.first[k], y.size[k], y.cog[k] = min(y.first[k], r), max(y.size[k], r), y.cog[k] + q * r


@helper(forceinline=True)
def _finish(low: int, high: int, moment: float, total: float, pitch: float, last: int) -> float:
    """Return x = pitch · (Σ q·index / Σ q − last/2), or the middle of a cluster without charge."""
    middle = (low + high) / 2
    # Written about the middle, so that one pixel gives its centre exactly.
    mean = middle + (moment - middle * total) * (high > low) / max(total, 1e-300)
    return pitch * (mean - last / 2)


@helper()
def _finish_all(
    out: Gathered, axis: int, pitch: Array, last: Array, edge: Array, first: int, end: int
) -> None:
    """Along one direction, give these clusters their size, their CoG and the flag of the edge.

    If all planes are alike the arrays of sensors have one item, and the loop is vectorised.
    """
    own, along = slice(first, end), out.along[axis]
    lowest, size, cog = along.first[own], along.size[own], along.cog[own]
    plane, charge, flags = out.plane[own], out.charge[own], out.flags[own]
    are_alike, alike = len(pitch) == 1, (pitch[0], last[0], edge[0])
    for k in range(len(plane) if are_alike else 0):
        low, high = lowest[k], size[k]
        cog[k], size[k] = _finish(low, high, cog[k], charge[k], alike[0], alike[1]), high - low + 1
        flags[k] = flags[k] * axis | alike[2] * ((low == 0) | (high == alike[1]))
    for k in range(0 if are_alike else len(plane)):
        p, low, high = np.uint16(plane[k]), lowest[k], size[k]
        cog[k], size[k] = _finish(low, high, cog[k], charge[k], pitch[p], last[p]), high - low + 1
        flags[k] = flags[k] * axis | edge[p] * ((low == 0) | (high == last[p]))


@helper()
def _project(hits: HitColumns, start: int, stop: int, out: Gathered, first: int, end: int) -> None:
    """Sum the charges of these hits, which are all of these clusters', across each direction."""
    for along in out.along:
        offsets = along.profile_offsets
        offsets[first] = used = before = offsets[first] if first else 0
        for k in range(_unsigned(first), _unsigned(end)):
            offsets[k + _unsigned(1)] = used = used + along.size[k]
        for at in range(_unsigned(before), _unsigned(used)):
            along.profile[at] = 0
    x, y = out.along
    for i in range(_unsigned(start), _unsigned(stop)):
        if hits.label[i] >= 0:
            k, q = _unsigned(hits.label[i]), hits.charge[i]
            x.profile[_unsigned(x.profile_offsets[k] + hits.col[i] - x.first[k])] += q
            y.profile[_unsigned(y.profile_offsets[k] + hits.row[i] - y.first[k])] += q


@kernel(allocates=False)
def _gather(
    offsets: Array,
    hits: HitColumns,
    follows: Array,
    reach: tuple[int, int],
    steps: Array,
    scratch: LinkingBuffers,
    pitch: Array,
    last: Array,
    edge: Array,
    out: Gathered,
    version: int = _LINKING,
) -> None:
    events, event = len(offsets) - 1, _unsigned(0)
    out.offsets[0] = 0
    while True:
        begin, first = offsets[event], out.offsets[event]
        stop, found = begin, first
        while event < events and stop - begin < _BLOCK_HITS:
            event += _unsigned(1)
            start, stop, before = stop, offsets[event], found
            found = _gather_runs(hits, start, stop, follows, reach, out, before)
            if found < 0:
                found = link(hits, start, stop, steps, scratch, before)
                _gather_linked(hits, start, stop, out, before, found)
            out.offsets[event] = found
        for axis in range(2):
            _finish_all(out, axis, pitch[axis], last[axis], edge[axis], first, found)
        if len(out.along[0].profile_offsets):
            _project(hits, begin, stop, out, first, found)
        if event == events:
            return
