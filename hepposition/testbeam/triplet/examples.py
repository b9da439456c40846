"""What the learned estimator is trained on: the residuals of triplets, or those against truth."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence, placement
from hepposition.reconstruction.calibration import NOISE_SHARE
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.estimators.cumulative import MIN_CLUSTERS
from hepposition.reconstruction.estimators.learned.cross_fitting import (
    MAX_EXAMPLES,
    Examples,
    means_by,
)
from hepposition.reconstruction.estimators.learned.features import (
    describe,
    folds,
    mirrored,
    spread_of,
)
from hepposition.reconstruction.grid import DIRECTIONS, Grid, fold
from hepposition.testbeam.triplet import in_pixel_correlation
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.triplet.scattering import scattering_width
from hepposition.testbeam.widths import reduced_rms

# A direction of a plane, as (axis, plane), and those that share a model, each with its sign.
View = tuple[int, int]
Users = dict[View, int]

# Planes are alike within this many degrees, and this share of each feature's spread.
_ANGLE = 1.0
_DRIFT = 0.25
# Beyond this share of the middle plane's variance, what the outer planes repeat would be learned.
_REPEATED = 0.02
_PHASE_BINS = 24
# In simulations, tracks that move by less than these pitches between planes spoil the learned
# errors; and below half of it also the positions, unless clusters are long enough to gain more.
_LOCKED_SPREAD = 0.3
_LONG = 2.7
# Pulls beyond these lose weight. Triplets have wrong matches and hard scatters, and truth has not.
_OUTLIER_OF_TRIPLETS = 4.5
_OUTLIER_OF_TRUTH = 15.0


@dataclass(frozen=True)
class Sample:
    """Clusters with their `corrected` positions. `use` marks those that are not background."""

    clusters: Flat
    setup: Setup
    typical_charge: Array
    use: Array

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.setup)

    @cached_property
    def folds(self) -> Array:
        return folds(self.clusters)

    @cached_property
    def _features(self) -> list[Array]:
        same = np.ones(len(self.setup.planes))
        return [
            describe(self.clusters, self.grid, axis, self.typical_charge, same) for axis in (0, 1)
        ]

    def features(self, view: View, index: Array, sign: int = 1) -> Array:
        """Those of the clusters `index`."""
        found: Array = self._features[view[0]].take(index, axis=0)
        return found if sign > 0 else mirrored(found)

    def whole(self, view: View) -> Array:
        """Which clusters are this plane's, in use, and not cut by the edge."""
        inside = self.clusters["flags"] & (linking.EDGE_X << view[0]) == 0
        return np.asarray(self.use & inside & (self.clusters["plane"] == view[1]))

    def is_trivial(self, view: View) -> bool:
        """Whether all clusters have size 1, so that any estimator gives the pixel's centre."""
        size = self.clusters[f"size_{DIRECTIONS[view[0]]}"][self.clusters["plane"] == view[1]]
        return bool(np.all(size == 1))

    def counterpart(self, view: View, plane: int) -> tuple[View, int]:
        """The direction of another plane that lies along this one, and the sign between them."""
        turn = np.linalg.solve(placement(self.setup, view[1])[0], placement(self.setup, plane)[0])
        axis = int(abs(turn[view[0]]).argmax())
        slopes = incidence(self.setup, view[1])[view[0]] * incidence(self.setup, plane)[axis]
        inclined = abs(slopes) > math.radians(_ANGLE) ** 2
        return (axis, plane), int(np.sign(slopes if inclined else turn[view[0], axis]))

    def alike(self, view: View) -> Users:
        """This view, and the other planes' that agree with it in sensor, angle and clusters."""
        users, mine = {view: 1}, self._bright(view, 1)
        for plane in range(len(self.setup.planes)):
            other, sign = self.counterpart(view, plane)
            if plane == view[1] or not self._same_geometry(view, other):
                continue
            theirs = self._bright(other, sign)
            if min(len(mine), len(theirs)) >= MIN_CLUSTERS:
                means = [x.mean(axis=0, dtype=np.float64) for x in (mine, theirs)]
                spreads = spread_of(mine), spread_of(theirs)
                if np.all(np.ptp([means, spreads], axis=1) < _DRIFT * spreads[0]):
                    users[other] = sign
        return users

    def _bright(self, view: View, sign: int) -> Array:
        bright = self.clusters["charge"] > NOISE_SHARE * self.typical_charge[view[1]]
        return self.features(view, thinned(np.flatnonzero(self.whole(view) & bright), 50_000), sign)

    def _same_geometry(self, *views: View) -> bool:
        sizes, angles = [], []
        for axis, plane in views:
            sensor, order = self.setup.sensor_of(plane), [axis, 1 - axis]
            sizes.append([*np.take(sensor.pitch, order), sensor.thickness or 0])
            angles.append(abs(np.degrees(np.arctan(incidence(self.setup, plane))))[order])
        return bool(
            np.allclose(sizes[0], sizes[1], rtol=0.02) and np.ptp(angles, axis=0).max() <= _ANGLE
        )


def thinned(index: Array, most: int = MAX_EXAMPLES) -> Array:
    """No more than `most`, evenly spread along the last axis."""
    count = index.shape[-1]
    return index if count <= most else index[..., np.arange(most) * count // most]


def from_truth(sample: Sample, users: Users) -> Examples:
    """The clusters of all these planes against their true positions, each less its mean."""
    features, targets, chosen = [], [], []
    for view, sign in users.items():
        name = DIRECTIONS[view[0]]
        index = thinned(np.flatnonzero(sample.whole(view)), MAX_EXAMPLES // len(users))
        miss = sample.clusters[f"{name}_true"][index] - sample.clusters[name][index]
        targets.append(sign * (miss - miss.mean()) / sample.grid.pitch[view])
        features.append(sample.features(view, index, sign))
        chosen.append(index)
    target, fold_of = np.concatenate(targets), sample.folds[np.concatenate(chosen)]
    return Examples(
        np.concatenate(features)[None], np.ones(1), target, 0 * target, fold_of, _OUTLIER_OF_TRUTH
    )


@dataclass(frozen=True)
class Triplets:
    """The triplets' residuals along one direction of the middle plane, in its pitches.

    Attributes
    ----------
    noise
        Scattering, and the part of the variance that the planes' errors have in common.
    repeated
        Whether the outer planes repeat so much of the middle plane's error that it cannot be seen.
    errors_shared
        Whether they repeat enough of it to spoil its variance.
    """

    sample: Sample
    frame: Frame
    index: Array
    target: Array
    noise: Array
    scattering: float | None
    repeated: bool
    errors_shared: bool

    @classmethod
    def of(cls, sample: Sample, index: Array, axis: int) -> Triplets:
        """From `index[role]` into the sample, whose set-up is aligned."""
        selection = sample.setup.selection.model_copy(update={"direction": DIRECTIONS[axis]})
        setup = sample.setup.model_copy(update={"selection": selection})
        frame, scattering, clusters = Frame.of(setup), scattering_width(setup), sample.clusters
        residual = frame.residuals(clusters, index)
        width = reduced_rms(residual)
        target = (residual - width.mean) / frame.pitch
        position = sample.grid.index(clusters[DIRECTIONS[axis]][index[1]], frame.planes[1], axis)
        where = _phase_bin(fold(position))

        triplets = clusters, index, frame, sample.grid
        noise_hits = in_pixel_correlation.noise_hit_chance(setup, frame) or 0
        model = in_pixel_correlation.fit_model(*triplets, scattering or 0, noise_hits=noise_hits)
        locked = in_pixel_correlation.needs_correction(*triplets)
        shares = (
            model.residuals / frame.pitch * np.array([[1 - frame.weight], [-1], [frame.weight]])
        )
        common = shares.sum(axis=0) ** 2 - (shares**2).sum(axis=0)
        noise = means_by(_phase_bin(model.in_pixel[1]), common, _PHASE_BINS + 1)[where]
        noise += ((scattering or 0) / frame.pitch) ** 2
        true_bin = _phase_bin(fold(model.in_pixel[1] + shares[1]))
        echo = means_by(true_bin, shares[0] + shares[2])[true_bin]
        if locked:
            # What depends on the in-pixel position alone may be the outer planes' error.
            limit = 6 * width.value / frame.pitch
            target -= means_by(where, np.clip(target, -limit, limit))[where]
        short = clusters[f"size_{DIRECTIONS[axis]}"][index[1]].mean() < _LONG
        echoed = echo.var() > _REPEATED * shares[1].var()
        repeated = locked and bool(echoed or (short and model.spread < _LOCKED_SPREAD / 2))
        shared = locked and model.spread < _LOCKED_SPREAD
        return cls(sample, frame, index, target, noise, scattering, repeated, shared)

    def view(self, role: int) -> View:
        return self.frame.local_axis(role), self.frame.planes[role]

    def roles(self, users: Users) -> list[int]:
        """The middle plane, and then the outer ones that share its model."""
        return [role for role in (1, 0, 2) if self.view(role) in users]

    def examples(self, users: Users) -> Examples:
        """For a model that these planes share."""
        features, factors = [], []
        for role in self.roles(users):
            view = self.view(role)
            features.append(self.sample.features(view, self.index[role], users[view]))
            along = self.frame.matrix[role, 0, view[0]] * self.sample.grid.pitch[view]
            share = (self.frame.weight - 1, 1, -self.frame.weight)[role]
            factors.append(share * users[view] * along / self.frame.pitch)
        fold_of = self.sample.folds[self.index[1]]
        return Examples(
            np.array(features),
            np.array(factors),
            self.target,
            self.noise,
            fold_of,
            _OUTLIER_OF_TRIPLETS,
        )


def _phase_bin(in_pixel: Array) -> Array:
    """Even bins of the in-pixel position from 1, and 0 for the spike of size 1 at the centre."""
    even = np.minimum((in_pixel + 0.5) * _PHASE_BINS, _PHASE_BINS - 1).astype(np.int64) + 1
    return np.where(abs(in_pixel) < 1e-6, 0, even)
