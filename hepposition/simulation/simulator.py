"""The simulator of a set-up, and the digitisation of noise-free charges."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat, pack
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.events import HIT_TYPES, TRUTH_TYPES, Events
from hepposition.findings import warns
from hepposition.simulation import loop, tables
from hepposition.simulation.beam.tracks import CROSSING
from hepposition.simulation.checks import whole_number
from hepposition.simulation.deposition.collisions import CollisionSpectrum
from hepposition.simulation.deposition.delta_rays import RAY
from hepposition.simulation.pixels import Pixels
from hepposition.simulation.readout.chip import chip_tables
from hepposition.simulation.transport.clouds import CLOUDS, LANES
from hepposition.simulation.transport.induced import BORDER
from hepposition.simulation.transport.sharing import EDGE

# Initial size of each working buffer. They double until the largest event fits.
_ROOM = 4096


class Simulator:
    """Simulates a set-up. It can be shared between threads, and pickled.

    Parameters
    ----------
    setup
        Sensors, read-out, beam and planes.
    spectrum
        Collisions in silicon. By default `collision_spectrum(setup.beam)`.

    Examples
    --------
    >>> simulator = Simulator(Setup.load("pixel"))
    >>> events = simulator.run(0, 1000, seed=1)
    >>> simulator.run(990, 1000, seed=1).hits.tolist() == events.hits[990:].tolist()
    True
    """

    @warns
    def __init__(self, setup: Setup, *, spectrum: CollisionSpectrum | None = None) -> None:
        self.setup = setup
        self._tables = tables.build(setup, spectrum)

    def __repr__(self) -> str:
        return f"<Simulator of {self.setup.name}>"

    def run(self, start: int, stop: int, seed: int, *, signals: bool = False) -> Events:
        """Simulate a range of events, on one thread that releases the GIL.

        An event depends on the seed and its number alone, not on the range that it is made in.

        Parameters
        ----------
        start, stop
            The number of the first event, and that after the last.
        seed
            A whole number from 0 to 2⁶⁴ − 1.
        signals
            Also keep the noise-free charges, for `digitise`.

        Returns
        -------
        Events
            Hits with charges in electrons, and true positions in local µm.
        """
        key, first = whole_number(seed, "seed", 64), int(whole_number(start, "first event", 62))
        events = int(whole_number(stop - start, "number of events", 62))
        crossings = math.ceil(events * self.setup.beam.tracks) * len(self.setup.planes)
        hits = _Output(HIT_TYPES, events, 4 * crossings)
        truth = _Output(TRUTH_TYPES, events, crossings)
        kept = _Output(HIT_TYPES, events * signals, 20 * crossings * signals)
        done, room = 0, _ROOM
        while True:
            scratch = loop.SimulationBuffers(
                np.empty(room, CROSSING),
                np.full(room // 128, LANES, CLOUDS),
                np.empty(1, RAY),
                np.empty(room // 16, EDGE),
                np.empty(room // 16, BORDER),
                np.empty(room, np.int64),
            )
            offsets = hits.offsets, truth.offsets, kept.offsets
            buffers = (
                Pixels(*hits.columns),
                loop.TruthColumns(*truth.columns),
                Pixels(*kept.columns),
            )
            done = loop.simulate_events(
                self._tables, key, first, done, bool(signals), scratch, offsets, *buffers
            )
            if done == events:
                noise_free = self._signals(kept) if signals else None
                return Events(hits.array(), truth.array(), noise_free, own_simulation=True)
            room *= 2
            for output in (hits, truth, kept):
                output.make_room(done, room)

    def _signals(self, kept: _Output) -> ak.Array:
        """Return the kept signals. Where charge is induced, `read_out` marks the pixels near it."""
        if not self._tables.sensors["induces"].any():
            return kept.array()
        plane = kept.columns[0][: kept.offsets[-1]]
        read_out = plane >= 0
        np.invert(plane, out=plane, where=~read_out)
        return kept.array(read_out=read_out)


@warns
def digitise(signals: ak.Array, setup: Setup, *, seed: int, start: int = 0) -> ak.Array:
    """Digitise noise-free charges: apply the set-up's cross-talk, noise, threshold and ADC.

    With the seed and the read-out of the run that made `signals`, this gives that run's hits.
    With another threshold, each pixel still has the same noise.

    Parameters
    ----------
    signals
        `Events.signals` of `simulate(..., signals=True)`. If they have the field `read_out`, only
        the pixels that it marks are read out, as in the run.
    setup
        The simulated planes and sensors, with the `[readout]` to apply.
    seed
        The seed of the noise.
    start
        The number of the first event.

    Returns
    -------
    awkward.Array
        Hits as `events * var * {plane, col, row, charge}`. The charge is in electrons times
        `readout.gain`, or the ADC's value.

    Examples
    --------
    >>> setup = Setup.load("pixel")
    >>> events = Simulator(setup).run(0, 1000, seed=1, signals=True)
    >>> hits = digitise(events.signals, setup.replace({"readout.threshold": 1100}), seed=1)
    >>> hits.tolist() == events.hits[events.hits.charge > 1100].tolist()
    True
    """
    if signals is None:
        raise InputError("These events have no noise-free charges. Simulate with signals=True.")
    key, first = whole_number(seed, "seed", 64), int(whole_number(start, "first event", 62))
    chips, codes = chip_tables(setup)
    flat = Flat(signals[signals.read_out] if "read_out" in signals.fields else signals)
    _check_inside(flat, chips["pixels"], setup.name)
    pixels = Pixels(*(flat.typed(name, dtype) for name, dtype in HIT_TYPES.items()))
    largest = int(np.diff(flat.offsets).max(initial=0))
    own = Pixels(*_Output(HIT_TYPES, 0, largest).columns)
    hits, done, room = _Output(HIT_TYPES, len(signals), len(flat)), 0, _ROOM
    while True:
        buffers = own, np.empty(room, np.int64), hits.offsets, Pixels(*hits.columns)
        done = loop.digitise_events(chips, codes, key, first, done, flat.offsets, pixels, *buffers)
        if done == len(signals):
            return hits.array()
        room *= 2
        hits.make_room(done, room)


def _check_inside(signals: Flat, shapes: Array, name: str) -> None:
    plane = signals["plane"]
    inside = (plane >= 0) & (plane < len(shapes))
    for field, sizes in zip(("col", "row"), shapes.T, strict=True):
        inside &= (signals[field] >= 0) & (signals[field] < sizes.take(plane, mode="clip"))
    if not inside.all():
        raise InputError(
            f"{name}: {np.count_nonzero(~inside)} signals lie outside this set-up's sensors. "
            "Digitise with the planes and sensors that were simulated."
        )


class _Output:
    """Offsets and growing columns of `events * var * record`."""

    def __init__(self, types: Mapping[str, Any], events: int, expected: int) -> None:
        self.names = list(types)
        self.offsets = np.zeros(events + 1, np.int64)
        self.columns = [np.empty(expected + _ROOM, dtype) for dtype in types.values()]

    def make_room(self, done: int, room: int) -> None:
        """Make room for all events at the rate of the first `done`, and for `room` items more."""
        events = len(self.offsets) - 1
        used = int(self.offsets[min(done, events)])
        size = int(1.1 * used * events / max(done, 100)) + used // 10
        size = max(size, used) + room
        if size > len(self.columns[0]):
            for index, column in enumerate(self.columns):
                self.columns[index] = np.empty(size, column.dtype)
                self.columns[index][:used] = column[:used]

    def array(self, **more: Array) -> ak.Array:
        """Return the finished array, with `more` fields."""
        columns = (column[: self.offsets[-1]] for column in self.columns)
        return pack(self.offsets, dict(zip(self.names, columns, strict=True)) | more)
