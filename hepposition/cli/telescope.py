"""The commands that follow tracks through a telescope."""

from typing import Annotated, Any

from typer import Option

import hepposition as hp
from hepposition.cli import options as opt
from hepposition.cli.running import estimators

NoAlign = Annotated[bool, Option("--no-align", help="Leave the planes where the set-up has them.")]
TrackTable = Annotated[
    str | None,
    Option(
        "--track-table",
        metavar="FILE",
        help="Write a row for each track and DUT into a .root, .parquet or .csv file.",
    ),
]


def analyse(
    files: opt.Files,
    setup: opt.SetupOption = None,
    executor: Any = None,
    estimator: opt.Estimators = None,
    calibration: opt.CalibrationFile = None,
    no_align: NoAlign = False,
    report: opt.Report = None,
    fit_core: opt.FitCore = False,
    track_table: TrackTable = None,
    overwrite: opt.Overwrite = False,
) -> Any:
    """Align a telescope, fit tracks, and measure each plane's resolution and efficiency."""
    return hp.jobs.analyse(
        files,
        setup,
        estimator=estimator and estimators(estimator),
        calibration=calibration,
        align=not no_align,
        report=report,
        fit_core=fit_core,
        track_table=track_table,
        overwrite=overwrite,
        executor=executor,
    )


def align(
    files: opt.Files,
    output: Annotated[
        str,
        Option(
            "--output", "-o", metavar="FILE", help="A .toml set-up, or a .geo for Corryvreckan."
        ),
    ],
    setup: opt.SetupOption = None,
    executor: Any = None,
    estimator: opt.Estimator = None,
    calibration: opt.CalibrationFile = None,
    overwrite: opt.Overwrite = False,
) -> Any:
    """Align a telescope and its devices under test, and write it with its resolutions."""
    shared: dict[str, Any] = {"overwrite": overwrite, "executor": executor}
    return hp.jobs.align(
        files, output, setup, estimator=estimator, calibration=calibration, **shared
    )


def track(
    files: opt.Files,
    output: opt.Output,
    setup: opt.SetupOption = None,
    executor: Any = None,
    estimator: opt.Estimator = None,
    calibration: opt.CalibrationFile = None,
    no_align: NoAlign = False,
    overwrite: opt.Overwrite = False,
) -> Any:
    """Find and fit tracks, and write them with their unbiased crossings into an ntuple."""
    shared: dict[str, Any] = {"align": not no_align, "overwrite": overwrite, "executor": executor}
    return hp.jobs.track(
        files, output, setup, estimator=estimator, calibration=calibration, **shared
    )


def pointing(setup: opt.SetupArgument, executor: Any) -> Any:
    """Predict the pointing resolution in each plane of a set-up, with no data."""
    return hp.pointing(setup, executor=executor)
