"""Layouts and beams in which the fit of the resolutions cannot be trusted."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector.setup import plane_label, with_role
from hepposition.findings import Finding
from hepposition.testbeam.tracking import findings as kinds
from hepposition.testbeam.tracking.layout import directions_of
from hepposition.testbeam.tracking.model import TrackModel
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS

# Tracks that spread by so many pitches between two planes keep a correlation of their in-pixel
# positions of exp(−2π² · 0.3²) = 17 %.
_PARALLEL_SPREAD = 0.3
# From this spread on, under 1 % of that correlation is left, which fakes no z.
_UNRELATED_SPREAD = 0.5
# A plane that is better than this many pitches has an error that hardly follows its pixels.
_COARSE = 0.1
# Differences beyond so many pitches are hard scatters, and so many tracks give their spread.
_WIDEST, _PLENTY = 2.0, 5000


def check_extrapolation(model: TrackModel) -> Iterator[Finding]:
    """Report the devices under test that have telescope planes on one side only."""
    layout, setup = model.layout, model.setup
    s = layout.origin[:, 2]
    for station, plane in enumerate(layout.plane.tolist()):
        within = s[layout.layer >= 0].min() <= s[station] <= s[layout.layer >= 0].max()
        if plane in with_role(setup, "dut") and not within:
            text = (
                f"The tracks are extrapolated to {plane_label(setup, plane)}, and cannot measure "
                "the scattering on that way. Its resolution is too large if there is more material "
                "than the set-up states, in the outermost plane or beyond it."
            )
            yield kinds.DUT_EXTRAPOLATED(text, plane=plane)


def independent_directions(model: TrackModel) -> Array:
    """Return for x and y of the beam whether the telescope's hit errors are unrelated.

    They are not if the beam is so parallel that it keeps its in-pixel positions from plane to
    plane. The fitted errors cannot tell, as related ones cancel in the residuals.
    """
    layout, independent = model.layout, np.ones(2, bool)
    directions = np.where(layout.layer[:, None] >= 0, directions_of(layout), -1)
    for direction in range(2):
        station, axis = np.nonzero(directions == direction)
        if len(layers := np.unique(layout.layer[station])) > 1:
            gap = np.ptp(layout.origin[station, 2]) / (len(layers) - 1)
            pitch = np.median(layout.pitch[station, axis])
            independent[direction] = model.divergence[direction] * gap > _UNRELATED_SPREAD * pitch
    return independent


def moire_amplitudes(model: TrackModel) -> Array:
    """Return `[plane, axis]`: the rms in µm up to which a moiré moves the mean residual.

    Where the telescope's hit errors are related, planes that are turned against each other add
    them in one place and cancel them in another. That is at most pitch/√12, and elsewhere 0.
    """
    layout = model.layout
    related = np.append(~independent_directions(model), False)[directions_of(layout)]
    moire = (related & (layout.layer >= 0)[:, None]) * layout.pitch / math.sqrt(12)
    return np.asarray(moire[np.argsort(layout.plane)])


def check_independence(model: TrackModel, position: Array) -> Iterator[Finding]:
    """Report coarse planes whose in-pixel positions go together. `position` is that of `Hits`."""
    layout, pairs = model.layout, set()
    errors, index = model.error_model.hit_scale / layout.pitch, position[:_PLENTY] / layout.pitch
    coarse = layout.measures & (layout.layer >= 0)[:, None] & (errors > _COARSE)
    for one, other in itertools.combinations(map(tuple, np.argwhere(coarse)), 2):
        # The other plane may be mirrored.
        for sign in (1, -1) if one[0] != other[0] else ():
            steps = index[:, one[0], one[1]] - sign * index[:, other[0], other[1]]
            if len(steps := steps[np.isfinite(steps)]) < MIN_TRACKS:
                continue
            spread = (steps - np.median(steps)).clip(-_WIDEST, _WIDEST).var()
            if spread - min(errors[one] ** 2 + errors[other] ** 2, 1 / 6) < _PARALLEL_SPREAD**2:
                pairs |= {int(layout.plane[one[0]]), int(layout.plane[other[0]])}
    if pairs:
        text = (
            f"The beam is so parallel that tracks cross the planes {sorted(pairs)} at related "
            "in-pixel positions. Their errors are then correlated, which the resolutions and the "
            "pointing leave out: those can be off by a quarter or more."
        )
        yield kinds.HIT_ERRORS_CORRELATED(text, planes=sorted(pairs))
