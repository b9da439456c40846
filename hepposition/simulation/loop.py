"""The event loops, into which all steps are compiled.

They write into given buffers. If an event does not fit they return its index, so that the caller
can enlarge the buffers and go on from there.
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import checksum, kernel
from hepposition.common.ragged import Array
from hepposition.simulation.beam.tracks import follow, track_count
from hepposition.simulation.deposition.delta_rays import launch, wander
from hepposition.simulation.draws import (
    CHARGE,
    STEP_OPTIONS,
    TRACKS,
    Key,
    Record,
    branch,
    inlined,
    lookup,
    poisson,
    uniform,
)
from hepposition.simulation.pixels import FULL, Pixels, merge, put, slots_for
from hepposition.simulation.readout.chip import read_out
from hepposition.simulation.tables import SimulationTables
from hepposition.simulation.transport.clouds import LANES, ionise, secant_of
from hepposition.simulation.transport.induced import add_far_pixels, induce
from hepposition.simulation.transport.sharing import collect

HITS, TRUTH, SIGNALS = range(3)

_STEPS = checksum(*Path(__file__).parent.rglob("*.py"))


class TruthColumns(NamedTuple):
    """The columns of `TRUTH_TYPES`."""

    plane: Array
    x: Array
    y: Array


class SimulationBuffers(NamedTuple):
    """Working buffers for one event."""

    crossings: Array
    clouds: Array
    ray: Array
    edges: Array
    borders: Array
    slots: Array


@inlined
def _cross(
    tables: SimulationTables,
    plane: int,
    crossing: Record,
    key: Key,
    scratch: SimulationBuffers,
    signals: Pixels,
    end: int,
    kept: int,
) -> tuple[int, int, bool]:
    """Append the charge of a track that arrives on a plane's pixels.

    Where the rest induces a signal, the clouds are kept for `_add_induced`. Returns the new end,
    the number of batches kept, and whether pixels may repeat.
    """
    sensor, ray = tables.sensors[plane], scratch.ray[0]
    batches, losses = (sensor.slices + LANES - 1) // LANES, tables.quantiles[sensor.losses]
    for batch in range(batches):
        own, slices = branch(key, 1 + batch), tables.slices[sensor.first_slices + batch]
        clouds, kept = scratch.clouds[np.uint64(kept)], kept + sensor.induces
        ionise(sensor, crossing, slices, losses, own, clouds)
        end = collect(sensor, plane, clouds, branch(own, LANES), scratch.edges, signals, end)
        if end == FULL or kept == len(scratch.clouds):
            return FULL, kept, False
    if sensor.delta_rate == 0:
        return end, kept, batches > 1

    key = branch(key, 0)
    rays = poisson(branch(key, 0), sensor.delta_rate * sensor.thickness * secant_of(crossing))
    for index in range(rays):
        own = branch(key, 1 + index)
        z = (uniform(branch(own, 0)) - 0.5) * sensor.thickness
        energy = lookup(tables.quantiles[sensor.delta_energies], branch(own, 1))
        launch(sensor, crossing, z, energy, branch(own, 2), ray)
        while ray.energy > 0:
            clouds, kept = scratch.clouds[np.uint64(kept)], kept + sensor.induces
            wander(sensor, tables.slices, tables.slowing, ray, clouds)
            end = collect(sensor, plane, clouds, ~ray.key, scratch.edges, signals, end)
            if end == FULL or kept == len(scratch.clouds):
                return FULL, kept, False
    return end, kept, batches + rays > 1


@inlined
def _add_induced(
    tables: SimulationTables,
    plane: int,
    kept: int,
    scratch: SimulationBuffers,
    signals: Pixels,
    start: int,
    end: int,
    repeats: bool,
    far: bool,
) -> tuple[int, int]:
    """Add the kept clouds' induced signal to a plane's pixels, each of which is then there once.

    With `far`, the pixels beyond those to read out follow them. Returns the ends of both.
    """
    sensor, clouds, slots = tables.sensors[plane], scratch.clouds[:kept], scratch.slots
    if repeats:
        if slots_for(end - start) > len(slots):
            return FULL, FULL
        end = merge(signals, start, end, slots[: slots_for(end - start)], True)
    last = add_far_pixels(sensor, plane, clouds, slots, signals, start, end) if far else end
    table, borders = tables.induced, scratch.borders
    if last == FULL or not induce(sensor, table, clouds, borders, signals, start, last):
        return FULL, FULL
    return end, last


@kernel(allocates=False, **STEP_OPTIONS)
def simulate_events(
    tables: SimulationTables,
    seed: Key,
    first: int,
    done: int,
    keep_signals: bool,
    scratch: SimulationBuffers,
    offsets: tuple[Array, Array, Array],
    hits: Pixels,
    truth: TruthColumns,
    signals: Pixels,
    steps: int = _STEPS,
) -> int:
    """Simulate the events `first + done` and on, and return how many are then done."""
    beam, stations, crossings = tables.beam, tables.stations, scratch.crossings
    planes, root = len(stations), branch(seed, 0)
    for index in range(done, len(offsets[HITS]) - 1):
        event = branch(root, first + index)
        hit_end, truth_end = offsets[HITS][index], offsets[TRUTH][index]
        signal_end = offsets[SIGNALS][index] if keep_signals else 0

        tracks = track_count(beam[0], branch(event, TRACKS))
        if tracks * planes > min(len(crossings), len(truth.x) - truth_end):
            return index
        for track in range(tracks):
            own = crossings[track * planes :]
            follow(beam[0], stations, branch(event, TRACKS + 1 + track), own)
            for station in stations:
                position = own[station.plane].position
                x, y = position[0], position[1]
                truth.plane[truth_end], truth.x[truth_end], truth.y[truth_end] = station.plane, x, y
                truth_end += abs(x) <= station.half_size[0] and abs(y) <= station.half_size[1]

        for plane in tables.sensitive:
            start = signal_end = signal_end if keep_signals else 0
            repeats, kept = tracks > 1, 0
            for track in range(tracks):
                number = track * planes + plane
                key = branch(event, CHARGE + number)
                signal_end, kept, more = _cross(
                    tables,
                    plane,
                    scratch.crossings[number],
                    key,
                    scratch,
                    signals,
                    signal_end,
                    kept,
                )
                if signal_end == FULL:
                    return index
                repeats |= more
            far_end = 0
            if kept:
                signal_end, far_end = _add_induced(
                    tables, plane, kept, scratch, signals, start, signal_end, repeats, keep_signals
                )
                if signal_end == FULL:
                    return index
                repeats = False
            chip, codes, slots = tables.chips[plane], tables.codes, scratch.slots
            signal_end, hit_end = read_out(
                chip, codes, plane, event, signals, start, signal_end, repeats, slots, hits, hit_end
            )
            if hit_end == FULL:
                return index
            signal_end = max(signal_end, far_end)

        offsets[HITS][index + 1], offsets[TRUTH][index + 1] = hit_end, truth_end
        if keep_signals:
            offsets[SIGNALS][index + 1] = signal_end
    return len(offsets[HITS]) - 1


@kernel(allocates=False, **STEP_OPTIONS)
def digitise_events(
    chips: Array,
    codes: Array,
    seed: Key,
    first: int,
    done: int,
    signal_offsets: Array,
    signals: Pixels,
    own: Pixels,
    slots: Array,
    offsets: Array,
    hits: Pixels,
    steps: int = _STEPS,
) -> int:
    """Read out the events `done` and on. `own` has room for any event's signals."""
    root = branch(seed, 0)
    for index in range(done, len(offsets) - 1):
        event, end = branch(root, first + index), offsets[index]
        for plane in range(len(chips)):
            if chips[plane].pixels[0] == 0:
                continue
            count = 0
            for at in range(signal_offsets[index], signal_offsets[index + 1]):
                if signals.plane[at] == plane:
                    put(own, count, plane, signals.col[at], signals.row[at], signals.charge[at])
                    count += 1
            _, end = read_out(
                chips[plane], codes, plane, event, own, 0, count, True, slots, hits, end
            )
            if end == FULL:
                return index
        offsets[index + 1] = end
    return len(offsets) - 1
