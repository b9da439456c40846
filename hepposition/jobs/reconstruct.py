"""The job `reconstruct`: hits, clusters, positions and uncertainties written into our ntuple."""

from __future__ import annotations

import dataclasses
import os
from functools import partial

import awkward as ak

from hepposition import io
from hepposition.chain.conditions import ProcessedChunk
from hepposition.chain.executor import Executor
from hepposition.chain.preparation import Request, measure_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.reading import setup_for
from hepposition.chain.source import InputCounts, RunInput
from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.events import Events
from hepposition.findings import collect, record
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.jobs.written import Written
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.clustering.clusters import cluster_of_hit
from hepposition.reconstruction.clustering.ghosts import check_kept
from hepposition.reconstruction.estimators import DEFAULT_ESTIMATOR, estimator_named
from hepposition.testbeam.methods.choice import (
    BEST_AVAILABLE,
    NO_TRACKS,
)
from hepposition.testbeam.protocol import Tracks


def _reconstructed(chunk: ProcessedChunk[Tracks]) -> tuple[Events, ak.Array, InputCounts]:
    events = chunk.events
    if events.clusters is None:
        events = dataclasses.replace(events, hits=cluster_of_hit(chunk.clustered, events.hits))
    return events, chunk.positions(errors=True), InputCounts.of(chunk.clustered)


def reconstruct(
    files: Names,
    output: Name,
    setup: Setup | None = None,
    *,
    estimator: str | None = None,
    calibration: Calibration | Name | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Written:
    """Cluster the files' hits, and write them with positions and uncertainties into an ntuple.

    Parameters
    ----------
    files
        The run: files, globs or URLs.
    output
        The ROOT file to write. Its positions and uncertainties are in µm.
    setup
        By default the set-up that the files carry.
    estimator
        By default that of `calibration`, or else `corrected`.
    calibration
        A calibration or its file. Without one, a sample of the input calibrates the estimator.
    overwrite
        Replace an `output` that exists.
    executor
        Where the chunks are processed.

    Returns
    -------
    Written
        The file's path and the number of events. Its `details` count the hits, the clusters and
        what was dropped.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run = hp.jobs.simulate(hp.Setup.load("toy"), 3000, f"{folder}/run.root").output
    ...     written = reconstruct(run, f"{folder}/clusters.root", estimator="cog")
    >>> written.events, written.details["estimator"]
    (3000, 'cog')
    """
    estimator_named(estimator or DEFAULT_ESTIMATOR)
    executor = executor or Executor()
    method = BEST_AVAILABLE if calibration is None else NO_TRACKS
    request = Request(method, [estimator], calibration, hit_uncertainties=True)
    names = io.expand(files)
    inputs = Inputs(names, setup, calibration)
    with collect() as findings, io.atomic(output, overwrite=overwrite, inputs=inputs) as path:
        setup = setup_for(names, setup)
        source = RunInput.of_files(names, setup, executor)
        write = partial(_write_clusters, path, setup, io.stored_seed(names))
        written = measure_run(source, request, executor, write)
    return dataclasses.replace(written, output=os.fspath(output), findings=tuple(findings))


def _write_clusters(
    path: Name, setup: Setup, seed: int | None, run: PreparedRun[Tracks]
) -> Written:
    record(*check_kept(setup, Flat(run.sample.clustered.clusters)))
    (calibration,) = run.conditions.calibrations
    notes = {"estimator": calibration.estimator, "error_source": calibration.error_source}
    aligned = run.conditions.method.setup
    fitted = run.conditions.with_intervals(aligned) if aligned else None
    input_counts = InputCounts()
    with io.NtupleWriter(path, setup, seed=seed, notes=notes, fitted=fitted) as writer:
        for events, clusters, counts in run.map(_reconstructed, "reconstruct", truth=True):
            writer.write(events, clusters)
            input_counts += counts
    details = input_counts.details() | notes
    return Written(output=os.fspath(path), events=input_counts.events, details=details, findings=())
