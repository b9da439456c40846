"""Flat columns of hits, clusters or truth on their way from a reader to `Events`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat, event_indices, offsets_of, pack
from hepposition.io.nested import Nested, positions

NO_PLANE = "hits of no plane in the set-up"
# The trigger number of an event that has none, among events that do.
NO_TRIGGER = -1
CLUSTER_TYPES = {"plane": np.int16, "x": np.float64, "y": np.float64, "charge": np.float32}
CLUSTER_TYPES |= {"size_x": np.int32, "size_y": np.int32}


@dataclass(frozen=True)
class Records:
    """Columns of equal length, and the offsets of each event in them."""

    offsets: Array
    columns: Mapping[str, Array]

    @classmethod
    def empty(cls, events: int, types: Mapping[str, Any]) -> Records:
        """Return events that hold nothing."""
        return cls(np.zeros(events + 1, np.int64), {k: np.zeros(0, t) for k, t in types.items()})

    @classmethod
    def of(cls, array: ak.Array) -> Records:
        """Return the records of `events * var * record`."""
        flat = Flat(array)
        return cls(flat.offsets, {field: flat[field] for field in flat.fields})

    @classmethod
    def in_events(
        cls, events: Array, pieces: Sequence[tuple[Array, Mapping[str, Array]]]
    ) -> Records:
        """Sort pieces of columns into ascending `events` by each record's event number."""
        numbers = np.concatenate([own for own, _ in pieces])
        is_sorted = (numbers[1:] >= numbers[:-1]).all()
        order = slice(None) if is_sorted else np.argsort(numbers, kind="stable")
        # A piece with no record may have any type.
        filled = [columns for own, columns in pieces if len(own)] or [pieces[0][1]]
        columns = {key: np.concatenate([each[key] for each in filled])[order] for key in filled[0]}
        return cls(np.append(np.searchsorted(numbers[order], events), len(numbers)), columns)

    @classmethod
    def merge(cls, sets: Sequence[Records]) -> Records:
        """Merge sets of the same types: event by event, the records of each set in turn."""
        if len(sets) == 1:
            return sets[0]
        offsets = np.sum([each.offsets for each in sets], axis=0)
        columns = {k: np.empty(offsets[-1], v.dtype) for k, v in sets[0].columns.items()}
        free = offsets[:-1].copy()
        for each in sets:
            counts = np.diff(each.offsets)
            places = np.repeat(free, counts) + positions(each.offsets)
            for key, column in columns.items():
                column[places] = each.columns[key]
            free += counts
        return cls(offsets, columns)

    def event(self) -> Array:
        """Return the event of each record."""
        return event_indices(self.offsets)

    def select(self, keep: Array, dropped: Counter[str] | None = None, why: str = "") -> Records:
        """Return the records where `keep` holds. The others are counted in `dropped[why]`."""
        if keep.all():
            return self
        if dropped is not None:
            dropped[why] += len(keep) - int(np.count_nonzero(keep))
        columns = {key: column[keep] for key, column in self.columns.items()}
        return Records(offsets_of(keep)[self.offsets], columns)

    def distinct(self, keys: Sequence[str]) -> Records:
        """Return the first of each event's records that agree in these columns."""
        columns = [*(self.columns[key] for key in keys), self.event()]
        order = np.lexsort(columns)
        repeats = np.logical_and.reduce([each[order][1:] == each[order][:-1] for each in columns])
        keep = np.ones(len(order), bool)
        keep[order[1:][repeats]] = False
        return self.select(keep)

    def typed(self, types: Mapping[str, Any], dropped: Counter[str], what: str) -> Records:
        """Convert to `types`. Records whose indices or positions these cannot hold are counted."""
        usable = np.ones(self.offsets[-1], bool)
        columns = {}
        with np.errstate(invalid="ignore", over="ignore"):
            for key, dtype in types.items():
                given = self.columns[key]
                columns[key] = given.astype(dtype, copy=False)
                if key in ("x", "y"):
                    usable &= np.isfinite(given)
                elif np.dtype(dtype).kind != "f" and not np.can_cast(given.dtype, dtype):
                    usable &= columns[key] == given
        flaw = "position or size is no number" if "x" in types else "index is no usable integer"
        return Records(self.offsets, columns).select(usable, dropped, f"{what} whose {flaw}")

    def array(self) -> ak.Array:
        """Return the records as `events * var * record`."""
        return pack(self.offsets, self.columns)


def plane_index(values: Array, known: Sequence[Any]) -> Array:
    """Return the place of each value in `known`, or -1."""
    are_places = values.dtype.kind in "iu" and list(known) == list(range(len(known)))
    if are_places and values.min(initial=0) >= 0 and values.max(initial=0) < len(known):
        return values.astype(np.int16, copy=False)
    order = np.argsort(known)
    ordered = np.asarray(known)[order]
    place = np.searchsorted(ordered, values).clip(max=len(known) - 1)
    return np.where(ordered[place] == values, order[place], -1).astype(np.int16)


def first_triggers(triggers: Nested) -> Array:
    """Return the first number in each event's list of triggers, or `NO_TRIGGER` if it is empty."""
    return np.asarray(np.nan_to_num(triggers.item(0, 0).values, nan=NO_TRIGGER).astype(np.int64))
