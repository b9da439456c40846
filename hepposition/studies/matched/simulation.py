"""A simulation matched to a measured run, and the selected triplets of either."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, TypeVar

import awkward as ak
import numpy as np

from hepposition.chain.executor import Executor
from hepposition.chain.run import Run
from hepposition.chain.wiring import Prepared, Processed, prepare
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.findings import collect
from hepposition.studies.matched.beam import MeasuredBeam, repositioned
from hepposition.studies.seeds import simulated_for
from hepposition.testbeam.triplet.alignment import MIN_TRIPLETS, Alignment, align
from hepposition.testbeam.triplet.distributions import Variables, variables
from hepposition.testbeam.triplet.selection import Selector

Sum = TypeVar("Sum")

# A pilot simulation of so many tracks measures the beam and the alignment well enough.
_PILOT_TRACKS = 40_000
# By default the simulation has this many triplets for each of the data's, within these bounds.
_EXCESS, _FEWEST, _MOST = 5, 50_000, 500_000


def _variables(calibrated: bool, chunk: Processed) -> Variables:
    """Return the chunk's triplets, with the calibration or else the centre of gravity."""
    assert chunk.chain.selector is not None
    found, index = chunk.clustered, chunk.triplets.index
    clusters = Flat(chunk.positions() if calibrated else found.clusters)
    triplets = variables(clusters, index, chunk.chain.selector.setup)
    if chunk.events.clusters is None:
        triplets["hit_charge/1"] = Flat(chunk.events.hits)["charge"][np.isin(found.label, index[1])]
    return triplets


def _of_chunk(function: Callable[[Variables], Sum], calibrated: bool, chunk: Processed) -> Sum:
    return function(_variables(calibrated, chunk))


@dataclass(frozen=True)
class SelectedTriplets:
    """The triplets of the data or the simulation: a sample, and a way to sum over them all."""

    sample: Variables
    charge_limit: Array
    total: Callable[[Callable[[Variables], Any]], Any]

    @classmethod
    def of(cls, prepared: Prepared, *, calibrated: bool = True) -> SelectedTriplets:
        source, sample = prepared.source, _variables(calibrated, prepared.sample)
        if (count := len(sample["residual"])) < MIN_TRIPLETS:
            raise InputError(
                f"{source.name}: only {count} triplets in {len(source.sample)} events pass the "
                "data's selection. Check readout.threshold, readout.gain and [beam], or give more "
                "--events."
            )

        def total(function: Callable[[Variables], Sum]) -> Sum:
            if source.sample_is_whole:
                return function(sample)
            return prepared.total(partial(_of_chunk, function, calibrated), "compare")

        assert prepared.chain.selector is not None
        return cls(sample, prepared.chain.selector.charge_limit, total)

    @classmethod
    def of_run(cls, run: Run, *, calibrated: bool) -> SelectedTriplets:
        if isinstance(given := run.input, Prepared):
            return cls.of(given, calibrated=calibrated)
        return cls(
            given.sample,
            given.charge_limit,
            lambda function: reduce(add, (function(found) for found, _ in given.chunks())),
        )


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
    def of(cls, run: Run, seed: int, *, measure_beam: bool) -> MatchedSimulation:
        if (made := run.measurements.get(run.main.estimator)) is None:
            return cls(None, None, seed)
        beam = MeasuredBeam.of(made.clusters, made.selector) if measure_beam else None
        return cls(made.selector.alignment, beam, seed)

    def simulate(
        self,
        setup: Setup,
        events: int,
        purpose: str,
        executor: Executor,
        *,
        estimator: str = "cog",
        charge_limit: Array | None = None,
    ) -> SelectedTriplets:
        """Simulate and select, with a charge cut at `charge_limit` or else at its own quantile."""
        source = simulated_for(purpose, setup, events, self.seed, executor)
        prepared = prepare(source, [estimator], executor, triplets=True, alignment=self.alignment)
        if charge_limit is not None and (selector := prepared.chain.selector):
            selector = dataclasses.replace(selector, charge_limit=charge_limit)
            prepared = prepared.with_chain(dataclasses.replace(prepared.chain, selector=selector))
        return SelectedTriplets.of(prepared)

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
            return MeasuredBeam.of(Flat(clusters), Selector.of(clusters, alignment))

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


def pilot_events(setup: Setup) -> int:
    """Return the number of events for a short pilot simulation."""
    return math.ceil(_PILOT_TRACKS / max(setup.beam.tracks, 0.1))


def enough_events(triplets: int, pilot: SelectedTriplets, setup: Setup) -> int:
    """Return the events to simulate, so that they add little to the data's uncertainties."""
    wanted = min(max(_EXCESS * triplets, _FEWEST), _MOST)
    gain = min(wanted / len(pilot.sample["residual"]), 200)
    return math.ceil(gain * pilot_events(setup) / 100) * 100
