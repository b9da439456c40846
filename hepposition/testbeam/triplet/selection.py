"""The cuts on triplets, and their cut flow."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from dataclasses import dataclass

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.clustering.ghosts import (
    NO_GHOST,
    UNAMBIGUOUS,
    are_turned,
    choose_tracks,
    matches_ghosts,
    nearest_other_strips,
)
from hepposition.reconstruction.grid import Grid
from hepposition.testbeam.triplet.alignment import Alignment, align, matched_triplets
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.matching import (
    STEPS,
    TripletMatches,
    TripletWindows,
    is_desynchronised,
    match,
)

IN_SYNC = "planes synchronised"
EVENT_STEPS = ("events", IN_SYNC, *STEPS)
NO_WIDE_PIXEL = "away from wide pixels"
AWAY_FROM_MASKS = "away from masked pixels"
AWAY_FROM_EDGE = "away from the edge"
CHARGE_QUANTILE = "charge quantile"
TRIPLET_STEPS = (
    "triplets",
    NO_GHOST,
    UNAMBIGUOUS,
    AWAY_FROM_EDGE,
    AWAY_FROM_MASKS,
    NO_WIDE_PIXEL,
    CHARGE_QUANTILE,
)
CROWDED = "clusters near a larger one"
# Blocks of events that match at under this share of the best rate have lost synchronisation.
_LOST_RATE = 0.25


@dataclass(frozen=True)
class SelectedTriplets:
    """The triplets that pass all cuts.

    Attributes
    ----------
    index, event
        `[role, triplet]`: the index into the flat clusters; and each triplet's event.
    counts
        How many events or triplets passed each cut.
    first_lost
        The first event at which the planes are desynchronised, if there is one.
    """

    index: Array
    event: Array
    counts: Counter[str]
    first_lost: int | None


@dataclass(frozen=True)
class TripletSelector:
    """The cuts on triplets. They are set on a sample, so that any chunk can be selected alone."""

    alignment: Alignment
    frame: TripletFrame
    windows: TripletWindows
    charge_limit: Array
    match_rate: float

    @classmethod
    def of(cls, clusters: ak.Array, alignment: Alignment) -> TripletSelector:
        """Set the cuts of `[selection]` for these clusters."""
        setup = alignment.setup
        flat = Flat(clusters)
        frame = TripletFrame.of(setup)
        open_cuts = cls(alignment, frame, _windows(alignment, frame), np.full(3, np.inf), 0)
        if isinstance(setup.selection.slope, float):
            open_cuts = open_cuts._centred(flat)
        matches = open_cuts._match(flat)
        _, rates = matches.block_rates()
        synchronised = dataclasses.replace(open_cuts, match_rate=float(rates.max()))
        if setup.selection.charge_quantile == 1:
            return synchronised
        charge = flat["charge"][synchronised._cut(flat, matches).index]
        if not charge.size:
            return synchronised
        limit = np.quantile(charge, setup.selection.charge_quantile, axis=1, method="inverted_cdf")
        return dataclasses.replace(synchronised, charge_limit=limit)

    @property
    def setup(self) -> Setup:
        return self.alignment.setup

    @property
    def automatic_windows(self) -> TripletWindows:
        """The windows from the alignment, without the set-up's own cuts."""
        return self.alignment._windows

    def select(self, clusters: Flat) -> SelectedTriplets:
        """Return the triplets of one chunk that pass all cuts."""
        return self._cut(clusters, self._match(clusters))

    def _centred(self, clusters: Flat) -> TripletSelector:
        """Return the cuts, centred on the median slopes of the triplets before the slope cut."""
        uncut = self.windows.with_limit(self.windows.limit * [1, 1, np.inf, 1])
        index = dataclasses.replace(self, windows=uncut)._match(clusters).index
        if not index.size:
            return self
        steps = self.frame.differences(self.frame.points(clusters, index, "_cog"))[2:]
        centre = np.r_[self.windows.centre[:2], np.median(steps, axis=1)]
        return dataclasses.replace(self, windows=dataclasses.replace(self.windows, centre=centre))

    def _match(self, clusters: Flat) -> TripletMatches:
        cuts = self.setup.selection
        return match(
            clusters, self.frame, self.windows, single=cuts.single_cluster, isolation=cuts.isolation
        )

    def _cut(self, clusters: Flat, matches: TripletMatches) -> SelectedTriplets:
        events, rates = matches.block_rates()
        lost = is_desynchronised(rates, self.match_rate, _LOST_RATE)
        # The blocks on either side go too, as synchronisation is lost somewhere within them.
        in_sync = ~np.repeat(lost | np.r_[lost[1:], False] | np.r_[False, lost[:-1]], events)
        stages = np.bincount(matches.stage[in_sync], minlength=len(STEPS) + 1)
        passed = [len(in_sync), *np.cumsum(stages[::-1])[::-1].tolist()]
        counts = Counter(dict(zip(EVENT_STEPS, passed, strict=True)))

        keep = in_sync[matches.event]
        counts["triplets"] = int(keep.sum())
        for name, passes in self._triplet_cuts(clusters, matches).items():
            if passes is not None:
                keep &= passes
            counts[name] = int(keep.sum())
        # These cuts are listed only for a set-up that has masks or wide pixels.
        if not any(self.setup.planes[plane].mask for plane in self.frame.planes):
            del counts[AWAY_FROM_MASKS]
        if not any(Grid.of(self.setup).wide):
            del counts[NO_WIDE_PIXEL]
        counts[CROWDED] = matches.crowded
        first_lost = int(events[: lost.argmax()].sum()) if lost.any() else None
        return SelectedTriplets(
            matches.index.compress(keep, axis=1), matches.event[keep], counts, first_lost
        )

    def _triplet_cuts(self, clusters: Flat, matches: TripletMatches) -> dict[str, Array | None]:
        """Return which triplets pass each cut, in their order. A cut that is off gives None."""
        cuts: dict[str, Array | None] = {}
        if matches_ghosts(self.setup):
            is_stereo = are_turned(self.frame.matrix, self.frame.matrix[0])
            choice = choose_tracks(clusters, matches.index.T, matches.event, is_stereo)
            cuts[NO_GHOST] = choice.is_real
            cuts[UNAMBIGUOUS] = ~choice.is_ambiguous & ~self._has_rival_strips(clusters, matches)
        # A flag for y is the bit above that for x. So these are the flags along u, of any plane.
        by_role = clusters["flags"].take(matches.index)
        first, middle, last = (by_role[role] >> self.frame.local_axis(role) for role in range(3))
        flags = first | middle | last
        drop_edge = self.setup.selection.drop_edge
        cuts[AWAY_FROM_EDGE] = flags & linking.EDGE_X == 0 if drop_edge else None
        cuts[AWAY_FROM_MASKS] = flags & linking.NEAR_MASK_X == 0
        cuts[NO_WIDE_PIXEL] = flags & linking.WIDE_X == 0
        cuts[CHARGE_QUANTILE] = None
        if np.isfinite(self.charge_limit).any():
            charges = clusters["charge"].take(matches.index)
            cuts[CHARGE_QUANTILE] = np.asarray((charges <= self.charge_limit[:, None]).all(axis=0))
        return cuts

    def _has_rival_strips(self, clusters: Flat, matches: TripletMatches) -> Array:
        """Return for each triplet whether other strips lie within the window of its residual."""
        nearest = nearest_other_strips(clusters)
        window = min(self.windows.limit[0], self.automatic_windows.limit[0])
        has_rival = np.zeros(len(matches.event), bool)
        for role, weight in enumerate(abs(self.frame.residual_weights)):
            has_rival |= weight * nearest[self.frame.local_axis(role), matches.index[role]] < window
        return has_rival


def _windows(alignment: Alignment, frame: TripletFrame) -> TripletWindows:
    """Return the automatic windows, with the set-up's own cuts in their place."""
    setup = alignment.setup
    cuts = setup.selection
    per_slope = frame.depth
    if cuts.slope_momentum is not None:
        if setup.beam.momentum is None:
            raise InputError(f"{setup.name}: selection.slope_momentum needs beam.momentum. Add it.")
        per_slope *= cuts.slope_momentum / setup.beam.momentum
    limit = alignment._windows.limit.copy()
    for row, cut in enumerate((cuts.window, cuts.cross, cuts.slope, cuts.cross_slope)):
        if cut == "off":
            limit[row] = np.inf
        elif isinstance(cut, float):
            limit[row] = cut if row < 2 else math.radians(cut) * per_slope
    return alignment._windows.with_limit(limit)


def on_track(clusters: Flat, alignment: Alignment) -> Array:
    """Return a mask that is False for the three planes' clusters in no triplet, such as noise."""
    frame = TripletFrame.of(alignment.setup)
    use: Array = frame.role[clusters["plane"]] < 0
    use[matched_triplets(clusters, alignment)] = True
    return use


def adopt(alignment: Alignment | None, clusters: ak.Array, setup: Setup) -> Alignment:
    """Return the given alignment with all other keys from `setup`. If none is given, fit one."""
    if alignment is None:
        return align(clusters, setup)
    placed = setup.model_copy(update={"planes": alignment.setup.planes})
    new = TripletFrame.of(placed)
    old = TripletFrame.of(alignment.setup)
    if (new.planes, new.axis) != (old.planes, old.axis):
        raise InputError("The alignment was made for other planes or the other direction. Redo it.")
    return dataclasses.replace(alignment, setup=placed)
