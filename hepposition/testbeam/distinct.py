"""The check that no plane's data are a copy of another plane's."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.errors import InputError

# Coarse binary pixels can agree in a few events. They differ somewhere among so many clusters.
_MIN_CLUSTERS = 200


def require_distinct(setup: Setup, clusters: Flat, planes: Sequence[int]) -> None:
    """Refuse two planes with the same clusters throughout, as from a file that is named twice."""
    own = {plane: np.flatnonzero(clusters["plane"] == plane) for plane in planes}
    for first, plane in itertools.combinations(planes, 2):
        if len(own[first]) == len(own[plane]) >= _MIN_CLUSTERS and all(
            np.array_equal(clusters[name][own[first]], clusters[name][own[plane]])
            for name in ("x_cog", "y_cog", "charge")
        ):
            raise InputError(
                f"The clusters of {plane_label(setup, plane)} are a copy of those of "
                f"{plane_label(setup, first)}. Check that each plane has its own file, tree or "
                "branches."
            )
