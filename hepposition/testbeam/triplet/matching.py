"""Triplet finding: match the clusters of three planes that belong to one track."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from hepposition.common.jit import helper, kernel
from hepposition.common.ragged import Array, Flat
from hepposition.testbeam.tracking.search import MAX_CLUSTERS
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.widths import robust_width

# 98 % of true triplets have a χ², of 4 degrees of freedom, below this.
_CORE_CHI2 = 12
# A noise hit beside a track's cluster can fit better by chance. So a cluster with under this share
# of its plane's largest charge gets this penalty on its χ².
_FAINT_SHARE = 1 / 8
_FAINT_CHI2 = 50
# Synchronisation is judged in blocks of so many events that could make a triplet.
_BLOCK = 100
# A low match rate shows a desynchronisation only if the best block reaches this rate.
_RELIABLE_MATCH_RATE = 0.5
# The cuts on events, in their order. An event's stage is the number of them that it passed.
IN_EACH_PLANE = "a cluster in each plane"
NOT_FLOODED = f"at most {MAX_CLUSTERS} clusters a plane"
SINGLE_CLUSTER = "one cluster a plane"
STEPS = (IN_EACH_PLANE, NOT_FLOODED, SINGLE_CLUSTER, "slope", "cross direction", "residual window")
_FAILS_EMPTY, _FAILS_FLOODED, _FAILS_SINGLE, _FAILS_SLOPE, _FAILS_CROSS, _FAILS_WINDOW = range(6)
_PASSES = len(STEPS)


@dataclass(frozen=True)
class TripletWindows:
    """Matching windows: the centre, core width and cut of each row of `TripletFrame.differences`.

    `scale` is the width, but no less than a third of a pitch: where most clusters are one pixel,
    a difference of one pitch is no outlier, however narrow the core.
    """

    centre: Array
    width: Array
    scale: Array
    limit: Array

    @classmethod
    def around(cls, centre: Array, width: Array, frame: TripletFrame) -> TripletWindows:
        """Return windows so wide that they do not cut the tails which the reduced rms keeps."""
        pitch = np.tile(frame.pitches.max(axis=0), 2)
        limit = np.maximum(width * [25, 6, 8, 8], pitch * [4, 2.5, 4, 2.5])
        return cls(centre, width, np.maximum(width, pitch / 3), limit)

    @classmethod
    def of(cls, points: Array, frame: TripletFrame) -> TripletWindows:
        """Return the windows around the median and core width of these `TripletFrame.points`."""
        centre, width = np.array([robust_width(row) for row in frame.differences(points)]).T
        return cls.around(centre, width, frame)

    def with_limit(self, limit: Array) -> TripletWindows:
        """Return the same windows with other cuts, in µm."""
        return dataclasses.replace(self, limit=limit)

    def in_core(self, differences: Array) -> Array:
        """Return which triplets lie within four times `scale` in all rows."""
        distance = abs(differences - self.centre[:, None])
        return np.asarray((distance <= 4 * self.scale[:, None]).all(axis=0))


@dataclass(frozen=True)
class TripletMatches:
    """The triplets that `match` found.

    Attributes
    ----------
    index, event
        `[role, triplet]`: the index into the flat clusters; and each triplet's event.
    stage
        `[event]`: the number of `STEPS` that it passed.
    match_rate
        `[event]`: the fraction of its possible triplets that were found with a good χ².
    crowded
        The number of clusters that the isolation cut removed.
    """

    index: Array
    event: Array
    stage: Array
    match_rate: Array
    crowded: int

    def block_rates(self) -> tuple[Array, Array]:
        """Return the number of events and their mean match rate, block by block.

        A block has 100 or more events that could make a triplet. With fewer, the rate is NaN.
        """
        candidates = np.flatnonzero(self.stage >= _FAILS_SLOPE)
        if len(candidates) < _BLOCK:
            return np.array([len(self.stage)]), np.array([np.nan])
        starts = np.arange(len(candidates) // _BLOCK) * _BLOCK
        sums = np.add.reduceat(self.match_rate[candidates], starts)
        events = np.diff(candidates[starts[1:]], prepend=0, append=len(self.stage))
        return events, sums / np.diff(starts, append=len(candidates))


def is_desynchronised(rates: Array, best_rate: float, fraction: float) -> Array:
    """Return which blocks of events match at less than this fraction of the best rate."""
    return (rates < fraction * best_rate) & (best_rate >= _RELIABLE_MATCH_RATE)


def match(
    clusters: Flat,
    frame: TripletFrame,
    windows: TripletWindows,
    *,
    single: bool = False,
    isolation: float = 0,
) -> TripletMatches:
    """Find the triplets whose three clusters are each other's best choice inside the windows.

    Matching uses the centre of gravity, so that every estimator is judged on the same triplets.
    """
    events = len(clusters.offsets) - 1
    most = int(np.diff(clusters.offsets).max(initial=0))
    index = np.empty((3, len(clusters) // 3), np.int64)
    event = np.empty(len(clusters) // 3, np.int64)
    stage = np.zeros(events, np.uint8)
    match_rate = np.zeros(events, np.float32)
    found, crowded = _match(
        clusters.offsets,
        frame.role.take(clusters["plane"]),
        clusters.typed("x_cog", np.float64),
        clusters.typed("y_cog", np.float64),
        clusters.typed("charge", np.float64),
        np.concatenate([frame.matrix, frame.shift[:, :, None]], axis=2),
        np.array([windows.centre, windows.limit, 1 / windows.scale]),
        frame.weight,
        single,
        float(isolation),
        (*np.zeros((4, 3, most)), *np.zeros((2, 3, most), np.int64), np.zeros(3, np.int64)),
        (index, event, stage, match_rate),
    )
    return TripletMatches(index[:, :found], event[:found], stage, match_rate, crowded)


@helper()
def _isolate(
    n: Array, member: Array, u: Array, v: Array, charge: Array, distance: float, keep: Array
) -> int:
    """Remove each cluster that has a larger one of its plane within `distance`; count them."""
    removed = 0
    for r in range(3):
        for i in range(n[r]):
            keep[i] = True
            for j in range(i):
                if (u[r, i] - u[r, j]) ** 2 + (v[r, i] - v[r, j]) ** 2 < distance**2:
                    mine = (charge[member[r, i]], u[r, i], v[r, i])
                    keep[j if mine > (charge[member[r, j]], u[r, j], v[r, j]) else i] = False
        kept = 0
        for i in range(n[r]):
            member[r, kept], u[r, kept], v[r, kept] = member[r, i], u[r, i], v[r, i]
            kept += keep[i]
        removed += n[r] - kept
        n[r] = kept
    return removed


@helper()
def _penalise_faint(n: Array, member: Array, charge: Array, penalty: Array) -> None:
    """Give a χ² penalty to each cluster with far less charge than the largest of its plane."""
    for r in range(3):
        if n[r] > 1:
            largest = 0.0
            for i in range(n[r]):
                largest = max(largest, charge[member[r, i]])
            for i in range(n[r]):
                is_faint = charge[member[r, i]] < _FAINT_SHARE * largest
                penalty[r, i] = _FAINT_CHI2 if is_faint else 0


@kernel(allocates=False)
def _match(
    offsets: Array,
    role: Array,
    x: Array,
    y: Array,
    charge: Array,
    transform: Array,
    cuts: Array,
    w: float,
    single: bool,
    isolation: float,
    scratch: tuple[Array, ...],
    out: tuple[Array, Array, Array, Array],
) -> tuple[int, int]:
    """Rank by χ² = Σ ((difference − centre) / scale)². `cuts` holds centre, limit, 1/scale.

    `scratch` describes the current event by `[role, cluster]`: the position `u` and `v`, the `best`
    χ² so far, the `penalty` for a low charge, and the flat index `member`. `partner` has the outer
    clusters of each middle cluster's best triplet, and `n[role]` counts the clusters.

    Returns the number of triplets written to `out`, and that of the crowded clusters.
    """
    u, v, best, penalty, member, partner, n = scratch
    index, events, stage, match_rate = out
    centre, limit, inverse_scale = cuts[0], cuts[1], cuts[2]
    found = crowded = 0
    for event in range(len(stage)):
        n[0] = n[1] = n[2] = 0
        for k in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            if role[k] >= 0:
                own = np.uint8(role[k])
                to = transform[own]
                at = np.uint64(n[own])
                along_x, along_y = x[k], y[k]
                u[own, at] = to[0, 0] * along_x + to[0, 1] * along_y + to[0, 2]
                v[own, at] = to[1, 0] * along_x + to[1, 1] * along_y + to[1, 2]
                member[own, at] = k
                best[own, at] = np.inf
                penalty[own, at] = 0
                n[own] += 1
        combinations = n[0] * n[1] * n[2]
        if combinations == 0:
            stage[event] = _FAILS_EMPTY
            continue
        if max(n[0], n[1], n[2]) > MAX_CLUSTERS:
            stage[event] = _FAILS_FLOODED
            continue
        if combinations > 1:
            if single:
                stage[event] = _FAILS_SINGLE
                continue
            if isolation > 0:
                crowded += _isolate(n, member, u, v, charge, isolation, partner[2])
            _penalise_faint(n, member, charge, penalty)
        reached = _FAILS_SLOPE
        for a in range(n[0]):
            for c in range(n[2]):
                du, dv = u[2, c] - u[0, a], v[2, c] - v[0, a]
                su, sv = du - centre[2], dv - centre[3]
                if abs(su) > limit[2] or abs(sv) > limit[3]:
                    continue
                reached = max(reached, _FAILS_CROSS)
                for b in range(n[1]):
                    ru = u[0, a] + w * du - u[1, b] - centre[0]
                    rv = v[0, a] + w * dv - v[1, b] - centre[1]
                    if abs(rv) > limit[1]:
                        continue
                    reached = max(reached, _FAILS_WINDOW)
                    if abs(ru) > limit[0]:
                        continue
                    reached = _PASSES
                    chi2 = (ru * inverse_scale[0]) ** 2 + (rv * inverse_scale[1]) ** 2
                    chi2 += (su * inverse_scale[2]) ** 2 + (sv * inverse_scale[3]) ** 2
                    chi2 += penalty[0, a] + penalty[1, b] + penalty[2, c]
                    best[0, a], best[2, c] = min(best[0, a], chi2), min(best[2, c], chi2)
                    if chi2 < best[1, b]:
                        best[1, b] = chi2
                        partner[0, b], partner[1, b] = a, c
        stage[event] = reached
        for b in range(n[1]):
            a, c = partner[0, b], partner[1, b]
            if best[1, b] < np.inf and best[1, b] == best[0, a] and best[1, b] == best[2, c]:
                best[0, a] = best[2, c] = -1
                index[0, found] = member[0, a]
                index[1, found] = member[1, b]
                index[2, found] = member[2, c]
                events[found] = event
                if best[1, b] < _CORE_CHI2:
                    match_rate[event] += 1 / min(n[0], n[1], n[2])
                found += 1
    return found, crowded
