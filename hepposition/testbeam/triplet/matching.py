"""Triplet finding: match the clusters of three planes that belong to one track."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hepposition.common.jit import helper, kernel
from hepposition.common.ragged import Array, Flat
from hepposition.testbeam.tracking.search import MAX_CLUSTERS
from hepposition.testbeam.triplet.frame import TripletFrame

# 98 % of true triplets have a χ², of 4 degrees of freedom, below this.
_CORE_CHI2 = 12
# A noise hit beside a track's cluster can fit better by chance. So a cluster with under this share
# of its plane's largest charge gets this penalty on its χ².
_FAINT_SHARE, _FAINT_CHI2 = 1 / 8, 50
# Synchronisation is judged in blocks of so many events that could make a triplet.
_BLOCK = 100
# Only if the best block matches at this rate or more can a low rate not be chance.
RELIABLE_MATCH_RATE = 0.5
# An event's stage is the number of these steps that it passed.
STEPS = (
    "a cluster in each plane",
    f"at most {MAX_CLUSTERS} clusters a plane",
    "one cluster a plane",
    "slope",
    "cross direction",
    "residual window",
)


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

    def holds(self, differences: Array) -> Array:
        """Tell which triplets are inside all the cuts."""
        return np.asarray((abs(differences - self.centre[:, None]) <= self.limit[:, None]).all(0))


@dataclass(frozen=True)
class Matches:
    """`index[role]` into the flat clusters and `event` for each triplet; each event's `stage`.

    `straight` is the share of an event's possible triplets that were found within the core.
    """

    index: Array
    event: Array
    stage: Array
    straight: Array
    crowded: int

    def block_rates(self) -> tuple[Array, Array]:
        """Return the number of events and the share of straight triplets, block by block.

        A block has 100 or more events that could make a triplet. With fewer, the share is NaN.
        """
        candidates = np.flatnonzero(self.stage >= STEPS.index("slope"))
        if len(candidates) < _BLOCK:
            return np.array([len(self.stage)]), np.array([np.nan])
        starts = np.arange(len(candidates) // _BLOCK) * _BLOCK
        sums = np.add.reduceat(self.straight[candidates], starts)
        events = np.diff(candidates[starts[1:]], prepend=0, append=len(self.stage))
        return events, sums / np.diff(starts, append=len(candidates))


def match(
    clusters: Flat,
    frame: TripletFrame,
    windows: TripletWindows,
    *,
    single: bool = False,
    isolation: float = 0,
) -> Matches:
    """Find the triplets whose three clusters are each other's best choice inside the windows.

    Matching uses the centre of gravity, so that every estimator is judged on the same triplets.
    """
    events, most = len(clusters.offsets) - 1, int(np.diff(clusters.offsets).max(initial=0))
    index, event = (
        np.empty((3, len(clusters) // 3), np.int64),
        np.empty(len(clusters) // 3, np.int64),
    )
    stage, straight = np.zeros(events, np.uint8), np.zeros(events, np.float32)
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
        (index, event, stage, straight),
    )
    return Matches(index[:, :found], event[:found], stage, straight, crowded)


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

    Returns the number of triplets written to `out`, and that of the crowded clusters.
    """
    u, v, best, penalty, member, partner, n = scratch
    index, events, stage, straight = out
    found = crowded = 0
    for event in range(len(stage)):
        n[0] = n[1] = n[2] = 0
        for k in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            if role[k] >= 0:
                own = np.uint8(role[k])
                to, at, along_x, along_y = transform[own], np.uint64(n[own]), x[k], y[k]
                u[own, at] = to[0, 0] * along_x + to[0, 1] * along_y + to[0, 2]
                v[own, at] = to[1, 0] * along_x + to[1, 1] * along_y + to[1, 2]
                member[own, at], best[own, at], penalty[own, at] = k, np.inf, 0
                n[own] += 1
        combinations = n[0] * n[1] * n[2]
        too_many = max(n[0], n[1], n[2]) > MAX_CLUSTERS
        if combinations == 0 or too_many or (single and combinations > 1):
            stage[event] = (combinations > 0) * (2 - too_many)
            continue
        if isolation > 0 and combinations > 1:
            crowded += _isolate(n, member, u, v, charge, isolation, partner[2])
        for r in range(3 if combinations > 1 else 0):
            largest = 0.0
            for i in range(n[r] if n[r] > 1 else 0):
                largest = max(largest, charge[member[r, i]])
            for i in range(n[r]):
                penalty[r, i] = _FAINT_CHI2 * (charge[member[r, i]] < _FAINT_SHARE * largest)
        reached = 3
        for a in range(n[0]):
            for c in range(n[2]):
                du, dv = u[2, c] - u[0, a], v[2, c] - v[0, a]
                su, sv = du - cuts[0, 2], dv - cuts[0, 3]
                if abs(su) > cuts[1, 2] or abs(sv) > cuts[1, 3]:
                    continue
                reached = max(reached, 4)
                for b in range(n[1]):
                    ru = u[0, a] + w * du - u[1, b] - cuts[0, 0]
                    rv = v[0, a] + w * dv - v[1, b] - cuts[0, 1]
                    if abs(rv) > cuts[1, 1]:
                        continue
                    reached = max(reached, 5)
                    if abs(ru) > cuts[1, 0]:
                        continue
                    reached = 6
                    chi2 = (ru * cuts[2, 0]) ** 2 + (rv * cuts[2, 1]) ** 2
                    chi2 += (su * cuts[2, 2]) ** 2 + (sv * cuts[2, 3]) ** 2
                    chi2 += penalty[0, a] + penalty[1, b] + penalty[2, c]
                    best[0, a], best[2, c] = min(best[0, a], chi2), min(best[2, c], chi2)
                    if chi2 < best[1, b]:
                        best[1, b], partner[0, b], partner[1, b] = chi2, a, c
        stage[event] = reached
        for b in range(n[1]):
            a, c = partner[0, b], partner[1, b]
            if best[1, b] < np.inf and best[1, b] == best[0, a] and best[1, b] == best[2, c]:
                best[0, a] = best[2, c] = -1
                index[0, found], index[1, found] = member[0, a], member[1, b]
                index[2, found], events[found] = member[2, c], event
                straight[event] += (best[1, b] < _CORE_CHI2) / min(n[0], n[1], n[2])
                found += 1
    return found, crowded
