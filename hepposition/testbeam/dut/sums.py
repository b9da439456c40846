"""Counts and histograms of the tracks at each plane, which add over chunks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import hist
import numpy as np

from hepposition.common.additive import Additive
from hepposition.common.ragged import Array, Flat, Hist
from hepposition.findings import Finding
from hepposition.reconstruction.clustering.ghosts import NO_GHOST, dropped_ghosts
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.cutflow import Row, cut_rows
from hepposition.testbeam.dut.intercepts import Acceptance, Intercepts
from hepposition.testbeam.tracking.findings import FLOODED_EVENTS
from hepposition.testbeam.tracking.model import FittedTracks
from hepposition.testbeam.tracking.search import MAX_CLUSTERS
from hepposition.testbeam.widths import residual_histogram

# Sizes from this one on are taken together.
LARGEST_SIZE = 5
_NOT_FLOODED = f"at most {MAX_CLUSTERS} clusters per plane, and a search that ends"
# In a map, charges count up to so many medians, or a few hard collisions would decide a mean.
CHARGE_CAP = 2.0
_MAP_BINS, _IN_PIXEL_BINS = 200, 20


@dataclass(frozen=True)
class PlaneSums(Additive):
    """One plane's counts and histograms by name."""

    counts: Mapping[str, float]
    histograms: Mapping[str, Hist]


@dataclass(frozen=True)
class TrackSums(Additive):
    """The counts of events and tracks, and the histograms of whole tracks.

    Attributes
    ----------
    flooded_events
        Events that were skipped, as they have too many clusters.
    ghosts
        Tracks that were dropped, as their charges show them to pair the wrong strips.
    """

    events: int = 0
    flooded_events: int = 0
    events_with_track: int = 0
    tracks: int = 0
    ghosts: int = 0
    histograms: Mapping[str, Hist] = field(default_factory=dict)

    def rows(self) -> list[Row]:
        """Return the cut flow of the events, and of the tracks if there were ghosts."""
        events = {"events": self.events}
        if self.flooded_events:
            events[_NOT_FLOODED] = self.events - self.flooded_events
        events["a track"] = self.events_with_track
        rows = cut_rows("events", events)
        if self.ghosts:
            rows += cut_rows("tracks", {"tracks": self.tracks + self.ghosts, NO_GHOST: self.tracks})
        return rows

    def findings(self) -> Iterator[Finding]:
        """Report events that were skipped, and ghosts that were dropped."""
        if self.flooded_events:
            text = (
                f"Skipped {self.flooded_events} flooded event(s), with more than {MAX_CLUSTERS} "
                "clusters in a plane or too many ways to combine them."
            )
            yield FLOODED_EVENTS(text, events=self.flooded_events)
        yield from dropped_ghosts(self.ghosts, "tracks")


def track_sums(fitted_tracks: FittedTracks) -> TrackSums:
    """Return the counts of one chunk's events and tracks, and the tracks' χ²."""
    candidates = fitted_tracks.candidates
    fit = fitted_tracks.fit
    free = fit.ndf > 0
    chi2: Hist = hist.Hist(hist.axis.Regular(100, 0, 10, name="chi2", label="χ² / ndf"))
    return TrackSums(
        events=len(candidates.flooded),
        flooded_events=int(candidates.flooded.sum()),
        events_with_track=int(np.count_nonzero(np.diff(candidates.offsets))),
        tracks=len(fit.chi2),
        ghosts=candidates.ghosts,
        histograms={"chi2": chi2.fill(fit.chi2[free] / fit.ndf[free])},
    )


def residuals_of(intercepts: Intercepts, clusters: Flat, tracks: Array, axis: int) -> Array:
    """Return the prediction minus the cluster's position for these tracks, in µm."""
    positions = clusters[DIRECTIONS[axis]].take(intercepts.cluster.take(tracks))
    return np.asarray(intercepts.predicted[:, axis].take(tracks) - positions)


def sample_residuals(intercepts: Intercepts, clusters: Flat, acceptance: Acceptance) -> Array:
    """Return the residuals that `plane_sums` histograms, as [direction, track] in µm."""
    tracks = acceptance.selected(intercepts, clusters, acceptance.inside(intercepts))
    return np.stack([residuals_of(intercepts, clusters, tracks, axis) for axis in (0, 1)])


def plane_sums(clusters: Flat, intercepts: Intercepts, acceptance: Acceptance) -> PlaneSums:
    """Return one plane's efficiency counts, residuals and pulls, and a DUT's maps."""
    setup, plane = acceptance.setup, intercepts.plane
    pitch, role = setup.sensor_of(plane).pitch, setup.planes[plane].role
    inside = (
        acceptance.inside(intercepts)
        if role != "passive"
        else np.ones(len(intercepts.has_cluster_in_window), bool)
    )
    counted, tracks = (
        acceptance.counted(intercepts, inside),
        acceptance.selected(intercepts, clusters, inside),
    )
    counts: dict[str, float] = {
        "crossings": len(inside),
        "inside": int(np.count_nonzero(inside)),
        "counted": int(np.count_nonzero(counted)),
        "efficient": int(np.count_nonzero(counted & intercepts.has_cluster_in_window)),
        "matched": int(np.count_nonzero(inside & (intercepts.cluster >= 0))),
        "selected": len(tracks),
    }
    regular = (
        np.flatnonzero(~intercepts.has_outlier)
        if role == "passive"
        else tracks[~intercepts.has_outlier[tracks]]
    )
    counts["regular"], histograms = len(regular), {}
    for axis, name in enumerate(DIRECTIONS):
        counts[f"pointing_{name}"] = float(intercepts.variance[:, axis].take(regular).sum())
        if axis not in acceptance.axes or role == "passive":
            continue
        residuals, sizes = (
            residuals_of(intercepts, clusters, tracks, axis),
            clusters[f"size_{name}"].take(intercepts.cluster.take(tracks)),
        )
        counts[f"size_{name}"] = int(sizes.sum())
        histograms[f"residual_{name}"] = residual_histogram(residuals, pitch[axis])
        pulls: Hist = hist.Hist(
            hist.axis.Regular(200, -10, 10, name="pull", label=f"pull along {name}")
        )
        variance = intercepts.variance[:, axis] + intercepts.hit_variance[:, axis]
        histograms[f"pull_{name}"] = pulls.fill(residuals / np.sqrt(variance.take(tracks)))
        for size in range(1, LARGEST_SIZE + 1) if role == "dut" else ():
            own = residuals[np.minimum(sizes, LARGEST_SIZE) == size]
            histograms[f"residual_{name}_size_{size}"] = residual_histogram(own, pitch[axis])
    if role == "dut":
        counts["chance"] = float(acceptance.chance(intercepts, clusters)[counted].sum())
        histograms |= _maps(intercepts, clusters, acceptance, np.flatnonzero(counted), tracks)
    return PlaneSums(counts, histograms)


def _maps(
    intercepts: Intercepts, clusters: Flat, acceptance: Acceptance, counted: Array, selected: Array
) -> dict[str, Hist]:
    """Return means against the track's pixel, and against its position within that pixel."""
    sensor, index = (
        acceptance.setup.sensor_of(intercepts.plane),
        acceptance.index(intercepts.predicted),
    )
    # Along what is not measured, all tracks go into the one bin.
    index = np.where(np.isin([0, 1], acceptance.axes), index, 0)
    index, in_pixel = index.T, ((index - np.rint(index)) * sensor.pitch).T
    pixels, within = [], []
    for axis, (name, word) in enumerate(zip(DIRECTIONS, ("column", "row"), strict=True)):
        group, half = math.ceil(sensor.shape[axis] / _MAP_BINS), sensor.pitch[axis] / 2
        bins = math.ceil(sensor.shape[axis] / group)
        pixels.append(hist.axis.Regular(bins, -0.5, bins * group - 0.5, name=word, label=word))
        bins = _IN_PIXEL_BINS if axis in acceptance.axes else 1
        within.append(
            hist.axis.Regular(bins, -half, half, name=name, label=f"in-pixel {name} [µm]")
        )

    def means(axes: list[hist.axis.Regular], places: Array, values: Array) -> Hist:
        histogram: Hist = hist.Hist(*axes, storage=hist.storage.Mean())
        return histogram.fill(*places, sample=values.astype(np.float64))

    efficient, own = intercepts.has_cluster_in_window[counted], intercepts.cluster[selected]
    maps = {
        "efficiency": means(pixels, index.take(counted, 1), efficient),
        "in_pixel_efficiency": means(within, in_pixel.take(counted, 1), efficient),
    }
    charges = clusters["charge"][own].clip(max=CHARGE_CAP * acceptance.typical_charge or np.inf)
    values = {"size": clusters["size"][own], "charge": charges}
    for axis in acceptance.axes:
        # A δ-electron's residual would decide a bin's rms by itself.
        most = sensor.pitch[axis] + 6 * acceptance.pointing[axis]
        residuals = residuals_of(intercepts, clusters, selected, axis).clip(-most, most)
        values[f"residual_{DIRECTIONS[axis]}"] = residuals
    places = in_pixel.take(selected, 1)
    return maps | {f"in_pixel_{name}": means(within, places, each) for name, each in values.items()}
