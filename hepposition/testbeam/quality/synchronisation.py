"""Planes that slip by some events: where, by how many, and the shift back.

An event's centroid in one plane is correlated with that in another, whatever their alignment and
however many tracks there are. Each event gives a log-likelihood ratio for that correlation at a
lag. Where its sum falls, the lag is sought at which it rises.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import awkward as ak
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.testbeam.cutflow import Row
from hepposition.testbeam.quality import findings as kinds

# Centroids are scaled in pieces of so many events, and centred in blocks, as the beam may move.
_PIECE, _BLOCK = 16_384, 256
# Centroids count up to so many rms, and an event up to this log-likelihood ratio.
_REACH, _MOST_PER_EVENT = 2.5, 3.0
# A stronger correlation is taken as this, which leaves room for noise and misalignment.
_MOST_CORRELATION = 0.9
# A correlation is measured in blocks of these sizes. Chance gives a χ², of 4 degrees of freedom,
# above the limit once in 10⁹.
_SIZES, _MOST_BLOCKS, _CORRELATED = (64, 256, 1024, 4096), 32, 48
# A lag is doubted when the sum falls by the first. Chance lets it rise by the second once in 10¹¹.
_LOST, _FOUND = 12.0, 25.0
# The fewest and the most events in which a new lag is sought.
_SHORTEST, _LONGEST = 64, 4096
# A finding lists so many slips.
_LISTED = 100


class Desynchronisation(NamedTuple):
    """From `event` on, a plane's hits stand `lag` events later in the input than they belong."""

    event: int
    lag: int


def centroids(clusters: Flat, planes: Sequence[int], part: slice = slice(None)) -> Array:
    """Return `[event, plane, 3]`: the clusters' mean x and y in µm, and their number."""
    first, last, _ = part.indices(len(clusters.offsets) - 1)
    offsets, events, count = clusters.offsets[first : last + 1], last - first, len(planes)
    plane, x, y = (clusters[name][offsets[0] : offsets[-1]] for name in ("plane", "x_cog", "y_cog"))
    column = np.full(max(*planes, plane.max(initial=0)) + 1, count)
    column[list(planes)] = range(count)
    cell = np.repeat(np.arange(events) * (count + 1), np.diff(offsets)) + column[plane]
    sums = np.empty((events, count, 3), np.float32)
    for axis, each in enumerate((x, y, None)):
        summed = np.bincount(cell, each, events * (count + 1))
        sums[..., axis] = summed.reshape(events, count + 1)[:, :count]
    sums[..., :2] /= sums[..., 2:].clip(1)
    return sums


def in_pieces(stream: Iterable[Array], size: int) -> Iterator[Array]:
    """Return the same rows in pieces of `size`, so that nothing depends on the chunks."""
    rest: Array | None = None
    for chunk in stream:
        rest = chunk if rest is None else np.concatenate([rest, chunk])
        while len(rest) >= size:
            yield rest[:size]
            rest = rest[size:]
    if rest is not None and len(rest):
        yield rest


def _scaled(piece: Array) -> Array:
    """Return `[plane, 3, event]`: centroids with mean 0 and rms 1, and whether there is one."""
    piece = np.ascontiguousarray(piece.transpose(1, 2, 0))
    seen, starts = piece[:, 2:] > 0, np.arange(0, piece.shape[2], _BLOCK)
    sums, counts = (np.add.reduceat(each, starts, 2, float) for each in (piece[:, :2], seen))
    centre = np.repeat(sums / counts.clip(1), _BLOCK, axis=2)[..., : piece.shape[2]]
    values = ((piece[:, :2] - centre) * np.sqrt(piece[:, 2:])).astype(np.float32)
    total = seen.sum(axis=2, keepdims=True, dtype=np.float32).clip(1)
    for _ in range(3):
        # Rounding is all that is left of a strip's other direction.
        values /= np.sqrt((values**2).sum(axis=2, keepdims=True) / total).clip(1e-3)
        values = values.clip(-_REACH, _REACH)
    return np.concatenate([values, seen], axis=1)


def _correlation(anchor: Array, own: Array, reach: int) -> Array | None:
    """Return the 2 × 2 correlations where two planes are in step, or None if they never are."""
    for lags in (0, reach):
        padded = np.pad(own, ((0, 0), (lags, lags)))
        best: list[Array] = []
        for size in _SIZES:
            length = min(size, anchor.shape[1])
            count = min(anchor.shape[1] // length, _MOST_BLOCKS)
            blocks = anchor[:, : count * length].reshape(3, count, length)
            around = sliding_window_view(padded, length + 2 * lags, axis=1)[:, ::length][:, :count]
            sums = np.einsum("ibe,jble->blij", blocks, sliding_window_view(around, length, axis=2))
            pairs = sums[..., 2, 2].clip(1)
            chi2 = (sums[..., :2, :2] ** 2).sum(axis=(2, 3)) / pairs
            block = np.flatnonzero(chi2.max(axis=1) > _CORRELATED)
            at = block, chi2[block].argmax(axis=1)
            found = list(sums[at][:, :2, :2] / pairs[at][:, None, None])
            if 2 * len(found) >= count:
                return np.asarray(np.median(found, axis=0))
            best = best or found
    return np.asarray(np.median(best, axis=0)) if best else None


class _Follower:
    """Follows one plane's lag against the anchor along the run."""

    def __init__(self, correlation: Array, start: int, reach: int) -> None:
        self.left, rho, self.right = np.linalg.svd(correlation.astype(np.float32))
        self.rho = np.minimum(rho, _MOST_CORRELATION)[:, None]
        self.event, self.lag, self.reach, self.sought = start, 0, reach, 0
        self.slips: list[Desynchronisation] = []

    @property
    def span(self) -> tuple[int, int]:
        """The events that the next step may look at."""
        ahead = _PIECE + _LONGEST + 2 * self.reach + max(self.lag, 0)
        return self.event - _LONGEST - 2 * self.reach + min(self.lag, 0), self.event + ahead

    def _scores(self, held: Array, first: int, start: int, count: int, lags: range) -> Array:
        """Return `[lag, event]` of log-likelihood ratios. `held` starts at `first`."""

        def cut(values: Array, turn: Array, begin: int, length: int) -> Array:
            part, begin = np.zeros((3, length), np.float32), begin - first
            low, high = np.clip([begin, begin + length], 0, values.shape[1])
            if high > low:
                part[:, low - begin : high - begin] = values[:, low:high]
            part[:2] = turn @ part[:2]
            return part

        a = cut(held[0], self.left.T, start, count)[:, None]
        b = cut(held[1], self.right, start + lags[0], count + len(lags) - 1)
        b, rho = sliding_window_view(b, count, axis=1), self.rho[:, :, None]
        exponent = rho * (2 * a[:2] * b[:2] - rho * (a[:2] ** 2 + b[:2] ** 2)) / (1 - rho**2)
        ratio = (exponent - np.log(1 - rho**2)).sum(axis=0) / 2
        return np.asarray(ratio.clip(-_MOST_PER_EVENT, _MOST_PER_EVENT) * a[2] * b[2], np.float64)

    def step(self, held: Array, first: int) -> None:
        """Go on to the next slip, or some way towards it."""

        def at(lag: int, start: int, count: int) -> Array:
            return np.asarray(self._scores(held, first, start, count, range(lag, lag + 1))[0])

        left = first + held.shape[2] - self.event
        for count in sorted({_PIECE // 16, min(_PIECE, max(left, _PIECE // 16))}):
            total = np.r_[0, at(self.lag, self.event, count).cumsum()]
            if len(lost := np.flatnonzero(np.maximum.accumulate(total) - total > _LOST)):
                break
        else:
            self.event, self.sought = self.event + max(int(total.argmax()), _PIECE // 2), 0
            return
        good = int(total[: lost[0]].argmax())
        start = self.event + good
        count = min(max(8 * int(lost[0] - good), _SHORTEST, 2 * self.sought), _LONGEST)
        lags = range(self.lag - self.reach, self.lag + self.reach + 1)
        totals = self._scores(held, first, start, count, lags).cumsum(axis=1)
        rise = totals - np.minimum.accumulate(totals.clip(max=0), axis=1)
        if not len(reached := np.flatnonzero(rise.max(axis=0) > _FOUND)):
            self.event, self.sought = start + count // 2, count
            return
        end = int(reached[0])
        best = int(rise[:, end].argmax())
        begin = int(np.r_[0, totals[best, :end]].argmin())
        self.event, self.sought = start + end + 1, 0
        # A plane that repeats its hits fits at two lags, and has not slipped.
        if at(self.lag, start + begin, end + 1 - begin).sum() < 0:
            since = max(start - count - self.reach, self.slips[-1].event if self.slips else 0)
            missed, length = max(self.lag - lags[best], 0), self.event - since
            gain = at(self.lag, since, length) - at(lags[best], since + missed, length)
            self.lag = lags[best]
            self.slips.append(
                Desynchronisation(since + int(np.r_[0, gain.cumsum()].argmax()) + missed, self.lag)
            )
            self.event = max(self.event, self.slips[-1].event)


def find_slips(
    stream: Iterable[Array], anchor: int, reach: int
) -> dict[int, list[Desynchronisation]]:
    """Return the slips against the column `anchor`, for each column that is correlated with it.

    The stream has the `centroids` of chunks. Only some pieces of it are held at a time.
    """
    followers: dict[int, _Follower] = {}
    held: Array | None = None
    first = end = 0
    for piece in itertools.chain(map(_scaled, in_pieces(stream, _PIECE)), [None]):
        if piece is not None:
            held = piece if held is None else np.concatenate([held, piece], axis=2)
            for column in sorted(set(range(len(piece))) - {anchor, *followers}):
                if (found := _correlation(piece[anchor], piece[column], reach)) is not None:
                    followers[column] = _Follower(found, end, reach)
            end += piece.shape[2]
        if held is None:
            break
        for column, follower in followers.items():
            pair = held[[anchor, column]]
            while follower.event < end if piece is None else follower.span[1] <= end:
                follower.step(pair, first)
        needed = min([end - 2 * _LONGEST, *(each.span[0] for each in followers.values())])
        held, first = held[..., max(needed - first, 0) :], max(needed, first)
    return {column: follower.slips for column, follower in followers.items()}


@dataclass(frozen=True)
class EventOffsets:
    """The slips of each plane that has any, in a run of so many `events`."""

    slips: Mapping[int, Sequence[Desynchronisation]]
    events: int

    def _segments(self, plane: int) -> tuple[Array, Array, Array]:
        """Return start, stop and lag of the plane's runs of input events that stay in step."""
        event, lag = np.array([(0, 0), *self.slips[plane]]).T
        start = (event + lag).clip(0, self.events)
        stop = np.minimum(np.r_[event[1:], self.events] + lag, np.r_[start[1:], self.events])
        start = np.minimum.accumulate(start[::-1])[::-1]
        return start, np.maximum(stop, start), lag

    def needed(self, start: int, stop: int) -> tuple[int, int]:
        """Return the range of input events that holds the hits of these events."""
        lags = [0]
        for plane in self.slips:
            first, last, lag = self._segments(plane)
            lags += lag[(first - lag < stop) & (last - lag > start)].tolist()
        return max(start + min(lags), 0), min(stop + max(lags), self.events)

    def applied(self, records: ak.Array, first: int, start: int, stop: int) -> ak.Array:
        """Return the events from `start` to `stop`, given hits or clusters from `first` on.

        An event that a plane has lost is emptied, or that plane would look inefficient.
        """
        flat = Flat(records)
        event = flat.event() + first
        for plane in self.slips:
            own = np.flatnonzero(flat["plane"] == plane)
            begins, ends, lag = self._segments(plane)
            segment = begins.searchsorted(event[own], "right") - 1
            event[own] = np.where(event[own] < ends[segment], event[own] - lag[segment], -1)
        kept = np.flatnonzero((event >= start) & (event < stop))
        kept = kept[self._are_whole(start, stop)[event[kept] - start]]
        kept = kept[np.argsort(event[kept], kind="stable")]
        counts = np.bincount(event[kept] - start, minlength=stop - start)
        return ak.unflatten(ak.flatten(flat.replace())[kept], counts)

    def _are_whole(self, start: int, stop: int) -> Array:
        """Return which of the events from `start` to `stop` every plane has recorded."""
        events, whole = np.arange(start, stop), np.ones(stop - start, bool)
        for plane in self.slips:
            first, last, lag = self._segments(plane)
            begun, ended = (
                np.sort(each - lag).searchsorted(events, "right") for each in (first, last)
            )
            whole &= begun > ended
        return whole

    def _counts(self, plane: int) -> tuple[int, int]:
        """Return how many of the plane's events are shifted, and how many have no partner."""
        start, stop, lag = self._segments(plane)
        return int((stop - start)[lag != 0].sum()), self.events - int((stop - start).sum())

    def rows(self, setup: Setup) -> Iterator[Row]:
        """Return the rows of the cut flow."""
        for plane in self.slips:
            (shifted, alone), label = self._counts(plane), plane_label(setup, plane)
            yield f"events of {label} after a slip (shifted back)", "input", shifted, None
            if alone:
                yield f"events that {label} lacks after a slip (left out)", "input", alone, None

    def findings(self, setup: Setup) -> Iterator[Finding]:
        """Return a finding for each plane."""
        for plane, slips in self.slips.items():
            (event, lag), shifted = slips[0], self._counts(plane)[0]
            text = (
                f"The hits of {plane_label(setup, plane)} slip {len(slips)} time(s) against the "
                f"other planes, first by {lag:+d} event(s) near event {event}. Those of {shifted} "
                "events are shifted back."
            )
            yield kinds.PLANE_SLIPPED(
                text,
                plane=plane,
                slips=len(slips),
                events=shifted,
                first_events=[slip.event for slip in slips[:_LISTED]],
                lags=[slip.lag for slip in slips[:_LISTED]],
            )
