"""Carrier statistics: whole electron-hole pairs, each of which diffuses by itself."""

from __future__ import annotations

import math

from hepposition.common.ragged import Array
from hepposition.simulation.draws import Key, branch, inlined, normal, step, uniform

FANO = 0.115
# From this mean on, a count is drawn from a normal distribution with its skewness corrected.
_MANY = 10.0


@inlined
def pair_count(bits: Key, mean: float) -> float:
    """Draw a whole number of pairs with the variance F × `mean`."""
    return float(max(0, math.floor(mean + math.sqrt(FANO * mean) * normal(bits) + 0.5)))


@inlined
def binomial(bits: Key, trials: float, probability: float) -> float:
    """Draw a binomial count: by inversion for a small mean, else by Cornish-Fisher."""
    rare = min(probability, 1 - probability)
    mean = trials * rare
    if mean > _MANY:
        z = normal(bits)
        spread = math.sqrt((mean - 1 / 12) * (1 - rare)) * z + (1 - 2 * rare) * (z * z - 1) / 6
        count = min(max(math.floor(mean + spread + 0.5), 0), int(trials))
    else:
        count, left = 0, uniform(bits)
        if left > 1 - mean:
            term, odds = math.exp(trials * math.log(1 - rare)), rare / (1 - rare)
            while left > term and count < trials:
                left -= term
                term *= odds * (trials - count) / (count + 1)
                count += 1
    return count if probability <= 0.5 else trials - count


@step
def count_carriers(charges: Array, key: Key) -> None:
    """Replace mean charges with a multinomial draw, as one binomial after another."""
    mean = 0.0
    for charge in charges:
        mean += charge
    left = pair_count(branch(key, 0), mean)
    for index in range(len(charges)):
        charge = charges[index]
        if charge > 0:
            share = charge / mean if mean > charge else 1.0
            taken = binomial(branch(key, 1 + index), left, share)
            charges[index], left, mean = taken, left - taken, mean - charge
