"""The job `calibrate`: an estimator calibrated on all events, and saved."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass

from hepposition import io
from hepposition.chain.calibration import check_request
from hepposition.chain.calibration_file import write_calibration
from hepposition.chain.conditions import ProcessedChunk
from hepposition.chain.executor import Executor
from hepposition.chain.preparation import Request, measure_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.reading import setup_for
from hepposition.chain.source import InputCounts, RunInput
from hepposition.common.additive import Additive
from hepposition.common.ragged import Flat, Hist
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.findings import collect
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.jobs.written import Written
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.estimators import estimator_named
from hepposition.testbeam.methods.choice import (
    BEST_AVAILABLE,
)
from hepposition.testbeam.protocol import Tracks


@dataclass(frozen=True)
class _CalibrationSums(Additive):
    """The counts of the input, and the calibration's histograms by name."""

    input: InputCounts
    histograms: Mapping[str, Hist]


def _sums(chunk: ProcessedChunk[Tracks]) -> _CalibrationSums:
    (like,) = chunk.conditions.calibrations
    filled = estimator_named(like.estimator).fill(
        Flat(chunk.clustered.clusters),
        like.setup,
        use=chunk.found_tracks.signal(),
        tables=like.tables,
    )
    histograms = {name: filled.histograms[name] for name in like.histograms}
    return _CalibrationSums(InputCounts.of(chunk.clustered), histograms)


def _calibration_on_all_events(run: PreparedRun[Tracks]) -> tuple[Calibration, InputCounts]:
    sums = run.total(_sums, "calibrate")
    (on_sample,) = run.conditions.calibrations
    return dataclasses.replace(on_sample, histograms=sums.histograms), sums.input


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
    executor = executor or Executor()
    names = io.expand(files)
    inputs = Inputs(names, setup)
    with collect() as findings, io.atomic(output, overwrite=overwrite, inputs=inputs) as path:
        source = RunInput.of_files(names, setup_for(names, setup), executor, truth=from_truth)
        if from_truth and source.sample.truth is None:
            raise InputError(
                f"{source.name}: there is no truth to train on. Give simulated files, or leave out "
                "--from-truth to train on triplets."
            )
        request = Request(
            BEST_AVAILABLE, [estimator], hit_uncertainties=True, from_truth=from_truth
        )
        calibration, input_counts = measure_run(
            source, request, executor, _calibration_on_all_events
        )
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
