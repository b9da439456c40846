"""Events whose rows stand together: a new one starts wherever a key changes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array
from hepposition.io.nested import Nested
from hepposition.io.tables.building import keys as limits
from hepposition.io.tables.building.keys import EventKeys

SPLIT = "events split by hits of another input.event (kept apart)"


@dataclass(frozen=True)
class Frame:
    """The events that start in some entries, however far they reach.

    Attributes
    ----------
    stop
        The entry at which to stop reading.
    offsets
        Those of the events, in rows of keys counted from the first entry.
    rows
        Those of the entries in the same rows, if there is a row for each hit.
    trigger
        Each event's last key.
    split
        How many events have the keys of one of the few before them.
    """

    stop: int
    offsets: Array
    rows: Array | None
    trigger: Array
    split: int


def frame(keys: EventKeys, start: int, stop: int) -> Frame:
    """Find the events that start between these entries."""
    before, entries = _last_before(keys, start), keys.table.entries
    own = _patterns(keys, start, stop)
    is_first = np.ones(len(own.values), bool)
    is_first[1:] = (own.values[1:] != own.values[:-1]).any(axis=1)
    if len(is_first) and before is not None:
        is_first[0] = (own.values[0] != before).any()
    firsts, end = np.flatnonzero(is_first), len(is_first)
    pieces, window = [own], 1
    while len(firsts) and stop < entries:
        ahead = _patterns(keys, stop, reach := min(stop + window, entries))
        others = np.flatnonzero((ahead.values != own.values[-1]).any(axis=1))
        pieces.append(ahead)
        end += int(others[0]) if len(others) else len(ahead.values)
        stop, window = reach, 4 * window
        if end - firsts[-1] > limits.MAX_EVENT_HITS:
            raise limits.endless_event()
        if len(others):
            break
    rows = Nested.join(pieces).levels[0] if own.levels else None
    found, returns = own.values[firsts], np.zeros(len(firsts), bool)
    for back in (2, 3):
        returns[back:] |= (found[back:] == found[:-back]).all(axis=1)
    return Frame(stop, np.append(firsts, end), rows, found[:, -1].copy(), int(returns.sum()))


def _last_before(keys: EventKeys, entry: int) -> Array | None:
    window = 1
    while entry > 0:
        found = _patterns(keys, start := max(0, entry - window), entry).values
        if len(found):
            return np.asarray(found[-1])
        entry, window = start, 4 * window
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
