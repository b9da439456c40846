"""A device under test's efficiency and clusters against the track's position."""

from __future__ import annotations

import math
from collections.abc import Sequence

import hist
import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.detector.pixel_edges import wide_lines
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.dut.acceptance import Acceptance
from hepposition.testbeam.dut.selection import PlaneSelection
from hepposition.testbeam.dut.track_table import TrackTable

# In a map, charges count up to so many medians, or a few hard collisions would decide a mean.
CHARGE_CAP = 2.0
_MAP_BINS = 200
_IN_PIXEL_BINS = 20
# The efficiency is shown so far on each side of the sensor's edge, in µm, or as far as so many
# pointing resolutions reach.
_EDGE_REACH = 150.0
_EDGE_SIGMAS = 10
_EDGE_BINS = 60


def mean_maps(selection: PlaneSelection) -> dict[str, Hist]:
    """Return means against the track's pixel, its in-pixel position, and the sensor's edge."""
    acceptance = selection.acceptance
    in_pixel = _in_pixel_axes(acceptance)
    tracks = selection.table.rows(np.flatnonzero(selection.selected))
    matched = selection.matched[selection.selected]
    maps = {"efficiency": _means(_pixel_axes(acceptance), _pixels(tracks), matched)}
    regular = np.flatnonzero(~_in_wide_pixel(tracks))
    positions = _in_pixel(tracks.rows(regular))
    maps["in_pixel_efficiency"] = _means(in_pixel, positions, matched[regular])

    rows = selection.residual_rows
    largest_charge = CHARGE_CAP * acceptance.typical_charge or np.inf
    values = {"size": rows["size"], "charge": rows["charge"].clip(max=largest_charge)}
    for axis in acceptance.axes:
        # A δ-electron's residual would decide a bin's rms by itself.
        largest = acceptance.sensor.pitch[axis] + 6 * acceptance.pointing[axis]
        name = f"residual_{DIRECTIONS[axis]}"
        values[name] = rows[name].clip(-largest, largest)
    positions = _in_pixel(rows)
    maps |= {f"in_pixel_{name}": _means(in_pixel, positions, each) for name, each in values.items()}

    for axis in np.flatnonzero(np.isfinite(acceptance.pointing)).tolist():
        maps[f"edge_efficiency_{DIRECTIONS[axis]}"] = _across_edge(selection, axis)
    return maps


def _means(axes: Sequence[hist.axis.Regular], positions: Sequence[Array], values: Array) -> Hist:
    histogram: Hist = hist.Hist(*axes, storage=hist.storage.Mean())
    return histogram.fill(*positions, sample=values.astype(np.float64))


def _pixel_axes(acceptance: Acceptance) -> list[hist.axis.Regular]:
    axes = []
    for pixels, word in zip(acceptance.sensor.shape, ("column", "row"), strict=True):
        group = math.ceil(pixels / _MAP_BINS)
        bins = math.ceil(pixels / group)
        axes.append(hist.axis.Regular(bins, -0.5, bins * group - 0.5, name=word, label=word))
    return axes


def _pixels(rows: TrackTable) -> list[Array]:
    return [rows["col"], rows["row"]]


def _in_wide_pixel(rows: TrackTable) -> Array:
    """Return which tracks cross a wide pixel. It does not fit into the map of a usual one."""
    is_wide = np.zeros(len(rows.tracks), bool)
    for axis, pixel in enumerate(_pixels(rows)):
        is_wide |= np.isin(pixel, wide_lines(rows.acceptance.sensor, axis)[0])
    return is_wide


def _in_pixel_axes(acceptance: Acceptance) -> list[hist.axis.Regular]:
    """Return the axes. Strips have one bin along their length, but a single pad is mapped."""
    axes = []
    for axis, name in enumerate(DIRECTIONS):
        half = acceptance.sensor.pitch[axis] / 2
        is_mapped = axis in acceptance.axes or not acceptance.axes
        bins = _IN_PIXEL_BINS if is_mapped and np.isfinite(acceptance.pointing[axis]) else 1
        axes.append(hist.axis.Regular(bins, -half, half, name=name, label=f"in-pixel {name} [µm]"))
    return axes


def _in_pixel(rows: TrackTable) -> list[Array]:
    return [np.nan_to_num(rows[f"in_pixel_{name}"]) for name in DIRECTIONS]


def _across_edge(selection: PlaneSelection, axis: int) -> Hist:
    """Return the efficiency against the distance from the nearer edge, positive outside."""
    acceptance = selection.acceptance
    reach = max(_EDGE_REACH, _EDGE_SIGMAS * float(acceptance.pointing[axis]))
    label = f"distance from the sensor's edge along {DIRECTIONS[axis]} [µm]"
    bins = hist.axis.Regular(_EDGE_BINS, -reach, reach, name="edge", label=label)
    distance = abs(selection.intercepts.predicted[:, axis]) - acceptance.half_size[axis]
    chosen = np.flatnonzero(selection.selected_at_edge(axis) & (abs(distance) < reach))
    return _means([bins], [distance[chosen]], selection.matched[chosen])
