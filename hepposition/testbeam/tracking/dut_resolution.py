"""The resolution of a device under test (DUT), from its residuals to our own tracks."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.deconvolution import without_pointing
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.error_model import ErrorModel
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks
from hepposition.testbeam.tracking.moments import WrongMatches, width_about_median
from hepposition.testbeam.tracking.residuals import is_residual, unbiased_residual, weight_matrix
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS, ResolutionFit, patterns_of

# The weights of the upstream arm that are tried if the set-up lacks material.
_ARM_WEIGHTS = np.linspace(0, 1, 11)


class PlainResiduals(NamedTuple):
    """A DUT's residuals to tracks that are all fitted with the same weights.

    Each is then the same sum of hits, so the error model gives its pointing error exactly.

    Attributes
    ----------
    tracks
        The indices of the tracks with the commonest hit pattern.
    residuals
        `[track]`, in µm.
    coefficients
        `[station, axis]`: the residual as a sum of hits.
    """

    tracks: Array
    residuals: Array
    coefficients: Array


def plain_residuals(fit: ResolutionFit, position: Array, station: int) -> dict[int, PlainResiduals]:
    """Return a DUT's residuals for each axis that the tracks predict, from `TrackHits.position`."""
    model = fit.error_model
    layout = model.layout
    matched = np.flatnonzero(np.isfinite(position[:, station]).any(axis=1))
    if len(matched) < MIN_TRACKS:
        return {}
    pattern = patterns_of(layout, position[matched, :, :1])[0]
    tracks = matched[pattern.tracks]
    hits = TrackHits(position, np.broadcast_to(model.hit_scale**2, position.shape)).of(tracks)

    def residuals_to(stations: Array) -> dict[int, PlainResiduals]:
        return _residuals_to(model, tracks, hits, stations & pattern.stations, station)

    by_axis = residuals_to(layout.in_telescope)
    if fit.has_walls:
        upstream = residuals_to(layout.s < layout.s[station])
        downstream = residuals_to(layout.s > layout.s[station])
        for axis in by_axis.keys() & upstream.keys() & downstream.keys():
            choices = [by_axis[axis], *_weighted_means(upstream[axis], downstream[axis])]
            by_axis[axis] = min(choices, key=partial(_variance_uncertainty, fit, station))
    return by_axis


def _weighted_means(upstream: PlainResiduals, downstream: PlainResiduals) -> list[PlainResiduals]:
    """Return weighted means of the residuals to the telescope's two arms.

    The error of their plain mean is half of that of their difference, which the tracks measure.
    So it does not depend on where the material lies, whereas that of the best track fit does.
    """
    return [
        PlainResiduals(
            upstream.tracks,
            weight * upstream.residuals + (1 - weight) * downstream.residuals,
            weight * upstream.coefficients + (1 - weight) * downstream.coefficients,
        )
        for weight in _ARM_WEIGHTS
    ]


def _variance_uncertainty(fit: ResolutionFit, station: int, plain: PlainResiduals) -> float:
    """Return roughly the uncertainty in µm² of the DUT's variance that these residuals give."""
    model = fit.error_model
    width = width_about_median(plain.residuals)
    terms = model.terms(plain.coefficients, model.levers(plain.coefficients), without=station)
    # At t = 1 / width, the logarithm is about −variance · t² / 2.
    to_variance = -2 * width**2 * terms.design(np.array([1 / width]), model.parameter_count)[0]
    pointing = fit.variations.estimate(lambda values: values @ to_variance)
    return math.hypot(pointing.uncertainty, width**2 * math.sqrt(2 / len(plain.residuals)))


def _residuals_to(
    model: ErrorModel, tracks: Array, hits: TrackHits, stations: Array, station: int
) -> dict[int, PlainResiduals]:
    """Return the residuals at `station` to the fit of these `tracks`' hits in the `stations`."""
    layout = model.layout
    if stations.sum() < 2:
        return {}
    fit = fit_tracks(layout, model.kink_variances, hits, in_fit=stations, robust=False)
    residuals = hits.position[:, station] - fit.predicted[:, station]

    is_dut = np.arange(len(layout.plane)) == station
    weights = weight_matrix(model, layout, stations | is_dut)
    by_axis = {}
    for axis in np.flatnonzero(layout.measures[station]).tolist():
        coefficients = unbiased_residual(layout, weights, station, axis)
        if is_residual(layout, coefficients):
            by_axis[axis] = PlainResiduals(tracks, residuals[:, axis], coefficients)
    return by_axis


def resolution_beside(
    fit: ResolutionFit, station: int, axis: int, plain: PlainResiduals, wrong: WrongMatches | None
) -> Estimate:
    """Return the reduced rms in µm of a DUT's own error, with the pointing error removed."""
    model = fit.error_model
    # The pointing error is all of the residual except the DUT's own hit.
    pointing = model.terms(plain.coefficients, model.levers(plain.coefficients), without=station)
    design = partial(pointing.design, parameters=model.parameter_count)
    pitch = model.layout.pitch[station, axis]
    return without_pointing(plain.residuals, pitch, fit.variations, design, wrong)
