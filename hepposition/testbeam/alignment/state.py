"""The state of a telescope's alignment: its track model, and what has been fitted so far."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import awkward as ak

from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.testbeam.alignment.edges import EdgePlacement
from hepposition.testbeam.alignment.parameters import Parameter
from hepposition.testbeam.tracking.ambiguity import unambiguous
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.fakes import fake_share
from hepposition.testbeam.tracking.finding import TrackCandidates, find_tracks, search_clusters
from hepposition.testbeam.tracking.layout import TelescopeLayout, stations_of
from hepposition.testbeam.tracking.model import FittedTracks, TrackModel
from hepposition.testbeam.tracking.resolutions import ResolutionFit


@dataclass(frozen=True)
class AlignedTelescope:
    """A track model, with the results of its alignment and of its fit of the resolutions.

    Attributes
    ----------
    nominal
        The set-up that the alignment started from.
    references
        The planes that stay where they are.
    aligned
        The devices under test that are correlated with the tracks.
    uncertainties
        The uncertainty of each fitted parameter, in µm or degrees.
    fit
        The fit of the resolutions and the scattering. It is None before the first one.
    edges
        For each aligned device under test, what the borders of its cells have placed.
    skew_error
        The uncertainty in degrees of the angle between two views of strips, if a DUT has fixed it.
    """

    model: TrackModel
    nominal: Setup
    references: Sequence[int]
    aligned: Sequence[int] = ()
    uncertainties: Mapping[Parameter, float] = dataclasses.field(default_factory=dict)
    fit: ResolutionFit | None = None
    edges: Mapping[int, EdgePlacement] = dataclasses.field(default_factory=dict)
    skew_error: float | None = None

    @property
    def resolutions(self) -> ResolutionFit:
        """The fit of the resolutions and the scattering, once there has been one."""
        assert self.fit is not None
        return self.fit

    def find(self, clusters: Flat) -> TrackCandidates:
        """Find the track candidates among these clusters, without ghosts and ambiguous ones."""
        searched = search_clusters(clusters, self.model.layout, self.model.typical_charge)
        tracks = find_tracks(searched, self.model.layout, self.model.windows)
        return unambiguous(clusters, searched, tracks, self.model)

    def fake_share(self, clusters: Flat, tracks: TrackCandidates) -> Estimate:
        """Return the share of fakes among the tracks that `find` has found in these clusters."""
        searched = search_clusters(clusters, self.model.layout, self.model.typical_charge)
        return fake_share(searched, tracks, self.model)

    def fit_and_match(
        self, clusters: Flat, tracks: TrackCandidates, found_in: TelescopeLayout | None = None
    ) -> FittedTracks:
        """Fit the tracks, and match the clusters of the devices under test to them.

        A fitted z can change the order of the stations. If the planes have moved since the tracks
        were found, `found_in` is the layout that they were found in.
        """
        if found_in is not None:
            order = stations_of(found_in, self.model.layout.plane)
            tracks = tracks._replace(clusters=tracks.clusters[:, order])
        return self.model.fit_and_match(clusters, tracks)


def every_nth_event(clusters: Flat, step: int) -> Flat:
    """Return the clusters of every `step`-th event."""
    return Flat(ak.to_packed(clusters.replace()[::step])) if step > 1 else clusters
