"""What an estimator may learn from and be judged by: positions that do not come from its cluster.

`Reference` is the protocol. Truth is one reference, and `testbeam` provides those from tracks.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.grid import DIRECTIONS

# One direction of one plane, as (axis, plane).
View = tuple[int, int]

# More residuals would improve a learned position by under 0.1 %.
MOST_RESIDUALS = 400_000
# A pull beyond these loses weight. Tracks have wrong matches and hard scatters, and truth has not.
OUTLIER_OF_TRACKS = 4.5
_OUTLIER_OF_TRUTH = 15.0
# From this mean size on, end charges tell more than the in-pixel position does.
LONG_CLUSTERS = 2.7
# The spike of size 1, and 24 even bins: far finer than any bias within the pixel varies.
IN_PIXEL_BINS = 25
# In pitches: rounding leaves a cluster of size 1 within this of its pixel's centre.
_AT_CENTRE = 1e-6
# Residuals are clipped at the reduced rms's own cut.
CLIP = 6
REPEATED_ERRORS = (
    "the tracks keep their in-pixel position from plane to plane, so it would learn the other "
    "planes' errors. Calibrate on a simulation with --from-truth (truth= in Python)."
)


@dataclass(frozen=True)
class ReferenceResiduals:
    """Reference minus position for the matched clusters of one view.

    Attributes
    ----------
    values
        In local µm, about a mean of 0.
    noise
        The variance of the reference in µm², less that of the `shared` views.
    outlier
        The pull beyond which a residual is more likely a wrong match or a hard scatter.
    source
        Where uncertainties from these residuals come from, in words; None if `noise` is unknown.
    shared
        The views whose variance cannot be told from this one's, each with its factor.
    unusable
        Why the cluster's own error cannot be seen in these residuals, if it cannot.
    """

    values: Array
    noise: Array
    outlier: float
    source: str | None
    shared: Mapping[View, float] = field(default_factory=dict)
    unusable: str | None = None


@dataclass(frozen=True)
class Refit:
    """One view's reference after the other planes' clusters have moved.

    Attributes
    ----------
    change
        What it has moved by, in µm.
    noise, from_models
        Its variance in µm²: the part that is known, and the part from the `shared` views.
    systematic
        The systematic uncertainty in µm² that `noise` gives to the view's own variance.
    """

    change: Array
    noise: Array
    from_models: Array
    systematic: float = 0.0

    @classmethod
    def unmoved(cls, noise: Array, systematic: float = 0.0) -> Refit:
        """Return that of a reference which no cluster enters."""
        return cls(np.zeros(len(noise)), noise, np.zeros(len(noise)), systematic)


@dataclass(frozen=True)
class Width:
    """The `residuals` that the positions of some `views` give, and their reduced rms, in µm."""

    views: tuple[View, ...]
    residuals: Array
    value: float


@dataclass(frozen=True)
class ReferencePart:
    """The `reference` of some events, and which of each view's residuals are theirs."""

    reference: Reference
    rows: Mapping[View, Array]


class Reference(Protocol):
    """Reference positions for one sample of clusters. No cluster enters its own."""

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

    @property
    def inputs(self) -> Sequence[View]:
        """Those of them whose clusters make the others' reference."""

    def at(self, placed: Flat) -> Self:
        """Return the reference for the same clusters with another `x` and `y`."""

    def matched(self, view: View) -> Array:
        """Return the indices of the view's clusters that have a residual. No edge cuts them."""

    def residuals(self, view: View) -> ReferenceResiduals:
        """Return the residuals of the `matched` clusters."""

    def refit(
        self,
        shifts: Mapping[View, Array],
        variances: Mapping[View, Array],
        views: Sequence[View],
        *,
        final: bool = False,
    ) -> dict[View, Refit]:
        """Return the reference of `views`, with some views' `matched` clusters shifted.

        `shifts` are in µm, and `variances` are those clusters' in µm². If they are `final`, the
        noise is measured anew where that is possible.
        """

    def part(self, step: int) -> ReferencePart | None:
        """Return the reference of every `step`-th event, or None if a `refit` of all is cheap."""

    def widths(self, *, everywhere: bool = False) -> list[Width]:
        """Return the widths by which estimators are compared, always of the same clusters.

        They are those of the directions that are measured, or of all views with `everywhere`.
        """

    def is_correlated(self, view: View) -> bool:
        """Return whether the reference's errors follow this view's in-pixel position."""


@dataclass(frozen=True, eq=False)
class TruthReference:
    """A simulation's true positions as a `Reference`. `clusters` are from `match_truth`."""

    clusters: Flat
    setup: Setup
    unit: str = "clusters with truth"
    inputs: tuple[View, ...] = ()

    @property
    def signal(self) -> Array:
        return np.asarray(np.isfinite(self.clusters["x_true"]))

    @property
    def views(self) -> list[View]:
        return all_views(self.setup)

    def at(self, placed: Flat) -> TruthReference:
        moved = self.clusters.replace(**{name: placed[name] for name in DIRECTIONS})
        return dataclasses.replace(self, clusters=Flat(moved))

    def matched(self, view: View) -> Array:
        here = self.signal & (self.clusters["plane"] == view[1]) & is_whole(self.clusters, view[0])
        return thinned(np.flatnonzero(here), MOST_RESIDUALS)

    def residuals(self, view: View) -> ReferenceResiduals:
        name, index = DIRECTIONS[view[0]], self.matched(view)
        values = self.clusters[f"{name}_true"][index] - self.clusters[name][index]
        values -= values.sum() / max(len(values), 1)
        return ReferenceResiduals(values, 0 * values, _OUTLIER_OF_TRUTH, "learned from truth")

    def refit(
        self,
        shifts: Mapping[View, Array],
        variances: Mapping[View, Array],
        views: Sequence[View],
        *,
        final: bool = False,
    ) -> dict[View, Refit]:
        return {view: Refit.unmoved(self.residuals(view).noise) for view in views}

    def part(self, step: int) -> None:
        return None

    def widths(self, *, everywhere: bool = False) -> list[Width]:
        found = {view: self.residuals(view).values for view in self.views}
        return [Width((view,), r, float(r.std())) for view, r in found.items() if len(r) > 1]

    def is_correlated(self, view: View) -> bool:
        return False


def is_whole(clusters: Flat, axis: int) -> Array:
    """Return for each cluster whether it is clear of edges and masks along this direction."""
    return np.asarray(clusters["flags"] & (linking.IRREGULAR_X << axis) == 0)


def thinned(index: Array, most: int) -> Array:
    """Return no more than `most`, evenly spread along the last axis."""
    count = index.shape[-1]
    return index if count <= most else index[..., np.arange(most) * count // max(most, 1)]


def in_pixel_bin(in_pixel: Array) -> Array:
    """Return even bins of the in-pixel position from 1, and 0 for size 1 at the centre."""
    bins = IN_PIXEL_BINS - 1
    even = np.minimum((in_pixel + 0.5) * bins, bins - 1).astype(np.int64) + 1
    return np.where(abs(in_pixel) < _AT_CENTRE, 0, even)


def without_in_pixel_mean(values: Array, in_pixel: Array, width: float) -> Array:
    """Return residuals less their mean by in-pixel position, which may be other planes' error."""
    where = in_pixel_bin(in_pixel)
    return np.asarray(values - means_by(where, np.clip(values, -CLIP * width, CLIP * width))[where])


def all_views(setup: Setup) -> list[View]:
    """Return both directions of each plane."""
    return [(axis, plane) for plane in range(len(setup.planes)) for axis in range(2)]


def views_as_figures(views: Sequence[View]) -> dict[str, Any]:
    """Return a finding's `planes_x` and `planes_y`."""
    return {f"planes_{d}": sorted(p for a, p in views if DIRECTIONS[a] == d) for d in DIRECTIONS}


def views_in_words(views: Sequence[View]) -> str:
    """Return words such as "along x in the planes [0, 2]"."""
    named = zip(DIRECTIONS, views_as_figures(views).values(), strict=True)
    return " and ".join(
        f"along {name} in " + (f"the planes {found}" if found[1:] else f"plane {found[0]}")
        for name, found in named
        if found
    )


def means_by(key: Array, values: Array, keys: int = 0) -> Array:
    """Return the mean of the values for each integer key from 0; 0 where there are none."""
    counts = np.maximum(np.bincount(key, minlength=keys), 1)
    return np.asarray(np.bincount(key, values, minlength=keys) / counts)
