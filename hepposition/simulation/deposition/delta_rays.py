"""δ-electrons: hard collisions whose electron carries its energy away from the track.

An electron goes in steps that each take a share of its remaining range, and turns between them.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.detector.units import PAIR_ENERGY
from hepposition.simulation import silicon
from hepposition.simulation.draws import Key, Record, branch, direction, inlined, step, uniform
from hepposition.simulation.silicon import ELECTRON_MASS
from hepposition.simulation.transport.clouds import LANES, secant_of

# An electron in flight: local position in µm, direction, energy in eV, and the mean cosine of the
# scattering in the second half of its last step, which is still to be applied.
RAY = np.dtype(
    [(name, "f8") for name in ("x", "y", "z", "u", "v", "w", "energy", "pending")] + [("key", "u8")]
)
# The step at one energy: its length, its loss, and the mean cosine of scattering in each half.
RUNG = np.dtype([(name, "f8") for name in ("length", "loss", "first_half", "second_half")])

# The table's range in eV. Below it an electron goes less than 0.1 µm, and is stopped.
_SLOWEST, _FASTEST = 1024.0, 1e13
_RUNG_BITS = 48
_FIRST_RUNG = int(np.float64(_SLOWEST).view(np.int64)) >> _RUNG_BITS
# A step takes this share of the remaining range, within these limits in µm.
_STEP_SHARE, _SHORTEST_STEP, _LONGEST_STEP = 0.12, 0.5, 5.0
# After this many transport mean free paths, the direction is as good as random.
_ISOTROPIC = 5
# In slices. A step on a face of the sensor lies inside it, whatever its last digits.
_ROUNDING = 1e-6


def stopping_power(energy: Array) -> Array:
    """Return an electron's collision loss in eV/µm: Bethe's, with the density effect's limit."""
    tau = energy / ELECTRON_MASS
    momentum2 = tau * (tau + 2)
    beta2 = momentum2 / (tau + 1) ** 2
    logarithm = np.log(tau**2 * (tau + 2) / 2 * (ELECTRON_MASS / silicon.MEAN_EXCITATION) ** 2)
    moller = 1 - beta2 + (tau**2 / 8 - (2 * tau + 1) * math.log(2)) / (tau + 1) ** 2
    plasma2 = silicon.PLASMA_SQUARED * silicon.ATOMIC_NUMBER
    density = np.log1p(momentum2 * plasma2 / (math.e * silicon.MEAN_EXCITATION**2))
    electrons = silicon.ATOMS * silicon.ATOMIC_NUMBER
    scale = 2 * math.pi * silicon.ELECTRON_RADIUS**2 * ELECTRON_MASS * electrons * 1e-4
    return np.asarray(scale / beta2 * (logarithm + moller - density))


def electron_range(energy: Array) -> Array:
    """Return the continuous-slowing-down (CSDA) range in µm of an electron of `energy` eV."""
    grid = np.geomspace(_SLOWEST, _FASTEST, 2048)
    slowness = grid / stopping_power(grid)
    ranges = slowness[0] + scipy.integrate.cumulative_trapezoid(slowness, np.log(grid), initial=0)
    return np.asarray(np.exp(np.interp(np.log(energy), np.log(grid), np.log(ranges))))


def _transport_rate(energy: Array) -> Array:
    """Return 1/λ₁ in 1/µm, with ⟨cos θ⟩ = exp(−s/λ₁), for screened Rutherford scattering."""
    z = silicon.ATOMIC_NUMBER
    momentum2 = energy / ELECTRON_MASS * (energy / ELECTRON_MASS + 2)
    beta2 = momentum2 / (1 + momentum2)
    screening = (scipy.constants.alpha * z ** (1 / 3) / 0.885) ** 2 / (4 * momentum2)
    screening = screening * (1.13 + 3.76 * (scipy.constants.alpha * z) ** 2 / beta2)
    scale = 2 * math.pi * silicon.ELECTRON_RADIUS**2 * silicon.ATOMS * z * (z + 1) * 1e-4
    return np.asarray(scale / (momentum2 * beta2) * (np.log1p(1 / screening) - 1 / (1 + screening)))


@cache
def slowing_table() -> Array:
    """Return the `RUNG`s of the table of steps, 16 in each doubling of the energy."""
    energy = ((_FIRST_RUNG + np.arange(16 * 33, dtype=np.int64)) << _RUNG_BITS).view(np.float64)
    ranges = electron_range(energy)
    table = np.zeros(len(energy), RUNG)
    length = np.minimum(np.clip(_STEP_SHARE * ranges, _SHORTEST_STEP, _LONGEST_STEP), ranges)
    after = np.interp(ranges - length, ranges, energy, left=0)
    table["length"], table["loss"] = length, energy - after
    for half, at in (("first_half", energy), ("second_half", np.maximum(after, _SLOWEST))):
        table[half] = np.exp(-np.minimum(_transport_rate(at) * length / 2, _ISOTROPIC))
    return table


@inlined
def emission_cosine(energy: float, recoil: float) -> float:
    """Return cos θ = T/p · (E + m)/P on a free electron; `recoil` is the beam's (E + m)/P."""
    return min(1.0, recoil * math.sqrt(energy / (energy + 2 * ELECTRON_MASS)))


@inlined
def _turn(ray: Record, cosine: float, bits: Key) -> None:
    """Turn an electron by acos(`cosine`), at a random azimuth."""
    (a, b), sine = direction(bits), math.sqrt(max(1 - cosine * cosine, 0.0))
    a, b = a * sine, b * sine
    along = a * ray.u + b * ray.v
    factor = cosine - along / (1 + abs(ray.w))
    ray.u, ray.v = a + ray.u * factor, b + ray.v * factor
    ray.w = cosine * ray.w - math.copysign(1.0, ray.w) * along


@inlined
def _deflection(mean: float, bits: Key) -> float:
    """Draw cos θ from the Henyey-Greenstein distribution with this mean."""
    ratio = (1 - mean * mean) / (1 - mean + 2 * mean * uniform(bits))
    return min(max((1 + mean * mean - ratio * ratio) / (2 * mean), -1.0), 1.0)


@inlined
def launch(
    sensor: Record, crossing: Record, z: float, energy: float, key: Key, ray: Record
) -> None:
    """Start a δ-electron at the depth `z` of a track."""
    cosine, slope_x, slope_y = 1 / secant_of(crossing), crossing.slope[0], crossing.slope[1]
    ray.x, ray.y, ray.z = crossing.position[0] + slope_x * z, crossing.position[1] + slope_y * z, z
    ray.u, ray.v, ray.w = slope_x * cosine, slope_y * cosine, cosine
    ray.energy, ray.pending, ray.key = energy, 1, key
    _turn(ray, emission_cosine(energy, sensor.recoil), branch(key, 0))


@inlined
def _rung(slowing: Array, energy: float) -> tuple[int, float]:
    """Return the rung below an energy, from its floating-point bits, and the fraction above."""
    bits = np.float64(max(energy, _SLOWEST)).view(np.int64)
    index = min(int(bits >> _RUNG_BITS) - _FIRST_RUNG, len(slowing) - 2)
    fraction = (bits & 2**_RUNG_BITS - 1) * 2.0**-_RUNG_BITS
    return index, float(fraction)


@inlined
def _deposit(
    sensor: Record,
    slices: Array,
    ray: Record,
    length: float,
    loss: float,
    clouds: Record,
    lane: int,
) -> None:
    """Drift the cloud of a step that starts where the electron is."""
    z = ray.z + ray.w * length / 2
    place = (z - sensor.bottom) / sensor.height
    index = min(max(int(place), 0), sensor.slices - 1)
    own, at = slices[sensor.first_slices + index // LANES], index % LANES
    in_field = -_ROUNDING <= place <= sensor.slices + _ROUNDING
    clouds.pairs[lane], clouds.layer[lane] = loss / PAIR_ENERGY * in_field, own.layer[at]
    clouds.charge[lane] = clouds.pairs[lane] * own.arrived[at]
    shift = own.shift[at] - own.tangent[at] * (z - own.z[at])
    clouds.centre[0, lane] = ray.x + ray.u * length / 2 + shift - clouds.origin[0]
    clouds.centre[1, lane] = ray.y + ray.v * length / 2 - clouds.origin[1]
    clouds.width[0, lane] = max(abs(ray.u - own.tangent[at] * ray.w) * length, sensor.cloud_width)
    clouds.width[1, lane] = max(abs(ray.v) * length, sensor.cloud_width)
    clouds.sigma[lane] = own.sigma[at]


@step
def wander(sensor: Record, slices: Array, slowing: Array, ray: Record, clouds: Record) -> None:
    """Fill the clouds with an electron's next steps. Its energy is 0 once it stops or leaves."""
    clouds.origin[0], clouds.origin[1], key = ray.x, ray.y, ray.key
    ray.key, lane, half = branch(key, 1), 0, sensor.thickness / 2
    while lane < LANES and ray.energy > 0:
        rung, fraction = _rung(slowing, ray.energy)
        low, high = slowing[rung], slowing[rung + 1]
        cosine = _deflection(ray.pending * low.first_half, branch(key, 2 + 2 * lane))
        _turn(ray, cosine, branch(key, 3 + 2 * lane))
        ray.pending = low.second_half
        length = low.length + fraction * (high.length - low.length)
        loss = min(low.loss + fraction * (high.loss - low.loss), ray.energy)
        if ray.energy - loss < _SLOWEST:
            loss = ray.energy
        ray.energy -= loss
        if abs(ray.z + ray.w * length) > half:
            inside = (math.copysign(half, ray.w) - ray.z) / (ray.w * length)
            length, loss, ray.energy = length * inside, loss * inside, 0
        _deposit(sensor, slices, ray, length, loss, clouds, lane)
        ray.x, ray.y, ray.z = ray.x + ray.u * length, ray.y + ray.v * length, ray.z + ray.w * length
        lane += 1
    for rest in range(lane, LANES):
        clouds.charge[rest], clouds.sigma[rest] = 0, clouds.sigma[0]
        clouds.pairs[rest], clouds.layer[rest] = 0, clouds.layer[0]
        for axis in range(2):
            clouds.centre[axis, rest] = clouds.centre[axis, 0]
            clouds.width[axis, rest] = clouds.width[axis, 0]
