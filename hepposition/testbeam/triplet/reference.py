"""The triplets' residuals, as the reference with which estimators are trained and compared."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.material import HIGHLAND_ACCURACY
from hepposition.reconstruction.grid import DIRECTIONS, Grid, in_pixel_of
from hepposition.reconstruction.reference import (
    IN_PIXEL_BINS,
    LONG_CLUSTERS,
    MOST_RESIDUALS,
    OUTLIER_OF_TRACKS,
    REPEATED_ERRORS,
    ReferenceResiduals,
    Refit,
    View,
    Width,
    in_pixel_bin,
    is_whole,
    means_by,
    thinned,
    without_in_pixel_mean,
)
from hepposition.testbeam.triplet import in_pixel_correlation
from hepposition.testbeam.triplet.alignment import Alignment, matched_triplets
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.scattering import scattering_width
from hepposition.testbeam.triplet.selection import on_track
from hepposition.testbeam.widths import reduced_rms

# The other two planes can repeat a part of a plane's error, which hides it in the residual. Above
# this fraction of the plane's variance, that would bias what an estimator learns.
_REPEATED = 0.02
# In simulations, the learned uncertainties are wrong if tracks move by less than so many pitches
# between the planes. Below half of it, the positions suffer too, unless the clusters are long.
_PARALLEL_SPREAD = 0.3
# The middle plane has the narrowest residuals, so it comes first.
_ROLES = 1, 0, 2


@dataclass(frozen=True, eq=False)
class TripletReference:
    """Each of three planes against the other two, for all matched triplets without cuts."""

    clusters: Flat
    alignment: Alignment
    index: Array
    signal: Array
    unit: str = "triplets"

    @classmethod
    def of(cls, clusters: Flat, alignment: Alignment) -> TripletReference:
        """Match the triplets among these clusters."""
        index = matched_triplets(clusters, alignment)
        return cls(clusters, alignment, index, signal=on_track(clusters, alignment))

    @property
    def setup(self) -> Setup:
        return self.alignment.setup

    @property
    def views(self) -> list[View]:
        return list(self._roles)

    @property
    def inputs(self) -> list[View]:
        return self.views

    def at(self, placed: Flat) -> TripletReference:
        return dataclasses.replace(self, clusters=placed)

    def matched(self, view: View) -> Array:
        direction, role = self._roles[view]
        return np.asarray(direction.index[role])

    def residuals(self, view: View) -> ReferenceResiduals:
        direction, role = self._roles[view]
        return direction.residuals(role)

    def refit(
        self,
        shifts: Mapping[View, Array],
        variances: Mapping[View, Array],
        views: Sequence[View],
        *,
        final: bool = False,
    ) -> dict[View, Refit]:
        refits = {}
        for view in views:
            direction, role = self._roles[view]
            refits[view] = direction.refit(role, shifts, variances)
        return refits

    def part(self, step: int) -> None:
        return None

    def widths(self, *, everywhere: bool = False) -> list[Width]:
        widths = []
        for name, direction in zip(DIRECTIONS, self._directions, strict=True):
            if everywhere or name == self.setup.selection.direction:
                residuals = direction.frame.residuals(self.clusters, self.index)
                widths.append(
                    Width(tuple(direction.views), residuals, reduced_rms(residuals).value)
                )
        return widths

    def is_correlated(self, view: View) -> bool:
        direction, _ = self._roles[view]
        return direction.is_correlated

    @cached_property
    def _directions(self) -> list[_Direction]:
        directions = []
        for name in DIRECTIONS:
            selection = self.setup.selection.model_copy(update={"direction": name})
            setup = self.setup.model_copy(update={"selection": selection})
            directions.append(_Direction(self.clusters, setup, TripletFrame.of(setup), self.index))
        return directions

    @cached_property
    def _roles(self) -> dict[View, tuple[_Direction, int]]:
        return {d.views[role]: (d, role) for d in self._directions for role in _ROLES}


@dataclass(frozen=True, eq=False)
class _Direction:
    """The triplets along one direction of the middle plane. Lengths are in µm of Δx_3M."""

    clusters: Flat
    setup: Setup
    frame: TripletFrame
    triplets: Array

    @cached_property
    def views(self) -> list[View]:
        return [(self.frame.local_axis(role), self.frame.planes[role]) for role in range(3)]

    @cached_property
    def index(self) -> Array:
        """`[role, triplet]`: flat indices of the triplets in which no edge cuts a cluster."""
        rows = zip(self.views, self.triplets, strict=True)
        whole = [is_whole(self.clusters, axis)[row] for (axis, _), row in rows]
        return thinned(self.triplets[:, np.all(whole, axis=0)], MOST_RESIDUALS)

    @cached_property
    def slopes(self) -> Array:
        """What a local shift of 1 µm in each plane adds to Δx_3M."""
        along = [self.frame.matrix[role, 0, axis] for role, (axis, _) in enumerate(self.views)]
        return np.asarray(self.frame.residual_weights * along)

    @cached_property
    def is_correlated(self) -> bool:
        triplets = self.clusters, self.index, self.frame, Grid.of(self.setup)
        return self.index.shape[1] > 1 and in_pixel_correlation.needs_correction(*triplets)

    @cached_property
    def model(self) -> in_pixel_correlation.CorrelationModel:
        triplets = self.clusters, self.index, self.frame, Grid.of(self.setup)
        noise_hits = in_pixel_correlation.noise_hit_chance(self.setup, self.frame) or 0
        return in_pixel_correlation.fit_model(
            *triplets, self.scattering or 0, noise_hits=noise_hits
        )

    @cached_property
    def scattering(self) -> float | None:
        return scattering_width(self.setup)

    @cached_property
    def noises(self) -> list[Array]:
        """By role, the variance from scattering and from what the planes' errors have in common."""
        kinks = (self.scattering or 0) ** 2
        shares = self.frame.residual_weights[:, None] * self.model.residuals
        common = shares.sum(axis=0) ** 2 - (shares**2).sum(axis=0)
        noises = []
        for role in range(3):
            means = means_by(in_pixel_bin(self.model.in_pixel[role]), common, IN_PIXEL_BINS)
            noises.append(kinks + means[in_pixel_bin(self._in_pixel(role))])
        return noises

    def residuals(self, role: int) -> ReferenceResiduals:
        """Return Δx_3M as the other two planes' prediction minus this one's local position."""
        residual = self.frame.residuals(self.clusters, self.index)
        width = reduced_rms(residual)
        slope = self.slopes[role]
        values = residual - width.mean
        repeated = False
        known = self.scattering is not None
        if self.is_correlated:
            values = without_in_pixel_mean(values, self._in_pixel(role), width.value)
            repeated = self._is_repeated(role)
            known &= self.model.spread >= _PARALLEL_SPREAD
        shared = {self.views[r]: (self.slopes[r] / slope) ** 2 for r in range(3) if r != role}
        source = (
            f"learned from triplets, less {self.scattering or 0:.3g} µm of scattering by Highland"
        )
        return ReferenceResiduals(
            values / -slope,
            self.noises[role] / slope**2,
            OUTLIER_OF_TRACKS,
            source if known else None,
            shared,
            REPEATED_ERRORS if repeated else None,
        )

    def refit(
        self, role: int, shifts: Mapping[View, Array], variances: Mapping[View, Array]
    ) -> Refit:
        """Return how the other two planes' prediction follows their shifts."""
        change, from_models = np.zeros((2, self.index.shape[1]))
        for other, view in enumerate(self.views):
            if other != role and view in shifts:
                factor = -self.slopes[other] / self.slopes[role]
                change += factor * shifts[view]
                from_models += factor**2 * variances[view]
        systematic = 2 * HIGHLAND_ACCURACY * ((self.scattering or 0) / self.frame.divisor) ** 2
        return Refit(change, self.noises[role] / self.slopes[role] ** 2, from_models, systematic)

    def _in_pixel(self, role: int) -> Array:
        """Return a plane's in-pixel positions, in pitches along the measured direction."""
        axis, plane = self.views[role]
        position = self.clusters[DIRECTIONS[axis]][self.index[role]]
        sign = np.sign(self.frame.matrix[role, 0, axis])
        return in_pixel_of(sign * Grid.of(self.setup).index(position, plane, axis))

    def _is_repeated(self, role: int) -> bool:
        """Return whether the other planes repeat so much of this one's error that it is hidden."""
        model = self.model
        shares = self.frame.residual_weights[:, None] * self.model.residuals
        true = model.in_pixel[role] - model.residuals[role] / self.frame.pitches[role, 0]
        true_bin = in_pixel_bin(in_pixel_of(true))
        repeated_error = means_by(true_bin, shares.sum(axis=0) - shares[role])[true_bin]
        size = self.clusters[f"size_{DIRECTIONS[self.frame.local_axis(role)]}"][self.index[role]]
        parallel = size.mean() < LONG_CLUSTERS and model.spread < _PARALLEL_SPREAD / 2
        return bool(repeated_error.var() > _REPEATED * shares[role].var() or parallel)
