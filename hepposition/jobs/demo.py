"""The demo: simulated, misaligned runs of three planes and of a telescope, analysed."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hepposition import io
from hepposition.chain.executor import Executor
from hepposition.chain.triplet_run import SideBySide, TripletRun
from hepposition.common.table import Table, with_error
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.findings import Finding, distinct
from hepposition.io.files import Name
from hepposition.jobs.analyse import analyse
from hepposition.jobs.simulate import simulate
from hepposition.report import page
from hepposition.report.run import resolution_page
from hepposition.testbeam.dut.result import Analysis, PlaneResult, figure
from hepposition.testbeam.triplet.result import quoted

# For each run. They measure the resolutions to about 1 %.
EVENTS = 20_000
# The correction needs 1000 clusters in a plane that pass the cuts, and not every event gives one.
LEAST_EVENTS = 2000
# In degrees. Almost half of the clusters then have size 1, and the centre of gravity is far from
# uniform. At the best angle, 8.75°, there is little left to correct.
ANGLE = 5
MISALIGNMENT = {
    "planes.0.offset_x": 300,
    "planes.0.rotation": "-2 mrad",
    "planes.2.offset_y": -300,
    "planes.2.rotation": "4 mrad",
}
_DUT = 3
# The DUT is tilted along its long pitch too. Without that it shares next to no charge along y.
DUT_TILTS = {f"planes.{_DUT}.tilt_x": ANGLE, f"planes.{_DUT}.tilt_y": 15}
_ESTIMATORS = ("cog", "corrected")
_RUN, _TELESCOPE_RUN, _TELESCOPE = "simulated.root", "telescope.root", "telescope"
# The plots that also stand beside the page, with their names in the report.
_BESIDE = {"residuals.png": "residuals", "correction-curves.png": "correction-x"}
_CONTENTS = {
    page.PAGE: "the report of the three planes: open it in a browser",
    "residuals.png": "centre of gravity beside corrected",
    "correction-curves.png": "what the correction does",
    page.PLOTS: f"all plots; each is also alone in {page.ALONE}/",
    page.HISTOGRAMS: "their histograms",
    _RUN: "the simulated hits",
    f"{_TELESCOPE}/{page.PAGE}": "the report of the telescope and its DUT",
    _TELESCOPE_RUN: "its simulated hits",
}
# The checksums of what the demo wrote, so that it replaces these files and no others.
_RECORD = ".hepposition-demo.sha256"


@dataclass(frozen=True, repr=False, eq=False)
class Demo(SideBySide):
    """The results of the three planes, that of the telescope, and the folder of their files."""

    telescope: Analysis
    folder: Path

    @property
    def findings(self) -> tuple[Finding, ...]:  # type: ignore[override]
        """Those of both runs."""
        return distinct(super().findings, self.telescope.findings)

    def to_dict(self) -> dict[str, Any]:
        files = [str(self.folder / name) for name in _CONTENTS]
        return super().to_dict() | {"files": files, "dut": dict(vars(self._dut("corrected")))}

    def _dut(self, estimator: str) -> PlaneResult:
        return self.telescope.estimators[estimator].planes[_DUT]

    def _tables(self) -> list[Table]:
        before, after = (quoted(self[name]) for name in _ESTIMATORS)
        cog, corrected = map(self._dut, _ESTIMATORS)
        rows = [
            (
                "one of three planes, along x",
                with_error(*before),
                with_error(*after),
                _gain(before[0], after[0]),
            ),
            *(
                (
                    f"the DUT of a telescope, along {key[-1]}",
                    figure(cog, key),
                    figure(corrected, key),
                    _gain(getattr(cog, key), getattr(corrected, key)),
                )
                for key in ("resolution_x", "resolution_y")
            ),
        ]
        title = (
            "Simulated 25 × 100 µm pixels: intrinsic resolution in µm, with its whole uncertainty"
        )
        files = [(str(self.folder / name), about) for name, about in _CONTENTS.items()]
        return [
            Table(title, ("", "centre of gravity", "corrected", "gain"), rows),
            Table("Wrote", (), files),
        ]


def _gain(before: float | None, after: float | None) -> str:
    return f"{100 * (1 - after / before):.0f} %" if before and after else "–"


def run_demo(folder: Name, *, events: int | None, overwrite: bool, executor: Executor) -> Demo:
    """Simulate into `folder`, and analyse with the nominal set-ups, which have no misalignment."""
    if (events := EVENTS if events is None else events) < LEAST_EVENTS:
        raise InputError(
            f"--events {events}: the demo needs at least {LEAST_EVENTS} events, to align planes "
            f"and calibrate the correction. Give more, or leave it out for {EVENTS}."
        )
    three = Setup.load("3master").replace({"beam.angle": ANGLE})
    telescope = Setup.load("telescope").replace(DUT_TILTS)
    names = [*page.FILES, *_BESIDE]
    with _own_files(folder, overwrite), page.reserved(folder, names, overwrite=True) as paths:
        runs = [Path(folder, name).expanduser() for name in (_RUN, _TELESCOPE_RUN)]
        shared: dict[str, Any] = {"overwrite": True, "executor": executor}
        for nominal, run in zip((three, telescope), runs, strict=True):
            simulate(nominal.replace(MISALIGNMENT), events, run, seed=1, **shared)
        results = TripletRun.of(runs[0], three, _ESTIMATORS, executor).results
        page.write(resolution_page(results), [str(runs[0])], paths)
        for name, plot in _BESIDE.items():
            shutil.copyfile(paths[f"{page.ALONE}/{plot}.png"], paths[name])
        report = Path(folder, _TELESCOPE)
        tracked = analyse(runs[1], telescope, estimator=_ESTIMATORS, report=report, **shared)
    return Demo(results, tracked, Path(folder))


@contextmanager
def _own_files(folder: Name, overwrite: bool) -> Iterator[None]:
    """Refuse files that the demo did not leave as they are, and record those that it writes."""
    place = Path(folder).expanduser()

    def present() -> set[str]:
        reports = [place, place / _TELESCOPE]
        files = [place / name for name in _CONTENTS]
        files += [report / name for report in reports for name in page.FILES]
        files += [file for report in reports for file in report.glob(f"{page.ALONE}/*.p[dn][fg]")]
        return {
            f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.relative_to(place).as_posix()}"
            for file in files
            if file.is_file()
        }

    record = place / _RECORD
    known = record.read_text("utf-8", "replace").splitlines() if record.is_file() else []
    foreign = present().difference(known)
    if foreign and not overwrite:
        first = place / min(foreign).split(maxsplit=1)[1]
        raise InputError(
            f"{first}: this file exists, and is not as the demo left it. "
            "Give another folder with -o, or add --overwrite."
        )
    try:
        yield
    finally:
        if own := present() - foreign:
            with io.atomic(record, overwrite=True) as path:
                path.write_text("".join(f"{line}\n" for line in sorted(own)), "utf-8")
