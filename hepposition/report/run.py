"""The page of a measured resolution."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import hist
import numpy as np

from hepposition.common.ragged import Array, Flat, Hist
from hepposition.common.table import Table, tables_of
from hepposition.detector.setup import plane_label
from hepposition.reconstruction.calibration import Calibration, estimator_of
from hepposition.reconstruction.estimators.cumulative import position_axis
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.report import plots
from hepposition.report.page import Page, Plot, Section
from hepposition.report.quality import flatness_sections
from hepposition.testbeam.binning import Axis, filled, rebinned, residual_axes
from hepposition.testbeam.triplet import distributions
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.triplet.result import Resolution, width_label


@dataclass(frozen=True)
class Sample:
    """The events behind the plots: hits, the main estimator's clusters, and the triplets."""

    hits: Flat
    clusters: Flat
    index: Array
    calibration: Calibration


class _Builder:
    """Makes the sections, and notes each histogram that they show."""

    def __init__(self, main: Resolution, results: Sequence[Resolution]) -> None:
        self.main, self.setup = main, main.setup
        self.histograms: dict[str, Hist] = {}
        self.name = f"Δ{main.direction}_3M"
        residuals = [result.residuals for result in results]
        self.axes = residual_axes(residuals, Frame.of(main.setup).pitch, f"{self.name} [µm]")

    def keep(self, folder: str, histograms: dict[str, Hist]) -> list[Hist]:
        self.histograms |= {f"{folder}/{name}": item for name, item in histograms.items()}
        return list(histograms.values())

    def residuals(self, results: Sequence[Resolution]) -> Plot:
        def overlay(folder: str, axis: Axis) -> dict[str, Hist]:
            binned = self.keep(folder, {r.estimator: rebinned(r.residuals, axis) for r in results})
            return dict(zip(map(width_label, results), binned, strict=True))

        core, tails = overlay("residual", self.axes[0]), overlay("residual_tails", self.axes[1])
        shown = rebinned(self.main.residuals, self.axes[1]).values().sum()
        return Plot(
            "Residuals",
            f"{self.name}, the outer planes' prediction minus the middle plane's position, for all "
            f"{self.main.triplets} selected triplets, with its reduced rms. The logarithmic panel "
            f"shows the tails; {self.main.triplets - shown:.0f} triplets lie beyond it.",
            partial(plots.draw_overlays, [(core, False), (tails, True)]),
            4.4,
        )

    def against_position(self, sample: Sample) -> Plot:
        maps = distributions.residual_maps(sample.clusters, sample.index, self.setup, self.axes[0])
        return Plot(
            "Residuals against position",
            f"Mean and rms of {self.name} ({self.main.estimator}) within the linear plot's range. "
            "A mean that slopes against column or row is misalignment, which widens the result: "
            "see [alignment]. A wave within the pixel is the estimator's bias or its steps.",
            partial(plots.draw_profiles, self.keep("residual_against", maps)),
        )

    def clusters(self, found: distributions.Variables) -> Plot:
        axes = distributions.cluster_axes(found, self.main.direction)
        made = {name.split("/")[0]: filled([axis], found[name]) for name, axis in axes.items()}
        return Plot(
            "Clusters",
            "The middle plane's clusters in selected triplets. Charges are in the input's unit.",
            partial(plots.draw_overlays, [({"": h}, False) for h in self.keep("cluster", made)]),
            3.4,
        )

    def hit_maps(self, sample: Sample) -> Plot:
        hits = len(sample.hits) > 0
        maps = distributions.hit_maps(sample.hits if hits else sample.clusters, self.setup)
        self.keep("hit_map", {f"plane_{plane}": counts for plane, counts in maps.items()})
        titled = [(plane_label(self.setup, plane), counts) for plane, counts in maps.items()]
        unit = "hits" if hits else "clusters"
        return Plot(
            "Hit maps",
            f"All {unit} inside the sensors, before masks and cuts. White bins are empty.",
            partial(plots.draw_maps, titled, unit),
            0.4 + 3 * -(-len(maps) // 4),
        )

    def correlations(self, sample: Sample) -> list[Plot]:
        maps = self.keep("correlation", distributions.correlations(sample.clusters, self.setup))
        caption = (
            "Pairs of clusters from the same event, before alignment and cuts, along the measured "
            "direction and then across it. Tracks make a line; noise and other tracks lie about it."
        )
        draw = partial(plots.draw_maps, [("", counts) for counts in maps], "pairs")
        return [Plot("Correlations", caption, draw, 3.2)] if maps else []

    def curves(self, calibration: Calibration) -> list[Plot]:
        curves: dict[str, dict[str, Array]] = {}
        statistics = estimator_of(calibration).statistics
        for axis, direction in enumerate(DIRECTIONS):
            for plane in Frame.of(self.setup).planes:
                curve = statistics.curve(axis)[plane]
                if np.isfinite(curve).all() and statistics.shares_charge(axis)[plane]:
                    curves.setdefault(direction, {})[plane_label(self.setup, plane)] = curve
                    stored: Hist = hist.Hist(position_axis(), data=curve)
                    self.keep("correction", {f"plane_{plane}_{direction}": stored})
        caption = (
            "The cumulative of the centre of gravity within the pixel, which the estimator "
            "corrected applies. The step at 0 is the clusters of size 1, which stay at the centre."
        )
        draw = partial(plots.draw_curves, curves)
        return [Plot("Correction curves", caption, draw)] if curves else []


def resolution_page(
    main: Resolution,
    results: Sequence[Resolution],
    tables: Sequence[Table],
    inputs: Sequence[str],
    sample: Sample | distributions.Variables,
) -> Page:
    """`results` side by side under `tables`. An input without positions has variables alone."""
    build, (cutflow, *alignment, _) = _Builder(main, results), tables_of(main)
    residuals = [build.residuals(results)]
    if isinstance(sample, Sample):
        found = distributions.variables(sample.clusters, sample.index, main.setup)
        residuals.append(build.against_position(sample))
        curves = build.curves(sample.calibration)
        later = [
            Section("Hit maps", plots=[build.hit_maps(sample)]),
            Section("Correlations", plots=build.correlations(sample)),
            Section("Alignment", "The outer planes are fitted; the middle one stays.", alignment),
            Section(
                "Correction",
                "" if curves else "There are too few clusters, or none that share their charge.",
                plots=curves,
            ),
        ]
    else:
        found, later = sample, []
    sampled = len(found["residual"])
    note = (
        "The result and the first plot are of the whole input. All other plots are filled from a "
        f"sample of bounded size, which has {sampled} of the {main.triplets} triplets."
    )
    page = Page(
        title="Resolution",
        origin="simulated" if main.simulated else "data",
        inputs=inputs,
        warnings=list(dict.fromkeys(line for result in results for line in result.warnings)),
        sections=[
            Section("Result", "Uncertainties are statistical, unless they say otherwise.", tables),
            *flatness_sections(main.findings),
            Section("Residuals", note, plots=residuals),
            Section("Cut flow", tables=[cutflow]),
            Section("Clusters", plots=[build.clusters(found)]),
            *later,
        ],
        setup=main.setup,
        setup_text="As it was used, with any fitted alignment and masks.",
    )
    return dataclasses.replace(page, histograms=build.histograms)
