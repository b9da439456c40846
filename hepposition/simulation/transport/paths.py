"""Where carriers end: on an electrode, in a trap, or where they are when the time is up.

The region with a field is cut into thin cells. Nothing is random: each end has its probability.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.detector import Sensor
from hepposition.simulation.transport.field import field_at, field_region, field_zeros
from hepposition.simulation.transport.lorentz import lorentz_tangent
from hepposition.simulation.transport.mobility import Carrier, drift_velocity
from hepposition.simulation.transport.trapping import trapping_rate

# Unless `sensor.integration_time` is set, in ns: a bunch crossing of the LHC for an irradiated
# sensor, and for a new one a slow amplifier, which sees the whole drift.
_IRRADIATED_TIME, _NEW_TIME = 25.0, 1000.0
# V/µm that stand for no field. A carrier then moves by less than 1 nm in a ms.
_NO_FIELD = 1e-12


class Ends(NamedTuple):
    """The ends of carriers from some cells, as arrays [start, edge between cells].

    Attributes
    ----------
    probability
        To stop at each edge. A stop within a cell is shared between its two edges.
    variance, shift
        Of the sideways position there: by diffusion in µm², and by Lorentz drift along x in µm.
    left
        [start]: the probability to reach the end of the region, which `probability` leaves out.
    """

    probability: Array
    variance: Array
    shift: Array
    left: Array


def integration_time(sensor: Sensor) -> float:
    """Return the time in ns at which all carriers are stopped."""
    return sensor.integration_time or (_IRRADIATED_TIME if sensor.fluence else _NEW_TIME)


def cell_edges(sensor: Sensor, cells: int) -> Array:
    """Return the depths in µm that cut the region with a field into equal cells."""
    return np.linspace(*field_region(sensor), cells + 1)


@dataclass(frozen=True, eq=False)
class Drift:
    """One carrier's way through the cells: its time, variance and shift in each, by depth."""

    towards_pixels: bool
    rate: float
    time_limit: float
    time: Array
    variance: Array
    shift: Array

    @classmethod
    def of(cls, sensor: Sensor, edges: Array, *, towards_pixels: bool) -> Drift:
        """Return the drift of the carriers that the pixels collect, or else of the others."""
        other: Carrier = "holes" if sensor.carriers == "electrons" else "electrons"
        carrier, height = sensor.carriers if towards_pixels else other, np.diff(edges)
        field = np.maximum(field_at(sensor, edges[:-1] + height / 2), _NO_FIELD)
        zeros = field_zeros(sensor)
        field[np.searchsorted(edges, zeros[(zeros > edges[0]) & (zeros < edges[-1])]) - 1] = (
            _NO_FIELD
        )
        velocity = drift_velocity(carrier, sensor.temperature, field)
        limit = integration_time(sensor)
        # σ² = 2kT/q ∫ du/E, on no more of a cell than a carrier can cross in the time.
        thermal = 2 * scipy.constants.k * sensor.temperature / scipy.constants.e
        variance = thermal * np.minimum(height, velocity * limit) / field
        shift = lorentz_tangent(sensor, field, carrier) * height * (1 if towards_pixels else -1)
        rate = trapping_rate(sensor, carrier)
        return cls(towards_pixels, rate, limit, height / velocity, variance, shift)

    def ends(self, starts: Array) -> Ends:
        """Return the ends of carriers that start in the middle of these cells."""
        # The work is done in the order in which the carrier meets the cells.
        order = slice(None, None, -1 if self.towards_pixels else 1)
        cells = np.arange(len(self.time))
        ahead = cells - cells[order][starts, None]
        crossed = np.clip(ahead + 0.5, 0, 1)

        def at_edges(values: Array) -> Array:
            return np.pad(np.cumsum(crossed * values[order], axis=1), ((0, 0), (1, 0)))

        time = at_edges(self.time)
        moving = np.exp(-self.rate * np.minimum(time, self.time_limit)) * (time <= self.time_limit)
        stops = -np.diff(moving, axis=1)
        # How far into its last cell a carrier gets: half of the way, unless it is slow there.
        spare = np.clip(self.time_limit - time[:, :-1], 0, 1 / self.rate if self.rate else None)
        reached = 1 - crossed + np.minimum(crossed / 2, spare / self.time[order])
        probability = np.zeros(time.shape)
        probability[:, :-1] += stops * (1 - reached)
        probability[:, 1:] += stops * reached
        variance, shift = at_edges(self.variance), at_edges(self.shift)
        return Ends(probability[:, order], variance[:, order], shift[:, order], moving[:, -1])
