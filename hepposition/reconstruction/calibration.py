"""What is learned from clusters to correct their positions, and its use."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat, Hist
from hepposition.detector import Setup
from hepposition.detector.pixel_edges import wide_lines
from hepposition.errors import InputError
from hepposition.findings import Finding, record, warns
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.checks import check_clusters, check_conditions
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.estimators import estimator_named
from hepposition.reconstruction.estimators.protocol import NO_SOURCE, Estimator
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.reconstruction.response import look_up_errors


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """An estimator, ready to be applied. `a + b` merges the histograms of two.

    Attributes
    ----------
    setup
        What it was made for.
    estimator
        The estimator's name.
    histograms
        `x/cog` and `y/cog` by plane, projected size and in-pixel position; `x/charge` and
        `y/charge`; and those that the estimator adds.
    tables
        Arrays from a simulation or from training, such as the uncertainties `x/error` in µm.
    error_source
        Where the uncertainties of hits come from, in words.
    fallbacks
        Where and why a simpler estimator is used, in words.
    findings
        What was found about the estimator when it was calibrated, the fallbacks included. They
        are stored with it, and are repeated when it is loaded.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("toy")
    >>> runs = [hp.cluster(hp.simulate(setup, 2000, seed=seed), setup) for seed in (1, 2)]
    >>> first, second = (hp.calibrate(run, setup, errors=False) for run in runs)
    >>> bool((first + second).clusters_used > first.clusters_used)
    True
    """

    setup: Setup
    estimator: str
    histograms: Mapping[str, Hist]
    tables: Mapping[str, Array] = field(default_factory=dict)
    error_source: str = NO_SOURCE
    fallbacks: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()

    def __post_init__(self) -> None:
        # A fallback that is given as a text alone, as in the release's files, becomes a finding.
        known = {finding.text for finding in self.findings}
        bare = [text for text in self.fallbacks if text not in known]
        coded = (kinds.ESTIMATOR_FALLBACK(text, estimator=self.estimator) for text in bare)
        object.__setattr__(self, "findings", (*self.findings, *coded))

    def __repr__(self) -> str:
        used = self.clusters_used.tolist()
        return f"<Calibration '{self.estimator}' from {used} clusters per plane>"

    def __add__(self, other: Calibration) -> Calibration:
        if self.estimator != other.estimator or not self._estimator.is_mergeable:
            raise InputError(
                f"Calibrations for '{self.estimator}' and '{other.estimator}' cannot be merged. "
                "Calibrate on all the files at once."
            )
        self.check(other.setup)
        self._estimator.check_merge(other._estimator)
        added = {name: mine + other.histograms[name] for name, mine in self.histograms.items()}
        return dataclasses.replace(self, histograms=added)

    @property
    def clusters_used(self) -> Array:
        """The number of clusters that each plane's calibration rests on."""
        return self._estimator.statistics.clusters.copy()

    @property
    def typical_charge(self) -> Array:
        """Each plane's charge-weighted median cluster charge, in the unit of the hits."""
        return self._estimator.statistics.typical_charge

    @warns
    def check(self, setup: Setup) -> None:
        """Refuse a set-up of other planes or pitches, and warn of other conditions.

        Parameters
        ----------
        setup
            That of the data to which the calibration is to be applied.

        Examples
        --------
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("toy")
        >>> clusters = hp.cluster(hp.simulate(setup, 2000, seed=1), setup)
        >>> hp.calibrate(clusters, setup, errors=False).check(setup)
        """
        record(*check_conditions(self.setup, setup))

    @warns
    def apply(self, clusters: ak.Array, setup: Setup | None = None) -> ak.Array:
        """Give clusters this estimator's positions and their uncertainties.

        Parameters
        ----------
        clusters
            From `cluster`. For `learned`, give whole events: their clusters choose the network
            that has not seen them.
        setup
            The clusters' set-up, if they are not those that were calibrated on. It is then
            checked, and so are the clusters.

        Returns
        -------
        awkward.Array
            The clusters with `x`, `y`, `x_err` and `y_err` in local µm. An uncertainty is NaN where
            none is known. Bits 4 and 8 of `flags` mark an x or a y of a simpler estimator.

        Examples
        --------
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("toy")
        >>> clusters = hp.cluster(hp.simulate(setup, 2000, seed=1), setup)
        >>> placed = hp.calibrate(clusters, setup, errors=False).apply(clusters)
        >>> bool(ak.all((placed.x == placed.x_cog)[placed.size_x == 1]))
        True
        """
        if setup is not None:
            self.check(setup)
            record(*check_clusters(self._estimator, Flat(clusters), setup))
        return place(self._estimator, Flat(clusters), setup or self.setup)

    @cached_property
    def _estimator(self) -> Estimator:
        constants = self.histograms, self.tables, self.error_source, self.findings
        return estimator_named(self.estimator)(self.setup, *constants)


def estimator_of(calibration: Calibration) -> Estimator:
    """Return the estimator behind a calibration."""
    return calibration._estimator


def calibration_of(made: Estimator) -> Calibration:
    """Return an estimator as the object that users get."""
    fallbacks = tuple(f.text for f in made.findings if f.code == kinds.ESTIMATOR_FALLBACK.code)
    constants = made.histograms, made.tables, made.error_source
    return Calibration(made.setup, made.name, *constants, fallbacks, made.findings)


def place(estimator: Estimator, clusters: Flat, setup: Setup, *, errors: bool = True) -> ak.Array:
    """Return what `Calibration.apply` does, with no check: for one chunk of many."""
    grid = Grid.of(setup)
    if len(clusters) and clusters["plane"].max() >= grid.pitch.shape[1]:
        raise InputError("The clusters have more planes than the calibration was made for.")
    fallback_bits = np.uint8(linking.FALLBACK_X | linking.FALLBACK_Y)
    columns: dict[str, Array] = {"flags": clusters["flags"] & ~fallback_bits}
    for axis, name in enumerate(DIRECTIONS):
        position, fell_back, own = estimator.positions(clusters, grid, axis)
        columns[name] = position
        if fell_back is not None:
            columns["flags"] |= fell_back * np.uint8(linking.FALLBACK_X << axis)
        if not errors:
            continue
        if (widths := estimator.tables.get(f"{name}/error")) is None:
            error = np.full(len(clusters), np.nan, np.float32)
        else:
            typical = estimator.statistics.typical_charge
            error = look_up_errors(clusters, position, widths, typical, grid, axis)
        if own is not None:
            np.copyto(error, own, where=np.isfinite(own))
        if len(cut := np.flatnonzero(clusters["flags"] & (linking.NEAR_MASK_X << axis))):
            error[cut] = np.hypot(error[cut], _lost_part(estimator, clusters, cut, grid, axis))
        for plane, sensor in grid.wide[axis].items():
            wide = (clusters["plane"] == plane) & (clusters["flags"] & (linking.WIDE_X << axis) > 0)
            error[wide] = np.hypot(error[wide], wide_lines(sensor, axis)[1].max() / np.sqrt(12))
        columns[f"{name}_err"] = error
    return clusters.replace({"estimator": estimator.name}, **columns)


def _lost_part(estimator: Estimator, clusters: Flat, cut: Array, grid: Grid, axis: int) -> Array:
    """Return the rms in µm by which a masked pixel at one end displaces the clusters `cut`.

    A track is L = mean size − 1 pitches long. A cluster of size s holds s − u of them, with u
    uniform from 0 to 1, and is off by half of the rest. One of size 1 is off by L/2.
    """
    plane, size = clusters["plane"][cut], clusters[f"size_{DIRECTIONS[axis]}"][cut]
    length = np.maximum(estimator.statistics.mean_size(axis)[plane] - 1, 0)
    squared = ((length - size + 1).clip(0) ** 3 - (length - size).clip(0) ** 3) / 3
    return np.asarray(grid.pitch[axis, plane] / 2 * np.where(size == 1, length, np.sqrt(squared)))
