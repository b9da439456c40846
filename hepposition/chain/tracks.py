"""The tracks of an input's sample: another program's if it has them, or else the telescope's."""

from __future__ import annotations

from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import sensitive, with_role
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import record
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.reference import Reference
from hepposition.testbeam.alignment.telescope import align_telescope
from hepposition.testbeam.dut.external import ExternalTracker
from hepposition.testbeam.dut.on_tracks import on_external, on_tracks
from hepposition.testbeam.dut.sources import TelescopeTracker, Tracked, Tracker


class SampleTracks(NamedTuple):
    """A tracker that rests on the centre of gravity, what it found, and that as a reference."""

    tracker: Tracker
    found: Any
    reference: Reference


def sample_tracks(events: Events, clusters: ak.Array, setup: Setup) -> SampleTracks:
    """Align on the sample and find its tracks. A sample without any is refused."""
    flat = Flat(clusters)
    if events.crossings is not None:
        flat = Flat(flat.replace(x=flat["x_cog"], y=flat["y_cog"]))
        external = ExternalTracker.of(events, flat, setup)
        given = external.find(events, flat)
        return SampleTracks(external, given, on_external(external, flat, given))
    telescope = align_telescope(clusters, setup)
    found = telescope.find(flat)
    return SampleTracks(
        TelescopeTracker(telescope, telescope), found, on_tracks(telescope, flat, found)
    )


def tracks_to_calibrate(events: Events, clusters: ak.Array, setup: Setup) -> SampleTracks | None:
    """Return `sample_tracks` if they tell a calibration more than three planes' triplets do."""
    has_telescope = len(sensitive(setup)) > 3 or (
        len(sensitive(setup)) == 3 and with_role(setup, "dut")
    )
    if events.crossings is None and not has_telescope:
        return None
    try:
        return sample_tracks(events, clusters, setup)
    except InputError as error:
        text = f"The calibration cannot use the tracks through all planes. {error}"
        record(kinds.CALIBRATION_WITHOUT_TRACKS(text))
        return None


def signal_of(tracked: Tracked) -> Array:
    """Return for each cluster whether it is on a track, or in a plane that no track crosses."""
    signal = np.zeros(len(tracked.clusters), bool)
    for intercepts in tracked.crossings:
        signal[intercepts.cluster[intercepts.cluster >= 0]] = True
        if not len(intercepts.cluster):
            signal |= tracked.clusters["plane"] == intercepts.plane
    return signal
