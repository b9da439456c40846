"""Unbiased track predictions as the reference that estimators learn from and are judged by."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.grid import DIRECTIONS, Grid, in_pixel_of
from hepposition.reconstruction.reference import (
    LONG_CLUSTERS,
    MOST_RESIDUALS,
    OUTLIER_OF_TRACKS,
    REPEATED_ERRORS,
    ReferenceResiduals,
    Refit,
    View,
    Width,
    all_views,
    is_whole,
    thinned,
    without_in_pixel_mean,
)
from hepposition.testbeam.correlated_pixels import are_correlated, phases_of
from hepposition.testbeam.widths import reduced_rms, residual_histogram

# Two planes whose in-pixel positions have this correlation ρ repeat about ρ² = 2 % of each other's
# variance.
_LEAST_CORRELATION = 0.15
# This many tracks measure a correlation to 0.01.
_ENOUGH_TRACKS = 10_000


@dataclass(frozen=True)
class Predictions:
    """Where its track crosses each cluster's plane, fitted without that cluster.

    Attributes
    ----------
    position, uncertainty
        `[direction, cluster]` in local µm. A position is NaN for a cluster on no track, and an
        uncertainty where it is not known.
    accuracy
        Returns the relative uncertainty of a view's `uncertainty`, if that is known.
    """

    position: Array
    uncertainty: Array
    accuracy: Callable[[View], float] | None = None


# Fits the same tracks again, to these positions and variances by `[direction, cluster]`.
# A variance of NaN stands for the plane's measured one. If the flag is set, the resolutions of
# all planes are measured again.
Fit = Callable[[Array, Array, bool], Predictions]


@dataclass(frozen=True, eq=False)
class TrackReference:
    """Compares each cluster on a track with that track's unbiased prediction.

    Attributes
    ----------
    track
        Each cluster's track, numbered through the sample, or −1.
    fit, fitted_planes
        For our own tracks: their fit, and the planes that enter it.
    parallel
        The views in which the beam is so parallel that it keeps its in-pixel positions.
    """

    clusters: Flat
    setup: Setup
    track: Array
    predictions: Predictions
    fit: Fit | None = None
    fitted_planes: Sequence[int] = ()
    parallel: Sequence[View] = ()
    unit: str = "tracks"
    _matched: dict[View, Array] = field(default_factory=dict)

    @property
    def signal(self) -> Array:
        planes = np.unique(self.clusters["plane"][self.track >= 0])
        return np.asarray((self.track >= 0) | ~np.isin(self.clusters["plane"], planes))

    @property
    def views(self) -> list[View]:
        return [view for view in all_views(self.setup) if len(self.matched(view)) > 1]

    @property
    def inputs(self) -> list[View]:
        return [(axis, plane) for axis, plane in self.views if plane in self.fitted_planes]

    def at(self, placed: Flat) -> TrackReference:
        # The predictions stay, so that each plane's estimator is judged by itself.
        return dataclasses.replace(self, clusters=placed)

    def matched(self, view: View) -> Array:
        if view not in self._matched:
            axis, plane = view
            known = np.isfinite(self.predictions.position[axis]) & is_whole(self.clusters, axis)
            index = np.flatnonzero(known & (self.clusters["plane"] == plane))
            self._matched[view] = thinned(index, MOST_RESIDUALS)
        return self._matched[view]

    def residuals(self, view: View) -> ReferenceResiduals:
        index = self.matched(view)
        values = self._residuals(view)
        width = reduced_rms(values)
        values = values - width.mean
        axis, _ = view
        noise = self.predictions.uncertainty[axis, index] ** 2
        source = None
        unusable = None
        if self.is_correlated(view):
            values = without_in_pixel_mean(values, self._in_pixel(view, index), width.value)
            if self.clusters[f"size_{DIRECTIONS[axis]}"][index].mean() < LONG_CLUSTERS:
                unusable = REPEATED_ERRORS
        elif np.isfinite(noise).all():
            source = "learned from tracks, less their pointing resolution"
        return ReferenceResiduals(
            values, np.nan_to_num(noise), OUTLIER_OF_TRACKS, source, {}, unusable
        )

    def refit(
        self,
        shifts: Mapping[View, Array],
        variances: Mapping[View, Array],
        views: Sequence[View],
        *,
        final: bool = False,
    ) -> dict[View, Refit]:
        refitted = self.predictions
        if self.fit is not None:
            positions = np.array([self.clusters[name] for name in DIRECTIONS])
            hit_variances = np.full(positions.shape, np.nan)
            for view, shift in shifts.items():
                positions[self._cells(view)] += shift
                hit_variances[self._cells(view)] = variances[view]
            refitted = self.fit(positions, hit_variances, final)
        refits = {}
        for view in views:
            cells = self._cells(view)
            change = np.nan_to_num(refitted.position[cells] - self.predictions.position[cells])
            noise = np.nan_to_num(refitted.uncertainty[cells] ** 2)
            systematic = 0.0
            if refitted.accuracy:
                # A variance has twice the relative uncertainty of its square root.
                systematic = 2 * refitted.accuracy(view) * float(np.median(noise))
            refits[view] = Refit(change - change.mean(), noise, np.zeros_like(noise), systematic)
        return refits

    def widths(self, *, everywhere: bool = False) -> list[Width]:
        found = []
        for axis, plane in self.views:
            values = self._residuals((axis, plane))
            pitch = self.setup.sensor_of(plane).pitch[axis]
            # Filling the histogram is several times quicker than sorting the values.
            width = reduced_rms(residual_histogram(values, pitch))
            found.append(Width(((axis, plane),), values, width.value))
        return found

    def is_correlated(self, view: View) -> bool:
        if view in self.parallel:
            return True
        _, plane = view
        index = thinned(self.matched(view), _ENOUGH_TRACKS)
        phases = self._phases(view, index)
        for other in self.inputs:
            _, other_plane = other
            if other_plane != plane:
                by_track = np.zeros(self.track.max() + 1, complex)
                by_track[self.track[self.matched(other)]] = self._phases(other, self.matched(other))
                if are_correlated(phases, by_track[self.track[index]], _LEAST_CORRELATION):
                    return True
        return False

    def _cells(self, view: View) -> tuple[int, Array]:
        """Return where a view's matched clusters are in an array `[direction, cluster]`."""
        axis, _ = view
        return axis, self.matched(view)

    def _residuals(self, view: View) -> Array:
        axis, index = self._cells(view)
        predicted = self.predictions.position[axis].take(index)
        return np.asarray(predicted - self.clusters[DIRECTIONS[axis]].take(index))

    def _in_pixel(self, view: View, index: Array) -> Array:
        axis, plane = view
        position = self.clusters[DIRECTIONS[axis]][index]
        return in_pixel_of(Grid.of(self.setup).index(position, plane, axis))

    def _phases(self, view: View, index: Array) -> Array:
        """Return `phases_of` scaled to an rms of 1, so that a covariance is a correlation."""
        phases = phases_of(self._in_pixel(view, index))
        return np.asarray(phases / max(phases.std(), 1e-6))
