"""Three planes seen from the middle one."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import depth_of, path_to, placement
from hepposition.detector.setup import triplet
from hepposition.reconstruction.grid import DIRECTIONS


@dataclass(frozen=True)
class TripletFrame:
    """Takes local positions to (u, v): the middle plane's measured direction, and the other.

    Planes are counted by their role: 0, 1, 2 along the beam. `(u, v) = matrix[role] @ (x, y) +
    shift[role]`. `length` is between the outer planes along the beam, and `depth` along z.
    `tilts[role]` is each plane's `depth_of`.
    """

    planes: tuple[int, int, int]
    role: Array
    matrix: Array
    shift: Array
    axis: int
    weight: float
    length: float
    depth: float
    pitches: Array
    tilts: Array

    @classmethod
    def of(cls, setup: Setup) -> TripletFrame:
        planes, axis = triplet(setup), DIRECTIONS.index(setup.selection.direction)
        matrices, shifts = map(np.array, zip(*(placement(setup, p) for p in planes), strict=True))
        back = np.linalg.inv(matrices[1])[[axis, 1 - axis]]
        matrix = back @ matrices
        role = np.full(len(setup.planes), -1, np.int64)
        role[list(planes)] = range(3)
        first, middle, last = (path_to(setup, plane) for plane in planes)
        local = np.array([setup.sensor_of(plane).pitch for plane in planes])
        pitches = np.take_along_axis(local, abs(matrix).argmax(axis=2), axis=1)
        weight = (middle - first) / (last - first)
        return cls(
            planes,
            role,
            matrix,
            (shifts - shifts[1]) @ back.T,
            axis,
            weight,
            last - first,
            setup.planes[planes[2]].z - setup.planes[planes[0]].z,
            pitches,
            np.array([depth_of(setup, plane) for plane in planes]),
        )

    @property
    def divisor(self) -> float:
        """√(1 + w² + (1 − w)²): the residual's width over that of one of three equal planes."""
        return math.sqrt(1 + self.weight**2 + (1 - self.weight) ** 2)

    @property
    def pitch(self) -> float:
        """The middle plane's pitch along u."""
        return float(self.pitches[1, 0])

    def local_axis(self, role: int) -> int:
        """Which of a plane's own directions lies along u."""
        return int(abs(self.matrix[role, 0]).argmax())

    def points(self, clusters: Flat, index: Array, suffix: str = "") -> Array:
        """`[role, direction, triplet]`: (u, v) of the clusters `index[role]`."""
        x, y = (clusters[name + suffix][index][:, None] for name in DIRECTIONS)
        points: Array = self.matrix[:, :, :1] * x + self.matrix[:, :, 1:] * y
        points += self.shift[:, :, None]
        return points

    def differences(self, points: Array) -> Array:
        """Rows: residual along u and v, then last minus first plane along u and v."""
        step = points[2] - points[0]
        return np.concatenate([points[0] + self.weight * step - points[1], step])

    def residuals(self, clusters: Flat, index: Array) -> Array:
        """Return Δx_3M in µm: the first row of `differences`, with true crossings.

        A hit on a tilted plane lies up- or downstream of its centre, where the track has moved on.
        """
        factors = np.array([1 - self.weight, -1, self.weight])
        total: Array = np.full(index.shape[1], factors @ self.shift[:, 0])
        for name, shares in zip(DIRECTIONS, factors * self.matrix[:, 0].T, strict=True):
            position = clusters[name]
            for role in range(3):
                total += shares[role] * position.take(index[role])
        if self.tilts.any():
            local = np.array([clusters[name][index] for name in DIRECTIONS])
            ahead = np.einsum("rd,drt->rt", self.tilts, local)
            slope = self.differences(self.points(clusters, index))[2] / (
                self.length + ahead[2] - ahead[0]
            )
            total -= slope * (factors @ ahead)
        return total
