"""Checks that a reduced rms measures the sensors' resolution. Each returns its findings."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from hepposition.common.ragged import Array, Flat
from hepposition.detector.geometry import incidence
from hepposition.findings import Finding
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.triplet.selection import Selected
from hepposition.testbeam.widths import RMS_CUT, robust_width

# With fewer triplets, a handful of them in the tails decide the rms and its uncertainty.
_FEW_TRIPLETS = 500
# The tails of δ-electrons and scattering keep the rms below this multiple of the core's width.
_MOST_RMS_OVER_CORE = 2.5
# The margin on the widest residual that the cluster size and scattering allow.
_WIDTH_MARGIN = 1.3
# A threshold takes the ends off a cluster, but leaves this share of the pixels that a track
# crosses. Diffusion adds at most this share of the thickness.
_LEAST_CROSSED_SHARE, _DIFFUSION_SHARE = 0.5, 0.1
# Terms of these sizes, in rms, widen the result by 2 % and by 1 %.
_MOST_CROSS_PITCH, _MOST_DRIFT = 0.2, 0.15
# Misalignment with this share of the variance widens the result by 1 %.
_MOST_MISALIGNED_SHARE = 0.02
# Chance gives a χ² of 2 degrees of freedom, which exceeds this once in 20 000 runs.
_MISALIGNED_CHI2 = 20
# Above this share of triplets with a neighbour, merged clusters begin to show in the rms.
_MOST_CROWDED_SHARE = 0.02
# A neighbour lies within so many pitches along and across the measured direction.
_NEIGHBOUR_REACH = (4, 2.5)
# A neighbour with less than this share of the cluster's charge is taken for a noise hit.
_NOISE_CHARGE_SHARE = 0.2
# The mean residual is followed in blocks of so many triplets, and fakes a drift with this chance.
_DRIFT_BLOCK, _DRIFT_CHANCE = 200, 1e-5
# The core of a distribution, in its widths. Tails beyond it would decide a mean or a slope.
_CORE_WIDTHS = 4
# These bound the time that the checks take.
_MOST_TRIPLETS, _MOST_NEIGHBOURS = 20_000, 200


def check_result(result: Resolution, frame: Frame) -> list[Finding]:
    """Compare the reduced rms with its own core, and with what hits and scattering can give."""
    return [
        *_check_tails(result, frame),
        *_check_core(result, frame),
        *_check_cluster_size(result, frame),
        *_check_cross_pitch(result, frame),
    ]


def _check_tails(result: Resolution, frame: Frame) -> Iterator[Finding]:
    rms, core, window = result.reduced_rms, result.robust_width, result.setup.selection.window
    if result.triplets < _FEW_TRIPLETS:
        yield kinds.FEW_TRIPLETS(
            f"With only {result.triplets} triplets, the tails are poorly known, and so is the "
            "uncertainty. Give more events.",
            triplets=result.triplets,
        )
    if rms > _MOST_RMS_OVER_CORE * max(core, frame.pitch / math.sqrt(12)):
        yield kinds.WRONG_MATCHES(
            f"The reduced rms, {rms:.3g} µm, is far above the core's width, {core:.3g} µm: it "
            "measures wrong matches. Tighten selection.window, selection.slope or selection.cross.",
            reduced_rms=rms,
            robust_width=core,
        )
    if isinstance(window, float) and window < RMS_CUT * rms:
        yield kinds.NARROW_WINDOW(
            f"selection.window = {window:g} µm is inside {RMS_CUT:g} rms, and narrows the result. "
            "Widen it.",
            window=window,
        )


def _check_core(result: Resolution, frame: Frame) -> Iterator[Finding]:
    # Any position within the cluster is at least this good.
    binary = frame.divisor * frame.pitches[:, 0].max() * result.mean_cluster_size / math.sqrt(12)
    core, widest = result.robust_width, math.hypot(binary, result.scattering or 0)
    if min(core, result.reduced_rms) > _WIDTH_MARGIN * widest:
        cause = (
            "can give, unless it is all scattering"
            if result.scattering is None
            else "and scattering can give"
        )
        yield kinds.RESIDUAL_TOO_WIDE(
            f"The residual's core is {core:.3g} µm wide, more than such clusters {cause}. "
            "Check the planes' z, order and synchronisation, and the correlations in a report.",
            robust_width=core,
            widest_expected=widest,
        )


def _check_cluster_size(result: Resolution, frame: Frame) -> Iterator[Finding]:
    plane, size = frame.planes[1], result.mean_cluster_size
    thickness = result.setup.sensor_of(plane).thickness
    if not (thickness and result.scattering):
        return
    crossed = abs(incidence(result.setup, plane)[frame.axis]) * thickness / frame.pitch
    # A track also touches the pixel at each of its two ends.
    largest = crossed + 2 + _DIFFUSION_SHARE * thickness / frame.pitch
    if not _LEAST_CROSSED_SHARE * crossed < size < largest:
        yield kinds.CLUSTER_SIZE_AGAINST_ANGLE(
            f"Clusters are {size:.1f} pixels long, but the set-up's tracks cross {crossed:.1f}. "
            "Check beam.angle and sensor.thickness, on which the scattering depends.",
            plane=plane,
            mean_cluster_size=size,
            pixels_crossed=crossed,
        )


def _check_cross_pitch(result: Resolution, frame: Frame) -> Iterator[Finding]:
    across = np.abs(frame.matrix[:, 0]).min(axis=1) * frame.pitches[:, 1] / math.sqrt(12)
    added = math.hypot(*(across * [1 - frame.weight, 1, frame.weight]))
    if added > _MOST_CROSS_PITCH * result.reduced_rms:
        yield kinds.CROSS_PITCH(
            "The planes are turned against each other, so their pitch across the measured "
            f"direction adds up to {added:.2g} µm to the reduced rms. It is not removed from the "
            "resolution.",
            added_rms=added,
        )


def check_sample(
    clusters: Flat, selected: Selected, frame: Frame, result: Resolution
) -> Iterator[Finding]:
    """Look for misalignment that was not to be fitted, high occupancy, and planes that move."""
    rms, chosen = result.reduced_rms, result.setup.alignment
    if not (chosen.rotation and chosen.scale) and selected.event.size:
        share = _misaligned_share(clusters, selected.index[:, :_MOST_TRIPLETS], frame)
        if share > _MOST_MISALIGNED_SHARE:
            yield kinds.MISALIGNED(
                f"The residual depends on the position, which explains {share:.0%} of its core's "
                "variance: the result includes misalignment. Switch on alignment.rotation and "
                "alignment.scale.",
                variance_share=share,
            )
    if (share := _crowded_share(clusters, selected, frame)) > _MOST_CROWDED_SHARE:
        yield kinds.HIGH_OCCUPANCY(
            f"{share:.0%} of the triplets have another cluster within a few pixels. Merged "
            "clusters and wrong matches can widen the result: compare it with "
            "selection.single_cluster, or with a lower selection.charge_quantile.",
            share=share,
        )
    if (drift := _drift(clusters, selected, frame, rms)) > _MOST_DRIFT * rms:
        yield kinds.RESIDUAL_DRIFT(
            f"The mean residual moves by {drift:.2g} µm rms along the input, which widens the "
            "result. One alignment does not fit it all: analyse its files or parts separately.",
            drift=drift,
        )


def _crowded_share(clusters: Flat, selected: Selected, frame: Frame) -> float:
    """Return the share of triplets that have a neighbouring cluster which is no noise hit."""
    index, event = selected.index[:, :_MOST_TRIPLETS], selected.event[:_MOST_TRIPLETS]
    if not event.size:
        return 0.0
    start, count = clusters.offsets[event], np.diff(clusters.offsets)[event]
    own, charge = frame.points(clusters, index, "_cog"), clusters["charge"]
    reach = (frame.pitches * _NEIGHBOUR_REACH)[:, :, None]
    crowded = np.zeros(len(event), bool)
    for nth in range(min(count.max(), _MOST_NEIGHBOURS)):
        at = np.flatnonzero(count > nth)
        other = np.tile(start[at] + nth, (3, 1))
        near = (abs(frame.points(clusters, other, "_cog") - own[:, :, at]) < reach).all(axis=1)
        near &= clusters["plane"][other] == np.array(frame.planes)[:, None]
        near &= other != index[:, at]
        near &= charge[other] > _NOISE_CHARGE_SHARE * charge[index[:, at]]
        crowded[at] |= near.any(axis=0)
    return float(crowded.mean())


def _drift(clusters: Flat, selected: Selected, frame: Frame, rms: float) -> float:
    """Return the rms of the mean residual from block to block in µm, or 0 if chance explains it."""
    blocks = selected.index.shape[1] // _DRIFT_BLOCK
    if blocks < 2:
        return 0.0
    residuals = frame.residuals(clusters, selected.index[:, : blocks * _DRIFT_BLOCK])
    reach = _CORE_WIDTHS * rms
    clipped = np.clip(residuals - np.median(residuals), -reach, reach).reshape(blocks, -1)
    between, chance = clipped.mean(axis=1).var(ddof=1), clipped.var(axis=1).mean() / _DRIFT_BLOCK
    significant = between > chance * special.chdtri(blocks - 1, _DRIFT_CHANCE) / (blocks - 1)
    return math.sqrt(between - chance) if significant else 0.0


def _misaligned_share(clusters: Flat, index: Array, frame: Frame) -> float:
    """Return the share of the core residual's variance that is linear in the track's position."""
    residuals, track = frame.residuals(clusters, index), frame.points(clusters, index).mean(axis=0)
    centre, width = robust_width(residuals)
    core = abs(residuals - centre) <= _CORE_WIDTHS * max(width, frame.pitch / _CORE_WIDTHS)
    residuals, track = residuals[core] - residuals[core].mean(), track[:, core].T
    track = track - track.mean(axis=0)
    share = (track @ np.linalg.lstsq(track, residuals)[0]).var() / max(residuals.var(), 1e-300)
    return float(share) if share * len(residuals) > _MISALIGNED_CHI2 else 0.0
