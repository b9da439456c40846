"""Tell a narrow beam spot from hot pixels: the spot's hits lie on tracks.

When a pixel in the spot fires, the other planes have a hit at one particular place. Noise does not
depend on where the particles are. The test needs no alignment. It uses the columns and the rows of
the other planes separately, so it works for strips too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.clustering.clusters import screened
from hepposition.reconstruction.clustering.hot_pixels import FACTOR
from hepposition.reconstruction.clustering.occupancy import REACH, Occupancy
from hepposition.reconstruction.grid import Grid

# A pixel is in the beam if more than this share of its hits is on tracks.
_ON_TRACKS = 0.5
# The chance at that share. A hot pixel has the share 0, and passes far less often.
_CHANCE = 1e-5
# So many events show a halo of a few per cent, and take about a millisecond for each pixel.
_MOST_EVENTS = 2000
# One pixel identifies its whole spot. So a plane's search ends after this many are noise.
_MOST_FAILURES = 8
# A place is at most this share of a plane's lines from its centre.
_WIDEST = 1 / 8
# A line varies if it has at least this share of the coincidences, and lacks as many.
_VARIES = 0.02
# Triangular weights, with which the place is found even where few hits fall into each line.
_SMOOTHING = REACH + 1.0 - abs(np.arange(-REACH, REACH + 1))


class _LineHits(NamedTuple):
    """The columns, or the rows, of one plane that fired in some events. Each pair appears once.

    `event` is sorted, and `share` has for each line the share of those events in which it fired.
    """

    event: Array
    line: Array
    share: Array

    def distances(self, centre: int) -> Array:
        """Return how many lines the nearest hit is from `centre`, for each event with a hit."""
        starts = np.flatnonzero(np.diff(self.event, prepend=-1))
        return np.asarray(np.minimum.reduceat(abs(self.line - centre), starts))


class _Place(NamedTuple):
    """The lines of another plane where a pixel's tracks pass, and the chance of that finding."""

    chance: float
    plane: int
    axis: int
    centre: int
    reach: int


@dataclass(frozen=True)
class _PlaneHits:
    """One plane's usable hits, in the order of their events. `pixel` is `[axis, hit]`."""

    event: Array
    pixel: Array
    shape: Array

    def firings(self, item: Array) -> Array:
        """Return the events in which a pixel, or a whole line, has a hit."""
        axes = np.flatnonzero(item >= 0)
        hits = np.flatnonzero(self.pixel[axes[0]] == item[axes[0]])
        return np.unique(self.event[hits[self.pixel[axes[-1], hits] == item[axes[-1]]]])

    def in_events(self, events: Array) -> Array:
        """Return the indices of the hits in these events."""
        first = self.event.searchsorted(events)
        counts = self.event.searchsorted(events, "right") - first
        return np.asarray(
            np.repeat(first - counts.cumsum() + counts, counts) + np.arange(counts.sum())
        )

    def lines(self, events: Array) -> dict[int, _LineHits]:
        """Return the lines that fired in these events, for each axis that has several."""
        hits = self.in_events(events)
        found = {}
        for axis in np.flatnonzero(self.shape > 1).tolist():
            keys = np.sort(self.event[hits] * self.shape[axis] + self.pixel[axis, hits])
            event, line = np.divmod(keys[np.diff(keys, prepend=-1) > 0], self.shape[axis])
            share = np.bincount(line, minlength=self.shape[axis]) / len(events)
            found[axis] = _LineHits(event, line, share)
        return found


def without_beam_spots(
    hits: Flat, setup: Setup, planes: Sequence[Occupancy], suspects: Sequence[Array]
) -> list[Array]:
    """Return each plane's hot pixels and lines, from the `suspects` that are busy enough.

    Around a beam spot the tracks decide, and not the number of hits.
    """
    if len(planes) < 2 or not any(map(len, suspects)):
        return list(suspects)
    search = _SpotSearch(hits, setup, planes)
    return [search.hot(plane, own) for plane, own in zip(planes, suspects, strict=True)]


class _SpotSearch:
    """The hits of all planes, and what their lines show in events from all over the run."""

    def __init__(self, hits: Flat, setup: Setup, planes: Sequence[Occupancy]) -> None:
        columns = screened(hits, setup, Grid.of(setup))
        usable_plane = np.where(columns.label == 0, columns.plane, -1)
        event = hits.event()
        self._events = len(hits.offsets) - 1
        self._planes = {}
        for each in planes:
            own = np.flatnonzero(usable_plane == each.plane)
            pixel = np.array([columns.col[own], columns.row[own]])
            self._planes[each.plane] = _PlaneHits(event[own], pixel, each.shape)
        self._usual_events = _spread_out(np.arange(self._events))
        self._usual = {p: own.lines(self._usual_events) for p, own in self._planes.items()}

    def hot(self, occupancy: Occupancy, suspects: Array) -> Array:
        """Return the suspects outside any beam spot, and the noisy pixels inside one."""
        is_open = np.ones(len(suspects), bool)
        noisy = []
        failures = 0
        for index in _likeliest_first(occupancy, suspects):
            if failures == _MOST_FAILURES:
                break
            if not is_open[index]:
                continue
            item = suspects[index]
            firings = self._planes[occupancy.plane].firings(item)
            places = self._places(occupancy.plane, _spread_out(firings))
            if not places or self._is_burst(occupancy.plane, item, firings, suspects):
                failures += 1
                continue
            is_near = _distance(suspects, item) <= 2 * REACH
            busy = occupancy.pixels[:, occupancy.counts > FACTOR].T
            near = np.concatenate([suspects[is_near], busy[_distance(busy, item) <= 2 * REACH]])
            noisy += self._noisy(occupancy.plane, np.unique(near, axis=0), firings, places)
            is_open &= ~is_near
        if not noisy:
            return np.asarray(suspects[is_open])
        return np.concatenate([suspects[is_open], np.unique(noisy, axis=0)])

    def _places(self, plane: int, firings: Array) -> list[_Place]:
        """Return where the other planes have their hits in these events, if tracks explain it."""
        places = []
        varies = False
        for other, hits in self._planes.items():
            for axis, lines in hits.lines(firings).items():
                place = _place_of(lines, self._usual[other][axis], other, axis)
                if place is not None:
                    varies |= _varies(lines, place)
                    if other != plane:
                        places.append(place)
        return places if varies else []

    def _is_burst(self, plane: int, item: Array, firings: Array, suspects: Array) -> bool:
        """Return whether distant suspects of the same plane fire with this one, as from pick-up."""
        hits = self._planes[plane]
        distant = linking.pixel_key(0, *suspects[_distance(suspects, item) > 2 * REACH].T)

        def distant_hits_per_event(events: Array) -> float:
            col, row = hits.pixel[:, hits.in_events(events)]
            keys = [linking.pixel_key(0, *own) for own in ((col, row), (col, -1), (-1, row))]
            return int(np.isin(keys, distant).any(axis=0).sum()) / len(events)

        usual = distant_hits_per_event(self._usual_events)
        return distant_hits_per_event(_spread_out(firings)) > usual + _ON_TRACKS

    def _noisy(
        self, plane: int, items: Array, spot_firings: Array, places: Sequence[_Place]
    ) -> list[Array]:
        """Return the items that fire mostly by themselves, as seen when no track is in the spot."""
        is_missed = np.ones(self._events, bool)
        for place in sorted(places)[:2]:
            hits = self._planes[place.plane]
            distance = abs(hits.pixel[place.axis] - place.centre)
            is_missed[hits.event[distance <= place.reach + 2 * REACH]] = False
        # A pixel in the beam also fires in such events, where the other planes are inefficient.
        share_in_beam = (is_missed[spot_firings].sum() + 1) / len(spot_firings)
        noisy = []
        for item in items:
            firings = self._planes[plane].firings(item)
            alone = is_missed[firings].sum()
            is_mostly_noise = alone > (1 - _ON_TRACKS) * len(firings) * is_missed.mean()
            chance = scipy.special.gammainc(alone, 2 * share_in_beam * len(firings))
            if is_mostly_noise and chance < _CHANCE:
                noisy.append(item)
        return noisy


def _place_of(lines: _LineHits, usual: _LineHits, plane: int, axis: int) -> _Place | None:
    """Return the lines around which these events have a hit far more often than `usual` ones.

    If a share s of the events has a track there, they lack a hit (1 − s) times as often as usual.
    """
    if not (len(lines.line) and len(usual.line)):
        return None
    excess = lines.share - usual.share
    centre = int(np.convolve(excess, _SMOOTHING)[REACH:-REACH].argmax())
    reaches = int(_WIDEST * len(excess)) + 1

    def lacking(distances: Array) -> Array:
        return np.asarray(len(distances) - np.bincount(distances, minlength=reaches).cumsum())

    own = lines.distances(centre)
    others = usual.distances(centre)
    limit = (1 - _ON_TRACKS) * lacking(others)[:reaches] / len(others)
    # bdtr(k, n, p) is the binomial chance of k or fewer.
    chances = scipy.special.bdtr(lacking(own)[:reaches], len(own), limit)
    reach = int(chances.argmin())
    # Noise all over the other plane also puts a hit into any place, but most of it lies elsewhere.
    is_local = excess[max(centre - reach, 0) : centre + reach + 1].sum() > excess.sum() / 2
    if chances[reach] < _CHANCE and is_local:
        return _Place(float(chances[reach]), plane, axis, centre, reach)
    return None


def _varies(lines: _LineHits, place: _Place) -> bool:
    """Return whether the hits at a place differ from event to event, as those of particles do.

    Hot pixels of several planes may fire together, but it is always the same ones that do.
    """
    events = len(np.unique(lines.event))
    counts = np.pad(np.bincount(lines.line, minlength=len(lines.share)), 2 * REACH)
    first = place.centre + 2 * REACH - min(place.reach, 2 * REACH)
    top = first + counts[first : place.centre + 2 * REACH + place.reach + 1].argmax()
    beside = max(counts[top - 1], counts[top + 1])
    # The level of the beam under a hot line, or of the halo under a spot.
    level = np.median(counts[max(top - 2 * REACH, 0) : top + 2 * REACH + 1])
    if counts[top] < 2 * level:
        return True
    is_shared = scipy.special.gammainc(beside, level + _VARIES * counts[top]) < _CHANCE
    return bool(is_shared and beside < (1 - _VARIES) * events)


def _likeliest_first(occupancy: Occupancy, suspects: Array) -> Iterator[int]:
    """Yield the suspects in turn by their own hits, and by those of their direct neighbours."""
    keys = linking.pixel_key(0, *occupancy.pixels)

    def hits_at(step: tuple[int, int]) -> Array:
        wanted = linking.pixel_key(0, *(suspects + step).T)
        at = keys.searchsorted(wanted).clip(max=len(keys) - 1)
        counts = np.where(keys[at] == wanted, occupancy.counts[at], 0)
        # Whole lines are few, and come first.
        return np.where(suspects.min(axis=1) < 0, np.inf, counts)

    beside = np.sum([hits_at(step) for step in ((-1, 0), (1, 0), (0, -1), (0, 1))], axis=0)
    orders = np.argsort([-hits_at((0, 0)), -beside], axis=1, kind="stable")
    yield from dict.fromkeys(orders.T.ravel().tolist())


def _distance(items: Array, item: Array) -> Array:
    """Return how many pixels each item is from this one, along the axis where that is more."""
    return np.asarray((abs(items - item) * ((items >= 0) & (item >= 0))).max(axis=1))


def _spread_out(events: Array) -> Array:
    """Return up to `_MOST_EVENTS` of the events, from all over the run and with no period."""
    if len(events) <= _MOST_EVENTS:
        return events
    return np.sort(np.random.default_rng(0).choice(events, _MOST_EVENTS, replace=False))
