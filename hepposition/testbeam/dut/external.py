"""Another program's tracks: their crossings are aligned, matched to clusters, and deconvolved."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import beam_direction, incidence, pose_of
from hepposition.detector.setup import plane_label
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import Finding
from hepposition.reconstruction.estimators import quantities
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.testbeam.alignment.parameters import Parameter
from hepposition.testbeam.alignment.prealignment import Rays, locate, measured_axes
from hepposition.testbeam.alignment.result import alignment_rows
from hepposition.testbeam.dut import findings as kinds
from hepposition.testbeam.dut.crossings import Intercepts
from hepposition.testbeam.dut.sums import Sums, residuals_of
from hepposition.testbeam.tracking.association import associate, typical_charge
from hepposition.testbeam.tracking.batches import PRIOR
from hepposition.testbeam.tracking.deconvolution import without_gaussian
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.estimates import QuotedResolution, if_determined
from hepposition.testbeam.tracking.moments import width_of
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS
from hepposition.testbeam.widths import robust_width

# Another program's uncertainties rest on resolutions and material that were typed in.
_STATED = 0.1
# Clusters of size 2 mark a pixel's border if tracks are this many degrees from the normal or cross
# this share of a pitch, and if no more than these shares of all clusters have size 2, and more.
_NORMAL, _CROSSED, _MOST_DOUBLE, _MOST_LARGER = 3.0, 0.2, 0.5, 0.1
# Their position is good to about this share of the width over which charge is shared.
_SHARED_ACCURACY = 0.05
# Further from the border than this many pitches, the centre of gravity has a noise hit in it.
_MOST_ASYMMETRY = 0.35
# An uncertainty counts as stated if this share of the tracks has one.
_MOSTLY = 0.5
# Positions that agree within this many pitches are equal, but for rounding.
_ROUNDING = 1e-6
_FEWEST_DOUBLE = 200


class AtPlane(NamedTuple):
    """What the sample shows of the tracks at one plane, by axis and in µm.

    `pointing` is None where neither the program nor the clusters tell it, and `residual` is
    infinite along what the tracks do not give.
    """

    pointing: tuple[Estimate | None, ...]
    is_stated: Array
    residual: Array
    typical_charge: float


@dataclass(frozen=True)
class ExternalTracker:
    """A `Tracker` for `Events.crossings`, which are given in the frames of `nominal`."""

    nominal: Setup
    setup: Setup
    planes: Mapping[int, AtPlane]
    matched_only: bool

    @classmethod
    def of(cls, events: Events, clusters: Flat, setup: Setup) -> ExternalTracker:
        """Align each plane that has crossings on them. Those planes are devices under test."""
        given = Flat(events.crossings)
        intercepts = [p for p in np.unique(given["plane"]).tolist() if len(measured_axes(setup, p))]
        if not intercepts:
            raise InputError("No event has a track. Check input.track_x and input.track_y.")
        nominal = aligned = setup.replace({f"planes.{plane}.role": "dut" for plane in intercepts})
        planes = {}
        for plane in intercepts:
            offsets, local, _ = _given(given, plane)
            rays = Rays(
                offsets, pose_of(nominal, plane).to_global(*local.T), beam_direction(setup), 0.0
            )
            axes = np.intersect1d(
                measured_axes(setup, plane), np.flatnonzero(np.ptp(local, axis=0))
            )
            if not (found := locate(clusters, aligned, plane, rays, axes)):
                raise InputError(
                    "The tracks are not correlated with the clusters of "
                    f"{plane_label(setup, plane)}. Check input.track_x, input.track_y and "
                    "input.unit: they give local positions."
                )
            aligned, residual = found[0], np.where(np.isin([0, 1], axes), found[1], np.inf)
            charge = typical_charge(clusters["charge"][clusters["plane"] == plane])
            planes[plane] = AtPlane((None, None), np.zeros(2, bool), residual, charge)
        first = cls(nominal, aligned, planes, events.matched_only)
        return first.refined(clusters, given)

    def find(self, events: Events, clusters: Flat) -> Flat:
        if events.crossings is None:
            raise InputError(
                "Some of the files have tracks and others have none. Analyse them apart."
            )
        return Flat(events.crossings)

    def fit_and_match(self, clusters: Flat, found: Flat) -> ExternalTracks:
        return ExternalTracks(self, clusters, found)

    def refined(self, clusters: Flat, found: Flat) -> ExternalTracker:
        planes = dict(self.planes)
        for intercepts in self.fit_and_match(clusters, found).crossings:
            if (old := planes.get(intercepts.plane)) is None:
                continue
            matched, stated = (
                np.flatnonzero(intercepts.cluster >= 0),
                _given(found, intercepts.plane)[2],
            )
            if len(matched) < MIN_TRACKS:
                raise InputError(
                    f"Only {len(matched)} tracks have a cluster in "
                    f"{plane_label(self.setup, intercepts.plane)}, and {MIN_TRACKS} are needed. "
                    "Give more events."
                )
            residual, pointing = old.residual.copy(), list[Estimate | None]([None, None])
            is_stated = np.isfinite(stated).mean(axis=0) > _MOSTLY
            for axis in np.flatnonzero(np.isfinite(residual)).tolist():
                own = residuals_of(intercepts, clusters, matched, axis)
                residual[axis] = width_of((own - np.median(own))[None])[0]
                if is_stated[axis]:
                    value = math.sqrt(np.nanmean(stated[:, axis] ** 2))
                    pointing[axis] = Estimate(value, 0.0, _STATED * value)
                else:
                    pointing[axis] = pointing_from_borders(self.setup, intercepts, clusters, axis)
            planes[intercepts.plane] = AtPlane(
                tuple(pointing), is_stated, residual, old.typical_charge
            )
        return dataclasses.replace(self, planes=planes)


def _given(crossings: Flat, plane: int) -> tuple[Array, Array, Array]:
    """Return a plane's crossings: their offsets by event, positions and stated uncertainties."""
    own = np.flatnonzero(crossings["plane"] == plane)
    local, stated = (
        np.column_stack([crossings[f"{name}{ending}"][own] for name in DIRECTIONS]).astype(
            np.float64
        )
        for ending in ("", "_err")
    )
    return (
        np.searchsorted(own, crossings.offsets),
        np.nan_to_num(local),
        np.where(stated > 0, stated, np.nan),
    )


def pointing_from_borders(
    setup: Setup, intercepts: Intercepts, clusters: Flat, axis: int
) -> Estimate | None:
    """Return the pointing resolution in µm from clusters of size 2; None if the angle forbids it.

    At normal incidence they come from a narrow zone at a pixel's border, in which their charges
    tell the position to under a µm. So their residual is the track's own error (arXiv:2408.17215).
    """
    sensor, tracks = setup.sensor_of(intercepts.plane), np.flatnonzero(intercepts.cluster >= 0)
    pitch, slope = sensor.pitch[axis], abs(incidence(setup, intercepts.plane)[axis])
    size = clusters[f"size_{DIRECTIONS[axis]}"][intercepts.cluster[tracks]]
    normal = (
        slope < math.tan(math.radians(_NORMAL))
        or slope * (sensor.thickness or np.inf) < _CROSSED * pitch
    )
    if not normal or np.mean(size == 2) > _MOST_DOUBLE or np.mean(size > 2) > _MOST_LARGER:
        return None
    grid, own, zone = (
        Grid.of(setup),
        intercepts.cluster[tracks[size == 2]],
        np.mean(size == 2) * pitch,
    )
    border = quantities.middle(clusters, axis)[own]
    asymmetry = quantities.centre_of_gravity(clusters, grid, axis)[own] - border
    keep = abs(asymmetry) < _MOST_ASYMMETRY
    if keep.sum() < _FEWEST_DOUBLE:
        return None
    residuals = (
        intercepts.predicted[tracks[size == 2], axis]
        - grid.position(border, intercepts.plane, axis)
    )[keep]
    asymmetry, is_binary = asymmetry[keep], np.ptp(asymmetry[keep]) < _ROUNDING
    if not is_binary:
        powers = np.vander(asymmetry, 4)
        centre, width = robust_width(residuals)
        core = abs(residuals - centre) < 4 * width
        residuals = residuals - powers @ np.linalg.lstsq(powers[core], residuals[core])[0]
    width = robust_width(residuals)[1]
    # Without charges the position is anywhere in the zone, whose edges are not sharp.
    itself = zone / math.sqrt(12) if is_binary else _SHARED_ACCURACY * zone
    value = math.sqrt(max(width**2 - itself**2, 1e-12))
    return if_determined(
        Estimate(value, width**2 / value / math.sqrt(len(residuals)), itself**2 / (2 * value))
    )


@dataclass(frozen=True)
class ExternalTracks:
    """One chunk's crossings from another program, as `Tracked`."""

    tracker: ExternalTracker
    clusters: Flat
    given: Flat

    @property
    def setup(self) -> Setup:
        return self.tracker.setup

    @cached_property
    def crossings(self) -> list[Intercepts]:
        return [self._crossed(plane) for plane in range(len(self.setup.planes))]

    def _crossed(self, plane: int) -> Intercepts:
        setup, (offsets, local, stated) = self.setup, _given(self.given, plane)
        own = self.tracker.planes.get(plane) or AtPlane(
            (None, None), np.zeros(2, bool), np.full(2, np.inf), 0.0
        )
        points = pose_of(self.tracker.nominal, plane).to_global(*local.T)
        predicted = pose_of(setup, plane).crossing(points, beam_direction(setup))
        # A pointing error that is not known is at most the whole residual.
        typical = [
            min(known.value if known else width, PRIOR)
            for known, width in zip(own.pointing, own.residual, strict=True)
        ]
        variance = np.where(np.isfinite(stated) & own.is_stated, stated, typical) ** 2
        pitch, width = np.array(setup.sensor_of(plane).pitch), setup.tracking.window
        cluster, near = associate(
            self.clusters, plane, offsets, predicted, variance, pitch, own.typical_charge, width
        )
        hit_variance = np.broadcast_to(
            np.maximum(own.residual**2 - np.square(typical), 0), variance.shape
        )
        every = np.ones(len(near), bool)
        return Intercepts(
            plane, offsets, predicted, variance, cluster, hit_variance, near, every, every
        )

    def sums(self) -> Sums:
        tracks = np.max([np.diff(intercepts.offsets) for intercepts in self.crossings], axis=0)
        return Sums(
            {
                "events": len(tracks),
                "a track": int(np.count_nonzero(tracks)),
                "tracks": int(tracks.sum()),
            },
            {},
        )

    def moire(self, plane: int, axis: int) -> float:
        return 0.0

    def has_efficiency(self, plane: int) -> bool:
        return plane in self.tracker.planes and not self.tracker.matched_only

    def resolution(self, plane: int, axis: int, tracks: Array) -> QuotedResolution:
        own = self.tracker.planes[plane]
        if (pointing := own.pointing[axis]) is None or len(tracks) < MIN_TRACKS:
            return QuotedResolution(None, None)
        residuals = residuals_of(self.crossings[plane], self.clusters, tracks, axis)
        found = if_determined(
            without_gaussian(residuals, self.setup.sensor_of(plane).pitch[axis], pointing)
        )
        return QuotedResolution(
            found, found and ("stated pointing" if own.is_stated[axis] else "size 2")
        )

    def pointing(self, plane: int, axis: int, stated: float) -> Estimate | None:
        return self.tracker.planes[plane].pointing[axis]

    def figures(self) -> dict[str, Any]:
        rows = alignment_rows(self.setup, dict[Parameter, float]())
        stays = (
            "The tracks are another program's. Only the planes that they cross are moved onto them."
        )
        return {"alignment": rows, "constraints": (stays,)}

    def findings(self) -> Iterator[Finding]:
        for plane, own in self.tracker.planes.items():
            axes = [
                d
                for d, p, r in zip(DIRECTIONS, own.pointing, own.residual, strict=True)
                if p is None and r < np.inf
            ]
            if axes:
                text = (
                    f"Along {' and '.join(axes)}, the residual of "
                    f"{plane_label(self.setup, plane)} still includes the pointing resolution, "
                    "and no resolution is given. The tracks state no uncertainty, and clusters "
                    f"of size 2 cannot measure it here. Give input.track_{axes[0]}_err, which may "
                    "be a number."
                )
                yield kinds.POINTING_INCLUDED(text, plane=plane, directions=axes)
        if self.tracker.matched_only:
            text = "The file has only the tracks that have a cluster, so it gives no efficiency."
            yield kinds.NO_EFFICIENCY(text)
