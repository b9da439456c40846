"""The telescope's resolutions, pointing and scattering as the results quote them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.layout import axes_where
from hepposition.testbeam.tracking.residuals import unbiased_residual, weight_matrix
from hepposition.testbeam.tracking.resolutions import ResolutionFit

# A value that is uncertain by more than this share of itself is no measurement.
UNDETERMINED = 0.4
# An outermost plane is quoted by itself if it is known to this share, or if it differs from the
# inner planes by this many standard deviations.
_WELL_KNOWN = 0.1
_DIFFERENT = 2.0
# An upper limit with a confidence of 95 % lies this many standard deviations above the value.
_UPPER_LIMIT = 1.645
# At the bound, half of the replicas are 0. The limit is then this many times their spread.
_UPPER_LIMIT_AT_BOUND = 2.7


class QuotedResolution(NamedTuple):
    """A resolution in µm, or None if it is not determined, and how it was found.

    One that was fitted, but is too uncertain to be quoted, has an `upper_limit` in µm.
    """

    estimate: Estimate | None
    method: str | None
    upper_limit: float | None = None


def if_determined(estimate: Estimate) -> Estimate | None:
    """Return the estimate, or None if it is too uncertain to be a measurement. 0 is none."""
    return estimate if estimate.uncertainty < UNDETERMINED * estimate.value else None


def telescope_resolutions(fit: ResolutionFit) -> dict[tuple[int, int], QuotedResolution]:
    """Return the resolution of each station and axis of the telescope."""
    layout = fit.error_model.layout
    assumptions = fit.assumptions
    fitted = {at: fit.resolution(*at) for at in axes_where(layout.telescope_axes)}
    quoted: dict[tuple[int, int], QuotedResolution] = {}
    for at, estimate in fitted.items():
        group = next((group for group in assumptions.alike if at in group), [])
        inner = [fitted[member] for member in group if not layout.is_outermost[member.station]]
        if np.isfinite(assumptions.given[at]):
            given = Estimate(float(assumptions.given[at]), 0.0, 0.0)
            quoted[at] = QuotedResolution(given, "set-up")
        elif group in assumptions.equal:
            quoted[at] = quoted_if_determined(estimate, "equal planes")
        elif layout.is_outermost[at.station] and inner:
            quoted[at] = _outermost_resolution(estimate, inner)
        else:
            quoted[at] = quoted_if_determined(estimate, "tracks")
    return quoted


def quoted_if_determined(estimate: Estimate, method: str) -> QuotedResolution:
    """Return the resolution as it is quoted: with its value, or else with an upper limit."""
    if if_determined(estimate) is None:
        margin = math.hypot(
            _UPPER_LIMIT_AT_BOUND * estimate.error, _UPPER_LIMIT * estimate.systematic
        )
        return QuotedResolution(None, None, estimate.value + margin if margin else None)
    return QuotedResolution(estimate, method)


def _outermost_resolution(fitted: Estimate, like_planes: list[Estimate]) -> QuotedResolution:
    """Return the resolution of an outermost plane, whose error looks like a kink in its neighbour.

    If the fit leaves it open, the mean of the like inner planes is quoted. All that the fit leaves
    open is then the systematic uncertainty.
    """
    mean = Estimate(*np.mean(like_planes, axis=0).tolist())
    difference = fitted.value - mean.value
    is_compatible = abs(difference) < _DIFFERENT * fitted.uncertainty
    is_open = fitted.uncertainty > _WELL_KNOWN * fitted.value
    if is_compatible and is_open and if_determined(mean):
        systematic = min(math.hypot(fitted.uncertainty, difference), mean.value)
        return QuotedResolution(mean._replace(systematic=systematic), "inner planes")
    return quoted_if_determined(fitted, "tracks")


def pointing_uncertainty(
    fit: ResolutionFit, stations: Array, station: int, axis: int
) -> tuple[float, float]:
    """Return the relative statistical and systematic uncertainty of the pointing at a station.

    It holds for tracks that have hits in these `stations`.
    """
    model = fit.error_model
    # A passive plane, and a strip sensor along its strips, have a pointing resolution too.
    measures = model.layout.measures.copy()
    measures[station, axis] = True
    layout = model.layout._replace(measures=measures)
    is_target = np.arange(len(stations)) == station
    weights = weight_matrix(model, layout, stations | is_target)
    coefficients = unbiased_residual(layout, weights, station, axis)
    levers = model.levers(coefficients)
    other_hits = np.where(is_target[:, None], 0, coefficients)
    pointing = fit.variations.estimate(
        lambda values: model.distribution(other_hits, levers, values).reduced_rms()
    )
    if not pointing.value:
        # A fit without any error says nothing about the pointing.
        return 1.0, 1.0
    return pointing.error / pointing.value, pointing.systematic / pointing.value


def scattering_scale(fit: ResolutionFit, angle: Estimate) -> Estimate | None:
    """Return the measured angle / Highland's prediction, or None if either is missing."""
    expected = fit.assumptions.highland
    if not expected or fit.assumptions.takes_highland:
        return None
    return Estimate(*(each / expected for each in angle))
