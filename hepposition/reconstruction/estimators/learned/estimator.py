"""The estimator `learned` as the registry sees it."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Self

from hepposition.common.ragged import Array, Flat
from hepposition.reconstruction.estimators.corrected import Corrected, Refinement
from hepposition.reconstruction.estimators.learned.models import Networks
from hepposition.reconstruction.estimators.learned.training import train
from hepposition.reconstruction.estimators.protocol import (
    Estimator,
    Positions,
    Simulated,
    Training,
)
from hepposition.reconstruction.estimators.quantities import profiles
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.reconstruction.reference import views_in_words


class Learned(Refinement):
    """Networks that shift the `corrected` position, and give its uncertainty."""

    name = "learned"
    needs_profiles = True
    is_trained = True
    is_mergeable = False

    def fit(self, training: Training) -> Self:
        profiles(training.clusters, 0)
        placed = self.turned_into(Corrected).placed(training.clusters)
        outcome = train(placed, self.setup, self.statistics.typical_charge, training.reference)
        for reason, views in outcome.reasons.items():
            self = self.with_fallback(Corrected.name, views, *reason)
        sources = [f"{views_in_words(views)}: {text}" for text, views in outcome.sources.items()]
        source = "; ".join(sources) or self.error_source
        return dataclasses.replace(self.with_tables(outcome.networks.tables), error_source=source)

    def refine(self, clusters: Flat, corrected: Array, grid: Grid, axis: int) -> Positions:
        bound = f"{DIRECTIONS[axis]}/error" not in self.tables
        values, errors = self._networks.predict(clusters, corrected, grid, axis, bound=bound)
        return Positions(values, uncertainties=errors)

    def on_simulation(self, plane: int, simulated: Simulated) -> Estimator:
        typical = simulated.estimator.statistics.typical_charge
        return simulated.estimator.with_tables(self._networks.of_plane(plane, typical).tables)

    @cached_property
    def _networks(self) -> Networks:
        return Networks.of(self.tables, self.statistics.typical_charge)
