"""x and y strips, read as two views of one plane, as pixels."""

from __future__ import annotations

from collections import Counter

import numpy as np

from hepposition.common.ragged import Array, offsets_of
from hepposition.detector import Setup
from hepposition.detector.setup import sensitive
from hepposition.events import Repair
from hepposition.io.nested import positions
from hepposition.io.records import Records

# Per event and plane. More would exhaust memory, and only a read-out fault gives so many.
MAX_CROSSINGS = 1_000_000
# A pair is left to the tracks unless both its clusters have a partner whose charge agrees better
# by this factor. The views of a GEM agree to about 15 %, and their gains may differ.
_CLEARLY_BETTER = 1.5


def crossings(x: Records, y: Records, setup: Setup, ghosts: str, dropped: Counter[str]) -> Records:
    """Return a hit wherever an x strip and a y strip of the same event and plane cross.

    With Qx and Qy the views' sums, the hit has the charge qx · qy · (Qx + Qy) / (Qx · Qy). The
    plane's charge is then that of both views, and each projection has its view's shape. With
    `ghosts` "match", the sums are those of the two clusters, and pairs must agree in charge.
    """
    why = "strips without a positive charge"
    views = [
        view.select((view.columns["charge"] > 0) & (view.columns["charge"] < np.inf), dropped, why)
        for view in (x, y)
    ]
    labels = [(view.event() << 16) + view.columns["plane"] for view in views]
    groups = np.union1d(*labels)
    sides = [
        _SortedStrips(
            view, index, np.searchsorted(groups, label), len(groups), setup.clustering.max_gap
        )
        for view, index, label in zip(views, ("col", "row"), labels, strict=True)
    ]
    x_strips, y_strips = sides
    pairs = x_strips.counts * y_strips.counts
    rejected = {
        "strips with no hit in the other view": pairs == 0,
        "strips of planes with ghosts": (x_strips.clusters > 1) & (y_strips.clusters > 1),
        f"strips of planes with over {MAX_CROSSINGS} crossings": pairs > MAX_CROSSINGS,
    }
    if ghosts != "drop":
        del rejected["strips of planes with ghosts"]
    strips = x_strips.counts + y_strips.counts
    for reason, where in rejected.items():
        dropped[reason] += int(strips[where].sum())
        pairs[where] = strips[where] = 0
    offsets = offsets_of(pairs)
    group = np.repeat(np.arange(len(groups)), pairs)
    i, j = np.divmod(positions(offsets), y_strips.counts[group])
    i, j = i + x_strips.starts[group], j + y_strips.starts[group]
    sums = x_strips.sums[group], y_strips.sums[group]
    if ghosts == "match":
        keep = _paired(x_strips, y_strips, group, i, j, has_tracks=len(sensitive(setup)) >= 3)
        dropped[Repair.GHOSTS] += int((~keep & x_strips.is_first[i] & y_strips.is_first[j]).sum())
        group, i, j = group[keep], i[keep], j[keep]
        offsets = offsets_of(keep)[offsets]
        sums = x_strips.cluster_charge[i], y_strips.cluster_charge[j]
    charge = x_strips.charge[i] * y_strips.charge[j] * (1 / sums[0] + 1 / sums[1])
    columns = {
        "plane": (groups[group] & 0xFFFF).astype(np.int16),
        "col": x_strips.index[i],
        "row": y_strips.index[j],
        "charge": charge.astype(np.float32),
    }
    return Records(offsets[np.searchsorted(groups >> 16, np.arange(len(x.offsets)))], columns)


def _paired(
    x_strips: _SortedStrips,
    y_strips: _SortedStrips,
    group: Array,
    i: Array,
    j: Array,
    *,
    has_tracks: bool,
) -> Array:
    """Return which crossings of the strips `i` and `j` belong to clusters of similar charge.

    Pairs that charge cannot tell apart are kept if tracks will choose. Otherwise the best pairs
    are taken one after another, and no cluster twice.
    """
    mismatch = abs(np.log(x_strips.cluster_charge[i] / y_strips.cluster_charge[j]))
    members = x_strips.cluster[i], y_strips.cluster[j]

    def best(values: Array) -> Array:
        """Return for each crossing the lowest value of its x cluster, and of its y cluster."""
        lowest = [np.full(len(side.index), np.inf) for side in (x_strips, y_strips)]
        for table, member in zip(lowest, members, strict=True):
            np.minimum.at(table, member, values)
        return np.array([table[member] for table, member in zip(lowest, members, strict=True)])

    if has_tracks:
        return np.asarray(mismatch <= best(mismatch).max(axis=0) + np.log(_CLEARLY_BETTER))
    # With as many clusters in both views, their order by charge is the best guide, at any gain.
    is_even = (x_strips.clusters == y_strips.clusters)[group]
    mismatch = np.where(is_even, abs(x_strips.charge_rank[i] - y_strips.charge_rank[j]), mismatch)
    # Ranks break ties between pairs, and are the same for all crossings of one pair.
    order = np.lexsort((*members, mismatch))
    rank = np.empty(len(i))
    keep = np.zeros(len(i), bool)
    rank[order] = np.cumsum(np.diff(np.array(members)[:, order], prepend=-1).any(axis=0))
    while np.isfinite(rank).any():
        keep |= np.isfinite(rank) & (rank == best(rank).min(axis=0))
        rank[np.isin(members[0], members[0][keep]) | np.isin(members[1], members[1][keep])] = np.inf
    return keep


class _SortedStrips:
    """One view's strips, sorted by group and index. A group is one plane in one event.

    `counts`, `starts`, `sums` (of the charge) and `clusters` have a value for each group. The other
    attributes have one for each strip.
    """

    def __init__(self, view: Records, index: str, group: Array, groups: int, gap: int) -> None:
        order = np.lexsort((view.columns[index], group))
        group = group[order]
        self.index = view.columns[index][order]
        self.charge = view.columns["charge"][order].astype(np.float64)
        self.counts = np.bincount(group, minlength=groups)
        self.starts = offsets_of(self.counts)
        self.sums = np.bincount(group, self.charge, minlength=groups)
        steps = np.diff(self.index.astype(np.int64))
        self.is_first = is_first = np.ones(len(group), bool)
        is_first[1:] = (np.diff(group) > 0) | (steps > 1 + gap)
        self.cluster = np.cumsum(is_first) - 1
        self.cluster_charge = np.bincount(self.cluster, self.charge)[self.cluster]
        self.clusters = np.bincount(group[is_first], minlength=groups)
        # The rank of each strip's cluster within its group, in the order of their charges.
        by_charge = np.lexsort((self.cluster_charge[is_first], group[is_first]))
        self.charge_rank = np.argsort(by_charge)[self.cluster] - offsets_of(self.clusters)[group]
