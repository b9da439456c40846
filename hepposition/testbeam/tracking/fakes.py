"""The share of fake tracks, measured on mixed events.

A track is fake unless more than half of its clusters come from one particle. To count such tracks,
the found tracks are shuffled among the events as wholes, and each plane's strays one by one. Every
event keeps its numbers of tracks and of strays, but now it is known which clusters belong together.
Then the same finder runs again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hepposition.common.ragged import Array, event_indices, offsets_of
from hepposition.findings import Finding
from hepposition.testbeam.tracking.ambiguity import ambiguous_in_views
from hepposition.testbeam.tracking.background import SearchClusters
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.finding import TrackCandidates, find_tracks
from hepposition.testbeam.tracking.findings import FAKE_TRACKS
from hepposition.testbeam.tracking.model import TrackModel

# So many tracks show a share of 10⁻⁴. A longer sample gives only every n-th event.
_ENOUGH_TRACKS = 30_000
# A share is reported only if it is this many times its uncertainty.
_SIGNIFICANT = 2.0


def fake_share(
    clusters: SearchClusters,
    tracks: TrackCandidates,
    model: TrackModel,
) -> Estimate:
    """Return the share of fakes among the `tracks` that this model found in the clusters."""
    layout = model.layout
    tracks = tracks.as_found
    random = np.random.default_rng(0)
    events = len(tracks.flooded)
    is_chosen = ~tracks.flooded
    is_chosen &= np.arange(events) % (len(tracks.clusters) // _ENOUGH_TRACKS + 1) == 0
    track_event = tracks.event
    members = tracks.clusters[is_chosen[track_event]]
    track_event = track_event[is_chosen[track_event]]

    # Each stray is its own origin, and the clusters of a track share one.
    event = event_indices(clusters.offsets)
    is_used = is_chosen[event] & (clusters.station >= 0)
    origin = len(members) + np.arange(len(event))
    track, station = np.nonzero(members >= 0)
    on_track = members[track, station]
    origin[on_track] = track
    event[on_track] = random.permutation(track_event)[track]
    strays = np.flatnonzero(is_used & (origin >= len(members)))
    for each in np.flatnonzero(layout.in_telescope).tolist():
        own = strays[clusters.station[strays] == each]
        event[own] = random.permutation(event[own])

    used = np.flatnonzero(is_used)
    order = used[np.argsort(event[used], kind="stable")]
    offsets = offsets_of(np.bincount(event[used], minlength=events))
    mixed = SearchClusters(offsets, *(column[order] for column in clusters[1:]))
    candidates = find_tracks(mixed, layout, model.windows)
    is_ambiguous = ambiguous_in_views(mixed, candidates, model).is_ambiguous
    found = candidates.clusters[~is_ambiguous]
    fakes = int(np.count_nonzero(is_fake(np.where(found >= 0, origin[order][found], -1))))
    count = max(len(members) - int(is_ambiguous.sum()), 1)
    return Estimate(min(fakes / count, 1.0), math.sqrt(fakes + 1) / count, 0.0)


def is_fake(origins: Array) -> Array:
    """Return which tracks lack a majority in `origins[track, station]`, where -1 is no hit."""
    has_hit = origins >= 0
    # If one origin has the majority, it is the median of the track's origins.
    hits = has_hit.sum(axis=1)
    middle = origins.shape[1] - 1 - hits // 2
    median = np.take_along_axis(np.sort(origins, axis=1), middle[:, None], axis=1)
    return np.asarray(2 * (origins == median).sum(axis=1) <= hits)


def check_fakes(
    share: Estimate | None, efficiency_errors: Sequence[float | None]
) -> Iterator[Finding]:
    """Report a share of fakes that is above the uncertainty of a device's efficiency."""
    smallest = min((error for error in efficiency_errors if error is not None), default=math.inf)
    if share is not None and share.value > max(smallest, _SIGNIFICANT * share.error):
        text = (
            f"{100 * share.value:.2f} ± {100 * share.error:.2f} % of the tracks are fake, as mixed "
            "events show. They can lower the efficiency of a device under test by up to that "
            "share. Raise tracking.min_planes, mask noisy pixels, or use more planes."
        )
        yield FAKE_TRACKS(text, share=share.value, uncertainty=share.error)
