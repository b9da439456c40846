"""Everything that the event loop looks up, computed once for a set-up."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Sensor, Setup
from hepposition.detector.geometry import incidence
from hepposition.detector.material import X0_SILICON, scattering_angle
from hepposition.errors import InputError
from hepposition.findings import warn
from hepposition.simulation.beam import tracks
from hepposition.simulation.beam.bremsstrahlung import photon_trials
from hepposition.simulation.checks import require
from hepposition.simulation.deposition.collisions import CollisionSpectrum, collision_spectrum
from hepposition.simulation.deposition.delta_rays import slowing_table
from hepposition.simulation.deposition.energy_loss import straggling
from hepposition.simulation.draws import quantile_table
from hepposition.simulation.readout.chip import chip_tables
from hepposition.simulation.silicon import ELECTRON_MASS, PAIR_ENERGY
from hepposition.simulation.transport import drift
from hepposition.simulation.transport.clouds import CORE, REACH, SENSOR, SLICES

# Shares of its kinetic energy that a particle may lose in all sensors together.
_SLOWS, _STOPS = 0.1, 0.5
# The rms angle in rad up to which a track counts as straight within a sensor.
_STRAIGHT = 0.05
# Pixels that a single cloud may cover.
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
    """The given spectrum, or else the package's own for the beam."""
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
    if setup.beam.upstream_material and not photon_trials(setup.beam, 1.0):
        warn(f"beam.upstream_material has no effect on {setup.beam.particle}: only e± radiate.")
    if any(setup.sensor_of(plane).model == "drift" for plane in planes):
        spectrum = spectrum_for(setup, spectrum)
        _check_beam(setup, spectrum)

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


def _check_beam(setup: Setup, spectrum: CollisionSpectrum) -> None:
    """In a sensor a particle keeps its energy and direction, and its loss scales with the path."""
    beam, planes = setup.beam, range(len(setup.planes))
    slopes = [math.hypot(*incidence(setup, plane)) for plane in planes]
    if (change := max(slopes) * math.radians(beam.divergence)) > 0.1:
        warn(
            f"beam.divergence changes the path in a sensor by {change:.0%} (rms). The simulation "
            "follows this to first order only."
        )
    if beam.momentum is None:
        return
    path = sum(drift.thickness_of(setup.sensor_of(p)) * math.hypot(1, slopes[p]) for p in planes)
    kinetic = (math.hypot(beam.momentum, beam.mass) - beam.mass) * 1e9
    if (share := spectrum.stopping_power * path / kinetic) > _SLOWS:
        message = (
            f"{setup.name}: {beam.particle} of {beam.momentum:g} GeV would lose {share:.0%} of its "
            "kinetic energy in the sensors, but the simulation does not slow it down."
        )
        if share > _STOPS:
            raise InputError(f"{message} Check beam.momentum, which is in GeV.")
        warn(f"{message} Its charges and scattering come out too small.")
    if (bend := scattering_angle(beam, path / len(planes) / X0_SILICON)) > _STRAIGHT:
        warn(
            f"{beam.particle} of {beam.momentum:g} GeV scatters by {bend:.2f} rad within a sensor, "
            "but the simulation keeps it straight there. Its clusters come out too narrow."
        )


def _sensor_record(
    setup: Setup,
    sensor: Sensor,
    slopes: tuple[float, float],
    spectrum: CollisionSpectrum | None,
    slices: list[Array],
    quantiles: list[Array],
) -> Array:
    """A sensor's record. The tables that it points to are appended to the two lists."""
    record = np.zeros((), SENSOR)
    count, secant = drift.slice_count(sensor, slopes), math.hypot(1, *slopes)
    record["pixels"], record["per_um"] = sensor.shape, 1 / np.array(sensor.pitch)
    record["thickness"], record["secant"] = drift.thickness_of(sensor), secant
    record["slices"], record["carrier_statistics"] = count, sensor.carrier_statistics
    record["first_slices"], record["losses"] = sum(map(len, slices)), len(quantiles)
    slices.append(drift.slice_table(sensor, count))
    toy, widest = sensor.model == "toy", float(slices[-1]["sigma"].max())
    record["core"], record["cloud_width"] = (0, 0) if toy else (1, sensor.cloud_width)
    shared = np.array([True, not drift.rows_are_separate(sensor)])
    margin = (REACH if toy else REACH - CORE) * widest / np.array(sensor.pitch) * shared
    record["ring"] = np.ceil(margin)
    record["blur"] = np.where(shared, record["per_um"], 1e-15)
    reach = (2 * REACH * widest + sensor.cloud_width) * record["blur"]
    if np.prod(np.minimum(1 + reach, sensor.shape)) > _LARGEST_CLOUD:
        raise InputError(
            f"{setup.name}: a charge cloud covers over a million pixels. Check sensor.pitch_x, "
            "sensor.pitch_y and sensor.cloud_width, which are in µm, and sensor.bias."
        )
    if toy or spectrum is None:
        quantiles.append(quantile_table(np.ones_like))
        return record

    cut = sensor.delta_cut * 1e9 if sensor.delta_rays else math.inf
    quantiles.append(
        _charge_table(spectrum.below(cut), float(record["thickness"]) * secant / count)
    )
    if (rate := float(spectrum.rate_above(cut))) > 0:
        momentum = setup.beam.momentum or 0.0
        record["recoil"] = (math.hypot(momentum, setup.beam.mass) + ELECTRON_MASS / 1e9) / momentum
        record["delta_rate"], record["delta_energies"] = rate, len(quantiles)
        rates, energy = spectrum.rate_above(spectrum.energy), spectrum.energy
        quantiles.append(quantile_table(lambda share: np.interp(-share * rate, -rates, energy)))
    return record


@lru_cache(maxsize=64)
def _charge_table(spectrum: CollisionSpectrum, path: float) -> Array:
    """The quantile table of the electrons freed along `path`."""
    return quantile_table(straggling(spectrum, path).isf) / np.float32(PAIR_ENERGY)
