"""The branches of our ntuple, and the strings that describe it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hepposition.events import CROSSING_TYPES, HIT_TYPES, TRACK_TYPES, TRUTH_TYPES

KIND = "ntuple"
FORMAT_VERSION = 1
TREE = "events"
TRIGGER = "trigger"

# Each group has the counter n<group>, and a branch <group>_<field> for each field.
GROUPS: dict[str, Mapping[str, Any]] = {
    "hit": HIT_TYPES | {"cluster": np.int32},
    "true": TRUTH_TYPES,
    "cluster": {"plane": np.int16}
    | dict.fromkeys(("size", "size_x", "size_y"), np.int32)
    | {"charge": np.float32}
    | dict.fromkeys(("x_cog", "y_cog", "x", "y"), np.float64)
    | {"x_err": np.float32, "y_err": np.float32, "flags": np.uint8},
    "track": TRACK_TYPES,
    "crossing": CROSSING_TYPES,
}

# Strings in the folder `hepposition`.
READY_MADE = "ready_made"
MATCHED_ONLY = "matched_only"
OWN_SIMULATION = "own_simulation"
GIVEN_SETUP = "given_setup"
