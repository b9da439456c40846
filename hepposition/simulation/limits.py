"""Checks that a beam lies within the limits of the simulation's model."""

from __future__ import annotations

import math
from collections.abc import Iterator

from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.detector.material import X0_SILICON, scattering_angle
from hepposition.detector.setup import sensitive
from hepposition.errors import InputError
from hepposition.findings import Finding
from hepposition.simulation import findings
from hepposition.simulation.deposition.collisions import CollisionSpectrum
from hepposition.simulation.transport.field import thickness_of

# Up to this relative rms of the path in a sensor, the second order of the loss is about 1 %.
_LARGEST_PATH_SPREAD = 0.1
# A slow particle's loss goes as 1/β², so losing this fraction of its kinetic energy shows.
_SLOWS_DOWN = 0.1
# Losing this fraction, it is near the end of its range, and no simulated charge would be right.
_STOPS = 0.5
# The rms angle in rad up to which a track is straight: it moves by 3 % of the thickness.
_STRAIGHT = 0.05


def check_beam(setup: Setup, spectrum: CollisionSpectrum) -> Iterator[Finding]:
    """Yield findings unless the particle keeps its energy and direction within the sensors."""
    beam, planes = setup.beam, sensitive(setup)
    slopes = {plane: math.hypot(*incidence(setup, plane)) for plane in planes}
    if (change := max(slopes.values()) * math.radians(beam.divergence)) > _LARGEST_PATH_SPREAD:
        yield findings.LARGE_DIVERGENCE(
            f"beam.divergence changes the path in a sensor by {change:.0%} (rms). The simulation "
            "follows this to first order only.",
            path_spread=change,
        )
    if beam.momentum is None:
        return
    path = sum(thickness_of(setup.sensor_of(p)) * math.hypot(1, slopes[p]) for p in planes)
    kinetic = (math.hypot(beam.momentum, beam.mass) - beam.mass) * 1e9
    if (lost := spectrum.stopping_power * path / kinetic) > _SLOWS_DOWN:
        message = (
            f"{setup.name}: {beam.particle} of {beam.momentum:g} GeV would lose {lost:.0%} of its "
            "kinetic energy in the sensors, but the simulation does not slow it down."
        )
        if lost > _STOPS:
            raise InputError(f"{message} Check beam.momentum, which is in GeV.")
        yield findings.PARTICLE_SLOWS_DOWN(
            f"{message} Its charges and scattering come out too small.", fraction_lost=lost
        )
    if (angle := scattering_angle(beam, path / len(planes) / X0_SILICON)) > _STRAIGHT:
        yield findings.SCATTERING_IN_SENSOR(
            f"{beam.particle} of {beam.momentum:g} GeV scatters by {angle:.2f} rad within a "
            "sensor, but the simulation keeps it straight there. Its clusters come out too narrow.",
            angle_rad=angle,
        )
