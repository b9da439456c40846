"""Prealignment: an outer plane's offset and orientation from its correlation with the middle."""

from __future__ import annotations

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.errors import InputError
from hepposition.findings import record
from hepposition.testbeam.alignment.correlation import (
    MAX_DIVERGENCE,
    PairedPositions,
    Peak,
    clusters_in,
    corrected_orientation,
    find_peaks,
    pair_up,
)
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet.frame import TripletFrame


def cluster_pairs(clusters: Flat, outer: int, middle: int) -> Array:
    """Pair the clusters of two planes, and return `pair_up`'s three rows as flat indices."""
    outer_index, outer_offsets = clusters_in(clusters, outer)
    middle_index, middle_offsets = clusters_in(clusters, middle)
    own, same, mixed = pair_up(outer_offsets, middle_offsets)
    return np.array([outer_index[own], middle_index[same], middle_index[mixed]])


def prealign_outer_plane(clusters: Flat, setup: Setup, role: int) -> tuple[Setup, list[Peak]]:
    """Return the set-up with an outer plane's orientation corrected, and its peaks in u and v."""
    frame = TripletFrame.of(setup)
    outer = frame.planes[role]
    middle = frame.planes[1]
    index = cluster_pairs(clusters, outer, middle)
    if not index.size:
        raise InputError(_why_no_pairs(clusters, setup, outer, middle))
    pairs = _paired_positions(clusters, index, frame, role)
    if corrected := corrected_orientation(setup, outer, pairs):
        setup = corrected
        pairs = _paired_positions(clusters, index, TripletFrame.of(setup), role)

    distance = abs(frame.weight - role / 2) * frame.length
    along, across = find_peaks(pairs, MAX_DIVERGENCE * distance)
    label = plane_label(setup, outer)
    if not along.is_correlated:
        raise InputError(
            f"No triplets: positions in {label} and {plane_label(setup, middle)} are not "
            f"correlated ({index.shape[1]} pairs of clusters). There are too few events, the "
            "planes are out of synchronisation, or the set-up's columns and rows are wrong."
        )
    if not across.is_correlated:
        text = (
            f"Across the measured direction, {label} is not correlated with the middle plane. "
            "Check the set-up's columns and rows."
        )
        record(kinds.NO_CROSS_CORRELATION(text, plane=outer, significance=across.significance))
    return setup, [along, across]


def _paired_positions(
    clusters: Flat, index: Array, frame: TripletFrame, role: int
) -> PairedPositions:
    """Return the (u, v) of `cluster_pairs`, with the middle plane's as the predictions."""
    local = np.array([clusters["x_cog"][index], clusters["y_cog"][index]])
    outer = np.tensordot(frame.matrix[role], local[:, :1], 1) + frame.shift[role, :, None, None]
    middle = np.tensordot(frame.matrix[1], local[:, 1:], 1)
    return PairedPositions(outer, middle, frame.pitches[[role, 1]].max(axis=0), frame.matrix[role])


def _why_no_pairs(clusters: Flat, setup: Setup, outer: int, middle: int) -> str:
    for plane in (outer, middle):
        if plane not in clusters["plane"]:
            label = plane_label(setup, plane)
            return f"No triplets: {label} has no cluster. Check [[planes]] and [input]."
    return (
        f"No triplets: {plane_label(setup, outer)} and {plane_label(setup, middle)} hardly ever "
        "have clusters in the same event. Check how [input] builds events."
    )
