"""Where tracks cross each plane."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat, event_indices
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.tracking.model import FittedTracks, TrackModel

# A track that points so many times worse than most has lost the planes next to this one.
POORER = 3.0


class Intercepts(NamedTuple):
    """The tracks at one plane. Lengths are local µm.

    Attributes
    ----------
    offsets
        Group the tracks by event.
    predicted, variance
        `[track, axis]`: without this plane's own cluster.
    cluster
        `[track]`: the index of its cluster, or -1. In a DUT, no cluster serves two tracks here.
    hit_variance
        `[track, axis]`: of that cluster's position.
    good_track
        `[track]`: whether it is a track without this plane's help, and not a doubtful one.
    has_outlier
        `[track]`: whether its fit has an outlier, which has widened its variance.
    has_companion
        `[track]`: whether a second particle without a track was seen beside it.
    """

    plane: int
    offsets: Array
    predicted: Array
    variance: Array
    cluster: Array
    hit_variance: Array
    good_track: Array
    has_outlier: Array
    has_companion: Array

    @property
    def event(self) -> Array:
        """`[track]`: each track's event within its chunk."""
        return event_indices(self.offsets)

    def residuals(self, clusters: Flat, tracks: Array, axis: int) -> Array:
        """Return the prediction minus the cluster's position for these tracks, in µm."""
        positions = clusters[DIRECTIONS[axis]].take(self.cluster.take(tracks))
        return np.asarray(self.predicted[:, axis].take(tracks) - positions)


def intercepts_of(
    model: TrackModel, fitted_tracks: FittedTracks, has_companion: Array
) -> list[Intercepts]:
    """Return the tracks at each plane, in the order of `[[planes]]`."""
    layout = model.layout
    candidates = fitted_tracks.candidates
    fit = fitted_tracks.fit
    has_cluster = candidates.clusters >= 0
    has_outlier = fit.outliers > 0
    telescope_hits = (has_cluster & (layout.layer >= 0)).sum(axis=1, dtype=np.int16)
    planes = []
    for station in np.argsort(layout.plane):
        if layout.layer[station] < 0:
            good_track = ~has_outlier
        else:
            good_track = telescope_hits - has_cluster[:, station] >= model.min_layers
        planes.append(
            Intercepts(
                plane=int(layout.plane[station]),
                offsets=candidates.offsets,
                predicted=fit.predicted[:, station],
                variance=fit.variance[:, station],
                cluster=candidates.clusters[:, station],
                hit_variance=fitted_tracks.hits.variance[:, station],
                good_track=good_track,
                has_outlier=has_outlier,
                has_companion=has_companion,
            )
        )
    return planes
