"""Where tracks cross one plane, and which of those crossings are analysed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.pixel_edges import sensor_size, to_regular, wide_lines
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.clustering.masks import mask_map
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.tracking.association import associate, reach_of
from hepposition.testbeam.tracking.batches import PRIOR
from hepposition.testbeam.tracking.model import FittedTracks, TrackModel

# A track counts if it is so many of its standard deviations inside the sensor and from a mask.
_CLEARANCE = 3.0
# Charge is lost within about this many µm of the sensor's edge.
_EDGE = 25.0
# No mask reaches further than this many pixels, however poorly the tracks point.
_MOST_REACH = 25
# A track that points so many times worse than most has lost the planes next to this one.
POORER = 3.0
# Chance matches are counted in windows that are moved aside by this many of their half-widths.
_ASIDE = 3.0


class Intercepts(NamedTuple):
    """The tracks at one plane. Lengths are local µm.

    Attributes
    ----------
    offsets
        Group the tracks by event.
    predicted, variance
        `[track, axis]`: without this plane's own cluster.
    cluster
        `[track]`: the index of its cluster, or -1.
    hit_variance
        `[track, axis]`: of that cluster's position.
    has_cluster_in_window
        `[track]`: whether any cluster is in its window.
    good_track
        `[track]`: whether it is a track without this plane's help, and not a doubtful one.
    has_outlier
        `[track]`: whether its fit has an outlier, which has widened its variance.
    """

    plane: int
    offsets: Array
    predicted: Array
    variance: Array
    cluster: Array
    hit_variance: Array
    has_cluster_in_window: Array
    good_track: Array
    has_outlier: Array

    @property
    def event(self) -> Array:
        """`[track]`: each track's event within its chunk."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))


class SensorTracks(NamedTuple):
    """A chunk's clusters, and the tracks at each plane, both in the frames of the sensors.

    So pixels and masks are in their place, also where a plane has moved during the run.
    """

    clusters: Flat
    planes: list[Intercepts]


def intercepts_of(model: TrackModel, fitted_tracks: FittedTracks) -> list[Intercepts]:
    """Return the tracks at each plane, in the order of `[[planes]]`."""
    layout = model.layout
    candidates, hits, fit, has_cluster_in_window = fitted_tracks
    has_cluster = candidates.clusters >= 0
    has_outlier = fit.outliers > 0
    telescope_hits = (has_cluster & (layout.layer >= 0)).sum(axis=1, dtype=np.int16)
    planes = []
    for station in np.argsort(layout.plane):
        if layout.layer[station] < 0:
            good_track = ~has_outlier
        else:
            good_track = telescope_hits - has_cluster[:, station] >= model.min_layers
        planes.append(
            Intercepts(
                plane=int(layout.plane[station]),
                offsets=candidates.offsets,
                predicted=fit.predicted[:, station],
                variance=fit.variance[:, station],
                cluster=candidates.clusters[:, station],
                hit_variance=hits.variance[:, station],
                has_cluster_in_window=has_cluster_in_window[:, station],
                good_track=good_track,
                has_outlier=has_outlier,
            )
        )
    return planes


@dataclass(frozen=True)
class Acceptance:
    """Which crossings of a plane count. It is fixed on the sample.

    Attributes
    ----------
    pointing
        `[axis]`: the tracks' typical uncertainty in µm; infinite where they predict nothing.
    clearance
        `[axis]`: within so many pitches of a masked pixel, a track's charge may fall into it.
    reach
        `[axis]`: within so many whole pixels of a track, its cluster lies.
    """

    setup: Setup
    plane: int
    pointing: Array
    clearance: Array
    reach: Array
    typical_charge: float
    charge_limit: float

    @classmethod
    def of(cls, setup: Setup, intercepts: Intercepts, clusters: Flat) -> Acceptance:
        sensor, own = setup.sensor_of(intercepts.plane), intercepts.cluster[intercepts.cluster >= 0]
        pointing = (
            np.sqrt(np.median(intercepts.variance, axis=0))
            if len(intercepts.variance)
            else np.zeros(2)
        )
        sizes = np.array(
            [clusters[f"size_{name}"][own].mean() if len(own) else 1 for name in DIRECTIONS]
        )
        spread, measured = _CLEARANCE * pointing / sensor.pitch, np.greater(sensor.shape, 1)
        # No track has a telescope's cluster that lies next to a mask, so those need one pixel more.
        beside = setup.planes[intercepts.plane].role == "telescope"
        clearance = (spread + (sizes - 1) / 2 + beside).clip(max=_MOST_REACH) * measured
        reach = np.ceil(spread + sizes / 2).clip(max=_MOST_REACH) * measured
        charges, quantile = clusters["charge"][own], setup.selection.charge_quantile
        is_cut = quantile < 1 and len(own) and setup.planes[intercepts.plane].role == "dut"
        limit = np.quantile(charges, quantile, method="inverted_cdf") if is_cut else np.inf
        typical = float(np.median(charges)) if len(own) else 0.0
        pointing = np.where(pointing < PRIOR / 10, pointing, np.inf)
        return cls(setup, intercepts.plane, pointing, clearance, reach, typical, float(limit))

    @property
    def axes(self) -> list[int]:
        """The local axes that both the plane and the tracks measure."""
        shape = self.setup.sensor_of(self.plane).shape
        return [axis for axis in range(2) if shape[axis] > 1 and np.isfinite(self.pointing[axis])]

    def index(self, predicted: Array) -> Array:
        """Return `[track, axis]`: local positions as fractional pixel indices."""
        sensor = self.setup.sensor_of(self.plane)
        regular = np.array([to_regular(predicted[:, a], sensor, a) for a in range(2)]).T
        return np.asarray(regular / sensor.pitch + np.subtract(sensor.shape, 1) / 2)

    def inside(self, intercepts: Intercepts) -> Array:
        """Return which tracks pass well inside the sensor and its `roi`, and away from masks."""
        sensor, inside = self.setup.sensor_of(self.plane), np.ones(len(intercepts.cluster), bool)
        index = cache(partial(self.index, intercepts.predicted))
        for axis in np.flatnonzero(np.isfinite(self.pointing)).tolist():
            half = sensor_size(sensor)[axis] / 2
            margin = _CLEARANCE * self.pointing[axis] + min(_EDGE, sensor.pitch[axis] / 2)
            inside &= abs(intercepts.predicted[:, axis]) < max(half - margin, half / 4)
        if self.setup.planes[self.plane].role == "telescope":
            # No track has the clusters in wide pixels either.
            for axis in range(2 * self.setup.clustering.flag_wide_pixels):
                for line in wide_lines(sensor, axis)[0]:
                    inside &= abs(index()[:, axis] - line) > self.clearance[axis]
        if roi := self.setup.planes[self.plane].roi:
            inside &= in_polygon(index(), np.array(roi))
        if self.setup.planes[self.plane].mask and (masks := mask_map(self.setup)) is not None:
            low, high = (
                np.rint(np.nan_to_num(index() + step).clip(0, np.subtract(sensor.shape, 1))).T
                for step in (-self.clearance, self.clearance)
            )
            inside &= ~masks.overlaps(np.full(len(inside), self.plane), low, high)
        return inside

    def counted(self, intercepts: Intercepts, inside: Array) -> Array:
        """Return which of the tracks `inside` count for the efficiency."""
        axes = self.axes
        usual = intercepts.variance[:, axes] <= (POORER * self.pointing[axes]) ** 2
        return np.asarray(inside & intercepts.good_track & usual.all(axis=1))

    def selected(self, intercepts: Intercepts, clusters: Flat, inside: Array) -> Array:
        """Return the indices of the tracks `inside` whose clusters count for the residuals."""
        tracks = np.flatnonzero(inside & (intercepts.cluster >= 0))
        own, edges = (
            intercepts.cluster[tracks],
            (linking.EDGE_X | linking.EDGE_Y) * self.setup.selection.drop_edge,
        )
        keep = clusters["flags"].take(own) & (edges | linking.WIDE_X | linking.WIDE_Y) == 0
        if np.isfinite(self.charge_limit):
            keep &= clusters["charge"][own] <= self.charge_limit
        return np.asarray(tracks[keep])

    def chance(self, intercepts: Intercepts, clusters: Flat) -> Array:
        """Return each track's chance of a stray cluster in its window, from windows beside it."""
        pitch, width = np.array(self.setup.sensor_of(self.plane).pitch), self.setup.tracking.window
        if not self.axes:
            return np.zeros(len(intercepts.cluster))
        half = reach_of(self.pointing**2, pitch, width) + 2 * self.reach * pitch
        axis = min(self.axes, key=half.__getitem__)
        step = _ASIDE * np.where(np.arange(2) == axis, half[axis], 0)
        aside = (
            intercepts._replace(predicted=intercepts.predicted + sign * step) for sign in (-1, 1)
        )
        return np.asarray(np.mean([self.near(each, clusters) for each in aside], axis=0))

    def near(self, intercepts: Intercepts, clusters: Flat) -> Array:
        """Return which of these crossings have any cluster in their window."""
        pitch, width = np.array(self.setup.sensor_of(self.plane).pitch), self.setup.tracking.window
        tracks = intercepts.offsets, intercepts.predicted, intercepts.variance
        return associate(clusters, self.plane, *tracks, pitch, self.typical_charge, width)[1]


def in_polygon(points: Array, corners: Array) -> Array:
    """Return which `[point, axis]` lie inside a polygon, by the even-odd rule."""
    (x, y), inside = points.T, np.zeros(len(points), bool)
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside
