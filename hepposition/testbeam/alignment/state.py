"""A telescope as far as it is aligned and measured."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import awkward as ak
import numpy as np

from hepposition.common.ragged import Flat, offsets_of
from hepposition.detector import Setup
from hepposition.reconstruction.clustering.ghosts import matches_ghosts, real_tracks
from hepposition.testbeam.alignment.parameters import (
    Parameter,
)
from hepposition.testbeam.tracking.finding import TrackCandidates, find_tracks
from hepposition.testbeam.tracking.layout import TelescopeLayout, stations_of
from hepposition.testbeam.tracking.model import FittedTracks, TrackModel
from hepposition.testbeam.tracking.resolutions import (
    ResolutionFit,
)


@dataclass(frozen=True)
class AlignedTelescope:
    """A model with what its alignment and its fit of the resolutions say.

    Attributes
    ----------
    nominal
        The set-up that the alignment started from.
    references
        The planes that stay where they are.
    aligned
        The devices under test that are correlated with the tracks.
    uncertainties
        Those of the fitted parameters, in µm and degrees.
    """

    model: TrackModel
    nominal: Setup
    references: Sequence[int]
    aligned: Sequence[int] = ()
    uncertainties: Mapping[Parameter, float] = dataclasses.field(default_factory=dict)
    fit: ResolutionFit | None = None

    @property
    def resolutions(self) -> ResolutionFit:
        """The fit of the resolutions and the scattering, once there has been one."""
        assert self.fit is not None
        return self.fit

    def find(self, clusters: Flat) -> TrackCandidates:
        """Return the tracks among these clusters."""
        tracks = find_tracks(clusters, self.model.layout, self.model.windows)
        # The alignment's own clusters have no strips, and a ghost aligns as well as a real track.
        if not (matches_ghosts(self.model.setup) and "col" in clusters.fields):
            return tracks
        event = np.repeat(np.arange(len(tracks.offsets) - 1), np.diff(tracks.offsets))
        keep = real_tracks(clusters, tracks.clusters, event)
        offsets = offsets_of(keep)[tracks.offsets]
        return tracks._replace(
            offsets=offsets, clusters=tracks.clusters[keep], ghosts=int((~keep).sum())
        )

    def fit_and_match(
        self, clusters: Flat, tracks: TrackCandidates, finder: TelescopeLayout | None = None
    ) -> FittedTracks:
        """Return `TrackModel.follow` of tracks that were found in the layout `finder`."""
        if finder is not None:
            order = stations_of(finder, self.model.layout.plane)
            tracks = tracks._replace(clusters=tracks.clusters[:, order])
        return self.model.fit_and_match(clusters, tracks)


def thinned(clusters: Flat, step: int) -> Flat:
    """Return every so many events."""
    return Flat(ak.to_packed(clusters.replace()[::step])) if step > 1 else clusters
