"""The `scan` job: one set-up key over simulations, or over runs that were taken at its values."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hepposition import io
from hepposition.chain.executor import Executor
from hepposition.chain.simulation import ranges
from hepposition.detector import Setup
from hepposition.detector.files.toml import parse_value
from hepposition.detector.keys import Key
from hepposition.detector.setup import triplet
from hepposition.detector.units import NUMBER
from hepposition.errors import InputError
from hepposition.findings import collect
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.reconstruction.estimators import estimator_named
from hepposition.report import page, scan_files
from hepposition.studies.dut import chosen_plane, has_telescope, may_have_tracks, require_no_choice
from hepposition.studies.scan import storage
from hepposition.studies.scan.points import Point, PointOutcome
from hepposition.studies.scan.result import Scan, spell
from hepposition.studies.scan.summary import summarise

EVENTS = 100_000
# A range with more points is a slip in its step.
_MOST_POINTS = 10_000
# One run can be analysed at several values of these keys, but was taken at one of any other.
_ANALYSIS = re.compile(
    r"(selection|clustering|alignment|tracking|cuts|quality|input)\."
    r"|planes\.[^.]+\.(cuts\.|charge_calibration\.|time_reference|roi|mask)"
)
# Simulations up to this size run side by side. Larger ones, and runs, are split into chunks.
_SMALL = 300_000


def scan(
    setup: Setup,
    key: str,
    values: str | Iterable[Any] | None = None,
    *,
    runs: Mapping[Any, Names] | Iterable[tuple[Any, Names]] | None = None,
    estimators: str | Sequence[str] = ("corrected",),
    dut: int | str | None = None,
    events: int = EVENTS,
    seed: int = 0,
    output: Name | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Scan:
    """Measure resolution, collected charge and efficiency at each value of a set-up key.

    Parameters
    ----------
    setup
        The set-up that all points share. A device under test (DUT) with a telescope, or with
        another program's tracks, is measured as `analyse` does.
    key
        The key to vary, such as `beam.angle`, `planes.DUT.sensor.bias` or `planes.*.material`.
    values
        To simulate: numbers, texts with units, or one text such as `"0:30:2.5"` or `"1, 2, 5"`.
        With fewer than three planes, the first is measured against truth.
    runs
        In place of `values`: each value with the files that were taken at it.
    estimators
        One or more position estimators. Each gets a row for each value.
    dut
        One of several DUTs, by index or name. By default the one that `key` names, or the first.
    events, seed
        For each simulated point. Its events depend on its value, and not on the other points.
    output
        A folder for `scan.csv`, `scan.root`, `index.html` and `plots.pdf`. Finished points are
        stored there. A scan that is run again reuses those with the same set-up, files and options.
    overwrite
        Replace the results that are in `output` already.
    executor
        Where the points are processed.

    Returns
    -------
    Scan
        A row for each value and estimator with its widths in µm, the median and the most probable
        cluster charge in the hits' unit, the efficiency as a fraction, and a DUT's fake hits per
        pixel and event; and each estimator's optimum.

    Examples
    --------
    >>> found = scan(Setup.load("pixel"), "beam.angle", [0, 9, 20], events=5000)
    >>> found.optimum["corrected"]["value"]
    9.0
    """
    executor, varied = executor or Executor(), Key.of(setup, key)
    named = [estimators] if isinstance(estimators, str) else estimators
    if not (names := tuple(dict.fromkeys(estimator_named(name).name for name in named))):
        raise InputError("Name at least one estimator.")
    if (values is None) == (runs is None):
        raise InputError("Give either --values to simulate, or --run VALUE=FILE for each run.")
    on_tracks = may_have_tracks(setup) if values is None else has_telescope(setup)
    if not on_tracks:
        require_no_choice(setup, dut)
    plane = chosen_plane(setup, dut, [varied.name]) if on_tracks else None
    if values is not None:
        ranges(setup, events, seed)
        points = [
            Point(value, own, names, events=events, seed=seed, dut=plane)
            for value, own in (_at(setup, varied, each) for each in _listed(values, varied))
        ]
        if len({spell(point.value) for point in points}) < len(points):
            raise InputError(f"A value of {varied.name} is given twice. Give each once.")
    else:
        if not on_tracks:
            triplet(setup)
        pairs = runs.items() if isinstance(runs, Mapping) else runs or ()
        points = [
            Point(*_at(setup, varied, value), names, tuple(io.expand(files)), dut=plane)
            for value, files in pairs
        ]
    if not points:
        raise InputError(f"There is no value of {varied.name} to scan. Give at least one.")
    if all(isinstance(point.value, float) for point in points):
        points.sort(key=lambda point: point.value)
    files = [file for point in points for file in point.files]
    if _ANALYSIS.match(varied.name):
        files = list(dict.fromkeys(files))
    inputs = io.expand(files) if files else []
    read = [file for point in points for file in Inputs(point.files, point.setup)]

    with page.reserved(output, scan_files.FILES, overwrite=overwrite, inputs=read) as paths:
        with collect() as findings:
            outcomes, resumed = _measure(points, output, executor)
            result = summarise(varied, points, outcomes, resumed)
        result = dataclasses.replace(result, findings=tuple(findings))
        if paths:
            scan_files.write(result, setup, inputs, paths)
    return result


def _listed(values: str | Iterable[Any], key: Key) -> Iterator[Any]:
    """Give each value, with ranges START:STOP:STEP written out. STOP is included."""
    for item in values.split(",") if isinstance(values, str) else values:
        if (
            not isinstance(item, str)
            or ":" not in item
            or (key.unit is None and item.count(":") != 2)
        ):
            yield item.item() if hasattr(item, "item") else item
            continue
        words = [word.strip() for word in item.split(":")]
        if len(words) != 3:
            raise InputError(f"The range '{item}' must be START:STOP:STEP, as in 0:30:2.5.")
        try:
            start, stop, step = numbers = [(key.unit or NUMBER)(word) for word in words]
        except ValueError as error:
            raise InputError(f"{key.name}: in the range '{item}', {error}.") from None
        if (
            len({word[-1] in "0123456789." for word, x in zip(words, numbers, strict=True) if x})
            > 1
        ):
            raise InputError(f"In the range '{item}', give a unit to all numbers or to none.")
        if key.symbol == "K":
            step -= (key.unit or NUMBER)("0" + words[2].lstrip("+-−.0123456789"))
        if not step or not 0 <= (stop - start) / step < _MOST_POINTS:
            raise InputError(
                f"The range '{item}' is START:STOP:STEP, and must reach its end within "
                f"{_MOST_POINTS} steps, as in 0:30:2.5."
            )
        count = math.floor((stop - start) / step + 1e-9) + 1
        digits = 10 - math.floor(math.log10(abs(step)))
        yield from (round(start + at * step, digits) + 0.0 for at in range(count))


def _at(setup: Setup, key: Key, value: Any) -> tuple[float | str, Setup]:
    """Return a value in the package's unit, or else as text, and the set-up that has it."""
    own = setup.replace({key.name: parse_value(value) if isinstance(value, str) else value})
    taken = Key.of(own, key.name).value
    if isinstance(taken, int | float) and not isinstance(taken, bool):
        return float(taken), own
    if isinstance(taken, tuple) and isinstance(value, str | os.PathLike) and os.path.isfile(value):  # noqa: PTH113
        return os.fspath(value), own  # a table or a mask goes by the name of its file
    return taken if isinstance(taken, str) else json.dumps(taken), own


def _measure(
    points: Sequence[Point], output: Name | None, executor: Executor
) -> tuple[list[PointOutcome], int]:
    """Return each point's outcome, and how many of them were stored already."""
    files = [
        None if output is None else storage.file_of(p, Path(output).expanduser()) for p in points
    ]
    done = {at: found for at, found in enumerate(map(storage.load, files, points)) if found}
    missing = [at for at in range(len(points)) if at not in done]
    todo = [points[at] for at in missing]
    if all(0 < point.events <= _SMALL for point in todo):
        outcomes = executor.map(Point.measure, todo, "scan")
    else:
        in_turn = dataclasses.replace(executor, workers=1, scheduler=None)
        outcomes = in_turn.map(lambda point: point.measure(executor), todo, "scan")
    for at, outcome in zip(missing, outcomes, strict=True):
        storage.save(outcome, files[at])
        done[at] = outcome
    return [done[at] for at in range(len(points))], len(points) - len(missing)
