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
    fitted, turn = fitted_tracks.fit, to_beam_frame(model.setup)
    point = (
        np.pad(fitted.line[:, :2], ((0, 0), (0, 1)), constant_values=model.layout.node_s[0]) @ turn
    )
    direction = np.pad(fitted.line[:, 2:], ((0, 0), (0, 1)), constant_values=1) @ turn
    slopes = direction[:, :2] / direction[:, 2:]
    columns = fitted.chi2, fitted.ndf, *(point[:, :2] - slopes * point[:, 2:]).T, *slopes.T
    typed = {
        key: each.astype(kind)
        for (key, kind), each in zip(TRACK_TYPES.items(), columns, strict=True)
    }
    return pack(fitted_tracks.candidates.offsets, typed)


def crossing_records(model: TrackModel, fitted_tracks: FittedTracks, clusters: Flat) -> ak.Array:
    """Return each track's unbiased crossing of each plane, in the order of `[[planes]]`."""
    tracks, order = fitted_tracks.candidates, np.argsort(model.layout.plane)
    event, index = tracks.event, tracks.clusters[:, order]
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
