"""The selection of the tracks at each plane: which count for the efficiency, and for residuals."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector.setup import plane_label
from hepposition.errors import InputError
from hepposition.testbeam.dut.acceptance import Acceptance, Cut
from hepposition.testbeam.dut.intercepts import Intercepts
from hepposition.testbeam.dut.matching import FiredPixels, Matcher, Matches, MixedMatches
from hepposition.testbeam.dut.sensor_tracks import SensorTracks
from hepposition.testbeam.dut.track_table import TrackTable

# The steps of the cut flow that are not the user's own conditions.
ALL_TRACKS = "tracks"
IN_TIME = "confirmed by the time reference"
INSIDE = "inside its sensor and roi, away from masks"
ISOLATED = "no other track nearby"
WITH_CLUSTER = "with a cluster"
NOT_SHARED = "cluster shared with no other track"
COMPLETE = "cluster away from the edge, charge quantile"


def passes_all(cuts: Iterable[Cut], table: TrackTable) -> Array:
    """Return which rows fulfil all these conditions."""
    passes = np.ones(len(table.tracks), bool)
    for cut in cuts:
        passes &= cut.passes(table)
    return passes


class Confirmation(NamedTuple):
    """What time references say of each track.

    Attributes
    ----------
    is_confirmed
        Whether each has a cluster on it that no other track can have made.
    by_chance
        For a track that is not confirmed, the number of like tracks that are, by chance.
    """

    is_confirmed: Array
    by_chance: Array

    def together_with(self, other: Confirmation) -> Confirmation:
        """Return what both say. Chance in both at once is neglected."""
        by_chance = self.by_chance * other.is_confirmed + other.by_chance * self.is_confirmed
        return Confirmation(self.is_confirmed & other.is_confirmed, by_chance)


@dataclass(frozen=True)
class MatchedPlane:
    """The tracks of one chunk at one plane, with their clusters."""

    chunk: SensorTracks
    acceptance: Acceptance

    @property
    def intercepts(self) -> Intercepts:
        return self.chunk.planes[self.acceptance.plane]

    @cached_property
    def matcher(self) -> Matcher:
        return self.acceptance.matcher(self.chunk)

    @cached_property
    def matches(self) -> Matches:
        if self.acceptance.is_dut:
            matches = self.matcher.in_own_events()
            is_isolated = matches.is_isolated & ~self.intercepts.has_companion
            return matches._replace(is_isolated=is_isolated)
        # A telescope plane's clusters are those that the track finding has put on the tracks.
        cluster = self.intercepts.cluster
        return Matches(cluster, np.ones(len(cluster), bool), np.zeros(len(cluster), bool))

    @cached_property
    def table(self) -> TrackTable:
        """All tracks, before any cut."""
        cluster = self.matches.cluster
        return TrackTable(self.chunk, self.acceptance, np.arange(len(cluster)), cluster)

    def mixed_table(self, mixed: MixedMatches) -> TrackTable:
        """Return the table of the matches in mixed events."""
        return TrackTable(self.chunk, self.acceptance, mixed.track, mixed.cluster)

    def confirmation(self) -> Confirmation:
        """Return which tracks this plane confirms as a time reference.

        A telescope plane is matched anew, like a DUT. Mixed events cannot show how often the track
        finding has put a stray cluster on a track.
        """
        cuts = self.acceptance.cuts.as_time_reference
        matches = self.matches if self.acceptance.is_dut else self.matcher.in_own_events()
        table = TrackTable(self.chunk, self.acceptance, self.table.tracks, matches.cluster)
        has_cluster = table["matched"] & passes_all(cuts, table)
        # Tracks without a cluster show how many tracks are out of time, and mixed events how many
        # of those find a stray cluster.
        unconfirmed = np.flatnonzero(matches.is_isolated & ~has_cluster)
        mixed = self.matcher.in_mixed_events(unconfirmed)
        found = mixed.track[passes_all(cuts, self.mixed_table(mixed))]
        is_inside = _all(list(abs(table.predicted.T) < self.acceptance.half_size[:, None]))
        misses = mixed.trials[is_inside].sum() - np.count_nonzero(is_inside[found])
        weight = np.count_nonzero(is_inside[unconfirmed]) / misses if misses else 0.0
        by_chance = weight * np.bincount(found, minlength=len(has_cluster))
        return Confirmation(has_cluster & matches.is_isolated, by_chance)


@dataclass(frozen=True)
class PlaneSelection:
    """The selection among one chunk's tracks at one plane. Arrays have an entry for each track."""

    matched_plane: MatchedPlane
    confirmation: Confirmation | None = None

    @property
    def acceptance(self) -> Acceptance:
        return self.matched_plane.acceptance

    @property
    def intercepts(self) -> Intercepts:
        return self.matched_plane.intercepts

    @property
    def table(self) -> TrackTable:
        return self.matched_plane.table

    @cached_property
    def _track_cuts(self) -> dict[str, Array]:
        return {cut.text: cut.passes(self.table) for cut in self.acceptance.cuts.tracks}

    @cached_property
    def _cluster_cuts(self) -> dict[str, Array]:
        cuts = self.acceptance.cuts.clusters
        return {f"cluster with {cut.text}": cut.passes(self.table) for cut in cuts}

    @cached_property
    def in_time(self) -> Array:
        """Whether all time references confirm the track."""
        if self.confirmation is None:
            return np.ones(len(self.table.tracks), bool)
        return self.confirmation.is_confirmed

    @cached_property
    def _in_region(self) -> Array:
        return self.acceptance.in_region(self.intercepts.predicted)

    @cached_property
    def inside_along(self) -> list[Array]:
        """For each axis, whether the track is away from the sensor's edges."""
        return self._within(self.acceptance.fiducial_half_size)

    def _within(self, half: Array) -> list[Array]:
        return [abs(self.intercepts.predicted[:, axis]) < half[axis] for axis in range(2)]

    def _is_off_masks(self, *, automatic: bool) -> Array:
        acceptance = self.acceptance
        if not acceptance.setup.planes[acceptance.plane].mask:
            return np.ones(len(self.table.tracks), bool)
        index = acceptance.index(self.intercepts.predicted)
        return ~acceptance.is_masked(index, acceptance.mask_clearance, automatic=automatic)

    @cached_property
    def _off_masks(self) -> Array:
        return self._is_off_masks(automatic=True)

    @cached_property
    def _inside(self) -> Array:
        return _all([*self.inside_along, self._in_region, self._off_masks])

    @cached_property
    def _is_candidate(self) -> Array:
        """Whether the track would count for the efficiency, if it were inside and in time."""
        is_usable = self.acceptance.is_usable(self.intercepts)
        is_isolated = self.matched_plane.matches.is_isolated
        return _all([is_usable, is_isolated, self._in_region, *self._track_cuts.values()])

    @cached_property
    def passes_track_cuts(self) -> Array:
        """Whether the track passes the user's cuts on tracks, and is inside."""
        return _all([self._inside, *self._track_cuts.values()])

    @cached_property
    def selected(self) -> Array:
        """Whether the track counts for the efficiency."""
        return _all([self._is_candidate, self.in_time, self._inside])

    @cached_property
    def selected_unmasked(self) -> Array:
        """The same if the automatic masks are ignored."""
        off_masks = self._is_off_masks(automatic=False)
        return _all([self._is_candidate, self.in_time, *self.inside_along, off_masks])

    def selected_at_edge(self, axis: int) -> Array:
        """Return `selected` without the cut on the sensor's edges along one axis."""
        across = self.inside_along[1 - axis]
        return _all([self._is_candidate, self.in_time, across, self._off_masks])

    @cached_property
    def confirmed_by_chance(self) -> Array:
        """How many `selected` tracks like this one the time reference has confirmed by chance."""
        if self.confirmation is None:
            return np.zeros(len(self.table.tracks))
        return np.where(self._is_candidate & self._inside, self.confirmation.by_chance, 0)

    @cached_property
    def matched(self) -> Array:
        """Whether the track has a cluster that passes the user's cuts."""
        return _all([self.table["matched"], *self._cluster_cuts.values()])

    @cached_property
    def matched_unmasked(self) -> Array:
        """The same if hits in the automatic masks count too. Cuts on clusters cannot test those."""
        chunk = self.matched_plane.chunk
        acceptance = self.acceptance
        masked = chunk.masked_hits(acceptance.plane)
        if chunk.hits is None or not len(masked) or acceptance.cuts.clusters:
            return self.matched
        pixel = np.column_stack([chunk.hits["col"][masked], chunk.hits["row"][masked]])
        masked = masked[~acceptance.is_masked(pixel, np.zeros(2), automatic=False)]
        if not len(chunk.clusters):
            return self.matched
        # They have no cluster, and only their presence is asked for. So any index will do.
        fired = FiredPixels.of_hits(chunk.hits, masked, np.zeros(len(masked), np.int64))
        found = acceptance.matcher(chunk, fired).in_own_events()
        return np.asarray(self.matched | (found.cluster >= 0))

    @cached_property
    def steps(self) -> Mapping[str, Array]:
        """The cut flow towards the residuals: each step, and which tracks pass it alone."""
        matches = self.matched_plane.matches
        clusters = self.matched_plane.chunk.clusters
        residual_half_size = self.acceptance.residual_half_size
        is_complete = np.zeros(len(matches.cluster), bool)
        rows = np.flatnonzero(matches.cluster >= 0)
        is_complete[rows] = self.acceptance.is_complete(clusters, matches.cluster.take(rows))
        return {
            **self._track_cuts,
            IN_TIME: self.in_time,
            INSIDE: _all([*self._within(residual_half_size), self._in_region, self._off_masks]),
            ISOLATED: matches.is_isolated,
            WITH_CLUSTER: self.table["matched"],
            **self._cluster_cuts,
            NOT_SHARED: ~matches.is_shared,
            COMPLETE: is_complete,
        }

    def cut_flow(self) -> dict[str, int]:
        """Return how many tracks are left after each step."""
        left = np.ones(len(self.table.tracks), bool)
        counts = {ALL_TRACKS: len(left)}
        for step, passes in self.steps.items():
            left &= passes
            counts[step] = int(np.count_nonzero(left))
        return counts

    def _in_residual_area(self, table: TrackTable) -> Array:
        """Return which matches in mixed events would count for the residuals."""
        clusters = self.matched_plane.chunk.clusters
        is_inside = (abs(table.predicted) < self.acceptance.residual_half_size).all(axis=1)
        return np.asarray(is_inside & self.acceptance.is_complete(clusters, table.cluster))

    @cached_property
    def in_residuals(self) -> Array:
        """Whether the track and its cluster count for the residuals."""
        return _all(list(self.steps.values()))

    @cached_property
    def residual_rows(self) -> TrackTable:
        """The rows that are `in_residuals`."""
        return self.table.rows(np.flatnonzero(self.in_residuals))

    @cached_property
    def charge_rows(self) -> TrackTable:
        """The rows that count for the charge: the selected tracks with a cluster of their own."""
        is_shared = self.matched_plane.matches.is_shared
        return self.table.rows(np.flatnonzero(self.selected & self.matched & ~is_shared))

    @cached_property
    def chance(self) -> ChanceMatches:
        """What the selected tracks find in mixed events."""
        mixed = self.matched_plane.matcher.in_mixed_events(np.flatnonzero(self.selected))
        table = self.matched_plane.mixed_table(mixed)
        passes = passes_all(self.acceptance.cuts.clusters, table)
        own = table.rows(np.flatnonzero(passes & ~mixed.is_shared))
        return ChanceMatches(
            trials=int(mixed.trials.sum()),
            with_cluster=len(mixed.track),
            matched=int(passes.sum()),
            charge_rows=own,
            residual_rows=own.rows(np.flatnonzero(self._in_residual_area(own))),
        )

    def columns(self) -> dict[str, Array]:
        """Return the table as users get it."""
        flags = {"selected": self.selected, "in_residuals": self.in_residuals}
        return {**self.table, "matched": self.matched, **flags}


class ChanceMatches(NamedTuple):
    """The `trials` in mixed events, and those that pass the steps of `PlaneSelection`."""

    trials: int
    with_cluster: int
    matched: int
    charge_rows: TrackTable
    residual_rows: TrackTable


def _all(conditions: Sequence[Array]) -> Array:
    return reduce(np.logical_and, conditions)


def select_tracks(chunk: SensorTracks, acceptances: Sequence[Acceptance]) -> list[PlaneSelection]:
    """Return the selection in each plane. A time reference acts on all the other planes."""
    planes = [MatchedPlane(chunk, acceptance) for acceptance in acceptances]
    references = [
        (plane, plane.confirmation())
        for plane in planes
        if plane.acceptance.setup.planes[plane.acceptance.plane].time_reference
    ]
    selections = []
    for plane in planes:
        confirmation = None
        for reference, own in references:
            if reference is not plane and len(plane.intercepts.cluster):
                _require_same_tracks(reference, plane)
                confirmation = confirmation.together_with(own) if confirmation else own
        selections.append(PlaneSelection(plane, confirmation))
    return selections


def dut_rows(selections: Sequence[PlaneSelection]) -> dict[str, Array]:
    """Return a chunk's track table as users get it, in the order of event, track and DUT."""
    tables = [each.columns() for each in selections if each.acceptance.is_dut]
    if not tables:
        return {name: column[:0] for name, column in selections[0].columns().items()}
    if len(tables) == 1:
        return tables[0]
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    order = np.lexsort((columns["track"], columns["event"]))
    return {name: column[order] for name, column in columns.items()}


def _require_same_tracks(reference: MatchedPlane, plane: MatchedPlane) -> None:
    if not np.array_equal(reference.intercepts.offsets, plane.intercepts.offsets):
        setup = plane.acceptance.setup
        raise InputError(
            f"{setup.name}: the time reference {plane_label(setup, reference.acceptance.plane)} "
            f"and {plane_label(setup, plane.acceptance.plane)} have different tracks in the input. "
            "Give each track's position in both planes, or leave out time_reference."
        )
