"""Measure the run conditions. Every command, study and call in memory does so with `measure_run`.

The steps are in this order: masks (`RunInput` has them), synchronisation, the alignment with its
intervals of validity, the calibrations, and the track model of each estimator.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import awkward as ak
import numpy as np

from hepposition.chain.calibration import calibrate_on, given_calibration
from hepposition.chain.conditions import ProcessedChunk, RunConditions
from hepposition.chain.cuts import all_cuts
from hepposition.chain.executor import Executor
from hepposition.chain.findings import ESTIMATOR_LEFT_OUT
from hepposition.chain.prepared_run import PreparedRun, StabilityMonitor
from hepposition.chain.resynchronisation import PassInMemory, cluster_pass, resynchronised
from hepposition.chain.source import RunInput
from hepposition.common.ragged import Array, Flat
from hepposition.detector.ignored import check_keys
from hepposition.detector.quality import Quality
from hepposition.detector.setup import with_role
from hepposition.detector.usage import NO_STEP, Step
from hepposition.errors import InputError
from hepposition.events import selected
from hepposition.findings import Finding, collect, distinct, record
from hepposition.io.files import Name
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.estimators import DEFAULT_ESTIMATOR, estimator_named
from hepposition.reconstruction.reference import Reference
from hepposition.testbeam.methods.choice import MethodChoice
from hepposition.testbeam.protocol import Found, Tracks
from hepposition.testbeam.quality.drifts import StraightLineResiduals
from hepposition.testbeam.quality.findings import INTERVALS_OF_OTHER_RUN
from hepposition.testbeam.quality.flatness import bounded
from hepposition.testbeam.quality.intervals import AlignmentShifts, block_size, run_checksums
from hepposition.testbeam.quality.plausibility import check_charges
from hepposition.testbeam.quality.stability import Repairs, StabilitySearch

Result = TypeVar("Result")
# Tracks that an alignment shift had lost come back in the first round, and refine it in the next.
_DRIFT_ROUNDS = 3


@dataclass(frozen=True)
class Request(Generic[Found]):
    """What a command needs of the run conditions.

    Attributes
    ----------
    method
        How clusters are joined into tracks.
    estimators
        None stands for that of `calibration`, or else for the default. Among several, one that
        cannot be used is left out with a finding.
    calibration
        Used in place of a calibration on the sample.
    hit_uncertainties
        Whether the calibrations must give an uncertainty for each hit.
    from_truth
        Whether estimators are trained on the sample's truth, and not on its tracks.
    later_steps
        The steps that follow the method's own. A key of the user's that no step reads is reported.
    """

    method: MethodChoice[Found]
    estimators: Sequence[str | None] = ()
    calibration: Calibration | Name | None = None
    hit_uncertainties: bool = False
    from_truth: bool = False
    later_steps: Step = NO_STEP

    @property
    def needs_profiles(self) -> bool:
        """Whether the clusters must keep their projected charges."""
        kinds = (estimator_named(name or DEFAULT_ESTIMATOR) for name in self.estimators)
        return self.calibration is not None or any(kind.needs_profiles for kind in kinds)


def measure_run(
    source: RunInput,
    request: Request[Found],
    executor: Executor,
    measure: Callable[[PreparedRun[Found]], Result],
) -> Result:
    """Measure the run conditions, and return what `measure` makes of the run with them.

    Most runs are stable, and a long one should be read only once. So a long run is first measured
    as it is, while a monitor watches its stability. If the monitor sees a fault, the whole run is
    searched and repaired, and `measure` is called a second time.
    """
    # The cuts are read before any work is done. One on `event` needs the events to be counted.
    if request.later_steps and any("event" in cut.columns for cut in all_cuts(source.setup)):
        source = source.counted(executor)[0]
    search = _stability_search(source, request)
    if search is not None and _may_be_stable(source, request, search):
        with collect(mute=True, keep_on_error=True) as findings:
            run = _prepared(source, request, executor, None)
            monitor = StabilityMonitor(search, _straight_line_residuals(run, search))
            run = dataclasses.replace(run, monitor=monitor)
            result = measure(run)
            is_stable = run.is_stable()
        if is_stable:
            record(*findings)
            return result
    return measure(_prepared(source, request, executor, search))


def prepare_run(
    source: RunInput, request: Request[Found], executor: Executor
) -> PreparedRun[Found]:
    """Return the run with its conditions. If a pass follows, `measure_run` is quicker."""
    return measure_run(source, request, executor, lambda run: run)


def _prepared(
    source: RunInput, request: Request[Found], executor: Executor, search: StabilitySearch | None
) -> PreparedRun[Found]:
    """Return the run with its conditions. With a `search`, its faults are found and repaired."""
    with collect() as shared, source.named_in_errors():
        source, repairs, events = _synchronised(source, request, executor, search)
        run = _aligned_in_intervals(source, request, executor, repairs, search, events)
        record(*_ignored_keys(run, request))
    calibrations = _calibrations(run, request, shared)
    conditions = dataclasses.replace(
        run.conditions,
        calibrations=tuple(each.calibration for each in calibrations),
        findings=tuple(distinct(shared, each.findings) for each in calibrations),
    )
    return _with_track_models(run, conditions, request)


def _stability_search(source: RunInput, request: Request[Found]) -> StabilitySearch | None:
    """Return the search for faults of this run, or None if it can have none that we can find."""
    if source.is_stable or source.sample.crossings is not None:
        return None
    planes = request.method.planes(source.setup)
    return StabilitySearch.of(source.setup, planes, keeps_alignment=request.method.keeps_alignment)


def _ignored_keys(run: PreparedRun[Found], request: Request[Found]) -> list[Finding]:
    """Return findings that name the user's set-up keys which none of this run's steps reads."""
    method = run.conditions.method
    setup = method.setup or run.source.setup
    steps = Step.CLUSTERING | method.steps
    if not request.method.measures:
        # A calibration takes all matched triplets.
        steps &= ~Step.TRIPLET_CUTS
    steps |= request.later_steps
    if not with_role(setup, "dut"):
        steps &= ~Step.DUT_FIGURES
    # A key that switches the repairs off has an effect if they would otherwise be made.
    with_repairs = run.source.setup.model_copy(update={"quality": Quality()})
    if _stability_search(dataclasses.replace(run.source, setup=with_repairs), request):
        steps |= Step.REPAIRS
    measures = request.method.measures or bool(request.later_steps)
    return check_keys(setup, steps, measures=measures)


def _may_be_stable(source: RunInput, request: Request[Found], search: StabilitySearch) -> bool:
    """Return whether a run is longer than its sample, and that sample shows no fault."""
    if source.sample_is_whole or source.setup.alignment.intervals:
        return False
    clusters = source.sample_clusters(profiles=request.needs_profiles).clusters
    some = ak.to_packed(clusters[["plane", "x_cog", "y_cog"]][bounded(len(clusters))])
    in_memory = PassInMemory(some)
    return not (
        search.event_offsets(in_memory, len(some)) or search.large_shifts(in_memory, len(some))
    )


class _Synchronised(NamedTuple):
    """An input whose planes are in step, and the number of its events if they were counted."""

    source: RunInput
    repairs: Repairs
    events: int = 0


def _synchronised(
    source: RunInput, request: Request[Found], executor: Executor, search: StabilitySearch | None
) -> _Synchronised:
    """Shift desynchronised planes back, and find the alignment shifts that need no tracks."""
    has_stored_shifts = bool(source.setup.alignment.intervals) and not source.is_stable
    if search is None and not has_stored_shifts:
        return _Synchronised(source, Repairs())
    source, events = source.counted(executor)
    over_clusters = partial(cluster_pass, executor=executor, profiles=request.needs_profiles)
    event_offsets = search.event_offsets(over_clusters(source), events) if search else None
    if event_offsets is not None:
        source = resynchronised(source, event_offsets, executor)
    if search is not None and search.seeks_shifts:
        shifts = search.large_shifts(over_clusters(source), events)
    else:
        shifts = _stored_shifts(source, request, events) if has_stored_shifts else None
    return _Synchronised(source, Repairs(event_offsets, shifts), events)


def _stored_shifts(
    source: RunInput, request: Request[Found], events: int
) -> AlignmentShifts | None:
    """Return the set-up's intervals of validity, if they are wanted and are those of this run."""
    if not source.setup.quality.stretches:
        return None
    clusters = Flat(source.sample_clusters(profiles=request.needs_profiles).clusters)
    measured_on = set(source.setup.alignment.intervals_run)
    if measured_on and measured_on.isdisjoint(run_checksums(clusters, events)):
        text = (
            f"The set-up's alignment.intervals were measured on another run than {source.name}, "
            "or on other files or events of it, so they are not applied. Planes moved during that "
            "run, and its alignment may not hold for this input. Align this input."
        )
        record(INTERVALS_OF_OTHER_RUN(text))
        return None
    return AlignmentShifts.stored_in(source.setup)


def _aligned_in_intervals(
    source: RunInput,
    request: Request[Found],
    executor: Executor,
    repairs: Repairs,
    search: StabilitySearch | None,
    events: int,
) -> PreparedRun[Found]:
    """Align the planes, and do so again as long as the tracks show further alignment shifts."""
    for rounds_left in reversed(range(_DRIFT_ROUNDS + 1)):
        # Only the findings of the last round are about the result.
        with collect(mute=True, keep_on_error=True) as findings:
            run = _aligned(source, request, executor, repairs, events)
        drifts = _drifts(run, search, events) if search and rounds_left else None
        if drifts is None:
            break
        earlier = repairs.alignment_shifts
        repairs = Repairs(repairs.event_offsets, earlier + drifts if earlier else drifts)
    record(*findings)
    return run


def _aligned(
    source: RunInput, request: Request[Found], executor: Executor, repairs: Repairs, events: int
) -> PreparedRun[Found]:
    """Return the run with its method aligned on the sample, and as yet without calibrations."""
    setup = source.setup
    clustered = source.sample_clusters(profiles=request.needs_profiles)
    record(*repairs.findings(setup), *source.check_clustering(clustered))
    if request.method.measures:
        record(*check_charges(setup, Flat(source.sample.hits)))
    clusters = clustered.clusters
    checksums: list[int] = []
    if repairs.alignment_shifts is not None:
        assert source.sample_numbers is not None
        checksums = run_checksums(Flat(clusters), events)
        clusters = repairs.alignment_shifts.applied(clusters, source.sample_numbers)
    method = request.method.align(source.sample, clusters, setup)
    conditions = RunConditions(setup, repairs, method, checksums=tuple(checksums))
    sample = ProcessedChunk(conditions, source.sample, source.sample_numbers, clustered)
    return PreparedRun(source, sample, executor)


def _straight_line_residuals(
    run: PreparedRun[Tracks], search: StabilitySearch
) -> StraightLineResiduals | None:
    """Return what shows small alignment shifts, or None if none are sought or tracks are few."""
    aligned = run.conditions.method.setup
    if aligned is None or not search.seeks_shifts:
        return None
    tracks = run.sample.found_tracks
    return StraightLineResiduals.of(aligned, tracks.clusters, tracks.track_clusters())


def _drifts(
    run: PreparedRun[Tracks], search: StabilitySearch, events: int
) -> AlignmentShifts | None:
    """Return the alignment shifts that the tracks of the whole run still show."""
    residuals = _straight_line_residuals(run, search)
    if residuals is None:
        return None
    with collect(mute=True):
        sums = run.total(partial(_block_sums, residuals, events), "intervals of validity")
    return residuals.alignment_shifts(sums, block_size(events))


def _block_sums(
    residuals: StraightLineResiduals, events: int, chunk: ProcessedChunk[Tracks]
) -> Array:
    assert chunk.event_numbers is not None
    tracks = chunk.found_tracks.track_clusters()
    size = block_size(events)
    block = chunk.event_numbers[tracks.event] // size
    return residuals.sums(chunk.found_tracks.clusters, tracks, block, -(-events // size))


class _CalibrationSample(NamedTuple):
    """The clusters on the sensors, and the reference or truth that an estimator learns from."""

    clusters: ak.Array
    reference: Reference | None
    truth: ak.Array | None


def _calibration_sample(run: PreparedRun[Tracks], request: Request[Tracks]) -> _CalibrationSample:
    """Return the sample, or if planes have moved, the part of it that one alignment fits.

    A calibration needs the positions within the pixels, which a shift of the clusters would spoil.
    """
    sample = run.sample
    clusters = sample.clustered.clusters
    truth = sample.events.truth if request.from_truth else None
    shifts = run.conditions.repairs.alignment_shifts
    if shifts is None:
        return _CalibrationSample(clusters, sample.found_tracks.reference(), truth)
    assert sample.event_numbers is not None
    chosen = np.flatnonzero(shifts.in_reference_interval(sample.event_numbers))
    events = selected(sample.events, chosen)
    clusters = ak.to_packed(clusters[chosen])
    with collect(mute=True):
        method = request.method.align_interval(events, clusters, run.conditions.setup)
    reference = method.find(events, Flat(clusters)).reference()
    return _CalibrationSample(clusters, reference, events.truth if request.from_truth else None)


class _Calibrated(NamedTuple):
    """One estimator's calibration, and the findings that are about it alone."""

    calibration: Calibration
    findings: list[Finding]


def _calibrations(
    run: PreparedRun[Tracks], request: Request[Tracks], shared: list[Finding]
) -> list[_Calibrated]:
    """Calibrate each estimator. One that is left out is named in the findings `shared`."""
    setup = run.conditions.setup
    errors = request.hit_uncertainties
    sample = None
    if request.estimators and request.calibration is None:
        with run.source.named_in_errors():
            sample = _calibration_sample(run, request)

    def calibration_for(name: str | None) -> Calibration:
        if sample is None:
            assert request.calibration is not None
            clusters = run.sample.clustered.clusters
            return given_calibration(request.calibration, clusters, setup, name, errors=errors)
        with run.source.named_in_errors():
            return calibrate_on(
                sample.clusters,
                setup,
                name or DEFAULT_ESTIMATOR,
                sample.reference,
                errors=errors,
                executor=run.executor,
                truth=sample.truth,
            )

    calibrated = []
    for name in request.estimators:
        try:
            with collect() as findings:
                calibrated.append(_Calibrated(calibration_for(name), findings))
        except InputError as error:
            is_generic = estimator_named(name or DEFAULT_ESTIMATOR).is_generic
            if len(request.estimators) == 1 or is_generic:
                raise
            text = f"The estimator {name} is left out. {error}"
            shared.append(ESTIMATOR_LEFT_OUT(text, estimator=name))
            record(shared[-1])
    if request.estimators and not calibrated:
        raise InputError(f"{run.source.name}: {shared[-1].text}")
    return calibrated


def _with_track_models(
    run: PreparedRun[Found], conditions: RunConditions[Found], request: Request[Found]
) -> PreparedRun[Found]:
    """Return the run with these conditions, and its method refined for each estimator."""
    tracks = run.sample.found_tracks
    sample = dataclasses.replace(run.sample, conditions=conditions, known_tracks=tracks)
    if request.method.measures and conditions.calibrations:
        positions = (
            Flat(sample.in_common_alignment(sample.positions(estimator, errors=True)))
            for estimator in range(len(conditions.calibrations))
        )
        with collect() as own, run.source.named_in_errors():
            tracks = tracks.refined(positions)
        findings = tuple(distinct(earlier, own) for earlier in conditions.findings)
        conditions = dataclasses.replace(conditions, method=tracks.method, findings=findings)
        sample = dataclasses.replace(sample, conditions=conditions, known_tracks=tracks)
    return dataclasses.replace(run, sample=sample)
