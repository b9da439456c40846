"""The alignment of devices under test on the tracks of an aligned telescope."""

from __future__ import annotations

import dataclasses

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector.setup import plane_label, with_role
from hepposition.findings import collect, record
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.dut_placement import place_dut
from hepposition.testbeam.alignment.skew import views_to_skew, with_skew, with_views_of
from hepposition.testbeam.alignment.state import AlignedTelescope, every_nth_event
from hepposition.testbeam.alignment.step import (
    MAX_ITERATIONS,
    global_step,
    has_converged,
)
from hepposition.testbeam.alignment.tilts import rays_of
from hepposition.testbeam.tracking.finding import TrackCandidates
from hepposition.testbeam.tracking.fitting import fit_tracks
from hepposition.testbeam.tracking.layout import TelescopeLayout, directions_of, station_of

# So many of its clusters place a device to a hundredth of its resolution.
_ENOUGH_CLUSTERS = 10_000


def align_duts(telescope: AlignedTelescope, clusters: Flat) -> AlignedTelescope:
    """Return the telescope with its devices under test aligned on a part of these clusters."""
    if views_to_skew(telescope):
        # A device would take up a part of a skew as a tilt. So a trial only measures the skew.
        with collect(mute=True):
            trial = _align_duts(telescope, clusters)
        if trial.skew_error is not None:
            telescope = with_views_of(telescope, trial)
    return _align_duts(telescope, clusters)


def _align_duts(telescope: AlignedTelescope, clusters: Flat) -> AlignedTelescope:
    duts = with_role(telescope.model.setup, "dut")
    counts = [int(np.count_nonzero(clusters["plane"] == plane)) for plane in duts]
    fewest = min((count for count in counts if count), default=len(clusters))
    clusters = every_nth_event(clusters, fewest // _ENOUGH_CLUSTERS + 1)
    found_in = telescope.model.layout
    tracks = telescope.find(clusters)
    telescope = _prealign_duts(telescope, clusters, tracks)
    if not telescope.aligned:
        return telescope

    for iteration in range(MAX_ITERATIONS):
        fitted_tracks = telescope.fit_and_match(clusters, tracks, found_in)
        # Only the devices' measured widths are taken here. The weights of the hit classes stay.
        model = telescope.model.with_classes(clusters, fitted_tracks)
        model = dataclasses.replace(model, factors=telescope.model.factors)
        telescope = dataclasses.replace(telescope, model=model)
        if iteration > 0 and (unskewed := with_skew(telescope, fitted_tracks)) is not telescope:
            telescope = unskewed
            continue
        telescope, chi2_decrease = global_step(telescope, fitted_tracks)
        if iteration > 0 and has_converged(telescope, chi2_decrease, tracks):
            break
    return telescope


def _prealign_duts(
    telescope: AlignedTelescope, clusters: Flat, tracks: TrackCandidates
) -> AlignedTelescope:
    """Move each device onto the tracks, and report those that are not correlated with them."""
    model = telescope.model
    setup = model.setup
    fitted = fit_tracks(model.layout, model.kinks, model.hits(clusters, tracks.clusters))
    edges = {}
    for plane in with_role(setup, "dut"):
        station = station_of(model.layout, plane)
        rays = rays_of(model, tracks, fitted, station)
        axes = _predicted_axes(model.layout, station)
        pointing = np.sqrt(fitted.variance[:, station].min(axis=1))
        if found := place_dut(clusters, setup, plane, rays, axes, pointing):
            setup = found.setup
            if found.is_on_tracks:
                edges[plane] = found.edges
        else:
            text = (
                f"The clusters of {plane_label(setup, plane)} are not correlated with the tracks, "
                "so nothing is measured there. Check that it was in the beam and in "
                "synchronisation, and the set-up's columns, rows and plane numbers."
            )
            record(kinds.DUT_NOT_CORRELATED(text, plane=plane))
    return dataclasses.replace(
        telescope, model=model.placed(setup), aligned=list(edges), edges=edges
    )


def _predicted_axes(layout: TelescopeLayout, station: int) -> Array:
    """Return a station's local axes along which the telescope measures the tracks."""
    own = abs(layout.jacobian[station]).argmax(axis=1)
    return np.flatnonzero(np.isin(own, directions_of(layout)[layout.in_telescope]))
