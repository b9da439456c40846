"""The intrinsic resolution: the three-plane resolution without scattering."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

from hepposition.common.ragged import Array, Flat
from hepposition.findings import record
from hepposition.reconstruction.grid import Grid
from hepposition.testbeam.tracking.estimates import UNDETERMINED
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet import in_pixel_correlation, likeness
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.hit_tails import deconvolved_hit
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.triplet.scattering import Scattering, after_cuts
from hepposition.testbeam.triplet.selection import SelectedTriplets

# A smaller bias from correlated in-pixel positions is within the accuracy of their model.
_NOTABLE_BIAS = 0.02
# Where the set-up does not give the chance of a noise hit, it is taken to lie from 0 to this.
_MOST_NOISE_HITS = 0.05
# This share of the correlation correction is taken as its own uncertainty.
_CORRECTION_ACCURACY = 0.1
# If Highland's accuracy moves the result by more than this share, it is no measurement.
_MOST_HIGHLAND_SHARE = 0.25
# If correlations make up more than this share of the variance, Δx_3M is no sum of independent
# errors, and steps of a pixel would pass for tails.
_MOST_CORRELATED = 0.3


class _SampleTriplets(NamedTuple):
    """A sample's clusters, and `members[role, triplet]`: those of its selected triplets."""

    clusters: Flat
    members: Array


class _CorrelationCorrection(NamedTuple):
    """What correlated in-pixel positions add to the squared resolution, in µm²."""

    value: float = 0.0
    uncertainty: float = 0.0


def with_intrinsic(
    result: Resolution,
    frame: TripletFrame,
    sample: tuple[Flat, SelectedTriplets] | None,
    known: Scattering | None,
) -> Resolution:
    """Return the result with its intrinsic resolution, where set-up and data allow one.

    That is the middle plane's if the set-up gives the outer planes', and else that of three equal
    planes. The `sample` shows the cuts, whether the planes are equal, and whether their in-pixel
    positions are correlated.
    """
    triplets = None
    if sample is not None:
        clusters, selected = sample
        if len(selected.event) > 1:
            triplets = _SampleTriplets(clusters, selected.index)
    if known and triplets:
        known = after_cuts(known, result.setup, result.reduced_rms, *triplets)
        result = dataclasses.replace(result, scattering=known.value)
    outer = likeness.outer_errors(result.setup, frame)
    if outer is None:
        result = _with_differences(result, frame, triplets)
        if set(result.plane_differences) - {likeness.CHARGE}:
            return result
    else:
        result = _without_pointing(result, math.hypot(*outer))
        if result.pointing_resolution is None:
            return result
    if known is not None:
        return _without_scattering(result, frame, triplets, known, outer)
    if triplets:
        _record_uncorrected_bias(result, frame, triplets)
    return result


def _with_differences(
    result: Resolution, frame: TripletFrame, triplets: _SampleTriplets | None
) -> Resolution:
    """Return the result with its planes' differences, and record which keys would resolve them."""
    stated = likeness.setup_differences(result.setup)
    seen = likeness.cluster_differences(*triplets, frame, Grid.of(result.setup)) if triplets else {}
    if not (differences := [*stated, *seen]):
        return result
    shown = [f"{name} ({', '.join(f'{v:.4g}' for v in means)})" for name, means in seen.items()]
    outer = likeness.outer_resolutions(result.setup, frame)
    missing = [key for key, value in outer.items() if value is None]
    effect = (
        "Unless that is only their gain, both resolutions are averages over unequal planes."
        if differences == [likeness.CHARGE]
        else "So the resolution is an average over them, and no intrinsic resolution is given."
    )
    text = (
        f"The three planes differ in {', '.join(stated + shown)}. {effect} For the middle plane's "
        f"own, give {' and '.join(missing)}: an outer plane's intrinsic resolution with this "
        "estimator and selection, as a run with three such planes measures it."
    )
    record(kinds.UNEQUAL_PLANES(text, differences=differences, missing=missing))
    return dataclasses.replace(result, plane_differences=tuple(differences))


def _without_pointing(result: Resolution, pointing: float) -> Resolution:
    """Return the result for the middle plane alone, if the outer planes' `pointing` leaves any."""
    if pointing >= result.reduced_rms:
        text = (
            f"The outer planes' given resolutions alone add {pointing:.3g} µm, which exceeds the "
            f"reduced rms for {result.estimator}. So the resolution is an average over the planes, "
            "and no intrinsic resolution is given. Check their resolution_x and resolution_y."
        )
        record(kinds.POINTING_EXCEEDS(text, pointing=pointing, estimator=result.estimator))
        return dataclasses.replace(result, plane_differences=("given resolution",))
    own = math.sqrt(result.reduced_rms**2 - pointing**2)
    return dataclasses.replace(
        result,
        pointing_resolution=pointing,
        divisor=1.0,
        resolution=own,
        resolution_error=result.reduced_rms * result.reduced_rms_error / own,
    )


def _without_scattering(
    result: Resolution,
    frame: TripletFrame,
    triplets: _SampleTriplets | None,
    known: Scattering,
    outer: Array | None,
) -> Resolution:
    """Return the result with the scattering removed, allowing for tails and correlations."""
    scattering = known.value
    estimator = result.estimator
    # `plain`, `independent` and `variance` are squared resolutions: by subtraction in quadrature,
    # then allowing for tails, and then for correlations too.
    plain = result.resolution**2 - (scattering / result.divisor) ** 2
    correction = _correction(result, frame, scattering, triplets) if triplets else None
    shift, shift_uncertainty = correction or _CorrelationCorrection()
    deconvolved = None
    # Scattering that tracks have measured allows for the hits' tails already.
    if known.method != "tracks" and abs(shift) < _MOST_CORRELATED * plain:
        deconvolved = deconvolved_hit(
            result.residuals, result.reduced_rms, frame.pitch, frame.weight, known.logarithm, outer
        )
    independent = deconvolved.value**2 if deconvolved else plain
    if (variance := independent + shift) <= 0:
        beside = "" if outer is None else " less the outer planes' given resolutions"
        text = (
            f"Scattering alone, {scattering:.3g} µm, would exceed the reduced rms{beside}, so no "
            "intrinsic resolution is given. Check beam.momentum and telescope.material."
        )
        record(kinds.SCATTERING_EXCEEDS(text, scattering=scattering))
        return result
    value = math.sqrt(variance)
    highland, systematic = (
        value - math.sqrt(max(variance - uncertainty / result.divisor**2, 0))
        for uncertainty in (known.highland_uncertainty, known.total_uncertainty)
    )
    if not _is_determined(result, known, value, highland, systematic):
        return result

    method = "plain"
    from_residual = result.resolution * result.resolution_error / value
    if deconvolved:
        method = "deconvolution"
        from_residual = deconvolved.value * deconvolved.uncertainty / value
        _record_tails(estimator, math.sqrt(plain), deconvolved.value)
    if correction:
        method = "fold"
    uncorrected = math.sqrt(max(independent, 0))
    if abs(uncorrected / value - 1) > _NOTABLE_BIAS:
        _record_correction(estimator, uncorrected, value)
    from_noise_hits = shift_uncertainty / (2 * value)
    from_model = _CORRECTION_ACCURACY * (value - uncorrected)
    return dataclasses.replace(
        result,
        intrinsic_resolution=value,
        intrinsic_resolution_error=math.hypot(from_residual, from_noise_hits, from_model),
        intrinsic_resolution_plain=math.sqrt(max(plain, 0)),
        intrinsic_method=method,
        highland_error=highland,
        intrinsic_resolution_systematic=systematic,
    )


def _record_tails(estimator: str, plain: float, deconvolved: float) -> None:
    text = (
        f"The hits have tails, so reduced rms values do not subtract in quadrature. For "
        f"{estimator} that would give {plain:.3g} µm, and a deconvolution gives one "
        f"plane's reduced rms as {deconvolved:.3g} µm."
    )
    record(
        kinds.HIT_TAILS(
            text, plane=None, uncorrected=plain, corrected=deconvolved, estimator=estimator
        )
    )


def _record_correction(estimator: str, uncorrected: float, corrected: float) -> None:
    text = (
        "The planes' in-pixel positions are correlated, which biases the reduced rms and "
        f"the resolution. For {estimator} the intrinsic resolution is corrected "
        f"from {uncorrected:.3g} to {corrected:.3g} µm, with a model of the aligned planes."
    )
    record(
        kinds.IN_PIXEL_CORRECTED(
            text, uncorrected=uncorrected, corrected=corrected, estimator=estimator
        )
    )


def _is_determined(
    result: Resolution, known: Scattering, value: float, highland: float, systematic: float
) -> bool:
    """Record how the scattering limits an intrinsic resolution, and return whether one is left."""
    if result.setup.beam.upstream_material and known.method != "tracks":
        text = (
            "Scattering is removed for beam.momentum alone. The slower particles of "
            "beam.upstream_material scatter more, so the intrinsic resolution comes out too large."
        )
        record(kinds.SCATTERING_UNDERESTIMATED(text))
    if known.method == "tracks" and systematic > UNDETERMINED * value:
        text = (
            f"The measured scattering of {known.value:.3g} µm is so uncertain that it may be all "
            "of the reduced rms, and no intrinsic resolution is given."
        )
        record(kinds.SCATTERING_EXCEEDS(text, scattering=known.value))
        return False
    if highland > _MOST_HIGHLAND_SHARE * value:
        text = (
            f"Scattering dominates for {result.estimator}: its uncertainty alone moves the "
            f"intrinsic resolution by {systematic:.2g} µm."
        )
        if known.method != "tracks":
            text += " Measure it with a momentum scan, or with more planes."
        figures = {
            "highland_error": highland,
            "systematic": systematic,
            "estimator": result.estimator,
        }
        record(kinds.SCATTERING_DOMINATES(text, plane=None, **figures))
    return True


def _model_correction(
    result: Resolution,
    frame: TripletFrame,
    scattering: float,
    triplets: _SampleTriplets,
    noise_hits: float,
) -> float:
    """Return what the correlation model adds to the square of this resolution, in µm²."""
    model = in_pixel_correlation.fit_model(
        *triplets, frame, Grid.of(result.setup), scattering, noise_hits=noise_hits
    )
    return model.correction if result.pointing_resolution is None else -model.shared


def _correction(
    result: Resolution, frame: TripletFrame, scattering: float, triplets: _SampleTriplets
) -> _CorrelationCorrection | None:
    """Return the correction for correlated in-pixel positions, or None if none is needed.

    The uncertainty is half of what the model's noise hits change.
    """
    if not in_pixel_correlation.needs_correction(*triplets, frame, Grid.of(result.setup)):
        return None
    chance = in_pixel_correlation.noise_hit_chance(result.setup, frame)
    without, noisy = (
        _model_correction(result, frame, scattering, triplets, hits)
        for hits in (0, _MOST_NOISE_HITS if chance is None else chance)
    )
    value = (without + noisy) / 2 if chance is None else noisy
    return _CorrelationCorrection(value, abs(noisy - without) / 2)


def _record_uncorrected_bias(
    result: Resolution, frame: TripletFrame, triplets: _SampleTriplets
) -> None:
    """Record the bias from correlated in-pixel positions, if it is notable."""
    if not in_pixel_correlation.is_correlated(*triplets, frame, Grid.of(result.setup)):
        return
    noise_hits = in_pixel_correlation.noise_hit_chance(result.setup, frame) or 0
    shift = _model_correction(result, frame, 0, triplets, noise_hits)
    true = math.sqrt(max(result.resolution**2 + shift, 0))
    if abs(result.resolution - true) <= _NOTABLE_BIAS * true or not true:
        return
    bias = result.resolution / true - 1
    text = (
        "The planes' in-pixel positions are correlated, which makes the resolution "
        f"about {abs(bias):.0%} too {'large' if bias > 0 else 'small'}. Give beam.momentum "
        "and telescope.material, and the intrinsic resolution is corrected for it."
    )
    record(kinds.IN_PIXEL_UNCORRECTED(text, relative_bias=bias))
