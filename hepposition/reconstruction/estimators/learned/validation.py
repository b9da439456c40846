"""How a trained model does on the clusters that its networks did not see."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.reconstruction.estimators.learned import network
from hepposition.reconstruction.estimators.learned.cross_fitting import (
    Group,
    Member,
    charge_classes,
    width_of,
)
from hepposition.reconstruction.estimators.learned.models import Model
from hepposition.reconstruction.reference import CLIP, Refit, View, means_by

# A variance cannot be learned below this share of the target's noise. Nor below this share of what
# a triplet's outer clusters of size 1 add, as their errors go together at some in-pixel positions.
_RESOLVED = 0.03
_SHARED = 0.6
# Variances that need a factor outside this range to explain the residuals were not learned.
_FACTORS = 0.3, 3.0
# Errors that cancel leave a residual at least this share of the planes' own variance.
_LEAST_LEFT = 0.2


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A group with its networks, each of which places the one fold that it was not trained on.

    Unless it `moves` clusters, it gives only their uncertainties.
    """

    group: Group
    weights: Array
    moves: bool = True

    @cached_property
    def _outputs(self) -> dict[View, Array]:
        members = self.group.members
        return {m.view: network.evaluate(self.weights, m.features, m.fold) for m in members}

    @cached_property
    def shifts(self) -> dict[View, Array]:
        """Each member's shifts in µm."""
        known = {view: each & self.moves for view, each in self.group.known.items()}
        return {
            m.view: m.scale * self._outputs[m.view][0] * known[m.view] for m in self.group.members
        }

    @cached_property
    def variances(self) -> dict[View, Array]:
        """Each member's variances in µm², as they enter a track."""
        found = {}
        for member in self.group.members:
            classes = charge_classes(member.features)
            found[member.view] = member.scale**2 * means_by(classes, self._own(member))[classes]
        return found

    def significance(self, refits: dict[View, Refit], member: Member | None = None) -> float:
        """Return by how many standard errors the shifts narrow a member's residuals, or all."""

        def gains(one: Member) -> Array:
            before = one.residuals.values + refits[one.view].change
            limit = (CLIP * width_of(one.residuals.values / one.scale)) ** 2
            squares = np.square([before, before - self.shifts[one.view]]) / one.scale**2
            return np.asarray(np.subtract(*np.minimum(squares, limit)))

        gain = self.group.of_examples(gains) if member is None else gains(member)
        return float(gain.mean() * math.sqrt(len(gain)) / max(gain.std(), 1e-12))

    def model(self, refits: dict[View, Refit]) -> tuple[Model, float]:
        """Return the model with its pulls set to 1, and its mean variance in pitches².

        That variance and the model's `error_scale` are NaN if no factor explains the residuals.
        """
        of_examples, first = self.group.of_examples, self.group.teachers[0].residuals
        values = of_examples(lambda m: m.residuals.values / m.scale)
        left = values + of_examples(
            lambda m: (refits[m.view].change - self.shifts[m.view]) / m.scale
        )
        own, known = of_examples(self._own), of_examples(lambda m: self.group.known[m.view])
        learned = own + of_examples(lambda m: refits[m.view].from_models / m.scale**2)
        noise = of_examples(lambda m: refits[m.view].noise / m.scale**2)

        def excess(factor: float) -> float:
            total = np.maximum(factor * learned + noise, _LEAST_LEFT * factor * learned)
            squared_pull = left**2 / total
            weight = network.outlier_weight(squared_pull, first.outlier) * known * learned / total
            return float((weight * (squared_pull - 1)).sum())

        low, high = _FACTORS
        bracketed = excess(low) > 0 > excess(high)
        factor = scipy.optimize.brentq(excess, low, high, xtol=1e-3) if bracketed else np.nan
        mean_variance = factor * float(np.minimum(own, (CLIP * width_of(values)) ** 2).mean())
        outer = mean_variance * sum(first.shared.values())
        single = float(of_examples(lambda m: m.features[:, 0] == 1).mean())
        least = max(_RESOLVED * (outer + noise.mean()), _SHARED * single * outer)
        scales = math.sqrt(factor), math.sqrt(max(least, 0))
        return Model(self.weights, self.group.bounds, *scales, self.moves), mean_variance

    def _own(self, member: Member) -> Array:
        return np.asarray(np.exp(np.clip(self._outputs[member.view][1], -30, 30), dtype=np.float64))
