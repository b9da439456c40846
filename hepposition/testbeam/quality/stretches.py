"""The stable stretches of a run, and what takes each to the run's common alignment."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.common.scipy import special
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.cutflow import Row
from hepposition.testbeam.quality import findings as kinds

# A run is followed in at most so many blocks, of at least so many events.
_MOST_BLOCKS, _SMALLEST_BLOCK = 4096, 16
MOST_STRETCHES = 64
# Chance makes a first border this rarely at any one place. A run that has one is cut more readily.
_CHANCE, _LATER_CHANCE = 1e-8, 1e-4
# Stretches that lie within so many µm of each other have the same tracks without any repair.
_NEAR = 10.0


def block_size(events: int) -> int:
    """Return the number of events in a block, at whose borders a run can be cut."""
    return max(-(-events // _MOST_BLOCKS), _SMALLEST_BLOCK)


def borders(sums: Array, counts: Array, fewest: float, least_share: float = 0) -> list[int]:
    """Return the first block of each stretch in which some series have steady means.

    `sums[block, series]` add up `counts[block, series]` values of variance 1. The cut that explains
    most of one series is made first, so long as it is no chance and explains `least_share` of its
    variance.
    """
    total, number = (np.pad(each.cumsum(axis=0), ((1, 0), (0, 0))) for each in (sums, counts))

    def best_cut(start: int, stop: int, chance: float) -> tuple[float, int]:
        limit = special.chdtri(1, chance / sums.shape[1])
        left, right = number[start:stop] - number[start], number[stop] - number[start:stop]
        step = (total[start:stop] - total[start]) / left.clip(1)
        step -= (total[stop] - total[start:stop]) / right.clip(1)
        enough = np.minimum(left, right) >= fewest
        gain = (step**2 * left * right / (left + right).clip(1) * enough).max(axis=1)
        matters = gain.max() > max(limit, least_share * (left + right).max())
        return float(gain.max()) * matters, start + int(gain.argmax())

    cuts = {(0, len(sums)): best_cut(0, len(sums), _CHANCE)}
    while len(cuts) < MOST_STRETCHES and max(cuts.values())[0] > 0:
        start, stop = max(cuts, key=cuts.__getitem__)
        middle = cuts.pop((start, stop))[1]
        cuts |= {
            part: best_cut(*part, _LATER_CHANCE)
            for part in itertools.pairwise((start, middle, stop))
        }
    return sorted(start for start, _ in cuts)


@dataclass(frozen=True)
class AlignmentShifts:
    """What is added to local positions in each stretch.

    Attributes
    ----------
    starts
        The first event of each stretch.
    terms
        `[stretch, plane, axis]`: the factors of 1, x and y, for µm.
    """

    starts: Array
    terms: Array

    def __add__(self, other: AlignmentShifts) -> AlignmentShifts:
        starts = np.union1d(self.starts, other.starts)
        return AlignmentShifts(
            starts, self.terms[self.stretch(starts)] + other.terms[other.stretch(starts)]
        )

    def stretch(self, events: Array) -> Array:
        """Return the stretch of each of these event numbers."""
        return np.asarray(self.starts.searchsorted(events, "right") - 1)

    def _step(self, stretch: Array, plane: Array | int, x: Array, y: Array) -> Array:
        terms = self.terms[stretch, plane]
        return np.asarray(terms[..., 0] + terms[..., 1] * x[:, None] + terms[..., 2] * y[:, None])

    def applied(self, clusters: ak.Array, events: Array) -> ak.Array:
        """Return the clusters of the events with these numbers, moved to the common alignment."""
        flat = Flat(clusters)
        stretch = np.repeat(self.stretch(events), np.diff(flat.offsets))
        step = self._step(stretch, flat["plane"], flat["x_cog"], flat["y_cog"])
        return flat.replace(
            **{
                name + ending: flat[name + ending] + step[:, axis]
                for axis, name in enumerate(DIRECTIONS)
                for ending in ("", "_cog")
            }
        )

    def undone(self, points: Array, plane: int, events: Array) -> Array:
        """Return `[point, axis]`: where points of the common alignment lie on the sensor."""
        stretch = self.stretch(events)
        rough = points - self.terms[stretch, plane, :, 0]
        return np.asarray(points - self._step(stretch, plane, rough[:, 0], rough[:, 1]))

    def calm(self, events: Array) -> Array:
        """Return which of these events lie near the alignment that most of them have."""
        stretch, shifts = self.stretch(events), self.terms[..., 0]
        near = abs(shifts[:, None] - shifts).max(axis=(2, 3)) < _NEAR
        return np.asarray(
            near[(near @ np.bincount(stretch, minlength=len(near))).argmax(), stretch]
        )

    def largest_shift(self) -> tuple[int, float]:
        """Return the plane that shifts most between the stretches, and by how many µm."""
        spans = np.linalg.norm(np.ptp(self.terms[..., 0], axis=0), axis=1)
        return int(spans.argmax()), float(spans.max())

    def rows(self) -> Iterator[Row]:
        """Return the row of the cut flow."""
        yield "moves of the planes (each stretch aligned)", "input", len(self.starts) - 1, None

    def findings(self, setup: Setup) -> Iterator[Finding]:
        """Return the finding, with each stretch's shifts in µm and rotations in degrees."""
        shifts = -self.terms[..., 0]
        turns = np.degrees(self.terms[:, :, 0, 2] - self.terms[:, :, 1, 1]) / 2
        plane, span = self.largest_shift()
        text = (
            f"The planes move during the run, so it is cut into {len(self.starts)} stretches with "
            f"an alignment each; the second starts near event {self.starts[1]}. Against the "
            f"tracks, {plane_label(setup, plane)} shifts most, by {span:.3g} µm, and "
            f"planes turn by up to {np.ptp(turns, axis=0).max():.2g}°."
        )
        yield kinds.PLANE_MOVED(
            text,
            plane=plane,
            stretches=len(self.starts),
            first_events=self.starts,
            shifts=shifts,
            rotations=turns,
        )
