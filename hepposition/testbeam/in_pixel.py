"""One plane's in-pixel positions, before and after an estimator's correction."""

from __future__ import annotations

from hepposition.common.ragged import Array, Flat, Hist
from hepposition.detector import Setup
from hepposition.reconstruction.grid import DIRECTIONS, Grid, in_pixel_of
from hepposition.testbeam.binning import filled, in_pixel_axis

# A position within this share of the pitch of the pixel's centre differs from it by rounding only.
_CENTRE = 1e-3


def in_pixel_histograms(
    clusters: Flat, chosen: Array, setup: Setup, plane: int, axis: int, moved: Array | float = 0.0
) -> dict[str, Hist]:
    """Return the in-pixel positions of the `chosen` clusters, which are all in one plane.

    For clusters of two or more pixels, `before` has the centres of gravity and `after` the
    estimator's positions. `size_1` has the single-pixel clusters. `moved` is what was added to the
    positions to correct an alignment shift, in µm.
    """
    grid = Grid.of(setup)
    name = DIRECTIONS[axis]
    before, after = (
        in_pixel_of(grid.index(clusters[field][chosen] - moved, plane, axis))
        for field in (f"{name}_cog", name)
    )
    # Ready-made clusters without sizes all have size 1, wherever they lie.
    single = (clusters[f"size_{name}"][chosen] == 1) & (abs(before) < _CENTRE)
    bins = in_pixel_axis(before[~single], f"{name} − pixel's centre [pitch]")
    parts = {"before": before[~single], "after": after[~single], "size_1": before[single]}
    return {key: filled([bins], values) for key, values in parts.items()}
