"""The placement of one device under test (DUT) on tracks, which may be another program's.

1. Find the DUT from any offset and orientation: by the peak of its residuals (`prealignment`), or
   by the cells that fire (`edges`).
2. Test its tilt, the sign of that, and its pitch (`dut_tilts`).
3. Along a coarse axis, fit the borders of its cells (`edges`).

A DUT that is to stay is placed in the same way, but only to see whether it is displaced.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import placement
from hepposition.findings import collect, record
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.correlation import SIGNIFICANT, nearest_quarter_turn
from hepposition.testbeam.alignment.dut_matches import match_loosely
from hepposition.testbeam.alignment.dut_sample import DutSample
from hepposition.testbeam.alignment.dut_tilts import with_tested_tilt
from hepposition.testbeam.alignment.edges import EdgePlacement, fit_edges, search_cells
from hepposition.testbeam.alignment.parameters import (
    OFFSETS,
    Parameter,
    freed,
    offset_along,
    with_plane,
    with_values,
)
from hepposition.testbeam.alignment.prealignment import Rays, locate, measured_axes

# A displacement of this share of the residuals' width makes them 5 % wider about zero.
_NOTICEABLE_SHARE = 0.3
# Charge is lost within about this many µm of an edge anyway, so a smaller displacement is harmless.
_NOTICEABLE_AT_EDGES = 25.0
# A track finds its cluster if it is within a pitch and so many pointing resolutions of it.
_MATCHING_SIGMAS = 3.0


class PlacedDut(NamedTuple):
    """The set-up with one DUT in place.

    Attributes
    ----------
    residual_width
        The rms of its narrowest residual, in µm.
    is_on_tracks
        False if the DUT has to stay, and is so far displaced that tracks miss their clusters.
    """

    setup: Setup
    residual_width: float
    edges: EdgePlacement
    is_on_tracks: bool = True


def place_dut(
    clusters: Flat, setup: Setup, plane: int, rays: Rays, axes: Array, pointing: Array | float = 0.0
) -> PlacedDut | None:
    """Move a DUT onto the tracks `rays`. Return None if it is not correlated with them.

    The tracks predict the local `axes`, each with the uncertainty `pointing` in µm if it is known.
    """
    sample = DutSample.of(clusters, plane, rays, axes, pointing)
    if not (len(axes) and len(sample.pairs[0])):
        return None
    choice = setup.alignment
    is_fixed = setup.planes[plane].fixed
    if choice.offsets and not is_fixed:
        return _placed(clusters, rays, sample, setup)

    if not is_fixed and (choice.rotation or choice.scale):
        free = _placed(clusters, rays, sample, freed(setup, ["offsets"]))
        if free is None:
            return None
        offsets = [Parameter(plane, key) for key in OFFSETS]
        held = with_values(free.setup, {offset: offset.value(setup) for offset in offsets})
        return _held(sample, with_plane(setup, plane, held.planes[plane]), free)

    with collect(mute=True):
        free = _placed(clusters, rays, sample, freed(setup, ["offsets", "rotation", "scale"]))
    if free is None:
        return None
    turned = nearest_quarter_turn(setup, plane, placement(free.setup, plane)[0])
    if not is_fixed and turned.planes[plane] != setup.planes[plane]:
        record(kinds.mirrored(turned, plane))
        setup = turned
    return _held(sample, setup, free)


def _placed(clusters: Flat, rays: Rays, sample: DutSample, nominal: Setup) -> PlacedDut | None:
    """Take the three steps, for a DUT whose offsets are free."""
    plane = sample.plane
    coarse = sample.coarse_axes(nominal)
    fine = np.setdiff1d(sample.axes, coarse)
    has_coarse_cells = np.isin(coarse, measured_axes(nominal, plane)).any()
    found = None if has_coarse_cells else locate(clusters, nominal, plane, rays, fine)
    setup = found.setup if found else search_cells(sample, nominal, coarse)
    if setup is None:
        return None
    found = found or locate(clusters, setup, plane, rays, fine)
    width = min(nominal.sensor_of(plane).pitch) / math.sqrt(12)
    if found:
        setup = found.setup
        width = found.residual_width
    if nominal.alignment.scale:
        setup = with_tested_tilt(sample, setup, nominal, fine)
    if not coarse:
        return PlacedDut(setup, width, EdgePlacement())
    setup, edges = fit_edges(sample, setup, nominal, coarse)
    return PlacedDut(setup, width, edges)


def _held(sample: DutSample, held: Setup, free: PlacedDut) -> PlacedDut:
    """Return the DUT where it is `held`, and record a finding if the tracks put it elsewhere."""
    plane = sample.plane
    tracks = sample.tracks_on_sensor(free.setup)
    difference = sample.intercepts(held, tracks) - sample.intercepts(free.setup, tracks)
    difference[:, np.setdiff1d([0, 1], sample.axes)] = 0
    difference[:, list(free.edges.open_axes)] = 0

    pitch = np.array(held.sensor_of(plane).pitch)
    matches = match_loosely(sample, free.setup, np.setdiff1d(sample.axes, free.edges.axes))
    limits = np.hypot(pitch, sample.typical_pointing)
    if matches is not None:
        chance = SIGNIFICANT / math.sqrt(len(matches.tracks))
        limits = matches.widths * max(_NOTICEABLE_SHARE, chance)
    for axis in free.edges.axes:
        error = free.edges.uncertainties.get(offset_along(held, plane, axis), 0)
        limits[axis] = max(_NOTICEABLE_AT_EDGES, SIGNIFICANT * error)
    reach = pitch / 2 + _MATCHING_SIGMAS * max(sample.typical_pointing, free.residual_width / 2)
    is_on_tracks = bool((np.median(abs(difference), axis=0) < reach).all())
    if not is_on_tracks or (np.sqrt((difference**2).mean(axis=0)) > limits).any():
        matrix, _ = placement(held, plane)
        shift = matrix @ difference.mean(axis=0)
        record(kinds.displaced(held, free.setup, plane, shift, is_measured=is_on_tracks))
    edges = free.edges._replace(open_axes=(), uncertainties={})
    return PlacedDut(held, free.residual_width, edges, is_on_tracks)
