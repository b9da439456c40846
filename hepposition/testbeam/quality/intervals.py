"""The intervals of validity of a run's alignment, and the shifts of the planes between them."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import awkward as ak
import numpy as np
import scipy

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.intervals import PlaneInterval
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.cutflow import Row
from hepposition.testbeam.quality import findings as kinds

# A run is divided into at most so many blocks, of at least so many events.
_MOST_BLOCKS = 4096
_SMALLEST_BLOCK = 16
_MOST_INTERVALS = 64
# Chance makes a first border this rarely at any one place. A run that has one is cut more readily.
_CHANCE = 1e-8
_LATER_CHANCE = 1e-4
# Intervals whose planes lie within so many µm of each other have the same tracks.
_NEAR = 10.0
# So many of a plane's first clusters identify a run.
_CHECKSUM_CLUSTERS = 32


def block_size(events: int) -> int:
    """Return the number of events in a block, at whose borders a run can be cut."""
    return max(-(-events // _MOST_BLOCKS), _SMALLEST_BLOCK)


def borders(sums: Array, counts: Array, fewest: float, least_share: float = 0) -> list[int]:
    """Return the first block of each interval in which some series have steady means.

    `sums[block, series]` add up `counts[block, series]` values of variance 1. The cut that explains
    most of one series is made first, so long as it is no chance and explains `least_share` of its
    variance.
    """
    total = np.pad(sums.cumsum(axis=0), ((1, 0), (0, 0)))
    number = np.pad(counts.cumsum(axis=0), ((1, 0), (0, 0)))

    def best_cut(start: int, stop: int, chance: float) -> tuple[float, int]:
        limit = scipy.special.chdtri(1, chance / sums.shape[1])
        left = number[start:stop] - number[start]
        right = number[stop] - number[start:stop]
        step = (total[start:stop] - total[start]) / left.clip(1)
        step -= (total[stop] - total[start:stop]) / right.clip(1)
        enough = np.minimum(left, right) >= fewest
        gain = (step**2 * left * right / (left + right).clip(1) * enough).max(axis=1)
        matters = gain.max() > max(limit, least_share * (left + right).max())
        return float(gain.max()) if matters else 0.0, start + int(gain.argmax())

    cuts = {(0, len(sums)): best_cut(0, len(sums), _CHANCE)}
    while len(cuts) < _MOST_INTERVALS and max(cuts.values())[0] > 0:
        start, stop = max(cuts, key=cuts.__getitem__)
        middle = cuts.pop((start, stop))[1]
        cuts |= {
            part: best_cut(*part, _LATER_CHANCE)
            for part in itertools.pairwise((start, middle, stop))
        }
    return sorted(start for start, _ in cuts)


def run_checksums(clusters: Flat, events: int) -> list[int]:
    """Return for each plane a checksum of its first clusters and of the run's number of events.

    That number tells the run from a selection of its files or events, which are counted otherwise.
    """
    checksums = []
    for plane in np.unique(clusters["plane"]).tolist():
        first = np.flatnonzero(clusters["plane"] == plane)[:_CHECKSUM_CLUSTERS]
        positions = np.rint([clusters["x_cog"][first], clusters["y_cog"][first]])
        # A single pad gives the same positions in every run.
        if np.ptp(positions, axis=1).any():
            numbers = np.append(positions, events)
            checksums.append(zlib.crc32(numbers.astype("<i8").tobytes()))
    return checksums


@dataclass(frozen=True)
class AlignmentShifts:
    """What takes the local positions in each interval of validity to the run's common alignment.

    Attributes
    ----------
    starts
        The first event of each interval.
    terms
        `[interval, plane, axis, 3]`: a position gets `terms · (1, x, y)` added, in µm.
    """

    starts: Array
    terms: Array

    @classmethod
    def stored_in(cls, setup: Setup) -> AlignmentShifts:
        """Return the shifts that a set-up lists in `alignment.intervals`."""
        listed = setup.alignment.intervals
        starts = np.unique([0, *(entry.first_event for entry in listed)])
        terms = np.zeros((len(starts), len(setup.planes), 2, 3))
        # An entry holds until the next one of its plane.
        for entry in sorted(listed, key=lambda entry: entry.first_event):
            terms[starts >= entry.first_event, entry.plane] = entry.x, entry.y
        return cls(starts, terms)

    def entries(self) -> tuple[PlaneInterval, ...]:
        """Return the shifts as `alignment.intervals` lists them."""
        return tuple(
            PlaneInterval(first_event=start, plane=plane, x=x, y=y)
            for plane in np.flatnonzero(self.terms.any(axis=(0, 2, 3))).tolist()
            for start, (x, y) in zip(
                self.starts.tolist(), self.terms[:, plane].tolist(), strict=True
            )
        )

    def __add__(self, other: AlignmentShifts) -> AlignmentShifts:
        starts = np.union1d(self.starts, other.starts)
        terms = self.terms[self.interval_of(starts)] + other.terms[other.interval_of(starts)]
        return AlignmentShifts(starts, terms)

    def interval_of(self, event_numbers: Array) -> Array:
        """Return the index of each event's interval."""
        return np.asarray(self.starts.searchsorted(event_numbers, "right") - 1)

    def _shift(self, interval: Array, plane: Array | int, x: Array, y: Array) -> Array:
        terms = self.terms[interval, plane]
        return np.asarray(terms[..., 0] + terms[..., 1] * x[:, None] + terms[..., 2] * y[:, None])

    def applied(self, clusters: ak.Array, event_numbers: Array) -> ak.Array:
        """Return the clusters of the events with these numbers, moved to the common alignment.

        The new fields `x_shift` and `y_shift` say by how many µm.
        """
        flat = Flat(clusters)
        interval = np.repeat(self.interval_of(event_numbers), np.diff(flat.offsets))
        shift = self._shift(interval, flat["plane"], flat["x_cog"], flat["y_cog"])
        return flat.replace(
            x_shift=shift[:, 0].copy(),
            y_shift=shift[:, 1].copy(),
            **{
                field: flat[field] + shift[:, axis]
                for axis, name in enumerate(DIRECTIONS)
                for field in (name, f"{name}_cog")
            },
        )

    def undone(self, points: Array, plane: int, event_numbers: Array) -> Array:
        """Return `[point, axis]`: where points of the common alignment lie on the sensor."""
        interval = self.interval_of(event_numbers)
        rough = points - self.terms[interval, plane, :, 0]
        return np.asarray(points - self._shift(interval, plane, rough[:, 0], rough[:, 1]))

    def in_reference_interval(self, event_numbers: Array) -> Array:
        """Return which events have about the alignment that most of these events have."""
        interval = self.interval_of(event_numbers)
        shifts = self.terms[..., 0]
        is_near = abs(shifts[:, None] - shifts).max(axis=(2, 3)) < _NEAR
        events_near = is_near @ np.bincount(interval, minlength=len(is_near))
        return np.asarray(is_near[events_near.argmax(), interval])

    def rows(self) -> Iterator[Row]:
        """Return the row of the cut flow."""
        yield "alignment shifts (each interval aligned)", "input", len(self.starts) - 1, None

    def findings(self, setup: Setup) -> Iterator[Finding]:
        """Return the finding, with each interval's shifts in µm and rotations in degrees."""
        shifts = -self.terms[..., 0]
        rotations = np.degrees(self.terms[:, :, 0, 2] - self.terms[:, :, 1, 1]) / 2
        spans = np.linalg.norm(np.ptp(shifts, axis=0), axis=1)
        plane = int(spans.argmax())
        text = (
            f"The alignment changes during the run, so the run is cut into {len(self.starts)} "
            f"intervals of validity. The last starts near event {self.starts[-1]}. Against the "
            f"tracks, {plane_label(setup, plane)} shifts most, by {spans[plane]:.3g} µm, and "
            f"planes rotate by up to {np.ptp(rotations, axis=0).max():.2g}°."
        )
        yield kinds.PLANE_MOVED(
            text,
            plane=plane,
            stretches=len(self.starts),
            first_events=self.starts,
            shifts=shifts,
            rotations=rotations,
        )
