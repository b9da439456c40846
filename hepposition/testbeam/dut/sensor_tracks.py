"""One chunk's hits, clusters and tracks, where they were on the sensors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.reconstruction.clustering import linking
from hepposition.testbeam.dut.intercepts import Intercepts
from hepposition.testbeam.dut.matching import FiredPixels


@dataclass(frozen=True)
class SensorTracks:
    """All that the analysis of the planes takes from a chunk.

    Positions are in the frames of the sensors. So pixels and masks are in their place, also where
    a plane has moved during the run.

    Attributes
    ----------
    hits
        With their calibrated charges. None if the input has ready-made clusters.
    event_numbers
        Each event's place in the run, or None if the run is not counted.
    label
        Each hit's index in `clusters`. It is negative for a hit that was dropped.
    planes
        The tracks at each plane.
    track_columns
        `chi2`, `ndf`, `slope_x` and `slope_y` of each track, as far as they are known.
    """

    hits: Flat | None
    event_numbers: Array | None
    label: Array
    clusters: Flat
    planes: Sequence[Intercepts]
    track_columns: Mapping[str, Array] = field(default_factory=dict)
    _seed_charges: dict[int, Array] = field(default_factory=dict, init=False)

    @property
    def events(self) -> int:
        """The number of events."""
        return len(self.clusters.offsets) - 1

    def fired_pixels(self, plane: int) -> FiredPixels:
        """Return the pixels of a plane that are in clusters."""
        if self.hits is None:
            return FiredPixels.of_clusters(self.clusters, plane)
        own = np.flatnonzero(self.hits["plane"] == plane)
        own = own[self.label[own] >= 0]
        return FiredPixels.of_hits(self.hits, own, self.label[own])

    def masked_hits(self, plane: int) -> Array:
        """Return the indices of a plane's hits that were dropped as their pixels are masked."""
        if self.hits is None:
            return np.empty(0, np.int64)
        masked = np.flatnonzero(self.label == linking.MASKED)
        return np.asarray(masked[self.hits["plane"][masked] == plane])

    def seed_charges(self, plane: int) -> Array:
        """Return each cluster's largest hit charge. It is NaN in other planes, or without hits."""
        if plane in self._seed_charges:
            return self._seed_charges[plane]
        seed = self._seed_charges[plane] = np.full(len(self.clusters), np.nan)
        if self.hits is not None:
            own = np.flatnonzero(self.hits["plane"] == plane)
            own = own[self.label[own] >= 0]
            seed[self.label[own]] = 0
            np.maximum.at(seed, self.label[own], self.hits["charge"][own].astype(np.float64))
        return seed
