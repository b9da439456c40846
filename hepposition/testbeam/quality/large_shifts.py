"""Find alignment shifts so large that tracks are lost, without tracks, from pairs of clusters.

The planes' centroids propose where to cut the run into intervals of validity. An interval counts as
shifted only if the correlation peak of its pairs has moved too, because a beam that moves over a
small sensor shifts the centroids alone. Each plane is compared with one plane, the anchor.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import placement
from hepposition.testbeam.alignment.correlation import SIGNIFICANT, pair_up, peak
from hepposition.testbeam.quality.intervals import AlignmentShifts, block_size, borders
from hepposition.testbeam.quality.synchronisation import in_pieces

# An interval has at least so many blocks of events.
_FEWEST_BLOCKS = 5
# The centroids of about so many events are held at a time.
_EVENTS_HELD = 2**16
# So many pairs of each plane and interval place its peak well within any window for tracks.
_MOST_PAIRS = 20_000
_FEWEST_PAIRS = 50
# A shift of fewer pitches loses no track, and is left to the search with tracks.
_LEAST_PITCHES = 0.6
# A shift must exceed its uncertainty by this factor.
_LEAST_SIGMAS = 8
# A border is placed anew within so many blocks, by the pairs on either side.
_REFINED_BLOCKS = 32
# Without a correlation, differences that are spread over more pitches than this are no peak.
_WIDEST_PEAK = 10
# A beam must be so many times wider than the peak to show a rotation.
_WIDE_BEAM = 10

# By interval and plane, `[3, axis, pair]` in local µm: the positions of a cluster in that plane, of
# one in the anchor in the same event, and of one in the anchor in another event.
Pairs = dict[tuple[int, int], Array]


class _PairPeak(NamedTuple):
    """The peak of the pairs' differences and its uncertainty in µm, and which pairs are in it."""

    centre: float
    error: float
    in_core: Array

    @property
    def rms(self) -> float:
        """The rms of the pairs in the peak, in µm."""
        return float(self.error * np.sqrt(self.in_core.sum()))


class _PeaksOfAxis(NamedTuple):
    """The peaks of position − `projection` · anchor's position, along one axis of a plane.

    `centres` has one for each interval, and `width` is their rms, in µm.
    """

    plane: int
    axis: int
    projection: Array
    centres: Array
    width: float


@dataclass(frozen=True)
class LargeShifts:
    """Shifts with the borders that the centroids gave, and the peaks that place them better."""

    shifts: AlignmentShifts
    peaks: list[_PeaksOfAxis]
    anchor: int
    events: int

    def votes(self, clusters: Flat, event_numbers: Array) -> Array:
        """Return a row for each pair of clusters near a border.

        It has the border's index, the event, and how much better the pair fits the peak before the
        border than the one after it.
        """
        starts = self.shifts.starts
        half_lengths = np.diff(starts, append=self.events) // 2
        ranges = np.minimum(half_lengths, _REFINED_BLOCKS * block_size(self.events))
        event = event_numbers[clusters.event()]
        local = np.array([clusters["x_cog"], clusters["y_cog"]])
        rows = [np.zeros((0, 3))]
        for border in range(1, len(starts)):
            low = event_numbers.searchsorted(starts[border] - ranges[border - 1])
            high = event_numbers.searchsorted(starts[border] + ranges[border])
            offsets = clusters.offsets[low : high + 1]
            for peaks in self.peaks:
                centres = peaks.centres[border - 1 : border + 1, None]
                if centres[0] == centres[1]:
                    continue
                in_plane, in_anchor, _ = _paired(clusters, offsets, peaks.plane, self.anchor)
                differences = local[peaks.axis, in_plane] - peaks.projection @ local[:, in_anchor]
                before, after = np.exp(-(((differences - centres) / peaks.width) ** 2) / 2)
                which = np.full(len(in_plane), border)
                rows.append(np.column_stack([which, event[in_plane], before - after]))
        return np.concatenate(rows)

    def placed(self, stream: Iterable[Array]) -> AlignmentShifts:
        """Return the shifts with each border where the `votes` change sides."""
        votes = np.concatenate(list(stream))
        starts = self.shifts.starts.copy()
        for border in np.unique(votes[:, 0]).astype(int):
            _, event, vote = votes[votes[:, 0] == border].T
            events, which = np.unique(event, return_inverse=True)
            best = np.r_[0, np.bincount(which, vote).cumsum()].argmax()
            starts[border] = max(events[min(best, len(events) - 1)], starts[border - 1] + 1)
        return AlignmentShifts(starts, self.shifts.terms)


def _paired(clusters: Flat, offsets: Array, plane: int, anchor: int) -> Array:
    """Return `pair_up` of a plane's and the anchor's clusters in some events, as their indices."""
    planes = clusters["plane"][offsets[0] : offsets[-1]]
    in_plane = offsets[0] + np.flatnonzero(planes == plane)
    in_anchor = offsets[0] + np.flatnonzero(planes == anchor)
    own, same_event, other_event = pair_up(
        in_plane.searchsorted(offsets), in_anchor.searchsorted(offsets), _MOST_PAIRS
    )
    return np.array([in_plane[own], in_anchor[same_event], in_anchor[other_event]])


def _from_anchor(setup: Setup, plane: int, anchor: int) -> Array:
    """Return the matrix that takes the anchor's local positions to the plane's, but for a shift."""
    return np.asarray(np.linalg.inv(placement(setup, plane)[0]) @ placement(setup, anchor)[0])


def _nan_median(blocks: Array) -> Array:
    """Return the medians along axis 1 of what is not NaN, without NumPy's warning of empty ones."""
    ordered = np.sort(blocks, axis=1)
    count = np.isfinite(blocks).sum(axis=1, keepdims=True)
    low = np.take_along_axis(ordered, ((count - 1) // 2).clip(0), 1)
    high = np.take_along_axis(ordered, count // 2, 1)
    return np.asarray((low + high)[:, 0] / 2)


def proposed_starts(
    stream: Iterable[Array], setup: Setup, planes: Sequence[int], anchor: int, events: int
) -> Array:
    """Return the first events of the intervals in which the `centroids` keep their distances."""
    size = block_size(events)
    matrices = np.array([_from_anchor(setup, plane, anchor) for plane in planes])
    medians = []
    for piece in in_pieces(stream, size * max(_EVENTS_HELD // size, 1)):
        positions = np.where(piece[..., 2:] > 0, piece[..., :2], np.nan)
        expected = positions[:, planes.index(anchor)] @ matrices.reshape(-1, 2).T
        differences = positions.reshape(len(piece), -1) - expected
        in_whole_blocks = differences[: len(piece) // size * size]
        medians.append(_nan_median(in_whole_blocks.reshape(-1, size, 2 * len(planes))))
    if sum(map(len, medians)) < 2 * _FEWEST_BLOCKS:
        return np.zeros(1, np.int64)
    series = np.concatenate(medians)
    # With noise clusters the medians have long tails, which a robust width would miss.
    steps = np.diff(series, axis=0)
    noise = np.sqrt(np.nansum(steps**2, axis=0) / np.isfinite(steps).sum(axis=0).clip(1) / 2)
    # The medians of discrete positions mostly agree, and then differ by a whole pitch.
    pitches = np.ravel([setup.sensor_of(plane).pitch for plane in planes])
    scaled = series / np.fmax(noise, pitches / 4)
    first_blocks = borders(np.nan_to_num(scaled), np.isfinite(scaled), _FEWEST_BLOCKS)
    return np.array([size * block for block in first_blocks])


def pairs_of(
    planes: Sequence[int], anchor: int, starts: Array, clusters: Flat, event_numbers: Array
) -> Pairs:
    """Return the pairs of one chunk, for the intervals that begin at `starts`."""
    edges = np.r_[event_numbers.searchsorted(starts), len(event_numbers)]
    pairs = {}
    for interval in np.flatnonzero(np.diff(edges)).tolist():
        offsets = clusters.offsets[edges[interval] : edges[interval + 1] + 1]
        for plane in set(planes) - {anchor}:
            index = _paired(clusters, offsets, plane, anchor)
            positions = np.stack([clusters["x_cog"][index], clusters["y_cog"][index]], axis=1)
            pairs[interval, plane] = positions.astype(np.float32)
    return pairs


def gathered(stream: Iterable[Pairs]) -> Pairs:
    """Return the first pairs of each interval and plane, in bounded number."""
    found: Pairs = {}
    for pairs in stream:
        for key, new in pairs.items():
            both = np.concatenate([found[key], new], axis=2) if key in found else new
            found[key] = both[..., :_MOST_PAIRS].copy()
    return found


def _peak(pairs: Array | None, projection: Array, pitch: float, axis: int) -> _PairPeak | None:
    """Return the peak of position − `projection` · anchor's position along an axis, if any."""
    if pairs is None or pairs.shape[2] < _FEWEST_PAIRS:
        return None
    measured = pairs[0, axis].astype(float)
    expected = projection @ pairs[1:]
    differences = measured - expected[0]
    found = peak(np.array([measured, measured]), expected, pitch)
    if found.significance >= SIGNIFICANT:
        centre = found.centre
        half_width = found.width + pitch
    else:
        # A beam too narrow to show a correlation is a peak by itself.
        centre = float(np.median(differences))
        lower, upper = np.quantile(differences, [0.25, 0.75])
        half_width = 3 * float(upper - lower) + pitch
        if half_width > _WIDEST_PEAK * pitch:
            return None
    for _ in range(5):
        in_core = abs(differences - centre) <= half_width
        if not in_core.any():
            return None
        centre = float(differences[in_core].mean())
    error = float(differences[in_core].std() / np.sqrt(in_core.sum()))
    return _PairPeak(centre, error, in_core)


def _merged_centres(peaks: Sequence[_PairPeak | None], pitch: float) -> Array:
    """Return each interval's peak as the weighted mean of the neighbours that agree with it.

    An interval without a peak stays with the one before.
    """
    sums = [0.0]
    weights = [0.0]
    group_of_interval = []
    for found in peaks:
        if found is not None:
            weight = max(found.error, 1e-3) ** -2
            if weights[-1]:
                uncertainty = np.sqrt(1 / weights[-1] + 1 / weight)
                least = max(_LEAST_PITCHES * pitch, _LEAST_SIGMAS * uncertainty)
                if abs(found.centre - sums[-1] / weights[-1]) > least:
                    sums.append(0.0)
                    weights.append(0.0)
            sums[-1] += found.centre * weight
            weights[-1] += weight
        group_of_interval.append(len(sums) - 1)
    means = [total / (weight or 1) for total, weight in zip(sums, weights, strict=True)]
    return np.array(means)[group_of_interval]


def _peaks_of_axis(
    pairs: Sequence[Array | None],
    reference: Array,
    setup: Setup,
    plane: int,
    axis: int,
    anchor: int,
) -> _PeaksOfAxis | None:
    """Return the peaks of each interval's `pairs`, or None if the `reference` pairs have none."""
    sensor = setup.sensor_of(plane)
    if sensor.shape[axis] == 1:
        return None
    pitch = sensor.pitch[axis]
    projection = _from_anchor(setup, plane, anchor)[axis]
    reference_peak = _peak(reference, projection, pitch, axis)
    if reference_peak is None:
        return None
    # With a rotation that the set-up lacks, a beam that moves would take the peak along.
    in_anchor = reference[1][:, reference_peak.in_core].astype(float)
    is_wide = in_anchor.std(axis=1) > _WIDE_BEAM * reference_peak.rms
    if is_wide.any():
        in_plane = reference[0, axis, reference_peak.in_core]
        residuals = in_plane - projection @ in_anchor - reference_peak.centre
        centred = (in_anchor - in_anchor.mean(axis=1, keepdims=True)) * is_wide[:, None]
        projection = projection + np.linalg.lstsq(centred.T, residuals)[0]
        reference_peak = _peak(reference, projection, pitch, axis) or reference_peak
    centres = _merged_centres([_peak(each, projection, pitch, axis) for each in pairs], pitch)
    return _PeaksOfAxis(plane, axis, projection, centres, max(reference_peak.rms, pitch / 3))


def find_large_shifts(
    pairs: Pairs, setup: Setup, planes: Sequence[int], anchor: int, starts: Array, events: int
) -> LargeShifts | None:
    """Return the shifts that take each interval to the longest one, or None if all are small."""
    longest = int(np.diff(starts, append=events).argmax())
    shifts = np.zeros((len(starts), len(setup.planes), 2))
    all_peaks = []
    for plane in planes:
        if (longest, plane) not in pairs:
            continue
        by_interval = [pairs.get((interval, plane)) for interval in range(len(starts))]
        for axis, pitch in enumerate(setup.sensor_of(plane).pitch):
            peaks = _peaks_of_axis(by_interval, pairs[longest, plane], setup, plane, axis, anchor)
            if peaks is not None:
                shift = peaks.centres[longest] - peaks.centres
                shifts[:, plane, axis] = np.where(abs(shift) > _LEAST_PITCHES * pitch, shift, 0)
                all_peaks.append(peaks)
    if not shifts.any():
        return None
    # Where most planes seem to be shifted alike, it is the anchor that has moved.
    matrices = np.array([_from_anchor(setup, plane, anchor) for plane in planes])
    in_anchor = np.einsum("pij,spj->spi", np.linalg.inv(matrices), shifts[:, planes])
    shifts[:, planes] -= np.einsum("pij,sj->spi", matrices, np.median(in_anchor, axis=1))
    # An interval with the same shifts as the one before is joined to it.
    is_new = np.r_[True, np.diff(shifts, axis=0).any(axis=(1, 2))]
    constant_terms = shifts[is_new, :, :, None] * [1, 0, 0]
    return LargeShifts(
        AlignmentShifts(starts[is_new], constant_terms),
        [peaks._replace(centres=peaks.centres[is_new]) for peaks in all_peaks],
        anchor,
        events,
    )
