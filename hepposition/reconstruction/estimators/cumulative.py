"""The η correction on bare arrays: x_corr = p · (P_rec(x_rec) − 1/2).

Use `correct` for the positions of any estimator in any segmented detector. For clusters, use
`hepposition.calibrate`, which keeps the same histograms for each plane and cluster size.
"""

from __future__ import annotations

from collections.abc import Callable

import hist
import numpy as np
from numpy.typing import ArrayLike

from hepposition.common.ragged import Array, Hist
from hepposition.errors import InputError
from hepposition.findings import record, warns
from hepposition.reconstruction import findings as kinds

# Bins are centred on multiples of 1/1024 of the pitch. So the values that a coarse ADC repeats
# (0, 1/2, 1/4, 1/3, …) never lie on an edge, and the last bin is the first one again.
BINS = 1024
# The cumulative of n positions is itself noisy by pitch/√(6n): 1.3 % of the pitch for these.
MIN_CLUSTERS = 1000
# A bin with this share of the positions, ten times an even one, is a spike of equal values.
_SPIKE = 0.01
# Spikes within 5 % of a pitch, and of a comparable height, are one that rounding has split.
_ROUNDING, _PART = BINS // 20, 0.1


def position_axis() -> hist.axis.Regular:
    """Return the axis of in-pixel positions, from -1/2 to 1/2 of the pitch."""
    end = 0.5 + 0.5 / BINS
    return hist.axis.Regular(BINS + 1, -end, end, name="position", label="position / pitch")


def position_bin(in_pixel: Array) -> Array:
    """Return the bin of `position_axis` for each in-pixel position."""
    return np.asarray(in_pixel * BINS + (BINS + 1) / 2).astype(np.int64)


def mid_ranks(counts: Array) -> Array:
    """Return for each bin of the last axis the share of entries below it, plus half its own."""
    ranks: Array = (np.cumsum(counts, axis=-1) - counts / 2) / np.maximum(
        counts.sum(axis=-1, keepdims=True), 1e-300
    )
    return ranks


def flattened(counts: Array) -> Array:
    """Return the corrected in-pixel position, in pitches, for each bin of `position_axis`.

    Positions on the border between two pixels count half for each, and stay on the border.
    """
    counts = counts.astype(np.float64)
    counts[..., 0] = counts[..., -1] = (counts[..., 0] + counts[..., -1]) / 2
    table = mid_ranks(counts) - 0.5
    table[..., 0], table[..., -1] = -0.5, 0.5
    return table


def flattened_without_sizes(counts: Array) -> Array:
    """Return `flattened` for one plane's positions whose clusters' sizes are not known.

    Clusters of size 1 show as a spike, wherever the positions' origin puts it. Rounding may have
    split a spike, and its parts are tied again: the correction would pull them far apart. The mean
    position stays, so that an alignment holds.
    """
    # The last bin is the first one again.
    ring = np.r_[counts[0] + counts[-1], counts[1:-1]].astype(np.float64)
    total, middle, bins = max(ring.sum(), 1), BINS // 2, np.arange(BINS)
    # The cumulative starts opposite the tallest spike.
    turn = middle - int(ring.argmax())
    ring, target = np.roll(ring, turn), bins.copy()
    free = ring.copy()
    while free.max() >= _SPIKE * total:
        top = int(free.argmax())
        near = np.arange(-_ROUNDING, _ROUNDING + 1)
        parts = near[free[(top + near) % BINS] >= max(_SPIKE * total, _PART * free[top])]
        tied = (top + np.arange(parts[0] - 1, parts[-1] + 2)) % BINS
        target[tied], free[tied] = top, 0
    merged = np.bincount(target, ring, BINS)
    table = flattened(np.r_[merged, 0])[:-1][target]
    # A bin that is tied across the pixel's border stays on its own side.
    shift = table + np.round((bins - target) / BINS) - (bins - middle) / BINS
    shift -= shift @ ring / total
    curve = np.roll(shift, -turn) + (bins - middle) / BINS
    return np.asarray(np.r_[curve, curve[0] + 1])


@warns
def correct(
    positions: ArrayLike,
    pitch: float,
    *,
    origin: float = 0.0,
    fixed: ArrayLike | None = None,
    true_density: Callable[[Array], Array] | None = None,
) -> Array:
    """Remove an estimator's bias, by giving its positions the true in-pixel distribution.

    Parameters
    ----------
    positions
        Reconstructed positions, in the unit of `pitch`. NaN stays NaN.
    pitch
        The distance between electrodes.
    origin
        The centre of any one electrode.
    fixed
        True for positions that count in the cumulative but stay as they are: clusters of size 1.
    true_density
        The true distribution, up to a factor, as a function of the distance from the
        electrode's centre. Uniform by default; see `in_pixel_slope`.

    Returns
    -------
    numpy.ndarray
        The corrected positions, in the unit of `pitch`. With fewer than 1000 positions they are
        unchanged, with a finding.

    Examples
    --------
    >>> true = np.linspace(-12.4, 12.4, 2001)
    >>> biased = true * (0.5 + 0.5 * (true / 12.5) ** 2)
    >>> bool(abs(correct(biased, pitch=25) - true).max() < 0.15)
    True
    """
    given = np.asarray(positions, np.float64)
    if not pitch > 0:
        raise InputError(f"The pitch must be above 0, not {pitch}.")
    finite = np.isfinite(given)
    if finite.sum() < MIN_CLUSTERS:
        text = f"Only {finite.sum()} positions: a correction needs {MIN_CLUSTERS}. None is made."
        record(kinds.TOO_FEW_CLUSTERS(text, clusters=finite.sum(), needed=MIN_CLUSTERS))
        return given.copy()
    index = (given[finite] - origin) / pitch
    pixel = np.floor(index + 0.5)
    bins = position_bin(index - pixel)
    table = flattened(np.bincount(bins, minlength=BINS + 1))
    if true_density is not None:
        edges = np.linspace(-0.5, 0.5, BINS + 1)
        weights = np.broadcast_to(true_density((edges[1:] + edges[:-1]) / 2 * pitch), BINS)
        if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise InputError("true_density must be finite, not negative, and not 0 everywhere.")
        table = np.interp(table + 0.5, np.r_[0, np.cumsum(weights)] / weights.sum(), edges)
    corrected = given.copy()
    corrected[finite] = origin + pitch * (pixel + table[bins])
    return corrected if fixed is None else np.where(np.asarray(fixed, bool), given, corrected)


def in_pixel_slope(profile: Hist) -> float:
    """Estimate the slope s of the true in-pixel density (1 + s·x)/p from a beam profile.

    The slopes of all bins add up to (N_last − N_first) / (N_total · bin width), so the two end
    bins alone decide it. The paper's appendix C prints half of this: each end enters its sum of
    central differences twice.

    Parameters
    ----------
    profile
        A 1D histogram of positions, with 3 or more equal bins.

    Returns
    -------
    float
        s, per unit of the histogram's axis. Pass `true_density=lambda x: 1 + s * x` to `correct`.

    Examples
    --------
    >>> profile = hist.Hist.new.Regular(100, 0, 2500).Double()
    >>> profile[...] = 1e6 * np.exp(1e-3 * profile.axes[0].centers)
    >>> round(in_pixel_slope(profile), 4)
    0.001
    """
    counts, widths = profile.values(), profile.axes[0].widths
    if (
        counts.ndim != 1
        or len(counts) < 3
        or counts.sum() <= 0
        or np.ptp(widths) > 1e-6 * widths[0]
    ):
        raise InputError("A beam profile is a filled 1D histogram with 3 or more equal bins.")
    return float((counts[-1] - counts[0]) / (counts.sum() * widths[0]))
