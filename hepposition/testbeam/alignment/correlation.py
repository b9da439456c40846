"""Correlations between planes: the search for a peak, and for a mirrored or turned plane.

The difference of two planes' positions has a peak if both clusters come from the same event. Pairs
from different events ("mixed" pairs) show the background. Triplets and telescopes both start their
alignment here.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hepposition.common.ragged import Array, Flat, offsets_of
from hepposition.detector import Setup
from hepposition.detector.geometry import placement
from hepposition.findings import record
from hepposition.testbeam.alignment.findings import mirrored
from hepposition.testbeam.alignment.parameters import with_plane
from hepposition.testbeam.tracking.search import MAX_CLUSTERS
from hepposition.testbeam.widths import robust_width

# Among the thousands of windows that are tried, chance gives no peak of so many σ.
SIGNIFICANT = 5.0
# These limits bound time and memory, and still show any peak that is there.
_MAX_EVENTS = 20_000
_MAX_PAIRS = 2_000_000
_MAX_BINS = 4096
# The tracks of a test beam are parallel within this angle, in rad.
MAX_DIVERGENCE = 0.005
# An event is mixed with the one that is this fraction of the list away. The number is far from any
# simple fraction, at which repeated copies of a file would be mixed with themselves.
MIXING = 0.381966
# The two rows of paired positions.
SAME_EVENT = 0
MIXED_EVENTS = 1


@dataclass(frozen=True)
class Peak:
    """An excess of same-event over mixed-event differences: its place and width in µm, and its σ.

    `is_correlated` is False if there is no peak, and no narrow beam explains that.
    """

    centre: float
    width: float
    significance: float
    is_correlated: bool = True


@dataclass(frozen=True)
class PairedPositions:
    """A plane's measured positions, each paired with a prediction, along one or two axes.

    Attributes
    ----------
    measured, predicted
        `[axis, SAME_EVENT or MIXED_EVENTS, pair]`, in µm. If one of them is the same in both
        rows, it needs only one.
    pitch
        The pitch along each axis, in µm.
    from_local
        `[axis, 2]`: the matrix that projects the plane's local x and y on these axes.
    """

    measured: Array
    predicted: Array
    pitch: Array
    from_local: Array

    @cached_property
    def plain_peaks(self) -> list[Peak]:
        """The peak along each axis by itself, whether it is significant or not."""
        return list(map(peak, self.measured, self.predicted, self.pitch))


def clusters_in(clusters: Flat, plane: int) -> tuple[Array, Array]:
    """Return the flat indices of one plane's clusters, and the offsets that group them by event."""
    index = np.flatnonzero(clusters["plane"] == plane)
    return index, np.searchsorted(index, clusters.offsets)


def pair_up(first: Array, second: Array, most: int = _MAX_PAIRS) -> Array:
    """Pair the items of two lists, which the offsets `first` and `second` group by event.

    Returns three rows of indices: an item of the first list, its partner from the same event, and
    a partner from another event. There are at most about `most` pairs.
    """
    counts = np.array([np.diff(first), np.diff(second)])
    counts[counts > MAX_CLUSTERS] = 0
    first_counts, second_counts = counts
    pair_counts = first_counts * second_counts
    events = np.flatnonzero(pair_counts)
    if len(events) < 2:
        return np.empty((3, 0), np.int64)
    excess = max(len(events) / _MAX_EVENTS, pair_counts.sum() / most)
    events = events[:: min(int(excess) + 1, len(events) // 2)]
    sizes = pair_counts[events]
    event = np.repeat(events, sizes)
    pair_in_event = np.arange(len(event)) - np.repeat(offsets_of(sizes)[:-1], sizes)
    i, j = np.divmod(pair_in_event, second_counts[event])
    partner = second[event] + j
    mixed_partner = np.roll(partner, int(MIXING * len(partner)) + 1)
    return np.array([first[event] + i, partner, mixed_partner])


def peak(measured: Array, predicted: Array, pitch: float) -> Peak:
    """Find the most significant peak in measured − predicted, which has a same and a mixed row.

    Windows of 1, 2, 4, … bins slide over the histograms of the two rows.
    """
    same, mixed = measured - predicted
    low = min(same.min(), mixed.min())
    step = max(pitch / 2, (max(same.max(), mixed.max()) - low) / _MAX_BINS)
    bins = [((values - low) / step).astype(np.int64) for values in (same, mixed)]
    bin_count = max(each.max() for each in bins) + 1
    cumulative = np.array([offsets_of(np.bincount(each, minlength=bin_count)) for each in bins])
    best = Peak(float(np.median(same)), pitch, 0)
    for span in 2 ** np.arange(int(np.log2(bin_count)) + 1):
        signal, background = cumulative[:, span:] - cumulative[:, :-span]
        significance = (signal - background) / np.sqrt(signal + background + 1)
        at = significance.argmax()
        if significance[at] > best.significance:
            best = Peak(low + (at + span / 2) * step, span * step, float(significance[at]))
    return best


def find_peaks(pairs: PairedPositions, max_spread: float) -> list[Peak]:
    """Return the peak of measured − predicted along each axis.

    A very narrow beam shows no peak, because mixed events agree as well as the same event. It
    counts as correlated if the differences spread by no more than `max_spread` µm plus a pitch.
    """
    peaks = list(pairs.plain_peaks)
    for axis, pitch in enumerate(pairs.pitch):
        if peaks[axis].significance < SIGNIFICANT and len(peaks) == 2:
            peaks[axis] = _peak_within_other_axis(pairs, axis)
        if peaks[axis].significance < SIGNIFICANT:
            centre, spread = robust_width((pairs.measured - pairs.predicted)[axis, SAME_EVENT])
            is_narrow = spread <= max_spread + pitch
            peaks[axis] = Peak(centre, 3 * max(spread, pitch), peaks[axis].significance, is_narrow)
    return peaks


def _peak_within_other_axis(pairs: PairedPositions, axis: int) -> Peak:
    """Search again among the pairs in the other axis's peak, where there is less background."""
    differences = pairs.measured - pairs.predicted
    other = pairs.plain_peaks[1 - axis]
    inside = abs(differences[1 - axis, SAME_EVENT] - other.centre) < other.width
    if other.significance < SIGNIFICANT or not inside.any():
        return pairs.plain_peaks[axis]
    same, mixed = differences[axis]
    selected = np.array([same[inside], mixed[: inside.sum()]])
    return peak(selected, np.zeros(1), pairs.pitch[axis])


def corrected_orientation(setup: Setup, plane: int, pairs: PairedPositions) -> Setup | None:
    """Return the set-up with a plane mirrored or turned by quarter turns, and record a finding.

    Returns None unless that orientation correlates clearly better than the given one.
    """
    turn = _better_turn(pairs)
    if turn is None:
        return None
    # This is the same turn in the local frame. A local axis that is not compared stays as it is.
    change = np.linalg.pinv(pairs.from_local) @ (turn - np.eye(len(turn))) @ pairs.from_local
    wanted = placement(setup, plane)[0] @ (np.eye(2) + change)
    best = nearest_quarter_turn(setup, plane, wanted)
    record(mirrored(best, plane))
    return best


def quarter_turns(setup: Setup, plane: int) -> list[Setup]:
    """Return a plane's eight orientations by quarter turns and a mirror, the given one first."""
    own = setup.planes[plane]
    changes = [
        {"rotation": own.rotation + angle, "mirror_x": mirror}
        for angle in (0, 180, 90, -90)
        for mirror in (own.mirror_x, not own.mirror_x)
    ]
    return [with_plane(setup, plane, own.model_copy(update=change)) for change in changes]


def nearest_quarter_turn(setup: Setup, plane: int, wanted: Array) -> Setup:
    """Return the one of a plane's `quarter_turns` whose `placement` is nearest to this matrix."""
    options = quarter_turns(setup, plane)
    return min(options, key=lambda option: abs(placement(option, plane)[0] - wanted).sum())


def _better_turn(pairs: PairedPositions) -> Array | None:
    """Return the matrix that swaps or flips the measured axes for a clearly better correlation."""
    axes = range(len(pairs.pitch))
    # `significance[axis, source, sign]` compares sign · measured[source] with predicted[axis].
    significance = {(axis, axis, 1): pairs.plain_peaks[axis].significance for axis in axes}
    to_beat = sum(significance.values()) + SIGNIFICANT
    for axis, source, sign in itertools.product(axes, axes, (1, -1)):
        if (axis, source, sign) not in significance:
            found = peak(sign * pairs.measured[source], pairs.predicted[axis], pairs.pitch[axis])
            significance[axis, source, sign] = found.significance
    best = None
    for sources in itertools.permutations(axes):
        for signs in itertools.product((1, -1), repeat=len(axes)):
            total = sum(significance[key] for key in zip(axes, sources, signs, strict=True))
            if total > to_beat:
                to_beat = total
                best = np.diag(signs) @ np.eye(len(axes))[list(sources)]
    if best is None:
        return None
    # In a beam of a few pitches, a wrong mirror also gives an excess, but in the tails.
    turned = np.tensordot(best, pairs.measured, 1)
    return best if _agreeing(turned, pairs) > _agreeing(pairs.measured, pairs) else None


def _agreeing(measured: Array, pairs: PairedPositions) -> int:
    """Return the most same-event pairs whose differences lie within a pitch, summed over axes."""
    differences = np.sort((measured - pairs.predicted)[:, SAME_EVENT])
    counts = [
        own.searchsorted(own + pitch) - np.arange(len(own))
        for own, pitch in zip(differences, pairs.pitch, strict=True)
    ]
    return int(np.max(counts, axis=1).sum())
