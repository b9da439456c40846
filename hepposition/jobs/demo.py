"""The demo: a simulated, misaligned 3-Master run analysed up to its resolution."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hepposition import io
from hepposition.chain.executor import Executor
from hepposition.chain.run import Run, SideBySide
from hepposition.common.table import Table
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.io.files import Name
from hepposition.jobs.resolution import write_report
from hepposition.jobs.simulate import simulate
from hepposition.report import page

EVENTS = 200_000
MISALIGNMENT = {
    "planes.0.offset_x": 300,
    "planes.0.rotation": "-2 mrad",
    "planes.2.offset_y": -300,
    "planes.2.rotation": "4 mrad",
}
_RUN = "simulated.root"
_REPORT = {
    page.PAGE: "the report: open it in a browser",
    page.png_name("Residuals"): "centre of gravity beside corrected",
    page.png_name("Correction curves"): "what the correction does",
    page.PLOTS: "all plots",
    page.HISTOGRAMS: "their histograms",
}
_CONTENTS = {**_REPORT, _RUN: "the simulated hits"}
# The checksums of what the demo wrote, so that it replaces these files and no others.
_RECORD = ".hepposition-demo.sha256"


@dataclass(frozen=True, repr=False, eq=False)
class Demo(SideBySide):
    """The demo's results, and the folder of its files."""

    folder: Path

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"files": [str(self.folder / name) for name in _CONTENTS]}

    def _tables(self) -> list[Table]:
        rows = [(str(self.folder / name), about) for name, about in _CONTENTS.items()]
        return [*super()._tables(), Table("Wrote", (), rows)]


def run_demo(folder: Name, *, overwrite: bool, executor: Executor) -> Demo:
    """Simulate into `folder`, and analyse with the nominal set-up, which has no misalignment."""
    nominal, run = Setup.load("3master"), Path(folder, _RUN).expanduser()
    with (
        _own_files(folder, overwrite),
        page.reserved(folder, list(_REPORT), overwrite=True) as paths,
    ):
        misaligned = nominal.replace(MISALIGNMENT)
        simulate(misaligned, EVENTS, run, seed=1, overwrite=True, executor=executor)
        measured = Run.of(run, nominal, ["cog", "corrected"], executor)
        write_report(measured, paths)
    return Demo(measured.results, Path(folder))


@contextmanager
def _own_files(folder: Name, overwrite: bool) -> Iterator[None]:
    """Refuse files that the demo did not leave as they are, and record those that it writes."""
    place = Path(folder).expanduser()

    def present() -> set[str]:
        files = [place / name for name in _CONTENTS if (place / name).is_file()]
        return {f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}" for file in files}

    record = place / _RECORD
    known = record.read_text("utf-8", "replace").splitlines() if record.is_file() else []
    foreign = present().difference(known)
    if foreign and not overwrite:
        raise InputError(
            f"{place / min(foreign).split()[1]}: this file exists, and is not as the demo left it. "
            "Give another folder with -o, or add --overwrite."
        )
    try:
        yield
    finally:
        if own := present() - foreign:
            with io.atomic(record, overwrite=True) as path:
                path.write_text("".join(f"{line}\n" for line in sorted(own)), "utf-8")
