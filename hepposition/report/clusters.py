"""The plots of one plane's clusters, which three planes and a device under test share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from hepposition.common.ragged import Hist
from hepposition.plotting.axes import Draw
from hepposition.plotting.histograms import draw_counts, draw_in_pixel
from hepposition.report.plot import Plot


@dataclass(frozen=True)
class Subject:
    """What some plots are of: its conditions, and what their names and titles start with."""

    conditions: Sequence[str]
    prefix: str = ""
    label: str = ""

    def plot(self, name: str, title: str, caption: str, draw: Draw) -> Plot:
        """Return a plot of it. The `title` starts in lower case."""
        whole = f"{self.label}: {title}" if self.label else title[0].upper() + title[1:]
        return Plot(self.prefix + name, whole, caption, self.conditions, draw)


def within(histograms: Mapping[str, Hist], prefix: str) -> dict[str, Hist]:
    """Return the histograms whose names start with `prefix`, by the rest of their names."""
    return {k.removeprefix(prefix): each for k, each in histograms.items() if k.startswith(prefix)}


def beyond(counted: str, *histograms: Hist) -> str:
    """Return a caption's sentence on the entries that lie off the axis, if there are any."""
    lost = max(each.values(flow=True).sum() - each.values().sum() for each in histograms)
    return f" {counted} beyond the axis: {'up to ' * (len(histograms) > 1)}{lost:.0f}." * bool(lost)


def with_unit(histogram: Hist, unit: str) -> Hist:
    """Return a copy whose axis names this unit."""
    copy = histogram.copy()
    copy.axes[0].label = f"{histogram.axes[0].label} [{unit}]"
    return copy


def in_pixel_plots(
    subject: Subject, name: str, direction: str, estimators: Mapping[str, Mapping[str, Hist]]
) -> list[Plot]:
    """Return the plot of each estimator's `in_pixel_histograms`, or none if no charge is shared."""
    first = next(iter(estimators.values()))
    if not first or not first["before"].values().any():
        return []
    curves = {"before: centre of gravity": first["before"]}
    curves |= {f"after: {key}": own["after"] for key, own in estimators.items() if key != "cog"}
    caption = (
        "Where the clusters lie within their pixel. Tracks arrive uniformly, and the η correction "
        "makes the positions uniform too. Clusters of size 1 stay at the centre, and leave a gap."
    )
    if len(curves) == 1:
        curves = {"centre of gravity": first["before"]}
        caption += " The estimator cog corrects nothing."
    draw = partial(draw_in_pixel, curves=curves, single=first["size_1"].values().sum())
    return [subject.plot(name, f"in-pixel position along {direction}", caption, draw)]


def cluster_plots(
    subject: Subject, histograms: Mapping[str, Hist], which: str, unit: str
) -> list[Plot]:
    """Return the plots of `size` and `charge`, as far as the clusters differ in them.

    An input that lacks one of these has 1 for every cluster, which is no measurement. `unit` is
    that of the charge.
    """
    units = {"size": "pixels", "charge": unit}
    return [
        subject.plot(
            f"cluster-{name}",
            f"cluster {name}",
            f"{which}." + beyond("Clusters", histograms[name]),
            partial(draw_counts, curves={"": with_unit(histograms[name], own)}, counted="clusters"),
        )
        for name, own in units.items()
        if name in histograms and (histograms[name].values(flow=True) > 0).sum() > 1
    ]
