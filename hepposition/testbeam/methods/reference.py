"""The clusters on tracks, as the reference of a calibration."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import with_role
from hepposition.reconstruction.reference import View
from hepposition.testbeam.alignment.state import AlignedTelescope
from hepposition.testbeam.alignment.telescope import refine
from hepposition.testbeam.dut.intercepts import POORER, Intercepts
from hepposition.testbeam.tracking.batches import PRIOR
from hepposition.testbeam.tracking.estimates import pointing_uncertainty
from hepposition.testbeam.tracking.finding import TrackCandidates
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks
from hepposition.testbeam.tracking.layout import station_of, stations_of
from hepposition.testbeam.tracking.model import TrackModel
from hepposition.testbeam.tracking.reference import Predictions, TrackReference
from hepposition.testbeam.tracking.resolutions import patterns_of
from hepposition.testbeam.tracking.validity import moire_amplitudes


def at_centre_of_gravity(clusters: Flat) -> Flat:
    """Return the clusters with the centre of gravity as their position."""
    return Flat(clusters.replace(x=clusters["x_cog"], y=clusters["y_cog"]))


def intercept_reference(
    clusters: Flat, setup: Setup, planes: Sequence[Intercepts]
) -> TrackReference:
    """Return the reference from tracks that stay as they are."""
    track = np.full(len(clusters), -1)
    position, uncertainty = np.full((2, 2, len(clusters)), np.nan)
    for intercepts in planes:
        tracks = np.flatnonzero(intercepts.cluster >= 0)
        if not len(tracks):
            continue
        own = intercepts.cluster[tracks]
        pointing = np.sqrt(intercepts.variance[tracks])
        poor = pointing > np.minimum(POORER * np.median(pointing, axis=0), PRIOR / 10)
        track[own] = tracks
        uncertainty[:, own] = pointing.T
        position[:, own] = np.where(poor, np.nan, intercepts.predicted[tracks]).T
    return TrackReference(clusters, setup, track, Predictions(position, uncertainty))


def signal_of(clusters: Flat, planes: Sequence[Intercepts]) -> Array:
    """Return for each cluster whether it is on a track, or in a plane that no track crosses."""
    signal = np.zeros(len(clusters), bool)
    for intercepts in planes:
        signal[intercepts.cluster[intercepts.cluster >= 0]] = True
        if not len(intercepts.cluster):
            signal |= clusters["plane"] == intercepts.plane
    return signal


def telescope_reference(
    telescope: AlignedTelescope,
    clusters: Flat,
    candidates: TrackCandidates,
    planes: Sequence[Intercepts],
) -> TrackReference:
    """Return the reference from a telescope's tracks, which are refitted as positions change."""
    model = telescope.model
    return dataclasses.replace(
        intercept_reference(clusters, model.setup, planes),
        fit=_TrackRefit(telescope, clusters, candidates),
        fitted_planes=with_role(model.setup, "telescope"),
        parallel=[(axis, plane) for plane, axis in np.argwhere(moire_amplitudes(model)).tolist()],
    )


@dataclass(frozen=True)
class _TrackRefit:
    """Fits the same tracks again. The devices under test keep their clusters."""

    telescope: AlignedTelescope
    clusters: Flat
    tracks: TrackCandidates

    def __call__(self, positions: Array, variances: Array, final: bool) -> Predictions:
        placed = Flat(self.clusters.replace(x=positions[0], y=positions[1]))
        model = self.telescope.model
        index = self.tracks.clusters
        if not final:
            known = np.where(np.isnan(variances.T), self._measured, variances.T)
            return self._predictions(model, index, model.hits(placed, index, known))
        x_err, y_err = np.sqrt(variances)
        placed = Flat(placed.replace(x_err=x_err, y_err=y_err))
        refined = refine(self.telescope, placed, self.tracks)
        index = index[:, stations_of(model.layout, refined.model.layout.plane)]
        model = refined.model
        hits = model.hits(placed, index)
        commonest = patterns_of(model.layout, hits.position)[0][0]

        def accuracy(view: View) -> float:
            row = station_of(model.layout, view[1]), view[0]
            return math.hypot(*pointing_uncertainty(refined.resolutions, commonest, *row))

        return dataclasses.replace(self._predictions(model, index, hits), accuracy=accuracy)

    @cached_property
    def _measured(self) -> Array:
        return self.telescope.model.variances(self.clusters)

    def _predictions(self, model: TrackModel, index: Array, hits: TrackHits) -> Predictions:
        fitted = fit_tracks(model.layout, model.kinks, hits)
        # Stations without a cluster write into a spare place at the end.
        position, variance = np.full((2, 2, len(self.clusters) + 1), np.nan)
        for axis in range(2):
            position[axis, index] = fitted.predicted[..., axis]
            variance[axis, index] = fitted.variance[..., axis]
        return Predictions(position[:, :-1], np.sqrt(variance[:, :-1]))
