"""The kernels' bookkeeping of a candidate's odds against chance, which `background` defines."""

from __future__ import annotations

import math

import numpy as np

from hepposition.common.jit import helper
from hepposition.testbeam.tracking.background import StrayBackground
from hepposition.testbeam.tracking.search_state import EventClusters, SearchPlanes, SearchStack


@helper()
def allow_for_bursts(background: StrayBackground, event: EventClusters) -> None:
    """Lower the gains in each station that has more strays in this event than it has on average."""
    for i in range(len(background.strays)):
        strays = event.start[i + 1] - event.start[i] - background.most_tracks[i]
        if strays > background.strays[i]:
            excess = math.log(strays / background.strays[i])
            for k in range(event.start[i], event.start[i + 1]):
                event.log_gain[k] -= excess


@helper()
def bound_the_odds(
    stations: SearchPlanes,
    background: StrayBackground,
    event: EventClusters,
    path: SearchStack,
    missing: int,
) -> None:
    """Fill `path.most_to_gain` for tracks that miss exactly `missing` layers.

    At best a track meets each station's rarest free cluster, exactly where it is expected.
    """
    count = len(stations.origin)
    bound = path.most_to_gain
    for left in range(missing + 1):
        bound[count, left] = -np.inf if left else 0.0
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
