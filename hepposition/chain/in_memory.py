"""What `align`, `track` and `analyse` do, on events in memory."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import partial, reduce
from operator import add
from typing import Any

import awkward as ak

from hepposition.chain.analysis import analysis_of
from hepposition.chain.calibration import named_estimators
from hepposition.chain.executor import Executor
from hepposition.chain.given import as_events
from hepposition.chain.preparation import Request, measure_run, prepare_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.reading import without_alignment
from hepposition.chain.source import RunInput
from hepposition.chain.telescope import (
    TrackedChunk,
    aligned_setup,
    alignment_of,
    check_sample,
    tracked_chunk,
)
from hepposition.common.ragged import with_vector_methods
from hepposition.detector import Setup
from hepposition.detector.plausibility import check_units
from hepposition.detector.usage import FIGURES
from hepposition.events import Events, concatenate
from hepposition.findings import collect, record, warns
from hepposition.io.files import Name
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.clustering.clusters import warn_of_dropped
from hepposition.testbeam.alignment.result import TelescopeAlignment
from hepposition.testbeam.dut.result import Analysis
from hepposition.testbeam.dut.tracks import TracksWithIntercepts
from hepposition.testbeam.methods.choice import TRACKS


def _input_of(given: Any, setup: Setup, executor: Executor, *, align: bool = True) -> RunInput:
    setup = setup if align else without_alignment(setup)
    record(*check_units(setup))
    return RunInput.of_events(as_events(given, setup), setup, executor)


def analyse(
    events: Any,
    setup: Setup,
    *,
    estimator: str | Sequence[str] | None = None,
    calibration: Calibration | Name | None = None,
    align: bool = True,
    executor: Executor | None = None,
) -> Analysis:
    """Measure each plane's resolution and efficiency with tracks, as `hepposition analyse` does.

    It masks hot pixels, clusters, aligns, calibrates, finds and fits tracks, and measures.

    Parameters
    ----------
    events
        `Events`, their `hits`, ready-made clusters, or a table as `read` takes it.
    setup
        The nominal layout. It needs no resolution and no momentum.
    estimator
        By default that of `calibration`, or else `corrected`. Several, or `"all"`, are measured on
        the same tracks.
    calibration
        A calibration or its file. Without one, the input calibrates itself.
    align
        If False, the planes stay where the set-up has them.
    executor
        Where the chunks of a large input are processed.

    Returns
    -------
    Analysis
        Residuals, pointing and resolutions in µm, efficiencies, the alignment and histograms.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("telescope")
    >>> result = hp.analyse(hp.simulate(setup, 3000, seed=1), setup, estimator="cog")
    >>> 5 < result.planes[3].resolution_x < 6.2
    True
    """
    executor = executor or Executor()
    request = Request(TRACKS, named_estimators(estimator), calibration, later_steps=FIGURES)
    with collect() as findings:
        source = _input_of(events, setup, executor, align=align)
        analyse_run = partial(analysis_of, earlier=tuple(findings), keep_table=True)
        return measure_run(source, request, executor, analyse_run)


def align_telescope(
    events: Any,
    setup: Setup,
    *,
    estimator: str | None = None,
    calibration: Calibration | Name | None = None,
    executor: Executor | None = None,
) -> TelescopeAlignment:
    """Align a telescope and its devices under test, as `hepposition align` does.

    Parameters
    ----------
    events
        `Events`, their `hits`, ready-made clusters, or a table as `read` takes it.
    setup
        The nominal layout, which may be millimetres off. `[alignment]` says what is fitted.
    estimator
        By default that of `calibration`, or else `corrected`.
    calibration
        A calibration or its file. Without one, the input calibrates itself.
    executor
        Where the chunks of a large input are processed.

    Returns
    -------
    TelescopeAlignment
        The set-up with fitted positions (µm), angles (degrees) and resolutions (µm), and with the
        intervals of validity if planes have moved.

    Examples
    --------
    >>> import hepposition as hp
    >>> nominal = hp.Setup.load("telescope")
    >>> events = hp.simulate(nominal.replace({"planes.3.rotation": 1}), 3000, seed=1)
    >>> aligned = hp.align_telescope(events, nominal, estimator="cog").setup
    >>> round(aligned.planes[3].orientation[2], 1)
    1.0
    """
    executor = executor or Executor()
    request = Request(TRACKS, named_estimators(estimator), calibration, later_steps=FIGURES)
    with collect() as findings:
        result = alignment_of(prepare_run(_input_of(events, setup, executor), request, executor))
    return dataclasses.replace(result, findings=tuple(findings))


@warns
def track(
    events: Any,
    setup: Setup,
    *,
    estimator: str | None = None,
    calibration: Calibration | Name | None = None,
    align: bool = True,
    executor: Executor | None = None,
) -> Events:
    """Find and fit the tracks, as `hepposition track` does.

    Parameters
    ----------
    events
        `Events`, their `hits`, ready-made clusters, or a table as `read` takes it.
    setup
        The nominal layout.
    estimator
        By default that of `calibration`, or else `corrected`.
    calibration
        A calibration or its file. Without one, the input calibrates itself.
    align
        If False, the planes stay where the set-up has them.
    executor
        Where the chunks of a large input are processed.

    Returns
    -------
    Events
        The same events with `clusters`, `tracks`, `crossings` and the aligned `setup`, in µm.
        The hits of a desynchronised plane are in their true events.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("telescope")
    >>> tracked = hp.track(hp.simulate(setup, 3000, seed=1), setup)
    >>> tracked.crossings[0].plane.tolist()
    [0, 1, 2, 3, 4, 5, 6]
    """
    executor = executor or Executor()
    request = Request(TRACKS, named_estimators(estimator), calibration)
    source = _input_of(events, setup, executor, align=align)
    return measure_run(source, request, executor, _tracked_events)


def _tracked_events(run: PreparedRun[TracksWithIntercepts]) -> Events:
    """Return all events of a run with their clusters, tracks and crossings."""
    record(*check_sample(run))
    if run.source.sample_is_whole:
        chunks = [tracked_chunk(run.sample)]
    else:
        chunks = list(run.map(tracked_chunk, "track", truth=True))
    counts = reduce(add, (chunk.input_counts for chunk in chunks))
    warn_of_dropped(counts.dropped, counts.hits)
    record(*reduce(add, (chunk.track_sums for chunk in chunks)).findings())
    events = concatenate(map(_with_clusters, chunks), len(chunks))
    clusters = with_vector_methods(events.clusters)
    return dataclasses.replace(events, clusters=clusters, setup=aligned_setup(run))


def _with_clusters(chunk: TrackedChunk) -> Events:
    """Return a chunk's events with its clusters, and each hit's cluster in `hit_cluster`."""
    events = dataclasses.replace(chunk.events, clusters=chunk.clusters)
    if "cluster" not in events.hits.fields:
        return events
    hits = ak.without_field(events.hits, "cluster")
    return dataclasses.replace(events, hits=hits, hit_cluster=events.hits.cluster)
