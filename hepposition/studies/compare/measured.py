"""The measured side of a comparison: a device under test (DUT) on tracks, or three planes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from hepposition.chain.charge_res import ResidualFiles
from hepposition.chain.executor import Executor
from hepposition.chain.simulation import simulator_for
from hepposition.chain.triplet_run import TripletRun
from hepposition.detector import Setup
from hepposition.detector.keys import Key
from hepposition.detector.setup import plane_label, with_role
from hepposition.errors import InputError
from hepposition.findings import Finding, collect, record
from hepposition.reconstruction.findings import TOO_FEW_CLUSTERS
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.studies import findings as kinds
from hepposition.studies.dut import (
    THREE_PLANES,
    TRACKS,
    DutRun,
    chosen_plane,
    plane_of_key,
    require_no_choice,
    source_with_tracks,
)
from hepposition.studies.matched.device import MatchedDut, alone
from hepposition.studies.matched.simulation import Matched, MatchedSimulation, SelectedSample
from hepposition.testbeam.dut.result import PlaneResult
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.scattering import scattering_width

# What acts on a DUT that is simulated alone: these of its plane's keys, and these of the beam.
_OF_DEVICE = ("sensor", "readout", "tilt_x", "tilt_y")
_OF_BEAM = ("beam.angle", "beam.angle_y", "beam.momentum")


@dataclass(frozen=True)
class MeasuredRun:
    """An analysed run, with the simulation that is matched to it.

    Attributes
    ----------
    method, plane, direction
        As in `Comparison`.
    setup
        With the alignment.
    selected
        The number of triplets or tracks that pass the cuts.
    selection
        Gives them, with `calibrated=` positions or else the centre of gravity.
    dut
        What `analyse` gives for a DUT.
    """

    method: str
    plane: int
    direction: str
    setup: Setup
    estimator: str
    simulated: bool | None
    events: int
    selected: int
    selection: Callable[..., SelectedSample]
    matched: Matched
    dut: PlaneResult | None = None


def measured_run(
    files: Sequence[str],
    setup: Setup,
    estimator: str | None,
    dut: int | str | None,
    keys: Sequence[Key],
    executor: Executor,
    *,
    seed: int,
    measure_beam: bool,
) -> MeasuredRun:
    """Analyse a run through its tracks if it has a DUT, and else through its triplets."""
    if (source := source_with_tracks(files, setup, executor)) is None:
        require_no_choice(setup, dut)
        with collect(mute=True):
            simulator_for(setup)
        run = TripletRun.of(files, setup, [estimator], executor)
        main = run.main
        record(*_check_triplets(run, keys))
        return MeasuredRun(
            THREE_PLANES,
            TripletFrame.of(main.setup).planes[1],
            setup.selection.direction,
            main.setup,
            _estimator_used(main.estimator, main.findings, TripletFrame.of(main.setup).planes),
            main.simulated,
            main.events,
            main.triplets,
            partial(SelectedSample.of_run, run),
            MatchedSimulation.of(run, seed, measure_beam=measure_beam),
        )
    plane = chosen_plane(setup, dut, [key.name for key in keys])
    # Where the DUT is known, a request that cannot be met is refused before the work.
    for expected in [plane] if plane is not None else with_role(setup, "dut")[:1]:
        _require_simulation(setup, expected, keys)
    tracked = DutRun.of(source, [estimator], plane, executor)
    analysis = tracked.analyses[0]
    _require_simulation(analysis.setup, tracked.plane, keys)
    matched = MatchedDut.of(tracked, seed, measure_beam=measure_beam)
    if "residual" not in matched.view.residuals:
        text = (
            f"The pointing resolution at {plane_label(setup, tracked.plane)} is unknown along "
            f"{DIRECTIONS[tracked.axis]}, so that residual is neither compared nor fitted."
        )
        record(kinds.RESIDUAL_NOT_COMPARED(text, plane=tracked.plane))
    return MeasuredRun(
        TRACKS,
        tracked.plane,
        DIRECTIONS[tracked.axis],
        analysis.setup,
        _estimator_used(analysis.estimator, analysis.findings, [tracked.plane]),
        analysis.simulated,
        analysis.events,
        analysis.planes[tracked.plane].tracks,
        partial(matched.data, tracked),
        matched,
        analysis.planes[tracked.plane],
    )


def _estimator_used(name: str, findings: Sequence[Finding], planes: Sequence[int]) -> str:
    """Return "cog" if the planes had too few clusters for `name`. A simulation may have more."""
    lacking = {found.plane for found in findings if found.code == TOO_FEW_CLUSTERS.code}
    return "cog" if lacking.issuperset(planes) else name


def _require_simulation(setup: Setup, plane: int, keys: Sequence[Key]) -> None:
    """Refuse a DUT that cannot be simulated, and keys that do not act on it."""
    label = plane_label(setup, plane)
    for key in keys:
        section, _, leaf = key.name.partition(".")
        if section in ("sensor", "readout") and leaf in getattr(setup.planes[plane], section):
            raise InputError(
                f"{key.name} does not act on {label}, which has its own. Fit "
                f"planes.{plane}.{key.name}."
            )
        of_device = section == "planes" and key.name.split(".")[2] in _OF_DEVICE
        of_device &= plane_of_key(key.name) in (None, plane)
        if not (of_device or section in ("sensor", "readout") or key.name in _OF_BEAM):
            raise InputError(
                f"{key.name} cannot be fitted to {label}: that is simulated alone, with the "
                "pointing that the tracks have. Fit a key of its sensor or read-out, or its tilt. "
                "`hepposition analyse` measures the scattering, and selection.planes gives a fit "
                "to three of the planes."
            )
    try:
        with collect(mute=True):
            simulator_for(alone(setup.replace({key.name: key.value for key in keys}), plane))
    except InputError as error:
        own = f" Its own keys are planes.{plane}.sensor.… and planes.{plane}.readout.…."
        raise InputError(
            f"In the simulation of {label} alone: {error}{own * (plane > 0)}"
        ) from None


def _check_triplets(run: TripletRun, keys: Sequence[Key]) -> Iterator[Finding]:
    """Report what the data has and the simulation will lack."""
    setup = run.main.setup
    if scattering_width(setup) is None and not any(key.name.endswith("material") for key in keys):
        yield kinds.NO_MATERIAL(
            "Without telescope.material the simulation scatters in the sensors' silicon alone, so "
            "its residual comes out narrow. Give the key, or add --fit telescope.material."
        )
    if isinstance(run.input, ResidualFiles):
        yield kinds.NO_POSITIONS(
            "charge_res has no positions: alignment and beam are the set-up's, not the data's."
        )
