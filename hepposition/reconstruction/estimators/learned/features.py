"""What the learned estimator sees of a cluster, and which of its networks may see an event."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.reconstruction.estimators.quantities import centre_of_gravity, profiles
from hepposition.reconstruction.grid import DIRECTIONS, INDICES, Grid, in_pixel_of

FEATURES = 12
TOTAL_CHARGE = 4
# The features from this one on change their sign in a mirror.
_ODD = 8
# A binary cluster's projections count pixels, and the two together give its shape. So its three
# least telling features give way to the ends' sum, their difference and the offset across.
FROM_ACROSS = {6: 5, 9: 8, 11: 10}
# Each network is trained on four fifths of the events, which costs next to nothing.
FOLDS = 5


@dataclass(frozen=True)
class Describer:
    """Turns clusters into features, which are free of scale and of the place on the sensor.

    Attributes
    ----------
    typical_charge
        `[plane]`: the unit of charges.
    has_profiles
        Whether clusters have projected charges. Ready-made ones have not.
    handedness
        `[plane]`: 0 if it measures charges. For a binary plane, the sign of slope x · slope y.
    """

    typical_charge: Array
    has_profiles: bool
    handedness: Array

    @classmethod
    def of(cls, clusters: Flat, setup: Setup, typical_charge: Array) -> Describer:
        """Return the one for these clusters. A plane is binary if all its hits have one charge."""
        has_profiles, handedness = "profile_x" in clusters.fields, np.zeros(len(setup.planes))
        per_pixel = clusters["charge"] / clusters["size"]
        for plane in range(len(setup.planes) if has_profiles else 0):
            charges = per_pixel[clusters["plane"] == plane]
            if len(charges) and np.allclose(charges, charges[0]):
                handedness[plane] = np.sign(np.prod(incidence(setup, plane))) or 1
        return cls(typical_charge, has_profiles, handedness)

    def __call__(self, clusters: Flat, grid: Grid, axis: int, sign: Array) -> Array:
        """Return `[cluster, feature]`. A plane whose `sign` is -1 is seen in a mirror."""
        if not self.has_profiles:
            return describe_bare(clusters, grid, axis, self.typical_charge, sign)
        features = describe(clusters, grid, axis, self.typical_charge, sign)
        if self.handedness.any():
            across = describe(clusters, grid, 1 - axis, self.typical_charge, sign * self.handedness)
            binary = self.handedness[clusters["plane"]] != 0
            for mine, theirs in FROM_ACROSS.items():
                np.copyto(features[:, mine], across[:, theirs], where=binary)
        return features


def describe(clusters: Flat, grid: Grid, axis: int, typical: Array, sign: Array) -> Array:
    """Return the features of the projected charges along one direction."""
    name = DIRECTIONS[axis]
    offsets, charges = profiles(clusters, axis)
    return _describe(
        offsets,
        charges.astype(np.float32, copy=False),
        clusters.typed("plane", np.int16),
        clusters.typed(INDICES[axis], np.int32),
        clusters.typed(f"size_{DIRECTIONS[1 - axis]}", np.int32),
        grid.regular(clusters.typed(f"{name}_cog", np.float64), clusters["plane"], axis),
        np.array([1 / grid.pitch[axis], grid.middle[axis], 1 / typical, sign]),
    )


@kernel()
def _describe(
    offsets: Array,
    charges: Array,
    plane: Array,
    first: Array,
    across: Array,
    cog: Array,
    planes: Array,
) -> Array:
    """A charge q enters as q / (q + q₀), so that the Landau tail is bounded.

    q₀ is the typical charge for the total, and that over the size for one pixel.
    """
    features = np.empty((len(plane), FEATURES), np.float32)
    for k in range(len(plane)):
        p, start, size = plane[k], offsets[k], offsets[k + 1] - offsets[k]
        sign, last, total = planes[3, p], start + size - 1, 0.0
        for i in range(start, last + 1):
            total += charges[i]
        total *= planes[2, p]
        scale, inner = planes[2, p] * size, size > 2
        head, tail = charges[start] * scale, charges[last] * scale
        second, before = charges[start + inner] * scale, charges[last - inner] * scale
        head, tail = head / (head + 1), tail / (tail + 1)
        second, before = inner * second / (second + 1), inner * before / (before + 1)
        middle = first[k] + (size - 1) / 2 - planes[1, p]
        features[k, 0] = size
        features[k, 1] = size == 1
        features[k, 2] = size == 2
        features[k, 3] = min(across[k], 4)
        features[k, TOTAL_CHARGE] = total / (total + 1)
        features[k, 5] = tail + head
        features[k, 6] = before + second
        features[k, 7] = min(head, tail)
        features[k, 8] = sign * (tail - head)
        features[k, 9] = sign * (before - second)
        features[k, 10] = sign * (cog[k] * planes[0, p] - middle)
        features[k, 11] = sign * (tail - head) / (tail + head + 1e-6)
    return features


def describe_bare(clusters: Flat, grid: Grid, axis: int, typical: Array, sign: Array) -> Array:
    """Return the features of ready-made clusters, which have no projected charges.

    Harmonics of the in-pixel position take their place. That across the direction tells the shape
    of a binary cluster, and what a missing size would.
    """
    plane, size = clusters["plane"], clusters[f"size_{DIRECTIONS[axis]}"]
    along, across = (in_pixel_of(centre_of_gravity(clusters, grid, a)) for a in (axis, 1 - axis))
    total, phase = clusters["charge"] / typical[plane], 2 * np.pi * along
    even = [size, size == 1, size == 2, np.minimum(clusters[f"size_{DIRECTIONS[1 - axis]}"], 4)]
    even += [total / (total + 1), np.cos(phase), np.cos(2 * phase), np.cos(2 * np.pi * across)]
    odd = [sign[plane] * np.sin(order * phase) for order in (1, 2, 3, 4)]
    return np.stack(even + odd, axis=1, dtype=np.float32)


def mirrored(features: Array) -> Array:
    """Return the same clusters in a mirror."""
    return np.where(np.arange(FEATURES) < _ODD, features, -features)


def spread_of(features: Array) -> Array:
    """Return each feature's rms, or a step that matters if more. The first four count pixels."""
    least = np.where(np.arange(FEATURES) < TOTAL_CHARGE, 0.5, 0.02)
    return np.asarray(np.maximum(features.std(axis=0, dtype=np.float64), least))


def folds(clusters: Flat) -> Array:
    """Return for each cluster its event's fold: a hash of the places and sizes of its clusters.

    It does not depend on the order of hits or events, nor on the file that holds them.
    """
    fields = (*INDICES, "size_x", "size_y")
    return _folds(
        clusters.offsets,
        clusters.typed("plane", np.int16),
        *(clusters.typed(field, np.int32) for field in fields),
    )


@kernel()
def _folds(offsets: Array, plane: Array, col: Array, row: Array, wide: Array, high: Array) -> Array:
    """Return the sum over an event's clusters of a multiply-and-shift hash, modulo the folds."""
    fold = np.empty(len(plane), np.int64)
    for event in range(len(offsets) - 1):
        total = np.uint64(0)
        for k in range(offsets[event], offsets[event + 1]):
            mixed = np.uint64(plane[k] + 1)
            for value in (col[k], row[k], wide[k], high[k]):
                mixed = mixed * np.uint64(0x9E3779B97F4A7C15) + np.uint64(value)
                mixed ^= mixed >> np.uint64(29)
            total += mixed * np.uint64(0x9E3779B97F4A7C15)
        chosen = (total >> np.uint64(32)) % np.uint64(FOLDS)
        for k in range(offsets[event], offsets[event + 1]):
            fold[k] = chosen
    return fold
