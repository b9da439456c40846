"""Baskets compressed ahead on other threads, so that the one thread that writes has less to do."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import uproot

from hepposition.common.ragged import Array

ZSTD_LEVEL = 1
# The bytes of a basket's key beside the names of its branch and tree. Entry offsets count them.
_KEY_BYTES = 63


class Basket(NamedTuple):
    """A basket's content, plain and compressed."""

    plain: bytearray
    compressed: Any


def compressed_basket(tree: str, branch: str, values: Array, offsets: Array | None) -> Basket:
    """Return the basket of a branch with one number for each entry, or with lists at `offsets`."""
    plain = bytearray(values.nbytes + (0 if offsets is None else 4 + 4 * len(offsets)))
    np.frombuffer(plain, values.dtype.newbyteorder(">"), len(values))[:] = values
    if offsets is not None:
        table = np.frombuffer(plain, ">i4", offset=values.nbytes)
        starts = offsets.astype(np.int32)
        starts *= values.itemsize
        starts += _KEY_BYTES + len(tree) + len(branch)
        table[0] = len(starts)
        table[1:] = starts
    return Basket(plain, uproot.ZSTD(ZSTD_LEVEL).compress(plain))


class Compression(uproot.ZSTD):  # type: ignore[misc]
    """uproot's ZSTD, which takes a basket from `ahead` if that has the very same bytes."""

    def __init__(self) -> None:
        super().__init__(ZSTD_LEVEL)
        self.ahead: Sequence[Basket] = ()

    def compress(self, data: bytes) -> Any:
        found = (basket.compressed for basket in self.ahead if basket.plain == data)
        return next(found, None) or super().compress(data)
