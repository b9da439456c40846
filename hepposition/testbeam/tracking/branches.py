"""The kernels that follow one seed: a depth-first search with a Kalman filter along each branch."""

from __future__ import annotations

import math

import numpy as np

from hepposition.common.jit import helper
from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.background import StrayBackground
from hepposition.testbeam.tracking.layout import cross
from hepposition.testbeam.tracking.search_state import (
    EventClusters,
    SearchPlanes,
    SearchStack,
    SearchStages,
)

# A residual's probability density is taken to be proportional to (1 + χ² / 8)⁻⁴, and beyond this
# χ² the later windows widen. So one hard scatter or displaced cluster does not lose the track.
_TAIL_CHI2 = 8.0
# These are the integrals of that function in one and in two dimensions.
_LINE_INTEGRAL = 5 * math.pi / 16 * math.sqrt(_TAIL_CHI2)
_AREA_INTEGRAL = math.pi / 3 * _TAIL_CHI2
# Beyond this χ² the density stays level. That puts about one cluster in a thousand anywhere in the
# widest windows, as δ-electrons and nuclear collisions do.
_LEVEL_CHI2 = 200.0
# The variance in µm² of the position of a track that has no cluster yet.
_ANYWHERE = 1e10
# After a cluster, the filter's covariance is multiplied by a *widening* of 1 or more. These two
# values take its place if the track starts here, or if it has skipped the previous station.
_SEED = -1.0
_SKIPPED = 0.0
# Among this few clusters, counting is faster than a binary search.
_FEW = 8

_step = helper(fastmath={"contract"})
_inlined = helper(fastmath={"contract"}, forceinline=True)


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
def _next_in_window(event: EventClusters, path: SearchStack, i: int, width: float) -> int:
    """Return the next free cluster with a χ² within `width`², and move the cursor past it.

    If there is none, return the end of the station's clusters, or the cursor if it is beyond that.
    """
    weight = path.weight
    end: int = event.start[i + 1]
    k: int = path.cursor[i]
    while k < end and event.key[k] <= path.expected[i, 2]:
        du = event.x[k] - path.expected[i, 0]
        dv = event.y[k] - path.expected[i, 1]
        chi2 = weight[i, 0] * du * du + 2 * weight[i, 1] * du * dv + weight[i, 2] * dv * dv
        if chi2 <= width * width and not event.taken[k]:
            path.cursor[i] = k + 1
            return k
        k += 1
    return max(k, end)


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


@_inlined
def follow_seed(
    stations: SearchPlanes,
    background: StrayBackground,
    event: EventClusters,
    path: SearchStack,
    first: int,
    seed: int,
    beam: Array,
    stages: SearchStages,
    stage: int,
    to_beat: float,
    best: Array,
) -> float:
    """Write the seed's best candidate into `best` if its log odds are above `to_beat`.

    Return the higher of the two. A branch ends as soon as it cannot beat the best so far.
    """
    width = stages.width[stage]
    wide = stages.complete_width[stage]
    needed = stages.needed
    count = len(stations.origin)
    layer = stations.layer
    state = path.state
    for d in range(2):
        state[first, d] = 0
        state[first, 2 + d] = beam[d]
    for i in range(first):
        path.chosen[i] = -1
    path.missing[first] = layer[first]
    path.may_miss[first] = stages.missing[stage] - layer[first]
    i = first
    arrived = False
    widening = _SEED
    while (i > first or not arrived) and path.steps_left[0] > 0:
        path.steps_left[0] -= 1
        if i == count:
            # The branch is complete, and better than any before.
            along_x = along_y = 0
            for j in range(count):
                if path.chosen[j] >= 0:
                    for d in range(2):
                        along_x += stations.direction[j, d] == 0
                        along_y += stations.direction[j, d] == 1
            if along_x >= needed[0] and along_y >= needed[1]:
                to_beat = path.log_odds[i]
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
        limit = width if path.missing[i] else wide
        if not arrived:
            if path.cached_widening[i] != widening:
                _propagate(stations, path, i, widening, beam)
            _open_window(stations, event, path, i, limit)
            path.cursor[i] = end if has_layer else path.cursor[i]
            arrived = True
        # Try the next cluster in the window.
        k = seed if i == first else _next_in_window(event, path, i, limit)
        if k < end:
            chi2 = _add_cluster(event, path, i, k)
            # Only a track through all layers may use the wider windows.
            may_miss = path.may_miss[i] if i == first or chi2 <= width * width else 0
            misfit = _TAIL_CHI2 / 2 * math.log(1 + min(chi2, _LEVEL_CHI2) / _TAIL_CHI2)
            log_density = event.log_tracks[k] if i == first else path.peak[i] - misfit
            log_odds = path.log_odds[i] + log_density + event.log_gain[k]
            to_gain = path.most_to_gain[stations.next_layer[i], may_miss]
            if log_odds + to_gain > to_beat:
                path.chosen[i] = k
                path.missing[i + 1] = path.missing[i]
                path.may_miss[i + 1] = may_miss
                path.log_odds[i + 1] = log_odds
                i = i + 1
                arrived = False
                widening = max(1.0, chi2 / _TAIL_CHI2)
            continue
        # When the clusters are used up, follow the one branch that skips this station.
        is_miss = layer[i + 1] != layer[i] and not has_layer
        may_miss = path.may_miss[i] - is_miss
        log_odds = path.log_odds[i] + (background.log_miss[i] if is_miss else 0.0)
        rest = stations.next_layer[i] if has_layer else i + 1
        if k > end or may_miss < 0 or log_odds + path.most_to_gain[rest, may_miss] <= to_beat:
            i -= 1
            continue
        path.cursor[i] = end + 1
        path.chosen[i] = -1
        path.missing[i + 1] = path.missing[i] + is_miss
        path.may_miss[i + 1] = may_miss
        for a in range(4):
            state[i + 1, a] = state[i, a]
        path.log_odds[i + 1] = log_odds
        i = i + 1
        arrived = False
        widening = _SKIPPED
    return to_beat


@_step
def find_highest_peaks(stations: SearchPlanes, path: SearchStack, beam: Array) -> None:
    """Fill `path.highest_peak`, from a track that has a cluster in each station."""
    for i in range(len(stations.origin)):
        _propagate(stations, path, i, 1.0 if i else _SEED, beam)
        path.highest_peak[i] = path.peak[i]


@_step
def bound_the_odds(
    stations: SearchPlanes,
    background: StrayBackground,
    event: EventClusters,
    path: SearchStack,
    missing: int,
) -> None:
    """Fill `path.most_to_gain` for tracks that miss up to 0, 1, … `missing` layers.

    At best a track meets each station's rarest free cluster, exactly where it is expected.
    """
    count = len(stations.origin)
    bound = path.most_to_gain
    for left in range(missing + 1):
        bound[count, left] = 0.0
    for i in range(count - 1, -1, -1):
        best = -np.inf
        for k in range(event.start[i], event.start[i + 1]):
            best = best if event.taken[k] else max(best, event.log_gain[k])
        best += path.highest_peak[i]
        after_layer = stations.next_layer[i]
        for left in range(missing + 1):
            if after_layer > i + 1:
                without = bound[i + 1, left]
            else:
                without = background.log_miss[i] + bound[i + 1, left - 1] if left else -np.inf
            bound[i, left] = max(best + bound[after_layer, left], without)
