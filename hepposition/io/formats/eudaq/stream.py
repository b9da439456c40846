"""The events of an EUDAQ2 native file, found one after the other in a window of its bytes.

An event has a header, tags, blocks of bytes and sub-events, but no length and no checksum. A
*fragment* is one event or sub-event without its sub-events. It holds the data of one device.
"""

from __future__ import annotations

import mmap
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hepposition.common import jit
from hepposition.common.ragged import Array
from hepposition.errors import InputError

# Each event starts with the hash of its type's name.
RAW_EVENT = 0x8026656D
SIGNATURE = RAW_EVENT.to_bytes(4, "little")
BEGIN_OR_END_OF_RUN = 0x01 | 0x02
FAKE = 0x04
PACKET = 0x08
HAS_TRIGGER = 0x10
# So many bytes are decoded at once. They hold some thousands of events.
WINDOW_BYTES = 2**20
# Real events have some kB. A longer one is a damaged length, and must not decide an allocation.
MAX_EVENT_BYTES = 2**26

_HEADER_BYTES = 48
# A header, and the lengths of an empty description and of three empty lists.
_SHORTEST_FRAGMENT = _HEADER_BYTES + 4 * 4
# Descriptions are names of some 20 characters.
_LONGEST_DESCRIPTION = 200

FRAGMENT = np.dtype(
    [
        # The event's index in the window.
        ("event", np.int64),
        ("is_sub_event", np.int64),
        ("sub_events", np.int64),
        ("flags", np.int64),
        ("stream", np.int64),
        ("trigger", np.int64),
        # A hash of the description and the stream number, which together tell devices apart.
        ("device", np.int64),
        # Positions in the window: of the header, and of the bytes of the blocks 0 and 1.
        ("start", np.int64),
        ("start_0", np.int64),
        ("stop_0", np.int64),
        ("start_1", np.int64),
        ("stop_1", np.int64),
        ("blocks", np.int64),
    ]
)


@dataclass(frozen=True)
class ByteWindow:
    """Whole events: their offset in the file, their bytes, and their `FRAGMENT` records."""

    offset: int
    data: Array
    fragments: Array


class FragmentContents(NamedTuple):
    """A fragment as Python objects. `begin` is the time in its header, in the device's unit."""

    description: str
    begin: int
    tags: dict[str, str]
    blocks: dict[int, bytes]


def windows(file: str, start: int, stop: int, most_events: int) -> Iterator[ByteWindow]:
    """Yield the whole events between two byte offsets, a bounded number at a time.

    They end early where the file is cut short. Damage before later events is refused, since
    nothing tells a later event from a sub-event of the damaged one.
    """
    length = WINDOW_BYTES
    with Path(file).open("rb") as stream:
        while start < stop:
            stream.seek(start)
            data = np.frombuffer(stream.read(min(length, stop - start)), np.uint8)
            fragments = np.empty(len(data) // _SHORTEST_FRAGMENT + 1, FRAGMENT)
            used = 0
            while True:
                count, end, stopped_at = _find_fragments(data[used:], most_events, fragments)
                if not count:
                    break
                yield ByteWindow(start + used, data[used : used + end], fragments[:count].copy())
                used += end
            if used:
                start += used
                length = WINDOW_BYTES
            elif len(data) == length and length < MAX_EVENT_BYTES:
                length *= 4
            else:
                _refuse_if_events_follow(file, start, start + stopped_at)
                return


def _refuse_if_events_follow(file: str, event: int, fragment: int) -> None:
    """Refuse a file in which other events follow a fragment that cannot be read."""
    with Path(file).open("rb") as stream:
        if os.fstat(stream.fileno()).st_size <= fragment + 1:
            return
        with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as whole:
            if whole.find(SIGNATURE, fragment + 1) < 0:
                return
    raise InputError(
        f"{file}: the event at byte {event} is damaged, is no RawEvent, or has over "
        f"{MAX_EVENT_BYTES >> 20} MiB. Copy the file again, or keep the events before it with "
        f"`head -c {event}`."
    )


def contents_of(data: Array, start: int) -> FragmentContents:
    """Return the fragment that `windows` has found at this position of a window's bytes."""
    position = start + _HEADER_BYTES

    def number() -> int:
        nonlocal position
        position += 4
        return int(struct.unpack_from("<I", data.data, position - 4)[0])

    def string() -> bytes:
        nonlocal position
        length = number()
        position += length
        return data[position - length : position].tobytes()

    def text() -> str:
        return string().decode(errors="replace")

    (begin,) = struct.unpack_from("<Q", data.data, start + 32)
    description = text()
    tags = {text(): text() for _ in range(number())}
    blocks = {number(): string() for _ in range(number())}
    return FragmentContents(description, begin, tags, blocks)


@jit.helper()
def _u32(data: Array, at: int) -> int:
    """Return the little-endian number at a position. Beyond the data it exceeds any length."""
    if at + 4 > len(data):
        return 2**32
    low = np.int64(data[at]) | np.int64(data[at + 1]) << 8
    return int(low | np.int64(data[at + 2]) << 16 | np.int64(data[at + 3]) << 24)


@jit.helper()
def _read_fragment(data: Array, start: int, fragments: Array, index: int) -> int:
    """Fill one record, and return where the fragment ends; -1 if it is not whole."""
    at = start + _HEADER_BYTES
    length = _u32(data, at)
    if _u32(data, start) != RAW_EVENT or length > min(_LONGEST_DESCRIPTION, len(data) - at - 4):
        return -1
    fragment = fragments[index]
    fragment["start"] = start
    fragment["flags"] = _u32(data, start + 8)
    fragment["stream"] = _u32(data, start + 12)
    fragment["trigger"] = _u32(data, start + 24)
    name_hash = 0
    for letter in range(at + 4, at + 4 + length):
        name_hash = (257 * name_hash + data[letter]) % (2**31 - 1)
    fragment["device"] = name_hash << 32 | fragment["stream"]
    at += 4 + length

    tags = _u32(data, at)
    at += 4
    for _ in range(2 * tags):
        at += 4 + _u32(data, at)
        if at > len(data):
            return -1

    fragment["blocks"] = _u32(data, at)
    fragment["start_0"] = fragment["stop_0"] = fragment["start_1"] = fragment["stop_1"] = 0
    at += 4
    for _ in range(fragment["blocks"]):
        number = _u32(data, at)
        first = at + 8
        at = first + _u32(data, at + 4)
        if at > len(data):
            return -1
        if number == 0:
            fragment["start_0"] = first
            fragment["stop_0"] = at
        elif number == 1:
            fragment["start_1"] = first
            fragment["stop_1"] = at
    fragment["sub_events"] = _u32(data, at)
    return at + 4 if at + 4 <= len(data) else -1


@jit.kernel(allocates=False)
def _find_fragments(data: Array, most_events: int, fragments: Array) -> tuple[int, int, int]:
    """Fill the records of the whole events at the start of the data.

    Returns the number of records, the end of these events, and the start of the fragment at
    which the search has stopped.
    """
    count = 0
    at = 0
    for event in range(most_events):
        first_record = count
        event_start = at
        # Sub-events follow their parent directly, at any depth.
        waiting = 1
        while waiting:
            end = _read_fragment(data, at, fragments, count)
            if end < 0:
                return first_record, event_start, at
            fragments[count]["event"] = event
            fragments[count]["is_sub_event"] = count > first_record
            waiting += fragments[count]["sub_events"] - 1
            count += 1
            at = end
    return count, at, at
