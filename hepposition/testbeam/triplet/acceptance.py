"""Which scattered tracks pass the cuts that the measured triplets passed."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.common.scipy import optimize
from hepposition.detector import Setup
from hepposition.reconstruction.grid import Grid, in_pixel_of
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.in_pixel_correlation import pixel_indices
from hepposition.testbeam.triplet.matching import TripletWindows, match
from hepposition.testbeam.widths import RMS_CUT, reduced_rms, robust_width

# So many tracks give the beam's spread to 0.5 %.
_FOR_SPREAD = 20_000


@dataclass(frozen=True)
class TripletAcceptance:
    """The cuts on the rows of `TripletFrame.differences`, as the selected triplets show them.

    Attributes
    ----------
    points, indices
        `[role, direction, triplet]`: the centres of gravity as (u, v) in µm, and in pixels.
    low, high
        `[row]`: the range of the selected triplets in µm. It holds automatic cuts too.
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
        frame, grid, cuts = TripletFrame.of(setup), Grid.of(setup), setup.selection
        points = frame.points(clusters, index, "_cog")
        rows = uncut = frame.differences(points)
        low, high = rows.min(axis=1), rows.max(axis=1)
        if isinstance(cuts.slope, float) or isinstance(cuts.cross_slope, float):
            centre, width = np.array([robust_width(row) for row in rows]).T
            windows = TripletWindows.around(centre, width, frame)
            windows = dataclasses.replace(windows, limit=windows.limit * [1, 1, np.inf, np.inf])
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
        """Tell which of these tracks pass. They are `[role, direction, track]`, in µm.

        The tracks come in along the beam's axis. Each gets the beam's spread, and goes where a
        measured one went. A plane measures it by the quantiles of its own in-pixel positions: with
        coarse pixels, even a small kink changes the chance to pass a cut.
        """
        tracks = tracks - np.median(tracks, axis=2, keepdims=True)
        measured = np.stack([self._measured(tracks[:, at], at) for at in range(2)], axis=1)
        rows = self.frame.differences(measured).T
        # A direction in which the planes measure nothing, as along strips, cuts no track.
        blind = np.tile(np.ptp(self.indices, axis=2).min(axis=0) == 0, 2)
        return np.asarray((((rows >= self.low) & (rows <= self.high)) | blind).all(axis=1))

    def _measured(self, tracks: Array, direction: int) -> Array:
        """Return `[role, track]`: the positions along one direction that the planes would give."""
        points, indices = self.points[:, direction], self.indices[:, direction]
        pitch, count = self.frame.pitches[:, [direction]], tracks.shape[1]
        random, chosen = np.random.default_rng(direction), np.arange(count) % points.shape[1]
        lever = np.array([[-self.frame.weight], [0], [1 - self.frame.weight]])
        quantiles, shift = (
            np.sort(in_pixel_of(indices), axis=1),
            (indices * pitch - points)[:, chosen],
        )
        start = points[1, chosen] + random.uniform(-0.5, 0.5, count) * pitch[1]
        start = start + tracks + lever * self.step_mean[direction] + shift
        slopes = lever * random.standard_normal(count)

        def positions(spread: float, some: slice) -> Array:
            pixel, rank = np.divmod((start[:, some] + spread * slopes[:, some]) / pitch + 0.5, 1)
            level = (rank * (points.shape[1] - 1)).round().astype(np.int64)
            in_pixel = np.take_along_axis(quantiles, level, axis=1)
            return np.asarray((pixel + in_pixel) * pitch - shift[:, some])

        def excess(spread: float) -> float:
            first, _, last = positions(spread, slice(_FOR_SPREAD))
            return float(reduced_rms(last - first).value - self.step_rms[direction])

        most, spread = 2 * self.step_rms[direction], 0.0
        if excess(0) < 0 < excess(most):
            spread = optimize.brentq(excess, 0, most, xtol=most / 500)
        return positions(spread, slice(None))
