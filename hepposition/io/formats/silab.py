"""The HDF5 hit tables of SiLab Bonn: a file for each plane, or pymosa's one for all planes."""

from __future__ import annotations

from typing import Any

import numpy as np

from hepposition.detector import Setup
from hepposition.findings import Finding
from hepposition.io import findings as kinds
from hepposition.io.parts import PART_HITS
from hepposition.io.table import FileTables
from hepposition.io.tables.streams import counted_sensors

TABLE = "Hits"
_PER_PLANE = ("event_number", "frame", "column", "row", "charge")
_PYMOSA = ("plane", "event_number", "column", "row", "event_status")
# Of pymosa's status bits, these mark a wrong trigger number, no trigger, a protocol error and an
# overflowing row. The others only mark that a counter has wrapped.
PYMOSA_ERRORS = 0x01 | 0x02 | 0x10 | 0x80


def recognise(tables: FileTables) -> str | None:
    """Return `silab` or `pymosa` if the file has such a table."""
    if TABLE not in tables.trees:
        return None
    table = tables.tree(TABLE)
    if not table.lacks(_PYMOSA):
        return "pymosa"
    return "silab" if not table.lacks(_PER_PLANE) and table.lacks(["plane"]) else None


def keys_of(tables: FileTables, kind: str, setup: Setup) -> dict[str, Any]:
    """Return the keys of `[input]` that read such a table."""
    keys: dict[str, Any] = {"tree": TABLE, "event": ("event_number",)}
    if kind == "pymosa":
        keys |= {"plane": "plane", "plane_values": counted_sensors(setup, 1)}
        return keys | {"col": "column", "row": "row"}
    # A whole number is a code from 0, such as FE-I4's time over threshold, and 0 is a hit too.
    is_code = tables.tree(TABLE).read("charge", 0, 0).values.dtype.kind in "iu"
    return keys | {"col": "column - 1", "row": "row - 1", "charge": "charge" + " + 1" * is_code}


def check_status(tables: FileTables) -> list[Finding]:
    """Return a finding if pymosa has marked some hits with a read-out error."""
    table, marked = tables.tree(TABLE), 0
    for start in range(0, table.entries, PART_HITS):
        status = table.read("event_status", start, min(start + PART_HITS, table.entries)).values
        marked += int(np.count_nonzero(status.astype(np.int64) & PYMOSA_ERRORS))
    text = (
        f"{tables.name}: {marked} of {table.entries} hits have an error bit in event_status, and "
        f'are kept. To drop them, set input.keep = "(event_status & {PYMOSA_ERRORS:#x}) == 0".'
    )
    return [kinds.READOUT_ERRORS(text, hits=marked)] if marked else []
