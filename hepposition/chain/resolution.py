"""The three-plane resolution of files, of a simulation, or of events in memory."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import awkward as ak

from hepposition.chain.conditions import ProcessedChunk
from hepposition.chain.distributions import with_plotted
from hepposition.chain.executor import Executor
from hepposition.chain.given import are_ours, as_clusters, as_events, completed
from hepposition.chain.preparation import Request, measure_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.single_steps import run_of_clusters, with_intervals_of
from hepposition.chain.source import RunInput
from hepposition.common.additive import Additive
from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.plausibility import check_units
from hepposition.detector.setup import triplet
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import Finding, collect, distinct, record, warns
from hepposition.io.files import Name
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.clustering.clusters import warn_of_dropped
from hepposition.testbeam.cutflow import as_cutflow
from hepposition.testbeam.methods.choice import triplets_with
from hepposition.testbeam.methods.triplets import Triplets
from hepposition.testbeam.triplet.alignment import Alignment
from hepposition.testbeam.triplet.measured_scattering import measured_scattering
from hepposition.testbeam.triplet.measurement import TripletSums, summarise
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.triplet.scattering import Scattering
from hepposition.testbeam.triplet.selection import adopt


@warns
def resolution(
    clusters: Any,
    setup: Setup,
    *,
    alignment: Alignment | None = None,
    estimator: str | None = None,
    calibration: Calibration | Name | None = None,
    executor: Executor | None = None,
) -> Resolution:
    """Measure the resolution in three planes.

    Given events or hits, this does all that `hepposition resolution` does: it masks hot pixels,
    clusters, aligns, calibrates, selects triplets and measures. Given clusters, it takes their `x`
    and `y` as they are, and only aligns, selects and measures.

    Parameters
    ----------
    clusters
        `Events`, their `hits`, or clusters from `cluster` and `Calibration.apply`. Also a table
        as `read` takes it, such as a DataFrame. Your own clusters need only `plane`, `x` and `y`,
        and are calibrated only if an estimator is named.
    setup
        Three or more planes. `selection.planes` chooses among more.
    alignment
        From `align`, in place of a new fit.
    estimator
        For events or hits: by default that of `calibration`, or else `corrected`.
    calibration
        For events or hits: a calibration or its file. Without one, the input calibrates itself.
    executor
        Where the chunks of a large input are processed.

    Returns
    -------
    Resolution
        Widths and resolutions in µm, with the cut flow, the alignment and the findings.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("3master")
    >>> result = hp.resolution(hp.simulate(setup, 20_000, seed=1), setup)
    >>> result.estimator, 3.2 < result.reduced_rms < 3.6
    ('corrected', True)
    """
    executor = executor or Executor()
    with collect() as findings:
        record(*check_units(setup))
        triplet(setup)
        setup = with_intervals_of(alignment, setup)
        wants_calibration = estimator is not None or calibration is not None
        if are_ours(clusters):
            if wants_calibration:
                raise InputError(
                    "Clusters are measured with the positions that they have. Apply a calibration "
                    "to them first, or give the events or hits in their place."
                )
            result = _of_clusters(as_clusters(clusters, setup), setup, alignment)
        elif (events := as_events(clusters, setup)).clusters is not None and not (
            wants_calibration or isinstance(clusters, Events)
        ):
            result = _of_clusters(completed(events, setup), setup, alignment)
        else:
            source = RunInput.of_events(events, setup, executor)
            if alignment is not None:
                alignment = adopt(alignment, events.hits, source.setup)
            request = Request(triplets_with(alignment), [estimator], calibration)
            measured = measure_run(source, request, executor, measure_triplets)
            result = plotted(measured)[0]
    return dataclasses.replace(result, findings=tuple(findings))


def _of_clusters(clusters: ak.Array, setup: Setup, alignment: Alignment | None) -> Resolution:
    """Return the resolution of clusters with the positions that they have."""
    run = run_of_clusters(clusters, setup, alignment)
    triplets = run.sample.found_tracks
    sums = TripletSums.of(triplets.clusters, triplets.selected, triplets.selector.frame)
    scattering = measured_scattering(triplets.clusters.replace(), setup)
    estimator = triplets.clusters.note("estimator") or "cog"
    result = _summarise(run, triplets, sums, scattering, estimator=estimator, simulated=None)
    on_sensors = Flat(run.sample.clustered.clusters)
    return with_plotted([result], [triplets.clusters], triplets.selected.index, on_sensors)[0]


def _summarise(
    run: PreparedRun[Triplets],
    sample: Triplets,
    sums: TripletSums,
    scattering: Scattering | None,
    *,
    estimator: str,
    simulated: bool | None,
) -> Resolution:
    """Return one estimator's result, from the sums of the run and the triplets of its sample."""
    selector = sample.selector
    result = summarise(
        sums,
        selector.setup,
        estimator=estimator,
        simulated=simulated,
        alignment=tuple(selector.alignment.planes),
        sample=(sample.clusters, sample.selected),
        measured=scattering,
    )
    cutflow = as_cutflow(run.conditions.repairs.rows(selector.setup)) + result.cutflow
    setup = run.conditions.with_intervals(result.setup)
    return dataclasses.replace(result, cutflow=cutflow, setup=setup)


class MeasuredTriplets(NamedTuple):
    """A run, and the result of each of its estimators."""

    run: PreparedRun[Triplets]
    results: list[Resolution]


@dataclass(frozen=True)
class _SumsByEstimator(Additive):
    """The sums of each estimator."""

    estimators: tuple[TripletSums, ...]


def _sums(chunk: ProcessedChunk[Triplets]) -> _SumsByEstimator:
    estimators = []
    for estimator in range(len(chunk.conditions.calibrations)):
        triplets = chunk.tracks(estimator)
        sums = TripletSums.of(triplets.clusters, triplets.selected, triplets.selector.frame)
        dropped = Counter(chunk.clustered.dropped)
        estimators.append(dataclasses.replace(sums, hits=chunk.clustered.hits, dropped=dropped))
    return _SumsByEstimator(tuple(estimators))


def measure_triplets(
    run: PreparedRun[Triplets], earlier: Sequence[Finding] = ()
) -> MeasuredTriplets:
    """Measure each estimator on the same triplets, in one pass over the run.

    Each result has the findings `earlier`, those of the shared steps, and its own.
    """
    with collect() as shared:
        totals = run.total(_sums, "measure")
        clusters = run.sample.found_tracks.clusters.replace()
        scattering = measured_scattering(clusters, run.source.setup)
    results = []
    for index, sums in enumerate(totals.estimators):
        with collect() as own, run.source.named_in_errors():
            warn_of_dropped(sums.dropped, sums.hits)
            result = _summarise(
                run,
                run.sample.tracks(index),
                sums,
                scattering,
                estimator=run.conditions.calibrations[index].estimator,
                simulated=run.source.simulated,
            )
        findings = distinct(earlier, run.conditions.findings[index], shared, own)
        results.append(dataclasses.replace(result, findings=findings))
    return MeasuredTriplets(run, results)


def plotted(measured: MeasuredTriplets) -> list[Resolution]:
    """Return the results, with the histograms of the sample that their plots need."""
    sample = measured.run.sample
    return with_plotted(
        measured.results,
        [sample.tracks(index).clusters for index in range(len(measured.results))],
        sample.found_tracks.selected.index,
        Flat(sample.clustered.clusters),
        sample.calibrated_hits(),
        sample.conditions.calibrations,
    )
