"""Which tracks count in a plane, and how far from a track its hit is sought."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Sensor, Setup
from hepposition.detector.cuts import Cuts
from hepposition.detector.geometry import pixels_crossed
from hepposition.detector.pixel_edges import sensor_size, to_regular, wide_lines
from hepposition.reconstruction.clustering import linking
from hepposition.reconstruction.clustering.masks import mask_map
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.dut.intercepts import POORER, Intercepts
from hepposition.testbeam.dut.matching import FiredPixels, Matcher, PixelRanges
from hepposition.testbeam.dut.sensor_tracks import SensorTracks
from hepposition.testbeam.tracking.batches import PRIOR
from hepposition.testbeam.tracking.search import FAINT_SHARE

# A track is taken to cross a plane within so many of its standard deviations of its prediction.
_SIGMAS = 3.0
# Diffusion carries charge about this far, in µm. So charge is lost this near to the sensor's edge.
_CHARGE_CLOUD = 25.0
# Diffusion and a threshold can leave the crossed pixel empty. So a hit is sought one pitch away,
# but among pads no further than this, in µm, unless the run shows that it needs more.
_LARGEST_MARGIN = 100.0
# The window grows to a whole pitch if that finds so many more clusters than chance does: as a
# share of the tracks, and in standard deviations.
_GAIN_SHARE = 0.002
_GAIN_SIGMAS = 4.0
# No mask reaches further than this many pixels, however poorly the tracks point.
_MOST_REACH = 25
# Along an axis with fewer pixels, dropping the clusters at the edge would drop more large clusters
# than small ones, and change the residual by over 0.5 %. There the tracks' positions decide.
_FEW_PIXELS = 32


class Cut(Protocol):
    """A user's condition on the track table."""

    @property
    def text(self) -> str:
        """The condition as the user wrote it."""

    @property
    def columns(self) -> Sequence[str]:
        """The columns that it uses."""

    def passes(self, table: Mapping[str, Array]) -> Array:
        """Return which rows fulfil it."""


@dataclass(frozen=True)
class PlaneCuts:
    """The user's conditions for one plane.

    `as_time_reference` are those of `clusters` that are the plane's own. A cut for all DUTs, such
    as one on the charge, is not meant for the plane that only confirms their tracks.
    """

    tracks: Sequence[Cut] = ()
    clusters: Sequence[Cut] = ()
    as_time_reference: Sequence[Cut] = ()


@dataclass(frozen=True)
class Acceptance:
    """The selection in one plane. It is fixed on the sample. Arrays are `[axis]`.

    Attributes
    ----------
    pointing
        The tracks' typical uncertainty in µm. It is infinite where they predict nothing.
    mean_size
        The mean size of the clusters on tracks.
    edge_uncertainty
        How well the alignment knows where the ends of strips or of a single pad are, in µm.
    margin
        A hit is sought this much further away than the track's uncertainty asks for, in µm.
    """

    setup: Setup
    plane: int
    cuts: PlaneCuts
    pointing: Array
    mean_size: Array
    margin: Array
    typical_charge: float
    charge_limit: float
    edge_uncertainty: float

    @classmethod
    def of(
        cls,
        setup: Setup,
        sample: SensorTracks,
        plane: int,
        cuts: PlaneCuts,
        edge_uncertainty: float = 0.0,
    ) -> Acceptance:
        """Return the selection for a plane of the aligned set-up."""
        intercepts = sample.planes[plane]
        own = intercepts.cluster[intercepts.cluster >= 0]
        pointing = np.zeros(2)
        if len(intercepts.variance):
            pointing = np.sqrt(np.median(intercepts.variance, axis=0))
        mean_size = np.ones(2)
        typical_charge = 0.0
        charge_limit = np.inf
        is_dut = setup.planes[plane].role == "dut"
        if len(own):
            mean_size = np.array([sample.clusters[f"size_{d}"][own].mean() for d in DIRECTIONS])
            charges = sample.clusters["charge"][own]
            typical_charge = float(np.median(charges))
            if is_dut and (quantile := setup.selection.charge_quantile) < 1:
                charge_limit = float(np.quantile(charges, quantile, method="inverted_cdf"))
        acceptance = cls(
            setup=setup,
            plane=plane,
            cuts=cuts,
            pointing=np.where(pointing < PRIOR / 10, pointing, np.inf),
            mean_size=mean_size,
            margin=np.minimum(setup.sensor_of(plane).pitch, _LARGEST_MARGIN),
            typical_charge=typical_charge,
            charge_limit=charge_limit,
            edge_uncertainty=edge_uncertainty,
        )
        return _with_needed_margin(acceptance, sample) if is_dut else acceptance

    @cached_property
    def sensor(self) -> Sensor:
        return self.setup.sensor_of(self.plane)

    @property
    def is_dut(self) -> bool:
        return self.setup.planes[self.plane].role == "dut"

    @cached_property
    def axes(self) -> list[int]:
        """The local axes that both the plane and the tracks measure."""
        shape = self.sensor.shape
        return [axis for axis in range(2) if shape[axis] > 1 and np.isfinite(self.pointing[axis])]

    @cached_property
    def distances(self) -> Cuts:
        """The user's distances. They are for a DUT alone."""
        own = self.setup.planes[self.plane].cuts
        return self.setup.cuts.with_own(own) if self.is_dut else Cuts()

    @cached_property
    def half_size(self) -> Array:
        """Half of the sensor's size, in µm."""
        return np.asarray(np.divide(sensor_size(self.sensor), 2))

    @cached_property
    def fiducial_half_size(self) -> Array:
        """Half of the size of the area in which tracks count, in µm."""
        if (distance := self.distances.edge_distance) is not None:
            inner = self.half_size - distance
        else:
            placement = np.where(np.equal(self.sensor.shape, 1), self.edge_uncertainty, 0)
            certain = self.half_size - _SIGMAS * np.hypot(self.pointing, placement)
            cloud = np.minimum(_CHARGE_CLOUD, np.divide(self.sensor.pitch, 2))
            # A tiny sensor keeps its central quarter, as long as the tracks surely hit it.
            inner = np.maximum(certain - cloud, np.minimum(self.half_size / 4, certain))
        return np.where(np.isfinite(self.pointing), inner, np.inf)

    @cached_property
    def mask_clearance(self) -> Array:
        """Within so many pitches of a masked pixel, a track's charge may fall into it."""
        if (distance := self.distances.mask_distance) is not None:
            return np.asarray(distance / np.array(self.sensor.pitch))
        clearance = _SIGMAS * self.pointing / self.sensor.pitch + (self.mean_size - 1) / 2
        if not self.is_dut:
            # No track has a telescope's cluster that lies next to a mask.
            clearance = clearance + 1
        return np.where(np.greater(self.sensor.shape, 1), clearance.clip(max=_MOST_REACH), 0)

    def index(self, predicted: Array) -> Array:
        """Return `[track, axis]`: local positions as fractional pixel indices."""
        sensor = self.sensor
        regular = np.array([to_regular(predicted[:, axis], sensor, axis) for axis in range(2)]).T
        return np.asarray(regular / sensor.pitch + np.subtract(sensor.shape, 1) / 2)

    def is_usable(self, intercepts: Intercepts) -> Array:
        """Return which tracks are good enough for an efficiency, and point as well as most."""
        is_usable = intercepts.good_track.copy()
        for axis in self.axes:
            is_usable &= intercepts.variance[:, axis] <= (POORER * self.pointing[axis]) ** 2
        return is_usable

    def in_region(self, predicted: Array) -> Array:
        """Return which positions are in the `roi`, and in a telescope plane, off wide pixels."""
        is_inside = np.ones(len(predicted), bool)
        if roi := self.setup.planes[self.plane].roi:
            is_inside &= in_polygon(self.index(predicted), np.array(roi))
        # No track has a telescope's cluster that holds a wide pixel.
        if not self.is_dut and self.setup.clustering.flag_wide_pixels:
            for axis in range(2):
                for line in wide_lines(self.sensor, axis)[0]:
                    distance = abs(self.index(predicted)[:, axis] - line)
                    is_inside &= distance > self.mask_clearance[axis]
        return is_inside

    def is_masked(self, index: Array, clearance: Array, *, automatic: bool = True) -> Array:
        """Return which pixel indices are near a masked pixel: any, or only one of the user's."""
        plane = self.setup.planes[self.plane]
        if not automatic:
            given = tuple(sorted(set(plane.mask) - set(plane.automatic_mask)))
            plane = plane.model_copy(update={"mask": given})
        alone = self.setup.model_copy(update={"planes": (plane,)})
        if (masks := mask_map(alone)) is None:
            return np.zeros(len(index), bool)
        last = np.subtract(self.sensor.shape, 1)
        low, high = (
            np.rint(np.nan_to_num(index + step).clip(0, last)).T for step in (-clearance, clearance)
        )
        return masks.overlaps(np.zeros(len(index)), low, high)

    def _has_few_pixels(self, axis: int) -> bool:
        return self.is_dut and axis in self.axes and self.sensor.shape[axis] < _FEW_PIXELS

    @cached_property
    def residual_half_size(self) -> Array:
        """Half of the size of the area in which tracks count for the residuals, in µm.

        Among few pixels it is made of whole pixels, so that each in-pixel position counts equally.
        """
        half = self.fiducial_half_size.copy()
        for axis in filter(self._has_few_pixels, range(2)):
            if self.distances.edge_distance is None:
                half[axis] = self.half_size[axis]
            # Of two pixels, both are at the edge. Of more, the outer ones are left out.
            if self.setup.selection.drop_edge and self.sensor.shape[axis] > 2:
                outer = max(np.ceil((self.mean_size[axis] - 1) / 2), 1)
                half[axis] = min(half[axis], self.half_size[axis] - outer * self.sensor.pitch[axis])
        return half

    def is_complete(self, clusters: Flat, cluster: Array) -> Array:
        """Return which of these clusters count for the residuals."""
        flags = linking.WIDE_X | linking.WIDE_Y
        for axis in range(2):
            if self.setup.selection.drop_edge and not self._has_few_pixels(axis):
                flags |= linking.EDGE_X << axis
        is_complete = clusters["flags"].take(cluster) & flags == 0
        if np.isfinite(self.charge_limit):
            is_complete &= clusters["charge"][cluster] <= self.charge_limit
        return np.asarray(is_complete)

    def matcher(self, chunk: SensorTracks, fired: FiredPixels | None = None) -> Matcher:
        """Return what matches a chunk's tracks to the plane's clusters, or to other pixels."""
        intercepts = chunk.planes[self.plane]
        pitch = np.array(self.sensor.pitch)
        index = np.nan_to_num(self.index(intercepts.predicted))
        uncertainty = np.sqrt(intercepts.variance) / pitch
        half_path = pixels_crossed(self.setup, self.plane) / 2
        if (distance := self.distances.match_distance) is not None:
            window = np.where(np.isfinite(self.pointing), distance / pitch, np.inf)
        else:
            window = self.setup.tracking.window * uncertainty
            window += np.maximum(self.margin / pitch, half_path)
        spread = _SIGMAS * uncertainty + half_path + np.minimum(_CHARGE_CLOUD / pitch, 1)
        return Matcher(
            PixelRanges.around(intercepts.offsets, index, window),
            PixelRanges.around(intercepts.offsets, index, spread).on_sensor(self.sensor.shape),
            intercepts.predicted,
            intercepts.variance + pitch**2 / 12,
            chunk.fired_pixels(self.plane) if fired is None else fired,
            chunk.clusters,
            FAINT_SHARE * self.typical_charge,
        )


def _with_needed_margin(acceptance: Acceptance, sample: SensorTracks) -> Acceptance:
    """Return the selection with a margin of a whole pitch, if hits lie that far from tracks."""
    sensor = acceptance.sensor
    margin = np.where(np.greater(sensor.shape, 1), sensor.pitch, acceptance.margin)
    if np.array_equal(margin, acceptance.margin):
        return acceptance
    wide = dataclasses.replace(acceptance, margin=margin)
    is_inside = (abs(sample.planes[wide.plane].predicted) < wide.fiducial_half_size).all(axis=1)
    matcher = wide.matcher(sample)
    in_wide = matcher.in_own_events()
    is_tested = is_inside & in_wide.is_isolated
    missed = np.flatnonzero(is_tested & (acceptance.matcher(sample).in_own_events().cluster < 0))
    mixed = matcher.in_mixed_events(missed)
    if not mixed.trials.any():
        return acceptance
    found = np.count_nonzero(in_wide.cluster[missed] >= 0)
    scale = len(missed) / mixed.trials.sum()
    gain = found - scale * len(mixed.track)
    error = np.sqrt(found + scale**2 * (len(mixed.track) + 1))
    is_needed = gain > max(_GAIN_SHARE * is_tested.sum(), _GAIN_SIGMAS * error)
    return wide if is_needed else acceptance


def in_polygon(points: Array, corners: Array) -> Array:
    """Return which `[point, axis]` lie inside a polygon, by the even-odd rule."""
    x, y = points.T
    inside = np.zeros(len(points), bool)
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside
