"""What the resolution fit assumes, and where it contradicts the set-up or the data."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping

import numpy as np

from hepposition.detector import Setup
from hepposition.detector.material import HIGHLAND_ACCURACY
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.tracking import findings as kinds
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.layout import TelescopeLayout, axes_where, inner_nodes
from hepposition.testbeam.tracking.materials import MaterialShares
from hepposition.testbeam.tracking.resolutions import ResolutionFit

# Air matters from this share of the material within the telescope on.
_AIR_MATTERS = 0.1
# Highland's formula leaves out tails and radiation, so only twice its accuracy is unexpected.
_UNEXPECTED_SCATTERING = 2 * HIGHLAND_ACCURACY
# From this ratio of the χ² to the expected one, the model does not describe the residuals.
_POOR_FIT = 8.0
# A given resolution is contradicted if it is off by this share and this many standard deviations.
_CONTRADICTING_SHARE = 0.1
_SIGNIFICANT = 3.0


def check_fit(setup: Setup, fit: ResolutionFit, scale: Estimate | None) -> Iterator[Finding]:
    """Run all checks of the fit. `scale` is its `scattering_scale`."""
    yield from _report_assumptions(fit)
    yield from check_air(setup, fit.error_model.layout, fit.error_model.materials)
    yield from _report_walls(setup, fit)
    if scale and abs(scale.value - 1) > _UNEXPECTED_SCATTERING + 2 * scale.uncertainty:
        text = (
            f"The tracks scatter {scale.value:.2f} ± {scale.uncertainty:.2f} times as much as the "
            "set-up expects. The measured scattering is used. Check beam.momentum, the planes' "
            "material and their z."
        )
        yield kinds.SCATTERING_UNEXPECTED(text, scale=scale.value, uncertainty=scale.uncertainty)
    if (chi2_ratio := fit.variations.chi2_ratio) > _POOR_FIT:
        advice = "Check the material, and look for misalignment or planes that move."
        if fit.error_model.shared_errors is not None:
            advice = "The likely cause is the parallel beam, which correlates the hit errors."
        text = (
            "Independent hit errors and scattering do not describe the residuals: the χ² is "
            f"{chi2_ratio:.0f} times the expected one, and the systematic uncertainties are "
            f"widened for it. {advice}"
        )
        yield kinds.RESOLUTION_FIT_POOR(text, chi2_ratio=chi2_ratio)
    yield from _check_given_resolutions(setup, fit)


def explain_missing_angle(fit: ResolutionFit) -> Iterator[Finding]:
    """Report why no scattering angle is quoted, unless the fit has assumed Highland's."""
    if not fit.assumptions.takes_highland:
        angle = fit.angle()
        text = (
            f"The scattering angle is not determined, and is left out: the fit gives "
            f"{1e3 * angle.value:.2g} ± {1e3 * angle.uncertainty:.2g} mrad. The resolutions' "
            "uncertainties allow for that."
        )
        yield kinds.SCATTERING_UNDETERMINED(
            text, angle=np.degrees(angle.value), uncertainty=np.degrees(angle.uncertainty)
        )


def report_upper_limits(setup: Setup, plane: int, limits: Mapping[int, float]) -> Iterator[Finding]:
    """Report the upper `limits` of a plane's resolutions, in µm by axis, in one finding.

    A limit is left out if the pitch alone gives a lower one.
    """
    pitch = setup.sensor_of(plane).pitch
    useful = {
        DIRECTIONS[axis]: limit
        for axis, limit in limits.items()
        if limit < pitch[axis] / math.sqrt(12)
    }
    if useful:
        bounds = " and ".join(f"{limit:.2g} µm in {name}" for name, limit in useful.items())
        text = (
            f"The resolution of {plane_label(setup, plane)} is too small against the tracks' own "
            f"error to be measured. It is below {bounds}, with a confidence of about 95 %."
        )
        figures = {f"limit_{name}": limit for name, limit in useful.items()}
        yield kinds.RESOLUTION_UPPER_LIMIT(text, plane=plane, **figures)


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


def _report_walls(setup: Setup, fit: ResolutionFit) -> Iterator[Finding]:
    """Report the material that the set-up lacks, at the device under test that has most of it."""
    if not fit.has_walls:
        return
    model = fit.error_model
    walls = model.walls
    variances = fit.solution.parameters[model.wall_parameters]
    station = int(np.bincount(walls.station, variances).argmax())
    plane = int(model.layout.plane[station])
    distance = float(np.average((walls.s - model.layout.s[station]) ** 2, weights=variances) ** 0.5)
    angle = model.angle * float(np.sqrt(variances.sum()))
    amount = f"{1e3 * angle:.2g} mrad of scattering"
    figures = {"angle": np.degrees(angle), "distance": distance}
    if fit.assumptions.highland and model.materials.total:
        material = model.materials.total * (angle / fit.assumptions.highland) ** 2
        amount += f", or {100 * material:.2g} % of a radiation length,"
        figures["material"] = material
    text = (
        f"The set-up lacks material around {plane_label(setup, plane)}. The best fit adds "
        f"{amount} at an rms distance of {distance / 1e3:.0f} mm from it. More material nearer to "
        "it, or less further away, may fit as well, and the uncertainties allow for that. Add "
        'each wall or window as a plane with role = "passive", its z and its material, and check '
        f"planes.{plane}.material."
    )
    yield kinds.MATERIAL_MISSING(text, plane=plane, **figures)


def _report_assumptions(fit: ResolutionFit) -> Iterator[Finding]:
    """Report what is assumed because the telescope has few planes."""
    plane_of = fit.error_model.layout.plane
    equal = sorted({int(plane_of[at.station]) for group in fit.assumptions.equal for at in group})
    takes_highland = fit.assumptions.takes_highland
    assumed = []
    if equal:
        assumed.append(f"the planes {equal} have equal resolutions")
    if takes_highland:
        assumed.append("the scattering is Highland's")
    if assumed:
        text = (
            "So few planes cannot tell each resolution from the scattering. It is assumed that "
            f"{' and that '.join(assumed)}. Give resolution_x and resolution_y where they are "
            "known."
        )
        yield kinds.RESOLUTION_ASSUMPTION(text, equal_planes=equal, highland=takes_highland)


def _check_given_resolutions(setup: Setup, fit: ResolutionFit) -> Iterator[Finding]:
    """Report the given resolutions that a fit without them contradicts."""
    other_priors = [prior for prior in fit.priors if not prior.is_given]
    free_fit = dataclasses.replace(fit, priors=other_priors)
    for station, axis in axes_where(np.isfinite(fit.assumptions.given)):
        given = fit.assumptions.given[station, axis]
        measured = free_fit.resolution(station, axis)
        tolerance = max(_CONTRADICTING_SHARE * given, _SIGNIFICANT * measured.uncertainty)
        if abs(measured.value - given) > tolerance:
            plane = int(fit.error_model.layout.plane[station])
            text = (
                f"The set-up gives {plane_label(setup, plane)} a resolution_{DIRECTIONS[axis]} of "
                f"{given:.3g} µm, but the tracks show {measured.value:.2f} ± "
                f"{measured.uncertainty:.2f} µm. The given one is used. Remove the key to have it "
                "measured."
            )
            yield kinds.GIVEN_RESOLUTION_CONTRADICTED(
                text, plane=plane, given=given, measured=measured.value
            )
