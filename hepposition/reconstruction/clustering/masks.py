"""The map of each plane's masked pixels, columns and rows, and what lies next to them."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hepposition.common.jit import kernel
from hepposition.common.ragged import Array, offsets_of, read_only
from hepposition.detector import Setup
from hepposition.errors import InputError


class MaskMap(NamedTuple):
    """The masked rows of each column, as the sorted `rows[starts[slot] : starts[slot + 1]]`.

    A column's slot is `first[plane] + 1 + col`, and a plane without a mask has `first` = -1. As in
    a set-up, the column -1 has the whole rows, and the row -1 stands for a whole column.
    """

    first: Array
    columns: Array
    starts: Array
    rows: Array

    def overlaps(self, plane: Array, low: Iterable[Array], high: Iterable[Array]) -> Array:
        """Return which boxes, from the pixels `low` to `high` `[axis, box]`, hold a masked one."""
        corners = (read_only(np.ascontiguousarray(index, np.int32)) for index in (*low, *high))
        found = np.zeros(len(plane), np.bool_)
        _overlaps(found, *self, read_only(np.ascontiguousarray(plane, np.int16)), *corners)
        return found


def mask_map(setup: Setup) -> MaskMap | None:
    """Return the map of a set-up's masks, or None if it has none."""
    masks = tuple(plane.mask for plane in setup.planes)
    if not any(masks):
        return None
    return _built(setup.name, masks, tuple(setup.sensor_of(p).shape for p in range(len(masks))))


@lru_cache(maxsize=4)
def _built(
    name: str, masks: tuple[tuple[tuple[int, int], ...], ...], shapes: tuple[tuple[int, int], ...]
) -> MaskMap:
    first, counts, rows = np.full(len(masks), -1), list[Array](), []
    for plane, (mask, shape) in enumerate(zip(masks, shapes, strict=True)):
        if not mask:
            continue
        pixels = np.unique(np.array(mask, np.int64), axis=0)
        if (wrong := ((pixels < -1) | (pixels >= shape)).any(axis=1)).any():
            raise InputError(
                f"{name}: planes.{plane}.mask: {pixels[wrong][0].tolist()} is outside the sensor. "
                "Give [col, row], counted from 0."
            )
        first[plane] = sum(map(len, counts))
        counts.append(np.bincount(pixels[:, 0] + 1, minlength=shape[0] + 1))
        rows.append(pixels[:, 1])
    starts = offsets_of(np.concatenate(counts))
    return MaskMap(first, np.array(shapes)[:, 0].copy(), starts, np.concatenate(rows))


@kernel(inline="always")
def _holds(rows: Array, start: int, stop: int, low: int, high: int) -> bool:
    """Return whether the sorted `rows[start:stop]` have -1, or a row from `low` to `high`."""
    if start == stop:
        return False
    if rows[start] < 0:
        return True
    while stop - start > 1:
        middle = (start + stop) >> 1
        if rows[middle] <= high:
            start = middle
        else:
            stop = middle
    return bool(low <= rows[start] <= high)


@kernel(allocates=False)
def _overlaps(
    found: Array,
    first: Array,
    columns: Array,
    starts: Array,
    rows: Array,
    plane: Array,
    low_col: Array,
    low_row: Array,
    high_col: Array,
    high_row: Array,
) -> None:
    for k in range(len(plane)):
        p = plane[k]
        if not 0 <= p < len(first) or first[p] < 0:
            continue
        slot, low, high = first[p], low_row[k], high_row[k]
        masked = _holds(rows, starts[slot], starts[slot + 1], low, high)
        for col in range(max(low_col[k], 0), min(high_col[k] + 1, columns[p])):
            masked |= _holds(rows, starts[slot + 1 + col], starts[slot + 2 + col], low, high)
        found[k] = masked
