"""Layouts and beams in which the assumptions of the resolution fit do not hold."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector.setup import plane_label, with_role
from hepposition.findings import Finding
from hepposition.testbeam.correlated_pixels import (
    SPREAD_FOR_ALIGNMENT,
    SPREAD_FOR_TELESCOPE,
    track_spread,
)
from hepposition.testbeam.tracking import findings as kinds
from hepposition.testbeam.tracking.layout import axes_where, directions_of
from hepposition.testbeam.tracking.model import TrackModel
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS
from hepposition.testbeam.tracking.shared_errors import correlated_stations

# If a plane's resolution is better than this many pitches, its error hardly follows its pixels.
_COARSE_RESOLUTION = 0.1
# A track that moves by more pitches than this between two planes has scattered hard.
_LARGEST_STEP = 2.0
# This many tracks give their spread to 1 %.
_ENOUGH_TRACKS = 5000


def check_extrapolation(model: TrackModel) -> Iterator[Finding]:
    """Report the devices under test that have telescope planes on one side only."""
    layout = model.layout
    telescope_s = layout.s[layout.in_telescope]
    for station, plane in enumerate(layout.plane.tolist()):
        is_inside = telescope_s.min() <= layout.s[station] <= telescope_s.max()
        if plane in with_role(model.setup, "dut") and not is_inside:
            text = (
                f"The tracks are extrapolated to {plane_label(model.setup, plane)}, and cannot "
                "measure the scattering on that way. Its resolution is too large if there is more "
                "material than the set-up states, in the outermost plane or beyond it."
            )
            yield kinds.DUT_EXTRAPOLATED(text, plane=plane)


def independent_directions(model: TrackModel) -> Array:
    """Return for x and y of the beam whether the telescope's hit errors are independent.

    They are not if the beam is so parallel that it keeps its in-pixel positions from plane to
    plane. The fitted errors do not show this, because correlated errors cancel in the residuals.
    """
    layout = model.layout
    independent = np.ones(2, bool)
    for direction in range(2):
        station, axis = np.nonzero(layout.telescope_axes & (directions_of(layout) == direction))
        layer_count = len(np.unique(layout.layer[station]))
        if layer_count > 1:
            mean_gap = np.ptp(layout.s[station]) / (layer_count - 1)
            spread = model.divergence[direction] * mean_gap / np.median(layout.pitch[station, axis])
            independent[direction] = spread > SPREAD_FOR_ALIGNMENT
    return independent


def moire_amplitudes(model: TrackModel) -> Array:
    """Return `[plane, axis]`: the rms in µm up to which a moiré pattern moves the mean residual.

    If the hit errors are correlated, planes that are rotated against each other add them in one
    place and cancel them in another. This gives at most pitch/√12. Independent errors give 0.
    """
    layout = model.layout
    is_correlated = layout.telescope_axes & ~independent_directions(model)[directions_of(layout)]
    amplitudes = np.where(is_correlated, layout.pitch / math.sqrt(12), 0.0)
    return np.asarray(amplitudes[np.argsort(layout.plane)])


def check_independence(model: TrackModel, position: Array) -> Iterator[Finding]:
    """Report the planes with correlated in-pixel positions, from `TrackHits.position`."""
    layout = model.layout
    # Both are in pitches.
    errors = model.error_model.hit_scale / layout.pitch
    hits = np.moveaxis(position[:_ENOUGH_TRACKS] / layout.pitch, 0, -1)
    coarse = axes_where(layout.telescope_axes & (errors > _COARSE_RESOLUTION))
    stations: set[int] = set()
    if (shared := model.error_model.shared_errors) is not None:
        stations.update(correlated_stations(model.error_model, shared).tolist())
    for one, other in itertools.combinations(coarse, 2):
        hit_variance = errors[one] ** 2 + errors[other] ** 2
        if one.station != other.station and _is_parallel(hits[one], hits[other], hit_variance):
            stations |= {one.station, other.station}
    if planes := sorted(int(layout.plane[station]) for station in stations):
        text = (
            f"The beam is so parallel that tracks cross the planes {planes} at related "
            "in-pixel positions. Their errors are then correlated. The fit estimates that from the "
            "in-pixel distributions, so the resolutions and the pointing are less certain."
        )
        yield kinds.HIT_ERRORS_CORRELATED(text, planes=planes)


def _is_parallel(one: Array, other: Array, hit_variance: float) -> bool:
    """Return whether tracks with these positions in two planes, in pitches, hardly spread."""
    # The sum is for a plane that is mirrored.
    for differences in (one - other, one + other):
        steps = differences[np.isfinite(differences)]
        if len(steps) >= MIN_TRACKS:
            variance = (steps - np.median(steps)).clip(-_LARGEST_STEP, _LARGEST_STEP).var()
            if track_spread(variance, hit_variance) < SPREAD_FOR_TELESCOPE:
                return True
    return False
