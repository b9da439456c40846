"""Checks that a reduced rms measures the sensors' resolution. Each returns its findings."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import path_to, pixels_crossed
from hepposition.findings import Finding
from hepposition.reconstruction.clustering.gaps import check_gaps
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.quality import plausibility
from hepposition.testbeam.quality.findings import VARIES_WITH_SLOPE
from hepposition.testbeam.quality.flatness import (
    MEAN,
    Slope,
    TrackResiduals,
    bounded,
    check_flatness,
)
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.triplet.selection import SelectedTriplets
from hepposition.testbeam.widths import RMS_CUT, robust_width

# With fewer triplets, a handful of them in the tails decide the rms and its uncertainty.
_FEW_TRIPLETS = 500
# The tails of δ-electrons and scattering keep the rms below this multiple of the core's width.
_MAX_RMS_OVER_CORE = 2.5
# A threshold takes the ends off a cluster, but leaves this share of the pixels that a track
# crosses. Diffusion adds at most this share of the thickness.
_MIN_CROSSED_SHARE = 0.5
_DIFFUSION_SHARE = 0.1
# A term of this size, in rms, widens the result by 2 %.
_MAX_CROSS_PITCH = 0.2
# The kinks' variance may be this multiple of the expected one, and the hit variances of equal
# planes may differ by this share, before a trend with the slope is taken for a wrong z.
_KINK_MARGIN = 1.5
_HIT_MARGIN = 0.75
# Above this share of triplets with a neighbour, merged clusters begin to show in the rms.
_MAX_CROWDED_SHARE = 0.02
# A neighbour lies within so many pitches of the track's path, along and across the measured
# direction. Within one pitch, it is a piece of the same cluster.
_NEIGHBOUR_REACH = (4, 2.5)
# A neighbour with less than this share of the cluster's charge is taken for a noise hit.
_NOISE_CHARGE_SHARE = 0.2
# These bound the time that the checks take.
_MAX_TRIPLETS = 20_000
_MAX_NEIGHBOURS = 200


def check_result(result: Resolution, frame: TripletFrame, clusters: Flat | None) -> list[Finding]:
    """Compare the reduced rms with its own core, and with what hits and scattering can give."""
    size = list(_check_cluster_size(result, frame))
    if size and clusters is not None and "col" in clusters.fields:
        # Clusters that gaps have split are too short even if the angle is right.
        size = list(check_gaps(result.setup, clusters)) or size
    return [
        *_check_tails(result, frame),
        *_check_core(result, frame),
        *size,
        *_check_cross_pitch(result, frame),
    ]


def _check_tails(result: Resolution, frame: TripletFrame) -> Iterator[Finding]:
    rms = result.reduced_rms
    core = result.robust_width
    window = result.setup.selection.window
    if result.triplets < _FEW_TRIPLETS:
        yield kinds.FEW_TRIPLETS(
            f"With only {result.triplets} triplets, the tails are poorly known, and so is the "
            "uncertainty. Give more events.",
            triplets=result.triplets,
        )
    if rms > _MAX_RMS_OVER_CORE * max(core, frame.pitch / math.sqrt(12)):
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


def _check_core(result: Resolution, frame: TripletFrame) -> Iterator[Finding]:
    core = min(result.robust_width, result.reduced_rms)
    hits = math.sqrt(max(core**2 - (result.scattering or 0) ** 2, 0)) / frame.divisor
    # The coarsest plane is checked. Among equal ones, that is the middle plane.
    role = max((1, 0, 2), key=lambda role: frame.pitches[role, 0].round(1))
    return plausibility.check_resolution(
        result.setup,
        frame.planes[role],
        frame.local_axis(role),
        hits,
        result.mean_cluster_size,
        scattering=result.scattering is None,
    )


def _check_cluster_size(result: Resolution, frame: TripletFrame) -> Iterator[Finding]:
    plane = frame.planes[1]
    size = result.mean_cluster_size
    thickness = result.setup.sensor_of(plane).thickness
    if not (thickness and result.scattering):
        return
    crossed = pixels_crossed(result.setup, plane)[frame.axis]
    # A track also touches the pixel at each of its two ends.
    largest = crossed + 2 + _DIFFUSION_SHARE * thickness / frame.pitch
    if not _MIN_CROSSED_SHARE * crossed < size < largest:
        yield kinds.CLUSTER_SIZE_AGAINST_ANGLE(
            f"Clusters are {size:.1f} pixels long, but the set-up's tracks cross {crossed:.1f}. "
            "Check beam.angle and sensor.thickness, on which the scattering depends.",
            plane=plane,
            mean_cluster_size=size,
            pixels_crossed=crossed,
        )


def _check_cross_pitch(result: Resolution, frame: TripletFrame) -> Iterator[Finding]:
    across = np.abs(frame.matrix[:, 0]).min(axis=1) * frame.pitches[:, 1] / math.sqrt(12)
    added = math.hypot(*(across * frame.residual_weights))
    if added > _MAX_CROSS_PITCH * result.reduced_rms:
        yield kinds.CROSS_PITCH(
            "The planes are turned against each other, so their pitch across the measured "
            f"direction adds up to {added:.2g} µm to the reduced rms. It is not removed from the "
            "resolution.",
            added_rms=added,
        )


def check_sample(
    clusters: Flat, selected: SelectedTriplets, frame: TripletFrame, result: Resolution
) -> Iterator[Finding]:
    """Look for faults of the run, and for high occupancy."""
    if selected.event.size:
        yield from _check_faults(clusters, selected, frame, result)
    share = _crowded_share(clusters, selected, frame, result.setup)
    if share > _MAX_CROWDED_SHARE:
        yield kinds.HIGH_OCCUPANCY(
            f"{share:.0%} of the triplets have another cluster within a few pixels. Merged "
            "clusters and wrong matches can widen the result: compare it with "
            "selection.single_cluster, or with a lower selection.charge_quantile.",
            share=share,
        )


def _check_faults(
    clusters: Flat, selected: SelectedTriplets, frame: TripletFrame, result: Resolution
) -> Iterator[Finding]:
    setup = result.setup
    some = bounded(len(selected.event))
    index = selected.index[:, some]
    own = dict(zip(frame.planes, index, strict=True))
    points = frame.points(clusters, index)
    residuals = frame.residuals(clusters, index)
    step = points[2, 0] - points[0, 0]
    errors = np.array(
        [
            plausibility.achievable(clusters, index[role], frame.local_axis(role), pitch)
            for role, pitch in enumerate(frame.pitches[:, 0])
        ]
    )
    spread = math.sqrt(max(step.var() - errors[0] ** 2 - errors[2] ** 2, 0))
    slope = Slope(step, *_allowed_covariance(result, frame, spread))
    tracks = TrackResiduals(
        frame.planes[1], DIRECTIONS[frame.axis], selected.event[some], residuals, own, slope
    )
    for finding in check_flatness(setup, clusters, [tracks]):
        is_z = finding.code == VARIES_WITH_SLOPE.code and MEAN in finding.figures["quantities"]
        yield _with_z(finding, residuals, step, frame, result) if is_z else finding
    yield from plausibility.check_shapes(setup, clusters, own)
    z = np.array([0, frame.weight, 1])
    yield from plausibility.check_order(setup, frame.planes, z, points[:, 0], errors)


def _allowed_covariance(
    result: Resolution, frame: TripletFrame, spread: float
) -> tuple[float, float]:
    """Return the range of cov(residual, last − first) in a good run, over the residual's variance.

    A kink in the middle gives its own variance over w, and the hits w σ_C² − (1 − w) σ_A². If the
    true steps have a `spread` below the pitch, two planes can share their in-pixel position and so
    their error. The residual is then the third plane's alone, which gives the widest range.
    """
    setup = result.setup
    w = frame.weight
    first, last = (path_to(setup, plane) for plane in frame.planes[::2])
    between = sum(first < path_to(setup, plane) < last for plane in range(len(setup.planes)))
    designs = {(setup.sensor_of(plane), setup.readout_of(plane)) for plane in frame.planes}
    widest = np.array([-1 / (1 - w), 1 / w])
    if result.scattering is None or between > 1 or len(designs) > 1 or not result.reduced_rms:
        return widest[0], widest[1]
    kinks = min((result.scattering / result.reduced_rms) ** 2, 1)
    hit = (1 - kinks) / frame.divisor**2
    low, high = ((2 * w - 1 + sign * _HIT_MARGIN) * hit for sign in (-1, 1))
    independent = np.array([min(low, 0), max(high, 0) + min(_KINK_MARGIN * kinks, 1) / w])
    # The correlation of the in-pixel positions in the two nearest planes.
    shared = math.exp(-2 * (math.pi * min(w, 1 - w) * spread / frame.pitch) ** 2)
    low, high = independent + shared * (widest - independent)
    return low, high


def _with_z(
    finding: Finding, residuals: Array, step: Array, frame: TripletFrame, result: Resolution
) -> Finding:
    """Return the finding with the middle plane's z at which the kinks explain the trend."""
    centre, width = robust_width(residuals)
    core = abs(residuals - centre) <= RMS_CUT * max(width, result.reduced_rms)
    (_, covariance), (_, step_variance) = np.cov(residuals[core], step[core])
    trend = (covariance - (result.scattering or 0) ** 2 / frame.weight) / step_variance
    z = float(result.setup.planes[frame.planes[1]].z - trend * frame.depth)
    text = f"{finding.text} It is as if the middle plane stood near z = {z:.0f} µm."
    return dataclasses.replace(finding, text=text, figures={**finding.figures, "z": z})


def _crowded_share(
    clusters: Flat, selected: SelectedTriplets, frame: TripletFrame, setup: Setup
) -> float:
    """Return the share of triplets with a neighbour that is no noise hit, nor a piece of them."""
    index = selected.index[:, :_MAX_TRIPLETS]
    event = selected.event[:_MAX_TRIPLETS]
    if not event.size:
        return 0.0
    start = clusters.offsets[event]
    count = np.diff(clusters.offsets)[event]
    own = frame.points(clusters, index, "_cog")
    charge = clusters["charge"]
    local = np.array([pixels_crossed(setup, p) * setup.sensor_of(p).pitch for p in frame.planes])
    path = abs(frame.matrix) @ local[:, :, None]
    reach = path + (frame.pitches * _NEIGHBOUR_REACH)[:, :, None]
    piece = path + frame.pitches[:, :, None]
    crowded = np.zeros(len(event), bool)
    for nth in range(min(count.max(), _MAX_NEIGHBOURS)):
        at = np.flatnonzero(count > nth)
        other = np.tile(start[at] + nth, (3, 1))
        apart = abs(frame.points(clusters, other, "_cog") - own[:, :, at])
        near = (apart < reach).all(axis=1) & (apart > piece).any(axis=1)
        near &= clusters["plane"][other] == np.array(frame.planes)[:, None]
        near &= other != index[:, at]
        near &= charge[other] > _NOISE_CHARGE_SHARE * charge[index[:, at]]
        # One pixel is a noise hit, whatever its charge, unless the event can hold a second track.
        is_pixel = (clusters["size_x"][other] == 1) & (clusters["size_y"][other] == 1)
        near &= ~is_pixel | (count[at] >= 2 * len(frame.planes))
        crowded[at] |= near.any(axis=0)
    return float(crowded.mean())
