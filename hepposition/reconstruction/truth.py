"""Which simulated track made which cluster."""

from __future__ import annotations

import awkward as ak
import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.reconstruction.grid import DIRECTIONS, INDICES, Grid

# A δ-electron or a dead pixel can leave a cluster this many pixels off its track.
_REACH = 3


def match_truth(clusters: ak.Array, truth: ak.Array | None, setup: Setup) -> ak.Array:
    """Give each cluster the true position of its simulated track.

    A track belongs to the cluster that covers it, or else to the one with the most charge
    within 3 pixels. A cluster takes the nearest of its tracks. No estimator enters, so the
    match cannot favour one.

    Parameters
    ----------
    clusters
        From `cluster`, with or without a calibration applied.
    truth
        `Events.truth` of the same events.
    setup
        The set-up that they were made with.

    Returns
    -------
    awkward.Array
        The clusters with `x_true` and `y_true` in local µm, which are NaN without a track.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("toy")
    >>> events = hp.simulate(setup, 2000, seed=1)
    >>> matched = hp.match_truth(hp.cluster(events, setup), events.truth, setup)
    >>> 4 < hp.reduced_rms(matched.x_true - matched.x).value < 5
    True
    """
    if truth is None or len(truth) != len(clusters):
        raise InputError("Truth is needed for the same events as the clusters: simulate them.")
    flat, tracks, grid = Flat(clusters), Flat(truth), Grid.of(setup)
    plane = tracks.typed("plane", np.int16)
    owner = _owners(
        flat.offsets,
        flat.typed("plane", np.int16),
        flat.typed("charge", np.float64),
        np.array([flat[name] for name in INDICES], np.float64),
        np.array([flat[f"size_{name}"] for name in DIRECTIONS], np.float64),
        tracks.offsets,
        plane,
        np.array([grid.index(tracks[name], plane, axis) for axis, name in enumerate(DIRECTIONS)]),
    )
    return flat.replace(**{f"{d}_true": np.append(tracks[d], np.nan)[owner] for d in DIRECTIONS})


@kernel()
def _owners(
    offsets: Array,
    plane: Array,
    charge: Array,
    first: Array,
    size: Array,
    track_offsets: Array,
    track_plane: Array,
    track: Array,
) -> Array:
    owner, nearest = np.full(len(plane), -1), np.full(len(plane), np.inf)
    for event in range(len(offsets) - 1):
        for t in range(track_offsets[event], track_offsets[event + 1]):
            best, distance, inside = -1, 0.0, False
            for k in range(offsets[event], offsets[event + 1]):
                dx = abs(track[0, t] - first[0, k] - (size[0, k] - 1) / 2)
                dy = abs(track[1, t] - first[1, k] - (size[1, k] - 1) / 2)
                gap = max(dx - size[0, k] / 2, dy - size[1, k] / 2)
                if plane[k] != track_plane[t] or gap > _REACH:
                    continue
                if best < 0 or (gap <= 0, charge[k]) > (inside, charge[best]):
                    best, distance, inside = k, dx * dx + dy * dy, gap <= 0
            if best >= 0 and distance < nearest[best]:
                owner[best], nearest[best] = t, distance
    return owner
