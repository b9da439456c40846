"""The intrinsic resolution: the three-plane resolution without scattering."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.findings import record
from hepposition.reconstruction.grid import Grid
from hepposition.testbeam.tracking.estimates import UNDETERMINED
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet import in_pixel_correlation
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.triplet.scattering import Scattering
from hepposition.testbeam.triplet.selection import Selected

# Planes within this share in pitch and so many degrees in angle count as equal: mounting and
# alignment leave such differences.
_EQUAL_PITCH, _EQUAL_ANGLE = 0.02, 2
# A smaller bias from correlated in-pixel positions is within the accuracy of their model.
_NOTABLE_BIAS = 0.02
# Where the set-up does not give the chance of a noise hit, it is taken to lie from 0 to this.
_MOST_NOISE_HITS = 0.05
# This share of the correlation correction is taken as its own uncertainty.
_CORRECTION_ACCURACY = 0.1
# If Highland's accuracy moves the result by more than this share, it is no measurement.
_MOST_HIGHLAND_SHARE = 0.25


def unequal_planes(setup: Setup) -> str:
    """Return in what the triplet's planes differ, such as "pitch and angle". Empty if equal."""
    frame = Frame.of(setup)
    slopes = [
        incidence(setup, plane)[frame.local_axis(role)] for role, plane in enumerate(frame.planes)
    ]
    differs = {
        "pitch": np.ptp(frame.pitches[:, 0]) > _EQUAL_PITCH * frame.pitch,
        "thickness": len({setup.sensor_of(plane).thickness for plane in frame.planes}) > 1,
        "angle": np.ptp(np.degrees(np.arctan(np.abs(slopes)))) > _EQUAL_ANGLE,
    }
    return " and ".join(name for name, found in differs.items() if found)


def with_intrinsic(
    result: Resolution, frame: Frame, sample: tuple[Flat, Selected] | None, known: Scattering | None
) -> Resolution:
    """Return the result with its intrinsic resolution, where set-up and data allow one.

    The `sample` of triplets shows whether the planes' in-pixel positions are correlated.
    """
    if difference := unequal_planes(result.setup):
        text = (
            f"The three planes differ in {difference} along the measured direction, so the "
            "resolution is an average over them, and no intrinsic resolution is given."
        )
        record(kinds.UNEQUAL_PLANES(text))
        return result
    if known is None:
        if sample is not None:
            _record_uncorrected_bias(result, frame, *sample)
        return result
    scattering = known.value
    plain = (result.reduced_rms**2 - scattering**2) / frame.divisor**2
    correction = None if sample is None else _correction(result.setup, frame, scattering, *sample)
    variance = plain + (correction[0] if correction else 0)
    if variance <= 0:
        text = (
            f"Scattering alone, {scattering:.3g} µm, would exceed the reduced rms, so no intrinsic "
            "resolution is given. Check beam.momentum and telescope.material."
        )
        record(kinds.SCATTERING_EXCEEDS(text, scattering=scattering))
        return result
    if result.setup.beam.upstream_material and known.method != "tracks":
        text = (
            "Scattering is removed for beam.momentum alone. The slower particles of "
            "beam.upstream_material scatter more, so the intrinsic resolution comes out too large."
        )
        record(kinds.SCATTERING_UNDERESTIMATED(text))
    value, uncorrected = math.sqrt(variance), math.sqrt(max(plain, 0))
    uncertainty = result.reduced_rms * result.reduced_rms_error / frame.divisor**2 / value
    if correction:
        of_model = correction[1] / (2 * value), _CORRECTION_ACCURACY * (value - uncorrected)
        uncertainty = math.hypot(uncertainty, *of_model)
        if abs(uncorrected / value - 1) > _NOTABLE_BIAS:
            text = (
                "The planes' in-pixel positions are correlated, which biases the reduced rms and "
                f"the resolution. For {result.estimator} the intrinsic resolution is corrected "
                f"from {uncorrected:.3g} to {value:.3g} µm, with a model of the aligned planes."
            )
            record(
                kinds.IN_PIXEL_CORRECTED(
                    text, uncorrected=uncorrected, corrected=value, estimator=result.estimator
                )
            )
    highland, systematic = (
        value - math.sqrt(max(variance - more / frame.divisor**2, 0))
        for more in (known.highland, known.whole)
    )
    if known.method == "tracks" and systematic > UNDETERMINED * value:
        text = (
            f"The measured scattering of {scattering:.3g} µm is so uncertain that it may be all of "
            "the reduced rms, and no intrinsic resolution is given."
        )
        record(kinds.SCATTERING_EXCEEDS(text, scattering=scattering))
        return result
    if systematic > _MOST_HIGHLAND_SHARE * value:
        advice = "Measure it with a momentum scan, or with more planes."
        text = (
            f"Scattering dominates for {result.estimator}: its uncertainty alone moves the "
            f"intrinsic resolution by {systematic:.2g} µm. {advice * (known.method != 'tracks')}"
        )
        figures = {
            "highland_error": highland,
            "systematic": systematic,
            "estimator": result.estimator,
        }
        record(kinds.SCATTERING_DOMINATES(text.strip(), plane=None, **figures))
    return dataclasses.replace(
        result,
        intrinsic_resolution=value,
        intrinsic_resolution_error=uncertainty,
        intrinsic_resolution_plain=uncorrected,
        intrinsic_method="fold" if correction else "plain",
        highland_error=highland,
        intrinsic_resolution_systematic=systematic,
    )


def _correction(
    setup: Setup, frame: Frame, scattering: float, clusters: Flat, selected: Selected
) -> tuple[float, float] | None:
    """Return the correlation correction of the variance and its uncertainty, in µm², if needed.

    The uncertainty is half of what the model's noise hits change.
    """
    triplets = clusters, selected.index, frame, Grid.of(setup)
    if not in_pixel_correlation.needs_correction(*triplets):
        return None
    chance = in_pixel_correlation.noise_hit_chance(setup, frame)
    without, noisy = (
        in_pixel_correlation.fit_model(*triplets, scattering, noise_hits=hits).correction
        for hits in (0, _MOST_NOISE_HITS if chance is None else chance)
    )
    return (without + noisy) / 2 if chance is None else noisy, abs(noisy - without) / 2


def _record_uncorrected_bias(
    result: Resolution, frame: Frame, clusters: Flat, selected: Selected
) -> None:
    triplets = clusters, selected.index, frame, Grid.of(result.setup)
    if not in_pixel_correlation.is_correlated(*triplets):
        return
    bias = in_pixel_correlation.fit_model(*triplets, 0).correction / (2 * result.resolution**2 or 1)
    if abs(bias) > _NOTABLE_BIAS:
        text = (
            "The planes' in-pixel positions are correlated, which makes the resolution "
            f"about {abs(bias):.0%} too {'small' if bias > 0 else 'large'}. Give beam.momentum "
            "and telescope.material, and the intrinsic resolution is corrected for it."
        )
        record(kinds.IN_PIXEL_UNCORRECTED(text, relative_bias=-bias))
