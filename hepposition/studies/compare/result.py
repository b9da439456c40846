"""Data and simulation in the same bins, and their differences with uncertainties."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields
from typing import Any

from hepposition.common.ragged import Hist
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
from hepposition.studies.compare.sums import TAIL
from hepposition.studies.dut import THREE_PLANES, TRACKS
from hepposition.studies.fit.result import Fit
from hepposition.testbeam.dut.efficiency import Efficiency

_LABELS = {
    "mean_cluster_size": "mean cluster size along {x}",
    "size_1": "size 1 [%]",
    "size_2": "size 2 [%]",
    "size_above_2": "size above 2 [%]",
    "mean_cross_size": "mean cluster size across",
    "mean_charge": "mean cluster charge [{unit}]",
    "median_charge": "median cluster charge [{unit}]",
    "charge_mpv": "most probable charge (a fit) [{unit}]",
    "reduced_rms": "reduced rms of {residual} [µm]",
    "cross_reduced_rms": "reduced rms across [µm]",
    "tail": f"beyond {TAIL} of the data's rms [%]",
    "efficiency": "efficiency [%]",
    "efficiency_unmasked": "efficiency without the automatic masks [%]",
    "fake_hit_rate": "fake hits per pixel and event [10⁻⁶]",
}
# The table shows the fake-hit rate in millionths.
_FAKE_HIT_FACTOR = 1e6


def residual_name(method: str, direction: str) -> str:
    """Return how tables and plots call the residual."""
    return f"the {direction} residual" if method == TRACKS else f"Δ{direction}_3M"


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


def efficiency_difference(
    data: Efficiency | None, simulation: Efficiency | None
) -> EfficiencyDifference | None:
    """Return the difference of two efficiencies, if both sides have counted tracks."""
    if not (data and data.tracks and simulation and simulation.tracks):
        return None
    shares = [data.value, data.error, simulation.value, simulation.error]
    shares += [*data.interval, *simulation.interval]
    return EfficiencyDifference(*(100 * share for share in shares))


def in_table_order(differences: Mapping[str, Difference]) -> dict[str, Difference]:
    """Return the differences in the order in which the table has them."""
    return {name: differences[name] for name in _LABELS if name in differences}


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
        `data_low`, `data_high`, `simulation_low` and `simulation_high`, and so has
        `efficiency_unmasked` (%). `charge_mpv` and `fake_hit_rate` (per pixel and event) have
        their whole uncertainty. A DUT's quantities are corrected for wrong matches.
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
        shown = dict(self.differences)
        if fakes := shown.get("fake_hit_rate"):
            shown["fake_hit_rate"] = Difference(*(_FAKE_HIT_FACTOR * x for x in astuple(fakes)))
        rows += [
            (
                _LABELS[name].format(x=self.direction, residual=residual, unit=unit),
                *row._cells(),
                with_error(row.difference, row.error),
                f"{row.difference / row.error:+.1f}" if row.error else "",
            )
            for name, row in shown.items()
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
