"""The weighting potential of a pixel in a gapless array, as a sum of Gauss functions.

φ solves Laplace's equation. So it is the probability that a random walk from the depth u leaves
the sensor through the pixel. A walk that reaches u = 0 when its variance is s has spread sideways
by a Gauss function of that variance. With f(s; u), the density of this first passage,

    φ(x, y, u) = ∫ ds f(s; u) G(x; s) G(y; s),
    f(s; u) = Σ_n (u + 2nD) / √(2π s³) · exp(−(u + 2nD)² / 2s),

where G is the Gauss function's integral over the pitch, and D the depth of the back electrode.
This equals the series of image charges (doi:10.1016/j.nima.2014.08.044). But x and y separate,
and diffusion only adds to s, which is what makes the tables quick.
"""

from __future__ import annotations

import math

import numpy as np

from hepposition.common.ragged import Array

# The trapezoid rule in ln s is good to about exp(−π²/step), which is 10⁻⁷.
_LOG_STEP = 0.6
# √s/D runs from far below any depth that is resolved, up to where f has fallen by 10⁻¹⁰.
_NARROWEST, _WIDEST = 1e-4, 2.2
# Images on each side. The next lies 7 standard deviations beyond the widest Gauss function.
_IMAGES = 8


def gauss_mixture(depth: Array, back: float) -> tuple[Array, Array]:
    """Return the variances s in µm², and for each depth the weights of their Gauss functions.

    `back` is D in µm. The weights add up to 1 − u/D, which is the sum of φ over all pixels.
    """
    variances = np.exp(np.arange(2 * math.log(_NARROWEST), 2 * math.log(_WIDEST), _LOG_STEP))
    relative = np.asarray(depth, float) / back
    images = relative[:, None] + 2 * np.arange(-_IMAGES, _IMAGES + 1)
    reduced = images[:, None, :] / np.sqrt(variances)[:, None]
    weights = _LOG_STEP / math.sqrt(2 * math.pi) * (reduced * np.exp(-(reduced**2) / 2)).sum(axis=2)
    # Walks from the very surface end before the narrowest Gauss function.
    weights[:, 0] += 1 - relative - weights.sum(axis=1)
    return variances * back**2, weights
