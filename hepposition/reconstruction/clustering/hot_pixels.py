"""Pixels that fire far more often than those around them."""

from __future__ import annotations

import awkward as ak
import numpy as np
from scipy import special

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.events import Events
from hepposition.findings import record, warns
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.clustering.clusters import screened
from hepposition.reconstruction.grid import Grid

# No beam profile changes by this factor from one pixel to the next few.
FACTOR = 10
# With this chance per pixel, a sensor of a million pixels has a false alarm in one run of 1000.
_CHANCE = 1e-9
# The surroundings reach this many pixels each way, so that a few hot neighbours leave the median.
_REACH = 4
# With under this share of the hits away from the busiest pixel, that pixel is the beam.
_DARK = 0.05
_AROUND = np.delete(np.arange(-_REACH, _REACH + 1), _REACH)


@warns
def mask_hot_pixels(hits: ak.Array | Events, setup: Setup) -> Setup:
    """Find hot pixels, and add them to the set-up's masks.

    A pixel is hot if it has significantly more than 10 times the hits of its surroundings: the
    median of its 8 nearest pixels along x, or along y if that is larger.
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
        masking, share = (
            setup.clustering.mask_hot_pixels,
            counts[here][hot].sum() / counts[here].sum(),
        )
        text = (
            f"Hot pixels in {plane_label(setup, index)}: {len(pixels)}, such as {pixels[0]}, with "
            f"{share:.1%} of its hits. They are {'' if masking else 'not '}masked "
            "(clustering.mask_hot_pixels)."
        )
        kind = kinds.HOT_PIXELS if masking else kinds.HOT_PIXELS_UNMASKED
        record(kind(text, plane=index, pixels=len(pixels), share=share))
        mask = changed[index].mask + tuple(map(tuple, pixels))
        changed[index] = changed[index].model_copy(update={"mask": mask})
    if not setup.clustering.mask_hot_pixels:
        return setup
    return setup.model_copy(update={"planes": tuple(changed)})


def _find(keys: Array, counts: Array, shape: Array, events: int) -> Array:
    """Return which of one plane's sorted pixels are hot."""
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
        if counts[far].sum() < _DARK * min(events, counts.sum()):
            hot[:] = False
    return hot
