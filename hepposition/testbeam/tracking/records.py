"""Fitted tracks as the arrays that users get: `Events.tracks` and `Events.crossings`."""

from __future__ import annotations

import awkward as ak
import numpy as np

from hepposition.common.ragged import Flat, pack
from hepposition.detector.geometry import to_beam_frame
from hepposition.events import CROSSING_TYPES, TRACK_TYPES
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.tracking.model import FittedTracks, TrackModel


def track_records(model: TrackModel, fitted_tracks: FittedTracks) -> ak.Array:
    """Return each track's χ², and its incoming line in the global frame at z = 0, in µm."""
    fit = fitted_tracks.fit
    to_beam = to_beam_frame(model.setup)
    ones = np.ones(len(fit.line))
    point = np.column_stack([fit.line[:, :2], model.layout.node_s[0] * ones]) @ to_beam
    direction = np.column_stack([fit.line[:, 2:], ones]) @ to_beam
    slopes = direction[:, :2] / direction[:, 2:]
    at_origin = point[:, :2] - slopes * point[:, 2:]
    columns = dict(zip(TRACK_TYPES, (fit.chi2, fit.ndf, *at_origin.T, *slopes.T), strict=True))
    typed = {key: columns[key].astype(kind) for key, kind in TRACK_TYPES.items()}
    return pack(fitted_tracks.candidates.offsets, typed)


def crossing_records(model: TrackModel, fitted_tracks: FittedTracks, clusters: Flat) -> ak.Array:
    """Return each track's unbiased crossing of each plane, in the order of `[[planes]]`."""
    tracks = fitted_tracks.candidates
    order = np.argsort(model.layout.plane)
    event = tracks.event
    index = tracks.clusters[:, order]
    columns = {
        "track": np.repeat(np.arange(len(event)) - tracks.offsets[event], len(order)),
        "plane": np.tile(np.arange(len(order)), len(event)),
        "cluster": np.maximum(index - clusters.offsets[event, None], -1),
    }
    for axis, name in enumerate(DIRECTIONS):
        columns[name] = fitted_tracks.fit.predicted[:, order, axis]
        columns[f"{name}_err"] = np.sqrt(fitted_tracks.fit.variance[:, order, axis])
    typed = {key: columns[key].astype(kind).ravel() for key, kind in CROSSING_TYPES.items()}
    return pack(tracks.offsets * len(order), typed)
