"""Correlations between planes: peaks of same-event over mixed-event differences."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array, offsets_of
from hepposition.testbeam.tracking.search import MAX_CLUSTERS

# Among the thousands of windows that are tried, chance gives no peak of so many σ.
SIGNIFICANT = 5.0
# These bound time and memory, and still show any peak that is there.
_MOST_EVENTS, _MOST_PAIRS = 20_000, 2_000_000
# Tracks of a test beam are parallel within this angle, in rad.
PARALLEL = 0.005
# Events are mixed with those this share of the list away. It is near no simple fraction, at which
# copies of a file would be mixed with themselves.
_MIXING = 0.381966


@dataclass(frozen=True)
class Peak:
    """An excess of same-event differences over those of mixed events."""

    centre: float
    width: float
    significance: float


def pair_up(first: Array, second: Array, most: int = _MOST_PAIRS) -> Array:
    """Pair the items of two lists, which these offsets group by event.

    Rows 0 and 1 are indices from the same event, and row 2 has those of row 1 from other events.
    The number of pairs is bounded by about `most`.
    """
    counts = [np.where(count > MAX_CLUSTERS, 0, count) for count in map(np.diff, (first, second))]
    events = np.flatnonzero(counts[0] * counts[1])
    if len(events) < 2:
        return np.empty((3, 0), np.int64)
    excess = max(len(events) / _MOST_EVENTS, (counts[0] * counts[1]).sum() / most)
    events = events[:: min(int(excess) + 1, len(events) // 2)]
    sizes = counts[0][events] * counts[1][events]
    event = np.repeat(events, sizes)
    i, j = np.divmod(
        np.arange(len(event)) - np.repeat(offsets_of(sizes)[:-1], sizes), counts[1][event]
    )
    other = second[event] + j
    return np.array([first[event] + i, other, np.roll(other, int(_MIXING * len(other)) + 1)])


def peak(outer: Array, middle: Array, pitch: float) -> Peak:
    """Find the most significant peak in outer − middle. Each has a same-event and a mixed row."""
    same, mixed = outer - middle
    low = min(same.min(), mixed.min())
    step = max(pitch / 2, (max(same.max(), mixed.max()) - low) / 4096)
    bins = [((values - low) / step).astype(np.int64) for values in (same, mixed)]
    n = max(b.max() for b in bins) + 1
    below = np.array([offsets_of(np.bincount(b, minlength=n)) for b in bins])
    best = Peak(float(np.median(same)), pitch, 0)
    for span in 2 ** np.arange(int(np.log2(n)) + 1):
        signal, background = below[:, span:] - below[:, :-span]
        significance = (signal - background) / np.sqrt(signal + background + 1)
        at = significance.argmax()
        if significance[at] > best.significance:
            best = Peak(low + (at + span / 2) * step, span * step, float(significance[at]))
    return best


def better_orientation(
    outer: Array, middle: Array, pitches: Array, peaks: list[Peak]
) -> Array | None:
    """Return the mirror or quarter turn of (u, v) that is clearly better correlated, if any."""
    rows = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    scores = [
        {
            row: peaks[axis].significance
            if row[axis] == 1
            else peak(
                row[0] * outer[0] + row[1] * outer[1], middle[axis], pitches[axis]
            ).significance
            for row in rows
        }
        for axis in range(2)
    ]
    turns = {
        (a, b): scores[0][a] + scores[1][b]
        for a in rows
        for b in rows
        if a[0] * b[1] != a[1] * b[0]
    }
    best = max(turns, key=turns.__getitem__)
    return np.array(best) if turns[best] > turns[(1, 0), (0, 1)] + SIGNIFICANT else None
