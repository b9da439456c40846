"""Histograms of two variables: maps of counts and of means, and profiles."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.plotting.axes import GREY, legend, make_room, short_numbers
from hepposition.plotting.histograms import draw_counts, label_x
from hepposition.plotting.text import plain, typeset

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A bin of a map is left blank with fewer tracks.
_FEWEST = 3
# A profile leaves out bins with fewer entries, whose rms means little.
_LEAST_ENTRIES = 10
# Efficiencies in per cent are shown from here or lower, so that a perfect sensor looks even.
GOOD_EFFICIENCY = 99.0
EFFICIENCY = "efficiency [%]"


def _mesh(ax: Axes, like: Hist, values: Array, label: str, **scale: Any) -> list[Any]:
    """Draw values on the axes of a histogram, with a colour bar. Masked ones stay blank."""
    x, y = like.axes
    extent = (*x.edges[[0, -1]], *y.edges[[0, -1]])
    # Unresampled, a PDF holds one pixel for each bin.
    image = ax.imshow(
        values.T, origin="lower", extent=extent, aspect="auto", interpolation="none", **scale
    )
    ax.locator_params(nbins=5)
    ends = "max" if np.any(values > scale.get("vmax", np.inf) * (1 + 1e-9)) else "neither"
    bar = ax.figure.colorbar(image, ax=ax, label=label, pad=0.025, fraction=0.06, extend=ends)
    return [image, bar]


def draw_count_map(ax: Axes, counts: Hist, counted: str) -> list[Any]:
    """Draw counts against two pixel indices on a logarithmic scale. Strips get a histogram."""
    from matplotlib.ticker import LogFormatter

    if 1 in counts.shape:
        return draw_counts(ax, {"": counts.project(int(np.argmax(counts.shape)))}, counted)
    x, y = counts.axes
    label = f"{counted} / ({x.widths[0]:g} × {y.widths[0]:g} pixels)"
    values = np.ma.masked_equal(counts.values(), 0)
    image, bar = _mesh(ax, counts, values, label, norm="log", vmin=1, vmax=max(10, values.max()))
    bar.formatter = LogFormatter()
    bar.minorticks_off()
    ax.set(xlabel=plain(x.label, 40), ylabel=plain(y.label, 32))
    ax.locator_params(integer=True)
    return [image, bar]


def _scale(values: Array, label: str) -> dict[str, float]:
    """Return the ends of a map's colours, where those of its values would mislead."""
    if label == EFFICIENCY:
        return {"vmin": values.min(initial=GOOD_EFFICIENCY), "vmax": 100}
    return {}


def draw_mean_map(ax: Axes, means: Hist, tracks: Hist, label: str) -> list[Any]:
    """Draw a map of means, or their profile if one axis has a single bin."""
    factor = 100 if label == EFFICIENCY else 1
    values, enough = factor * means.values(), tracks.values() >= _FEWEST
    if 1 in means.shape:
        axis, filled = means.axes[int(np.argmax(means.shape))], enough.ravel()
        errors = factor * np.sqrt(np.asarray(means.variances()).ravel())
        bars = ax.errorbar(axis.centers[filled], values.ravel()[filled], errors[filled], fmt="o")
        ax.set(xlabel=typeset(axis.label), ylabel=typeset(label), xlim=axis.edges[[0, -1]])
        short_numbers(ax)
        return [bars]
    scale = _scale(values[enough], label)
    image, bar = _mesh(ax, means, np.ma.array(values, mask=~enough), typeset(label), **scale)
    short_numbers(bar.ax)
    x, y = (f"{typeset(axis.label)}, in bins of {axis.widths[0]:.3g}" for axis in means.axes)
    ax.set(xlabel=x, ylabel=y)
    return [image, bar]


def draw_profile(ax: Axes, counts: Hist) -> list[Any]:
    """Draw the residual's mean and rms against a position, where a bin has enough entries."""
    position, residual = counts.axes
    enough = counts.values().sum(axis=1) >= _LEAST_ENTRIES
    weights, places = counts.values()[enough], position.centers[enough]
    if position.name == "in_pixel":
        places = (places + 0.5 + 1e-9) % 1 - 0.5
    total = weights.sum(axis=1)
    mean = weights @ residual.centers / total
    squares = (residual.centers - mean[:, None]) ** 2
    second, fourth = ((weights * squares**power).sum(axis=1) / total for power in (1, 2))
    rms = np.sqrt(second)
    of_rms = np.sqrt(np.maximum(fourth - second**2, 0) / np.maximum(4 * second, 1e-30))
    artists: list[Any] = [
        ax.errorbar(places, value, spread / np.sqrt(total), fmt=marker, ms=5, label=label)
        for label, value, spread, marker in (("rms", rms, of_rms, "s"), ("mean", mean, rms, "o"))
    ]
    artists.append(ax.axhline(0, color=GREY, lw=0.8))
    label_x(ax, counts)
    if position.name == "in_pixel":
        ax.set(xlabel="predicted in-pixel position [pitch]", xlim=(-0.55, 0.55))
    ax.set_ylabel(typeset(residual.label))
    low, high = ax.dataLim.intervaly
    make_room(ax, low - 0.08 * (high - low), high, legend(ax, columns=2))
    return artists
