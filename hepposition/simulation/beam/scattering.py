"""Multiple scattering: Highland's Gauss function, or screened Rutherford scattering with tails."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from hepposition.detector import Beam
from hepposition.detector.material import scattering_angle
from hepposition.simulation.draws import (
    Key,
    Record,
    branch,
    direction,
    normal,
    poisson,
    step,
    uniform,
)

SCATTERER = np.dtype(
    [
        ("length", "f8"),  # µm along the beam, over which the material is spread
        ("sigma", "f8"),  # of the Gaussian part, in each projection
        ("count", "f8"),  # mean number of single scatterings on top
        ("screening", "f8"),  # χ_a²
        ("low", "f8"),  # 1 / (θ² + χ_a²) at the largest single angle
        ("high", "f8"),  # and at the smallest
    ],
    align=True,
)
# So many of a layer's largest deflections are drawn one by one, on average.
_SINGLE = 1.0
_LARGEST_ANGLE = 0.5


class Medium(NamedTuple):
    """Atomic number, atomic mass, and radiation length in g/cm²."""

    z: float
    a: float
    radiation_length: float


SILICON = Medium(14, 28.0855, 21.82)
AIR = Medium(7.3, 14.6, 36.62)


def moliere_angles(beam: Beam, material: float, medium: Medium) -> tuple[float, float]:
    """Molière's χ_c² and χ_a² for x/X₀ = `material`, in the form of Lynch and Dahl."""
    momentum = (beam.momentum or 0.0) * 1e3
    beta = momentum / math.hypot(momentum, beam.mass * 1e3)
    mass = material * medium.radiation_length
    single = 0.157 * medium.z * (medium.z + 1) * mass / medium.a
    coulomb = 1 + 3.34 * (medium.z * beam.charge * scipy.constants.alpha / beta) ** 2
    return (
        single * (beam.charge / (momentum * beta)) ** 2,
        2.007e-5 * medium.z ** (2 / 3) * coulomb / momentum**2,
    )


def scatterer(
    beam: Beam, material: float, medium: Medium, *, length: float, tails: bool, total: float = 0.0
) -> tuple[float, ...]:
    """The `SCATTERER` of a layer with x/X₀ = `material`, which is a part of `total`.

    With tails, the number of deflections is dN = χ_c² dθ² / (θ² + χ_a²)², up to the angle
    ħ/pR that resolves the nucleus. The small ones are summed into the Gaussian part.
    """
    if material <= 0:
        return length, 0, 0, 0, 0, 0
    if not tails:
        return length, scattering_angle(beam, material, total), 0, 0, 0, 0
    strength, screening = moliere_angles(beam, material, medium)
    largest = min(0.1973 / (1.2 * medium.a ** (1 / 3) * (beam.momentum or 0.0)), _LARGEST_ANGLE)
    low = 1 / (largest**2 + screening)
    high = min(low + _SINGLE / strength, 1 / screening)
    variance = strength / 2 * (screening * high - 1 - math.log(screening * high))
    return length, math.sqrt(max(variance, 0)), strength * (high - low), screening, low, high


@step
def scatter(layer: Record, key: Key, scale: float) -> tuple[float, float, float, float]:
    """The change of angle along x and y in a layer, and the sideways step at its end.

    Spread evenly over a length L, a Gaussian angle θ comes with a step L (θ/2 ± θ₀/√12).
    All angles are multiplied by `scale`.
    """
    angle_x = layer.sigma * normal(branch(key, 0))
    angle_y = layer.sigma * normal(branch(key, 1))
    x = y = 0.0
    if layer.length > 0:
        x = angle_x / 2 + layer.sigma / math.sqrt(12) * normal(branch(key, 2))
        y = angle_y / 2 + layer.sigma / math.sqrt(12) * normal(branch(key, 3))
    for index in range(poisson(branch(key, 4), layer.count)):
        single = branch(key, 5 + index)
        inverse = layer.low + (layer.high - layer.low) * uniform(branch(single, 0))
        angle = math.sqrt(max(1 / inverse - layer.screening, 0.0))
        cos, sin = direction(branch(single, 1))
        lever = uniform(branch(single, 2))
        angle_x, angle_y = angle_x + angle * cos, angle_y + angle * sin
        x, y = x + lever * angle * cos, y + lever * angle * sin
    return angle_x * scale, angle_y * scale, x * layer.length * scale, y * layer.length * scale
