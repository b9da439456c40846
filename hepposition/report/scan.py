"""The page of a scan."""

from __future__ import annotations

import math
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
from hepposition.studies.dut import THREE_PLANES, TRACKS, TRUTH
from hepposition.studies.scan.collection import INTERVAL
from hepposition.studies.scan.result import (
    Scan,
    beta_p,
    one_per_point,
    plane_under_test,
    spell,
    width,
)

_CAPTIONS = {
    TRUTH: "The reduced rms of the true minus the reconstructed position.",
    THREE_PLANES: "One of three planes, with scattering, as a test beam measures it.",
    TRACKS: "The DUT alone, with the tracks' pointing removed. Bars hold the whole uncertainty. "
    "Open markers are the unbiased residual.",
}
_MARKERS = "osD^v"
# From here on matplotlib would put a power of ten beside the axis, over a long label.
_LONG_NUMBER = 1e6
# Each column's label, and the factor to its unit there.
_COLLECTION = {
    "collected_charge": ("median cluster charge [{}]", 1),
    "efficiency": ("efficiency [%]", 100),
}


def _columns(rows: Sequence[dict[str, Any]], *names: str) -> Array:
    return np.array([[row[name] for row in rows] for name in names], np.float64)


def _with_whole_uncertainty(rows: Sequence[dict[str, Any]], name: str) -> tuple[Array, Array]:
    """Return a width, and its statistical and systematic uncertainty in quadrature."""
    values, errors = _columns(rows, name, f"{name}_error")
    return values, np.hypot(errors, [row.get(f"{name}_systematic") or 0 for row in rows])


def _marker(series: int) -> str:
    return _MARKERS[series % len(_MARKERS)]


def _line(result: Scan) -> str:
    """Return the style of the line between points: none if the values are words."""
    return "" if any(isinstance(row["value"], str) for row in result.rows) else "-"


def _power(result: Scan) -> int:
    """Return the power of ten that the axis label holds, as of a fluence, or else 0."""
    largest = max(abs(row["value"]) for row in result.rows) if _line(result) else 0
    return math.floor(math.log10(largest)) if largest >= _LONG_NUMBER else 0


def _label(result: Scan) -> str:
    power = _power(result)
    return plain(f"{result.key} [{f'1e{power} {result.unit}'.strip()}]" if power else result.label)


def _positions(result: Scan, rows: Sequence[dict[str, Any]]) -> list[Any]:
    if _line(result):
        unit = 10 ** _power(result)
        return [row["value"] / unit for row in rows]
    return [plain(spell(row["value"]), 20) for row in rows]


def _measured(result: Scan) -> list[str]:
    """Return which of the charge and the efficiency any point has."""
    return [name for name in _COLLECTION if any(row[name] is not None for row in result.rows)]


def draw_scan(result: Scan, figure: Figure) -> None:
    """Draw each estimator's resolution with its optimum, and beside it the mean cluster size."""
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    line = _line(result)

    for at, (name, rows) in enumerate(result.series.items()):
        best, colour, places = result.optimum.get(name), f"C{at}", _positions(result, rows)
        label = name
        if best and best["by"] == "resolution":
            value = plain(f"{spell(best['value'])} {result.unit}".strip(), 20)
            label += f": {width(best, 'resolution', 'µm')} at {value}"
            label += ", the range's end" * best["at_end"]
        style = {"fmt": _marker(at) + line, "c": colour, "ms": 4}
        if np.isfinite((widths := _with_whole_uncertainty(rows, "resolution"))[0]).any():
            left.errorbar(places, *widths, **style, label=label)
        other, word = ("reduced_rms", "residual")
        if result.method != TRACKS:
            other, word = "intrinsic_resolution", "intrinsic"
        if np.isfinite((widths := _with_whole_uncertainty(rows, other))[0]).any():
            style |= {"fmt": _marker(at) + ":" * bool(line), "mfc": "w", "lw": 0.9}
            left.errorbar(places, *widths, **style, label=f"{name}: {word}")
        if best:
            star = _positions(result, [best]), best[best["by"]]
            left.plot(*star, "*", c=colour, mec="k", ms=15, zorder=3)
        if np.isfinite(truth := _columns(rows, "true_resolution")[0]).any():
            left.plot(
                _positions(result, rows),
                truth,
                "x" + 2 * line,
                c=colour,
                label=f"{name} against truth",
            )
        if not at:
            right.plot(
                _positions(result, rows), _columns(rows, "mean_cluster_size")[0], "ko" + line, ms=4
            )
    label = _label(result)
    left.set(xlabel=label, ylabel="resolution [µm]", ylim=(0, 1.15 * left.get_ylim()[1]))
    right.set(xlabel=label, ylabel="mean cluster size", ylim=(0, 1.15 * right.get_ylim()[1]))
    if result.optimum:
        left.legend(loc="best", fontsize="small")


def draw_collection(result: Scan, figure: Figure) -> None:
    """Draw the collected charge and the efficiency, as far as they were measured."""
    names, rows = _measured(result), one_per_point(result.rows)
    for ax, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        label, factor = _COLLECTION[name]
        values, errors = factor * _columns(rows, name, f"{name}_error")
        if name == "efficiency":
            errors = abs(factor * _columns(rows, *INTERVAL) - values)
        ax.errorbar(_positions(result, rows), values, errors, fmt="ko" + _line(result), ms=4)
        ax.set(xlabel=_label(result), ylabel=label.format(result.charge_unit))
        ax.ticklabel_format(axis="y", useOffset=False)
        if name == "efficiency":
            lowest = min(ax.get_ylim()[0], 99)
            ax.set_ylim(lowest, 100 + 0.05 * (100 - lowest))
        else:
            ax.set_ylim(0, 1.15 * ax.get_ylim()[1])


def draw_momentum_fit(result: Scan, mass: float, figure: Figure) -> None:
    """Draw σ² against 1/(βp)², with each estimator's straight line."""
    ax = figure.subplots()
    for at, (name, rows) in enumerate(result.series.items()):
        if (fit := result.momentum_fit.get(name)) is None:
            continue
        momentum, sigma, error = _columns(rows, "value", "resolution", "resolution_error")
        inverse = beta_p(momentum, mass) ** -2
        intrinsic = with_error(fit.intrinsic_resolution, fit.intrinsic_resolution_error, "µm")
        label = f"{name}: intrinsic {intrinsic}"
        ax.errorbar(inverse, sigma**2, 2 * sigma * error, fmt=_marker(at), c=f"C{at}", label=label)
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
    tables, measured = tables_of(result), _measured(result)
    points, summary = tables[: 1 + bool(measured)], tables[1 + bool(measured) :]
    caption, plane = _CAPTIONS[result.method], plane_under_test(result)
    if any(row["intrinsic_resolution"] is not None for row in result.rows):
        caption += " Open markers are without scattering, and their bars include its uncertainty."
    if any(row["true_resolution"] is not None for row in result.rows):
        caption += f" Crosses are the {plane} against truth."
    plots = [
        Plot("Scan", f"{caption} A star marks the best point.", partial(draw_scan, result), 4.8)
    ]
    if measured:
        caption = f"The {plane} before the charge cut."
        plots.append(Plot("Charge collection", caption, partial(draw_collection, result), 4.0))
    if result.momentum_fit:
        draw = partial(draw_momentum_fit, result, setup.beam.mass)
        plots.append(Plot("Momentum fit", "The intercept is the intrinsic resolution².", draw, 4.4))
    return Page(
        title=f"Scan of {result.key}",
        origin="simulated" if result.simulated else "data",
        inputs=inputs,
        warnings=result.warnings,
        sections=[
            Section("Result", "A first ± is statistical, and a second systematic.", summary, plots),
            Section("Points", tables=points),
        ],
        setup=setup,
        setup_text=f"Each point has its own {result.key}.",
    )
