"""From the sums of the whole run and the fits to its sample to each plane's figures."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import hist
import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.findings import record
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.cutflow import Row, cut_rows
from hepposition.testbeam.dut import fake_hits
from hepposition.testbeam.dut.acceptance import Acceptance
from hepposition.testbeam.dut.efficiency import Efficiency
from hepposition.testbeam.dut.plane_sums import LARGEST_SIZE, PlanePlan, PlaneSums
from hepposition.testbeam.dut.result import PlaneResult
from hepposition.testbeam.dut.selection import IN_TIME, ISOLATED, NOT_SHARED, PlaneSelection
from hepposition.testbeam.dut.track_table import CLUSTER_COLUMNS, TrackTable
from hepposition.testbeam.dut.tracks import TracksWithIntercepts
from hepposition.testbeam.landau import LandauGaussFit, fit_landau_gauss
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.estimates import QuotedResolution
from hepposition.testbeam.tracking.fit_checks import report_upper_limits
from hepposition.testbeam.tracking.moments import WrongMatches
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS
from hepposition.testbeam.widths import RMS_CUT, ReducedRms, reduced_rms_without

# Figures by the names of `PlaneResult`.
Figures = dict[str, Any]
# If chance gives a cluster in more of the windows, or is more of the matches, little is left.
_MOST_CHANCE = 0.9
_MOST_WRONG = 0.7
# Where there are wrong matches, residuals are deconvolved within so many reduced rms. Those further
# out cannot enter a resolution, and the wrong ones among them would set the scale of the fit.
_FITTED_RANGE = 10.0


def with_uncertainties(name: str, estimate: Estimate | None) -> Figures:
    """Return a figure with its `…_error` and `…_systematic`."""
    names = (name, f"{name}_error", f"{name}_systematic")
    return dict(zip(names, estimate or [None] * 3, strict=True))


@dataclass(frozen=True)
class PlaneSummary:
    """One plane's `sums` of the run, with the selection and the `tracks` of the `sample`."""

    plan: PlanePlan
    sums: PlaneSums
    sample: PlaneSelection
    tracks: TracksWithIntercepts

    @property
    def acceptance(self) -> Acceptance:
        return self.plan.acceptance

    @property
    def cuts_on_clusters(self) -> list[str]:
        """The user's cuts on tracks that look at the DUT's cluster, and so bias its efficiency."""
        cuts = self.acceptance.cuts.tracks
        return [cut.text for cut in cuts if not set(cut.columns).isdisjoint(CLUSTER_COLUMNS)]

    @property
    def has_tracks_in_time(self) -> bool:
        """Whether the sample has any track that the time references confirm."""
        return bool(self.sample.in_time.any())

    @property
    def _sees_misses(self) -> bool:
        """Whether the tracks without a cluster are all there."""
        return self.tracks.has_efficiency(self.acceptance.plane) and not self.cuts_on_clusters

    @property
    def has_efficiency(self) -> bool:
        """Whether the efficiency is determined. A lone time reference's is not."""
        plane = self.acceptance.setup.planes[self.acceptance.plane]
        is_lone_reference = plane.time_reference and self.sample.confirmation is None
        has_counts = self.sums.efficiency.tracks > 0 and not self.is_swamped
        return self._sees_misses and has_counts and not is_lone_reference

    @property
    def is_swamped(self) -> bool:
        """Whether chance hides nearly all misses."""
        return max(self.sums.efficiency.chance, self.sums.efficiency.late_share) > _MOST_CHANCE

    @property
    def _wrong_match_weight(self) -> float:
        return self.sums.efficiency.wrong_match_weight if self._sees_misses else 0.0

    @property
    def wrong_share(self) -> float:
        """The share of the clusters in the residuals that are wrong matches."""
        wrong = self._wrong_match_weight * self.sums.in_mixed_events.in_residuals
        return min(wrong / max(self.sums.on_tracks.in_residuals, 1), 1.0)

    def corrected_spectrum(self, name: str) -> Hist | None:
        """Return a spectrum of the clusters on tracks, with the wrong matches subtracted."""
        if (real := self.sums.on_tracks.histograms.get(name)) is None:
            return None
        mixed = self.sums.in_mixed_events.histograms[name].values(flow=True)
        weight = self._wrong_match_weight
        spectrum: Hist = hist.Hist(*real.axes, storage=hist.storage.Weight())
        view: Array = np.asarray(spectrum.view(flow=True))
        view["value"] = real.values(flow=True) - weight * mixed
        view["variance"] = real.values(flow=True) + weight**2 * mixed
        return spectrum

    @cached_property
    def landau_fit(self) -> LandauGaussFit | None:
        """The fit to the charge of the clusters on tracks."""
        spectrum = self.corrected_spectrum("fine_charge")
        is_binary = self.acceptance.setup.readout_of(self.acceptance.plane).binary
        if spectrum is None or is_binary or not self.tracks.is_aligned(self.acceptance.plane):
            return None
        return fit_landau_gauss(spectrum)

    def result(self) -> PlaneResult:
        """Return the plane's figures."""
        index = self.acceptance.plane
        plane = self.acceptance.setup.planes[index]
        figures = self._efficiency() if self.has_efficiency else {}
        upper_limits = {}
        for axis, name in enumerate(DIRECTIONS):
            figures |= self._pointing(axis)
            if self._has_residuals(axis):
                quoted = self._deconvolved(axis)
                figures |= self._resolution(axis, quoted)
                if quoted.upper_limit is not None:
                    # The residual's width is a limit too.
                    upper_limits[axis] = min(quoted.upper_limit, figures[f"residual_{name}"])
        record(*report_upper_limits(self.acceptance.setup, index, upper_limits))
        if self.acceptance.is_dut:
            figures |= self._charge() | self._fake_hits()
        tracks = self.sums.on_tracks.in_residuals
        return PlaneResult(plane=index, name=plane.name, role=plane.role, tracks=tracks, **figures)

    def cut_flow(self) -> list[Row]:
        """Return the rows of the cut flow. Steps of our own that remove nothing are left out."""
        plane = self.acceptance.setup.planes[self.acceptance.plane]
        name = plane.name or f"plane {self.acceptance.plane}"
        passed: dict[str, int] = {}
        before = None
        for step, count in self.sums.cut_flow.items():
            is_idle = step in (ISOLATED, NOT_SHARED) and count == before
            if not (is_idle or (step == IN_TIME and self.sample.confirmation is None)):
                passed[f"{name}: {step}"] = count
            before = count
        return cut_rows("tracks", passed)

    def sample_residuals(self) -> Array:
        """Return `[axis, track]`: the residuals of the sample's tracks, in µm."""
        return np.stack([self.sample.residual_rows[f"residual_{name}"] for name in DIRECTIONS])

    def _efficiency(self) -> Figures:
        counts = self.sums.efficiency
        figures = _with_interval("efficiency", counts) | {"efficiency_tracks": counts.tracks}
        unmasked = counts.with_counts(self.sums.unmasked.tracks, self.sums.unmasked.matched)
        figures |= _with_interval("efficiency_unmasked", unmasked)
        if counts.trials:
            figures["chance_matches"] = counts.chance
        if self.acceptance.is_dut and self.sample.confirmation is not None:
            figures["chance_tracks"] = counts.late_share
        return figures

    def _pointing(self, axis: int) -> Figures:
        tracks = self.sums.pointing_tracks
        if tracks < MIN_TRACKS or not np.isfinite(self.acceptance.pointing[axis]):
            return {}
        stated = math.sqrt(self.sums.pointing_variance[axis] / tracks)
        pointing = self.tracks.pointing(self.acceptance.plane, axis, stated)
        return with_uncertainties(f"pointing_{DIRECTIONS[axis]}", pointing)

    def _has_residuals(self, axis: int) -> bool:
        count = self._corrected_count(f"residual_{DIRECTIONS[axis]}")
        is_aligned = self.tracks.is_aligned(self.acceptance.plane)
        return count >= MIN_TRACKS and self.wrong_share <= _MOST_WRONG and is_aligned

    def _resolution(self, axis: int, quoted: QuotedResolution) -> Figures:
        name = DIRECTIONS[axis]
        count = self._corrected_count(f"residual_{name}")
        wrong_sizes = self._wrong_match_weight * self.sums.in_mixed_events.summed_size[axis]
        sizes = self.sums.on_tracks.summed_size[axis] - wrong_sizes
        pull = self._reduced_pull(name)
        figures = {
            **self._widths(f"residual_{name}", f"residual_{name}"),
            **with_uncertainties(f"resolution_{name}", quoted.estimate),
            f"resolution_{name}_method": quoted.method,
            f"pull_{name}": pull,
            f"pull_{name}_error": pull and pull / math.sqrt(2 * count),
            f"mean_size_{name}": float(sizes / count),
        }
        if self.acceptance.is_dut:
            figures[f"sizes_{name}"] = tuple(self._by_size(axis, count))
            figures["wrong_matches"] = self.wrong_share
        return figures

    def _by_size(self, axis: int, total: float) -> Iterator[Figures]:
        for size in range(1, LARGEST_SIZE + 1):
            histogram = f"residual_{DIRECTIONS[axis]}_size_{size}"
            count = self._corrected_count(histogram)
            matches = _entries(self.sums.on_tracks.histograms.get(histogram))
            if count >= max(MIN_TRACKS, (1 - _MOST_WRONG) * matches):
                yield {
                    "size": size,
                    "or_more": size == LARGEST_SIZE,
                    "tracks": matches,
                    "share": count / total,
                    **self._widths("residual", histogram),
                    **with_uncertainties("resolution", self._deconvolved(axis, size).estimate),
                }

    def _corrected_count(self, histogram: str) -> float:
        wrong = _entries(self.sums.in_mixed_events.histograms.get(histogram))
        matches = _entries(self.sums.on_tracks.histograms.get(histogram))
        return matches - self._wrong_match_weight * wrong

    def _rms(self, histogram: str, cut: float) -> ReducedRms:
        return reduced_rms_without(
            self.sums.on_tracks.histograms[histogram],
            self.sums.in_mixed_events.histograms.get(histogram),
            self._wrong_match_weight,
            cut=cut,
        )

    def _widths(self, name: str, histogram: str) -> Figures:
        reduced = self._rms(histogram, RMS_CUT)
        plain = self._rms(histogram, math.inf)
        return {
            name: reduced.value,
            f"{name}_error": reduced.error,
            f"{name}_plain": plain.value,
            f"{name}_plain_error": plain.error,
        }

    def _reduced_pull(self, direction: str) -> float | None:
        if self.sums.on_tracks.histograms[f"pull_{direction}"].values().sum() < MIN_TRACKS:
            return None
        return self._rms(f"pull_{direction}", RMS_CUT).value

    def _deconvolved(self, axis: int, size: int | None = None) -> QuotedResolution:
        """Return the resolution in the sample, of all clusters or of those of one size."""
        name = DIRECTIONS[axis]
        histogram = f"residual_{name}" if size is None else f"residual_{name}_size_{size}"
        weight = Efficiency.of(self.sample).wrong_match_weight if self._wrong_match_weight else 0
        has_wrong = bool(weight) and histogram in self.sums.in_mixed_events.histograms

        def chosen(rows: TrackTable) -> TrackTable:
            keep = np.ones(len(rows.tracks), bool)
            if size is not None:
                keep &= np.minimum(rows[f"size_{name}"], LARGEST_SIZE) == size
            if has_wrong:
                core = self._rms(histogram, RMS_CUT)
                keep &= abs(rows[f"residual_{name}"] - core.mean) < _FITTED_RANGE * core.value
            return rows.rows(np.flatnonzero(keep))

        rows = chosen(self.sample.residual_rows)
        wrong = None
        if has_wrong and len(rows.tracks):
            mixed = chosen(self.sample.chance.residual_rows)[f"residual_{name}"]
            share = min(weight * len(mixed) / len(rows.tracks), _MOST_WRONG)
            wrong = WrongMatches(mixed, share) if len(mixed) else None
        # The tracks' own fit has the residuals of the clusters that it has matched itself.
        tracks = rows.tracks[rows.cluster == self.sample.intercepts.cluster[rows.tracks]]
        return self.tracks.resolution(self.acceptance.plane, axis, tracks, wrong)

    def _charge(self) -> Figures:
        fit = self.landau_fit
        mpv = Estimate(fit.mpv, fit.mpv_error, fit.mpv_systematic) if fit else None
        return with_uncertainties("charge_mpv", mpv)

    def _fake_hits(self) -> Figures:
        if self.plan.veto is None or not self.tracks.has_efficiency(self.acceptance.plane):
            return {}
        limit = fake_hits.upper_limit(self.sums.fake_hits)
        rate = self.plan.veto.rate(self.sums.fake_hits)
        return with_uncertainties("fake_hit_rate", rate) | {"fake_hit_rate_limit": limit}


def _with_interval(name: str, counts: Efficiency) -> Figures:
    low, high = counts.interval
    return {
        name: counts.value,
        f"{name}_error": max(high - counts.value, counts.value - low),
        f"{name}_low": low,
        f"{name}_high": high,
    }


def _entries(histogram: Hist | None) -> int:
    return 0 if histogram is None else int(histogram.counts(flow=True).sum())
