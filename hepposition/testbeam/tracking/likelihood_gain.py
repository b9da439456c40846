"""Measure the responses of the likelihood fit, and what that fit gains over least squares.

Half of the sample's tracks give the responses, and the other half test them. Let r be a hit minus
its unbiased least-squares prediction, and δ the likelihood fit's correction to that prediction. The
hit's own error is independent of δ. So the share β = ⟨r δ⟩ / ⟨δ²⟩ of the correction is the best
one, and it lowers the variance of the pointing error by β² ⟨δ²⟩. With exact responses β is 1.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector.setup import plane_label, with_role
from hepposition.findings import Finding
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.tracking import findings as kinds
from hepposition.testbeam.tracking.batches import PRIOR
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks
from hepposition.testbeam.tracking.layout import TelescopeLayout, axes_where
from hepposition.testbeam.tracking.likelihood import LikelihoodFit, beam_directions, unbiased_fits
from hepposition.testbeam.tracking.model import FittedTracks, TrackModel
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS
from hepposition.testbeam.tracking.responses import (
    HitResiduals,
    HitResponses,
    groups_of_hits,
    measure_responses,
    pixel_positions,
)
from hepposition.testbeam.tracking.validity import check_independence, independent_directions
from hepposition.testbeam.widths import RMS_CUT

# So many tracks, in both halves together, give the gain to about 0.3 % of the pointing resolution.
_ENOUGH_TRACKS = 30_000
# The likelihood fit is used in a direction if β is so many standard deviations above 0.
_SIGNIFICANCE = 4.0
# A prediction with this many times the median variance has lost the planes next to it.
_UNUSUAL_VARIANCE = 9.0
# The telescope's planes together measure β. It is taken to hold at any one plane within this much.
_SHRINKAGE_SYSTEMATIC = 0.1
# The fit's own variances are rescaled by at most this factor, either way. A larger change would
# rest on the small difference of two large variances.
_LARGEST_RESCALING = 1.5


class _Shrinkage(NamedTuple):
    """`[direction]`: the share of the correction to apply, and its statistical uncertainty."""

    value: Array
    error: Array


def with_likelihood_fit(model: TrackModel, clusters: Flat, tracks: FittedTracks) -> TrackModel:
    """Return the model with its likelihood fit, measured on these least-squares tracks."""
    return dataclasses.replace(model, likelihood=_measured_fit(model, clusters, tracks))


def _measured_fit(model: TrackModel, clusters: Flat, tracks: FittedTracks) -> LikelihoodFit:
    layout = model.layout
    unused = LikelihoodFit.unused(len(layout.plane))
    is_parallel = not independent_directions(model).all()
    if is_parallel or any(check_independence(model, tracks.hits.position)):
        return dataclasses.replace(unused, is_testable=False)
    regular = np.flatnonzero(tracks.fit.outliers == 0)
    if len(regular) < 2 * MIN_TRACKS:
        return unused
    regular = regular[:: len(regular) // _ENOUGH_TRACKS + 1]
    groups = groups_of_hits(clusters, model.setup, tracks.candidates.clusters)
    responses = _responses(model, clusters, tracks, groups, regular[::2])

    held_out = regular[1::2]
    hits = tracks.hits.of(held_out)
    plain = fit_tracks(layout, model.kinks, hits)
    found = unbiased_fits(layout, model.kinks, hits, responses, groups[held_out])
    is_usual = plain.variance <= _UNUSUAL_VARIANCE * np.median(plain.variance, axis=0)
    # Where too few planes measure a direction, a prediction has only the line's prior.
    is_usual &= plain.variance < (PRIOR / 10) ** 2
    correction = np.where(is_usual, found.predicted - plain.predicted, 0)
    residual = hits.position - plain.predicted
    shrinkage = _shrinkage(layout, residual, plain.variance + hits.variance, correction)

    direction = beam_directions(layout)
    share = shrinkage.value[direction]
    share_error = np.hypot(shrinkage.error, _SHRINKAGE_SYSTEMATIC)[direction]
    stated = plain.variance + share * (found.variance - plain.variance)
    predicted = plain.predicted + share * correction
    scale = np.where(share > 0, _variance_scale(model, hits, predicted, stated, is_usual), 1.0)
    # ⟨δ²⟩ is taken in units of the variance that the likelihood fit leaves.
    squared_correction = _ratio_of_sums(correction**2, scale * stated, is_usual)
    ratio = 1 / (1 + share**2 * squared_correction)
    ratio_error = 2 * share * share_error * squared_correction * ratio
    return LikelihoodFit(responses, shrinkage.value, scale, ratio, ratio_error)


def _variance_scale(
    model: TrackModel, hits: TrackHits, predicted: Array, stated: Array, is_usual: Array
) -> Array:
    """Return `[station, axis]`: the factor that makes the `stated` variances right on average.

    The error model gives the pointing variance of a fit with one weight for each plane, from which
    a DUT's resolution is deconvolved too. The best prediction has that variance less the mean
    square of the difference between the two. So residual, pointing and resolution stay consistent.
    """
    variance = np.broadcast_to(model.error_model.hit_scale**2, hits.position.shape)
    fixed = fit_tracks(model.layout, model.kinks, hits._replace(variance=variance), robust=False)
    squares = (predicted - fixed.predicted) ** 2
    # The error model's widths are reduced rms values, which leave out the far tails.
    in_core = is_usual & (squares < RMS_CUT**2 * fixed.variance)
    scale = _ratio_of_sums(fixed.variance - squares, stated, in_core)
    scale = scale.clip(1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
    return np.asarray(np.where(in_core.any(axis=0), scale, 1.0))


def _ratio_of_sums(numerator: Array, denominator: Array, chosen: Array) -> Array:
    """Return `[station, axis]`: the ratio of two sums over the chosen tracks, or 0 without any."""
    below = denominator.sum(axis=0, where=chosen)
    return np.asarray(numerator.sum(axis=0, where=chosen) / np.where(below > 0, below, np.inf))


def _responses(
    model: TrackModel, clusters: Flat, tracks: FittedTracks, groups: Array, chosen: Array
) -> HitResponses:
    """Return the responses `[station, axis, group]` that the `chosen` tracks show."""
    layout = model.layout
    index = tracks.candidates.clusters
    pixels = [pixel_positions(clusters, model.setup, axis) for axis in range(2)]
    responses = HitResponses.gaussian(len(layout.plane))
    for station, axis in axes_where(layout.telescope_axes):
        with_hit = chosen[index[chosen, station] >= 0]
        cells = with_hit, station, axis
        hits = HitResiduals(
            residual=tracks.fit.predicted[cells] - tracks.hits.position[cells],
            track_variance=tracks.fit.variance[cells],
            hit_variance=tracks.hits.variance[cells],
            pixel=pixels[axis][index[with_hit, station]],
            group=groups[cells],
        )
        own = HitResponses(*(column[station, axis] for column in responses))
        measure_responses(hits, layout.pitch[station, axis], own)
    return responses


def _shrinkage(
    layout: TelescopeLayout, residual: Array, variance: Array, correction: Array
) -> _Shrinkage:
    """Fit β to the telescope's `[track, station, axis]`. It is 0 where it is not significant."""
    found = _Shrinkage(np.zeros(2), np.zeros(2))
    for direction in range(2):
        rows = layout.telescope_axes & (beam_directions(layout) == direction)
        weighted = (correction / variance)[:, rows]
        # The planes of one track are correlated, so the uncertainty comes from sums by track.
        products = np.nansum(weighted * residual[:, rows], axis=1)
        squares = np.nansum(weighted * correction[:, rows], axis=1)
        if not squares.any():
            continue
        slope = products.sum() / squares.sum()
        error = np.linalg.norm(products - slope * squares) / squares.sum()
        if slope > _SIGNIFICANCE * error:
            found.value[direction] = min(slope, 1.0)
            found.error[direction] = error
    return found


def with_gain_uncertainty(
    pointing: Estimate, likelihood: LikelihoodFit | None, station: int, axis: int
) -> Estimate:
    """Return the pointing resolution in µm with the uncertainties of the likelihood fit.

    `pointing` has the relative uncertainties of least squares. The likelihood fit's variance is
    that of least squares less the gain, so it has the absolute uncertainties of both.
    """
    if likelihood is None:
        return pointing
    ratio = float(likelihood.variance_ratio[station, axis])
    from_gain = pointing.value * float(likelihood.variance_ratio_error[station, axis]) / 2
    systematic = math.hypot(pointing.systematic, from_gain)
    return Estimate(pointing.value, pointing.error / ratio, systematic / ratio)


def report_gain(model: TrackModel) -> Iterator[Finding]:
    """Report what the likelihood fit gains, and where least squares is used in its place."""
    likelihood = model.likelihood
    if likelihood is None:
        return
    layout = model.layout
    unused = [DIRECTIONS[direction] for direction in np.flatnonzero(likelihood.shrinkage == 0)]
    if unused:
        cause = "Held-out residuals show no significant gain from the likelihood fit"
        if not likelihood.is_testable:
            cause = (
                "The beam is so parallel that the planes' errors are correlated. Residuals then "
                "cannot show whether the likelihood fit gains"
            )
        text = f"{cause}, so the tracks are fitted by least squares along {' and '.join(unused)}."
        yield kinds.LIKELIHOOD_FIT_UNUSED(text, directions=unused)
    if not likelihood.shrinkage.any():
        return
    ratio = np.sqrt(likelihood.variance_ratio)
    gain = 1 - ratio
    error = likelihood.variance_ratio_error / (2 * ratio)
    places = {"the telescope's planes on average": layout.telescope_axes}
    for plane in with_role(model.setup, "dut"):
        places[plane_label(model.setup, plane)] = layout.measures & (layout.plane == plane)[:, None]
    parts = []
    for place, measured in places.items():
        along = [
            f"{100 * gain[rows].mean():.2f} ± {100 * error[rows].mean():.2f} % along {name}"
            for direction, name in enumerate(DIRECTIONS)
            if name not in unused
            and (rows := measured & (beam_directions(layout) == direction)).any()
        ]
        if along:
            parts.append(f"in {place} by {' and '.join(along)}")
    text = (
        "The likelihood fit narrows the pointing error of least squares, as held-out residuals "
        f"show: {'; '.join(parts)}."
    )
    by_plane = np.argsort(layout.plane)
    yield kinds.LIKELIHOOD_FIT_GAIN(text, gain=gain[by_plane], gain_error=error[by_plane])
