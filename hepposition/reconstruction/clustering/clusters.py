"""From hits to clusters with their centre of gravity."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from hepposition.common.ragged import VECTORS, Array, Flat, lists, offsets_of, pack, read_only
from hepposition.detector import Setup
from hepposition.detector.pixel_edges import wide_lines
from hepposition.events import Events, Repair
from hepposition.findings import Finding, record, warns
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.clustering.gathering import gather
from hepposition.reconstruction.clustering.masks import mask_map
from hepposition.reconstruction.grid import DIRECTIONS, INDICES, Grid

# The note on clusters whose hits could have given projected charges.
WITHOUT_PROFILES = "without_profiles"
REASONS = {
    linking.NO_PLANE: "hits with a plane number outside the set-up",
    linking.OUTSIDE: "hits outside the sensor",
    linking.BAD_CHARGE: "hits with a negative or undefined charge",
    linking.MASKED: "hits in masked pixels",
    linking.DUPLICATE: "duplicate hits",
}
ZERO_CHARGE = "hits of zero charge (kept, with no weight)"
NO_CONSTANTS = "hits in pixels with no charge calibration (masked)"
OUT_OF_RANGE = "hits outside the range of the charge calibration (kept, with no weight)"
FLAGGED = "clusters next to masked pixels (flagged)"
JOINED = "pieces of clusters (joined across a gap)"
HOLD_WIDE = "clusters with a wide pixel (flagged)"
# The repairs that the set-up asks for, with their finding and their key.
_ASKED = {
    JOINED: (kinds.PIECES_JOINED, "max_gap"),
    HOLD_WIDE: (kinds.WIDE_PIXELS_FLAGGED, "flag_wide_pixels"),
}
_KINDS = dict.fromkeys(REASONS.values(), kinds.UNUSABLE_HITS) | {ZERO_CHARGE: kinds.ZERO_CHARGE}
_KINDS[OUT_OF_RANGE] = kinds.CHARGE_OUT_OF_RANGE
_FIXES = {
    OUT_OF_RANGE: " Their clusters have too little charge. Check planes.N.charge_calibration.",
    REASONS[linking.NO_PLANE]: " Check [[planes]] and [input].",
    REASONS[linking.OUTSIDE]: " Check sensor.columns and sensor.rows, and that indices start at 0.",
    REASONS[linking.BAD_CHARGE]: " Check the sign and baseline of the charge.",
    REASONS[linking.DUPLICATE]: " Of the hits in one pixel, the largest is kept.",
    "strips of planes with ghosts": ' Set input.ghosts = "match" to pair them.',
    ZERO_CHARGE: " If 0 is a real code, add an offset to the charge in [input].",
}


@dataclass(frozen=True)
class Clustered:
    """Clusters, each hit's place among all of them, and the hits by what became of them."""

    clusters: ak.Array
    label: Array
    hits: int
    dropped: Mapping[str, int]


@warns
def check_dropped(dropped: Mapping[str, int], hits: int) -> list[Finding]:
    """Return a finding for each reason to drop something, but for masks, which have their own."""
    findings = []
    for reason, count in dropped.items():
        if count and reason == Repair.GHOSTS:
            text = (
                f"Dropped {count} pairs of x and y clusters whose charges show them to be ghosts."
            )
            findings.append(kinds.GHOSTS_MATCHED(text, count=count))
        elif count and reason in _ASKED:
            kind, key = _ASKED[reason]
            findings.append(
                kind(f"{reason.capitalize()}: {count} (clustering.{key}).", count=count)
            )
        elif count and reason not in (REASONS[linking.MASKED], FLAGGED, NO_CONSTANTS, *Repair):
            kind = _KINDS.get(reason, kinds.INPUT_DROPPED)
            among = f" of {hits}" if reason in _KINDS else ""
            text = f"{reason[0].upper()}{reason[1:]}: {count}{among}.{_FIXES.get(reason, '')}"
            findings.append(kind(text, reason=reason, count=count, hits=hits))
    return findings


def warn_of_dropped(dropped: Mapping[str, int], hits: int) -> None:
    """Record the findings of `check_dropped`."""
    record(*check_dropped(dropped, hits))


def cluster_events(events: Events, setup: Setup, *, profiles: bool = False) -> Clustered:
    """Return the clusters of one chunk of many, with counts in place of findings."""
    grid = Grid.of(setup)
    if events.clusters is not None:
        return _complete(Flat(events.clusters), setup, grid)
    flat = Flat(events.hits)
    hits = screened(flat, setup, grid)
    label, gap = hits.label, setup.clustering.max_gap
    options = grid, setup.clustering.connectivity
    if gap:
        apart = hits._replace(label=label.copy())
        pieces = gather(flat.offsets, apart, *options, 0, profiles=False).offsets[-1]
    found = gather(flat.offsets, hits, *options, gap, profiles=profiles)
    offsets, count = found.offsets, found.offsets[-1]
    columns = {key: getattr(found, key)[:count] for key in ("plane", "size", "charge", "flags")}
    for axis, (name, along) in enumerate(zip(DIRECTIONS, found.along, strict=True)):
        columns |= {INDICES[axis]: along.first[:count], f"size_{name}": along.size[:count]}
        position = grid.local(along.cog[:count], columns["plane"], axis)
        columns |= {f"{name}_cog": position, name: position}
        if profiles:
            ends = along.profile_offsets[: count + 1]
            columns[f"profile_{name}"] = lists(ends, along.profile[: ends[-1]])
    flagged = _flag(columns, setup, grid)

    dropped = {}
    if label.min(initial=0) < 0 or hits.charge.min(initial=1) == 0:
        counts = np.bincount(-label[label < 0], minlength=len(REASONS) + 1)
        dropped = {reason: int(counts[-code]) for code, reason in REASONS.items()}
        dropped[ZERO_CHARGE] = int(np.count_nonzero(label[hits.charge == 0] >= 0))
    dropped |= flagged | {JOINED: int(pieces - offsets[-1]) if gap else 0}
    counted = {reason: count for reason, count in dropped.items() if count}
    clusters = pack(offsets, columns, VECTORS, **({} if profiles else {WITHOUT_PROFILES: "yes"}))
    return Clustered(clusters, label, len(label), counted)


def cluster_of_hit(found: Clustered, hits: ak.Array) -> ak.Array:
    """Return `hits` with the field `cluster`: its index within the event, or -1."""
    flat = Flat(hits)
    first = np.repeat(Flat(found.clusters).offsets[:-1].astype(np.int32), np.diff(flat.offsets))
    return flat.replace(cluster=np.maximum(found.label - first, -1))


def screened(hits: Flat, setup: Setup, grid: Grid) -> linking.HitColumns:
    """Return `linking.screen`'s label, then plane, column, row and charge, typed for kernels."""

    def narrow(field: str, dtype: type[np.integer[Any]]) -> Array:
        """What does not fit the type becomes -1."""
        values = hits[field]
        if values.dtype == dtype:
            return values
        fits = (values >= 0) & (values <= np.iinfo(dtype).max) & (values == np.round(values))
        return np.where(fits, values, np.float64(-1)).astype(dtype)

    plane, col, row = narrow("plane", np.int16), narrow("col", np.int32), narrow("row", np.int32)
    charge = hits.typed("charge", np.float32)
    if binary := [index for index in range(len(setup.planes)) if setup.readout_of(index).binary]:
        charge = np.where(np.isin(plane, binary), np.float32(1), charge)
    plane, col, row, charge = map(read_only, (plane, col, row, charge))
    label = linking.screen(plane, col, row, charge, grid.shape)
    if (masks := mask_map(setup)) is not None:
        masked = np.flatnonzero(masks.overlaps(plane, (col, row), (col, row)))
        label[masked[label[masked] == 0]] = linking.MASKED
    return linking.HitColumns(label, plane, col, row, charge)


def _flag(columns: Mapping[str, Array], setup: Setup, grid: Grid) -> dict[str, int]:
    """Flag the clusters at wide or masked pixels, and return their numbers if there are any."""
    counts = {
        HOLD_WIDE: _flag_wide(columns, setup, grid),
        FLAGGED: _flag_near_masks(columns, setup, grid),
    }
    return {reason: count for reason, count in counts.items() if count}


def _flag_wide(columns: Mapping[str, Array], setup: Setup, grid: Grid) -> int:
    """Flag and count the clusters that hold a wide pixel."""
    if not (setup.clustering.flag_wide_pixels and any(grid.wide)):
        return 0
    for axis, name in enumerate(DIRECTIONS):
        for plane, sensor in grid.wide[axis].items():
            own, lines = np.flatnonzero(columns["plane"] == plane), wide_lines(sensor, axis)[0]
            first, size = columns[INDICES[axis]][own], columns[f"size_{name}"][own]
            holds = lines.searchsorted(first + size) > lines.searchsorted(first)
            columns["flags"][own[holds]] |= linking.WIDE_X << axis
    return int(np.count_nonzero(columns["flags"] & (linking.WIDE_X | linking.WIDE_Y)))


def _flag_near_masks(columns: Mapping[str, Array], setup: Setup, grid: Grid) -> int:
    """Flag and count the clusters that would hold a masked pixel if one longer at each end."""
    if not setup.clustering.flag_near_masks or (masks := mask_map(setup)) is None:
        return 0
    plane, flags, low = columns["plane"], columns["flags"], [columns[name] for name in INDICES]
    high = [low[axis] + columns[f"size_{name}"] - 1 for axis, name in enumerate(DIRECTIONS)]
    for axis in range(2):
        reach, before, after = grid.is_fine[axis].take(plane, mode="clip"), low.copy(), high.copy()
        before[axis], after[axis] = low[axis] - reach, high[axis] + reach
        flags |= masks.overlaps(plane, before, after) * np.uint8(linking.NEAR_MASK_X << axis)
    return int(np.count_nonzero(flags & linking.NEAR_MASK))


def _complete(given: Flat, setup: Setup, grid: Grid) -> Clustered:
    """Return ready-made clusters with the fields of ours."""
    plane, charge = given.typed("plane", np.int16), given.typed("charge", np.float64)
    good = np.isfinite(given["x"] + given["y"] + charge) & (charge >= 0)
    plane = plane[good]
    flags = np.zeros(len(plane), np.uint8)
    columns = {"plane": plane, "charge": charge[good], "flags": flags}
    for axis, name in enumerate(DIRECTIONS):
        position = given.typed(name, np.float64)[good]
        size = np.maximum(given.typed(f"size_{name}", np.int32)[good], 1)
        first = np.rint(grid.index(position, plane, axis) - (size - 1) / 2).astype(np.int32)
        columns |= {INDICES[axis]: first, f"size_{name}": size}
        columns |= {f"{name}_cog": position, name: position}
    columns["size"] = columns["size_x"] + columns["size_y"] - 1
    flagged = _flag(columns, setup, grid)
    bad = int(np.count_nonzero(~good))
    dropped = {"clusters with an undefined position or charge": bad} if bad else {}
    dropped |= flagged
    clusters = pack(offsets_of(good)[given.offsets], columns, VECTORS)
    return Clustered(clusters, np.empty(0, np.int32), 0, dropped)
