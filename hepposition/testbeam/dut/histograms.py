"""A plane's histograms as users get them: in even bins, and maps as means."""

from __future__ import annotations

from collections.abc import Iterable

import hist
import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.binning import Axis, rebinned, residual_axes
from hepposition.testbeam.dut.summary import PlaneSummary
from hepposition.testbeam.in_pixel import in_pixel_histograms
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS

# The fitted curve is given in so many steps.
_CURVE_STEPS = 100
# The scan of the threshold has about so many points, and ends at this share of the seeds.
_THRESHOLD_POINTS = 60
_LAST_SHARE = 0.05


def plane_histograms(summary: PlaneSummary) -> dict[str, Hist]:
    """Return a plane's histograms by their names in `Analysis.histograms`.

    A map's values are the means, and its variances their squared uncertainties. `…_tracks` has the
    tracks in its bins, and a residual's `…_rms` the width.
    """
    found = _residuals(summary) | _maps(summary)
    if summary.acceptance.is_dut:
        found |= _spectra(summary) | _in_pixel_positions(summary)
    return {f"plane_{summary.acceptance.plane}/{key}": each for key, each in found.items()}


def _residuals(summary: PlaneSummary) -> dict[str, Hist]:
    histograms = summary.sums.on_tracks.histograms
    found: dict[str, Hist] = {}
    for axis, name in enumerate(DIRECTIONS):
        residuals = histograms.get(f"residual_{name}")
        if residuals is None or residuals.counts(flow=True).sum() < MIN_TRACKS:
            continue
        pitch = summary.acceptance.sensor.pitch[axis]
        core, tails = residual_axes([residuals], pitch, f"residual along {name} [µm]")
        found[f"residual_{name}_tails"] = rebinned(residuals, tails)
        found[f"pull_{name}"] = histograms[f"pull_{name}"]
        for key in sorted(histograms):
            if key.startswith(f"residual_{name}"):
                found[key] = rebinned(histograms[key], core)
    return found


def _maps(summary: PlaneSummary) -> dict[str, Hist]:
    found = {}
    for key, means in summary.sums.maps.items():
        counts = means.counts()
        view: Array = np.asarray(means.view())
        variance = view["_sum_of_deltas_squared"] / counts.clip(1)
        found[key] = _weighted(means.axes, means.values(), variance / counts.clip(1))
        if "residual" in key:
            squares = variance + means.values() ** 2
            rms = _weighted(means.axes, np.sqrt(squares), squares / (2 * counts.clip(1)))
            found[f"{key}_rms"] = rms
        if "efficiency" in key or key.endswith("size"):
            found[f"{key}_tracks"] = hist.Hist(*means.axes, data=counts)
    return found


def _spectra(summary: PlaneSummary) -> dict[str, Hist]:
    """Return the sizes and charges of the clusters on tracks, and what follows from them."""
    histograms = summary.sums.on_tracks.histograms
    shown = ("cluster_size", "cluster_charge", "seed_charge")
    found = {name: histograms[name] for name in shown if name in histograms}
    if (fit := summary.landau_fit) is not None:
        # The curve counts per bin of `cluster_charge`, so that the two can be drawn together.
        axis = hist.axis.Regular(
            _CURVE_STEPS, *fit.fit_range, name="charge", label="cluster charge"
        )
        bins = found["cluster_charge"].axes[0]
        width = np.interp(axis.centers, bins.centers, bins.widths)
        curve = fit.expected(axis.edges) * width / axis.widths
        found["cluster_charge_fit"] = hist.Hist(axis, data=curve)
    seeds = summary.corrected_spectrum("fine_seed_charge")
    if summary.has_efficiency and seeds is not None and np.count_nonzero(seeds.values()) > 1:
        found["threshold_efficiency"] = _against_threshold(summary, seeds)
    return found


def _against_threshold(summary: PlaneSummary, seeds: Hist) -> Hist:
    """Return the efficiency if the seed must have a charge above the lower edge of each bin."""
    counts = seeds.values(flow=True)
    total = max(counts.sum(), 1)
    # The share of the seeds above each edge. The first count is the underflow.
    above = (1 - np.cumsum(counts)[:-1] / total).clip(0, 1)
    last = max(int(np.count_nonzero(above > _LAST_SHARE)), 2)
    chosen = np.arange(len(above))[: last + 1 : max(last // _THRESHOLD_POINTS, 1)]
    axis = hist.axis.Variable(seeds.axes[0].edges[chosen], name="threshold", label="seed threshold")
    share = above[chosen[:-1]]
    efficiency = summary.sums.efficiency
    variance = (share * efficiency.error) ** 2 + efficiency.value**2 * share * (1 - share) / total
    return _weighted([axis], efficiency.value * share, variance)


def _in_pixel_positions(summary: PlaneSummary) -> dict[str, Hist]:
    """Return where the sample's clusters lie within their pixels."""
    rows = summary.sample.residual_rows
    acceptance = summary.acceptance
    found: dict[str, Hist] = {}
    for axis in acceptance.axes if len(rows.tracks) >= MIN_TRACKS else ():
        parts = in_pixel_histograms(
            rows.chunk.clusters, rows.cluster, acceptance.setup, acceptance.plane, axis
        )
        found |= {f"in_pixel_{DIRECTIONS[axis]}_{key}": each for key, each in parts.items()}
    return found


def _weighted(axes: Iterable[Axis], values: Array, variances: Array) -> Hist:
    histogram: Hist = hist.Hist(*axes, storage=hist.storage.Weight())
    histogram[...] = np.stack([values, variances], axis=-1)
    return histogram
