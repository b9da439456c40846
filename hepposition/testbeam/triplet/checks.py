"""Signs that a reduced rms is not the sensors' resolution. Each one is a warning."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from hepposition.common.ragged import Array, Flat
from hepposition.detector.geometry import incidence
from hepposition.findings import warn
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.triplet.selection import Selected
from hepposition.testbeam.widths import robust_width

_MOST_TRIPLETS = 20_000
_MOST_NEIGHBOURS = 200
_DRIFT_BLOCK = 200


def check_result(result: Resolution, frame: Frame) -> None:
    """Hold the reduced rms against its own core, and against what hits and scattering can give."""
    rms, core = result.reduced_rms, result.robust_width
    if result.triplets < 500:
        warn(
            f"With only {result.triplets} triplets, the tails are poorly known, and the error with "
            "them."
        )
    if rms > 2.5 * max(core, frame.pitch / math.sqrt(12)):
        warn(
            f"The reduced rms, {rms:.3g} µm, is far above the core's width, {core:.3g} µm: it "
            "measures wrong matches. Tighten selection.window, selection.slope or selection.cross."
        )
    if isinstance(window := result.setup.selection.window, float) and window < 6 * rms:
        warn(f"selection.window = {window:g} µm is inside 6 rms, and narrows the result. Widen it.")
    # Any position within the cluster is at least this good.
    blind = frame.divisor * frame.pitches[:, 0].max() * result.mean_cluster_size / math.sqrt(12)
    if min(core, rms) > 1.3 * math.hypot(blind, result.scattering or 0):
        cause = (
            "can give, unless it is all scattering"
            if result.scattering is None
            else "and scattering can give"
        )
        warn(
            f"The residual's core is {core:.3g} µm wide, more than such clusters "
            f"{cause}. "
            "Check the planes' z, order and synchronisation, and the correlations in a report."
        )
    sensor = result.setup.sensor_of(frame.planes[1])
    if sensor.thickness and result.scattering:
        crossed = (
            abs(incidence(result.setup, frame.planes[1])[frame.axis])
            * sensor.thickness
            / frame.pitch
        )
        # Diffusion can add about a tenth of the thickness, and a threshold takes the ends off.
        most = crossed + 2 + 0.1 * sensor.thickness / frame.pitch
        if not 0.5 * crossed < result.mean_cluster_size < most:
            warn(
                f"Clusters are {result.mean_cluster_size:.1f} pixels long, but the set-up's tracks "
                f"cross {crossed:.1f}. Check beam.angle and sensor.thickness, on which the "
                "scattering depends."
            )
    across = np.abs(frame.matrix[:, 0]).min(axis=1) * frame.pitches[:, 1] / math.sqrt(12)
    if (leak := math.hypot(*(across * [1 - frame.weight, 1, frame.weight]))) > 0.2 * rms:
        warn(
            "The planes are turned against each other, so their pitch across the measured "
            f"direction adds up to {leak:.2g} µm to the reduced rms. It is not removed from the "
            "resolution."
        )


def check_sample(clusters: Flat, selected: Selected, frame: Frame, result: Resolution) -> None:
    """Look for misalignment that was not to be fitted, crowded events, and planes that move."""
    rms, chosen = result.reduced_rms, result.setup.alignment
    if not (chosen.rotation and chosen.scale) and selected.event.size:
        share = _unaligned_share(clusters, selected.index[:, :_MOST_TRIPLETS], frame)
        if share > 0.02:
            warn(
                f"The residual slopes against position, with {share:.0%} of its core's variance: "
                "the result includes misalignment. Switch on alignment.rotation and "
                "alignment.scale."
            )
    if (share := _crowding(clusters, selected, frame)) > 0.02:
        warn(
            f"{share:.0%} of the triplets have another cluster within a few pixels. Merged "
            "clusters and swapped partners can widen the result: compare it with "
            "selection.single_cluster, or with a lower selection.charge_quantile."
        )
    if (drift := _drift(clusters, selected, frame, rms)) > 0.15 * rms:
        warn(
            f"The mean residual moves by {drift:.2g} µm rms along the input, which widens the "
            "result. One alignment does not fit it all: analyse its files or parts apart."
        )


def _crowding(clusters: Flat, selected: Selected, frame: Frame) -> float:
    """The share of triplets with a cluster that is no noise hit within 4 by 2.5 pitches of one."""
    index, event = selected.index[:, :_MOST_TRIPLETS], selected.event[:_MOST_TRIPLETS]
    if not event.size:
        return 0.0
    start, count = clusters.offsets[event], np.diff(clusters.offsets)[event]
    own, charge = frame.points(clusters, index, "_cog"), clusters["charge"]
    reach = (frame.pitches * [4, 2.5])[:, :, None]
    crowded = np.zeros(len(event), bool)
    for place in range(min(count.max(), _MOST_NEIGHBOURS)):
        at = np.flatnonzero(count > place)
        other = np.tile(start[at] + place, (3, 1))
        near = (abs(frame.points(clusters, other, "_cog") - own[:, :, at]) < reach).all(axis=1)
        near &= (clusters["plane"][other] == np.array(frame.planes)[:, None]) & (
            other != index[:, at]
        )
        crowded[at] |= (near & (charge[other] > 0.2 * charge[index[:, at]])).any(axis=0)
    return float(crowded.mean())


def _drift(clusters: Flat, selected: Selected, frame: Frame, rms: float) -> float:
    """The rms of the mean residual from block to block, beyond chance; 0 unless significant."""
    blocks = selected.index.shape[1] // _DRIFT_BLOCK
    if blocks < 2:
        return 0.0
    residuals = frame.residuals(clusters, selected.index[:, : blocks * _DRIFT_BLOCK])
    clipped = np.clip(residuals - np.median(residuals), -4 * rms, 4 * rms).reshape(blocks, -1)
    between, chance = clipped.mean(axis=1).var(ddof=1), clipped.var(axis=1).mean() / _DRIFT_BLOCK
    significant = between > chance * special.chdtri(blocks - 1, 1e-5) / (blocks - 1)
    return math.sqrt(between - chance) if significant else 0.0


def _unaligned_share(clusters: Flat, index: Array, frame: Frame) -> float:
    """The share of the core residual's variance that is a slope against the track's position."""
    residuals, track = frame.residuals(clusters, index), frame.points(clusters, index).mean(axis=0)
    centre, width = robust_width(residuals)
    core = abs(residuals - centre) <= 4 * max(width, frame.pitch / 4)
    residuals, track = residuals[core] - residuals[core].mean(), track[:, core].T
    track = track - track.mean(axis=0)
    share = (track @ np.linalg.lstsq(track, residuals)[0]).var() / max(residuals.var(), 1e-300)
    # Chance alone gives a χ² of 2 degrees of freedom.
    return float(share) if share * len(residuals) > 20 else 0.0
