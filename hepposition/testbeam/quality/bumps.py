"""Moves so large that tracks are lost. They are found without tracks, from pairs of clusters.

The planes' centroids propose where to cut. A stretch is moved only if the peak of its pairs has
moved too, for a beam that moves over a small sensor shifts the centroids alone.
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
from hepposition.testbeam.quality.stretches import AlignmentShifts, block_size, borders
from hepposition.testbeam.quality.synchronisation import in_pieces

# A stretch has at least so many blocks.
_FEWEST_BLOCKS = 5
# So many pairs of each plane and stretch place its peak well within any window for tracks.
_MOST_PAIRS, _FEWEST_PAIRS = 20_000, 50
# A smaller move, in pitches and in the peak's uncertainties, loses no track and is left to them.
_LEAST_PITCHES, _LEAST_SIGMAS = 0.6, 8
# A border is placed anew within so many blocks, by the pairs on either side.
_REFINED_BLOCKS = 32

Pairs = dict[tuple[int, int], Array]


class _Peaks(NamedTuple):
    """Each stretch's peak of own − `turn` · anchor along a plane's axis, and its rms, in µm."""

    plane: int
    axis: int
    turn: Array
    places: Array
    width: float


@dataclass(frozen=True)
class LargeShifts:
    """The `moves` with borders as the centroids gave them, and the peaks that place them better."""

    moves: AlignmentShifts
    peaks: list[_Peaks]
    anchor: int
    events: int

    def votes(self, clusters: Flat, events: Array) -> Array:
        """Return rows of a border, an event near it, and how much better that fits before it."""
        starts, rows = self.moves.starts, [np.zeros((0, 3))]
        halves = np.minimum(
            np.diff(starts, append=self.events) // 2, _REFINED_BLOCKS * block_size(self.events)
        )
        plane, event = clusters["plane"], events[clusters.event()]
        local = np.array([clusters["x_cog"], clusters["y_cog"]])
        for border in range(1, len(starts)):
            low, high = events.searchsorted(
                [starts[border] - halves[border - 1], starts[border] + halves[border]]
            )
            offsets = clusters.offsets[low : high + 1]
            for peaks in self.peaks:
                sides = peaks.places[border - 1 : border + 1, None]
                if sides[0] == sides[1]:
                    continue
                own, other = (
                    offsets[0] + np.flatnonzero(plane[offsets[0] : offsets[-1]] == wanted)
                    for wanted in (peaks.plane, self.anchor)
                )
                first, second, _ = pair_up(
                    own.searchsorted(offsets), other.searchsorted(offsets), _MOST_PAIRS
                )
                apart = local[peaks.axis, own[first]] - peaks.turn @ local[:, other[second]]
                before, after = np.exp(-(((apart - sides) / peaks.width) ** 2) / 2)
                rows.append(
                    np.column_stack(
                        [np.full(len(first), border), event[own[first]], before - after]
                    )
                )
        return np.concatenate(rows)

    def placed(self, stream: Iterable[Array]) -> AlignmentShifts:
        """Return the moves with each border where the `votes` change sides."""
        votes, starts = np.concatenate(list(stream)), self.moves.starts.copy()
        for border in np.unique(votes[:, 0]).astype(int):
            _, event, vote = votes[votes[:, 0] == border].T
            events, which = np.unique(event, return_inverse=True)
            best = np.r_[0, np.bincount(which, vote).cumsum()].argmax()
            starts[border] = max(events[min(best, len(events) - 1)], starts[border - 1] + 1)
        return AlignmentShifts(starts, self.moves.terms)


def _seen_from(setup: Setup, plane: int, anchor: int) -> Array:
    """Return the matrix that takes the anchor's local positions to the plane's, but for a shift."""
    return np.asarray(np.linalg.inv(placement(setup, plane)[0]) @ placement(setup, anchor)[0])


def _median(blocks: Array) -> Array:
    """Return the medians along axis 1 of what is not NaN."""
    ordered, count = np.sort(blocks, axis=1), np.isfinite(blocks).sum(axis=1, keepdims=True)
    low, high = (
        np.take_along_axis(ordered, at.clip(0), 1) for at in ((count - 1) // 2, count // 2)
    )
    return np.asarray((low + high)[:, 0] / 2)


def proposed_starts(
    stream: Iterable[Array], setup: Setup, planes: Sequence[int], anchor: int, events: int
) -> Array:
    """Return the first events of stretches in which the `centroids` keep their distances."""
    size, medians = block_size(events), []
    turns = np.array([_seen_from(setup, plane, anchor) for plane in planes])
    for piece in in_pieces(stream, size * max(2**16 // size, 1)):
        places = np.where(piece[..., 2:] > 0, piece[..., :2], np.nan)
        expected = places[:, planes.index(anchor)] @ turns.reshape(-1, 2).T
        apart = (places.reshape(len(piece), -1) - expected)[: len(piece) // size * size]
        medians.append(_median(apart.reshape(-1, size, 2 * len(planes))))
    if not medians or len(series := np.concatenate(medians)) < 2 * _FEWEST_BLOCKS:
        return np.zeros(1, np.int64)
    # With noise clusters the medians have long tails, which a robust width would miss.
    steps = np.diff(series, axis=0)
    noise = np.sqrt(np.nansum(steps**2, axis=0) / np.isfinite(steps).sum(axis=0).clip(1) / 2)
    # The medians of discrete positions mostly agree, and then differ by a whole pitch.
    pitches = np.ravel([setup.sensor_of(plane).pitch for plane in planes])
    scaled = series / np.fmax(noise, pitches / 4)
    return np.array(
        [
            size * block
            for block in borders(np.nan_to_num(scaled), np.isfinite(scaled), _FEWEST_BLOCKS)
        ]
    )


def pairs_of(
    planes: Sequence[int], anchor: int, starts: Array, clusters: Flat, events: Array
) -> Pairs:
    """Return `[3, axis, pair]` by stretch and plane: own, anchor's, and another event's anchor."""
    members = {plane: np.flatnonzero(clusters["plane"] == plane) for plane in planes}
    offsets = {plane: own.searchsorted(clusters.offsets) for plane, own in members.items()}
    edges, found = np.r_[events.searchsorted(starts), len(events)], {}
    for stretch in np.flatnonzero(np.diff(edges)).tolist():
        part = slice(edges[stretch], edges[stretch + 1] + 1)
        for plane in set(planes) - {anchor}:
            own, *others = pair_up(offsets[plane][part], offsets[anchor][part], _MOST_PAIRS)
            index = np.array([members[plane][own], *members[anchor][others]])
            found[stretch, plane] = np.stack(
                [clusters["x_cog"][index], clusters["y_cog"][index]], axis=1
            ).astype(np.float32)
    return found


def gathered(stream: Iterable[Pairs]) -> Pairs:
    """Return the first pairs of each stretch and plane, in bounded number."""
    found: Pairs = {}
    for pairs in stream:
        for key, new in pairs.items():
            both = np.concatenate([found[key], new], axis=2) if key in found else new
            found[key] = both[..., :_MOST_PAIRS].copy()
    return found


def _peak(pairs: Array, turn: Array, pitch: float, axis: int) -> tuple[float, float, Array] | None:
    """Return the peak of own − `turn` · anchor along an axis, its uncertainty, and its pairs."""
    if pairs.shape[2] < _FEWEST_PAIRS:
        return None
    own, expected = pairs[0, axis].astype(float), turn @ pairs[1:]
    found = peak(np.array([own, own]), expected, pitch)
    apart, centre, reach = own - expected[0], found.centre, found.width + pitch
    if found.significance < SIGNIFICANT:
        # A beam too narrow to show a correlation is a peak by itself.
        centre, reach = (
            float(np.median(apart)),
            3 * float(np.diff(np.quantile(apart, [0.25, 0.75]))[0]) + pitch,
        )
        if reach > 10 * pitch:
            return None
    for _ in range(5):
        if not (core := abs(apart - centre) <= reach).any():
            return None
        centre = float(apart[core].mean())
    return centre, float(apart[core].std() / np.sqrt(core.sum())), core


def _beyond(shifts: Array, pitch: float) -> Array:
    return np.where(abs(shifts) > _LEAST_PITCHES * pitch, shifts, 0)


def _places(peaks: Sequence[tuple[float, float] | None], pitch: float) -> Array:
    """Return each stretch's peak as the mean of the neighbours that agree with it.

    A stretch without a peak stays with the one before.
    """
    sums, group = [np.zeros(2)], []
    for found in peaks:
        if found is not None:
            (total, weight), own = sums[-1], max(found[1], 1e-3) ** -2
            if weight:
                least = max(_LEAST_PITCHES * pitch, _LEAST_SIGMAS * np.sqrt(1 / weight + 1 / own))
                sums += [np.zeros(2)] if abs(found[0] - total / weight) > least else []
            sums[-1] += found[0] * own, own
        group.append(len(sums) - 1)
    return np.array([total / (weight or 1) for total, weight in sums])[group]


def find_bumps(
    pairs: Pairs, setup: Setup, planes: Sequence[int], anchor: int, starts: Array, events: int
) -> LargeShifts | None:
    """Return the shifts that take each stretch to the longest, or None if no plane was bumped."""
    longest = int(np.diff(starts, append=events).argmax())
    shifts, peaks = np.zeros((len(starts), len(setup.planes), 2)), []
    for plane, axis in ((p, axis) for p in planes if (longest, p) in pairs for axis in range(2)):
        sensor, known = setup.sensor_of(plane), pairs[longest, plane]
        turn, pitch = _seen_from(setup, plane, anchor)[axis], sensor.pitch[axis]
        if sensor.shape[axis] == 1 or (home := _peak(known, turn, pitch, axis)) is None:
            continue
        # With a rotation that the set-up lacks, a beam that moves would take the peak along.
        others = known[1][:, home[2]].astype(float)
        if (wide := others.std(axis=1) > 10 * home[1] * np.sqrt(home[2].sum())).any():
            apart = known[0, axis, home[2]] - turn @ others - home[0]
            centred = (others - others.mean(axis=1, keepdims=True)) * wide[:, None]
            turn = turn + np.linalg.lstsq(centred.T, apart)[0]
            home = _peak(known, turn, pitch, axis) or home
        found = [
            _peak(pairs.get((stretch, plane), known[..., :0]), turn, pitch, axis)
            for stretch in range(len(starts))
        ]
        places = _places([each and each[:2] for each in found], pitch)
        shifts[:, plane, axis] = _beyond(places[longest] - places, pitch)
        width = max(home[1] * np.sqrt(home[2].sum()), pitch / 3)
        peaks.append(_Peaks(plane, axis, turn, places, float(width)))
    if not shifts.any():
        return None
    # Where most planes seem to have moved alike, the anchor has.
    turns = np.array([_seen_from(setup, plane, anchor) for plane in planes])
    common = np.median(np.einsum("pij,spj->spi", np.linalg.inv(turns), shifts[:, planes]), axis=1)
    shifts[:, planes] -= np.einsum("pij,sj->spi", turns, common)
    changes = np.r_[True, np.diff(shifts, axis=0).any(axis=(1, 2))]
    moves = AlignmentShifts(starts[changes], shifts[changes, :, :, None] * [1, 0, 0])
    return LargeShifts(
        moves, [each._replace(places=each.places[changes]) for each in peaks], anchor, events
    )
