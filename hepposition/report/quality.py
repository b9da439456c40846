"""The plots behind findings that something is not flat."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

from matplotlib.figure import Figure

from hepposition.findings import Finding
from hepposition.plotting.axes import plain
from hepposition.report.page import Plot, Section

_UNITS = {"slope": "slope, as last minus first plane [µm]", "event": "event in the sample"}


def _draw(finding: Finding, figure: Figure) -> None:
    profile, variable, ax = (
        finding.figures["profile"],
        finding.figures["variable"],
        figure.subplots(),
    )
    ax.errorbar(profile["at"], profile["mean"], profile["error"], fmt="o", ms=4)
    ax.set(xlabel=plain(_UNITS.get(variable, variable), 70), ylabel=profile["label"])
    if len(profile["at"]) == 2 and profile["at"] == [0, 1]:
        ax.set_xticks([0, 1], ["even", "odd"])
        ax.set_xlim(-0.5, 1.5)


def flatness_sections(findings: Iterable[Finding]) -> list[Section]:
    """Return a section with a plot for each such finding, or none if all is flat."""
    plots = [
        Plot(finding.code.replace("-", " ").capitalize(), finding.text, partial(_draw, finding))
        for finding in findings
        if "profile" in finding.figures
    ]
    text = "Each of these would be flat in a sound run."
    return [Section("What is not flat", text, plots=plots)] if plots else []
