"""Data and simulation in the same bins, and their differences with uncertainties."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.common.table import Result, Table, findings_json, tables_of, with_error
from hepposition.detector import Setup
from hepposition.findings import Finding
from hepposition.studies.fit.result import Fit, Moments
from hepposition.testbeam.binning import Axis, filled, rebinned, residual_axes
from hepposition.testbeam.triplet.distributions import Variables, cluster_axes
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.widths import reduced_rms, residual_histogram, robust_width

# The tails begin at so many reduced rms, where a Gaussian has only 0.3 % left.
TAIL = 3
_LABELS = {
    "mean_cluster_size": "mean cluster size along {x}",
    "size_1": "size 1 [%]",
    "size_2": "size 2 [%]",
    "size_above_2": "size above 2 [%]",
    "mean_cross_size": "mean cluster size across",
    "mean_charge": "mean cluster charge",
    "reduced_rms": "reduced rms of Δ{x}_3M [µm]",
    "tail": f"beyond {TAIL} of the data's rms [%]",
}


@dataclass(frozen=True)
class Sums:
    """The histograms and means of the data or the simulation. They add over chunks."""

    residuals: Hist
    histograms: Mapping[str, Hist]
    moments: Moments

    def __add__(self, other: Sums) -> Sums:
        added = {name: mine + other.histograms[name] for name, mine in self.histograms.items()}
        return Sums(self.residuals + other.residuals, added, self.moments + other.moments)


@dataclass(frozen=True)
class Observables:
    """The quantities that are compared and their bins, set on a sample of the data."""

    axes: Mapping[str, Axis]
    across: bool
    pitch: float
    centre: float
    tail: float

    @classmethod
    def of(cls, sample: Variables, setup: Setup) -> Observables:
        axes, residuals = cluster_axes(sample, setup.selection.direction), sample["residual"]
        centre, tail = robust_width(residuals)[0], TAIL * reduced_rms(residuals).value
        return cls(axes, "cross_size/1" in sample, Frame.of(setup).pitch, centre, tail)

    def sums(self, found: Variables, charge_scale: float = 1.0) -> Sums:
        """Return the sums of these triplets, with their charges multiplied by `charge_scale`."""
        found = {name: v * charge_scale if "charge" in name else v for name, v in found.items()}
        size = found["size/1"]
        columns = {"mean_cluster_size": size, "size_1": 100 * (size == 1)}
        columns |= {"size_2": 100 * (size == 2), "size_above_2": 100 * (size > 2)}
        columns |= {"mean_cross_size": found["cross_size/1"]} if self.across else {}
        columns["mean_charge"] = found["charge/1"]
        columns["tail"] = 100 * (abs(found["residual"] - self.centre) > self.tail)
        histograms = {name: filled([axis], found[name]) for name, axis in self.axes.items()}
        residuals = residual_histogram(found["residual"], self.pitch)
        return Sums(residuals, histograms, Moments.of(columns))


def quantities(sums: Sums, quantile: float, limit: float) -> dict[str, tuple[float, float]]:
    """Return each value with its uncertainty. Charges were cut at `limit`, their `quantile`."""
    moments, rms = sums.moments, reduced_rms(sums.residuals)
    variances = dict(zip(moments.names, np.diag(moments.covariance).clip(0), strict=True))
    means = dict(zip(moments.names, moments.mean.tolist(), strict=True))
    if quantile < 1:
        # The cut itself fluctuates. It was set on about n / quantile³ triplets.
        variances["mean_charge"] += (1 - quantile) * (
            quantile * (limit - means["mean_charge"])
        ) ** 2
    found = {name: (means[name], math.sqrt(variances[name] / moments.count)) for name in means}
    found["reduced_rms"] = rms.value, rms.error
    return {name: found[name] for name in _LABELS if name in found}


def paired_histograms(data: Sums, simulation: Sums, setup: Setup) -> dict[str, tuple[Hist, Hist]]:
    """Return the histograms of data and simulation by name, each with its own counts."""
    pairs = {
        name.split("/")[0]: (counts, simulation.histograms[name])
        for name, counts in data.histograms.items()
    }
    label = f"Δ{setup.selection.direction}_3M [µm]"
    axes = residual_axes([data.residuals, simulation.residuals], Frame.of(setup).pitch, label)
    for name, axis in zip(("residual", "residual_tails"), axes, strict=True):
        pairs[name] = rebinned(data.residuals, axis), rebinned(simulation.residuals, axis)
    return pairs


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
        The same in the simulation.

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


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(Result):
    """A run against a simulation of its set-up, in the middle plane of the selected triplets.

    Attributes
    ----------
    estimator
        The position estimator of both.
    events, triplets, simulated_events, simulated_triplets
        The numbers of events and of selected triplets, in the data and in the simulation.
    seed
        From which the simulation's own seed is derived.
    simulated
        Whether the input, which stands as `data`, is itself simulated.
    differences
        By name: `mean_cluster_size`, `size_1`, `size_2`, `size_above_2` (%), `mean_cross_size`,
        `mean_charge`, `reduced_rms` (µm), and `tail` (% beyond 3 of the data's reduced rms).
    charge_scale
        1, or else the charges are in different units: the simulation's are then multiplied by
        this in `histograms`, and `mean_charge` is left out.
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
        rows = [
            ("events", str(self.events), str(self.simulated_events), "", ""),
            ("triplets", str(self.triplets), str(self.simulated_triplets), "", ""),
        ]
        rows += [
            (
                _LABELS[name].format(x=self.setup.selection.direction),
                with_error(row.data, row.data_error),
                with_error(row.simulation, row.simulation_error),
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
        title = f"Comparison: {self.setup.name}, estimator {self.estimator}"
        return [*tables, Table(title, (*header, "difference", "in σ"), rows)]


def _spell(key: str, value: float) -> str:
    return {"beam.divergence": "{:.4f}°", "beam.tracks": "{:.3f}"}.get(key, "{:.0f} µm").format(
        value
    )
