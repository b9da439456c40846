"""The share of tracks that have a cluster, from counts that add over chunks."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from hepposition.common.additive import Additive
from hepposition.common.ragged import Array
from hepposition.testbeam.dut.selection import PlaneSelection

# With a stray cluster in more windows than this, a miss could hardly be seen.
_MOST_CHANCE = 0.99
# The share outside a 68 % interval, on each side.
_ONE_SIGMA_TAIL = math.erfc(math.sqrt(0.5)) / 2
_VARIABLE = "efficiency_counts"


@dataclass(frozen=True)
class Efficiency(Additive):
    """The counts behind an efficiency.

    Attributes
    ----------
    tracks, matched
        The tracks that count, and those with a cluster that passes the user's cuts.
    rejected
        The tracks whose cluster fails those cuts.
    trials, chance_matched, chance_rejected
        The same three counts in mixed events.
    late_tracks, late_matched, late_variance
        How many of the `tracks` are out of time, and confirmed by chance; how many of those are
        `matched`; and the variance of their number.
    """

    tracks: int = 0
    matched: int = 0
    rejected: int = 0
    trials: int = 0
    chance_matched: int = 0
    chance_rejected: int = 0
    late_tracks: float = 0.0
    late_matched: float = 0.0
    late_variance: float = 0.0

    @classmethod
    def of(cls, selection: PlaneSelection) -> Efficiency:
        """Return the counts of one chunk."""
        tracks = int(np.count_nonzero(selection.selected))
        matched = int(np.count_nonzero(selection.selected & selection.matched))
        if not selection.acceptance.is_dut:
            return cls(tracks, matched)
        with_cluster = int(np.count_nonzero(selection.selected & selection.table["matched"]))
        chance = selection.chance
        late = selection.confirmed_by_chance
        return cls(
            tracks=tracks,
            matched=matched,
            rejected=with_cluster - matched,
            trials=chance.trials,
            chance_matched=chance.matched,
            chance_rejected=chance.with_cluster - chance.matched,
            late_tracks=float(late.sum()),
            late_matched=float(late[selection.matched].sum()),
            late_variance=float(late.sum() + late @ late),
        )

    def as_variables(self) -> dict[str, Array]:
        """Return the counts as one of the arrays that a study takes from a chunk."""
        return {_VARIABLE: np.array(dataclasses.astuple(self), np.float64)}

    @classmethod
    def in_variables(cls, variables: Mapping[str, Array]) -> Efficiency | None:
        """Return the counts that `as_variables` gave, or None if they are not among these."""
        return cls(*variables[_VARIABLE].tolist()) if _VARIABLE in variables else None

    def with_counts(self, tracks: int, matched: int) -> Self:
        """Return the efficiency of other tracks, with the same corrections in proportion."""
        factor = tracks / max(self.tracks, 1)
        return dataclasses.replace(
            self,
            tracks=tracks,
            matched=matched,
            rejected=min(round(factor * self.rejected), tracks - matched),
            late_tracks=factor * self.late_tracks,
            late_matched=factor * self.late_matched,
            late_variance=factor**2 * self.late_variance,
        )

    @property
    def stray_chance(self) -> float:
        """The chance of any stray cluster in a track's window."""
        share = (self.chance_matched + self.chance_rejected) / max(self.trials, 1)
        return min(share, _MOST_CHANCE)

    @property
    def wrong_match_weight(self) -> float:
        """The number of wrong matches in the run for each match in a mixed event.

        Only a track without a cluster of its own takes a stray one.
        """
        if not self.trials:
            return 0.0
        without_cluster = self.tracks - self.matched - self.rejected
        return min(without_cluster / (1 - self.stray_chance), self.tracks) / self.trials

    @property
    def chance(self) -> float:
        """The share of the misses that a stray cluster hides."""
        if not self.rejected:
            return min(self.chance_matched / max(self.trials, 1), _MOST_CHANCE)
        hidden = self.wrong_match_weight * self.chance_matched
        return hidden / (hidden + self.tracks - self.matched)

    @property
    def late_share(self) -> float:
        """The share of the tracks that are out of time."""
        return min(self.late_tracks / max(self.tracks, 1), _MOST_CHANCE)

    def _corrected(self, share: float) -> float:
        """Return the efficiency that goes with this share of matched tracks."""
        in_time = (share - self.late_matched / max(self.tracks, 1)) / (1 - self.late_share)
        return 1 - (1 - in_time) / (1 - self.chance)

    @property
    def _share(self) -> float:
        return self.matched / max(self.tracks, 1)

    @property
    def _correction_error(self) -> float:
        """The statistical uncertainty of both corrections."""
        value = min(max(self._corrected(self._share), 0.0), 1.0)
        of_chance = math.sqrt(self.chance_matched * (1 - self.chance)) / max(self.trials, 1)
        of_late = math.sqrt(self.late_variance) / max(self.tracks, 1) / (1 - self.late_share)
        return math.hypot((1 - value) * of_chance / (1 - self.chance), value * of_late)

    @property
    def value(self) -> float:
        """The efficiency as a fraction, corrected for chance matches."""
        return min(max(self._corrected(self._share), 0.0), 1.0)

    @property
    def interval(self) -> tuple[float, float]:
        """The 68 % Clopper-Pearson interval, widened by the uncertainty of the corrections."""
        missed = self.tracks - self.matched
        low = 0.0
        high = 1.0
        if self.matched:
            low = scipy.special.betaincinv(self.matched, missed + 1, _ONE_SIGMA_TAIL)
        if missed:
            high = scipy.special.betaincinv(self.matched + 1, missed, 1 - _ONE_SIGMA_TAIL)
        centre = self._corrected(self._share)
        below = math.hypot(centre - self._corrected(low), self._correction_error)
        above = math.hypot(self._corrected(high) - centre, self._correction_error)
        return max(self.value - below, 0.0), min(self.value + above, 1.0)

    @property
    def error(self) -> float:
        """Half of Wilson's 68 % interval, for a χ² or a pull. It does not vanish at 100 %."""
        variance = self.matched * (1 - self._share)
        of_share = math.sqrt(variance + 0.25) / (self.tracks + 1)
        of_counts = of_share / (1 - self.chance) / (1 - self.late_share)
        return math.hypot(of_counts, self._correction_error)
