"""The learned estimator once it is trained: networks that shift a simpler one's position."""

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
from hepposition.reconstruction.estimators.learned.features import (
    FEATURES,
    FOLDS,
    Describer,
    folds,
)
from hepposition.reconstruction.estimators.quantities import MAX_SIZE
from hepposition.reconstruction.grid import Grid

# A size is known from this many clusters, within their range of each feature and a margin. The
# range leaves out a few strays, such as noise hits that were matched by chance.
_STRAY = 5e-4
_MIN_OF_SIZE = 20
_MARGIN = 0.1
# A coarse ADC leaves some features no range, and a plane's gain still moves them a little.
_LEAST_MARGIN = 0.01


@dataclass(frozen=True)
class Model:
    """One entry in the first five tables of `Networks`."""

    weights: Array
    bounds: Array
    error_scale: float
    least_error: float
    moves: bool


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
        `[model]`: the factor on a network's uncertainty; NaN if that is not to be used.
    least_error
        `[model]`: in pitches, the smallest uncertainty that its training could tell from 0.
    moves
        `[model]`: 0 if it gains nothing in position, and gives only uncertainties.
    model, sign
        `[direction, plane]`: the plane's model or -1, and -1 if it is seen in a mirror.
    typical_charge, has_profiles, handedness
        Those of the `Describer` that the models were trained with.
    """

    weights: Array
    bounds: Array
    error_scale: Array
    least_error: Array
    moves: Array
    model: Array
    sign: Array
    typical_charge: Array
    has_profiles: Array
    handedness: Array

    @classmethod
    def none(cls, describer: Describer) -> Networks:
        """Return no model for any plane."""
        typical_charge = describer.typical_charge
        return cls(
            np.empty((0, FOLDS, *network.SHAPE), np.float32),
            np.empty((0, MAX_SIZE, 2, FEATURES), np.float32),
            np.empty(0),
            np.empty(0),
            np.empty(0, np.int64),
            np.full((2, len(typical_charge)), -1),
            np.ones((2, len(typical_charge))),
            typical_charge,
            np.array([describer.has_profiles], np.int64),
            describer.handedness,
        )

    @classmethod
    def of(cls, tables: Mapping[str, Array], typical_charge: Array) -> Networks:
        """Return those among a calibration's tables, if there are any."""
        empty = cls.none(Describer(typical_charge, True, np.zeros(len(typical_charge))))
        if "learned/weights" not in tables:
            return empty
        # Format version 1 lacks these: all its networks see projected charges, and move.
        later = {
            name: empty.tables[name] for name in ("learned/has-profiles", "learned/handedness")
        }
        later["learned/moves"] = np.ones(len(tables["learned/weights"]), np.int64)
        tables = {**later, **tables}
        found = [tables.get(name, np.empty(())) for name in empty.tables]
        count = len(found[0])
        shapes = [(t.shape if len(t) else (count, *t.shape[1:])) for t in empty.tables.values()]
        if [table.shape for table in found] != shapes or found[5].max() >= count:
            raise InputError("The calibration's networks are damaged. Calibrate again.")
        return cls(*found)

    @property
    def tables(self) -> dict[str, Array]:
        return {f"learned/{name.replace('_', '-')}": table for name, table in vars(self).items()}

    def with_model(self, model: Model, users: Mapping[tuple[int, int], int]) -> Networks:
        """Return these with one more model. `users` gives the sign for each of its views."""
        tables = {
            name: np.concatenate([getattr(self, name), [entry]])
            for name, entry in vars(model).items()
        }
        tables |= {"model": self.model.copy(), "sign": self.sign.copy()}
        for user, side in users.items():
            tables["model"][user], tables["sign"][user] = len(self.weights), side
        return dataclasses.replace(self, **tables)

    def of_plane(self, plane: int, typical_charge: Array) -> Networks:
        """Return these for a set-up of this plane alone, with another unit of charge."""
        model, sign = self.model[:, [plane]], self.sign[:, [plane]]
        own = {"typical_charge": typical_charge, "handedness": self.handedness[[plane]]}
        return dataclasses.replace(self, model=model, sign=sign, **own)

    def predict(
        self, clusters: Flat, base: Array, grid: Grid, axis: int, *, bound: bool
    ) -> tuple[Array, Array]:
        """Return positions and uncertainties in µm. Both are NaN for a cluster that no model knows.

        The position is also NaN where the model does not move clusters. An uncertainty
        below `least_error` is that if an upper `bound` is wanted, and else NaN.
        """
        if self.model[axis].max() < 0:
            unknown = np.full(len(clusters), np.nan)
            return unknown, unknown
        plane, sign, pitch = clusters["plane"], self.sign[axis], grid.pitch[axis]
        describer = Describer(self.typical_charge, bool(self.has_profiles[0]), self.handedness)
        features = describer(clusters, grid, axis, sign)
        model = self.model[axis][plane]
        known = is_known(features, self.bounds, model)
        known &= clusters["flags"] & (linking.IRREGULAR_X << axis) == 0
        shift, log_variance = network.evaluate(
            self.weights.reshape(-1, *network.SHAPE),
            features,
            np.where(known, model * FOLDS + folds(clusters), -1),
        )
        error, least = np.exp(log_variance / 2) * self.error_scale[model], self.least_error[model]
        error = np.where(error < least, least if bound else np.nan, error)
        shift[self.moves[model] == 0] = np.nan
        return base + shift * (sign * pitch)[plane], error * pitch[plane]


def bounds_of(features: Array) -> Array:
    """Return `[size, low or high, feature]` around these clusters; empty for a rare size."""
    bounds = np.full((MAX_SIZE, 2, FEATURES), [[1], [-1]], np.float32)
    sizes = np.minimum(features[:, 0], MAX_SIZE).astype(np.int64) - 1
    for size in np.flatnonzero(np.bincount(sizes) >= _MIN_OF_SIZE):
        alike = features[sizes == size]
        low, high = np.quantile(alike, [_STRAY, 1 - _STRAY], axis=0, method="nearest")
        margin = _MARGIN * (high - low) + _LEAST_MARGIN
        bounds[size] = low - margin, high + margin
    return bounds


@kernel()
def is_known(features: Array, bounds: Array, model: Array) -> Array:
    """Return whether each cluster has a model, and lies within that model's bounds."""
    known = model >= 0
    for k in range(len(model)):
        if known[k]:
            m, size, inside = model[k], min(int(features[k, 0]), MAX_SIZE) - 1, True
            for i in range(FEATURES):
                value = features[k, i]
                inside &= (bounds[m, size, 0, i] <= value) & (value <= bounds[m, size, 1, i])
            known[k] = inside
    return known
