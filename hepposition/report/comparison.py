"""The page of a comparison with simulation."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.table import tables_of, with_error
from hepposition.plotting.axes import legend, make_room, short_numbers
from hepposition.plotting.conditions import conditions
from hepposition.plotting.histograms import (
    LEAST_COUNT,
    bins_of,
    draw_binary_width,
    draw_core_fit,
    label_x,
)
from hepposition.plotting.text import per_bin, plain
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.report.clusters import Subject, with_unit
from hepposition.report.page import Headline, Page, PageSection
from hepposition.report.plot import Plot
from hepposition.studies.charge_unit import HITS_UNIT
from hepposition.studies.compare.result import Comparison, counted_in, residual_name
from hepposition.studies.dut import TRACKS
from hepposition.testbeam.triplet.frame import TripletFrame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Only ratios known to this share set the axis. One off the axis is marked from so many σ.
_WELL_KNOWN, _SIGNIFICANT = 0.3, 3
# The ratio's share of the height, and the gap above it.
_RATIO, _GAP = 0.22, 0.025
_DOTS: dict[str, Any] = {"fmt": "o", "color": "k", "ms": 3.5, "lw": 1}
# Each histogram's plot: its name, title and caption, and the difference that its legend quotes.
_PLOTS = {
    "residual": ("residuals", "residuals", "Along the measured direction.", "reduced_rms"),
    "residual_tails": ("residual-tails", "tails", "On a logarithmic scale.", "reduced_rms"),
    "cross_residual": (
        "residuals-across",
        "residuals across",
        "Along the other direction.",
        "cross_reduced_rms",
    ),
    "cross_residual_tails": (
        "residual-tails-across",
        "tails across",
        "On a logarithmic scale.",
        "cross_reduced_rms",
    ),
    "size": ("cluster-size", "cluster size", "Along the measured direction.", "mean_cluster_size"),
    "in_pixel": ("in-pixel", "in-pixel position", "Of the centre of gravity.", ""),
    "charge": ("cluster-charge", "cluster charge", "In the input's unit.", ""),
    "hit_charge": ("hit-charge", "hit charge", "The ADC spectrum, in the input's unit.", ""),
}
_LOGARITHMIC = ("residual_tails", "cross_residual_tails", "size", "hit_charge")


def _labels(result: Comparison, name: str) -> tuple[str, str, str]:
    """Return the legend's title, and its labels of the data and the simulation."""
    model = "fitted simulation" if result.fit else "simulation"
    if "charge" in name and result.charge_scale != 1:
        model += f", charge × {result.charge_scale:.3g}"
    if (row := result.differences.get(_PLOTS[name][3])) is None:
        return "", result.data_label, model
    title, unit = (
        (f"reduced rms, estimator {result.estimator}", "µm") if "residual" in name else ("mean", "")
    )
    return (
        title,
        f"{result.data_label}: {with_error(row.data, row.data_error, unit)}",
        f"{model}: {with_error(row.simulation, row.simulation_error, unit)}",
    )


def _draw(ax: Axes, result: Comparison, name: str, fit_core: bool) -> list[Any]:
    """Draw data on simulation above their ratio, as two panels that fill the axes."""
    ax.set_axis_off()
    top = ax.inset_axes((0, _RATIO + _GAP, 1, 1 - _RATIO - _GAP), sharex=ax)
    bottom = ax.inset_axes((0, 0, 1, _RATIO), sharex=ax)
    data, model = result.histograms[name]
    (seen, edges), raw = bins_of(data), bins_of(model)[0]
    centres, some, log = (edges[1:] + edges[:-1]) / 2, seen > 0, name in _LOGARITHMIC
    # Hits are scaled by triplets too, so a different cluster size shows.
    weight = result.triplets / result.simulated_triplets
    title, *labels = _labels(result, name)
    artists = [
        top.errorbar(centres[some], seen[some], seen[some] ** 0.5, label=labels[0], **_DOTS),
        top.stairs(raw * weight, edges, fill=True, color="#9ec3e6", label=labels[1]),
    ]
    label_x(bottom, with_unit(data, HITS_UNIT) if "charge" in name else data)
    if "residual" in name:
        if fit_core and not log:
            artists += draw_core_fit(top, data, "C1", f" to {result.data_label.split()[-1]}")
        axis = DIRECTIONS.index(result.direction) ^ name.startswith("cross")
        pitch = result.setup.sensor_of(result.plane).pitch[axis]
        factor = 1 if result.method == TRACKS else TripletFrame.of(result.setup).divisor
        artists.append(draw_binary_width(top, pitch, factor, top.dataLim.y1))
    top.tick_params(labelbottom=False)
    top.set_ylabel(per_bin("hits" if name == "hit_charge" else counted_in(result), data))
    make_room(top, LEAST_COUNT * log, top.dataLim.y1, legend(top, title), log=log)
    return artists + _draw_ratio(bottom, centres, seen, raw, weight)


def _draw_ratio(ax: Axes, centres: Array, seen: Array, raw: Array, weight: float) -> list[Any]:
    expected, both = raw * weight, (seen > 0) & (raw > 0)
    ratio = seen[both] / expected[both]
    error = ratio * np.sqrt(1 / seen[both] + 1 / raw[both])
    known = ratio[error < _WELL_KNOWN * ratio]
    high = np.clip(1.15 * known.max(initial=1), 1.2, 8)
    low = np.clip(1.25 - high / 4, 0, min(0.85 * known.min(initial=1), 0.8))
    artists = [ax.errorbar(centres[both], ratio, error, **_DOTS), ax.axhline(1, c="C0", lw=1)]
    clear = abs(seen - expected) > _SIGNIFICANT * np.sqrt(expected + 1)
    for off, place, marker in (
        (seen > high * expected, 0.9, "^"),
        (seen < low * expected, 0.1, "v"),
    ):
        height = np.full(np.sum(clear & off), low + place * (high - low))
        artists += ax.plot(centres[clear & off], height, marker, c="r", ms=4)
    ax.set(ylabel="ratio", ylim=(low, high))
    ax.locator_params("y", nbins=3, prune="upper")
    short_numbers(ax)
    return artists


def _plots(result: Comparison, *, residuals: bool, fit_core: bool) -> Iterator[Plot]:
    fitted = result.fit.values if result.fit else ()
    terms = [*conditions(result.setup, result.plane, result.simulated, fitted)]
    for key, _, value, *_ in tables_of(result.fit)[0].rows if result.fit else ():
        terms.append(plain(f"fitted {key.rpartition('.')[2]} {value}"))
    subject = Subject(terms)
    for key, (name, title, caption, _) in _PLOTS.items():
        if key in result.histograms and ("residual" in key) == residuals:
            draw = partial(_draw, result=result, name=key, fit_core=fit_core)
            yield subject.plot(name, f"{title}: {result.data_label} and simulation", caption, draw)


def _headlines(result: Comparison) -> Iterator[Headline]:
    """Give the fitted keys, and the differences in the residual's width and the cluster size."""
    if result.fit:
        (table,) = tables_of(result.fit)[:1]
        for key, start, fitted, *_ in table.rows:
            yield Headline(f"Fitted {key}", fitted, [f"{table.title}. It started at {start}."])
    residual = residual_name(result.method, result.direction)
    for name, label, unit in (
        ("reduced_rms", f"reduced rms of {residual}", "µm"),
        ("mean_cluster_size", "mean cluster size", ""),
    ):
        if row := result.differences.get(name):
            note = (
                f"Simulation: {with_error(row.simulation, row.simulation_error, unit)}. "
                f"{result.data_label.capitalize()}: {with_error(row.data, row.data_error, unit)}."
            )
            value = with_error(row.difference, row.error, unit)
            yield Headline(f"Simulation minus {result.data_label}: {label}", value, [note])


def comparison_page(result: Comparison, *, fit_core: bool = False) -> Page:
    """Return the page: the table of differences, then each distribution with its ratio."""
    *others, differences = tables_of(result)
    origin = (
        "The simulation has the data's alignment and cuts, and the charge cut at its own "
        "quantile. The difference is simulation minus data. Uncertainties are statistical."
    )
    if result.method == TRACKS:
        origin += (
            " The DUT is simulated alone, and its true crossings are smeared with the tracks' "
            "measured pointing resolution, whose uncertainty is in that of the simulated widths. "
            "The table is corrected for wrong matches, and the histograms are not. The most "
            "probable charge and the fake-hit rate have their whole uncertainty."
        )
    if result.fit:
        origin += " The simulation was fitted to this very input, so it is no prediction."
    how = (
        f"All selected {counted_in(result)}, with the simulation scaled to the data's number. The "
        "ratio is data over simulation; a red triangle marks a significant one off the scale."
    )
    residuals, clusters = (
        list(_plots(result, residuals=kind, fit_core=fit_core)) for kind in (True, False)
    )
    plane = "DUT" if result.method == TRACKS else "middle plane"
    return Page(
        title="Comparison",
        origin=f"{result.data_label} and simulation",
        headlines=list(_headlines(result)),
        findings=result.findings,
        sections=[
            PageSection("Result", origin, [differences, *reversed(others)]),
            *[PageSection("Residuals", how, plots=residuals)] * bool(residuals),
            PageSection(f"Clusters of the {plane}", how * (not residuals), plots=clusters),
        ],
        setup=result.setup,
        setup_text="As it was simulated, with what was taken from the data or fitted to it.",
        histograms={
            f"{side}/{name}": histogram
            for name, pair in result.histograms.items()
            for side, histogram in zip(("data", "simulation"), pair, strict=True)
        },
    )
