"""Figures as PNG and PDF, with no display and no figure left open."""

from __future__ import annotations

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from hepposition.plotting.axes import plain
from hepposition.report.page import Page, Plot

_WIDTH = 11.0
_STYLE: dict[Any, Any] = {
    "font.size": 10.5,
    "axes.titlesize": "medium",
    "legend.frameon": False,
    "legend.fontsize": "small",
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "pdf.fonttype": 42,
}


def render(plots: Sequence[Plot], page: Page, pdf: Path) -> list[bytes]:
    """Write a page of `pdf` for each plot, and return them as PNG."""
    images = []
    with (
        matplotlib.style.context(["default", _STYLE]),
        warnings.catch_warnings(),
        PdfPages(pdf) as pages,
    ):
        # A letter that the font lacks is drawn as a box, and stands whole on the page.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        for plot in plots:
            figure = Figure(figsize=(_WIDTH, plot.height), layout="constrained")
            FigureCanvasAgg(figure)
            plot.draw(figure)
            title = f"{plot.title}: {plain(page.setup.name, 50)} ({page.origin})"
            figure.suptitle(title, x=0.005, ha="left", fontweight="bold", fontsize="medium")
            figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
            figure.set_layout_engine(None)
            figure.savefig(png := io.BytesIO(), format="png", dpi=130)
            pages.savefig(figure, dpi=200)
            images.append(png.getvalue())
    return images
