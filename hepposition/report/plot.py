"""One plot, for a user's axes or for a file."""

from __future__ import annotations

import io as memory
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hepposition import io
from hepposition.errors import InputError
from hepposition.io.files import Name
from hepposition.plotting.axes import Draw, drawn
from hepposition.plotting.text import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMATS = ("pdf", "png", "svg")
# A notebook shows a plot at the usual size of its own figures.
_NOTEBOOK_DPI = 100


@dataclass(frozen=True, repr=False, eq=False)
class Plot:
    """One plot of a result, as `plots` lists them. A notebook shows it as a picture.

    Attributes
    ----------
    name
        Its key in `plots`, and the name of its files beside a report.
    title, caption
        Its heading, and what it shows in a few sentences.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("3master")
    >>> result = hp.resolution(hp.simulate(setup, 2000, seed=1), setup, estimator="cog")
    >>> hp.plots(result)["residuals"]
    <Plot: Residuals>
    """

    name: str
    title: str
    caption: str
    _conditions: Sequence[str]
    _draw: Draw

    def plot(self, ax: Axes | None = None) -> list[Any]:
        """Draw the plot in your own matplotlib style, which stays as it is.

        Parameters
        ----------
        ax
            By default matplotlib's current axes.

        Returns
        -------
        list
            The artists: those of the data first, and last the conditions and the title.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("3master")
        >>> result = hp.resolution(hp.simulate(setup, 2000, seed=1), setup, estimator="cog")
        >>> artists = hp.plots(result)["cluster-size"].plot(Figure().subplots())
        >>> artists[-1].get_text()
        'Cluster size'
        """
        return drawn(ax, self._draw, plain(self.title, 70), self._conditions)

    def save(self, file: Name, *, overwrite: bool = False) -> None:
        """Write the plot as a report has it, 6.4 × 4.8 inches large. A PDF has TrueType fonts.

        Parameters
        ----------
        file
            A name that ends in `.pdf`, `.png` or `.svg`.
        overwrite
            Replace a file that exists.

        Examples
        --------
        >>> import tempfile
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("3master")
        >>> result = hp.resolution(hp.simulate(setup, 2000, seed=1), setup, estimator="cog")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     hp.plots(result)["residuals"].save(f"{folder}/residuals.pdf")
        """
        from hepposition.plotting.figures import own_style

        if (kind := Path(file).suffix.lower()[1:]) not in _FORMATS:
            raise InputError(f"{file}: a plot is saved as .pdf, .png or .svg. End its name so.")
        with io.atomic(file, overwrite=overwrite) as path, own_style(truetype=True):
            figure_of(self).savefig(path, format=kind)

    def __repr__(self) -> str:
        return f"<Plot: {self.title}>"

    def _repr_png_(self) -> bytes:
        from hepposition.plotting.figures import own_style

        with own_style():
            figure_of(self).savefig(png := memory.BytesIO(), format="png", dpi=_NOTEBOOK_DPI)
        return png.getvalue()


def figure_of(plot: Plot) -> Figure:
    """Return a figure that holds the plot alone. Build and save it within `own_style`."""
    from hepposition.plotting.figures import fit_margins, new_axes

    plot.plot(ax := new_axes())
    fit_margins(ax)
    return ax.get_figure(root=True)  # type: ignore[return-value]
