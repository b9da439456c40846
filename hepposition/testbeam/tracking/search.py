"""The kernels of the track finding: a depth-first search with a Kalman filter along each branch."""

from __future__ import annotations

import math

import numpy as np

from hepposition.common.jit import checksum, helper, kernel
from hepposition.common.ragged import Array
from hepposition.testbeam.tracking import odds
from hepposition.testbeam.tracking.background import SearchClusters, StrayBackground, cells_of
from hepposition.testbeam.tracking.layout import cross
from hepposition.testbeam.tracking.odds import allow_for_bursts, bound_the_odds
from hepposition.testbeam.tracking.search_state import (
    EventClusters,
    SearchOutput,
    SearchPlanes,
    SearchStack,
    SearchStages,
)

# An event is flooded if one plane has more clusters, or if its search takes more steps. Both
# are far beyond the occupancy at which tracks can be told apart.
MAX_CLUSTERS = 2000
_MAX_STEPS = 2_000_000
# Beyond about this χ² a cluster's cost grows only slowly, and the windows after it widen. So one
# hard scatter or displaced cluster does not lose the track.
_TAIL_CHI2 = 8.0
# That cost makes a residual's density proportional to (1 + χ² / 8)⁻⁴. These are the integrals of
# that function in one and in two dimensions.
_LINE_INTEGRAL = 5 * math.pi / 16 * math.sqrt(_TAIL_CHI2)
_AREA_INTEGRAL = math.pi / 3 * _TAIL_CHI2
# A noise hit beside a track's cluster can fit better by chance. So a cluster with under this share
# of its plane's typical charge costs this much more.
FAINT_SHARE = 0.2
FAINT_COST = 10.0
# The variance in µm² of the position of a track that has no cluster yet.
_ANYWHERE = 1e10
# After a cluster, the filter's covariance is multiplied by a *widening* of 1 or more. These two
# values take its place if the track starts here, or if it has skipped the previous station.
_SEED = -1.0
_SKIPPED = 0.0
# Among this few clusters, counting is faster than a binary search.
_FEW = 8
_HELPERS = checksum(odds.__file__)

_step = helper(fastmath={"contract"})
_inlined = helper(fastmath={"contract"}, forceinline=True)


def search(
    clusters: SearchClusters,
    stations: SearchPlanes,
    background: StrayBackground,
    beam: Array,
    stages: SearchStages,
) -> tuple[Array, Array, Array]:
    """Return each event's number of tracks, their clusters, and which events are flooded.

    `beam` has the mean slopes in x and y, and then their variances.
    """
    count = len(stations.origin)
    events = len(clusters.offsets) - 1
    room = count * MAX_CLUSTERS
    fewest_clusters = max(stations.layer[count] - stages.missing[-1], 1)
    out = SearchOutput(
        candidates=np.empty((room, count), np.int64),
        costs=np.empty(room),
        tracks=np.empty((len(clusters.x) // fewest_clusters + 1, count), np.int64),
        counts=np.zeros(events, np.int64),
        flooded=np.zeros(events, bool),
    )
    event = EventClusters.empty(count, room)
    path = SearchStack.empty(count)
    cells = cells_of(clusters, background.centre, background.width)
    _search_events(clusters, cells, stations, background, beam, stages, event, path, out)
    return out.counts, out.tracks[: out.counts.sum()], out.flooded


@_step
def _propagate(
    stations: SearchPlanes, path: SearchStack, i: int, widening: float, beam: Array
) -> None:
    """Compute the covariance, gain and weight at station `i` from those at the one before."""
    p = path.covariance
    gain = path.gain
    weight = path.weight
    path.cached_widening[i] = widening
    path.cached_widening[i + 1] = np.nan
    for a in range(4):
        along_u = along_v = 0.0
        if widening >= 1:
            along_u = weight[i - 1, 0] * gain[i - 1, 0, a] + weight[i - 1, 1] * gain[i - 1, 1, a]
            along_v = weight[i - 1, 1] * gain[i - 1, 0, a] + weight[i - 1, 2] * gain[i - 1, 1, a]
        for b in range(4):
            if widening == _SEED:
                p[i, a, b] = 0.0 if a != b else _ANYWHERE if a < 2 else beam[a]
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
        p[i, d, d] += stations.process_noise[i, 0]
        p[i, d, 2 + d] += stations.process_noise[i, 1]
        p[i, 2 + d, d] += stations.process_noise[i, 1]
        p[i, 2 + d, 2 + d] += stations.process_noise[i, 2]
    j = stations.jacobian[i]
    has_u = stations.direction[i, 0] >= 0
    has_v = stations.direction[i, 1] >= 0
    for d in range(2):
        is_measured = has_v if d else has_u
        for a in range(4):
            gain[i, d, a] = j[d, 0] * p[i, 0, a] + j[d, 1] * p[i, 1, a] if is_measured else 0.0
    uu = j[0, 0] * gain[i, 0, 0] + j[0, 1] * gain[i, 0, 1] + stations.variance[i, 0]
    vv = j[1, 0] * gain[i, 1, 0] + j[1, 1] * gain[i, 1, 1] + stations.variance[i, 1]
    uv = j[1, 0] * gain[i, 0, 0] + j[1, 1] * gain[i, 0, 1] if has_u and has_v else 0.0
    scale = 1 / (uu * vv - uv * uv)
    weight[i, 0] = vv * scale if has_u else 0.0
    weight[i, 1] = -uv * scale
    weight[i, 2] = uu * scale if has_v else 0.0
    weight[i, 3] = math.sqrt(uu if has_u else vv)
    determinant = (uu if has_u else 1.0) * (vv if has_v else 1.0) - uv * uv
    if max(uu if has_u else 0.0, vv if has_v else 0.0) > _ANYWHERE / 100:
        # Strips have left one direction open. There the track is anywhere within the beam.
        determinant *= stations.spot_variance[i] / _ANYWHERE
    integral = _AREA_INTEGRAL if has_u and has_v else _LINE_INTEGRAL
    path.peak[i] = -0.5 * math.log(determinant * integral * integral)


@_inlined
def _open_window(
    stations: SearchPlanes, event: EventClusters, path: SearchStack, i: int, width: float
) -> None:
    """Carry the state to station `i`, and put the cursor on the first cluster of its window."""
    state = path.state
    s = stations.origin[i, 2]
    step = s - stations.origin[max(i - 1, 0), 2]
    tx = state[i, 2]
    ty = state[i, 3]
    state[i, 0] = x = state[i, 0] + step * tx
    state[i, 1] = y = state[i, 1] + step * ty
    u, v, _ = cross(stations.origin, stations.inverse, i, x, y, s, tx, ty)
    centre = u if stations.direction[i, 0] >= 0 else v
    reach = width * path.weight[i, 3]
    low = event.start[i]
    high = event.start[i + 1]
    while high - low > _FEW:
        middle = (low + high) >> 1
        is_below = event.key[middle] < centre - reach
        low = middle + 1 if is_below else low
        high = high if is_below else middle
    for k in range(low, high):
        low += event.key[k] < centre - reach
    path.cursor[i] = low
    path.expected[i, 0] = u
    path.expected[i, 1] = v
    path.expected[i, 2] = centre + reach


@_inlined
def _add_cluster(event: EventClusters, path: SearchStack, i: int, k: int) -> float:
    """Add cluster `k` to the state, and return its χ²."""
    weight = path.weight
    gain = path.gain
    state = path.state
    du = event.x[k] - path.expected[i, 0]
    dv = event.y[k] - path.expected[i, 1]
    pull_u = weight[i, 0] * du + weight[i, 1] * dv
    pull_v = weight[i, 1] * du + weight[i, 2] * dv
    for a in range(4):
        state[i + 1, a] = state[i, a] + gain[i, 0, a] * pull_u + gain[i, 1, a] * pull_v
    chi2: float = du * pull_u + dv * pull_v
    return chi2


@_step
def _follow_seed(
    stations: SearchPlanes,
    background: StrayBackground,
    event: EventClusters,
    path: SearchStack,
    first: int,
    seed: int,
    beam: Array,
    stages: SearchStages,
    stage: int,
    best: Array,
) -> tuple[float, int]:
    """Write the seed's best candidate into `best`, and return its cost and the steps taken.

    A branch ends as soon as it cannot reach the least odds, or be cheaper than the best so far.
    """
    width = stages.width[stage]
    allowed = stages.missing[stage]
    needed = stages.needed
    count = len(stations.origin)
    layer = stations.layer
    state = path.state
    for d in range(2):
        state[first, d] = 0
        state[first, 2 + d] = beam[d]
    for i in range(first):
        path.chosen[i] = -1
    path.cost[first] = 0
    path.missing[first] = layer[first]
    lowest = np.inf
    steps = 0
    i = first
    arrived = False
    widening = _SEED
    while (i > first or not arrived) and steps < _MAX_STEPS:
        steps += 1
        if i == count:
            # The branch is complete, and cheaper than any before.
            along_x = along_y = 0
            for j in range(count):
                if path.chosen[j] >= 0:
                    for d in range(2):
                        along_x += stations.direction[j, d] == 0
                        along_y += stations.direction[j, d] == 1
            if along_x >= needed[0] and along_y >= needed[1]:
                lowest = path.cost[i]
                for j in range(count):
                    best[j] = path.chosen[j]
            i = i - 1
            arrived = True
            continue
        # A track has at most one cluster in each layer.
        end = event.start[i + 1]
        has_layer = False
        j = i - 1
        while j >= 0 and layer[j] == layer[i]:
            has_layer = has_layer or path.chosen[j] >= 0
            j = j - 1
        if not arrived:
            if path.cached_widening[i] != widening:
                _propagate(stations, path, i, widening, beam)
            _open_window(stations, event, path, i, width)
            path.cursor[i] = end if has_layer else path.cursor[i]
            arrived = True
        # Try the next cluster in the window.
        k = seed if i == first else path.cursor[i]
        if i == first or (k < end and event.key[k] <= path.expected[i, 2]):
            path.cursor[i] += 1
            if event.taken[k]:
                continue
            chi2 = _add_cluster(event, path, i, k)
            if i > first and not chi2 <= width * width:
                continue
            misfit = _TAIL_CHI2 * math.log(1 + chi2 / _TAIL_CHI2)
            gain = event.log_gain[k]
            gain += event.log_tracks[k] if i == first else path.peak[i] - misfit / 2
            log_odds = path.log_odds[i] + gain
            to_gain = path.most_to_gain[stations.next_layer[i], allowed - path.missing[i]]
            cost = path.cost[i] + misfit + event.cost[k]
            if cost < lowest and log_odds + to_gain >= stages.least_log_odds:
                path.chosen[i] = k
                path.missing[i + 1] = path.missing[i]
                path.cost[i + 1] = cost
                path.log_odds[i + 1] = log_odds
                i = i + 1
                arrived = False
                widening = max(1.0, chi2 / _TAIL_CHI2)
            continue
        # When the clusters are used up, follow the one branch that skips this station.
        is_miss = layer[i + 1] != layer[i] and not has_layer
        missing = path.missing[i] + is_miss
        log_odds = path.log_odds[i] + (background.log_miss[i] if is_miss else 0.0)
        rest = stations.next_layer[i] if has_layer else i + 1
        if (
            k > end
            or missing > allowed
            or log_odds + path.most_to_gain[rest, allowed - missing] < stages.least_log_odds
        ):
            i -= 1
            continue
        path.cursor[i] = end + 1
        path.chosen[i] = -1
        path.missing[i + 1] = missing
        for a in range(4):
            state[i + 1, a] = state[i, a]
        path.cost[i + 1] = path.cost[i]
        path.log_odds[i + 1] = log_odds
        i = i + 1
        arrived = False
        widening = _SKIPPED
    return lowest, steps


@_step
def _load_event(
    stations: SearchPlanes,
    background: StrayBackground,
    clusters: SearchClusters,
    cells: Array,
    number: int,
    event: EventClusters,
) -> bool:
    """Sort the clusters of the event with this `number` into `event`. Return False if flooded."""
    offsets, station, x, y, is_faint, _ = clusters
    first = offsets[number]
    last = offsets[number + 1]
    filled = event.filled
    for i in range(len(filled)):
        filled[i] = 0
    for k in range(first, last):
        if station[k] >= 0:
            filled[station[k]] += 1
    for i in range(len(filled)):
        if filled[i] > MAX_CLUSTERS:
            return False
        event.start[i + 1] = event.start[i] + filled[i]
        filled[i] = event.start[i]
    for k in range(first, last):
        own = station[k]
        if own < 0:
            continue
        # Insertion sort, because a station has few clusters.
        key = x[k] if stations.direction[own, 0] >= 0 else y[k]
        at = filled[own]
        while at > event.start[own] and event.key[at - 1] > key:
            event.key[at] = event.key[at - 1]
            event.member[at] = event.member[at - 1]
            at -= 1
        event.key[at] = key
        event.member[at] = k
        filled[own] = filled[own] + 1
    for place in range(event.start[len(filled)]):
        member = event.member[place]
        event.x[place] = x[member]
        event.y[place] = y[member]
        event.taken[place] = False
        event.cost[place] = FAINT_COST if is_faint[member] else 0.0
        event.log_gain[place] = background.log_gain[station[member], cells[member]]
        event.log_tracks[place] = background.log_tracks[station[member], cells[member]]
    allow_for_bursts(background, event)
    return True


@_step
def _accept_best(
    event: EventClusters, candidates: Array, costs: Array, tracks: Array, found: int
) -> tuple[int, int]:
    """Append the candidates that share no cluster with a better one.

    Return the numbers of tracks and of clusters that this adds.
    """
    accepted = used = 0
    for _ in range(len(costs)):
        best = 0
        for other in range(1, len(costs)):
            best = other if costs[other] < costs[best] else best
        costs[best] = np.inf
        own = candidates[best]
        shared = 0
        for k in own:
            if k >= 0:
                shared += event.taken[k]
        if shared:
            continue
        for i, k in enumerate(own):
            tracks[found + accepted, i] = -1
            if k >= 0:
                tracks[found + accepted, i] = event.member[k]
                event.taken[k] = True
                used = used + 1
        accepted += 1
    return accepted, used


@kernel(allocates=False, fastmath={"contract"})
def _search_events(
    clusters: SearchClusters,
    cells: Array,
    stations: SearchPlanes,
    background: StrayBackground,
    beam: Array,
    stages: SearchStages,
    event: EventClusters,
    path: SearchStack,
    out: SearchOutput,
    helpers: int = _HELPERS,
) -> None:
    """Run the stages of the search on each event, and fill `out`."""
    count = len(stations.origin)
    events = len(clusters.offsets) - 1
    candidates, costs, tracks, counts, flooded = out
    layers = stations.layer[count]
    # No prediction is sharper than that of a track with a cluster in each station before.
    for i in range(count):
        _propagate(stations, path, i, 1.0 if i else _SEED, beam)
        path.highest_peak[i] = path.peak[i]
    found = 0
    for e in range(events):
        flooded[e] = not _load_event(stations, background, clusters, cells, e, event)
        left = 0 if flooded[e] else event.start[count]
        before = found
        stage = 0
        steps = 0
        while (
            stage < len(stages.width) and left >= layers - stages.missing[-1] and steps < _MAX_STEPS
        ):
            offered = 0
            allowed = stages.missing[stage]
            bound_the_odds(stations, background, event, path, allowed)
            log_odds = 0.0
            for first in range(count):
                if stations.layer[first] > allowed or left < layers - allowed:
                    break
                after = stations.next_layer[first]
                to_gain = path.most_to_gain[after, allowed - stations.layer[first]]
                least = stages.least_log_odds - log_odds - to_gain
                for seed in range(event.start[first], event.start[first + 1]):
                    has_chance = event.log_gain[seed] + event.log_tracks[seed] >= least
                    if has_chance and not event.taken[seed] and steps < _MAX_STEPS:
                        path.log_odds[first] = log_odds
                        own = candidates[offered]
                        cost, taken = _follow_seed(
                            stations, background, event, path, first, seed, beam, stages, stage, own
                        )
                        costs[offered] = cost
                        steps = steps + taken
                        offered += cost < np.inf
                log_odds += background.log_miss[first] if after == first + 1 else 0.0
            accepted, used = _accept_best(event, candidates, costs[:offered], tracks, found)
            found = found + accepted
            left = left - used
            # A seed that lost a cluster to a better track tries again among the rest.
            stage += accepted == offered
        if steps >= _MAX_STEPS:
            flooded[e] = True
            found = before
        counts[e] = found - before
