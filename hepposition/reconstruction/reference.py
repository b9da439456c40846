"""What an estimator may learn from and be judged by: positions that do not come from its cluster.

`Reference` is the protocol. Truth is one reference, and `testbeam` provides those from tracks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.grid import DIRECTIONS, Grid

# One direction of one plane, as (axis, plane).
View = tuple[int, int]

# Truth has no wrong matches and no hard scatters, so only a pull beyond this loses weight.
_OUTLIER_OF_TRUTH = 15.0


@dataclass(frozen=True)
class Residuals:
    """Reference minus position for the clusters of one view, in its pitches, about a mean of 0.

    Attributes
    ----------
    views, index
        `[role]` and `[role, residual]`. Role 0 is the cluster that is placed. Any others are the
        clusters that make the reference.
    factors
        `[role]`: what a shift of that cluster by one of its own pitches takes from the residual.
    noise
        The variance of the reference, less that of the other roles.
    outlier
        The pull beyond which a residual is more likely a wrong match or a hard scatter.
    source
        Where uncertainties from these residuals come from, in words; None if `noise` is unknown.
    noise_systematic
        The systematic uncertainty of `noise`, per role of equal variance.
    unusable
        Why the cluster's own error cannot be seen in these residuals, if it cannot.
    """

    views: tuple[View, ...]
    index: Array
    factors: Array
    values: Array
    noise: Array
    outlier: float
    source: str | None
    noise_systematic: float = 0.0
    unusable: str | None = None


@dataclass(frozen=True)
class Width:
    """The `residuals` that the positions of some `views` give, and their reduced rms, in µm."""

    views: tuple[View, ...]
    residuals: Array
    value: float


class Reference(Protocol):
    """Reference positions for one sample of clusters. `placed` is that sample with any `x`, `y`."""

    @property
    def unit(self) -> str:
        """What gives one residual, in the plural: "triplets"."""

    @property
    def setup(self) -> Setup:
        """The set-up, with any fitted alignment."""

    @property
    def signal(self) -> Array:
        """For each cluster, False if it is known to be noise or background."""

    @property
    def views(self) -> Sequence[View]:
        """The directions and planes that have residuals."""

    def matched(self, view: View) -> Array:
        """Return `[role, residual]`: the clusters behind each residual, none cut by an edge."""

    def residuals(self, placed: Flat, view: View, index: Array) -> Residuals:
        """Return the residuals of `index`, which holds some columns of `matched`."""

    def widths(self, placed: Flat) -> list[Width]:
        """Return the widths by which estimators are compared, always of the same clusters."""


def is_whole(clusters: Flat, axis: int) -> Array:
    """Return for each cluster whether it is clear of the sensor's edges along this direction."""
    return np.asarray(clusters["flags"] & (linking.EDGE_X << axis) == 0)


@dataclass(frozen=True)
class Truth:
    """A simulation's true positions as a `Reference`. `clusters` are from `match_truth`."""

    clusters: Flat
    setup: Setup
    unit: str = "clusters with truth"

    @property
    def signal(self) -> Array:
        return np.asarray(np.isfinite(self.clusters["x_true"]))

    @property
    def views(self) -> list[View]:
        return all_views(self.setup)

    def matched(self, view: View) -> Array:
        here = self.signal & (self.clusters["plane"] == view[1])
        return np.flatnonzero(here & is_whole(self.clusters, view[0]))[None]

    def residuals(self, placed: Flat, view: View, index: Array) -> Residuals:
        values = self._residuals(placed, view, index[0]) / Grid.of(self.setup).pitch[view]
        source = "learned from truth"
        return Residuals((view,), index, np.ones(1), values, 0 * values, _OUTLIER_OF_TRUTH, source)

    def widths(self, placed: Flat) -> list[Width]:
        found = {view: self._residuals(placed, view, self.matched(view)[0]) for view in self.views}
        return [Width((view,), r, float(r.std())) for view, r in found.items() if len(r) > 1]

    def _residuals(self, placed: Flat, view: View, index: Array) -> Array:
        name = DIRECTIONS[view[0]]
        residuals: Array = self.clusters[f"{name}_true"][index] - placed[name][index]
        return residuals - residuals.mean() if len(index) else residuals


def all_views(setup: Setup) -> list[View]:
    """Return both directions of each plane."""
    return [(axis, plane) for plane in range(len(setup.planes)) for axis in range(2)]


def views_in_words(views: Sequence[View]) -> str:
    """Return words such as "along x in the planes [0, 2]"."""
    planes = [sorted(plane for along, plane in views if along == axis) for axis in range(2)]
    named = zip(DIRECTIONS, planes, strict=True)
    return " and ".join(f"along {name} in the planes {found}" for name, found in named if found)


def means_by(key: Array, values: Array, keys: int = 0) -> Array:
    """Return the mean of the values for each integer key from 0; 0 where there are none."""
    counts = np.maximum(np.bincount(key, minlength=keys), 1)
    return np.asarray(np.bincount(key, values, minlength=keys) / counts)
