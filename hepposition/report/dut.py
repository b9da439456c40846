"""The figures and plots of a device under test."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hepposition.chain.findings import CHARGE_CALIBRATION_SKIPPED
from hepposition.common.ragged import Hist
from hepposition.plotting.conditions import conditions
from hepposition.plotting.efficiency import draw_across_edge, draw_against_threshold
from hepposition.plotting.histograms import draw_counts, draw_residuals, draw_with_fit
from hepposition.plotting.maps import EFFICIENCY, draw_mean_map
from hepposition.plotting.points import WHOLE
from hepposition.plotting.text import shortened
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.report.clusters import (
    Subject,
    beyond,
    cluster_plots,
    in_pixel_plots,
    with_unit,
    within,
)
from hepposition.report.page import Headline, PageSection
from hepposition.report.plot import Plot
from hepposition.studies.charge_unit import ELECTRONS, HITS_UNIT, charge_unit
from hepposition.testbeam.dut.maps import CHARGE_CAP
from hepposition.testbeam.dut.result import (
    Analysis,
    PlaneResult,
    dut_tables,
    efficiency_figure,
    fake_hit_figure,
    figure,
    name_of,
)

# The efficiency map's bins are merged until the filled ones have about this many tracks.
_TRACKS_PER_BIN = 60
# With fewer tracks near the sensor's edge, its plot would show nothing.
_FEWEST_AT_EDGE = 100
# A caption names the share of wrong matches from this one on.
_TELLING_WRONG = 0.001
_IN_PIXEL = {
    "efficiency": ("efficiency", EFFICIENCY),
    "size": ("cluster size", "mean cluster size"),
    "charge": ("cluster charge", f"mean charge, capped at {CHARGE_CAP:g} × median"),
    "residual_x_rms": ("residual along x", "rms of the residual [µm]"),
    "residual_y_rms": ("residual along y", "rms of the residual [µm]"),
}


def histograms_of(result: Analysis, plane: PlaneResult) -> dict[str, Hist]:
    """Return one plane's histograms by their short names."""
    return within(result.histograms, f"plane_{plane.plane}/")


def pitch_of(result: Analysis, plane: PlaneResult, direction: str) -> float:
    """Return a plane's pitch in µm."""
    return result.setup.sensor_of(plane.plane).pitch[DIRECTIONS.index(direction)]


def _measured(result: Analysis, plane: PlaneResult) -> list[str]:
    """Return the directions in which a plane has residuals, that of the finer pitch first."""
    found = [name for name in DIRECTIONS if getattr(plane, f"residual_{name}") is not None]
    return sorted(found, key=partial(pitch_of, result, plane))


def plane_headlines(result: Analysis, plane: PlaneResult) -> Iterator[Headline]:
    """Give a plane's resolutions, or the residuals that bound them, and its efficiency."""
    for name in _measured(result, plane):
        kind = "residual" if getattr(plane, f"resolution_{name}") is None else "resolution"
        label = f"{kind.capitalize()} of {name_of(plane)} along {name}, {result.estimator}"
        notes = [f"Pitch/√12 is {pitch_of(result, plane, name) / math.sqrt(12):.3g} µm."]
        if kind == "residual":
            notes.append("The tracks' pointing is not removed, so this is an upper limit.")
        elif result.estimator != "cog" and (cog := result.estimators.get("cog")):
            width = figure(cog.planes[plane.plane], f"resolution_{name}", "µm")
            notes.append(f"The centre of gravity gives {width}.")
        parts = (vars(plane).get(f"{kind}_{name}{end}", 0) for end in ("_error", "_systematic"))
        yield Headline.of(label, getattr(plane, f"{kind}_{name}"), next(parts), next(parts), *notes)
    if plane.efficiency is not None:
        note = f"The 68 % interval, from {plane.efficiency_tracks} tracks."
        yield Headline(f"Efficiency of {name_of(plane)}", f"{efficiency_figure(plane)} %", [note])
    if plane.charge_mpv is not None:
        note = f"A Landau ⊗ Gauss fit, in {_unit(result, plane)}."
        yield Headline(
            f"Most probable charge in {name_of(plane)}", figure(plane, "charge_mpv"), [note]
        )
    if plane.fake_hit_rate_limit is not None:
        note = "Per unmasked pixel and event."
        yield Headline(f"Fake-hit rate of {name_of(plane)}", fake_hit_figure(plane), [note])


def _unit(result: Analysis, plane: PlaneResult) -> str:
    """Return the unit of a plane's charges."""
    is_skipped = any(each.code == CHARGE_CALIBRATION_SKIPPED.code for each in result.findings)
    if result.setup.planes[plane.plane].charge_calibration and not is_skipped:
        return ELECTRONS
    return charge_unit(result.setup, plane.plane) if result.simulated else HITS_UNIT


def _merged(means: Any, tracks: Any) -> tuple[Hist, Hist]:
    """Return an efficiency map cut to the beam, in bins that have enough tracks."""
    counts = tracks.values()
    wide = sum(size > 1 for size in counts.shape) or 1
    group = int(np.ceil((_TRACKS_PER_BIN / np.median(counts[counts > 0])) ** (1 / wide)))
    cuts = []
    for axis in range(2):
        first, last = np.flatnonzero(counts.any(axis=1 - axis))[[0, -1]].tolist()
        step = max(min(group, (last + 1 - first) // 4), 1)
        cuts.append(slice(first, last + 1 - (last + 1 - first) % step, step * 1j))
    passed = tracks.copy()
    passed[...] = counts * means.values()
    total, merged = tracks[tuple(cuts)], means[tuple(cuts)].copy()
    share = passed[tuple(cuts)].values() / total.values().clip(1)
    merged[...] = np.stack([share, share * (1 - share) / total.values().clip(1)], axis=-1)
    return merged, total


def _widths(item: Any, ending: str = "") -> str:
    """Return the reduced rms of a residual, and the resolution that follows from it."""
    resolution = figure(item, f"resolution{ending}", "µm").replace("–", "unknown")
    return f"{figure(item, f'residual{ending}', 'µm')} → {resolution}"


def _direction_plots(
    subject: Subject, result: Analysis, plane: PlaneResult, name: str, fit_core: bool
) -> tuple[list[Plot], list[Plot]]:
    """Return the main plots along one direction, and the further ones."""
    rivals = {
        key: (each.planes[plane.plane], histograms_of(each, plane))
        for key, each in (result.estimators or {result.estimator: result}).items()
        if f"residual_{name}" in histograms_of(each, plane)
    }
    core, tails = (
        {
            f"{key}: {_widths(rival, f'_{name}')}": own[f"residual_{name}{ending}"]
            for key, (rival, own) in rivals.items()
        }
        for ending in ("", "_tails")
    )
    sizes = {
        f"size {row['size']}{'+' * row['or_more']}: {_widths(row)}": rivals[result.estimator][1][
            f"residual_{name}_size_{row['size']}"
        ]
        for row in getattr(plane, f"sizes_{name}")
    }

    def plot(key: str, title: str, caption: str, curves: Mapping[str, Hist], **how: Any) -> Plot:
        legend = f"reduced rms → resolution without pointing ({WHOLE})"
        pitch = pitch_of(result, plane, name)
        draw = partial(
            draw_residuals, curves=curves, counted="tracks", title=legend, pitch=pitch, **how
        )
        return subject.plot(key.format(name), title.format(name), caption, draw)

    caption = f"The track's prediction minus the cluster's position along {name}."
    if (plane.wrong_matches or 0) > _TELLING_WRONG:
        caption += (
            f" The curves include {plane.wrong_matches:.1%} wrong matches, the widths do not."
        )
    if getattr(plane, f"pointing_{name}") is not None:
        caption += (
            f" It includes a pointing resolution of {figure(plane, f'pointing_{name}', 'µm')}."
        )
    positions = {key: within(own, f"in_pixel_{name}_") for key, (_, own) in rivals.items()}
    main = [
        plot("residuals-{}", "residuals along {}", caption, core, fit_core=fit_core),
        *in_pixel_plots(subject, f"in-pixel-{name}", name, positions),
    ]
    caption = "The residuals on a logarithmic scale." + beyond("Tracks", *tails.values())
    further = [plot("residual-tails-{}", "tails along {}", caption, tails, log=True)]
    if len(sizes) > 1:
        caption = f"By the cluster's size along {name}, with the estimator {result.estimator}."
        title = f"residuals along {{}} by size, {result.estimator}"
        further.append(plot("residuals-by-size-{}", title, caption, sizes))
    return main, further


def _maps(subject: Subject, plane: PlaneResult, own: Mapping[str, Hist]) -> Iterator[Plot]:
    with_efficiency = subject
    if plane.efficiency is not None:
        overall = f"overall efficiency {efficiency_figure(plane)} %"
        with_efficiency = replace(subject, conditions=(*subject.conditions, overall))
        means, tracks = _merged(own["efficiency"], own["efficiency_tracks"])
        yield with_efficiency.plot(
            "efficiency-map",
            "efficiency",
            "The share of tracks with a cluster, without the correction for chance matches. Blank "
            "bins have too few tracks, or lie at the edge, outside the roi or at a mask.",
            partial(draw_mean_map, means=means, tracks=tracks, label=EFFICIENCY),
        )
    for key, (title, label) in _IN_PIXEL.items():
        if f"in_pixel_{key}" in own and (label != EFFICIENCY or plane.efficiency is not None):
            tracks = own[f"in_pixel_{key if label == EFFICIENCY else 'size'}_tracks"]
            yield (with_efficiency if label == EFFICIENCY else subject).plot(
                f"in-pixel-{key.removesuffix('_rms').replace('_', '-')}-map",
                f"{title} within the pixel",
                "Against the track's in-pixel position, blurred by the pointing resolution.",
                partial(draw_mean_map, means=own[f"in_pixel_{key}"], tracks=tracks, label=label),
            )


def _edge_plots(subject: Subject, plane: PlaneResult, own: Mapping[str, Hist]) -> Iterator[Plot]:
    """Yield the efficiency across each pair of the sensor's edges that the beam reaches."""
    for name in DIRECTIONS if plane.efficiency is not None else ():
        tracks = own.get(f"edge_efficiency_{name}_tracks")
        if tracks is not None and tracks.values().sum() >= _FEWEST_AT_EDGE:
            yield subject.plot(
                f"edge-efficiency-{name}",
                f"efficiency across the edge along {name}",
                "Both edges together, blurred by the pointing resolution. Positive distances are "
                "outside the sensor. The bars are 68 % intervals. Chance matches are not removed.",
                partial(draw_across_edge, efficiency=own[f"edge_efficiency_{name}"], tracks=tracks),
            )


def _cluster_plots(
    subject: Subject, plane: PlaneResult, own: Mapping[str, Hist], unit: str
) -> Iterator[Plot]:
    """Yield the clusters' size, their charge with its fit, and what the seed's charge gives."""
    which = "The clusters on selected tracks"
    spectra = within(own, "cluster_")
    if (curve := spectra.get("charge_fit")) is not None:
        charge = spectra.pop("charge")
    yield from cluster_plots(subject, spectra, which, unit)
    if curve is not None:
        label = rf"Landau $\otimes$ Gauss fit: MPV = {figure(plane, 'charge_mpv')}"
        caption = f"{which}. The fit is drawn over its range, and wrong matches are not in it."
        draw = partial(
            draw_with_fit,
            counts=with_unit(charge, unit),
            counted="clusters",
            curve=curve,
            label=label,
        )
        caption += beyond("Clusters", charge)
        yield subject.plot("cluster-charge", "cluster charge", caption, draw)
    seeds = own.get("seed_charge")
    if seeds is not None and np.count_nonzero(seeds.values(flow=True)) > 1:
        yield subject.plot(
            "seed-charge",
            "seed charge",
            f"{which}: the largest charge in one pixel." + beyond("Clusters", seeds),
            partial(draw_counts, curves={"": with_unit(seeds, unit)}, counted="clusters"),
        )
    if (scan := own.get("threshold_efficiency")) is not None:
        yield subject.plot(
            "threshold-efficiency",
            "efficiency against an offline threshold",
            "The efficiency if a cluster's seed must be above this charge, corrected for chance "
            "matches. The band is its uncertainty. Below the chip's own threshold it cannot rise.",
            partial(draw_against_threshold, efficiency=scan, label=f"seed threshold [{unit}]"),
        )


def dut_sections(result: Analysis, plane: PlaneResult, *, fit_core: bool) -> list[PageSection]:
    """Return a device under test's main section, and that of its details."""
    terms = conditions(result.setup, plane.plane, result.simulated)
    subject = Subject(terms, f"plane-{plane.plane}-", shortened(name_of(plane), 16))
    own = histograms_of(result, plane)
    along = [
        _direction_plots(subject, result, plane, d, fit_core) for d in _measured(result, plane)
    ]
    details = [plot for _, further in along for plot in further]
    details += _maps(subject, plane, own)
    details += _edge_plots(subject, plane, own)
    details += _cluster_plots(subject, plane, own, _unit(result, plane))
    return [
        PageSection(
            f"Device under test: {name_of(plane)}",
            "Each figure has its statistical and its systematic uncertainty, added in quadrature.",
            [table for table in dut_tables(result, plane)[-2::-1] if table.rows],
            [plot for main, _ in along for plot in main],
        ),
        PageSection(
            f"Details of {name_of(plane)}",
            "The clusters' in-pixel positions are from a sample of bounded size. All else is from "
            "the whole input.",
            plots=details,
        ),
    ]
