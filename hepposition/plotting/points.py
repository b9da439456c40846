"""Resolutions as points, against pitch/√12."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hepposition.plotting.axes import GREY, fit_names, legend, make_room
from hepposition.plotting.text import BINARY

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WHOLE = r"stat. $\oplus$ syst."
_MARKERS = "osD^v"


def marker(series: int) -> str:
    """Return the marker of the series with this number."""
    return _MARKERS[series % len(_MARKERS)]


def draw_binary_level(ax: Axes, pitch: float) -> Any:
    """Draw pitch/√12 across the axes."""
    level = pitch / math.sqrt(12)
    return ax.axhline(level, c=GREY, ls=":", label=f"{BINARY} = {level:.3g} µm")


def draw_resolutions(
    ax: Axes,
    names: Sequence[str],
    series: Mapping[str, Sequence[tuple[float, float]]],
    pitches: Sequence[float],
) -> list[Any]:
    """Draw for each name the value and whole uncertainty of each series, and its pitch/√12."""
    places, artists = np.arange(len(names)), []
    for at, (label, points) in enumerate(series.items()):
        aside = 0.6 * ((at + 0.5) / len(series) - 0.5)
        values, errors = np.array(points).T
        artists.append(ax.errorbar(places + aside, values, errors, fmt=marker(at), label=label))
    levels = np.array(pitches) / math.sqrt(12)
    marks = ax.hlines(levels, places - 0.4, places + 0.4, GREY, ":", label=BINARY)
    ax.set_xticks(places, names)
    fit_names(ax, names)
    ax.set(xlim=(-0.5, len(names) - 0.5), ylabel="resolution [µm]")
    taken = legend(ax, f"reduced rms, {WHOLE}", columns=min(len(series) + 1, 3))
    make_room(ax, 0, ax.dataLim.y1, taken)
    return [*artists, marks]
