"""The acceptance of the triplet cuts, which is applied to simulated scattered tracks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.grid import Grid, in_pixel_of
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.in_pixel_correlation import pixel_indices
from hepposition.testbeam.triplet.matching import TripletWindows, match
from hepposition.testbeam.widths import RMS_CUT, reduced_rms, robust_width

# So many tracks give the beam's spread to 0.5 %.
_TRACKS_FOR_SPREAD = 20_000


@dataclass(frozen=True)
class TripletAcceptance:
    """The cuts on the rows of `TripletFrame.differences`, as the selected triplets show them.

    Attributes
    ----------
    points, indices
        `[role, direction, triplet]`: the centres of gravity as (u, v) in µm, and in pixels.
    low, high
        `[row]`: the range of the selected triplets in µm. It includes the automatic cuts.
    step_mean, step_rms
        `[direction]`: of the last minus the first plane before any cut on the slope, in µm.
    """

    frame: TripletFrame
    points: Array
    indices: Array
    low: Array
    high: Array
    step_mean: Array
    step_rms: Array

    @classmethod
    def of(cls, clusters: Flat, index: Array, setup: Setup) -> TripletAcceptance:
        frame = TripletFrame.of(setup)
        grid = Grid.of(setup)
        cuts = setup.selection
        points = frame.points(clusters, index, "_cog")
        rows = uncut = frame.differences(points)
        low, high = rows.min(axis=1), rows.max(axis=1)
        if isinstance(cuts.slope, float) or isinstance(cuts.cross_slope, float):
            windows = TripletWindows.of(points, frame)
            windows = windows.with_limit(windows.limit * [1, 1, np.inf, np.inf])
            found = match(
                clusters, frame, windows, single=cuts.single_cluster, isolation=cuts.isolation
            )
            uncut = frame.differences(frame.points(clusters, found.index, "_cog"))
        steps = []
        for step, pitch in zip(uncut[2:], frame.pitches.max(axis=0), strict=True):
            median, core = robust_width(step)
            steps.append(reduced_rms(step[abs(step - median) <= RMS_CUT * max(core, pitch)]))
        indices = [pixel_indices(clusters, index, frame, grid, at, "_cog") for at in range(2)]
        mean, rms = np.array([(step.mean, step.value) for step in steps]).T
        return cls(frame, points, np.stack(indices, axis=1), low, high, mean, rms)

    def passes(self, tracks: Array) -> Array:
        """Return which of these tracks pass. They are `[role, direction, track]`, in µm.

        The tracks come in along the beam's axis. Each gets a slope from the beam's spread, and the
        position of a measured track. Each plane then reconstructs it with the distribution of
        in-pixel positions that it has in the data. That matters for coarse pixels, where even a
        small kink changes the chance to pass a cut.
        """
        tracks = tracks - np.median(tracks, axis=2, keepdims=True)
        measured = np.stack([self._measured(tracks[:, at], at) for at in range(2)], axis=1)
        rows = self.frame.differences(measured).T
        # A direction in which the planes measure nothing, as along strips, cuts no track.
        blind = np.tile(np.ptp(self.indices, axis=2).min(axis=0) == 0, 2)
        return np.asarray((((rows >= self.low) & (rows <= self.high)) | blind).all(axis=1))

    def _measured(self, tracks: Array, direction: int) -> Array:
        """Return `[role, track]`: the positions along one direction that the planes would give."""
        points = self.points[:, direction]
        indices = self.indices[:, direction]
        pitch = self.frame.pitches[:, [direction]]
        count = tracks.shape[1]
        random = np.random.default_rng(direction)
        chosen = np.arange(count) % points.shape[1]
        lever = np.array([[-self.frame.weight], [0], [1 - self.frame.weight]])
        quantiles = np.sort(in_pixel_of(indices), axis=1)
        shift = (indices * pitch - points)[:, chosen]
        start = points[1, chosen] + random.uniform(-0.5, 0.5, count) * pitch[1]
        start = start + tracks + lever * self.step_mean[direction] + shift
        slopes = lever * random.standard_normal(count)

        def positions(spread: float, some: slice) -> Array:
            pixel, rank = np.divmod((start[:, some] + spread * slopes[:, some]) / pitch + 0.5, 1)
            level = (rank * (points.shape[1] - 1)).round().astype(np.int64)
            in_pixel = np.take_along_axis(quantiles, level, axis=1)
            return np.asarray((pixel + in_pixel) * pitch - shift[:, some])

        def excess(spread: float) -> float:
            first, _, last = positions(spread, slice(_TRACKS_FOR_SPREAD))
            return float(reduced_rms(last - first).value - self.step_rms[direction])

        # Find the beam's spread at which last − first plane has its measured rms.
        most = 2 * self.step_rms[direction]
        spread = 0.0
        if excess(0) < 0 < excess(most):
            spread = scipy.optimize.brentq(excess, 0, most, xtol=most / 500)
        return positions(spread, slice(None))
