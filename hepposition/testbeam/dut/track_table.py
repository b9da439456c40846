"""The track table: a row for each track at a plane, with the cluster that is on it.

Every figure of a device under test is a sum over these rows, and the user's cuts are conditions
on them. docs/dut.md describes the columns.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector.pixel_edges import to_local
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.dut.acceptance import Acceptance
from hepposition.testbeam.dut.sensor_tracks import SensorTracks

FIT_COLUMNS = ("chi2", "ndf", "slope_x", "slope_y")
TRACK_COLUMNS = ("event", "track", "ntrack", *FIT_COLUMNS, "time")
INTERCEPT_COLUMNS = ("plane", "x", "y", "x_err", "y_err", "col", "row", "in_pixel_x", "in_pixel_y")
CLUSTER_COLUMNS = (
    "matched",
    "residual_x",
    "residual_y",
    "residual_time",
    "size",
    "size_x",
    "size_y",
    "charge",
    "seed_charge",
)
COLUMNS = TRACK_COLUMNS + INTERCEPT_COLUMNS + CLUSTER_COLUMNS


def unmeasured_columns(acceptance: Acceptance) -> set[str]:
    """Return the columns that are NaN, as the plane or the tracks do not measure a direction."""
    unmeasured = set()
    for axis, name in enumerate(DIRECTIONS):
        if axis not in acceptance.axes:
            unmeasured.add(f"residual_{name}")
        if not np.isfinite(acceptance.pointing[axis]):
            unmeasured |= {name, f"{name}_err", f"in_pixel_{name}"}
    return unmeasured


class TrackTable(Mapping[str, Array]):
    """The columns of some `tracks` of a chunk, with each one's `cluster`, or −1 for none.

    A column is computed when it is first used. What is not known is NaN, and a size is then 0.
    """

    def __init__(
        self, chunk: SensorTracks, acceptance: Acceptance, tracks: Array, cluster: Array
    ) -> None:
        self.chunk = chunk
        self.acceptance = acceptance
        self.tracks = tracks
        self.cluster = cluster
        self._intercepts = chunk.planes[acceptance.plane]
        self._columns: dict[str, Array] = {}

    def rows(self, chosen: Array) -> TrackTable:
        """Return the table of these rows."""
        return TrackTable(self.chunk, self.acceptance, self.tracks[chosen], self.cluster[chosen])

    def __iter__(self) -> Iterator[str]:
        return iter(COLUMNS)

    def __len__(self) -> int:
        return len(COLUMNS)

    def __getitem__(self, name: str) -> Array:
        if name not in COLUMNS:
            raise KeyError(name)
        if name not in self._columns:
            if name in unmeasured_columns(self.acceptance):
                self._columns[name] = self._unknown()
            elif name in TRACK_COLUMNS:
                self._columns[name] = self._of_track(name)
            elif name in INTERCEPT_COLUMNS:
                self._columns[name] = self._of_intercept(name)
            else:
                self._columns[name] = self._of_cluster(name)
        return self._columns[name]

    @cached_property
    def event(self) -> Array:
        """Each row's event within the chunk."""
        return np.asarray(self._intercepts.event.take(self.tracks))

    @cached_property
    def predicted(self) -> Array:
        """`[row, axis]`: the tracks' local positions in µm."""
        return np.asarray(self._intercepts.predicted.take(self.tracks, axis=0))

    @cached_property
    def index(self) -> Array:
        """`[row, axis]`: those positions as fractional pixel indices."""
        index = np.nan_to_num(self.acceptance.index(self.predicted)).clip(-(2**30), 2**30)
        # Along what the tracks do not measure, all are at the first pixel's centre.
        return np.where(np.isfinite(self.acceptance.pointing), index, 0)

    def residual_uncertainty(self, axis: int) -> Array:
        """Return the expected size of each row's residual in µm, from the track and the cluster."""
        hit_variance = self._intercepts.hit_variance[:, axis]
        own = hit_variance.take(self.tracks)
        # The tracks know only the variances of the clusters that they have matched themselves.
        is_other = self._intercepts.cluster.take(self.tracks) != self.cluster
        if is_other.any():
            known = hit_variance[self._intercepts.cluster >= 0]
            own[is_other] = known.mean() if len(known) else 0
        return np.asarray(np.sqrt(self._intercepts.variance[:, axis].take(self.tracks) + own))

    @cached_property
    def _are_all_matched(self) -> bool:
        return bool(self.cluster.min(initial=0) >= 0)

    def _unknown(self) -> Array:
        return np.full(len(self.tracks), np.nan)

    def _of_track(self, name: str) -> Array:
        offsets = self._intercepts.offsets
        if name == "event":
            numbers = self.chunk.event_numbers
            return self.event if numbers is None else np.asarray(numbers[self.event])
        if name == "track":
            return np.asarray(self.tracks - offsets[self.event], np.int32)
        if name == "ntrack":
            return np.diff(offsets)[self.event].astype(np.int32)
        if name in self.chunk.track_columns:
            return np.asarray(self.chunk.track_columns[name].take(self.tracks))
        return self._unknown()

    def _of_intercept(self, name: str) -> Array:
        if name == "plane":
            return np.full(len(self.tracks), self.acceptance.plane, np.int16)
        axis = int(name in ("y", "y_err", "row", "in_pixel_y"))
        if name in ("col", "row"):
            return np.rint(self.index[:, axis]).astype(np.int32)
        if name in DIRECTIONS:
            return np.asarray(self._intercepts.predicted[:, axis].take(self.tracks))
        if name.endswith("_err"):
            return np.asarray(np.sqrt(self._intercepts.variance[:, axis].take(self.tracks)))
        sensor = self.acceptance.sensor
        centre = (np.rint(self.index[:, axis]) - (sensor.shape[axis] - 1) / 2) * sensor.pitch[axis]
        return np.asarray(self.predicted[:, axis] - to_local(centre, sensor, axis))

    def _of_cluster(self, name: str) -> Array:
        clusters = self.chunk.clusters
        if name == "matched":
            return np.asarray(self.cluster >= 0)
        if name.startswith("size"):
            return self._taken(clusters[name], 0).astype(np.int32)
        if name == "charge" or (name == "seed_charge" and self._is_binary):
            charge = self._taken(clusters.typed("charge", np.float64), np.nan)
            return charge if name == "charge" else np.sign(charge)
        if name == "seed_charge":
            return self._taken(self.chunk.seed_charges(self.acceptance.plane), np.nan)
        direction = name.removeprefix("residual_")
        if direction not in DIRECTIONS:
            return self._unknown()
        return np.asarray(self[direction] - self._taken(clusters[direction], np.nan))

    @property
    def _is_binary(self) -> bool:
        return self.acceptance.setup.readout_of(self.acceptance.plane).binary

    def _taken(self, values: Array, missing: float) -> Array:
        """Return the value of each row's cluster."""
        if not len(values):
            return np.full(len(self.cluster), missing)
        taken = values.take(self.cluster, mode="clip")
        return taken if self._are_all_matched else np.where(self.cluster >= 0, taken, missing)
