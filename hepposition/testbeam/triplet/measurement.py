"""Sums over triplets, which add over chunks, and the resolution that follows from them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hepposition.common.ragged import Flat, Hist
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.findings import Finding, record
from hepposition.reconstruction.clustering.ghosts import (
    NO_GHOST,
    UNAMBIGUOUS,
    dropped_ambiguous,
    dropped_ghosts,
)
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.cutflow import as_cutflow, cut_rows, input_rows
from hepposition.testbeam.tracking.search import MAX_CLUSTERS
from hepposition.testbeam.triplet import checks
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet.alignment import MIN_TRIPLETS
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.intrinsic import with_intrinsic
from hepposition.testbeam.triplet.matching import IN_EACH_PLANE, NOT_FLOODED, SINGLE_CLUSTER
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.triplet.scattering import Scattering, expected_scattering
from hepposition.testbeam.triplet.selection import (
    CROWDED,
    EVENT_STEPS,
    IN_SYNC,
    TRIPLET_STEPS,
    SelectedTriplets,
)
from hepposition.testbeam.widths import reduced_rms, residual_histogram, robust_width


@dataclass(frozen=True)
class TripletSums:
    """Residuals, cluster sizes and cut flow of some events. `earlier + later` adds two."""

    residuals: Hist
    summed_size: int
    passed: Counter[str]
    first_lost: int | None = None
    hits: int = 0
    dropped: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, clusters: Flat, selected: SelectedTriplets, frame: TripletFrame) -> TripletSums:
        residuals = frame.residuals(clusters, selected.index)
        size = clusters[f"size_{DIRECTIONS[frame.axis]}"][selected.index[1]]
        histogram = residual_histogram(residuals, frame.pitch)
        return cls(histogram, int(size.sum()), selected.counts, selected.first_lost)

    def __add__(self, later: TripletSums) -> TripletSums:
        first_lost = self.first_lost
        if first_lost is None and later.first_lost is not None:
            first_lost = self.passed["events"] + later.first_lost
        passed = Counter(self.passed)
        passed.update(later.passed)
        return TripletSums(
            self.residuals + later.residuals,
            self.summed_size + later.summed_size,
            passed,
            first_lost,
            self.hits + later.hits,
            self.dropped + later.dropped,
        )

    def cutflow(self, setup: Setup) -> tuple[dict[str, Any], ...]:
        """Return the cut flow: what the reader dropped, then cuts on hits, events and triplets."""
        rows = input_rows(self.hits, self.dropped)
        if self.passed[CROWDED]:
            rows.append((CROWDED, "clusters", self.passed[CROWDED], None))
        # A cut that was not applied is left out, or it would read as if every event had passed it.
        unused = set()
        if not setup.selection.single_cluster:
            unused.add(SINGLE_CLUSTER)
        if self.passed[NOT_FLOODED] == self.passed[IN_EACH_PLANE]:
            unused.add(NOT_FLOODED)
        for unit, names in (("events", EVENT_STEPS), ("triplets", TRIPLET_STEPS)):
            taken = (name for name in names if name in self.passed and name not in unused)
            rows += cut_rows(unit, {name: self.passed[name] for name in taken})
        return as_cutflow(rows)


def summarise(
    sums: TripletSums,
    setup: Setup,
    *,
    estimator: str,
    simulated: bool | None,
    alignment: tuple[dict[str, Any], ...] = (),
    sample: tuple[Flat, SelectedTriplets] | None = None,
    measured: Scattering | None = None,
) -> Resolution:
    """Return the result and record its findings. Some checks need the `sample` of triplets.

    A `measured` scattering takes the place of the set-up's.
    """
    frame = TripletFrame.of(setup)
    count = sums.passed[TRIPLET_STEPS[-1]]
    cutflow = sums.cutflow(setup)
    if count < MIN_TRIPLETS:
        steps = ", ".join(
            f"{row['step']}: {row['removed' if row['step'] in sums.dropped else 'passed']}"
            for row in cutflow
            if row["passed"] is not None
        )
        raise InputError(
            f"Too few triplets pass the selection: {count}, and {MIN_TRIPLETS} are needed "
            f"({steps}). Loosen [selection], or give more events."
        )
    rms = reduced_rms(sums.residuals)
    _, width = robust_width(sums.residuals)
    clusters = None
    sample_residuals = np.zeros(0)
    if sample is not None:
        clusters, selected = sample
        sample_residuals = frame.residuals(clusters, selected.index)
    scattering = measured or expected_scattering(setup, rms.value, simulated=bool(simulated))
    result = Resolution(
        estimator=estimator,
        direction=setup.selection.direction,
        simulated=simulated,
        events=sums.passed["events"],
        triplets=count,
        reduced_rms=rms.value,
        reduced_rms_error=rms.error,
        robust_width=width,
        divisor=frame.divisor,
        resolution=rms.value / frame.divisor,
        resolution_error=rms.error / frame.divisor,
        scattering=scattering.value if scattering else None,
        scattering_method=scattering.method if scattering else None,
        mean_cluster_size=sums.summed_size / count,
        cutflow=cutflow,
        alignment=alignment,
        setup=setup,
        residuals=sums.residuals,
        _sample=sample_residuals,
    )
    record(*_check_events(sums), *checks.check_result(result, frame, clusters))
    if sample is not None:
        record(*checks.check_sample(*sample, frame, result))
    return with_intrinsic(result, frame, sample, scattering)


def _check_events(sums: TripletSums) -> Iterator[Finding]:
    """Report the events that were left out whole, and the ghosts."""
    if sums.first_lost is not None:
        lost = sums.passed["events"] - sums.passed[IN_SYNC]
        yield kinds.LOST_SYNCHRONISATION(
            f"The planes lose event synchronisation near event {sums.first_lost}: {lost} events "
            "without correlation are left out.",
            first_event=sums.first_lost,
            events=lost,
        )
    if NO_GHOST in sums.passed:
        yield from dropped_ghosts(sums.passed["triplets"] - sums.passed[NO_GHOST], "triplets")
        kept = sums.passed[UNAMBIGUOUS]
        yield from dropped_ambiguous(sums.passed[NO_GHOST] - kept, kept, "triplets")
    if crowded := sums.passed[IN_EACH_PLANE] - sums.passed[NOT_FLOODED]:
        yield kinds.TOO_MANY_CLUSTERS(
            f"Events with more than {MAX_CLUSTERS} clusters in a plane are left out: {crowded}.",
            events=crowded,
        )
