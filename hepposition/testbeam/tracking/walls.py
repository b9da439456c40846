"""Places around a device under test (DUT) at which there may be material that the set-up lacks.

A *wall* is a thin layer of such material: a side of a cooling box, a window, or the DUT's board.
The two arms of the telescope measure the angle and the offset between them. That gives the sum of
the walls' scattering, its mean position and its spread along the beam, but not each wall.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.layout import TelescopeLayout

# Walls divide the gap beside a DUT into this many steps. A real wall between two of them acts as
# both together, to 0.4 % of the squared length of the gap.
_STEPS = 8
# Within a gap, the variance that a kink adds to a residual is a parabola in the kink's position.
_PARABOLA_POINTS = 3
# The arrangements of the walls are made of this many stretches along the beam.
_STRETCHES = 8


class Walls(NamedTuple):
    """The places at which the fit looks for material.

    Attributes
    ----------
    s
        `[wall]`: the position along the beam, in µm.
    station
        `[wall]`: the nearest DUT.
    as_nodes
        `[wall, node]`: shares of the nodes that scatter exactly as the wall does. One of them can
        be negative.
    """

    s: Array
    station: Array
    as_nodes: Array


def walls_of(layout: TelescopeLayout) -> Walls:
    """Return walls on both sides of each DUT, as far as the next telescope plane."""
    is_dut = ~layout.in_telescope & layout.measures.any(axis=1)
    duts = np.flatnonzero(is_dut)
    steps = np.linspace(0, 1, _STEPS + 1)
    places: list[float] = []
    as_nodes: list[Array] = []
    for first, last in itertools.pairwise(np.unique(layout.s[layout.in_telescope])):
        is_between = (layout.s >= first) & (layout.s <= last)
        if not (is_between & is_dut).any():
            continue
        for start, end in itertools.pairwise(np.unique(layout.s[is_between])):
            nodes = np.flatnonzero((layout.node_s >= start) & (layout.node_s <= end))
            node_steps, distinct = np.unique(
                (layout.node_s[nodes] - start) / (end - start), return_index=True
            )
            if len(distinct) < _PARABOLA_POINTS:
                continue
            shares = np.zeros((len(steps), len(layout.node_s)))
            shares[:, nodes[distinct]] = [_interpolation(node_steps, step) for step in steps]
            places.extend(np.linspace(start, end, len(steps)))
            as_nodes.extend(shares)
    nearest = [duts[abs(layout.s[duts] - s).argmin()] for s in places]
    return Walls(
        s=np.array(places),
        station=np.array(nearest, int),
        as_nodes=np.reshape(as_nodes, (len(places), len(layout.node_s))),
    )


def arrangements(layout: TelescopeLayout, walls: Walls) -> list[Array]:
    """Return masks `[wall]` that keep the material within the DUTs and two short stretches.

    Two places suffice for any sum, mean and spread, and the extreme cases are among them.
    """
    in_dut = np.isclose(walls.s, layout.s[walls.station])
    borders = np.quantile(np.unique(walls.s), np.linspace(0, 1, _STRETCHES + 1), method="nearest")
    stretches = [(walls.s >= low) & (walls.s <= high) for low, high in itertools.pairwise(borders)]
    return [in_dut | one | other for one, other in itertools.combinations(stretches, 2)]


def _interpolation(points: Array, at: float) -> Array:
    """Return the weights with which the nearest `points` give the value of any parabola `at`."""
    nearest = np.argsort(abs(points - at))[:_PARABOLA_POINTS]
    powers = np.vander(points[nearest] - at, increasing=True)
    weights = np.zeros(len(points))
    weights[nearest] = np.linalg.inv(powers)[0]
    return weights
