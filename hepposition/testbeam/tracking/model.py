"""The track model: what is measured of a telescope so that its tracks can be found and fitted."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.tracking import hit_classes
from hepposition.testbeam.tracking.association import associate
from hepposition.testbeam.tracking.background import StrayBackground, measure_background
from hepposition.testbeam.tracking.batches import FitArrays
from hepposition.testbeam.tracking.error_model import ErrorModel
from hepposition.testbeam.tracking.finding import SearchWindows, TrackCandidates, search_clusters
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks
from hepposition.testbeam.tracking.layout import TelescopeLayout, layout_of, stations_of
from hepposition.testbeam.tracking.likelihood import LikelihoodFit
from hepposition.testbeam.tracking.moments import width_of
from hepposition.testbeam.tracking.resolutions import initial_error_model
from hepposition.testbeam.tracking.responses import groups_of_hits
from hepposition.testbeam.widths import RMS_CUT

# However good a plane is, its window must hold a cluster that one more pixel has moved. This
# variance is in pitches².
_LEAST_WINDOW_VARIANCE = 1 / 24
# The second search, for hard scatters, widens the windows by up to this factor.
_LARGEST_RETRY_FACTOR = 4.0
# No more than this share of those windows may contain a cluster that is on no track.
_STRAY_CHANCE = 0.02


class FittedTracks(NamedTuple):
    """Fitted tracks. `candidates.clusters` and `hits` now include the devices under test."""

    candidates: TrackCandidates
    hits: TrackHits
    fit: FitArrays


@dataclass(frozen=True)
class TrackModel:
    """The aligned set-up, with the measured properties of hits, scattering and beam.

    Attributes
    ----------
    error_model
        Its scales are the measured resolutions and scattering.
    factors
        `[station, axis, class]`: the variance of a class of hits over that of its plane. It is NaN
        where it was not measured.
    slope, divergence
        `[direction]`: the mean and the rms of the tracks' slopes in the beam's frame.
    typical_charge
        `[station]`: the charge of a typical cluster.
    background, retry_factor
        See `SearchWindows`.
    likelihood
        What corrects the least-squares fit, if `tracking.fit` asks for it. It is measured last.
    """

    setup: Setup
    error_model: ErrorModel
    factors: Array
    slope: Array
    divergence: Array
    typical_charge: Array
    background: StrayBackground
    retry_factor: float = 1.0
    likelihood: LikelihoodFit | None = None

    @property
    def layout(self) -> TelescopeLayout:
        return self.error_model.layout

    @property
    def kinks(self) -> Array:
        """`[node]`: the variance of the scattering angle, in rad²."""
        return self.error_model.kink_variances

    @property
    def min_layers(self) -> int:
        """The fewest layers on a track. By default four layers may miss one, and six two."""
        layers = self.layout.layer_count
        default = layers - min((layers - 2) // 2, 2)
        return min(self.setup.tracking.min_planes or default, layers)

    @property
    def windows(self) -> SearchWindows:
        """What the track finder expects of a track."""
        least = _LEAST_WINDOW_VARIANCE * self.layout.pitch**2
        return SearchWindows(
            hits=np.maximum(self.error_model.hit_scale**2, least),
            kinks=self.kinks,
            slope=self.slope,
            divergence=self.divergence,
            typical_charge=self.typical_charge,
            width=self.setup.tracking.window,
            retry_factor=self.retry_factor,
            most_missing=self.layout.layer_count - self.min_layers,
            background=self.background,
        )

    def placed(self, setup: Setup) -> TrackModel:
        """Return the model with the planes where this set-up has them."""
        layout = layout_of(setup)
        # An alignment along z can change the planes' order.
        order = stations_of(self.layout, layout.plane)
        old = self.error_model
        error_model = initial_error_model(setup, layout, old.hit_scale[order], old.angle)
        if np.array_equal(layout.node_plane, self.layout.node_plane):
            error_model = dataclasses.replace(error_model, shares=old.shares)
        return dataclasses.replace(
            self,
            setup=setup,
            error_model=error_model,
            factors=self.factors[order],
            typical_charge=self.typical_charge[order],
            background=self.background.of_stations(order),
        )

    def variances(self, clusters: Flat) -> Array:
        """Return `[cluster, axis]`: each hit's variance in µm².

        A class that was not measured gets its plane's variance, or the estimator's if larger.
        """
        variances = np.empty((2, len(clusters)))
        for axis, out in enumerate(variances):
            of_plane = self.error_model.hit_scale[:, axis, None] ** 2
            is_unmeasured = np.isnan(self.factors[:, axis])
            of_class = np.where(is_unmeasured, of_plane, of_plane * self.factors[:, axis])
            classes = hit_classes.classify(clusters, axis, self.layout, self.typical_charge)
            of_class.take(classes, out=out, mode="clip")
            stated = hit_classes.stated_uncertainties(clusters, axis)
            if stated is not None and is_unmeasured.any():
                np.fmax(out, stated**2, out=out, where=is_unmeasured.take(classes))
        return variances.T

    def hits(self, clusters: Flat, index: Array, variances: Array | None = None) -> TrackHits:
        """Return the hits of tracks that have the clusters `index[track, station]`."""
        if variances is None:
            variances = self.variances(clusters)
        by_station = np.ascontiguousarray(index.T)
        position, variance = np.empty((2, len(by_station), 2, len(index)))
        for axis, name in enumerate(DIRECTIONS):
            for values, out in ((clusters[name], position), (variances[:, axis], variance)):
                _gather(np.ascontiguousarray(values, np.float64), by_station, axis, out)
        return TrackHits(np.moveaxis(position, -1, 0), np.moveaxis(variance, -1, 0))

    def fit_and_match(self, clusters: Flat, tracks: TrackCandidates) -> FittedTracks:
        """Fit the tracks with the clusters' `x` and `y`, and match the devices under test."""
        layout = self.layout
        index = tracks.clusters.copy("F")
        variances = self.variances(clusters)
        hits = self.hits(clusters, index, variances)
        fit = fit_tracks(layout, self.kinks, hits)
        if self.likelihood is not None:
            groups = groups_of_hits(clusters, self.setup, index)
            fit = self.likelihood.corrected(layout, self.kinks, hits, groups, fit)
        is_dut = [self.setup.planes[plane].role == "dut" for plane in layout.plane]
        for dut in np.flatnonzero(is_dut).tolist():
            index[:, dut] = self.match(
                clusters, dut, tracks.offsets, fit.predicted[:, dut], fit.variance[:, dut]
            )
            dut_hits = self.hits(clusters, index[:, dut, None], variances)
            hits.position[:, dut] = dut_hits.position[:, 0]
            hits.variance[:, dut] = dut_hits.variance[:, 0]
        return FittedTracks(tracks._replace(clusters=index), hits, fit)

    def match(
        self, clusters: Flat, station: int, offsets: Array, predicted: Array, variance: Array
    ) -> Array:
        """Return each track's cluster in this station, or -1."""
        return associate(
            clusters,
            int(self.layout.plane[station]),
            offsets,
            predicted,
            variance,
            self.layout.pitch[station],
            self.typical_charge[station],
            self.setup.tracking.window,
        )

    def with_beam(self, fitted: FitArrays) -> TrackModel:
        """Return the model with the mean and the rms of these tracks' slopes."""
        slopes = fitted.line[:, 2:].T
        centre = np.median(slopes, axis=1)
        # The widths are taken in µrad, because `width_of` has a floor that suits µm.
        divergence = width_of(1e6 * (slopes - centre[:, None])) / 1e6
        return dataclasses.replace(self, slope=centre, divergence=divergence)

    def with_background(self, clusters: Flat, tracks: TrackCandidates) -> TrackModel:
        """Return the model with the densities of these tracks, and of the clusters beside them."""
        background = background_of(self.setup, self.layout, clusters, self.typical_charge, tracks)
        return dataclasses.replace(self, background=background)

    def with_occupancy(self, clusters: Flat, fitted_tracks: FittedTracks) -> TrackModel:
        """Return the model with the largest `retry_factor` that the stray clusters allow."""
        layout = self.layout
        has_hit = (fitted_tracks.candidates.clusters >= 0) & layout.in_telescope
        on_complete_tracks = has_hit[has_hit.sum(axis=1) >= layout.layer_count].sum(axis=0)
        events = np.count_nonzero(np.diff(clusters.offsets))
        factor = _LARGEST_RETRY_FACTOR
        for station in np.flatnonzero(layout.telescope_axes.any(axis=1)).tolist():
            in_plane = clusters["plane"] == layout.plane[station]
            strays_per_event = (in_plane.sum() - on_complete_tracks[station]) / events
            spot = [clusters[name][in_plane].std() for name in DIRECTIONS] + layout.pitch[station]
            pointing = np.median(fitted_tracks.fit.variance[:, station], axis=0)
            window = self.setup.tracking.window * np.sqrt(pointing + self.windows.hits[station])
            # Two points of one Gaussian are within ±w of each other with the chance w / (σ √π).
            axes = layout.measures[station]
            chance = strays_per_event * np.prod((window / spot / np.sqrt(np.pi))[axes])
            factor = min(factor, (_STRAY_CHANCE / max(chance, 1e-12)) ** (1 / axes.sum()))
        return dataclasses.replace(self, retry_factor=max(factor, 1.0))

    def with_classes(self, clusters: Flat, fitted_tracks: FittedTracks) -> TrackModel:
        """Return the model with each class's variance measured, and with the DUTs' widths.

        A telescope plane with a given resolution keeps the estimator's uncertainties, scaled to it.
        """
        layout = self.layout
        scale = self.error_model.hit_scale.copy()
        factors = np.full(self.factors.shape, np.nan)
        for axis, name in enumerate(DIRECTIONS):
            all_classes = hit_classes.classify(clusters, axis, layout, self.typical_charge)
            stated = hit_classes.stated_uncertainties(clusters, axis)
            for station in np.flatnonzero(layout.measures[:, axis]).tolist():
                core = _core_residuals(clusters, fitted_tracks, station, axis)
                if core is None:
                    continue
                if not layout.in_telescope[station]:
                    least = hit_classes.LEAST_VARIANCE_SHARE * core.width**2
                    scale[station, axis] = np.sqrt(max(core.excess.mean(), least))
                classes = all_classes[core.clusters] - station * hit_classes.CLASSES
                uncertainties = None if stated is None else stated[core.clusters]
                by_class = hit_classes.expected_factors(classes, uncertainties)
                given = getattr(self.setup.planes[layout.plane[station]], f"resolution_{name}")
                if not (given and layout.in_telescope[station]):
                    by_class = hit_classes.measured_factors(
                        classes, core.excess, by_class, scale[station, axis], core.width
                    )
                factors[station, axis] = by_class
        error_model = dataclasses.replace(self.error_model, hit_scale=scale)
        return dataclasses.replace(self, error_model=error_model, factors=factors)


def background_of(
    setup: Setup,
    layout: TelescopeLayout,
    clusters: Flat,
    typical_charge: Array,
    tracks: TrackCandidates | None = None,
) -> StrayBackground:
    """Return the densities of tracks and strays. Without `tracks`, they are a first guess."""
    size = layout.pitch * [setup.sensor_of(plane).shape for plane in layout.plane.tolist()]
    searched = search_clusters(clusters, layout, typical_charge)
    if tracks is None:
        return measure_background(searched, layout, size, None)
    # Nothing is known of the clusters in a flooded event.
    searched.station[np.repeat(tracks.flooded, np.diff(clusters.offsets))] = -1
    members = np.where(layout.in_telescope, tracks.clusters, -1)
    return measure_background(searched, layout, size, members)


class _CoreResiduals(NamedTuple):
    """The hits within `RMS_CUT` times the residuals' `width`, which is in µm.

    `clusters` has their indices, and `excess` their squared residuals less the track's variance.
    """

    clusters: Array
    excess: Array
    width: float


def _core_residuals(
    clusters: Flat, fitted_tracks: FittedTracks, station: int, axis: int
) -> _CoreResiduals | None:
    """Return a station's unbiased residuals without outliers, or None if they are too few."""
    tracks = np.flatnonzero(fitted_tracks.candidates.clusters[:, station] >= 0)
    if len(tracks) < hit_classes.MIN_HITS:
        return None
    index = fitted_tracks.candidates.clusters[tracks, station]
    pointing = fitted_tracks.fit.variance[tracks, station, axis]
    residual = (
        clusters[DIRECTIONS[axis]][index] - fitted_tracks.fit.predicted[tracks, station, axis]
    )
    residual -= np.median(residual)
    width = float(width_of(residual[None])[0])
    in_core = np.maximum(residual**2, pointing) < (RMS_CUT * width) ** 2
    if in_core.sum() < hit_classes.MIN_HITS:
        return None
    return _CoreResiduals(index[in_core], (residual**2 - pointing)[in_core], width)


@kernel(allocates=False)
def _gather(values: Array, index: Array, axis: int, out: Array) -> None:
    """Write `values[index[station, track]]` into `out[station, axis, track]`, and NaN for -1."""
    for station in range(len(index)):
        for track in range(index.shape[1]):
            k = index[station, track]
            out[station, axis, track] = values[k] if k >= 0 else np.nan
