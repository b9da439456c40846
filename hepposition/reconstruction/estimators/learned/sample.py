"""The clusters that `learned` is trained on, and which planes are alike enough to share a model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence, placement
from hepposition.reconstruction.estimators.cumulative import BINS, MIN_CLUSTERS
from hepposition.reconstruction.estimators.learned.features import (
    Describer,
    folds,
    mirrored,
    spread_of,
)
from hepposition.reconstruction.estimators.statistics import NOISE_SHARE
from hepposition.reconstruction.grid import DIRECTIONS, Grid, in_pixel_of
from hepposition.reconstruction.reference import View, is_whole, thinned

# The views that share a model, each with -1 if it is seen in a mirror.
Users = dict[View, int]

# Planes are alike within this many degrees, this share of each feature's spread, and this share of
# their pitches and thickness.
_ANGLE = 1.0
_DRIFT = 0.25
_SAME_SIZE = 0.02
# So many clusters give each feature's mean and spread to well within `_DRIFT`.
_PLENTY = 50_000


@dataclass(frozen=True)
class Sample:
    """Clusters with the positions that the networks shift.

    `use` marks those that are not background, and `from_cog[axis, plane]` the views whose positions
    are the centre of gravity and not `corrected`.
    """

    clusters: Flat
    setup: Setup
    typical_charge: Array
    use: Array
    from_cog: Array

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.setup)

    @cached_property
    def describer(self) -> Describer:
        return Describer.of(self.clusters, self.setup, self.typical_charge)

    @cached_property
    def folds(self) -> Array:
        return folds(self.clusters)

    @cached_property
    def _features(self) -> list[Array]:
        same = np.ones(len(self.setup.planes))
        return [self.describer(self.clusters, self.grid, axis, same) for axis in range(2)]

    def features(self, view: View, index: Array, sign: int = 1) -> Array:
        """Return those of the clusters `index`."""
        found: Array = self._features[view[0]].take(index, axis=0)
        return found if sign > 0 else mirrored(found)

    def whole(self, view: View) -> Array:
        """Return which clusters are this plane's, in use, and not cut by the edge."""
        inside = is_whole(self.clusters, view[0])
        return np.asarray(self.use & inside & (self.clusters["plane"] == view[1]))

    def is_trivial(self, view: View) -> bool:
        """Return whether all clusters have size 1 and one in-pixel position: nothing to learn."""
        name, here = DIRECTIONS[view[0]], self.clusters["plane"] == view[1]
        index = self.grid.index(self.clusters[f"{name}_cog"][here], view[1], view[0])
        spread = abs(in_pixel_of(index - index[:1])).max(initial=0)
        return bool(np.all(self.clusters[f"size_{name}"][here] == 1) and spread < 1 / BINS)

    def counterpart(self, view: View, plane: int) -> tuple[View, int]:
        """Return the direction of another plane that lies along this one, and their sign."""
        turn = np.linalg.solve(placement(self.setup, view[1])[0], placement(self.setup, plane)[0])
        axis = int(abs(turn[view[0]]).argmax())
        slopes = incidence(self.setup, view[1])[view[0]] * incidence(self.setup, plane)[axis]
        inclined = abs(slopes) > math.radians(_ANGLE) ** 2
        return (axis, plane), int(np.sign(slopes if inclined else turn[view[0], axis]))

    def alike(self, view: View) -> Users:
        """Return this view, and those that agree with it in sensor, angle and clusters."""
        users, mine = {view: 1}, self._bright(view, 1)
        for plane in range(len(self.setup.planes)):
            other, sign = self.counterpart(view, plane)
            binary = abs(self.describer.handedness[[view[1], plane]])
            comparable = binary[0] == binary[1] and self.from_cog[view] == self.from_cog[other]
            if plane == view[1] or not (comparable and self._same_geometry(view, other)):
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
        return self.features(
            view, thinned(np.flatnonzero(self.whole(view) & bright), _PLENTY), sign
        )

    def _same_geometry(self, *views: View) -> bool:
        sizes, angles = [], []
        for axis, plane in views:
            sensor, order = self.setup.sensor_of(plane), [axis, 1 - axis]
            sizes.append([*np.take(sensor.pitch, order), sensor.thickness or 0])
            angles.append(abs(np.degrees(np.arctan(incidence(self.setup, plane))))[order])
        return bool(
            np.allclose(sizes[0], sizes[1], rtol=_SAME_SIZE)
            and np.ptp(angles, axis=0).max() <= _ANGLE
        )
