"""The telescope method: tracks are found and fitted in the run's own planes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.usage import Step
from hepposition.events import Events
from hepposition.findings import Finding
from hepposition.testbeam.alignment.checks import check_alignment
from hepposition.testbeam.alignment.edges import EdgePlacement
from hepposition.testbeam.alignment.result import alignment_rows, constraints_of
from hepposition.testbeam.alignment.state import AlignedTelescope
from hepposition.testbeam.alignment.telescope import refine
from hepposition.testbeam.dut.intercepts import Intercepts, intercepts_of
from hepposition.testbeam.dut.track_sums import TrackSums, track_sums
from hepposition.testbeam.dut.tracks import TelescopeFigures
from hepposition.testbeam.methods.reference import (
    at_centre_of_gravity,
    signal_of,
    telescope_reference,
)
from hepposition.testbeam.protocol import TrackClusters
from hepposition.testbeam.tracking import estimates, fit_checks, likelihood_gain
from hepposition.testbeam.tracking.ambiguity import check_hidden_ghosts, selects_tracks
from hepposition.testbeam.tracking.companions import has_companion
from hepposition.testbeam.tracking.dut_resolution import (
    PlainResiduals,
    plain_residuals,
    resolution_beside,
)
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.estimates import QuotedResolution, if_determined
from hepposition.testbeam.tracking.finding import TrackCandidates
from hepposition.testbeam.tracking.layout import station_of
from hepposition.testbeam.tracking.model import FittedTracks
from hepposition.testbeam.tracking.moments import WrongMatches
from hepposition.testbeam.tracking.records import track_records
from hepposition.testbeam.tracking.reference import TrackReference
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS, patterns_of
from hepposition.testbeam.tracking.validity import (
    check_extrapolation,
    check_independence,
    moire_amplitudes,
)


@dataclass(frozen=True)
class TelescopeMethod:
    """A `Method` that finds and fits tracks in the planes of a telescope.

    Attributes
    ----------
    finder
        The telescope as it is aligned on the centre of gravity. It finds the track candidates.
    fitters
        For each estimator, the telescope with the alignment and weights that its positions give.
    """

    finder: AlignedTelescope
    fitters: tuple[AlignedTelescope, ...] = ()
    needs_uncertainties = True
    steps = Step.TRACK_FINDING | Step.TRACK_MATCHING

    @property
    def setup(self) -> Setup:
        return self.finder.model.setup

    def find(self, events: Events, clusters: Flat) -> TelescopeTracks:
        clusters = at_centre_of_gravity(clusters)
        return TelescopeTracks(self, self.finder, clusters, self.finder.find(clusters))


@dataclass(frozen=True)
class TelescopeTracks:
    """The track `candidates` of one chunk, which `telescope` fits, as `TracksWithIntercepts`."""

    method: TelescopeMethod
    telescope: AlignedTelescope
    clusters: Flat
    candidates: TrackCandidates
    _plain: dict[int, dict[int, PlainResiduals]] = field(default_factory=dict)

    @property
    def setup(self) -> Setup:
        return self.telescope.model.setup

    @cached_property
    def fitted_tracks(self) -> FittedTracks:
        """The fit of each candidate, with the clusters that it matches in the DUTs."""
        layout = self.method.finder.model.layout
        return self.telescope.fit_and_match(self.clusters, self.candidates, layout)

    @cached_property
    def intercepts(self) -> list[Intercepts]:
        model = self.telescope.model
        companions = has_companion(self.clusters, model.layout, self.candidates)
        return intercepts_of(model, self.fitted_tracks, companions)

    def track_clusters(self) -> TrackClusters:
        clusters = np.array([each.cluster for each in self.intercepts])
        return TrackClusters(self.candidates.event, clusters)

    def signal(self) -> Array:
        return signal_of(self.clusters, self.intercepts)

    def reference(self) -> TrackReference:
        return telescope_reference(
            self.telescope, self.clusters, self.fitted_tracks.candidates, self.intercepts
        )

    def with_positions(self, clusters: Flat, estimator: int) -> TelescopeTracks:
        fitter = self.method.fitters[estimator] if self.method.fitters else self.telescope
        return TelescopeTracks(self.method, fitter, clusters, self.candidates)

    def refined(self, positions: Iterable[Flat]) -> TelescopeTracks:
        finder = self.method.finder
        fitters = tuple(self._fitter(clusters) for clusters in positions)
        method = TelescopeMethod(finder, fitters)
        return TelescopeTracks(method, finder, self.clusters, self.candidates)

    def _fitter(self, clusters: Flat) -> AlignedTelescope:
        """Return the telescope that fits the tracks to these positions, as `tracking.fit` says."""
        finder = self.method.finder
        fitter = refine(finder, clusters, self.candidates)
        if self.setup.tracking.fit == "least-squares":
            return fitter
        tracks = fitter.fit_and_match(clusters, self.candidates, finder.model.layout)
        model = likelihood_gain.with_likelihood_fit(fitter.model, clusters, tracks)
        return replace(fitter, model=model)

    def sums(self) -> TrackSums:
        return track_sums(self.fitted_tracks)

    def track_columns(self) -> dict[str, Array]:
        records = Flat(track_records(self.telescope.model, self.fitted_tracks))
        return {name: records[name] for name in records.fields}

    def edge_uncertainty(self, plane: int) -> float:
        return self.telescope.edges.get(plane, EdgePlacement()).offset_uncertainty

    def has_efficiency(self, plane: int) -> bool:
        return self.is_aligned(plane) and not selects_tracks(self.telescope.model.layout, plane)

    def is_aligned(self, plane: int) -> bool:
        return self.setup.planes[plane].role == "telescope" or plane in self.telescope.aligned

    def moire(self, plane: int, axis: int) -> float:
        return float(moire_amplitudes(self.telescope.model)[plane, axis])

    def _station(self, plane: int) -> int:
        return station_of(self.telescope.model.layout, plane)

    @cached_property
    def _quoted(self) -> dict[tuple[int, int], QuotedResolution]:
        return estimates.telescope_resolutions(self.telescope.resolutions)

    @cached_property
    def _commonest(self) -> Array:
        return patterns_of(self.telescope.model.layout, self.fitted_tracks.hits.position)[0][0]

    def resolution(
        self, plane: int, axis: int, tracks: Array, wrong: WrongMatches | None
    ) -> QuotedResolution:
        fit = self.telescope.resolutions
        station = self._station(plane)
        if self.setup.planes[plane].role == "telescope":
            return self._quoted[station, axis]
        if plane not in self._plain:
            positions = self.fitted_tracks.hits.position
            self._plain[plane] = plain_residuals(fit, positions, station)
        plain = self._plain[plane].get(axis)
        if plane not in self.telescope.aligned or plain is None:
            return QuotedResolution(None, None)
        residuals = plain.residuals[np.isin(plain.tracks, tracks, kind="table")]
        if len(residuals) < MIN_TRACKS:
            return QuotedResolution(None, None)
        selected = plain._replace(residuals=residuals)
        found = resolution_beside(fit, station, axis, selected, wrong)
        return estimates.quoted_if_determined(found, "tracks")

    def pointing(self, plane: int, axis: int, stated: float) -> Estimate | None:
        fit = self.telescope.resolutions
        station = self._station(plane)
        error, systematic = estimates.pointing_uncertainty(fit, self._commonest, station, axis)
        pointing = Estimate(stated, stated * error, stated * systematic)
        likelihood = self.telescope.model.likelihood
        pointing = likelihood_gain.with_gain_uncertainty(pointing, likelihood, station, axis)
        return if_determined(pointing)

    @cached_property
    def _scattering(self) -> tuple[Estimate | None, Estimate | None]:
        fit = self.telescope.resolutions
        angle = None if fit.assumptions.takes_highland else if_determined(fit.angle())
        return angle, angle and estimates.scattering_scale(fit, angle)

    def figures(self) -> TelescopeFigures:
        angle, scale = self._scattering
        return TelescopeFigures(
            alignment_rows(self.setup, self.telescope.uncertainties),
            tuple(constraints_of(self.telescope)),
            angle and Estimate(*np.degrees(angle).tolist()),
            scale,
            self.method.finder.fake_share(self.clusters, self.candidates),
        )

    def findings(self) -> Iterator[Finding]:
        yield from check_alignment(self.telescope, self.fitted_tracks)
        yield from check_hidden_ghosts(self.candidates)
        yield from check_extrapolation(self.telescope.model)
        yield from likelihood_gain.report_gain(self.telescope.model)
        yield from check_independence(self.telescope.model, self.fitted_tracks.hits.position)
        yield from fit_checks.check_fit(self.setup, self.telescope.resolutions, self._scattering[1])
        if self._scattering[0] is None:
            yield from fit_checks.explain_missing_angle(self.telescope.resolutions)
