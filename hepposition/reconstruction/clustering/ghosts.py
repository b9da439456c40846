"""Of tracks that share a cluster of x or y strips, one is real and the others are ghosts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.findings import Finding
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.grid import INDICES

NO_GHOST = "no strips used twice"


def matches_ghosts(setup: Setup) -> bool:
    """Return whether the clusters are pairs of strips among which tracks are to choose."""
    return setup.input.ghosts == "match" and setup.input.y_strips is not None


def check_kept(setup: Setup, clusters: Flat) -> Iterator[Finding]:
    """Report the clusters that were left for tracks to choose among, where none will."""
    if not matches_ghosts(setup):
        return
    shared = np.zeros(len(clusters), bool)
    for name in INDICES:
        strips = np.array([clusters.event(), clusters["plane"], clusters[name]])
        _, which, uses = np.unique(strips, axis=1, return_inverse=True, return_counts=True)
        shared |= uses[which.ravel()] > 1
    if shared.any():
        text = (
            f"{shared.mean():.1%} of the clusters share their x or y strips with another, and some "
            "of those are ghosts. Only tracks tell which: take the command track, or set "
            'input.ghosts = "drop".'
        )
        yield kinds.GHOSTS_KEPT(text, share=shared.mean())


def dropped_ghosts(count: int, unit: str) -> list[Finding]:
    """Return the finding about so many "tracks" or "triplets" that `real_tracks` dropped."""
    text = f"Dropped {count} {unit} that share x or y strips with a better one, as ghosts."
    return [kinds.GHOSTS_MATCHED(text, count=count)] if count else []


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
