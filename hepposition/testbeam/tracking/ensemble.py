"""A fit with its repeats, from which any function of it gets both its uncertainties."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array

# The statistical uncertainty is the spread of so many fits to fluctuated statistics.
REPLICAS = 80


class Estimate(NamedTuple):
    """A measured value with its statistical and its systematic uncertainty."""

    value: float
    error: float
    systematic: float

    @property
    def uncertainty(self) -> float:
        return math.hypot(self.error, self.systematic)


@dataclass(frozen=True)
class FitVariations:
    """A fit's parameters, and those of its repeats.

    Attributes
    ----------
    values
        `[fit, parameter]`: the best fit, its replicas, pairs with a prior moved down and up, and
        last the fits of other models.
    pairs
        The number of those pairs.
    misfit
        The χ² over that of the replicas: about 1 if the model describes the data.
    """

    values: Array
    pairs: int
    chi2_ratio: float

    def estimate(self, function: Callable[[Array], Array]) -> Estimate:
        """Return a function of the parameters, which takes them all as rows.

        The systematic uncertainty has the priors, the largest change with the model, and as much
        as makes up for a χ² that is too large.
        """
        found = function(self.values)
        ends = np.cumsum([REPLICAS, 2 * self.pairs])
        replicas, moved, others = np.split(found[1:] - found[0], ends)
        error = float(replicas.std())
        squares = np.sum(abs(moved).reshape(-1, 2).max(axis=1) ** 2) + np.max(others**2, initial=0)
        return Estimate(
            float(found[0]), error, math.sqrt(squares + error**2 * max(self.chi2_ratio - 1, 0))
        )
