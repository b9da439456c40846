"""The job `calibrate`: an estimator calibrated on all events, and saved."""

from __future__ import annotations

import dataclasses
import os
from typing import Any

from hepposition import io
from hepposition.chain.calibration import check_request, fill
from hepposition.chain.calibration_file import write_calibration
from hepposition.chain.executor import Executor
from hepposition.chain.source import Census, Source, setup_for
from hepposition.chain.wiring import Each, Processed, prepare
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.findings import collect
from hepposition.io.files import Name, Names
from hepposition.jobs.written import Written


def _filled(chunk: Processed) -> Each[Any]:
    """Return the chunk's counts, and then its histograms in the calibration's order."""
    (like,), clusters = chunk.chain.calibrations, chunk.clustered.clusters
    filled = fill(clusters, like.setup, like.estimator, chunk.chain.alignment, like.tables)
    return Each(
        [Census.of(chunk.clustered), *(filled.histograms[name] for name in like.histograms)]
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

    `learned` is trained on a sample of them: on its triplets, or with `from_truth` on its truth.
    """
    check_request(estimator, from_truth=from_truth)
    executor, names = executor or Executor(), io.expand(files)
    with collect() as findings, io.atomic(output, overwrite=overwrite, inputs=names) as path:
        source = Source.of_files(names, setup_for(names, setup), executor, truth=from_truth)
        if from_truth and source.sample.truth is None:
            raise InputError(
                f"{source.name}: there is no truth to train on. Give simulated files, or leave out "
                "--from-truth to train on triplets."
            )
        prepared = prepare(source, [estimator], executor, errors=True, from_truth=from_truth)
        (made,), (census, *filled) = (
            prepared.chain.calibrations,
            prepared.total(_filled, "calibrate"),
        )
        histograms = dict(zip(made.histograms, filled, strict=True))
        calibration = dataclasses.replace(made, histograms=histograms)
        write_calibration(calibration, path)
        details = census.details() | {
            "clusters_used": calibration.clusters_used.tolist(),
            "estimator": estimator,
            "error_source": calibration.error_source,
        }
    return Written(
        output=os.fspath(output), events=census.events, details=details, findings=tuple(findings)
    )
