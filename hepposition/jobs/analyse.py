"""The job `analyse`: a telescope and its devices under test measured with tracks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from hepposition import io
from hepposition.chain.analysis import analysis_of
from hepposition.chain.calibration import named_estimators
from hepposition.chain.executor import Executor
from hepposition.chain.preparation import Request, measure_run
from hepposition.chain.reading import setup_for, without_alignment
from hepposition.chain.source import RunInput
from hepposition.detector import Setup
from hepposition.detector.usage import FIGURES
from hepposition.findings import collect
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.reconstruction.calibration import Calibration
from hepposition.report import page
from hepposition.testbeam.dut.result import Analysis
from hepposition.testbeam.methods.choice import (
    TRACKS,
)


def analyse(
    files: Names,
    setup: Setup | None = None,
    *,
    estimator: str | Sequence[str] | None = None,
    calibration: Calibration | Name | None = None,
    align: bool = True,
    report: Name | None = None,
    fit_core: bool = False,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Analysis:
    """Mask, align, calibrate, track, and measure each plane, in bounded memory.

    Parameters
    ----------
    files
        The run: files, globs or URLs.
    setup
        The nominal layout. By default the set-up that the files carry.
    estimator
        By default that of `calibration`, or else `corrected`. Several, or `"all"`, are measured on
        the same tracks.
    calibration
        A calibration or its file. Without one, a sample of the input calibrates the estimator.
    align
        If False, the planes stay where the set-up has them.
    report
        A folder for `index.html`, `plots.pdf`, `histograms.root`, and each plot alone.
    fit_core
        Add a Gauss function, fitted to the core, to the report's plots of residuals.
    overwrite
        Replace a report that exists.
    executor
        Where the chunks are processed.

    Returns
    -------
    Analysis
        Residuals, pointing and resolutions in µm, efficiencies, the alignment and histograms.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run = hp.jobs.simulate(hp.Setup.load("telescope"), 3000, f"{folder}/run.root").output
    ...     result = hp.jobs.analyse(run, estimator="cog")
    >>> result.planes[3].efficiency > 0.99
    True
    """
    executor = executor or Executor()
    request = Request(TRACKS, named_estimators(estimator), calibration, later_steps=FIGURES)
    names = io.expand(files)
    inputs = Inputs(names, setup, calibration)
    with (
        collect() as findings,
        page.reserved(report, overwrite=overwrite, inputs=inputs, fit_core=fit_core) as paths,
    ):
        setup = setup_for(names, setup)
        source = RunInput.of_files(names, setup if align else without_alignment(setup), executor)
        analyse_run = partial(analysis_of, earlier=tuple(findings))
        result = measure_run(source, request, executor, analyse_run)
        if paths:
            from hepposition.report.telescope import analysis_page

            page.write(analysis_page(result, fit_core=fit_core), names, paths)
    return result
