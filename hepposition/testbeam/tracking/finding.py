"""Track finding: a combinatorial Kalman filter, with windows from the measured model.

Each cluster of the first layer seeds a search through the others, and keeps its best candidate.
Candidates are accepted from the best down, so that no cluster serves two tracks. Tracks through
all layers come first, and then those that miss one, and so on, among the clusters that are left.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat, offsets_of
from hepposition.reconstruction.clustering.linking import (
    NEAR_MASK,
    NEAR_MASK_X,
    NEAR_MASK_Y,
    WIDE_X,
    WIDE_Y,
)
from hepposition.testbeam.tracking.layout import Layout, cross, directions_of, stations_of

# An event is flooded with more clusters in one plane, or if its search takes more steps. Either
# is far beyond the occupancy at which tracks can be told apart.
MAX_CLUSTERS = 2000
_MAX_STEPS = 2_000_000
# Beyond about this χ² a cluster's cost grows only slowly, and the windows after it widen. So one
# hard scatter or displaced cluster does not lose the track.
_TAIL_CHI2 = 8.0
# Only so many layers keep chance from faking a track in wider windows.
_ENOUGH_FOR_WIDER = 5
# A noise hit beside a track's cluster can fit better by chance. So a cluster with under this share
# of its plane's typical charge costs this much more.
FAINT_SHARE, FAINT_COST = 0.2, 10.0
# The variance in µm² of the position of a track that has no cluster yet.
_ANYWHERE = 1e10


class Windows(NamedTuple):
    """What the search expects of a track.

    Attributes
    ----------
    hits
        `[station, axis]`: the variance of a centre of gravity, in µm².
    kinks
        `[node]`: the variance of the scattering angle, in rad².
    slope, divergence
        `[direction]`: the mean and the rms of the beam's slopes.
    typical_charge
        `[station]`.
    width
        The windows' half-width, in standard deviations.
    wider
        A track through all layers is sought again in windows so many times wider. Else hard
        scatters would be lost, and the measured scattering would lack its far tail.
    most_missing
        The number of layers in which a track may have no cluster.
    """

    hits: Array
    kinks: Array
    slope: Array
    divergence: Array
    typical_charge: Array
    width: float
    wider: float
    most_missing: int


class Tracks(NamedTuple):
    """Found tracks, in the order of their events.

    Attributes
    ----------
    offsets
        `[event + 1]`: into the tracks.
    clusters
        `[track, station]`: the index among the flat clusters, or -1.
    flooded
        `[event]`: whether it was skipped.
    """

    offsets: Array
    clusters: Array
    flooded: Array

    @property
    def event(self) -> Array:
        """Each track's event."""
        return np.repeat(np.arange(len(self.flooded)), np.diff(self.offsets))


def find_tracks(clusters: Flat, layout: Layout, windows: Windows) -> Tracks:
    """Return the tracks through the telescope's stations.

    The search uses the centre of gravity, so that every estimator is judged on the same tracks.
    It leaves out the clusters next to a masked pixel, and those that hold a wide one.
    """
    used = np.flatnonzero(layout.layer >= 0)
    station = stations_of(layout, clusters["plane"])
    faint = clusters["charge"] < FAINT_SHARE * windows.typical_charge[station]
    if "flags" in clusters.fields and (clusters["flags"] & (NEAR_MASK | WIDE_X | WIDE_Y)).any():
        # Along the long side of a pixel, a lost neighbour matters less than the pitch itself.
        bits = (layout.pitch < 2 * layout.pitch[:, ::-1]) @ np.array(
            [NEAR_MASK_X | WIDE_X, NEAR_MASK_Y | WIDE_Y]
        )
        station = np.where(clusters["flags"] & bits[station], -1, station)
    slot = np.full(len(layout.plane) + 1, -1, np.int16)
    slot[used] = np.arange(len(used))
    directions = directions_of(layout)[used]
    layers_along = [len(set(layout.layer[used][(directions == d).any(axis=1)])) for d in range(2)]

    # The scattering between one station and the next, as a covariance of position and slope.
    s, process = layout.origin[used, 2], np.zeros((len(used), 3))
    node = np.flatnonzero(np.isin(layout.node_station, used))
    for i in range(1, len(used)):
        between = slice(node[i - 1], node[i])
        process[i] = windows.kinks[between] @ (s[i] - layout.node_s[between, None]) ** [2, 1, 0]

    stages = [(windows.width, missing) for missing in range(windows.most_missing + 1)]
    if windows.wider > 1 and min(filter(None, layers_along)) >= _ENOUGH_FOR_WIDER:
        stages.insert(1, (windows.wider * windows.width, 0))
    counts, found, flooded = _find(
        clusters.offsets,
        slot[station],
        clusters.typed("x_cog", np.float64),
        clusters.typed("y_cog", np.float64),
        faint,
        _Stations(
            layout.origin[used],
            layout.inverse[used],
            layout.jacobian[used],
            directions,
            windows.hits[used],
            process,
            np.append(layout.layer[used], layout.layer.max() + 1),
        ),
        np.concatenate([windows.slope, windows.divergence**2]),
        np.minimum(layers_along, 3),
        np.array([width for width, _ in stages], np.float64),
        np.array([missing for _, missing in stages], np.int64),
    )
    index = np.full((len(found), len(layout.plane)), -1, np.int64)
    index[:, used] = found
    return Tracks(offsets_of(counts), index, flooded)


class _Stations(NamedTuple):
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
    member: Array
    key: Array
    x: Array
    y: Array
    cost: Array
    taken: Array


class _Path(NamedTuple):
    """The search's stack, by station: `state` has x, y, the slopes, and below their covariance."""

    state: Array
    expected: Array
    cursor: Array
    missing: Array
    cost: Array
    chosen: Array
    gain: Array


@kernel(fastmath={"contract"})
def _arrive(stations: _Stations, event: _Event, path: _Path, i: int, width: float) -> None:
    """Carry the state to station `i`, and put the cursor on the first cluster of its window."""
    p, step = path.state, stations.origin[i, 2] - stations.origin[max(i - 1, 0), 2]
    for d in range(2):
        p[i, 0, d] += step * p[i, 0, 2 + d]
        for a in range(4):
            p[i, 1 + d, a] += step * p[i, 3 + d, a]
    for d in range(2):
        for a in range(4):
            p[i, 1 + a, d] += step * p[i, 1 + a, 2 + d]
    for d in range(2):
        p[i, 1 + d, d] += stations.process[i, 0]
        p[i, 1 + d, 2 + d] += stations.process[i, 1]
        p[i, 3 + d, d] += stations.process[i, 1]
        p[i, 3 + d, 2 + d] += stations.process[i, 2]
    s = stations.origin[i, 2]
    u, v, _ = cross(
        stations.origin, stations.inverse, i, p[i, 0, 0], p[i, 0, 1], s, p[i, 0, 2], p[i, 0, 3]
    )
    expected = path.expected
    expected[i, 0], expected[i, 1] = u, v
    for d in range(2):
        jx, jy = stations.jacobian[i, d, 0], stations.jacobian[i, d, 1]
        for a in range(4):
            path.gain[i, d, a] = (jx * p[i, 1, a] + jy * p[i, 2, a]) * (
                stations.direction[i, d] >= 0
            )
    uu = (
        stations.jacobian[i, 0, 0] * path.gain[i, 0, 0]
        + stations.jacobian[i, 0, 1] * path.gain[i, 0, 1]
    )
    vv = (
        stations.jacobian[i, 1, 0] * path.gain[i, 1, 0]
        + stations.jacobian[i, 1, 1] * path.gain[i, 1, 1]
    )
    uv = (
        stations.jacobian[i, 1, 0] * path.gain[i, 0, 0]
        + stations.jacobian[i, 1, 1] * path.gain[i, 0, 1]
    )
    uu, vv = uu + stations.variance[i, 0], vv + stations.variance[i, 1]
    has_u, has_v = stations.direction[i, 0] >= 0, stations.direction[i, 1] >= 0
    uv *= has_u and has_v
    scale = 1 / (uu * vv - uv * uv)
    expected[i, 2], expected[i, 3], expected[i, 4] = (
        has_u * vv * scale,
        -uv * scale,
        has_v * uu * scale,
    )
    centre, reach = (u, width * math.sqrt(uu)) if has_u else (v, width * math.sqrt(vv))
    low, high = event.start[i], event.start[i + 1]
    while low < high:
        middle = (low + high) >> 1
        if event.key[middle] < centre - reach:
            low = middle + 1
        else:
            high = middle
    path.cursor[i], expected[i, 5] = low, centre + reach


@kernel(fastmath={"contract"})
def _take(event: _Event, path: _Path, i: int, k: int, width: float) -> float:
    """Add cluster `k` to the state, and return its cost; -1 if it is outside the window."""
    e, gain, p = path.expected, path.gain, path.state
    du, dv = event.x[k] - e[i, 0], event.y[k] - e[i, 1]
    pull_u, pull_v = e[i, 2] * du + e[i, 3] * dv, e[i, 3] * du + e[i, 4] * dv
    chi2 = du * pull_u + dv * pull_v
    if not chi2 <= width * width:
        return -1.0
    widening = max(1.0, chi2 / _TAIL_CHI2)
    for a in range(4):
        p[i + 1, 0, a] = p[i, 0, a] + gain[i, 0, a] * pull_u + gain[i, 1, a] * pull_v
        along_u = e[i, 2] * gain[i, 0, a] + e[i, 3] * gain[i, 1, a]
        along_v = e[i, 3] * gain[i, 0, a] + e[i, 4] * gain[i, 1, a]
        for b in range(4):
            left = p[i, 1 + a, b] - along_u * gain[i, 0, b] - along_v * gain[i, 1, b]
            p[i + 1, 1 + a, b] = left * widening
    return float(_TAIL_CHI2 * math.log1p(chi2 / _TAIL_CHI2) + event.cost[k])


@kernel()
def _follow(
    stations: _Stations,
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
    for a in range(5):
        for b in range(4):
            state[first, a, b] = 0
    for d in range(2):
        state[first, 0, 2 + d], state[first, 3 + d, 2 + d] = beam[d], beam[2 + d]
        state[first, 1 + d, d] = _ANYWHERE
    _arrive(stations, event, path, first, width)
    for i in range(first):
        path.chosen[i] = -1
    path.cost[first + 1] = max(_take(event, path, first, seed, np.inf), 0.0)
    path.chosen[first], path.missing[first + 1] = seed, layer[first]
    lowest, steps, i, arrived = np.inf, 0, first + 1, False
    while i > first and steps < _MAX_STEPS:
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
            _arrive(stations, event, path, i, width)
            path.cursor[i], arrived = end if has_layer else path.cursor[i], True
        k = path.cursor[i]
        if k < end and event.key[k] <= path.expected[i, 5]:
            path.cursor[i] += 1
            cost = -1.0 if event.taken[k] else _take(event, path, i, k, width)
            if cost >= 0 and path.cost[i] + cost < lowest:
                path.chosen[i], path.missing[i + 1] = k, path.missing[i]
                path.cost[i + 1], i, arrived = path.cost[i] + cost, i + 1, False
            continue
        # After the clusters, once, the branch that passes this station by.
        missing = path.missing[i] + (layer[i + 1] != layer[i] and not has_layer)
        if k > end or missing > allowed:
            i -= 1
            continue
        path.cursor[i], path.chosen[i], path.missing[i + 1] = end + 1, -1, missing
        for a in range(5):
            for b in range(4):
                state[i + 1, a, b] = state[i, a, b]
        path.cost[i + 1], i, arrived = path.cost[i], i + 1, False
    return lowest, steps


@kernel()
def _load(
    stations: _Stations,
    event: _Event,
    filled: Array,
    first: int,
    last: int,
    station: Array,
    x: Array,
    y: Array,
    faint: Array,
) -> bool:
    """Sort the clusters from `first` to `last` into `event`. Return False if they flood it."""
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


@kernel()
def _accept(
    event: _Event, candidates: Array, costs: Array, tracks: Array, found: int
) -> tuple[int, int]:
    """Append the candidates that share no cluster with a better one. Count tracks and clusters."""
    accepted = used = 0
    for _ in range(len(costs)):
        best = np.argmin(costs)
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


@kernel()
def _find(
    offsets: Array,
    station: Array,
    x: Array,
    y: Array,
    faint: Array,
    stations: _Stations,
    beam: Array,
    needed: Array,
    widths: Array,
    missing: Array,
) -> tuple[Array, Array, Array]:
    """Return each event's number of tracks, their clusters, and which events are flooded.

    Each stage of the search has one of the `widths`, and may have so many layers `missing`.
    """
    count, events = len(stations.origin), len(offsets) - 1
    room, layers = count * MAX_CLUSTERS, stations.layer[count]
    event = _Event(
        np.zeros(count + 1, np.int64),
        np.empty(room, np.int64),
        np.empty(room),
        np.empty(room),
        np.empty(room),
        np.empty(room),
        np.empty(room, np.bool_),
    )
    path = _Path(
        np.empty((count + 1, 5, 4)),
        np.empty((count, 6)),
        np.empty(count, np.int64),
        np.empty(count + 1, np.int64),
        np.empty(count + 1),
        np.empty(count, np.int64),
        np.empty((count, 2, 4)),
    )
    candidates, costs, filled = (
        np.empty((room, count), np.int64),
        np.empty(room),
        np.empty(count, np.int64),
    )
    tracks = np.empty((len(x) // max(layers - missing[-1], 1) + 1, count), np.int64)
    counts, flooded, found = np.zeros(events, np.int64), np.zeros(events, np.bool_), 0
    for e in range(events):
        flooded[e] = not _load(
            stations, event, filled, offsets[e], offsets[e + 1], station, x, y, faint
        )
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
    return counts, tracks[:found], flooded
