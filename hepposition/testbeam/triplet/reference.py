"""The triplets' residuals as the reference that estimators learn from and are judged by."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.grid import DIRECTIONS, Grid, fold
from hepposition.reconstruction.reference import Residuals, View, Width, is_whole, means_by
from hepposition.testbeam.triplet import in_pixel_correlation
from hepposition.testbeam.triplet.alignment import Alignment
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.triplet.matching import match
from hepposition.testbeam.triplet.scattering import HIGHLAND_ACCURACY, scattering_width
from hepposition.testbeam.triplet.selection import on_track
from hepposition.testbeam.widths import reduced_rms

# Beyond this share of the middle plane's variance, what the outer planes repeat would be learned.
_REPEATED = 0.02
_IN_PIXEL_BINS = 24
# In simulations, tracks that move by less than these pitches between planes spoil the learned
# uncertainties; below half of it also the positions, unless clusters are long enough to gain more.
_LOCKED_SPREAD = 0.3
_LONG = 2.7
# Triplets have wrong matches and hard scatters, so a pull beyond this loses weight.
_OUTLIER = 4.5
# Residuals are clipped at the reduced rms's own cut.
_CLIP = 6
# The middle plane is placed, and the outer ones make its reference.
_ORDER = [1, 0, 2]

_CORRELATED = (
    "the tracks keep their in-pixel position from plane to plane, so it would learn the outer "
    "planes' errors. Calibrate on a simulation with --from-truth (truth= in Python)."
)


@dataclass(frozen=True)
class TripletReference:
    """The outer planes' prediction at the middle one, for all matched triplets without cuts."""

    clusters: Flat
    alignment: Alignment
    unit: str = "triplets"

    @property
    def setup(self) -> Setup:
        return self.alignment.setup

    @cached_property
    def signal(self) -> Array:
        return on_track(self.clusters, self.alignment)

    @property
    def views(self) -> list[View]:
        return [(axis, Frame.of(self.setup).planes[1]) for axis in range(2)]

    def matched(self, view: View) -> Array:
        frame = Frame.of(self._measuring(view[0]))
        whole = [is_whole(self.clusters, frame.local_axis(r))[self._index[r]] for r in range(3)]
        return np.asarray(self._index[_ORDER][:, np.all(whole, axis=0)])

    def widths(self, placed: Flat) -> list[Width]:
        frame = Frame.of(self.setup)
        residuals = frame.residuals(placed, self._index)
        return [Width(_views(frame), residuals, reduced_rms(residuals).value)]

    def residuals(self, placed: Flat, view: View, index: Array) -> Residuals:
        """Return Δx_3M. Its noise is scattering, and what the planes' errors have in common."""
        axis, setup, grid = view[0], self._measuring(view[0]), Grid.of(self.setup)
        frame, scattering, in_order = Frame.of(setup), scattering_width(setup), index[_ORDER]
        residual = frame.residuals(placed, in_order)
        width = reduced_rms(residual)
        values = (residual - width.mean) / frame.pitch
        where = _in_pixel_bin(fold(grid.index(placed[DIRECTIONS[axis]][index[0]], view[1], axis)))

        triplets = placed, in_order, frame, grid
        noise_hits = in_pixel_correlation.noise_hit_chance(setup, frame) or 0
        model = in_pixel_correlation.fit_model(*triplets, scattering or 0, noise_hits=noise_hits)
        locked = in_pixel_correlation.needs_correction(*triplets)
        shares = (
            model.residuals / frame.pitch * np.array([[1 - frame.weight], [-1], [frame.weight]])
        )
        common = shares.sum(axis=0) ** 2 - (shares**2).sum(axis=0)
        kinks = ((scattering or 0) / frame.pitch) ** 2
        noise = means_by(_in_pixel_bin(model.in_pixel[1]), common, _IN_PIXEL_BINS + 1)[where]
        true_bin = _in_pixel_bin(fold(model.in_pixel[1] + shares[1]))
        echo = means_by(true_bin, shares[0] + shares[2])[true_bin]
        if locked:
            # What depends on the in-pixel position alone may be the outer planes' error.
            limit = _CLIP * width.value / frame.pitch
            values -= means_by(where, np.clip(values, -limit, limit))[where]
        short = placed[f"size_{DIRECTIONS[axis]}"][index[0]].mean() < _LONG
        echoed = echo.var() > _REPEATED * shares[1].var()
        repeated = locked and (echoed or (short and model.spread < _LOCKED_SPREAD / 2))
        known = scattering is not None and not (locked and model.spread < _LOCKED_SPREAD)
        source = f"learned from triplets, less {scattering or 0:.3g} µm of scattering by Highland"

        views, weights = _views(frame), (frame.weight - 1, 1, -frame.weight)
        along = [
            frame.matrix[r, 0, v[0]] * grid.pitch[v] for r, v in zip(_ORDER, views, strict=True)
        ]
        return Residuals(
            views,
            index,
            np.take(weights, _ORDER) * along / frame.pitch,
            values,
            noise + kinks,
            _OUTLIER,
            source if known else None,
            noise_systematic=2 * HIGHLAND_ACCURACY * kinks / frame.divisor**2,
            unusable=_CORRELATED if repeated else None,
        )

    @cached_property
    def _index(self) -> Array:
        return match(self.clusters, Frame.of(self.setup), self.alignment._windows).index

    def _measuring(self, axis: int) -> Setup:
        selection = self.setup.selection.model_copy(update={"direction": DIRECTIONS[axis]})
        return self.setup.model_copy(update={"selection": selection})


def _views(frame: Frame) -> tuple[View, ...]:
    return tuple((frame.local_axis(role), frame.planes[role]) for role in _ORDER)


def _in_pixel_bin(in_pixel: Array) -> Array:
    """Return even bins of the in-pixel position from 1, and 0 for size 1 at the centre."""
    even = np.minimum((in_pixel + 0.5) * _IN_PIXEL_BINS, _IN_PIXEL_BINS - 1).astype(np.int64) + 1
    return np.where(abs(in_pixel) < 1e-6, 0, even)
