"""From the sums of the whole input and the fits to its sample to each plane's figures."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import hist
import numpy as np

from hepposition.common.ragged import Array, Flat, Hist
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.binning import rebinned, residual_axes
from hepposition.testbeam.cutflow import Row, cut_rows
from hepposition.testbeam.dut.efficiency import Efficiency
from hepposition.testbeam.dut.findings import POINTING_INCLUDED
from hepposition.testbeam.dut.intercepts import Acceptance, Intercepts
from hepposition.testbeam.dut.result import PlaneResult
from hepposition.testbeam.dut.sums import LARGEST_SIZE, PlaneSums
from hepposition.testbeam.dut.tracks import TracksWithIntercepts
from hepposition.testbeam.quality.plausibility import check_resolution
from hepposition.testbeam.tracking import findings as kinds
from hepposition.testbeam.tracking.ensemble import Estimate
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS
from hepposition.testbeam.widths import reduced_rms

# A telescope plane with a lower efficiency is more likely set up wrongly than that bad.
_LOW_EFFICIENCY = 0.5


def plane_result(
    sums: PlaneSums,
    acceptance: Acceptance,
    intercepts: Intercepts,
    clusters: Flat,
    deconvolution: TracksWithIntercepts,
) -> PlaneResult:
    """Return a plane's figures. `intercepts` and `clusters` are those of the sample."""
    index, counts = intercepts.plane, sums.counts
    plane = acceptance.setup.planes[index]
    has_efficiency = deconvolution.has_efficiency(index) and plane.role != "passive"
    figures = _efficiency(sums) if has_efficiency else {}
    tracks = acceptance.selected(intercepts, clusters, acceptance.inside(intercepts))
    among = counts["selected"]
    for axis, name in enumerate(DIRECTIONS):
        if counts["regular"] >= MIN_TRACKS and np.isfinite(acceptance.pointing[axis]):
            stated = math.sqrt(counts[f"pointing_{name}"] / counts["regular"])
            figures |= with_uncertainties(
                f"pointing_{name}", deconvolution.pointing(index, axis, stated)
            )
        if f"residual_{name}" not in sums.histograms or among < MIN_TRACKS:
            continue
        residuals, quoted = (
            sums.histograms[f"residual_{name}"],
            deconvolution.resolution(index, axis, tracks),
        )
        figures |= _widths(f"residual_{name}", residuals) | with_uncertainties(
            f"resolution_{name}", quoted.estimate
        )
        pull = _reduced_pull(sums.histograms[f"pull_{name}"])
        figures |= {
            f"pull_{name}": pull,
            f"pull_{name}_error": pull and pull / math.sqrt(2 * among),
        }
        figures |= {
            f"resolution_{name}_method": quoted.method,
            f"mean_size_{name}": counts[f"size_{name}"] / among,
        }
        if plane.role == "dut":
            sizes = np.minimum(clusters[f"size_{name}"][intercepts.cluster[tracks]], LARGEST_SIZE)

            def of_size(size: int, axis: int = axis, sizes: Array = sizes) -> Estimate | None:
                return deconvolution.resolution(index, axis, tracks[sizes == size]).estimate

            figures[f"sizes_{name}"] = tuple(_by_size(sums, name, of_size))
    return PlaneResult(
        plane=index, name=plane.name, role=plane.role, tracks=int(counts["selected"]), **figures
    )


def with_uncertainties(name: str, estimate: Estimate | None) -> dict[str, Any]:
    """Return a figure with its `…_error` and `…_systematic`, by the names that results use."""
    return dict(
        zip((name, f"{name}_error", f"{name}_systematic"), estimate or [None] * 3, strict=True)
    )


def _widths(name: str, residuals: Hist) -> dict[str, Any]:
    reduced, plain = reduced_rms(residuals), reduced_rms(residuals, cut=math.inf)
    values = reduced.value, reduced.error, plain.value, plain.error
    return dict(
        zip((name, f"{name}_error", f"{name}_plain", f"{name}_plain_error"), values, strict=True)
    )


def _reduced_pull(pulls: Hist) -> float | None:
    if pulls.values().sum() < MIN_TRACKS:
        return None
    centres = pulls.axes[0].centers
    groups: Hist = hist.Hist(pulls.axes[0], storage=hist.storage.Mean())
    filled = pulls.values() > 0
    return reduced_rms(
        groups.fill(centres[filled], sample=centres[filled], weight=pulls.values()[filled])
    ).value


def _by_size(
    sums: PlaneSums, name: str, resolution: Callable[[int], Estimate | None]
) -> Iterator[dict[str, Any]]:
    for size in range(1, LARGEST_SIZE + 1):
        residuals = sums.histograms[f"residual_{name}_size_{size}"]
        if (count := int(residuals.counts(flow=True).sum())) >= MIN_TRACKS:
            row: dict[str, Any] = {"size": size, "or_more": size == LARGEST_SIZE, "tracks": count}
            row["share"] = count / sums.counts["selected"]
            yield (
                row
                | _widths("residual", residuals)
                | with_uncertainties("resolution", resolution(size))
            )


def _efficiency(sums: PlaneSums) -> dict[str, Any]:
    """Return the efficiency with its interval. A stray cluster hides a share of the misses."""
    total, passed = int(sums.counts["counted"]), int(sums.counts["efficient"])
    if not total:
        return {}
    found = Efficiency(total, passed, sums.counts.get("chance", 0))
    value, (low, high) = found.value, found.interval
    return {
        "efficiency": value,
        "efficiency_error": max(high - value, value - low),
        "efficiency_low": low,
        "efficiency_high": high,
        "efficiency_tracks": total,
        "chance_matches": found.chance if "chance" in sums.counts else None,
    }


def dut_rows(setup: Setup, plane: int, sums: PlaneSums) -> list[Row]:
    """Return the cut flow of the tracks at a device under test."""
    name = setup.planes[plane].name or f"plane {plane}"
    steps = {
        "crossings": "tracks",
        "inside": "inside its sensor and roi, away from masks",
        "matched": "with a cluster",
        "selected": "cluster away from the edge, charge quantile",
    }
    return cut_rows(
        "tracks", {f"{name}: {step}": int(sums.counts[key]) for key, step in steps.items()}
    )


def plane_histograms(setup: Setup, plane: int, sums: PlaneSums) -> dict[str, Hist]:
    """Return a plane's histograms as users get them: in even bins, and maps as means.

    A map's values are the means, and its variances their squared uncertainties. `…_tracks` has the
    tracks in its bins, and a residual's `…_rms` the width.
    """
    found: dict[str, Hist] = {}
    for axis, name in enumerate(DIRECTIONS):
        residuals = sums.histograms.get(f"residual_{name}")
        if residuals is None or residuals.counts(flow=True).sum() < MIN_TRACKS:
            continue
        core, tails = residual_axes(
            [residuals], setup.sensor_of(plane).pitch[axis], f"residual along {name} [µm]"
        )
        found[f"residual_{name}_tails"], found[f"pull_{name}"] = (
            rebinned(residuals, tails),
            sums.histograms[f"pull_{name}"],
        )
        for key, each in sums.histograms.items():
            if key.startswith(f"residual_{name}") and each.counts(flow=True).any():
                found[key] = rebinned(each, core)
    for key, means in sums.histograms.items():
        if means.ndim == 2:
            counts, values = means.counts(), means.values()
            view: Array = np.asarray(means.view())
            spread = view["_sum_of_deltas_squared"] / counts.clip(1)
            found[key] = _weighted(means, values, spread / counts.clip(1))
            if "residual" in key:
                squares = spread + values**2
                found[f"{key}_rms"] = _weighted(
                    means, np.sqrt(squares), squares / (2 * counts.clip(1))
                )
            if key.endswith(("efficiency", "size")):
                found[f"{key}_tracks"] = hist.Hist(*means.axes, data=counts)
    return {f"plane_{plane}/{key}": each for key, each in found.items()}


def _weighted(like: Hist, values: Array, variances: Array) -> Hist:
    histogram: Hist = hist.Hist(*like.axes, storage=hist.storage.Weight())
    histogram[...] = np.stack([values, variances], axis=-1)
    return histogram


def check_planes(
    setup: Setup,
    planes: Sequence[PlaneResult],
    crossed: Collection[int],
    others: Sequence[Finding],
) -> Iterator[Finding]:
    """Report figures that are missing, and those that no sound plane has.

    Tracks have `crossed` only these planes. What the findings `others` explain is left out.
    """
    explained = {f.plane for f in others if f.code == POINTING_INCLUDED.code}
    open_planes = [
        plane for plane in planes if plane.plane in crossed and plane.plane not in explained
    ]
    missing = [
        f"resolution_{name} of {plane_label(setup, plane.plane)}"
        for plane in open_planes
        for name in DIRECTIONS
        if getattr(plane, f"residual_{name}") is not None
        and getattr(plane, f"resolution_{name}") is None
    ]
    missing += [
        f"any width in {plane_label(setup, plane.plane)}, which has {plane.tracks} usable tracks"
        for plane in open_planes
        if plane.role != "passive" and plane.residual_x is None and plane.residual_y is None
    ]
    if missing:
        text = (
            f"The data do not determine {', '.join(missing)}. More events, beam.momentum with the "
            "material, or the other planes' resolution_x and resolution_y may settle it."
        )
        yield kinds.UNDETERMINED(text, figures=len(missing))
    for plane in planes:
        label = plane_label(setup, plane.plane)
        if (
            plane.role == "telescope"
            and plane.efficiency_high is not None
            and plane.efficiency_high < _LOW_EFFICIENCY
        ):
            text = (
                f"Only {plane.efficiency:.0%} of the tracks through {label} have a cluster there. "
                "Check its synchronisation, pitch and orientation."
            )
            yield kinds.LOW_EFFICIENCY(text, plane=plane.plane, efficiency=plane.efficiency)
        for axis, name in enumerate(DIRECTIONS):
            value, size = getattr(plane, f"resolution_{name}"), getattr(plane, f"mean_size_{name}")
            if value is not None:
                yield from check_resolution(setup, plane.plane, axis, value, size or 1)
