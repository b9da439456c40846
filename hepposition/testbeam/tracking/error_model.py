"""The parameters of the hit errors and the scattering, and how each enters a residual."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hepposition.common.ragged import Array
from hepposition.common.scipy import special
from hepposition.testbeam.tracking.layout import TelescopeLayout, inner_nodes
from hepposition.testbeam.tracking.materials import MaterialShares
from hepposition.testbeam.tracking.tails import MixtureTerms, TabulatedDistributions

# The sizes of a hit's terms, in its own rms: the core, the core's shape, and five tails. The shape
# has no variance and either sign, so that the flat error of a one-pixel cluster is described too.
HIT_SIZES = np.array([0.0, 1, 2, 4, 8, 16, 32])
SHAPE = 1
# The sizes of the scattering's terms, in the rms of the whole angle. After the core come single
# scatters, and then slow particles, which scatter more in all layers at once.
KINK_SIZES = np.array([0.0, 0.5, 1, 2, 4, 8, 16, 1, 2, 4])
SLOW = slice(7, 10)

# Jumps that are smaller than this, in the rms of the whole, cannot be told from the core.
_WITHIN_CORE = 0.75


def share_within_cut(sizes: Array) -> Array:
    """Return about how much of the variance of jumps of these sizes a cut at 6 rms keeps."""
    return np.asarray(special.chdtr(3, 36 / (1 + sizes**2)))


@dataclass(frozen=True)
class ErrorModel:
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
    materials: MaterialShares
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

    def terms(self, coefficients: Array, levers: Array) -> MixtureTerms:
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
        terms = MixtureTerms(
            *(np.concatenate([each.ravel() for each in column]) for column in columns)
        )
        return MixtureTerms(*(column[terms.weight != 0] for column in terms))

    def distribution(
        self, coefficients: Array, levers: Array, values: Array
    ) -> TabulatedDistributions:
        """Return the distribution of such a sum, for each row of the parameters' `values`."""
        terms = self.terms(coefficients, levers)
        shaped = np.isin(terms.parameter, self.hits[:, :, SHAPE])
        terms = MixtureTerms(*(column[~shaped] for column in terms))
        hits, kinks = coefficients * self.hit_scale, levers * self.angle
        scale = float(np.sqrt(np.sum(hits**2) + self.shares @ kinks**2)) or 1.0
        sizes = terms.size * (terms.size > _WITHIN_CORE * scale)
        return terms._replace(size=sizes).distributions(values, scale)

    def of_hit(self, station: int, axis: int, values: Array) -> TabulatedDistributions:
        """Return the distribution of one plane's error, in µm."""
        own = np.zeros(self.hit_scale.shape)
        own[station, axis] = 1
        return self.distribution(own, 0 * self.shares, values)

    def of_angle(self, values: Array) -> TabulatedDistributions:
        """Return the distribution of the whole scattering angle within the telescope, in rad."""
        return self.distribution(0 * self.hit_scale, 1.0 * inner_nodes(self.layout), values)
