"""Plots of one run. Those that start with `draw` fill a whole figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from hepposition.common.ragged import Array, Hist
from hepposition.plotting.axes import make_room, panels, plain, steps
from hepposition.reconstruction.estimators.cumulative import position_axis

# A profile leaves out bins with fewer triplets, whose rms means little.
_LEAST_ENTRIES = 10


def draw_overlays(overlays: Sequence[tuple[Mapping[str, Hist], bool]], figure: Figure) -> None:
    """Draw a panel for each overlay: histograms by their legend labels, and a log switch."""
    for ax, (histograms, log) in zip(panels(figure, len(overlays)), overlays, strict=True):
        for label, histogram in histograms.items():
            steps(ax, histogram, label=label)
        highest = max(histogram.values().max() for histogram in histograms.values())
        make_room(ax, highest, log=log, lines=sum(map(bool, histograms)))
        ax.set_ylabel("triplets")
        if any(histograms):
            ax.legend(loc="upper left")


def draw_maps(maps: Sequence[tuple[str, Hist]], unit: str, figure: Figure) -> None:
    """Draw a panel for each titled map, on one logarithmic scale. Strips get a profile."""
    axes = panels(figure, len(maps))
    norm, mesh = LogNorm(1, max(10, *(counts.values().max() for _, counts in maps))), None
    for ax, (title, counts) in zip(axes, maps, strict=True):
        ax.set_title(plain(title, 30))
        if 1 in counts.shape:
            steps(ax, counts.project(int(np.argmax(counts.shape))))
            ax.set_ylabel(unit)
            continue
        x, y = counts.axes
        values = np.ma.masked_equal(counts.values().T, 0)
        mesh = ax.pcolormesh(x.edges, y.edges, values, norm=norm, rasterized=True)
        ax.set(xlabel=plain(x.label, 32), ylabel=plain(y.label, 32))
        for drawn in (ax.xaxis, ax.yaxis):
            drawn.set_major_locator(MaxNLocator(5, integer=True))
    if mesh is not None:
        figure.colorbar(mesh, ax=axes, label=unit, pad=0.015, format=LogFormatter())


def draw_profiles(maps: Sequence[Hist], figure: Figure) -> None:
    """Draw the residual's mean and rms against a position, where a bin has enough triplets."""
    for ax, counts in zip(panels(figure, len(maps)), maps, strict=True):
        position, residual = counts.axes
        enough = counts.values().sum(axis=1) >= _LEAST_ENTRIES
        weights = counts.values()[enough]
        total = weights.sum(axis=1)
        mean = weights @ residual.centers / total
        squares = (residual.centers - mean[:, None]) ** 2
        second, fourth = ((weights * squares**power).sum(axis=1) / total for power in (1, 2))
        rms = np.sqrt(second)
        of_rms = np.sqrt(np.maximum(fourth - second**2, 0) / np.maximum(4 * second, 1e-30))
        ax.axhline(0, color="grey", lw=0.8)
        for label, value, spread, marker in (("rms", rms, of_rms, "s"), ("mean", mean, rms, "o")):
            error = spread / np.sqrt(total)
            ax.errorbar(position.centers[enough], value, error, fmt=marker, ms=3.5, label=label)
        ax.set(xlabel=position.label, ylabel=residual.label, xlim=position.edges[[0, -1]])
        ax.margins(y=0.2)
        ax.legend(loc="upper left", ncols=2)


def draw_curves(curves: Mapping[str, Mapping[str, Array]], figure: Figure) -> None:
    """Draw the η correction: corrected position against centre of gravity, for each plane."""
    for ax, (direction, planes) in zip(panels(figure, len(curves)), curves.items(), strict=True):
        ax.plot([-0.5, 0.5], [-0.5, 0.5], ":", color="grey", label="no correction")
        for (label, curve), line in zip(planes.items(), ("-", "--", "-."), strict=False):
            ax.plot(position_axis().centers, curve, line, label=plain(label, 30))
        ax.set(xlabel=f"centre of gravity along {direction} [pitch]", ylabel="corrected [pitch]")
        ax.legend(loc="upper left")
