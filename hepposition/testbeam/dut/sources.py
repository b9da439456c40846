"""Where a chunk's tracks come from: the protocols, and the telescope that follows them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.events import Events
from hepposition.findings import Finding
from hepposition.testbeam.alignment.checks import check_alignment
from hepposition.testbeam.alignment.result import alignment_rows, constraints_of
from hepposition.testbeam.alignment.state import AlignedTelescope
from hepposition.testbeam.alignment.telescope import refine
from hepposition.testbeam.dut.crossings import Intercepts, crossings_of
from hepposition.testbeam.dut.summary import Deconvolution
from hepposition.testbeam.dut.sums import Sums, track_sums
from hepposition.testbeam.tracking import estimates, fit_checks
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
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS, patterns_of
from hepposition.testbeam.tracking.validity import (
    check_extrapolation,
    check_independence,
    moire_amplitudes,
)


class Tracked(Deconvolution, Protocol):
    """One chunk's tracks with one estimator's clusters. The sample's also give the figures."""

    @property
    def setup(self) -> Setup:
        """The aligned set-up."""

    @property
    def clusters(self) -> Flat:
        """The clusters with their positions."""

    @property
    def crossings(self) -> list[Intercepts]:
        """Those of each plane, in the order of `[[planes]]`."""

    def sums(self) -> Sums:
        """Return the counts of events and tracks, and the histograms of whole tracks."""

    def has_efficiency(self, plane: int) -> bool:
        """Return whether a track without a cluster in this plane would be known."""

    def moire(self, plane: int, axis: int) -> float:
        """Return the rms in µm by which the mean residual may vary with position in a sound run."""

    def figures(self) -> dict[str, Any]:
        """Return the attributes of `Analysis` that are about the tracks themselves."""

    def findings(self) -> Iterator[Finding]:
        """Report what limits those figures."""


class Tracker(Protocol):
    """What is fixed on the sample so that any chunk's tracks can be followed."""

    @property
    def setup(self) -> Setup:
        """The aligned set-up."""

    def find(self, events: Events, clusters: Flat) -> Any:
        """Return a chunk's tracks, which are the same for every estimator."""

    def fit_and_match(self, clusters: Flat, found: Any) -> Tracked:
        """Return those tracks with these clusters' `x` and `y`."""

    def refined(self, clusters: Flat, found: Any) -> Tracker:
        """Return the tracker for the estimator that has placed the sample's clusters."""


@dataclass(frozen=True)
class TelescopeTracker:
    """A `Tracker` whose `finder` rests on the centre of gravity, and `fitter` on an estimator."""

    finder: AlignedTelescope
    fitter: AlignedTelescope

    @property
    def setup(self) -> Setup:
        return self.fitter.model.setup

    def find(self, events: Events, clusters: Flat) -> TrackCandidates:
        return self.finder.find(clusters)

    def fit_and_match(self, clusters: Flat, found: TrackCandidates) -> TelescopeTracks:
        fitted_tracks = self.fitter.fit_and_match(clusters, found, self.finder.model.layout)
        return TelescopeTracks(self.fitter, clusters, fitted_tracks)

    def refined(self, clusters: Flat, found: TrackCandidates) -> TelescopeTracker:
        return TelescopeTracker(self.finder, refine(self.finder, clusters, found))


@dataclass(frozen=True)
class TelescopeTracks:
    """Tracks that were found and fitted in the telescope's planes, as `Tracked`."""

    telescope: AlignedTelescope
    clusters: Flat
    fitted_tracks: FittedTracks
    _plain: dict[int, dict[int, PlainResiduals]] = field(default_factory=dict)

    @property
    def setup(self) -> Setup:
        return self.telescope.model.setup

    @cached_property
    def crossings(self) -> list[Intercepts]:
        return crossings_of(self.telescope.model, self.fitted_tracks)

    def sums(self) -> Sums:
        return track_sums(self.fitted_tracks)

    def has_efficiency(self, plane: int) -> bool:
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

    def resolution(self, plane: int, axis: int, tracks: Array) -> QuotedResolution:
        fit, row = self.telescope.resolutions, (self._station(plane), axis)
        if self.setup.planes[plane].role == "telescope":
            return self._quoted[row]
        if plane not in self._plain:
            self._plain[plane] = plain_residuals(
                fit.error_model, self.fitted_tracks.hits.position, row[0]
            )
        if plane not in self.telescope.aligned or (plain := self._plain[plane].get(axis)) is None:
            return QuotedResolution(None, None)
        if (
            len(residuals := plain.residuals[np.isin(plain.tracks, tracks, kind="table")])
            < MIN_TRACKS
        ):
            return QuotedResolution(None, None)
        found = if_determined(resolution_beside(fit, *row, plain._replace(residuals=residuals)))
        return QuotedResolution(found, found and "tracks")

    def pointing(self, plane: int, axis: int, stated: float) -> Estimate | None:
        fit, station = self.telescope.resolutions, self._station(plane)
        error, systematic = estimates.pointing_uncertainty(fit, self._commonest, station, axis)
        return if_determined(Estimate(stated, stated * error, stated * systematic))

    @cached_property
    def _scattering(self) -> tuple[Estimate | None, Estimate | None]:
        fit = self.telescope.resolutions
        angle = None if fit.assumptions.takes_highland else if_determined(fit.angle())
        return angle, angle and estimates.scattering_scale(fit, angle)

    def figures(self) -> dict[str, Any]:
        found: dict[str, Any] = {
            "alignment": alignment_rows(self.setup, self.telescope.uncertainties),
            "constraints": tuple(constraints_of(self.telescope)),
        }
        angle, scale = self._scattering
        for name, values in (("angle", angle and np.degrees(angle).tolist()), ("scale", scale)):
            for ending, value in zip(("", "_error", "_systematic"), values or (), strict=False):
                found[f"scattering_{name}{ending}"] = value
        return found

    def findings(self) -> Iterator[Finding]:
        yield from check_alignment(self.telescope, self.fitted_tracks)
        yield from check_extrapolation(self.telescope.model)
        yield from check_independence(self.telescope.model, self.fitted_tracks.hits.position)
        yield from fit_checks.check_fit(self.setup, self.telescope.resolutions, self._scattering[1])
        if self._scattering[0] is None:
            yield from fit_checks.explain_missing_angle(self.telescope.resolutions)
