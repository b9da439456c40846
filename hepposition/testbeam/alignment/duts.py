"""The alignment of devices under test on the tracks of an aligned telescope."""

from __future__ import annotations

import dataclasses

import numpy as np

from hepposition.common.ragged import Flat
from hepposition.detector.setup import plane_label, with_role
from hepposition.findings import record
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.prealignment import locate
from hepposition.testbeam.alignment.state import AlignedTelescope, thinned
from hepposition.testbeam.alignment.step import (
    MOST_ROUNDS,
    global_step,
    has_settled,
    measured_axes,
)
from hepposition.testbeam.alignment.tilts import rays_of, with_tilts
from hepposition.testbeam.tracking.fitting import fit_tracks
from hepposition.testbeam.tracking.layout import station_of

# So many of its clusters place a device to a hundredth of its resolution.
_FIRST_DUT_CLUSTERS = 10_000


def with_duts(telescope: AlignedTelescope, clusters: Flat) -> AlignedTelescope:
    """Return the telescope with its devices under test aligned on a part of these clusters."""
    setup, finder = telescope.model.setup, telescope.model.layout
    fewest = min(
        np.count_nonzero(clusters["plane"] == plane) or np.inf for plane in with_role(setup, "dut")
    )
    clusters = thinned(clusters, int(min(fewest, len(clusters))) // _FIRST_DUT_CLUSTERS + 1)
    tracks, aligned = telescope.find(clusters), []
    fitted = fit_tracks(
        finder, telescope.model.kinks, telescope.model.hits(clusters, tracks.clusters)
    )
    for plane in with_role(setup, "dut"):
        rays = rays_of(telescope.model, tracks, fitted, station_of(finder, plane))
        if found := locate(clusters, setup, plane, rays, measured_axes(telescope.model, plane)):
            setup = found[0]
            aligned.append(plane)
        else:
            text = (
                f"The clusters of {plane_label(setup, plane)} are not correlated with the tracks, "
                "so nothing is measured there. Check that it was in the beam and in "
                "synchronisation, and the set-up's columns, rows and plane numbers."
            )
            record(kinds.DUT_NOT_CORRELATED(text, plane=plane))
    telescope = dataclasses.replace(telescope, model=telescope.model.placed(setup), aligned=aligned)
    for round_ in range(MOST_ROUNDS if aligned else 0):
        fitted_tracks = telescope.fit_and_match(clusters, tracks, finder)
        model = telescope.model.with_classes(clusters, fitted_tracks)
        model = dataclasses.replace(model, factors=telescope.model.factors)
        telescope = dataclasses.replace(telescope, model=model)
        if round_ == 1 and (turned := with_tilts(model, fitted_tracks, aligned)) is not model.setup:
            telescope = dataclasses.replace(telescope, model=model.placed(turned))
            continue
        telescope, gain = global_step(telescope, fitted_tracks)
        if round_ and has_settled(telescope, gain, tracks):
            break
    return telescope
