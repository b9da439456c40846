"""The run conditions: what is measured on a sample of a run, before the pass over its events."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

import awkward as ak

from hepposition.chain.charge_calibration import calibrate_hits
from hepposition.chain.source import NumberedEvents, clustered
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.events import Events
from hepposition.findings import Finding
from hepposition.reconstruction.calibration import Calibration, estimator_of, place
from hepposition.reconstruction.clustering.clusters import Clustered
from hepposition.testbeam.dut.sensor_tracks import SensorTracks
from hepposition.testbeam.dut.tracks import TracksWithIntercepts
from hepposition.testbeam.protocol import Found, Method
from hepposition.testbeam.quality.stability import Repairs


@dataclass(frozen=True)
class RunConditions(Generic[Found]):
    """With these, any thread or worker can process a chunk of the run by itself.

    `chain.preparation` measures them, and `chain.conditions_file` saves and loads them.

    Attributes
    ----------
    setup
        The nominal set-up, with the hot and dead pixels among its masks.
    repairs
        The desynchronised planes, and the alignment's intervals of validity.
    method
        The alignment, and what else finds and fits the tracks.
    calibrations
        One for each estimator.
    findings
        For each estimator, what was found while its conditions were measured.
    checksums
        They identify the run for which the intervals of validity hold.
    """

    setup: Setup
    repairs: Repairs
    method: Method[Found]
    calibrations: tuple[Calibration, ...] = ()
    findings: tuple[tuple[Finding, ...], ...] = ()
    checksums: tuple[int, ...] = ()

    def process(self, chunk: NumberedEvents) -> ProcessedChunk[Found]:
        """Cluster a chunk whose planes are synchronised. Later steps run when they are needed."""
        profiles = any(estimator_of(each).needs_profiles for each in self.calibrations)
        found = clustered(chunk.events, self.setup, profiles=profiles)
        return ProcessedChunk(self, chunk.events, chunk.numbers, found)

    def with_intervals(self, aligned: Setup) -> Setup:
        """Return an aligned set-up with this run's intervals of validity, in place of its own."""
        shifts = self.repairs.alignment_shifts
        intervals = {
            "intervals": shifts.entries() if shifts else (),
            "intervals_run": self.checksums if shifts else (),
        }
        alignment = aligned.alignment.model_copy(update=intervals)
        return aligned.model_copy(update={"alignment": alignment})


@dataclass(frozen=True)
class ProcessedChunk(Generic[Found]):
    """One chunk on its way from hits through clusters and positions to tracks.

    A plane may move during the run. Its clusters are therefore known in two frames: on the sensor,
    where pixels and masks are, and in the run's common alignment, where tracks are fitted.

    Attributes
    ----------
    event_numbers
        Each event's place in the run. It is known wherever the run has alignment shifts.
    clustered
        The clusters on the sensors, with the centre of gravity as their position.
    known_tracks
        The chunk's tracks, if they have been found already.
    """

    conditions: RunConditions[Found]
    events: Events
    event_numbers: Array | None
    clustered: Clustered
    known_tracks: Found | None = None
    _tracks: dict[int, Found] = dataclasses.field(default_factory=dict, init=False)

    def calibrated_hits(self) -> Flat:
        """Return the hits with the charges that their clusters were made of."""
        return Flat(calibrate_hits(self.events, self.conditions.setup).hits)

    def positions(self, estimator: int = 0, *, errors: bool = False) -> ak.Array:
        """Return the clusters on the sensors, with the positions of the estimator of this index."""
        kind = estimator_of(self.conditions.calibrations[estimator])
        return place(kind, Flat(self.clustered.clusters), self.conditions.setup, errors=errors)

    def in_common_alignment(self, clusters: ak.Array) -> ak.Array:
        """Return this chunk's clusters with the shifts of the planes taken out."""
        shifts = self.conditions.repairs.alignment_shifts
        if shifts is None:
            return clusters
        assert self.event_numbers is not None
        return shifts.applied(clusters, self.event_numbers)

    @cached_property
    def found_tracks(self) -> Found:
        """The tracks with the centre of gravity. All estimators are measured on these."""
        if self.known_tracks is not None:
            return self.known_tracks
        clusters = Flat(self.in_common_alignment(self.clustered.clusters))
        return self.conditions.method.find(self.events, clusters)

    def tracks(self, estimator: int = 0) -> Found:
        """Return the tracks in the common alignment, with an estimator's positions."""
        if estimator not in self._tracks:
            errors = self.conditions.method.needs_uncertainties
            clusters = Flat(self.in_common_alignment(self.positions(estimator, errors=errors)))
            self._tracks[estimator] = self.found_tracks.with_positions(clusters, estimator)
        return self._tracks[estimator]


def on_sensors(chunk: ProcessedChunk[TracksWithIntercepts], estimator: int = 0) -> SensorTracks:
    """Return a chunk's clusters and intercepts where they were on the sensors."""
    tracks = chunk.tracks(estimator)
    clusters = tracks.clusters
    planes = tracks.intercepts
    if (shifts := chunk.conditions.repairs.alignment_shifts) is not None:
        assert chunk.event_numbers is not None
        clusters = Flat(chunk.positions(estimator, errors=True))
        planes = []
        for intercepts in tracks.intercepts:
            numbers = chunk.event_numbers[intercepts.event]
            predicted = shifts.undone(intercepts.predicted, intercepts.plane, numbers)
            planes.append(intercepts._replace(predicted=predicted))
    return SensorTracks(
        chunk.calibrated_hits() if chunk.events.clusters is None else None,
        chunk.event_numbers,
        chunk.clustered.label,
        clusters,
        planes,
        tracks.track_columns(),
    )
