"""A measurement with the run's slips and moves repaired.

An input that fits into its sample is surveyed at once. A longer one is first measured as it is,
with a glance at each chunk, so that a sound run is read only once.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import awkward as ak
import numpy as np

from hepposition.chain.executor import Executor
from hepposition.chain.source import Chunk, RunInput, clustered
from hepposition.chain.wiring import Prepared, Processed, Watch, prepare
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label, triplet
from hepposition.errors import InputError
from hepposition.events import Events, concatenate, sliced
from hepposition.findings import Finding, collect, record
from hepposition.testbeam.quality.drifts import StraightLineResiduals, TrackClusters
from hepposition.testbeam.quality.findings import NOT_REPAIRED
from hepposition.testbeam.quality.flatness import bounded
from hepposition.testbeam.quality.stretches import AlignmentShifts, block_size
from hepposition.testbeam.quality.survey import Pass, Repairs, StabilitySearch, StabilitySums
from hepposition.testbeam.quality.synchronisation import EventOffsets
from hepposition.testbeam.triplet.alignment import align
from hepposition.testbeam.triplet.selection import SelectedTriplets, TripletSelector

Result = TypeVar("Result")
# Tracks that a move had lost come back with the first round, and refine it in the next.
_ROUNDS = 3


class _UnsteadyError(Exception):
    """The glances at a run's chunks call for its survey."""


def measured(
    finish: Callable[[Prepared], Result],
    source: RunInput,
    estimators: Sequence[str | None],
    executor: Executor,
    **options: Any,
) -> tuple[Prepared, Result]:
    """Return `prepare` with these options for the repaired input, and `finish` of that."""

    def make(given: RunInput, **more: Any) -> Prepared:
        return prepare(given, estimators, executor, **options, **more)

    setup = source.setup
    if options.get("alignment") is not None:
        setup = setup.replace({"quality.stretches": False})
    survey = StabilitySearch.of(setup, triplet(setup) if options.get("triplets") else None)
    if survey is None or source.sample.crossings is not None:
        prepared = make(source)
        return prepared, finish(prepared)
    if not source.sample_is_whole:
        try:
            with collect(mute=True) as findings:
                prepared = make(source)
                result = finish(dataclasses.replace(prepared, watch=_watch(survey, prepared)))
        except (_UnsteadyError, InputError):
            pass
        else:
            record(*findings)
            return prepared, result
    prepared = _surveyed(survey, source, executor, make)
    return prepared, finish(prepared)


def check_steady(prepared: Prepared) -> Iterator[Finding]:
    """Report slips and moves in pieces of the sample, for the commands that repair none."""
    sample, setup = prepared.sample, prepared.chain.setup
    if (survey := StabilitySearch.of(setup)) is None or sample.events.crossings is not None:
        return
    clusters = sample.clustered.clusters
    some = clusters[["plane", "x_cog", "y_cog"]][bounded(len(clusters))]
    over, faults = _in_memory(ak.to_packed(some)), []
    if shifts := survey.shifts(over, len(some)):
        labels = ", ".join(plane_label(setup, plane) for plane in shifts.slips)
        faults.append(f"the hits of {labels} slip against the other planes")
        over = _in_memory(shifts.applied(some, 0, 0, len(some)))
    moves = survey.bumps(over, len(some))
    if not moves and prepared.chain.trackers and (lines := _lines(survey, prepared)):
        moves = _small_moves(lines, Flat(clusters), _members(sample))
    if moves:
        plane, span = moves.largest_shift()
        faults.append(f"the planes move or turn, {plane_label(setup, plane)} by {span:.3g} µm")
    if faults:
        text = (
            f"During the run {', and '.join(faults)}. This command repairs neither slips nor "
            "moves, so its tracks and its alignment may hold for only a part of the run. The "
            "commands analyse and resolution repair both, and say where the run can be cut."
        )
        yield NOT_REPAIRED(text, slipped=list(shifts.slips) if shifts else [], moved=bool(moves))


def _of_triplets(selected: SelectedTriplets, selector: TripletSelector) -> TrackClusters:
    index = np.full((len(selector.setup.planes), len(selected.event)), -1)
    index[list(selector.frame.planes)] = selected.index
    return TrackClusters(selected.event, index)


def _members(chunk: Processed) -> TrackClusters:
    if chunk.chain.selector is not None:
        return _of_triplets(chunk.triplets, chunk.chain.selector)
    crossings = chunk.tracked(0).crossings
    counts = np.diff(crossings[0].offsets)
    return TrackClusters(
        np.repeat(np.arange(len(counts)), counts), np.array([each.cluster for each in crossings])
    )


def _lines(survey: StabilitySearch, prepared: Prepared) -> StraightLineResiduals | None:
    aligned, sample = prepared.chain.selector or prepared.chain.tracker, prepared.sample
    if not (aligned and survey.follows_moves):
        return None
    return StraightLineResiduals.of(
        aligned.setup, Flat(sample.clustered.clusters), _members(sample)
    )


def _glance(
    survey: StabilitySearch, lines: StraightLineResiduals | None, chunk: Processed
) -> StabilitySums:
    return survey.glance(lines, Flat(chunk.clustered.clusters), _members(chunk))


def _watch(survey: StabilitySearch, prepared: Prepared) -> Watch:
    lines = _lines(survey, prepared)

    def judge(glance: StabilitySums) -> None:
        if not glance.is_steady(lines):
            raise _UnsteadyError

    return Watch(partial(_glance, survey, lines), judge)


def _block_sums(lines: StraightLineResiduals, events: int, chunk: Processed) -> Array:
    tracks, size = _members(chunk), block_size(events)
    block = chunk.numbers[tracks.event] // size
    return lines.sums(Flat(chunk.clustered.clusters), tracks, block, -(-events // size))


def _surveyed(
    survey: StabilitySearch, source: RunInput, executor: Executor, make: Callable[..., Prepared]
) -> Prepared:
    """Shift slips back, then take out bumps, and then the drifts that the tracks show."""
    if source.sample_is_whole:
        edges = [0, len(source.sample)]
    else:
        edges = [0, *itertools.accumulate(executor.map(_length, source.chunks, "count"))]
    events, numbered = edges[-1], _rebuilt(source, edges, None, executor)
    over = _pass(numbered, executor)
    if shifts := survey.shifts(over, events):
        numbered = _rebuilt(source, edges, shifts, executor)
        over = _pass(numbered, executor)
    moves = survey.bumps(over, events)
    findings: list[Finding] = []
    try:
        for turn in range(_ROUNDS + 1):
            with collect(mute=True) as findings:
                prepared = make(numbered, repairs=Repairs(shifts, moves))
            if turn == _ROUNDS or (lines := _lines(survey, prepared)) is None:
                break
            with collect(mute=True):
                sums = prepared.total(partial(_block_sums, lines, events), "stretches")
            if (more := lines.moves(sums, block_size(events))) is None:
                break
            moves = moves + more if moves else more
    finally:
        record(*findings)
    return prepared


def _length(chunk: Chunk) -> int:
    return len(chunk(truth=False))


def _rebuilt(
    source: RunInput, edges: Sequence[int], shifts: EventOffsets | None, executor: Executor
) -> RunInput:
    """Return the source with each event's place in the run as its trigger, and slips undone."""
    if source.sample_is_whole and shifts is None:
        sample = dataclasses.replace(source.sample, trigger=np.arange(edges[-1]))
        return dataclasses.replace(source, sample=sample)
    given = [partial(_held, source.sample)] if source.sample_is_whole else source.chunks
    chunks = []
    for own, (start, stop) in enumerate(itertools.pairwise(edges)):
        low, high = shifts.needed(start, stop) if shifts else (start, stop)
        first = min(int(np.searchsorted(edges, low, "right")) - 1, own)
        last = max(int(np.searchsorted(edges, high)), own + 1)
        parts = given[first:last]
        chunks.append(partial(_shifted, parts, own - first, edges[first], start, stop, shifts))
    return source.with_chunks(chunks, executor)


def _held(events: Events, *, truth: bool) -> Events:
    return events


def _shifted(
    parts: Sequence[Chunk],
    own: int,
    first: int,
    start: int,
    stop: int,
    shifts: EventOffsets | None,
    *,
    truth: bool,
) -> Events:
    """Return the chunk `parts[own]`, with the hits that have slipped into its neighbours."""
    loaded = []
    for index, part in enumerate(parts):
        with collect(mute=index != own):
            loaded.append(part(truth=truth))
    events = dataclasses.replace(loaded[own], trigger=np.arange(start, stop))
    if shifts is None:
        return events
    low, high = shifts.needed(start, stop)
    around = sliced(concatenate(loaded, len(loaded)), low - first, high - first)
    records: dict[str, Any] = {
        name: shifts.applied(array, low, start, stop)
        for name in ("hits", "clusters")
        if (array := getattr(around, name)) is not None
    }
    return dataclasses.replace(events, **records)


def _on_clusters(function: Callable[[Flat, Array], Any], setup: Setup, chunk: Chunk) -> Any:
    events = chunk(truth=False)
    assert events.trigger is not None
    return function(Flat(clustered(events, setup, profiles=False).clusters), events.trigger)


def _in_memory(clusters: ak.Array) -> Pass:
    flat, numbers = Flat(clusters), np.arange(len(clusters))
    return lambda function: iter([function(flat, numbers)])


def _pass(source: RunInput, executor: Executor) -> Pass:
    if source.sample_is_whole:
        return _in_memory(clustered(source.sample, source.setup, profiles=False).clusters)

    def over(function: Callable[[Flat, Array], Any]) -> Iterator[Any]:
        return executor.map(partial(_on_clusters, function, source.setup), source.chunks, "survey")

    return over


def repaired_clusters(
    clusters: ak.Array, setup: Setup, *, is_aligned: bool
) -> tuple[ak.Array, Repairs]:
    """Return a triplet's clusters in memory with slips and, unless `is_aligned`, moves undone."""
    if (survey := StabilitySearch.of(setup, triplet(setup))) is None:
        return clusters, Repairs()
    events, numbers = len(clusters), np.arange(len(clusters))
    if shifts := survey.shifts(_in_memory(clusters), events):
        clusters = shifts.applied(clusters, 0, 0, events)
    if is_aligned or not survey.follows_moves:
        return clusters, Repairs(shifts)
    moves: AlignmentShifts | None = survey.bumps(_in_memory(clusters), events)
    for turn in range(_ROUNDS + 1):
        moved = moves.applied(clusters, numbers) if moves else clusters
        if turn == _ROUNDS or (more := _drifts(moved, setup)) is None:
            break
        moves = moves + more if moves else more
    return moved, Repairs(shifts, moves)


def _drifts(clusters: ak.Array, setup: Setup) -> AlignmentShifts | None:
    flat = Flat(clusters)
    try:
        with collect(mute=True):
            selector = TripletSelector.of(clusters, align(clusters, setup))
    except InputError:
        # The measurement itself says why, with the findings that explain it.
        return None
    tracks = _of_triplets(selector.select(flat), selector)
    lines = StraightLineResiduals.of(selector.setup, flat, tracks)
    return _small_moves(lines, flat, tracks) if lines else None


def _small_moves(
    lines: StraightLineResiduals, clusters: Flat, tracks: TrackClusters
) -> AlignmentShifts | None:
    size = block_size(events := len(clusters.offsets) - 1)
    return lines.moves(lines.sums(clusters, tracks, tracks.event // size, -(-events // size)), size)
