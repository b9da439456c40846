"""The `[beam]` section of a set-up."""

from __future__ import annotations

import threading
from dataclasses import replace
from functools import cache
from typing import Annotated, Literal

from pydantic import Field, field_validator

from hepposition.detector import findings as kinds
from hepposition.detector.section import Section
from hepposition.detector.sensor import NEEDS_DRIFT
from hepposition.detector.units import Angle, Length, Momentum, Number
from hepposition.detector.usage import DESCRIBES, SIMULATED, Needs, Step, Use

_COMMON_NAMES = {"electron": "e-", "positron": "e+", "muon": "mu-", "pion": "pi+", "kaon": "K+"}
_COMMON_NAMES |= {"proton": "p", "deuteron": "D2", "alpha": "He4"}
# The electron's PDG number. The positron has its negative.
ELECTRON = 11
# Mass in MeV and PDG number of the usual beams, as particle takes half a second to load its table.
USUAL_PARTICLES = {
    "e-": (0.51099895069, ELECTRON),
    "e+": (0.51099895069, -ELECTRON),
    "mu-": (105.6583755, 13),
    "mu+": (105.6583755, -13),
    "pi+": (139.57039, 211),
    "pi-": (139.57039, -211),
    "p": (938.27208943, 2212),
}
# particle loads its table on first use, which threads must not race.
_loading = threading.Lock()


NEEDS_ELECTRONS = Needs(
    "a beam of electrons or positrons",
    ("beam",),
    "Other particles do not radiate. Check beam.particle.",
    accepts=lambda beam: abs(pdg_id(beam)) == ELECTRON,
)
_UPSTREAM = Use(
    Step.SIMULATION,
    needs=replace(NEEDS_ELECTRONS, kind=kinds.UPSTREAM_MATERIAL_IGNORED, figure="material"),
)
_SPECTRUM = Use(Step.SIMULATION, needs=NEEDS_DRIFT)


class Beam(Section):
    """`[beam]`: particle, direction and spot.

    Parameters
    ----------
    **keys
        The keys of `[beam]` in docs/setup.md: in µm, GeV and degrees, or texts with their unit.

    Examples
    --------
    >>> beam = Beam(particle="proton", momentum="800 MeV")
    >>> beam.momentum, round(beam.mass, 3)
    (0.8, 0.938)
    """

    particle: Annotated[str, DESCRIBES] = Field(
        default="e-",
        description="A name of the `particle` package (`pi+`), or electron, pion, proton, …",
    )
    momentum: Annotated[Momentum | None, DESCRIBES] = Field(
        default=None, gt=0, description="Momentum."
    )
    angle: Annotated[Angle, DESCRIBES] = Field(
        default=0.0, ge=-85, le=85, description="Angle to the sensors' normal, in the x-z plane."
    )
    angle_y: Annotated[Angle, DESCRIBES] = Field(
        default=0.0, ge=-85, le=85, description="The same in the y-z plane."
    )
    center_x: Annotated[Length, SIMULATED] = Field(
        default=0.0, description="Centre of the spot along x."
    )
    center_y: Annotated[Length, SIMULATED] = Field(
        default=0.0, description="Centre of the spot along y."
    )
    spot_x: Annotated[Length, SIMULATED] = Field(
        default=700.0, ge=0, description="The spot's rms along x, in the sensor plane."
    )
    spot_y: Annotated[Length, SIMULATED] = Field(
        default=700.0, ge=0, description="The same along y."
    )
    divergence: Annotated[Angle, SIMULATED] = Field(
        default=0.0, ge=0, le=10, description="Rms angle in each direction."
    )
    upstream_material: Annotated[Number, _UPSTREAM] = Field(
        default=0.0,
        ge=0,
        le=2,
        description="x/X₀ in which simulated electrons radiate before the first plane. A track "
        "that is left with the momentum p then has `divergence` × `momentum` / p.",
    )
    tracks: Annotated[Number, SIMULATED] = Field(
        default=1.0, gt=0, le=10_000, description="Mean number of tracks per event."
    )
    multiplicity: Annotated[Literal["fixed", "poisson"], SIMULATED] = Field(
        default="fixed",
        description="How the number of tracks varies. If `fixed`, a fraction is rounded at random.",
    )
    spectrum: Annotated[str | None, _SPECTRUM] = Field(
        default=None,
        description="File of a collision spectrum in Bichsel's format, in place of ours.",
    )

    @field_validator("particle")
    @classmethod
    def _is_charged(cls, name: str) -> str:
        _identify(name)
        return name

    @property
    def mass(self) -> float:
        """The particle's mass in GeV."""
        return _identify(self.particle)[0]

    @property
    def charge(self) -> float:
        """The magnitude of the particle's charge, in elementary charges."""
        return _identify(self.particle)[1]


def pdg_id(beam: Beam) -> int:
    """Return the beam particle's number in the Particle Data Group's scheme."""
    return _identify(beam.particle)[2]


@cache
def _identify(name: str) -> tuple[float, float, int]:
    """Return the mass in GeV, the magnitude of the charge, and the PDG number."""
    word = name.strip()
    if usual := USUAL_PARTICLES.get(_COMMON_NAMES.get(word.lower(), word)):
        return usual[0] / 1000, 1.0, usual[1]
    from particle import Particle, ParticleNotFound

    for spelling in (_COMMON_NAMES.get(word.lower(), word), word.lower(), word.capitalize()):
        try:
            with _loading:
                found = Particle.from_name(spelling)
        except (ParticleNotFound, ValueError):
            continue
        if not found.charge or not found.mass:
            raise ValueError(f"'{name}' has no charge, and leaves no track")
        return found.mass / 1000, abs(float(found.charge)), int(found.pdgid)
    raise ValueError(f"unknown particle '{name}'; try e-, mu+, pi+, p, {', '.join(_COMMON_NAMES)}")
