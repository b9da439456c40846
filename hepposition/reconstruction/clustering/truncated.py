"""Evidence of dead pixels in a run that is too short to show any single one.

A dead pixel cuts off a part of a cluster's charge. So a pixel that never fired lies right at the
end of a faint cluster more often than some pixels further on. Where that is so, those pixels are
the likely dead ones, however faint the beam is there.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.events import Events
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.clustering.clusters import cluster_events
from hepposition.reconstruction.clustering.occupancy import Occupancy
from hepposition.reconstruction.grid import DIRECTIONS, INDICES

# The lower edge of a Landau distribution, as a share of its median.
_FAINT = 0.6
# So many hits are clustered, and so many clusters of each kind are looked at in a plane.
_MOST_HITS, _MOST_CLUSTERS = 150_000, 3000
# The log-likelihood ratio from which there are dead pixels. Chance gives it once in 10⁴ fits.
_EVIDENCE = 7.0
# Once the planes together have shown dead pixels, a plane needs this log-likelihood ratio.
_OWN_EVIDENCE = 1.0
# The pixels at a cluster's ends are compared with those at up to so many pixels from it.
_DISTANCES = 12
# The shares of the faint clusters that may be truncated. A noise hit beside a track mimics less.
_SHARES = np.linspace(0.2, 0.98, 40)


class Truncated(NamedTuple):
    """A rough `share` of dead pixels, and the empty `pixels[pixel, axis]` beside faint clusters."""

    share: float
    pixels: Array


class _Faint(NamedTuple):
    """One kind of faint clusters of a plane.

    `gain` is the log-likelihood ratio for each of `_SHARES` of them being truncated, `share` their
    share of all clusters, and `pixels` the keys of the empty pixels at their ends.
    """

    gain: Array
    share: float
    pixels: Array


_NO_FAINT = _Faint(0 * _SHARES, 0.0, np.empty(0, np.int64))


def find_truncated(hits: ak.Array, setup: Setup, planes: Sequence[Occupancy]) -> list[Truncated]:
    """Return what each plane's faint clusters show. Without evidence, that is no dead pixel."""
    events = int(Flat(hits).offsets.searchsorted(_MOST_HITS))
    clusters = Flat(cluster_events(Events(hits[:events]), setup).clusters)
    kinds = [_faint_kinds(clusters, occupancy) for occupancy in planes]
    gains = np.array([[kind.gain for kind in own] for own in kinds])
    evidence = gains.max(axis=2)
    together = gains.sum(axis=0).max(axis=1) > _EVIDENCE
    found = []
    for own, counts in zip(
        kinds, evidence > np.where(together, _OWN_EVIDENCE, _EVIDENCE), strict=True
    ):
        cut = [_NO_FAINT, *itertools.compress(own, counts)]
        # A dead pixel cuts about two clusters for each track through it, and leaves one faint.
        share = sum(_SHARES[kind.gain.argmax()] * kind.share for kind in cut)
        keys = np.unique(np.concatenate([kind.pixels for kind in cut]))
        found.append(Truncated(float(share), np.column_stack(linking.split_key(keys)[1:])))
    return found


def _faint_kinds(clusters: Flat, occupancy: Occupancy) -> list[_Faint]:
    """Return the faint clusters without a usual one in their plane and event, and the others.

    Most noise hits are among the others, and would dilute the evidence of the first.
    """
    in_plane, charge = clusters["plane"] == occupancy.plane, clusters["charge"]
    axis = int(np.argmax(occupancy.multiplicity[::-1] * occupancy.is_fine))
    is_line = clusters[f"size_{DIRECTIONS[1 - axis]}"] == 1
    own = np.flatnonzero(in_plane & is_line & (clusters["flags"] == 0))
    if not (len(own) and len(occupancy.counts) and occupancy.is_fine.any()):
        return [_NO_FAINT] * 2
    event, is_faint = clusters.event(), charge < _FAINT * np.median(charge[own])
    faint = own[is_faint[own]]
    is_alone = ~np.isin(event[faint], event[in_plane & ~is_faint])

    def of(index: Array) -> _Faint:
        if not len(index):
            return _NO_FAINT
        keys, empty = _surroundings(clusters, index[:_MOST_CLUSTERS], occupancy, axis)
        ends, is_empty = keys[..., 0], empty[..., 0]
        # A pixel is empty or not only once, however many clusters lie next to it.
        once = np.unique(np.where(is_empty[1], *ends[::-1]), return_index=True)[1]
        either = empty[0] | empty[1]
        ratio = _DISTANCES * either[once, 0] / either[once].sum(axis=1).clip(1)
        # Clusters in the dark tell nothing, and may all be noise.
        share = np.mean(~either.all(axis=1)) * len(index) / len(own)
        return _Faint(np.log1p(_SHARES[:, None] * (ratio - 1)).sum(axis=1), share, ends[is_empty])

    return [of(faint[is_alone]), of(faint[~is_alone])]


def _surroundings(
    clusters: Flat, index: Array, occupancy: Occupancy, axis: int
) -> tuple[Array, Array]:
    """Return `[end, cluster, distance]`: the next pixels' keys, and which of them never fired."""
    steps, first = np.arange(1, _DISTANCES + 1), clusters[INDICES[axis]][index, None]
    last = first + clusters[f"size_{DIRECTIONS[axis]}"][index, None] - 1
    along = np.array([first - steps, last + steps]).clip(-1)
    across = clusters[INDICES[1 - axis]][index, None]
    keys = linking.pixel_key(0, *((across, along) if axis else (along, across)))
    fired = linking.pixel_key(0, *occupancy.pixels)
    empty = fired.take(fired.searchsorted(keys), mode="clip") != keys
    # Beyond the sensor counts as empty, which only lowers the evidence, but is no pixel to mask.
    empty[..., 0] &= (along[..., 0] >= 0) & (along[..., 0] < occupancy.shape[axis])
    return keys, empty
