"""The placement of pads, of tiny matrices, and of strips along their length.

Residuals cannot place these: a strip has none along its length, and the mean residual of a large
cell follows the beam's profile. The places at which the cells begin and end to fire can.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.geometry import pixels_crossed, placement
from hepposition.detector.setup import plane_label
from hepposition.findings import record
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.cell_fit import FittedCells
from hepposition.testbeam.alignment.cell_likelihood import Term
from hepposition.testbeam.alignment.cell_search import (
    CellPeak,
    cell_peak,
    narrow_beam_peak,
    tracks_near,
)
from hepposition.testbeam.alignment.correlation import SIGNIFICANT, quarter_turns
from hepposition.testbeam.alignment.dut_sample import DutSample
from hepposition.testbeam.alignment.parameters import (
    OFFSETS,
    Parameter,
    angles_of,
    offset_along,
    shifted,
    with_values,
)

# An orientation or a scale must gain this much in the log-likelihood, which is 5 σ.
_SIGNIFICANT_GAIN = SIGNIFICANT**2 / 2
# A nominal value is possible if the fit is within so many standard deviations of it.
_POSSIBLE_SIGMAS = 3.0
# A position is open if its uncertainty is above this share of the beam's rms: no border is in view.
_OPEN_SHARE = 0.1
# A possible rotation stays as it is if the fit's uncertainty is above this, in degrees.
_MAX_ROTATION_ERROR = 0.5
# Which cells have fired is not known in a cluster with several columns and rows. If more than this
# share of the clusters is like that, as in a crowded spot, a fit would invent a scale.
_MAX_PATCH_SHARE = 0.1
# An efficient area is reported if it differs from the sensor by this share and this many µm.
_NOTICEABLE_SHARE = 0.02
_NOTICEABLE_LENGTH = 50.0


class EdgePlacement(NamedTuple):
    """How the borders of its cells have placed a DUT.

    Attributes
    ----------
    axes
        The local axes along which the DUT's residuals are not used.
    open_axes
        Those of them along which no border is in the beam, so that the DUT stays where it was.
    uncertainties
        Of the fitted keys, against the tracks, in µm or degrees.
    """

    axes: Sequence[int] = ()
    open_axes: Sequence[int] = ()
    uncertainties: Mapping[Parameter, float] = {}

    @property
    def offset_uncertainty(self) -> float:
        """The larger uncertainty of the two offsets, in µm."""
        offsets = (value for key, value in self.uncertainties.items() if key.key in OFFSETS)
        return max(offsets, default=0.0)


def search_cells(sample: DutSample, setup: Setup, coarse: Sequence[int]) -> Setup | None:
    """Find a DUT from any offset and orientation. Return None if it is not correlated.

    The orientation changes only if that explains the clusters significantly better.
    """
    options = quarter_turns(setup, sample.plane) if len(sample.axes) == 2 else [setup]
    peaks = [cell_peak(sample, option) for option in options]
    significant = [at for at, peak in enumerate(peaks) if peak.is_significant]
    if not significant:
        narrow = narrow_beam_peak(sample, setup)
        return narrow and shifted(setup, sample.plane, narrow.shift)

    # The orientation of a DUT that is far smaller than the beam shows only in finer bins.
    strongest = max(significant, key=lambda at: peaks[at].excess)
    near = tracks_near(sample, options[strongest], peaks[strongest])
    if near.mean() < 1 / 2:
        peaks = [cell_peak(sample, option, near) for option in options]
    best = _fit_from(sample, setup, coarse, peaks[0])
    to_beat = peaks[0].excess
    is_turned = False
    for option, peak in zip(options, peaks, strict=True):
        if peak.excess > to_beat + math.sqrt(abs(to_beat)):
            fitted = _fit_from(sample, option, coarse, peak)
            if fitted.fit.log_likelihood > best.fit.log_likelihood + _SIGNIFICANT_GAIN:
                best = fitted
                to_beat = peak.excess
                is_turned = True
    if is_turned:
        record(kinds.mirrored(best.start, sample.plane))
    return _only_determined(best).setup


def _fit_from(
    sample: DutSample, setup: Setup, coarse: Sequence[int], peak: CellPeak
) -> FittedCells:
    """Fit all that moves the intercepts, from a peak of the search."""
    shape = setup.sensor_of(sample.plane).shape
    moves = [Term.SHIFT_X + axis for axis in sample.axes.tolist()]
    is_patch = (sample.size[:, coarse] > 1).sum(axis=1) == 2
    if setup.alignment.scale and is_patch.mean() < _MAX_PATCH_SHARE:
        moves += [Term.SCALE_X + axis for axis in coarse if shape[axis] > 1]
    if setup.alignment.rotation:
        moves.append(Term.ROTATION)
    start = shifted(setup, sample.plane, peak.shift)
    return FittedCells.of(sample, start, coarse, moves, peak.bin_width)


def _only_determined(fitted: FittedCells) -> FittedCells:
    """Return the fit without a vague rotation, and with only a significant scale or z."""
    is_small = abs(fitted.fit.values) < _POSSIBLE_SIGMAS * fitted.errors
    optional = [Term.SCALE_X, Term.SCALE_Y, Term.Z]
    vague = [term for term in optional if is_small[term]]
    if is_small[Term.ROTATION] and fitted.errors[Term.ROTATION] > _MAX_ROTATION_ERROR:
        vague.append(Term.ROTATION)
    fitted = fitted.without(vague)
    for term in optional:
        held = fitted.without([term])
        if held.fit.log_likelihood > fitted.fit.log_likelihood - _SIGNIFICANT_GAIN:
            fitted = held
    return fitted


def fit_edges(
    sample: DutSample, setup: Setup, nominal: Setup, coarse: Sequence[int]
) -> tuple[Setup, EdgePlacement]:
    """Place a DUT along its `coarse` axes. Along any other axis it must be in place already."""
    plane = sample.plane
    peak = cell_peak(sample, setup)
    is_coarse = np.isin([0, 1], coarse)
    moves = [Term.SHIFT_X + axis for axis in coarse]
    if len(coarse) == len(sample.axes):
        moves += [Term.Z, Term.ROTATION] if setup.alignment.rotation else [Term.Z]
    else:
        setup = shifted(setup, plane, peak.shift * is_coarse)
    fitted = FittedCells.of(sample, setup, coarse, moves, peak.bin_width * is_coarse)
    fitted = _only_determined(fitted)
    _check_efficient_area(fitted, coarse)

    uncertainties = {}
    lever: Array = np.zeros(2)
    if Term.ROTATION in fitted.free:
        error = float(fitted.errors[Term.ROTATION])
        uncertainties[angles_of(setup, plane)[0]] = error
        lever = math.radians(error) * sample.intercepts(setup)[fitted.pivot, ::-1]
    if Term.Z in fitted.free:
        uncertainties[Parameter(plane, "z")] = float(fitted.errors[Term.Z])
    beam_rms = sample.intercepts(setup).std(axis=0)
    matrix, _ = placement(setup, plane)
    open_axes = []
    for axis in coarse:
        offset = offset_along(setup, plane, axis)
        per_shift = -matrix[OFFSETS.index(offset.key), axis]
        shift, error = fitted.scanned(axis)
        fitted = fitted.with_shift(axis, shift)
        to_nominal = (offset.value(nominal) - offset.value(fitted.setup)) / per_shift
        at_nominal = fitted.with_shift(axis, shift + to_nominal)
        loss = fitted.fit.log_likelihood - at_nominal.fit.log_likelihood
        if error > _OPEN_SHARE * beam_rms[axis] and loss < _POSSIBLE_SIGMAS**2 / 2:
            fitted = at_nominal
            open_axes.append(axis)
        else:
            uncertainties[offset] = abs(float(per_shift)) * math.hypot(error, lever[axis])
    stay = [offset_along(setup, plane, axis) for axis in open_axes]
    setup = with_values(fitted.setup, {offset: offset.value(nominal) for offset in stay})
    return setup, EdgePlacement(tuple(coarse), tuple(open_axes), uncertainties)


def _check_efficient_area(fitted: FittedCells, coarse: Sequence[int]) -> None:
    """Report a single pad or a strip that is efficient over another length than the set-up's."""
    plane = fitted.sample.plane
    sensor = fitted.start.sensor_of(plane)
    for axis in coarse:
        pitch = sensor.pitch[axis]
        excess = 2 * fitted.fit.values[Term.MARGIN_X + axis]
        error = 2 * fitted.errors[Term.MARGIN_X + axis]
        # An inclined track leaves charge in the sensor also if it passes beside the edge.
        limit = pitch * pixels_crossed(fitted.start, plane)[axis]
        limit += max(_NOTICEABLE_SHARE * pitch, _NOTICEABLE_LENGTH, SIGNIFICANT * error)
        if sensor.shape[axis] == 1 and abs(excess) > limit:
            name = "xy"[axis]
            text = (
                f"Along {name}, {plane_label(fitted.start, plane)} is efficient over "
                f"{pitch + excess:.0f} ± {error:.0f} µm, but its pitch_{name} is {pitch:g} µm. The "
                "efficiency is that of the area in the set-up. Check the pitch and the tilt."
            )
            figures = {"direction": name, "length": pitch + excess, "length_error": error}
            record(kinds.EFFICIENT_AREA(text, plane=plane, **figures))
