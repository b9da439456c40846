"""The clusters on tracks, as the reference of a calibration."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import with_role
from hepposition.reconstruction.reference import View
from hepposition.testbeam.alignment.state import AlignedTelescope
from hepposition.testbeam.alignment.telescope import reweighted
from hepposition.testbeam.dut.intercepts import POORER, Intercepts
from hepposition.testbeam.tracking.batches import PRIOR
from hepposition.testbeam.tracking.estimates import pointing_uncertainty
from hepposition.testbeam.tracking.finding import TrackCandidates
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks
from hepposition.testbeam.tracking.layout import station_of
from hepposition.testbeam.tracking.model import TrackModel
from hepposition.testbeam.tracking.reference import Predictions, TrackReference, ViewPredictions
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

    def refitter(self, placed: Flat, matched: Mapping[View, Array]) -> _QuickRefit:
        model = self.telescope.model
        index = self.tracks.clusters
        # Stations without a cluster write into a spare place at the end.
        track = np.empty(len(placed) + 1, np.int64)
        track[index] = np.arange(len(index))[:, None]
        is_needed = np.zeros(len(index), bool)
        for clusters in matched.values():
            is_needed[track[clusters]] = True
        row_of_track = np.cumsum(is_needed) - 1
        rows = {view: row_of_track[track[clusters]] for view, clusters in matched.items()}
        hits = model.hits(placed, index[is_needed], model.variances(self.clusters))
        return _QuickRefit(model, hits, rows)

    def remeasured(self, positions: Array, variances: Array) -> Predictions:
        x_err, y_err = np.sqrt(variances)
        placed = Flat(
            self.clusters.replace(x=positions[0], y=positions[1], x_err=x_err, y_err=y_err)
        )
        # An estimator's mean shift is 0, so the alignment holds.
        refined = self.telescope
        for fits in (1, 2):
            refined = reweighted(refined, placed, self.tracks, refined.model.layout, fits)
        model = refined.model
        hits = model.hits(placed, self.tracks.clusters)
        commonest = patterns_of(model.layout, hits.position)[0][0]

        def accuracy(view: View) -> float:
            row = station_of(model.layout, view[1]), view[0]
            return math.hypot(*pointing_uncertainty(refined.resolutions, commonest, *row))

        fitted = fit_tracks(model.layout, model.kinks, hits)
        # Stations without a cluster write into a spare place at the end.
        position, variance = np.full((2, 2, len(placed) + 1), np.nan)
        for axis in range(2):
            position[axis, self.tracks.clusters] = fitted.predicted[..., axis]
            variance[axis, self.tracks.clusters] = fitted.variance[..., axis]
        return Predictions(position[:, :-1], np.sqrt(variance[:, :-1]), accuracy)


@dataclass(frozen=True)
class _QuickRefit:
    """A `Refitter`. `rows` has the track in `hits` of each view's matched clusters."""

    model: TrackModel
    hits: TrackHits
    rows: Mapping[View, Array]

    def __call__(
        self, shifts: Mapping[View, Array], variances: Mapping[View, Array]
    ) -> dict[View, ViewPredictions]:
        hits = TrackHits(self.hits.position.copy("K"), self.hits.variance.copy("K"))
        for view, shift in shifts.items():
            self._column(hits.position, view)[self.rows[view]] += shift
            self._column(hits.variance, view)[self.rows[view]] = variances[view]
        fitted = fit_tracks(self.model.layout, self.model.kinks, hits)
        return {
            view: ViewPredictions(
                self._column(fitted.predicted, view)[rows],
                self._column(fitted.variance, view)[rows],
            )
            for view, rows in self.rows.items()
        }

    def _column(self, values: Array, view: View) -> Array:
        """Return one view's part of `values[track, station, axis]`, without a copy."""
        axis, plane = view
        return values[:, station_of(self.model.layout, plane), axis]
