"""The test whether tracks cross two planes at correlated in-pixel positions.

A hit's error depends on its in-pixel position. So if those positions are correlated, the errors are
too, and they cancel or add in a residual. Triplets, telescopes and estimators all need to know it.

There are two kinds of evidence. `are_correlated` sees the correlation in the measured positions.
But clusters of one pixel do not show their in-pixel position. So it is also inferred from the
`track_spread`: if tracks spread by s pitches between two planes, the correlation is exp(−2π² s²).
"""

from __future__ import annotations

import math

import numpy as np

from hepposition.common.ragged import Array

# The limits on the tracks' spread, in pitches, by what the correlation would spoil.
# A telescope's fitted resolutions become wrong at a correlation of 17 %.
SPREAD_FOR_TELESCOPE = 0.3
# A triplet's resolution is worth correcting from a correlation of 2 %.
SPREAD_FOR_TRIPLET = 0.45
# The alignment along z and the mean residuals are safe below a correlation of 1 %.
SPREAD_FOR_ALIGNMENT = 0.5

# A measured correlation counts from this many standard errors. Chance gives one in 200 000.
_SIGNIFICANT = 3.5
# Two planes with binary read-out add this variance to a difference of positions, in pitches².
_BINARY_VARIANCE = 2 / 12


def phases_of(in_pixel: Array) -> Array:
    """Return exp(2πi · in-pixel position) less its mean. The positions are in pitches.

    An offset between two planes only turns these phases, so it does not hide a correlation.
    """
    phases = np.exp(2j * np.pi * in_pixel)
    return np.asarray(phases - phases.mean())


def are_correlated(one: Array, other: Array, least: float) -> bool:
    """Return whether two planes' `phases_of` have a significant covariance of more than `least`."""
    count = len(one)
    # The second product finds the correlation if one plane is mirrored.
    covariance = max(abs(np.vdot(one, other)), abs(np.dot(one, other))) / count
    # Without a correlation the products have a mean of 0, so their rms gives the standard error.
    standard_error = np.linalg.norm(one * other) / count
    return bool(covariance > max(least, _SIGNIFICANT * standard_error))


def track_spread(measured_variance: float, hit_variance: float = _BINARY_VARIANCE) -> float:
    """Return the rms change of a track's true position between two planes, in pitches.

    The arguments are in pitches²: the variance of the measured change, and what the errors of
    the two hits add to it.
    """
    return math.sqrt(max(measured_variance - min(hit_variance, _BINARY_VARIANCE), 0))
