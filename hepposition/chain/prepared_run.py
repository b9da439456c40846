"""A run together with its conditions, and the passes over its chunks."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Generic, TypeVar

from hepposition.chain.conditions import ProcessedChunk, RunConditions
from hepposition.chain.executor import Executor
from hepposition.chain.resynchronisation import resynchronised
from hepposition.chain.source import Chunk, NumberedEvents, RunInput, load
from hepposition.testbeam.protocol import Found, Tracks
from hepposition.testbeam.quality.drifts import StraightLineResiduals
from hepposition.testbeam.quality.stability import StabilitySearch, StabilitySums

Result = TypeVar("Result")
OtherTracks = TypeVar("OtherTracks", bound=Tracks)


@dataclass(frozen=True)
class StabilityMonitor:
    """Collects the stability sums of a run during a pass that is made for another purpose.

    `sums` gets an item for each pass that has come to its end.
    """

    search: StabilitySearch
    residuals: StraightLineResiduals | None
    sums: list[StabilitySums] = dataclasses.field(default_factory=list)


@dataclass(frozen=True)
class PreparedRun(Generic[Found]):
    """An input whose planes are synchronised, and its `sample` with the run conditions."""

    source: RunInput
    sample: ProcessedChunk[Found]
    executor: Executor
    monitor: StabilityMonitor | None = None

    @classmethod
    def of(
        cls, source: RunInput, conditions: RunConditions[Found], executor: Executor
    ) -> PreparedRun[Found]:
        """Return an input as it is read, with the conditions that were once measured on it."""
        source = dataclasses.replace(source, setup=conditions.setup)
        repairs = conditions.repairs
        if repairs.event_offsets is not None:
            source = resynchronised(source, repairs.event_offsets, executor)
        elif repairs.alignment_shifts is not None:
            source = source.counted(executor)[0]
        sample = conditions.process(NumberedEvents(source.sample, source.sample_numbers))
        return cls(source, sample, executor)

    @property
    def conditions(self) -> RunConditions[Found]:
        return self.sample.conditions

    def with_conditions(self, conditions: RunConditions[OtherTracks]) -> PreparedRun[OtherTracks]:
        """Return the same input with other cuts or calibrations."""
        sample = ProcessedChunk(
            conditions, self.sample.events, self.sample.event_numbers, self.sample.clustered
        )
        return PreparedRun(self.source, sample, self.executor)

    def map(
        self,
        function: Callable[[ProcessedChunk[Found]], Result],
        step: str,
        *,
        truth: bool = False,
    ) -> Iterator[Result]:
        """Return `function` of each chunk, in order. `step` names the pass in the progress bar."""
        monitor = self.monitor if self.monitor and not self.monitor.sums else None
        work = partial(_process, self.conditions, function, monitor, truth)
        seen = []
        for result, stability in self.executor.map(work, self.source.chunks, step):
            if stability is not None:
                seen.append(stability)
            yield result
        if monitor is not None:
            monitor.sums.append(reduce(add, seen))

    def total(
        self,
        function: Callable[[ProcessedChunk[Found]], Result],
        step: str,
        *,
        truth: bool = False,
    ) -> Result:
        """Return the sum of `function` over the run. A sample that is all of the run is reused."""
        lacks_truth = truth and self.source.sample.truth is None
        if self.source.sample_is_whole and not lacks_truth:
            return function(self.sample)
        return reduce(add, self.map(function, step, truth=truth))

    def is_stable(self) -> bool:
        """Return whether the monitor sees no fault. This makes a pass, unless one was made."""
        if self.monitor is None:
            return True
        if not self.monitor.sums:
            self.total(_count_events, "stability")
        return self.monitor.sums[0].is_stable(self.monitor.residuals)


def _count_events(chunk: ProcessedChunk[Tracks]) -> int:
    return len(chunk.events)


def _process(
    conditions: RunConditions[Found],
    function: Callable[[ProcessedChunk[Found]], Result],
    monitor: StabilityMonitor | None,
    truth: bool,
    chunk: Chunk,
) -> tuple[Result, StabilitySums | None]:
    processed = conditions.process(load(chunk, truth=truth))
    result = function(processed)
    if monitor is None:
        return result, None
    tracks = processed.tracks() if conditions.calibrations else processed.found_tracks
    sums = monitor.search.stability_sums(
        monitor.residuals, tracks.clusters, tracks.track_clusters()
    )
    return result, sums
