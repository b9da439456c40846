"""Pixels that fire far more often than those around them."""

from __future__ import annotations

import awkward as ak
import numpy as np
from scipy import special

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.events import Events
from hepposition.findings import warn
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.clustering.clusters import screened
from hepposition.reconstruction.grid import Grid

FACTOR = 10
_CHANCE = 1e-9
_REACH = 4
_AROUND = np.delete(np.arange(-_REACH, _REACH + 1), _REACH)


def mask_hot_pixels(hits: ak.Array | Events, setup: Setup) -> Setup:
    """The set-up with the hot pixels of these hits added to its masks, and a warning.

    A pixel is hot if it has significantly more than 10 times the hits of its surroundings: the
    median of its 8 nearest pixels along x, or along y if that is larger. With
    `clustering.mask_hot_pixels = false` they are only warned of.
    """
    grid = Grid.of(setup)
    label, plane, col, row, _ = screened(
        Flat(hits.hits if isinstance(hits, Events) else hits), setup, grid
    )
    keys, counts = np.unique(linking.pixel_key(plane, col, row)[label == 0], return_counts=True)
    planes = linking.split_key(keys)[0]
    changed = list(setup.planes)
    for index in np.unique(planes).tolist():
        here = planes == index
        hot = _find(keys[here], counts[here], grid.shape[:, index], len(hits))
        if not hot.any():
            continue
        pixels = np.column_stack(linking.split_key(keys[here][hot])[1:]).tolist()
        done = "are masked" if setup.clustering.mask_hot_pixels else "are not masked"
        warn(
            f"Hot pixels in {plane_label(setup, index)}: {len(pixels)}, such as {pixels[0]}, with "
            f"{counts[here][hot].sum() / counts[here].sum():.1%} of its hits. They {done} "
            "(clustering.mask_hot_pixels)."
        )
        mask = changed[index].mask + tuple(map(tuple, pixels))
        changed[index] = changed[index].model_copy(update={"mask": mask})
    if not setup.clustering.mask_hot_pixels:
        return setup
    return setup.model_copy(update={"planes": tuple(changed)})


def _find(keys: Array, counts: Array, shape: Array, events: int) -> Array:
    """Which of one plane's sorted pixels are hot."""
    suspects = np.flatnonzero(counts > FACTOR)
    plane, col, row = (part[:, None] for part in linking.split_key(keys[suspects]))
    level = np.ones(len(suspects))
    for cols, rows in ((col + _AROUND, row + 0 * _AROUND), (col + 0 * _AROUND, row + _AROUND)):
        inside = (cols >= 0) & (cols < shape[0]) & (rows >= 0) & (rows < shape[1])
        wanted = linking.pixel_key(plane, cols, rows)
        at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        around = np.sort(np.where(inside & (keys[at] == wanted), counts[at], 0), axis=1)
        median = around[np.arange(len(around)), -((inside.sum(axis=1) + 1) // 2)]
        level = np.maximum(level, median)
    hot = np.zeros(len(keys), bool)
    # gammainc(n, μ) is the Poisson chance of n or more.
    hot[suspects] = special.gammainc(counts[suspects], FACTOR * level) < _CHANCE
    if hot.any():
        # A beam no wider than a pixel looks hot too, but leaves the rest of the plane dark.
        _, cols, rows = linking.split_key(keys)
        top = counts.argmax()
        far = np.maximum(abs(cols - cols[top]), abs(rows - rows[top])) > _REACH
        if counts[far].sum() < 0.05 * min(events, counts.sum()):
            hot[:] = False
    return hot
