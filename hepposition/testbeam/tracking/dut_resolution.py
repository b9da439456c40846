"""The resolution of a device under test, from its residuals to our own tracks."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.testbeam.tracking import moments
from hepposition.testbeam.tracking.deconvolution import deconvolved
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.error_model import (
    ErrorModel,
)
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks
from hepposition.testbeam.tracking.resolutions import (
    MIN_TRACKS,
    ResolutionFit,
    kinks_of,
    patterns_of,
)


class PlainResiduals(NamedTuple):
    """A device under test's residuals to tracks whose pointing error the fit describes.

    Attributes
    ----------
    tracks
        The indices of those tracks: the ones through the commonest set of planes.
    residuals
        `[track]`, in µm.
    coefficients
        `[station, axis]`: the residual as a sum of hits.
    """

    tracks: Array
    residuals: Array
    coefficients: Array


def plain_residuals(
    error_model: ErrorModel, position: Array, station: int
) -> dict[int, PlainResiduals]:
    """Return a station's residuals to a fit with fixed weights, by the axes that it predicts."""
    layout, kinks, variance = error_model.layout, kinks_of(error_model), error_model.hit_scale**2
    tracks = np.flatnonzero(np.isfinite(position[:, station]).any(axis=1))
    if len(tracks) < MIN_TRACKS:
        return {}
    hits = TrackHits(position, np.broadcast_to(variance, position.shape))
    stations, chosen = patterns_of(layout, position[tracks, :, :1])[0]
    own = hits.of(tracks[chosen])
    residuals = (
        own.position[:, station]
        - fit_tracks(layout, kinks, own, robust=False).predicted[:, station]
    )
    weights = moments.weight_matrix(
        layout, kinks, variance, stations | (np.arange(len(stations)) == station)
    )
    found = {}
    for axis in np.flatnonzero(layout.measures[station]).tolist():
        coefficients = moments.unbiased_residual(layout, weights, station, axis)
        if moments.cancels_lines(layout, coefficients):
            found[axis] = PlainResiduals(tracks[chosen], residuals[:, axis], coefficients)
    return found


def resolution_beside(
    fit: ResolutionFit, station: int, axis: int, plain: PlainResiduals
) -> Estimate:
    """Return the reduced rms in µm of a DUT's own error, with the pointing removed."""
    error_model, others = fit.error_model, plain.coefficients.copy()
    others[station] = 0
    terms = error_model.terms(others, error_model.levers(plain.coefficients))
    design = partial(terms.design, parameters=error_model.count)
    return deconvolved(
        plain.residuals, error_model.layout.pitch[station, axis], fit.variations, design
    )
