"""Digitisation: cross-talk, noise, gain, threshold, faulty pixels and the ADC, in this order."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.detector import Readout, Setup
from hepposition.detector.readout import couplings
from hepposition.detector.setup import sensitive
from hepposition.findings import Finding, record
from hepposition.simulation.checks import require
from hepposition.simulation.draws import (
    NOISE,
    NOISE_HITS,
    Key,
    Record,
    branch,
    inlined,
    normal,
    poisson,
    step,
    uniform,
)
from hepposition.simulation.findings import THRESHOLD_IN_NOISE
from hepposition.simulation.pixels import FULL, Pixels, address, merge, put, slot_of, slots_for
from hepposition.simulation.transport.drift import rows_are_separate

CHIP = np.dtype(
    [
        ("pixels", "i8", 2),
        ("noise", "f8"),
        ("threshold", "f8"),
        ("gain", "f8"),
        ("quiet_charge", "f8"),  # with less charge and noise than these, no pixel can fire
        ("quiet_bits", "u8"),
        ("coupled", "?"),
        ("crosstalk", "f8", (2, 2)),  # along x and y; after an even and after an odd pixel
        ("uneven", "?"),
        ("pattern", "u8"),
        ("gain_spread", "f8"),
        ("threshold_spread", "f8"),
        ("dead", "f8"),
        ("noise_hits", "f8"),  # mean number drawn in an event
        ("codes", "i8", 2),  # its range in the table of codes
    ],
    align=True,
)
CODE = np.dtype([("edge", "f8"), ("value", "f8")])
# Standard deviations at which the spreads of gain and threshold are clipped.
_CUT = 4.0
# Below a threshold of so many standard deviations of the noise, its window shows in the hits.
_LOWEST_THRESHOLD = 2.0
# Pixels that cannot fire are skipped. The noise is allowed this fraction of the lowest threshold,
# and at most so many standard deviations; the charge has the rest. They change the speed alone.
_QUIET_NOISE_FRACTION, _QUIET_SIGMAS = 0.75, 3.0


def _codes(readout: Readout) -> list[tuple[float, float]]:
    if readout.binary:
        return [(0.0, 1.0)]
    edges = readout.adc_edges
    centres = [(low + high) / 2 for low, high in zip(edges, edges[1:] + edges[-1:], strict=True)]
    return list(zip(edges, readout.adc_values or centres, strict=True))


def _quiet(readout: Readout) -> tuple[float, int]:
    """Return a charge, and random bits of the noise, that together stay below every threshold."""
    threshold = max((readout.threshold or 0.0) - _CUT * readout.threshold_spread, 0.0)
    lowest = threshold / (readout.gain * (1 + _CUT * readout.gain_spread))
    sigmas = _QUIET_SIGMAS
    if readout.noise:
        sigmas = min(_QUIET_NOISE_FRACTION * lowest / readout.noise, sigmas)
    # Both are a little lower than they could be, to be safe from rounding.
    charge = 0.999 * lowest - sigmas * (readout.noise or 0.0)
    return charge, int(scipy.special.ndtr(sigmas - 0.01) * 2**64)


def _check_threshold(setup: Setup) -> list[Finding]:
    """Return a finding for the first plane whose threshold lies within the noise."""
    for plane in sorted(sensitive(setup)):
        readout = setup.readout_of(plane)
        threshold, noise = readout.threshold or 0.0, readout.gain * (readout.noise or 0.0)
        lowest = _LOWEST_THRESHOLD * noise
        if setup.sensor_of(plane).model == "drift" and threshold < lowest:
            text = (
                f"readout.threshold = {threshold:g} is below {_LOWEST_THRESHOLD:g} σ of the noise "
                f"(gain × noise = {noise:g}). Noise is simulated only in a window that follows the "
                "track, so its hits carry the true position, and the resolution comes out too "
                f"good. Trust thresholds from {lowest:g} on."
            )
            figures = {"threshold": threshold, "noise": noise, "lowest_threshold": lowest}
            return [THRESHOLD_IN_NOISE(text, plane=plane, **figures)]
    return []


def chip_tables(setup: Setup) -> tuple[Array, Array]:
    """Return a `CHIP` for each plane, with no pixel if it is passive, and all ADC `CODE`s."""
    chips = np.zeros(len(setup.planes), CHIP)
    codes: list[tuple[float, float]] = []
    for plane in sorted(sensitive(setup)):
        chip = chips[plane]
        require(setup, plane, "readout.noise", "readout.threshold")
        sensor, readout = setup.sensor_of(plane), setup.readout_of(plane)
        chip["pixels"], chip["dead"] = sensor.shape, readout.dead_pixels
        for name in ("noise", "threshold", "gain", "pattern", "gain_spread", "threshold_spread"):
            chip[name] = getattr(readout, name)
        chip["crosstalk"] = couplings(readout)
        if rows_are_separate(sensor):
            chip["crosstalk"][1] = 0
        chip["coupled"] = chip["crosstalk"].any()
        chip["uneven"] = any((readout.gain_spread, readout.threshold_spread, readout.dead_pixels))
        chip["noise_hits"] = -math.log1p(-readout.noise_hits) * math.prod(sensor.shape)
        chip["quiet_charge"], chip["quiet_bits"] = _quiet(readout)
        own = _codes(readout)
        chip["codes"] = len(codes), len(codes) + len(own)
        codes += own
    record(*_check_threshold(setup))
    return chips, np.array(codes, CODE)


@step
def _crosstalk(chip: Record, signals: Pixels, start: int, table: Array, coupled: Array) -> None:
    """Write to `coupled` the charges of the signals from `start` on, after cross-talk."""
    for index in range(len(coupled)):
        coupled[index] = signals.charge[np.uint64(start + index)]
    for index in range(len(coupled)):
        at = np.uint64(start + index)
        col, row, charge = signals.col[at], signals.row[at], signals.charge[at]
        if charge == 0:
            continue
        for axis in range(2):
            here = row if axis else col
            for there in range(here - 1, here + 2, 2):
                share = charge * chip.crosstalk[axis, min(here, there) & 1]
                if share != 0 and 0 <= there < chip.pixels[axis]:
                    coupled[index] -= share
                    slot = slot_of(signals, table, col if axis else there, there if axis else row)
                    if table[slot] >= 0:
                        coupled[np.uint64(table[slot] - start)] += share


@inlined
def _clipped(bits: Key) -> Any:
    return min(max(normal(bits), -_CUT), _CUT)


@inlined
def _pixel(chip: Record, plane: int, col: int, row: int) -> tuple[float, float]:
    """Return a pixel's gain and threshold, the same in every run. A dead pixel has gain 0."""
    if not chip.uneven:
        return chip.gain, chip.threshold
    key, first = branch(~chip.pattern, plane), 3 * address(col, row)
    if uniform(branch(key, first)) < chip.dead:
        return 0.0, 0.0
    gain = chip.gain * max(1 + chip.gain_spread * _clipped(branch(key, first + 1)), 0.0)
    return gain, max(chip.threshold + chip.threshold_spread * _clipped(branch(key, first + 2)), 0.0)


@step
def _add_noise_hits(
    chip: Record, plane: int, key: Key, slots: Array, hits: Pixels, start: int, end: int
) -> int:
    """Fire pixels anywhere, with a charge from the noise's tail: Q² = T² − 2σ² ln u."""
    count = poisson(branch(key, 0), chip.noise_hits)
    if count == 0:
        return end
    if end + count > len(hits.charge) or 4 * (end - start + count) > len(slots):
        return FULL
    for index in range(count):
        hit = branch(key, 1 + index)
        col = int(uniform(branch(hit, 0)) * chip.pixels[0])
        row = int(uniform(branch(hit, 1)) * chip.pixels[1])
        gain, threshold = _pixel(chip, plane, col, row)
        if gain > 0:
            excess = -2 * (gain * chip.noise) ** 2 * math.log(uniform(branch(hit, 2)))
            put(hits, end, plane, col, row, math.sqrt(threshold**2 + excess))
            end += 1
    return merge(hits, start, end, slots[: slots_for(end - start)], False)


@inlined
def _encode(codes: Array, charge: float) -> Any:
    """Return the value of the last ADC code whose edge the charge reaches, or of the first."""
    low, high = 0, len(codes)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if charge >= codes[middle].edge else (low, middle)
    return codes[low].value


@inlined
def read_out(
    chip: Record,
    codes: Array,
    plane: int,
    event: Key,
    signals: Pixels,
    start: int,
    stop: int,
    repeats: bool,
    slots: Array,
    hits: Pixels,
    end: int,
) -> tuple[int, int]:
    """Append the hits of one plane's signals, which are merged if a pixel may repeat.

    Returns the new ends of signals and hits. Noise is keyed on the pixel, so it does not depend
    on which others are read out.
    """
    if end + stop - start > len(hits.charge) or 4 * (stop - start) > len(slots):
        return stop, FULL
    first, noise = end, branch(event, NOISE + plane)
    charges = signals.charge[start:]
    if repeats or chip.coupled:
        table = slots[: slots_for(stop - start)]
        stop = merge(signals, start, stop, table, True)
        if chip.coupled:
            # Hits are written no faster than these charges are read, so they can share the room.
            charges = hits.charge[end : end + stop - start]
            _crosstalk(chip, signals, start, table, charges)
    # Neither loop branches on chance, which would cost more than all the arithmetic.
    quiet_charge, quiet_bits, loud = chip.quiet_charge, chip.quiet_bits, np.uint64(0)
    for index in range(stop - start):
        at = np.uint64(start + index)
        bits = branch(noise, address(signals.col[at], signals.row[at]))
        slots[loud] = index
        loud += np.uint64((charges[index] >= quiet_charge) | (bits >= quiet_bits))
    for index in slots[:loud]:
        at = np.uint64(start + index)
        col, row = signals.col[at], signals.row[at]
        gain, threshold = _pixel(chip, plane, col, row)
        drawn = chip.noise * normal(branch(noise, address(col, row)))
        charge = gain * (charges[np.uint64(index)] + drawn)
        put(hits, end, plane, col, row, charge)
        end += int(charge > threshold)
    if chip.noise_hits > 0:
        key = branch(event, NOISE_HITS + plane)
        end = _add_noise_hits(chip, plane, key, slots, hits, first, end)
    if chip.codes[1] > chip.codes[0]:
        for index in range(first, end):
            hits.charge[index] = _encode(codes[chip.codes[0] : chip.codes[1]], hits.charge[index])
    return stop, end
