"""Another program's tracks: the planes are aligned on them, and clusters are matched to them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import beam_direction, pose_of
from hepposition.detector.setup import plane_label, sensitive
from hepposition.detector.usage import Step
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import Finding
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.alignment.dut_placement import place_dut
from hepposition.testbeam.alignment.prealignment import Rays, measured_axes
from hepposition.testbeam.alignment.result import alignment_rows
from hepposition.testbeam.dut import findings as kinds
from hepposition.testbeam.dut.intercepts import Intercepts
from hepposition.testbeam.dut.size_two_pointing import pointing_from_borders
from hepposition.testbeam.dut.track_sums import TrackSums
from hepposition.testbeam.dut.tracks import TelescopeFigures
from hepposition.testbeam.methods.reference import (
    at_centre_of_gravity,
    intercept_reference,
    signal_of,
)
from hepposition.testbeam.protocol import TrackClusters
from hepposition.testbeam.tracking.association import associate, typical_charge
from hepposition.testbeam.tracking.batches import PRIOR
from hepposition.testbeam.tracking.deconvolution import without_gaussian
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.estimates import QuotedResolution, if_determined
from hepposition.testbeam.tracking.moments import WrongMatches, width_of
from hepposition.testbeam.tracking.reference import Predictions, TrackReference
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS

# Another program's uncertainties rest on resolutions and material that were typed in. So they have
# this relative systematic uncertainty.
_STATED_ACCURACY = 0.1
# An uncertainty counts as stated if this share of the tracks has one.
_MOSTLY = 0.5
# Where nothing shows the pointing resolution, it is taken to be no worse than this, in µm.
_UNKNOWN_POINTING = 30.0


class PlaneWidths(NamedTuple):
    """What the sample shows of the tracks at one plane, by axis and in µm.

    `pointing` is None where neither the program states it nor the clusters measure it. `residual`
    is infinite along an axis that the plane does not measure, or for which no position `is_given`.
    """

    pointing: tuple[Estimate | None, ...]
    is_stated: Array
    residual: Array
    typical_charge: float
    is_given: tuple[bool, ...] = (False, False)
    edge_uncertainty: float = 0.0


_NOT_CROSSED = PlaneWidths((None, None), np.zeros(2, bool), np.full(2, np.inf), 0.0)


class _GivenIntercepts(NamedTuple):
    """One plane's intercepts as the input has them: `offsets` by event, and `[track, axis]`."""

    offsets: Array
    position: Array
    uncertainty: Array

    @classmethod
    def of(cls, crossings: Flat, plane: int) -> _GivenIntercepts:
        own = np.flatnonzero(crossings["plane"] == plane)
        position = np.column_stack([crossings["x"][own], crossings["y"][own]])
        stated = np.column_stack([crossings["x_err"][own], crossings["y_err"][own]])
        return cls(
            np.searchsorted(own, crossings.offsets),
            np.nan_to_num(position.astype(np.float64)),
            np.where(stated > 0, stated.astype(np.float64), np.nan),
        )


@dataclass(frozen=True)
class ExternalMethod:
    """A `Method` for `Events.crossings`, which are given in the frames of `nominal`.

    Attributes
    ----------
    widths
        Those of each plane that the tracks cross, with the centre of gravity.
    refined_widths
        The same for each estimator.
    """

    nominal: Setup
    setup: Setup
    matched_only: bool
    widths: Mapping[int, PlaneWidths]
    refined_widths: tuple[Mapping[int, PlaneWidths], ...] = ()
    needs_uncertainties = True
    steps = Step.TRACK_MATCHING

    @classmethod
    def of(cls, events: Events, clusters: Flat, setup: Setup) -> ExternalMethod:
        """Align each plane that the tracks cross. Those planes are devices under test."""
        crossings = Flat(events.crossings)
        clusters = at_centre_of_gravity(clusters)
        planes = [p for p in np.unique(crossings["plane"]).tolist() if p in sensitive(setup)]
        if not planes:
            raise InputError("No event has a track. Check input.track_x and input.track_y.")
        nominal = setup.replace({f"planes.{plane}.role": "dut" for plane in planes})
        aligned = nominal
        widths = {}
        for plane in planes:
            given = _GivenIntercepts.of(crossings, plane)
            points = pose_of(nominal, plane).to_global(*given.position.T)
            rays = Rays(given.offsets, points, beam_direction(setup), 0.0)
            given_axes = np.flatnonzero(np.ptp(given.position, axis=0))
            axes = np.intersect1d(measured_axes(setup, plane), given_axes)
            if not (found := place_dut(clusters, aligned, plane, rays, given_axes)):
                raise InputError(
                    "The tracks are not correlated with the clusters of "
                    f"{plane_label(setup, plane)}. Check input.track_x, input.track_y and "
                    "input.unit: they give local positions."
                )
            aligned = found.setup
            widths[plane] = _NOT_CROSSED._replace(
                residual=np.where(np.isin([0, 1], axes), found.residual_width, np.inf),
                typical_charge=typical_charge(clusters["charge"][clusters["plane"] == plane]),
                is_given=tuple(axis in given_axes for axis in range(2)),
                edge_uncertainty=found.edges.offset_uncertainty,
            )
        rough = cls(nominal, aligned, events.matched_only, widths)
        return dataclasses.replace(rough, widths=rough.find(events, clusters).measured_widths())

    def find(self, events: Events, clusters: Flat) -> ExternalTracks:
        if events.crossings is None:
            raise InputError(
                "Some of the files have tracks and others have none. Analyse them apart."
            )
        clusters = at_centre_of_gravity(clusters)
        return ExternalTracks(self, self.widths, clusters, Flat(events.crossings))


@dataclass(frozen=True)
class ExternalTracks:
    """One chunk's `crossings` from another program, as `TracksWithIntercepts`."""

    method: ExternalMethod
    widths: Mapping[int, PlaneWidths]
    clusters: Flat
    crossings: Flat

    @property
    def setup(self) -> Setup:
        return self.method.setup

    @cached_property
    def intercepts(self) -> list[Intercepts]:
        return [self._matched(plane) for plane in range(len(self.setup.planes))]

    def _matched(self, plane: int) -> Intercepts:
        """Return the tracks at a plane as it is aligned, each with its cluster."""
        setup = self.setup
        given = _GivenIntercepts.of(self.crossings, plane)
        own = self.widths.get(plane, _NOT_CROSSED)
        points = pose_of(self.method.nominal, plane).to_global(*given.position.T)
        predicted = pose_of(setup, plane).crossing(points, beam_direction(setup))
        # A pointing error that is not known is at most the whole residual.
        typical = [
            min(known.value if known else width, PRIOR)
            for known, width in zip(own.pointing, own.residual, strict=True)
        ]
        # Along strips and in a single pad there is no residual, but the sensor's ends still count.
        for axis in np.flatnonzero(np.isinf(own.residual) & own.is_given).tolist():
            typical[axis] = min(typical[1 - axis], _UNKNOWN_POINTING)
        is_stated = np.isfinite(given.uncertainty) & own.is_stated
        variance = np.where(is_stated, given.uncertainty, typical) ** 2
        pitch = np.array(setup.sensor_of(plane).pitch)
        cluster = associate(
            self.clusters,
            plane,
            given.offsets,
            predicted,
            variance,
            pitch,
            own.typical_charge,
            setup.tracking.window,
        )
        hit_variance = np.maximum(own.residual**2 - np.square(typical), 0)
        return Intercepts(
            plane=plane,
            offsets=given.offsets,
            predicted=predicted,
            variance=variance,
            cluster=cluster,
            hit_variance=np.broadcast_to(hit_variance, variance.shape),
            good_track=np.ones(len(cluster), bool),
            has_outlier=np.zeros(len(cluster), bool),
            has_companion=np.zeros(len(cluster), bool),
        )

    def measured_widths(self) -> dict[int, PlaneWidths]:
        """Return each plane's residual and pointing resolution, as these tracks give them."""
        return {plane: self._measured_widths(plane) for plane in self.widths}

    def _measured_widths(self, plane: int) -> PlaneWidths:
        intercepts = self.intercepts[plane]
        matched = np.flatnonzero(intercepts.cluster >= 0)
        if len(matched) < MIN_TRACKS:
            raise InputError(
                f"Only {len(matched)} tracks have a cluster in {plane_label(self.setup, plane)}, "
                f"and {MIN_TRACKS} are needed. Give more events."
            )
        stated = _GivenIntercepts.of(self.crossings, plane).uncertainty
        is_stated = np.isfinite(stated).mean(axis=0) > _MOSTLY
        residual = self.widths[plane].residual.copy()
        pointing: list[Estimate | None] = [None, None]
        for axis in np.flatnonzero(np.isfinite(residual)).tolist():
            own = intercepts.residuals(self.clusters, matched, axis)
            residual[axis] = width_of((own - np.median(own))[None])[0]
            if is_stated[axis]:
                value = math.sqrt(np.nanmean(stated[:, axis] ** 2))
                pointing[axis] = Estimate(value, 0.0, _STATED_ACCURACY * value)
            else:
                pointing[axis] = pointing_from_borders(self.setup, intercepts, self.clusters, axis)
        measured = self.widths[plane]
        return measured._replace(pointing=tuple(pointing), is_stated=is_stated, residual=residual)

    def track_clusters(self) -> TrackClusters:
        # Each plane may have tracks of its own, so no track joins the clusters of several planes.
        return TrackClusters(np.empty(0, np.int64), np.empty((len(self.setup.planes), 0), np.int64))

    def signal(self) -> Array:
        return signal_of(self.clusters, self.intercepts)

    def reference(self) -> TrackReference:
        """Return the reference with the stated uncertainty, taken as exact, or a measured one.

        The upper limit that serves to match clusters is neither, and is left out.
        """
        fixed = intercept_reference(self.clusters, self.setup, self.intercepts)
        uncertainty = fixed.predictions.uncertainty.copy()
        accuracy = {}
        for plane, own in self.widths.items():
            for axis, pointing in enumerate(own.pointing):
                if pointing is None:
                    uncertainty[axis, self.clusters["plane"] == plane] = np.nan
                elif not own.is_stated[axis]:
                    accuracy[axis, plane] = pointing.uncertainty / pointing.value
        predictions = Predictions(
            fixed.predictions.position, uncertainty, lambda view: accuracy.get(view, 0)
        )
        return dataclasses.replace(fixed, predictions=predictions)

    def with_positions(self, clusters: Flat, estimator: int) -> ExternalTracks:
        refined = self.method.refined_widths
        widths = refined[estimator] if refined else self.widths
        return ExternalTracks(self.method, widths, clusters, self.crossings)

    def refined(self, positions: Iterable[Flat]) -> ExternalTracks:
        placed = (dataclasses.replace(self, clusters=clusters) for clusters in positions)
        refined = tuple(tracks.measured_widths() for tracks in placed)
        method = dataclasses.replace(self.method, refined_widths=refined)
        return dataclasses.replace(self, method=method)

    def sums(self) -> TrackSums:
        tracks = np.max([np.diff(each.offsets) for each in self.intercepts], axis=0)
        return TrackSums(
            events=len(tracks),
            events_with_track=int(np.count_nonzero(tracks)),
            tracks=int(tracks.sum()),
        )

    def moire(self, plane: int, axis: int) -> float:
        return 0.0

    def track_columns(self) -> dict[str, Array]:
        return {}

    def is_aligned(self, plane: int) -> bool:
        return plane in self.widths

    def edge_uncertainty(self, plane: int) -> float:
        return self.widths.get(plane, _NOT_CROSSED).edge_uncertainty

    def has_efficiency(self, plane: int) -> bool:
        return plane in self.widths and not self.method.matched_only

    def resolution(
        self, plane: int, axis: int, tracks: Array, wrong: WrongMatches | None
    ) -> QuotedResolution:
        own = self.widths[plane]
        pointing = own.pointing[axis]
        if pointing is None or len(tracks) < MIN_TRACKS:
            return QuotedResolution(None, None)
        residuals = self.intercepts[plane].residuals(self.clusters, tracks, axis)
        pitch = self.setup.sensor_of(plane).pitch[axis]
        found = if_determined(without_gaussian(residuals, pitch, pointing, wrong))
        source = "stated pointing" if own.is_stated[axis] else "size 2"
        return QuotedResolution(found, found and source)

    def pointing(self, plane: int, axis: int, stated: float) -> Estimate | None:
        return self.widths[plane].pointing[axis]

    def figures(self) -> TelescopeFigures:
        constraint = (
            "The tracks are another program's. Only the planes that they cross are moved onto them."
        )
        return TelescopeFigures(alignment_rows(self.setup, {}), (constraint,))

    def findings(self) -> Iterator[Finding]:
        for plane, own in self.widths.items():
            unknown = [
                name
                for axis, name in enumerate(DIRECTIONS)
                if own.pointing[axis] is None and np.isfinite(own.residual[axis])
            ]
            if unknown:
                text = (
                    f"Along {' and '.join(unknown)}, the residual of "
                    f"{plane_label(self.setup, plane)} still includes the pointing resolution, "
                    "and no resolution is given. The tracks state no uncertainty, and clusters "
                    f"of size 2 cannot measure it here. Give input.track_{unknown[0]}_err, which "
                    "may be a number."
                )
                yield kinds.POINTING_INCLUDED(text, plane=plane, directions=unknown)
        if self.method.matched_only:
            text = "The file has only the tracks that have a cluster, so it gives no efficiency."
            yield kinds.NO_EFFICIENCY(text)
