"""The commands `compare` and `scan`."""

from typing import Annotated, Any

from typer import Option

import hepposition as hp
from hepposition.cli import options as opt
from hepposition.cli.running import estimators, listed
from hepposition.errors import InputError

Dut = Annotated[
    str | None,
    Option("--dut", metavar="PLANE", help="One of several devices under test, by index or name."),
]


def compare(
    files: opt.Files,
    setup: opt.SetupOption = None,
    executor: Any = None,
    estimator: opt.Estimator = None,
    dut: Dut = None,
    events: Annotated[
        int | None,
        Option(
            "--events", metavar="N", help="Events to simulate. By default, enough for the data."
        ),
    ] = None,
    seed: opt.Seed = 0,
    keep_beam: Annotated[
        bool,
        Option(
            "--keep-beam", help="Take spot, divergence and tracks from the set-up, not the data."
        ),
    ] = False,
    fit: Annotated[
        list[str] | None,
        Option("--fit", metavar="KEY", help="Fit this set-up key. Repeatable, or with commas."),
    ] = None,
    output: Annotated[
        str | None, Option("--output", "-o", metavar="FILE", help="Write the tuned set-up as TOML.")
    ] = None,
    report: opt.Report = None,
    fit_core: opt.FitCore = False,
    overwrite: opt.Overwrite = False,
) -> Any:
    """Compare a run with a simulation of its set-up, and fit set-up keys to it."""
    return hp.jobs.compare(
        files,
        setup,
        estimator=estimator,
        dut=dut,
        events=events,
        seed=seed,
        keep_beam=keep_beam,
        fit=[key for words in fit or () for key in listed(words)],
        output=output,
        report=report,
        fit_core=fit_core,
        overwrite=overwrite,
        executor=executor,
    )


def scan(
    setup: opt.SetupArgument,
    executor: Any,
    key: Annotated[str, Option("--key", metavar="KEY", help="The set-up key, such as beam.angle.")],
    values: Annotated[
        str | None,
        Option(
            "--values",
            metavar="VALUES",
            help="To simulate: START:STOP:STEP or a list with commas. Units are allowed.",
        ),
    ] = None,
    runs: Annotated[
        list[str] | None,
        Option("--run", metavar="VALUE=FILE", help="A run's file or glob at a value. Repeatable."),
    ] = None,
    estimator: opt.Estimators = None,
    dut: Dut = None,
    events: Annotated[
        int, Option("--events", metavar="N", help="Events to simulate at each value.")
    ] = 100_000,
    seed: opt.Seed = 0,
    report: Annotated[
        str | None,
        Option(
            "--output",
            "-o",
            "--report",
            metavar="DIR",
            help="Folder for the table and plots. A scan resumes from the points that it holds.",
        ),
    ] = None,
    overwrite: opt.Overwrite = False,
) -> Any:
    """Measure resolution, charge and efficiency against a set-up key, in simulations or runs."""
    pairs = [run.partition("=")[::2] for run in runs or ()]
    if lacking := [value for value, file in pairs if not file]:
        raise InputError(f"--run {lacking[0]}: give VALUE=FILE, as in --run 8.75=run2743.root.")
    return hp.jobs.scan(
        setup,
        key,
        values,
        runs=pairs or None,
        estimators=estimators(estimator or "corrected"),
        dut=dut,
        events=events,
        seed=seed,
        output=report,
        overwrite=overwrite,
        executor=executor,
    )
