"""The piece of input that one task reads, and where input is cut."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hepposition.common.ragged import Array

# A part of this size takes some tens of MB, and far longer to process than to schedule.
PART_EVENTS = 100_000
PART_HITS = 1_000_000


@dataclass(frozen=True)
class Part:
    """A piece of one input file, which any thread or worker can read alone.

    Attributes
    ----------
    file
        Absolute path or URL.
    format
        Name of the reader.
    entries
        Number of entries, as the part's weight in a progress bar.
    ranges
        Start and stop in each tree (entries) or text file (bytes).
    files
        The file of each plane, if each has its own.
    details
        Whatever else the reader needs, such as a range of event numbers. It must pickle.
    numbered
        Whether `input.event` gives the trigger numbers of the events in `ranges`.
    """

    file: str
    format: str
    entries: int
    ranges: tuple[tuple[int, int], ...]
    files: tuple[str, ...] = ()
    details: object = None
    numbered: bool = False


def cuts(entries: int, step: int, borders: Sequence[Array] = ()) -> list[int]:
    """Return 0, …, `entries` in steps of about `step`. No entries give one empty range.

    A cut moves by up to half a step onto one of `borders`, the earlier arrays being preferred.

    >>> cuts(10, 4), cuts(100, 40, [np.array([0, 30, 65, 100])])
    ([0, 4, 8, 10], [0, 30, 65, 100])
    """
    found = [0]
    while True:
        aim = found[-1] + step
        for candidates in borders:
            low, high = np.searchsorted(candidates, [aim - step // 2, aim + step // 2 + 1])
            if len(near := candidates[low:high]):
                aim = int(near[np.abs(near - aim).argmin()])
                break
        found.append(min(aim, entries))
        if aim >= entries:
            return found
