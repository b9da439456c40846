"""The pointing resolution of tracks that state none, measured with clusters of size 2."""

from __future__ import annotations

import math

import numpy as np

from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.reconstruction.estimators import quantities
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.testbeam.dut.intercepts import Intercepts
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.estimates import if_determined
from hepposition.testbeam.widths import robust_width

# Incidence counts as normal below this angle in degrees, or if tracks cross this share of a pitch.
_NORMAL_ANGLE = 3.0
_NORMAL_PATH = 0.2
# Charge is shared only at the borders if at most these shares have size 2, and a larger size.
_MOST_SIZE_TWO = 0.5
_MOST_LARGER = 0.1
# Their position is good to about this share of the width over which charge is shared.
_SHARED_ACCURACY = 0.05
# Further from the border than this many pitches, the centre of gravity has a noise hit in it.
_MOST_ASYMMETRY = 0.35
# Positions that agree within this many pitches are equal, but for rounding.
_ROUNDING = 1e-6
# So many clusters give the width to 5 %.
_FEWEST_SIZE_TWO = 200


def pointing_from_borders(
    setup: Setup, intercepts: Intercepts, clusters: Flat, axis: int
) -> Estimate | None:
    """Return the pointing resolution in µm from clusters of size 2; None if the angle forbids it.

    At normal incidence they come from a narrow zone at a pixel's border, in which their charges
    give the position to under a µm. So their residual is the track's own error (arXiv:2408.17215).
    """
    plane = intercepts.plane
    sensor = setup.sensor_of(plane)
    pitch = sensor.pitch[axis]
    slope = abs(incidence(setup, plane)[axis])
    is_normal = (
        slope < math.tan(math.radians(_NORMAL_ANGLE))
        or slope * (sensor.thickness or np.inf) < _NORMAL_PATH * pitch
    )
    tracks = np.flatnonzero(intercepts.cluster >= 0)
    size = clusters[f"size_{DIRECTIONS[axis]}"][intercepts.cluster[tracks]]
    if not is_normal or np.mean(size == 2) > _MOST_SIZE_TWO or np.mean(size > 2) > _MOST_LARGER:
        return None

    grid = Grid.of(setup)
    tracks = tracks[size == 2]
    own = intercepts.cluster[tracks]
    border = quantities.middle(clusters, axis)[own]
    asymmetry = quantities.centre_of_gravity(clusters, grid, axis)[own] - border
    keep = abs(asymmetry) < _MOST_ASYMMETRY
    if keep.sum() < _FEWEST_SIZE_TWO:
        return None
    residuals = (intercepts.predicted[tracks, axis] - grid.position(border, plane, axis))[keep]
    asymmetry = asymmetry[keep]
    is_binary = np.ptp(asymmetry) < _ROUNDING
    if not is_binary:
        powers = np.vander(asymmetry, 4)
        centre, width = robust_width(residuals)
        core = abs(residuals - centre) < 4 * width
        residuals = residuals - powers @ np.linalg.lstsq(powers[core], residuals[core])[0]

    width = robust_width(residuals)[1]
    zone = np.mean(size == 2) * pitch
    # Without charges the position is anywhere in the zone, whose edges are not sharp.
    cluster_error = zone / math.sqrt(12) if is_binary else _SHARED_ACCURACY * zone
    value = math.sqrt(max(width**2 - cluster_error**2, 1e-12))
    error = width**2 / value / math.sqrt(len(residuals))
    return if_determined(Estimate(value, error, cluster_error**2 / (2 * value)))
