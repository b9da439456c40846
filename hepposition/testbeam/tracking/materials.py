"""How the scattering material is shared among the planes and the air between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.material import scatterers
from hepposition.testbeam.tracking.layout import TelescopeLayout, inner_nodes

# The relative uncertainties of a share of the material.
# Planes of one kind differ by the tolerance of their thickness.
_LIKE_PLANE_UNCERTAINTY = 0.04
# Air differs from silicon by the accuracy of Highland's formula.
_AIR_UNCERTAINTY = 0.2
# If the material of a plane is unknown, so is the share of the air.
_AIR_UNCERTAINTY_IF_UNKNOWN = 1.0
# What a set-up states for a device under test often lacks its board.
_STATED_UNCERTAINTY = 0.5
# A plane without any stated material may have several times that of its sensor.
_UNKNOWN_UNCERTAINTY = 3.0
# x/X₀ of a plane of which nothing is known: that of 100 µm of silicon.
_DEFAULT_MATERIAL = 1e-3


class MaterialShares(NamedTuple):
    """Each node's share of the material within the telescope, and what is uncertain about it.

    Attributes
    ----------
    shares
        `[node]`: according to the set-up. Those within the telescope add up to 1.
    groups
        `[group, node]`: the shares that vary together. Group 0 is the air, even if it is off.
        Each inner plane is a group by itself.
    uncertainties
        `[group]`: their relative uncertainty.
    total
        x/X₀ within the telescope, or None if the set-up does not give all of it.
    """

    shares: Array
    groups: Array
    uncertainties: Array
    total: float | None


def materials_of(setup: Setup, layout: TelescopeLayout) -> MaterialShares:
    """Return the shares of the material, with a guess where the set-up gives none."""
    is_inner = inner_nodes(layout)
    is_air = layout.node_plane < 0
    by_plane = {each.plane: each.is_given for each in scatterers(setup) if not each.length}
    is_given = np.array([by_plane.get(plane, True) for plane in layout.node_plane.tolist()])
    all_given = is_given[is_inner].all()

    nominal = np.where(
        is_given | (layout.node_material > 0), layout.node_material, _DEFAULT_MATERIAL
    )
    used = nominal if setup.telescope.air else np.where(is_air, 0, nominal)
    total = float(used[is_inner].sum())
    if not total:
        nominal = used = np.where(is_air, 0, _DEFAULT_MATERIAL)

    in_telescope = np.isin(layout.node_plane, layout.plane[layout.in_telescope])
    groups = [is_air]
    uncertainties = [_AIR_UNCERTAINTY if all_given else _AIR_UNCERTAINTY_IF_UNKNOWN]
    for node in np.flatnonzero(is_inner & ~is_air):
        groups.append(np.arange(len(is_air)) == node)
        is_like = np.isclose(nominal, nominal[node], rtol=0.01) & (is_given == is_given[node])
        if in_telescope[node] and np.sum(is_like & in_telescope) > 1:
            uncertainties.append(_LIKE_PLANE_UNCERTAINTY)
        else:
            uncertainties.append(_STATED_UNCERTAINTY if is_given[node] else _UNKNOWN_UNCERTAINTY)
    unit = used[is_inner].sum() or 1.0
    return MaterialShares(
        shares=used / unit,
        groups=np.array(groups) * nominal / unit,
        uncertainties=np.array(uncertainties),
        total=total if total and all_given else None,
    )
