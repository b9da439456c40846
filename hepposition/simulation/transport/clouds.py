"""Charge clouds, in batches of a fixed size so that loops over them use vector instructions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.detector.sensor import MAX_WIDE
from hepposition.simulation.draws import Key, Record, branch, inlined, interpolate, locate

LANES = 16
# In standard deviations: where a cloud ends, and where the pixels next to it begin.
REACH, CORE = 5.0, 2.0

# Pairs stand for x and y.
SENSOR = np.dtype(
    [
        ("pixels", "i8", 2),
        ("per_um", "f8", 2),  # 1 / pitch
        ("wide", "i8", 2),  # the number of wide columns and rows
        ("wide_index", "i8", (2, MAX_WIDE)),  # in order
        ("wide_extra", "f8", (2, MAX_WIDE)),  # their widths beyond the pitch, in pitches
        ("half_size", "f8", 2),  # of the sensor, in pitches
        ("blur", "f4", 2),  # the same, or next to 0 where clouds have no width
        ("core", "f4"),  # 1, or 0 if the window is set by the clouds' centres alone
        ("ring", "i8", 2),  # pixels read out beyond the cores; they hold the rest of the clouds
        ("cloud_width", "f4"),
        ("thickness", "f8"),
        ("bottom", "f8"),  # z at which the slices begin; they fill the region with a field
        ("height", "f8"),  # of a slice
        ("secant", "f8"),  # path over thickness, for the beam's axis
        ("slices", "i8"),
        ("first_slices", "i8"),  # index of its first SLICES
        ("losses", "i8"),  # index of the quantile table of a slice's charge
        ("carrier_statistics", "?"),
        ("delta_rate", "f8"),  # δ-electrons in a µm
        ("delta_energies", "i8"),  # index of their quantile table
        ("recoil", "f8"),  # see delta_rays.emission_cosine
        ("induces", "?"),  # whether carriers that do not arrive give a signal
        ("table_scale", "f4"),  # see induction.PairSignals.scale
        ("reach", "f8", 2),  # of that signal, in pitches
    ],
    align=True,
)
# Consecutive depth slices, in µm. Lanes beyond the last repeat it with the weight 0.
SLICES = np.dtype(
    [(name, "f4", LANES) for name in ("z", "weight", "sigma", "shift", "tangent", "arrived")]
    + [("layer", "u4", LANES)],  # where its table of the induced signal begins
    align=True,
)
# Gauss ⊗ box clouds at the electrodes, in µm from `origin`. A lane may have no charge.
CLOUDS = np.dtype(
    [
        ("centre", "f4", (2, LANES)),
        ("width", "f4", (2, LANES)),
        ("sigma", "f4", LANES),
        ("pairs", "f4", LANES),  # that were made
        ("charge", "f4", LANES),  # that arrives
        ("layer", "u4", LANES),  # as in SLICES
        ("node", "u4", LANES),  # of the draw of the charge
        ("origin", "f8", 2),
        ("lanes", "i8"),
    ],
    align=True,
)


def _tail_polynomial() -> tuple[Any, ...]:
    """Return P of g(t) = φ(t) − t Q(t) = u² P(u), with u = 1 − t/REACH. It is good to 10⁻⁶."""
    u = (1 + np.cos(np.linspace(0, math.pi, 200))) / 2
    t = REACH * (1 - u)
    exact = np.exp(-t * t / 2) / math.sqrt(2 * math.pi) - t * scipy.special.ndtr(-t)
    # In u − ½, where the coefficients are small enough for single precision.
    powers = u[:, None] ** 2 * np.vander(u - 0.5, 10)
    return tuple(np.linalg.lstsq(powers, exact)[0].astype(np.float32))


_TAIL = _tail_polynomial()
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)


@inlined
def _tail(distance: Any) -> Any:
    """Return g(t) at `distance` = t/REACH."""
    u, c = max(_ONE - abs(distance), _ZERO), _TAIL
    v = u - _HALF
    high = (((c[0] * v + c[1]) * v + c[2]) * v + c[3]) * v + c[4]
    return u * u * (((((high * v + c[5]) * v + c[6]) * v + c[7]) * v + c[8]) * v + c[9])


@inlined
def share_below(distance: Any, sigma: Any, width: Any) -> Any:
    """Return the cumulative of Gauss ⊗ box: the box's + σ/w (g(|d + w/2|/σ) − g(|d − w/2|/σ))."""
    # A much narrower box changes nothing, but would cost digits.
    width = max(width, sigma * np.float32(1 / 16))
    per_width, per_reach = _ONE / width, np.float32(1 / REACH) / sigma
    tails = _tail((distance + _HALF * width) * per_reach)
    tails -= _tail((distance - _HALF * width) * per_reach)
    box = min(max(distance * per_width + _HALF, _ZERO), _ONE)
    return min(max(box + sigma * per_width * tails, _ZERO), _ONE)


@inlined
def lanes_of(clouds: Record) -> Any:
    """Return `LANES`, hidden from the compiler, which would unroll and not vectorise a loop."""
    return clouds.lanes & (LANES | LANES // 2)


@inlined
def secant_of(crossing: Record) -> float:
    """Return a track's path length over the thickness."""
    return math.sqrt(1 + crossing.slope[0] ** 2 + crossing.slope[1] ** 2)


@inlined
def ionise(
    sensor: Record, crossing: Record, slices: Record, losses: Array, key: Key, clouds: Record
) -> None:
    """Draw a track's charge in each of these slices, and drift it to the electrodes."""
    scale = np.float32(secant_of(crossing) / sensor.secant if sensor.thickness > 0 else 1.0)
    height, least = np.float32(sensor.height), sensor.cloud_width
    slope_x, slope_y = np.float32(crossing.slope[0]), np.float32(crossing.slope[1])
    clouds.origin[0], clouds.origin[1] = crossing.position[0], crossing.position[1]
    for lane in range(LANES):
        clouds.node[lane], clouds.charge[lane] = locate(branch(key, lane))
    for lane in range(LANES):
        clouds.charge[lane] = interpolate(losses, clouds.node[lane], clouds.charge[lane])
    for lane in range(lanes_of(clouds)):
        pairs = clouds.charge[lane] * (scale * slices.weight[lane])
        clouds.pairs[lane], clouds.charge[lane] = pairs, pairs * slices.arrived[lane]
        clouds.layer[lane] = slices.layer[lane]
        clouds.centre[0, lane] = slope_x * slices.z[lane] + slices.shift[lane]
        clouds.centre[1, lane] = slope_y * slices.z[lane]
        clouds.width[0, lane] = max(abs(slope_x - slices.tangent[lane]) * height, least)
        clouds.width[1, lane] = max(abs(slope_y) * height, least)
        clouds.sigma[lane] = slices.sigma[lane]
