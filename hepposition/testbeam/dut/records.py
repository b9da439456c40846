"""The intercepts of a telescope's tracks as users get them, in `Events.crossings`."""

from __future__ import annotations

from collections.abc import Sequence

import awkward as ak
import numpy as np

from hepposition.common.ragged import Flat, pack
from hepposition.events import CROSSING_TYPES
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.dut.intercepts import Intercepts


def crossing_records(clusters: Flat, planes: Sequence[Intercepts]) -> ak.Array:
    """Return each track's unbiased crossing of each plane. All planes have the same tracks."""
    offsets = planes[0].offsets
    event = planes[0].event
    cluster = np.column_stack([intercepts.cluster for intercepts in planes])
    columns = {
        "track": np.repeat(np.arange(len(event)) - offsets[event], len(planes)),
        "plane": np.tile(np.arange(len(planes)), len(event)),
        "cluster": np.maximum(cluster - clusters.offsets[event, None], -1),
    }
    for axis, name in enumerate(DIRECTIONS):
        columns[name] = np.column_stack([each.predicted[:, axis] for each in planes])
        variance = np.column_stack([each.variance[:, axis] for each in planes])
        columns[f"{name}_err"] = np.sqrt(variance)
    typed = {key: columns[key].astype(kind).ravel() for key, kind in CROSSING_TYPES.items()}
    return pack(offsets * len(planes), typed)
