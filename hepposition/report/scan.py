"""The page of a scan."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.table import tables_of, with_error
from hepposition.detector import Setup
from hepposition.plotting.axes import GREY, fit_names, legend, make_room, short_numbers
from hepposition.plotting.conditions import conditions, shared
from hepposition.plotting.maps import EFFICIENCY, GOOD_EFFICIENCY
from hepposition.plotting.points import WHOLE, draw_binary_level, marker
from hepposition.plotting.text import BINARY, plain
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.report.clusters import Subject
from hepposition.report.page import Headline, Page, PageSection
from hepposition.report.plot import Plot
from hepposition.studies.dut import THREE_PLANES, TRACKS, TRUTH
from hepposition.studies.findings import OTHER_DIRECTION
from hepposition.studies.scan.result import (
    Scan,
    beta_p,
    one_per_point,
    plane_under_test,
    setups_of,
    spell,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# What each method's `resolution` is, in a legend and in a caption.
_RESOLUTIONS = {
    TRUTH: ("resolution against truth", "The true minus the reconstructed position."),
    THREE_PLANES: (
        "resolution with scattering",
        "One of three planes, as a test beam measures it.",
    ),
    TRACKS: ("resolution without pointing", "The DUT alone, with the tracks' pointing removed."),
}
# From here on matplotlib would put a power of ten beside the axis, over a long label.
_LONG_NUMBER = 1e6
# The axis of the fake-hit rate starts this factor below its lowest point.
_BELOW_LOWEST_RATE = 5
# Each column's plot: its name, its label, and how it is measured.
_COLLECTION = {
    "mean_cluster_size": ("cluster size", "mean cluster size", "along the measured direction"),
    "collected_charge": ("charge", "median cluster charge [{}]", "before the charge cut"),
    "charge_mpv": (
        "charge MPV",
        "most probable charge [{}]",
        "from a Landau ⊗ Gauss fit, with its whole uncertainty",
    ),
    "efficiency": ("efficiency", EFFICIENCY, "before the charge cut"),
    "efficiency_unmasked": (
        "efficiency unmasked",
        EFFICIENCY,
        "without the automatic masks, so that dead pixels count as misses",
    ),
}
_QUANTITIES = {
    "angle": r"angle $\theta$",
    "momentum": "momentum $p$",
    "fluence": r"fluence $\Phi_\mathrm{eq}$",
    "bias": "bias voltage",
    "threshold": "threshold",
    "thickness": "thickness",
}
_UNITS = {"deg": "°", "neq/cm²": r"$\mathrm{n_{eq}/cm^2}$"}


def _columns(rows: Sequence[dict[str, Any]], *names: str) -> Array:
    return np.array([[row.get(name) for row in rows] for name in names], np.float64)


def _with_whole_uncertainty(rows: Sequence[dict[str, Any]], name: str) -> tuple[Array, Array]:
    """Return a column, and its statistical and systematic uncertainty in quadrature."""
    values, errors = _columns(rows, name, f"{name}_error")
    return values, np.hypot(errors, [row.get(f"{name}_systematic") or 0 for row in rows])


def _line(result: Scan) -> str:
    """Return the style of the line between points: none if the values are words."""
    return "" if any(isinstance(row["value"], str) for row in result.rows) else "-"


def _power(result: Scan) -> int:
    """Return the power of ten that the axis label holds, as of a fluence, or else 0."""
    largest = max(abs(row["value"]) for row in result.rows) if _line(result) else 0
    return math.floor(math.log10(largest)) if largest >= _LONG_NUMBER else 0


def _unit(result: Scan) -> str:
    return _UNITS.get(result.unit, plain(result.unit))


def _label(result: Scan) -> str:
    """Return the scanned key's label: the usual word, if the key is of the plane under test."""
    *owner, last = result.key.split(".")
    is_own = owner[:1] != ["planes"] or owner[1] in ("*", str(result.plane))
    name = _QUANTITIES[last] if is_own and last in _QUANTITIES else plain(result.key, 44)
    power = _power(result)
    unit = f"$10^{{{power}}}$ {_unit(result)}".strip() if power else _unit(result)
    return f"{name} [{unit}]" if unit else name


def _positions(result: Scan, rows: Sequence[dict[str, Any]]) -> list[Any]:
    if _line(result):
        unit = 10 ** _power(result)
        return [row["value"] / unit for row in rows]
    return [plain(spell(row["value"]), 20) for row in rows]


def _label_axes(ax: Axes, result: Scan, ylabel: str) -> None:
    ax.set(xlabel=_label(result), ylabel=ylabel)
    if not _line(result):
        names = list(dict.fromkeys(_positions(result, result.rows)))
        ax.set_xlim(-0.5, len(names) - 0.5)
        fit_names(ax, names)


def _has(result: Scan, column: str) -> bool:
    return any(row[column] is not None for row in result.rows)


def _where(result: Scan, row: dict[str, Any]) -> str:
    """Return a row's value with its unit."""
    value = row["value"]
    text = value if isinstance(value, str) else f"{value:.4g}"
    return f"{text}°" if result.unit == "deg" else f"{text} {result.unit}".strip()


def _direction(result: Scan) -> str:
    """Return the direction along which the plane under test is studied."""
    other = [f.figures["direction"] for f in result.findings if f.code == OTHER_DIRECTION.code]
    return str(other[0]) if other else next(iter(setups_of(result).values())).selection.direction


def _draw_binary(ax: Axes, result: Scan) -> list[Any]:
    """Draw pitch/√12, which is a level unless the pitch is scanned."""
    rows, axis = one_per_point(result.rows), DIRECTIONS.index(_direction(result))
    pitches = [setups_of(result)[row["value"]].sensor_of(result.plane).pitch[axis] for row in rows]
    if len(set(pitches)) == 1:
        return [draw_binary_level(ax, pitches[0])]
    levels = np.array(pitches) / math.sqrt(12)
    return ax.plot(_positions(result, rows), levels, "_:", c=GREY, label=BINARY)


def _draw_widths(ax: Axes, result: Scan, column: str, what: str) -> list[Any]:
    """Draw a width of each estimator with its whole uncertainty, and mark the best point."""
    artists: list[Any] = []
    marks, line, optima = [], _line(result), result.optimum
    for at, (name, rows) in enumerate(result.series.items()):
        places, widths = _positions(result, rows), _with_whole_uncertainty(rows, column)
        best, label = optima.get(name, {}), name
        if is_best := best.get("by") == column and len(rows) > 1:
            (value,), (error,) = _with_whole_uncertainty([best], column)
            label += f": best {with_error(value, error, 'µm')} at {plain(_where(result, best), 24)}"
            label += " (range's end)" * best["at_end"]
        artists.append(ax.errorbar(places, *widths, fmt=marker(at) + line, ms=5, label=label))
        colour = artists[-1][0].get_color()
        if is_best:
            marks += ax.plot(
                _positions(result, [best]), best[column], "*", c=colour, mec="k", ms=15
            )
        truth = _columns(rows, "true_resolution")[0]
        if column == _like_truth(result) and np.isfinite(truth).any():
            marks += ax.plot(places, truth, "x", c=colour, ms=8, label="against truth" * (not at))
    marks += _draw_binary(ax, result)
    ylabel = "residual [µm]" if column == "reduced_rms" else "resolution [µm]"
    _label_axes(ax, result, ylabel)
    is_whole = any(row.get(f"{column}_systematic") for row in result.rows)
    taken = legend(ax, f"{what} (reduced rms, {WHOLE if is_whole else 'stat.'})")
    make_room(ax, 0, ax.dataLim.y1, taken)
    return artists + marks


def _like_truth(result: Scan) -> str:
    """Return the column that estimates the resolution against truth."""
    return "intrinsic_resolution" if _has(result, "intrinsic_resolution") else "resolution"


def _draw_collection(ax: Axes, result: Scan, column: str) -> list[Any]:
    """Draw a column that does not depend on the estimator."""
    rows, label = one_per_point(result.rows), _COLLECTION[column][1]
    values, errors = _with_whole_uncertainty(rows, column)
    if label == EFFICIENCY:
        values = 100 * values
        errors = abs(100 * _columns(rows, f"{column}_low", f"{column}_high") - values)
    bars = ax.errorbar(
        _positions(result, rows), values, np.nan_to_num(errors), fmt="o" + _line(result), ms=5
    )
    _label_axes(ax, result, label.format(result.charge_unit))
    if label == EFFICIENCY:
        lowest = min(ax.get_ylim()[0], GOOD_EFFICIENCY)
        ax.set_ylim(lowest, 100 + 0.05 * (100 - lowest))
        short_numbers(ax)
    else:
        make_room(ax, 0, ax.dataLim.y1)
    return [bars]


def _draw_fake_hits(ax: Axes, result: Scan) -> list[Any]:
    """Draw the fake-hit rate, and its upper limit where no fake hit is significant."""
    rows = one_per_point(result.rows)
    places = _positions(result, rows)
    rates, errors = _with_whole_uncertainty(rows, "fake_hit_rate")
    (limits,) = _columns(rows, "fake_hit_rate_limit")
    # A bar that reaches zero has no end on a logarithmic axis.
    is_measured = rates > errors
    artists: list[Any] = []
    if is_measured.any():
        shown = np.where(is_measured, rates, np.nan)
        style = "o" + _line(result)
        artists.append(ax.errorbar(places, shown, errors, fmt=style, ms=5, label=f"rate ({WHOLE})"))
    if np.isfinite(limits[~is_measured]).any():
        shown = np.where(is_measured, np.nan, limits)
        artists += ax.plot(places, shown, "v", c="C0", mfc="none", label="upper limit (95 % CL)")
    _label_axes(ax, result, "fake hits per pixel and event")
    lowest = np.nanmin(np.where(is_measured, rates - errors, limits))
    make_room(ax, lowest / _BELOW_LOWEST_RATE, ax.dataLim.y1, legend(ax, ""), log=True)
    return artists


def _draw_momentum_fit(ax: Axes, result: Scan, mass: float) -> list[Any]:
    """Draw σ² against 1/(βp)², with each estimator's straight line."""
    points, lines = [], []
    for at, (name, fit) in enumerate(result.momentum_fit.items()):
        columns = "value", "resolution", "resolution_error"
        momentum, sigma, error = _columns(result.series[name], *columns)
        inverse = beta_p(momentum, mass) ** -2
        intrinsic = with_error(fit.intrinsic_resolution, fit.intrinsic_resolution_error, "µm")
        label = rf"{name}: {intrinsic}, $\chi^2$/ndf = {fit.chi2:.1f}/{fit.ndf}"
        points.append(
            ax.errorbar(inverse, sigma**2, 2 * sigma * error, fmt=marker(at), label=label)
        )
        ends = np.array([0, 1.05 * inverse.max()])
        squares = fit.intrinsic_resolution**2 + fit.scattering_coefficient**2 * ends
        lines += ax.plot(ends, squares, c=points[-1][0].get_color(), lw=1)
    ax.set(xlabel=r"$1/(\beta p)^2$ [1/GeV²]", ylabel="resolution² [µm²]", xlim=(0, None))
    make_room(ax, 0, ax.dataLim.y1, legend(ax, "intrinsic resolution from the line's fit (stat.)"))
    return [*points, *lines]


def _plots(result: Scan, mass: float) -> list[Plot]:
    setups, plots = setups_of(result).values(), []
    subject = Subject(shared(*(conditions(s, result.plane, result.simulated) for s in setups)))
    widths = {
        "resolution": ("resolution", *_RESOLUTIONS[result.method]),
        "intrinsic_resolution": (
            "intrinsic resolution",
            "intrinsic resolution",
            "Without scattering, whose uncertainty is in the bars and common to all points.",
        ),
    }
    if result.method == TRACKS:
        widths["reduced_rms"] = ("residual", "residual with pointing", "The unbiased residual.")
    for column, (name, what, caption) in widths.items():
        if _has(result, column):
            draw = partial(_draw_widths, result=result, column=column, what=what)
            title = f"{name} along {_direction(result)}"
            plots.append(subject.plot(name.replace(" ", "-"), title, caption, draw))
    if result.momentum_fit:
        caption = "The intercept is the square of the intrinsic resolution."
        draw = partial(_draw_momentum_fit, result=result, mass=mass)
        plots.append(subject.plot("momentum-fit", "momentum fit", caption, draw))
    for column, (name, _, how) in _COLLECTION.items():
        if _has(result, column):
            caption = f"Of the {plane_under_test(result)}, {how}."
            draw = partial(_draw_collection, result=result, column=column)
            plots.append(subject.plot(name.replace(" ", "-").lower(), name, caption, draw))
    if _has(result, "fake_hit_rate_limit"):
        caption = f"Hits on no particle, per unmasked pixel of the {plane_under_test(result)}."
        draw = partial(_draw_fake_hits, result=result)
        plots.append(subject.plot("fake-hit-rate", "fake-hit rate", caption, draw))
    return plots


def _headlines(result: Scan) -> list[Headline]:
    """Return the momentum fits, or else the optima. The best estimator comes first."""
    fits = sorted(result.momentum_fit.items(), key=lambda each: each[1].intrinsic_resolution)
    found = [
        Headline.of(
            f"Intrinsic resolution from the momentum fit, {name}",
            fit.intrinsic_resolution,
            fit.intrinsic_resolution_error,
            None,
            f"χ²/ndf = {fit.chi2:.1f}/{fit.ndf}.",
        )
        for name, fit in fits
    ]
    optima = sorted(result.optimum.items(), key=lambda each: each[1][each[1]["by"]])
    for name, best in optima if not fits else ():
        by = best["by"]
        what = _RESOLUTIONS[result.method][0] if by == "resolution" else "residual"
        label = f"Best {what}, {name}, at {result.key} = {_where(result, best)}"
        notes = ["That is the end of the range."] * best["at_end"]
        error, systematic = best[f"{by}_error"], best.get(f"{by}_systematic")
        found.append(Headline.of(label, best[by], error, systematic, *notes))
    return found or [Headline("Points", str(len(result.rows)), ["None has a measured width."])]


def scan_page(result: Scan, setup: Setup) -> Page:
    """Return the page: the optimum and the plots, and then all points."""
    tables = tables_of(result)
    count = 1 + (_has(result, "collected_charge") or _has(result, "efficiency"))
    count += _has(result, "efficiency_unmasked") or _has(result, "fake_hit_rate_limit")
    note = "In the tables a first ± is statistical, and a second systematic."
    return Page(
        title=f"Scan of {result.key}",
        origin="simulated" if result.simulated else "data",
        headlines=_headlines(result),
        findings=result.findings,
        sections=[
            PageSection("Result", note, tables[count:], _plots(result, setup.beam.mass)),
            PageSection("Points", tables=tables[:count]),
        ],
        setup=setup,
        setup_text=f"Each point has its own {result.key}.",
    )
