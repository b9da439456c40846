"""What the fit of the resolutions takes from the set-up, and what few planes make it assume."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.detector.material import HIGHLAND_ACCURACY, scattering_angle
from hepposition.testbeam.tracking.error_model import (
    HIT_SIZES,
    KINK_SIZES,
    SHAPE,
    ErrorModel,
    share_within_cut,
)
from hepposition.testbeam.tracking.layout import TelescopeLayout, directions_of
from hepposition.testbeam.tracking.materials import MaterialShares
from hepposition.testbeam.tracking.moments import Prior

# From this many layers on, the tracks tell each plane's resolution from the scattering.
_ENOUGH_LAYERS = 5
# Planes are alike if their pitches agree within this share, and their angles within these degrees.
_SAME_PITCH, _SAME_ANGLE = 0.02, 2.0
# The relative width of a prior that is to hold exactly.
_EXACT = 1e-4
# Whatever the set-up says, like planes' variances may differ by this many times their mean.
_UNLIKE = 2.0
# What each of a hit's terms adds to its squared reduced rms.
_WITHIN_CUT = share_within_cut(HIT_SIZES) * (np.arange(len(HIT_SIZES)) != SHAPE)


@dataclass(frozen=True)
class Assumptions:
    """What is known or assumed.

    Attributes
    ----------
    known
        `[station, axis]`: the set-up's resolutions of telescope planes in µm, and else NaN.
    alike
        Groups of (station, axis) that have the same sensor, read-out and angle.
    equal
        Those of the groups whose resolutions are taken to be equal.
    highland
        The whole angle by Highland's formula in rad, if the set-up gives it.
    takes_highland
        Whether the fit needs that angle.
    """

    known: Array
    alike: list[list[tuple[int, int]]]
    equal: list[list[tuple[int, int]]]
    highland: float | None
    takes_highland: bool

    @classmethod
    def of(cls, setup: Setup, layout: TelescopeLayout, materials: MaterialShares) -> Assumptions:
        planes = [setup.planes[index] for index in layout.plane]
        known = np.array([(plane.resolution_x, plane.resolution_y) for plane in planes], float)
        known[(layout.layer < 0)[:, None] | ~layout.measures] = np.nan
        alike, equal, spare = [], [], []
        for direction in range(2):
            rows = np.argwhere((directions_of(layout) == direction) & (layout.layer >= 0)[:, None])
            groups = _alike(
                setup, layout, [(s, a) for s, a in rows.tolist() if np.isnan(known[s, a])]
            )
            count = len(set(layout.layer[rows[:, 0]]))
            alike += groups
            equal += [group for group in groups if count < _ENOUGH_LAYERS and len(group) > 1]
            # Three layers have one residual, and four two with their correlation. In an even
            # telescope those two are alike.
            spare.append(count >= _ENOUGH_LAYERS or count - 2 > len(groups))
        highland = None
        if setup.beam.momentum is not None and materials.total:
            highland = scattering_angle(setup.beam, materials.total)
        return cls(known, alike, equal, highland, highland is not None and not any(spare))

    def priors(self, error_model: ErrorModel, upper: Array, largest_angle: float) -> list[Prior]:
        """Return the priors of the telescope's parameters.

        `upper[station, axis]` and `largest_angle` are the rms values that would explain the
        residuals alone. Priors that wide decide only what the data leave open, and moving them
        then shows it as a systematic uncertainty.
        """
        layout, priors = error_model.layout, []
        for station, axis in np.argwhere(layout.measures & (layout.layer >= 0)[:, None]).tolist():
            row = station, axis
            units = np.eye(error_model.count)[error_model.hits[row]]
            priors += hit_priors(units, error_model.hit_scale[row], layout.pitch[row], upper[row])
            if np.isfinite(known := self.known[station, axis] ** 2):
                priors.append(
                    Prior(
                        hit_variance(error_model, station, axis), known, _EXACT * known, False, True
                    )
                )
        for group in self.alike:
            is_equal = group in self.equal
            priors += like_priors(
                error_model, group, _EXACT if is_equal else _UNLIKE, varied=not is_equal
            )

        unit, whole = np.eye(error_model.count), np.zeros(error_model.count)
        whole[error_model.kinks] = error_model.angle**2 * share_within_cut(KINK_SIZES)
        priors.append(Prior(whole, largest_angle**2 / 2, 2 * largest_angle**2, True))
        if self.takes_highland and self.highland:
            priors.append(
                Prior(whole, self.highland**2, 2 * HIGHLAND_ACCURACY * self.highland**2, True)
            )
        priors += [
            Prior(unit[at], 0, 5 * size, False)
            for at, size in zip(error_model.kinks, KINK_SIZES, strict=True)
            if size
        ]
        for at, width in zip(error_model.groups, error_model.materials.widths, strict=True):
            priors.append(Prior(unit[at], 0, width, True))
        return priors


def like_priors(
    error_model: ErrorModel, group: list[tuple[int, int]], width: float, *, varied: bool
) -> list[Prior]:
    """Return the priors that these planes' variances agree within this share of their mean."""
    variances = [hit_variance(error_model, *member) for member in group if len(group) > 1]
    typical = float(np.median([error_model.hit_scale[member] ** 2 for member in group]))
    return [
        Prior(row - np.mean(variances, axis=0), 0, width * typical, varied) for row in variances
    ]


def hit_variance(error_model: ErrorModel, station: int, axis: int) -> Array:
    """Return the row that gives about a hit's squared reduced rms in µm², from the parameters."""
    units = np.eye(error_model.count)[error_model.hits[station, axis]]
    return np.asarray(error_model.hit_scale[station, axis] ** 2 * _WITHIN_CUT @ units)


def hit_priors(units: Array, scale: float, pitch: float, upper: float) -> list[Prior]:
    """Return the wide priors of a plane's error, whose rms is at most `upper` µm.

    `units[term]` picks its parameters, which are in units of `scale`².
    """
    centre = min(upper**2, pitch**2 / 12) / 2
    whole = Prior(scale**2 * _WITHIN_CUT @ units, centre, 2 * upper**2, True)
    return [whole, *(Prior(units[at], 0, size, False) for at, size in enumerate(HIT_SIZES) if size)]


def _alike(
    setup: Setup, layout: TelescopeLayout, rows: list[tuple[int, int]]
) -> list[list[tuple[int, int]]]:
    """Group the stations' axes that should have one resolution."""

    def traits(station: int, axis: int) -> tuple[tuple[object, ...], float, float]:
        plane = int(layout.plane[station])
        sensor, readout = setup.sensor_of(plane), setup.readout_of(plane)
        angle = abs(np.degrees(np.arctan(incidence(setup, plane)[axis])))
        return (sensor.thickness, sensor.bias, readout), sensor.pitch[axis], angle

    def agree(one: tuple[int, int], other: tuple[int, int]) -> bool:
        (kind, pitch, angle), theirs = traits(*one), traits(*other)
        same_pitch = abs(theirs[1] / pitch - 1) < _SAME_PITCH
        return kind == theirs[0] and same_pitch and abs(theirs[2] - angle) < _SAME_ANGLE

    groups: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for row in rows:
        groups.setdefault(next((first for first in groups if agree(first, row)), row), []).append(
            row
        )
    return list(groups.values())
