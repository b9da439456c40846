"""Alignment shifts so small that the tracks are still found: drifts, small steps and rotations.

While the planes stand still, the residuals of a straight-line fit have a constant mean, and a
constant slope against the track's position. Both follow from sums over blocks of events.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import path_to, placement
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.protocol import TrackClusters
from hepposition.testbeam.quality.intervals import AlignmentShifts, borders

# An interval has at least so many tracks, so that its alignment takes under 1 % off a width.
FEWEST_TRACKS = 200
# Shifts are repaired if they explain this share of a residual's variance, and so widen it by 0.5 %.
_MATTERS = 0.01
# An interval is then divided further as long as that explains this share.
_WORTH_A_CUT = 0.003
# A plane is watched if this share of the tracks has a cluster in it and all the others.
_LEAST_COMPLETE = 0.1
# Residuals and positions count up to so many rms.
_CORE = 4.0
# A rotation can be measured in a beam that is so many times wider than the residuals.
_LEAST_SPOT = 10
_MOST_TRACKS = 10_000


@dataclass(frozen=True)
class StraightLineResiduals:
    """The linear map from the measured `coordinates`, each (plane, axis), to those residuals.

    Attributes
    ----------
    centre
        The coordinates' means in µm.
    to_residuals
        The matrix from the coordinates to independent residuals of rms 1.
    from_residuals
        The matrix from those residuals back to the coordinates, in µm.
    to_beam_position
        The matrix from the coordinates to the track's position about the beam's centre, in units
        of the beam's rms.
    beam_position_terms
        That position as `[axis]` factors of 1 and of the global x and y.
    """

    setup: Setup
    coordinates: list[tuple[int, int]]
    centre: Array
    to_residuals: Array
    from_residuals: Array
    to_beam_position: Array
    beam_position_terms: Array

    @classmethod
    def of(
        cls, setup: Setup, clusters: Flat, tracks: TrackClusters
    ) -> StraightLineResiduals | None:
        """Return the model for an aligned set-up, or None if its tracks are too few."""
        index = tracks.clusters[:, :: len(tracks.event) // _MOST_TRACKS + 1]
        complete = np.ones(index.shape[1], bool)
        coordinates = []
        for plane in np.argsort(-(index >= 0).sum(axis=1), kind="stable").tolist():
            both = complete & (index[plane] >= 0)
            if both.sum() >= max(_LEAST_COMPLETE * len(both), 2 * FEWEST_TRACKS):
                complete = both
                shape = setup.sensor_of(plane).shape
                coordinates += [(plane, axis) for axis in range(2) if shape[axis] > 1]
        if len({plane for plane, _ in coordinates}) < 3:
            return None
        path = np.array([path_to(setup, plane) for plane, _ in coordinates])
        back = np.array([np.linalg.inv(placement(setup, p)[0])[axis] for p, axis in coordinates])
        shifts = np.array([placement(setup, plane)[1] for plane, _ in coordinates])
        design = np.hstack([back, back * ((path - path.mean()) / np.ptp(path))[:, None]])
        # Strips that are all but parallel do not measure the other direction.
        fit = np.linalg.pinv(design, rcond=0.02)
        values = _values(clusters, coordinates, index[:, complete])
        centre = values.mean(axis=1)
        values = values - centre[:, None]
        residual_matrix = np.eye(len(coordinates)) - design @ fit
        residuals = core = residual_matrix @ values
        for _ in range(3):
            variance, axes = np.linalg.eigh(np.cov(core))
            real = variance > max(1e-9 * variance.max(), 1e-6)
            to_residuals = (axes[:, real] / np.sqrt(variance[real])).T
            core = residuals[:, (abs(to_residuals @ residuals) < 1.5 * _CORE).all(axis=0)]
        if not real.any():
            return None
        width = (fit[:2] @ values).std(axis=1)
        wide = width > _LEAST_SPOT * np.sqrt(variance[real].min())
        scale = np.where(wide & setup.alignment.rotation, 1 / width.clip(1e-9), 0)[:, None]
        middle = fit[:2] @ (centre + (back * shifts).sum(axis=1))
        return cls(
            setup,
            coordinates,
            centre,
            to_residuals @ residual_matrix,
            axes[:, real] * np.sqrt(variance[real]),
            scale * fit[:2],
            scale * np.column_stack([-middle, np.eye(2)]),
        )

    def sums(self, clusters: Flat, tracks: TrackClusters, block: Array, blocks: int) -> Array:
        """Return `[block, row, 3]`: sums of each row times 1 and the position, for these tracks.

        The rows are 1, the position, each residual, and the residuals' mean square.
        """
        complete = (tracks.clusters[[plane for plane, _ in self.coordinates]] >= 0).all(axis=0)
        values = _values(clusters, self.coordinates, tracks.clusters[:, complete])
        values = values - self.centre[:, None]
        block = block[complete]
        basis = np.vstack(
            [np.ones(len(block)), (self.to_beam_position @ values).clip(-_CORE, _CORE)]
        )
        residuals = (self.to_residuals @ values).clip(-_CORE, _CORE)
        rows = np.vstack([basis, residuals, (residuals**2).mean(axis=0)])
        sums = [[np.bincount(block, row * each, blocks) for each in basis] for row in rows]
        return np.array(sums, float).transpose(2, 0, 1)

    def alignment_shifts(self, sums: Array, size: int) -> AlignmentShifts | None:
        """Return the shifts that `sums` in blocks of `size` events show, if they matter."""
        gram = sums[:, :3]
        moments = sums[:, 3:-1]
        count = sums[:, 0, 0]
        whole = moments.sum(axis=0) @ np.linalg.pinv(gram.sum(axis=0), hermitian=True)
        # What the whole run has in common is left to its alignment.
        moments = moments - whole @ gram
        # Each coordinate's own unbiased residual shows best that its plane has moved.
        length = np.linalg.norm(self.to_residuals, axis=0)
        own = (
            self.to_residuals / np.where(length > 1e-6 * length.max(), length, np.inf)
        ).T @ moments
        weights = np.broadcast_to(np.einsum("bii->bi", gram)[:, None], own.shape)
        series, weights = (each.reshape(len(sums), -1) for each in (own, weights))
        starts = np.array(borders(series, weights, FEWEST_TRACKS, _WORTH_A_CUT))
        gram, moments = (np.add.reduceat(each, starts) for each in (gram, moments))
        # One track's weight keeps a trend small where the beam has no width.
        trends = moments @ np.linalg.inv(gram + np.diag([1e-9, 1, 1]))
        explained = np.einsum("sik,sjk->ij", trends, moments)
        chance = 3 * (len(starts) - 1)
        if np.linalg.eigvalsh(explained)[-1] - chance < _MATTERS * count.sum() or not chance:
            return None
        terms = np.zeros((len(starts), len(self.setup.planes), 2, 3))
        for (plane, axis), from_residuals in zip(
            self.coordinates, self.from_residuals, strict=True
        ):
            matrix, shift = placement(self.setup, plane)
            common = np.vstack([[1, 0, 0], np.column_stack([shift, matrix])])
            terms[:, plane, axis] = (
                -from_residuals @ trends @ np.vstack([[1, 0, 0], self.beam_position_terms @ common])
            )
        return AlignmentShifts(starts * size, terms)


def _values(clusters: Flat, coordinates: list[tuple[int, int]], index: Array) -> Array:
    """Return `[coordinate, track]` in local µm."""
    columns = [clusters[f"{DIRECTIONS[axis]}_cog"][index[plane]] for plane, axis in coordinates]
    return np.array(columns, float)
