"""The method for an input without tracks, such as a single plane."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Flat
from hepposition.detector.usage import NO_STEP
from hepposition.events import Events
from hepposition.testbeam.protocol import TrackClusters


@dataclass(frozen=True)
class NoTrackMethod:
    """A `Method` that aligns nothing and finds nothing."""

    setup = None
    needs_uncertainties = False
    steps = NO_STEP

    def find(self, events: Events, clusters: Flat) -> NoTracks:
        return NoTracks(clusters)


@dataclass(frozen=True)
class NoTracks:
    """`Tracks` of which there are none, so that every cluster counts as signal."""

    clusters: Flat
    method = NoTrackMethod()

    def track_clusters(self) -> TrackClusters:
        return TrackClusters(np.empty(0, np.int64), np.empty((0, 0), np.int64))

    def signal(self) -> None:
        return None

    def reference(self) -> None:
        return None

    def with_positions(self, clusters: Flat, estimator: int) -> NoTracks:
        return NoTracks(clusters)

    def refined(self, positions: Iterable[Flat]) -> NoTracks:
        return self
