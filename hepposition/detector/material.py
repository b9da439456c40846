"""The material along the beam, and Highland's formula."""

from __future__ import annotations

import math

from hepposition.detector.beam import Beam
from hepposition.detector.geometry import incidence
from hepposition.detector.setup import Setup

# Radiation lengths in µm, from the Particle Data Group's tables.
X0_SILICON = 93_700.0
X0_AIR = 303.9e6


def material_of(setup: Setup, index: int) -> float | None:
    """x/X₀ of a plane along the beam, if the set-up gives it."""
    own = setup.planes[index].material
    normal = setup.telescope.material if own is None else own
    return None if normal is None else normal * math.hypot(1, *incidence(setup, index))


def scattering_angle(beam: Beam, material: float) -> float:
    """Return Highland's rms angle in one plane of projection, in rad, after x/X₀ = `material`.

    θ₀ = 13.6 MeV / (β p) · z √(x/X₀) · (1 + 0.038 ln(x z² / (X₀ β²)))
    """
    if beam.momentum is None:
        raise ValueError("Scattering needs beam.momentum.")
    if material <= 0:
        return 0.0
    beta = beam.momentum / math.hypot(beam.momentum, beam.mass)
    reduced = material * (beam.charge / beta) ** 2
    return 0.0136 / beam.momentum * math.sqrt(reduced) * max(0, 1 + 0.038 * math.log(reduced))
