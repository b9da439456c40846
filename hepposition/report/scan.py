"""The page of a scan."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hepposition.common.ragged import Array
from hepposition.common.table import tables_of, with_error
from hepposition.detector import Setup
from hepposition.plotting.axes import plain
from hepposition.report.page import Page, Plot, Section
from hepposition.studies.scan.result import Scan, beta_p, spell

_MARKERS = "osD^v"


def _columns(rows: Sequence[dict[str, Any]], *names: str) -> Array:
    return np.array([[row[name] for row in rows] for name in names], np.float64)


def draw_scan(result: Scan, figure: Figure) -> None:
    """Draw each estimator's resolution with its optimum, and beside it the mean cluster size."""
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    words = any(isinstance(row["value"], str) for row in result.rows)
    line = "" if words else "-"

    def positions(rows: Sequence[dict[str, Any]]) -> list[Any]:
        return [plain(spell(row["value"]), 20) if words else row["value"] for row in rows]

    for at, (name, rows) in enumerate(result.series.items()):
        best, colour = result.optimum[name], f"C{at}"
        end = ", the range's end" * best["at_end"]
        value = plain(f"{spell(best['value'])} {result.unit}".strip(), 20)
        label = f"{name}: {best['resolution']:.2f} µm at {value}{end}"
        widths = _columns(rows, "resolution", "resolution_error")
        left.errorbar(
            positions(rows), *widths, fmt=_MARKERS[at] + line, c=colour, ms=4, label=label
        )
        left.plot(positions([best]), best["resolution"], "*", c=colour, mec="k", ms=15, zorder=3)
        if np.isfinite(truth := _columns(rows, "true_resolution")[0]).any():
            left.plot(
                positions(rows), truth, "x" + 2 * line, c=colour, label=f"{name} against truth"
            )
        if not at:
            right.plot(positions(rows), _columns(rows, "mean_cluster_size")[0], "ko" + line, ms=4)
    label = plain(result.label)
    left.set(xlabel=label, ylabel="resolution [µm]", ylim=(0, 1.15 * left.get_ylim()[1]))
    right.set(xlabel=label, ylabel="mean cluster size", ylim=(0, 1.15 * right.get_ylim()[1]))
    left.legend(loc="best")


def draw_momentum_fit(result: Scan, mass: float, figure: Figure) -> None:
    """Draw σ² against 1/(βp)², with each estimator's straight line."""
    ax = figure.subplots()
    for at, (name, rows) in enumerate(result.series.items()):
        if (fit := result.momentum_fit.get(name)) is None:
            continue
        momentum, width, error = _columns(rows, "value", "resolution", "resolution_error")
        inverse = beta_p(momentum, mass) ** -2
        intrinsic = with_error(fit.intrinsic_resolution, fit.intrinsic_resolution_error, "µm")
        label = f"{name}: intrinsic {intrinsic}"
        ax.errorbar(inverse, width**2, 2 * width * error, fmt=_MARKERS[at], c=f"C{at}", label=label)
        ends = np.array([0, 1.05 * inverse.max()])
        ax.plot(
            ends,
            fit.intrinsic_resolution**2 + fit.scattering_coefficient**2 * ends,
            c=f"C{at}",
            lw=1,
        )
    ax.set(xlabel="1/(βp)² [1/GeV²]", ylabel="resolution² [µm²]", xlim=(0, None), ylim=(0, None))
    ax.legend(loc="upper left")


def scan_page(result: Scan, setup: Setup, inputs: Sequence[str]) -> Page:
    """Return the page: the optimum and the plots, and then all points."""
    points, *summary = tables_of(result)
    caption = "The reduced rms of the true minus the reconstructed position."
    if result.method != "truth":
        caption = "One of three planes, with scattering, as a test beam measures it."
    if any(row["true_resolution"] is not None for row in result.rows):
        caption += " Crosses are the middle plane against truth, which has no scattering."
    plots = [
        Plot("Scan", f"{caption} A star marks the best point.", partial(draw_scan, result), 4.8)
    ]
    if result.momentum_fit:
        draw = partial(draw_momentum_fit, result, setup.beam.mass)
        plots.append(Plot("Momentum fit", "The intercept is the intrinsic resolution².", draw, 4.4))
    return Page(
        title=f"Scan of {result.key}",
        origin="simulated" if result.simulated else "data",
        inputs=inputs,
        warnings=result.warnings,
        sections=[
            Section("Result", "Uncertainties are statistical.", summary, plots),
            Section("Points", tables=[points]),
        ],
        setup=setup,
        setup_text=f"Each point has its own {result.key}.",
    )
