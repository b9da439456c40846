"""Scattering as section 6.2 of the paper treats it: the momentum fit, and its model of Δx_3M."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import hist
import numpy as np
import scipy
from numpy.typing import ArrayLike

from hepposition.common.ragged import Array, Hist
from hepposition.errors import InputError


@dataclass(frozen=True)
class MomentumFit:
    """The fit σ² = `intrinsic_resolution`² + (`scattering_coefficient` / p)².

    Call it with a momentum in GeV for the fitted resolution in µm.

    Attributes
    ----------
    intrinsic_resolution, intrinsic_resolution_error
        The resolution at infinite momentum and its uncertainty, in µm.
    scattering_coefficient, scattering_coefficient_error
        The scattering term at 1 GeV and its uncertainty, in µm GeV.
    chi2, ndf
        Of the straight line. The uncertainties are not scaled by them.

    Examples
    --------
    >>> fit = fit_momentum_scan([1, 2], np.hypot(3, [8, 4]), [0.1, 0.1])
    >>> print(fit(2).round(3))
    5.0
    """

    intrinsic_resolution: float
    intrinsic_resolution_error: float
    scattering_coefficient: float
    scattering_coefficient_error: float
    chi2: float
    ndf: int

    def __call__(self, momentum: ArrayLike) -> Array:
        """Return the fitted resolution in µm at a momentum in GeV."""
        return np.asarray(
            np.hypot(self.intrinsic_resolution, self.scattering_coefficient / np.asarray(momentum))
        )


def fit_momentum_scan(momentum: ArrayLike, resolution: ArrayLike, error: ArrayLike) -> MomentumFit:
    """Fit a straight line to σ² against 1/p², as section 6.2 of the paper does with 1/E².

    Parameters
    ----------
    momentum
        Two or more values, in GeV. For a slow particle, pass βp.
    resolution
        The measured resolution σ at each, in µm.
    error
        Its uncertainty, in µm.

    Returns
    -------
    MomentumFit
        The intrinsic resolution in µm and the scattering coefficient in µm GeV, with uncertainties.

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
        raise InputError(
            "The fit needs two or more momenta, each with a resolution and its uncertainty."
        )
    weight = 1 / (2 * sigma * sigma_error)
    line, covariance = np.polyfit(p**-2.0, sigma**2, 1, w=weight, cov="unscaled")
    if np.any(line <= 0):
        raise InputError(
            f"σ² against 1/p² has the slope {line[0]:.3g} and the intercept {line[1]:.3g}, and "
            "both must be above 0. Scan a wider range of momenta, or with more events."
        )
    scattering, intrinsic = np.sqrt(line).tolist()
    scattering_error, intrinsic_error = np.sqrt(np.diag(covariance) / (4 * line)).tolist()
    chi2 = float(np.sum(((np.polyval(line, p**-2.0) - sigma**2) * weight) ** 2))
    return MomentumFit(intrinsic, intrinsic_error, scattering, scattering_error, chi2, len(p) - 2)


def add_scattering(
    resolution: ArrayLike,
    angle: ArrayLike,
    *,
    plane_scattering: float,
    at_angle: float,
    form: Literal["consistent", "printed"] = "consistent",
) -> Array:
    """Add scattering, as measured at one angle, to a plane's intrinsic resolution at others.

    Parameters
    ----------
    resolution
        The intrinsic resolution σ at each `angle`, in µm.
    angle
        The track angle θ, in degrees.
    plane_scattering
        σ_ms = √(σ_measured² − σ_intrinsic²) of one plane, in µm.
    at_angle
        The angle θ₀ at which σ_ms was measured, in degrees.
    form
        `consistent` is σ² + σ_ms² (cos θ₀ / cos θ)³. The paper prints δ² = 1.5 σ² + σ_ms² (…)³ for
        Δx_3M. That form, `printed`, lacks a factor 1.5 on the second term, and so does not return
        the measurement that it starts from.

    Returns
    -------
    numpy.ndarray
        One plane's resolution with scattering, in µm.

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
    """Build the paper's model of Δx_3M: one plane's residuals, scaled and smeared by a Gaussian.

    Parameters
    ----------
    errors
        One plane's residuals x_true − x, in µm.
    edges
        The bin edges, in µm.
    scattering
        The rms that scattering adds to Δx_3M, in µm.
    divisor
        The factor from one plane's residual to Δx_3M: √1.5 for equally spaced planes.

    Returns
    -------
    hist.Hist
        The probability in each bin of Δx_3M, whose axis is in µm.

    Examples
    --------
    >>> residual_model([0.0], [-2, 0, 2], scattering=2).values().round(3).tolist()
    [0.341, 0.341]
    """
    bounds = np.asarray(edges, np.float64)
    scaled = divisor * np.asarray(errors, np.float64)
    if scattering <= 0 or not scaled.size:
        raise InputError("The model needs some residuals, and a scattering above 0.")
    steps, counts = np.unique(np.rint(scaled * (50 / scattering)), return_counts=True)
    below = scipy.special.ndtr(bounds[:, None] / scattering - steps / 50) @ counts / scaled.size
    model: Hist = hist.Hist(hist.axis.Variable(bounds, name="residual", label="Δx_3M [µm]"))
    model[...] = np.diff(below)
    return model
