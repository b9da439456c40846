"""The errors that the learned estimator cannot take from its training, from a simulation."""

from __future__ import annotations

import dataclasses

import numpy as np

from hepposition.chain.executor import Executor
from hepposition.chain.response import Model, single_plane, with_simulation
from hepposition.findings import collect, record, warn
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.estimators.learned.models import Networks
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.reconstruction.response import Response


def with_simulated_errors(trained: Calibration, executor: Executor | None) -> Calibration:
    """Add errors for the clusters that fall back, and for those whose error was not learned."""
    networks = Networks.of(trained.tables, trained.typical_charge)
    some_learned = bool(np.isfinite(networks.error_scale).any())
    with collect(mute=True) as notes:
        made = with_simulation(trained, errors=True, executor=executor)
    simulated = "x/error" in made.tables
    if some_learned and not simulated:
        warn(
            "Only the hits that learned places have errors, and the smallest of those are upper "
            f"bounds. For the other hits: {notes[-1].text}"
        )
    else:
        record(*notes)
    source = made.error_source
    if some_learned:
        source = f"{trained.error_source}; otherwise {source if simulated else 'none'}"

    tables = {name: table.copy() for name, table in made.tables.items()}
    done: dict[tuple[object, ...], list[Response]] = {}
    for plane in np.flatnonzero((networks.model >= 0).any(axis=0) & simulated).tolist():
        alone = single_plane(trained.setup, plane)
        key = (alone.to_toml(), *networks.model[:, plane], *networks.sign[:, plane])
        if key not in done:
            with collect(mute=True):
                model = Model.of(alone, "learned", executor)
            own = networks.of_plane(plane, model.calibration.typical_charge)
            learned = dataclasses.replace(model.calibration, tables=own.tables)
            done[key] = Model(model.clusters, learned).responses()
        for name, response in zip(DIRECTIONS, done[key], strict=True):
            tables[f"{name}/error"][plane] = response._widths
    return dataclasses.replace(made, tables=tables, error_source=source)
