"""The covariance of the hit errors of planes that a parallel beam crosses at related positions.

A part of a hit's error is a periodic function of the true position. The true in-pixel positions are
uniform, so the distribution of the measured ones gives that function, as in an η correction. If c
are its Fourier coefficients, and the tracks move by δ pitches from one plane to another, then the
errors have the covariance Σ_k 2 Re(c_k c'_k* ⟨exp(2πi k δ)⟩).
"""

from __future__ import annotations

import numpy as np

from hepposition.common.ragged import Array
from hepposition.testbeam.correlated_pixels import SPREAD_FOR_ALIGNMENT
from hepposition.testbeam.tracking.error_model import ErrorModel
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks

# This many tracks give the mean and the rms of their steps between the planes well enough.
_ENOUGH_TRACKS = 2000
# This many hits give the periodic error to 0.2 % of the pitch.
_ENOUGH_HITS = 20_000
# With fewer hits, the noise of the in-pixel distribution looks like an error of 2 % of the pitch.
_FEWEST_HITS = 200
# These harmonics hold 90 % of the variance even of the saw tooth of one-pixel clusters.
_HARMONICS = np.arange(1, 7)
# The in-pixel positions are uniform if the beam's rms is at least this many pitches.
_NARROWEST_BEAM = 0.5
# Hard scatters and the beam's halo would hide how parallel the other tracks are. So this share of
# the tracks with the largest χ² is left out, and so is that with the largest slopes.
_OUTLYING_SHARE = 0.02
# A smaller correlation changes no resolution by more than about 2 %.
_LEAST_CORRELATION = 0.03


def shared_errors(model: ErrorModel, position: Array) -> Array | None:
    """Return the covariance of different planes' errors in µm², from `TrackHits.position`.

    Both of its indices are 2 · station + axis. It is None if no correlation matters.
    """
    layout = model.layout
    sample = position[:: len(position) // _ENOUGH_TRACKS + 1]
    if len(sample) < _FEWEST_HITS:
        return None
    crossings = (_crossings(model, sample) / layout.pitch).reshape(-1, layout.pitch.size)
    if len(crossings) < _FEWEST_HITS:
        return None
    mean = crossings.mean(axis=0)
    covariance = np.cov(crossings.T)
    variance = np.diag(covariance)
    # The sign is negative for two planes that are mirrored against each other.
    sign = np.sign(covariance)
    step_variance = variance[:, None] + variance - 2 * abs(covariance)
    is_used = layout.measures.ravel() & (variance > _NARROWEST_BEAM**2)
    is_parallel = (step_variance < SPREAD_FOR_ALIGNMENT**2) & np.outer(is_used, is_used)
    np.fill_diagonal(is_parallel, False)
    if not is_parallel.any():
        return None

    hits = (position[:_ENOUGH_HITS] / layout.pitch).reshape(-1, layout.pitch.size)
    coefficients = np.array([_periodic_error(each) for each in hits.T])
    coefficients *= layout.pitch.reshape(-1, 1)
    one, other = np.nonzero(is_parallel)
    step = (mean[one] - sign[one, other] * mean[other])[:, None]
    frequency = 2 * np.pi * _HARMONICS
    coherence = np.exp(1j * frequency * step - frequency**2 * step_variance[one, other, None] / 2)
    partner = np.where(sign[one, other, None] > 0, coefficients[other].conj(), coefficients[other])
    shared = np.zeros_like(covariance)
    shared[one, other] = 2 * (coefficients[one] * partner * coherence).real.sum(axis=1)
    return shared if correlated_stations(model, shared).size else None


def correlated_stations(model: ErrorModel, shared: Array) -> Array:
    """Return the stations whose errors have a correlation that matters, from `shared_errors`."""
    rms = model.hit_scale.ravel()
    matters = abs(shared) > _LEAST_CORRELATION * np.outer(rms, rms)
    return np.unique(np.flatnonzero(matters.any(axis=1)) // 2)


def _crossings(model: ErrorModel, position: Array) -> Array:
    """Return `[track, station, axis]`: the ordinary tracks' best local positions, in µm."""
    hit_variance = model.hit_scale**2
    hits = TrackHits(position, np.broadcast_to(hit_variance, position.shape))
    fit = fit_tracks(model.layout, model.kink_variances, hits, robust=False)
    # A prediction leaves out the plane's own hit, which is added here by its weight.
    weight = model.layout.telescope_axes * fit.variance / (fit.variance + hit_variance)
    crossings = fit.predicted + np.nan_to_num(weight * (position - fit.predicted))
    is_ordinary = np.isfinite(crossings).all(axis=(1, 2))
    slopes = fit.line[:, 2:]
    steepness = np.linalg.norm(slopes - np.median(slopes, axis=0), axis=1)
    for measure in (fit.chi2, steepness):
        is_ordinary &= measure <= np.quantile(measure, 1 - _OUTLYING_SHARE)
    return np.asarray(crossings[is_ordinary])


def _periodic_error(hits: Array) -> Array:
    """Return the Fourier coefficients of a plane's error, from its hits. Both are in pitches."""
    measured = np.sort(hits[np.isfinite(hits)] % 1)
    if len(measured) < _FEWEST_HITS:
        return np.zeros(len(_HARMONICS), complex)
    # The true positions are uniform, in the same order, and have the same mean.
    true = np.arange(len(measured)) / len(measured)
    true += measured.mean() - true.mean()
    waves = np.exp(-2j * np.pi * np.outer(_HARMONICS, true))
    return np.asarray(waves @ (measured - true) / len(measured))
