"""From a nominal layout to an aligned telescope whose resolutions and scattering are measured.

Track finding, the global fit and the fit of the resolutions take turns on a part of the sample,
with the centre of gravity. Then each estimator refines the result on all of the sample's tracks.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

import awkward as ak
import numpy as np

from hepposition.common.ragged import Flat, pack
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label, sensitive, with_role
from hepposition.errors import InputError
from hepposition.findings import record
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.duts import with_duts
from hepposition.testbeam.alignment.prealignment import prealign
from hepposition.testbeam.alignment.state import AlignedTelescope, thinned
from hepposition.testbeam.alignment.step import (
    MOST_ROUNDS,
    global_step,
    has_settled,
)
from hepposition.testbeam.alignment.tilts import most_stretched, with_tilts
from hepposition.testbeam.distinct import require_distinct
from hepposition.testbeam.tracking.association import typical_charge
from hepposition.testbeam.tracking.finding import TrackCandidates
from hepposition.testbeam.tracking.layout import directions_of, layout_of
from hepposition.testbeam.tracking.model import CLASSES, FittedTracks, TrackModel
from hepposition.testbeam.tracking.resolutions import (
    MIN_TRACKS,
    fit_resolutions,
    initial_error_model,
)

# So many clusters of the telescope give it windows that are right to a few per cent.
_FIRST_CLUSTERS = 60_000
# The windows have settled when a round changes them by less than this share.
_SETTLED_WIDTH = 0.1
# Up to so many tracks set the weights from which the last fit of the resolutions starts.
_TRACKS_FOR_SCALES = 20_000


def require_telescope(setup: Setup) -> None:
    """Refuse a set-up whose telescope planes cannot tell a track from chance."""
    layout = layout_of(setup)
    s, directions = layout.origin[:, 2].round(), directions_of(layout)
    along = [len(set(s[(layout.layer >= 0) & (directions == d).any(axis=1)])) for d in range(2)]
    if max(along) < 2 or (max(along) == 2 and not with_role(setup, "dut")):
        raise InputError(
            f"{setup.name}: tracks need three telescope planes at different z, or two and a device "
            f"under test, and this set-up has {max(along)}. Add [[planes]] with their z, or take "
            "the preset telescope."
        )


def align_telescope(clusters: ak.Array, setup: Setup) -> AlignedTelescope:
    """Align a telescope and its devices under test, and measure the windows of its tracks."""
    require_telescope(setup)
    everything = with_cog(Flat(clusters))
    require_distinct(setup, everything, sensitive(setup))
    total = int(np.isin(everything["plane"], with_role(setup, "telescope")).sum())
    flat = thinned(everything, total // _FIRST_CLUSTERS + 1)
    start = prealign(everything, setup)
    layout = layout_of(start.setup)
    # At first a hit is as uncertain as its plane's position, and half the pairs' spread scatters.
    spread = np.array(
        [
            start.residual_widths.get(plane, np.median([*start.residual_widths.values()] or [0]))
            for plane in layout.plane
        ]
    )
    scale = np.hypot(layout.pitch / math.sqrt(12), 0.1 * spread[:, None])
    charges = [
        typical_charge(everything["charge"][everything["plane"] == plane]) for plane in layout.plane
    ]
    model = TrackModel(
        start.setup,
        initial_error_model(start.setup, layout, scale, start.divergence / 2),
        np.full((len(layout.plane), 2, CLASSES), np.nan),
        np.zeros(2),
        np.full(2, 2 * start.divergence),
        np.array(charges),
    )
    telescope = AlignedTelescope(model, setup, start.references)
    for _ in range(MOST_ROUNDS):
        if (
            len((tracks := telescope.find(flat)).clusters) < 20 * MIN_TRACKS
            and flat is not everything
        ):
            flat = everything
            tracks = telescope.find(flat)
        if len(tracks.clusters) < MIN_TRACKS:
            raise InputError(_too_few(setup, tracks, start.residual_widths))
        telescope, settled = _improved(telescope, flat, tracks)
        if settled:
            break
    else:
        text = "The alignment has not converged. Check the planes' z, pitches and orientations."
        record(kinds.ALIGNMENT_NOT_CONVERGED(text))
    return with_duts(telescope, everything) if with_role(setup, "dut") else telescope


def with_cog(clusters: Flat) -> Flat:
    """Return the clusters with the centre of gravity as their position, and what tracks need."""
    columns = {
        name: clusters[name] for name in ("plane", "x_cog", "y_cog", "charge", "size_x", "size_y")
    }
    columns |= {"flags": clusters["flags"]} if "flags" in clusters.fields else {}
    return Flat(pack(clusters.offsets, columns | {"x": clusters["x_cog"], "y": clusters["y_cog"]}))


def _too_few(setup: Setup, tracks: TrackCandidates, spread: Mapping[int, float]) -> str:
    worst = max(spread, key=spread.__getitem__, default=with_role(setup, "telescope")[-1])
    flooded = f", of which {tracks.flooded.sum()} are flooded" if tracks.flooded.any() else ""
    return (
        f"Too few tracks: {len(tracks.clusters)} in {len(tracks.flooded)} events{flooded}, and "
        f"{MIN_TRACKS} are needed. The weakest correlation is that of {plane_label(setup, worst)}. "
        "Give more events, check its z, pitch and orientation, or lower tracking.min_planes."
    )


def refine(
    telescope: AlignedTelescope, clusters: Flat, tracks: TrackCandidates
) -> AlignedTelescope:
    """Return the alignment, resolutions and weights that these clusters' `x` and `y` give."""
    finder = telescope.model.layout
    for last in (False, True):
        fitted_tracks = telescope.fit_and_match(clusters, tracks, finder)
        if last:
            telescope = global_step(telescope, fitted_tracks)[0]
            fitted_tracks = telescope.fit_and_match(clusters, tracks, finder)
        telescope = _measured(telescope, fitted_tracks, rounds=1 + last)
        telescope = dataclasses.replace(
            telescope, model=telescope.model.with_classes(clusters, fitted_tracks)
        )
    return telescope


def _improved(
    telescope: AlignedTelescope, clusters: Flat, tracks: TrackCandidates
) -> tuple[AlignedTelescope, bool]:
    """Return the telescope after one round on these tracks, and whether it has settled."""
    before, finder = telescope.model, telescope.model.layout
    fitted_tracks = telescope.fit_and_match(clusters, tracks)
    telescope = dataclasses.replace(telescope, model=before.with_beam(fitted_tracks.fit))
    telescope, gain = global_step(telescope, fitted_tracks)
    fitted_tracks = telescope.fit_and_match(clusters, tracks, finder)
    telescope = _measured(telescope, fitted_tracks, rounds=2)
    model = telescope.model.with_occupancy(clusters, fitted_tracks)
    telescope = dataclasses.replace(telescope, model=model)
    old, new = before.windows, telescope.model.windows
    widths = [
        np.sqrt(each.hits.min(axis=1).sum() + each.kinks.sum() * np.ptp(finder.node_s) ** 2 / 50)
        for each in (old, new)
    ]
    steady = bool(abs(widths[1] / widths[0] - 1) < _SETTLED_WIDTH)
    if not (steady and has_settled(telescope, gain, tracks)):
        return telescope, False
    # Three layers have one residual, which cannot tell which plane is stretched.
    worst = most_stretched(model, fitted_tracks) if finder.layer.max() > 2 else None
    turned = with_tilts(model, fitted_tracks, worst[:1] if worst else ())
    if turned is model.setup:
        return telescope, True
    return dataclasses.replace(telescope, model=model.placed(turned)), False


def _measured(
    telescope: AlignedTelescope, fitted_tracks: FittedTracks, rounds: int
) -> AlignedTelescope:
    """Return the telescope with its resolutions, scattering and beam fitted to these tracks.

    All rounds but the last only set the scales for the next, and take some of the tracks.
    """
    model, fit = telescope.model.with_beam(fitted_tracks.fit), None
    position, deviation = fitted_tracks.hits.position, fitted_tracks.fit.deviation
    for left in reversed(range(rounds)):
        step = len(position) // _TRACKS_FOR_SCALES + 1 if left else 1
        fit = fit_resolutions(model.setup, model.error_model, position[::step], deviation[::step])
        model = dataclasses.replace(model, error_model=fit.refined())
    return dataclasses.replace(telescope, model=model, fit=fit)
