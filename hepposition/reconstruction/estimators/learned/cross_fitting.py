"""Training of the learned estimator: a network for each fold, from the other folds alone.

An example is a cluster and a noisy estimate of its error. With truth there is no noise. With tracks
the noise is the pointing error. It shrinks during training, as the tracks are fitted again with the
positions that the fold's own networks give. So no target of a fold reaches its networks, not even
through another plane.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hepposition.common.ragged import Array
from hepposition.reconstruction.estimators.learned import network
from hepposition.reconstruction.estimators.learned.features import (
    FEATURES,
    FOLDS,
    TOTAL_CHARGE,
    spread_of,
)
from hepposition.reconstruction.estimators.learned.models import bounds_of, is_known
from hepposition.reconstruction.reference import CLIP, ReferenceResiduals, Refit, View, means_by

# The learning rate falls to 0 over this many rounds. The tracks are fitted again after each.
_ROUNDS = 6
# The last round is repeated while it narrows some residual by this share, but not for ever.
_IMPROVING, _MOST_ROUNDS = 0.005, 12
# Adam's largest step, reached after this many steps.
_RATE, _WARM_UP = 0.01, 50
# The Gaussian prior on each weight counts like this many examples.
_PRIOR = 15.0
# The first guess of a cluster's variance is at least this share of its residual's.
_LEAST_GUESS = 0.1
# A network's ln(variance) is held to this range, in units of the residual's variance.
_LOG_VARIANCE = -12, 6
# Quantiles of the charge, dense in the Landau tail, where the variance changes most.
_CHARGE_LEVELS = (0.2, 0.4, 0.6, 0.75, 0.85, 0.92, 0.96, 0.98, 0.99, 0.996)

# Takes each view's shifts and variances, and returns how each view's reference follows.
Follow = Callable[[dict[View, Array], dict[View, Array]], dict[View, Refit]]


@dataclass(frozen=True)
class FinishedTracks:
    """A `Follow` for views that do not enter their reference. Training need not evaluate them."""

    refits: dict[View, Refit]

    def __call__(self, shifts: object, variances: object) -> dict[View, Refit]:
        return self.refits


@dataclass(frozen=True, eq=False)
class Member:
    """The clusters of one view that have residuals, as a model sees them.

    Attributes
    ----------
    scale
        µm of the view per pitch of the model; negative if it is seen in a mirror.
    features, fold
        `[residual, feature]` and `[residual]`.
    examples
        The residuals that the model is trained on. A view with a noisy reference has none.
    """

    view: View
    scale: float
    residuals: ReferenceResiduals
    features: Array
    fold: Array
    examples: Array

    def at(self, rows: Array) -> Member:
        """Return the member with these residuals alone. They must include its examples."""
        residuals = dataclasses.replace(
            self.residuals, values=self.residuals.values[rows], noise=self.residuals.noise[rows]
        )
        examples = np.searchsorted(rows, self.examples)
        return Member(
            self.view, self.scale, residuals, self.features[rows], self.fold[rows], examples
        )


@dataclass(frozen=True, eq=False)
class Group:
    """The views that share one model."""

    members: Sequence[Member]

    @cached_property
    def teachers(self) -> list[Member]:
        """The members that it is trained on."""
        return [member for member in self.members if len(member.examples)]

    def of_examples(self, column: Callable[[Member], Array]) -> Array:
        """Return a quantity of each member's residuals, for all the examples."""
        return np.concatenate([column(member)[member.examples] for member in self.teachers])

    @cached_property
    def bounds(self) -> Array:
        """The range of clusters that the model knows."""
        return bounds_of(self.of_examples(lambda member: member.features))

    @cached_property
    def known(self) -> dict[View, Array]:
        """Which of each member's clusters are within the bounds."""
        return {
            m.view: is_known(m.features, self.bounds[None], np.zeros(len(m.fold), int))
            for m in self.members
        }


def cross_fit(groups: Sequence[Group], fit_and_match: Follow) -> list[Array]:
    """Return each group's weights, by fold. The same examples give the same bits."""
    by_fold = [_fit(groups, fit_and_match, fold) for fold in range(FOLDS)]
    return [np.array(weights) for weights in zip(*by_fold, strict=True)]


def _fit(groups: Sequence[Group], fit_and_match: Follow, fold: int) -> list[Array]:
    """Return each group's network for one fold."""
    modelled = {member.view for group in groups for member in group.members}
    learners = [_Learner(group, fold, modelled) for group in groups]
    # Unlike planes take turns: at once, each would take up all of an error that they can all see.
    turns: dict[frozenset[int], list[_Learner]] = {}
    for learner in learners:
        turns.setdefault(frozenset(m.view[1] for m in learner.group.members), []).append(learner)

    def fit_tracks() -> dict[View, Refit]:
        if isinstance(fit_and_match, FinishedTracks):
            return fit_and_match.refits
        outputs = {view: each for learner in learners for view, each in learner.outputs.items()}
        shifts, variances = ({view: each[k] for view, each in outputs.items()} for k in range(2))
        return fit_and_match(shifts, variances)

    refits, before = fit_tracks(), np.full(len(groups), np.inf)
    for number in range(_MOST_ROUNDS):
        if number >= _ROUNDS - 1:
            now = np.array([learner.width(refits) for learner in learners])
            if np.all(now > (1 - _IMPROVING) * before):
                break
            before = now
        for turn in turns.values():
            for learner in turn:
                learner.descend(refits, min(number, _ROUNDS - 1))
            refits = fit_tracks()
    return [learner.finished() for learner in learners]


class _Learner:
    """One group's network for one fold. It works on standardised features and targets."""

    def __init__(self, group: Group, fold: int, modelled: set[View]) -> None:
        random = np.random.default_rng(fold)
        self.group, self.seen = group, {m.view: m.fold != fold for m in group.members}
        self.order = random.permutation(np.flatnonzero(self._of_examples(self.seen, slice(None))))
        features = group.of_examples(lambda member: member.features)[self.order]
        self.centre, self.spread = features.mean(axis=0, dtype=np.float64), spread_of(features)
        self.features = self._standardised(features)
        self.inputs = {m.view: self._standardised(m.features) for m in group.members}
        self.classes = {m.view: charge_classes(m.features, m.fold != fold) for m in group.members}
        self.unit = width_of(group.of_examples(lambda m: m.residuals.values / m.scale)[self.order])

        noise = group.of_examples(lambda m: m.residuals.noise / m.scale**2)[self.order].mean()
        shared = group.teachers[0].residuals.shared
        shares = 1 + sum(share for view, share in shared.items() if view in modelled)
        self.weights = network.initial(FEATURES, random)
        self.weights[2, 1, -1] = math.log(max(1 - noise / self.unit**2, _LEAST_GUESS) / shares)
        steps = np.arange(_ROUNDS * int(2 * math.sqrt(len(self.order))))
        self.rates = _RATE * np.minimum((steps + 1) / _WARM_UP, 1 - steps / len(steps))
        self.rounds = np.split(steps, _ROUNDS)
        self._latest: dict[View, tuple[Array, Array]] = {}

    @property
    def outputs(self) -> dict[View, tuple[Array, Array]]:
        """The `_outputs` of the present weights."""
        self._latest = self._latest or dict(self._outputs())
        return self._latest

    def _outputs(self) -> Iterator[tuple[View, tuple[Array, Array]]]:
        """Return each member's shifts about a mean of 0 in µm, and its variances in µm²."""
        for member in self.group.members:
            view, unit, seen = member.view, self.unit * member.scale, self.seen[member.view]
            shift, log_variance = self._evaluate(self.inputs[view])
            shift = shift * self.group.known[view]
            variance = np.exp(np.clip(log_variance, *_LOG_VARIANCE))
            by_class = means_by(self.classes[view][seen], variance[seen], len(_CHARGE_LEVELS) + 1)
            centred = shift - shift[seen].mean(dtype=np.float64)
            yield view, (unit * centred, unit**2 * by_class[self.classes[view]])

    def width(self, refits: dict[View, Refit]) -> float:
        """Return the clipped rms of the examples' residuals with the present shifts."""
        left = {
            m.view: (m.residuals.values + refits[m.view].change - self.outputs[m.view][0]) / m.scale
            for m in self.group.teachers
        }
        squares = (self._of_examples(left, self.order) / self.unit) ** 2
        return math.sqrt(np.minimum(squares, CLIP**2).mean())

    def descend(self, refits: dict[View, Refit], number: int) -> None:
        """Train for the round with this number."""
        targets, noises = {}, {}
        for member in self.group.teachers:
            refit, unit = refits[member.view], self.unit * member.scale
            targets[member.view] = (member.residuals.values + refit.change) / unit
            noises[member.view] = np.maximum(refit.noise + refit.from_models, 0) / unit**2
        target, noise = (self._of_examples(each, self.order) for each in (targets, noises))
        steps, count = self.rounds[number], len(self.order)
        schedule = steps * network.BLOCK % count, self.rates[steps], _PRIOR / count
        outlier = self.group.teachers[0].residuals.outlier
        network.descend(self.weights, self.features, target, noise, *schedule, outlier)
        self._latest = {}

    def finished(self) -> Array:
        """Return the weights for plain features, with a mean shift of 0 to spare the alignment."""
        weights, known = self.weights, self._of_examples(self.group.known, self.order)
        shift = self._evaluate(self.features)[0]
        weights[2, 0, -1] -= (shift * known).sum(dtype=np.float64) / max(known.sum(), 1)
        weights[2, 0] *= self.unit
        weights[2, 1, -1] += 2 * math.log(self.unit)
        weights[0, :, :FEATURES] /= self.spread
        weights[0, :, -1] -= (weights[0, :, :FEATURES] * self.centre).sum(axis=1)
        return weights

    def _of_examples(self, by_view: dict[View, Array], chosen: Array | slice) -> Array:
        return np.asarray(self.group.of_examples(lambda member: by_view[member.view])[chosen])

    def _standardised(self, features: Array) -> Array:
        centred: Array = features - self.centre.astype(np.float32)
        centred /= self.spread.astype(np.float32)
        return centred

    def _evaluate(self, features: Array) -> Array:
        return network.evaluate(self.weights[None], features, np.zeros(len(features), np.int64))


def width_of(values: Array) -> float:
    """Return an rms that outliers do not move: a Gaussian has 90 % within 1.645 σ."""
    return max(float(np.quantile(abs(values), 0.9)) / 1.645, 1e-3)


def charge_classes(features: Array, seen: Array | slice = slice(None)) -> Array:
    """Return the classes of charge, by which alone a cluster's variance enters a track.

    Its variance by size would tell where in the pixel the track was. Given that in all planes, a
    straight track leaves their errors no longer independent.
    """
    charge = features[:, TOTAL_CHARGE]
    return np.asarray(np.searchsorted(np.quantile(charge[seen], _CHARGE_LEVELS), charge))
