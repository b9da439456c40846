"""The coarse search for a DUT of any size: where do the tracks lie when a cell fires?

The differences of track and cluster fill one cell around the DUT's displacement. Their background
is that of all tracks with all clusters. So tracks that miss the DUT count too, and even a single
pad is found.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.pixel_edges import sensor_size
from hepposition.testbeam.alignment.correlation import SIGNIFICANT
from hepposition.testbeam.alignment.dut_sample import DutSample

# A cell is divided into so many bins, unless an axis would then have more than the second number.
_BINS_PER_CELL = 8
_MAX_BINS = 300
# Among the million windows that are tried, chance gives no excess of so many σ.
_SIGNIFICANT_EXCESS = 6.0
# Fewer hits than this place no DUT.
_MIN_HITS = 20
# If this share of the tracks fits into one cell, no correlation can be expected.
_NARROW_BEAM_SHARE = 0.9
# This share of the tracks on either side is left out, so that wild ones do not widen the bins.
_WILD_SHARE = 5e-4


class CellPeak(NamedTuple):
    """The best place of a DUT in one orientation.

    Attributes
    ----------
    shift
        `[axis]`: what must be added to the tracks' local intercepts, in µm.
    bin_width
        `[axis]`, in µm. The shift is known to about this.
    excess
        The number of pairs of a track and a cluster in the same cell, above the background.
    is_significant
        Whether chance cannot explain that.
    """

    shift: Array
    bin_width: Array
    excess: float
    is_significant: bool


class _Windows(NamedTuple):
    """Sums over a window of one cell at each displacement `[x, y]`, which `shift_at` gives in µm.

    They count the pairs from the same event, the pairs that chance gives, and the tracks.
    """

    same: Array
    chance: Array
    pairs: int
    first_shift: Array
    bin_width: Array
    track_share: float

    def shift_at(self, score: Array) -> Array:
        """Return the shift in µm in the middle of the windows that have the highest score."""
        best = np.argwhere(score >= score.max() - 1e-6)
        nearest = abs(best - np.median(best, axis=0)).sum(axis=1).argmin()
        return np.asarray(self.first_shift + best[nearest] * self.bin_width)


def cell_peak(sample: DutSample, setup: Setup, tracks: Array | None = None) -> CellPeak:
    """Find the window of one cell with the largest excess. `tracks` is a mask of those to use."""
    windows = _windows(sample, setup, tracks)
    same = windows.same
    chance = windows.chance.clip(1e-3, windows.pairs - 1e-3)
    rest = windows.pairs - same
    # This is the likelihood ratio of a binomial distribution.
    ratio = scipy.special.rel_entr(same, chance)
    ratio += scipy.special.rel_entr(rest, windows.pairs - chance)
    excess = same - chance
    significance = np.where(excess >= _MIN_HITS, np.sqrt(2 * ratio.clip(0)), 0)
    # A fluctuation of a high background can be a larger excess than a true, small one.
    score = np.where(significance >= significance.max() / 2, excess, -np.inf)
    is_significant = bool(significance.max() > _SIGNIFICANT_EXCESS)
    return CellPeak(windows.shift_at(score), windows.bin_width, float(score.max()), is_significant)


def narrow_beam_peak(sample: DutSample, setup: Setup) -> CellPeak | None:
    """Put the beam into the cell that fires most, if the beam fits and that cell stands out."""
    windows = _windows(sample, setup, None)
    _, counts = np.unique(cell_numbers(sample, setup), return_counts=True)
    other_cells = math.prod(setup.sensor_of(sample.plane).shape) - 1
    noise = (counts.sum() - counts.max()) / max(other_cells, 1)
    stands_out = counts.max() - noise > max(SIGNIFICANT * math.sqrt(counts.max()), _MIN_HITS)
    if windows.track_share < _NARROW_BEAM_SHARE or not stands_out:
        return None
    return CellPeak(windows.shift_at(windows.same), windows.bin_width, 0.0, False)


def tracks_near(sample: DutSample, setup: Setup, peak: CellPeak) -> Array:
    """Return a mask of the tracks that may cross the DUT at this place, however it is turned."""
    reach = sensor_size(setup.sensor_of(sample.plane)).max() + 2 * peak.bin_width
    is_near = abs(sample.intercepts(setup) + peak.shift) < reach
    return np.asarray(is_near[:, sample.axes].all(axis=1))


def cell_numbers(sample: DutSample, setup: Setup) -> Array:
    """Return for each cluster a number that identifies the cell of its centre."""
    sensor = setup.sensor_of(sample.plane)
    index = np.floor(sample.position / sensor.pitch + np.divide(sensor.shape, 2)).astype(np.int64)
    return np.asarray(np.ravel_multi_index(tuple(index.T), sensor.shape, mode="clip"))


def _windows(sample: DutSample, setup: Setup, tracks: Array | None) -> _Windows:
    """Count the pairs in a window of one cell, for each displacement."""
    is_known = np.isin([0, 1], sample.axes)
    intercepts = sample.intercepts(setup) * is_known
    position = sample.position * is_known
    if tracks is None:
        low, high = np.quantile(intercepts, [_WILD_SHARE, 1 - _WILD_SHARE], axis=0)
        tracks = ((intercepts >= low) & (intercepts <= high)).all(axis=1)
    lowest = intercepts[tracks].min(axis=0)
    extent = np.ptp(intercepts[tracks], axis=0)
    cell = np.maximum(setup.sensor_of(sample.plane).pitch, 4 * sample.typical_pointing)
    bin_width = np.maximum(cell / _BINS_PER_CELL, (extent + np.ptp(position, axis=0)) / _MAX_BINS)
    span = np.rint(cell / bin_width).clip(2).astype(int)

    # The tracks' bins count downwards, so that a sum of bins stands for cluster − track.
    highest = lowest + extent
    track_bins = ((highest - intercepts) / bin_width).astype(np.int64)
    cluster_bins = ((position - position.min(axis=0)) / bin_width).astype(np.int64)
    track, cluster = sample.pairs
    is_used = tracks[track]
    pair_bins = track_bins[track[is_used]] + cluster_bins[cluster[is_used]]
    track_map = _window_sums(_histogram(track_bins[tracks]), span) / tracks.sum()
    cluster_map = _histogram(cluster_bins) / len(cluster_bins)
    shape = np.add(track_map.shape, cluster_map.shape) - 1
    spectrum = np.fft.rfft2(track_map, tuple(shape)) * np.fft.rfft2(cluster_map, tuple(shape))
    # A track lies on average in the middle of its bin, and the first cluster at its lower end.
    first_shift = position.min(axis=0) - highest + (1.5 - span / 2) * bin_width
    return _Windows(
        same=_window_sums(_histogram(pair_bins, shape - span + 1), span),
        chance=len(pair_bins) * np.fft.irfft2(spectrum, tuple(shape)),
        pairs=len(pair_bins),
        first_shift=np.where(is_known, first_shift, 0),
        bin_width=bin_width * is_known,
        track_share=float(track_map.max()),
    )


def _histogram(bins: Array, shape: Array | None = None) -> Array:
    """Return the counts of the rows `[x, y]`."""
    columns, rows = bins.max(axis=0) + 1 if shape is None else shape
    return np.bincount(bins[:, 0] * rows + bins[:, 1], minlength=columns * rows).reshape(-1, rows)


def _window_sums(counts: Array, span: Array) -> Array:
    """Return the sums over each window of `span` bins that overlaps with the histogram."""
    across, along = span.tolist()
    sums = np.pad(counts, [(across, across - 1), (along, along - 1)]).cumsum(axis=0)
    sums = (sums[across:] - sums[:-across]).cumsum(axis=1)
    return np.asarray(sums[:, along:] - sums[:, :-along])
