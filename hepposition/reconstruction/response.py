"""The response function: how x_true − x is distributed, for a hit of a given kind."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import hist
import numpy as np
from numpy.typing import ArrayLike

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat, Hist
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.reconstruction.estimators.quantities import MAX_SIZE
from hepposition.reconstruction.grid import DIRECTIONS, Grid, in_pixel_of

POSITION_BINS = 49
# Classes of a cluster's charge over the typical one. Large deposits have much wider responses.
CHARGE_EDGES = np.array([0, 0.2, 0.8, 1, 1.2, 1.5, 2, 3, 1e9])
# A cell with fewer entries is pooled with its neighbours in position.
_MIN_ENTRIES = 50
# With fewer entries even then, it takes the distribution of all charges or all sizes.
_MIN_POOLED = 10
# So many entries' worth of all hits are added to each cell, so that no density is 0.
_PRIOR_ENTRIES = 2


def _empty(pitch: float) -> Hist:
    """Return the histogram, whose residual bins grow from 0.025 % of a pitch to ±22 pitches."""
    residuals = 0.002 * pitch * np.sinh(np.linspace(-10, 10, 162))
    return hist.Hist(
        hist.axis.Integer(1, MAX_SIZE + 1, name="size", flow=False),
        hist.axis.Variable(CHARGE_EDGES, name="charge", label="charge / typical", flow=False),
        hist.axis.Regular(
            POSITION_BINS, -pitch / 2, pitch / 2, name="position", label="in-pixel [µm]", flow=False
        ),
        hist.axis.Variable(
            residuals, name="residual", label="true − reconstructed [µm]", flow=False
        ),
    )


@dataclass(frozen=True, repr=False)
class Response:
    """One sensor's response in one direction, from a simulation.

    Every method takes the projected `size` and the local `position` in µm, as arrays or numbers.
    `charge` is the cluster's over the typical one; without it, all charges are taken together.

    Attributes
    ----------
    histogram
        Axes `size`, `charge`, `position` (in the pixel) and `residual`. The median residual of all
        hits, such as a Lorentz shift, is `offset` and is taken out, as an alignment would.
    pitch, origin, offset
        In µm. `origin` is the local position of the first pixel's centre.

    Examples
    --------
    >>> import hepposition as hp
    >>> hp.response(hp.Setup.load("toy"), events=5000).pitch
    25.0
    """

    histogram: Hist
    pitch: float
    origin: float
    offset: float

    def __repr__(self) -> str:
        return f"<Response of {self.histogram.sum():.0f} simulated hits, pitch {self.pitch:g} µm>"

    @cached_property
    def _pooled(self) -> Array:
        """Residual counts by size, charge class (the last is all) and position, none too few."""
        counts = self.histogram.values()
        counts = np.concatenate([counts, counts.sum(axis=1, keepdims=True)], axis=1)
        entries = counts.sum(axis=-1)
        gaps = abs(np.arange(POSITION_BINS)[:, None] - np.arange(POSITION_BINS))
        gaps = np.minimum(gaps, POSITION_BINS - gaps)
        near = (gaps <= np.arange(POSITION_BINS // 2 + 1)[:, None, None]).astype(np.float64)
        reach = (np.einsum("rij,scj->scir", near[:-1], entries) < _MIN_ENTRIES).sum(axis=-1)
        pooled: Array = near[reach, np.arange(POSITION_BINS)] @ counts
        # What is rare at any position takes after all charges, or else after all sizes too.
        for coarser in (pooled[:, -1:], counts[:, -1].sum(axis=(0, 1))):
            enough = pooled.sum(axis=-1, keepdims=True) >= _MIN_POOLED
            pooled = np.where(enough, pooled, coarser)
        return pooled

    @cached_property
    def _shares(self) -> Array:
        """The probability of each residual bin."""
        overall = self.histogram.values().sum(axis=(0, 1, 2)) + 0.01
        counts = self._pooled + _PRIOR_ENTRIES * overall / overall.sum()
        shares: Array = counts / counts.sum(axis=-1, keepdims=True)
        return shares

    @cached_property
    def _widths(self) -> Array:
        """The rms about 0 in µm, by size, charge class (the last is all), and position bin."""
        axis = self.histogram.axes["residual"]
        squares = self._pooled @ np.maximum(axis.centers**2, axis.widths**2 / 12)
        rms: Array = np.sqrt(squares / self._pooled.sum(axis=-1))
        return rms

    def _cell(
        self, size: ArrayLike, position: ArrayLike, charge: ArrayLike | None
    ) -> tuple[Array, ...]:
        in_pixel = in_pixel_of((np.asarray(position, float) - self.origin) / self.pitch)
        kind = -1 if charge is None else np.digitize(np.asarray(charge), CHARGE_EDGES[1:-1])
        where = np.minimum(((in_pixel + 0.5) * POSITION_BINS).astype(int), POSITION_BINS - 1)
        return np.broadcast_arrays(np.clip(np.asarray(size, int), 1, MAX_SIZE) - 1, kind, where)

    def width(self, size: ArrayLike, position: ArrayLike, charge: ArrayLike | None = None) -> Array:
        """Return the uncertainty of a hit.

        Parameters
        ----------
        size, position, charge
            As described for the class.

        Returns
        -------
        numpy.ndarray
            The rms of x_true − x in µm.

        Examples
        --------
        >>> import hepposition as hp
        >>> found = hp.response(hp.Setup.load("toy"), events=5000)
        >>> bool(found.width(1, 12.5) > found.width(2, 0.0))
        True
        """
        return np.asarray(self._widths[self._cell(size, position, charge)])

    def quantile(
        self, q: float, size: ArrayLike, position: ArrayLike, charge: ArrayLike | None = None
    ) -> Array:
        """Return a quantile of a hit's response.

        Parameters
        ----------
        q
            A probability between 0 and 1.
        size, position, charge
            As described for the class.

        Returns
        -------
        numpy.ndarray
            The value in µm below which x_true − x lies with probability `q`.

        Examples
        --------
        >>> import hepposition as hp
        >>> found = hp.response(hp.Setup.load("toy"), events=5000)
        >>> bool(found.quantile(0.16, 1, 12.5) < 0 < found.quantile(0.84, 1, 12.5))
        True
        """
        if not 0 < q < 1:
            raise InputError(f"A quantile lies between 0 and 1, and {q} does not.")
        axis, below = self.histogram.axes["residual"], np.cumsum(self._shares, axis=-1)
        at = np.minimum((below < q).sum(axis=-1, keepdims=True), len(axis) - 1)
        excess = (np.take_along_axis(below, at, -1) - q) / np.take_along_axis(self._shares, at, -1)
        table = (axis.edges[at + 1] - excess * axis.widths[at])[..., 0]
        return np.asarray(table[self._cell(size, position, charge)])

    def log_likelihood(
        self, true: ArrayLike, size: ArrayLike, position: ArrayLike, charge: ArrayLike | None = None
    ) -> Array:
        """Return the log-likelihood of a track's position, given a hit.

        Parameters
        ----------
        true
            The track's local position in µm.
        size, position, charge
            As described for the class.

        Returns
        -------
        numpy.ndarray
            ln of the density per µm. It is continuous and finite in `true`, so that a track fit
            can call it.

        Examples
        --------
        >>> import hepposition as hp
        >>> found = hp.response(hp.Setup.load("toy"), events=5000)
        >>> bool(found.log_likelihood(0.2, 2, 0.0) > found.log_likelihood(9.0, 2, 0.0))
        True
        """
        axis = self.histogram.axes["residual"]
        residual = np.asarray(true, float) - np.asarray(position, float)
        place = np.interp(residual, axis.centers, np.arange(len(axis)))
        low = np.minimum(place.astype(int), len(axis) - 2)
        cell = self._cell(size, position, charge)
        left, right = (self._shares[(*cell, at)] / axis.widths[at] for at in (low, low + 1))
        return np.asarray(np.log(left + (place - low) * (right - left)))


def response_of(flat: Flat, setup: Setup, typical_charge: float, axis: int) -> Response:
    """Return the response from the clusters of a one-plane set-up, with positions and truth."""
    grid, name = Grid.of(setup), DIRECTIONS[axis]
    pitch = float(grid.pitch[axis, 0])
    residual = flat[f"{name}_true"] - flat[name]
    known = np.isfinite(residual)
    if not known.any():
        raise InputError(f"{setup.name}: the simulation gives no cluster. Lower the threshold.")
    offset = float(np.median(residual[known]))
    histogram = _empty(pitch)
    limit = 0.999 * histogram.axes["residual"].edges[-1]
    histogram.fill(
        np.minimum(flat[f"size_{name}"][known], MAX_SIZE),
        flat["charge"][known] / typical_charge,
        in_pixel_of(grid.index(flat[name][known], 0, axis)) * pitch,
        np.clip(residual[known] - offset, -limit, limit),
    )
    return Response(histogram, pitch, float(grid.position(np.zeros(1), 0, axis)[0]), offset)


def widths_of(response: Response) -> Array:
    """Return the rms of x_true − x in µm, by size, charge class (the last is all) and position."""
    return response._widths


def look_up_errors(
    clusters: Flat, position: Array, widths: Array, typical: Array, grid: Grid, axis: int
) -> Array:
    """Return each cluster's uncertainty in µm. `widths` has `widths_of` for each plane."""
    size = clusters.typed(f"size_{DIRECTIONS[axis]}", np.int32)
    plane, charge = clusters.typed("plane", np.int16), clusters.typed("charge", np.float64)
    edges = typical[:, None] * CHARGE_EDGES[1:-1]
    position = grid.regular(position, plane, axis)
    return _look_up(
        plane, size, charge, position, widths, edges, grid.pitch[axis], grid.middle[axis]
    )


@kernel()
def _look_up(
    plane: Array,
    size: Array,
    charge: Array,
    position: Array,
    widths: Array,
    edges: Array,
    pitch: Array,
    middle: Array,
) -> Array:
    error = np.empty(len(plane), np.float32)
    for k in range(len(plane)):
        p, kind = plane[k], 0
        for edge in range(edges.shape[1]):
            kind += charge[k] >= edges[p, edge]
        index = position[k] / pitch[p] + middle[p] + 0.5
        where = min(int((index - math.floor(index)) * POSITION_BINS), POSITION_BINS - 1)
        error[k] = widths[p, min(size[k], MAX_SIZE) - 1, kind, where]
    return error
