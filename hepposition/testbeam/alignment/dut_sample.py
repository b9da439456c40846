"""The tracks and the clusters on which one device under test (DUT) is placed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hepposition.common.ragged import Array, Flat, offsets_of
from hepposition.detector import Setup
from hepposition.detector.geometry import pixels_crossed, pose_of
from hepposition.detector.pixel_edges import sensor_size
from hepposition.testbeam.alignment.correlation import clusters_in
from hepposition.testbeam.alignment.parameters import shifted
from hepposition.testbeam.alignment.prealignment import Rays
from hepposition.testbeam.tracking.search import MAX_CLUSTERS
from hepposition.testbeam.widths import robust_width

# These limits bound the time. They leave enough hits also in a DUT that has mostly noise.
_MAX_PAIRS = 300_000
_MAX_CLUSTERS = 30_000
# From this pitch on, in µm, the mean residual of a usual run is less precise than one track.
_COARSE_PITCH = 300.0
# If the hits spread by fewer pitches than this, the beam's profile biases their mean residual.
_MIN_SPREAD_PITCHES = 2.0
# So do the edges of a matrix with up to so many cells. That matters from this pitch on, in µm.
_SMALL_MATRIX = 32
_SMALL_MATRIX_PITCH = 60.0
# If a smaller share of the clusters has one cell, charge sharing makes the residuals precise.
_MIN_SINGLE_SHARE = 1 / 3
# So it does if an inclined track runs through more than this share of a pitch.
_MAX_PATH = 2 / 3


@dataclass(frozen=True)
class DutSample:
    """A DUT's clusters and the tracks of the same events. Lengths are in µm.

    Attributes
    ----------
    axes
        The local axes along which the tracks predict a position.
    points, directions
        `[track, 3]`: the tracks as global straight lines.
    pointing
        `[track]`: the uncertainty of the intercept, or 0 if it is not known.
    position, size
        `[cluster, axis]`: the local centre of gravity, and the number of columns and rows.
    track_event, cluster_event
        The event of each track and of each cluster, in rising order.
    """

    plane: int
    axes: Array
    points: Array
    directions: Array
    pointing: Array
    track_event: Array
    position: Array
    size: Array
    cluster_event: Array
    events: int

    @classmethod
    def of(
        cls, clusters: Flat, plane: int, rays: Rays, axes: Array, pointing: Array | float
    ) -> DutSample:
        """Return the sample of a plane, without flooded events and with no more than it needs."""
        index, offsets = clusters_in(clusters, plane)
        track_counts = np.diff(rays.offsets)
        cluster_counts = np.diff(offsets)
        events = np.flatnonzero(np.maximum(track_counts, cluster_counts) <= MAX_CLUSTERS)
        pairs = track_counts[events] @ cluster_counts[events]
        excess = max(pairs // _MAX_PAIRS, cluster_counts[events].sum() // _MAX_CLUSTERS)
        events = events[:: excess + 1]
        is_used = np.zeros(len(track_counts), bool)
        is_used[events] = True
        tracks = np.flatnonzero(np.repeat(is_used, track_counts))
        index = index[np.repeat(is_used, cluster_counts)]
        return cls(
            plane=plane,
            axes=axes,
            points=rays.points[tracks],
            directions=np.broadcast_to(rays.directions, rays.points.shape)[tracks],
            pointing=np.broadcast_to(pointing, len(rays.points))[tracks],
            track_event=np.repeat(np.arange(len(events)), track_counts[events]),
            position=np.column_stack([clusters[f"{xy}_cog"][index] for xy in "xy"]).astype(float),
            size=np.column_stack([clusters[f"size_{xy}"][index] for xy in "xy"]).astype(int),
            cluster_event=np.repeat(np.arange(len(events)), cluster_counts[events]),
            events=len(events),
        )

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The indices of the track and of the cluster, for each pair from the same event."""
        offsets = offsets_of(np.bincount(self.cluster_event, minlength=self.events))
        partners = np.diff(offsets)[self.track_event]
        track = np.repeat(np.arange(len(partners)), partners)
        within_event = np.arange(len(track)) - offsets_of(partners)[track]
        return track, offsets[self.track_event[track]] + within_event

    @cached_property
    def typical_pointing(self) -> float:
        """The median of `pointing`."""
        return float(np.median(self.pointing))

    def intercepts(self, setup: Setup, tracks: Array | slice = slice(None)) -> Array:
        """Return `[track, axis]`: where these tracks cross the DUT, as this set-up has it."""
        return pose_of(setup, self.plane).crossing(self.points[tracks], self.directions[tracks])

    def tracks_on_sensor(self, setup: Setup) -> Array:
        """Return the indices of the tracks that cross the DUT, or of all if none does."""
        is_inside = abs(self.intercepts(setup)) < sensor_size(setup.sensor_of(self.plane)) / 2
        tracks = np.flatnonzero(is_inside[:, self.axes].all(axis=1))
        return tracks if len(tracks) else np.arange(len(is_inside))

    def kept_in_place(self, before: Setup, after: Setup) -> Setup:
        """Return the set-up `after`, shifted such that the mean intercept is the one `before`."""
        if after.planes[self.plane] == before.planes[self.plane]:
            return after
        tracks = self.tracks_on_sensor(before)
        drift = self.intercepts(after, tracks) - self.intercepts(before, tracks)
        return shifted(after, self.plane, -drift.mean(axis=0))

    def coarse_axes(self, setup: Setup) -> list[int]:
        """Return the axes along which the borders of the cells place the DUT, and residuals do not.

        A cell is a pixel, a pad or a strip. Along such an axis, many clusters have one cell, and
        the cells are large or only a few of them are hit.
        """
        sensor = setup.sensor_of(self.plane)
        single_share = self._single_share(setup)
        path = pixels_crossed(setup, self.plane)
        coarse = []
        for axis in self.axes.tolist():
            pitch = sensor.pitch[axis]
            _, spread = robust_width(self.position[:, axis])
            is_small = sensor.shape[axis] <= _SMALL_MATRIX and pitch >= _SMALL_MATRIX_PITCH
            is_coarse = pitch >= _COARSE_PITCH or is_small or spread < _MIN_SPREAD_PITCHES * pitch
            # Noise hits have one cell too, so the path in the sensor is checked as well.
            has_single_cells = single_share[axis] > _MIN_SINGLE_SHARE and path[axis] < _MAX_PATH
            if sensor.shape[axis] == 1 or (is_coarse and has_single_cells):
                coarse.append(axis)
        return coarse

    def _single_share(self, setup: Setup) -> Array:
        """Return `[axis]`: the share of the clusters that would have one cell without other tracks.

        In a crowded event, the hits of several tracks join. That is no charge sharing.
        """
        tracks = np.bincount(self.track_event, minlength=self.events)[self.cluster_event]
        is_quiet = tracks <= np.quantile(tracks, 0.25)
        observed = ((self.size[is_quiet] == 1).sum(axis=0) + 1) / (is_quiet.sum() + 1)
        # Two points of one Gaussian are within ±w of each other with the chance w / (σ √π).
        reach = 1.5 * np.array(setup.sensor_of(self.plane).pitch)
        beam_rms = self.intercepts(setup).std(axis=0).clip(1e-9)
        chance = (reach / beam_rms / math.sqrt(math.pi)).clip(0, 1).prod()
        neighbours = chance * (tracks[is_quiet] - 1).clip(0).mean()
        return np.asarray(observed * math.exp(neighbours))
