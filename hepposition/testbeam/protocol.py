"""The protocol of a method: how the clusters of a run are joined into tracks.

The four methods are in `methods/`: no tracks, triplets, a telescope, another program's tracks.
A `Method` is aligned on a sample of the run. After that it finds the `Tracks` of any chunk.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Protocol, Self, TypeVar

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.usage import Step
from hepposition.events import Events
from hepposition.reconstruction.reference import Reference


class TrackClusters(NamedTuple):
    """Each track's `event` within its chunk, and its `clusters[plane, track]`, or −1 for none."""

    event: Array
    clusters: Array


class Tracks(Protocol):
    """The tracks that a method has found in one chunk."""

    @property
    def method(self) -> Method[Self]:
        """The method that has found them."""

    @property
    def clusters(self) -> Flat:
        """All clusters of the chunk, with the positions that these tracks use."""

    def track_clusters(self) -> TrackClusters:
        """Return which clusters are on each track."""

    def signal(self) -> Array | None:
        """Return False for each cluster that is noise or background, or None if that is unknown."""

    def reference(self) -> Reference | None:
        """Return the reference positions from which an estimator can be calibrated."""

    def with_positions(self, clusters: Flat, estimator: int) -> Self:
        """Return the same tracks with the positions of the run's estimator of this index."""

    def refined(self, positions: Iterable[Flat]) -> Self:
        """Return the same tracks, with their method refined on each estimator's positions."""


Found = TypeVar("Found", bound=Tracks, covariant=True)


class Method(Protocol[Found]):
    """All that is needed to find the tracks of any chunk: the alignment, and cuts or weights."""

    @property
    def setup(self) -> Setup | None:
        """The set-up as it is aligned on the centre of gravity, or None if nothing is aligned."""

    @property
    def needs_uncertainties(self) -> bool:
        """Whether the tracks weight each position by its uncertainty."""

    @property
    def steps(self) -> Step:
        """The steps that this method runs, by which the set-up's keys declare their use."""

    def find(self, events: Events, clusters: Flat) -> Found:
        """Return a chunk's tracks. They are found with the centre of gravity."""
