"""Find desynchronised planes: from which event on, and by how many events. Then shift them back.

An event's centroid in one plane is correlated with that in another, whatever their alignment and
however many tracks there are. Each event gives a log-likelihood ratio for that correlation at a
lag. Where its sum falls, the lag is sought at which it rises.
"""

from __future__ import annotations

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

# Centroids are scaled in pieces of so many events.
_PIECE = 16_384
# They are centred in blocks of so many events, as the beam may move.
_CENTRING_BLOCK = 256
# Centroids count up to so many rms, and an event up to this log-likelihood ratio.
_MOST_RMS = 2.5
_MOST_PER_EVENT = 3.0
# A stronger correlation is taken as this, which leaves room for noise and misalignment.
_MOST_CORRELATION = 0.9
# A correlation is measured in a bounded number of blocks of these sizes.
_BLOCK_SIZES = (64, 256, 1024, 4096)
_MOST_BLOCKS = 32
# Chance gives a χ², of 4 degrees of freedom, above this once in 10⁹.
_CORRELATED_CHI2 = 48
# A lag is doubted when the sum of the log-likelihood ratios falls by this much.
_FALL_TO_DOUBT = 12.0
# A new lag is taken when its sum rises by this much, which chance does once in 10¹¹.
_RISE_TO_ACCEPT = 25.0
# The fewest and the most events in which a new lag is sought.
_SHORTEST_SEARCH = 64
_LONGEST_SEARCH = 4096
# A finding lists so many desynchronisations.
_LISTED = 100


class Desynchronisation(NamedTuple):
    """From `event` on, a plane's hits stand `lag` events later in the input than they belong."""

    event: int
    lag: int


def centroids(clusters: Flat, planes: Sequence[int], part: slice = slice(None)) -> Array:
    """Return `[event, plane, 3]`: the clusters' mean x and y in µm, and their number."""
    first, last, _ = part.indices(len(clusters.offsets) - 1)
    events = last - first
    offsets = clusters.offsets[first : last + 1]
    chosen = slice(offsets[0], offsets[-1])
    plane = clusters["plane"][chosen]
    # All other planes share one more column, which is dropped.
    columns = len(planes) + 1
    column_of_plane = np.full(max(*planes, plane.max(initial=0)) + 1, len(planes))
    column_of_plane[list(planes)] = range(len(planes))
    cell = np.repeat(np.arange(events) * columns, np.diff(offsets)) + column_of_plane[plane]
    sums = np.empty((events, len(planes), 3), np.float32)
    for axis, weights in enumerate((clusters["x_cog"][chosen], clusters["y_cog"][chosen], None)):
        summed = np.bincount(cell, weights, events * columns)
        sums[..., axis] = summed.reshape(events, columns)[:, :-1]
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


def _standardised(piece: Array) -> Array:
    """Return `[plane, 3, event]`: centroids with mean 0 and rms 1, and whether there is one."""
    piece = np.ascontiguousarray(piece.transpose(1, 2, 0))
    events = piece.shape[2]
    positions = piece[:, :2]
    cluster_counts = piece[:, 2:]
    has_cluster = cluster_counts > 0
    starts = np.arange(0, events, _CENTRING_BLOCK)
    block_sums = np.add.reduceat(positions, starts, 2, float)
    block_counts = np.add.reduceat(has_cluster, starts, 2, float)
    centre = np.repeat(block_sums / block_counts.clip(1), _CENTRING_BLOCK, axis=2)[..., :events]
    values = ((positions - centre) * np.sqrt(cluster_counts)).astype(np.float32)
    total = has_cluster.sum(axis=2, keepdims=True, dtype=np.float32).clip(1)
    for _ in range(3):
        # Rounding is all that is left of a strip's other direction.
        values /= np.sqrt((values**2).sum(axis=2, keepdims=True) / total).clip(1e-3)
        values = values.clip(-_MOST_RMS, _MOST_RMS)
    return np.concatenate([values, has_cluster], axis=1)


def _correlation(anchor: Array, plane: Array, max_lag: int) -> Array | None:
    """Return two planes' 2 × 2 correlations where they are synchronous, or None if they never are.

    Both are `[3, event]`, from `_standardised`.
    """
    events = anchor.shape[1]
    for lags in (0, max_lag):
        padded = np.pad(plane, ((0, 0), (lags, lags)))
        fallback: list[Array] = []
        for size in _BLOCK_SIZES:
            length = min(size, events)
            count = min(events // length, _MOST_BLOCKS)
            blocks = anchor[:, : count * length].reshape(3, count, length)
            around = sliding_window_view(padded, length + 2 * lags, axis=1)[:, ::length][:, :count]
            at_each_lag = sliding_window_view(around, length, axis=2)
            # Indexed by block, lag, the anchor's row and the plane's row.
            sums = np.einsum("ibe,jble->blij", blocks, at_each_lag)
            pairs = sums[..., 2, 2].clip(1)
            chi2 = (sums[..., :2, :2] ** 2).sum(axis=(2, 3)) / pairs
            correlated = np.flatnonzero(chi2.max(axis=1) > _CORRELATED_CHI2)
            best = (correlated, chi2[correlated].argmax(axis=1))
            found = list(sums[best][:, :2, :2] / pairs[best][:, None, None])
            if 2 * len(found) >= count:
                return np.asarray(np.median(found, axis=0))
            fallback = fallback or found
    return np.asarray(np.median(fallback, axis=0)) if fallback else None


class _HeldEvents(NamedTuple):
    """The standardised centroids `[3, event]` of the anchor and of a plane, from `first` on."""

    anchor: Array
    plane: Array
    first: int

    def window(self, values: Array, start: int, count: int) -> Array:
        """Return `count` events of one of the two from `start` on, and 0 for those not held."""
        part = np.zeros((3, count), np.float32)
        begin = start - self.first
        low, high = np.clip([begin, begin + count], 0, values.shape[1])
        if high > low:
            part[:, low - begin : high - begin] = values[:, low:high]
        return part


class _LagFollower:
    """Follows one plane's lag against the anchor along the run."""

    def __init__(self, correlation: Array, start: int, max_lag: int) -> None:
        # Along these axes, each of the anchor's two coordinates goes with one of the plane's.
        anchor_axes, rho, plane_axes = np.linalg.svd(correlation.astype(np.float32))
        self._anchor_axes = anchor_axes.T
        self._plane_axes = plane_axes
        self._rho = np.minimum(rho, _MOST_CORRELATION)[:, None, None]
        self._max_lag = max_lag
        self._lag = 0
        self._failed_search_length = 0
        self.event = start
        self.found: list[Desynchronisation] = []

    @property
    def first_needed(self) -> int:
        """The first event that the next step may look at."""
        return self.event - _LONGEST_SEARCH - 2 * self._max_lag + min(self._lag, 0)

    @property
    def last_needed(self) -> int:
        """The event up to which the next step may look."""
        return self.event + _PIECE + _LONGEST_SEARCH + 2 * self._max_lag + max(self._lag, 0)

    def _log_ratios(self, held: _HeldEvents, start: int, count: int, lags: range) -> Array:
        """Return `[lag, event]`: the log-likelihood ratio of correlated to unrelated centroids.

        For standard normal a and b with the correlation ρ, it is
        [ρ (2ab − ρ (a² + b²)) / (1 − ρ²) − ln(1 − ρ²)] / 2, summed over the two axes.
        """
        anchor = held.window(held.anchor, start, count)
        anchor[:2] = self._anchor_axes @ anchor[:2]
        plane = held.window(held.plane, start + lags[0], count + len(lags) - 1)
        plane[:2] = self._plane_axes @ plane[:2]
        a = anchor[:, None]
        b = sliding_window_view(plane, count, axis=1)
        rho = self._rho
        exponent = rho * (2 * a[:2] * b[:2] - rho * (a[:2] ** 2 + b[:2] ** 2)) / (1 - rho**2)
        ratio = (exponent - np.log(1 - rho**2)).sum(axis=0) / 2
        both_have_clusters = a[2] * b[2]
        ratio = ratio.clip(-_MOST_PER_EVENT, _MOST_PER_EVENT) * both_have_clusters
        return np.asarray(ratio, np.float64)

    def _log_ratios_at(self, held: _HeldEvents, start: int, count: int, lag: int) -> Array:
        return np.asarray(self._log_ratios(held, start, count, range(lag, lag + 1))[0])

    def step(self, held: _HeldEvents) -> None:
        """Go on to the next desynchronisation, or some way towards it."""
        remaining = held.first + held.anchor.shape[1] - self.event
        # A short look ahead comes first, as it is cheap where desynchronisations are frequent.
        short = _PIECE // 16
        for count in sorted({short, min(_PIECE, max(remaining, short))}):
            total = np.r_[0, self._log_ratios_at(held, self.event, count, self._lag).cumsum()]
            doubted = np.flatnonzero(np.maximum.accumulate(total) - total > _FALL_TO_DOUBT)
            if len(doubted):
                last_good = int(total[: doubted[0]].argmax())
                self._seek_new_lag(held, self.event + last_good, int(doubted[0] - last_good))
                return
        self.event += max(int(total.argmax()), _PIECE // 2)
        self._failed_search_length = 0

    def _seek_new_lag(self, held: _HeldEvents, start: int, fall_length: int) -> None:
        """Try all lags from `start` on, where the sum began a fall over `fall_length` events."""
        count = max(8 * fall_length, _SHORTEST_SEARCH, 2 * self._failed_search_length)
        count = min(count, _LONGEST_SEARCH)
        lags = range(self._lag - self._max_lag, self._lag + self._max_lag + 1)
        totals = self._log_ratios(held, start, count, lags).cumsum(axis=1)
        rise = totals - np.minimum.accumulate(totals.clip(max=0), axis=1)
        accepted = np.flatnonzero(rise.max(axis=0) > _RISE_TO_ACCEPT)
        if not len(accepted):
            self.event = start + count // 2
            self._failed_search_length = count
            return
        end = int(accepted[0])
        best = int(rise[:, end].argmax())
        begin = int(np.r_[0, totals[best, :end]].argmin())
        self.event = start + end + 1
        self._failed_search_length = 0
        # A plane that repeats its hits fits at two lags, and is not desynchronised.
        if self._log_ratios_at(held, start + begin, end + 1 - begin, self._lag).sum() < 0:
            self._change_lag(held, lags[best], start - count - self._max_lag)

    def _change_lag(self, held: _HeldEvents, lag: int, earliest: int) -> None:
        """Record a new lag, from the likeliest event between `earliest` and the present one."""
        since = max(earliest, self.found[-1].event if self.found else 0)
        count = self.event - since
        missed_events = max(self._lag - lag, 0)
        with_old_lag = self._log_ratios_at(held, since, count, self._lag)
        with_new_lag = self._log_ratios_at(held, since + missed_events, count, lag)
        events_before = int(np.r_[0, (with_old_lag - with_new_lag).cumsum()].argmax())
        change = since + events_before + missed_events
        self.found.append(Desynchronisation(change, lag))
        self._lag = lag
        self.event = max(self.event, change)


def find_desynchronisations(
    stream: Iterable[Array], anchor: int, max_lag: int
) -> dict[int, list[Desynchronisation]]:
    """Return the desynchronisations of each column that is correlated with the column `anchor`.

    The stream has the `centroids` of chunks. Only some pieces of it are held at a time.
    """
    followers: dict[int, _LagFollower] = {}
    held: Array | None = None
    first = 0
    end = 0
    for piece in map(_standardised, in_pieces(stream, _PIECE)):
        held = piece if held is None else np.concatenate([held, piece], axis=2)
        for column in sorted(set(range(len(piece))) - {anchor, *followers}):
            correlation = _correlation(piece[anchor], piece[column], max_lag)
            if correlation is not None:
                followers[column] = _LagFollower(correlation, end, max_lag)
        end += piece.shape[2]
        for column, follower in followers.items():
            while follower.last_needed <= end:
                follower.step(_HeldEvents(held[anchor], held[column], first))
        needed = min([end - 2 * _LONGEST_SEARCH, *(f.first_needed for f in followers.values())])
        held = held[..., max(needed - first, 0) :]
        first = max(needed, first)
    for column, follower in followers.items():
        while held is not None and follower.event < end:
            follower.step(_HeldEvents(held[anchor], held[column], first))
    return {column: follower.found for column, follower in followers.items()}


class _Segments(NamedTuple):
    """A plane's ranges of input events that have one lag each."""

    start: Array
    stop: Array
    lag: Array

    @property
    def shifted_events(self) -> int:
        """The number of events whose hits are shifted back."""
        return int((self.stop - self.start)[self.lag != 0].sum())


@dataclass(frozen=True)
class EventOffsets:
    """The desynchronisations of each plane that has any, in a run of so many `events`."""

    by_plane: Mapping[int, Sequence[Desynchronisation]]
    events: int

    def _segments(self, plane: int) -> _Segments:
        event, lag = np.array([(0, 0), *self.by_plane[plane]]).T
        start = (event + lag).clip(0, self.events)
        stop = np.minimum(np.r_[event[1:], self.events] + lag, np.r_[start[1:], self.events])
        start = np.minimum.accumulate(start[::-1])[::-1]
        return _Segments(start, np.maximum(stop, start), lag)

    def needed(self, start: int, stop: int) -> tuple[int, int]:
        """Return the range of input events that holds the hits of these events."""
        lags = [0]
        for plane in self.by_plane:
            first, last, lag = self._segments(plane)
            lags += lag[(first - lag < stop) & (last - lag > start)].tolist()
        return max(start + min(lags), 0), min(stop + max(lags), self.events)

    def applied(self, records: ak.Array, first: int, start: int, stop: int) -> ak.Array:
        """Return the events from `start` to `stop`, given hits or clusters from `first` on.

        An event that a plane has lost is emptied, or that plane would look inefficient.
        """
        flat = Flat(records)
        event = flat.event() + first
        for plane in self.by_plane:
            in_plane = np.flatnonzero(flat["plane"] == plane)
            as_read = event[in_plane]
            segments = self._segments(plane)
            segment = segments.start.searchsorted(as_read, "right") - 1
            has_partner = as_read < segments.stop[segment]
            event[in_plane] = np.where(has_partner, as_read - segments.lag[segment], -1)
        kept = np.flatnonzero((event >= start) & (event < stop))
        kept = kept[self._are_complete(start, stop)[event[kept] - start]]
        kept = kept[np.argsort(event[kept], kind="stable")]
        counts = np.bincount(event[kept] - start, minlength=stop - start)
        return ak.unflatten(ak.flatten(flat.replace())[kept], counts)

    def _are_complete(self, start: int, stop: int) -> Array:
        """Return which of the events from `start` to `stop` every plane has recorded."""
        events = np.arange(start, stop)
        is_complete = np.ones(stop - start, bool)
        for plane in self.by_plane:
            segments = self._segments(plane)
            begun = np.sort(segments.start - segments.lag).searchsorted(events, "right")
            ended = np.sort(segments.stop - segments.lag).searchsorted(events, "right")
            is_complete &= begun > ended
        return is_complete

    def rows(self, setup: Setup) -> Iterator[Row]:
        """Return the rows of the cut flow."""
        for plane in self.by_plane:
            segments = self._segments(plane)
            label = plane_label(setup, plane)
            step = f"desynchronised events of {label} (shifted back)"
            yield step, "input", segments.shifted_events, None
            if lacking := self.events - int((segments.stop - segments.start).sum()):
                step = f"events that the desynchronised {label} lacks (left out)"
                yield step, "input", lacking, None

    def findings(self, setup: Setup) -> Iterator[Finding]:
        """Return a finding for each plane."""
        for plane, changes in self.by_plane.items():
            first = changes[0]
            shifted = self._segments(plane).shifted_events
            text = (
                f"The hits of {plane_label(setup, plane)} are desynchronised {len(changes)} "
                f"time(s) from the other planes, first by {first.lag:+d} event(s) near event "
                f"{first.event}. Those of {shifted} events are shifted back."
            )
            yield kinds.PLANE_SLIPPED(
                text,
                plane=plane,
                slips=len(changes),
                events=shifted,
                first_events=[change.event for change in changes[:_LISTED]],
                lags=[change.lag for change in changes[:_LISTED]],
            )
