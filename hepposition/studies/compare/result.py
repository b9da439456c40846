"""Data and simulation in the same bins, and their differences with uncertainties."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.common.table import (
    Result,
    Table,
    findings_json,
    tables_of,
    with_error,
    with_interval,
)
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.studies.charge_unit import charge_unit
from hepposition.studies.dut import THREE_PLANES, TRACKS
from hepposition.studies.fit.result import Fit, Moments
from hepposition.studies.scan.collection import Collection
from hepposition.testbeam.binning import Axis, filled, rebinned, residual_axes
from hepposition.testbeam.dut.efficiency import Efficiency
from hepposition.testbeam.triplet.distributions import Variables, cluster_axes
from hepposition.testbeam.widths import reduced_rms, residual_histogram, robust_width

# The tails begin at so many reduced rms, where a Gaussian has only 0.3 % left.
TAIL = 3
_LABELS = {
    "mean_cluster_size": "mean cluster size along {x}",
    "size_1": "size 1 [%]",
    "size_2": "size 2 [%]",
    "size_above_2": "size above 2 [%]",
    "mean_cross_size": "mean cluster size across",
    "mean_charge": "mean cluster charge [{unit}]",
    "median_charge": "median cluster charge [{unit}]",
    "reduced_rms": "reduced rms of {residual} [µm]",
    "cross_reduced_rms": "reduced rms across [µm]",
    "tail": f"beyond {TAIL} of the data's rms [%]",
    "efficiency": "efficiency [%]",
}
# Each residual's variable, with its quantity.
_WIDTHS = {"residual": "reduced_rms", "cross_residual": "cross_reduced_rms"}


@dataclass(frozen=True)
class ComparisonSums:
    """The histograms and means of the data or the simulation. They add over chunks."""

    residuals: Mapping[str, Hist]
    histograms: Mapping[str, Hist]
    moments: Moments
    efficiency: Efficiency | None
    charges: Collection

    def __add__(self, other: ComparisonSums) -> ComparisonSums:
        return ComparisonSums(
            {name: mine + other.residuals[name] for name, mine in self.residuals.items()},
            {name: mine + other.histograms[name] for name, mine in self.histograms.items()},
            self.moments + other.moments,
            self.efficiency and other.efficiency and self.efficiency + other.efficiency,
            self.charges + other.charges,
        )


def residual_name(method: str, direction: str) -> str:
    """Return how tables and plots call the residual."""
    return f"the {direction} residual" if method == TRACKS else f"Δ{direction}_3M"


@dataclass(frozen=True)
class Observables:
    """The quantities that are compared and their bins, set on a sample of the data.

    `pitches` has those along and across the studied direction, by their residual's name.
    """

    axes: Mapping[str, Axis]
    across: bool
    pitches: Mapping[str, float]
    centre: float
    tail: float

    @classmethod
    def of(cls, sample: Variables, direction: str, pitches: Sequence[float]) -> Observables:
        own = {name: pitch for name, pitch in zip(_WIDTHS, pitches, strict=True) if name in sample}
        centre = tail = math.nan
        if (residuals := sample.get("residual")) is not None:
            centre, tail = robust_width(residuals)[0], TAIL * reduced_rms(residuals).value
        return cls(cluster_axes(sample, direction), "cross_size/1" in sample, own, centre, tail)

    def sums(self, found: Variables, charge_scale: float = 1.0) -> ComparisonSums:
        """Return the sums of these variables, with their charges multiplied by `charge_scale`."""
        found = {name: v * charge_scale if "charge" in name else v for name, v in found.items()}
        columns = {}
        # A `charge_res` ntuple has the size along one direction only.
        if (size := found.get("size/1")) is not None:
            columns = {"mean_cluster_size": size, "size_1": 100 * (size == 1)}
            columns |= {"size_2": 100 * (size == 2), "size_above_2": 100 * (size > 2)}
        columns |= {"mean_cross_size": found["cross_size/1"]} if self.across else {}
        columns["mean_charge"] = found["charge/1"]
        if "residual" in self.pitches:
            columns["tail"] = 100 * (abs(found["residual"] - self.centre) > self.tail)
        return ComparisonSums(
            {name: residual_histogram(found[name], pitch) for name, pitch in self.pitches.items()},
            {name: filled([axis], found[name]) for name, axis in self.axes.items()},
            Moments.of(columns),
            Efficiency.in_variables(found),
            Collection.of(found["charge/1"]),
        )

    def paired(
        self, data: ComparisonSums, simulation: ComparisonSums, residual: str
    ) -> dict[str, tuple[Hist, Hist]]:
        """Return the histograms of data and simulation by name, each with its own counts."""
        pairs = {
            name.split("/")[0]: (counts, simulation.histograms[name])
            for name, counts in data.histograms.items()
        }
        labels = {"residual": residual.removeprefix("the "), "cross_residual": "residual across"}
        for name, pitch in self.pitches.items():
            both = data.residuals[name], simulation.residuals[name]
            axes = residual_axes(both, pitch, f"{labels[name]} [µm]")
            for key, axis in zip((name, f"{name}_tails"), axes, strict=True):
                pairs[key] = rebinned(both[0], axis), rebinned(both[1], axis)
        return pairs


def quantities(
    sums: ComparisonSums, quantile: float, limits: Array, doubts: Mapping[str, float]
) -> dict[str, tuple[float, float]]:
    """Return each value with its uncertainty.

    The charges of one or three planes were cut at `limits`, their `quantile`. `doubts` are further
    relative uncertainties of the residuals' widths.
    """
    moments, planes = sums.moments, len(limits)
    variances = dict(zip(moments.names, np.diag(moments.covariance).clip(0), strict=True))
    means = dict(zip(moments.names, moments.mean.tolist(), strict=True))
    if quantile < 1:
        # The cut itself fluctuates. It was set on about n / quantile^planes entries.
        excess = limits[planes // 2] - means["mean_charge"]
        variances["mean_charge"] += (1 - quantile) * quantile ** (planes - 1) * excess**2
    found = {name: (means[name], math.sqrt(variances[name] / moments.count)) for name in means}
    for name, residuals in sums.residuals.items():
        rms = reduced_rms(residuals)
        found[_WIDTHS[name]] = rms.value, math.hypot(rms.error, doubts.get(name, 0) * rms.value)
    if planes == 1 and (median := sums.charges.charge()):
        # Without a charge cut, the usual case for a DUT, a few collisions decide the mean.
        value, error = median["collected_charge"], median["collected_charge_error"]
        # A cut at its own quantile moves the median too: ¼ becomes ¼ + (1 − quantile) / 4.
        found["median_charge"] = value, error * math.sqrt(2 - quantile)
    return {name: found[name] for name in _LABELS if name in found}


def charge_ratio(data: Array, simulated: Array) -> float:
    """Return the data's charge over the simulation's, from their interquartile means."""
    middles = [np.quantile(q, np.linspace(0.25, 0.75, 21)).mean() for q in (data, simulated)]
    return float(middles[0] / middles[1]) if min(middles) > 0 else 1.0


@dataclass(frozen=True)
class Difference:
    """One quantity in data and simulation, in that quantity's unit.

    Attributes
    ----------
    data, data_error
        The measured value and its statistical uncertainty.
    simulation, simulation_error
        The same in the simulation. For a DUT's residual it includes that of the pointing.

    Examples
    --------
    >>> row = Difference(10.0, 0.3, 11.0, 0.4)
    >>> row.difference, row.error
    (1.0, 0.5)
    """

    data: float
    data_error: float
    simulation: float
    simulation_error: float

    @property
    def difference(self) -> float:
        """Simulation minus data."""
        return self.simulation - self.data

    @property
    def error(self) -> float:
        """The uncertainty of `difference`."""
        return math.hypot(self.data_error, self.simulation_error)

    def to_dict(self) -> dict[str, float]:
        """Return the four values, `difference` and `error`."""
        return vars(self) | {"difference": self.difference, "error": self.error}

    def _cells(self) -> tuple[str, str]:
        return (
            with_error(self.data, self.data_error),
            with_error(self.simulation, self.simulation_error),
        )


@dataclass(frozen=True)
class EfficiencyDifference(Difference):
    """A difference of efficiencies in %, with the ends of each side's 68 % interval."""

    data_low: float
    data_high: float
    simulation_low: float
    simulation_high: float

    def _cells(self) -> tuple[str, str]:
        return (
            with_interval(self.data, self.data_low, self.data_high),
            with_interval(self.simulation, self.simulation_low, self.simulation_high),
        )


def efficiency_row(data: ComparisonSums, simulation: ComparisonSums) -> dict[str, Difference]:
    """Return the row `efficiency`, if both sides have counted tracks."""
    sides = [sums.efficiency for sums in (data, simulation)]
    counted = [side for side in sides if side and side.tracks]
    if len(counted) < len(sides):
        return {}
    shares = [share for side in counted for share in (side.value, side.error)]
    shares += [end for side in counted for end in side.interval]
    return {"efficiency": EfficiencyDifference(*(100 * share for share in shares))}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(Result):
    """A run against a simulation of its set-up, in a DUT or in the middle plane of three.

    Attributes
    ----------
    estimator
        The position estimator of both.
    method, plane, direction
        "tracks" for a device under test, or "three planes"; the index of the plane that is
        compared; and its local direction, `x` or `y`, along which sizes and residual are taken.
    events, triplets, simulated_events, simulated_triplets
        The numbers of events and of selected triplets or tracks, in data and simulation.
    seed
        From which the simulation's own seed is derived.
    simulated
        Whether the input, which stands as `data`, is itself simulated.
    differences
        By name: `mean_cluster_size`, `size_1`, `size_2`, `size_above_2` (%), `mean_cross_size`,
        `mean_charge`, `reduced_rms` (µm), and `tail` (% beyond 3 of the data's reduced rms).
        A DUT also has `median_charge`, `cross_reduced_rms` and `efficiency` (%), as far as its
        clusters and tracks give them. The efficiency has its 68 % Clopper-Pearson intervals as
        `data_low`, `data_high`, `simulation_low` and `simulation_high`.
    charge_scale
        1, or else the charges are in different units: the simulation's are then multiplied by
        this in `histograms`, and the charges are left out of `differences`.
    from_data
        The set-up keys that were measured in the data, beside the alignment.
    fit
        The fitted keys, if any. The simulation has their values.
    findings
        What limits the comparison. `warnings` has their texts.
    setup
        What was simulated.
    histograms
        Data and simulation by name, each with its own counts.
    """

    estimator: str
    method: str = THREE_PLANES
    plane: int = 1
    direction: str = "x"
    simulated: bool | None
    events: int
    triplets: int
    simulated_events: int
    simulated_triplets: int
    seed: int
    differences: Mapping[str, Difference]
    charge_scale: float
    from_data: Mapping[str, Any]
    fit: Fit | None
    findings: tuple[Finding, ...] = ()
    setup: Setup
    histograms: Mapping[str, tuple[Hist, Hist]]

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints: all but `setup` and `histograms`."""
        names = [f.name for f in fields(self) if f.name not in ("setup", "histograms")]
        return {name: getattr(self, name) for name in names} | {
            "differences": {name: row.to_dict() for name, row in self.differences.items()},
            "fit": self.fit and self.fit.to_dict(),
            **findings_json(self),
        }

    @property
    def data_label(self) -> str:
        """How tables and plots call the input."""
        return "simulated input" if self.simulated else "data"

    def _tables(self) -> list[Table]:
        residual, counted = residual_name(self.method, self.direction), counted_in(self)
        unit = charge_unit(self.setup, self.plane)
        rows = [
            ("events", str(self.events), str(self.simulated_events), "", ""),
            (counted, str(self.triplets), str(self.simulated_triplets), "", ""),
        ]
        rows += [
            (
                _LABELS[name].format(x=self.direction, residual=residual, unit=unit),
                *row._cells(),
                with_error(row.difference, row.error),
                f"{row.difference / row.error:+.1f}" if row.error else "",
            )
            for name, row in self.differences.items()
        ]
        taken = [
            (key, value if isinstance(value, str) else _spell(key, value))
            for key, value in self.from_data.items()
        ]
        tables = [Table("Taken from the data, with the alignment", (), taken)] if taken else []
        tables += tables_of(self.fit) if self.fit else []
        header = ("", self.data_label, "fitted simulation" if self.fit else "simulation")
        plane = f"{plane_label(self.setup, self.plane)} of " * (self.method == TRACKS)
        title = f"Comparison: {plane}{self.setup.name}, estimator {self.estimator}"
        return [*tables, Table(title, (*header, "difference", "in σ"), rows)]


def counted_in(result: Comparison) -> str:
    """Return what a comparison counts."""
    return "tracks" if result.method == TRACKS else "triplets"


def _spell(key: str, value: float) -> str:
    return {"beam.divergence": "{:.4f}°", "beam.tracks": "{:.3f}"}.get(key, "{:.0f} µm").format(
        value
    )
