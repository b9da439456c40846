"""A set-up drawn from the side and from above."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from hepposition.detector import Setup
from hepposition.detector.geometry import pose_of, to_beam_frame
from hepposition.detector.pixel_edges import sensor_size
from hepposition.detector.setup import z_order
from hepposition.plotting.axes import plain

_ROLES = {
    "telescope": ("telescope plane", "C0"),
    "dut": ("device under test", "C3"),
    "passive": ("passive material", "grey"),
}


def draw_layout(setup: Setup, figure: Figure) -> None:
    """Draw each sensor's outline against the beam's axis, in mm."""
    turn, axes = to_beam_frame(setup), figure.subplots(2, 1, sharex=True)
    for direction, ax in enumerate(axes):
        shown = set()
        for place, index in enumerate(z_order(setup)):
            plane, sensor = setup.planes[index], setup.sensor_of(index)
            half = sensor_size(sensor) / 2
            corners = half * [[-1, -1], [-1, 1], [1, 1], [1, -1], [-1, -1]]
            outline = pose_of(setup, index).turned(turn).to_global(*corners.T) / 1000
            label, colour = _ROLES[plane.role]
            ax.plot(
                outline[:, 2],
                outline[:, direction],
                c=colour,
                lw=2,
                label=None if label in shown else label,
            )
            shown.add(label)
            if not direction:
                # Names alternate above and below, so that close planes do not overprint.
                end = outline[(np.argmin if place % 2 else np.argmax)(outline[:, 0])]
                ax.annotate(
                    plain(plane.name or str(index), 14),
                    (end[2], end[0]),
                    (0, -4 if place % 2 else 4),
                    textcoords="offset points",
                    ha="center",
                    va="top" if place % 2 else "bottom",
                    fontsize="small",
                    color=colour,
                )
        ax.axhline(0, c="k", lw=0.7, ls=":", label="beam")
        ax.set_ylabel(f"{'xy'[direction]} [mm]")
        ax.margins(0.06, 0.25)
    axes[1].set_xlabel("along the beam [mm]")
    figure.legend(*axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
