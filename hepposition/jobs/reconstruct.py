"""The job `reconstruct`: hits, clusters, positions and uncertainties written into our ntuple."""

from __future__ import annotations

import dataclasses
import os

import awkward as ak

from hepposition import io
from hepposition.chain.executor import Executor
from hepposition.chain.repairs import check_steady
from hepposition.chain.source import InputCounts, RunInput, setup_for
from hepposition.chain.wiring import Processed, prepare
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


def _reconstructed(chunk: Processed) -> tuple[Events, ak.Array, InputCounts]:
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
    executor, names = executor or Executor(), io.expand(files)
    inputs = Inputs(names, setup, calibration)
    with collect() as findings, io.atomic(output, overwrite=overwrite, inputs=inputs) as path:
        setup = setup_for(names, setup)
        source = RunInput.of_files(names, setup, executor)
        prepared = prepare(source, [estimator], executor, calibration=calibration, errors=True)
        record(
            *check_kept(setup, Flat(prepared.sample.clustered.clusters)), *check_steady(prepared)
        )
        (made,), chunks = (
            prepared.chain.calibrations,
            prepared.map(_reconstructed, "reconstruct", truth=True),
        )
        aligned = prepared.chain.tracker or prepared.chain.alignment
        fitted = aligned.setup if aligned else None
        del source, prepared
        notes = {"estimator": made.estimator, "error_source": made.error_source}
        input_counts = InputCounts()
        seed = io.stored_seed(names)
        with io.NtupleWriter(path, setup, seed=seed, notes=notes, fitted=fitted) as writer:
            for events, clusters, counted in chunks:
                writer.write(events, clusters)
                input_counts += counted
        details = input_counts.details() | notes
    return Written(
        output=os.fspath(output),
        events=input_counts.events,
        details=details,
        findings=tuple(findings),
    )
