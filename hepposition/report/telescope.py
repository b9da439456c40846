"""The page of a telescope's analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hepposition.common.ragged import Hist
from hepposition.common.table import Table
from hepposition.plotting.axes import make_room, panels, plain, steps
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.report.layout import draw_layout
from hepposition.report.page import Page, Plot, Section
from hepposition.report.quality import flatness_sections
from hepposition.testbeam.alignment.result import alignment_table
from hepposition.testbeam.cutflow import cutflow_table
from hepposition.testbeam.dut.result import (
    Analysis,
    PlaneResult,
    dut_tables,
    figure,
    name_of,
    telescope_tables,
)

# A bin of a map is left blank with fewer tracks.
_FEWEST = 3
# The efficiency map's bins are merged until the filled ones have about this many tracks.
_TRACKS_PER_BIN = 60
_COLUMNS = 4


def draw_curves(shown: Sequence[tuple[str, Mapping[str, Hist], bool]], drawn: Figure) -> None:
    """Draw a panel for each title, with its histograms by their labels, on a log scale or not."""
    for ax, (title, histograms, log) in zip(
        panels(drawn, len(shown), _COLUMNS), shown, strict=True
    ):
        axes = [histogram.axes[0] for histogram in histograms.values()]
        width = max(float(axis.widths[0]) for axis in axes)
        # All curves of a panel count per bin of one width, so that their heights can be compared.
        scaled = [each * (width / each.axes[0].widths[0]) for each in histograms.values()]
        for label, histogram in zip(histograms, scaled, strict=True):
            steps(ax, histogram, label=plain(label))
        ax.set_xlim(min(axis.edges[0] for axis in axes), max(axis.edges[-1] for axis in axes))
        highest = max(histogram.values().max() for histogram in scaled)
        make_room(ax, highest, log=log, lines=len(histograms) * (1 + (len(shown) > 2)))
        ax.set_ylabel(f"tracks / {width:.2g}{' µm' * str(axes[0].label).endswith('[µm]')}")
        ax.set_title(plain(title, 40))
        if any(histograms):
            ax.legend(loc="upper left")


def _draw_map(ax: Axes, means: Hist, tracks: Hist, label: str, factor: float) -> None:
    """Draw a map of means, or their profile if one axis has a single bin."""
    values, enough = factor * means.values(), tracks.values() >= _FEWEST
    if 1 in means.shape:
        axis, filled = means.axes[int(np.argmax(means.shape))], enough.ravel()
        errors = factor * np.sqrt(np.asarray(means.variances()).ravel())
        ax.errorbar(axis.centers[filled], values.ravel()[filled], errors[filled], fmt="o", ms=3)
        ax.set(xlabel=axis.label, ylabel=label, xlim=axis.edges[[0, -1]])
        return
    x, y = means.axes
    mesh = ax.pcolormesh(x.edges, y.edges, np.ma.array(values, mask=~enough).T, rasterized=True)
    ax.set(xlabel=x.label, ylabel=y.label)
    ax.figure.colorbar(mesh, ax=ax, label=label, pad=0.02).formatter.set_useOffset(False)  # type: ignore[attr-defined]


def draw_maps(maps: Sequence[tuple[Hist, Hist, str, float]], drawn: Figure) -> None:
    """Draw each map of means, with the tracks in its bins, its label and a factor."""
    for ax, each in zip(panels(drawn, len(maps), 3), maps, strict=True):
        _draw_map(ax, *each)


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


def _own(result: Analysis, plane: PlaneResult) -> dict[str, Hist]:
    prefix = f"plane_{plane.plane}/"
    return {
        key.removeprefix(prefix): each
        for key, each in result.histograms.items()
        if key.startswith(prefix)
    }


def _dut_plots(result: Analysis, plane: PlaneResult) -> list[Plot]:
    own, name, plots = _own(result, plane), name_of(plane), []
    title = f"{plain(name, 30)} (plane {plane.plane})" if plane.name else name
    for d in (d for d in DIRECTIONS if f"residual_{d}" in own):
        rivals = {key: each.planes[plane.plane] for key, each in result.estimators.items()}
        sources = {key: _own(each, plane) for key, each in result.estimators.items()}
        core, tails = (
            {
                f"{key}: {figure(each, f'residual_{d}', 'µm')}": sources.get(key, own)[
                    f"residual_{d}{ending}"
                ]
                for key, each in (rivals or {result.estimator: plane}).items()
                if getattr(each, f"residual_{d}") is not None
            }
            for ending in ("", "_tails")
        )
        sizes = {
            f"size {row['size']}{'+' * row['or_more']}: {figure(row, 'residual', 'µm')}": own[
                f"residual_{d}_size_{row['size']}"
            ]
            for row in getattr(plane, f"sizes_{d}")
        }
        shown = [
            ("", core, False),
            ("tails", tails, True),
            *[("by cluster size", sizes, False)] * bool(sizes),
        ]
        caption = (
            f"The track's prediction minus the cluster's position along {d}, with its reduced rms. "
            f"It includes the pointing resolution of {figure(plane, f'pointing_{d}', 'µm')}."
        )
        plots.append(
            Plot(f"{title}: residuals along {d}", caption, partial(draw_curves, shown), 4.0)
        )
    maps = []
    if plane.efficiency is not None:
        whole = (*_merged(own["efficiency"], own["efficiency_tracks"]), "efficiency [%]", 100.0)
        caption = (
            "The share of tracks with a cluster, over the sensor, without the correction for "
            "chance matches. Blank bins have too few tracks, or lie at the edge, outside the roi "
            "or at a mask."
        )
        plots.append(Plot(f"{title}: efficiency map", caption, partial(draw_maps, [whole]), 4.4))
        maps.append(
            (own["in_pixel_efficiency"], own["in_pixel_efficiency_tracks"], "efficiency [%]", 100.0)
        )
    labels = {"size": "mean cluster size", "charge": "mean cluster charge"}
    labels |= {f"residual_{d}_rms": f"rms of the residual along {d} [µm]" for d in DIRECTIONS}
    maps += [
        (own[f"in_pixel_{key}"], own["in_pixel_size_tracks"], label, 1.0)
        for key, label in labels.items()
        if f"in_pixel_{key}" in own
    ]
    caption = (
        "Means against the track's position within the pixel, blurred by the pointing resolution."
    )
    return [
        *plots,
        Plot(
            f"{title}: in-pixel maps",
            caption,
            partial(draw_maps, maps),
            0.4 + 3.1 * -(-len(maps) // 3),
        ),
    ]


def _plane_plots(result: Analysis) -> list[Plot]:
    plots = []
    captions = {
        "residual": "The track is fitted without the plane. The legend has the reduced rms.",
        "pull": "The residual over its expected width. With right weights its reduced rms is 1.",
    }
    for kind, caption in captions.items():
        shown = []
        for plane in result.planes:
            own, unit = _own(result, plane), "µm" * (kind == "residual")
            curves = {
                f"{d}: {figure(plane, f'{kind}_{d}', unit)}": own[f"{kind}_{d}"].copy()
                for d in DIRECTIONS
                if f"{kind}_{d}" in own
            }
            for each in curves.values():
                each.axes[0].label = f"{kind} [µm]" if unit else kind
            shown += [(name_of(plane), curves, kind == "pull")] if curves else []
        if shown:
            height = 0.4 + 2.7 * -(-len(shown) // _COLUMNS)
            plots.append(
                Plot(
                    f"{kind.capitalize()}s of each plane",
                    caption,
                    partial(draw_curves, shown),
                    height,
                )
            )
    return plots


def analysis_page(result: Analysis, inputs: Sequence[str]) -> Page:
    """Return the page: each device under test first, and then the telescope behind its figures."""
    duts = [plane for plane in result.planes if plane.role == "dut" and plane.tracks]
    note = "Each figure has its statistical and its systematic uncertainty, added in quadrature."
    sections = [
        Section(
            f"Device under test: {name_of(plane)}",
            note,
            [t for t in dut_tables(result, plane)[::-1] if t.rows],
            _dut_plots(result, plane),
        )
        for plane in duts
    ]
    layout = Plot(
        "Layout", "The sensors as they are aligned.", partial(draw_layout, result.setup), 4.4
    )
    tracks = []
    if (chi2 := result.histograms.get("chi2")) is not None and chi2.values().any():
        draw = partial(draw_curves, [("", {"": chi2}, False), ("tails", {"": chi2}, True)])
        tracks.append(
            Plot(
                "Track χ²",
                "With the measured resolutions and scattering, before outliers lose weight.",
                draw,
                3.4,
            )
        )
    fixed = Table("What tracks cannot tell", (), [(line,) for line in result.constraints])
    alignment = [
        table for table in (alignment_table(result.setup, result.alignment), fixed) if table.rows
    ]
    sections += [
        *flatness_sections(result.findings),
        Section(
            "Planes",
            "" if duts else note,
            telescope_tables(result)[::-1],
            [layout, *tracks, *_plane_plots(result)],
        ),
        *[Section("Alignment", "A value without an uncertainty is not fitted.", alignment)]
        * bool(alignment),
        Section("Cut flow", tables=[cutflow_table(result.cutflow)]),
    ]
    others = {
        f"{name}/{key}": histogram
        for name, each in result.estimators.items()
        if name != result.estimator
        for key, histogram in each.histograms.items()
    }
    return Page(
        title="Analysis",
        origin="simulated" if result.simulated else "data",
        inputs=inputs,
        warnings=result.warnings,
        sections=sections,
        setup=result.setup,
        setup_text="As it was used, with the fitted alignment and masks.",
        histograms={**result.histograms, **others},
    )
