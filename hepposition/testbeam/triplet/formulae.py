"""Scattering as section 6.2 of the paper treats it: the momentum fit, and its model of Δx_3M."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import hist
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hepposition.common.ragged import Array, Hist
from hepposition.errors import InputError


@dataclass(frozen=True)
class MomentumFit:
    """The fit σ² = `intrinsic_resolution`² + (`scattering_coefficient` / p)², in µm and GeV."""

    intrinsic_resolution: float
    intrinsic_resolution_error: float
    scattering_coefficient: float
    scattering_coefficient_error: float
    chi2: float
    ndf: int

    def __call__(self, momentum: ArrayLike) -> Array:
        """The fitted resolution in µm at a momentum in GeV."""
        return np.asarray(
            np.hypot(self.intrinsic_resolution, self.scattering_coefficient / np.asarray(momentum))
        )


def fit_momentum_scan(momentum: ArrayLike, resolution: ArrayLike, error: ArrayLike) -> MomentumFit:
    """Fit a straight line to σ² against 1/p², as section 6.2 of the paper does with 1/E².

    For a slow particle, pass βp as the momentum.

    Examples
    --------
    >>> p = np.array([1.0, 2.0, 4.0])
    >>> fit = fit_momentum_scan(p, np.hypot(3, 8 / p), [0.1, 0.1, 0.1])
    >>> round(fit.intrinsic_resolution, 6), round(fit.scattering_coefficient, 6)
    (3.0, 8.0)
    """
    p, sigma, sigma_error = (np.asarray(v, np.float64) for v in (momentum, resolution, error))
    if len(np.unique(p)) < 2 or not all(
        v.shape == p.shape and np.all(v > 0) for v in (p, sigma, sigma_error)
    ):
        raise InputError("The fit needs two or more momenta, each with a resolution and its error.")
    weight = 1 / (2 * sigma * sigma_error)
    line, covariance = np.polyfit(p**-2.0, sigma**2, 1, w=weight, cov="unscaled")
    if np.any(line <= 0):
        raise InputError(
            f"σ² against 1/p² has the slope {line[0]:.3g} and the intercept {line[1]:.3g}, and "
            "both must be above 0. Scan a wider range of momenta, or with more events."
        )
    value, spread = np.sqrt(line).tolist(), np.sqrt(np.diag(covariance) / (4 * line)).tolist()
    chi2 = float(np.sum(((np.polyval(line, p**-2.0) - sigma**2) * weight) ** 2))
    return MomentumFit(value[1], spread[1], value[0], spread[0], chi2, len(p) - 2)


def add_scattering(
    resolution: ArrayLike,
    angle: ArrayLike,
    *,
    plane_scattering: float,
    at_angle: float,
    form: Literal["consistent", "printed"] = "consistent",
) -> Array:
    """One plane's resolution at `angle` with scattering, from its term measured `at_angle`.

    `plane_scattering` is σ_ms, √(σ_measured² − σ_intrinsic²). The consistent form is
    σ² + σ_ms² (cos θ₀ / cos θ)³. The paper prints δ² = 1.5 σ² + σ_ms² (…)³ for Δx_3M, which
    lacks a factor 1.5 on the second term and so does not return the measurement it starts from.

    Examples
    --------
    >>> for form in ("consistent", "printed"):
    ...     found = add_scattering(2.38, 8.75, plane_scattering=2.1, at_angle=8.75, form=form)
    ...     print(found.round(2))
    3.17
    2.93
    """
    if form not in ("consistent", "printed"):
        raise InputError(f"The form is 'consistent' or 'printed', not {form!r}.")
    growth = (math.cos(math.radians(at_angle)) / np.cos(np.radians(angle))) ** 3
    term = plane_scattering**2 * growth / (1.5 if form == "printed" else 1)
    return np.asarray(np.sqrt(np.square(resolution) + term))


def residual_model(
    errors: ArrayLike, edges: ArrayLike, *, scattering: float, divisor: float = math.sqrt(1.5)
) -> Hist:
    """The paper's model of Δx_3M: one plane's x_true − x times `divisor`, smeared by a Gauss.

    `scattering` is that Gauss's rms in Δx_3M. Each bin between `edges` holds its probability.
    """
    bounds = np.asarray(edges, np.float64)
    scaled = divisor * np.asarray(errors, np.float64)
    if scattering <= 0 or not scaled.size:
        raise InputError("The model needs some errors, and a scattering above 0.")
    steps, counts = np.unique(np.rint(scaled * (50 / scattering)), return_counts=True)
    below = special.ndtr(bounds[:, None] / scattering - steps / 50) @ counts / scaled.size
    model: Hist = hist.Hist(hist.axis.Variable(bounds, name="residual", label="Δx_3M [µm]"))
    model[...] = np.diff(below)
    return model
