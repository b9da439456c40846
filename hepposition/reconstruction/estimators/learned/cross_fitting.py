"""Training of the learned estimator: a network for each fold, from the other folds alone.

An example is a cluster and a noisy estimate of its error. With truth there is no noise. With a
triplet the noise is the prediction's error, which the same network shrinks by placing the outer
planes' clusters, and whose variance it then knows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from hepposition.common.ragged import Array
from hepposition.reconstruction.estimators.learned import network
from hepposition.reconstruction.estimators.learned.features import (
    FEATURES,
    FOLDS,
    TOTAL_CHARGE,
    spread_of,
)
from hepposition.reconstruction.estimators.learned.models import Model, bounds_of, is_known
from hepposition.reconstruction.reference import means_by

MIN_EXAMPLES = 2000
# More would gain under 0.1 %.
MAX_EXAMPLES = 400_000
# The outer planes are placed anew this many times.
_ROUNDS = 6
_RATE = 0.01
_PRIOR = 15.0
# A variance cannot be learned below this share of the target's noise. Nor below this share of what
# outer clusters of size 1 add, as their errors go together for tracks at certain places in a pixel.
_RESOLVED = 0.03
_SHARED = 0.6
_CHARGE_LEVELS = (0.2, 0.4, 0.6, 0.75, 0.85, 0.92, 0.96, 0.98, 0.99, 0.996)


@dataclass(frozen=True)
class Examples:
    """Lengths are in pitches.

    Attributes
    ----------
    features
        `[role, example, feature]`. Role 0 is learned from; the others make its target.
    factors
        `[role]`: what a cluster's shift takes from the target; 1 for role 0.
    target
        The estimate of role 0's true position minus its `corrected` one, about a mean of 0.
    noise
        The part of the target's variance that is known and not from the roles' own errors.
    outlier
        The pull beyond which an example loses weight.
    """

    features: Array
    factors: Array
    target: Array
    noise: Array
    fold: Array
    outlier: float


@dataclass(frozen=True)
class Fitted:
    """A model, and how it does on examples that it did not see.

    Attributes
    ----------
    significance
        `[role]`: by how many standard errors shifting this role's clusters narrows the target.
    mean_variance
        Role 0's; NaN if no factor on the networks' errors explains the target's width.
    """

    model: Model
    significance: Array
    mean_variance: float


def cross_fit(examples: Examples) -> Fitted:
    """Train and judge one model. The same examples give the same bits."""
    roles, count, _ = examples.features.shape
    bounds = bounds_of(examples.features[0])
    known = np.array([is_known(x, bounds[None], np.zeros(count, int)) for x in examples.features])
    weights = np.array([_fit(examples, known, fold) for fold in range(FOLDS)])
    outputs = np.array([network.evaluate(weights, x, examples.fold) for x in examples.features])
    changes = examples.factors[:, None] * outputs[:, 0] * known
    left = examples.target - changes.sum(axis=0)

    limit = (6 * _width(examples.target)) ** 2
    gains = np.minimum((left + changes) ** 2, limit) - np.minimum(left**2, limit)
    significance = gains.mean(axis=1) * math.sqrt(count) / np.maximum(gains.std(axis=1), 1e-12)

    variances = np.exp(np.clip(outputs[:, 1], -30, 30), dtype=np.float64)
    own = variances[0] + sum(
        examples.factors[role] ** 2
        * _class_means(variances[role], _charge_classes(examples.features[role]))
        for role in range(1, roles)
    )

    def excess(factor: float) -> float:
        total = np.maximum(factor * own + examples.noise, 0.2 * factor * own)
        squared_pull = left**2 / total
        weight = network.outlier_weight(squared_pull, examples.outlier) * known[0] * own / total
        return float((weight * (squared_pull - 1)).sum())

    factor = optimize.brentq(excess, 0.3, 3, xtol=1e-3) if excess(0.3) > 0 > excess(3) else np.nan
    mean_variance = factor * float(np.minimum(variances[0], limit).mean())
    outer = mean_variance * float((examples.factors[1:] ** 2).sum())
    single = float(np.mean(examples.features[0, :, 0] == 1))
    least = max(_RESOLVED * (outer + examples.noise.mean()), _SHARED * single * outer)
    model = Model(weights, bounds, math.sqrt(factor), math.sqrt(max(least, 0)))
    return Fitted(model, significance, mean_variance)


def _fit(examples: Examples, known: Array, fold: int) -> Array:
    """The network for one fold. No target of that fold enters, not even through an outer plane."""
    random = np.random.default_rng(fold)
    chosen = random.permutation(np.flatnonzero(examples.fold != fold))
    count, factors = len(chosen), examples.factors
    features, unit = examples.features.take(chosen, axis=1), _width(examples.target[chosen])
    classes = [_charge_classes(x) for x in features]
    centre, spread = features[0].mean(axis=0, dtype=np.float64), spread_of(features[0])
    features -= centre.astype(np.float32)
    features /= spread.astype(np.float32)
    target, noise = examples.target[chosen] / unit, examples.noise[chosen] / unit**2
    known, everyone = known[:, chosen], np.zeros(count, np.int64)

    weights = network.initial(FEATURES, random)
    guess = max(1 - noise.mean(), 0.1) / (factors**2).sum()
    weights[2, 1, -1] = math.log(guess)
    steps = np.arange(_ROUNDS * int(2 * math.sqrt(count)))
    rates = _RATE * np.minimum((steps + 1) / 50, 1 - steps / len(steps))
    for part in np.split(steps, _ROUNDS):
        sharper, blur = target.copy(), noise.copy()
        for role in range(1, len(factors)):
            shift, log_variance = network.evaluate(weights[None], features[role], everyone)
            shift = shift * known[role]
            sharper -= factors[role] * (shift - shift.mean(dtype=np.float64))
            variance = np.exp(np.clip(log_variance, -12, 6))
            blur += factors[role] ** 2 * _class_means(variance, classes[role])
        schedule = part * network.BLOCK % count, rates[part], _PRIOR / count, examples.outlier
        network.descend(weights, features[0], sharper, np.maximum(blur, 0), *schedule)

    # A mean shift of 0 leaves the alignment alone. Then the scalings go into the weights.
    shift = network.evaluate(weights[None], features[0], everyone)[0]
    weights[2, 0, -1] -= (shift * known[0]).sum(dtype=np.float64) / max(known[0].sum(), 1)
    weights[2, 0] *= unit
    weights[2, 1, -1] += 2 * math.log(unit)
    weights[0, :, :FEATURES] /= spread
    weights[0, :, -1] -= (weights[0, :, :FEATURES] * centre).sum(axis=1)
    return weights


def _width(target: Array) -> float:
    """An rms that outliers do not move."""
    return max(float(np.quantile(abs(target), 0.9)) / 1.645, 1e-3)


def _charge_classes(features: Array) -> Array:
    charge = features[:, TOTAL_CHARGE]
    return np.asarray(np.searchsorted(np.quantile(charge, _CHARGE_LEVELS), charge))


def _class_means(variance: Array, classes: Array) -> Array:
    """An outer plane's variance, by its charge alone.

    Its variance by size would tell where in the pixel the track was. Given that in all three
    planes, a straight track leaves their errors no longer independent.
    """
    return means_by(classes, variance)[classes]
