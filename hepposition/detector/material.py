"""The one list of scatterers along the beam, and Highland's formula."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from hepposition.detector.beam import Beam
from hepposition.detector.geometry import incidence, layers, path_to
from hepposition.detector.setup import Setup, sensitive, z_order

# Radiation lengths in µm, from the Particle Data Group's tables.
X0_SILICON = 93_700.0
X0_AIR = 303.9e6
# The accuracy of Highland's formula, as the Particle Data Group states it.
HIGHLAND_ACCURACY = 0.11


@dataclass(frozen=True)
class Scatterer:
    """A plane, or the air in the gap before it.

    Attributes
    ----------
    plane
        The index in `[[planes]]`.
    start, length
        Along the beam, in µm. A plane is thin, and has the length 0.
    material
        x/X₀ along the beam.
    is_given
        False if the set-up gives no material, so that it is the sensor's silicon alone.
    """

    plane: int
    start: float
    length: float
    material: float
    is_given: bool = True

    @property
    def thin_layers(self) -> list[tuple[float, float]]:
        """Positions and x/X₀ of thin layers that scatter as this does. A gap takes two."""
        shares = [0.5 - 12**-0.5, 0.5 + 12**-0.5] if self.length else [0.0]
        return [(self.start + s * self.length, self.material / len(shares)) for s in shares]


def scatterers(setup: Setup) -> list[Scatterer]:
    """Return the gaps and planes in the order in which the beam meets them.

    Each plane has its gap before it, which is empty unless `telescope.air` is on. Sensors that
    stand side by side share their layer's material, as a track crosses only one of them.
    """
    sensors = {index: len(group) for group in layers(setup, sensitive(setup)) for index in group}
    found: list[Scatterer] = []
    for index in z_order(setup):
        place, own = path_to(setup, index), setup.planes[index].material
        before = found[-1].start if found else place
        if gap := place - before:
            found.append(Scatterer(index, before, gap, setup.telescope.air * gap / X0_AIR))
        given, sensor = setup.telescope.material if own is None else own, setup.sensor_of(index)
        silicon = (sensor.thickness or 0) * (sensor.model != "toy") / X0_SILICON
        path = math.hypot(1, *incidence(setup, index)) / sensors.get(index, 1)
        material = (silicon if given is None else given) * path
        found.append(Scatterer(index, place, 0, material, given is not None))
    return found


def between(setup: Setup, planes: Iterable[int]) -> list[Scatterer]:
    """Return the scatterers between the outermost of these planes, which bend a measured track."""
    places = [path_to(setup, plane) for plane in planes]
    first, last = min(places), max(places)
    return [s for s in scatterers(setup) if first < s.start + s.length / 2 < last]


def scattering_angle(beam: Beam, material: float, total: float = 0.0) -> float:
    """Return Highland's rms angle in one plane of projection, in rad, after x/X₀ = `material`.

    θ₀ = 13.6 MeV / (β p) · z √(x/X₀) · (1 + 0.038 ln(x_total z² / (X₀ β²)))

    The logarithm takes the `total` of which this layer is a part, and by default the layer alone.
    Layers that each had their own logarithm would add up to too small an angle.
    """
    if beam.momentum is None:
        raise ValueError("Scattering needs beam.momentum.")
    if material <= 0:
        return 0.0
    per_material = (beam.charge * math.hypot(beam.momentum, beam.mass) / beam.momentum) ** 2
    logarithm = max(0, 1 + 0.038 * math.log((total or material) * per_material))
    return 0.0136 / beam.momentum * math.sqrt(material * per_material) * logarithm
