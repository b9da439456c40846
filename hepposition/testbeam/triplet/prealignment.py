"""Prealignment: an outer plane's offset and orientation from its correlation with the middle."""

from __future__ import annotations

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.errors import InputError
from hepposition.findings import record
from hepposition.testbeam.alignment.correlation import (
    PARALLEL,
    SIGNIFICANT,
    Peak,
    better_orientation,
    pair_up,
    peak,
)
from hepposition.testbeam.alignment.findings import mirrored
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.widths import robust_width


def pairs(clusters: Flat, first: int, second: int) -> Array:
    """Pair the clusters of two planes. Rows 0 and 1 are flat indices from the same event.

    Rows 2 and 3 are as many pairs from different events. The number of pairs is bounded.
    """
    plane = clusters["plane"]
    members = [np.flatnonzero(plane == wanted) for wanted in (first, second)]
    starts = [np.searchsorted(member, clusters.offsets) for member in members]
    one, other, mixed = pair_up(starts[0], starts[1])
    return np.array([members[0][one], members[1][other], members[0][one], members[1][mixed]])


def _turned(setup: Setup, role: int, matrix: Array) -> Setup:
    """Return the set-up with the mirror and quarter turn nearest to this `TripletFrame.matrix`."""
    index = TripletFrame.of(setup).planes[role]
    plane = setup.planes[index]
    options = [
        setup.replace(
            {f"planes.{index}.rotation": plane.rotation + turn, f"planes.{index}.mirror_x": mirror}
        )
        for turn in (0, 90, 180, -90)
        for mirror in (False, True)
    ]
    return min(options, key=lambda option: abs(TripletFrame.of(option).matrix[role] - matrix).sum())


def locate(clusters: Flat, setup: Setup, role: int) -> tuple[Setup, list[Peak]]:
    """Return the set-up with an outer plane's orientation fixed, and its peaks along u and v."""
    frame = TripletFrame.of(setup)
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
    if (turn := better_orientation(outer, middle, pitches, peaks)) is not None:
        setup = _turned(setup, role, turn @ frame.matrix[role])
        record(mirrored(setup, index))
        frame = TripletFrame.of(setup)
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
        if width <= PARALLEL * lever + pitches[axis]:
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
