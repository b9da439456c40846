"""Clusters that the threshold has broken into pieces.

Pieces follow each other along the track, and together are no longer than its path. Two tracks do
that by chance as often as two clusters of different events.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.analysis import LARGEST_GAP
from hepposition.detector.geometry import pixels_crossed
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.grid import DIRECTIONS, INDICES, Grid

# A piece is displaced by a good part of the path, so this share of them already widens a residual.
_MOST_BROKEN = 0.03
# The pieces must exceed chance by so many standard deviations, among at most so many clusters.
_SIGNIFICANCE, _MOST_CLUSTERS = 5, 10_000
# A neighbour with less than this share of the other's charge per pixel is taken for a noise hit.
_NOISE_SHARE = 0.3
# Without the angle, this quantile of the clusters' lengths stands for the path.
_WHOLE = 0.9
# Two pieces and their gap take at least so many pixels.
_SHORTEST = 3
# The gap that is advised joins this share of the pieces.
_JOINED = 0.95


def check_gaps(setup: Setup, clusters: Flat) -> Iterator[Finding]:
    """Yield a finding for each plane in which many clusters are pieces of one."""
    plane, grid = clusters["plane"][:_MOST_CLUSTERS], Grid.of(setup)
    for index in np.unique(plane).tolist():
        own = np.flatnonzero(plane == index)
        own = own[clusters["flags"][own] & linking.NEAR_MASK == 0]
        event = clusters.offsets.searchsorted(own, "right") - 1
        for axis in np.flatnonzero(grid.is_fine[:, index] & bool(len(own))).tolist():
            longest = np.quantile(clusters[f"size_{DIRECTIONS[axis]}"][own], _WHOLE)
            length = max(math.ceil(pixels_crossed(setup, index)[axis]) + 1, longest)
            if length < _SHORTEST:
                continue
            gaps = _gaps(clusters, own, event, axis, length)
            chance = len(_gaps(clusters, own, event // 2, axis, length, apart=event))
            excess = len(gaps) - chance
            if excess > max(_MOST_BROKEN * len(own), _SIGNIFICANCE * math.sqrt(len(gaps) + chance)):
                gap = min(int(np.quantile(gaps, _JOINED, method="higher")), LARGEST_GAP)
                text = (
                    f"Along {DIRECTIONS[axis]}, {excess / len(own):.0%} of the clusters in "
                    f"{plane_label(setup, index)} are further pieces of a track, with pixels "
                    f"below the threshold between them. Join them with clustering.max_gap = {gap}."
                )
                yield kinds.BROKEN_CLUSTERS(text, plane=index, share=excess / len(own), gap=gap)
                break


def _gaps(
    clusters: Flat, own: Array, group: Array, axis: int, length: float, apart: Array | None = None
) -> Array:
    """Return the empty pixels between neighbours of one `group` that may be pieces of one cluster.

    With `apart`, only neighbours that differ in it count.
    """
    order = np.lexsort((clusters[INDICES[axis]][own], group))
    pairs = np.array([order[:-1], order[1:]])
    fits = group[pairs[0]] == group[pairs[1]]
    if apart is not None:
        fits &= apart[pairs[0]] != apart[pairs[1]]
    index = own[pairs[:, fits]]
    first = np.array([clusters[name][index] for name in INDICES])
    end = first + [clusters[f"size_{name}"][index] for name in DIRECTIONS]
    gaps, density = (
        first.max(axis=1) - end.min(axis=1),
        clusters["charge"][index] / clusters["size"][index],
    )
    fits = (gaps[axis] > 0) & (gaps[1 - axis] <= 0) & (end[axis, 1] - first[axis, 0] <= length)
    fits &= density.min(axis=0) >= _NOISE_SHARE * density.max(axis=0)
    return np.asarray(gaps[axis, fits])
