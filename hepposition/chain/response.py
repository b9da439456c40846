"""What a calibration takes from a simulation of its set-up: true positions by size, and errors."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import awkward as ak
import numpy as np

from hepposition.chain.executor import Executor
from hepposition.chain.simulation import simulate
from hepposition.common.ragged import Flat
from hepposition.detector import Plane, Setup
from hepposition.detector.geometry import incidence
from hepposition.errors import InputError
from hepposition.findings import warn
from hepposition.reconstruction.calibration import Calibration, accumulate
from hepposition.reconstruction.clustering.clusters import cluster_events
from hepposition.reconstruction.estimators import per_size
from hepposition.reconstruction.estimators.quantities import NEED_PROFILES, check_estimator
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.reconstruction.response import Response
from hepposition.reconstruction.truth import match_truth

EVENTS = 400_000
# Far from the seeds that people choose, so that a model never sees the events it is used on.
SEED = 2**63 + 1


@dataclass(frozen=True)
class Model:
    """One simulated plane: its clusters with truth, and its own calibration."""

    clusters: ak.Array
    calibration: Calibration

    @classmethod
    def of(
        cls, setup: Setup, estimator: str, executor: Executor | None, events: int = EVENTS
    ) -> Model:
        simulated = simulate(setup, events, seed=SEED, executor=executor)
        found = cluster_events(simulated, setup, profiles=estimator in NEED_PROFILES)
        clusters = match_truth(found.clusters, simulated.truth, setup)
        flat, grid = Flat(clusters), Grid.of(setup)
        calibration = accumulate(clusters, setup, estimator, use=np.isfinite(flat["x_true"]))
        if estimator == "per-size":
            tables = {
                f"{name}/true-quantiles": per_size.true_quantiles(flat, grid, axis)[None]
                for axis, name in enumerate(DIRECTIONS)
            }
            calibration = dataclasses.replace(calibration, tables=tables)
        return cls(clusters, calibration)

    def responses(self) -> list[Response]:
        """Along x and y."""
        placed, typical = self.calibration.apply(self.clusters), self.calibration.typical_charge[0]
        return [Response._of(placed, self.calibration.setup, typical, axis) for axis in range(2)]


def single_plane(setup: Setup, plane: int) -> Setup:
    """One plane alone at its own angles, enlarged, and lit evenly within its pixels."""
    if not 0 <= plane < len(setup.planes):
        raise InputError(f"{setup.name}: there is no plane {plane}; they count from 0.")
    sensor = setup.sensor_of(plane)
    columns, rows = (max(count, 256) for count in sensor.shape)
    angle, angle_y = (
        round(math.degrees(math.atan(slope)), 2) + 0 for slope in incidence(setup, plane)
    )
    beam = {"angle": angle, "angle_y": angle_y, "center_x": 0.0, "center_y": 0.0, "tracks": 1.0}
    beam |= {"spot_x": columns * sensor.pitch_x / 12, "spot_y": rows * sensor.pitch_y / 12}
    return Setup(
        name=setup.name,
        sensor=sensor.model_copy(update={"columns": columns, "rows": rows}),
        readout=setup.readout_of(plane),
        beam=setup.beam.model_copy(update={**beam, "multiplicity": "fixed"}),
        planes=(Plane(),),
        clustering=setup.clustering,
    )


def response(
    setup: Setup,
    *,
    estimator: str = "corrected",
    plane: int = 0,
    direction: str = "x",
    events: int = EVENTS,
) -> Response:
    """The distribution of x_true − x by size, charge and position, from a simulation of `setup`.

    Examples
    --------
    >>> found = response(Setup.load("toy"), events=20_000)
    >>> bool(found.width(size=1, position=12.5) > 5 * found.width(size=2, position=0.0))
    True
    """
    if check_estimator(estimator) == "learned" or direction not in DIRECTIONS:
        raise InputError(
            "A response is for the direction 'x' or 'y', and any estimator but 'learned', which "
            "learns its own errors."
        )
    axis = DIRECTIONS.index(direction)
    found = Model.of(single_plane(setup, plane), estimator, None, events).responses()[axis]
    return dataclasses.replace(
        found, origin=float(Grid.of(setup).position(np.zeros(1), plane, axis)[0])
    )


def with_simulation(
    calibration: Calibration, *, errors: bool, executor: Executor | None
) -> Calibration:
    """The calibration with the tables that its estimator needs, and with errors if asked for."""
    setup, estimator = calibration.setup, calibration.estimator
    if not errors and estimator != "per-size":
        return calibration
    try:
        distinct, which = _distinct_planes(setup)
        models = [Model.of(alone, estimator, executor) for alone in distinct]
        responses = [
            _as_vetted(model, calibration, which.index(index)).responses()
            for index, model in enumerate(models if errors else ())
        ]
    except InputError as error:
        if estimator == "per-size":
            raise InputError(
                f"The estimator per-size needs a simulation of the set-up. {error}"
            ) from None
        warn(f"The errors of hits are NaN, as they come from a simulation of the set-up. {error}")
        return calibration

    tables = dict(calibration.tables)
    for name in models[0].calibration.tables.keys() - tables.keys():
        tables[name] = np.concatenate([models[index].calibration.tables[name] for index in which])
    for axis, name in enumerate(DIRECTIONS if errors else ()):
        tables[f"{name}/error"] = np.array([responses[index][axis]._widths for index in which])
    _warn_of_differences(calibration, [models[index] for index in which], errors=errors)
    for axis, name in enumerate(DIRECTIONS if errors else ()):
        shift, plane = max((abs(responses[i][axis].offset), p) for p, i in enumerate(which))
        if shift > 0.1 * Grid.of(setup).pitch[axis, plane]:
            warn(
                f"Positions are where the charge arrives: in the simulation that is {shift:.3g} µm "
                f"from the track along {name}, as by Lorentz drift. An alignment takes this up, "
                "and the errors of hits leave it out."
            )
    source = f"simulation of the set-up '{setup.name}'" if errors else calibration.error_source
    return dataclasses.replace(calibration, tables=tables, error_source=source)


def _as_vetted(model: Model, calibration: Calibration, plane: int) -> Model:
    """The model with its estimator switched off in the directions where the data's is."""
    tables = {
        name: np.full_like(table, np.nan)
        if name in calibration.tables and np.isnan(calibration.tables[name][plane]).all()
        else table
        for name, table in model.calibration.tables.items()
    }
    return Model(model.clusters, dataclasses.replace(model.calibration, tables=tables))


def _warn_of_differences(
    calibration: Calibration, models: Sequence[Model], *, errors: bool
) -> None:
    """Hold each plane's cluster size and in-pixel distribution against its simulation's."""
    findings = {}
    for axis, name in enumerate(DIRECTIONS):
        for plane, model in enumerate(models):
            seen, expected = (
                calibration._mean_size(axis)[plane],
                model.calibration._mean_size(axis)[0],
            )
            gap = np.mean(abs(calibration._curve(axis)[plane] - model.calibration._curve(axis)[0]))
            if calibration.clusters_used[plane] >= 300 and abs(seen / expected - 1) > 0.08:
                findings[name] = (
                    f"the mean cluster size along {name} is {seen:.2f}, not {expected:.2f}"
                )
            elif gap > 0.02 + 1 / math.sqrt(calibration.clusters_used[plane] + 1):
                findings.setdefault(
                    name, f"the in-pixel distribution along {name} has another shape"
                )
    if findings:
        warn(
            "The data differ from the simulation that gives "
            f"{'the errors of hits' if errors else 'the maps of per-size'}: "
            f"{'; '.join(findings.values())}. Check the angle and [readout], or tune the set-up "
            "with `hepposition compare --fit`."
        )


def _distinct_planes(setup: Setup) -> tuple[list[Setup], list[int]]:
    """The different planes among a set-up's, and which of them each plane is."""
    distinct: list[Setup] = []
    which = []
    for plane in range(len(setup.planes)):
        alone = single_plane(setup, plane)
        alike = [
            (other.sensor, other.readout) == (alone.sensor, alone.readout)
            and math.hypot(
                other.beam.angle - alone.beam.angle, other.beam.angle_y - alone.beam.angle_y
            )
            < 0.2
            for other in distinct
        ]
        which.append(alike.index(True) if any(alike) else len(distinct))
        distinct += [] if any(alike) else [alone]
    return distinct, which
