"""The `compare` job: a run against a simulation of its set-up, with keys fitted if asked for."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from contextlib import ExitStack

from hepposition import io
from hepposition.chain.charge_res import setup_or_preset
from hepposition.chain.executor import Executor
from hepposition.chain.simulation import ranges
from hepposition.common.table import with_error
from hepposition.detector import Setup
from hepposition.findings import collect
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.report import page
from hepposition.studies.compare.measured import measured_run
from hepposition.studies.compare.result import Comparison
from hepposition.studies.compare.steps import compared
from hepposition.studies.fit.result import Fit
from hepposition.studies.fit.search import keys_to_fit


def compare(
    files: Names,
    setup: Setup | None = None,
    *,
    estimator: str | None = None,
    dut: int | str | None = None,
    events: int | None = None,
    seed: int = 0,
    keep_beam: bool = False,
    fit: str | Sequence[str] = (),
    output: Name | None = None,
    report: Name | None = None,
    fit_core: bool = False,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Comparison:
    """Compare a run with a simulation that has its alignment, beam and cuts.

    Parameters
    ----------
    files
        The run: files or patterns.
    setup
        A device under test (DUT) with a telescope or another program's tracks, or else three
        planes. Those must have the keys of a simulation. By default the set-up that the files
        carry.
    estimator
        By default `corrected`. Data and simulation are each calibrated on themselves.
    dut
        One of several DUTs, by index or name. By default the one that `fit` names, or the first.
    events
        To simulate. By default, enough for five times the data's triplets or tracks, from 50 000
        to 500 000.
    seed
        The same seed gives the same simulation.
    keep_beam
        Take spot, divergence and tracks per event from the set-up, and not from the data.
    fit
        Set-up keys, such as `readout.threshold`, to fit to the data first.
    output
        A TOML file for the set-up that was simulated.
    report
        A folder for `index.html`, `plots.pdf`, `histograms.root`, and each plot alone.
    fit_core
        Add a Gauss function, fitted to the core, to the report's plots of residuals.
    overwrite
        Replace an existing `output` or `report`.
    executor
        Where the chunks are processed.

    Returns
    -------
    Comparison
        Cluster sizes (pixels), charge (the data's unit), reduced rms (µm), tails and a DUT's
        efficiency (%), most probable charge and fake hits per pixel and event, in data and
        simulation, with their uncertainties; and the fit.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run = hp.jobs.simulate(hp.Setup.load("3master"), 3000, f"{folder}/run.root").output
    ...     size = compare(run, events=3000).differences["mean_cluster_size"]
    >>> abs(size.difference) < 3 * size.error
    True
    """
    executor, names = executor or Executor(), io.expand(files)
    inputs = Inputs(names, setup)
    with ExitStack() as stack:
        paths = stack.enter_context(
            page.reserved(report, overwrite=overwrite, inputs=inputs, fit_core=fit_core)
        )
        if output is not None:
            tuned = stack.enter_context(io.atomic(output, overwrite=overwrite, inputs=inputs))
        with collect() as findings:
            setup = setup_or_preset(names, setup)
            keys = keys_to_fit(setup, [fit] if isinstance(fit, str) else fit)
            ranges(setup, 1 if events is None else events, seed)
            run = measured_run(
                names, setup, estimator, dut, keys, executor, seed=seed, measure_beam=not keep_beam
            )
            result = compared(run, keys, events, executor)
        result = dataclasses.replace(result, findings=tuple(findings))
        if output is not None:
            tuned.write_text(_heading(result, names) + result.setup.to_toml(), "utf-8")
        if paths:
            from hepposition.report.comparison import comparison_page

            page.write(comparison_page(result, fit_core=fit_core), names, paths)
    return result


def _heading(result: Comparison, files: Sequence[str]) -> str:
    """Return the comment that says where a written set-up's values come from."""
    fit: Fit | None = result.fit
    more = f" and {len(files) - 1} more" if files[1:] else ""
    lines = [f"{'A fit to' if fit else 'Compared with'} {json.dumps(files[0])}{more}."]
    if fit:
        lines.append(f"These keys are fitted, with χ²/ndf = {fit.chi2:.1f}/{fit.ndf}:")
        lines += [f"  {key} = {with_error(x, fit.errors[key])}" for key, x in fit.values.items()]
    if result.from_data:
        lines.append(f"From the data are the alignment and {', '.join(result.from_data)}.")
    lines += [f"Warning: {message}" for message in result.warnings]
    printable = ("".join(c if c.isprintable() else " " for c in line) for line in lines)
    return "".join(f"# {line}\n" for line in printable)
