"""The histograms of a device under test's clusters, from the sample."""

from __future__ import annotations

import numpy as np

from hepposition.common.ragged import Flat, Hist
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.testbeam.binning import charge_axis, filled, size_axis
from hepposition.testbeam.dut.intercepts import Acceptance, Intercepts
from hepposition.testbeam.in_pixel import in_pixel_histograms
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS

# Charges up to so many medians set the axis. The rest of the Landau tail would squeeze the peak.
_TAIL = 3


def dut_histograms(
    intercepts: Intercepts, clusters: Flat, acceptance: Acceptance
) -> dict[str, Hist]:
    """Return the size, charge and in-pixel positions of the clusters on selected tracks."""
    own = intercepts.cluster[
        acceptance.selected(intercepts, clusters, acceptance.inside(intercepts))
    ]
    if len(own) < MIN_TRACKS:
        return {}
    sizes, charges = clusters["size"][own], clusters["charge"][own]
    usual = charges[abs(charges) <= _TAIL * np.median(abs(charges))]
    found = {
        "cluster_size": filled([size_axis(sizes, "cluster size")], sizes),
        "cluster_charge": filled([charge_axis(usual, "cluster charge")], charges),
    }
    for axis in acceptance.axes:
        parts = in_pixel_histograms(clusters, own, acceptance.setup, intercepts.plane, axis)
        found |= {f"in_pixel_{DIRECTIONS[axis]}_{key}": each for key, each in parts.items()}
    return {f"plane_{intercepts.plane}/{key}": each for key, each in found.items()}
