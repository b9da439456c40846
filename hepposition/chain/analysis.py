"""From a run's tracks to the figures of each plane: the work of `analyse`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hepposition.chain.conditions import ProcessedChunk, on_sensors
from hepposition.chain.cuts import cuts_of, require_known_columns, require_measured_columns
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.source import InputCounts
from hepposition.common.additive import Additive
from hepposition.common.ragged import Array
from hepposition.findings import Finding, collect, distinct, record
from hepposition.reconstruction.clustering.clusters import warn_of_dropped
from hepposition.reconstruction.estimators import DEFAULT_ESTIMATOR
from hepposition.testbeam.cutflow import as_cutflow, input_rows
from hepposition.testbeam.dut.acceptance import Acceptance, PlaneCuts
from hepposition.testbeam.dut.checks import check_tracks
from hepposition.testbeam.dut.figure_checks import check_dut, check_planes
from hepposition.testbeam.dut.findings import POINTING_INCLUDED
from hepposition.testbeam.dut.histograms import plane_histograms
from hepposition.testbeam.dut.plane_sums import PlanePlan, PlaneSums
from hepposition.testbeam.dut.result import Analysis
from hepposition.testbeam.dut.selection import PlaneSelection, dut_rows, select_tracks
from hepposition.testbeam.dut.summary import PlaneSummary, with_uncertainties
from hepposition.testbeam.dut.track_sums import TrackSums
from hepposition.testbeam.dut.tracks import TracksWithIntercepts
from hepposition.testbeam.tracking.fakes import check_fakes

Columns = Mapping[str, Array]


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


class _AnalysedChunk(NamedTuple):
    """A chunk's sums, and its rows of the track table if they are wanted."""

    sums: _RunSums
    rows: Columns | None


def sample_selections(
    run: PreparedRun[TracksWithIntercepts], estimator: int = 0, *, with_cuts: bool = True
) -> list[PlaneSelection]:
    """Fix the selection in each plane on the sample, and return it for the sample's tracks."""
    sample = on_sensors(run.sample, estimator)
    tracks = run.sample.tracks(estimator)
    setup = tracks.setup
    if with_cuts:
        has_hits = sample.hits is not None
        require_known_columns(setup, has_fit=bool(sample.track_columns), has_hits=has_hits)
    acceptances = []
    for plane in range(len(setup.planes)):
        cuts = cuts_of(setup, plane) if with_cuts else PlaneCuts()
        edges = tracks.edge_uncertainty(plane)
        acceptances.append(Acceptance.of(setup, sample, plane, cuts, edges))
        require_measured_columns(acceptances[-1])
    return select_tracks(sample, acceptances)


def _analysed(
    plans: Sequence[Sequence[PlanePlan]],
    table_of: int | None,
    chunk: ProcessedChunk[TracksWithIntercepts],
    known: Sequence[Sequence[PlaneSelection]] = (),
) -> _AnalysedChunk:
    """Return a chunk's sums, and the rows of the estimator `table_of`.

    `plans` and the `known` selections are by estimator, and then by plane.
    """
    estimators = []
    rows = None
    for estimator, own in enumerate(plans):
        if known:
            selections = known[estimator]
        else:
            acceptances = [plan.acceptance for plan in own]
            selections = select_tracks(on_sensors(chunk, estimator), acceptances)
        planes = tuple(map(PlaneSums.of, own, selections))
        estimators.append(_EstimatorSums(chunk.tracks(estimator).sums(), planes))
        if estimator == table_of:
            rows = dut_rows(selections)
    return _AnalysedChunk(_RunSums(InputCounts.of(chunk.clustered), tuple(estimators)), rows)


def _added(
    chunks: Iterable[_AnalysedChunk], append: Callable[[Columns], None] | None, is_counted: bool
) -> _RunSums:
    """Return the sum over the chunks, and hand on their rows with the events' places in the run."""
    total = None
    for sums, rows in chunks:
        if append is not None and rows is not None:
            earlier = 0 if total is None or is_counted else total.input.events
            append({**rows, "event": rows["event"] + earlier})
        total = sums if total is None else total + sums
    assert total is not None
    return total


def analysis_of(
    run: PreparedRun[TracksWithIntercepts],
    earlier: Sequence[Finding] = (),
    *,
    append: Callable[[Columns], None] | None = None,
    keep_table: bool = False,
    only_sample: bool = False,
) -> Analysis:
    """Analyse each estimator on the same tracks, in one pass over the run.

    The result is the default estimator's, or the first one's. It has the findings `earlier` too.
    `append` is given its track table, chunk by chunk. The result holds that table if the run is
    no longer than its sample, or with `keep_table`.
    """
    names = [calibration.estimator for calibration in run.conditions.calibrations]
    main = names.index(DEFAULT_ESTIMATOR) if DEFAULT_ESTIMATOR in names else 0
    samples = [sample_selections(run, estimator) for estimator in range(len(names))]
    plans = [list(map(PlanePlan.of, sample)) for sample in samples]
    is_sample = only_sample or run.source.sample_is_whole
    kept: list[Columns] = []

    def take(rows: Columns) -> None:
        if append is not None:
            append(rows)
        if keep_table and not is_sample:
            kept.append(rows)

    wants_rows = append is not None or (keep_table and not is_sample)
    work = partial(_analysed, plans, main if wants_rows else None)
    with collect() as shared:
        chunks = [work(run.sample, samples)] if is_sample else run.map(work, "analyse")
        sums = _added(chunks, take, is_counted=run.source.sample_numbers is not None)
        warn_of_dropped(sums.input.dropped, sums.input.hits)
        record(*sums.estimators[0].tracks.findings())

    results = {}
    for estimator, name in enumerate(names):
        with collect() as own:
            result = _summarise(run, estimator, plans[estimator], samples[estimator], sums)
            tracks = run.sample.tracks(estimator)
            record(*check_tracks(tracks, samples[estimator], run.conditions.setup))
        table = None
        if run.source.sample_is_whole:
            table = dut_rows(samples[estimator])
        elif kept and estimator == main:
            table = {key: np.concatenate([rows[key] for rows in kept]) for key in kept[0]}
        findings = distinct(earlier, run.conditions.findings[estimator], shared, own)
        results[name] = dataclasses.replace(result, findings=findings, _track_table=table)

    if len(results) == 1:
        return results[names[main]]
    everything = distinct(*(result.findings for result in results.values()))
    return dataclasses.replace(results[names[main]], estimators=results, findings=everything)


def _summarise(
    run: PreparedRun[TracksWithIntercepts],
    estimator: int,
    plans: Sequence[PlanePlan],
    sample: Sequence[PlaneSelection],
    run_sums: _RunSums,
) -> Analysis:
    """Return one estimator's result, from the sums of the run and the fits to its sample."""
    sums = run_sums.estimators[estimator]
    tracks = run.sample.tracks(estimator)
    setup = tracks.setup
    findings = list(tracks.findings())
    record(*findings)
    rows = [
        *run.conditions.repairs.rows(setup),
        *input_rows(run_sums.input.hits, run_sums.input.dropped),
        *sums.tracks.rows(),
    ]
    histograms = dict(sums.tracks.histograms)
    results = []
    residuals = {}
    # A width that is missing needs no finding in a plane that is not aligned, has no track in
    # time, or has a finding already.
    explained = {each.plane for each in findings if each.code == POINTING_INCLUDED.code}
    for plane, parts in enumerate(zip(plans, sums.planes, sample, strict=True)):
        summary = PlaneSummary(*parts, tracks)
        results.append(summary.result())
        histograms |= plane_histograms(summary)
        if not (summary.has_tracks_in_time and tracks.is_aligned(plane)):
            explained.add(plane)
        if setup.planes[plane].role != "passive":
            residuals[plane] = summary.sample_residuals()
        if summary.acceptance.is_dut:
            rows += summary.cut_flow()
            record(*check_dut(summary))
    record(*check_planes(setup, results, explained))

    figures = tracks.figures()
    fakes = figures.fake_track_share
    record(*check_fakes(fakes, [each.efficiency_error for each in results if each.role == "dut"]))
    return Analysis(
        estimator=run.conditions.calibrations[estimator].estimator,
        simulated=run.source.simulated,
        events=run_sums.input.events,
        tracks=sums.tracks.tracks,
        fake_track_share=fakes.value if fakes else None,
        fake_track_share_error=fakes.error if fakes else None,
        planes=tuple(results),
        alignment=figures.alignment,
        constraints=figures.constraints,
        cutflow=as_cutflow(rows),
        setup=run.conditions.with_intervals(setup),
        histograms=histograms,
        _sample=residuals,
        **with_uncertainties("scattering_angle", figures.scattering_angle),
        **with_uncertainties("scattering_scale", figures.scattering_scale),
    )
