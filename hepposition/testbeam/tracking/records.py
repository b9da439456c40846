"""Fitted tracks as users get them, in `Events.tracks`."""

from __future__ import annotations

import awkward as ak
import numpy as np

from hepposition.common.ragged import pack
from hepposition.detector.geometry import to_beam_frame
from hepposition.events import TRACK_TYPES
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
