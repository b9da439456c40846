"""The variables against which a quantity must be flat, and their bins."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.findings import Kind
from hepposition.reconstruction.grid import DIRECTIONS, INDICES
from hepposition.testbeam.quality import findings as kinds
from hepposition.testbeam.quality.flatness.samples import (
    CHARGE,
    MEAN,
    SIZE,
    WIDTH,
    Successes,
    TrackResiduals,
)

_MOST_BINS = 16
# With fewer tracks in a bin, its mean is too far from Gaussian for the test's small probability.
FEWEST_IN_BIN = 100
# So many values are enough to place the bins' edges.
_VALUES_FOR_EDGES = 2000
# A beam must be so many pitches and so many residuals wide. In a narrower one, the bins would
# select in-pixel positions and hit errors.
_LEAST_PITCHES = 2
_LEAST_RESIDUALS = 15
# But along pixels that are so many times longer than wide, two of them already show a rotation.
_LONG_PIXEL = 10
# With a smaller mean cluster size, the positions are mostly the pixels' centres.
_DISCRETE_SIZE = 1.25


@dataclass(frozen=True)
class BinnedVariable:
    """A variable's value and bin for each track.

    Attributes
    ----------
    kind
        The kind of finding that a variation with it gives.
    plane
        The plane in which it is measured, if it belongs to one.
    only
        The quantities to test against it. If empty, all that have a likely cause.
    needs_linear_trend
        Whether it is tested only if the residuals are linearly correlated with it.
    """

    kind: Kind
    name: str
    plane: int | None
    values: Array
    bins: Array
    only: tuple[str, ...] = ()
    needs_linear_trend: bool = False


def _equal_bins(values: Array) -> Array:
    """Return each value's bin, with about as many tracks in each. Equal values share a bin."""
    count = min(_MOST_BINS, len(values) // FEWEST_IN_BIN)
    some = values[:: len(values) // _VALUES_FOR_EDGES + 1]
    edges = np.unique(np.quantile(some, np.arange(1, count) / count, method="lower"))
    return np.asarray(edges.searchsorted(values))


def _pixel_name(setup: Setup, plane: int, axis: int) -> str:
    return f"{('column', 'row')[axis]} in {plane_label(setup, plane)}"


def _time(event: Array) -> BinnedVariable:
    return BinnedVariable(kinds.VARIES_WITH_TIME, "event", None, event, _equal_bins(event))


def time_in_blocks(event: Array, block: int) -> BinnedVariable:
    """Return the time in bins of `block` consecutive tracks."""
    bins = np.arange(len(event)) // block
    return BinnedVariable(kinds.VARIES_WITH_TIME, "event", None, event, bins)


def variables_of_trials(setup: Setup, trials: Successes) -> Iterator[BinnedVariable]:
    """Yield the variables against which a share of successes is tested."""
    yield _time(trials.event)
    for axis, pixel in trials.pixels.items():
        if pixel.std() >= _LEAST_PITCHES:
            name = _pixel_name(setup, trials.plane, axis)
            bins = _equal_bins(pixel)
            yield BinnedVariable(kinds.VARIES_WITH_POSITION, name, trials.plane, pixel, bins)


def variables_of_tracks(
    setup: Setup, clusters: Flat, tracks: TrackResiduals, rms: float, step: Array | None
) -> Iterator[BinnedVariable]:
    """Yield the variables against which residuals with this `rms` in µm are tested.

    `step` is that of `Slope`, or None if the slope is not to be tested.
    """
    yield _time(tracks.event)
    if step is not None:
        pitch = setup.sensor_of(tracks.plane).pitch[DIRECTIONS.index(tracks.direction)]
        yield from _slope_variables(step, pitch)
    for plane in tracks.clusters:
        for axis in range(len(DIRECTIONS)):
            yield from _pixel_variables(setup, clusters, tracks, rms, plane, axis)


def _slope_variables(step: Array, pitch: float) -> Iterator[BinnedVariable]:
    slope = partial(BinnedVariable, kinds.VARIES_WITH_SLOPE, "slope", None, step)
    yield slope(_equal_bins(step), only=(MEAN,), needs_linear_trend=True)
    # Where positions are discrete, a step of an even number of pitches goes with other residuals
    # than an odd one. So a bin holds pairs of both.
    if step.std() > _LEAST_PITCHES * pitch:
        middle = np.quantile(step, 0.5, method="lower")
        pair = np.floor((step - middle) / (2 * pitch) + 0.25)
        yield slope(_equal_bins(pair), only=(WIDTH, SIZE, CHARGE))


def _pixel_variables(
    setup: Setup, clusters: Flat, tracks: TrackResiduals, rms: float, plane: int, axis: int
) -> Iterator[BinnedVariable]:
    """Yield the parity and the position along one axis of a plane, where the beam allows it."""
    sensor = setup.sensor_of(plane)
    pitch = sensor.pitch[axis]
    on_tracks = tracks.clusters[plane]
    position = clusters[f"{DIRECTIONS[axis]}_cog"][on_tracks]
    name = _pixel_name(setup, plane, axis)
    is_wide_beam = position.std() >= _LEAST_PITCHES * pitch
    if is_wide_beam and INDICES[axis] in clusters.fields:
        odd = clusters[INDICES[axis]][on_tracks] & 1
        parity_name = f"parity of the first {name}"
        yield BinnedVariable(kinds.VARIES_WITH_PARITY, parity_name, plane, odd, odd)

    is_long_pixel = pitch > _LONG_PIXEL * sensor.pitch[1 - axis]
    if position.std() < _LEAST_RESIDUALS * rms or not (is_wide_beam or is_long_pixel):
        return
    # Bins hold whole pixels, so that in-pixel positions average out.
    pixel = np.floor(position / pitch + sensor.shape[axis] / 2 + 1e-3)
    binned = partial(BinnedVariable, kinds.VARIES_WITH_POSITION, name, plane, pixel)
    if not is_wide_beam:
        yield binned(_equal_bins(pixel), only=(MEAN,), needs_linear_trend=True)
        return

    sizes = clusters[f"size_{tracks.direction}"][tracks.clusters[tracks.plane]]
    is_discrete = sizes.mean() < _DISCRETE_SIZE
    # The pixels of planes that are turned against each other make a moiré in discrete residuals.
    has_moire = is_discrete and len(tracks.clusters) > 1
    yield binned(_equal_bins(pixel), only=(MEAN, SIZE, CHARGE) if has_moire else ())
    # One weak column or row pushes its neighbours' clusters apart, which wider bins average out.
    if DIRECTIONS[axis] == tracks.direction and not is_discrete:
        index = (pixel - pixel.min()).astype(np.int64)
        bin_of_index = (np.bincount(index) > 0).cumsum() - 1
        yield binned(bin_of_index[index], only=(MEAN,))
