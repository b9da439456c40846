"""The fake-hit rate of a device under test (DUT): its hits that no particle has made.

A particle without a track would pass for noise, and in a quiet sensor it would be most of it. So
hits are counted only where the telescope planes next to the DUT could have seen a particle, and
have no cluster. Pixels that are drawn evenly from the sensor measure the size of that quiet area.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from hepposition.common.additive import Additive
from hepposition.common.ragged import Array, Flat
from hepposition.detector.geometry import beam_direction, path_to, pose_of
from hepposition.detector.pixel_edges import sensor_size
from hepposition.detector.setup import with_role
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.testbeam.dut.acceptance import Acceptance
from hepposition.testbeam.dut.selection import PlaneSelection
from hepposition.testbeam.tracking.ensemble import Estimate

# So many telescope planes veto. Both miss a particle only once in 10⁴ if each is 99 % efficient.
_VETO_PLANES = 2
# The veto reaches so many rms of the tracks' steps to the veto plane, and so many µm more for
# δ-electrons and for planes that move.
_VETO_SIGMAS = 5.0
_VETO_MARGIN = 300.0
# So many pixels are drawn in each chunk. They give a large quiet area to 1 %.
_PROBES = 4000
# With fewer of them in the quiet area, its size is too uncertain.
_FEWEST_QUIET = 30
# The confidence level of the upper limit.
_CONFIDENCE = 0.95


@dataclass(frozen=True)
class FakeHitSums(Additive):
    """The `hits` in the quiet area, and its `exposure` in pixels × events.

    `squared_sizes` is the variance of `hits`, since those of one cluster come together.
    """

    hits: int = 0
    squared_sizes: int = 0
    exposure: float = 0.0
    exposure_variance: float = 0.0
    quiet_probes: int = 0


@dataclass(frozen=True)
class _VetoPlane:
    """A telescope plane whose clusters veto within `reach[axis]`, in its own local µm."""

    plane: int
    reach: Array


@dataclass(frozen=True)
class ParticleVeto:
    """Finds the quiet area of a DUT. It is fixed on the sample.

    `unseen_rate` is the rate of hits from particles that the veto misses, per pixel and event.
    """

    acceptance: Acceptance
    planes: Sequence[_VetoPlane]
    unseen_rate: float

    @classmethod
    def of(cls, sample: PlaneSelection) -> ParticleVeto | None:
        """Return the veto, or None if the tracks are not those of a telescope in the input."""
        acceptance = sample.acceptance
        setup = acceptance.setup
        chunk = sample.matched_plane.chunk
        predicted = sample.intercepts.predicted
        crossed = [
            plane
            for plane in with_role(setup, "telescope")
            if len(predicted) and len(chunk.planes[plane].cluster) == len(predicted)
        ]
        crossed.sort(
            key=lambda plane: abs(path_to(setup, plane) - path_to(setup, acceptance.plane))
        )
        if not crossed or not sample.matched.any():
            return None

        # A particle's cluster, and the noise that has joined it, reach this far from its track.
        pitch = np.array(acceptance.sensor.pitch)
        extent = np.where(np.greater(acceptance.sensor.shape, 1), acceptance.mean_size, 0.5) * pitch
        planes = []
        unseen = 1.0
        for plane in crossed[:_VETO_PLANES]:
            origin, *axes = _projected(acceptance, plane, np.vstack([np.zeros(2), np.eye(2)]))
            stretch = abs(np.array(axes) - origin).T
            own = chunk.planes[plane]
            steps = own.predicted - _projected(acceptance, plane, predicted)
            step = np.sqrt(np.mean(steps**2, axis=0))
            planes.append(_VetoPlane(plane, stretch @ extent + _VETO_SIGMAS * step + _VETO_MARGIN))
            half = np.array(sensor_size(setup.sensor_of(plane))) / 2
            is_inside = (abs(own.predicted) < half).all(axis=1)
            unseen *= (np.sum(own.cluster[is_inside] < 0) + 1) / (is_inside.sum() + 1)
        unseen += _overhang(acceptance, crossed[0], chunk.planes[crossed[0]].predicted)
        on_tracks = sample.table["size"].sum() / chunk.events
        return cls(acceptance, planes, unseen * on_tracks / math.prod(acceptance.sensor.shape))

    def sums(self, selection: PlaneSelection) -> FakeHitSums:
        """Return the hits in one chunk's quiet area, and the size of that area."""
        chunk = selection.matched_plane.chunk
        events = chunk.events
        if not events:
            return FakeHitSums()
        fired = selection.matched_plane.matcher.fired
        is_on_track = np.zeros(len(chunk.clusters) + 1, bool)
        is_on_track[selection.table.cluster] = True
        stray = np.flatnonzero(~is_on_track[fired.cluster])
        event = fired.ranges.offsets.searchsorted(stray, "right") - 1
        centre = (fired.ranges.low[stray] + fired.ranges.high[stray]) // 2
        cluster = fired.cluster[stray[self._is_quiet(chunk.clusters, event, centre)]]
        if chunk.hits is None:
            sizes = chunk.clusters["size"][cluster].astype(np.int64)
        else:
            sizes = np.unique(cluster, return_counts=True)[1]

        # The seed differs between chunks, so that their errors are independent.
        random = np.random.default_rng(len(chunk.clusters))
        shape = self.acceptance.sensor.shape
        probes = random.integers(0, shape, (_PROBES, 2))
        event = np.arange(_PROBES) * events // _PROBES
        quiet = int(np.count_nonzero(self._is_quiet(chunk.clusters, event, probes)))
        per_probe = events * math.prod(shape) / _PROBES
        return FakeHitSums(
            hits=int(sizes.sum()),
            squared_sizes=int(sizes @ sizes),
            exposure=quiet * per_probe,
            exposure_variance=quiet * (1 - quiet / _PROBES) * per_probe**2,
            quiet_probes=quiet,
        )

    def _is_quiet(self, clusters: Flat, event: Array, pixel: Array) -> Array:
        """Return which of these pixels, in these events, are unmasked and have no particle."""
        acceptance = self.acceptance
        grid = Grid.of(acceptance.setup)
        local = np.column_stack(
            [grid.position(pixel[:, axis], acceptance.plane, axis) for axis in range(2)]
        )
        is_quiet = acceptance.in_region(local) & ~acceptance.is_masked(pixel, np.zeros(2))
        for veto in self.planes:
            sensor = acceptance.setup.sensor_of(veto.plane)
            there = _projected(acceptance, veto.plane, local)
            half = np.array(sensor_size(sensor)) / 2
            is_quiet &= (abs(there) < half - np.minimum(veto.reach, half / 2)).all(axis=1)
            # Each point is paired with each of its event's clusters in the veto plane.
            own = np.flatnonzero(clusters["plane"] == veto.plane)
            offsets = np.searchsorted(own, clusters.offsets)
            counts = np.diff(offsets)[event]
            point = np.repeat(np.arange(len(event)), counts)
            first = offsets[event] - (np.cumsum(counts) - counts)
            cluster = own[np.repeat(first, counts) + np.arange(len(point))]
            is_near = np.ones(len(point), bool)
            for axis, name in enumerate(DIRECTIONS):
                reach = (
                    veto.reach[axis] + clusters[f"size_{name}"][cluster] * sensor.pitch[axis] / 2
                )
                is_near &= abs(clusters[f"{name}_cog"][cluster] - there[point, axis]) < reach
            is_quiet[point[is_near]] = False
        return np.asarray(is_quiet)

    def rate(self, sums: FakeHitSums) -> Estimate | None:
        """Return the fake hits per pixel and event, or None if none was seen."""
        if not sums.hits or sums.quiet_probes < _FEWEST_QUIET:
            return None
        rate = sums.hits / sums.exposure
        variance = sums.squared_sizes + rate**2 * sums.exposure_variance
        return Estimate(rate, math.sqrt(variance) / sums.exposure, min(self.unseen_rate, rate))


def upper_limit(sums: FakeHitSums) -> float | None:
    """Return the upper limit of the fake-hit rate at 95 % confidence, if there is a quiet area."""
    if sums.quiet_probes < _FEWEST_QUIET:
        return None
    size = sums.squared_sizes / sums.hits if sums.hits else 1.0
    clusters = scipy.special.gammaincinv(sums.hits / size + 1, _CONFIDENCE)
    return float(size * clusters / sums.exposure)


def _projected(acceptance: Acceptance, plane: int, local: Array) -> Array:
    """Return where the beam takes positions on the DUT in another plane, in its local µm."""
    points = pose_of(acceptance.setup, acceptance.plane).to_global(*local.T)
    return pose_of(acceptance.setup, plane).crossing(points, beam_direction(acceptance.setup))


def _overhang(acceptance: Acceptance, plane: int, tracks: Array) -> float:
    """Return the share of the beam that may pass beside a veto plane, and yet through a strip.

    `tracks` are the tracks' positions in that plane. The beam is taken to be Gaussian.
    """
    corners = np.array([[1, 1], [1, -1], [0, 0]]) * acceptance.sensor.pitch
    *diagonals, origin = _projected(acceptance, plane, corners)
    half = np.array(sensor_size(acceptance.setup.sensor_of(plane))) / 2
    is_longer = abs(np.array(diagonals) - origin).max(axis=0) > half
    width = tracks.std(axis=0).clip(1e-3)
    distances = (half + np.array([[1], [-1]]) * tracks.mean(axis=0)) / width
    return float(scipy.special.ndtr(-distances)[:, is_longer].sum())
