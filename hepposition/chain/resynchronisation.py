"""An input whose desynchronised planes are shifted back, and the passes that find them."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import awkward as ak
import numpy as np

from hepposition.chain.executor import Executor
from hepposition.chain.source import Chunk, ChunkReader, RunInput, clustered, load
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.events import Events, concatenate, sliced
from hepposition.findings import collect
from hepposition.testbeam.quality.stability import ClusterPass
from hepposition.testbeam.quality.synchronisation import EventOffsets

Result = TypeVar("Result")


@dataclass(frozen=True)
class PassInMemory:
    """A `ClusterPass` over clusters that are all in memory."""

    clusters: ak.Array

    def __call__(self, function: Callable[[Flat, Array], Result]) -> Iterator[Result]:
        yield function(Flat(self.clusters), np.arange(len(self.clusters)))


@dataclass(frozen=True)
class _PassOverChunks:
    """A `ClusterPass` that reads and clusters each chunk of a counted input."""

    source: RunInput
    executor: Executor

    def __call__(self, function: Callable[[Flat, Array], Result]) -> Iterator[Result]:
        work = partial(_of_clusters, function, self.source.setup)
        return self.executor.map(work, self.source.chunks, "stability")


def _of_clusters(function: Callable[[Flat, Array], Result], setup: Setup, chunk: Chunk) -> Result:
    events, numbers = load(chunk)
    assert numbers is not None
    return function(Flat(clustered(events, setup, profiles=False).clusters), numbers)


def cluster_pass(source: RunInput, executor: Executor, *, profiles: bool) -> ClusterPass:
    """Return the pass over a counted input. A sample keeps its `profiles` for the later steps."""
    if source.sample_is_whole:
        return PassInMemory(source.sample_clusters(profiles=profiles).clusters)
    return _PassOverChunks(source, executor)


def resynchronised(source: RunInput, offsets: EventOffsets, executor: Executor) -> RunInput:
    """Return the input with the hits of each desynchronised plane in their true events."""
    readers, edges = source.chunk_edges(executor)
    chunks = []
    for own, (start, stop) in enumerate(itertools.pairwise(edges)):
        low, high = offsets.needed(start, stop)
        first = min(int(np.searchsorted(edges, low, "right")) - 1, own)
        last = max(int(np.searchsorted(edges, high)), own + 1)
        read = _ShiftedReader(readers[first:last], own - first, edges[first], start, stop, offsets)
        chunks.append(Chunk(read, start))
    return source.with_chunks(chunks, executor)


@dataclass(frozen=True)
class _ShiftedReader:
    """Reads the events from `start` to `stop`, with the hits that lie in the chunks around them.

    Attributes
    ----------
    readers
        Those of consecutive chunks, which begin with the event `first_event`.
    own
        The index among them of the chunk that is read.
    """

    readers: Sequence[ChunkReader]
    own: int
    first_event: int
    start: int
    stop: int
    offsets: EventOffsets

    def __call__(self, *, truth: bool) -> Events:
        loaded = []
        for index, read in enumerate(self.readers):
            # A neighbour's findings are reported when that chunk is read itself.
            with collect(mute=index != self.own):
                loaded.append(read(truth=truth))
        low, high = self.offsets.needed(self.start, self.stop)
        joined = concatenate(loaded, len(loaded))
        around = sliced(joined, low - self.first_event, high - self.first_event)

        def shifted(records: ak.Array) -> ak.Array:
            # Only packed records keep their notes, such as the name of their estimator.
            return ak.to_packed(self.offsets.applied(records, low, self.start, self.stop))

        return dataclasses.replace(
            loaded[self.own],
            hits=shifted(around.hits),
            clusters=None if around.clusters is None else shifted(around.clusters),
        )
