"""The telescope's resolutions and pointing as results quote them, and the checks of that fit."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.material import HIGHLAND_ACCURACY
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.tracking import findings as kinds
from hepposition.testbeam.tracking import moments
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.layout import TelescopeLayout, inner_nodes
from hepposition.testbeam.tracking.materials import MaterialShares
from hepposition.testbeam.tracking.resolutions import ResolutionFit, kinks_of

# A value that is uncertain by more than this share of itself is no measurement.
UNDETERMINED = 0.4
# An outermost plane is quoted by itself if it is known to this share, or differs from the inner
# ones by so many standard deviations.
_WELL_KNOWN, _DIFFERS = 0.1, 2.0
# Air matters from this share of the material within the telescope on.
_AIR_MATTERS = 0.1
# Highland's formula leaves out tails and radiation, so only twice its accuracy is "far".
_FAR = 2 * HIGHLAND_ACCURACY
# From this χ² over the expected one, the model does not describe the residuals.
_POOR_FIT = 8.0
# A given resolution is contradicted by this share and so many standard deviations.
_CONTRADICTED, _SIGNIFICANT = 0.1, 3.0


class QuotedResolution(NamedTuple):
    """A resolution in µm, or None if it is not determined, and how it was found."""

    estimate: Estimate | None
    method: str | None


def if_determined(estimate: Estimate) -> Estimate | None:
    """Return the estimate, unless it is too uncertain to be one."""
    return estimate if estimate.uncertainty <= UNDETERMINED * estimate.value else None


def telescope_resolutions(fit: ResolutionFit) -> dict[tuple[int, int], QuotedResolution]:
    """Return the resolution of each station and axis of the telescope.

    An outermost plane's error looks like a kink in its neighbour. Where that leaves it open, it is
    quoted as that of like inner planes, with all that is open as its systematic uncertainty.
    """
    layout, assumptions, quoted = fit.error_model.layout, fit.assumptions, {}
    rows = [(s, a) for s, a in np.argwhere(layout.measures & (layout.layer >= 0)[:, None]).tolist()]
    free = {row: fit.resolution(*row) for row in rows}
    for row in rows:
        group = next((group for group in assumptions.alike if row in group), [])
        inner = [free[s, a] for s, a in group if layout.layer[s] not in (0, layout.layer.max())]
        own, method = free[row], "equal planes" if group in assumptions.equal else "tracks"
        if np.isfinite(known := assumptions.known[row]):
            own, method = Estimate(float(known), 0.0, 0.0), "set-up"
        elif layout.layer[row[0]] in (0, layout.layer.max()) and inner and method == "tracks":
            like = Estimate(*np.mean(inner, axis=0).tolist())
            alike = abs(own.value - like.value) < _DIFFERS * own.uncertainty
            if alike and own.uncertainty > _WELL_KNOWN * own.value and if_determined(like):
                open_ = min(math.hypot(own.uncertainty, own.value - like.value), like.value)
                quoted[row] = QuotedResolution(like._replace(systematic=open_), "inner planes")
                continue
        quoted[row] = (
            QuotedResolution(own, method) if if_determined(own) else QuotedResolution(None, None)
        )
    return quoted


def pointing_uncertainty(
    fit: ResolutionFit, stations: Array, station: int, axis: int
) -> tuple[float, float]:
    """Return the relative statistical and systematic uncertainty of the pointing at a station.

    It is that of tracks through these `stations`.
    """
    error_model, layout = fit.error_model, fit.error_model.layout
    measures = layout.measures.copy()
    measures[station, axis] = True
    layout, own = layout._replace(measures=measures), np.arange(len(stations)) == station
    weights = moments.weight_matrix(
        layout, kinks_of(error_model), error_model.hit_scale**2, stations | own
    )
    coefficients = moments.unbiased_residual(layout, weights, station, axis)
    levers, others = error_model.levers(coefficients), coefficients * ~own[:, None]
    found = fit.variations.estimate(
        lambda values: error_model.distribution(others, levers, values).reduced_rms()
    )
    return found.error / (found.value or 1), found.systematic / (found.value or 1)


def scattering_scale(fit: ResolutionFit, angle: Estimate) -> Estimate | None:
    """Return the measured over Highland's angle; None if either is missing."""
    expected = fit.assumptions.highland
    if not expected or fit.assumptions.takes_highland:
        return None
    return Estimate(*(each / expected for each in angle))


def check_fit(setup: Setup, fit: ResolutionFit, scale: Estimate | None) -> Iterator[Finding]:
    """Report what the fit assumes, and where it contradicts the set-up or the data."""
    layout, assumptions, materials = (
        fit.error_model.layout,
        fit.assumptions,
        fit.error_model.materials,
    )
    equal = sorted(
        {int(layout.plane[station]) for group in assumptions.equal for station, _ in group}
    )
    taken = [f"the planes {equal} have equal resolutions"] * bool(equal)
    taken += ["the scattering is Highland's"] * assumptions.takes_highland
    if taken:
        text = (
            f"So few planes cannot tell each resolution from the scattering. It is assumed that "
            f"{' and that '.join(taken)}. Give resolution_x and resolution_y where they are known."
        )
        yield kinds.RESOLUTION_ASSUMPTION(
            text, equal_planes=equal, highland=assumptions.takes_highland
        )
    yield from check_air(setup, layout, materials)
    if scale and abs(scale.value - 1) > _FAR + 2 * scale.uncertainty:
        text = (
            f"The tracks scatter {scale.value:.2f} ± {scale.uncertainty:.2f} times as much as the "
            "set-up expects. The measured scattering is used. Check beam.momentum, the planes' "
            "material and their z."
        )
        yield kinds.SCATTERING_UNEXPECTED(text, scale=scale.value, uncertainty=scale.uncertainty)
    if (chi2_ratio := fit.variations.chi2_ratio) > _POOR_FIT:
        text = (
            "Independent hit errors and scattering do not describe the residuals: the χ² is "
            f"{chi2_ratio:.0f} times the expected one. The systematic uncertainties are widened "
            "for it. Check the material, and look for misalignment or planes that move."
        )
        yield kinds.RESOLUTION_FIT_POOR(text, chi2_ratio=chi2_ratio)
    yield from _check_given(setup, fit)


def explain_missing_angle(fit: ResolutionFit) -> Iterator[Finding]:
    """Report why no scattering angle is quoted, unless the fit has assumed Highland's."""
    if not fit.assumptions.takes_highland:
        angle = fit.angle()
        text = (
            f"The scattering angle is not determined, and is left out: the fit gives "
            f"{1e3 * angle.value:.2g} ± {1e3 * angle.uncertainty:.2g} mrad. The resolutions' "
            "uncertainties allow for that."
        )
        value, uncertainty = np.degrees([angle.value, angle.uncertainty])
        yield kinds.SCATTERING_UNDETERMINED(text, angle=value, uncertainty=uncertainty)


def check_air(
    setup: Setup, layout: TelescopeLayout, materials: MaterialShares
) -> Iterator[Finding]:
    """Report air that is switched off, but would matter."""
    air = float(materials.groups[0][inner_nodes(layout)].sum())
    if not setup.telescope.air and air > _AIR_MATTERS:
        text = (
            f"telescope.air is off, but air would add {air:.0%} to the material between the "
            "planes. Unless they stand in vacuum, set telescope.air = true: without it the "
            "resolutions come out too small."
        )
        yield kinds.AIR_LEFT_OUT(text, share=air)


def _check_given(setup: Setup, fit: ResolutionFit) -> Iterator[Finding]:
    """Report the given resolutions that a fit without them contradicts."""
    layout, known = fit.error_model.layout, fit.assumptions.known
    if np.isnan(known).all():
        return
    free = dataclasses.replace(fit, priors=[prior for prior in fit.priors if not prior.is_given])
    for station, axis in np.argwhere(np.isfinite(known)).tolist():
        given, found, plane = (
            known[station, axis],
            free.resolution(station, axis),
            int(layout.plane[station]),
        )
        if abs(found.value - given) > max(_CONTRADICTED * given, _SIGNIFICANT * found.uncertainty):
            text = (
                f"The set-up gives {plane_label(setup, plane)} a resolution_{DIRECTIONS[axis]} of "
                f"{given:.3g} µm, but the tracks show {found.value:.2f} ± {found.uncertainty:.2f} "
                "µm. The given one is used. Remove the key to have it measured."
            )
            yield kinds.GIVEN_RESOLUTION_CONTRADICTED(
                text, plane=plane, given=given, measured=found.value
            )
