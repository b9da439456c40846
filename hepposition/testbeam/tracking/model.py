"""What is measured of a telescope so that its tracks can be found, fitted and followed."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.tracking.association import associate
from hepposition.testbeam.tracking.batches import FitArrays
from hepposition.testbeam.tracking.error_model import ErrorModel
from hepposition.testbeam.tracking.finding import SearchWindows, TrackCandidates
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks
from hepposition.testbeam.tracking.layout import TelescopeLayout, layout_of, stations_of
from hepposition.testbeam.tracking.materials import materials_of
from hepposition.testbeam.tracking.moments import width_of
from hepposition.testbeam.tracking.resolutions import kinks_of
from hepposition.testbeam.widths import RMS_CUT

# Hits are weighted by class. One without an uncertainty of its own has its projected size up to 4,
# and whether it has this many typical charges, as a δ-electron gives.
_SIZES, _LARGE_CHARGE = 4, 2.0
# The others have their uncertainty, in half octaves from 1/256 of the pitch to 4 pitches.
_STEPS, _FINEST = 20, 1 / 256
CLASSES = 2 * _SIZES + _STEPS
# No class gets less than this share of its expected variance, nor is any judged by fewer hits.
_LEAST_SHARE, _FEWEST = 0.1, 30
# However good a plane is, its window must hold a cluster that one more pixel has moved.
_LEAST_WINDOW_VARIANCE = 1 / 24
# Windows are widened for hard scatters by up to this factor, as long as no more than this share of
# them hold a stray cluster.
_WIDEST, _STRAY_CHANCE = 4.0, 0.02


class FittedTracks(NamedTuple):
    """Fitted tracks, with the clusters of the devices under test among `candidates.clusters`.

    `near[track, station]` says whether a device under test has any cluster in the track's window.
    """

    candidates: TrackCandidates
    hits: TrackHits
    fit: FitArrays
    near: Array


@dataclass(frozen=True)
class TrackModel:
    """The aligned set-up, and what hits, scattering and beam are like.

    Attributes
    ----------
    components
        Its scales are the measured resolutions and scattering.
    factors
        `[station, axis, class]`: a hit's variance over that of its plane; NaN where not measured.
    slope, divergence
        `[direction]`: the mean and rms of the tracks' slopes in the beam's frame.
    typical_charge
        `[station]`.
    wider
        See `SearchWindows`.
    """

    setup: Setup
    error_model: ErrorModel
    factors: Array
    slope: Array
    divergence: Array
    typical_charge: Array
    retry_factor: float = 1.0

    @property
    def layout(self) -> TelescopeLayout:
        return self.error_model.layout

    @property
    def kinks(self) -> Array:
        """Each node's variance of the scattering angle, in rad²."""
        return kinks_of(self.error_model)

    @property
    def min_layers(self) -> int:
        """The fewest layers on a track."""
        layers = int(self.layout.layer.max()) + 1
        return min(self.setup.tracking.min_planes or layers - min((layers - 2) // 2, 2), layers)

    @property
    def windows(self) -> SearchWindows:
        """What the track finding expects."""
        least = _LEAST_WINDOW_VARIANCE * self.layout.pitch**2
        return SearchWindows(
            np.maximum(self.error_model.hit_scale**2, least),
            self.kinks,
            self.slope,
            self.divergence,
            self.typical_charge,
            self.setup.tracking.window,
            self.retry_factor,
            int(self.layout.layer.max()) + 1 - self.min_layers,
        )

    def placed(self, setup: Setup) -> TrackModel:
        """Return the model with the planes where this set-up has them."""
        layout, old = layout_of(setup), self.layout
        order = stations_of(old, layout.plane)
        materials, shares = materials_of(setup, layout), self.error_model.shares
        same = np.array_equal(layout.node_plane, old.node_plane)
        error_model = ErrorModel(
            layout,
            materials,
            self.error_model.hit_scale[order],
            self.error_model.angle,
            shares if same else materials.shares,
        )
        return dataclasses.replace(
            self,
            setup=setup,
            error_model=error_model,
            factors=self.factors[order],
            typical_charge=self.typical_charge[order],
        )

    def variances(self, clusters: Flat) -> Array:
        """Return `[cluster, axis]`: each hit's own variance in µm²."""
        plain, found = self.error_model.hit_scale**2, np.empty((2, len(clusters)))
        for axis in range(2):
            cell, own = self._classes(clusters, axis)
            table = plain[:, axis, None] * self.factors[:, axis]
            unmeasured = np.isnan(table)
            np.where(unmeasured, plain[:, axis, None], table).take(
                cell, out=found[axis], mode="clip"
            )
            if own is not None and unmeasured.any():
                np.fmax(found[axis], own**2 * unmeasured.take(cell), out=found[axis])
        return found.T

    def _classes(self, clusters: Flat, axis: int) -> tuple[Array, Array | None]:
        """Return each cluster's station · `CLASSES` + class, and the estimator's uncertainties."""
        name, station = DIRECTIONS[axis], np.argsort(self.layout.plane)
        own = (
            clusters.typed(f"{name}_err", np.float32) if f"{name}_err" in clusters.fields else None
        )
        cell = np.empty(len(clusters), np.int64)
        _classify(
            clusters.typed("plane", np.int16),
            clusters.typed(f"size_{name}", np.int32),
            clusters.typed("charge", np.float64),
            np.zeros(len(clusters), np.float32) if own is None else own,
            CLASSES * station,
            _LARGE_CHARGE * self.typical_charge[station].astype(np.float64),
            1 / (_FINEST * self.layout.pitch[station, axis]),
            cell,
        )
        return cell, own

    def hits(self, clusters: Flat, index: Array, variances: Array | None = None) -> TrackHits:
        """Return the hits of tracks that have the clusters `index[track, station]`."""
        variances = self.variances(clusters) if variances is None else variances
        found, index = np.empty((2, index.shape[1], 2, len(index))), np.ascontiguousarray(index.T)
        for axis, name in enumerate(DIRECTIONS):
            for out, values in zip(found, (clusters[name], variances[:, axis]), strict=True):
                _gather(np.ascontiguousarray(values, np.float64), index, axis, out)
        return TrackHits(*np.moveaxis(found, -1, 1))

    def fit_and_match(self, clusters: Flat, tracks: TrackCandidates) -> FittedTracks:
        """Fit the tracks with the clusters' `x` and `y`, and match the devices under test."""
        layout, index, variances = self.layout, tracks.clusters.copy("F"), self.variances(clusters)
        hits = self.hits(clusters, index, variances)
        fitted, near = fit_tracks(layout, self.kinks, hits), index >= 0
        for station in np.flatnonzero((layout.layer < 0) & layout.measures.any(axis=1)).tolist():
            predicted, variance = fitted.predicted[:, station], fitted.variance[:, station]
            index[:, station], near[:, station] = self.match(
                clusters, station, tracks.offsets, predicted, variance
            )
            own = slice(station, station + 1)
            hits.position[:, own], hits.variance[:, own] = self.hits(
                clusters, index[:, own], variances
            )
        return FittedTracks(tracks._replace(clusters=index), hits, fitted, near)

    def match(
        self, clusters: Flat, station: int, offsets: Array, predicted: Array, variance: Array
    ) -> tuple[Array, Array]:
        """Return `associate` for a station."""
        plane, pitch = int(self.layout.plane[station]), self.layout.pitch[station]
        charge, width = self.typical_charge[station], self.setup.tracking.window
        return associate(clusters, plane, offsets, predicted, variance, pitch, charge, width)

    def with_beam(self, fitted: FitArrays) -> TrackModel:
        """Return the model with the slopes that these tracks have."""
        slopes = fitted.line[:, 2:].T
        mean = np.median(slopes, axis=1)
        return dataclasses.replace(
            self, slope=mean, divergence=width_of(1e6 * (slopes - mean[:, None])) / 1e6
        )

    def with_occupancy(self, clusters: Flat, fitted_tracks: FittedTracks) -> TrackModel:
        """Return the model with its wider windows as wide as the stray clusters allow."""
        layout, index, factors = self.layout, fitted_tracks.candidates.clusters, [_WIDEST]
        whole = index[((index >= 0) & (layout.layer >= 0)).sum(axis=1) > layout.layer.max()]
        for station in np.flatnonzero((layout.layer >= 0) & layout.measures.any(axis=1)).tolist():
            own, axes = clusters["plane"] == layout.plane[station], layout.measures[station]
            strays = (own.sum() - np.sum(whole[:, station] >= 0)) / np.count_nonzero(
                np.diff(clusters.offsets)
            )
            spread = (
                np.array([clusters[name][own].std() for name in DIRECTIONS]) + layout.pitch[station]
            )
            window = self.setup.tracking.window * np.sqrt(
                np.median(fitted_tracks.fit.variance[:, station], axis=0)
                + self.windows.hits[station]
            )
            # Two points of one Gaussian are within ±w of each other with the chance w / (σ √π).
            chance = strays * np.prod((window / spread / np.sqrt(np.pi))[axes])
            factors.append((_STRAY_CHANCE / max(chance, 1e-12)) ** (1 / axes.sum()))
        return dataclasses.replace(self, retry_factor=max(min(factors), 1.0))

    def with_classes(self, clusters: Flat, fitted_tracks: FittedTracks) -> TrackModel:
        """Return the model with each class's variance measured, and with the DUTs' widths.

        A track's own error is the same for all classes. So where their unbiased residuals differ,
        their hits do. A difference counts as far as it is significant. A plane with a given
        resolution keeps the estimator's uncertainties, scaled to it.
        """
        layout, scale = self.layout, self.error_model.hit_scale.copy()
        factors = np.full(self.factors.shape, np.nan)
        for axis, name in enumerate(DIRECTIONS):
            cells, own = self._classes(clusters, axis)
            for at in np.flatnonzero(layout.measures[:, axis]):
                tracks = np.flatnonzero(fitted_tracks.candidates.clusters[:, at] >= 0)
                if len(tracks) < _FEWEST:
                    continue
                index, pointing = (
                    fitted_tracks.candidates.clusters[tracks, at],
                    fitted_tracks.fit.variance[tracks, at, axis],
                )
                residual = clusters[name][index] - fitted_tracks.fit.predicted[tracks, at, axis]
                residual -= np.median(residual)
                width = float(width_of(residual[None])[0])
                core = np.maximum(residual**2, pointing) < (RMS_CUT * width) ** 2
                if core.sum() < _FEWEST:
                    continue
                kind, excess = cells[index[core]] - at * CLASSES, (residual**2 - pointing)[core]
                if layout.layer[at] < 0:
                    scale[at, axis] = np.sqrt(max(excess.mean(), _LEAST_SHARE * width**2))
                counts = np.bincount(kind, minlength=CLASSES)
                stated = (
                    np.ones(len(kind)) if own is None else own[index][core].astype(np.float64) ** 2
                )
                stated = np.where(
                    stated > 0, stated, np.mean(stated[stated > 0]) if (stated > 0).any() else 1
                )
                means = [
                    np.bincount(kind, v, CLASSES) / counts.clip(1)
                    for v in (stated, excess, excess**2)
                ]
                expected = means[0] / stated.mean()
                seen = 1 + (means[1] - excess.mean()) / scale[at, axis] ** 2
                doubt = (
                    np.maximum(means[2] - means[1] ** 2, width**4)
                    / counts.clip(1)
                    / scale[at, axis] ** 4
                )
                trust = (1 - 4 * doubt / ((seen - expected) ** 2).clip(1e-12)).clip(0) * (
                    counts >= _FEWEST
                )
                is_given = layout.layer[at] >= 0 and getattr(
                    self.setup.planes[layout.plane[at]], f"resolution_{name}"
                )
                found = expected + (not is_given) * trust * (seen - expected)
                factors[at, axis] = np.where(
                    counts > 0, np.maximum(found, _LEAST_SHARE * expected), np.nan
                )
        error_model = dataclasses.replace(self.error_model, hit_scale=scale)
        return dataclasses.replace(self, error_model=error_model, factors=factors)


@kernel(allocates=False)
def _classify(
    plane: Array,
    size: Array,
    charge: Array,
    uncertainty: Array,
    first: Array,
    large: Array,
    scale: Array,
    cell: Array,
) -> None:
    """Write `first[plane]` + class. The half octave is the binary exponent of the square."""
    for k in range(len(plane)):
        p = np.uint16(plane[k])
        exponent = (np.float64((uncertainty[k] * scale[p]) ** 2).view(np.int64) >> 52) - 1023
        stated = 2 * _SIZES + min(max(int(exponent), 0), _STEPS - 1)
        by_size = min(size[k], _SIZES) - 1 + _SIZES * (charge[k] > large[p])
        cell[k] = first[p] + (stated if uncertainty[k] > 0 else by_size)


@kernel(allocates=False)
def _gather(values: Array, index: Array, axis: int, out: Array) -> None:
    """Write `values[index[station, track]]` into `out[station, axis, track]`, and NaN for -1."""
    for station in range(len(index)):
        for track in range(index.shape[1]):
            k = index[station, track]
            out[station, axis, track] = values[k] if k >= 0 else np.nan
