"""The learned estimator once it is trained: networks that shift the `corrected` position."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.errors import InputError
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.estimators.learned import network
from hepposition.reconstruction.estimators.learned.features import FEATURES, FOLDS, describe, folds
from hepposition.reconstruction.estimators.quantities import MAX_SIZE
from hepposition.reconstruction.grid import Grid

# A size is known from this many clusters, within their range of each feature and a margin. The
# range leaves out a few strays, such as noise hits that were matched by chance.
_STRAY = 5e-4
_MIN_OF_SIZE = 20
_MARGIN = 0.1


@dataclass(frozen=True)
class Model:
    """One entry in the first four tables of `Networks`."""

    weights: Array
    bounds: Array
    error_scale: float
    least_error: float


@dataclass(frozen=True)
class Networks:
    """The trained models, and which plane uses which. Each attribute is a table of a calibration.

    Attributes
    ----------
    weights
        `[model, fold]`: the network that has not seen this fold. It gives pitches.
    bounds
        `[model, size, low or high, feature]`: the clusters that a model knows.
    error_scale
        `[model]`: the factor on a network's error; NaN if that error is not to be used.
    least_error
        `[model]`: in pitches, the smallest error that its training could tell from 0.
    model, sign
        `[direction, plane]`: the plane's model or -1, and -1 if it is seen in a mirror.
    typical_charge
        `[plane]`: the unit of charges.
    """

    weights: Array
    bounds: Array
    error_scale: Array
    least_error: Array
    model: Array
    sign: Array
    typical_charge: Array

    @classmethod
    def none(cls, typical_charge: Array) -> Networks:
        """No model for any plane."""
        return cls(
            np.empty((0, FOLDS, *network.SHAPE), np.float32),
            np.empty((0, MAX_SIZE, 2, FEATURES), np.float32),
            np.empty(0),
            np.empty(0),
            np.full((2, len(typical_charge)), -1),
            np.ones((2, len(typical_charge))),
            typical_charge,
        )

    @classmethod
    def of(cls, tables: Mapping[str, Array], typical_charge: Array) -> Networks:
        """Those among a calibration's tables, if there are any."""
        empty = cls.none(typical_charge)
        if "learned/weights" not in tables:
            return empty
        found = [tables.get(name, np.empty(())) for name in empty.tables]
        count = len(found[0])
        shapes = [(t.shape if len(t) else (count, *t.shape[1:])) for t in empty.tables.values()]
        if [table.shape for table in found] != shapes or found[4].max() >= count:
            raise InputError("The calibration's networks are damaged. Calibrate again.")
        return cls(*found)

    @property
    def tables(self) -> dict[str, Array]:
        return {f"learned/{name.replace('_', '-')}": table for name, table in vars(self).items()}

    def with_model(self, model: Model, users: Mapping[tuple[int, int], int]) -> Networks:
        """With one more model. `users` gives the sign for each of its directions and planes."""
        tables = {
            name: np.concatenate([getattr(self, name), [entry]])
            for name, entry in vars(model).items()
        }
        tables |= {"model": self.model.copy(), "sign": self.sign.copy()}
        for user, side in users.items():
            tables["model"][user], tables["sign"][user] = len(self.weights), side
        return dataclasses.replace(self, **tables)

    def of_plane(self, plane: int, typical_charge: Array) -> Networks:
        """For a set-up of this plane alone, with another unit of charge."""
        model, sign = self.model[:, [plane]], self.sign[:, [plane]]
        return dataclasses.replace(self, model=model, sign=sign, typical_charge=typical_charge)

    def predict(
        self, clusters: Flat, corrected: Array, grid: Grid, axis: int, *, bound: bool
    ) -> tuple[Array, Array]:
        """Positions and errors in µm. Both are NaN for a cluster that no model knows.

        An error below `least_error` is that if an upper `bound` is wanted, and else NaN.
        """
        if self.model[axis].max() < 0:
            unknown = np.full(len(clusters), np.nan)
            return unknown, unknown
        plane, sign, pitch = clusters["plane"], self.sign[axis], grid.pitch[axis]
        features = describe(clusters, grid, axis, self.typical_charge, sign)
        model = self.model[axis][plane]
        known = is_known(features, self.bounds, model)
        known &= clusters["flags"] & (linking.EDGE_X << axis) == 0
        shift, log_variance = network.evaluate(
            self.weights.reshape(-1, *network.SHAPE),
            features,
            np.where(known, model * FOLDS + folds(clusters), -1),
        )
        error, least = np.exp(log_variance / 2) * self.error_scale[model], self.least_error[model]
        error = np.where(error < least, least if bound else np.nan, error)
        return corrected + shift * (sign * pitch)[plane], error * pitch[plane]


def bounds_of(features: Array) -> Array:
    """`[size, low or high, feature]` around these clusters; empty for a rare size."""
    bounds = np.full((MAX_SIZE, 2, FEATURES), [[1], [-1]], np.float32)
    sizes = np.minimum(features[:, 0], MAX_SIZE).astype(np.int64) - 1
    for size in np.flatnonzero(np.bincount(sizes) >= _MIN_OF_SIZE):
        alike = features[sizes == size]
        low, high = np.quantile(alike, [_STRAY, 1 - _STRAY], axis=0, method="nearest")
        # A coarse ADC leaves some features no range, and a plane's gain still moves them a little.
        margin = _MARGIN * (high - low) + 0.01
        bounds[size] = low - margin, high + margin
    return bounds


@kernel()
def is_known(features: Array, bounds: Array, model: Array) -> Array:
    """Whether each cluster has a model, and lies within that model's bounds."""
    known = model >= 0
    for k in range(len(model)):
        if known[k]:
            m, size, inside = model[k], min(int(features[k, 0]), MAX_SIZE) - 1, True
            for i in range(FEATURES):
                value = features[k, i]
                inside &= (bounds[m, size, 0, i] <= value) & (value <= bounds[m, size, 1, i])
            known[k] = inside
    return known
