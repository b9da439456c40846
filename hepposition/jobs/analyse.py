"""The job `analyse`: a telescope and its devices under test measured with tracks."""

from __future__ import annotations

from collections.abc import Sequence

from hepposition import io
from hepposition.chain.executor import Executor
from hepposition.chain.telescope import repaired_analysis
from hepposition.chain.wiring import named_estimators, source_of
from hepposition.detector import Setup
from hepposition.findings import collect
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.reconstruction.calibration import Calibration
from hepposition.report import page
from hepposition.testbeam.dut.result import Analysis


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
    names = io.expand(files)
    inputs = Inputs(names, setup, calibration)
    with (
        collect() as findings,
        page.reserved(report, overwrite=overwrite, inputs=inputs, fit_core=fit_core) as paths,
    ):
        executor, estimators = executor or Executor(), named_estimators(estimator)
        source = source_of(names, setup, executor, align=align)
        result = repaired_analysis(source, estimators, calibration, executor, findings)
        if paths:
            from hepposition.report.telescope import analysis_page

            page.write(analysis_page(result, fit_core=fit_core), names, paths)
    return result
