"""What a fit of set-up keys compares, and its result.

The statistics are shares: of triplets whose cluster size, charge, asymmetry or residual lies below
an edge. A share has no tail, its covariance is that of a mean, and it moves smoothly with the keys
even where an ADC makes the values discrete.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.table import Table, Tabular, with_error
from hepposition.testbeam.triplet.distributions import Variables

# The edges lie at these quantiles of the data.
_QUANTILES = {
    "size": (0.03, 0.2, 0.5, 0.8, 0.97),
    "cross_size": (0.03, 0.5, 0.9),
    "charge": (0.1, 0.3, 0.5, 0.7, 0.9),
    "asymmetry": (0.2, 0.4, 0.6, 0.8, 0.95),
    "residual": (0.3, 0.55, 0.75, 0.9, 0.97),
}
# With fewer triplets on one side of an edge, its share is far from Gaussian.
_FEWEST = 20


@dataclass(frozen=True)
class Moments:
    """Sums of named columns and of their products, which add over chunks."""

    names: tuple[str, ...]
    count: int
    sums: Array
    products: Array

    @classmethod
    def of(cls, columns: Mapping[str, Array]) -> Moments:
        matrix = np.array(list(columns.values()), np.float64)
        return cls(tuple(columns), matrix.shape[1], matrix.sum(axis=1), matrix @ matrix.T)

    def __add__(self, other: Moments) -> Moments:
        count = self.count + other.count
        return Moments(self.names, count, self.sums + other.sums, self.products + other.products)

    @property
    def mean(self) -> Array:
        return self.sums / self.count

    @property
    def covariance(self) -> Array:
        """Of single entries."""
        return np.asarray(self.products / self.count - np.outer(self.mean, self.mean))


@dataclass(frozen=True)
class Shares:
    """Groups of variables with their edges. A group's shares are averaged over its members."""

    groups: Mapping[tuple[str, ...], Array]
    centre: float

    @classmethod
    def of(cls, sample: Variables, *, pooled: bool, without: Collection[str] = ()) -> Shares:
        """Set the edges on the data. If `pooled`, the three planes make one group."""
        unset, groups = cls({}, float(np.median(sample["residual"]))), {}
        for kind in (kind for kind in _QUANTILES if kind not in without):
            names = tuple(name for name in sample if name.split("/")[0] == kind)
            for group in [names] if pooled and names else [(name,) for name in names]:
                groups[group] = _edges(unset._values(sample, group), _QUANTILES[kind])
        return cls(groups, unset.centre)

    def moments(self, found: Variables) -> Moments:
        """The shares among these triplets are the result's `mean`."""
        columns: dict[str, Array] = {}
        for group, edges in self.groups.items():
            values = self._values(found, group)
            columns |= {f"{group[0]} < {e}": (values < e).mean(axis=0) for e in edges}
        return Moments.of(columns)

    def _values(self, found: Variables, group: tuple[str, ...]) -> Array:
        values = np.array([found[name] for name in group], np.float64)
        return abs(values - self.centre) if group == ("residual",) else values


def _edges(values: Array, quantiles: tuple[float, ...]) -> Array:
    """Near these quantiles, and halfway between distinct values, so that no tie lies on one."""
    distinct, counts = np.unique(values, return_counts=True)
    below = np.cumsum(counts)[:-1]
    gaps = np.diff(distinct) > 1e-7 * abs(distinct).max()
    usable = np.flatnonzero(
        gaps & (np.minimum(below, values.size - below) >= _FEWEST * len(values))
    )
    if not usable.size:
        return np.empty(0)
    nearest = np.unique([usable[abs(below[usable] - q * values.size).argmin()] for q in quantiles])
    return np.asarray((distinct[nearest] + distinct[nearest + 1]) / 2)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Tabular):
    """Set-up keys fitted to a run, by their names and in the package's units.

    Attributes
    ----------
    errors
        From the statistics of both data and simulation, multiplied by `error_scale`. NaN for a
        key that the data does not constrain, and infinite for one that is degenerate with others.
    correlation
        In the order of `values`.
    error_scale
        √(χ²/ndf) if the χ² is too large to be chance, and else 1.
    """

    values: Mapping[str, float]
    errors: Mapping[str, float]
    start: Mapping[str, float]
    units: Mapping[str, str]
    correlation: list[list[float]]
    chi2: float
    ndf: int
    error_scale: float
    converged: bool

    def to_dict(self) -> dict[str, Any]:
        """All attributes."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _tables(self) -> list[Table]:
        names, rows = list(self.values), []
        others = np.nan_to_num(self.correlation) * (1 - np.eye(len(names)))
        for key, correlations in zip(names, others, strict=True):
            error, unit, most = self.errors[key], self.units[key], abs(correlations).argmax()
            lack = " (not constrained)" * math.isnan(error) + " (degenerate)" * math.isinf(error)
            partner = f"{correlations[most]:+.2f} with {names[most]}" * bool(correlations[most])
            fitted = with_error(self.values[key], error, unit) + lack
            rows.append((key, with_error(self.start[key], None, unit), fitted, partner))
        header = ("key", "start", "fit", "largest correlation")
        scaled = f", errors × {self.error_scale:.1f}" * (self.error_scale > 1)
        return [Table(f"Fit: χ²/ndf = {self.chi2:.1f}/{self.ndf}{scaled}", header, rows)]
