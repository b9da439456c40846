"""The simulation in chunks, with the files that its set-up names."""

from __future__ import annotations

import math
import os
from functools import partial

from hepposition import simulation
from hepposition.chain.executor import Executor
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.detector.plausibility import warn_of_odd_units
from hepposition.errors import InputError
from hepposition.events import Events, concatenate
from hepposition.io.formats.bichsel import read_bichsel
from hepposition.simulation import CollisionSpectrum, EnergyLossTerm, Simulator

_CHUNK_EVENTS = 100_000
_CHUNK_HITS = 1_000_000


def read_spectrum(file: str | os.PathLike[str]) -> CollisionSpectrum:
    """A collision spectrum from a table in Bichsel's format."""
    return CollisionSpectrum(*read_bichsel(file))


def _table_of(setup: Setup) -> CollisionSpectrum | None:
    return None if setup.beam.spectrum is None else read_spectrum(setup.beam.spectrum)


def simulator_for(setup: Setup) -> Simulator:
    """A simulator with the collision spectrum that the set-up names, or with our own."""
    return Simulator(setup, spectrum=_table_of(setup))


def energy_loss_term(setup: Setup, events: int, *, seed: int = 0, plane: int = 0) -> EnergyLossTerm:
    """Section 5 of the paper: each simulated track's energy loss, and the shift along x it causes.

    The result has `loss` in eV, and in µm the mean depth of the loss times sin θ (`shift_sin`, the
    paper's form) and times tan θ (`shift_tan`, in the sensor's plane).
    """
    return simulation.energy_loss_term(
        setup, events, seed=seed, spectrum=_table_of(setup), plane=plane
    )


def ranges(setup: Setup, events: int, seed: int) -> list[tuple[int, int]]:
    """Event numbers in chunks that bound the memory."""
    warn_of_odd_units(setup)
    if events < 1 or not 0 <= seed < 2**64:
        raise InputError(f"Give at least one event and a seed from 0 up, not {events} and {seed}.")
    hits = 0.0
    for plane in range(len(setup.planes)):
        sensor = setup.sensor_of(plane)
        length = math.hypot(*incidence(setup, plane)) * (sensor.thickness or 0)
        hits += setup.beam.tracks * (2 + length / min(sensor.pitch))
    step = max(1, min(_CHUNK_EVENTS, int(_CHUNK_HITS / hits)))
    return [(start, min(start + step, events)) for start in range(0, events, step)]


def run_range(simulator: Simulator, seed: int, signals: bool, numbers: tuple[int, int]) -> Events:
    return simulator.run(*numbers, seed, signals=signals)


def simulate(
    setup: Setup,
    events: int,
    *,
    seed: int = 0,
    signals: bool = False,
    executor: Executor | None = None,
) -> Events:
    """Simulate events in memory. The same seed gives the same events, however they are split.

    With `signals`, the noise-free charges are kept too, and `digitise` can apply other
    thresholds to the same events.

    Examples
    --------
    >>> simulate(Setup.load("3master"), 1000, seed=1)
    <Events: 1000 with hits, truth>
    """
    chunks = ranges(setup, events, seed)
    run = partial(run_range, simulator_for(setup), seed, signals)
    return concatenate((executor or Executor()).map(run, chunks, "simulate"), len(chunks))
