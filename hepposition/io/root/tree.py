"""Common interface to TTree and RNTuple, which gives branches as flat arrays."""

from __future__ import annotations

import bisect
import functools
import threading
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import uproot

from hepposition.common.ragged import Array
from hepposition.errors import InputError
from hepposition.io.nested import Nested, ShapeError
from hepposition.io.table import ColumnTable, blocks_between

# Up to so many baskets are read one by one. More are left to uproot, which fetches them together.
_FEW_BASKETS = 8


class Tree(ColumnTable):
    """A TTree or RNTuple. `branches` maps each name to uproot's branch or field."""

    table_word = "tree"
    column_word = "branch"

    def __init__(self, file: str, name: str, source: Any) -> None:
        self._source = source
        self._is_ttree = isinstance(source, uproot.TTree)
        branches: dict[str, Any] = {}
        for path, branch in source.iteritems(recursive=True):
            # A member of a split object may or may not repeat its parent's name.
            parent, _, own = path.rpartition("/")
            parent = parent.rpartition("/")[2].rstrip(".")
            full = own if not parent or own.startswith(f"{parent}.") else f"{parent}.{own}"
            branches[full.partition("[")[0]] = branch
        super().__init__(file, name, int(source.num_entries), branches)
        self._lock = threading.Lock()
        self._borders: dict[str, Array] = {}
        self._blocks: dict[str, dict[int, Nested]] = {}

    def types(self) -> dict[str, str]:
        """Return the C++ type of each branch."""
        return {name: str(branch.typename) for name, branch in self.branches.items()}

    def find(self, name: str) -> str | None:
        """Return the name if it stands for a branch, a leaf of a list, or one object's member."""
        return None if self._find(name) is None else name

    def _find(self, name: str) -> tuple[Any, str | None] | None:
        """Return a branch, and the leaf that is meant if it is a list of leaves."""
        if name in self.branches:
            return self.branches[name], None
        parent, _, leaf = name.rpartition(".")
        if self._is_ttree and parent in self.branches:
            leaves = self.branches[parent].member("fLeaves")
            if leaf in (each.member("fName") for each in leaves):
                return self.branches[parent], leaf if len(leaves) > 1 else None
        members = [full for full in self.branches if full.endswith(f".{name}")]
        return (self.branches[members[0]], None) if len(members) == 1 else None

    def _branch(self, name: str) -> tuple[Any, str | None]:
        if (found := self._find(name)) is None:
            raise KeyError(name)
        return found

    def borders(self, names: Sequence[str]) -> Array:
        """Return the entries at which all these branches start a new compressed block."""
        if not self._is_ttree:
            firsts = [cluster.num_first_entry for cluster in self._source.cluster_summaries]
            return np.array([*firsts, self.entries], np.int64)
        each = [np.array(self._branch(name)[0].entry_offsets, np.int64) for name in names]
        return functools.reduce(np.intersect1d, each) if each else np.zeros(0, np.int64)

    def density(self, name: str) -> float:
        """Return about how many numbers a branch holds in an entry."""
        if not self._is_ttree:
            sample = min(self.entries, 10_000)
            return len(self.read(name, 0, sample).values) / max(sample, 1)
        branch = self._branch(name)[0]
        kind = branch.interpretation
        overhead = 0
        if isinstance(kind, uproot.AsJagged):
            kind, overhead = kind.content, 4 + kind.header_bytes
        width = kind.from_dtype.base.itemsize if isinstance(kind, uproot.AsDtype) else 4
        return float(max(branch.uncompressed_bytes / max(self.entries, 1) - overhead, 0) / width)

    def _read_all(
        self, names: Sequence[str], start: int, stop: int, text: Collection[str]
    ) -> dict[str, Nested]:
        return {name: self._read_branch(name, start, stop) for name in names}

    def _read_branch(self, name: str, start: int, stop: int) -> Nested:
        """Read entries of one branch. A block far larger than the request is kept for the next."""
        if (borders := self._borders.get(name)) is None:
            borders = self._borders[name] = self.borders([name])
        blocks = blocks_between(borders, start, stop)
        if start == stop or blocks.stop >= len(borders):
            return self._read(name, start, stop)
        if borders[blocks.stop] - borders[blocks.start] <= 2 * (stop - start):
            return self._read(name, start, stop)
        pieces = []
        with self._lock:
            kept = self._blocks.setdefault(name, {})
            for block in blocks:
                low = int(borders[block])
                high = int(borders[block + 1])
                if block not in kept:
                    if len(kept) > 1:
                        del kept[next(iter(kept))]
                    kept[block] = self._read(name, low, high)
                pieces.append(kept[block].cut(max(start, low) - low, min(stop, high) - low))
        return Nested.join(pieces)

    def _read(self, name: str, start: int, stop: int) -> Nested:
        branch, leaf = self._branch(name)
        if self._is_ttree and (whole := _whole_baskets(branch, start, stop)) is not None:
            return whole
        # uproot raises a plain ValueError for pointers, which would pass for damage.
        has_pointers = "*" in str(branch.typename).replace("char*", "")
        try:
            if has_pointers:
                raise ShapeError(f"it holds {branch.typename}, but numbers are needed")
            array = branch.array(entry_start=start, entry_stop=stop, array_cache=None)
            nested = Nested.of(array if leaf is None else array[leaf])
        except (
            ShapeError,
            uproot.interpretation.identify.UnknownInterpretation,
            uproot.interpretation.objects.CannotBeAwkward,
        ) as error:
            raise InputError(
                f"{self.file}: the branch '{name}' of '{self.name}' cannot be used: "
                f"{' '.join(str(error).split()):.200}. Name a branch or member that holds numbers."
            ) from None
        if len(array) != stop - start:
            raise InputError(
                f"{self.file}: the branch '{name}' has fewer entries than its tree '{self.name}'. "
                "Write the file again."
            )
        return nested


def _whole_baskets(branch: Any, start: int, stop: int) -> Nested | None:
    """Read a C array with one copy in place of uproot's three, if the entries fill a few baskets.

    That is how the parts of our own ntuple lie.
    """
    kind = branch.interpretation
    borders = branch.entry_offsets
    first = bisect.bisect_left(borders, start)
    last = bisect.bisect_left(borders, stop)
    count = last - first
    if not 0 < count <= _FEW_BASKETS or borders[first : last + 1 : count] != [start, stop]:
        return None
    if type(kind) is not uproot.AsJagged or type(kind.content) is not uproot.AsDtype:
        return None
    if kind.header_bytes or (dtype := kind.content.from_dtype).kind not in "iuf":
        return None
    baskets = [branch.basket(index) for index in range(first, last)]
    if any(basket.byte_offsets is None for basket in baskets):
        return None
    offsets = np.zeros(stop - start + 1, np.int64)
    for basket, entry in zip(baskets, borders[first:last], strict=True):
        own = offsets[entry - start :][: len(basket.byte_offsets)]
        np.add(basket.byte_offsets // dtype.itemsize, own[0], out=own)
    values = [basket.data.view(dtype) for basket in baskets]
    return Nested(np.concatenate(values, dtype=kind.content.to_dtype), (offsets,))
