"""What all plots share on their axes: the heading, the legend, and room for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from hepposition.plotting.conditions import shared
from hepposition.plotting.text import printed_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Draws on the axes, and returns the artists, those of the data first.
Draw: TypeAlias = "Callable[[Axes], list[Any]]"

GREY = "0.35"
# Marks the title that holds the conditions, by which a second plot on the same axes finds them.
_CONDITIONS = "hepposition-conditions"
_SEPARATOR = " · "
# In font sizes: the height of a legend's line, and the width of its handle with the gaps beside it.
_LINE, _HANDLE = 1.45, 3.6
# The sizes of the conditions and the legend against the style's font, and the least in points.
_SMALL, _SMALLEST = 0.8, 5.0
# A legend may take this share of the axes' height.
_MOST_LEGEND = 0.45


def drawn(ax: Axes | None, draw: Draw, title: str, conditions: Sequence[str]) -> list[Any]:
    """Draw under a title and the run's conditions, in the caller's style. Return the artists."""
    import matplotlib

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.gca() if plt.get_fignums() else plt.figure(layout="constrained").gca()
    # Our labels are mathtext, and neither they nor users' names are meant for LaTeX.
    with matplotlib.rc_context({"text.usetex": False, "text.parse_math": True}):
        artists = draw(ax)
        heading = _heading(ax, title, tuple(conditions))
    for text in (ax.xaxis.label, ax.yaxis.label, *heading):
        text.set(usetex=False, parse_math=True)
    return [*artists, *heading]


def _ours(ax: Axes) -> list[Any]:
    return [child for child in ax.get_children() if child.get_gid() == _CONDITIONS]


def is_drawn_on(ax: Axes) -> bool:
    """Return whether one of our plots is on these axes already."""
    return bool(_ours(ax))


def _heading(ax: Axes, title: str, terms: tuple[str, ...]) -> list[Any]:
    """Write the title above the conditions. Plots that share their axes keep what they share."""
    if is_drawn_on(ax):
        terms = shared(
            terms, tuple(ax.get_title("left").replace("\n", _SEPARATOR).split(_SEPARATOR))
        )
        for earlier in set(_ours(ax)).intersection(ax.texts):
            earlier.remove()
    size = _fitting_size(ax, max(map(printed_width, terms), default=1))
    lines: list[str] = []
    for term in terms:
        if lines and printed_width(lines[-1] + _SEPARATOR + term) * size < _size(ax)[0]:
            lines[-1] += _SEPARATOR + term
        else:
            lines.append(term)
    # A fixed y spares matplotlib the search for a free place at each drawing.
    below = ax.set_title("\n".join(lines), loc="left", y=1, fontsize=size, gid=_CONDITIONS)
    above = ax.annotate(
        title,
        (0, 1),
        (0, 3),
        xycoords=below,
        textcoords="offset points",
        va="bottom",
        fontsize=_fitting_size(ax, printed_width(title, "bold"), share=1),
        fontweight="bold",
        gid=_CONDITIONS,
    )
    return [below, above]


def _size(ax: Axes) -> tuple[float, float]:
    """Return the width and height of the axes in points."""
    points = 72 / ax.figure.dpi
    return ax.bbox.width * points, ax.bbox.height * points


def _fitting_size(ax: Axes, width: float, share: float = _SMALL) -> float:
    """Return the font size in points at which a line, so many font sizes wide, fits the axes."""
    import matplotlib

    wanted: float = share * matplotlib.rcParams["font.size"]
    return max(min(wanted, _size(ax)[0] / max(width, 1)), _SMALLEST)


def fit_names(ax: Axes, names: Sequence[str]) -> None:
    """Size the names along x so that they stand side by side."""
    width = len(names) * (max(map(printed_width, names)) + 0.5)
    ax.tick_params("x", labelsize=_fitting_size(ax, width, share=0.9))


def legend(ax: Axes, title: str = "", *, columns: int = 1) -> float:
    """Put a legend of all that is labelled at the top. Return its share of the axes' height."""
    children = ax.get_children()
    # In the order of drawing. Matplotlib would put all error bars last.
    ordered = sorted(
        zip(*ax.get_legend_handles_labels(), strict=True),
        key=lambda each: children.index(each[0][0] if isinstance(each[0], tuple) else each[0]),
    )
    entries = {label: handle for handle, label in ordered}
    if not entries:
        return 0.0
    lines = math.ceil(len(entries) / columns) + bool(title) + 0.5
    width = max(columns * (max(map(printed_width, entries)) + _HANDLE), printed_width(title)) + 1
    size = min(_fitting_size(ax, width), _MOST_LEGEND * _size(ax)[1] / (_LINE * lines))
    ax.legend(
        entries.values(),
        entries,
        loc="upper left",
        title=title or None,
        alignment="left",
        ncols=columns,
        frameon=False,
        fontsize=size,
        title_fontsize=size,
        labelspacing=0.3,
        handlelength=1.6,
        columnspacing=1.2,
    )
    return lines * _LINE * size / _size(ax)[1]


def make_room(ax: Axes, low: float, high: float, taken: float = 0.0, *, log: bool = False) -> None:
    """Scale y from `low`, so that `high` lies below the share of the height that is `taken`."""
    stretch = 1 / (0.94 - taken)
    if log:
        ax.set(yscale="log", ylim=(low, low * max(high / low, 10) ** stretch))
        # Over many decades these are a blur, and take most of the time to draw.
        ax.set_yticks([], minor=True)
    else:
        ax.set_ylim(low, low + ((high - low) or 1) * stretch)
        short_numbers(ax)


def short_numbers(ax: Axes) -> None:
    """Write the numbers of y so that they need no factor above the axes, where the heading is."""
    from matplotlib.ticker import EngFormatter, ScalarFormatter

    # From here on, six digits would push the label off the figure.
    if max(map(abs, ax.get_ylim())) >= 1e5:
        ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    else:
        ax.yaxis.set_major_formatter(formatter := ScalarFormatter(useOffset=False))
        formatter.set_scientific(False)
