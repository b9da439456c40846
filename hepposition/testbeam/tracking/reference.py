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
from hepposition.testbeam.widths import reduced_rms, residual_histogram

# Two planes whose in-pixel positions have this correlation ρ repeat about ρ² = 2 % of each other's
# variance. It must also be this many standard errors from 0.
_CORRELATED, _SIGNIFICANT = 0.15, 3.5
# So many tracks measure a correlation to 0.01.
_PLENTY = 10_000


@dataclass(frozen=True)
class Predictions:
    """Where its track crosses each cluster's plane, fitted without that cluster.

    Attributes
    ----------
    position, uncertainty
        `[direction, cluster]` in local µm. A position is NaN for a cluster on no track, and an
        uncertainty where it is not known.
    accuracy
        Gives the share by which a view's `uncertainty` may be off, if that is known.
    """

    position: Array
    uncertainty: Array
    accuracy: Callable[[View], float] | None = None


# Fits the same tracks again, to these positions and variances by `[direction, cluster]`.
# A variance of NaN stands for the plane's measured one. With the flag, all are measured anew.
Fit = Callable[[Array, Array, bool], Predictions]


@dataclass(frozen=True, eq=False)
class TrackReference:
    """Each cluster on a track against that track's unbiased prediction.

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
        return [view for view in self.views if view[1] in self.fitted_planes]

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
        index, width = self.matched(view), reduced_rms(values := self._residuals(view))
        values, noise = values - width.mean, self.predictions.uncertainty[view[0], index] ** 2
        source, unusable = None, None
        if self.is_correlated(view):
            values = without_in_pixel_mean(values, self._in_pixel(view, index), width.value)
            if self.clusters[f"size_{DIRECTIONS[view[0]]}"][index].mean() < LONG_CLUSTERS:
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
        now = self.predictions
        if self.fit is not None:
            positions = np.array([self.clusters[name] for name in DIRECTIONS])
            known = np.full(positions.shape, np.nan)
            for view, shift in shifts.items():
                positions[view[0], self.matched(view)] += shift
                known[view[0], self.matched(view)] = variances[view]
            now = self.fit(positions, known, final)
        refits = {}
        for view in views:
            cells = view[0], self.matched(view)
            change = np.nan_to_num(now.position[cells] - self.predictions.position[cells])
            noise = np.nan_to_num(now.uncertainty[cells] ** 2)
            systematic = 2 * now.accuracy(view) * float(np.median(noise)) if now.accuracy else 0.0
            refits[view] = Refit(change - change.mean(), noise, 0 * noise, systematic)
        return refits

    def widths(self, *, everywhere: bool = False) -> list[Width]:
        found = []
        for axis, plane in self.views:
            values, pitch = self._residuals((axis, plane)), self.setup.sensor_of(plane).pitch[axis]
            # Filling the histogram is several times quicker than sorting the values.
            width = reduced_rms(residual_histogram(values, pitch))
            found.append(Width(((axis, plane),), values, width.value))
        return found

    def is_correlated(self, view: View) -> bool:
        if view in self.parallel:
            return True
        index = thinned(self.matched(view), _PLENTY)
        mine = self._phase(view, index)
        for other in self.inputs:
            if other[1] != view[1]:
                of_track = np.zeros(self.track.max() + 1, complex)
                of_track[self.track[self.matched(other)]] = self._phase(other, self.matched(other))
                theirs = of_track[self.track[index]]
                # The other plane may be mirrored.
                strength = max(abs(np.mean(mine * theirs)), abs(np.mean(mine * theirs.conj())))
                if strength > max(_CORRELATED, _SIGNIFICANT / np.sqrt(len(index))):
                    return True
        return False

    def _residuals(self, view: View) -> Array:
        index = self.matched(view)
        predicted = self.predictions.position[view[0]].take(index)
        return np.asarray(predicted - self.clusters[DIRECTIONS[view[0]]].take(index))

    def _in_pixel(self, view: View, index: Array) -> Array:
        position = self.clusters[DIRECTIONS[view[0]]][index]
        return in_pixel_of(Grid.of(self.setup).index(position, view[1], view[0]))

    def _phase(self, view: View, index: Array) -> Array:
        """Return exp(2πi · in-pixel position), about a mean of 0 and with an rms of 1 if any."""
        phase = np.exp(2j * np.pi * self._in_pixel(view, index))
        return np.asarray((phase - phase.mean()) / max(phase.std(), 1e-6))
