"""The kernels that search whole events, and settle which candidates become tracks."""

from __future__ import annotations

import math

import numpy as np

from hepposition.common.jit import checksum, helper, kernel
from hepposition.common.ragged import Array
from hepposition.testbeam.tracking import branches
from hepposition.testbeam.tracking.background import SearchClusters, StrayBackground, cells_of
from hepposition.testbeam.tracking.branches import bound_the_odds, find_highest_peaks, follow_seed
from hepposition.testbeam.tracking.search_state import (
    EventClusters,
    SearchOutput,
    SearchPlanes,
    SearchStack,
    SearchStages,
)

# An event is flooded if one plane has more clusters than this, or if its search takes more steps
# for each cluster. Both are far beyond the occupancy at which tracks can be told apart. The limit
# on the steps keeps the time of any search proportional to its input.
MAX_CLUSTERS = 2000
_MAX_STEPS_PER_CLUSTER = 1000
# A noise hit beside a track's cluster can fit better by chance. So a cluster with under this share
# of its plane's typical charge is *faint*. In a device under test, that adds this cost to its χ².
FAINT_SHARE = 0.2
FAINT_COST = 10.0
_BRANCHES = checksum(branches.__file__)

_step = helper(fastmath={"contract"})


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
        log_odds=np.empty(room),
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
def _allow_for_bursts(background: StrayBackground, event: EventClusters) -> None:
    """Lower the gains in each station that has more strays in this event than it has on average."""
    for i in range(len(background.strays)):
        strays = event.start[i + 1] - event.start[i] - background.most_tracks[i]
        if strays > background.strays[i]:
            excess = math.log(strays / background.strays[i])
            for k in range(event.start[i], event.start[i + 1]):
                event.log_gain[k] -= excess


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
    offsets, station, x, y, _, _ = clusters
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
        event.log_gain[place] = background.log_gain[station[member], cells[member]]
        event.log_tracks[place] = background.log_tracks[station[member], cells[member]]
    _allow_for_bursts(background, event)
    return True


@_step
def _offer_candidates(
    stations: SearchPlanes,
    background: StrayBackground,
    beam: Array,
    stages: SearchStages,
    stage: int,
    event: EventClusters,
    path: SearchStack,
    out: SearchOutput,
) -> int:
    """Write each open seed's best candidate of this stage into `out`.

    Return their number. A seed without a candidate is closed.
    """
    most_missing = stages.missing[stage]
    bound_the_odds(stations, background, event, path, most_missing)
    offered = 0
    log_odds = 0.0
    for first in range(len(stations.origin)):
        missed = stations.layer[first]
        if missed > most_missing:
            break
        after = stations.next_layer[first]
        path.log_odds[first] = log_odds
        for seed in range(event.start[first], event.start[first + 1]):
            if event.taken[seed] or not event.is_open[seed]:
                continue
            of_seed = log_odds + event.log_gain[seed] + event.log_tracks[seed]
            best = stages.least_log_odds
            if of_seed + path.most_to_gain[after, most_missing - missed] > best:
                own = out.candidates[offered]
                best = follow_seed(
                    stations, background, event, path, first, seed, beam, stages, stage, best, own
                )
            event.is_open[seed] = best > stages.least_log_odds
            out.log_odds[offered] = best
            offered += event.is_open[seed]
        if after == first + 1:
            log_odds += background.log_miss[first]
    return offered


@_step
def _accept_best(
    event: EventClusters, out: SearchOutput, offered: int, found: int
) -> tuple[int, int]:
    """Append the candidates that share no cluster with a better one.

    Return the numbers of tracks and of clusters that this adds.
    """
    candidates, log_odds, tracks, _, _ = out
    accepted = used = 0
    for _rank in range(offered):
        best = 0
        for other in range(1, offered):
            best = other if log_odds[other] > log_odds[best] else best
        log_odds[best] = -np.inf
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
    version: int = _BRANCHES,
) -> None:
    """Run the stages of the search on each event, and fill `out`."""
    count = len(stations.origin)
    fewest_clusters = stations.layer[count] - stages.missing[-1]
    find_highest_peaks(stations, path, beam)
    found = 0
    for e in range(len(out.counts)):
        out.flooded[e] = not _load_event(stations, background, clusters, cells, e, event)
        if out.flooded[e]:
            continue
        left = event.start[count]
        path.steps_left[0] = _MAX_STEPS_PER_CLUSTER * (left + 1)
        before = found
        for stage in range(len(stages.width)):
            for k in range(event.start[count]):
                event.is_open[k] = True
            # A seed that lost a cluster to a better track tries again among the rest.
            while left >= fewest_clusters:
                offered = _offer_candidates(
                    stations, background, beam, stages, stage, event, path, out
                )
                accepted, used = _accept_best(event, out, offered, found)
                found = found + accepted
                left = left - used
                if accepted == offered:
                    break
        if path.steps_left[0] <= 0:
            out.flooded[e] = True
            found = before
        out.counts[e] = found - before
