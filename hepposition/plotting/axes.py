"""Panels, scales and histograms on matplotlib axes."""

from __future__ import annotations

from typing import Any

import mplhep
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hepposition.common.ragged import Hist


def current_axes() -> Axes:
    """Return pyplot's current axes, for a plot that was given none."""
    import matplotlib.pyplot as plt

    return plt.gca()


def plain(text: str, most: int = 60) -> str:
    """Return a user's text as one short line that matplotlib does not take for a formula."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    return (line if len(line) <= most else f"{line[: most - 1]}…").replace("$", r"\$")


def panels(figure: Figure, count: int, columns: int = 4) -> list[Axes]:
    """Add `count` axes to a figure, in rows of at most `columns`."""
    columns = min(count, columns)
    return [figure.add_subplot(-(-count // columns), columns, at + 1) for at in range(count)]


def steps(ax: Axes, histogram: Hist, **style: Any) -> Any:
    """Draw a histogram as a line, with its axis's label, and return the artists."""
    axis = histogram.axes[0]
    artists = mplhep.histplot(histogram.values(), axis.edges, ax=ax, yerr=False, **style)
    ax.set(xlabel=plain(axis.label), xlim=axis.edges[[0, -1]])
    if axis.name == "size":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return artists


def make_room(ax: Axes, highest: float, *, log: bool, lines: int = 0) -> None:
    """Set the scale of counts, with room above them for so many lines of a legend."""
    room, highest = 1.08 + 0.1 * lines, max(highest, 1)
    if log:
        ax.set(yscale="log", ylim=(0.5, 0.5 * (2 * highest) ** room))
    else:
        ax.set_ylim(0, highest * room)
