"""The estimator `learned` as the registry sees it."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Self

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.reconstruction.estimators.cog import CentreOfGravity
from hepposition.reconstruction.estimators.comparison import losses
from hepposition.reconstruction.estimators.corrected import Corrected, Refinement
from hepposition.reconstruction.estimators.learned.cpp import cpp_of
from hepposition.reconstruction.estimators.learned.models import Networks
from hepposition.reconstruction.estimators.learned.sample import Sample
from hepposition.reconstruction.estimators.learned.training import Reason, train
from hepposition.reconstruction.estimators.protocol import (
    Cpp,
    Estimator,
    Positions,
    Simulated,
    Training,
)
from hepposition.reconstruction.estimators.quantities import require_profiles_unless_ready_made
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.reconstruction.reference import View, views_in_words

# `[direction, plane]`: 1 where the centre of gravity takes the place of `corrected`.
_FROM_COG = "learned/from-cog"


class Learned(Refinement):
    """Networks that shift the better of `corrected` and `cog`, and give the uncertainty."""

    name = "learned"
    needs_profiles = True
    is_trained = True
    is_mergeable = False

    def fit(self, training: Training) -> Self:
        clusters, reference = training.clusters, training.reference
        require_profiles_unless_ready_made(clusters)
        self = self.with_tables({_FROM_COG: self._where_cog_is_better(training)})
        placed, typical = self.placed(clusters), self.statistics.typical_charge
        if reference is None:
            sample = Sample(placed, self.setup, typical, np.ones(len(placed), bool), self.from_cog)
        else:
            reference = reference.at(placed)
            sample = Sample(placed, reference.setup, typical, reference.signal, self.from_cog)
        outcome = train(sample, reference)

        fallbacks: dict[tuple[str, Reason], list[View]] = {}
        for view, reason in outcome.reasons.items():
            simpler = CentreOfGravity if self.from_cog[view] else Corrected
            fallbacks.setdefault((simpler.name, reason), []).append(view)
        for (name, reason), views in fallbacks.items():
            self = self.with_fallback(name, views, *reason)
        sources = [f"{views_in_words(views)}: {text}" for text, views in outcome.sources.items()]
        source = "; ".join(sources) or self.error_source
        return dataclasses.replace(self.with_tables(outcome.networks.tables), error_source=source)

    def simpler(self, clusters: Flat, grid: Grid, axis: int) -> Array:
        corrected = super().simpler(clusters, grid, axis)
        if not self.from_cog[axis].any():
            return corrected
        cog = clusters[f"{DIRECTIONS[axis]}_cog"]
        return np.where(self.from_cog[axis][clusters["plane"]], cog, corrected)

    def refine(self, clusters: Flat, simpler: Array, grid: Grid, axis: int) -> Positions:
        bound = f"{DIRECTIONS[axis]}/error" not in self.tables
        values, errors = self.networks.predict(clusters, simpler, grid, axis, bound=bound)
        return Positions(values, uncertainties=errors)

    def on_simulation(self, plane: int, simulated: Simulated) -> Estimator:
        typical = simulated.estimator.statistics.typical_charge
        tables = self.networks.of_plane(plane, typical).tables
        return simulated.estimator.with_tables(tables | {_FROM_COG: self.from_cog[:, [plane]]})

    def cpp(self) -> Cpp:
        bounds = "x/error" not in self.tables
        return cpp_of(self.cpp_of_corrected(), self.networks, self.from_cog, upper_bounds=bounds)

    @cached_property
    def networks(self) -> Networks:
        """The trained models."""
        return Networks.of(self.tables, self.statistics.typical_charge)

    @property
    def from_cog(self) -> Array:
        """`[direction, plane]`: where it starts from `cog`. Format version 1 never does."""
        return self.tables.get(_FROM_COG, np.zeros((2, len(self.setup.planes)), np.int64))

    def _where_cog_is_better(self, training: Training) -> Array:
        better = np.zeros((2, len(self.setup.planes)), np.int64)
        if training.reference is not None:
            rivals = self.turned_into(Corrected), self.turned_into(CentreOfGravity)
            for loss in losses(*rivals, training.clusters, training.reference, everywhere=True):
                for view in loss.views:
                    better[view] = 1
        return better
