"""Electrons that radiate before and in the planes, and then scatter more."""

from __future__ import annotations

import math

from hepposition.detector import Beam
from hepposition.detector.beam import ELECTRON, pdg_id
from hepposition.simulation.draws import Key, branch, poisson, step, uniform

# Photons with a smaller share of the energy are left out.
_SOFTEST = 0.01
# An electron keeps at least this momentum in GeV, so that its angles stay small.
_LEAST_MOMENTUM = 0.01


def photon_trials(beam: Beam, material: float) -> float:
    """The mean number of photons tried in x/X₀ = `material`. Heavier particles have none."""
    return material * 4 / 3 * -math.log(_SOFTEST) if abs(pdg_id(beam)) == ELECTRON else 0.0


def largest_softening(beam: Beam) -> float:
    """The most by which radiation may divide the momentum."""
    return max((beam.momentum or 0.0) / _LEAST_MOMENTUM, 1.0)


@step
def radiate(trials: float, key: Key, softening: float, largest: float) -> tuple[float, float]:
    """p₀/p after a layer, and its rms within the layer, from its value `softening` before.

    Photons take the share y of the energy with dN = x/X₀ · (4/3 − 4y/3 + y²) dy/y.
    """
    count = poisson(branch(key, 0), trials)
    square, left = softening**2, 1.0
    for index in range(count):
        photon = branch(key, 1 + index)
        left *= uniform(branch(photon, 0)) ** (1 / (count - index))
        share = _SOFTEST ** uniform(branch(photon, 1))
        if uniform(branch(photon, 2)) < 1 - share + 0.75 * share**2:
            after = min(softening / (1 - share), largest)
            square, softening = square + left * (after**2 - softening**2), after
    return softening, math.sqrt(square)
