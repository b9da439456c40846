"""Events whose rows follow each other: a new one starts wherever `input.event` changes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array
from hepposition.io.nested import Nested
from hepposition.io.tables.building import keys as limits
from hepposition.io.tables.building.keys import EventKeys

SPLIT = "events split by hits of another input.event (kept apart)"
# The search for the end of an event reads this many times more entries with each attempt.
_GROWTH = 4


@dataclass(frozen=True)
class ConsecutiveEvents:
    """The events that start in a range of entries. The last one may reach beyond that range.

    Attributes
    ----------
    stop
        The entry at which to stop reading.
    offsets
        The row at which each event starts, counted from the first entry, and the last one's end.
    entry_offsets
        The same for each entry, if `input.event` has a value for each hit and not for each entry.
    trigger
        Each event's value of the last expression of `input.event`.
    split
        How many events have the same keys as the second or third event before them.
    """

    stop: int
    offsets: Array
    entry_offsets: Array | None
    trigger: Array
    split: int


def find_events(keys: EventKeys, start: int, stop: int) -> ConsecutiveEvents:
    """Return the events that start between these entries."""
    previous = _keys_before(keys, start)
    own = _patterns(keys, start, stop)
    starts_event = np.ones(len(own.values), bool)
    starts_event[1:] = (own.values[1:] != own.values[:-1]).any(axis=1)
    if len(starts_event) and previous is not None:
        starts_event[0] = (own.values[0] != previous).any()
    first_rows = np.flatnonzero(starts_event)

    # Read on until the last event ends.
    end_row = len(starts_event)
    pieces = [own]
    look_ahead = 1
    while len(first_rows) and stop < keys.table.entries:
        new_stop = min(stop + look_ahead, keys.table.entries)
        ahead = _patterns(keys, stop, new_stop)
        of_other_events = np.flatnonzero((ahead.values != own.values[-1]).any(axis=1))
        pieces.append(ahead)
        end_row += int(of_other_events[0]) if len(of_other_events) else len(ahead.values)
        stop = new_stop
        look_ahead *= _GROWTH
        if end_row - first_rows[-1] > limits.MAX_EVENT_HITS:
            raise limits.endless_event()
        if len(of_other_events):
            break

    event_keys = own.values[first_rows]
    is_split = np.zeros(len(first_rows), bool)
    for back in (2, 3):
        is_split[back:] |= (event_keys[back:] == event_keys[:-back]).all(axis=1)
    return ConsecutiveEvents(
        stop=stop,
        offsets=np.append(first_rows, end_row),
        entry_offsets=Nested.join(pieces).levels[0] if own.levels else None,
        trigger=event_keys[:, -1].copy(),
        split=int(is_split.sum()),
    )


def _keys_before(keys: EventKeys, entry: int) -> Array | None:
    """Return the keys of the last row before an entry. Entries may be empty, and have no row."""
    look_back = 1
    while entry > 0:
        start = max(0, entry - look_back)
        found = _patterns(keys, start, entry).values
        if len(found):
            return np.asarray(found[-1])
        entry = start
        look_back *= _GROWTH
    return None


def _patterns(keys: EventKeys, start: int, stop: int) -> Nested:
    """Return the keys of these entries as 64-bit patterns, with one column per expression."""
    block = keys.block(start, stop)
    return Nested(np.stack([_comparable(column) for column in block.columns], axis=1), block.levels)


def _comparable(column: Array) -> Array:
    """Return whole numbers as they are, and other reals as their bits, so that NaN equals NaN."""
    if column.dtype.kind != "f":
        return column.astype(np.int64)
    reals = column.astype(np.float64)
    with np.errstate(invalid="ignore"):
        whole = reals.astype(np.int64)
    return np.where(whole == reals, whole, reals.view(np.int64))
