"""A job's input, from files or from a simulation: chunks to map over, and a bounded sample.

A chunk is a range of consecutive events. The sample is a few chunks from all over the input, or all
of a short input. The run conditions are measured on it, and the masks already here.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import awkward as ak
import numpy as np

from hepposition import io
from hepposition.chain.charge_calibration import cluster_calibrated, mask_pixels, report_if_skipped
from hepposition.chain.executor import Executor
from hepposition.chain.simulation import ranges, simulator_for
from hepposition.common.additive import Additive
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.events import HIT_TYPES, Events, concatenate, sliced
from hepposition.findings import Finding, record
from hepposition.io.files import Names
from hepposition.io.parts import PART_EVENTS, PART_HITS, cuts
from hepposition.io.records import Records
from hepposition.io.unchecked import check_guesses
from hepposition.reconstruction.clustering.bad_pixels import check_masks
from hepposition.reconstruction.clustering.clusters import Clustered, warn_of_dropped
from hepposition.reconstruction.clustering.gaps import check_gaps

if TYPE_CHECKING:
    from hepposition.simulation import Simulator

# Enough to align and calibrate well below a result's statistical uncertainty, in about 200 MB.
SAMPLE_HITS = 2_000_000
SAMPLE_EVENTS = 5_000_000
# A loss of this share of the hits is likely to be the cause of a later error.
_TELLING_SHARE = 0.25


class ChunkReader(Protocol):
    """Reads or simulates some events of a run, on any thread or worker."""

    def __call__(self, *, truth: bool) -> Events:
        """Return the events, with their truth if it is asked for."""


@dataclass(frozen=True)
class Chunk:
    """A part of a run. `first_event` is its place in the run, once the events are counted."""

    read: ChunkReader
    first_event: int | None = None


class NumberedEvents(NamedTuple):
    """Events with the place of each in the run, or with None where the run is not counted."""

    events: Events
    numbers: Array | None


def load(chunk: Chunk, *, truth: bool = False) -> NumberedEvents:
    """Return the events of a chunk."""
    events = chunk.read(truth=truth)
    if chunk.first_event is None:
        return NumberedEvents(events, None)
    return NumberedEvents(events, np.arange(chunk.first_event, chunk.first_event + len(events)))


@dataclass(frozen=True)
class RunInput:
    """The events of a run, as chunks and as a sample.

    Attributes
    ----------
    setup
        With the hot and dead pixels of the sample among its masks.
    sample_numbers
        The place of each of the sample's events in the run. A run that is longer than its sample
        has None until it is `counted`.
    is_stable
        Whether it is known that no plane moves or is desynchronised, as in our own simulation.
    """

    name: str
    setup: Setup
    chunks: Sequence[Chunk]
    sample: Events
    sample_numbers: Array | None
    sample_is_whole: bool
    simulated: bool
    is_stable: bool = False
    _clusters: dict[bool, Clustered] = dataclasses.field(default_factory=dict, init=False)

    @classmethod
    def of_files(
        cls, files: Names, setup: Setup, executor: Executor, *, truth: bool = False
    ) -> RunInput:
        names = io.expand(files)
        readers = [partial(io.read_part, part, setup) for part in io.plan(names, setup)]
        name = f"{names[0]} and {len(names) - 1} more" if len(names) > 1 else names[0]
        simulated = any(map(io.is_simulated, names))
        source = cls._of(name, setup, readers, executor, truth=truth, simulated=simulated)
        report_if_skipped(source.sample, setup)
        return source

    @classmethod
    def of_simulation(cls, setup: Setup, events: int, seed: int, executor: Executor) -> RunInput:
        simulator = simulator_for(setup)
        readers = [
            partial(_simulated, simulator, part, seed) for part in ranges(setup, events, seed)
        ]
        name = f"simulated {setup.name}"
        source = cls._of(name, setup, readers, executor, truth=True, simulated=True)
        return dataclasses.replace(source, is_stable=True)

    @classmethod
    def of_events(cls, events: Events, setup: Setup, executor: Executor) -> RunInput:
        record(*check_guesses(setup))
        report_if_skipped(events, setup)
        records = len(Flat(events.hits if events.clusters is None else events.clusters))
        step = max(min(PART_EVENTS, PART_HITS * len(events) // max(records, 1)), 1)
        readers = [
            partial(_held, sliced(events, start, stop))
            for start, stop in itertools.pairwise(cuts(len(events), step))
        ]
        simulated = events.truth is not None
        return cls._of("the events", setup, readers, executor, truth=True, simulated=simulated)

    @classmethod
    def _of(
        cls,
        name: str,
        setup: Setup,
        readers: Sequence[ChunkReader],
        executor: Executor,
        *,
        truth: bool,
        simulated: bool,
    ) -> RunInput:
        record(*check_masks(setup))
        chunks = [Chunk(read) for read in readers]
        (sample, numbers), is_whole = _sample(chunks, executor, truth)
        masked = mask_pixels(sample, setup)
        return cls(name, masked, chunks, sample, numbers, is_whole, simulated)

    def with_chunks(self, chunks: Sequence[Chunk], executor: Executor) -> Self:
        """Return the input as these chunks give it, with a new sample and the same masks."""
        (sample, numbers), is_whole = _sample(chunks, executor, self.sample.truth is not None)
        return dataclasses.replace(
            self, chunks=chunks, sample=sample, sample_numbers=numbers, sample_is_whole=is_whole
        )

    def chunk_edges(self, executor: Executor) -> tuple[list[ChunkReader], list[int]]:
        """Return readers of all events, and the first event of each followed by their number."""
        if self.sample_is_whole:
            return [partial(_whole_run, self.sample, self.chunks)], [0, len(self.sample)]
        lengths = executor.map(_length, self.chunks, "count")
        return [chunk.read for chunk in self.chunks], [0, *itertools.accumulate(lengths)]

    def counted(self, executor: Executor) -> tuple[Self, int]:
        """Return the input with each event's place in the run, and the number of its events."""
        if self.sample_is_whole:
            return self, len(self.sample)
        readers, edges = self.chunk_edges(executor)
        return self.with_chunks(list(map(Chunk, readers, edges)), executor), edges[-1]

    def sample_clusters(self, *, profiles: bool) -> Clustered:
        """Return the sample's clusters. An input without any is refused."""
        if profiles not in self._clusters:
            self._clusters[profiles] = clustered(self.sample, self.setup, profiles=profiles)
        found = self._clusters[profiles]
        if not len(Flat(found.clusters)):
            reasons = "".join(f"; {reason}: {count}" for reason, count in found.dropped.items())
            raise InputError(
                f"{self.name}: no usable hit in {len(self.sample)} events{reasons}. "
                "Check that the set-up describes this file (`hepposition inspect`)."
            )
        return found

    def check_clustering(self, found: Clustered) -> Iterator[Finding]:
        """Report faults in the way that the sample's hits were clustered."""
        return check_gaps(self.setup, Flat(found.clusters))

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Put the input's name before the errors of steps that see only arrays."""
        try:
            yield
        except InputError as error:
            if self.name in str(error):
                raise
            found = clustered(self.sample, self.setup, profiles=False)
            lost = [
                f" Of {found.hits} hits, {n} are {why}."
                for why, n in found.dropped.items()
                if n > _TELLING_SHARE * found.hits
            ]
            raise InputError(f"{self.name}: {error}{''.join(lost)}") from None


class ClusterInput(RunInput):
    """Clusters in memory that are taken as they are, with their positions. All are the sample."""

    @classmethod
    def of_clusters(cls, clusters: ak.Array, setup: Setup, truth: ak.Array | None = None) -> Self:
        events = Events(Records.empty(len(clusters), HIT_TYPES).array(), truth, clusters=clusters)
        chunks = [Chunk(partial(_held, events), 0)]
        numbers = np.arange(len(events))
        return cls("the clusters", setup, chunks, events, numbers, True, truth is not None)

    def sample_clusters(self, *, profiles: bool) -> Clustered:
        return Clustered(self.sample.clusters, np.empty(0, np.int64), 0, {})

    def check_clustering(self, found: Clustered) -> Iterator[Finding]:
        return iter(())

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        yield


@dataclass(frozen=True)
class InputCounts(Additive):
    """Counts of what was read, and of what was dropped by its reason."""

    events: int = 0
    hits: int = 0
    clusters: int = 0
    dropped: Mapping[str, int] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, found: Clustered) -> InputCounts:
        return cls(len(found.clusters), found.hits, len(Flat(found.clusters)), found.dropped)

    def details(self) -> dict[str, object]:
        """Return the counts for a job's result, with the warnings that they call for."""
        warn_of_dropped(self.dropped, self.hits)
        return {"hits": self.hits, "clusters": self.clusters, "dropped": dict(self.dropped)}


def clustered(events: Events, setup: Setup, *, profiles: bool) -> Clustered:
    """Return a chunk's clusters, with what its reader dropped among the counts."""
    found = cluster_calibrated(events, setup, profiles=profiles)
    return dataclasses.replace(found, dropped=Counter(found.dropped) + Counter(events.dropped))


def _simulated(simulator: Simulator, numbers: tuple[int, int], seed: int, *, truth: bool) -> Events:
    return simulator.run(*numbers, seed)


def _held(events: Events, *, truth: bool) -> Events:
    return events


def _whole_run(sample: Events, chunks: Sequence[Chunk], *, truth: bool) -> Events:
    """Return a sample that is all of the run. It is read again for a truth that it lacks."""
    if not truth or sample.truth is not None:
        return sample
    return concatenate((chunk.read(truth=True) for chunk in chunks), len(chunks))


def _length(chunk: Chunk) -> int:
    return len(chunk.read(truth=False))


def _sample(
    chunks: Sequence[Chunk], executor: Executor, truth: bool
) -> tuple[NumberedEvents, bool]:
    """Return chunks from all over the input as one, and whether they are all of it."""
    # In bit-reversed order, any first few chunks are spread evenly over the input.
    order = sorted(range(len(chunks)), key=lambda index: f"{index:032b}"[::-1])
    quiet = dataclasses.replace(executor, progress=None)
    loaded = quiet.map(partial(load, truth=truth), [chunks[index] for index in order], "sample")
    taken: dict[int, Events] = {}
    numbers: dict[int, Array] = {}
    hits = 0
    events = 0
    for index, (chunk, chunk_numbers) in zip(order, loaded, strict=True):
        taken[index] = chunk
        if chunk_numbers is not None:
            numbers[index] = chunk_numbers
        hits += len(Flat(chunk.hits if chunk.clusters is None else chunk.clusters))
        events += len(chunk)
        if hits >= SAMPLE_HITS or events >= SAMPLE_EVENTS:
            break
    is_whole = len(taken) == len(chunks)
    sample = concatenate((taken.pop(index) for index in sorted(taken)), len(taken))
    sample_numbers: Array | None = np.arange(events) if is_whole else None
    if numbers:
        sample_numbers = np.concatenate([numbers[index] for index in sorted(numbers)])
    return NumberedEvents(sample, sample_numbers), is_whole
