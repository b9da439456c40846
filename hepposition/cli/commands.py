"""The commands that take one run from hits to a resolution.

Each returns its result. `running.command` adds the shared flags, and hands it a loaded `setup`.
"""

from typing import Annotated, Any

from typer import Argument, Option

import hepposition as hp
from hepposition.cli import options as opt
from hepposition.cli.running import estimators


def demo(
    executor: Any,
    output: Annotated[
        str, Option("--output", "-o", metavar="DIR", help="Folder for the files.")
    ] = "hepposition-demo",
    events: Annotated[
        int | None, Option("--events", metavar="N", help="Events in each run. By default, 20000.")
    ] = None,
    overwrite: opt.Overwrite = False,
) -> Any:
    """Simulate three planes and a telescope with a DUT, analyse both, and save their reports."""
    from hepposition.jobs.demo import run_demo

    return run_demo(output, events=events, overwrite=overwrite, executor=executor)


def simulate(
    setup: opt.SetupArgument,
    executor: Any,
    output: opt.Output,
    events: Annotated[int, Option("--events", metavar="N", help="The number of events.")],
    seed: opt.Seed = 0,
    overwrite: opt.Overwrite = False,
) -> Any:
    """Simulate events, and write their hits and truth into an ntuple."""
    return hp.jobs.simulate(
        setup, events, output, seed=seed, overwrite=overwrite, executor=executor
    )


def calibrate(
    files: opt.Files,
    output: opt.Output,
    setup: opt.SetupOption = None,
    executor: Any = None,
    estimator: opt.Estimator = None,
    from_truth: Annotated[
        bool, Option("--from-truth", help="Train learned on a simulation's truth, not on triplets.")
    ] = False,
    overwrite: opt.Overwrite = False,
) -> Any:
    """Calibrate an estimator on all events, and save the calibration."""
    name = estimator or "corrected"
    return hp.jobs.calibrate(
        files,
        output,
        setup,
        estimator=name,
        from_truth=from_truth,
        overwrite=overwrite,
        executor=executor,
    )


def reconstruct(
    files: opt.Files,
    output: opt.Output,
    setup: opt.SetupOption = None,
    executor: Any = None,
    estimator: opt.Estimator = None,
    calibration: opt.CalibrationFile = None,
    overwrite: opt.Overwrite = False,
) -> Any:
    """Cluster hits, and write each cluster's position and uncertainty into an ntuple."""
    return hp.jobs.reconstruct(
        files,
        output,
        setup,
        estimator=estimator,
        calibration=calibration,
        overwrite=overwrite,
        executor=executor,
    )


def resolution(
    files: opt.Files,
    setup: opt.SetupOption = None,
    executor: Any = None,
    estimator: opt.Estimators = None,
    calibration: opt.CalibrationFile = None,
    report: opt.Report = None,
    fit_core: opt.FitCore = False,
    overwrite: opt.Overwrite = False,
) -> Any:
    """Align three planes, select triplets, and measure the resolution."""
    shared: dict[str, Any] = {"calibration": calibration, "report": report, "overwrite": overwrite}
    shared |= {"fit_core": fit_core, "executor": executor}
    if estimator and len(names := estimators(estimator)) > 1:
        return hp.jobs.side_by_side(files, setup, estimators=names, **shared)
    return hp.jobs.resolution(files, setup, estimator=estimator, **shared)


def inspect(
    file: Annotated[str, Argument(metavar="FILE", help="A ROOT, Parquet, HDF5 or text file.")],
    output: Annotated[
        str | None, Option("--output", "-o", metavar="FILE", help="Write the set-up, as TOML.")
    ] = None,
    overwrite: opt.Overwrite = False,
) -> Any:
    """Say what a file holds, and give a set-up to start from."""
    return hp.jobs.inspect(file, output, overwrite=overwrite)


def convert(
    files: opt.Files,
    output: opt.Output,
    setup: opt.SetupOption = None,
    executor: Any = None,
    overwrite: opt.Overwrite = False,
) -> Any:
    """Write the hits of any format into an ntuple, which is quicker to read than text."""
    return hp.jobs.convert(files, output, setup, overwrite=overwrite, executor=executor)


def export(
    calibration: Annotated[str, Argument(metavar="CALIBRATION", help="A file from `calibrate`.")],
    output: Annotated[
        str,
        Option("--output", "-o", metavar="FILE", help="A C++ header (.h, .hpp) or a JSON file."),
    ],
    overwrite: opt.Overwrite = False,
) -> Any:
    """Write a calibration as a C++ header with no dependency, or as correctionlib JSON."""
    return hp.jobs.export(calibration, output, overwrite=overwrite)
