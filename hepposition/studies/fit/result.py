"""The observables of a fit of simulation parameters, and its result.

The observables are fractions of the triplets or tracks: those whose cluster size, charge, asymmetry
or residual lies below an edge, and of a DUT the efficiency. A fraction has no tail, its covariance
is that of a mean, and it moves smoothly with the parameters even where an ADC makes the values
discrete.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.common.table import Table, Tabular, with_error
from hepposition.studies.matched.simulation import RESIDUALS
from hepposition.testbeam.dut.efficiency import Efficiency
from hepposition.testbeam.triplet.distributions import Variables

# The edges lie at these quantiles of the data.
_QUANTILES = {
    "size": (0.03, 0.2, 0.5, 0.8, 0.97),
    "cross_size": (0.03, 0.5, 0.9),
    "charge": (0.1, 0.3, 0.5, 0.7, 0.9),
    "asymmetry": (0.2, 0.4, 0.6, 0.8, 0.95),
    "residual": (0.3, 0.55, 0.75, 0.9, 0.97),
    "cross_residual": (0.55, 0.9),
}
# Beyond this quantile a DUT's residual has tails of the pointing, which are not simulated.
_POINTING_CORE = 0.9
# A fraction's change with a residual's width is taken over this factor to each side.
_STRETCH = 1.1
# With fewer triplets on one side of an edge, its fraction is far from Gaussian.
_FEWEST = 20
# Values closer than this share of the largest are equal but for single-precision rounding.
_ROUNDING = 1e-7
# From here on, a number's digits are too many to count.
_LONG_NUMBER = 1e7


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
        """That of single entries, not of their mean."""
        return np.asarray(self.products / self.count - np.outer(self.mean, self.mean))


@dataclass(frozen=True)
class Observed:
    """The fractions of data or simulation, which add over chunks. An efficiency comes last."""

    fractions: Moments
    efficiency: Efficiency | None

    def __add__(self, other: Observed) -> Observed:
        both = self.efficiency and other.efficiency and self.efficiency + other.efficiency
        return Observed(self.fractions + other.fractions, both)

    @property
    def count(self) -> int:
        return self.fractions.count

    @property
    def mean(self) -> Array:
        return np.append(self.fractions.mean, [self.efficiency.value] if self.efficiency else [])

    @property
    def covariance(self) -> Array:
        """`count` times that of `mean`. Fractions of the clusters tell nothing of their number."""
        if self.efficiency is None:
            return self.fractions.covariance
        own = self.count * self.efficiency.error**2
        return np.asarray(scipy.linalg.block_diag(self.fractions.covariance, own))


@dataclass(frozen=True)
class Fractions:
    """Groups of variables with their edges. A group's fractions are averaged over its members."""

    groups: Mapping[tuple[str, ...], Array]
    centres: Mapping[str, float]
    has_efficiency: bool = False

    @classmethod
    def of(
        cls,
        sample: Variables,
        *,
        pooled: bool,
        without: Collection[str] = (),
        smeared: Collection[str] = (),
    ) -> Fractions:
        """Set the edges on the data. If `pooled`, the three planes make one group.

        `smeared` names the residuals whose pointing error is simulated as a Gaussian.
        """
        centres = {name: float(np.median(sample[name])) for name in RESIDUALS if name in sample}
        unset, groups = cls({}, centres), {}
        for kind in (kind for kind in _QUANTILES if kind not in without):
            names = tuple(name for name in sample if name.split("/")[0] == kind)
            quantiles = [q for q in _QUANTILES[kind] if kind not in smeared or q <= _POINTING_CORE]
            for group in [names] if pooled and names else [(name,) for name in names]:
                groups[group] = _edges(unset._values(sample, group), quantiles)
        efficiency = Efficiency.in_variables(sample)
        fewest = efficiency and min(efficiency.matched, efficiency.tracks - efficiency.matched)
        return cls(groups, centres, (fewest or 0) >= _FEWEST)

    def __len__(self) -> int:
        return sum(map(len, self.groups.values())) + self.has_efficiency

    def moments(self, found: Variables) -> Observed:
        """Return sums whose `mean` holds the fractions among these triplets or tracks."""
        columns: dict[str, Array] = {}
        for group, edges in self.groups.items():
            values = self._values(found, group)
            columns |= {f"{group[0]} < {e}": (values < e).mean(axis=0) for e in edges}
        return Observed(
            Moments.of(columns), Efficiency.in_variables(found) if self.has_efficiency else None
        )

    def systematic(self, sample: Variables, doubts: Mapping[str, float]) -> Array:
        """Return the fractions' covariance from relative uncertainties of residuals' widths."""
        shift = np.zeros(len(self))
        for name, doubt in doubts.items():
            centre = self.centres[name]
            wide, narrow = (
                self.moments(sample | {name: centre + factor * (sample[name] - centre)}).mean
                for factor in (_STRETCH, 1 / _STRETCH)
            )
            # Both directions' pointing rests on the same scattering, so they move together.
            shift += doubt * (wide - narrow) / (2 * math.log(_STRETCH))
        return np.outer(shift, shift)

    def _values(self, found: Variables, group: tuple[str, ...]) -> Array:
        values = np.array([found[name] for name in group], np.float64)
        return abs(values - self.centres[group[0]]) if group[0] in self.centres else values


def _edges(values: Array, quantiles: Collection[float]) -> Array:
    """Return edges near these quantiles, halfway between distinct values to avoid ties."""
    distinct, counts = np.unique(values, return_counts=True)
    below = np.cumsum(counts)[:-1]
    gaps = np.diff(distinct) > _ROUNDING * abs(distinct).max()
    usable = np.flatnonzero(
        gaps & (np.minimum(below, values.size - below) >= _FEWEST * len(values))
    )
    if not usable.size:
        return np.empty(0)
    nearest = np.unique([usable[abs(below[usable] - q * values.size).argmin()] for q in quantiles])
    return np.asarray((distinct[nearest] + distinct[nearest + 1]) / 2)


def _with_power(value: float, error: float, unit: str) -> str:
    """Format a value with its uncertainty, and a fluence or doping with its power of ten.

    >>> _with_power(2.134e15, 5.2e13, "neq/cm²")
    '(2.134 ± 0.052)e15 neq/cm²'
    """
    if abs(value) < _LONG_NUMBER or not math.isfinite(error):
        return with_error(value, error, unit)
    power = math.floor(math.log10(abs(value)))
    return f"({with_error(value / 10**power, error / 10**power)})e{power} {unit}".strip()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Tabular):
    """Set-up keys fitted to a run, by their names and in the package's units.

    Attributes
    ----------
    values, start, units
        Each key's fitted value, its start value, and their unit.
    errors
        The statistical uncertainties from data and simulation, with that of a DUT's pointing
        resolution, multiplied by `error_scale`. NaN for a key that the data does not constrain,
        and infinite for a degenerate one.
    correlation
        In the order of `values`.
    chi2, ndf, converged
        The goodness of the fit, and whether it has reached a minimum.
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
        """Return all attributes by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _tables(self) -> list[Table]:
        names, rows = list(self.values), []
        others = np.nan_to_num(self.correlation) * (1 - np.eye(len(names)))
        for key, correlations in zip(names, others, strict=True):
            error, unit, most = self.errors[key], self.units[key], abs(correlations).argmax()
            lack = " (not constrained)" * math.isnan(error) + " (degenerate)" * math.isinf(error)
            partner = f"{correlations[most]:+.2f} with {names[most]}" * bool(correlations[most])
            fitted = _with_power(self.values[key], error, unit) + lack
            rows.append((key, with_error(self.start[key], None, unit), fitted, partner))
        header = ("key", "start", "fit", "largest correlation")
        scaled = f", uncertainties × {self.error_scale:.1f}" * (self.error_scale > 1)
        return [Table(f"Fit: χ²/ndf = {self.chi2:.1f}/{self.ndf}{scaled}", header, rows)]
