"""The simulation in chunks, with the files that its set-up names."""

from __future__ import annotations

import math
import os
from functools import partial
from typing import TYPE_CHECKING

from hepposition import simulation
from hepposition.chain.executor import Executor
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.detector.plausibility import check_units
from hepposition.errors import InputError
from hepposition.events import Events, concatenate
from hepposition.findings import record, warns
from hepposition.io.formats.bichsel import read_bichsel

if TYPE_CHECKING:
    from hepposition.simulation import CollisionSpectrum, EnergyLossTerm, Simulator

# A chunk has at most so many events, and about so many hits: some tens of MB for each worker.
_CHUNK_EVENTS = 100_000
_CHUNK_HITS = 1_000_000


def read_spectrum(file: str | os.PathLike[str]) -> CollisionSpectrum:
    """Read a collision spectrum from a table in Bichsel's format.

    Parameters
    ----------
    file
        After a line `START`, rows of an index, the energy in eV, and E² dΣ/dE in eV/cm.

    Returns
    -------
    CollisionSpectrum
        The table's two columns, in those units.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = pathlib.Path(folder, "rutherford.dat")
    ...     _ = table.write_text("START\\n1 10 2e5\\n2 100 2e5\\n3 1000 2e5\\n")
    ...     read_spectrum(table)
    <CollisionSpectrum: 10 to 1e+03 eV, mean free path 0.5051 µm>
    """
    return simulation.CollisionSpectrum(*read_bichsel(file))


def _table_of(setup: Setup) -> CollisionSpectrum | None:
    return None if setup.beam.spectrum is None else read_spectrum(setup.beam.spectrum)


def simulator_for(setup: Setup) -> Simulator:
    """Return a simulator with the collision spectrum that the set-up names, or with our own."""
    return simulation.Simulator(setup, spectrum=_table_of(setup))


@warns
def energy_loss_term(setup: Setup, events: int, *, seed: int = 0, plane: int = 0) -> EnergyLossTerm:
    """Simulate the position shift from energy-loss fluctuations alone (the paper's section 5).

    All energy stays on the track, and there is no drift, noise or threshold.

    Parameters
    ----------
    setup
        The beam, and the sensor's thickness and angle.
    events
        The number of tracks.
    seed
        A whole number from 0 to 2⁶⁴ − 1.
    plane
        The plane whose sensor and angle are taken.

    Returns
    -------
    EnergyLossTerm
        For each track its `loss` in eV, and in µm the mean depth of the loss times sin θ
        (`shift_sin`, the paper's form) and times tan θ (`shift_tan`, in the sensor's plane).

    Examples
    --------
    >>> term = energy_loss_term(Setup.load("pixel").replace({"beam.angle": 45}), 5000, seed=1)
    >>> round(float(term.shift_sin.std()))
    8
    """
    return simulation.energy_loss_term(
        setup, events, seed=seed, spectrum=_table_of(setup), plane=plane
    )


def ranges(setup: Setup, events: int, seed: int) -> list[tuple[int, int]]:
    """Return the ranges of event numbers of chunks that bound the memory."""
    record(*check_units(setup))
    if not (events >= 1 and float(events).is_integer() and 0 <= seed < 2**64):
        raise InputError(
            f"Give at least one event, as a whole number, and a seed from 0 up: not {events} and "
            f"{seed}."
        )
    events = int(events)
    hits_per_event = 0.0
    for plane in range(len(setup.planes)):
        sensor = setup.sensor_of(plane)
        length = math.hypot(*incidence(setup, plane)) * (sensor.thickness or 0)
        hits_per_event += setup.beam.tracks * (2 + length / min(sensor.pitch))
    step = max(1, min(_CHUNK_EVENTS, int(_CHUNK_HITS / hits_per_event)))
    return [(start, min(start + step, events)) for start in range(0, events, step)]


def run_range(simulator: Simulator, seed: int, signals: bool, numbers: tuple[int, int]) -> Events:
    """Simulate one chunk of `ranges`."""
    return simulator.run(*numbers, seed, signals=signals)


@warns
def simulate(
    setup: Setup,
    events: int,
    *,
    seed: int = 0,
    signals: bool = False,
    executor: Executor | None = None,
) -> Events:
    """Simulate events in memory. The same seed gives the same events, however they are split.

    Parameters
    ----------
    setup
        Sensors, read-out, beam and planes.
    events
        The number of events, empty ones included.
    seed
        A whole number from 0 to 2⁶⁴ − 1.
    signals
        Also keep the noise-free charges, so that `digitise` can apply other thresholds to the
        same events. In an irradiated sensor they can be negative, and reach far beyond the
        pixels that their field `read_out` marks.
    executor
        Where the chunks run. By default on all cores.

    Returns
    -------
    Events
        Hits with charges in electrons, and each track's true positions in local µm.

    Examples
    --------
    >>> simulate(Setup.load("3master"), 1000, seed=1)
    <Events: 1000 with hits, truth>
    """
    chunks = ranges(setup, events, seed)
    run = partial(run_range, simulator_for(setup), seed, signals)
    return concatenate((executor or Executor()).map(run, chunks, "simulate"), len(chunks))
