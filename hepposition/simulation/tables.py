"""Everything that the event loop looks up, computed once for a set-up."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Sensor, Setup
from hepposition.detector.geometry import incidence
from hepposition.detector.ignored import check_description
from hepposition.detector.material import scatterers
from hepposition.detector.pixel_edges import wide_lines
from hepposition.detector.setup import sensitive
from hepposition.detector.units import PAIR_ENERGY
from hepposition.errors import InputError
from hepposition.findings import record
from hepposition.simulation import limits
from hepposition.simulation.beam import tracks
from hepposition.simulation.checks import require
from hepposition.simulation.deposition.collisions import CollisionSpectrum, collision_spectrum
from hepposition.simulation.deposition.delta_rays import slowing_table
from hepposition.simulation.deposition.energy_loss import straggling
from hepposition.simulation.draws import quantile_table
from hepposition.simulation.readout.chip import chip_tables
from hepposition.simulation.silicon import ELECTRON_MASS
from hepposition.simulation.transport import drift
from hepposition.simulation.transport.checks import check_sensors, require_field
from hepposition.simulation.transport.clouds import CORE, REACH, SENSOR, SLICES
from hepposition.simulation.transport.field import field_region, thickness_of

# Pixels that a single cloud may cover. More comes from a wrong unit, and would take hours.
_LARGEST_CLOUD = 1e6


class SimulationTables(NamedTuple):
    """The tables of a set-up. `sensors` and `chips` have a record for each plane.

    `sensitive` lists the planes that are not passive.
    """

    beam: Array
    stations: Array
    sensitive: Array
    sensors: Array
    slices: Array
    induced: Array
    quantiles: Array
    slowing: Array
    chips: Array
    codes: Array


def spectrum_for(setup: Setup, spectrum: CollisionSpectrum | None) -> CollisionSpectrum:
    """Return the given spectrum, or else the package's own for the beam."""
    if spectrum is not None:
        return spectrum
    if setup.beam.spectrum is not None:
        raise InputError(
            f"{setup.name}: beam.spectrum names the file {setup.beam.spectrum}, which this "
            "function does not open. Pass its columns as spectrum=CollisionSpectrum(…), or call "
            "hepposition.simulate."
        )
    require(setup, 0, "beam.momentum")
    return collision_spectrum(setup.beam)


def build(setup: Setup, spectrum: CollisionSpectrum | None) -> SimulationTables:
    """Check a set-up, and compute its tables."""
    planes = sorted(sensitive(setup))
    for plane in planes:
        _check_plane(setup, plane, has_spectrum=spectrum is not None)
    record(*check_description(setup))
    if any(setup.sensor_of(plane).model == "drift" for plane in planes):
        spectrum = spectrum_for(setup, spectrum)
        record(*limits.check_beam(setup, spectrum))

    record(*check_sensors(setup))

    pools = _Pools()
    kinds = {plane: (setup.sensor_of(plane), incidence(setup, plane)) for plane in planes}
    records = {
        kind: _sensor_record(setup, *kind, spectrum, pools)
        for kind in dict.fromkeys(kinds.values())
    }
    sensors = np.zeros(len(setup.planes), SENSOR)
    for plane, kind in kinds.items():
        sensors[plane] = records[kind]
    return SimulationTables(
        tracks.beam_table(setup),
        tracks.station_table(setup),
        np.sort(sensitive(setup)),
        sensors,
        np.concatenate(pools.slices, dtype=SLICES),
        np.concatenate(pools.induced),
        np.stack(pools.quantiles),
        slowing_table().copy(),
        *chip_tables(setup),
    )


def _check_plane(setup: Setup, plane: int, *, has_spectrum: bool) -> None:
    sensor, keys = setup.sensor_of(plane), ["readout.noise", "readout.threshold"]
    drifts = sensor.model == "drift"
    if drifts:
        keys = ["sensor.thickness", "sensor.bias", *keys]
    scatters = len(setup.planes) > 1 and (any(layer.material for layer in scatterers(setup)))
    if (
        scatters
        or setup.beam.upstream_material
        or (drifts and (sensor.delta_rays or not has_spectrum))
    ):
        keys.append("beam.momentum")
    require(setup, plane, *keys)
    require_field(setup, plane)
    effects = sensor.delta_rays, sensor.magnetic_field, sensor.carrier_statistics
    damage = sensor.fluence, sensor.field != "linear", sensor.integration_time
    if not drifts and any((*incidence(setup, plane), *effects, *damage)):
        raise InputError(
            f"{setup.name}: the toy model has no depth, so no angle, δ-electrons, magnetic field, "
            "carrier statistics, fluence, field or integration time. Unset them, or take "
            'sensor.model = "drift".'
        )


@dataclass
class _Pools:
    """The tables of all sensors, into which their records point."""

    slices: list[Array] = field(default_factory=list)
    quantiles: list[Array] = field(default_factory=list)
    induced: list[Array] = field(default_factory=lambda: [np.zeros(0, np.float32)])


def _add_transport(
    name: str, sensor: Sensor, slopes: tuple[float, float], entry: Array, pools: _Pools
) -> None:
    """Fill in a `SENSOR`'s slices, clouds and window, and append their tables to the pools."""
    count, (first, last) = drift.slice_count(sensor, slopes), field_region(sensor)
    entry["slices"], entry["first_slices"] = count, sum(map(len, pools.slices))
    entry["bottom"], entry["height"] = thickness_of(sensor) / 2 - last, (last - first) / count
    clouds, signals = drift.clouds_of(sensor, slopes, count)
    clouds["layer"] = clouds["layer"] + sum(map(len, pools.induced))
    pools.slices.append(drift.slice_table(clouds))

    toy, widest = sensor.model == "toy", float(pools.slices[-1]["sigma"].max())
    entry["core"], entry["cloud_width"] = (0, 0) if toy else (1, sensor.cloud_width)
    shared = np.array([True, not drift.rows_are_separate(sensor)])
    entry["blur"] = np.where(shared, entry["per_um"], 1e-15)
    ring = np.ceil((REACH if toy else REACH - CORE) * widest / np.array(sensor.pitch))
    covered = 1 + (2 * REACH * widest + sensor.cloud_width) * entry["blur"]
    if signals is not None:
        if entry["wide"].any():
            raise InputError(
                f"{name}: the signal that trapped or slow carriers induce is simulated only for "
                "pixels of one size. Unset sensor.wide_columns and sensor.wide_rows."
            )
        pools.induced.append(signals.factors().ravel())
        entry["induces"], entry["table_scale"] = True, signals.scale
        ring = np.maximum(ring, signals.ring(sensor.pitch))
        entry["reach"] = np.maximum(signals.reach() / sensor.pitch, ring + 1) * shared
        covered = np.maximum(covered, 2 * entry["reach"])
    entry["ring"] = ring * shared
    if np.prod(np.minimum(covered, sensor.shape)) > _LARGEST_CLOUD:
        raise InputError(
            f"{name}: a charge cloud covers over a million pixels. Check sensor.pitch_x, "
            "sensor.pitch_y and sensor.cloud_width, which are in µm, and sensor.bias."
        )


def _sensor_record(
    setup: Setup,
    sensor: Sensor,
    slopes: tuple[float, float],
    spectrum: CollisionSpectrum | None,
    pools: _Pools,
) -> Array:
    """Return a sensor's `SENSOR` record, and append the tables that it points to to the pools."""
    entry, quantiles, secant = np.zeros((), SENSOR), pools.quantiles, math.hypot(1, *slopes)
    entry["pixels"], entry["per_um"] = sensor.shape, 1 / np.array(sensor.pitch)
    entry["half_size"] = entry["pixels"] / 2
    for axis, pitch in enumerate(sensor.pitch):
        index, extra = wide_lines(sensor, axis)
        entry["wide"][axis], entry["wide_index"][axis, : len(index)] = len(index), index
        entry["wide_extra"][axis, : len(index)] = extra / pitch
        entry["half_size"][axis] += extra.sum() / pitch / 2
    entry["thickness"], entry["secant"] = thickness_of(sensor), secant
    entry["carrier_statistics"], entry["losses"] = sensor.carrier_statistics, len(quantiles)
    _add_transport(setup.name, sensor, slopes, entry, pools)
    if sensor.model == "toy" or spectrum is None:
        quantiles.append(quantile_table(np.ones_like))
        return entry

    cut = sensor.delta_cut * 1e9 if sensor.delta_rays else math.inf
    quantiles.append(_charge_table(spectrum.below(cut), float(entry["height"]) * secant))
    if (rate := float(spectrum.rate_above(cut))) > 0:
        momentum = setup.beam.momentum or 0.0
        entry["recoil"] = (math.hypot(momentum, setup.beam.mass) + ELECTRON_MASS / 1e9) / momentum
        entry["delta_rate"], entry["delta_energies"] = rate, len(quantiles)
        rates, energy = spectrum.rate_above(spectrum.energy), spectrum.energy
        quantiles.append(quantile_table(lambda share: np.interp(-share * rate, -rates, energy)))
    return entry


@lru_cache(maxsize=64)
def _charge_table(spectrum: CollisionSpectrum, path: float) -> Array:
    """Return the quantile table of the electrons freed along `path` µm."""
    return quantile_table(straggling(spectrum, path).isf) / np.float32(PAIR_ENERGY)
