"""The placement of one device under test (DUT) on tracks, which may be another program's.

1. Find the DUT from any offset and orientation: by the peak of its residuals (`prealignment`), or
   by the cells that fire (`edges`).
2. Along a coarse axis, fit the borders of its cells (`edges`).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.testbeam.alignment.dut_sample import DutSample
from hepposition.testbeam.alignment.edges import EdgePlacement, fit_edges, search_cells
from hepposition.testbeam.alignment.prealignment import Rays, locate, measured_axes


class PlacedDut(NamedTuple):
    """The set-up with one DUT in place, and the rms in µm of its narrowest residual."""

    setup: Setup
    residual_width: float
    edges: EdgePlacement


def place_dut(
    clusters: Flat, setup: Setup, plane: int, rays: Rays, axes: Array, pointing: Array | float = 0.0
) -> PlacedDut | None:
    """Move a DUT onto the tracks `rays`. Return None if it is not correlated with them.

    The tracks predict the local `axes`, each with the uncertainty `pointing` in µm if it is known.
    """
    nominal = setup
    sample = DutSample.of(clusters, plane, rays, axes, pointing)
    if not (len(axes) and len(sample.pairs[0])):
        return None
    coarse = sample.coarse_axes(setup)
    fine = np.setdiff1d(axes, coarse)
    has_only_fine_cells = not np.isin(coarse, measured_axes(setup, plane)).any()
    found = locate(clusters, setup, plane, rays, fine) if has_only_fine_cells else None
    if found is None:
        searched = search_cells(sample, setup, coarse)
        if searched is None:
            return None
        setup = searched
        found = locate(clusters, setup, plane, rays, fine)
    width = min(setup.sensor_of(plane).pitch) / math.sqrt(12)
    if found:
        setup, width = found
    edges = EdgePlacement()
    if coarse and setup.alignment.offsets:
        setup, edges = fit_edges(sample, setup, nominal, coarse)
    return PlacedDut(setup if setup.alignment.offsets or found else nominal, width, edges)
