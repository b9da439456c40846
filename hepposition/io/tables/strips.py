"""x and y strips, read as two views of one plane, as pixels."""

from __future__ import annotations

from collections import Counter

import numpy as np

from hepposition.common.ragged import Array, offsets_of
from hepposition.io.nested import positions
from hepposition.io.records import Records

# Per event and plane. More would exhaust memory, and only a read-out fault gives so many.
MAX_CROSSINGS = 1_000_000


def crossings(x: Records, y: Records, *, keep_ghosts: bool, dropped: Counter[str]) -> Records:
    """Return a hit wherever an x strip and a y strip of the same event and plane cross.

    With Qx and Qy the views' sums, the hit has the charge qx · qy · (Qx + Qy) / (Qx · Qy). The
    plane's charge is then that of both views, and each projection has its view's shape.
    """
    why = "strips without a positive charge"
    views = [
        view.select((view.columns["charge"] > 0) & (view.columns["charge"] < np.inf), dropped, why)
        for view in (x, y)
    ]
    labels = [(view.event() << 16) + view.columns["plane"] for view in views]
    groups = np.union1d(*labels)
    sides = [
        _Side(view, index, np.searchsorted(groups, label), len(groups))
        for view, index, label in zip(views, ("col", "row"), labels, strict=True)
    ]
    across, along = sides
    pairs = across.counts * along.counts
    rejected = {
        "strips with no hit in the other view": pairs == 0,
        "strips of planes with ghosts": (across.clusters > 1) & (along.clusters > 1),
        f"strips of planes with over {MAX_CROSSINGS} crossings": pairs > MAX_CROSSINGS,
    }
    if keep_ghosts:
        del rejected["strips of planes with ghosts"]
    strips = across.counts + along.counts
    for reason, where in rejected.items():
        dropped[reason] += int(strips[where].sum())
        pairs[where] = strips[where] = 0
    offsets = offsets_of(pairs)
    group = np.repeat(np.arange(len(groups)), pairs)
    i, j = np.divmod(positions(offsets), along.counts[group])
    i, j = i + across.starts[group], j + along.starts[group]
    charge = across.charge[i] * along.charge[j] * (1 / across.sums[group] + 1 / along.sums[group])
    columns = {
        "plane": (groups[group] & 0xFFFF).astype(np.int16),
        "col": across.index[i],
        "row": along.index[j],
        "charge": charge.astype(np.float32),
    }
    return Records(offsets[np.searchsorted(groups >> 16, np.arange(len(x.offsets)))], columns)


class _Side:
    """One view's strips in order, and the sums of each group of one event and plane."""

    def __init__(self, view: Records, index: str, group: Array, groups: int) -> None:
        order = np.lexsort((view.columns[index], group))
        group = group[order]
        self.index = view.columns[index][order]
        self.charge = view.columns["charge"][order].astype(np.float64)
        self.counts = np.bincount(group, minlength=groups)
        self.starts = offsets_of(self.counts)
        self.sums = np.bincount(group, self.charge, minlength=groups)
        is_first = np.ones(len(group), bool)
        is_first[1:] = (np.diff(group) > 0) | (np.diff(self.index.astype(np.int64)) > 1)
        self.clusters = np.bincount(group[is_first], minlength=groups)
