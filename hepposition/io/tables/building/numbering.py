"""The number of each row once its counter is repaired, and where in a table each number stands."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hepposition.common.ragged import Array
from hepposition.io.tables.building.counters import Offsets
from hepposition.io.tables.building.keys import MISSING, Block, Coding, EventKeys
from hepposition.io.tables.building.survey import WHOLE_TABLE
from hepposition.io.tables.expression import Expression

# A part's rows are read in zones of this share of a part, so little is read in vain at its ends.
_ZONES_PER_PART = 16
# Numbers that are sampled per part, to find where parts should start.
_SAMPLES_PER_PART = 256

# First entry, end, and the first row of keys.
Span = tuple[int, int, int]


@dataclass(frozen=True)
class Numbering:
    """Gives each row of a table the number of its event.

    A *lane* is the rows that share a counter: a plane if the table is `by_plane`, or else all.
    """

    coding: Coding
    by_plane: bool = False
    offsets: Mapping[int, tuple[Offsets, ...]] = field(default_factory=dict)

    def with_offsets(self, lane: int, offsets: Offsets) -> Numbering:
        """Return the numbering with one more repair of a lane."""
        own = (*self.offsets.get(lane, ()), offsets)
        return dataclasses.replace(self, offsets={**self.offsets, lane: own})

    def lanes(self, keys: EventKeys, block: Block, numbers: Array) -> Iterator[tuple[int, Array]]:
        """Yield each lane with the places of its rows in a block that was read `with_plane`."""
        known = numbers != MISSING
        if not self.by_plane or (planes := keys.planes(block)) is None:
            yield from [(WHOLE_TABLE, np.flatnonzero(known))] * bool(known.any())
            return
        for plane in np.unique(planes[known & (planes >= 0)]).tolist():
            yield plane, np.flatnonzero(known & (planes == plane))

    def numbers(self, keys: EventKeys, block: Block) -> Array:
        """Return the number of each row of a block that was read `with_plane`."""
        numbers = self.coding.numbers(block.columns)
        for lane, places in list(self.lanes(keys, block, numbers)) if self.offsets else ():
            for offsets in self.offsets.get(lane, ()):
                numbers[places] = offsets.apply(numbers[places], block.first_row + places)
        return numbers


@dataclass
class Extent:
    """The numbers that a lane covers, with its runs, and its rows that rejoin an earlier run."""

    first: int
    last: int
    runs: int = 0
    rejoined: int = 0
    largest_gap: int = 0

    @property
    def spacing(self) -> float:
        """The mean step between the lane's events."""
        return max((self.last - self.first) / max(self.runs - 1, 1), 1)


class Index:
    """The lowest and highest number in each zone of a table, and a sample of its numbers."""

    def __init__(self, keys: EventKeys, numbering: Numbering, step: int) -> None:
        self.keys, self.numbering, self.step = keys, numbering, step
        self.extents: dict[int, Extent] = {}
        self.missing = 0
        zones, samples = [], [np.zeros(0, np.int64)]
        earlier: dict[int, Array] = {}
        for block in keys.blocks(step, keys.with_plane):
            numbers = numbering.numbers(keys, block)
            self.missing += int((numbers == MISSING).sum())
            for lane, places in numbering.lanes(keys, block, numbers):
                earlier[lane] = self._extend(lane, numbers[places], earlier.get(lane))
            entries = block.stop - block.start
            rows = block.levels[0] if block.levels else np.arange(entries + 1)
            samples.append(
                numbers[rows[:-1][:: self.sampled].clip(max=len(numbers) - 1)]
                if len(numbers)
                else numbers
            )
            edges = [*range(0, entries, max(step // _ZONES_PER_PART, 1)), entries]
            for low, high in itertools.pairwise(edges):
                own = numbers[rows[low] : rows[high]]
                if len(own := own[own != MISSING]):
                    span = block.start + low, block.start + high, block.first_row + rows[low]
                    zones.append((*span, own.min(), own.max()))
        self._zones = np.array(zones, np.int64).reshape(-1, 5)
        sample = np.concatenate(samples)
        self.sample = sample[sample != MISSING]

    @property
    def sampled(self) -> int:
        """The entries that each number of `sample` stands for."""
        return max(self.step // _SAMPLES_PER_PART, 1)

    def _extend(self, lane: int, numbers: Array, earlier: Array | None) -> Array:
        """Add rows to a lane's extent, and return their runs' numbers."""
        extent = self.extents.setdefault(lane, Extent(int(numbers[0]), int(numbers[0])))
        extent.first = min(extent.first, int(numbers.min()))
        extent.last = max(extent.last, int(numbers.max()))
        starts = np.append(0, np.flatnonzero(numbers[1:] != numbers[:-1]) + 1)
        runs, lengths = numbers[starts], np.diff(starts, append=len(numbers))
        earlier = runs[:0] if earlier is None else earlier
        both = np.concatenate([earlier, runs])
        if (both[1:] < both[:-1]).any():
            is_new = np.zeros(len(both), bool)
            is_new[np.unique(both, return_index=True)[1]] = True
            is_new[1:] |= both[1:] == both[:-1]
            extent.rejoined += int(lengths[~is_new[len(earlier) :]].sum())
        steps = np.diff(both[max(len(earlier) - 1, 0) :])
        extent.largest_gap = max(
            extent.largest_gap, int(np.abs(steps[steps != 0] - 1).max(initial=0))
        )
        extent.runs += int(np.count_nonzero(steps)) + (not len(earlier))
        return np.asarray(runs)

    def spans(self, low: int, high: int) -> tuple[Span, ...]:
        """Return the stretches, of at most a step each, that hold the numbers `low` to `high`."""
        found: list[Span] = []
        chosen = (self._zones[:, 4] >= low) & (self._zones[:, 3] <= high)
        for start, stop, row in self._zones[chosen, :3].tolist():
            if found and found[-1][1] == start and stop - found[-1][0] <= self.step:
                start, _, row = found.pop()
            found.append((start, stop, row))
        return tuple(found)

    def between(
        self, lane: int | None, low: int, high: int, also: Sequence[Expression] = ()
    ) -> Iterator[tuple[Block, Array, Array]]:
        """Yield blocks, with the places and numbers of their rows from `low` to `high`.

        The rows are those of one lane, or of all. The blocks have the branches of `also`.
        """
        for span in self.spans(low, high):
            block = self.keys.block(*span, [*self.keys.with_plane, *also])
            numbers = self.numbering.numbers(self.keys, block)
            for own, places in self.numbering.lanes(self.keys, block, numbers):
                if lane in (None, own):
                    places = places[(numbers[places] >= low) & (numbers[places] <= high)]
                    yield block, places, numbers[places]
