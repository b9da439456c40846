"""The analysis chain: hits -> clusters -> positions -> triplets or tracks, for any chunk.

`prepare` fixes on a sample what the steps must know: masks, alignment, cuts and calibrations.
Every command, study and call in memory goes through it, so the same input and choices give the
same number everywhere.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, NamedTuple, TypeVar

import awkward as ak
import numpy as np

from hepposition.chain import findings as kinds
from hepposition.chain.calibration import given_calibration, learn, try_align
from hepposition.chain.executor import Executor
from hepposition.chain.source import Chunk, RunInput, clustered, setup_for
from hepposition.chain.tracks import sample_tracks, signal_of, tracks_to_calibrate
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import require_setup
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import Finding, collect, distinct, record
from hepposition.io.files import Name
from hepposition.reconstruction.calibration import Calibration, estimator_of, place
from hepposition.reconstruction.clustering.clusters import Clustered
from hepposition.reconstruction.clustering.gaps import check_gaps
from hepposition.reconstruction.estimators import DEFAULT_ESTIMATOR, ESTIMATORS, estimator_named
from hepposition.testbeam.dut.on_sensors import OnSensors
from hepposition.testbeam.dut.sources import Tracked, Tracker
from hepposition.testbeam.quality.plausibility import check_charges
from hepposition.testbeam.quality.survey import Repairs
from hepposition.testbeam.triplet.alignment import Alignment, align
from hepposition.testbeam.triplet.selection import SelectedTriplets, TripletSelector, on_track

Sum = TypeVar("Sum")
_NO_REPAIRS = Repairs()


@dataclass(frozen=True)
class Chain:
    """What is fixed on the sample, so that any thread or worker can process a chunk alone.

    Attributes
    ----------
    setup
        With the hot pixels among its masks.
    calibrations
        One for each estimator.
    alignment
        That of the triplet, if there are three planes with tracks.
    selector
        The cuts on triplets, if triplets were asked for.
    tracker
        What finds the tracks, if there are any beyond triplets.
    trackers
        If tracks were asked for: for each calibration, the alignment and the resolutions that its
        positions give.
    repairs
        Slips are already undone in the chunks. With moves, `Events.trigger` must be each event's
        place in the run.
    """

    setup: Setup
    calibrations: tuple[Calibration, ...]
    alignment: Alignment | None
    selector: TripletSelector | None
    tracker: Tracker | None = None
    trackers: tuple[Tracker, ...] = ()
    repairs: Repairs = _NO_REPAIRS

    def process(self, events: Events) -> Processed:
        """Cluster a chunk. The later steps run when their results are asked for."""
        profiles = any(estimator_of(made).needs_profiles for made in self.calibrations)
        return Processed(self, events, clustered(events, self.setup, profiles=profiles))


@dataclass(frozen=True)
class Processed:
    """One chunk on its way through the chain.

    `measured` has the clusters before any move, and `found` the tracks if they are known already.
    """

    chain: Chain
    events: Events
    measured: Clustered
    found: Any = None
    _tracked: dict[int, Tracked] = dataclasses.field(default_factory=dict)

    @property
    def numbers(self) -> Array:
        """Each event's place in a run that was surveyed."""
        return _numbers(self.events)

    @cached_property
    def clustered(self) -> Clustered:
        """The clusters in the run's common alignment."""
        moved = _moved(self.measured.clusters, self.events, self.chain.repairs)
        return dataclasses.replace(self.measured, clusters=moved)

    def _placed(self, which: int, errors: bool) -> ak.Array:
        estimator = estimator_of(self.chain.calibrations[which])
        return place(estimator, Flat(self.measured.clusters), self.chain.setup, errors=errors)

    def positions(self, which: int = 0, *, errors: bool = False) -> ak.Array:
        """Return the clusters with the positions of one of the chain's calibrations."""
        return _moved(self._placed(which, errors), self.events, self.chain.repairs)

    @cached_property
    def triplets(self) -> SelectedTriplets:
        """The triplets that pass the cuts. They are the same for every estimator."""
        assert self.chain.selector is not None
        return self.chain.selector.select(Flat(self.clustered.clusters))

    @cached_property
    def tracks(self) -> Any:
        """The tracks as the tracker finds them. They are the same for every estimator."""
        assert self.chain.tracker is not None
        if self.found is not None:
            return self.found
        return self.chain.tracker.find(self.events, Flat(self.clustered.clusters))

    def tracked(self, which: int = 0) -> Tracked:
        """Return the tracks with the positions of one of the chain's calibrations."""
        if which not in self._tracked:
            clusters = Flat(self.positions(which, errors=True))
            self._tracked[which] = self.chain.trackers[which].fit_and_match(clusters, self.tracks)
        return self._tracked[which]

    def on_sensors(self, which: int = 0) -> Tracked:
        """Return `tracked`, with clusters and crossings where they were on planes that moved."""
        if (moves := self.chain.repairs.moves) is None:
            return self.tracked(which)
        return OnSensors(self.tracked(which), Flat(self._placed(which, True)), moves, self.numbers)

    @property
    def signal(self) -> Array | None:
        """For each cluster, False if tracks or triplets show it to be noise or background."""
        chain, clusters = self.chain, Flat(self.clustered.clusters)
        if chain.tracker is not None:
            return signal_of(chain.tracker.fit_and_match(clusters, self.tracks))
        return None if chain.alignment is None else on_track(clusters, chain.alignment)


def _numbers(events: Events) -> Array:
    assert events.trigger is not None
    return events.trigger


def _moved(clusters: ak.Array, events: Events, repairs: Repairs) -> ak.Array:
    return repairs.moves.applied(clusters, _numbers(events)) if repairs.moves else clusters


class Watch(NamedTuple):
    """Takes a `glance` at each chunk of a pass, and lets `judge` raise an error at their sum."""

    glance: Callable[[Processed], Any]
    judge: Callable[[Any], None]


@dataclass(frozen=True)
class Prepared:
    """An input with its chain. `findings` has those of each calibration and of the shared steps."""

    source: RunInput
    sample: Processed
    findings: tuple[tuple[Finding, ...], ...]
    executor: Executor
    watch: Watch | None = None

    @property
    def chain(self) -> Chain:
        return self.sample.chain

    def with_chain(self, chain: Chain) -> Prepared:
        """Return the same input with other cuts or calibrations."""
        return dataclasses.replace(
            self, sample=Processed(chain, self.sample.events, self.sample.measured)
        )

    def map(
        self, function: Callable[[Processed], Sum], step: str, *, truth: bool = False
    ) -> Iterator[Sum]:
        """Return `function` of each chunk, in order. It holds on to no sample."""
        work = partial(_process, self.chain, function, truth)
        return self.executor.map(work, self.source.chunks, step)

    def total(self, function: Callable[[Processed], Sum], step: str, *, truth: bool = False) -> Sum:
        """Return the sum of `function` over the input. A sample that is all of it is reused."""
        if self.source.sample_is_whole and not (truth and self.source.sample.truth is None):
            return function(self.sample)
        if self.watch is None:
            return reduce(add, self.map(function, step, truth=truth))
        both = partial(_both, function, self.watch.glance)
        total: Sum
        total, glances = reduce(add, self.map(both, step, truth=truth))
        self.watch.judge(glances)
        return total


class Each(tuple[Sum, ...]):
    """Sums, such as one for each estimator, that add item by item."""

    def __add__(self, other: Each[Sum]) -> Each[Sum]:  # type: ignore[override]
        return Each(map(add, self, other))


def _both(
    first: Callable[[Processed], Any], second: Callable[[Processed], Any], chunk: Processed
) -> Each[Any]:
    return Each([first(chunk), second(chunk)])


def _process(chain: Chain, function: Callable[[Processed], Sum], truth: bool, chunk: Chunk) -> Sum:
    return function(chain.process(chunk(truth=truth)))


def prepare(
    source: RunInput,
    estimators: Sequence[str | None],
    executor: Executor,
    *,
    triplets: bool = False,
    tracks: bool = False,
    alignment: Alignment | None = None,
    calibration: Calibration | Name | None = None,
    errors: bool = False,
    from_truth: bool = False,
    repairs: Repairs = _NO_REPAIRS,
) -> Prepared:
    """Align and calibrate on the input's sample.

    Parameters
    ----------
    estimators
        None stands for that of `calibration`, or else for `corrected`. Among several, one that
        cannot be used is left out with a finding.
    triplets
        Set the cuts on triplets, and refuse an input that has none.
    tracks
        Align the whole telescope and measure it, and refuse an input that has no tracks.
    alignment, calibration
        Used in place of those from the sample.
    errors
        Give the calibrations an uncertainty for each hit.
    from_truth
        Train on the sample's truth.
    repairs
        What a survey of the input has found.
    """
    setup = source.setup
    asked = [estimator_named(name or DEFAULT_ESTIMATOR) for name in estimators]
    profiles = calibration is not None or any(kind.needs_profiles for kind in asked)
    found = source.sample_clusters(profiles=profiles)
    sample, selector, tracked = _moved(found.clusters, source.sample, repairs), None, None
    with collect() as shared, source.named_in_errors():
        record(*repairs.findings(setup))
        record(*check_gaps(setup, Flat(found.clusters)))
        if tracks or triplets:
            record(*check_charges(setup, Flat(source.sample.hits)))
        if tracks:
            tracked = sample_tracks(source.sample, sample, setup)
        elif triplets:
            alignment = alignment or align(sample, setup)
            selector = TripletSelector.of(sample, alignment)
        elif calibration is None and alignment is None:
            tracked = tracks_to_calibrate(source.sample, sample, setup)
            alignment = None if tracked else try_align(sample, setup)

    # A calibration needs in-pixel positions as they were measured, so it takes a part of the sample
    # that one alignment fits.
    known, its_alignment, its_tracks = found.clusters, alignment, tracked
    if repairs.moves and calibration is None:
        known = ak.to_packed(known[np.flatnonzero(repairs.moves.calm(_numbers(source.sample)))])
        with collect(mute=True), source.named_in_errors():
            its_alignment = alignment and align(known, setup)
            its_tracks = tracked and sample_tracks(source.sample, known, setup)

    def calibrated(name: str | None) -> Calibration:
        if calibration is not None:
            return given_calibration(calibration, known, setup, name, errors=errors)
        truth = source.sample.truth if from_truth else None
        with source.named_in_errors():
            return learn(
                known,
                setup,
                name or DEFAULT_ESTIMATOR,
                its_alignment,
                errors=errors,
                executor=executor,
                truth=truth,
                reference=its_tracks.reference if its_tracks else None,
            )

    calibrations, own = [], []
    for name, kind in zip(estimators, asked, strict=True):
        try:
            with collect() as findings:
                calibrations.append(calibrated(name))
            own.append(findings)
        except InputError as error:
            if len(estimators) == 1 or kind.is_generic:
                raise
            text = f"The estimator {name} is left out. {error}"
            shared.append(kinds.ESTIMATOR_LEFT_OUT(text, estimator=name))
            record(shared[-1])
    if not calibrations:
        raise InputError(f"{source.name}: {shared[-1].text}")
    chain = Chain(
        setup,
        tuple(calibrations),
        alignment,
        selector,
        tracked.tracker if tracked else None,
        (),
        repairs,
    )
    if tracks and tracked:
        positions = partial(Processed(chain, source.sample, found).positions, errors=True)
        with source.named_in_errors():
            trackers = [
                tracked.tracker.refined(Flat(positions(which)), tracked.found)
                for which in range(len(own))
            ]
        chain = dataclasses.replace(chain, trackers=tuple(trackers))
    return Prepared(
        source,
        Processed(chain, source.sample, found, tracked.found if tracked else None),
        tuple(distinct(shared, findings) for findings in own),
        executor,
    )


def named_estimators(estimators: str | Sequence[str] | None) -> list[str | None]:
    """Return the estimators that one name, several or "all" stand for. Unknown ones are refused."""
    if estimators is None or isinstance(estimators, str):
        return (
            list(ESTIMATORS)
            if estimators == "all"
            else [estimators and estimator_named(estimators).name]
        )
    if not estimators:
        raise InputError("Name at least one estimator.")
    return [estimator_named(name).name for name in dict.fromkeys(estimators)]


def unaligned(setup: Setup) -> Setup:
    """Return the set-up with all of its alignment switched off."""
    require_setup(setup)
    return setup.replace({f"alignment.{key}": False for key in ("offsets", "rotation", "scale")})


def source_of(
    files: Sequence[str], setup: Setup | None, executor: Executor, *, align: bool = True
) -> RunInput:
    """Return the input of files, with the set-up that is given or else their own."""
    setup = setup_for(files, setup)
    return RunInput.of_files(files, setup if align else unaligned(setup), executor)


def prepare_tracks(
    files: Sequence[str],
    setup: Setup | None,
    estimators: str | Sequence[str] | None,
    calibration: Calibration | Name | None,
    executor: Executor | None,
    *,
    align: bool = True,
) -> Prepared:
    """Return `prepare` for the tracks in files."""
    executor, names = executor or Executor(), named_estimators(estimators)
    source = source_of(files, setup, executor, align=align)
    return prepare(source, names, executor, tracks=True, calibration=calibration)
