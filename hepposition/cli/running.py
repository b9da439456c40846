"""What every command does around its job: set-up, progress, warnings, errors and the result."""

from __future__ import annotations

import functools
import inspect
import json
import math
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import Progress, TaskID
from rich.text import Text

from hepposition.cli import options as opt
from hepposition.errors import AnalysisWarning, InputError
from hepposition.findings import Finding, collect, distinct
from hepposition.reconstruction.estimators import ESTIMATORS

if TYPE_CHECKING:
    from hepposition.chain.executor import Executor
    from hepposition.detector import Setup

# A command's parameter, and the flags that stand in its place.
_FLAGS = {
    "executor": {"workers": opt.Workers, "scheduler": opt.Scheduler},
    "setup": {"changes": opt.Changes},
}


def command(job: Callable[..., Any]) -> Callable[..., None]:
    """Turn a function that returns a result into a command, with the flags that commands share.

    Each gets `--json`. A parameter `executor` is made from `--workers` and `--scheduler`, and a
    parameter `setup` is loaded, with `--set` applied.
    """
    own = inspect.signature(job).parameters

    @functools.wraps(job)
    def invoke(*, as_json: bool, **given: Any) -> None:
        def work(executor: Executor) -> tuple[Any, Sequence[Finding]]:
            with collect() as of_setup:
                if "setup" in own:
                    files = given.get("files", ())
                    given["setup"] = _load_setup(given["setup"], given.pop("changes"), files)
            return job(**given, **({"executor": executor} if "executor" in own else {})), of_setup

        where = {flag: given.pop(flag, None) for flag in _FLAGS["executor"]}
        _run(work, **where, as_json=as_json)
        if given.get("report") is not None:
            print(f"Report: {Path(given['report'], 'index.html')}", file=sys.stderr)

    keyword = functools.partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    flags = [
        keyword(flag, default=None, annotation=annotation)
        for name in own
        for flag, annotation in _FLAGS.get(name, {}).items()
    ]
    kept = [keyword(p.name, default=p.default, annotation=p.annotation) for p in own.values()]
    flags.append(keyword("as_json", default=False, annotation=opt.Json))
    shown = [
        parameter.replace(annotation=opt.with_exponents(parameter.annotation))
        for parameter in kept + flags
        if parameter.name != "executor"
    ]
    invoke.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    invoke.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return invoke


def listed(words: str) -> list[str]:
    """Return the words between commas."""
    return [word.strip() for word in words.split(",")]


def estimators(words: str) -> Sequence[str]:
    """Return the names that `--estimator` stands for."""
    return list(ESTIMATORS) if words == "all" else listed(words)


def _load_setup(
    name: str | None, changes: Sequence[str] | None, files: Sequence[str]
) -> Setup | None:
    """Load `--setup`, or else what the files carry, and apply `--set`. Without either, None."""
    from hepposition.chain.charge_res import setup_or_preset
    from hepposition.detector import Setup
    from hepposition.detector.files.toml import parse_value

    if name is None and not changes:
        return None
    setup = setup_or_preset(files, None) if name is None else Setup.load(name)
    values: dict[str, Any] = {}
    for change in changes or ():
        key, equals, value = change.partition("=")
        if not equals:
            raise InputError(f"--set {change:.200}: give KEY=VALUE, as in --set beam.angle=12.5.")
        values.pop(key, None)  # a repeated key acts where it stands last
        values[key] = parse_value(value)
    return setup.replace(values) if values else setup


def _run(
    job: Callable[[Executor], tuple[Any, Sequence[Finding]]],
    *,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Run a job and print its result. Bad input ends with one message and exit status 2."""
    errors = Console(stderr=True, soft_wrap=True)
    try:
        with _reporting(errors) as progress:
            from hepposition.chain.executor import Executor

            result, of_setup = job(Executor(workers, scheduler, progress))
    except (InputError, OSError) as error:
        errors.print(Text.assemble(("Error: ", "bold red"), str(error)))
        sys.exit(2)
    except MemoryError:
        errors.print("Error: out of memory. Use fewer --workers.")
        sys.exit(1)
    except KeyboardInterrupt:
        errors.print("Interrupted. Earlier files are whole.")
        sys.exit(130)
    if as_json:
        print(json.dumps(_finite(_json(result, of_setup)), indent=2))
    else:
        console = Console()
        console.print(result) if console.is_terminal else Console(width=120).print(result)


def _json(result: Any, of_setup: Sequence[Finding]) -> dict[str, Any]:
    """Return a result's JSON. Its findings include those from loading the set-up."""
    findings = distinct(of_setup, getattr(result, "findings", ()))
    keys: dict[str, Any] = result.to_dict()
    return keys | {
        "warnings": [finding.text for finding in findings],
        "findings": [finding.to_dict() for finding in findings],
    }


@contextmanager
def _reporting(console: Console) -> Iterator[Callable[[str, int, int], None]]:
    """Show progress bars and warnings on standard error, and treat SIGTERM like Ctrl-C."""
    tasks: dict[str, TaskID] = {}
    shown: set[str] = set()

    def advance(step: str, done: int, total: int) -> None:
        if step not in tasks:
            tasks[step] = bars.add_task(step)
        bars.update(tasks[step], completed=done, total=total)

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            console.print(Text.assemble(("Warning: ", "bold yellow"), str(message)))

    bars = Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    )
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings(), bars:
            warnings.simplefilter("always", AnalysisWarning)
            warnings.showwarning = show
            yield advance
    finally:
        signal.signal(signal.SIGTERM, before)


def _finite(value: Any) -> Any:
    """Return `value` with null for NaN and infinities, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
