"""Tables of the mean signal of one pair, where not every carrier reaches its electrode.

By Ramo's theorem a pair gives a pixel φ(end of the collected carrier) − φ(end of the other). The
carriers that reach the pixels form a cloud, which is shared out as in a new sensor. All others
leave the *induced* part. For each depth slice it is tabulated as a cumulative G(X, Y): the signal
on the quadrant left of X and below Y, measured from the cloud's centre. A pixel takes G at its
four corners, so one table serves any pitch, and the pixels' signals add up exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.detector import Sensor
from hepposition.simulation.transport.field import (
    is_under_depleted,
    thickness_of,
    weighting_depth,
)
from hepposition.simulation.transport.paths import Drift, Ends, cell_edges
from hepposition.simulation.transport.weighting import gauss_mixture

# G is computed on nodes that are evenly spaced in t = X / (|X| + scale), along each axis.
_T = np.linspace(-1, 1, 65)
# The event loop takes G as a sum of this many products, which is good to 10⁻³ of a pair's charge,
# and at the nearest of this many nodes, which is about as good.
RANK, FINE_NODES = 4, 1001
# The scale over D: nodes lie D/250 apart at the centre, and reach 4 D, where φ has vanished.
_SCALE = 1 / 8
# Steps in depth across the region with a field. More move no signal by 10⁻³ of the pair.
_DEPTH_STEPS = 600
# The ends of each carrier are merged into this many groups by depth, finer near the pixels.
_GROUPS = 16
# Fractions of a pair's charge: a Gauss function with less is dropped, and so is a whole table.
_NEGLIGIBLE_TERM, _NEGLIGIBLE_TABLE = 1e-8, 1e-4
# The signals of a pair end along an axis where less than this fraction of its charge is beyond.
_BEYOND_REACH = 1e-3
# Pixels are read out as far as they can get this fraction of the largest signal. That is 220 e of
# a typical 11 000 e, a third of a usual threshold. A signal below the second fraction, of the
# deposited charge, is lost in any noise.
_READ_OUT, _LOST_IN_NOISE = 0.02, 0.005


def collects_all(sensor: Sensor) -> bool:
    """Return whether the sensor is the paper's: new, fully depleted, and with a linear field."""
    plain = sensor.field == "linear" and not sensor.fluence and sensor.integration_time is None
    return sensor.model == "toy" or (plain and not is_under_depleted(sensor))


@dataclass(frozen=True, eq=False)
class PairSignals:
    """The mean signal of one pair in each depth slice, from the back to the pixels as z rises.

    Attributes
    ----------
    arrived
        The fraction of the collected carriers that reach the pixels.
    z, sigma, shift, tangent
        Their cloud, in µm: its mean start, its diffusion, its Lorentz shift, and that shift's fall
        with z.
    induced
        G as [slice, node along y, node along x], in fractions of the pair's charge.
    scale
        In µm, of the nodes' spacing.
    """

    arrived: Array
    z: Array
    sigma: Array
    shift: Array
    tangent: Array
    induced: Array
    scale: float

    @property
    def total(self) -> Array:
        """Each slice's signal on all pixels together, as a fraction of the pair's charge."""
        return np.asarray(self.arrived + self.induced[:, -1, -1])

    @property
    def induces(self) -> bool:
        """Whether the induced part matters anywhere."""
        return bool(np.abs(self.induced).max() > _NEGLIGIBLE_TABLE)

    def factors(self) -> Array:
        """Return A and B of G = Σ A(X) B(Y), as [slice, x or y, fine node, term]."""
        along_y, weights, along_x = np.linalg.svd(self.induced.astype(float))
        terms = [along_x[:, :RANK].swapaxes(1, 2), along_y[..., :RANK] * weights[:, None, :RANK]]
        spline = scipy.interpolate.CubicSpline(_T, np.stack(terms, axis=1), axis=2)
        return np.asarray(spline(np.linspace(-1, 1, FINE_NODES)), np.float32)

    def reach(self) -> Array:
        """Return how far in µm from a cloud's centre its induced signal reaches along x and y."""
        t, reach = np.linspace(0, 1, 400, endpoint=False), []
        for marginal in (self.induced[:, -1, :], self.induced[:, :, -1]):
            beyond = np.abs(np.where(_T < 0, marginal, marginal[:, -1:] - marginal)).mean(axis=0)
            matters = np.interp(t, _T, beyond) + np.interp(-t, _T, beyond) > _BEYOND_REACH
            farthest = t[matters].max(initial=0)
            reach.append(self.scale * farthest / (1 - farthest))
        return np.array(reach)

    def ring(self, pitch: tuple[float, float]) -> Array:
        """Return how many pixels beyond a cloud's own can get a positive signal that matters."""
        table = scipy.interpolate.RegularGridInterpolator((_T, _T), self.induced.T)

        def signal(x: Array, y: Array) -> Array:
            """[pixel, slice] for pixels whose centres lie these many pitches from the cloud's."""
            total = np.zeros((len(x), len(self.z)))
            for i, j in ((-1, -1), (-1, 1), (1, -1), (1, 1)):
                corner = np.column_stack([x + i / 2, y + j / 2]) * pitch
                total += i * j * table(corner / (np.abs(corner) + self.scale))
            return total

        largest = np.mean(self.arrived + signal(np.zeros(1), np.zeros(1)))
        least = max(_READ_OUT * float(largest), _LOST_IN_NOISE)
        rings = []
        for axis, reach in enumerate(self.reach()):
            # A cloud on its pixel's border is r + ½ pitches from the first pixel beyond r rings.
            ring = np.unique(np.geomspace(1, 1 + reach / pitch[axis], 64).astype(int))
            gets = np.zeros(len(ring))
            for offset in (ring + 0.5, -ring - 0.5):
                signals = signal(*((0 * offset, offset) if axis else (offset, 0 * offset)))
                gets = np.maximum(gets, np.maximum(signals, 0).mean(axis=1))
            rings.append(1 + ring[gets > least].max(initial=0))
        return np.array(rings)

    def induced_density(self, index: int, x: Array) -> Array:
        """Return one slice's induced dQ/dx in 1/µm, at `x` µm from its cloud's centre."""
        width = np.abs(x) + self.scale
        slope = scipy.interpolate.CubicSpline(_T, self.induced[index, -1]).derivative()
        return np.asarray(slope(x / width) * self.scale / width**2)


class _Terms(NamedTuple):
    """Gauss functions with signed weights. Their means and variances are [x or y, term]."""

    weight: Array
    mean: Array
    variance: Array


@lru_cache(maxsize=16)
def pair_signals(sensor: Sensor, slopes: tuple[float, float], slices: int) -> PairSignals:
    """Compute the signal of a pair in each slice, for tracks with these dx/dz and dy/dz."""
    per_slice = math.ceil(_DEPTH_STEPS / slices)
    edges, back = cell_edges(sensor, per_slice * slices), weighting_depth(sensor)
    z = thickness_of(sensor) / 2 - (edges[1:] + edges[:-1]) / 2
    cell, scale = edges[1] - edges[0], _SCALE * back
    collected, other = (Drift.of(sensor, edges, towards_pixels=way) for way in (True, False))
    variances, mixture = gauss_mixture(edges, back)
    groups = np.unique((np.linspace(0, 1, _GROUPS, endpoint=False) ** 2 * len(edges)).astype(int))
    # A cloud is at least as wide as `sensor.cloud_width`, and a cell is a box of its own.
    spans = np.abs(slopes) * cell
    blur = (np.maximum(sensor.cloud_width**2 - (spans * per_slice) ** 2, 0) + spans**2) / 12

    clouds, induced = np.zeros((5, slices)), np.zeros((slices, len(_T), len(_T)), np.float32)
    for index, starts in enumerate(np.arange(len(z)).reshape(slices, per_slice)[::-1]):
        forward, backward = collected.ends(starts), other.ends(starts)
        arrived = forward.left if edges[0] == 0 else np.zeros(per_slice)
        forward.probability[:, 0] += forward.left - arrived
        backward.probability[:, -1] += backward.left

        # A slice from which nothing arrives has its cloud, with no charge, where the pairs start.
        weights = arrived if arrived.any() else np.ones(per_slice)
        centre = np.average(z[starts], weights=weights)
        shift, variance, fall = (
            np.average(values, weights=weights) * (arrived.mean() > _NEGLIGIBLE_TABLE)
            for values in (forward.shift[:, 0], forward.variance[:, 0], collected.shift[starts])
        )
        clouds[:, index] = arrived.mean(), centre, math.sqrt(variance), shift, fall / cell

        offsets = np.outer(slopes, z[starts] - centre) - [[shift], [0]]
        for sign, ends in ((1, forward), (-1, backward)):
            terms = _terms(ends, offsets, groups, variances, mixture)
            induced[index] += sign * _cumulative(terms, blur, scale)
    arrived, centres, sigmas, shifts, tangents = clouds
    induced.flags.writeable = False
    return PairSignals(arrived, centres, sigmas, shifts, tangents, induced, scale)


def _terms(ends: Ends, offsets: Array, groups: Array, variances: Array, mixture: Array) -> _Terms:
    """Return the weighting potential at the ends of one slice's carriers, as Gauss functions.

    `offsets` is [x or y, start]. The ends in a group share their sideways mean and variance.
    """
    probability = ends.probability / len(ends.probability)

    def summed(values: Array | float) -> Array:
        return np.add.reduceat((probability * values).sum(axis=0), groups)

    total = np.maximum(summed(1.0), np.finfo(float).tiny)
    positions = offsets[0][:, None] + ends.shift, offsets[1][:, None]
    mean = np.array([summed(position) / total for position in positions])
    spread = np.array([summed(position**2 + ends.variance) / total for position in positions])
    weight = np.add.reduceat(probability.sum(axis=0)[:, None] * mixture, groups)
    group, term = np.nonzero(np.abs(weight) > _NEGLIGIBLE_TERM)
    variance = np.maximum(spread - mean**2, 0)[:, group] + variances[term]
    return _Terms(weight[group, term], mean[:, group], variance)


def _positions(scale: float) -> Array:
    """Return the nodes' X in µm. The outermost are infinite."""
    with np.errstate(divide="ignore"):
        return np.asarray(scale * _T / (1 - np.abs(_T)))


def _cumulative(terms: _Terms, blur: Array, scale: float) -> Array:
    """Return G = Σ w Φ((Y − y)/σ_y) Φ((X − x)/σ_x) on the nodes, as [y, x]."""
    sigma = np.sqrt(terms.variance + blur[:, None])
    along_x, along_y = scipy.special.ndtr(
        (_positions(scale) - terms.mean[..., None]) / sigma[..., None]
    )
    return np.asarray((along_y.T * terms.weight) @ along_x)
