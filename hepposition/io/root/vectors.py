"""Branches of `vector<Class*>`, which uproot cannot decode, as Allpix² and Corryvreckan write."""

from __future__ import annotations

from typing import Any

import numpy as np

from hepposition.common.ragged import Array
from hepposition.io.root.file import RootFile
from hepposition.io.root.streamed import Objects
from hepposition.io.table import blocks_between


def read_vectors(
    root: RootFile, branch: Any, name: str, start: int, stop: int
) -> tuple[Array, Objects]:
    """Return the offsets and objects of some entries. A branch of None holds no objects."""
    if branch is None or start == stop:
        nothing = Objects(np.zeros(0, np.uint8), np.zeros(0, np.int64), name, {})
        return np.zeros(stop - start + 1, np.int64), nothing
    borders = branch.entry_offsets
    blocks = []
    starts = []
    filled = 0
    baskets = blocks_between(borders, start, stop)
    for index in baskets:
        basket = branch.basket(index)
        blocks.append(basket.data)
        starts.append(basket.byte_offsets[:-1].astype(np.int64) + filled)
        filled += len(basket.data)
    own = np.concatenate(starts)[start - borders[baskets.start] : stop - borders[baskets.start]]
    return Objects.in_vectors(np.concatenate(blocks), own, name, root.streamers)
