"""The share of tracks that have a cluster, from counts that add over chunks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import scipy

from hepposition.common.ragged import Array

# With a stray cluster in more windows than this, a miss could hardly be seen.
_MOST_CHANCE = 0.99
# The share outside a 68 % interval, on each side.
_ONE_SIGMA_TAIL = math.erfc(math.sqrt(0.5)) / 2


@dataclass(frozen=True)
class Efficiency:
    """Tracks, those with a cluster, and the sum of their chances of a stray cluster."""

    tracks: int
    found: int
    chances: float = 0.0

    @classmethod
    def of(cls, variables: Mapping[str, Array]) -> Efficiency | None:
        """Return the counts in a DUT's variables, or None if they give no efficiency."""
        if (found := variables.get("found")) is None:
            return None
        return cls(len(found), int(found.sum()), float(variables["chance"].sum()))

    def __add__(self, other: Efficiency) -> Efficiency:
        return Efficiency(
            self.tracks + other.tracks, self.found + other.found, self.chances + other.chances
        )

    @property
    def chance(self) -> float:
        """The share of the misses that a stray cluster hides."""
        return min(self.chances / max(self.tracks, 1), _MOST_CHANCE)

    def _corrected(self, share: float) -> float:
        return max(1 - (1 - float(share)) / (1 - self.chance), 0.0)

    @property
    def value(self) -> float:
        """The fraction, corrected for chance matches."""
        return self._corrected(self.found / max(self.tracks, 1))

    @property
    def interval(self) -> tuple[float, float]:
        """The 68 % Clopper-Pearson interval of `value`, which results show."""
        found, missed = self.found, self.tracks - self.found
        low = scipy.special.betaincinv(found, missed + 1, _ONE_SIGMA_TAIL) if found else 0.0
        high = scipy.special.betaincinv(found + 1, missed, 1 - _ONE_SIGMA_TAIL) if missed else 1.0
        return self._corrected(low), self._corrected(high)

    @property
    def error(self) -> float:
        """Half of Wilson's 68 % interval, for a χ² or a pull. It does not vanish at 100 %."""
        variance = self.found * (1 - self.found / max(self.tracks, 1))
        return math.sqrt(variance + 0.25) / (self.tracks + 1) / (1 - self.chance)
