"""The job `track`: hits, clusters, tracks and their crossings written into our ntuple."""

from __future__ import annotations

import dataclasses
import os
from functools import partial

from hepposition import io
from hepposition.chain.calibration import named_estimators
from hepposition.chain.executor import Executor
from hepposition.chain.preparation import Request, measure_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.reading import setup_for, without_alignment
from hepposition.chain.source import InputCounts, RunInput
from hepposition.chain.telescope import (
    aligned_setup,
    check_sample,
    tracked_chunk,
)
from hepposition.detector import Setup
from hepposition.findings import collect, record
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.jobs.written import Written
from hepposition.reconstruction.calibration import Calibration
from hepposition.testbeam.dut.track_sums import TrackSums
from hepposition.testbeam.dut.tracks import TracksWithIntercepts
from hepposition.testbeam.methods.choice import (
    TRACKS,
)


def track(
    files: Names,
    output: Name,
    setup: Setup | None = None,
    *,
    estimator: str | None = None,
    calibration: Calibration | Name | None = None,
    align: bool = True,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Written:
    """Find and fit the tracks, and write them with the hits and clusters into an ntuple.

    Parameters
    ----------
    files
        The run: files, globs or URLs.
    output
        The ROOT file to write. Its positions and uncertainties are in µm. The hits of a
        desynchronised plane are written into their true events, and the file's set-up has the
        alignment with its intervals of validity.
    setup
        The nominal layout. By default the set-up that the files carry.
    estimator
        By default that of `calibration`, or else `corrected`.
    calibration
        A calibration or its file. Without one, a sample of the input calibrates the estimator.
    align
        If False, the planes stay where the set-up has them. Of a file that `track` wrote, that is
        its fitted set-up.
    overwrite
        Replace an `output` that exists.
    executor
        Where the chunks are processed.

    Returns
    -------
    Written
        The file's path and the number of events. Its `details` count the hits, clusters and tracks.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run = hp.jobs.simulate(hp.Setup.load("telescope"), 3000, f"{folder}/run.root").output
    ...     written = hp.jobs.track(run, f"{folder}/tracks.root", estimator="cog")
    >>> written.details["tracks"] > 2980
    True
    """
    executor = executor or Executor()
    request = Request(TRACKS, named_estimators(estimator), calibration)
    names = io.expand(files)
    inputs = Inputs(names, setup, calibration)
    with collect() as findings, io.atomic(output, overwrite=overwrite, inputs=inputs) as path:
        setup = setup_for(names, setup, fitted=not align)
        source = RunInput.of_files(names, setup if align else without_alignment(setup), executor)
        write = partial(_write_tracks, path, io.stored_seed(names))
        written = measure_run(source, request, executor, write)
    return dataclasses.replace(written, output=os.fspath(output), findings=tuple(findings))


def _write_tracks(path: Name, seed: int | None, run: PreparedRun[TracksWithIntercepts]) -> Written:
    record(*check_sample(run))
    notes = {
        "estimator": run.conditions.calibrations[0].estimator,
        "error_source": "measured with the tracks, by class of cluster",
    }
    input_counts = InputCounts()
    track_sums = TrackSums()
    nominal = run.conditions.setup
    with io.NtupleWriter(
        path, nominal, seed=seed, notes=notes, fitted=aligned_setup(run)
    ) as writer:
        for chunk in run.map(tracked_chunk, "track", truth=True):
            writer.write(chunk.events, chunk.clusters)
            input_counts += chunk.input_counts
            track_sums += chunk.track_sums
    record(*track_sums.findings())
    details = input_counts.details() | {"tracks": track_sums.tracks} | notes
    return Written(output=os.fspath(path), events=input_counts.events, details=details, findings=())
