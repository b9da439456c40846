"""The three-plane method: two outer planes predict the position in the middle one."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat, offsets_of, pack
from hepposition.detector import Setup
from hepposition.detector.usage import Step
from hepposition.events import Events
from hepposition.testbeam.protocol import TrackClusters
from hepposition.testbeam.triplet.reference import TripletReference
from hepposition.testbeam.triplet.selection import SelectedTriplets, TripletSelector, on_track


@dataclass(frozen=True)
class TripletMethod:
    """A `Method` that has the alignment of three planes and the cuts on their triplets."""

    selector: TripletSelector
    needs_uncertainties = False
    steps = Step.TRIPLET_ALIGNMENT | Step.TRIPLET_CUTS

    @property
    def setup(self) -> Setup:
        return self.selector.setup

    def find(self, events: Events, clusters: Flat) -> Triplets:
        return Triplets(self, clusters, self.selector.select(clusters))


@dataclass(frozen=True)
class Triplets:
    """The triplets of one chunk that pass the cuts, as `Tracks`."""

    method: TripletMethod
    clusters: Flat
    selected: SelectedTriplets

    @property
    def selector(self) -> TripletSelector:
        return self.method.selector

    def track_clusters(self) -> TrackClusters:
        index = np.full((len(self.selector.setup.planes), len(self.selected.event)), -1)
        index[list(self.selector.frame.planes)] = self.selected.index
        return TrackClusters(self.selected.event, index)

    def signal(self) -> Array:
        return on_track(self.clusters, self.selector.alignment)

    def reference(self) -> TripletReference:
        return TripletReference.of(self.clusters, self.selector.alignment)

    def with_positions(self, clusters: Flat, estimator: int) -> Triplets:
        return dataclasses.replace(self, clusters=clusters)

    def refined(self, positions: Iterable[Flat]) -> Triplets:
        # All estimators are measured on the same triplets, with the same alignment.
        return self

    def records(self) -> ak.Array:
        """Return the triplets of each event, as `hepposition.triplets` documents them."""
        frame = self.selector.frame
        index = self.selected.index
        first, middle, last = index - self.clusters.offsets[self.selected.event]
        differences = frame.differences(frame.points(self.clusters, index))
        columns = {
            "first": first,
            "middle": middle,
            "last": last,
            "residual": frame.residuals(self.clusters, index),
            "cross_residual": differences[1],
            "slope": differences[2] / frame.depth,
        }
        counts = np.bincount(self.selected.event, minlength=len(self.clusters.offsets) - 1)
        return pack(offsets_of(counts), columns)
