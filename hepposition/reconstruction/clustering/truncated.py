"""Evidence of dead pixels in a run that is too short to show any single one.

A dead pixel cuts off a part of a cluster's charge. So faint clusters lie next to a pixel that never
fired more often than others do in a region that is as well lit.
"""

from __future__ import annotations

from collections.abc import Sequence

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.events import Events
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.clustering.clusters import cluster_events
from hepposition.reconstruction.clustering.occupancy import EVIDENCE, REACH, Occupancy
from hepposition.reconstruction.grid import DIRECTIONS, INDICES

# The lower edge of a Landau distribution, as a share of its median.
_FAINT = 0.6
# So many hits are clustered, and so many clusters of each kind are looked at in a plane.
_MOST_HITS, _MOST_CLUSTERS = 150_000, 3000
# Once the planes together have shown dead pixels, a plane needs this log-likelihood ratio.
_OWN_EVIDENCE = 3.0
_SHARES = np.linspace(0.02, 0.98, 49)[:, None]


def dead_shares(hits: ak.Array, setup: Setup, planes: Sequence[Occupancy]) -> list[float]:
    """Return a rough share of dead pixels for each plane, or 0 where there is no evidence."""
    events = int(Flat(hits).offsets.searchsorted(_MOST_HITS))
    clusters = Flat(cluster_events(Events(hits[:events]), setup).clusters)
    found = [_evidence(clusters, occupancy) for occupancy in planes]
    # Each plane's fit adds about 1 by chance.
    together = sum(max(evidence - 1, 0) for evidence, _ in found)
    return [share * (together > EVIDENCE and own > _OWN_EVIDENCE) for own, share in found]


def _evidence(clusters: Flat, occupancy: Occupancy) -> tuple[float, float]:
    """Return the log-likelihood ratio for truncated clusters, and their share of all."""
    own = np.flatnonzero((clusters["plane"] == occupancy.plane) & (clusters["flags"] == 0))
    if not (len(own) and len(occupancy.counts) and occupancy.is_fine.any()):
        return 0.0, 0.0
    axis = int(np.argmax(occupancy.multiplicity[::-1] * occupancy.is_fine))
    own = own[clusters[f"size_{DIRECTIONS[1 - axis]}"][own] == 1]
    if not len(own):
        return 0.0, 0.0
    is_faint = clusters["charge"][own] < _FAINT * np.median(clusters["charge"][own])
    if not is_faint.any():
        return 0.0, 0.0
    faint, usual = (
        _surroundings(clusters, own[kind][:_MOST_CLUSTERS], occupancy, axis)
        for kind in (is_faint, ~is_faint)
    )
    levels = 1 + max(faint[0].max(), usual[0].max())
    tried, empty = (np.bincount(usual[0], weights, levels) for weights in (None, usual[1]))
    # A pixel is empty or not only once, however many clusters lie next to it.
    level, is_empty = faint[:2, np.unique(faint[2], return_index=True)[1]]
    chance = ((empty + 1) / (tried + 1))[level[is_empty > 0]]
    gain = np.log(_SHARES / chance + 1 - _SHARES).sum(axis=1)
    gain += np.count_nonzero(is_empty == 0) * np.log1p(-_SHARES[:, 0])
    # A dead pixel cuts about two clusters for each track through it, and leaves one of them faint.
    return float(gain.max()), float(_SHARES[gain.argmax(), 0] * is_faint.mean())


def _surroundings(clusters: Flat, index: Array, occupancy: Occupancy, axis: int) -> Array:
    """Return for each cluster how well lit it is around it, in steps of about the counts' noise;
    whether a pixel at one of its ends never fired; and the key of that or of the first end.
    """
    steps, first = np.arange(1, REACH + 2), clusters[INDICES[axis]][index, None]
    last = first + clusters[f"size_{DIRECTIONS[axis]}"][index, None] - 1
    along = np.array([first - steps, last + steps]).clip(-1)
    across = clusters[INDICES[1 - axis]][index, None]
    wanted = linking.pixel_key(0, *((across, along) if axis else (along, across)))
    keys = linking.pixel_key(0, *occupancy.pixels)
    at = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    counts = np.where(keys[at] == wanted, occupancy.counts[at], 0)
    level = np.sqrt(counts[:, :, 1:].sum(axis=(0, 2))).astype(np.int64)
    empty = counts[:, :, 0] == 0
    return np.array([level, empty.any(axis=0), np.where(empty[1], *wanted[::-1, :, 0])])
