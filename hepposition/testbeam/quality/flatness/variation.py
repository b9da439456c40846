"""Test whether a quantity's mean differs between the bins of a variable, by an F-test."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.testbeam.quality import findings as kinds
from hepposition.testbeam.quality.flatness.causes import LIKELY_CAUSES
from hepposition.testbeam.quality.flatness.samples import (
    CHARGE,
    EFFICIENCY,
    MEAN,
    SIZE,
    TRACKED,
    TREND,
    WIDTH,
    Slope,
    Successes,
    TrackResiduals,
)
from hepposition.testbeam.quality.flatness.variables import (
    FEWEST_IN_BIN,
    BinnedVariable,
    time_in_blocks,
    variables_of_tracks,
    variables_of_trials,
)

# The tolerated rms over the bins. A mean that varies by this share of the residual's rms widens it
# by 1 %. The others are shares of their own average.
_TOLERANCE = {
    MEAN: 0.14,
    TREND: 0.14,
    WIDTH: 0.25,
    SIZE: 0.1,
    CHARGE: 0.15,
    EFFICIENCY: 0.02,
    TRACKED: 0.25,
}
# The pixels and the beam make these vary with position and slope in a good run too, but not with
# time. Two halves whose widths differ by a fifth, or sizes by 8 %, are not one measurement.
_TOLERANCE_IN_TIME = _TOLERANCE | {WIDTH: 0.1, SIZE: 0.04}
# A run has some hundred tests, and each fails by chance with this probability.
_FALSE_ALARM = 1e-7
# The mean residual is also followed in blocks of so many tracks, which shows a vibration.
_BLOCK_SIZES = (8, 64, 512)
# Tails beyond so many rms would decide a mean.
_CORE = 4
# The step from the first to the last plane must be so many residuals wide to show a trend.
_LEAST_STEP = 5


class _Quantity(NamedTuple):
    """A quantity's value for each track, and the `scale` of which its tolerance is a share."""

    name: str
    plane: int
    unit: str
    values: Array
    scale: float


@dataclass(frozen=True)
class Variation:
    """A quantity that is not flat. `excess` is its `rms` over the bins, over the tolerated one."""

    variable: BinnedVariable
    quantity: str
    plane: int
    label: str
    excess: float
    rms: float
    values: Array = field(repr=False)


def variations_of_trials(setup: Setup, trials: Successes) -> Iterator[Variation]:
    """Yield the ways in which a share of successes, such as an efficiency, is not flat."""
    values = trials.succeeded.astype(np.float64)
    if len(values) < 2 * FEWEST_IN_BIN or not values.std():
        return
    name = trials.quantity
    tolerated = values.mean() * _TOLERANCE[name]
    for variable in variables_of_trials(setup, trials):
        rms = _rms_of_bin_means(values, variable.bins, FEWEST_IN_BIN // 2, tolerated)
        if rms > tolerated:
            yield Variation(variable, name, trials.plane, name, rms / tolerated, rms, values)


def variations_of_tracks(
    setup: Setup, clusters: Flat, tracks: TrackResiduals, *, seek_vibration: bool
) -> Iterator[Variation]:
    """Yield the ways in which the tracks' residuals and clusters are not flat."""
    residuals = _clipped(tracks.values)
    rms = float(residuals.std())
    if not rms:
        return
    residuals, step = _without_explained_trend(residuals, tracks.slope)
    quantities = [
        *_residual_quantities(tracks.plane, residuals, rms, step),
        *_cluster_quantities(clusters, tracks),
    ]
    for variable in variables_of_tracks(setup, clusters, tracks, rms, step):
        # A wrong z gives a linear trend. Waves come from the pixels.
        if variable.needs_linear_trend:
            correlation = np.corrcoef(residuals, variable.values)[0, 1]
            if abs(correlation) < _TOLERANCE[MEAN]:
                continue
        names: Collection[str] = variable.only or LIKELY_CAUSES[variable.kind]
        tested = [quantity for quantity in quantities if quantity.name in names]
        yield from _variations(variable, tested, tracks, FEWEST_IN_BIN // 2)
    if seek_vibration:
        # One track of each event, as the pieces of broken clusters make several that are alike.
        first = np.flatnonzero(np.diff(tracks.event, prepend=-1))
        mean = _Quantity(MEAN, tracks.plane, "µm", residuals[first], rms)
        for block in _BLOCK_SIZES:
            yield from _variations(
                time_in_blocks(tracks.event[first], block), [mean], tracks, block
            )


def _variations(
    variable: BinnedVariable, quantities: Iterable[_Quantity], tracks: TrackResiduals, fewest: int
) -> Iterator[Variation]:
    """Yield the quantities that vary with a variable, in its bins of at least `fewest` tracks."""
    tolerance = _TOLERANCE_IN_TIME if variable.kind is kinds.VARIES_WITH_TIME else _TOLERANCE
    for name, plane, unit, values, scale in quantities:
        # One plane's clusters are not tested against another plane's pixels.
        if name in (SIZE, CHARGE) and variable.plane not in (None, plane):
            continue
        tolerated = scale * tolerance[name]
        if variable.kind is kinds.VARIES_WITH_POSITION and name in (MEAN, WIDTH):
            tolerated = max(tolerated, tracks.moire)
        rms = _rms_of_bin_means(values, variable.bins, fewest, tolerated)
        if rms > tolerated:
            label = f"{name} along {tracks.direction} [{unit}]" if unit else name
            yield Variation(variable, name, plane, label, rms / tolerated, rms, values)


def _residual_quantities(
    plane: int, residuals: Array, rms: float, step: Array | None
) -> Iterator[_Quantity]:
    if step is not None:
        yield _Quantity(TREND, plane, "µm", residuals * step / step.std(), rms)
    yield _Quantity(MEAN, plane, "µm", residuals, rms)
    # For a Gaussian, the mean of this is its standard deviation.
    yield _Quantity(WIDTH, plane, "µm", abs(residuals) * math.sqrt(math.pi / 2), rms)


def _cluster_quantities(clusters: Flat, tracks: TrackResiduals) -> Iterator[_Quantity]:
    columns = ((SIZE, f"size_{tracks.direction}", "pixels"), (CHARGE, "charge", ""))
    for plane, on_tracks in tracks.clusters.items():
        for name, column, unit in columns:
            values = clusters[column][on_tracks].astype(np.float64)
            values = values.clip(max=_CORE * np.median(values))
            if values.mean() > 0:
                yield _Quantity(name, plane, unit, values, values.mean())


def _clipped(values: Array) -> Array:
    """Return the values about their median, with the tails moved in to the end of the core."""
    values = values - np.median(values)
    for _ in range(3):
        limit = _CORE * values.std()
        values = values.clip(-limit, limit)
    return np.asarray(values)


def _without_explained_trend(residuals: Array, slope: Slope | None) -> tuple[Array, Array | None]:
    """Return the residuals without the trend that hit errors and kinks explain, and the steps.

    There are no steps if they are mostly those same errors, and leave no trend.
    """
    if slope is None:
        return residuals, None
    step = _clipped(slope.step)
    if not step.std():
        return residuals, None
    step = step - step.mean()
    rms = residuals.std()
    covariance = np.mean(step * residuals)
    explained = np.clip(covariance, slope.low * rms**2, slope.high * rms**2)
    has_trend = abs(covariance - explained) > _TOLERANCE[MEAN] * rms * step.std()
    if has_trend or step.std() > _LEAST_STEP * rms:
        return residuals - explained / step.var() * step, step
    return residuals, None


def _rms_of_bin_means(values: Array, bins: Array, fewest: int, tolerated: float) -> float:
    """Return the rms of the bins' true means, or 0 if it is tolerated or chance explains it.

    This is a one-way analysis of variance, over the bins with at least `fewest` values.
    """
    counts = np.bincount(bins)
    is_full = counts >= fewest
    if is_full.sum() < 2:
        return 0.0
    counts = counts[is_full]
    sums = np.bincount(bins, values)[is_full]
    total = counts.sum()
    squares_between = counts @ (sums / counts - sums.sum() / total) ** 2
    if squares_between <= total * tolerated**2:
        return 0.0
    ndf_between = len(counts) - 1
    ndf_within = total - len(counts)
    squares = np.bincount(bins, values**2)[is_full]
    variance_within = (squares - sums**2 / counts).sum() / ndf_within
    critical_ratio = scipy.special.fdtri(ndf_between, ndf_within, 1 - _FALSE_ALARM)
    if squares_between <= max(variance_within, 0) * ndf_between * critical_ratio:
        return 0.0
    return math.sqrt(max(squares_between - ndf_between * variance_within, 0) / total)
