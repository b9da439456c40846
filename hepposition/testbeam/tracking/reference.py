"""Unbiased track predictions as the reference that estimators learn from and are judged by."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.grid import DIRECTIONS, Grid, in_pixel_of
from hepposition.reconstruction.reference import (
    LONG_CLUSTERS,
    MOST_RESIDUALS,
    OUTLIER_OF_TRACKS,
    REPEATED_ERRORS,
    ReferencePart,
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


class ViewPredictions(NamedTuple):
    """The predictions for one view's matched clusters in µm, and their variances in µm²."""

    position: Array
    variance: Array


# Takes the shifts and variances of some views' matched clusters, and fits their tracks again.
Refitter = Callable[[Mapping[View, Array], Mapping[View, Array]], Mapping[View, ViewPredictions]]


class TrackRefit(Protocol):
    """Fits the same tracks again, after their clusters have moved."""

    def refitter(self, placed: Flat, matched: Mapping[View, Array]) -> Refitter:
        """Return a quick fit of the tracks of the `matched` clusters, with the present model."""

    def remeasured(self, positions: Array, variances: Array) -> Predictions:
        """Return the predictions of all tracks, with the planes' resolutions measured again.

        Both arrays are `[direction, cluster]`. A variance is NaN where no model gives one.
        """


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
    fit: TrackRefit | None = None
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
        accuracy = None
        if self.fit is not None and not final:
            refitted = self._refitter(shifts, variances)
        else:
            predictions = self._remeasured(shifts, variances)
            refitted = {view: self._of_view(predictions, view) for view in views}
            accuracy = predictions.accuracy
        refits = {}
        for view in views:
            change = _or_zero(refitted[view].position - self._first_predictions[view])
            noise = _or_zero(refitted[view].variance)
            # A variance has twice the relative uncertainty of its square root.
            systematic = 2 * accuracy(view) * float(np.median(noise)) if accuracy else 0.0
            refits[view] = Refit(change - change.mean(), noise, np.zeros_like(noise), systematic)
        return refits

    def part(self, step: int) -> ReferencePart | None:
        if self.fit is None:
            return None
        is_kept = self.clusters.event() % step == 0
        rows = {view: np.flatnonzero(is_kept[self.matched(view)]) for view in self.views}
        matched = {view: self.matched(view)[own] for view, own in rows.items()}
        return ReferencePart(dataclasses.replace(self, _matched=self._matched | matched), rows)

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
        return any(
            are_correlated(phases, by_track[self.track[index]], _LEAST_CORRELATION)
            for (_, other_plane), by_track in self._phases_by_track.items()
            if other_plane != plane
        )

    @cached_property
    def _phases_by_track(self) -> dict[View, Array]:
        """Each track's `_phases` in the views that make the tracks. It is 0 without a cluster."""
        found = {}
        for view in self.inputs:
            index = self.matched(view)
            found[view] = np.zeros(self.track.max() + 1, complex)
            found[view][self.track[index]] = self._phases(view, index)
        return found

    @cached_property
    def _refitter(self) -> Refitter:
        assert self.fit is not None
        return self.fit.refitter(self.clusters, {view: self.matched(view) for view in self.views})

    @cached_property
    def _first_predictions(self) -> dict[View, Array]:
        return {view: self.predictions.position[self._cells(view)] for view in self.views}

    def _remeasured(
        self, shifts: Mapping[View, Array], variances: Mapping[View, Array]
    ) -> Predictions:
        """Return the predictions from the final positions. Another program's stay as they are."""
        if self.fit is None:
            return self.predictions
        positions = np.array([self.clusters[name] for name in DIRECTIONS])
        hit_variances = np.full(positions.shape, np.nan)
        for view, shift in shifts.items():
            positions[self._cells(view)] += shift
            hit_variances[self._cells(view)] = variances[view]
        return self.fit.remeasured(positions, hit_variances)

    def _of_view(self, predictions: Predictions, view: View) -> ViewPredictions:
        cells = self._cells(view)
        return ViewPredictions(predictions.position[cells], predictions.uncertainty[cells] ** 2)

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


def _or_zero(values: Array) -> Array:
    """Return the values with 0 in place of NaN, several times quicker than `np.nan_to_num`."""
    return np.where(np.isnan(values), 0.0, values)
