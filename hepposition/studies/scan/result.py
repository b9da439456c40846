"""Resolution, charge and efficiency at several values of one set-up key."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hepposition.common.ragged import Array
from hepposition.common.table import Result, Table, findings_json, with_error
from hepposition.findings import Finding
from hepposition.studies.scan.collection import COLLECTION
from hepposition.testbeam.triplet.formulae import MomentumFit

# A value within so many standard deviations of the optimum is compatible with it.
_COMPATIBLE = 2
_WIDTHS = {
    "reduced_rms": "reduced rms",
    "resolution": "resolution",
    "intrinsic_resolution": "intrinsic",
    "true_resolution": "against truth",
}
MEASURED = (
    "events",
    "selected",
    "mean_cluster_size",
    *(f"{name}{ending}" for name in _WIDTHS for ending in ("", "_error")),
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Scan(Result):
    """A row for each value and estimator. Widths are in µm, with statistical uncertainties.

    Attributes
    ----------
    name, key, unit
        The set-up's name, the scanned key, and the unit of its values.
    simulated
        Whether any point is simulated.
    method
        "truth": `resolution` is the reduced rms of x_true − x in one simulated plane.
        "three planes": it is measured as `hepposition resolution` does, and corrected for
        correlated in-pixel positions where the intrinsic resolution is.
    rows
        `value`, `estimator`, `events`, `selected` (triplets, or clusters), `mean_cluster_size`,
        and with an `_error` each: `reduced_rms`, `resolution`, `intrinsic_resolution` and
        `true_resolution` (the middle plane of three, against truth). Of the plane under test, also
        with an `_error` each: `collected_charge`, the median cluster charge in the hits' unit
        before the charge cut, and `efficiency`, the fraction of tracks with a cluster. None where
        one has no meaning, or cannot be measured.
    momentum_fit
        For `beam.momentum` and three planes, each estimator's fit of `resolution` against βp.
    resumed
        The number of points that an earlier run had finished.
    findings
        Those of a point name it in their figure `scan_values`. `warnings` has their texts.
    """

    name: str
    key: str
    unit: str
    method: str
    simulated: bool
    rows: tuple[dict[str, Any], ...]
    momentum_fit: Mapping[str, MomentumFit]
    resumed: int
    findings: tuple[Finding, ...] = ()

    @property
    def label(self) -> str:
        """The key with its unit."""
        return f"{self.key} [{self.unit}]" if self.unit else self.key

    @property
    def series(self) -> dict[str, list[dict[str, Any]]]:
        """The rows by estimator."""
        names = dict.fromkeys(row["estimator"] for row in self.rows)
        return {name: [row for row in self.rows if row["estimator"] == name] for name in names}

    @property
    def optimum(self) -> dict[str, dict[str, Any]]:
        """Each estimator's row of the smallest `resolution`.

        `at_end` says that it is the range's first or last value, and `compatible` lists the other
        values whose resolution is within two standard deviations of it.
        """
        found = {}
        for name, rows in self.series.items():
            best = min(rows, key=lambda row: row["resolution"])
            numbers = [row["value"] for row in rows if isinstance(row["value"], float)]
            compatible = [
                row["value"]
                for row in rows
                if row is not best
                and row["resolution"] - best["resolution"]
                < _COMPATIBLE * math.hypot(row["resolution_error"], best["resolution_error"])
            ]
            at_end = bool(numbers) and best["value"] in (min(numbers), max(numbers))
            found[name] = best | {"at_end": at_end, "compatible": compatible}
        return found

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints: the attributes and `optimum`."""
        return dataclasses.asdict(self) | {"optimum": self.optimum} | findings_json(self)

    def _collection_table(self) -> Table:
        """Return a row for each value: every estimator has the same charge and efficiency."""

        def percent(value: float | None) -> float | None:
            return None if value is None else 100 * value

        rows = [
            (
                spell(row["value"]),
                with_error(row["collected_charge"], row["collected_charge_error"]),
                with_error(percent(row["efficiency"]), percent(row["efficiency_error"])),
            )
            for row in one_per_point(self.rows)
            if any(row[name] is not None for name in COLLECTION)
        ]
        plane = "first" if self.method == "truth" else "middle"
        title = f"The {'simulated ' * self.simulated}{plane} plane, before the charge cut"
        return Table(title, (self.label, "median cluster charge", "efficiency [%]"), rows)

    def _tables(self) -> list[Table]:
        shown = [name for name in _WIDTHS if any(row[name] is not None for row in self.rows)]
        rows = [
            (
                spell(row["value"]),
                row["estimator"],
                str(row["selected"]),
                f"{row['mean_cluster_size']:.3f}",
                *(with_error(row[name], row[f"{name}_error"]) for name in shown),
            )
            for series in self.series.values()
            for row in series
        ]
        optima = [
            (
                name,
                spell(best["value"]) + " (the range's end)" * best["at_end"],
                with_error(best["resolution"], best["resolution_error"], "µm"),
                ", ".join(map(spell, best["compatible"])) or "none",
            )
            for name, best in self.optimum.items()
        ]
        fits = [
            (
                name,
                with_error(fit.intrinsic_resolution, fit.intrinsic_resolution_error, "µm"),
                with_error(fit.scattering_coefficient, fit.scattering_coefficient_error, "µm GeV"),
                f"{fit.chi2:.1f}/{fit.ndf}",
            )
            for name, fit in self.momentum_fit.items()
        ]
        counted, how = ("clusters", "one plane against truth")
        if self.method != "truth":
            counted, how = "triplets", self.method
        tables = [
            Table(
                f"Scan: {'simulated ' * self.simulated}{self.name}, {how}, in µm"
                + f" ({self.resumed} points from an earlier run)" * bool(self.resumed),
                (self.label, "estimator", counted, "mean size", *(_WIDTHS[n] for n in shown)),
                rows,
            ),
            self._collection_table(),
            Table("Optimum", ("estimator", self.label, "resolution", "within 2 σ of it"), optima),
            Table(
                "Fit: resolution² = intrinsic² + (scattering / βp)²",
                ("estimator", "intrinsic", "scattering", "χ²/ndf"),
                fits,
            ),
        ]
        return [table for table in tables if table.rows]


def one_per_point(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a row for each point, for the columns that do not depend on the estimator."""
    return list({(row["value"], row["events"], row["selected"]): row for row in rows}.values())


def beta_p(momentum: ArrayLike, mass: float) -> Array:
    """Return βp = p²/E in GeV. The scattering angle is inversely proportional to it."""
    return np.asarray(np.square(momentum) / np.hypot(momentum, mass))


def spell(value: float | str) -> str:
    """Return a scan's value as text."""
    return value if isinstance(value, str) else f"{value:.10g}"
