"""The parameters of the hit errors and the scattering, and how each enters a residual."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.scipy import special
from hepposition.detector import Setup
from hepposition.detector.material import scatterers
from hepposition.testbeam.tracking.layout import TelescopeLayout, inner_nodes
from hepposition.testbeam.tracking.tails import Tabulated, Terms

# The sizes of a hit's terms, in its own rms: the core, the core's shape, and five tails. The shape
# has no variance and either sign, so that the flat error of a one-pixel cluster is described too.
HIT_SIZES = np.array([0.0, 1, 2, 4, 8, 16, 32])
SHAPE = 1
# The sizes of the scattering's terms, in the rms of the whole angle. After the core come single
# scatters, and then slow particles, which scatter more in all layers at once.
KINK_SIZES = np.array([0.0, 0.5, 1, 2, 4, 8, 16, 1, 2, 4])
SLOW = slice(7, 10)

# How well a layer's share of the scattering is known. Like planes differ by their thickness's
# tolerance, and air from silicon by the accuracy of Highland's formula. What a set-up states for
# a device under test often lacks its board.
_LIKE_PLANES, _AIR, _STATED, _UNKNOWN = 0.04, 0.2, 0.5, 3.0
# x/X₀ for a plane of which nothing is known: that of 100 µm of silicon.
_SOME_MATERIAL = 1e-3
# Jumps that are smaller than this, in the rms of the whole, cannot be told from the core.
_WITHIN_CORE = 0.75


class Materials(NamedTuple):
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


def materials_of(setup: Setup, layout: TelescopeLayout) -> Materials:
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
    return Materials(used / unit, np.array(groups) * nominal / unit, np.array(widths), known)


def share_within_cut(sizes: Array) -> Array:
    """Return about how much of the variance of jumps of these sizes a cut at 6 rms keeps."""
    return np.asarray(special.chdtr(3, 36 / (1 + sizes**2)))


@dataclass(frozen=True)
class Components:
    """The parameters are variances, in units of `hit_scale`² and of `angle`².

    First come the `HIT_SIZES` of each station and axis, then the `KINK_SIZES`, and then what each
    group of `materials` scatters beyond its share.

    Attributes
    ----------
    hit_scale
        `[station, axis]`: about the rms of a hit's error, in µm.
    angle
        About the rms of the whole scattering angle within the telescope, in rad.
    shares
        `[node]`: the shares of the scattering as they were last fitted.
    """

    layout: TelescopeLayout
    materials: Materials
    hit_scale: Array
    angle: float
    shares: Array

    @cached_property
    def hits(self) -> Array:
        """`[station, axis, term]`: the indices of the hits' parameters."""
        return np.arange(self.hit_scale.size * len(HIT_SIZES)).reshape(-1, 2, len(HIT_SIZES))

    @cached_property
    def kinks(self) -> Array:
        """The indices of the scattering's parameters."""
        return self.hits.size + np.arange(len(KINK_SIZES))

    @cached_property
    def groups(self) -> Array:
        """The indices of the materials' parameters."""
        return np.asarray(self.kinks[-1] + 1 + np.arange(len(self.materials.widths)))

    @property
    def count(self) -> int:
        return int(self.groups[-1]) + 1

    def levers(self, coefficients: Array) -> Array:
        """Return `[node]`: the µm by which a kink of 1 rad moves a sum over `[station, axis]`."""
        layout = self.layout
        beyond = (layout.origin[:, 2] - layout.node_s[:, None]).clip(0)
        across = np.einsum("sa,sad->sd", coefficients, layout.jacobian)
        return np.asarray(np.linalg.norm(beyond @ across, axis=1))

    def terms(self, coefficients: Array, levers: Array) -> Terms:
        """Return the terms of a sum of the hits' errors and of the kinks with these factors."""
        used = coefficients != 0
        spread = abs(coefficients * self.hit_scale)[used][:, None]
        turned = levers * self.angle
        whole = self.shares @ turned**2
        single, shape = slice(1, SLOW.start), self.hits[used][:, [SHAPE]]
        parts = [
            (self.hits[used], spread * HIT_SIZES, spread**2),
            (shape, 0.0, -(spread**2)),
            (self.kinks[0], 0.0, self.materials.shares @ turned**2),
            (
                self.kinks[single],
                np.outer(turned, KINK_SIZES[single]),
                (self.shares * turned**2)[:, None],
            ),
            (self.kinks[SLOW], whole**0.5 * KINK_SIZES[SLOW], whole),
            (self.groups, 0.0, self.materials.groups @ turned**2),
        ]
        columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        terms = Terms(*(np.concatenate([each.ravel() for each in column]) for column in columns))
        return Terms(*(column[terms.weight != 0] for column in terms))

    def distribution(self, coefficients: Array, levers: Array, values: Array) -> Tabulated:
        """Return the distribution of such a sum, for each row of the parameters' `values`."""
        terms = self.terms(coefficients, levers)
        shaped = np.isin(terms.parameter, self.hits[:, :, SHAPE])
        terms = Terms(*(column[~shaped] for column in terms))
        hits, kinks = coefficients * self.hit_scale, levers * self.angle
        scale = float(np.sqrt(np.sum(hits**2) + self.shares @ kinks**2)) or 1.0
        sizes = terms.size * (terms.size > _WITHIN_CORE * scale)
        return terms._replace(size=sizes).distributions(values, scale)

    def of_hit(self, station: int, axis: int, values: Array) -> Tabulated:
        """Return the distribution of one plane's error, in µm."""
        own = np.zeros(self.hit_scale.shape)
        own[station, axis] = 1
        return self.distribution(own, 0 * self.shares, values)

    def of_angle(self, values: Array) -> Tabulated:
        """Return the distribution of the whole scattering angle within the telescope, in rad."""
        return self.distribution(0 * self.hit_scale, 1.0 * inner_nodes(self.layout), values)
