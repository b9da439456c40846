"""Members of C++ objects in ROOT's serialisation, found by the file's streamer information.

Each step moves an array of byte positions, so all objects of a chunk are decoded at once.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hepposition.common.ragged import Array, offsets_of

_HAS_COUNT = 0x40000000
_NEW_CLASS = 0xFFFFFFFF
# The bit of a TObject that a TRef points to. Two bytes with its process's number then follow.
_IS_REFERENCED = 0x10
# ROOT's codes of basic types, and what an array of fixed length adds to them.
_ARRAY = 20
_BASIC = {1: "i1", 2: ">i2", 3: ">i4", 4: ">i8", 5: ">f4", 6: ">i4", 8: ">f8", 11: "u1"}
_BASIC |= {12: ">u2", 13: ">u4", 14: ">u8", 15: ">u4", 16: ">i8", 17: ">u8", 18: "u1"}


class LayoutError(Exception):
    """Bytes that are not laid out as expected."""


def _numbers(data: Array, positions: Array, dtype: str) -> Array:
    size = np.dtype(dtype).itemsize
    if positions.size and (positions.min() < 0 or positions.max() + size > len(data)):
        raise LayoutError("an object reaches past its data")
    unaligned: Array = np.ndarray(max(len(data) - size + 1, 0), dtype, data, strides=(1,))
    return unaligned[positions].astype(np.dtype(dtype).newbyteorder("="))


def _ends(data: Array, positions: Array) -> Array:
    """Return where objects end that start with their byte count."""
    counts = _numbers(data, positions, ">u4").astype(np.int64)
    if (counts >> 30 != 1).any():
        raise LayoutError("an object has no byte count")
    return np.asarray(positions + 4 + counts - _HAS_COUNT)


def _ends_of_tobjects(data: Array, positions: Array) -> Array:
    """Return where TObjects end. They have no byte count, but a version, an ID and bits."""
    is_referenced = (_numbers(data, positions + 6, ">u4") & _IS_REFERENCED) != 0
    return np.asarray(positions + np.where(is_referenced, 12, 10))


@dataclass(frozen=True)
class Objects:
    """Objects of one class that start at `positions` in `data`."""

    data: Array
    positions: Array
    name: str
    streamers: Mapping[str, Mapping[int, Any]]

    @classmethod
    def in_vectors(
        cls, data: Array, starts: Array, name: str, streamers: Mapping[str, Mapping[int, Any]]
    ) -> tuple[Array, Objects]:
        """Return the offsets and objects of each `vector<name*>` that begins at `starts`."""
        ends = _ends(data, starts)
        counts = _numbers(data, starts + 6, ">u4").astype(np.int64)
        # These bound the time and memory by the size of the data.
        if (ends > np.append(starts[1:], len(data))).any():
            raise LayoutError("a vector reaches past its entry")
        if (counts * 8 > ends - starts).any():
            raise LayoutError("a vector is shorter than its length says")
        offsets = offsets_of(counts)
        cursors = starts + 10
        positions = np.empty(offsets[-1], np.int64)
        active = np.arange(len(starts))
        for item in range(counts.max(initial=0)):
            active = active[counts[active] > item]
            here = cursors[active]
            is_named = _numbers(data, here + 4, ">u4") == _NEW_CLASS
            positions[offsets[active] + item] = here + 8 + is_named * (len(name) + 1)
            cursors[active] = _ends(data, here)
        if (cursors != ends).any():
            raise LayoutError("the objects do not fill their vector")
        return offsets, cls(data, positions, name, streamers)

    def __getitem__(self, path: str) -> Array:
        """Return the numbers at a dotted path of members. A TRef gives its target's ID, or 0."""
        if not len(self.positions):
            return np.zeros(0)
        if self.name == "TRef":
            return _numbers(self.data, self.positions + 2, ">u4") & 0xFFFFFF
        first, _, rest = path.partition(".")
        ends = _ends(self.data, self.positions)
        elements, cursors = self._layout()
        for element in elements:
            code = element.member("fType")
            length = element.member("fArrayLength")
            dtype = _BASIC.get(code - _ARRAY if length and code > _ARRAY else code)
            width = np.dtype(dtype).itemsize if dtype else 0
            if length < 0 or (cursors + width * max(length, 1) > ends).any():
                raise LayoutError(f"an object is too short for its class {self.name}")
            if element.name == first and dtype:
                places = cursors[:, None] + width * np.arange(length) if length else cursors
                return _numbers(self.data, places, dtype)
            if element.name == first:
                return Objects(self.data, cursors, element.typename, self.streamers)[rest]
            if element.typename == "BASE" and self._declares(element.name, first):
                return Objects(self.data, cursors, element.name, self.streamers)[path]
            if dtype:
                cursors = cursors + width * max(length, 1)
            elif "TObject" in (element.name, element.typename):
                cursors = _ends_of_tobjects(self.data, cursors)
            else:
                cursors = _ends(self.data, cursors)
        raise LayoutError(f"{self.name} has no member {first}")

    def _declares(self, name: str, member: str) -> bool:
        versions = self.streamers.get(name, {}).values()
        return any(element.name == member for info in versions for element in info.elements)

    def _layout(self) -> tuple[list[Any], Array]:
        """Return the members and their start. A class without a version gives its checksum."""
        versions = _numbers(self.data, self.positions + 4, ">u2")
        if (versions != versions[0]).any():
            raise LayoutError(f"several versions of {self.name} are mixed")
        known = self.streamers.get(self.name, {})
        if versions[0]:
            key = int(versions[0])
            header = 6
        else:
            key = int(_numbers(self.data, self.positions[:1] + 6, ">u4")[0])
            header = 10
            known = {info.member("fCheckSum"): info for info in known.values()}
        if key not in known:
            raise LayoutError(f"the file does not describe its class {self.name}")
        return list(known[key].elements), self.positions + header
