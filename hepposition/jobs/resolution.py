"""The job `resolution`: three planes aligned, calibrated and measured, with a report."""

from __future__ import annotations

from collections.abc import Sequence

from hepposition import io
from hepposition.chain.executor import Executor
from hepposition.chain.triplet_run import SideBySide, TripletRun, main_result
from hepposition.detector import Setup
from hepposition.findings import collect
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.estimators import ESTIMATORS
from hepposition.report import page
from hepposition.testbeam.triplet.result import Resolution


def resolution(
    files: Names,
    setup: Setup | None = None,
    *,
    estimator: str | None = None,
    calibration: Calibration | Name | None = None,
    report: Name | None = None,
    fit_core: bool = False,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Resolution:
    """Measure the three-plane resolution of files, in bounded memory.

    This masks hot pixels, clusters, aligns, calibrates, selects triplets and measures.

    Parameters
    ----------
    files
        The run: files, globs or URLs.
    setup
        Three or more planes. By default the set-up that the files carry.
    estimator
        By default that of `calibration`, or else `corrected`.
    calibration
        A calibration or its file. Without one, a sample of the input calibrates the estimator.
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
    Resolution
        Widths and resolutions in µm, with the cut flow, the alignment and the findings.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run = hp.jobs.simulate(hp.Setup.load("3master"), 3000, f"{folder}/run.root").output
    ...     result = resolution(run)
    >>> 3 < result.reduced_rms < 3.7
    True
    """
    return main_result(
        _resolve(files, setup, [estimator], calibration, report, fit_core, overwrite, executor)
    )


def side_by_side(
    files: Names,
    setup: Setup | None = None,
    *,
    estimators: Sequence[str] | None = None,
    calibration: Calibration | Name | None = None,
    report: Name | None = None,
    fit_core: bool = False,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> SideBySide:
    """Measure the resolution with several estimators, on the same triplets.

    Parameters
    ----------
    files
        The run: files, globs or URLs.
    setup
        Three or more planes. By default the set-up that the files carry.
    estimators
        By default all. One that the input does not allow is left out, with a finding.
    calibration
        A calibration or its file. Without one, a sample of the input calibrates each estimator.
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
    SideBySide
        A mapping from each estimator's name to its `Resolution`, in µm.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run = hp.jobs.simulate(hp.Setup.load("3master"), 3000, f"{folder}/run.root").output
    ...     results = side_by_side(run, estimators=["cog", "corrected"])
    >>> results["corrected"].triplets == results["cog"].triplets
    True
    """
    estimators = list(ESTIMATORS) if estimators is None else estimators
    return _resolve(files, setup, estimators, calibration, report, fit_core, overwrite, executor)


def _resolve(
    files: Names,
    setup: Setup | None,
    estimators: Sequence[str | None],
    calibration: Calibration | Name | None,
    report: Name | None,
    fit_core: bool,
    overwrite: bool,
    executor: Executor | None,
) -> SideBySide:
    names = io.expand(files)
    inputs = Inputs(names, setup, calibration)
    with (
        collect(),
        page.reserved(report, overwrite=overwrite, inputs=inputs, fit_core=fit_core) as paths,
    ):
        run = TripletRun.of(names, setup, estimators, executor, calibration)
        if paths:
            from hepposition.report.run import resolution_page

            page.write(resolution_page(run.results, fit_core=fit_core), names, paths)
    return run.results
