"""The collected charge and the hit efficiency of the plane under test, for a scan's rows.

Whatever finds the tracks, truth or a telescope, fills a `Collection` with their number and the
charges of the clusters that match them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.truth import match_truth
from hepposition.testbeam.dut.efficiency import Efficiency

COLLECTION = ("collected_charge", "collected_charge_error", "efficiency", "efficiency_error")
INTERVAL = ("efficiency_low", "efficiency_high")

# Charges are counted in bins of 0.3 % from 2⁻¹⁰ to 2³⁰, which holds any unit.
_PER_OCTAVE, _LOWEST_OCTAVE, _OCTAVES = 256, -10, 40
_BINS = _PER_OCTAVE * _OCTAVES
# Each of an event's tracks is matched in a pass of its own. So many of them are sample enough.
_TRACKS_PER_EVENT = 4


@dataclass(frozen=True)
class Collection:
    """Sums that add over chunks: tracks, those with a cluster, and the clusters' spectrum."""

    tracks: int
    found: int
    counts: Array
    sums: Array

    @classmethod
    def of(cls, charges: Array, *, tracks: int = 0) -> Collection:
        """Count one charge for each track that has a cluster, before any cut on the charge.

        `tracks` includes those without one. If it is 0, the efficiency is unknown.
        """
        known = np.asarray(charges, np.float64)[np.isfinite(charges)]
        octaves = np.log2(np.maximum(known, 2.0**_LOWEST_OCTAVE)) - _LOWEST_OCTAVE
        index = np.minimum((octaves * _PER_OCTAVE).astype(np.intp), _BINS - 1)
        counts, sums = np.bincount(index, minlength=_BINS), np.bincount(index, known, _BINS)
        return cls(tracks, len(charges), counts, sums)

    @classmethod
    def against_truth(
        cls, clusters: ak.Array, truth: ak.Array, setup: Setup, plane: int
    ) -> Collection:
        """Count the simulated tracks through a plane. Tracks that share a cluster all have it."""
        own, total = truth[truth.plane == plane], cls.of(np.zeros(0))
        for track in range(min(int(ak.max(ak.num(own), initial=0)), _TRACKS_PER_EVENT)):
            alone = own[:, track : track + 1]
            matched = Flat(match_truth(clusters, alone, setup))
            charges = matched["charge"][np.isfinite(matched["x_true"])]
            total += cls.of(charges, tracks=int(ak.sum(ak.num(alone))))
        return total

    def __add__(self, other: Collection) -> Collection:
        return Collection(
            self.tracks + other.tracks,
            self.found + other.found,
            self.counts + other.counts,
            self.sums + other.sums,
        )

    def charge(self, mixed: Collection | None = None, weight: float = 0.0) -> dict[str, float]:
        """Return the median cluster charge and its uncertainty, or nothing if all are equal.

        The cumulative is interpolated between mid-ranks, so that a coarse ADC's median moves
        smoothly. The uncertainty is that of the rank, ½ √n, taken through the same curve.
        Wrong matches are subtracted as `weight` times the clusters in `mixed` events.
        """
        filled = np.flatnonzero(self.counts)
        wrong = weight * mixed.counts if mixed else 0
        counts = self.counts - wrong
        if len(filled) < 2 or counts.sum() <= 0:
            return {}
        spread = math.sqrt(np.sum(self.counts + weight * wrong))
        ranks = counts.sum() / 2 + np.array([-0.5, 0, 0.5]) * spread
        mid_ranks = np.maximum.accumulate((np.cumsum(counts) - counts / 2)[filled])
        charges = self.sums[filled] / self.counts[filled]
        low, median, high = np.interp(ranks, mid_ranks, charges).tolist()
        return {"collected_charge": median, "collected_charge_error": (high - low) / 2}

    def efficiency(self) -> dict[str, float]:
        """Return the fraction of tracks with a cluster, or nothing if no tracks were counted."""
        if not self.tracks:
            return {}
        found = Efficiency(self.tracks, self.found)
        interval = dict(zip(INTERVAL, found.interval, strict=True))
        return {"efficiency": found.value, "efficiency_error": found.error} | interval
