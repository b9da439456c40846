"""The chunk of events that the simulation and every reader hand on."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import awkward as ak
import numpy as np

from hepposition.common.ragged import Joined

__all__ = ["Events"]

HIT_TYPES = {"plane": np.int16, "col": np.int32, "row": np.int32, "charge": np.float32}
TRUTH_TYPES = {"plane": np.int16, "x": np.float64, "y": np.float64}


@dataclass(frozen=True, repr=False)
class Events:
    """Events in input order, empty ones included. Each array is `events * var * record`.

    Attributes
    ----------
    hits
        `plane` (index in the set-up), `col`, `row`, `charge`.
    truth
        `plane`, `x`, `y` of each track in the sensor's mid-plane, in local µm. Simulation only.
    signals
        Noise-free charges before the threshold, with the fields of `hits`, if asked for.
    clusters
        Ready-made clusters of an input that has no hits: `plane`, `x`, `y` (local µm),
        `charge`, `size_x`, `size_y`.
    dropped
        What the reader left out or repaired, as counts by reason.

    Examples
    --------
    >>> import hepposition as hp
    >>> events = hp.simulate(hp.Setup.load("toy"), 100, seed=1)
    >>> len(events), events.hits.fields
    (100, ['plane', 'col', 'row', 'charge'])
    """

    hits: ak.Array
    truth: ak.Array | None = None
    signals: ak.Array | None = None
    clusters: ak.Array | None = None
    dropped: Mapping[str, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.hits)

    def __repr__(self) -> str:
        held = [name for name in _ARRAYS if getattr(self, name) is not None]
        return f"<Events: {len(self)} with {', '.join(held)}>"


_ARRAYS = ("hits", "truth", "signals", "clusters")


def sliced(events: Events, start: int, stop: int) -> Events:
    """Return the events from `start` up to `stop`. The first slice has the reader's counts."""
    arrays = {name: getattr(events, name) for name in _ARRAYS}
    held = {name: array[start:stop] for name, array in arrays.items() if array is not None}
    return Events(**held, dropped={} if start else events.dropped)


def concatenate(chunks: Iterable[Events], count: int) -> Events:
    """Join `count` chunks as one. An array that some chunk lacks is left out."""
    if count == 1:
        (only,) = chunks
        return only
    joined, dropped = {name: Joined(count) for name in _ARRAYS}, Counter[str]()
    for chunk in chunks:
        joined = {name: each for name, each in joined.items() if getattr(chunk, name) is not None}
        for name, each in joined.items():
            each.append(getattr(chunk, name))
        dropped.update(chunk.dropped)
    return Events(**{name: each.array() for name, each in joined.items()}, dropped=dict(dropped))
