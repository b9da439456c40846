"""The conditions of a run in words, as far as its set-up knows them."""

from __future__ import annotations

import math
from collections.abc import Collection

from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.plotting.text import plain

SIMULATED = "Simulated"
# A smaller angle, in degrees, is within what an alignment finds for a plane that stands square.
_SQUARE = 0.5
_PARTICLES = {"e-": "$e^-$", "e+": "$e^+$", "pi-": r"$\pi^-$", "pi+": r"$\pi^+$"}
_PARTICLES |= {"mu-": r"$\mu^-$", "mu+": r"$\mu^+$"}


def conditions(
    setup: Setup, plane: int, simulated: bool | None, fitted: Collection[str] = ()
) -> tuple[str, ...]:
    """Return one plane's conditions as short terms. Those of the `fitted` keys are left out.

    A default is not known to hold for measured data, and is left out there.

    >>> conditions(Setup.load("pixel"), 0, simulated=False)
    ('pixel', 'pitch 25 × 100 µm', '150 µm thick', '5 GeV', 'threshold 660 e')
    """
    sensor, readout, beam = setup.sensor_of(plane), setup.readout_of(plane), setup.beam
    terms = {
        ("pitch_x", "pitch_y"): _pitch(setup, plane),
        ("thickness",): sensor.thickness and f"{sensor.thickness:.4g} µm thick",
        ("angle", "angle_y", "tilt_x", "tilt_y"): _angles(setup, plane, simulated),
        ("momentum",): beam.momentum and f"{beam.momentum:.4g} GeV{_particle(setup, simulated)}",
        # With a gain, or in the toy model, a threshold is not in electrons.
        ("threshold",): readout.threshold
        and f"threshold {readout.threshold:.4g}"
        + " e" * (readout.gain == 1 and sensor.model != "toy"),
        ("fluence",): sensor.fluence and _fluence(sensor.fluence),
        ("bias",): sensor.fluence and sensor.bias and f"{sensor.bias:.4g} V",
    }
    names = {key.rpartition(".")[2] for key in fitted}
    known = [term for keys, term in terms.items() if term and names.isdisjoint(keys)]
    return (*[SIMULATED] * bool(simulated), plain(setup.name, 40), *known)


def shared(*runs: tuple[str, ...]) -> tuple[str, ...]:
    """Return the conditions that all these runs have. A simulated one is never left unsaid."""
    common = tuple(term for term in runs[0] if all(term in run for run in runs))
    partly = "Partly simulated"
    hidden = {SIMULATED, partly}.intersection(term for run in runs for term in run) - {*common}
    return (*[partly] * bool(hidden), *common)


def _pitch(setup: Setup, plane: int) -> str:
    sensor = setup.sensor_of(plane)
    if sensor.separate_rows or 1 in sensor.shape:
        return f"strip pitch {sensor.pitch[sensor.columns == 1]:g} µm"
    return f"pitch {sensor.pitch_x:g} × {sensor.pitch_y:g} µm"


def _angles(setup: Setup, plane: int, simulated: bool | None) -> str:
    x, y = (abs(math.degrees(math.atan(slope))) for slope in incidence(setup, plane))
    if y >= _SQUARE:
        return f"angle {f'{x:.3g}° in $x$, ' * (x >= _SQUARE)}{y:.3g}° in $y$"
    return f"angle {x:.3g}°" if x >= _SQUARE else "normal incidence" * bool(simulated)


def _particle(setup: Setup, simulated: bool | None) -> str:
    name = setup.beam.particle
    is_default = name == type(setup.beam).model_fields["particle"].default
    return "" if is_default and not simulated else f" {_PARTICLES.get(name, plain(name, 20))}"


def _fluence(fluence: float) -> str:
    digits, power = f"{fluence:.2e}".split("e")
    return rf"${float(digits):g}\times10^{{{int(power)}}}\ \mathrm{{n_{{eq}}/cm^2}}$"
