"""The position shift from energy-loss fluctuations alone (the paper's section 5)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.simulation.checks import require, whole_number
from hepposition.simulation.deposition.collisions import CollisionSpectrum
from hepposition.simulation.deposition.energy_loss import straggling
from hepposition.simulation.tables import spectrum_for
from hepposition.simulation.transport import drift
from hepposition.simulation.transport.field import thickness_of

# The term is of the energy loss alone, so the sensor is taken as new and depleted at any bias.
_WHOLE_THICKNESS = {
    "model": "drift",
    "field": "linear",
    "doping": 0.0,
    "bias": 1.0,
    "fluence": 0.0,
    "integration_time": None,
}


@dataclass(frozen=True, eq=False)
class EnergyLossTerm:
    """Simulated tracks' energy loss, and the shift that its mean depth ⟨z⟩ causes.

    Attributes
    ----------
    loss
        Each track's total loss in eV.
    shift_sin
        ⟨z⟩ sin θ in µm, the paper's form.
    shift_tan
        ⟨z⟩ tan θ in µm, the shift in the sensor's plane.
    """

    loss: Array
    shift_sin: Array
    shift_tan: Array


def energy_loss_term(
    setup: Setup,
    events: int,
    *,
    seed: int = 0,
    spectrum: CollisionSpectrum | None = None,
    plane: int = 0,
) -> EnergyLossTerm:
    """Return each track's energy loss and its shift along x, with all energy left on the track.

    `hepposition.energy_loss_term` describes the parameters. Here the collision spectrum is an
    argument, since this package opens no file.

    Examples
    --------
    >>> from hepposition.detector import Setup
    >>> term = energy_loss_term(Setup.load("pixel").replace({"beam.angle": 60}), 100, seed=1)
    >>> bool(np.allclose(term.shift_tan, 2 * term.shift_sin))
    True
    """
    require(setup, plane, "sensor.thickness")
    whole_number(events, "number of events", 62)
    sensor = setup.sensor_of(plane).model_copy(update=_WHOLE_THICKNESS)
    slopes = incidence(setup, plane)
    slices = drift.slice_count(sensor, slopes)
    path = thickness_of(sensor) * math.hypot(1, *slopes)
    losses = straggling(spectrum_for(setup, spectrum), path / slices)
    generator = np.random.default_rng(whole_number(seed, "seed", 64))
    total, moment = np.zeros(events), np.zeros(events)
    for z in drift.slice_centres(sensor, slices):
        loss = losses.sample(events, generator)
        total += loss
        moment += z * loss
    shift = slopes[0] * np.divide(moment, total, out=np.zeros(events), where=total > 0)
    return EnergyLossTerm(total, shift / math.hypot(1, slopes[0]), shift)
