"""The job `calibrate`: an estimator calibrated on all events, and saved."""

from __future__ import annotations

import dataclasses
import os
from typing import Any

from hepposition import io
from hepposition.chain.calibration import check_request
from hepposition.chain.calibration_file import write_calibration
from hepposition.chain.executor import Executor
from hepposition.chain.repairs import check_steady
from hepposition.chain.source import InputCounts, RunInput, setup_for
from hepposition.chain.wiring import Each, Processed, prepare
from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.findings import collect, record
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.jobs.written import Written
from hepposition.reconstruction.estimators import estimator_named


def _filled(chunk: Processed) -> Each[Any]:
    """Return the chunk's counts, and then its histograms in the calibration's order."""
    (like,), clusters = chunk.chain.calibrations, chunk.clustered.clusters
    kind = estimator_named(like.estimator)
    filled = kind.fill(Flat(clusters), like.setup, use=chunk.signal, tables=like.tables)
    return Each(
        [InputCounts.of(chunk.clustered), *(filled.histograms[name] for name in like.histograms)]
    )


def calibrate(
    files: Names,
    output: Name,
    setup: Setup | None = None,
    *,
    estimator: str = "corrected",
    from_truth: bool = False,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Written:
    """Calibrate on all events of the files, and save the calibration.

    Parameters
    ----------
    files
        Paths, globs or URLs.
    output
        The ROOT file to write.
    setup
        Describes the files. Our own files carry theirs.
    estimator
        `cog`, `corrected`, `per-size`, `head-tail` or `learned`. The last is trained on a sample
        of the events.
    from_truth
        Train on a simulation's truth, and not on tracks.
    overwrite
        Replace an output that exists.
    executor
        Where the chunks are processed.

    Returns
    -------
    Written
        Its `details` have the counts of hits and clusters, and the source of the uncertainties.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run = hp.jobs.simulate(hp.Setup.load("toy"), 2000, f"{folder}/run.root", seed=1)
    ...     hp.jobs.calibrate(run.output, f"{folder}/calibration.root").events
    2000
    """
    check_request(estimator, from_truth=from_truth)
    executor, names = executor or Executor(), io.expand(files)
    inputs = Inputs(names, setup)
    with collect() as findings, io.atomic(output, overwrite=overwrite, inputs=inputs) as path:
        source = RunInput.of_files(names, setup_for(names, setup), executor, truth=from_truth)
        if from_truth and source.sample.truth is None:
            raise InputError(
                f"{source.name}: there is no truth to train on. Give simulated files, or leave out "
                "--from-truth to train on triplets."
            )
        prepared = prepare(source, [estimator], executor, errors=True, from_truth=from_truth)
        record(*check_steady(prepared))
        (made,), (input_counts, *filled) = (
            prepared.chain.calibrations,
            prepared.total(_filled, "calibrate"),
        )
        histograms = dict(zip(made.histograms, filled, strict=True))
        calibration = dataclasses.replace(made, histograms=histograms)
        write_calibration(calibration, path)
        details = input_counts.details() | {
            "clusters_used": calibration.clusters_used.tolist(),
            "estimator": estimator,
            "error_source": calibration.error_source,
        }
    return Written(
        output=os.fspath(output),
        events=input_counts.events,
        details=details,
        findings=tuple(findings),
    )
