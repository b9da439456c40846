"""The variables of a device under test (DUT) on measured tracks, or on smeared true ones."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hepposition.chain.conditions import ProcessedChunk, on_sensors
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.events import Events
from hepposition.reconstruction.estimators import quantities
from hepposition.reconstruction.grid import DIRECTIONS, Grid, in_pixel_of
from hepposition.studies.matched.fake_hits import true_fake_hits
from hepposition.testbeam.dut.acceptance import Acceptance
from hepposition.testbeam.dut.efficiency import Efficiency
from hepposition.testbeam.dut.intercepts import Intercepts
from hepposition.testbeam.dut.selection import PlaneSelection, select_tracks
from hepposition.testbeam.dut.sensor_tracks import SensorTracks
from hepposition.testbeam.dut.track_table import TrackTable
from hepposition.testbeam.dut.tracks import TracksWithIntercepts
from hepposition.testbeam.protocol import Tracks
from hepposition.testbeam.tracking.association import associate
from hepposition.testbeam.triplet.distributions import Variables

# The variables that only a DUT has: the charges for the fit of their most probable value, the
# tracks and matches if the automatic masks are ignored, and a simulation's `FakeHitSums`.
TRACK_CHARGE = "track_charge"
UNMASKED = "unmasked_counts"
FAKE_HITS = "fake_hit_sums"
# The start of the names of the variables that are taken in mixed events.
MIXED = "mixed/"


@dataclass(frozen=True)
class DutVariables:
    """What is taken from a DUT's track table, in data and simulation alike.

    Attributes
    ----------
    acceptances, plane
        The selection in each plane, and the DUT's index among them.
    axis
        The local axis that is studied.
    residuals
        The local axes by their residual's name, for those whose pointing resolution is known.
    sees_misses
        Whether the input has the tracks without a cluster, which give the share of wrong matches.
    """

    acceptances: Sequence[Acceptance]
    plane: int
    axis: int
    residuals: Mapping[str, int]
    has_efficiency: bool
    sees_misses: bool

    @property
    def acceptance(self) -> Acceptance:
        return self.acceptances[self.plane]

    def variables(self, selection: PlaneSelection, cog: bool) -> Variables:
        """Return the variables of the tracks in the residuals, and the efficiency's counts."""
        chunk = selection.table.chunk
        found = self._of_rows(selection.residual_rows, selection.charge_rows, cog)
        if chunk.hits is not None:
            is_used = np.isin(chunk.label, selection.residual_rows.cluster)
            found["hit_charge/1"] = chunk.hits["charge"][is_used]
        if self.has_efficiency:
            found |= Efficiency.of(selection).as_variables()
            unmasked = selection.selected_unmasked
            found[UNMASKED] = np.sum([unmasked, unmasked & selection.matched_unmasked], axis=1)
        if self.sees_misses:
            mixed = self._of_rows(selection.chance.residual_rows, selection.chance.charge_rows, cog)
            mixed |= Efficiency.of(selection).as_variables()
            found |= {MIXED + name: values for name, values in mixed.items()}
        return found

    def _of_rows(self, rows: TrackTable, charge_rows: TrackTable, cog: bool) -> Variables:
        axis = self.axis
        clusters = rows.chunk.clusters
        own = rows.cluster
        centre = quantities.centre_of_gravity(clusters, Grid.of(self.acceptance.setup), axis)[own]
        found = {
            "size/1": rows[f"size_{DIRECTIONS[axis]}"],
            "cross_size/1": rows[f"size_{DIRECTIONS[1 - axis]}"],
            "charge/1": rows["charge"],
            "in_pixel/1": in_pixel_of(centre),
            "asymmetry/1": abs(centre - quantities.middle(clusters, axis)[own]),
            TRACK_CHARGE: charge_rows["charge"],
        }
        for name, along in self.residuals.items():
            field = f"{DIRECTIONS[along]}_cog" if cog else DIRECTIONS[along]
            found[name] = rows.predicted[:, along] - clusters[field][own]
        return found

    def _selection(self, chunk: SensorTracks) -> PlaneSelection:
        return select_tracks(chunk, self.acceptances)[self.plane]

    def of_data(self, cog: bool, chunk: ProcessedChunk[TracksWithIntercepts]) -> Variables:
        """Return the variables of a chunk of the run."""
        return self.variables(self._selection(on_sensors(chunk)), cog)

    def of_simulation(self, tracks: SmearedTruth, chunk: ProcessedChunk[Tracks]) -> Variables:
        """Return the variables of a chunk of the simulation."""
        selection = self._selection(tracks.on_sensor(chunk, Flat(chunk.positions())))
        found = self.variables(selection, cog=False)
        if tracks.setup.readout_of(0).noise_hits:
            fake_hits = true_fake_hits(selection, Flat(chunk.events.truth))
            found[FAKE_HITS] = np.array(dataclasses.astuple(fake_hits))
        return found


@dataclass(frozen=True)
class SmearedTruth:
    """The tracks of a DUT that is simulated alone. `shift` in µm stands for its alignment."""

    setup: Setup
    like: Intercepts
    is_smeared: Array
    seed: int
    typical_charge: float
    shift: Array

    def intercepts(self, events: Events, clusters: Flat) -> Intercepts:
        assert events.truth is not None
        truth = Flat(events.truth)
        true = np.column_stack([truth[name] for name in DIRECTIONS]).astype(np.float64)
        # The same tracks get the same errors, which keeps noise out of a fit's derivatives.
        random = np.random.default_rng([self.seed, *true[:1].view(np.uint64).ravel().tolist()])
        drawn = random.integers(len(self.like.variance), size=len(true))
        variance = self.like.variance[drawn]
        errors = np.sqrt(variance) * self.is_smeared * random.standard_normal(true.shape)
        predicted = true + self.shift + errors
        pitch, width = np.array(self.setup.sensor_of(0).pitch), self.setup.tracking.window
        cluster = associate(
            clusters, 0, truth.offsets, predicted, variance, pitch, self.typical_charge, width
        )
        return Intercepts(
            plane=0,
            offsets=truth.offsets,
            predicted=predicted,
            variance=variance,
            cluster=cluster,
            hit_variance=variance,
            good_track=self.like.good_track[drawn],
            has_outlier=self.like.has_outlier[drawn],
            has_companion=self.like.has_companion[drawn],
        )

    def on_sensor(self, chunk: ProcessedChunk[Tracks], clusters: Flat) -> SensorTracks:
        """Return a simulated chunk with these tracks."""
        planes = [self.intercepts(chunk.events, clusters)]
        return SensorTracks(chunk.calibrated_hits(), None, chunk.clustered.label, clusters, planes)
