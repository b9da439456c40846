"""The counts of events and tracks, which add over chunks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import hist
import numpy as np

from hepposition.common.additive import Additive
from hepposition.common.ragged import Hist
from hepposition.findings import Finding
from hepposition.reconstruction.clustering.ghosts import (
    NO_GHOST,
    UNAMBIGUOUS,
    dropped_ambiguous,
    dropped_ghosts,
)
from hepposition.testbeam.cutflow import Row, cut_rows
from hepposition.testbeam.tracking.findings import FLOODED_EVENTS
from hepposition.testbeam.tracking.model import FittedTracks
from hepposition.testbeam.tracking.search import MAX_CLUSTERS

_NOT_FLOODED = f"at most {MAX_CLUSTERS} clusters per plane, and a search that ends"


@dataclass(frozen=True)
class TrackSums(Additive):
    """The counts of events and tracks, and the histograms of whole tracks.

    Attributes
    ----------
    flooded_events
        Events that were skipped, as they have too many clusters.
    ghosts
        Tracks that were dropped, as their charges show them to pair the wrong strips.
    ambiguous
        Tracks that were dropped, as nothing shows whether they do.
    """

    events: int = 0
    flooded_events: int = 0
    events_with_track: int = 0
    tracks: int = 0
    ghosts: int = 0
    ambiguous: int = 0
    histograms: Mapping[str, Hist] = field(default_factory=dict)

    def rows(self) -> list[Row]:
        """Return the cut flow of the events, and of the tracks if any were dropped."""
        events = {"events": self.events}
        if self.flooded_events:
            events[_NOT_FLOODED] = self.events - self.flooded_events
        events["a track"] = self.events_with_track
        rows = cut_rows("events", events)
        tracks = {"tracks": self.tracks + self.ambiguous + self.ghosts}
        if self.ghosts:
            tracks[NO_GHOST] = self.tracks + self.ambiguous
        if self.ambiguous:
            tracks[UNAMBIGUOUS] = self.tracks
        return rows + cut_rows("tracks", tracks) if len(tracks) > 1 else rows

    def findings(self) -> Iterator[Finding]:
        """Report events that were skipped, and tracks that were dropped."""
        if self.flooded_events:
            text = (
                f"Skipped {self.flooded_events} flooded event(s), with more than {MAX_CLUSTERS} "
                "clusters in a plane or too many ways to combine them."
            )
            yield FLOODED_EVENTS(text, events=self.flooded_events)
        yield from dropped_ghosts(self.ghosts, "tracks")
        yield from dropped_ambiguous(self.ambiguous, self.tracks, "tracks")


def track_sums(fitted_tracks: FittedTracks) -> TrackSums:
    """Return the counts of one chunk's events and tracks, and the tracks' χ²."""
    candidates = fitted_tracks.candidates
    fit = fitted_tracks.fit
    free = fit.ndf > 0
    chi2: Hist = hist.Hist(hist.axis.Regular(100, 0, 10, name="chi2", label="χ² / ndf"))
    return TrackSums(
        events=len(candidates.flooded),
        flooded_events=int(candidates.flooded.sum()),
        events_with_track=int(np.count_nonzero(np.diff(candidates.as_found.offsets))),
        tracks=len(fit.chi2),
        ghosts=candidates.ghosts,
        ambiguous=candidates.ambiguous,
        histograms={"chi2": chi2.fill(fit.chi2[free] / fit.ndf[free])},
    )
