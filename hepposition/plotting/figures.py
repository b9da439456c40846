"""Figures of our own style, with no display and none left open. Importing this loads matplotlib."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

# In inches, and 1024 × 768 pixels. Half a slide wide, the smallest text is still 10 points.
SIZE, DPI = (6.4, 4.8), 160
# The margins are fixed, as a layout engine would draw each figure once more.
_MARGINS = {"left": 0.155, "right": 0.965, "bottom": 0.135, "top": 0.845}
# What a colour bar's labels need at the right, and a further line of conditions at the top.
_COLOUR_BAR, _LINE = 0.125, 0.042
_STYLE: dict[Any, Any] = {
    "font.size": 13,
    "xtick.labelsize": 12,
    "ytick.labelsize": 12,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    # Okabe and Ito's colours, which readers with any colour vision tell apart.
    "axes.prop_cycle": cycler(
        color=["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
    ),
}


@contextmanager
def own_style(*, truetype: bool = False) -> Iterator[None]:
    """Draw and save in our style, whatever the caller's is. That holds again afterwards.

    Some journals want `truetype` fonts in a PDF. Embedding them triples the time of a report.
    """
    fonts: dict[Any, Any] = {"pdf.fonttype": 42 if truetype else 3}
    with matplotlib.style.context(["default", _STYLE, fonts]), warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box, and stands whole on the page.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_axes() -> Axes:
    """Return the axes of a new figure."""
    figure = Figure(SIZE, DPI)
    FigureCanvasAgg(figure)
    figure.subplots_adjust(**_MARGINS)
    return figure.subplots()


def fit_margins(ax: Axes) -> None:
    """Make room for a colour bar, and for conditions of more than two lines."""
    figure, further = ax.figure, max(ax.get_title("left").count("\n") - 1, 0)
    right = _MARGINS["right"] - _COLOUR_BAR * (len(figure.axes) > 1)
    figure.subplots_adjust(right=right, top=_MARGINS["top"] - _LINE * further)
