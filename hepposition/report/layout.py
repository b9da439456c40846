"""A set-up drawn from the side and from above."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hepposition.detector import Setup
from hepposition.detector.geometry import pose_of, to_beam_frame
from hepposition.detector.pixel_edges import sensor_size
from hepposition.detector.setup import z_order
from hepposition.plotting.axes import legend, make_room
from hepposition.plotting.text import plain
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.report.clusters import Subject
from hepposition.report.plot import Plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROLES = {
    "telescope": ("telescope plane", "C0"),
    "dut": ("device under test", "C1"),
    "passive": ("passive material", "grey"),
}


def _draw(ax: Axes, setup: Setup, axis: int) -> list[Any]:
    """Draw each sensor's outline against the beam's axis, in mm."""
    turn, outlines, names = to_beam_frame(setup), [], []
    for index in z_order(setup):
        plane, half = setup.planes[index], sensor_size(setup.sensor_of(index)) / 2
        corners = half * [[-1, -1], [-1, 1], [1, 1], [1, -1], [-1, -1]]
        outline = pose_of(setup, index).turned(turn).to_global(*corners.T)[:, [2, axis]] / 1000
        label, colour = _ROLES[plane.role]
        outlines += ax.plot(*outline.T, c=colour, lw=2, label=label)
        # Upright names fit under planes that stand close together.
        names.append(
            ax.annotate(
                plain(plane.name or str(index), 9),
                outline[np.argmin(outline[:, 1])],
                (0, -4),
                textcoords="offset points",
                rotation=90,
                ha="center",
                va="top",
                fontsize="x-small",
                color=colour,
            )
        )
    beam = ax.axhline(0, c="k", lw=0.7, ls=":", label="beam")
    ax.set(xlabel="along the beam [mm]", ylabel=f"${DIRECTIONS[axis]}$ [mm]")
    low, high = ax.dataLim.intervaly
    make_room(ax, low - 0.45 * (high - low), high, legend(ax, columns=2))
    return [*outlines, beam, *names]


def layout_plots(subject: Subject, setup: Setup) -> list[Plot]:
    """Return the views of the x-z and the y-z plane."""
    return [
        subject.plot(
            f"layout-{name}",
            f"layout in {name}",
            "The sensors as they are aligned. The two axes have different scales.",
            partial(_draw, setup=setup, axis=axis),
        )
        for axis, name in enumerate(DIRECTIONS)
    ]
