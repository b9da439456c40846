"""The histograms that every calibration holds, and what is read from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import hist
import numpy as np

from hepposition.common.ragged import Array, Flat, Hist
from hepposition.reconstruction.estimators import cumulative, quantities
from hepposition.reconstruction.estimators.cumulative import BINS, MIN_CLUSTERS
from hepposition.reconstruction.grid import DIRECTIONS

# A cluster of size 1 with less than this share of the typical charge is taken for noise.
NOISE_SHARE = 0.2
# Weights in the typical charge are capped at this quantile, so that no huge deposit moves it.
_CAP_QUANTILE = 0.98
# Below this mean size next to no charge is shared, and a correction does nothing.
_SHARING = 1.02
# The charge axis spans 2⁻⁴⁰ to 2⁴⁰ in steps of 9 %, which suits any unit.
_OCTAVES, _CHARGE_BINS = 40, 640


def filled(
    clusters: Flat, keep: Array, planes: int, axis: int, variables: Mapping[str, Array]
) -> dict[str, Hist]:
    """Return one direction's histograms of the clusters `keep`: each variable's and the charge's.

    A variable has a value from -1/2 to 1/2 for every cluster.
    """
    name, plane = DIRECTIONS[axis], clusters["plane"][keep]
    size = quantities.size_bin(clusters, axis)[keep] + 1
    by_plane = hist.axis.Integer(0, planes, name="plane")
    by_size = hist.axis.Integer(1, quantities.MAX_SIZE + 1, name="size")
    histograms = {}
    for variable, values in variables.items():
        histogram: Hist = hist.Hist(by_plane, by_size, cumulative.position_axis())
        histograms[f"{name}/{variable}"] = histogram.fill(plane, size, values[keep])
    spectrum: Hist = hist.Hist(
        by_plane,
        hist.axis.Integer(1, 3, name="size"),
        hist.axis.Regular(_CHARGE_BINS, -_OCTAVES, _OCTAVES, name="charge", label="log2(charge)"),
    )
    log_charge = np.log2(np.maximum(clusters["charge"][keep], 2.0**-_OCTAVES))
    histograms[f"{name}/charge"] = spectrum.fill(plane, np.minimum(size, 2), log_charge)
    return histograms


@dataclass(frozen=True, eq=False)
class ClusterStatistics:
    """Each plane's counts, charges, sizes and η curves, from a calibration's histograms."""

    histograms: Mapping[str, Hist]
    _curves: dict[tuple[int, str], Array] = field(default_factory=dict, repr=False)

    @cached_property
    def clusters(self) -> Array:
        """The number of clusters in each plane."""
        return np.asarray(self.histograms["x/cog"].values().sum(axis=(1, 2)), np.int64)

    @cached_property
    def typical_charge(self) -> Array:
        """Each plane's charge-weighted median charge, which noise hits do not move."""
        spectrum = self.histograms["x/charge"]
        axis, counts = spectrum.axes[-1], spectrum.values().sum(axis=1)
        capped = _CAP_QUANTILE * counts.sum(axis=1, keepdims=True)
        top = (np.cumsum(counts, axis=1) < capped).sum(axis=1)
        below = np.cumsum(counts * 2 ** np.minimum(axis.centers, axis.centers[top, None]), axis=1)
        medians = [np.interp(row[-1] / 2, row, axis.edges[1:]) if row[-1] else 0 for row in below]
        return np.asarray(2.0 ** np.array(medians))

    def counts(self, axis: int, variable: str = "cog") -> Array:
        """Return the counts by plane, size and bin, less the noise hits among those of size 1."""
        counts: Array = self.histograms[f"{DIRECTIONS[axis]}/{variable}"].values().copy()
        spectrum = self.histograms[f"{DIRECTIONS[axis]}/charge"]
        faint = 2 ** spectrum.axes[-1].edges[1:] <= NOISE_SHARE * self.typical_charge[:, None]
        spike = counts[:, 0, BINS // 2]
        spike -= np.minimum((spectrum.values()[:, 0] * faint).sum(axis=1), spike)
        return counts

    def mean_size(self, axis: int) -> Array:
        """Return each plane's mean projected cluster size, in pixels."""
        sizes = self.counts(axis).sum(axis=2)
        mean: Array = sizes @ np.arange(1, sizes.shape[1] + 1) / np.maximum(sizes.sum(axis=1), 1)
        return mean

    def lacks_sizes(self, axis: int) -> Array:
        """Return for each plane whether it has bare positions: all of size 1, yet not all alike."""
        return self._lacks_sizes[axis]

    @cached_property
    def lacks_charges(self) -> Array:
        """For each plane whether all its clusters have one charge, as without any in the input."""
        spectra = self.histograms["x/charge"].values().sum(axis=1)
        return np.asarray(np.count_nonzero(spectra, axis=1) == 1)

    def shares_charge(self, axis: int) -> Array:
        """Return for each plane whether enough charge is shared for a correction to matter."""
        return np.asarray((self.mean_size(axis) > _SHARING) | self.lacks_sizes(axis))

    @cached_property
    def _lacks_sizes(self) -> list[Array]:
        found = []
        for name in DIRECTIONS:
            counts = self.histograms[f"{name}/cog"].values()
            # Rounding can spread one value over two bins.
            varied = np.count_nonzero(counts[:, 0], axis=1) > 2
            found.append(varied & ~counts[:, 1:].any(axis=(1, 2)))
        return found

    def curve(self, axis: int, variable: str = "cog") -> Array:
        """Return the corrected in-pixel position in pitches, by plane and bin of the variable.

        It is NaN in a plane with too few clusters.
        """
        if (axis, variable) not in self._curves:
            counts = self.counts(axis, variable).sum(axis=1)
            curve = cumulative.flattened(counts)
            for plane in np.flatnonzero(self.lacks_sizes(axis)):
                curve[plane] = cumulative.flattened_without_sizes(counts[plane])
            curve[self.clusters < MIN_CLUSTERS] = np.nan
            self._curves[axis, variable] = curve
        return self._curves[axis, variable]
