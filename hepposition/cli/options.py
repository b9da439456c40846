"""The arguments that commands share."""

import copy
import re
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Argument, BadParameter, Option

from hepposition.reconstruction import estimators

# A name on the command line, which `running.command` loads before the command sees it.
if TYPE_CHECKING:
    _Setup = Any
else:
    _Setup = str

Files = Annotated[list[str], Argument(metavar="FILE...", help="Input files, globs or URLs.")]
_SETUP = "A TOML or Corryvreckan file, or a preset: toy, pixel, 3master, 3master-full, telescope."
SetupArgument = Annotated[_Setup, Argument(metavar="SETUP", help=_SETUP)]
SetupOption = Annotated[
    _Setup | None, Option("--setup", metavar="SETUP", help=f"{_SETUP} Our own files carry theirs.")
]
Changes = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a set-up key, as in beam.angle=12.5. Repeatable.",
    ),
]
Output = Annotated[str, Option("--output", "-o", metavar="FILE", help="The ROOT file to write.")]
ESTIMATORS = f"{', '.join(estimators.ESTIMATORS)}. By default, {estimators.DEFAULT_ESTIMATOR}."
Estimator = Annotated[str | None, Option("--estimator", metavar="NAME", help=ESTIMATORS)]
Estimators = Annotated[
    str | None,
    Option(
        "--estimator",
        metavar="NAME",
        help=f"{ESTIMATORS} Several with commas, or all, stand side by side.",
    ),
]
Report = Annotated[
    str | None,
    Option(
        "--report",
        metavar="DIR",
        help="Folder for index.html, each plot as PDF and PNG, and histograms.root.",
    ),
]
FitCore = Annotated[
    bool, Option("--fit-core", help="Draw a Gauss fit to the core of the report's residuals.")
]
CalibrationFile = Annotated[
    str | None,
    Option(
        "--calibration",
        metavar="FILE",
        help="From `calibrate`. Without it, the input calibrates itself.",
    ),
]
Seed = Annotated[int, Option("--seed", metavar="S", help="The same seed gives the same events.")]
Workers = Annotated[
    int | None, Option("--workers", metavar="N", help="Local threads. By default, all cores.")
]
Scheduler = Annotated[
    str | None,
    Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace output that exists.")]
Json = Annotated[bool, Option("--json", help="Print the result alone, as JSON.")]


def with_exponents(annotation: Any) -> Any:
    """Return a flag's annotation, so that a whole number may also be written as `1e3`."""
    kind, *notes = get_args(annotation) or [None]
    if kind not in (int, int | None) or not notes:
        return annotation
    option: Any = copy.copy(notes[0])
    option.parser = whole_number
    return Annotated[kind, option]


def whole_number(text: str | int) -> int:
    """Parse `20000`, `20_000` or `2e4`. `20.000` is refused, as it may mean 20 or 20 000."""
    with suppress(ValueError):
        return int(text)
    if re.fullmatch(r"\+?\d{1,20}\.?\d{0,20}[eE]\+?\d{1,2}", word := str(text).strip()):
        number, denominator = Decimal(word).as_integer_ratio()
        if denominator == 1:
            return number
    raise BadParameter(f"{text!r:.40} is no whole number. Write it as 20000 or 2e4.")
