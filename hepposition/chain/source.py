"""A job's input, from files or from a simulation: chunks to map over, and a bounded sample.

Whatever must be known before a chunk can be worked on alone (hot pixels, alignment, cuts, a job's
own calibration) comes from the sample. It is spread over the whole input.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from hepposition import io
from hepposition.chain.carried import check_carried
from hepposition.chain.executor import Executor
from hepposition.chain.given import as_events
from hepposition.chain.simulation import ranges, simulator_for
from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.plausibility import check_units
from hepposition.errors import InputError
from hepposition.events import Events, concatenate, sliced
from hepposition.findings import record, warns
from hepposition.io.files import Names
from hepposition.io.parts import PART_EVENTS, PART_HITS, cuts
from hepposition.io.unchecked import check_guesses
from hepposition.reconstruction.clustering.bad_pixels import check_masks, mask_bad_pixels
from hepposition.reconstruction.clustering.clusters import (
    Clustered,
    cluster_events,
    warn_of_dropped,
)

if TYPE_CHECKING:
    from hepposition.simulation import Simulator

# Enough to align and calibrate well below a result's statistical uncertainty, in about 200 MB.
SAMPLE_HITS = 2_000_000
SAMPLE_EVENTS = 5_000_000
# A loss of this share of the hits is likely to be the cause of a later error.
_TELLING_SHARE = 0.25

# Takes `truth=`, and gives the chunk's events on any thread or worker.
Chunk = Callable[..., Events]


@dataclass(frozen=True)
class RunInput:
    """`setup` has the hot pixels of the `sample` among its masks."""

    name: str
    setup: Setup
    chunks: Sequence[Chunk]
    sample: Events
    simulated: bool
    sample_is_whole: bool

    @classmethod
    def of_files(
        cls, files: Names, setup: Setup, executor: Executor, *, truth: bool = False
    ) -> RunInput:
        names = io.expand(files)
        chunks = [partial(io.read_part, part, setup) for part in io.plan(names, setup)]
        name = names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
        return cls._of(name, setup, chunks, executor, truth, any(map(io.is_simulated, names)))

    @classmethod
    def of_simulation(cls, setup: Setup, events: int, seed: int, executor: Executor) -> RunInput:
        simulator = simulator_for(setup)
        chunks = [
            partial(_simulated, simulator, part, seed) for part in ranges(setup, events, seed)
        ]
        return cls._of(f"simulated {setup.name}", setup, chunks, executor, True, True)

    @classmethod
    def of_events(cls, events: Events, setup: Setup, executor: Executor) -> RunInput:
        record(*check_guesses(setup))
        records = len(Flat(events.hits if events.clusters is None else events.clusters))
        step = max(min(PART_EVENTS, PART_HITS * len(events) // max(records, 1)), 1)
        chunks = [
            partial(_held, sliced(events, start, stop))
            for start, stop in itertools.pairwise(cuts(len(events), step))
        ]
        return cls._of("the events", setup, chunks, executor, True, events.truth is not None)

    @classmethod
    def _of(
        cls,
        name: str,
        setup: Setup,
        chunks: Sequence[Chunk],
        executor: Executor,
        truth: bool,
        simulated: bool,
    ) -> RunInput:
        record(*check_masks(setup))
        sample, whole = _sample(chunks, executor, truth)
        return cls(name, mask_bad_pixels(sample.hits, setup), chunks, sample, simulated, whole)

    def with_chunks(self, chunks: Sequence[Chunk], executor: Executor) -> RunInput:
        """Return the input as these chunks give it, with a new sample and the same masks."""
        sample, whole = _sample(chunks, executor, self.sample.truth is not None)
        return dataclasses.replace(self, chunks=chunks, sample=sample, sample_is_whole=whole)

    def sample_clusters(self, *, profiles: bool) -> Clustered:
        """Return the sample's clusters. An input without any is refused."""
        found = clustered(self.sample, self.setup, profiles=profiles)
        if not len(Flat(found.clusters)):
            reasons = "".join(f"; {reason}: {count}" for reason, count in found.dropped.items())
            raise InputError(
                f"{self.name}: no usable hit in {len(self.sample)} events{reasons}. "
                "Check that the set-up describes this file (`hepposition inspect`)."
            )
        return found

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


@dataclass(frozen=True)
class InputCounts:
    """Counts of what was read, which add."""

    events: int = 0
    hits: int = 0
    clusters: int = 0
    dropped: Counter[str] = dataclasses.field(default_factory=Counter)

    @classmethod
    def of(cls, found: Clustered) -> InputCounts:
        return cls(
            len(found.clusters), found.hits, len(Flat(found.clusters)), Counter(found.dropped)
        )

    def __add__(self, other: InputCounts) -> InputCounts:
        return InputCounts(
            self.events + other.events,
            self.hits + other.hits,
            self.clusters + other.clusters,
            self.dropped + other.dropped,
        )

    def details(self) -> dict[str, object]:
        """Return the counts for a job's result, with the warnings that they call for."""
        warn_of_dropped(self.dropped, self.hits)
        return {"hits": self.hits, "clusters": self.clusters, "dropped": dict(self.dropped)}


def clustered(events: Events, setup: Setup, *, profiles: bool) -> Clustered:
    """Return a chunk's clusters, with what its reader dropped among the counts."""
    found = cluster_events(events, setup, profiles=profiles)
    return dataclasses.replace(found, dropped=Counter(found.dropped) + Counter(events.dropped))


def setup_for(files: Names, setup: Setup | None) -> Setup:
    """Return the given set-up, or else the one that all the files carry."""
    if setup is not None:
        record(*check_units(setup), *check_carried(files, setup))
        return setup
    carried = {name: io.stored_setup(name, fitted=False) for name in io.expand(files)}
    first, found = next(iter(carried.items()))
    for name, other in carried.items():
        if other is None:
            raise InputError(
                f"{name}: this file carries no set-up. Give one with --setup; "
                "`hepposition inspect` prints one to start from."
            )
        if other != found:
            raise InputError(
                f"{first} and {name} carry different set-ups. Analyse them apart, or give --setup."
            )
    assert found is not None
    return found


@warns
def read(
    files: Names | Any, setup: Setup | None = None, *, executor: Executor | None = None
) -> Events:
    """Read all events of some files, or of a table in memory.

    Parameters
    ----------
    files
        Paths, globs or URLs, in any format of docs/formats.md. Or hits or clusters in a DataFrame,
        a dict of arrays, a structured array, an Arrow table, or what uproot returns.
    setup
        Gives the planes, and in `[input]` the layout of a file that is not recognised by itself.
        Files of ours and of Allpix Squared carry their own.
    executor
        Where the parts are read; by default on all cores.

    Returns
    -------
    Events
        In input order, with positions in µm. What a reader dropped is counted in `dropped`. A
        reconstructed file also gives its clusters, tracks and fitted set-up.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = hp.jobs.simulate(hp.Setup.load("toy"), 100, f"{folder}/run.root", seed=1)
    ...     hp.read(f"{folder}/run.root")
    <Events: 100 with hits, truth>
    >>> table = {"event": [7, 7, 9], "col": [3, 4, 8], "charge": [10, 25, 30]}
    >>> hp.read(table | {"row": [0, 0, 0]}, hp.Setup.load("pixel")).hits.col.tolist()
    [[3, 4], [8]]
    """
    if io.is_table(files):
        if setup is None:
            raise InputError(
                "A table in memory carries no set-up. Give one as the second argument."
            )
        events = as_events(files, setup)
        warn_of_dropped(events.dropped, len(Flat(events.hits)))
        return dataclasses.replace(events, setup=setup)
    given, setup = setup, setup_for(files, setup)
    reader = partial(io.read_part, setup=setup, results=True)
    parts = io.plan(files, setup)
    events = concatenate((executor or Executor()).map(reader, parts, "read"), len(parts))
    warn_of_dropped(events.dropped, len(Flat(events.hits)))
    if given is None:
        # Files that were aligned apart have only the set-up in common that they started from.
        first, *others = map(io.stored_setup, io.expand(files))
        setup = first if first and all(other == first for other in others) else setup
    return dataclasses.replace(events, setup=setup)


def _simulated(simulator: Simulator, numbers: tuple[int, int], seed: int, *, truth: bool) -> Events:
    return simulator.run(*numbers, seed)


def _held(events: Events, *, truth: bool) -> Events:
    return events


def _load(truth: bool, chunk: Chunk) -> Events:
    return chunk(truth=truth)


def _sample(chunks: Sequence[Chunk], executor: Executor, truth: bool) -> tuple[Events, bool]:
    """Return chunks from all over the input as one, and whether they are all of it."""
    # In bit-reversed order, any first few chunks are spread evenly over the input.
    order = sorted(range(len(chunks)), key=lambda index: f"{index:032b}"[::-1])
    quiet = dataclasses.replace(executor, progress=None)
    loaded = quiet.map(partial(_load, truth), [chunks[index] for index in order], "sample")
    taken, hits, events = {}, 0, 0
    for index, chunk in zip(order, loaded, strict=True):
        taken[index] = chunk
        hits += len(Flat(chunk.hits if chunk.clusters is None else chunk.clusters))
        events += len(chunk)
        if hits >= SAMPLE_HITS or events >= SAMPLE_EVENTS:
            break
    whole = len(taken) == len(chunks)
    return concatenate((taken.pop(index) for index in sorted(taken)), len(taken)), whole
