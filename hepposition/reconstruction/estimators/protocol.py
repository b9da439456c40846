"""What every estimator does, and what it is given to learn from."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from hepposition.common.ragged import Array, Flat, Hist
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.findings import Finding
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.estimators import quantities
from hepposition.reconstruction.estimators.statistics import ClusterStatistics, filled
from hepposition.reconstruction.grid import DIRECTIONS, Grid, in_pixel_of
from hepposition.reconstruction.reference import Reference, View, views_as_figures, views_in_words

NO_SOURCE = "none"
Other = TypeVar("Other", bound="Estimator")


class Positions(NamedTuple):
    """Local positions in µm along one direction.

    `fell_back` marks those of a simpler estimator. `uncertainties` are the estimator's own, in
    µm; where they are NaN or None, those of a simulation are used.
    """

    values: Array
    fell_back: Array | None = None
    uncertainties: Array | None = None


class Cpp(NamedTuple):
    """An estimator in C++, on the types of `reconstruction.cpp`.

    `code` defines `Estimate estimate(const Cluster&, int axis, int fold)`, and reads each of the
    `tables` as `table::name(indices)`. With cross-validation folds, `folds` defines `fold_of`.
    """

    tables: Mapping[str, Array]
    code: str
    folds: str | None = None


@dataclass(frozen=True, eq=False)
class Simulated:
    """One plane simulated alone: its clusters with truth, and the estimator filled with them."""

    clusters: Flat
    estimator: Estimator


@dataclass(frozen=True)
class Training:
    """What an estimator may learn from.

    Attributes
    ----------
    clusters
        The sample.
    reference
        Truth or tracks for that sample, if there are any.
    simulate
        Simulates the plane with this index. It raises an `InputError` if the set-up cannot be.
    """

    clusters: Flat
    reference: Reference | None
    simulate: Callable[[int], Simulated]


@dataclass(frozen=True, eq=False, repr=False)
class Estimator(ABC):
    """A position estimator with its constants, which are all that a calibration file stores.

    A subclass gives `name` and `positions`, and overrides what else it needs. It is made by
    `fill`, which adds over chunks, and then by `fit` on a sample.

    Attributes
    ----------
    name
        Its name in the registry.
    needs_profiles
        It reads the projected charges within clusters.
    needs_simulation
        Its positions rest on a simulation of the set-up.
    is_trained
        It is trained on a reference, which may be truth.
    is_mergeable
        Two calibrations add to that of both their inputs.
    is_generic
        It needs only the histograms that every calibration has.
    corrects
        It moves positions, on the assumption that tracks are uniform within the pixel.
    """

    name: ClassVar[str]
    needs_profiles: ClassVar[bool] = False
    needs_simulation: ClassVar[bool] = False
    is_trained: ClassVar[bool] = False
    is_mergeable: ClassVar[bool] = True
    is_generic: ClassVar[bool] = False
    corrects: ClassVar[bool] = True

    setup: Setup
    histograms: Mapping[str, Hist]
    tables: Mapping[str, Array] = field(default_factory=dict)
    error_source: str = NO_SOURCE
    findings: tuple[Finding, ...] = ()

    @abstractmethod
    def positions(self, clusters: Flat, grid: Grid, axis: int) -> Positions:
        """Return the clusters' local positions along one direction, in µm."""

    @classmethod
    def first_tables(cls, clusters: Flat, keep: Array, setup: Setup) -> dict[str, Array]:
        """Return the tables that `variables` needs, from the clusters `keep` of a sample."""
        return {}

    @classmethod
    def variables(
        cls, clusters: Flat, grid: Grid, axis: int, tables: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Return by name what is histogrammed beside the centre of gravity, from -1/2 to 1/2."""
        return {}

    def fit(self, training: Training) -> Self:
        """Return the estimator with the tables that it learns, and with its fallbacks."""
        return self

    def on_simulation(self, plane: int, simulated: Simulated) -> Estimator:
        """Return the estimator that places a simulated plane's clusters as this one does its own.

        Their residuals against truth give the uncertainties of hits.
        """
        return simulated.estimator

    def cpp(self) -> Cpp:
        """Return `positions` in C++."""
        raise InputError(f"The estimator '{self.name}' cannot be exported to C++.")

    def check_merge(self, other: Self) -> None:
        """Refuse a calibration whose histograms do not mean the same as these."""
        return

    @classmethod
    def fill(
        cls,
        clusters: Flat,
        setup: Setup,
        *,
        use: Array | None = None,
        tables: Mapping[str, Array] | None = None,
    ) -> Self:
        """Return the estimator with histograms of the regular clusters that `use` marks.

        Chunks that are to be added get the `tables` of one estimator from a sample.
        """
        grid = Grid.of(setup)
        keep = clusters["flags"] & linking.IRREGULAR == 0
        keep = np.flatnonzero(keep if use is None else keep & use)
        tables = dict(tables or cls.first_tables(clusters, keep, setup))
        histograms: dict[str, Hist] = {}
        for axis in range(2):
            variables = {"cog": in_pixel_of(quantities.centre_of_gravity(clusters, grid, axis))}
            variables |= cls.variables(clusters, grid, axis, tables)
            histograms |= filled(clusters, keep, len(setup.planes), axis, variables)
        return cls(setup, histograms, tables)

    @cached_property
    def statistics(self) -> ClusterStatistics:
        """What the histograms say."""
        return ClusterStatistics(self.histograms)

    def turned_into(self, other: type[Other]) -> Other:
        """Return a generic estimator with the same histograms."""
        return other(self.setup, self.histograms)

    def placed(self, clusters: Flat) -> Flat:
        """Return the clusters with this estimator's `x` and `y`."""
        grid = Grid.of(self.setup)
        found = {d: self.positions(clusters, grid, a).values for a, d in enumerate(DIRECTIONS)}
        return Flat(clusters.replace(**found))

    def with_tables(self, tables: Mapping[str, Array]) -> Self:
        """Return the estimator with these tables added or replaced."""
        return dataclasses.replace(self, tables={**self.tables, **tables})

    def with_fallback(
        self, to: str, views: Sequence[View], reason: str, why: str, **figures: float
    ) -> Self:
        """Return the estimator with the finding that `views` use the estimator `to`, and `why`."""
        planes = sorted({plane for _, plane in views})
        finding = kinds.ESTIMATOR_FALLBACK(
            f"{self.name} falls back to {to} {views_in_words(views)}: {why}",
            plane=planes[0] if len(planes) == 1 else None,
            estimator=self.name,
            fallback=to,
            reason=reason,
            **views_as_figures(views),
            **figures,
        )
        return dataclasses.replace(self, findings=(*self.findings, finding))
