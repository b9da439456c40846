"""The page of a telescope's analysis."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from hepposition.common.table import Table
from hepposition.detector.setup import sensitive
from hepposition.plotting.conditions import conditions, shared
from hepposition.plotting.histograms import draw_counts, draw_residuals
from hepposition.plotting.points import draw_resolutions
from hepposition.plotting.text import plain
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.report.clusters import Subject
from hepposition.report.dut import dut_sections, histograms_of, pitch_of, plane_headlines
from hepposition.report.layout import layout_plots
from hepposition.report.page import Headline, Page, PageSection
from hepposition.report.plot import Plot
from hepposition.report.quality import flatness_sections
from hepposition.testbeam.alignment.result import alignment_table
from hepposition.testbeam.cutflow import cutflow_table
from hepposition.testbeam.dut.result import (
    Analysis,
    PlaneResult,
    figure,
    is_measured_dut,
    name_of,
    telescope_tables,
)

# More planes in one plot could not be told apart.
_PLANES_PER_PLOT = 7
# So many bins of the pulls are merged, or the tails of several planes would be a thicket.
_PULL_BINS = 4
_CAPTIONS = {
    "residual": "The track is fitted without the plane, and points worse in the outer ones.",
    "pull": "The residual over its expected width. With right weights its reduced rms is 1.",
}


def _subject(result: Analysis, planes: Sequence[int]) -> Subject:
    return Subject(shared(*(conditions(result.setup, p, result.simulated) for p in planes)))


def _groups(planes: Sequence[PlaneResult]) -> Iterator[tuple[str, Sequence[PlaneResult]]]:
    """Give the planes of each plot, with the ending of its name."""
    for at, first in enumerate(range(0, len(planes), _PLANES_PER_PLOT)):
        yield f"-{at + 1}" * bool(at), planes[first : first + _PLANES_PER_PLOT]


def _short_names(planes: Sequence[PlaneResult]) -> list[str]:
    """Return the planes' names, or their indices if short names would not tell them apart."""
    names = [plain(name_of(plane), 10).lstrip("_") for plane in planes]
    return names if len(set(names) - {""}) == len(names) else [f"plane {p.plane}" for p in planes]


def _resolution_plots(result: Analysis, planes: Sequence[PlaneResult]) -> Iterator[Plot]:
    """Give the resolutions of the telescope's planes along each direction."""
    for name in DIRECTIONS:
        key = f"resolution_{name}"
        for ending, group in _groups([p for p in planes if getattr(p, key) is not None]):
            points = [
                (own[key], math.hypot(own[f"{key}_error"] or 0, own[f"{key}_systematic"] or 0))
                for own in map(vars, group)
            ]
            yield _subject(result, [plane.plane for plane in group]).plot(
                f"resolutions-{name}{ending}",
                f"telescope: resolutions along {name}",
                "Each plane alone. The table says which are measured, and which taken as equal.",
                partial(
                    draw_resolutions,
                    names=_short_names(group),
                    series={result.estimator: points},
                    pitches=[pitch_of(result, plane, name) for plane in group],
                ),
            )


def _overlays(
    result: Analysis, planes: Sequence[PlaneResult], kind: str, fit_core: bool = False
) -> Iterator[Plot]:
    """Give the planes' residuals or pulls along each direction."""
    for name in DIRECTIONS:
        key, unit = f"{kind}_{name}", "µm" * (kind == "residual")
        for ending, group in _groups([p for p in planes if key in histograms_of(result, p)]):
            labels = _short_names(group)
            curves = {
                f"{label}: {figure(plane, key, unit)}": histograms_of(result, plane)[key]
                for label, plane in zip(labels, group, strict=True)
            }
            pitches = {pitch_of(result, plane, name) for plane in group}
            shown: dict[str, Any] = {"counted": "tracks", "title": "reduced rms (stat.)"}
            if unit:
                pitch = pitches.pop() if len(pitches) == 1 else None
                draw = partial(
                    draw_residuals, curves=curves, pitch=pitch, fit_core=fit_core, **shown
                )
            else:
                merged: dict[str, Any] = {k: h[:: _PULL_BINS * 1j] for k, h in curves.items()}
                draw = partial(draw_counts, curves=merged, log=True, **shown)
            yield _subject(result, [plane.plane for plane in group]).plot(
                f"{kind}s-{name}{ending}",
                f"{kind}s of each plane along {name}",
                _CAPTIONS[kind],
                draw,
            )


def _track_plots(result: Analysis, fit_core: bool) -> list[Plot]:
    planes = [result.planes[index] for index in sensitive(result.setup)]
    telescope = [plane for plane in planes if plane.role == "telescope"]
    subject = _subject(result, [plane.plane for plane in planes])
    plots = [
        *_resolution_plots(result, telescope),
        *_overlays(result, telescope, "residual", fit_core),
        *_overlays(result, planes, "pull"),
        *layout_plots(subject, result.setup),
    ]
    if (chi2 := result.histograms.get("chi2")) is not None and chi2.values().any():
        caption = "With the measured resolutions and scattering, before outliers lose weight."
        draw = partial(draw_counts, curves={"": chi2}, counted="tracks", log=True)
        plots.append(subject.plot("track-chi2", "quality of the track fit", caption, draw))
    return plots


def _headlines(result: Analysis, duts: Sequence[PlaneResult]) -> list[Headline]:
    """Return the figures of each DUT, or else those of the plane where the tracks point best."""
    measured = [plane for plane in result.planes if plane.tracks]
    best = sorted(measured, key=lambda plane: plane.pointing_x or plane.pointing_y or math.inf)
    found = [each for plane in duts or best[:1] for each in plane_headlines(result, plane)]
    return found or [Headline("Tracks", str(result.tracks), ["No plane has a measured width."])]


def analysis_page(result: Analysis, *, fit_core: bool = False) -> Page:
    """Return the page: each device under test first, and then the telescope behind its figures."""
    duts = [plane for plane in result.planes if is_measured_dut(plane)]
    of_duts = [dut_sections(result, plane, fit_core=fit_core) for plane in duts]
    fixed = Table("What tracks cannot tell", (), [(line,) for line in result.constraints])
    alignment = [
        table for table in (alignment_table(result.setup, result.alignment), fixed) if table.rows
    ]
    sections = [
        *(main for main, _ in of_duts),
        *flatness_sections(result.findings, result.setup, result.simulated),
        *(details for _, details in of_duts),
        PageSection("Planes", tables=telescope_tables(result)[::-1]),
        PageSection("Tracks", plots=_track_plots(result, fit_core)),
        PageSection("Alignment", "A value without an uncertainty is not fitted.", alignment),
        PageSection("Cut flow", tables=[cutflow_table(result.cutflow)]),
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
        headlines=_headlines(result, duts),
        findings=result.findings,
        sections=[section for section in sections if section.plots or section.tables],
        setup=result.setup,
        setup_text="As it was used, with the fitted alignment and masks.",
        histograms={**result.histograms, **others},
    )
