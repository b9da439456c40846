"""The job `analyse`: a telescope and its devices under test measured with tracks."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from functools import partial

from hepposition import io
from hepposition.chain.analysis import analysis_of
from hepposition.chain.calibration import named_estimators
from hepposition.chain.executor import Executor
from hepposition.chain.preparation import Request, measure_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.reading import setup_for, without_alignment
from hepposition.chain.source import RunInput
from hepposition.detector import Setup
from hepposition.detector.usage import FIGURES
from hepposition.findings import collect
from hepposition.io.files import Name, Names
from hepposition.io.table_writer import table_writer
from hepposition.jobs.inputs import Inputs
from hepposition.reconstruction.calibration import Calibration
from hepposition.report import page
from hepposition.testbeam.dut.result import Analysis
from hepposition.testbeam.dut.tracks import TracksWithIntercepts
from hepposition.testbeam.methods.choice import (
    TRACKS,
)

# The name of the track table in a ROOT file.
_TREE = "tracks"


def analyse(
    files: Names,
    setup: Setup | None = None,
    *,
    estimator: str | Sequence[str] | None = None,
    calibration: Calibration | Name | None = None,
    align: bool = True,
    report: Name | None = None,
    fit_core: bool = False,
    track_table: Name | bool | None = None,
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
        If False, the planes stay where the set-up has them. Of a file that `track` wrote, that is
        its fitted set-up.
    report
        A folder for `index.html`, `plots.pdf`, `histograms.root`, and each plot alone.
    fit_core
        Add a Gauss function, fitted to the core, to the report's plots of residuals.
    track_table
        A `.root`, `.parquet` or `.csv` file for the track table, which has a row for each track
        and DUT. `True` keeps that table in the result instead, however long the run is.
    overwrite
        Replace a report or a track table that exists.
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
    table_file = None if isinstance(track_table, bool) else track_table
    writer = None if table_file is None else table_writer(table_file)
    with (
        collect() as findings,
        ExitStack() as stack,
        page.reserved(report, overwrite=overwrite, inputs=inputs, fit_core=fit_core) as paths,
    ):
        open_table = None
        if table_file is not None and writer is not None:
            path = stack.enter_context(io.atomic(table_file, overwrite=overwrite, inputs=inputs))
            open_table = partial(writer, path, _TREE)
        setup = setup_for(names, setup, fitted=not align)
        source = RunInput.of_files(names, setup if align else without_alignment(setup), executor)
        earlier = tuple(findings)

        def analyse_run(run: PreparedRun[TracksWithIntercepts]) -> Analysis:
            with open_table() if open_table else nullcontext() as append:
                return analysis_of(run, earlier, append=append, keep_table=track_table is True)

        result = measure_run(source, request, executor, analyse_run)
        if paths:
            from hepposition.report.telescope import analysis_page

            page.write(analysis_page(result, fit_core=fit_core), names, paths)
    return result
