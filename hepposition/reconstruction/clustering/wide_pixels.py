"""Columns or rows that take more hits than their neighbours, as wide ones between two chips do."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hepposition.detector import Setup
from hepposition.detector.pixel_edges import wide_lines
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.clustering.occupancy import REACH, Occupancy

# Each of two chips has one or two wide lines at their boundary.
_TOGETHER = 4, 2
# A line of twice the width has this many times the hits, if tracks cross up to 5 pitches.
_LEAST_RATIO = 1.15
# No wide line has more than this many times the hits. One that has is noisy.
_MOST_RATIO = 4.0
# In standard deviations, for a false alarm once in 10⁵ planes of 1000 columns.
_SIGNIFICANCE = 5.5


def check_widths(occupancy: Occupancy, setup: Setup) -> Iterator[Finding]:
    """Yield a finding for each direction with lines that look wide, but are not given as such."""
    for axis, word in enumerate(("columns", "rows")):
        if occupancy.is_fine[axis] and (found := _busy_lines(occupancy, setup, axis)):
            lines, ratio = found
            yield kinds.WIDE_PIXELS(
                f"The {word} {lines} of {plane_label(setup, occupancy.plane)} have {ratio:.2g} "
                "times the hits of their neighbours. If they are wider, as between two chips, all "
                f"positions beyond them are displaced: give their widths in sensor.wide_{word}. "
                "If they are noisy, mask them.",
                plane=occupancy.plane,
                ratio=ratio,
                **{word: lines},
            )


def _busy_lines(occupancy: Occupancy, setup: Setup, axis: int) -> tuple[list[int], float] | None:
    """Return the lines that stand out as a step from both sides, and by which factor."""
    counts = occupancy.lines(axis)
    counts[wide_lines(setup.sensor_of(occupancy.plane), axis)[0]] = np.nan
    lines, ratios = set[int](), []
    for width in _TOGETHER:
        if len(counts) < width + 2 * REACH:
            continue
        windows = sliding_window_view(counts, width + 2 * REACH)
        own, sides = (
            windows[:, REACH:-REACH],
            np.array([windows[:, :REACH], windows[:, : -REACH - 1 : -1]]),
        )
        level = np.maximum(sides.mean(axis=2), sides[:, :, :2].mean(axis=2)).max(axis=0).clip(1)
        # The peak of a narrow beam stands out too, but by less than its flanks then fall.
        outer, inner = sides.reshape(2, -1, 2, REACH // 2).sum(axis=(0, 3)).T.clip(1)
        least = _LEAST_RATIO + (inner / outer - 1).clip(0)
        step = (own.min(axis=1) > least * level) & (own.max(axis=1) < _MOST_RATIO * level)
        for at in np.flatnonzero(step).tolist():
            mean = own[at].mean()
            variance = occupancy.dispersion(axis) * (mean / width + level[at] / 2)
            if (mean - level[at]) ** 2 > _SIGNIFICANCE**2 * variance:
                lines.update(range(at + REACH, at + REACH + width))
                ratios.append(mean / level[at])
    return (sorted(lines), float(max(ratios))) if lines else None
