"""The edge-charge estimator for long clusters.

Inner pixels are fully crossed, so their charge is all fluctuation and no information. The two end
pixels tell where the track enters and leaves.
"""

from __future__ import annotations

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.reconstruction.estimators.quantities import middle, profiles
from hepposition.reconstruction.grid import DIRECTIONS

# Both were chosen on simulations of the `pixel` preset. Below this mean size the centre of gravity
# is better. And an end pixel counts as fully crossed well below the mean charge of one, since what
# lies above the most probable charge is fluctuation.
_MIN_SIZE = 2.7
_FULL = 0.7


def saturation(clusters: Flat, keep: Array, setup: Setup, axis: int) -> Array:
    """For each plane the charge q₀ of a fully crossed pixel; NaN where clusters are no tracks.

    A cluster is a track's image if it is long, unless the geometry says that diffusion made it so.
    """
    plane, charge = clusters["plane"][keep], clusters["charge"][keep]
    size = clusters[f"size_{DIRECTIONS[axis]}"][keep]
    full = np.full(len(setup.planes), np.nan)
    for index in np.unique(plane).tolist():
        sensor, here = setup.sensor_of(index), plane == index
        crossed = abs(incidence(setup, index)[axis]) * (sensor.thickness or 0) / sensor.pitch[axis]
        if size[here].mean() >= _MIN_SIZE and (sensor.thickness is None or crossed > 1.5):
            full[index] = _FULL * np.median(charge[here]) / (size[here].mean() - 1) or np.nan
    return full


def position(clusters: Flat, full: Array, axis: int) -> Array:
    """middle + (min(q_tail, q₀) − min(q_head, q₀)) / (2 q₀), as an index; or the middle."""
    offsets, charge = profiles(clusters, axis)
    limit = full[clusters["plane"]]
    head, tail = (np.fmin(charge[end] / limit, 1) for end in (offsets[:-1], offsets[1:] - 1))
    index: Array = middle(clusters, axis) + (tail - head) / 2
    return index
