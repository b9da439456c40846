"""Resolution, charge and efficiency at several values of one set-up key."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hepposition.common.ragged import Array
from hepposition.common.table import Result, Table, findings_json, with_error, with_interval
from hepposition.detector import Setup
from hepposition.findings import Finding
from hepposition.studies.charge_unit import HITS_UNIT
from hepposition.studies.dut import THREE_PLANES, TRACKS, TRUTH
from hepposition.studies.scan.collection import COLLECTION, INTERVAL
from hepposition.testbeam.dut.result import PlaneResult, efficiency_figure, fake_hit_figure
from hepposition.testbeam.triplet.formulae import MomentumFit

# A value within so many standard deviations of the optimum is compatible with it.
_COMPATIBLE = 2
_WIDTHS = {
    "reduced_rms": "reduced rms",
    "resolution": "resolution",
    "intrinsic_resolution": "intrinsic",
    "true_resolution": "against truth",
}
_DUT_WIDTHS = {
    "reduced_rms": "residual",
    "pointing": "pointing",
    "resolution": "resolution",
    "true_resolution": "against truth",
}
# What each method counts, and how a title names it.
_METHODS = {
    TRUTH: ("clusters", "one plane against truth"),
    THREE_PLANES: ("triplets", "three planes"),
    TRACKS: ("tracks", "a DUT on tracks"),
}
MEASURED = (
    "events",
    "selected",
    "mean_cluster_size",
    *(f"{name}{ending}" for name in _WIDTHS for ending in ("", "_error")),
)
# The columns that follow those of `COLLECTION`, so that earlier ones keep their places.
SYSTEMATICS = ("intrinsic_resolution_systematic", "resolution_systematic")
POINTING = ("pointing", "pointing_error", "pointing_systematic")
# These have the names of `PlaneResult`. Only a DUT on tracks has the first two groups.
UNMASKED = tuple(f"efficiency_unmasked{end}" for end in ("", "_error", "_low", "_high"))
FAKE_HITS = tuple(f"fake_hit_rate{end}" for end in ("", "_error", "_systematic", "_limit"))
CHARGE_MPV = ("charge_mpv", "charge_mpv_error", "charge_mpv_systematic")
SENSOR_FIGURES = (*UNMASKED, *FAKE_HITS, *CHARGE_MPV)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Scan(Result):
    """A row for each value and estimator. Widths are in µm.

    An `…_error` is statistical, and a `…_systematic` comes from the model of the scattering.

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
        "tracks": it is that of a device under test (DUT) alone, as `hepposition analyse` gives it,
        and `reduced_rms` is that of its unbiased residual.
    plane
        The index of the plane under test.
    charge_unit
        That of the charges: "e" where a simulation gives electrons, and else "hits' unit".
    rows
        `value`, `estimator`, `events`, `selected` (tracks, triplets or clusters),
        `mean_cluster_size`, and with an `_error` each: `reduced_rms`, `resolution`,
        `intrinsic_resolution` and `true_resolution` (against truth). Of the plane under test, also
        with an `_error` each: `collected_charge`, the median cluster charge in the hits' unit
        before the charge cut, and `efficiency`, the fraction of tracks with a cluster. Then
        `intrinsic_resolution_systematic`, and of a DUT `resolution_systematic` and `pointing` with
        both uncertainties. `efficiency_low` and `efficiency_high` bound the efficiency's 68 %
        Clopper-Pearson interval. Last come a DUT's `efficiency_unmasked` and `fake_hit_rate`, and
        any plane's `charge_mpv`, with the uncertainties that `PlaneResult` has for them. None where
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
    plane: int = 0
    charge_unit: str = HITS_UNIT
    simulated: bool
    rows: tuple[dict[str, Any], ...]
    momentum_fit: Mapping[str, MomentumFit]
    resumed: int
    findings: tuple[Finding, ...] = ()
    _setups: Mapping[float | str, Setup] = dataclasses.field(default_factory=dict)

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
        values whose resolution is within two statistical standard deviations of it. `by` is the
        column that was compared: `reduced_rms` where a DUT's point has that but no `resolution`.
        """
        found = {}
        for name, series in self.series.items():
            rows = [row for row in series if row["resolution"] or row["reduced_rms"]]
            if not rows:
                continue
            by = "resolution" if all(row["resolution"] for row in rows) else "reduced_rms"
            best = min(rows, key=itemgetter(by))
            numbers = [row["value"] for row in rows if isinstance(row["value"], float)]
            compatible = [
                row["value"]
                for row in rows
                if row is not best
                and row[by] - best[by]
                < _COMPATIBLE * math.hypot(row[f"{by}_error"], best[f"{by}_error"])
            ]
            at_end = bool(numbers) and best["value"] in (min(numbers), max(numbers))
            found[name] = best | {"at_end": at_end, "compatible": compatible, "by": by}
        return found

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints: the attributes and `optimum`."""
        keys = dataclasses.asdict(dataclasses.replace(self, _setups={}))
        del keys["_setups"]
        return keys | {"optimum": self.optimum} | findings_json(self)

    def _collection_table(self) -> Table:
        """Return a row for each value: every estimator has the same charge and efficiency."""

        def efficiency(row: Mapping[str, Any]) -> str:
            if row["efficiency"] is None:
                return "unknown"
            return with_interval(*(100 * row[name] for name in ("efficiency", *INTERVAL)))

        rows = [
            (
                spell(row["value"]),
                with_error(row["collected_charge"], row["collected_charge_error"]),
                width(row, "charge_mpv"),
                efficiency(row),
            )
            for row in one_per_point(self.rows)
            if any(row[name] is not None for name in COLLECTION)
        ]
        title = f"The {self._subject}, before the charge cut"
        charge = f"median cluster charge [{self.charge_unit}]"
        return Table(title, (self.label, charge, "fitted MPV", "efficiency [%]"), rows)

    def _pixel_table(self) -> Table:
        """Return a row for each value, with what a DUT's dead and noisy pixels do."""
        rows = []
        for row in one_per_point(self.rows):
            figures = {name: row[name] for name in (*UNMASKED, *FAKE_HITS)}
            if any(value is not None for value in figures.values()):
                dut = PlaneResult(plane=self.plane, name=None, role="dut", **figures)
                unmasked = efficiency_figure(dut, "efficiency_unmasked")
                rows.append((spell(row["value"]), unmasked, fake_hit_figure(dut)))
        header = ("efficiency without the automatic masks [%]", "fake hits per pixel and event")
        return Table(f"Dead and noisy pixels of the {self._subject}", (self.label, *header), rows)

    @property
    def _subject(self) -> str:
        return f"simulated {plane_under_test(self)}" if self.simulated else plane_under_test(self)

    def _tables(self) -> list[Table]:
        labels = _DUT_WIDTHS if self.method == TRACKS else _WIDTHS
        shown = [name for name in labels if any(row[name] is not None for row in self.rows)]
        rows = [
            (
                spell(row["value"]),
                row["estimator"],
                str(row["selected"]),
                f"{size:.3f}" if (size := row["mean_cluster_size"]) else "unknown",
                *(width(row, name) for name in shown),
            )
            for series in self.series.values()
            for row in series
        ]
        optima = [
            (
                name,
                spell(best["value"]) + " (the range's end)" * best["at_end"],
                width(best, best["by"], "µm") + " (the residual)" * (best["by"] != "resolution"),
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
        counted, how = _METHODS[self.method]
        if any(row[name] is not None for row in self.rows for name in SYSTEMATICS):
            how += ", ± statistical ± systematic"
        tables = [
            Table(
                f"Scan: {'simulated ' * self.simulated}{self.name}, {how}, in µm"
                + f" ({self.resumed} points from an earlier run)" * bool(self.resumed),
                (self.label, "estimator", counted, "mean size", *(labels[n] for n in shown)),
                rows,
            ),
            self._collection_table(),
            self._pixel_table(),
            Table("Optimum", ("estimator", self.label, "resolution", "within 2 σ of it"), optima),
            Table(
                "Fit: resolution² = intrinsic² + (scattering / βp)²",
                ("estimator", "intrinsic", "scattering", "χ²/ndf"),
                fits,
            ),
        ]
        return [table for table in tables if table.rows]


def setups_of(result: Scan) -> Mapping[float | str, Setup]:
    """Return the set-up at each value."""
    return result._setups


def width(row: Mapping[str, Any], name: str, unit: str = "") -> str:
    """Format one of a row's widths with its statistical uncertainty, and its systematic one.

    >>> width({"w": 1.7071, "w_error": 0.0213, "w_systematic": 0.318}, "w", "µm")
    '1.707 ± 0.021 ± 0.32 µm'
    """
    text, systematic = with_error(row[name], row[f"{name}_error"]), row.get(f"{name}_systematic")
    if row[name] is None:
        return text
    if systematic:
        text += " ± " + with_error(row[name], systematic).rpartition(" ")[2]
    return f"{text} {unit}".strip()


def plane_under_test(result: Scan) -> str:
    """Return how tables and plots call the plane whose charge and efficiency a scan has."""
    if result.method == TRACKS:
        return f"DUT (plane {result.plane})"
    if result.method == THREE_PLANES:
        return "middle plane"
    return f"plane {result.plane}" if result.plane else "first plane"


def one_per_point(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a row for each point, for the columns that do not depend on the estimator."""
    first = {
        (row["value"], row["events"], *(row[name] for name in COLLECTION)): row for row in rows
    }
    return list(first.values())


def beta_p(momentum: ArrayLike, mass: float) -> Array:
    """Return βp = p²/E in GeV. The scattering angle is inversely proportional to it."""
    return np.asarray(np.square(momentum) / np.hypot(momentum, mass))


def spell(value: float | str) -> str:
    """Return a scan's value as text."""
    return value if isinstance(value, str) else f"{value:.10g}"
