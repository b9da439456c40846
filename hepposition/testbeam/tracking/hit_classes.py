"""Classes of hits, and the measurement of each class's variance, which weights it in the fit.

If the estimator gives a hit no uncertainty, its class is its projected size and whether its charge
is large. Otherwise its class is a bin of that uncertainty.
"""

from __future__ import annotations

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.tracking.layout import TelescopeLayout

# Larger clusters are rare, and share the class of this size.
_LARGEST_SIZE = 4
# From this many typical charges on, a cluster is likely to contain a δ-electron.
_LARGE_CHARGE = 2.0
# Uncertainties are binned in factors of √2, from this share of the pitch up to 4 pitches.
_SMALLEST_UNCERTAINTY = 1 / 256
_UNCERTAINTY_BINS = 20
CLASSES = 2 * _LARGEST_SIZE + _UNCERTAINTY_BINS
# No hit gets less than this share of its expected variance, so that none dominates a track.
LEAST_VARIANCE_SHARE = 0.1
# Fewer hits than this do not measure a variance.
MIN_HITS = 30


def stated_uncertainties(clusters: Flat, axis: int) -> Array | None:
    """Return the estimator's uncertainty of each cluster in µm, or None if it gives none."""
    field = f"{DIRECTIONS[axis]}_err"
    return clusters.typed(field, np.float32) if field in clusters.fields else None


def classify(clusters: Flat, axis: int, layout: TelescopeLayout, typical_charge: Array) -> Array:
    """Return each cluster's station · `CLASSES` + class."""
    station_of_plane = np.argsort(layout.plane)
    stated = stated_uncertainties(clusters, axis)
    classes = np.empty(len(clusters), np.int64)
    _classify(
        clusters.typed("plane", np.int16),
        clusters.typed(f"size_{DIRECTIONS[axis]}", np.int32),
        clusters.typed("charge", np.float64),
        np.zeros(len(clusters), np.float32) if stated is None else stated,
        CLASSES * station_of_plane,
        _LARGE_CHARGE * typical_charge[station_of_plane].astype(np.float64),
        1 / (_SMALLEST_UNCERTAINTY * layout.pitch[station_of_plane, axis]),
        classes,
    )
    return classes


@kernel(allocates=False)
def _classify(
    plane: Array,
    size: Array,
    charge: Array,
    uncertainty: Array,
    first_class: Array,
    large_charge: Array,
    scale: Array,
    classes: Array,
) -> None:
    """Write `first_class[plane]` + class. An uncertainty's bin is ⌊log₂ (uncertainty · scale)²⌋."""
    for k in range(len(plane)):
        p = np.uint16(plane[k])
        # The exponent bits of a float64 give its binary logarithm without a call.
        exponent = (np.float64((uncertainty[k] * scale[p]) ** 2).view(np.int64) >> 52) - 1023
        by_uncertainty = 2 * _LARGEST_SIZE + min(max(int(exponent), 0), _UNCERTAINTY_BINS - 1)
        by_charge = _LARGEST_SIZE if charge[k] > large_charge[p] else 0
        by_size = min(size[k], _LARGEST_SIZE) - 1 + by_charge
        classes[k] = first_class[p] + (by_uncertainty if uncertainty[k] > 0 else by_size)


def expected_factors(classes: Array, stated: Array | None) -> Array:
    """Return `[class]`: its variance over the plane's, by the `stated` uncertainties in µm.

    A class without hits has NaN.
    """
    variances = np.ones(len(classes))
    if stated is not None and (stated > 0).any():
        variances = stated.astype(np.float64) ** 2
        variances = np.where(variances > 0, variances, variances[variances > 0].mean())
    return np.asarray(_mean_by_class(classes, variances) / variances.mean())


def measured_factors(
    classes: Array, excess: Array, expected: Array, resolution: float, width: float
) -> Array:
    """Return the `expected` factors, moved towards the measured ones as far as is significant.

    `excess` is each hit's squared unbiased residual less the track's variance, in µm². The track's
    error is the same for all classes, so a difference in `excess` is one of the hits. `resolution`
    is the plane's, and `width` that of its residuals, both in µm.
    """
    counts = np.bincount(classes, minlength=CLASSES)
    mean = _mean_by_class(classes, excess)
    measured = 1 + (mean - excess.mean()) / resolution**2
    scatter = np.maximum(_mean_by_class(classes, excess**2) - mean**2, width**4)
    variance = scatter / counts.clip(1) / resolution**4
    difference = measured - expected
    # A difference within two standard deviations is dropped, and a much larger one is kept whole.
    shrinkage = (1 - 4 * variance / (difference**2).clip(1e-12)).clip(0)
    factors = expected + np.where(counts >= MIN_HITS, shrinkage * difference, 0)
    return np.asarray(np.maximum(factors, LEAST_VARIANCE_SHARE * expected))


def _mean_by_class(classes: Array, values: Array) -> Array:
    """Return `[class]`: the mean of the values, or NaN for a class without hits."""
    counts = np.bincount(classes, minlength=CLASSES)
    means = np.bincount(classes, values, CLASSES) / counts.clip(1)
    return np.asarray(np.where(counts > 0, means, np.nan))
