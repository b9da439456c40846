"""An efficiency against one variable: a threshold, or the distance from the sensor's edge."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hepposition.common.ragged import Hist
from hepposition.plotting.axes import GREY, legend
from hepposition.plotting.maps import EFFICIENCY
from hepposition.plotting.text import typeset

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The axis of the efficiency, in per cent. It leaves room for the legend.
_LIMITS = (-3, 115)


def draw_against_threshold(ax: Axes, efficiency: Hist, label: str) -> list[Any]:
    """Draw the efficiency at the lower edge of each bin, with its uncertainty as a band."""
    thresholds = efficiency.axes[0].edges[:-1]
    values = 100 * efficiency.values()
    errors = 100 * np.sqrt(np.asarray(efficiency.variances()))
    (line,) = ax.plot(thresholds, values, lw=1.8)
    band = ax.fill_between(
        thresholds, values - errors, values + errors, color=line.get_color(), alpha=0.3, lw=0
    )
    ax.set(xlabel=typeset(label), ylabel=EFFICIENCY, xlim=(0, thresholds[-1]), ylim=_LIMITS)
    ax.set_yticks(range(0, 101, 20))
    return [line, band]


def draw_across_edge(ax: Axes, efficiency: Hist, tracks: Hist) -> list[Any]:
    """Draw the efficiency in the bins that have tracks, with Wilson's 68 % intervals."""
    axis = efficiency.axes[0]
    filled = tracks.values() > 0
    count = tracks.values()[filled]
    share = efficiency.values()[filled]
    centre = (count * share + 0.5) / (count + 1)
    half = np.sqrt(count * share * (1 - share) + 0.25) / (count + 1)
    errors = np.array([share - (centre - half), centre + half - share]).clip(0)
    points = ax.errorbar(axis.centers[filled], 100 * share, 100 * errors, fmt="o", ms=3.5, lw=1)
    edge = ax.vlines(0, 0, 100, colors=GREY, linestyles=":", label="edge of the last pixel")
    ax.set(xlabel=typeset(axis.label), ylabel=EFFICIENCY, xlim=axis.edges[[0, -1]], ylim=_LIMITS)
    ax.set_yticks(range(0, 101, 20))
    legend(ax)
    return [points, edge]
