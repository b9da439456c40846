"""The tracks of a run whose planes moved, taken back to where they crossed the sensors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.findings import Finding
from hepposition.testbeam.dut.crossings import Intercepts
from hepposition.testbeam.dut.sources import Tracked
from hepposition.testbeam.dut.sums import Sums
from hepposition.testbeam.quality.stretches import AlignmentShifts
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.estimates import QuotedResolution


@dataclass(frozen=True)
class OnSensors:
    """`Tracked` with the `clusters` as they were measured, so that masks and pixels are in place.

    The tracks were fitted in the run's `common` alignment. `events` has the events' numbers.
    """

    common: Tracked
    clusters: Flat
    moves: AlignmentShifts
    events: Array

    @cached_property
    def crossings(self) -> list[Intercepts]:
        def on_sensor(intercepts: Intercepts) -> Intercepts:
            events = np.repeat(self.events, np.diff(intercepts.offsets))
            return intercepts._replace(
                predicted=self.moves.undone(intercepts.predicted, intercepts.plane, events)
            )

        return list(map(on_sensor, self.common.crossings))

    @property
    def setup(self) -> Setup:
        return self.common.setup

    def sums(self) -> Sums:
        return self.common.sums()

    def has_efficiency(self, plane: int) -> bool:
        return self.common.has_efficiency(plane)

    def moire(self, plane: int, axis: int) -> float:
        return self.common.moire(plane, axis)

    def resolution(self, plane: int, axis: int, tracks: Array) -> QuotedResolution:
        return self.common.resolution(plane, axis, tracks)

    def pointing(self, plane: int, axis: int, stated: float) -> Estimate | None:
        return self.common.pointing(plane, axis, stated)

    def figures(self) -> dict[str, Any]:
        return self.common.figures()

    def findings(self) -> Iterator[Finding]:
        return self.common.findings()
