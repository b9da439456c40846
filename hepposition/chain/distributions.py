"""The histograms of a three-plane run's sample, which its results carry for their plots."""

from __future__ import annotations

import math
from collections.abc import Sequence

import hist
import numpy as np

from hepposition.common.ragged import Array, Flat, Hist
from hepposition.reconstruction.calibration import Calibration, estimator_of
from hepposition.reconstruction.estimators.cumulative import position_axis
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.binning import filled
from hepposition.testbeam.in_pixel import in_pixel_histograms
from hepposition.testbeam.triplet import distributions
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.result import Resolution, binned_residuals, with_distributions

# So many triplets give each bin of a plot to a few per cent. More would slow every analysis.
MOST_TRIPLETS = 50_000


def _within(folder: str, histograms: dict[str, Hist]) -> dict[str, Hist]:
    return {f"{folder}/{name}": each for name, each in histograms.items()}


def of_variables(found: distributions.Variables, direction: str) -> dict[str, Hist]:
    """Return the histograms of the middle plane's clusters."""
    axes = distributions.cluster_axes(found, direction)
    return {f"cluster/{key.split('/')[0]}": filled([axes[key]], found[key]) for key in axes}


def with_plotted(
    results: Sequence[Resolution],
    placed: Sequence[Flat],
    index: Array,
    on_sensors: Flat,
    hits: Flat | None = None,
    calibrations: Sequence[Calibration] = (),
) -> list[Resolution]:
    """Return the results with the histograms of the triplets `index` of each one's clusters.

    `placed` are in the run's common alignment, and `on_sensors` are the same before any shift.
    """
    setup = results[0].setup
    frame = TripletFrame.of(setup)
    step = math.ceil(index.shape[1] / MOST_TRIPLETS)
    index = index[:, ::step]
    shared = of_variables(distributions.variables(on_sensors, index, setup), results[0].direction)
    maps = distributions.hit_maps(hits or placed[0], setup)
    shared |= _within("hit_map", {f"plane_{plane}": each for plane, each in maps.items()})
    for each in maps.values():
        each.label = "hits" if hits else "clusters"
    shared |= _within("correlation", distributions.correlations(placed[0], setup))
    if calibrations:
        shared |= _curves(calibrations[0], frame)
    cog = f"{DIRECTIONS[frame.axis]}_cog"
    found = []
    for result, clusters in zip(results, placed, strict=True):
        axis = binned_residuals([result])[0][0].axes[0]
        own = _within("residual_against", distributions.residual_maps(clusters, index, setup, axis))
        shift = clusters[cog][index[1]] - on_sensors[cog][index[1]]
        in_pixel = in_pixel_histograms(
            clusters, index[1], setup, frame.planes[1], frame.axis, shift
        )
        own |= _within("in_pixel", in_pixel)
        found.append(with_distributions(result, shared | own))
    return found


def _curves(calibration: Calibration, frame: TripletFrame) -> dict[str, Hist]:
    """Return the η correction of each plane and direction that has one."""
    statistics = estimator_of(calibration).statistics
    found: dict[str, Hist] = {}
    for axis, direction in enumerate(DIRECTIONS):
        for plane in frame.planes:
            curve = statistics.curve(axis)[plane]
            if np.isfinite(curve).all() and statistics.shares_charge(axis)[plane]:
                found[f"plane_{plane}_{direction}"] = hist.Hist(position_axis(), data=curve)
    return _within("correction", found)
