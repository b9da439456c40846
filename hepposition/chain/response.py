"""The simulation of single planes, and the uncertainties of hits that it gives a calibration."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from hepposition.chain.executor import Executor
from hepposition.chain.simulation import simulate
from hepposition.common.ragged import Flat
from hepposition.detector import Plane, Setup
from hepposition.detector.geometry import incidence
from hepposition.detector.setup import without_user_keys
from hepposition.errors import InputError
from hepposition.findings import record, warns
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.checks import SAME_ANGLE, check_simulation
from hepposition.reconstruction.clustering.clusters import cluster_events
from hepposition.reconstruction.estimators import DEFAULT_ESTIMATOR, estimator_named
from hepposition.reconstruction.estimators.protocol import (
    NO_SOURCE,
    Estimator,
    Simulated,
    Training,
)
from hepposition.reconstruction.estimators.statistics import ClusterStatistics
from hepposition.reconstruction.grid import DIRECTIONS, INDICES, Grid
from hepposition.reconstruction.response import Response, response_of, widths_of
from hepposition.reconstruction.truth import match_truth

EVENTS = 400_000
# Far from the seeds that people choose, so that a model never sees the events it is used on.
SEED = 2**63 + 1
# The simulated plane has at least this many pixels each way, and its edges are 6 σ from the beam.
_MIN_PIXELS = 256
_SPOTS_ACROSS = 12
# A shift of the charge by more than this share of a pitch is worth a finding.
_VISIBLE_SHIFT = 0.1


@dataclass(frozen=True)
class PlaneSimulations:
    """Simulates a set-up's planes one by one on demand, and those that are alike only once.

    Where the `data` have no sizes or charges, the simulated clusters lose theirs too.
    """

    setup: Setup
    kind: type[Estimator]
    executor: Executor | None = None
    data: ClusterStatistics | None = None
    events: int = EVENTS
    _done: list[tuple[list[str], Simulated]] = field(default_factory=list)

    def __call__(self, plane: int) -> Simulated:
        alone = single_plane(self.setup, plane)
        lacking = self._lacking(plane)
        for without, simulated in self._done:
            if without == lacking and _are_alike(simulated.estimator.setup, alone):
                return simulated
        events = simulate(alone, self.events, seed=SEED, executor=self.executor)
        found = cluster_events(events, alone, profiles=self.kind.needs_profiles)
        clusters = Flat(match_truth(found.clusters, events.truth, alone))
        if lacking:
            clusters = _without(lacking, clusters, alone)
        filled = self.kind.fill(clusters, alone, use=np.isfinite(clusters["x_true"]))
        simulated = Simulated(clusters, filled)
        self._done.append((lacking, simulated))
        return simulated

    def _lacking(self, plane: int) -> list[str]:
        """Return the cluster fields that the data lack in this plane."""
        if self.data is None:
            return []
        fields = [
            f"size_{name}"
            for axis, name in enumerate(DIRECTIONS)
            if self.data.lacks_sizes(axis)[plane]
        ]
        if self.data.lacks_charges[plane]:
            fields.append("charge")
        return fields

    def all(self) -> list[Simulated]:
        """Return the simulation of each plane."""
        return [self(plane) for plane in range(len(self.setup.planes))]


def _without(fields: list[str], clusters: Flat, setup: Setup) -> Flat:
    """Return a single plane's clusters as they are read from an input that lacks these fields."""
    columns = {name: np.ones_like(clusters[name]) for name in fields}
    for axis, name in enumerate(DIRECTIONS):
        if f"size_{name}" in fields:
            index = Grid.of(setup).index(clusters[f"{name}_cog"], 0, axis)
            columns[INDICES[axis]] = np.rint(index).astype(np.int32)
    return Flat(clusters.replace(**columns))


def _are_alike(first: Setup, second: Setup) -> bool:
    turn = math.hypot(
        first.beam.angle - second.beam.angle, first.beam.angle_y - second.beam.angle_y
    )
    return (first.sensor, first.readout) == (second.sensor, second.readout) and turn < SAME_ANGLE


def single_plane(setup: Setup, plane: int) -> Setup:
    """Return one plane alone at its own angles, enlarged, with evenly illuminated pixels."""
    if not 0 <= plane < len(setup.planes):
        raise InputError(f"{setup.name}: there is no plane {plane}; they count from 0.")
    sensor = setup.sensor_of(plane)
    columns, rows = (max(count, _MIN_PIXELS) for count in sensor.shape)
    # Adding 0 turns −0.0 into 0.0.
    angle, angle_y = (
        round(math.degrees(math.atan(slope)), 2) + 0 for slope in incidence(setup, plane)
    )
    beam = {"angle": angle, "angle_y": angle_y, "center_x": 0.0, "center_y": 0.0, "tracks": 1.0}
    beam |= {
        "spot_x": columns * sensor.pitch_x / _SPOTS_ACROSS,
        "spot_y": rows * sensor.pitch_y / _SPOTS_ACROSS,
    }
    alone = Setup(
        name=setup.name,
        sensor=sensor.model_copy(
            update={"columns": columns, "rows": rows, "wide_columns": (), "wide_rows": ()}
        ),
        readout=setup.readout_of(plane),
        beam=setup.beam.model_copy(update={**beam, "multiplicity": "fixed"}),
        planes=(Plane(),),
        clustering=setup.clustering,
    )
    return without_user_keys(alone)


@warns
def response(
    setup: Setup,
    *,
    estimator: str = DEFAULT_ESTIMATOR,
    plane: int = 0,
    direction: str = "x",
    events: int = EVENTS,
) -> Response:
    """Simulate the distribution of x_true − x by cluster size, charge and in-pixel position.

    Parameters
    ----------
    setup
        One that can be simulated.
    estimator
        Any but `learned`, which learns its own uncertainties.
    plane
        The index in `[[planes]]`. That plane is simulated alone, at its own angles.
    direction
        `x` or `y`.
    events
        How many are simulated.

    Returns
    -------
    Response
        Widths, quantiles and likelihoods of a hit, in µm.

    Examples
    --------
    >>> found = response(Setup.load("toy"), events=20_000)
    >>> bool(found.width(size=1, position=12.5) > 5 * found.width(size=2, position=0.0))
    True
    """
    kind = estimator_named(estimator)
    if kind.is_trained:
        raise InputError(f"'{estimator}' learns its own uncertainties, and has no response.")
    if direction not in DIRECTIONS:
        raise InputError(f"A response is for the direction 'x' or 'y', not '{direction}'.")
    axis = DIRECTIONS.index(direction)
    simulated = PlaneSimulations(setup, kind, events=events)(plane)
    fitted = simulated.estimator.fit(Training(simulated.clusters, None, lambda _: simulated))
    origin = float(Grid.of(setup).position(np.zeros(1), plane, axis)[0])
    return dataclasses.replace(_responses(fitted, simulated.clusters)[axis], origin=origin)


def _responses(estimator: Estimator, clusters: Flat) -> list[Response]:
    placed = estimator.placed(clusters)
    typical = estimator.statistics.typical_charge[0]
    return [response_of(placed, estimator.setup, typical, axis) for axis in range(2)]


def with_uncertainties(made: Estimator, simulations: PlaneSimulations) -> Estimator:
    """Return the estimator with simulated uncertainties, for the hits that get none from it."""
    own = None if made.error_source == NO_SOURCE else made.error_source
    try:
        planes = simulations.all()
        responses = _responses_by_plane(made, planes)
    except InputError as error:
        text = f"uncertainties are NaN, as they come from a simulation of the set-up. {error}"
        if own is None:
            record(kinds.NO_HIT_UNCERTAINTIES(f"The hits' {text}"))
            return made
        text = (
            f"{made.name} gives uncertainties only where the tracks' own is known, and the "
            f"smallest of those are upper bounds. For another program's tracks, give "
            f"input.track_x_err. The other hits' {text}"
        )
        record(kinds.NO_HIT_UNCERTAINTIES(text, estimator=made.name))
        return dataclasses.replace(made, error_source=f"{own}; otherwise {NO_SOURCE}")

    record(*check_simulation(made, [one.estimator for one in planes], "the uncertainties of hits"))
    tables = {}
    pitch = Grid.of(made.setup).pitch
    for axis, name in enumerate(DIRECTIONS):
        tables[f"{name}/error"] = np.array([widths_of(both[axis]) for both in responses])
        shift, plane = max((abs(both[axis].offset), p) for p, both in enumerate(responses))
        if shift > _VISIBLE_SHIFT * pitch[axis, plane]:
            text = (
                f"Positions are where the charge arrives: in the simulation that is {shift:.3g} µm "
                f"from the track along {name}, as by Lorentz drift. An alignment takes this up, "
                "and the uncertainties of hits leave it out."
            )
            record(kinds.POSITION_SHIFT(text, plane=plane, direction=name, shift=shift))
    source = f"simulation of the set-up '{made.setup.name}'"
    source = source if own is None else f"{own}; otherwise {source}"
    return dataclasses.replace(made.with_tables(tables), error_source=source)


def _responses_by_plane(made: Estimator, planes: list[Simulated]) -> list[list[Response]]:
    """Return each plane's responses along x and y. Equal planes are placed only once."""
    done: dict[tuple[object, ...], list[Response]] = {}
    responses = []
    for plane, simulated in enumerate(planes):
        estimator = made.on_simulation(plane, simulated)
        key = (simulated, *(table.tobytes() for table in estimator.tables.values()))
        if key not in done:
            done[key] = _responses(estimator, simulated.clusters)
        responses.append(done[key])
    return responses
