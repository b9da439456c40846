"""The share of tracks that have a cluster, from counts that add over chunks."""

from __future__ import annotations

import math
from dataclasses import dataclass

from hepposition.testbeam.triplet.distributions import Variables

# With a stray cluster in more windows than this, a miss could hardly be seen.
_MOST_CHANCE = 0.99


@dataclass(frozen=True)
class Efficiency:
    """Tracks, those with a cluster, and the sum of their chances of a stray cluster."""

    tracks: int
    found: int
    chances: float = 0.0

    @classmethod
    def of(cls, variables: Variables) -> Efficiency | None:
        """Return the counts in a DUT's variables, or None if they give no efficiency."""
        if (found := variables.get("found")) is None:
            return None
        return cls(len(found), int(found.sum()), float(variables["chance"].sum()))

    def __add__(self, other: Efficiency) -> Efficiency:
        return Efficiency(
            self.tracks + other.tracks, self.found + other.found, self.chances + other.chances
        )

    @property
    def _seen(self) -> float:
        """The share of the misses that no stray cluster hides."""
        return 1 - min(self.chances / max(self.tracks, 1), _MOST_CHANCE)

    @property
    def value(self) -> float:
        """The fraction, corrected for chance matches."""
        return max(1 - (1 - self.found / max(self.tracks, 1)) / self._seen, 0.0)

    @property
    def error(self) -> float:
        """Half of Wilson's 68 % interval, which does not vanish at 100 %."""
        variance = self.found * (1 - self.found / max(self.tracks, 1))
        return math.sqrt(variance + 0.25) / (self.tracks + 1) / self._seen
