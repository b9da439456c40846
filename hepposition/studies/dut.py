"""Which studies go through tracks, and which device under test (DUT) they are about."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hepposition import io
from hepposition.chain.analysis import analysis_of, sample_selections
from hepposition.chain.executor import Executor
from hepposition.chain.preparation import Request, measure_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.source import RunInput
from hepposition.detector import Setup
from hepposition.detector.setup import plane_index, plane_label, sensitive, with_role
from hepposition.detector.usage import FIGURES, Step
from hepposition.errors import InputError
from hepposition.findings import record
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.studies import findings as kinds
from hepposition.testbeam.dut.result import Analysis
from hepposition.testbeam.dut.selection import PlaneSelection
from hepposition.testbeam.dut.tracks import TracksWithIntercepts
from hepposition.testbeam.methods import choice

# How a study's result was measured.
TRUTH, THREE_PLANES, TRACKS = "truth", "three planes", "tracks"


def has_telescope(setup: Setup) -> bool:
    """Return whether a DUT has a telescope, and `selection.planes` does not ask for triplets."""
    has_both = bool(with_role(setup, "dut")) and len(with_role(setup, "telescope")) >= 2
    return has_both and setup.selection.planes is None


def may_have_tracks(setup: Setup) -> bool:
    """Return whether a run with this set-up can have a telescope's or another program's tracks."""
    given = setup.input.track_x or setup.input.track_y or len(sensitive(setup)) < 3
    return bool(given or with_role(setup, "dut")) and setup.selection.planes is None


def source_with_tracks(files: Sequence[str], setup: Setup, executor: Executor) -> RunInput | None:
    """Return the run if it is studied through tracks, and None if through triplets."""
    if not may_have_tracks(setup) or io.is_charge_res(files[0]):
        return None
    source = RunInput.of_files(files, setup, executor)
    return source if has_telescope(setup) or source.sample.crossings is not None else None


def plane_of_key(name: str) -> int | None:
    """Return the plane that a key such as `planes.3.tilt_x` names, if it names one."""
    section, index, *_ = [*name.split("."), ""]
    return int(index) if section == "planes" and index.isdecimal() else None


def chosen_plane(setup: Setup, dut: int | str | None, keys: Iterable[str]) -> int | None:
    """Return the plane that `dut` names, or else the first DUT that one of the keys names."""
    if dut is None:
        return next((p for p in map(plane_of_key, keys) if p in with_role(setup, "dut")), None)
    return plane_index(setup, dut, "--dut")


def require_no_choice(setup: Setup, dut: int | str | None) -> None:
    """Refuse the choice of a DUT in a study without tracks."""
    if dut is not None:
        raise InputError(
            f'{setup.name}: --dut needs tracks: a plane with role = "dut" among two or more '
            "telescope planes, or another program's tracks, and no selection.planes."
        )


@dataclass(frozen=True)
class DutRun:
    """An input that is analysed through its tracks, and the DUT that is studied in it.

    Attributes
    ----------
    analyses
        One for each of the run's calibrations.
    selections
        For each calibration, the selection of the sample's tracks in each plane.
    plane, axis
        The DUT, and its local axis along which it is studied.
    """

    prepared: PreparedRun[TracksWithIntercepts]
    analyses: Sequence[Analysis]
    selections: Sequence[Sequence[PlaneSelection]]
    plane: int
    axis: int

    @classmethod
    def of(
        cls,
        source: RunInput,
        estimators: Sequence[str | None],
        plane: int | None,
        executor: Executor,
    ) -> DutRun:
        """Align, calibrate and analyse. `plane` is the DUT, by default the first along the beam."""
        request = Request(choice.TRACKS, estimators, later_steps=FIGURES | Step.DUT_STUDY)
        return measure_run(source, request, executor, partial(cls._analysed, plane))

    @classmethod
    def _analysed(cls, plane: int | None, prepared: PreparedRun[TracksWithIntercepts]) -> DutRun:
        tracked = prepared.sample.tracks()
        setup = tracked.setup
        duts = [p for p in with_role(setup, "dut") if len(tracked.intercepts[p].cluster)]
        labels = ", ".join(plane_label(setup, each) for each in duts)
        if plane is None:
            plane = duts[0]
            if duts[1:]:
                text = (
                    f"The devices under test are {labels}. The result is that of the first. Choose "
                    "another with --dut."
                )
                record(kinds.FIRST_DUT(text, plane=plane))
        elif plane not in duts:
            raise InputError(
                f"{prepared.source.name}: {plane_label(setup, plane)} is no device under test "
                f"that tracks cross. Give --dut one of these: {labels}."
            )
        estimators = range(len(prepared.conditions.calibrations))
        selections = [sample_selections(prepared, estimator) for estimator in estimators]
        axes = selections[0][plane].acceptance.axes
        axis = DIRECTIONS.index(setup.selection.direction)
        if axes and axis not in axes:
            axis = axes[0]
            text = (
                f"Along {setup.selection.direction}, {plane_label(setup, plane)} or the tracks "
                f"measure nothing, so it is studied along {DIRECTIONS[axis]}."
            )
            record(kinds.OTHER_DIRECTION(text, plane=plane, direction=DIRECTIONS[axis]))
        analysis = analysis_of(prepared)
        analyses = [*analysis.estimators.values()] or [analysis]
        return cls(prepared, analyses, selections, plane, axis)

    def selection(self, which: int = 0) -> PlaneSelection:
        """Return the sample's tracks at the DUT, for one of the calibrations."""
        return self.selections[which][self.plane]

    def figure(self, name: str, which: int = 0, axis: int | None = None) -> float | None:
        """Return an attribute of the DUT's `PlaneResult`, whose name has `{}` for the direction."""
        direction = DIRECTIONS[self.axis if axis is None else axis]
        value = getattr(self.analyses[which].planes[self.plane], name.format(direction))
        return None if value is None or not np.isfinite(value) else float(value)
