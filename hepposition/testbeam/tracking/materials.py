"""How the scattering material is shared among the planes and the air between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.material import scatterers
from hepposition.testbeam.tracking.layout import TelescopeLayout, inner_nodes

# How well a layer's share of the scattering is known. Like planes differ by their thickness's
# tolerance, and air from silicon by the accuracy of Highland's formula. What a set-up states for
# a device under test often lacks its board.
_LIKE_PLANES, _AIR, _STATED, _UNKNOWN = 0.04, 0.2, 0.5, 3.0
# x/X₀ for a plane of which nothing is known: that of 100 µm of silicon.
_SOME_MATERIAL = 1e-3


class MaterialShares(NamedTuple):
    """Each node's share of the material within the telescope, and what is uncertain about it.

    Attributes
    ----------
    shares
        `[node]`: by the set-up. Those within the telescope add up to 1.
    groups
        `[group, node]`: the shares that vary together. Group 0 is the air, even if it is off.
    widths
        `[group]`: their relative uncertainty.
    total
        x/X₀ within the telescope; None if the set-up does not give it all.
    """

    shares: Array
    groups: Array
    widths: Array
    total: float | None


def materials_of(setup: Setup, layout: TelescopeLayout) -> MaterialShares:
    """Return the shares of the material, with a guess where the set-up gives none."""
    inner, air = inner_nodes(layout), layout.node_plane < 0
    is_given = {each.plane: each.is_given for each in scatterers(setup) if not each.length}
    given = np.array([is_given.get(plane, True) for plane in layout.node_plane.tolist()])
    nominal = np.where(given | (layout.node_material > 0), layout.node_material, _SOME_MATERIAL)
    used = nominal * (~air | setup.telescope.air)
    total = float(used[inner].sum())
    if not total:
        nominal = used = np.where(air, 0, _SOME_MATERIAL)
    telescope = np.isin(layout.node_plane, layout.plane[layout.layer >= 0])
    groups, widths = [air], [_AIR if given[inner].all() else 1.0]
    for node in np.flatnonzero(inner & ~air):
        like = telescope & np.isclose(nominal, nominal[node], rtol=0.01) & (given == given[node])
        groups.append(np.arange(len(air)) == node)
        repeated = telescope[node] and like.sum() > 1
        widths.append(_LIKE_PLANES if repeated else _STATED if given[node] else _UNKNOWN)
    unit = used[inner].sum() or 1.0
    known = total if total and given[inner].all() else None
    return MaterialShares(used / unit, np.array(groups) * nominal / unit, np.array(widths), known)
