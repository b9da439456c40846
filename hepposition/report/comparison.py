"""The page of a comparison with simulation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from hepposition.common.table import tables_of
from hepposition.plotting.axes import make_room, plain, steps
from hepposition.report.page import Page, Plot, Section
from hepposition.studies.compare.result import Comparison, counted_in, residual_name
from hepposition.studies.dut import TRACKS

# Only ratios known to this share set the axis. One off the axis is marked from so many σ.
_WELL_KNOWN, _SIGNIFICANT = 0.3, 3


def draw_ratios(result: Comparison, shown: Sequence[tuple[str, bool]], figure: Figure) -> None:
    """Draw data on simulation, above their ratio. `shown` has names, each with a log switch."""
    grid = figure.subplots(2, len(shown), sharex="col", height_ratios=(3, 1), squeeze=False)
    for (name, log), (top, bottom) in zip(shown, grid.T, strict=True):
        data, model = result.histograms[name]
        seen, raw, centres = data.values(), model.values(), data.axes[0].centers
        # Hits are scaled by triplets too, so a different cluster size shows.
        weight = result.triplets / result.simulated_triplets
        expected = raw * weight
        label = "fitted simulation" if result.fit else "simulation"
        if "charge" in name and result.charge_scale != 1:
            label += f", charge × {result.charge_scale:.3g}"
        steps(top, model * weight, label=label, histtype="fill", color="#9ec3e6")
        dots = {"fmt": "o", "color": "k", "ms": 3, "lw": 0.9}
        some = seen > 0
        top.errorbar(centres[some], seen[some], seen[some] ** 0.5, label=result.data_label, **dots)
        make_room(top, max(seen.max(), expected.max()), log=log, lines=2)
        top.set(xlabel="", ylabel="hits" if name == "hit_charge" else counted_in(result))
        top.legend(loc="upper right")

        both = some & (raw > 0)
        ratio = seen[both] / expected[both]
        error = ratio * np.sqrt(1 / seen[both] + 1 / raw[both])
        known = ratio[error < _WELL_KNOWN * ratio]
        high = np.clip(1.15 * known.max(initial=1), 1.2, 8)
        low = np.clip(1.25 - high / 4, 0, min(0.85 * known.min(initial=1), 0.8))
        bottom.axhline(1, color="C0", lw=1)
        bottom.errorbar(centres[both], ratio, error, **dots)
        clear = abs(seen - expected) > _SIGNIFICANT * np.sqrt(expected + 1)
        for off, place, marker in (
            (seen > high * expected, 0.93, "^"),
            (seen < low * expected, 0.07, "v"),
        ):
            height = np.full(np.sum(clear & off), low + place * (high - low))
            bottom.plot(centres[clear & off], height, marker, c="C3", ms=4)
        bottom.set(xlabel=plain(data.axes[0].label), ylabel="ratio", ylim=(low, high))


def comparison_page(result: Comparison, inputs: Sequence[str]) -> Page:
    """Return the page: the table of differences, then each distribution with its ratio."""

    def plot(title: str, caption: str, *shown: tuple[str, bool]) -> list[Plot]:
        present = [(name, log) for name, log in shown if name in result.histograms]
        return [Plot(title, caption, partial(draw_ratios, result, present), 4.8)] * bool(present)

    *others, differences = tables_of(result)
    name, on_tracks = residual_name(result.method, result.direction), result.method == TRACKS
    plane = "DUT" if on_tracks else "middle plane"
    residuals = plot(
        "Residuals",
        f"With the estimator {result.estimator}: {name}, and its tails on a logarithmic scale.",
        ("residual", False),
        ("residual_tails", True),
    )
    residuals += plot(
        "Residuals across",
        "The same along the other direction.",
        ("cross_residual", False),
        ("cross_residual_tails", True),
    )
    clusters = plot(
        "Clusters",
        f"The {plane}'s cluster size, and its in-pixel position by the centre of gravity.",
        ("size", True),
        ("in_pixel", False),
    )
    clusters += plot(
        "Charges",
        f"The {plane}'s clusters and, if the input has them, their single hits: the ADC "
        "spectrum. Charges are in the input's unit.",
        ("charge", False),
        ("hit_charge", True),
    )
    origin = (
        "The simulation has the data's alignment and cuts, and the charge cut at its own "
        "quantile. The difference is simulation minus data. Uncertainties are statistical."
    )
    if on_tracks:
        origin += (
            " The DUT is simulated alone, and its true crossings are smeared with the tracks' "
            "measured pointing resolution, whose uncertainty is in that of the simulated widths."
        )
    if result.fit:
        origin += " The simulation was fitted to this very input, so it is no prediction."
    how = (
        f"All selected {counted_in(result)}, with the simulation scaled to the data's number. The "
        "ratio is data over simulation; a red triangle marks a significant one off the scale."
    )
    return Page(
        title="Comparison",
        origin=f"{result.data_label} and simulation",
        inputs=inputs,
        warnings=result.warnings,
        sections=[
            Section("Result", origin, [differences, *reversed(others)]),
            *[Section("Residuals", how, plots=residuals)] * bool(residuals),
            Section("Clusters", how * (not residuals), plots=clusters),
        ],
        setup=result.setup,
        setup_text="As it was simulated, with what was taken from the data or fitted to it.",
        histograms={
            f"{side}/{name}": histogram
            for name, pair in result.histograms.items()
            for side, histogram in zip(("data", "simulation"), pair, strict=True)
        },
    )
