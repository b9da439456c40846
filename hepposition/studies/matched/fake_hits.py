"""The fake hits of a device under test (DUT) that is simulated alone, from its truth."""

from __future__ import annotations

import math

import numpy as np
import scipy

from hepposition.common.ragged import Array, Flat
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.testbeam.dut.fake_hits import FakeHitSums
from hepposition.testbeam.dut.selection import PlaneSelection

# A particle's hits lie within the mean cluster size of it, and so many µm more for δ-electrons.
_MARGIN = 300.0
# So many pixels are drawn in each chunk, to measure the area that is far from all particles.
_PROBES = 20_000
# Events are set so many reaches apart, so that one search serves them all.
_EVENT_SPACING = 2.0


def true_fake_hits(selection: PlaneSelection, truth: Flat) -> FakeHitSums:
    """Return the hits in unmasked pixels far from any simulated particle, and that area's size."""
    acceptance = selection.acceptance
    chunk = selection.table.chunk
    if chunk.hits is None or not chunk.events:
        return FakeHitSums()
    grid = Grid.of(acceptance.setup)
    shape = acceptance.sensor.shape
    reach = acceptance.mean_size * np.array(acceptance.sensor.pitch) + _MARGIN

    def points(event: Array, local: Array) -> Array:
        return np.column_stack([_EVENT_SPACING * event, local / reach])

    crossings = np.column_stack([truth[name] for name in DIRECTIONS])
    particles = scipy.spatial.KDTree(points(_events_of(truth), crossings))

    def is_quiet(event: Array, pixel: Array) -> Array:
        local = np.column_stack([grid.position(pixel[:, axis], 0, axis) for axis in range(2)])
        distance, _ = particles.query(points(event, local), p=np.inf, distance_upper_bound=1)
        is_open = acceptance.in_region(local) & ~acceptance.is_masked(pixel, np.zeros(2))
        return np.asarray(is_open & np.isinf(distance))

    stray = np.flatnonzero((chunk.label >= 0) & ~np.isin(chunk.label, selection.table.cluster))
    pixels = np.column_stack([chunk.hits["col"][stray], chunk.hits["row"][stray]])
    stray = stray[is_quiet(_events_of(chunk.hits)[stray], pixels)]
    sizes = np.unique(chunk.label[stray], return_counts=True)[1]

    probes = np.random.default_rng(len(chunk.label)).integers(0, shape, (_PROBES, 2))
    is_counted = is_quiet(np.arange(_PROBES) * chunk.events // _PROBES, probes)
    pixel_events = chunk.events * math.prod(shape)
    return FakeHitSums(
        hits=len(stray),
        squared_sizes=int(sizes @ sizes),
        exposure=pixel_events * float(is_counted.mean()),
        exposure_variance=pixel_events**2 * float(is_counted.var()) / _PROBES,
        quiet_probes=int(is_counted.sum()),
    )


def _events_of(records: Flat) -> Array:
    counts = np.diff(records.offsets)
    return np.repeat(np.arange(len(counts)), counts)
