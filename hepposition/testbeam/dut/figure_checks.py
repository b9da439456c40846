"""Findings about the planes' figures: those that are missing, biased or implausible."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.dut import findings as kinds
from hepposition.testbeam.dut.result import PlaneResult
from hepposition.testbeam.dut.selection import IN_TIME, INSIDE, ISOLATED
from hepposition.testbeam.dut.summary import PlaneSummary
from hepposition.testbeam.quality.plausibility import check_resolution
from hepposition.testbeam.tracking.findings import LOW_EFFICIENCY, UNDETERMINED

# A telescope plane with a lower efficiency is more likely set up wrongly than that bad.
_LOW_EFFICIENCY = 0.5
# With fewer trials in mixed events, a chance of stray clusters of 5 % could go unseen.
_FEWEST_TRIALS = 50
# A smaller share of clusters beside the fitted peak is no cause of a poor fit, and is not named.
_TELLING_SHARE = 0.05
# What leaves no track at a step of the cut flow, and what to do about it.
_ADVICE = {
    IN_TIME: "Check that the time reference is aligned, that it covers the DUT, and that its "
    "clusters pass its own cuts.",
    INSIDE: "The sensor may be too small for the pointing resolution. Check cuts.edge_distance, "
    "cuts.mask_distance and the roi.",
    ISOLATED: "Each event has several tracks on one pixel, so no hit belongs to one of them. Take "
    "a run with a lower beam intensity.",
}


def check_planes(
    setup: Setup, planes: Sequence[PlaneResult], explained: Collection[int | None]
) -> Iterator[Finding]:
    """Report figures that are missing, except in the planes `explained`, and implausible ones."""
    missing = []
    for plane in planes:
        label = plane_label(setup, plane.plane)
        if plane.plane not in explained and plane.role != "passive":
            missing += _missing_widths(setup, plane)
        high = plane.efficiency_high
        if plane.role == "telescope" and high is not None and high < _LOW_EFFICIENCY:
            text = (
                f"Only {plane.efficiency:.0%} of the tracks through {label} have a cluster there. "
                "Check its synchronisation, pitch and orientation."
            )
            yield LOW_EFFICIENCY(text, plane=plane.plane, efficiency=plane.efficiency)
        for axis, name in enumerate(DIRECTIONS):
            if (value := getattr(plane, f"resolution_{name}")) is not None:
                size = getattr(plane, f"mean_size_{name}") or 1
                yield from check_resolution(setup, plane.plane, axis, value, size)
    if missing:
        text = (
            f"The data do not determine {', '.join(missing)}. More events, beam.momentum with the "
            "material, or the other planes' resolution_x and resolution_y may settle it."
        )
        yield UNDETERMINED(text, figures=len(missing))


def _missing_widths(setup: Setup, plane: PlaneResult) -> list[str]:
    label = plane_label(setup, plane.plane)
    measured = [name for name in DIRECTIONS if getattr(plane, f"residual_{name}") is not None]
    # A single pad measures no position, so nothing is missing.
    if not measured and max(setup.sensor_of(plane.plane).shape) > 1:
        return [f"any width in {label}, which has {plane.tracks} usable tracks"]
    return [
        f"resolution_{name} of {label}"
        for name in measured
        if getattr(plane, f"resolution_{name}") is None
    ]


def check_dut(summary: PlaneSummary) -> Iterator[Finding]:
    """Report what limits the efficiency and the most probable charge of a device under test."""
    plane = summary.acceptance.plane
    label = plane_label(summary.acceptance.setup, plane)
    if summary.tracks.has_efficiency(plane):
        yield from _check_efficiency(summary, label)
    if (fit := summary.landau_fit) is not None and not fit.describes_data:
        evidence = f"χ²/ndf is {fit.chi2:.0f}/{fit.ndf}"
        if fit.unexplained > _TELLING_SHARE:
            evidence += f", and {fit.unexplained:.0%} of the clusters lie beside the fitted peak"
        text = (
            f"A Landau ⊗ Gauss function does not describe the cluster charge in {label}: "
            f"{evidence}. So charge_mpv may be off. Look at the charge plot for a second peak, a "
            "threshold that cuts into the peak, or saturation."
        )
        yield kinds.POOR_CHARGE_FIT(text, plane=plane, chi2=fit.chi2, ndf=fit.ndf)


def _check_efficiency(summary: PlaneSummary, label: str) -> Iterator[Finding]:
    plane = summary.acceptance.plane
    counts = summary.sums.efficiency
    if cuts := summary.cuts_on_clusters:
        text = (
            f"The cut '{cuts[0]}' on tracks looks at the cluster in {label}, so it removes tracks "
            "by whether they are missed, and no efficiency is given. Put it into cuts.clusters, "
            "where a cluster that fails counts as a miss."
        )
        yield kinds.TRACK_CUT_ON_CLUSTER(text, plane=plane, cuts=cuts)
    elif not counts.tracks:
        steps = summary.sums.cut_flow
        step = next((step for step, passed in steps.items() if not passed), INSIDE)
        advice = _ADVICE.get(step, "Check that cut. Lengths in it are in µm.")
        text = f"No track counts for the efficiency of {label}: none passes '{step}'. {advice}"
        yield kinds.EFFICIENCY_UNDETERMINED(text, plane=plane, step=step)
    elif summary.is_swamped:
        text = (
            f"In {label}, {counts.chance:.0%} of the tracks find a cluster by chance, and "
            f"{counts.late_share:.0%} are in time by chance. That hides the misses, so no "
            "efficiency is given. Mask noisy pixels, or cut on the charge with cuts.clusters."
        )
        yield kinds.EFFICIENCY_UNDETERMINED(text, plane=plane, chance=counts.chance)
    elif summary.has_efficiency and counts.rejected and not counts.matched:
        conditions = " and ".join(f"'{cut.text}'" for cut in summary.acceptance.cuts.clusters)
        text = (
            f"None of the {counts.rejected} clusters on tracks in {label} passes {conditions}, so "
            "its efficiency is 0. Check the unit of the cut. If it is meant for another DUT, put "
            "it into that one's planes.N.cuts.clusters."
        )
        yield kinds.NO_CLUSTER_PASSES(text, plane=plane, clusters=counts.rejected)
    elif summary.has_efficiency and counts.trials < _FEWEST_TRIALS <= counts.tracks:
        text = (
            f"Almost every event has a track on the same pixel of {label}, so other events cannot "
            "show how often it fires without one. Its efficiency is not corrected for noise hits, "
            "and is too high if it has any. A wider beam would measure them."
        )
        yield kinds.CHANCE_UNKNOWN(text, plane=plane, trials=counts.trials)
