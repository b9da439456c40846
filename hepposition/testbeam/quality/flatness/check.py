"""Run the test of flatness, and write its findings."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.testbeam.quality import findings as kinds
from hepposition.testbeam.quality.flatness.causes import LIKELY_CAUSES
from hepposition.testbeam.quality.flatness.repeats import Repeats, find_repeats
from hepposition.testbeam.quality.flatness.samples import (
    CHARGE,
    EFFICIENCY,
    SIZE,
    TRACKED,
    Successes,
    TrackResiduals,
)
from hepposition.testbeam.quality.flatness.variables import FEWEST_IN_BIN
from hepposition.testbeam.quality.flatness.variation import (
    Variation,
    variations_of_tracks,
    variations_of_trials,
)

# A plot shows at most so many bins.
_SHOWN_BINS = 60
# A binning with this share of the largest excess shows the same variation.
_ALMOST_AS_LARGE = 0.8
# The units of the quantities that are not in µm, as they follow a number.
_UNITS = {SIZE: " pixels", CHARGE: "", EFFICIENCY: "", TRACKED: ""}


def check_flatness(
    setup: Setup,
    clusters: Flat,
    residuals: Iterable[TrackResiduals],
    successes: Iterable[Successes] = (),
) -> list[Finding]:
    """Return a finding for each kind of variable against which something is not flat."""
    variations: list[Variation] = []
    for trials in successes:
        variations += variations_of_trials(setup, trials)
    most_repeats = Repeats()
    for tracks in residuals:
        if len(tracks.values) < 2 * FEWEST_IN_BIN:
            continue
        repeats = find_repeats(tracks, clusters)
        most_repeats = max(most_repeats, repeats)
        # Repeated tracks are not independent, and would fake a vibration.
        variations += variations_of_tracks(
            setup, clusters, tracks, seek_vibration=not repeats.share
        )
    findings = []
    for kind in LIKELY_CAUSES:
        if of_kind := [variation for variation in variations if variation.variable.kind is kind]:
            findings.append(_variation_finding(setup, of_kind))
    if most_repeats.share:
        findings.append(_repeats_finding(most_repeats))
    return findings


def _repeats_finding(repeats: Repeats) -> Finding:
    factor = math.sqrt(1 + 2 * repeats.share)
    text = (
        f"{repeats.share:.0%} of the tracks repeat one of {repeats.lag} event(s) before, so the "
        f"statistical uncertainties are {factor:.2f} times too small. Check how events are built, "
        "and whether files overlap."
    )
    return kinds.REPEATED_TRACKS(text, share=repeats.share, factor=factor, lag=repeats.lag)


def _variation_finding(setup: Setup, variations: Sequence[Variation]) -> Finding:
    """Return the finding of one kind of variable, with the profile of what varies most."""
    ranked = sorted(variations, key=lambda each: -each.excess)
    largest = ranked[0]
    alike = [
        each
        for each in ranked
        if (each.label, each.plane) == (largest.label, largest.plane)
        and each.excess > _ALMOST_AS_LARGE * largest.excess
    ]
    # Of binnings that show the same, the coarsest makes the clearest plot.
    shown = min(alike, key=lambda each: each.variable.bins.max())
    variable = shown.variable
    names = list(dict.fromkeys(each.quantity for each in ranked))
    causes = dict.fromkeys(LIKELY_CAUSES[variable.kind][name] for name in names)
    against = "time" if variable.kind is kinds.VARIES_WITH_TIME else f"the {variable.name}"
    others = f" So does the {' and the '.join(names[1:])}." if names[1:] else ""
    unit = _UNITS.get(shown.quantity, " µm")
    text = (
        f"In {plane_label(setup, shown.plane)}, the {shown.quantity} varies with {against}, by "
        f"{shown.rms:.3g}{unit} rms.{others} Likely causes: {'; '.join(causes)}."
    )
    return variable.kind(
        text,
        plane=shown.plane if variable.plane is None else variable.plane,
        variable=variable.name,
        quantities=names,
        rms=shown.rms,
        profile=_profile(shown),
    )


def _profile(variation: Variation) -> dict[str, str | list[float]]:
    """Return the quantity's mean and its uncertainty in some consecutive bins, for a plot.

    They lie around the bin that stands out most.
    """
    bins = variation.variable.bins
    counts = np.bincount(bins)
    filled = np.flatnonzero(counts > 1)
    counts = counts[filled]

    def bin_means(values: Array) -> Array:
        return np.asarray(np.bincount(bins, values)[filled] / counts)

    mean = bin_means(variation.values)
    variance = (bin_means(variation.values**2) - mean**2).clip(0)
    worst = int((counts * (mean - variation.values.mean()) ** 2).argmax())
    start = max(min(worst - _SHOWN_BINS // 2, len(filled) - _SHOWN_BINS), 0)
    shown = slice(start, start + _SHOWN_BINS)
    return {
        "label": variation.label,
        "at": bin_means(variation.variable.values)[shown].tolist(),
        "mean": mean[shown].tolist(),
        "error": np.sqrt(variance / (counts - 1))[shown].tolist(),
    }
