"""Counts and histograms of the track table of each plane, which add over chunks."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field

import hist
import numpy as np

from hepposition.common.additive import Additive
from hepposition.common.ragged import Array, Hist
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.binning import Axis, charge_axis, filled, size_axis
from hepposition.testbeam.dut.acceptance import Acceptance
from hepposition.testbeam.dut.efficiency import Efficiency
from hepposition.testbeam.dut.fake_hits import FakeHitSums, ParticleVeto
from hepposition.testbeam.dut.maps import mean_maps
from hepposition.testbeam.dut.selection import PlaneSelection
from hepposition.testbeam.dut.track_table import TrackTable
from hepposition.testbeam.landau import charge_spectrum_axis
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS
from hepposition.testbeam.widths import residual_histogram

# Sizes from this one on are taken together.
LARGEST_SIZE = 5
# Charges up to so many medians set a plot's axis. The rest of the tail would squeeze the peak.
_TAIL = 3


@dataclass(frozen=True)
class PlanePlan:
    """All that the sums of a plane need. It is fixed on the sample.

    Attributes
    ----------
    axes
        The axes of a DUT's spectra, by the names of their histograms.
    veto
        What finds the fake hits of a DUT.
    """

    acceptance: Acceptance
    axes: Mapping[str, Axis] = field(default_factory=dict)
    veto: ParticleVeto | None = None

    @classmethod
    def of(cls, sample: PlaneSelection) -> PlanePlan:
        """Return the plan for the plane of this selection."""
        if not sample.acceptance.is_dut:
            return cls(sample.acceptance)
        return cls(sample.acceptance, _spectrum_axes(sample.charge_rows), ParticleVeto.of(sample))


# The column that each spectrum shows.
_SPECTRA = {
    "cluster_size": "size",
    "cluster_charge": "charge",
    "seed_charge": "seed_charge",
    "fine_charge": "charge",
    "fine_seed_charge": "seed_charge",
}


def _spectrum_axes(rows: TrackTable) -> dict[str, Axis]:
    """Return the axes of the plots, and fine ones for the fit and the scan of the threshold."""
    if len(rows.tracks) < MIN_TRACKS:
        return {}
    axes = {"cluster_size": size_axis(rows["size"], "cluster size")}
    for name, column in (("cluster_charge", "charge"), ("seed_charge", "seed_charge")):
        charges = rows[column]
        if np.isfinite(charges).all():
            usual = charges[abs(charges) <= _TAIL * np.median(abs(charges))]
            axes[name] = charge_axis(usual, name.replace("_", " "))
            axes[f"fine_{column}"] = charge_spectrum_axis(charges)
    return axes


@dataclass(frozen=True)
class ClusterSums(Additive):
    """The sums of the clusters on tracks, or of those that tracks find in mixed events.

    Attributes
    ----------
    in_residuals, summed_size
        The number of clusters in the residuals, and `[axis]` the sum of their sizes.
    histograms
        Residuals, pulls and spectra by name. One that would be empty may be missing.
    """

    in_residuals: int = 0
    summed_size: Array = field(default_factory=lambda: np.zeros(2, np.int64))
    histograms: Mapping[str, Hist] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: PlanePlan, residual_rows: TrackTable, charge_rows: TrackTable) -> ClusterSums:
        histograms = {
            name: filled([axis], charge_rows[_SPECTRA[name]]) for name, axis in plan.axes.items()
        }
        for axis in plan.acceptance.axes if len(residual_rows.tracks) else ():
            histograms |= _residual_histograms(residual_rows, axis)
        sizes = np.array([residual_rows[f"size_{name}"].sum() for name in DIRECTIONS], np.int64)
        return cls(len(residual_rows.tracks), sizes, histograms)


def _residual_histograms(rows: TrackTable, axis: int) -> dict[str, Hist]:
    name = DIRECTIONS[axis]
    pitch = rows.acceptance.sensor.pitch[axis]
    residuals = rows[f"residual_{name}"]
    pulls: Hist = hist.Hist(
        hist.axis.Regular(200, -10, 10, name="pull", label=f"pull along {name}")
    )
    histograms = {
        f"residual_{name}": residual_histogram(residuals, pitch),
        f"pull_{name}": pulls.fill(residuals / rows.residual_uncertainty(axis)),
    }
    if rows.acceptance.is_dut:
        sizes = np.minimum(rows[f"size_{name}"], LARGEST_SIZE)
        for size in np.flatnonzero(np.bincount(sizes)).tolist():
            own = residual_histogram(residuals[sizes == size], pitch)
            histograms[f"residual_{name}_size_{size}"] = own
    return histograms


@dataclass(frozen=True)
class PlaneSums(Additive):
    """The sums of one plane.

    Attributes
    ----------
    cut_flow
        The tracks that are left after each step.
    unmasked
        The efficiency if the automatic masks are ignored, without its corrections.
    pointing_tracks, pointing_variance
        The tracks that give the pointing resolution, and `[axis]` the sum of their variances.
    maps
        A DUT's means against positions, by name.
    """

    pointing_tracks: int
    pointing_variance: Array
    cut_flow: Mapping[str, int] = field(default_factory=dict)
    efficiency: Efficiency = field(default_factory=Efficiency)
    unmasked: Efficiency = field(default_factory=Efficiency)
    on_tracks: ClusterSums = field(default_factory=ClusterSums)
    in_mixed_events: ClusterSums = field(default_factory=ClusterSums)
    fake_hits: FakeHitSums = field(default_factory=FakeHitSums)
    maps: Mapping[str, Hist] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: PlanePlan, selection: PlaneSelection) -> PlaneSums:
        """Return the sums of one chunk."""
        acceptance = plan.acceptance
        intercepts = selection.intercepts
        is_passive = acceptance.setup.planes[acceptance.plane].role == "passive"
        points = ~intercepts.has_outlier & (is_passive or selection.in_residuals)
        sums = cls(int(np.count_nonzero(points)), points @ intercepts.variance)
        if is_passive:
            return sums
        unmasked = selection.selected_unmasked
        sums = dataclasses.replace(
            sums,
            cut_flow=selection.cut_flow(),
            efficiency=Efficiency.of(selection),
            unmasked=Efficiency(
                int(np.count_nonzero(unmasked)),
                int(np.count_nonzero(unmasked & selection.matched_unmasked)),
            ),
            on_tracks=ClusterSums.of(plan, selection.residual_rows, selection.charge_rows),
        )
        if not acceptance.is_dut:
            return sums
        chance = selection.chance
        return dataclasses.replace(
            sums,
            in_mixed_events=ClusterSums.of(plan, chance.residual_rows, chance.charge_rows),
            fake_hits=plan.veto.sums(selection) if plan.veto else FakeHitSums(),
            maps=mean_maps(selection),
        )
