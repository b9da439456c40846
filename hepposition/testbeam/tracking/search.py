"""The kernels of the track finding: a depth-first search with a Kalman filter along each branch."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import helper, kernel
from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.layout import cross

# An event is flooded with more clusters in one plane, or if its search takes more steps. Either
# is far beyond the occupancy at which tracks can be told apart.
MAX_CLUSTERS = 2000
_MAX_STEPS = 2_000_000
# Beyond about this χ² a cluster's cost grows only slowly, and the windows after it widen. So one
# hard scatter or displaced cluster does not lose the track.
_TAIL_CHI2 = 8.0
# A noise hit beside a track's cluster can fit better by chance. So a cluster with under this share
# of its plane's typical charge costs this much more.
FAINT_SHARE, FAINT_COST = 0.2, 10.0
# The variance in µm² of the position of a track that has no cluster yet.
_ANYWHERE = 1e10
# In place of a widening, which is 1 or more: the track starts here, or has passed a station by.
_SEED, _PASSED = -1.0, 0.0
# Among so few clusters, counting is faster than a binary search.
_FEW = 8

_step = helper(fastmath={"contract"})
_inlined = helper(fastmath={"contract"}, forceinline=True)


class SearchPlanes(NamedTuple):
    """The telescope's stations. `layer` ends with the number of layers."""

    origin: Array
    inverse: Array
    jacobian: Array
    direction: Array
    variance: Array
    process: Array
    layer: Array


class _Event(NamedTuple):
    """One event's clusters, by station and sorted along `key`. `start` bounds each station's."""

    start: Array
    filled: Array
    member: Array
    taken: Array
    key: Array
    x: Array
    y: Array
    cost: Array


class _Path(NamedTuple):
    """The search's stack, by station.

    Attributes
    ----------
    state, covariance
        x, y and the slopes, before the station's cluster is added.
    gain, weight
        The covariance of the state with the local x and y; and the inverse covariance of the
        residual (xx, xy, yy), followed by its rms along `key`.
    made_with
        The `widening` that the three above were computed for, or NaN. They do not depend on where
        the clusters are, so most tracks can use those of the track before.
    expected
        The local x and y, and the window's upper end.
    """

    state: Array
    covariance: Array
    gain: Array
    weight: Array
    made_with: Array
    expected: Array
    cost: Array
    cursor: Array
    missing: Array
    chosen: Array


class _Found(NamedTuple):
    """The candidates of one stage with their costs; all tracks; and what each event has."""

    candidates: Array
    costs: Array
    tracks: Array
    counts: Array
    flooded: Array


def search(
    offsets: Array,
    station: Array,
    x: Array,
    y: Array,
    faint: Array,
    stations: SearchPlanes,
    beam: Array,
    needed: Array,
    widths: Array,
    missing: Array,
) -> tuple[Array, Array, Array]:
    """Return each event's number of tracks, their clusters, and which events are flooded.

    Each stage of the search has one of the `widths`, and may have so many layers `missing`.
    """
    count, events = len(stations.origin), len(offsets) - 1
    room = count * MAX_CLUSTERS
    event = _Event(
        np.zeros(count + 1, np.int64),
        np.empty(count, np.int64),
        np.empty(room, np.int64),
        np.empty(room, bool),
        *np.empty((4, room)),
    )
    path = _Path(
        *(
            np.full((count + 1, *shape), np.nan)
            for shape in [[4], [4, 4], [2, 4], [4], [], [3], []]
        ),
        *np.empty((3, count + 1), np.int64),
    )
    out = _Found(
        np.empty((room, count), np.int64),
        np.empty(room),
        np.empty((len(x) // max(stations.layer[count] - missing[-1], 1) + 1, count), np.int64),
        np.zeros(events, np.int64),
        np.zeros(events, bool),
    )
    _search_events(
        offsets, station, x, y, faint, stations, beam, needed, widths, missing, event, path, out
    )
    return out.counts, out.tracks[: out.counts.sum()], out.flooded


@_step
def _propagate(stations: SearchPlanes, path: _Path, i: int, widening: float, beam: Array) -> None:
    """Compute the covariance, gain and weight at station `i` from those at the one before."""
    p, gain, weight = path.covariance, path.gain, path.weight
    path.made_with[i], path.made_with[i + 1] = widening, np.nan
    for a in range(4):
        along_u = along_v = 0.0
        if widening >= 1:
            along_u = weight[i - 1, 0] * gain[i - 1, 0, a] + weight[i - 1, 1] * gain[i - 1, 1, a]
            along_v = weight[i - 1, 1] * gain[i - 1, 0, a] + weight[i - 1, 2] * gain[i - 1, 1, a]
        for b in range(4):
            if widening == _SEED:
                p[i, a, b] = (a == b) * (_ANYWHERE if a < 2 else beam[a])
            else:
                left = p[i - 1, a, b] - along_u * gain[i - 1, 0, b] - along_v * gain[i - 1, 1, b]
                p[i, a, b] = left * max(widening, 1.0)
    step = stations.origin[i, 2] - stations.origin[max(i - 1, 0), 2]
    for d in range(2):
        for a in range(4):
            p[i, d, a] += step * p[i, 2 + d, a]
    for d in range(2):
        for a in range(4):
            p[i, a, d] += step * p[i, a, 2 + d]
    for d in range(2):
        p[i, d, d] += stations.process[i, 0]
        p[i, d, 2 + d] += stations.process[i, 1]
        p[i, 2 + d, d] += stations.process[i, 1]
        p[i, 2 + d, 2 + d] += stations.process[i, 2]
    j, has_u, has_v = (
        stations.jacobian[i],
        stations.direction[i, 0] >= 0,
        stations.direction[i, 1] >= 0,
    )
    for d in range(2):
        for a in range(4):
            gain[i, d, a] = (j[d, 0] * p[i, 0, a] + j[d, 1] * p[i, 1, a]) * (has_v if d else has_u)
    uu = j[0, 0] * gain[i, 0, 0] + j[0, 1] * gain[i, 0, 1] + stations.variance[i, 0]
    vv = j[1, 0] * gain[i, 1, 0] + j[1, 1] * gain[i, 1, 1] + stations.variance[i, 1]
    uv = (j[1, 0] * gain[i, 0, 0] + j[1, 1] * gain[i, 0, 1]) * (has_u and has_v)
    scale = 1 / (uu * vv - uv * uv)
    weight[i, 0], weight[i, 1], weight[i, 2] = has_u * vv * scale, -uv * scale, has_v * uu * scale
    weight[i, 3] = math.sqrt(uu if has_u else vv)


@_inlined
def _arrive(stations: SearchPlanes, event: _Event, path: _Path, i: int, width: float) -> None:
    """Carry the state to station `i`, and put the cursor on the first cluster of its window."""
    state, s = path.state, stations.origin[i, 2]
    step, tx, ty = s - stations.origin[max(i - 1, 0), 2], state[i, 2], state[i, 3]
    state[i, 0] = x = state[i, 0] + step * tx
    state[i, 1] = y = state[i, 1] + step * ty
    u, v, _ = cross(stations.origin, stations.inverse, i, x, y, s, tx, ty)
    centre, reach = u if stations.direction[i, 0] >= 0 else v, width * path.weight[i, 3]
    low, high = event.start[i], event.start[i + 1]
    while high - low > _FEW:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if event.key[middle] < centre - reach else (low, middle)
    for k in range(low, high):
        low += event.key[k] < centre - reach
    path.cursor[i], path.expected[i, 0], path.expected[i, 1] = low, u, v
    path.expected[i, 2] = centre + reach


@_inlined
def _take(event: _Event, path: _Path, i: int, k: int) -> float:
    """Add cluster `k` to the state, and return its χ²."""
    weight, gain, state = path.weight, path.gain, path.state
    du, dv = event.x[k] - path.expected[i, 0], event.y[k] - path.expected[i, 1]
    pull_u, pull_v = weight[i, 0] * du + weight[i, 1] * dv, weight[i, 1] * du + weight[i, 2] * dv
    for a in range(4):
        state[i + 1, a] = state[i, a] + gain[i, 0, a] * pull_u + gain[i, 1, a] * pull_v
    chi2: float = du * pull_u + dv * pull_v
    return chi2


@_step
def _follow(
    stations: SearchPlanes,
    event: _Event,
    path: _Path,
    first: int,
    seed: int,
    beam: Array,
    needed: Array,
    width: float,
    allowed: int,
    best: Array,
) -> tuple[float, int]:
    """Write the seed's best candidate into `best`, and return its cost and the steps taken."""
    count, layer, state = len(stations.origin), stations.layer, path.state
    for d in range(2):
        state[first, d], state[first, 2 + d] = 0, beam[d]
    for i in range(first):
        path.chosen[i] = -1
    path.cost[first], path.missing[first] = 0, layer[first]
    lowest, steps, i, arrived, widening = np.inf, 0, first, False, _SEED
    while (i > first or not arrived) and steps < _MAX_STEPS:
        steps += 1
        if i == count:
            along_x = along_y = 0
            for j in range(count):
                for d in range(2 * (path.chosen[j] >= 0)):
                    along_x += stations.direction[j, d] == 0
                    along_y += stations.direction[j, d] == 1
            if along_x >= needed[0] and along_y >= needed[1]:
                lowest = path.cost[i]
                for j in range(count):
                    best[j] = path.chosen[j]
            i, arrived = i - 1, True
            continue
        end, has_layer, j = event.start[i + 1], False, i - 1
        while j >= 0 and layer[j] == layer[i]:
            has_layer, j = has_layer or path.chosen[j] >= 0, j - 1
        if not arrived:
            if path.made_with[i] != widening:
                _propagate(stations, path, i, widening, beam)
            _arrive(stations, event, path, i, width)
            path.cursor[i], arrived = end if has_layer else path.cursor[i], True
        k = seed if i == first else path.cursor[i]
        if i == first or (k < end and event.key[k] <= path.expected[i, 2]):
            path.cursor[i] += 1
            if event.taken[k]:
                continue
            chi2 = _take(event, path, i, k)
            if i > first and not chi2 <= width * width:
                continue
            cost = path.cost[i] + _TAIL_CHI2 * math.log(1 + chi2 / _TAIL_CHI2) + event.cost[k]
            if cost < lowest:
                path.chosen[i], path.missing[i + 1], path.cost[i + 1] = k, path.missing[i], cost
                i, arrived, widening = i + 1, False, max(1.0, chi2 / _TAIL_CHI2)
            continue
        # After the clusters, once, the branch that passes this station by.
        missing = path.missing[i] + (layer[i + 1] != layer[i] and not has_layer)
        if k > end or missing > allowed:
            i -= 1
            continue
        path.cursor[i], path.chosen[i], path.missing[i + 1] = end + 1, -1, missing
        for a in range(4):
            state[i + 1, a] = state[i, a]
        path.cost[i + 1], i, arrived, widening = path.cost[i], i + 1, False, _PASSED
    return lowest, steps


@_step
def _load(
    stations: SearchPlanes,
    event: _Event,
    first: int,
    last: int,
    station: Array,
    x: Array,
    y: Array,
    faint: Array,
) -> bool:
    """Sort the clusters from `first` to `last` into `event`. Return False if they flood it."""
    filled = event.filled
    for i in range(len(filled)):
        filled[i] = 0
    for k in range(first, last):
        if station[k] >= 0:
            filled[station[k]] += 1
    for i in range(len(filled)):
        if filled[i] > MAX_CLUSTERS:
            return False
        event.start[i + 1], filled[i] = event.start[i] + filled[i], event.start[i]
    for k in range(first, last):
        own = station[k]
        if own < 0:
            continue
        key, at = x[k] if stations.direction[own, 0] >= 0 else y[k], filled[own]
        while at > event.start[own] and event.key[at - 1] > key:
            event.key[at], event.member[at] = event.key[at - 1], event.member[at - 1]
            at -= 1
        event.key[at], event.member[at], filled[own] = key, k, filled[own] + 1
    for place in range(event.start[len(filled)]):
        member = event.member[place]
        event.x[place], event.y[place], event.taken[place] = x[member], y[member], False
        event.cost[place] = FAINT_COST * faint[member]
    return True


@_step
def _accept(
    event: _Event, candidates: Array, costs: Array, tracks: Array, found: int
) -> tuple[int, int]:
    """Append the candidates that share no cluster with a better one. Count tracks and clusters."""
    accepted = used = 0
    for _ in range(len(costs)):
        best = 0
        for other in range(1, len(costs)):
            best = other if costs[other] < costs[best] else best
        costs[best], own, shared = np.inf, candidates[best], 0
        for k in own:
            if k >= 0:
                shared += event.taken[k]
        if shared:
            continue
        for i, k in enumerate(own):
            tracks[found + accepted, i] = -1
            if k >= 0:
                tracks[found + accepted, i], event.taken[k], used = event.member[k], True, used + 1
        accepted += 1
    return accepted, used


@kernel(allocates=False, fastmath={"contract"})
def _search_events(
    offsets: Array,
    station: Array,
    x: Array,
    y: Array,
    faint: Array,
    stations: SearchPlanes,
    beam: Array,
    needed: Array,
    widths: Array,
    missing: Array,
    event: _Event,
    path: _Path,
    out: _Found,
) -> None:
    count, events = len(stations.origin), len(offsets) - 1
    candidates, costs, tracks, counts, flooded = out
    layers, found = stations.layer[count], 0
    for e in range(events):
        flooded[e] = not _load(stations, event, offsets[e], offsets[e + 1], station, x, y, faint)
        left = 0 if flooded[e] else event.start[count]
        before, stage, steps = found, 0, 0
        while stage < len(widths) and left >= layers - missing[-1] and steps < _MAX_STEPS:
            offered, width, allowed = 0, widths[stage], missing[stage]
            for first in range(count):
                if stations.layer[first] > allowed or left < layers - allowed:
                    break
                for seed in range(event.start[first], event.start[first + 1]):
                    if not event.taken[seed] and steps < _MAX_STEPS:
                        own = candidates[offered]
                        cost, taken = _follow(
                            stations, event, path, first, seed, beam, needed, width, allowed, own
                        )
                        costs[offered], steps = cost, steps + taken
                        offered += cost < np.inf
            accepted, used = _accept(event, candidates, costs[:offered], tracks, found)
            found, left = found + accepted, left - used
            # A seed that lost a cluster to a better track tries again among the rest.
            stage += accepted == offered
        if steps >= _MAX_STEPS:
            flooded[e], found = True, before
        counts[e] = found - before
