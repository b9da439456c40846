"""The page of a three-plane resolution."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from hepposition.chain.triplet_run import SideBySide, main_result
from hepposition.common.ragged import Hist
from hepposition.common.table import tables_of, with_error
from hepposition.detector.setup import plane_label
from hepposition.plotting.axes import GREY, legend
from hepposition.plotting.conditions import conditions, shared
from hepposition.plotting.maps import draw_count_map, draw_profile
from hepposition.plotting.points import draw_resolutions
from hepposition.plotting.text import plain
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.report.clusters import Subject, beyond, cluster_plots, in_pixel_plots, within
from hepposition.report.page import Headline, Page, PageSection
from hepposition.report.plot import Plot
from hepposition.report.quality import flatness_sections
from hepposition.studies.charge_unit import HITS_UNIT, charge_unit
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.result import (
    Resolution,
    binned_residuals,
    conditions_of,
    distributions_of,
    quoted,
    quoted_name,
    residuals_drawing,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MISALIGNED = "A mean that slopes is misalignment, which widens the result: see [alignment]."
_AGAINST = {
    "along": ("the position along", _MISALIGNED),
    "across": ("the position across", _MISALIGNED),
    "in_pixel": ("the in-pixel position", "A wave is the estimator's bias, or its steps."),
}

# What else the uncertainty of the intrinsic resolution holds, by its method.
_MODELS: dict[str | None, str] = {
    "fold": " and from the correlation correction",
    "deconvolution": " and from the model of the tails",
}


def _headline(result: Resolution, *notes: str) -> Headline:
    label = f"{quoted_name(result).capitalize()} along {result.direction}, {result.estimator}"
    if result.intrinsic_resolution is None:
        limit = "The scattering is not removed."
        return Headline.of(label, result.resolution, result.resolution_error, None, limit, *notes)
    error, systematic = result.intrinsic_resolution_error, result.intrinsic_resolution_systematic
    kind = "statistical" + _MODELS.get(result.intrinsic_method, "")
    return Headline.of(
        label, result.intrinsic_resolution, error or 0, systematic, *notes, kind=kind
    )


def _headlines(results: SideBySide) -> list[Headline]:
    """Return the main estimator's resolution, and beside it that of the centre of gravity."""
    main = main_result(results)
    about = (
        f"From {main.triplets} triplets, whose residual has a reduced rms of "
        f"{with_error(main.reduced_rms, main.reduced_rms_error, 'µm')}. "
        f"Pitch/√12 is {TripletFrame.of(main.setup).pitch / math.sqrt(12):.3g} µm."
    )
    plain_cog = [_headline(results["cog"])] if "cog" in results and main.estimator != "cog" else []
    return [_headline(main, about), *plain_cog]


def _residual_plots(
    subject: Subject,
    results: Sequence[Resolution],
    binned: Sequence[Sequence[Hist]],
    fit_core: bool,
) -> list[Plot]:
    (core, tails), first = binned, results[0]
    caption = (
        f"Δ{first.direction}_3M, the outer planes' prediction minus the middle plane's position, "
        f"of all {first.triplets} selected triplets. The dotted lines are the rms that binary "
        "read-out would give it, with no scattering."
    )
    plots = [
        subject.plot(
            "residuals", "residuals", caption, residuals_drawing(results, core, fit_core=fit_core)
        ),
        subject.plot(
            "residual-tails",
            "tails of the residuals",
            "The residuals on a logarithmic scale." + beyond("Triplets", *tails),
            residuals_drawing(results, tails, log=True),
        ),
    ]
    series: dict[str, list[tuple[float, float]]] = {}
    for at, result in enumerate(results):
        points = series.setdefault(quoted_name(result), [(math.nan, math.nan)] * len(results))
        points[at] = quoted(result)
    names, pitches = [each.estimator for each in results], [TripletFrame.of(first.setup).pitch]
    draw = partial(draw_resolutions, names=names, series=series, pitches=pitches * len(names))
    caption = (
        "All are of the same triplets and share the uncertainty of the scattering, so their "
        "differences are known better than the bars suggest."
    )
    return plots + [subject.plot("estimators", "estimators", caption, draw)] * (len(results) > 1)


def _profiles(subject: Subject, main: Resolution, maps: Mapping[str, Hist]) -> list[Plot]:
    return [
        subject.plot(
            f"residual-{key.replace('_', '-')}",
            f"residual against {_AGAINST[key][0]}, {main.estimator}",
            f"Mean and rms with the estimator {main.estimator}, within 5 rms. {_AGAINST[key][1]}",
            partial(draw_profile, counts=counts),
        )
        for key, counts in maps.items()
    ]


def _hit_maps(main: Resolution, maps: Mapping[str, Hist]) -> list[Plot]:
    return [
        Plot(
            f"hit-map-{key}",
            f"Hit map of {plane_label(main.setup, int(key))}",
            f"The {counts.label} inside the sensor, before any cut. White bins are empty.",
            conditions(main.setup, int(key), main.simulated),
            partial(draw_count_map, counts=counts, counted=str(counts.label)),
        )
        for key, counts in maps.items()
    ]


def _correlations(subject: Subject, maps: Mapping[str, Hist]) -> list[Plot]:
    return [
        subject.plot(
            f"correlation-{key.replace('_', '-')}",
            f"correlation {key.partition('_')[2]} the measured direction",
            "Pairs of clusters from the same event, before alignment and cuts. Tracks make a line.",
            partial(draw_count_map, counts=counts, counted="pairs"),
        )
        for key, counts in maps.items()
    ]


def _draw_curves(ax: Axes, curves: Mapping[str, Hist], direction: str) -> list[Any]:
    """Draw the η correction: corrected position against centre of gravity, for each plane."""
    artists: list[Any] = []
    for (label, curve), line in zip(curves.items(), ("-", "--", "-."), strict=False):
        artists += ax.plot(curve.axes[0].centers, curve.values(), line, label=plain(label, 24))
    artists += ax.plot([-0.5, 0.5], [-0.5, 0.5], ":", c=GREY, label="no correction")
    ax.set(
        xlabel=f"in-pixel ${direction}$, centre of gravity [pitch]",
        ylabel=f"in-pixel ${direction}$, corrected [pitch]",
    )
    legend(ax)
    return artists


def _corrections(main: Resolution, stored: Mapping[str, Hist]) -> list[Plot]:
    setup, planes, plots = main.setup, TripletFrame.of(main.setup).planes, []
    caption = (
        "The cumulative of the centre of gravity within the pixel, which the estimator corrected "
        "applies. A step at 0 is the clusters of size 1, which stay at the centre."
    )
    for name in sorted(DIRECTIONS, key=lambda name: name != main.direction):
        if own := [plane for plane in planes if f"{plane}_{name}" in stored]:
            curves = {plane_label(setup, plane): stored[f"{plane}_{name}"] for plane in own}
            subject = Subject(shared(*(conditions(setup, p, main.simulated) for p in own)))
            draw = partial(_draw_curves, curves=curves, direction=name)
            title = f"correction curves along {name}"
            plots.append(subject.plot(f"correction-{name}", title, caption, draw))
    return plots


def resolution_page(results: SideBySide, *, fit_core: bool = False) -> Page:
    """Return the page of one or more estimators. An input without positions has fewer plots."""
    main, listed = main_result(results), list(results.values())
    subject, sampled = Subject(conditions_of(main)), distributions_of(main)
    (cutflow, *alignment, summary), binned = tables_of(main), binned_residuals(listed)
    residuals, *further = _residual_plots(subject, listed, binned, fit_core)
    positions = {key: within(distributions_of(each), "in_pixel/") for key, each in results.items()}
    in_pixel = in_pixel_plots(subject, "in-pixel", main.direction, positions)
    clusters = within(sampled, "cluster/")
    note = "A table's uncertainties are statistical, unless it or the top of the page names them."
    if (count := int(clusters["charge"].values(flow=True).sum())) < main.triplets:
        note += (
            " The result and the residuals are of the whole input. All other plots are filled from "
            f"a sample of bounded size, with {count} of the {main.triplets} triplets."
        )
    which = "The middle plane's clusters in selected triplets, after any cut on the charge"
    middle = TripletFrame.of(main.setup).planes[1]
    unit = charge_unit(main.setup, middle) if main.simulated else HITS_UNIT
    profiles = _profiles(subject, main, within(sampled, "residual_against/"))
    sections = [
        PageSection(
            "Result",
            note,
            [*tables_of(results)[-1:] * (len(results) > 1), summary],
            [residuals, *in_pixel],
        ),
        *flatness_sections(results.findings, main.setup, main.simulated),
        PageSection("Residuals", plots=further + profiles),
        PageSection("Correction", plots=_corrections(main, within(sampled, "correction/plane_"))),
        PageSection("Clusters", plots=cluster_plots(subject, clusters, which, unit)),
        PageSection("Cut flow", tables=[cutflow]),
        PageSection("Hit maps", plots=_hit_maps(main, within(sampled, "hit_map/plane_"))),
        PageSection(
            "Correlations", plots=_correlations(subject, within(sampled, "correlation/plane_"))
        ),
        PageSection("Alignment", "The outer planes are fitted; the middle one stays.", alignment),
    ]
    histograms = dict(sampled)
    for key, core, tails in zip(results, *binned, strict=True):
        histograms |= {f"residual/{key}": core, f"residual_tails/{key}": tails}
        histograms |= {f"in_pixel/after_{key}": positions[key]["after"]} if positions[key] else {}
    histograms.pop("in_pixel/after", None)
    return Page(
        title="Resolution",
        origin="simulated" if main.simulated else "data",
        headlines=_headlines(results),
        findings=results.findings,
        sections=[section for section in sections if section.plots or section.tables],
        setup=main.setup,
        setup_text="As it was used, with any fitted alignment and masks.",
        histograms=histograms,
    )
