"""Tracks that may pair one particle's x strips with another particle's y strips.

With two particles in an event, two views of strips give four pairings, and all four fit equally
well. Only a third direction tells them apart: a stereo plane or a pixel plane of the telescope. A
pairing's *support* is the number of such planes that have a cluster on it. A device under test
never gives support, as its efficiency would then be measured on tracks that it has chosen.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import helper, kernel
from hepposition.common.ragged import Array, Flat, event_indices, offsets_of
from hepposition.findings import Finding
from hepposition.reconstruction.clustering.ghosts import are_turned, choose_tracks, matches_ghosts
from hepposition.testbeam.tracking.background import SearchClusters
from hepposition.testbeam.tracking.finding import HITS_PER_DIRECTION, TrackCandidates
from hepposition.testbeam.tracking.findings import HIDDEN_GHOSTS
from hepposition.testbeam.tracking.fitting import TrackHits, fit_tracks
from hepposition.testbeam.tracking.layout import TelescopeLayout, station_of, stations_of
from hepposition.testbeam.tracking.model import TrackModel
from hepposition.testbeam.tracking.strip_views import (
    Projections,
    StripView,
    spare_projections,
    stereo_stations,
    strip_views,
)

# Two pixel planes make a track by themselves, whatever the strips see.
_ENOUGH_PIXEL_HITS = 2
# An event with more pairings than this stays ambiguous, which bounds the time. Among so many,
# chance supports too many of the wrong ones.
_MOST_PAIRINGS = 1000
# About so many pairings are fitted at a time, which bounds the memory.
_BATCH = 50_000
# Efficiencies are seldom quoted more precisely than this.
_NOTABLE_GHOST_SHARE = 1e-3


def unambiguous(
    clusters: Flat, searched: SearchClusters, tracks: TrackCandidates, model: TrackModel
) -> TrackCandidates:
    """Return the tracks whose x and y surely come from one particle, and count the others."""
    layout = model.layout
    is_real = np.ones(len(tracks.clusters), bool)
    hidden_ghosts = 0.0
    if matches_ghosts(model.setup):
        axes = np.linalg.inv(layout.jacobian)
        is_stereo = are_turned(axes, axes[layout.in_telescope.argmax()])
        choice = choose_tracks(clusters, tracks.clusters, tracks.event, is_stereo)
        is_real = choice.is_real
        is_ambiguous = choice.is_ambiguous
    elif len(strip_views(layout)) > 1:
        # The finder leaves out the clusters next to a mask, but they too show a particle.
        searched = searched._replace(station=stations_of(layout, clusters["plane"]))
        is_ambiguous, hidden_ghosts = ambiguous_in_views(searched, tracks, model)
    else:
        return tracks
    keep = is_real & ~is_ambiguous
    return tracks._replace(
        offsets=offsets_of(keep)[tracks.offsets],
        clusters=np.asfortranarray(tracks.clusters[keep]),
        ghosts=int(np.count_nonzero(~is_real)),
        ambiguous=int(np.count_nonzero(is_ambiguous)),
        hidden_ghosts=hidden_ghosts,
        all_pairings=tracks,
    )


def selects_tracks(layout: TelescopeLayout, plane: int) -> bool:
    """Return whether tracks need a cluster in this plane, which then seems fully efficient."""
    views = strip_views(layout)
    if len(views) < 2:
        return False
    stereo = stereo_stations(layout, views)
    return station_of(layout, plane) in stereo and len(set(layout.layer[stereo])) == 1


class Ambiguity(NamedTuple):
    """Which tracks are ambiguous, and the number of ghosts that is expected among the others."""

    is_ambiguous: Array
    hidden_ghosts: float


class _Pairings(NamedTuple):
    """All pairings of the x and y projections in some `events`.

    An event has `along_x` times `along_y` of them from `offsets` on, and y runs fastest. The first
    projections of both views are those of its tracks, in their order.
    """

    events: Array
    offsets: Array
    along_x: Array
    along_y: Array


def ambiguous_in_views(
    clusters: SearchClusters, tracks: TrackCandidates, model: TrackModel
) -> Ambiguity:
    """Return for each track whether another pairing in its event is as well supported."""
    layout = model.layout
    views = strip_views(layout)
    if len(views) < 2:
        return Ambiguity(np.zeros(len(tracks.clusters), bool), 0.0)
    is_free = ~clusters.is_faint
    is_free[tracks.clusters[tracks.clusters >= 0]] = False
    windows = model.windows
    x, y = (
        _with_tracks(spare_projections(clusters, is_free, view, layout, windows), tracks, view)
        for view in views[:2]
    )
    pairings = np.diff(x.offsets) * np.diff(y.offsets) * (np.diff(tracks.offsets) > 0)
    is_crowded = x.is_crowded | y.is_crowded | (pairings > _MOST_PAIRINGS)
    is_resolved = ((pairings == 1) & ~is_crowded)[tracks.event]
    stereo = stereo_stations(layout, views)
    if not len(stereo):
        return Ambiguity(~is_resolved, _hidden_ghosts(tracks, x, y, windows.most_missing))

    has_hit = tracks.clusters >= 0
    is_resolved |= has_hit[:, layout.telescope_axes.all(axis=1)].sum(axis=1) >= _ENOUGH_PIXEL_HITS
    is_open = np.bincount(tracks.event[~is_resolved], minlength=len(pairings)) > 0
    for batch in _batches(np.flatnonzero(is_open & ~is_crowded), x, y):
        index = _clusters_of(batch, x, y, views, len(layout.plane))
        support = _support(clusters, batch, index, stereo, model)
        _resolve(batch, support, tracks.offsets, is_resolved)
    # Even a lone pairing is wrong if each of two particles is seen in only one view.
    return Ambiguity(~(is_resolved & has_hit[:, stereo].any(axis=1)), 0.0)


def _hidden_ghosts(
    tracks: TrackCandidates, x: Projections, y: Projections, most_missing: int
) -> float:
    """Estimate how many lone tracks join a particle seen only in x with one seen only in y.

    Let μ, a and b be the mean numbers of particles seen in both views, only in x, and only in y.
    Events with nothing but an x or a y projection have the rates a and b, and those with one or two
    tracks μ and μ²/2. That gives the ghosts' rate ab, for a beam with Poisson statistics.
    """
    counts = [np.diff(view.offsets) for view in (x, y)]
    alone = []
    for view, own, other in zip((x, y), counts, counts[::-1], strict=True):
        events = np.flatnonzero((own == 1) & (other == 0))
        hits = np.count_nonzero(view.clusters[view.offsets[events]] >= 0, axis=1)
        # A line with fewer hits could not be on a track, and is often noise.
        planes = view.clusters.shape[1]
        least = max(planes - most_missing, min(planes, HITS_PER_DIRECTION))
        alone.append(int(np.count_nonzero(hits >= least)))
    has_no_spare = (counts[0] == counts[1]) & (counts[0] == np.diff(tracks.offsets))
    _, with_one, with_two, *_ = np.bincount(counts[0][has_no_spare], minlength=3).tolist()
    return float(math.prod(alone) * 2 * with_two / max(with_one, 1) ** 2)


def check_hidden_ghosts(tracks: TrackCandidates) -> Iterator[Finding]:
    """Report the ghosts that are expected among the kept tracks, if they matter."""
    share = min(tracks.hidden_ghosts / max(len(tracks.clusters), 1), 1.0)
    if tracks.hidden_ghosts >= 1 and share >= _NOTABLE_GHOST_SHARE:
        text = (
            f"About {100 * share:.2g} % of the tracks join a particle that only the x strips saw "
            "with one that only the y strips saw. Nothing tells them from real tracks, so a device "
            "under test seems less efficient by up to that share. Trigger on an area that both "
            "views cover, or add a stereo or a pixel plane to the telescope."
        )
        yield HIDDEN_GHOSTS(text, share=share)


def _with_tracks(spare: Projections, tracks: TrackCandidates, view: StripView) -> Projections:
    """Return all projections in a view. In each event, those of the tracks come first."""
    spare_event = event_indices(spare.offsets)
    order = np.argsort(np.concatenate([tracks.event, spare_event]), kind="stable")
    clusters = np.concatenate([tracks.clusters[:, view.stations], spare.clusters])
    return spare._replace(offsets=spare.offsets + tracks.offsets, clusters=clusters[order])


def _batches(events: Array, x: Projections, y: Projections) -> Iterator[_Pairings]:
    along_x = np.diff(x.offsets)[events]
    along_y = np.diff(y.offsets)[events]
    counts = along_x * along_y
    starts = np.flatnonzero(np.diff(np.cumsum(counts) // _BATCH, prepend=-1))
    for start, stop in itertools.pairwise([*starts, len(events)]):
        some = slice(start, stop)
        yield _Pairings(events[some], offsets_of(counts[some]), along_x[some], along_y[some])


def _clusters_of(
    pairings: _Pairings, x: Projections, y: Projections, views: list[StripView], stations: int
) -> Array:
    """Return `[pairing, station]`: its clusters in the two main views, and -1 elsewhere."""
    counts = np.diff(pairings.offsets)
    event = np.repeat(pairings.events, counts)
    within_event = np.arange(len(event)) - np.repeat(pairings.offsets[:-1], counts)
    numbers = np.divmod(within_event, np.repeat(pairings.along_y, counts))
    index = np.full((len(event), stations), -1)
    for view, projections, number in zip(views[:2], (x, y), numbers, strict=True):
        index[:, view.stations] = projections.clusters[projections.offsets[event] + number]
    return index


def _support(
    clusters: SearchClusters, pairings: _Pairings, index: Array, stereo: Array, model: TrackModel
) -> Array:
    """Return `[pairing, stereo plane]`: the cluster that lies on it, or -1."""
    layout = model.layout
    windows = model.windows
    position = np.stack([clusters.x[index], clusters.y[index]], axis=2)
    position[index < 0] = np.nan
    hits = TrackHits(position, np.broadcast_to(windows.hits, position.shape).copy())
    fitted = fit_tracks(layout, windows.kinks, hits)
    reach = windows.width * np.sqrt(fitted.variance + windows.hits)
    reach = np.where(layout.measures, reach, np.inf)
    support = np.full((len(index), len(stereo)), -1)
    event = np.repeat(pairings.events, np.diff(pairings.offsets))
    centre, reach = (np.ascontiguousarray(each[:, stereo]) for each in (fitted.predicted, reach))
    _find_nearest(clusters, event, stereo, centre, reach, support)
    return support


@kernel(allocates=False)
def _find_nearest(
    clusters: SearchClusters, event: Array, stereo: Array, centre: Array, reach: Array, out: Array
) -> None:
    """Write the nearest cluster within the ellipse `centre` ± `reach`, by pairing and plane."""
    for pairing in range(len(event)):
        for i in range(len(stereo)):
            nearest = 1.0
            for k in range(clusters.offsets[event[pairing]], clusters.offsets[event[pairing] + 1]):
                if clusters.station[k] == stereo[i] and not clusters.is_faint[k]:
                    dx = (clusters.x[k] - centre[pairing, i, 0]) / reach[pairing, i, 0]
                    dy = (clusters.y[k] - centre[pairing, i, 1]) / reach[pairing, i, 1]
                    if dx * dx + dy * dy < nearest:
                        nearest = dx * dx + dy * dy
                        out[pairing, i] = k


@helper()
def _has_rival(support: Array, along_y: int, track: int, is_resolved: Array) -> bool:
    """Return whether a pairing competes with a track, and has at least as much support.

    It competes if it shares a projection or a stereo cluster with the track, unless it also takes a
    projection of another track that is resolved. The arrays are those of one event.
    """
    own = support[track * along_y + track]
    for pairing in range(len(support)):
        x, y = divmod(pairing, along_y)
        is_refuted = (x < len(is_resolved) and is_resolved[x]) or (
            y < len(is_resolved) and is_resolved[y]
        )
        if is_refuted or x == y == track:
            continue
        competes = track in (x, y)
        lead = 0
        for i in range(len(own)):
            competes = competes or (own[i] >= 0 and support[pairing, i] == own[i])
            lead += int(own[i] >= 0) - int(support[pairing, i] >= 0)
        if competes and lead <= 0:
            return True
    return False


@kernel(allocates=False)
def _resolve(pairings: _Pairings, support: Array, offsets: Array, is_resolved: Array) -> None:
    """Mark the tracks that have no rival. Each of them refutes further rivals, so repeat that."""
    for at in range(len(pairings.events)):
        event = pairings.events[at]
        of_event = support[pairings.offsets[at] : pairings.offsets[at + 1]]
        resolved = is_resolved[offsets[event] : offsets[event + 1]]
        has_changed = True
        while has_changed:
            has_changed = False
            for track in range(len(resolved)):
                if resolved[track] or _has_rival(of_event, pairings.along_y[at], track, resolved):
                    continue
                resolved[track] = True
                has_changed = True
