"""Of tracks that share a cluster of x or y strips, one is real and the others are ghosts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import helper, kernel
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.findings import Finding
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.grid import DIRECTIONS, INDICES

NO_GHOST = "no strips used twice"
UNAMBIGUOUS = "x and y strips paired without ambiguity"
# Strips within this angle, in rad, are parallel. It lies above a usual misalignment, and below the
# stereo angle of 40 mrad that many modules have.
PARALLEL = 0.025


def matches_ghosts(setup: Setup) -> bool:
    """Return whether the clusters are pairs of strips among which tracks are to choose."""
    return setup.input.ghosts == "match" and setup.input.y_strips is not None


def check_kept(setup: Setup, clusters: Flat) -> Iterator[Finding]:
    """Report the clusters that were left for tracks to choose among, where none will."""
    if not matches_ghosts(setup):
        return
    shared = _shares_strips(clusters)
    if shared.any():
        text = (
            f"{shared.mean():.1%} of the clusters share their x or y strips with another, and some "
            "of those are ghosts. Only tracks tell which: take the command track, or set "
            'input.ghosts = "drop".'
        )
        yield kinds.GHOSTS_KEPT(text, share=shared.mean())


def dropped_ghosts(count: int, unit: str) -> list[Finding]:
    """Return the finding about so many "tracks" or "triplets" that `choose_tracks` dropped."""
    text = f"Dropped {count} {unit} that share x or y strips with a better one, as ghosts."
    return [kinds.GHOSTS_MATCHED(text, count=count)] if count else []


def dropped_ambiguous(count: int, kept: int, unit: str) -> list[Finding]:
    """Return the finding about so many ambiguous "tracks" or "triplets", beside those `kept`."""
    if not count:
        return []
    share = count / (count + kept)
    text = (
        f"Left out {count} {unit} ({100 * share:.3g} %) that may pair one particle's x strips with "
        "another's y strips. The figures are from the others, and so favour events with one "
        "particle."
    )
    return [kinds.AMBIGUOUS_PAIRINGS(text, count=count, share=share)]


def are_turned(axes: Array, reference: Array) -> Array:
    """Return which planes have a stereo angle to a reference.

    Each plane's matrix in `axes` takes its local x and y to a common frame, as `reference` does.
    """
    relative = abs(np.linalg.solve(reference, axes))
    return np.asarray((relative.min(axis=1) > PARALLEL * relative.max(axis=1)).any(axis=1))


class PairingChoice(NamedTuple):
    """Which tracks use no strips twice, and which of those may still be ghosts."""

    is_real: Array
    is_ambiguous: Array


def choose_tracks(clusters: Flat, index: Array, event: Array, is_stereo: Array) -> PairingChoice:
    """Choose among tracks that share strips. `index[track, plane]` has their clusters, or -1.

    A cluster *confirms* a track if charge has left its strips no other partner, or if its plane
    `is_stereo`. The tracks with most confirmations are served first. A track is ambiguous if it
    shares strips with a dropped one that no better confirmed track rules out.
    """
    if not len(index):
        return PairingChoice(np.ones(0, bool), np.zeros(0, bool))
    has = index >= 0
    confirmed = (has & (is_stereo | ~_shares_strips(clusters)[index])).sum(axis=1)
    charge = (clusters["charge"][index] * has).sum(axis=1)
    order = np.lexsort((-charge, -has.sum(axis=1), -confirmed, event))
    # A view's cluster is known by its first strip.
    strips = np.hstack([np.where(has, clusters[name][index], -1) for name in INDICES])
    choice = PairingChoice(np.ones(len(index), bool), np.zeros(len(index), bool))
    offsets = np.append(np.flatnonzero(np.diff(event[order], prepend=-1)), len(index))
    _serve(offsets, strips[order].astype(np.int64), confirmed[order], choice)
    place = np.argsort(order)
    return PairingChoice(choice.is_real[place], choice.is_ambiguous[place])


@helper()
def _overlap(first: Array, second: Array) -> bool:
    """Return whether two tracks have the same strips in any view of any plane."""
    overlap = False
    for view in range(len(first)):
        overlap |= first[view] >= 0 and first[view] == second[view]
    return overlap


@kernel(allocates=False)
def _serve(offsets: Array, strips: Array, confirmed: Array, choice: PairingChoice) -> None:
    """Keep each track that shares no strips with a kept one before it, and mark the ambiguous."""
    is_real = choice.is_real
    for event in range(len(offsets) - 1):
        tracks = range(offsets[event], offsets[event + 1])
        for track in tracks:
            is_ruled_out = False
            for earlier in range(offsets[event], track):
                if is_real[earlier] and _overlap(strips[track], strips[earlier]):
                    is_real[track] = False
                    is_ruled_out |= confirmed[earlier] > confirmed[track]
            # For now, this marks a dropped track that may be real.
            choice.is_ambiguous[track] = not (is_real[track] or is_ruled_out)
        for rival in tracks:
            if choice.is_ambiguous[rival] and not is_real[rival]:
                choice.is_ambiguous[rival] = False
                for track in tracks:
                    if is_real[track] and _overlap(strips[track], strips[rival]):
                        choice.is_ambiguous[track] = True


def _shares_strips(clusters: Flat) -> Array:
    """Return for each cluster whether another of its event and plane has the same x or y strips."""
    shared = np.zeros(len(clusters), bool)
    group = _group_of(clusters)
    for name in INDICES:
        order = np.lexsort((clusters[name], group))
        is_same = (np.diff(group[order]) == 0) & (np.diff(clusters[name][order]) == 0)
        shared[order[1:][is_same]] = shared[order[:-1][is_same]] = True
    return shared


def nearest_other_strips(clusters: Flat) -> Array:
    """Return `[axis, cluster]`: the distance in µm to the next cluster of strips in that view.

    It is infinite unless the plane has several in both views. Only then can charge have dropped the
    right pair, so that a track takes a wrong one beside it.
    """
    distance = np.full((2, len(clusters)), np.inf)
    group = _group_of(clusters)
    for axis, (first_strip, name) in enumerate(zip(INDICES, DIRECTIONS, strict=True)):
        strips = group * (int(clusters[first_strip].max(initial=0)) + 1) + clusters[first_strip]
        _, first, which = np.unique(strips, return_index=True, return_inverse=True)
        steps = np.diff(clusters[f"{name}_cog"][first])
        gaps = np.where(np.diff(group[first]) == 0, steps, np.inf)
        distance[axis] = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))[which]
    return np.where(np.isfinite(distance).all(axis=0), distance, np.inf)


def _group_of(clusters: Flat) -> Array:
    """Return a number for each cluster's event and plane."""
    plane = clusters["plane"]
    return np.asarray(clusters.event() * (int(plane.max(initial=0)) + 1) + plane)
