"""The plots behind findings that something is not flat."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from hepposition.detector import Setup
from hepposition.findings import Finding
from hepposition.plotting.axes import short_numbers
from hepposition.plotting.conditions import conditions
from hepposition.plotting.text import plain, typeset
from hepposition.report.page import PageSection
from hepposition.report.plot import Plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNITS = {"slope": "slope, as last minus first plane [µm]", "event": "event in the sample"}


def _draw(finding: Finding, ax: Axes) -> list[Any]:
    profile, variable = finding.figures["profile"], finding.figures["variable"]
    bars = ax.errorbar(profile["at"], profile["mean"], profile["error"], fmt="o", ms=5)
    ax.set(xlabel=plain(_UNITS.get(variable, variable), 52), ylabel=typeset(profile["label"]))
    ax.locator_params("x", nbins=6)
    short_numbers(ax)
    if profile["at"] == [0, 1]:
        ax.set_xticks([0, 1], ["even", "odd"])
        ax.set_xlim(-0.5, 1.5)
    return [bars]


def flatness_sections(
    findings: Iterable[Finding], setup: Setup, simulated: bool | None
) -> list[PageSection]:
    """Return a section with a plot for each such finding, or none if all is flat."""
    plots, seen = [], Counter[str]()
    for finding in findings:
        if "profile" in finding.figures and finding.plane is not None:
            seen[finding.code] += 1
            name = finding.code + f"-{seen[finding.code]}" * (seen[finding.code] > 1)
            title = finding.code.replace("-", " ").capitalize()
            terms = conditions(setup, finding.plane, simulated)
            plots.append(Plot(name, title, finding.text, terms, partial(_draw, finding)))
    text = "Each of these would be flat in a sound run."
    return [PageSection("What is not flat", text, plots=plots)] if plots else []
