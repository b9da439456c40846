"""What is learned from clusters to correct their positions, and its use."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import awkward as ak
import hist
import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat, Hist
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.detector.setup import plane_label
from hepposition.errors import InputError
from hepposition.findings import warn
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.estimators import cumulative, head_tail, per_size, quantities
from hepposition.reconstruction.estimators.cumulative import BINS, MIN_CLUSTERS
from hepposition.reconstruction.estimators.learned.models import Networks
from hepposition.reconstruction.grid import DIRECTIONS, Grid, fold
from hepposition.reconstruction.response import look_up_errors

# A cluster of size 1 with less than this share of the typical charge is taken for noise.
NOISE_SHARE = 0.2


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """An estimator, ready to be applied. `a + b` merges the histograms of two.

    Attributes
    ----------
    setup
        What it was made for.
    histograms
        `x/cog` and `y/cog` by plane, projected size and in-pixel position; `x/charge` and
        `y/charge`; and those that the estimator adds.
    tables
        Arrays from a simulation or from training, such as `x/error`.
    error_source
        Where the errors of hits come from, in words.
    fallbacks
        Where and why a simpler estimator is used, as the warnings said when it was made.
    """

    setup: Setup
    estimator: str
    histograms: Mapping[str, Hist]
    tables: Mapping[str, Array] = field(default_factory=dict)
    error_source: str = "none"
    fallbacks: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"<Calibration '{self.estimator}' from {self.clusters_used.tolist()} clusters a plane>"
        )

    def __add__(self, other: Calibration) -> Calibration:
        if self.estimator != other.estimator or self.estimator == "learned":
            raise InputError(
                f"Calibrations for '{self.estimator}' and '{other.estimator}' cannot be merged. "
                "Calibrate on all the files at once."
            )
        self.check(other.setup)
        for key in (key for key in self.tables if key.endswith("/saturation")):
            if not np.allclose(self.tables[key], other.tables[key], rtol=0.05, equal_nan=True):
                raise InputError(
                    "The two head-tail calibrations have different charges or cluster sizes, and "
                    "cannot be merged. Keep one for each."
                )
        added = {name: mine + other.histograms[name] for name, mine in self.histograms.items()}
        return dataclasses.replace(self, histograms=added)

    @property
    def clusters_used(self) -> Array:
        """The number of clusters that each plane's calibration rests on."""
        return np.asarray(self.histograms["x/cog"].values().sum(axis=(1, 2)), np.int64)

    def _mean_size(self, axis: int) -> Array:
        """Each plane's mean projected size."""
        sizes = self._counts(axis, "cog").sum(axis=2)
        mean: Array = sizes @ np.arange(1, sizes.shape[1] + 1) / np.maximum(sizes.sum(axis=1), 1)
        return mean

    @cached_property
    def typical_charge(self) -> Array:
        """Each plane's charge-weighted median charge, which noise hits do not move.

        Weights are capped at the 98 % quantile, so that no single huge deposit moves it either.
        """
        spectrum = self.histograms["x/charge"]
        axis, counts = spectrum.axes[-1], spectrum.values().sum(axis=1)
        top = (np.cumsum(counts, axis=1) < 0.98 * counts.sum(axis=1, keepdims=True)).sum(axis=1)
        below = np.cumsum(counts * 2 ** np.minimum(axis.centers, axis.centers[top, None]), axis=1)
        medians = [np.interp(row[-1] / 2, row, axis.edges[1:]) if row[-1] else 0 for row in below]
        return np.asarray(2.0 ** np.array(medians))

    def check(self, setup: Setup) -> None:
        """Refuse a set-up of other planes or pitches, and warn of other conditions."""
        mine, theirs = Grid.of(self.setup).pitch, Grid.of(setup).pitch
        if mine.shape != theirs.shape or not np.allclose(mine, theirs, rtol=1e-6):
            raise InputError(
                f"The calibration was made for planes with a pitch of {mine.T.tolist()} µm, but "
                f"'{setup.name}' has {theirs.T.tolist()}. Calibrate for this set-up."
            )
        for plane in range(len(setup.planes)):
            made, used = _conditions(self.setup, plane), _conditions(setup, plane)
            for name, (value, tolerance) in made.items():
                now = used[name][0]
                if value is not None and now is not None and abs(value - now) > tolerance:
                    warn(
                        f"The calibration was made for {name} {value:.4g}, but the set-up has "
                        f"{now:.4g}: positions will be biased. Calibrate for these conditions."
                    )

    def _check_clusters(self, clusters: ak.Array, setup: Setup) -> None:
        """Warn of clusters unlike those calibrated on, which no set-up key need show."""
        flat = Flat(clusters)
        theirs = accumulate(clusters, setup, "cog", use=np.arange(len(flat)) < 100_000)
        enough = (theirs.clusters_used >= 500) & (self.clusters_used >= 500)
        gain = (theirs.typical_charge / self.typical_charge)[enough]
        size = np.array([theirs._mean_size(a)[enough] / self._mean_size(a)[enough] for a in (0, 1)])
        for what, ratios in (("typical charge", gain), ("mean cluster size", size.ravel())):
            if ratios.size and abs((worst := ratios[abs(np.log(ratios)).argmax()]) - 1) > 0.08:
                warn(
                    f"The {what} is {worst:.3g} times that of the calibration's own clusters. "
                    "Positions and errors may be biased, or fall back. Calibrate on these data."
                )

    def _warn_if_thin(self) -> None:
        """Say which planes have too few clusters to be corrected."""
        for plane in (
            np.flatnonzero(self.clusters_used < MIN_CLUSTERS) if self.estimator != "cog" else ()
        ):
            warn(
                f"Too few clusters to calibrate {plane_label(self.setup, int(plane))}: "
                f"{self.clusters_used[plane]} of the {MIN_CLUSTERS} needed. It keeps the centre of "
                "gravity."
            )

    def _warn_of_fallbacks(self) -> None:
        """Say where a simpler estimator is used."""
        for message in self.fallbacks:
            warn(message)

    def _curve(self, axis: int, variable: str = "cog") -> Array:
        """By plane and position bin, the corrected position in pitches; NaN if there is none."""
        return self._curves[axis, variable]

    def apply(self, clusters: ak.Array, setup: Setup | None = None) -> ak.Array:
        """The clusters with this estimator's `x`, `y` and their errors `x_err`, `y_err`.

        Give the clusters' `setup` if they are not those that were calibrated on, so that it is
        checked. An error is NaN where none is known. Bits 4 and 8 of `flags` mark an x or a y
        that fell back to a simpler estimator. For `learned`, give whole events: their clusters
        choose the network that has not seen them.
        """
        if setup is not None:
            self.check(setup)
            self._check_clusters(clusters, setup)
        return self._place(clusters, setup or self.setup)

    def _place(self, clusters: ak.Array, setup: Setup, *, errors: bool = True) -> ak.Array:
        """`apply` with no check of the set-up and no warning, for one chunk of many."""
        flat, grid = Flat(clusters), Grid.of(setup)
        if len(flat) and flat["plane"].max() >= grid.pitch.shape[1]:
            raise InputError("The clusters have more planes than the calibration was made for.")
        columns = {"flags": flat["flags"] & np.uint8(linking.EDGE_X | linking.EDGE_Y)}
        for axis, name in enumerate(DIRECTIONS):
            position, fell_back, own = self._positions(flat, grid, axis)
            columns[name] = position
            if fell_back is not None:
                columns["flags"] |= fell_back * np.uint8(linking.FALLBACK_X << axis)
            if errors:
                error = self._errors(flat, position, grid, axis)
                if own is not None:
                    np.copyto(error, own, where=np.isfinite(own))
                columns[f"{name}_err"] = error
        return flat.replace({"estimator": self.estimator}, **columns)

    def _errors(self, flat: Flat, position: Array, grid: Grid, axis: int) -> Array:
        if (widths := self.tables.get(f"{DIRECTIONS[axis]}/error")) is None:
            return np.full(len(flat), np.nan, np.float32)
        return look_up_errors(flat, position, widths, self.typical_charge, grid, axis)

    def _positions(
        self, flat: Flat, grid: Grid, axis: int
    ) -> tuple[Array, Array | None, Array | None]:
        """Local positions, which of them are a simpler estimator's, and the learned errors."""
        name, plane = DIRECTIONS[axis], flat.typed("plane", np.int16)
        cog, size = flat.typed(f"{name}_cog", np.float64), flat.typed(f"size_{name}", np.int32)
        if self.estimator == "cog":
            return cog, None, None
        geometry, errors = (grid.pitch[axis], grid.middle[axis]), None
        corrected = _flatten(cog, plane, size, self._curve(axis), *geometry)
        if self.estimator == "per-size":
            bins = cumulative.position_bin(quantities.asymmetry(flat, grid, axis))
            offset = self._per_size[axis][plane, quantities.size_bin(flat, axis), bins]
            better = grid.position(quantities.middle(flat, axis) + offset, plane, axis)
        elif self.estimator == "head-tail":
            full, curve = self.tables[f"{name}/saturation"], self._curve(axis, "head-tail")
            edges = grid.position(head_tail.position(flat, full, axis), plane, axis)
            helps = np.isfinite(full + curve[:, 0])
            better = np.where(helps[plane], _flatten(edges, plane, size, curve, *geometry), np.nan)
        elif self.estimator == "learned":
            bound = f"{name}/error" not in self.tables
            better, errors = self._networks.predict(flat, corrected, grid, axis, bound=bound)
        else:
            thin = np.isnan(self._curve(axis)[:, 0])
            return corrected, thin[plane] if thin.any() else None, None
        fell_back = np.isnan(better)
        return np.where(fell_back, corrected, better), fell_back, errors

    def _counts(self, axis: int, variable: str) -> Array:
        """The histogram's counts, less the noise hits among the clusters of size 1."""
        counts: Array = self.histograms[f"{DIRECTIONS[axis]}/{variable}"].values().copy()
        spectrum = self.histograms[f"{DIRECTIONS[axis]}/charge"]
        faint = 2 ** spectrum.axes[-1].edges[1:] <= NOISE_SHARE * self.typical_charge[:, None]
        spike = counts[:, 0, BINS // 2]
        spike -= np.minimum((spectrum.values()[:, 0] * faint).sum(axis=1), spike)
        return counts

    @cached_property
    def _curves(self) -> dict[tuple[int, str], Array]:
        curves = {}
        for axis, name in enumerate(DIRECTIONS):
            for variable in ("cog", "head-tail"):
                if f"{name}/{variable}" in self.histograms:
                    curve = cumulative.flattened(self._counts(axis, variable).sum(axis=1))
                    curve[self.clusters_used < MIN_CLUSTERS] = np.nan
                    curves[axis, variable] = curve
        return curves

    @cached_property
    def _networks(self) -> Networks:
        return Networks.of(self.tables, self.typical_charge)

    @cached_property
    def _per_size(self) -> list[Array]:
        return [
            per_size.offsets(self._counts(axis, "per-size"), self.tables[f"{name}/true-quantiles"])
            for axis, name in enumerate(DIRECTIONS)
        ]


def accumulate(
    clusters: ak.Array,
    setup: Setup,
    estimator: str = "corrected",
    *,
    use: Array | None = None,
    tables: Mapping[str, Array] | None = None,
) -> Calibration:
    """Fill an estimator's histograms, with the clusters that `use` marks but those at an edge.

    Chunks that are to be merged get the `tables` of one calibration on a sample.
    """
    flat, grid = Flat(clusters), Grid.of(setup)
    keep = flat["flags"] & (linking.EDGE_X | linking.EDGE_Y) == 0
    keep = np.flatnonzero(keep if use is None else keep & use)
    plane = flat["plane"][keep]
    planes = hist.axis.Integer(0, len(setup.planes), name="plane")
    sizes = hist.axis.Integer(1, quantities.MAX_SIZE + 1, name="size")
    charges = hist.axis.Regular(640, -40, 40, name="charge", label="log2(charge)")
    log_charge = np.log2(np.maximum(flat["charge"][keep], 2.0**-40))
    histograms, tables = {}, dict(tables or {})
    for axis, name in enumerate(DIRECTIONS):
        size = quantities.size_bin(flat, axis)[keep] + 1
        variables = {"cog": fold(quantities.centre_of_gravity(flat, grid, axis))}
        if estimator == "head-tail":
            if (key := f"{name}/saturation") not in tables:
                tables[key] = head_tail.saturation(flat, keep, setup, axis)
            variables[estimator] = fold(head_tail.position(flat, tables[key], axis))
        if estimator == "per-size":
            variables[estimator] = quantities.asymmetry(flat, grid, axis)
        for variable, values in variables.items():
            histogram: Hist = hist.Hist(planes, sizes, cumulative.position_axis())
            histograms[f"{name}/{variable}"] = histogram.fill(plane, size, values[keep])
        spectrum: Hist = hist.Hist(planes, hist.axis.Integer(1, 3, name="size"), charges)
        histograms[f"{name}/charge"] = spectrum.fill(plane, np.minimum(size, 2), log_charge)
    return Calibration(setup, estimator, histograms, tables)


def _conditions(setup: Setup, plane: int) -> dict[str, tuple[float | None, float]]:
    """What a plane's charge sharing depends on, each with the change that does not matter."""
    sensor, readout = setup.sensor_of(plane), setup.readout_of(plane)
    angle_x, angle_y = np.degrees(np.arctan(incidence(setup, plane)))
    return {
        "the angle": (angle_x, 0.2),
        "the angle in y": (angle_y, 0.2),
        "the threshold": (readout.threshold, 0.01 * (readout.threshold or 0)),
        "the bias": (sensor.bias, 1),
        "the thickness": (sensor.thickness, 1),
    }


@kernel()
def _flatten(
    position: Array, plane: Array, size: Array, curve: Array, pitch: Array, middle: Array
) -> Array:
    """x = pixel's centre + pitch · curve(x − pixel's centre), but for size 1, which stays."""
    corrected = np.empty(len(position))
    for k in range(len(position)):
        p = plane[k]
        index = position[k] / pitch[p] + middle[p]
        pixel = math.floor(index + 0.5)
        shift = curve[p, int((index - pixel) * BINS + (BINS + 1) / 2)]
        moved = (pixel + shift - middle[p]) * pitch[p]
        corrected[k] = moved if (size[k] > 1) & (shift == shift) else position[k]
    return corrected
