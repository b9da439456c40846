"""Histograms of one variable: counts, residuals and in-pixel positions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.common.table import with_error
from hepposition.plotting.axes import GREY, is_drawn_on, legend, make_room
from hepposition.plotting.core_fit import CORE, fitted_core
from hepposition.plotting.text import BINARY, per_bin, typeset

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A logarithmic scale of counts starts below one entry.
LEAST_COUNT = 0.5
# Curves differ in their lines too, for grey print and for readers who confuse colours.
_LINES = ("-", "--", "-.", ":")
_CURVE = "hepposition-curve"
# With more curves than this, a legend gets a second column.
_ONE_COLUMN = 5
# Of more curves than this only the last is fitted, as the legend would be too small to read.
_MOST_FITS = 2


def bins_of(histogram: Hist) -> tuple[Array, Array]:
    """Return counts and edges. In-pixel positions run from border to border, which share a bin."""
    counts, axis = histogram.values(), histogram.axes[0]
    if axis.name != "in_pixel":
        return counts, axis.edges
    counts = np.roll(counts, axis.size // 2)
    return np.r_[counts, counts[0]], np.r_[axis.edges, axis.edges[-1] + axis.widths[0]] - 0.5


def label_x(ax: Axes, histogram: Hist) -> None:
    """Give the x axis the label and the range of a histogram."""
    axis = histogram.axes[0]
    if axis.name == "in_pixel":
        ax.set(xlabel="in-pixel position [pitch]", xlim=(-0.5, 0.5))
        ax.set_xticks([-0.5, -0.25, 0, 0.25, 0.5])
    else:
        ax.set(xlabel=typeset(axis.label), xlim=axis.edges[[0, -1]])
        ax.locator_params("x", nbins=6 + 4 * (axis.name == "size"), integer=axis.name == "size")


def _scale(ax: Axes, histogram: Hist) -> float:
    """Return the factor that takes a histogram's counts to the bins of the axes' first curve."""
    earlier = [patch for patch in ax.patches if patch.get_gid() == _CURVE]
    own = histogram.axes[0].edges
    first = earlier[0].get_data().edges if earlier else own  # type: ignore[attr-defined]
    return float((first[1] - first[0]) / (own[1] - own[0]))


def _steps(ax: Axes, curves: Mapping[str, Hist], counted: str) -> list[Any]:
    """Draw histograms by their labels.

    So that heights compare, all count per bin of the first one on these axes.
    """
    if not is_drawn_on(ax):
        ax.set_ylabel(per_bin(counted, next(iter(curves.values()))))
    artists = []
    for at, (label, histogram) in enumerate(curves.items()):
        counts, edges = bins_of(histogram)
        scaled = counts * _scale(ax, histogram)
        # The last curve is the one to look at, and is the solid one.
        line = _LINES[(len(curves) - 1 - at) % len(_LINES)]
        artists.append(ax.stairs(scaled, edges, label=label, ls=line, lw=1.8, gid=_CURVE))
    label_x(ax, max(curves.values(), key=lambda each: np.ptp(each.axes[0].edges)))
    return artists


def _finish(ax: Axes, title: str, curves: int, *, log: bool) -> None:
    taken = legend(ax, title, columns=1 + (curves > _ONE_COLUMN))
    make_room(ax, LEAST_COUNT * log, ax.dataLim.y1, taken, log=log)


def draw_counts(
    ax: Axes, curves: Mapping[str, Hist], counted: str, *, title: str = "", log: bool = False
) -> list[Any]:
    """Draw histograms by their labels in the legend, whose `title` says what the labels quote."""
    artists = _steps(ax, curves, counted)
    _finish(ax, title, len(curves), log=log)
    return artists


def draw_with_fit(ax: Axes, counts: Hist, counted: str, curve: Hist, label: str) -> list[Any]:
    """Draw a histogram, and a fitted `curve` whose values are per bin of that histogram."""
    (steps,) = _steps(ax, {counted: counts}, counted)
    heights = curve.values() * _scale(ax, counts)
    colour = steps.get_edgecolor()
    line = ax.plot(curve.axes[0].centers, heights, c=colour, lw=3, alpha=0.55, label=label)
    _finish(ax, "", 1, log=False)
    return [steps, *line]


def draw_residuals(
    ax: Axes,
    curves: Mapping[str, Hist],
    counted: str,
    *,
    title: str,
    pitch: float | None,
    factor: float = 1.0,
    log: bool = False,
    fit_core: bool = False,
) -> list[Any]:
    """Draw residuals by their labels, with the width that binary read-out would give them.

    That is pitch/√12 times `factor`, if they have one pitch. Each label starts with `name:`.
    """
    artists = _steps(ax, curves, counted)
    fitted = list(zip(curves.items(), artists, strict=True)) if fit_core else []
    for (label, histogram), line in fitted[-1:] if len(fitted) > _MOST_FITS else fitted:
        of = f" to {label.partition(':')[0]}" * (len(fitted) > _MOST_FITS)
        artists += draw_core_fit(ax, histogram, line.get_edgecolor(), of)
    if pitch is not None:
        artists.append(draw_binary_width(ax, pitch, factor, ax.dataLim.y1))
    _finish(ax, title, len(curves), log=log)
    return artists


def draw_binary_width(ax: Axes, pitch: float, factor: float, height: float) -> Any:
    """Mark ± `factor` · pitch/√12 up to this height, and widen the axis if that lies beyond it."""
    width, (left, right) = factor * pitch / math.sqrt(12), ax.get_xlim()
    label = f"{BINARY} = {pitch / math.sqrt(12):.3g} µm"
    label += f", drawn × {factor:.2f} for three planes" * (factor != 1)
    ax.set_xlim(min(left, -1.1 * width), max(right, 1.1 * width))
    return ax.vlines([-width, width], 0, height, colors=GREY, linestyles=":", label=label)


def draw_core_fit(ax: Axes, histogram: Hist, colour: Any, of: str = "") -> list[Any]:
    """Draw a Gauss function over the range that it is fitted to, or say why there is none."""
    if (fit := fitted_core(histogram)) is None:
        return ax.plot([], [], " ", label=f"no fit{of}: the core is too coarse or not Gaussian")
    label = (
        rf"Gauss fit{of} in $\pm{CORE:g}\sigma$: "
        rf"$\sigma$ = {with_error(fit.sigma, fit.sigma_error, 'µm')}, "
        rf"$\chi^2$/ndf = {fit.chi2:.0f}/{fit.ndf}"
    )
    places = np.linspace(fit.low, fit.high, 101)
    heights = fit.expected(places, histogram.axes[0].widths[0]) * _scale(ax, histogram)
    return ax.plot(places, heights, c=colour, lw=3, alpha=0.55, label=label)


def draw_in_pixel(ax: Axes, curves: Mapping[str, Hist], single: float) -> list[Any]:
    """Draw the in-pixel positions of clusters that share their charge, by estimator.

    The `single` others all lie at the centre. They are drawn as the band that their tracks fill.
    """
    artists, first = _steps(ax, curves, "clusters"), next(iter(curves.values()))
    total = first.values().sum() + single
    level, share = _scale(ax, first) * total / first.axes[0].size, single / total
    if single:
        # The others keep their sides. Those in the bins of the centre and the border count half.
        counts = first.values()
        left = counts[len(counts) // 2 :].sum() + (counts[0] - counts[len(counts) // 2]) / 2
        band = np.array([0, share]) + left / total - 0.5
        label = f"size 1: {100 * share:.3g} %, all at 0, spread over their share"
        artists.append(ax.fill_between(band, level, color="0.9", zorder=0, label=label))
    artists += ax.plot([-0.5, 0.5], [level, level], ":", c=GREY, label="uniform tracks")
    _finish(ax, "", len(curves), log=False)
    return artists
