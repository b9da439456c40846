"""Variables of the selected triplets, and the histograms of a run's report."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from hepposition.common.ragged import Array, Flat, Hist
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.reconstruction.estimators import quantities
from hepposition.reconstruction.grid import DIRECTIONS, INDICES, Grid, in_pixel_of
from hepposition.testbeam import binning
from hepposition.testbeam.binning import Axis, filled
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.prealignment import cluster_pairs

# An array with a value for each triplet, by name. "size/1" is of the middle plane, of role 1.
Variables: TypeAlias = dict[str, Array]

# More hit maps do not fit on a page.
_MAX_MAPS = 12
_INDEX_NAMES = ("column", "row")


def variables(clusters: Flat, index: Array, setup: Setup) -> Variables:
    """Return the residual of the triplets `index`, and the variables of each plane's cluster.

    `in_pixel` and `asymmetry` are of the centre of gravity, whatever the estimator.
    """
    frame = TripletFrame.of(setup)
    grid = Grid.of(setup)
    found = {"residual": frame.residuals(clusters, index)}
    for role, chosen in enumerate(index):
        axis = frame.local_axis(role)
        centre = quantities.centre_of_gravity(clusters, grid, axis)[chosen]
        own = {
            "size": clusters[f"size_{DIRECTIONS[axis]}"][chosen],
            "cross_size": clusters[f"size_{DIRECTIONS[1 - axis]}"][chosen],
            "charge": clusters["charge"][chosen],
            "in_pixel": in_pixel_of(centre),
            "asymmetry": abs(centre - quantities.middle(clusters, axis)[chosen]),
        }
        found |= {f"{name}/{role}": values for name, values in own.items()}
    return found


def cluster_axes(found: Variables, direction: str) -> dict[str, Axis]:
    """Return axes for those of the middle plane's variables that an input has."""
    makers = {
        "size/1": (binning.size_axis, f"cluster size along {direction}"),
        "charge/1": (binning.charge_axis, "cluster charge"),
        "hit_charge/1": (binning.charge_axis, "hit charge"),
        "in_pixel/1": (binning.in_pixel_axis, "CoG − pixel's centre [pitch]"),
    }
    return {name: make(found[name], text) for name, (make, text) in makers.items() if name in found}


def hit_maps(hits: Flat, setup: Setup) -> dict[int, Hist]:
    """Return hit maps by plane, for the triplet and as many other planes as fit on a page."""
    planes = list(dict.fromkeys([*TripletFrame.of(setup).planes, *range(len(setup.planes))]))
    maps = {}
    for plane in sorted(planes[:_MAX_MAPS]):
        mine = hits["plane"] == plane
        for name, size in zip(INDICES, setup.sensor_of(plane).shape, strict=True):
            mine &= (hits[name] >= 0) & (hits[name] < size)
        indices = [hits[name][mine] for name in INDICES]
        maps[plane] = filled(map(binning.pixel_axis, indices, INDICES, _INDEX_NAMES), *indices)
    return maps


def correlations(clusters: Flat, setup: Setup) -> dict[str, Hist]:
    """Return each outer plane's pixel against the middle plane's, for all pairs of clusters."""
    frame = TripletFrame.of(setup)
    grid = Grid.of(setup)
    found = {}
    members = {
        role: cluster_pairs(clusters, frame.planes[role], frame.planes[1]) for role in (0, 2)
    }
    for across, word in enumerate(("along", "across")):
        for role, (outer, middle, _) in members.items():
            axes = []
            values = []
            for own, chosen, name in ((1, middle, "middle"), (role, outer, "outer")):
                plane = frame.planes[own]
                axis = 1 - frame.local_axis(own) if across else frame.local_axis(own)
                position = clusters[f"{DIRECTIONS[axis]}_cog"][chosen]
                values.append(np.floor(grid.index(position, plane, axis) + 0.5))
                label = f"{_INDEX_NAMES[axis]} in {plane_label(setup, plane)}"
                axes.append(binning.pixel_axis(values[-1], name, label))
            if all(axis.size > 1 for axis in axes):
                found[f"plane_{frame.planes[role]}_{word}"] = filled(axes, *values)
    return found


def residual_maps(clusters: Flat, index: Array, setup: Setup, axis: Axis) -> dict[str, Hist]:
    """Return the residual against the track's column, row and in-pixel position."""
    frame = TripletFrame.of(setup)
    grid = Grid.of(setup)
    found = {}
    points = frame.points(clusters, index)
    residuals = frame.residuals(clusters, index)
    for across, word in enumerate(("along", "across")):
        own = 1 - frame.axis if across else frame.axis
        # The mean of the three points fluctuates independently of the residual.
        track = grid.index(points[:, across].mean(axis=0), frame.planes[1], own)
        pixel = np.floor(track + 0.5)
        label = f"{_INDEX_NAMES[own]} in the middle plane"
        pixels = binning.pixel_axis(pixel, "pixel", label, most=24)
        if pixels.size > 1:
            found[word] = filled([pixels, axis], pixel, residuals)
    predicted = in_pixel_of(grid.index(points[1, 0] + residuals, frame.planes[1], frame.axis))
    in_pixel = binning.in_pixel_axis(predicted, "prediction − pixel's centre [pitch]", most=12)
    return found | {"in_pixel": filled([in_pixel, axis], predicted, residuals)}
