"""What the resolution fit takes from the set-up, and what it must assume if planes are few."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.detector.material import HIGHLAND_ACCURACY, scattering_angle
from hepposition.testbeam.tracking.error_model import (
    CORE_SHAPE,
    HIT_SIZES,
    KINK_SIZES,
    ErrorModel,
    share_within_cut,
)
from hepposition.testbeam.tracking.layout import (
    StationAxis,
    TelescopeLayout,
    axes_where,
    directions_of,
)
from hepposition.testbeam.tracking.least_squares import Prior
from hepposition.testbeam.tracking.materials import MaterialShares

# From this many layers on, the tracks separate each plane's resolution from the scattering.
_ENOUGH_LAYERS = 5
# Planes are alike if their pitches agree within this share, and their angles within these degrees.
_PITCH_TOLERANCE = 0.02
_ANGLE_TOLERANCE = 2.0
# The relative width of a prior that must hold exactly.
_EXACT = 1e-4
# Whatever the set-up says, the variances of like planes may differ by this many times their mean.
_LOOSE = 2.0
# A wall may scatter as much as all of the material that has been found.
_WALL_WIDTH = 1.0
# The in-pixel distributions give the covariance of two planes' errors within about this share.
_SHARED_ACCURACY = 0.4
# The share of each term of a hit that counts in its squared reduced rms.
_WITHIN_CUT = np.where(np.arange(len(HIT_SIZES)) == CORE_SHAPE, 0, share_within_cut(HIT_SIZES))


@dataclass(frozen=True)
class Assumptions:
    """What the resolution fit knows or assumes.

    Attributes
    ----------
    given
        `[station, axis]`: the set-up's resolutions of telescope planes in µm, or NaN.
    alike
        Groups of planes' axes that have the same sensor, read-out and angle.
    equal
        Those groups whose resolutions are assumed to be equal.
    highland
        The total scattering angle by Highland's formula in rad, if the set-up gives it.
    takes_highland
        Whether the fit assumes that angle, because the tracks cannot measure it.
    """

    given: Array
    alike: list[list[StationAxis]]
    equal: list[list[StationAxis]]
    highland: float | None
    takes_highland: bool

    @classmethod
    def of(cls, setup: Setup, layout: TelescopeLayout, materials: MaterialShares) -> Assumptions:
        """Return the fewest assumptions with which this telescope can be fitted."""
        planes = [setup.planes[index] for index in layout.plane]
        given = np.array([(plane.resolution_x, plane.resolution_y) for plane in planes], float)
        given[~layout.telescope_axes] = np.nan
        alike = []
        equal = []
        measures_scattering = False
        for direction in range(2):
            along = layout.telescope_axes & (directions_of(layout) == direction)
            groups = _group_alike(setup, layout, axes_where(along & np.isnan(given)))
            layer_count = len(set(layout.layer[along.any(axis=1)]))
            alike += groups
            if layer_count < _ENOUGH_LAYERS:
                equal += [group for group in groups if len(group) > 1]
            # n layers give n − 2 residuals. Each unknown resolution needs one of them, and the
            # scattering needs one more.
            if layer_count >= _ENOUGH_LAYERS or layer_count - 2 > len(groups):
                measures_scattering = True
        highland = None
        if setup.beam.momentum is not None and materials.total:
            highland = scattering_angle(setup.beam, materials.total)
        return cls(given, alike, equal, highland, highland is not None and not measures_scattering)

    def priors(self, model: ErrorModel, largest_errors: Array, largest_angle: float) -> list[Prior]:
        """Return the priors of all parameters.

        `largest_errors[station, axis]` and `largest_angle` are the rms values that would explain
        the residuals alone. Priors that wide decide only what the data leave open. Moving them
        then shows it as a systematic uncertainty.
        """
        of_hits = self._resolution_priors(model, largest_errors)
        return of_hits + _shared_priors(model) + self._scattering_priors(model, largest_angle)

    def _resolution_priors(self, model: ErrorModel, largest_errors: Array) -> list[Prior]:
        priors = []
        unit_rows = np.eye(model.parameter_count)
        for at in axes_where(model.layout.telescope_axes):
            rows = unit_rows[model.hit_parameters[at]]
            pitch = model.layout.pitch[at]
            priors += hit_priors(rows, model.hit_scale[at], pitch, largest_errors[at])
            variance = self.given[at] ** 2
            if np.isfinite(variance):
                row = _variance_row(model, at)
                priors.append(Prior(row, variance, _EXACT * variance, is_given=True))
        for group in self.alike:
            if group in self.equal:
                priors += agreement_priors(model, group, _EXACT, is_systematic=False)
            else:
                priors += agreement_priors(model, group, _LOOSE, is_systematic=True)
        return priors

    def _scattering_priors(self, model: ErrorModel, largest_angle: float) -> list[Prior]:
        # This row gives the squared reduced rms of the total angle.
        total = np.zeros(model.parameter_count)
        total[model.kink_parameters] = model.angle**2 * share_within_cut(KINK_SIZES)
        priors = [Prior(total, largest_angle**2 / 2, 2 * largest_angle**2, is_systematic=True)]
        if self.takes_highland and self.highland:
            width = 2 * HIGHLAND_ACCURACY * self.highland**2
            priors.append(Prior(total, self.highland**2, width, is_systematic=True))
        unit_rows = np.eye(model.parameter_count)
        for at, size in zip(model.kink_parameters[1:], KINK_SIZES[1:], strict=True):
            priors.append(Prior(unit_rows[at], 0, 5 * size))
        for at, width in zip(model.material_parameters, model.materials.uncertainties, strict=True):
            priors.append(Prior(unit_rows[at], 0, width, is_systematic=True))
        return priors + [Prior(unit_rows[at], 0, _WALL_WIDTH) for at in model.wall_parameters]


def _shared_priors(model: ErrorModel) -> list[Prior]:
    """Return the priors that the planes' errors have the covariance `shared_errors`."""
    if model.shared_errors is None:
        return []
    common, *by_axis = np.eye(model.parameter_count)[model.shared_parameters]
    priors = [Prior(common, 1.0, _SHARED_ACCURACY, is_systematic=True)]
    for row, covariances in zip(by_axis, model.shared_errors, strict=True):
        priors.append(Prior(row, 0.0, _SHARED_ACCURACY, is_systematic=covariances.any()))
    return priors


def agreement_priors(
    model: ErrorModel, group: list[StationAxis], share: float, *, is_systematic: bool
) -> list[Prior]:
    """Return the priors that these planes' variances agree with their mean within this `share`."""
    if len(group) < 2:
        return []
    rows = np.array([_variance_row(model, member) for member in group])
    typical = float(np.median([model.hit_scale[member] ** 2 for member in group]))
    return [Prior(row, 0, share * typical, is_systematic) for row in rows - rows.mean(axis=0)]


def hit_priors(rows: Array, scale: float, pitch: float, largest: float) -> list[Prior]:
    """Return the wide priors of one plane's error, whose rms is at most `largest` µm.

    `rows[term]` selects its parameters, which are in units of `scale`².
    """
    centre = min(largest**2, pitch**2 / 12) / 2
    total = Prior(scale**2 * _WITHIN_CUT @ rows, centre, 2 * largest**2, is_systematic=True)
    return [total, *(Prior(rows[term], 0, size) for term, size in enumerate(HIT_SIZES) if size)]


def _variance_row(model: ErrorModel, at: StationAxis) -> Array:
    """Return the row that turns the parameters into roughly a hit's squared reduced rms, in µm²."""
    row = np.zeros(model.parameter_count)
    row[model.hit_parameters[at]] = model.hit_scale[at] ** 2 * _WITHIN_CUT
    return row


def _group_alike(
    setup: Setup, layout: TelescopeLayout, members: list[StationAxis]
) -> list[list[StationAxis]]:
    """Group the planes' axes that should have the same resolution."""

    def design(at: StationAxis) -> tuple[object, ...]:
        plane = int(layout.plane[at.station])
        sensor = setup.sensor_of(plane)
        return sensor.thickness, sensor.bias, setup.readout_of(plane)

    def angle(at: StationAxis) -> float:
        slope = incidence(setup, int(layout.plane[at.station]))[at.axis]
        return float(abs(np.degrees(np.arctan(slope))))

    def are_alike(one: StationAxis, other: StationAxis) -> bool:
        return (
            design(one) == design(other)
            and abs(layout.pitch[other] / layout.pitch[one] - 1) < _PITCH_TOLERANCE
            and abs(angle(other) - angle(one)) < _ANGLE_TOLERANCE
        )

    by_first_member: dict[StationAxis, list[StationAxis]] = {}
    for member in members:
        first = next((each for each in by_first_member if are_alike(each, member)), member)
        by_first_member.setdefault(first, []).append(member)
    return list(by_first_member.values())
