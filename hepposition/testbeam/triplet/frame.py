"""The coordinates of a triplet: three planes in the frame of the middle one."""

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
    """The transform from local positions to (u, v), in µm.

    u is the middle plane's measured direction, and v its other one. A plane's role is its place
    along the beam: 0, 1 or 2.

    Attributes
    ----------
    planes, role
        The index in `[[planes]]` of each role, and the role of each plane or -1.
    matrix, shift
        `(u, v) = matrix[role] @ (x, y) + shift[role]`.
    axis
        The middle plane's local axis that is u.
    weight
        w: the middle plane's fraction of the way from the first plane to the last.
    length, depth
        The distance between the outer planes along the beam, and along z.
    pitches
        `[role, direction]`: the pitches along u and v.
    tilts
        `[role]`: each plane's `depth_of`.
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
        planes = triplet(setup)
        axis = DIRECTIONS.index(setup.selection.direction)
        matrices, shifts = map(np.array, zip(*(placement(setup, p) for p in planes), strict=True))
        to_middle = np.linalg.inv(matrices[1])[[axis, 1 - axis]]
        matrix = to_middle @ matrices
        role = np.full(len(setup.planes), -1, np.int64)
        role[list(planes)] = range(3)
        first, middle, last = (path_to(setup, plane) for plane in planes)
        local_pitches = np.array([setup.sensor_of(plane).pitch for plane in planes])
        return cls(
            planes=planes,
            role=role,
            matrix=matrix,
            shift=(shifts - shifts[1]) @ to_middle.T,
            axis=axis,
            weight=(middle - first) / (last - first),
            length=last - first,
            depth=setup.planes[planes[2]].z - setup.planes[planes[0]].z,
            pitches=np.take_along_axis(local_pitches, abs(matrix).argmax(axis=2), axis=1),
            tilts=np.array([depth_of(setup, plane) for plane in planes]),
        )

    @property
    def residual_weights(self) -> Array:
        """Each plane's factor in the residual: Δx_3M = (1 − w) u₀ − u₁ + w u₂."""
        return np.array([1 - self.weight, -1, self.weight])

    @property
    def divisor(self) -> float:
        """√(1 + w² + (1 − w)²): the residual's width over that of one of three equal planes."""
        return math.sqrt(1 + self.weight**2 + (1 - self.weight) ** 2)

    @property
    def pitch(self) -> float:
        """The middle plane's pitch along u."""
        return float(self.pitches[1, 0])

    def local_axis(self, role: int) -> int:
        """Return the local axis of a plane that lies along u."""
        return int(abs(self.matrix[role, 0]).argmax())

    def points(self, clusters: Flat, index: Array, suffix: str = "") -> Array:
        """Return `[role, direction, triplet]`: the (u, v) in µm of the clusters `index[role]`."""
        x, y = (clusters[name + suffix][index][:, None] for name in DIRECTIONS)
        points: Array = self.matrix[:, :, :1] * x + self.matrix[:, :, 1:] * y
        points += self.shift[:, :, None]
        return points

    def differences(self, points: Array) -> Array:
        """Return four rows in µm: the residuals in u and v, and last − first plane in u and v."""
        step = points[2] - points[0]
        return np.concatenate([points[0] + self.weight * step - points[1], step])

    def residuals(self, clusters: Flat, index: Array) -> Array:
        """Return Δx_3M in µm: the first row of `differences`, corrected for the planes' tilts.

        A hit on a tilted plane lies up- or downstream of its centre, where the track has moved on.
        """
        factors = self.residual_weights
        total: Array = np.full(index.shape[1], factors @ self.shift[:, 0])
        for name, shares in zip(DIRECTIONS, factors * self.matrix[:, 0].T, strict=True):
            position = clusters[name]
            for role in range(3):
                total += shares[role] * position.take(index[role])
        if self.tilts.any():
            local = np.array([clusters[name][index] for name in DIRECTIONS])
            ahead = np.einsum("rd,drt->rt", self.tilts, local)
            step = self.differences(self.points(clusters, index))[2]
            slope = step / (self.length + ahead[2] - ahead[0])
            total -= slope * (factors @ ahead)
        return total
