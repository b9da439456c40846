"""Of tracks that share a cluster of x or y strips, one is real and the others are ghosts."""

from __future__ import annotations

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup


def matches_ghosts(setup: Setup) -> bool:
    """Return whether the clusters are pairs of strips among which tracks are to choose."""
    return setup.input.ghosts == "match" and setup.input.y_strips is not None


def real_tracks(clusters: Flat, index: Array, event: Array) -> Array:
    """Return which tracks to keep, so that no cluster of strips is used twice.

    `index[track, plane]` has their clusters, or -1. Tracks with more planes are served first, and
    then those with more charge. That pairs the largest x cluster with the largest y cluster.
    """
    if not len(index):
        return np.ones(0, bool)
    has = index >= 0
    order = np.lexsort((-(clusters["charge"][index] * has).sum(axis=1), -has.sum(axis=1), event))
    # A view's cluster is known by its first strip.
    strips = np.hstack([np.where(has, clusters[name][index], -1) for name in ("col", "row")])
    keep = np.empty(len(index), bool)
    keep[order] = _first_served(event[order].astype(np.int64), strips[order].astype(np.int64))
    return keep


@kernel()
def _first_served(event: Array, strips: Array) -> Array:
    """Keep each track that shares no strip with a kept one before it in its event."""
    keep = np.ones(len(event), np.bool_)
    for track in range(len(event)):
        earlier = track - 1
        while earlier >= 0 and event[earlier] == event[track] and keep[track]:
            for view in range(strips.shape[1] * keep[earlier]):
                if strips[track, view] >= 0 and strips[track, view] == strips[earlier, view]:
                    keep[track] = False
            earlier -= 1
    return keep
