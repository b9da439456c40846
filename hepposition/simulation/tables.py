"""Everything that the event loop looks up, computed once for a set-up."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Sensor, Setup
from hepposition.detector.geometry import incidence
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
from hepposition.simulation.silicon import ELECTRON_MASS, PAIR_ENERGY
from hepposition.simulation.transport import drift
from hepposition.simulation.transport.clouds import CORE, REACH, SENSOR, SLICES

# Pixels that a single cloud may cover. More comes from a wrong unit, and would take hours.
_LARGEST_CLOUD = 1e6


class Tables(NamedTuple):
    """The tables of a set-up. `sensors` and `chips` have a record for each plane."""

    beam: Array
    stations: Array
    sensors: Array
    slices: Array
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


def build(setup: Setup, spectrum: CollisionSpectrum | None) -> Tables:
    """Check a set-up, and compute its tables."""
    planes = range(len(setup.planes))
    for plane in planes:
        _check_plane(setup, plane, has_spectrum=spectrum is not None)
    record(*limits.check_upstream_material(setup))
    if any(setup.sensor_of(plane).model == "drift" for plane in planes):
        spectrum = spectrum_for(setup, spectrum)
        record(*limits.check_beam(setup, spectrum))

    slices: list[Array] = []
    quantiles: list[Array] = []
    kinds = [(setup.sensor_of(plane), incidence(setup, plane)) for plane in planes]
    records = {
        kind: _sensor_record(setup, *kind, spectrum, slices, quantiles)
        for kind in dict.fromkeys(kinds)
    }
    return Tables(
        tracks.beam_table(setup),
        tracks.station_table(setup),
        np.array([records[kind] for kind in kinds], SENSOR),
        np.concatenate(slices, dtype=SLICES),
        np.stack(quantiles),
        slowing_table().copy(),
        *chip_tables(setup),
    )


def _check_plane(setup: Setup, plane: int, *, has_spectrum: bool) -> None:
    sensor, keys = setup.sensor_of(plane), ["readout.noise", "readout.threshold"]
    drifts = sensor.model == "drift"
    if drifts:
        keys = ["sensor.thickness", "sensor.bias", *keys]
    scatters = len(setup.planes) > 1 and (setup.telescope.air or tracks.material_in(setup, plane))
    if (
        scatters
        or setup.beam.upstream_material
        or (drifts and (sensor.delta_rays or not has_spectrum))
    ):
        keys.append("beam.momentum")
    require(setup, plane, *keys)
    drift.check_depleted(setup, plane)
    effects = sensor.delta_rays, sensor.magnetic_field, sensor.carrier_statistics
    if not drifts and any((*incidence(setup, plane), *effects)):
        raise InputError(
            f"{setup.name}: the toy model has no depth, so no angle, δ-electrons, magnetic field "
            'or carrier statistics. Unset them, or take sensor.model = "drift".'
        )


def _sensor_record(
    setup: Setup,
    sensor: Sensor,
    slopes: tuple[float, float],
    spectrum: CollisionSpectrum | None,
    slices: list[Array],
    quantiles: list[Array],
) -> Array:
    """Return a sensor's `SENSOR` record, and append the tables it points to to the two lists."""
    entry = np.zeros((), SENSOR)
    count, secant = drift.slice_count(sensor, slopes), math.hypot(1, *slopes)
    entry["pixels"], entry["per_um"] = sensor.shape, 1 / np.array(sensor.pitch)
    entry["thickness"], entry["secant"] = drift.thickness_of(sensor), secant
    entry["slices"], entry["carrier_statistics"] = count, sensor.carrier_statistics
    entry["first_slices"], entry["losses"] = sum(map(len, slices)), len(quantiles)
    slices.append(drift.slice_table(sensor, count))
    toy, widest = sensor.model == "toy", float(slices[-1]["sigma"].max())
    entry["core"], entry["cloud_width"] = (0, 0) if toy else (1, sensor.cloud_width)
    shared = np.array([True, not drift.rows_are_separate(sensor)])
    margin = (REACH if toy else REACH - CORE) * widest / np.array(sensor.pitch) * shared
    entry["ring"] = np.ceil(margin)
    entry["blur"] = np.where(shared, entry["per_um"], 1e-15)
    reach = (2 * REACH * widest + sensor.cloud_width) * entry["blur"]
    if np.prod(np.minimum(1 + reach, sensor.shape)) > _LARGEST_CLOUD:
        raise InputError(
            f"{setup.name}: a charge cloud covers over a million pixels. Check sensor.pitch_x, "
            "sensor.pitch_y and sensor.cloud_width, which are in µm, and sensor.bias."
        )
    if toy or spectrum is None:
        quantiles.append(quantile_table(np.ones_like))
        return entry

    cut = sensor.delta_cut * 1e9 if sensor.delta_rays else math.inf
    quantiles.append(_charge_table(spectrum.below(cut), float(entry["thickness"]) * secant / count))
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
