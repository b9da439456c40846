"""From a run's tracks to the figures of each plane: the work of `analyse`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from hepposition.chain.conditions import ProcessedChunk, on_sensors
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.source import InputCounts
from hepposition.common.additive import Additive
from hepposition.findings import Finding, collect, distinct, record
from hepposition.reconstruction.clustering.clusters import warn_of_dropped
from hepposition.reconstruction.estimators import DEFAULT_ESTIMATOR
from hepposition.testbeam.cutflow import as_cutflow, input_rows
from hepposition.testbeam.dut import summary
from hepposition.testbeam.dut.checks import check_tracks
from hepposition.testbeam.dut.distributions import dut_histograms
from hepposition.testbeam.dut.intercepts import Acceptance
from hepposition.testbeam.dut.result import Analysis
from hepposition.testbeam.dut.sums import PlaneSums, TrackSums, plane_sums, sample_residuals
from hepposition.testbeam.dut.tracks import TracksWithIntercepts


@dataclass(frozen=True)
class _EstimatorSums(Additive):
    """The sums of the tracks with one estimator's positions, and those of each plane."""

    tracks: TrackSums
    planes: tuple[PlaneSums, ...]


@dataclass(frozen=True)
class _RunSums(Additive):
    """All that the pass over a run adds up."""

    input: InputCounts
    estimators: tuple[_EstimatorSums, ...]


def acceptances_of(
    sample: ProcessedChunk[TracksWithIntercepts], estimator: int = 0
) -> list[Acceptance]:
    """Return which tracks count in each plane, as the sample shows it."""
    clusters, planes = on_sensors(sample, estimator)
    setup = sample.tracks(estimator).setup
    return [Acceptance.of(setup, intercepts, clusters) for intercepts in planes]


def _sums(
    acceptances: Sequence[Sequence[Acceptance]], chunk: ProcessedChunk[TracksWithIntercepts]
) -> _RunSums:
    estimators = []
    for estimator, own in enumerate(acceptances):
        clusters, planes = on_sensors(chunk, estimator)
        sums = tuple(map(partial(plane_sums, clusters), planes, own))
        estimators.append(_EstimatorSums(chunk.tracks(estimator).sums(), sums))
    return _RunSums(InputCounts.of(chunk.clustered), tuple(estimators))


def analysis_of(
    run: PreparedRun[TracksWithIntercepts],
    earlier: Sequence[Finding] = (),
    *,
    only_sample: bool = False,
) -> Analysis:
    """Analyse each estimator on the same tracks, in one pass over the run.

    The result is the default estimator's, or the first one's. It has the findings `earlier` too.
    """
    estimators = range(len(run.conditions.calibrations))
    acceptances = [acceptances_of(run.sample, estimator) for estimator in estimators]
    work = partial(_sums, acceptances)
    with collect() as shared:
        sums = work(run.sample) if only_sample else run.total(work, "analyse")
        warn_of_dropped(sums.input.dropped, sums.input.hits)
        record(*sums.estimators[0].tracks.findings())

    results = {}
    for estimator in estimators:
        with collect() as own:
            result = _summarise(run, estimator, acceptances[estimator], sums)
            tracks = run.sample.tracks(estimator)
            record(*check_tracks(tracks, acceptances[estimator], run.conditions.setup))
        findings = distinct(earlier, run.conditions.findings[estimator], shared, own)
        results[result.estimator] = dataclasses.replace(result, findings=findings)

    main = results.get(DEFAULT_ESTIMATOR) or next(iter(results.values()))
    if len(results) == 1:
        return main
    everything = distinct(*(result.findings for result in results.values()))
    return dataclasses.replace(main, estimators=results, findings=everything)


def _summarise(
    run: PreparedRun[TracksWithIntercepts],
    estimator: int,
    acceptances: Sequence[Acceptance],
    run_sums: _RunSums,
) -> Analysis:
    """Return one estimator's result, from the sums of the run and the fits to its sample."""
    sums = run_sums.estimators[estimator]
    tracks = run.sample.tracks(estimator)
    clusters, planes = on_sensors(run.sample, estimator)
    setup = tracks.setup
    rows = [
        *run.conditions.repairs.rows(setup),
        *input_rows(run_sums.input.hits, run_sums.input.dropped),
        *sums.tracks.rows(),
    ]
    histograms = dict(sums.tracks.histograms)
    results = []
    residuals = {}
    for intercepts, acceptance, own in zip(planes, acceptances, sums.planes, strict=True):
        plane = intercepts.plane
        results.append(summary.plane_result(own, acceptance, intercepts, clusters, tracks))
        histograms |= summary.plane_histograms(setup, plane, own)
        if setup.planes[plane].role != "passive":
            residuals[plane] = sample_residuals(intercepts, clusters, acceptance)
        if setup.planes[plane].role == "dut":
            rows += summary.dut_rows(setup, plane, own)
            histograms |= dut_histograms(intercepts, clusters, acceptance)

    crossed = [intercepts.plane for intercepts in planes if len(intercepts.cluster)]
    findings = list(tracks.findings())
    record(*findings, *summary.check_planes(setup, results, crossed, findings))
    figures = tracks.figures()
    return Analysis(
        estimator=run.conditions.calibrations[estimator].estimator,
        simulated=run.source.simulated,
        events=run_sums.input.events,
        tracks=sums.tracks.tracks,
        planes=tuple(results),
        alignment=figures.alignment,
        constraints=figures.constraints,
        cutflow=as_cutflow(rows),
        setup=run.conditions.with_intervals(setup),
        histograms=histograms,
        _sample=residuals,
        **summary.with_uncertainties("scattering_angle", figures.scattering_angle),
        **summary.with_uncertainties("scattering_scale", figures.scattering_scale),
    )
