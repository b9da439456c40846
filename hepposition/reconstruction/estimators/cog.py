"""The estimator `cog`: the charge-weighted mean of the pixels' centres."""

from __future__ import annotations

import numpy as np

from hepposition.common.ragged import Flat
from hepposition.reconstruction.estimators.protocol import Cpp, Estimator, Positions
from hepposition.reconstruction.grid import DIRECTIONS, Grid

_CPP = """\
inline Estimate estimate(const Cluster& c, int axis, int) { return {c.cog[axis], NAN, false}; }
"""


class CentreOfGravity(Estimator):
    """The centre of gravity, as the clustering found it."""

    name = "cog"
    is_generic = True
    corrects = False

    def positions(self, clusters: Flat, grid: Grid, axis: int) -> Positions:
        return Positions(clusters.typed(f"{DIRECTIONS[axis]}_cog", np.float64))

    def cpp(self) -> Cpp:
        return Cpp({}, _CPP)
