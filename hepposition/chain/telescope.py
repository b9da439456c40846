"""The telescope's steps of the chain, and their results: an alignment, tracks, an analysis."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from hepposition.chain.executor import Executor
from hepposition.chain.repairs import check_steady, measured
from hepposition.chain.source import InputCounts, RunInput
from hepposition.chain.wiring import Each, Prepared, Processed
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import Finding, collect, distinct, record
from hepposition.io.files import Name
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.clustering.clusters import cluster_of_hit, warn_of_dropped
from hepposition.reconstruction.clustering.ghosts import NO_GHOST, dropped_ghosts
from hepposition.reconstruction.estimators import DEFAULT_ESTIMATOR
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.alignment.result import TelescopeAlignment
from hepposition.testbeam.cutflow import as_cutflow, cut_rows, input_rows
from hepposition.testbeam.dut import summary
from hepposition.testbeam.dut.checks import check_tracks
from hepposition.testbeam.dut.crossings import Acceptance
from hepposition.testbeam.dut.distributions import dut_histograms
from hepposition.testbeam.dut.result import Analysis
from hepposition.testbeam.dut.sources import TelescopeTracks, Tracked
from hepposition.testbeam.dut.sums import (
    EVENT_STEPS,
    NOT_FLOODED,
    Sums,
    plane_sums,
    sample_residuals,
)
from hepposition.testbeam.tracking import findings as kinds
from hepposition.testbeam.tracking.records import crossing_records, track_records
from hepposition.testbeam.tracking.search import MAX_CLUSTERS


def _sums(acceptances: Sequence[Sequence[Acceptance]], chunk: Processed) -> Each[Any]:
    """Return the chunk's counts, and for each estimator the sums of its tracks and its planes."""

    def of(tracked: Tracked, own: Sequence[Acceptance]) -> Each[Sums]:
        planes = map(partial(plane_sums, tracked.clusters), tracked.crossings, own)
        return Each([tracked.sums(), *planes])

    estimators = (of(chunk.on_sensors(which), own) for which, own in enumerate(acceptances))
    return Each([InputCounts.of(chunk.clustered), *estimators])


def _acceptances(sample: Tracked) -> list[Acceptance]:
    return [Acceptance.of(sample.setup, crossed, sample.clusters) for crossed in sample.crossings]


def analysis_of(
    prepared: Prepared, earlier: Sequence[Finding] = (), *, whole: bool = True
) -> Analysis:
    """Analyse each estimator on the same tracks, in one pass over the input or else its sample.

    The result is the default estimator's, or the first one's. It has the findings `earlier` too.
    """
    samples = [
        prepared.sample.on_sensors(which) for which in range(len(prepared.chain.calibrations))
    ]
    acceptances = list(map(_acceptances, samples))
    work = partial(_sums, acceptances)
    with collect() as shared:
        input_counts, *totals = prepared.total(work, "analyse") if whole else work(prepared.sample)
        warn_of_dropped(input_counts.dropped, input_counts.hits)
        record(*flooded_findings(totals[0][0]))
    results = {}
    for which, made in enumerate(prepared.chain.calibrations):
        with collect() as own:
            result = _summarise(
                made.estimator,
                prepared.source.simulated,
                samples[which],
                acceptances[which],
                input_counts,
                totals[which],
            )
            common = prepared.sample.tracked(which)
            record(*check_tracks(common, acceptances[which], prepared.chain.setup))
        findings = distinct(earlier, prepared.findings[which], shared, own)
        cutflow = as_cutflow(prepared.chain.repairs.rows(result.setup)) + result.cutflow
        results[made.estimator] = dataclasses.replace(result, findings=findings, cutflow=cutflow)
    main = results.get(DEFAULT_ESTIMATOR) or next(iter(results.values()))
    if len(results) == 1:
        return main
    everything = distinct(*(result.findings for result in results.values()))
    return dataclasses.replace(main, estimators=results, findings=everything)


def repaired_analysis(
    source: RunInput,
    estimators: Sequence[str | None],
    calibration: Calibration | Name | None,
    executor: Executor,
    earlier: Sequence[Finding],
) -> Analysis:
    """Return `analysis_of` the input, with its slips and moves repaired."""
    finish = partial(analysis_of, earlier=tuple(earlier))
    return measured(finish, source, estimators, executor, tracks=True, calibration=calibration)[1]


def flooded_findings(tracks: Sums) -> list[Finding]:
    """Return a finding if events were skipped, and one if ghosts were dropped."""
    flooded = int(tracks.counts["events"] - tracks.counts.get(NOT_FLOODED, tracks.counts["events"]))
    text = (
        f"Skipped {flooded} flooded event(s), with more than {MAX_CLUSTERS} clusters in a plane or "
        "too many ways to combine them."
    )
    ghosts = dropped_ghosts(int(tracks.counts.get("ghosts", 0)), "tracks")
    return [kinds.FLOODED_EVENTS(text, events=flooded), *ghosts] if flooded else ghosts


def _summarise(
    estimator: str,
    simulated: bool,
    sample: Tracked,
    acceptances: Sequence[Acceptance],
    input_counts: InputCounts,
    totals: Sequence[Sums],
) -> Analysis:
    (tracks, *sums), setup = totals, sample.setup
    planes = tuple(
        summary.plane_result(
            own,
            acceptance,
            crossed,
            sample.clusters,
            sample,
            with_efficiency=sample.has_efficiency(crossed.plane),
        )
        for own, acceptance, crossed in zip(sums, acceptances, sample.crossings, strict=True)
    )
    crossed = [each.plane for each in sample.crossings if len(each.cluster)]
    findings = list(sample.findings())
    record(*findings, *summary.check_planes(setup, planes, crossed, findings))
    passed = {step: int(tracks.counts[step]) for step in EVENT_STEPS if step in tracks.counts}
    # A step that removed nothing would only puzzle.
    passed = {step: n for step, n in passed.items() if step != NOT_FLOODED or n < passed["events"]}
    rows, histograms = (
        input_rows(input_counts.hits, input_counts.dropped) + cut_rows("events", passed),
        dict(tracks.histograms),
    )
    if ghosts := int(tracks.counts.get("ghosts", 0)):
        real = int(tracks.counts["tracks"])
        rows += cut_rows("tracks", {"tracks": real + ghosts, NO_GHOST: real})
    for index, own in enumerate(sums):
        rows += summary.dut_rows(setup, index, own) if planes[index].role == "dut" else []
        histograms |= summary.plane_histograms(setup, index, own)
        if planes[index].role == "dut":
            histograms |= dut_histograms(
                sample.crossings[index], sample.clusters, acceptances[index]
            )
    return Analysis(
        estimator=estimator,
        simulated=simulated,
        events=input_counts.events,
        tracks=int(tracks.counts["tracks"]),
        planes=planes,
        cutflow=as_cutflow(rows),
        setup=setup,
        histograms=histograms,
        _sample={
            crossed.plane: sample_residuals(crossed, sample.clusters, acceptance)
            for acceptance, crossed in zip(acceptances, sample.crossings, strict=True)
            if setup.planes[crossed.plane].role != "passive"
        },
        **sample.figures(),
    )


def alignment_of(prepared: Prepared) -> TelescopeAlignment:
    """Return the alignment of the input's sample, with the measured resolutions in its set-up."""
    own_tracks(prepared.sample)
    record(*check_steady(prepared))
    analysis = analysis_of(prepared, whole=False)
    measured = {
        f"planes.{plane.plane}.resolution_{name}": round(value, 4)
        for plane in analysis.planes
        for name in DIRECTIONS
        if (value := getattr(plane, f"resolution_{name}"))
    }
    return TelescopeAlignment(
        setup=analysis.setup.replace(measured),
        tracks=analysis.tracks,
        alignment=analysis.alignment,
        constraints=analysis.constraints,
    )


def check_run(prepared: Prepared) -> list[Finding]:
    """Return what limits the tracks of a run that is neither repaired nor analysed."""
    sample = own_tracks(prepared.sample)
    faults = check_tracks(sample, _acceptances(sample), prepared.chain.setup)
    return [*check_steady(prepared), *sample.findings(), *faults]


def own_tracks(chunk: Processed) -> TelescopeTracks:
    """Return a chunk's tracks, and refuse those of another program."""
    if not isinstance(tracked := chunk.tracked(0), TelescopeTracks):
        raise InputError(
            "This input has another program's tracks, and no telescope to align or fit. Take "
            "`analyse`, `calibrate` or `reconstruct`."
        )
    return tracked


def with_tracks(chunk: Processed) -> tuple[Events, ak.Array, Each[Any]]:
    """Return a chunk's events with their tracks and crossings, its clusters, and its counts.

    A cluster's uncertainty is the one that the fit used.
    """
    tracked, events = own_tracks(chunk), chunk.events
    model, clusters = tracked.telescope.model, tracked.clusters
    if events.clusters is None:
        events = dataclasses.replace(events, hits=cluster_of_hit(chunk.clustered, events.hits))
    tracks, crossings = (
        track_records(model, tracked.fitted_tracks),
        crossing_records(model, tracked.fitted_tracks, clusters),
    )
    x_err, y_err = np.sqrt(model.variances(clusters)).astype(np.float32).T.copy()
    return (
        dataclasses.replace(events, tracks=tracks, crossings=crossings),
        clusters.replace(x_err=x_err, y_err=y_err),
        Each([InputCounts.of(chunk.clustered), tracked.sums()]),
    )
