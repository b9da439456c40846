"""Statistical and systematic uncertainties, from repeating a fit with varied inputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array

# The statistical uncertainty is the spread of this many fits to fluctuated data.
REPLICAS = 80


class Estimate(NamedTuple):
    """A measured value with its statistical and its systematic uncertainty."""

    value: float
    error: float
    systematic: float

    @property
    def uncertainty(self) -> float:
        """Both uncertainties, added in quadrature."""
        return math.hypot(self.error, self.systematic)


@dataclass(frozen=True)
class FitVariations:
    """The parameters of a fit, and those of its variations.

    Attributes
    ----------
    values
        `[fit, parameter]`. The rows are, in this order: the best fit; `REPLICAS` fits to
        fluctuated data; pairs of fits with one prior moved down and up; and fits of other models.
    pairs
        The number of those pairs.
    chi2_ratio
        The χ² over the mean χ² of the replicas. It is about 1 if the model describes the data.
    """

    values: Array
    pairs: int = 0
    chi2_ratio: float = 1.0

    def estimate(self, function: Callable[[Array], Array] = np.asarray) -> Estimate:
        """Return a function of the parameters with its uncertainties. It takes all rows at once.

        Without a function, `values` must hold one number for each fit.

        The systematic uncertainty adds three parts in quadrature: the changes with the priors, the
        largest change with the model, and what scales the statistical one to a χ² ratio of 1.
        """
        results = function(self.values)
        ends = np.cumsum([REPLICAS, 2 * self.pairs])
        replicas, moved_priors, other_models = np.split(results[1:] - results[0], ends)
        error = float(replicas.std())
        from_priors = np.sum(abs(moved_priors).reshape(-1, 2).max(axis=1) ** 2)
        from_model = np.max(other_models**2, initial=0)
        from_chi2 = error**2 * max(self.chi2_ratio - 1, 0)
        return Estimate(float(results[0]), error, math.sqrt(from_priors + from_model + from_chi2))
