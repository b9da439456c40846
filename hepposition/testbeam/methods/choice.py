"""Which method a command asks for, and how that method is aligned on a sample."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic

import awkward as ak

from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.setup import adjusted, sensitive, triplet, with_role
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import record
from hepposition.reconstruction.findings import CALIBRATION_WITHOUT_TRACKS
from hepposition.testbeam.alignment.telescope import align_telescope
from hepposition.testbeam.dut.tracks import TracksWithIntercepts
from hepposition.testbeam.methods.external import ExternalMethod
from hepposition.testbeam.methods.no_tracks import NoTrackMethod
from hepposition.testbeam.methods.telescope import TelescopeMethod
from hepposition.testbeam.methods.triplets import TripletMethod, Triplets
from hepposition.testbeam.protocol import Found, Method, Tracks
from hepposition.testbeam.triplet.alignment import Alignment
from hepposition.testbeam.triplet.selection import TripletSelector, adopt


@dataclass(frozen=True)
class MethodChoice(Generic[Found]):
    """A method before it is aligned.

    Attributes
    ----------
    align
        Takes the sample's events, their clusters and the set-up, and returns the aligned method.
    planes
        Returns the planes of a set-up that the method uses.
    measures
        Whether a result is measured with the tracks. If not, they only serve the calibration.
    keeps_alignment
        Whether the planes stay where they are given, so that no alignment shift is sought.
    align_anew
        What takes the place of `align` if that only adopts a given alignment.
    """

    align: Callable[[Events, ak.Array, Setup], Method[Found]]
    planes: Callable[[Setup], Sequence[int]] = sensitive
    measures: bool = True
    keeps_alignment: bool = False
    align_anew: Callable[[Events, ak.Array, Setup], Method[Found]] | None = None

    def align_interval(self, events: Events, clusters: ak.Array, setup: Setup) -> Method[Found]:
        """Return the method aligned on the unshifted clusters of one interval of validity.

        A given alignment need not hold for them, so the offsets are always fitted.
        """
        free = setup if setup.alignment.offsets else adjusted(setup, {"alignment.offsets": True})
        return (self.align_anew or self.align)(events, clusters, free)


def _align_triplets(
    events: Events, clusters: ak.Array, setup: Setup, given: Alignment | None = None
) -> Method[Triplets]:
    return TripletMethod(TripletSelector.of(clusters, adopt(given, clusters, setup)))


def _align_tracks(events: Events, clusters: ak.Array, setup: Setup) -> Method[TracksWithIntercepts]:
    if events.crossings is not None:
        return ExternalMethod.of(events, Flat(clusters), setup)
    return TelescopeMethod(align_telescope(clusters, setup))


def _align_best_available(events: Events, clusters: ak.Array, setup: Setup) -> Method[Tracks]:
    """Return the first of these that the input allows: tracks, triplets, no tracks."""
    planes = len(sensitive(setup))
    has_telescope = planes > 3 or (planes == 3 and with_role(setup, "dut"))
    if events.crossings is not None or has_telescope:
        try:
            return _align_tracks(events, clusters, setup)
        except InputError as error:
            text = f"The calibration cannot use the tracks through all planes. {error}"
            record(CALIBRATION_WITHOUT_TRACKS(text))
    if planes >= 3:
        try:
            return _align_triplets(events, clusters, setup)
        except InputError as error:
            text = "The calibration uses all clusters, noise included, as no tracks are found."
            record(CALIBRATION_WITHOUT_TRACKS(f"{text} {error}"))
    return NoTrackMethod()


def _align_nothing(events: Events, clusters: ak.Array, setup: Setup) -> Method[Tracks]:
    return NoTrackMethod()


# Another program's tracks if the input has them, and else the telescope's own.
TRACKS = MethodChoice(_align_tracks)
TRIPLETS = MethodChoice(_align_triplets, triplet)
BEST_AVAILABLE = MethodChoice(_align_best_available, measures=False)
NO_TRACKS = MethodChoice(_align_nothing, measures=False, keeps_alignment=True)


def triplets_with(alignment: Alignment | None) -> MethodChoice[Triplets]:
    """Return the three-plane method with a given alignment, or with its own if there is none."""
    if alignment is None:
        return TRIPLETS
    adopted = partial(_align_triplets, given=alignment)
    return MethodChoice(adopted, triplet, keeps_alignment=True, align_anew=_align_triplets)
