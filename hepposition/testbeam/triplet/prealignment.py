"""Prealignment: an outer plane's offset and orientation from its correlation with the middle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array, Flat, offsets_of
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.errors import InputError
from hepposition.findings import record
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.triplet.matching import MAX_CLUSTERS
from hepposition.testbeam.widths import robust_width

# Among the thousands of windows that are tried, chance gives no peak of so many σ.
SIGNIFICANT = 5.0
# These bound time and memory, and still show any peak that is there.
_MOST_EVENTS, _MOST_PAIRS = 20_000, 2_000_000
# Tracks of a test beam are parallel within this angle, in rad.
_PARALLEL = 0.005


@dataclass(frozen=True)
class Peak:
    """An excess of same-event differences over those of mixed events."""

    centre: float
    width: float
    significance: float


def pairs(clusters: Flat, first: int, second: int) -> Array:
    """Pair the clusters of two planes. Rows 0 and 1 are flat indices from the same event.

    Rows 2 and 3 are as many pairs from different events. The number of pairs is bounded.
    """
    plane = clusters["plane"]
    members = [np.flatnonzero(plane == wanted) for wanted in (first, second)]
    starts = [np.searchsorted(member, clusters.offsets) for member in members]
    counts = [np.diff(start) for start in starts]
    counts = [np.where(count > MAX_CLUSTERS, 0, count) for count in counts]
    events = np.flatnonzero(counts[0] * counts[1])
    if len(events) < 2:
        return np.empty((4, 0), np.int64)
    excess = max(len(events) / _MOST_EVENTS, (counts[0] * counts[1]).sum() / _MOST_PAIRS)
    events = events[:: min(int(excess) + 1, len(events) // 2)]
    sizes = counts[0][events] * counts[1][events]
    event = np.repeat(events, sizes)
    i, j = np.divmod(
        np.arange(len(event)) - np.repeat(offsets_of(sizes)[:-1], sizes), counts[1][event]
    )
    one, other = members[0][starts[0][event] + i], members[1][starts[1][event] + j]
    return np.array([one, other, one, np.roll(other, len(other) // 2)])


def peak(outer: Array, middle: Array, pitch: float) -> Peak:
    """Find the most significant peak in outer − middle. Each has a same-event and a mixed row."""
    same, mixed = outer - middle
    low = min(same.min(), mixed.min())
    step = max(pitch / 2, (max(same.max(), mixed.max()) - low) / 4096)
    bins = [((values - low) / step).astype(np.int64) for values in (same, mixed)]
    n = max(b.max() for b in bins) + 1
    below = np.array([offsets_of(np.bincount(b, minlength=n)) for b in bins])
    best = Peak(float(np.median(same)), pitch, 0)
    for span in 2 ** np.arange(int(np.log2(n)) + 1):
        signal, background = below[:, span:] - below[:, :-span]
        significance = (signal - background) / np.sqrt(signal + background + 1)
        at = significance.argmax()
        if significance[at] > best.significance:
            best = Peak(low + (at + span / 2) * step, span * step, float(significance[at]))
    return best


def _better_orientation(
    outer: Array, middle: Array, pitches: Array, peaks: list[Peak]
) -> Array | None:
    """Return the mirror or quarter turn of (u, v) that is clearly better correlated, if any."""
    rows = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    scores = [
        {
            row: peaks[axis].significance
            if row[axis] == 1
            else peak(
                row[0] * outer[0] + row[1] * outer[1], middle[axis], pitches[axis]
            ).significance
            for row in rows
        }
        for axis in range(2)
    ]
    turns = {
        (a, b): scores[0][a] + scores[1][b]
        for a in rows
        for b in rows
        if a[0] * b[1] != a[1] * b[0]
    }
    best = max(turns, key=turns.__getitem__)
    return np.array(best) if turns[best] > turns[(1, 0), (0, 1)] + SIGNIFICANT else None


def _turned(setup: Setup, role: int, matrix: Array) -> Setup:
    """Return the set-up with the mirror and quarter turn nearest to this `Frame.matrix`."""
    index = Frame.of(setup).planes[role]
    plane = setup.planes[index]
    options = [
        setup.replace(
            {f"planes.{index}.rotation": plane.rotation + turn, f"planes.{index}.mirror_x": mirror}
        )
        for turn in (0, 90, 180, -90)
        for mirror in (False, True)
    ]
    return min(options, key=lambda option: abs(Frame.of(option).matrix[role] - matrix).sum())


def locate(clusters: Flat, setup: Setup, role: int) -> tuple[Setup, list[Peak]]:
    """Return the set-up with an outer plane's orientation fixed, and its peaks along u and v."""
    frame = Frame.of(setup)
    index, centre = frame.planes[role], frame.planes[1]
    label = plane_label(setup, index)
    chosen = pairs(clusters, index, centre)
    if not chosen.size:
        for plane in (index, centre):
            if plane not in clusters["plane"]:
                raise InputError(
                    f"No triplets: {plane_label(setup, plane)} has no cluster. Check [[planes]] "
                    "and [input]."
                )
        raise InputError(
            f"No triplets: {label} and {plane_label(setup, centre)} hardly ever have clusters in "
            "the same event. Check how [input] builds events."
        )
    local = np.array([clusters["x_cog"][chosen], clusters["y_cog"][chosen]])
    middle = np.tensordot(frame.matrix[1], local[:, 1::2], 1)
    outer = np.tensordot(frame.matrix[role], local[:, ::2], 1) + frame.shift[role, :, None, None]
    pitches = frame.pitches[[role, 1]].max(axis=0)
    peaks = [peak(*row) for row in zip(outer, middle, pitches, strict=True)]
    if (turn := _better_orientation(outer, middle, pitches, peaks)) is not None:
        setup = _turned(setup, role, turn @ frame.matrix[role])
        mirror, rotation = setup.planes[index].mirror_x, setup.planes[index].rotation
        text = (
            f"Against the middle plane, {label} is mirrored or turned, and is taken with mirror_x "
            f"= {str(mirror).lower()} and rotation = {rotation:g}. Put that into the set-up."
        )
        record(kinds.PLANE_MIRRORED(text, plane=index, mirror_x=mirror, rotation=rotation))
        frame = Frame.of(setup)
        outer = (
            np.tensordot(frame.matrix[role], local[:, ::2], 1) + frame.shift[role, :, None, None]
        )
        peaks = [peak(*row) for row in zip(outer, middle, pitches, strict=True)]

    lever = abs(frame.weight - role / 2) * frame.length
    for axis, found in enumerate(peaks):
        if found.significance >= SIGNIFICANT:
            continue
        median, width = robust_width((outer - middle)[axis, 0])
        peaks[axis] = Peak(median, 3 * width, found.significance)
        # A beam too narrow to show a correlation has differences that parallel tracks explain.
        if width <= _PARALLEL * lever + pitches[axis]:
            continue
        if axis == 0:
            raise InputError(
                f"No triplets: positions in {label} and {plane_label(setup, centre)} are not "
                f"correlated ({chosen.shape[1]} pairs of clusters). There are too few events, the "
                "planes are out of synchronisation, or the set-up's columns and rows are wrong."
            )
        text = (
            f"Across the measured direction, {label} is not correlated with the middle plane. "
            "Check the set-up's columns and rows."
        )
        record(kinds.NO_CROSS_CORRELATION(text, plane=index, significance=found.significance))
    return setup, peaks
