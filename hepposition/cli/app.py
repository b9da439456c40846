"""The list of commands."""

import atexit
import gc
import io
import os
import sys
from typing import Annotated

import typer

from hepposition.cli import commands, studies, telescope
from hepposition.cli.running import command
from hepposition.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hepposition {__version__}")
        raise typer.Exit


@app.callback()
def hepposition(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Simulate silicon sensors, reconstruct positions, and measure test-beam resolution."""


for job in (
    commands.demo,
    commands.simulate,
    commands.calibrate,
    commands.reconstruct,
    commands.resolution,
    telescope.analyse,
    telescope.align,
    telescope.track,
    telescope.pointing,
    studies.compare,
    studies.scan,
    commands.inspect,
    commands.convert,
    commands.export,
):
    app.command()(command(job))


def _spare_imports_from_collection() -> None:
    """Have the garbage collector pass over what imports create, and over everything at exit.

    It would scan those objects again and again, for a quarter of a short job's time.
    """
    modules = 0

    def freeze(phase: str, _: object) -> None:
        nonlocal modules
        if phase == "start" and len(sys.modules) > modules:
            modules = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze)
    atexit.register(gc.freeze)


def main() -> None:
    """The entry point."""
    # Tables have µ and Δ, which must not end a finished job where the locale lacks them.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    _spare_imports_from_collection()
    # On a virtual machine, fresh huge pages can take a quarter of a job's time.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    app(prog_name="hepposition")
