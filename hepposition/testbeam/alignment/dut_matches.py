"""The pairs of a track and its cluster in a DUT whose scale may still be wrong."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.pixel_edges import sensor_size
from hepposition.testbeam.alignment.correlation import SIGNIFICANT, Peak, peak
from hepposition.testbeam.alignment.dut_sample import DutSample
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS

# These limits bound the time, and still give a scale to about 10⁻⁴.
_MAX_PAIRS = 40_000
_MAX_ITERATIONS = 8
# The iterations end when the residuals stay wider than this fraction of their previous width.
_CONVERGED_WIDTH_RATIO = 0.97
# A peak that is wider than so many pitches or pointing resolutions may be due to a wrong scale.
_WIDE_PEAK = 4.0
# These scales are then tried, in steps of 2 %. They cover a pitch that is doubled or halved.
_TRIAL_SCALES = np.geomspace(0.4, 2.5, 93)


class DutMatches(NamedTuple):
    """Tracks with their clusters, and a linear fit of the residuals. Lengths are local µm.

    Attributes
    ----------
    tracks, clusters
        `[match]`: indices in the sample.
    trends
        `[position, residual]`: the slope of each residual against each coordinate of the intercept.
    widths
        `[axis]`: the rms of the residuals about that fit. A coarse axis has its binary resolution.
    """

    tracks: Array
    clusters: Array
    trends: Array
    widths: Array


def match_loosely(sample: DutSample, setup: Setup, fine: Array) -> DutMatches | None:
    """Match the clusters along the `fine` axes, whatever their scale. Return None if too few do.

    Tracks near the sensor's edge are left out, because their clusters are cut off.
    """
    sensor = setup.sensor_of(sample.plane)
    pitch = np.array(sensor.pitch)
    track, cluster = (each[:_MAX_PAIRS] for each in sample.pairs)
    intercepts = sample.intercepts(setup, track)
    # The second row has each track with a cluster of another event.
    measured = sample.position[[cluster, np.roll(cluster, len(cluster) // 3 + 1)]]
    basis = np.column_stack([intercepts, np.ones(len(track))])
    is_fine = np.isin([0, 1], fine)
    coefficients = np.eye(3, 2)
    for axis in fine.tolist():
        resolution = max(pitch[axis], sample.typical_pointing)
        coefficients[axis, axis] = _scale(measured[..., axis], intercepts[:, axis], resolution)

    widths = pitch / np.sqrt(12)
    previous = np.inf
    for _ in range(_MAX_ITERATIONS):
        predicted = basis @ coefficients
        in_core = np.ones(len(track), bool)
        for axis in fine.tolist():
            found = peak(measured[..., axis], predicted[:, axis], pitch[axis])
            in_core &= abs(measured[0, :, axis] - predicted[:, axis] - found.centre) < found.width
            predicted[:, axis] += found.centre
        if not in_core.any():
            return None
        extent = np.median(sample.size[cluster[in_core]], axis=0) * pitch
        is_inner = abs(predicted) < (sensor_size(sensor) - extent - pitch) / 2
        core = np.flatnonzero(in_core & is_inner[:, fine].all(axis=1))
        if len(core) < MIN_TRACKS:
            return None
        fitted = np.linalg.lstsq(basis[core], measured[0, core])[0]
        coefficients = np.where(is_fine, fitted, coefficients)
        residuals = measured[0, core] - basis[core] @ coefficients
        widths = np.where(is_fine, residuals.std(axis=0).clip(1e-3), widths)
        if widths.prod() > _CONVERGED_WIDTH_RATIO * previous:
            break
        previous = widths.prod()
    return DutMatches(track[core], cluster[core], coefficients[:2] - np.eye(2), widths)


def _scale(measured: Array, predicted: Array, resolution: float) -> float:
    """Return the factor on the predictions that gives a clearly better peak, or else 1."""

    def peak_with(scale: float) -> Peak:
        return peak(measured, scale * predicted, resolution)

    plain = peak_with(1.0)
    if plain.width <= _WIDE_PEAK * resolution:
        return 1.0
    significances = np.array([peak_with(scale).significance for scale in _TRIAL_SCALES])
    is_better = significances.max() > plain.significance + SIGNIFICANT
    return float(_TRIAL_SCALES[significances.argmax()]) if is_better else 1.0
