"""The resolution of a device under test (DUT), from its residuals to our own tracks."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.deconvolution import without_pointing
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.error_model import ErrorModel
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks
from hepposition.testbeam.tracking.residuals import is_residual, unbiased_residual, weight_matrix
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS, ResolutionFit, patterns_of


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


def plain_residuals(model: ErrorModel, position: Array, station: int) -> dict[int, PlainResiduals]:
    """Return a DUT's residuals for each axis that the tracks predict, from `TrackHits.position`."""
    layout = model.layout
    matched = np.flatnonzero(np.isfinite(position[:, station]).any(axis=1))
    if len(matched) < MIN_TRACKS:
        return {}
    pattern = patterns_of(layout, position[matched, :, :1])[0]
    tracks = matched[pattern.tracks]
    hits = TrackHits(position, np.broadcast_to(model.hit_scale**2, position.shape)).of(tracks)
    fit = fit_tracks(layout, model.kink_variances, hits, robust=False)
    residuals = hits.position[:, station] - fit.predicted[:, station]

    is_dut = np.arange(len(layout.plane)) == station
    weights = weight_matrix(model, layout, pattern.stations | is_dut)
    by_axis = {}
    for axis in np.flatnonzero(layout.measures[station]).tolist():
        coefficients = unbiased_residual(layout, weights, station, axis)
        if is_residual(layout, coefficients):
            by_axis[axis] = PlainResiduals(tracks, residuals[:, axis], coefficients)
    return by_axis


def resolution_beside(
    fit: ResolutionFit, station: int, axis: int, plain: PlainResiduals
) -> Estimate:
    """Return the reduced rms in µm of a DUT's own error, with the pointing error removed."""
    model = fit.error_model
    # The pointing error is all of the residual except the DUT's own hit.
    telescope_hits = plain.coefficients.copy()
    telescope_hits[station] = 0
    pointing = model.terms(telescope_hits, model.levers(plain.coefficients))
    design = partial(pointing.design, parameters=model.parameter_count)
    pitch = model.layout.pitch[station, axis]
    return without_pointing(plain.residuals, pitch, fit.variations, design)
