"""Find tracks that stand in the input more than once, in different events."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.testbeam.quality.flatness.samples import TrackResiduals

# Repeated tracks with this share make an uncertainty 5 % too small.
_HARMLESS_SHARE = 0.05
# Repeats by chance are counted at a lag that is so many events longer.
_UNRELATED_LAG = np.uint64(16)
# The repeats must exceed those by chance by so many standard deviations.
_LEAST_SIGMAS = 6
# A prime, which mixes several numbers into one hash.
_HASH_FACTOR = np.uint64(1_000_003)


class Repeats(NamedTuple):
    """The share of tracks that were in an earlier event too, and how many events earlier."""

    share: float = 0.0
    lag: int = 0


def find_repeats(tracks: TrackResiduals, clusters: Flat) -> Repeats:
    """Return the commonest repetition of tracks. Its share is 0 if it is harmless."""
    on_tracks = tracks.clusters[tracks.plane]
    hashes = np.zeros(len(on_tracks), np.uint64)
    for values in (tracks.values, clusters["x_cog"][on_tracks], clusters["y_cog"][on_tracks]):
        hashes = hashes * _HASH_FACTOR + values.astype(np.float64).view(np.uint64)
    # Equal tracks now follow each other, and their keys differ by the lag between their events.
    keys = np.sort(hashes * _HASH_FACTOR + tracks.event.astype(np.uint64))
    steps = np.diff(keys)
    is_lag = (steps > 0) & (steps <= np.ptp(tracks.event))
    lags, counts = np.unique(steps[is_lag], return_counts=True)
    if not len(lags):
        return Repeats()
    lag = lags[counts.argmax()]
    repeated = _count_present(keys, keys + lag)
    by_chance = _count_present(keys, keys + lag + _UNRELATED_LAG)
    least = max(_HARMLESS_SHARE * len(keys), _LEAST_SIGMAS * math.sqrt(repeated + by_chance))
    if repeated - by_chance <= least:
        return Repeats()
    return Repeats((repeated - by_chance) / len(keys), int(lag))


def _count_present(sorted_keys: Array, sought: Array) -> int:
    """Return how many of the `sought` keys are among the sorted ones."""
    nearest = sorted_keys.take(sorted_keys.searchsorted(sought), mode="clip")
    return int(np.count_nonzero(nearest == sought))
