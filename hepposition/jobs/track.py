"""The job `track`: hits, clusters, tracks and their crossings written into our ntuple."""

from __future__ import annotations

import os
from typing import Any

from hepposition import io
from hepposition.chain.executor import Executor
from hepposition.chain.source import InputCounts
from hepposition.chain.telescope import check_run, flooded_findings, own_tracks, with_tracks
from hepposition.chain.wiring import Each, prepare_tracks
from hepposition.detector import Setup
from hepposition.findings import collect, record
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.jobs.written import Written
from hepposition.reconstruction.calibration import Calibration
from hepposition.testbeam.dut.sums import Sums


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
        The ROOT file to write. Its positions and uncertainties are in µm.
    setup
        The nominal layout. By default the set-up that the files carry.
    estimator
        By default that of `calibration`, or else `corrected`.
    calibration
        A calibration or its file. Without one, a sample of the input calibrates the estimator.
    align
        If False, the planes stay where the set-up has them.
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
    names = io.expand(files)
    inputs = Inputs(names, setup, calibration)
    with collect() as findings, io.atomic(output, overwrite=overwrite, inputs=inputs) as path:
        prepared = prepare_tracks(names, setup, estimator, calibration, executor, align=align)
        record(*check_run(prepared))
        nominal, aligned = prepared.chain.setup, own_tracks(prepared.sample).setup
        notes = {
            "estimator": prepared.chain.calibrations[0].estimator,
            "error_source": "measured with the tracks, by class of cluster",
        }
        chunks, counts = (
            prepared.map(with_tracks, "track", truth=True),
            Each[Any]([InputCounts(), Sums({}, {})]),
        )
        del prepared
        seed = io.stored_seed(names)
        with io.NtupleWriter(path, nominal, seed=seed, notes=notes, fitted=aligned) as writer:
            for events, clusters, counted in chunks:
                writer.write(events, clusters)
                counts = counts + counted
        input_counts, sums = counts
        record(*flooded_findings(sums))
        details = input_counts.details() | {"tracks": int(sums.counts["tracks"])} | notes
    return Written(
        output=os.fspath(output),
        events=input_counts.events,
        details=details,
        findings=tuple(findings),
    )
