"""A simulation matched to a measured run, and the selected triplets or tracks of either."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, Protocol, TypeVar

import awkward as ak
import numpy as np

from hepposition.chain.conditions import ProcessedChunk
from hepposition.chain.executor import Executor
from hepposition.chain.preparation import Request, prepare_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.triplet_run import TripletRun
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import triplet, without_user_keys
from hepposition.errors import InputError
from hepposition.findings import collect
from hepposition.studies.matched.beam import MeasuredBeam, repositioned
from hepposition.studies.seeds import simulated_for
from hepposition.testbeam.methods.choice import (
    triplets_with,
)
from hepposition.testbeam.methods.triplets import TripletMethod, Triplets
from hepposition.testbeam.protocol import Found
from hepposition.testbeam.triplet.alignment import MIN_TRIPLETS, Alignment, align
from hepposition.testbeam.triplet.distributions import Variables, variables
from hepposition.testbeam.triplet.selection import TripletSelector

Sum = TypeVar("Sum")

# The variables that hold the residual along the studied direction and, of a DUT, across it.
RESIDUALS = ("residual", "cross_residual")
# A pilot simulation of so many tracks measures the beam and the alignment well enough.
_PILOT_TRACKS = 40_000
# By default the simulation has this many triplets for each of the data's, within these bounds.
_EXCESS, _FEWEST, _MOST = 5, 50_000, 500_000


def _variables(calibrated: bool, chunk: ProcessedChunk[Triplets]) -> Variables:
    """Return the chunk's triplets, with the calibration or else the centre of gravity."""
    tracks = chunk.tracks() if calibrated else chunk.found_tracks
    found = chunk.clustered
    index = tracks.selected.index
    # In-pixel positions are those on the sensors, and residuals those in the common alignment.
    triplets = variables(Flat(found.clusters), index, tracks.selector.setup)
    triplets["residual"] = tracks.selector.frame.residuals(tracks.clusters, index)
    if chunk.events.clusters is None:
        triplets["hit_charge/1"] = chunk.calibrated_hits()["charge"][np.isin(found.label, index[1])]
    return triplets


def _of_chunk(
    function: Callable[[Variables], Sum],
    variables_of: Callable[[ProcessedChunk[Found]], Variables],
    chunk: ProcessedChunk[Found],
) -> Sum:
    return function(variables_of(chunk))


@dataclass(frozen=True)
class SelectedSample:
    """The selected triplets or tracks of either side: a sample, and a way to sum over them all.

    Attributes
    ----------
    charge_limit
        The charge cut of each of three planes, or of a DUT.
    doubts
        By a residual's name, the relative uncertainty with which a simulation has its width.
    """

    sample: Variables
    charge_limit: Array
    total: Callable[[Callable[[Variables], Any]], Any]
    doubts: Mapping[str, float] = dataclasses.field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number in the sample."""
        return len(self.sample["charge/1"])

    @classmethod
    def of(
        cls,
        prepared: PreparedRun[Found],
        variables_of: Callable[[ProcessedChunk[Found]], Variables],
        charge_limit: Array,
    ) -> SelectedSample:
        source, sample = prepared.source, variables_of(prepared.sample)
        if (count := len(sample["charge/1"])) < MIN_TRIPLETS:
            counted = "triplets" if isinstance(prepared.sample.found_tracks, Triplets) else "tracks"
            raise InputError(
                f"{source.name}: only {count} {counted} in {len(source.sample)} events pass the "
                "data's selection. Check readout.threshold, readout.gain and [beam], or give more "
                "--events."
            )

        def total(function: Callable[[Variables], Sum]) -> Sum:
            if source.sample_is_whole:
                return function(sample)
            return prepared.total(partial(_of_chunk, function, variables_of), "compare")

        return cls(sample, charge_limit, total)

    @classmethod
    def of_triplets(
        cls, prepared: PreparedRun[Triplets], *, calibrated: bool = True
    ) -> SelectedSample:
        charge_limit = prepared.sample.found_tracks.selector.charge_limit
        return cls.of(prepared, partial(_variables, calibrated), charge_limit)

    @classmethod
    def of_run(cls, run: TripletRun, *, calibrated: bool) -> SelectedSample:
        if isinstance(given := run.input, PreparedRun):
            return cls.of_triplets(given, calibrated=calibrated)
        return cls(
            given.sample,
            given.charge_limit,
            lambda function: reduce(add, (function(found) for found, _ in given.chunks())),
        )


class Matched(Protocol):
    """Simulates set-ups, and analyses them as a run was analysed."""

    @property
    def beam(self) -> MeasuredBeam | None:
        """The run's beam, unless the set-up's is kept."""

    @property
    def seed(self) -> int:
        """From which the simulations' seeds are derived."""

    def simulate(
        self,
        setup: Setup,
        events: int,
        purpose: str,
        executor: Executor,
        *,
        estimator: str = "cog",
        charge_limit: Array | None = None,
    ) -> SelectedSample:
        """Simulate and select, with a charge cut at `charge_limit` or else at its own quantile."""

    def first_guess(self, setup: Setup) -> Setup:
        """Return `setup` with the data's measured beam."""

    def adjusted(self, setup: Setup, executor: Executor, rounds: int = 1) -> Setup:
        """Return `setup` with what must follow a change of its keys, to stay matched."""

    def finished(self, setup: Setup, executor: Executor) -> Setup:
        """Return `setup` as it is handed out, once its keys are final."""

    def charge_name(self, setup: Setup, plane: int | None) -> str:
        """Return the variable that holds a plane's cluster charge, or else the studied one's."""


@dataclass(frozen=True)
class MatchedSimulation:
    """Simulates set-ups, and analyses them with the data's own alignment and windows.

    So discrete residuals fall on the same values in both. An input without positions has
    no `alignment`, and each simulation is aligned on itself.
    """

    alignment: Alignment | None
    beam: MeasuredBeam | None
    seed: int

    @classmethod
    def of(cls, run: TripletRun, seed: int, *, measure_beam: bool) -> MatchedSimulation:
        if not isinstance(run.input, PreparedRun):
            return cls(None, None, seed)
        triplets = run.input.sample.tracks()
        beam = MeasuredBeam.of(triplets.clusters, triplets.selector) if measure_beam else None
        return cls(triplets.selector.alignment, beam, seed)

    def simulate(
        self,
        setup: Setup,
        events: int,
        purpose: str,
        executor: Executor,
        *,
        estimator: str = "cog",
        charge_limit: Array | None = None,
    ) -> SelectedSample:
        """Simulate and select, with a charge cut at `charge_limit` or else at its own quantile."""
        source = simulated_for(purpose, without_user_keys(setup), events, self.seed, executor)
        request = Request(triplets_with(self.alignment), [estimator])
        prepared = prepare_run(source, request, executor)
        if charge_limit is not None:
            selector = prepared.sample.found_tracks.selector
            method = TripletMethod(dataclasses.replace(selector, charge_limit=charge_limit))
            conditions = dataclasses.replace(prepared.conditions, method=method)
            prepared = prepared.with_conditions(conditions)
        return SelectedSample.of_triplets(prepared)

    def first_guess(self, setup: Setup) -> Setup:
        """Return `setup` with the data's measured beam."""
        return self.beam.first_guess(setup) if self.beam else setup

    def adjusted(self, setup: Setup, executor: Executor, rounds: int = 1) -> Setup:
        """Return `setup` with beam and planes tuned, so that a pilot simulation has the data's."""
        if (alignment := self.alignment) is None:
            return setup

        @contextmanager
        def pilot(trial: Setup) -> Iterator[ak.Array]:
            with collect(mute=True):
                source = simulated_for("pilot", trial, pilot_events(trial), self.seed, executor)
                clusters = source.sample_clusters(profiles=False).clusters
                with source.named_in_errors():
                    yield clusters

        def beam_in(clusters: ak.Array) -> MeasuredBeam:
            return MeasuredBeam.of(Flat(clusters), TripletSelector.of(clusters, alignment))

        def beam_with(trial: Setup) -> MeasuredBeam:
            with pilot(trial) as clusters:
                return beam_in(clusters)

        for _ in range(rounds):
            with pilot(setup) as clusters:
                setup = repositioned(setup, align(clusters, alignment.setup).setup, alignment.setup)
                if self.beam is not None:
                    setup = self.beam.refined(setup, beam_in(clusters))
        if self.beam is not None and setup.beam.upstream_material:
            setup = self.beam.with_same_slope(setup, beam_with)
        return setup

    def finished(self, setup: Setup, executor: Executor) -> Setup:
        """Return `setup` as it is: `adjusted` has moved its planes."""
        return setup

    def charge_name(self, setup: Setup, plane: int | None) -> str:
        """Return the variable that holds a plane's cluster charge, or else the middle one's."""
        planes = triplet(setup)
        return f"charge/{planes.index(plane) if plane in planes else 1}"


def pilot_events(setup: Setup) -> int:
    """Return the number of events for a short pilot simulation."""
    return math.ceil(_PILOT_TRACKS / max(setup.beam.tracks, 0.1))


def enough_events(triplets: int, pilot: SelectedSample, setup: Setup) -> int:
    """Return the events to simulate, so that they add little to the data's uncertainties."""
    wanted = min(max(_EXCESS * triplets, _FEWEST), _MOST)
    gain = min(wanted / pilot.count, 200)
    return math.ceil(gain * pilot_events(setup) / 100) * 100
