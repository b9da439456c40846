"""The parameters of the hit errors and of the scattering, and how each enters a residual."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.layout import TelescopeLayout, inner_nodes
from hepposition.testbeam.tracking.materials import MaterialShares
from hepposition.testbeam.tracking.tails import MixtureTerms, TabulatedDistributions
from hepposition.testbeam.tracking.walls import Walls, walls_of
from hepposition.testbeam.widths import RMS_CUT

# The sizes of a hit's terms, in units of its rms: the core, the core's shape, and five tails. The
# shape has no variance and either sign, so it can describe the flat error of a one-pixel cluster.
HIT_SIZES = np.array([0.0, 1, 2, 4, 8, 16, 32])
CORE_SHAPE = 1
# The sizes of the scattering's terms, in units of the rms of the total angle. After the core come
# single scatters, and then slow particles, which scatter more in all layers at once.
KINK_SIZES = np.array([0.0, 0.5, 1, 2, 4, 8, 16, 1, 2, 4])
SINGLE_SCATTERS = slice(1, 7)
SLOW_PARTICLES = slice(7, 10)
# Jumps that are smaller than this, in units of the total rms, cannot be separated from the core.
_WITHIN_CORE = 0.75


def share_within_cut(sizes: Array) -> Array:
    """Return roughly the share of the variance of such jumps that the reduced rms keeps."""
    return np.asarray(scipy.special.chdtr(3, RMS_CUT**2 / (1 + sizes**2)))


def hit_terms(parameters: Array, scale: Array | float) -> MixtureTerms:
    """Return the terms of hit errors of about `scale` µm. The last axis is that of `HIT_SIZES`."""
    variance = np.square(scale)
    jumps = MixtureTerms.of(parameters, scale * HIT_SIZES, variance)
    # The shape takes from the core as much variance as its jumps add.
    from_core = MixtureTerms.of(parameters[..., [CORE_SHAPE]], 0.0, -variance)
    return MixtureTerms.joined([jumps, from_core])


@dataclass(frozen=True)
class ErrorModel:
    """A telescope's hit errors and scattering, as a linear function of the fit's parameters.

    The parameters are variances, in units of `hit_scale`² and of `angle`². First come the
    `HIT_SIZES` of each station and axis, then the `KINK_SIZES`, then what each group of
    `materials` scatters beyond its share, and then what each of the `walls` scatters. If there
    are `shared_errors`, a common factor on them follows, and what each plane's axis adds to it.

    Attributes
    ----------
    hit_scale
        `[station, axis]`: the approximate rms of a hit's error, in µm.
    angle
        The approximate rms of the total scattering angle within the telescope, in rad.
    shares
        `[node]`: the shares of the scattering, as they were last fitted.
    shared_errors
        The covariance of different planes' errors in µm², if the beam is so parallel that they
        have one. Both indices are 2 · station + axis.
    """

    layout: TelescopeLayout
    materials: MaterialShares
    hit_scale: Array
    angle: float
    shares: Array
    shared_errors: Array | None = None

    @cached_property
    def walls(self) -> Walls:
        """The places at which there may be material that the set-up lacks."""
        return walls_of(self.layout)

    @cached_property
    def hit_parameters(self) -> Array:
        """`[station, axis, term]`: the indices of the hits' parameters."""
        return np.arange(self.hit_scale.size * len(HIT_SIZES)).reshape(-1, 2, len(HIT_SIZES))

    @cached_property
    def kink_parameters(self) -> Array:
        """`[term]`: the indices of the scattering's parameters."""
        return self.hit_parameters.size + np.arange(len(KINK_SIZES))

    @cached_property
    def material_parameters(self) -> Array:
        """`[group]`: the indices of the materials' parameters. The first is the air's."""
        return np.asarray(self.kink_parameters[-1] + 1 + np.arange(len(self.materials.groups)))

    @cached_property
    def wall_parameters(self) -> Array:
        """`[wall]`: the indices of the walls' parameters."""
        return np.asarray(self.material_parameters[-1] + 1 + np.arange(len(self.walls.s)))

    @cached_property
    def shared_parameters(self) -> Array:
        """The indices of the factors on `shared_errors`. The first is the common one."""
        count = 0 if self.shared_errors is None else 1 + len(self.shared_errors)
        return np.asarray(self.material_parameters[-1] + 1 + len(self.walls.s) + np.arange(count))

    @property
    def parameter_count(self) -> int:
        last_material = int(self.material_parameters[-1])
        return last_material + 1 + len(self.wall_parameters) + len(self.shared_parameters)

    @property
    def kink_variances(self) -> Array:
        """`[node]`: the variance of the scattering angle, in rad²."""
        return self.angle**2 * self.shares

    def levers(self, coefficients: Array) -> Array:
        """Return `[node]`: by how many µm a kink of 1 rad changes a sum of hits."""
        layout = self.layout
        distance = (layout.s - layout.node_s[:, None]).clip(0)
        per_displacement = np.einsum("sa,sad->sd", coefficients, layout.jacobian)
        return np.asarray(np.linalg.norm(distance @ per_displacement, axis=1))

    def terms(
        self, coefficients: Array, levers: Array, *, without: int | None = None
    ) -> MixtureTerms:
        """Return the terms of Σ coefficient · hit error + Σ lever · kink.

        The error of the station `without` is left out, but not its covariance with the others.
        """
        used = coefficients != 0
        if without is not None:
            used[without] = False
        hit_rms = abs(coefficients * self.hit_scale)[used][:, None]
        # What each node would add, in µm, if it had all of the scattering.
        kink_rms = levers * self.angle
        total = self.shares @ kink_rms**2
        kinks = self.kink_parameters
        parts = [
            hit_terms(self.hit_parameters[used], hit_rms),
            MixtureTerms.of(kinks[0], 0.0, self.materials.shares @ kink_rms**2),
            MixtureTerms.of(
                kinks[SINGLE_SCATTERS],
                np.outer(kink_rms, KINK_SIZES[SINGLE_SCATTERS]),
                (self.shares * kink_rms**2)[:, None],
            ),
            MixtureTerms.of(kinks[SLOW_PARTICLES], total**0.5 * KINK_SIZES[SLOW_PARTICLES], total),
            MixtureTerms.of(self.material_parameters, 0.0, self.materials.groups @ kink_rms**2),
            MixtureTerms.of(self.wall_parameters, 0.0, self.walls.as_nodes @ kink_rms**2),
        ]
        if self.shared_errors is not None:
            by_axis = coefficients.ravel() * (self.shared_errors @ coefficients.ravel())
            shared = np.concatenate([[by_axis.sum()], by_axis])
            parts.append(MixtureTerms.of(self.shared_parameters, 0.0, shared))
        terms = MixtureTerms.joined(parts)
        return terms.where(terms.weight != 0)

    def distribution(
        self, coefficients: Array, levers: Array, values: Array
    ) -> TabulatedDistributions:
        """Return the distribution of such a sum, for each row of the parameters' `values`."""
        terms = self.terms(coefficients, levers)
        # The core's shape has no variance, so it does not matter for a width.
        terms = terms.where(~np.isin(terms.parameter, self.hit_parameters[:, :, CORE_SHAPE]))
        from_hits = np.sum((coefficients * self.hit_scale) ** 2)
        from_kinks = self.shares @ (levers * self.angle) ** 2
        scale = float(np.sqrt(from_hits + from_kinks)) or 1.0
        sizes = np.where(terms.size > _WITHIN_CORE * scale, terms.size, 0.0)
        return terms._replace(size=sizes).distributions(values, scale)

    def hit_distribution(self, station: int, axis: int, values: Array) -> TabulatedDistributions:
        """Return the distribution of one plane's error, in µm."""
        coefficients = np.zeros_like(self.hit_scale)
        coefficients[station, axis] = 1
        return self.distribution(coefficients, np.zeros_like(self.shares), values)

    def angle_distribution(self, values: Array) -> TabulatedDistributions:
        """Return the distribution of the total scattering angle within the telescope, in rad."""
        levers = inner_nodes(self.layout).astype(np.float64)
        return self.distribution(np.zeros_like(self.hit_scale), levers, values)
