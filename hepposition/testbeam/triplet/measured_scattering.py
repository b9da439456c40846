"""The scattering in Δx_3M as a whole telescope measures it, which needs no momentum."""

from __future__ import annotations

import math
from functools import partial

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import layers
from hepposition.detector.setup import with_role
from hepposition.errors import InputError
from hepposition.findings import collect, record
from hepposition.testbeam.alignment.telescope import align_telescope, refine, with_cog
from hepposition.testbeam.tracking.error_model import ErrorModel
from hepposition.testbeam.tracking.fit_checks import check_air
from hepposition.testbeam.tracking.layout import axes_where, stations_of
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.scattering import Scattering

# A triplet's cuts are not those of the tracks, and keep more or less of the tails. So this share
# of the tails is an uncertainty. The four triplets of a measured Mimosa26 run differ by less.
_TAILS_UNCERTAINTY = 0.3


def measured_scattering(clusters: ak.Array, setup: Setup) -> Scattering | None:
    """Return what scattering adds to the triplet's reduced rms; None with three planes or fewer.

    It is None too if the planes give no tracks. Either way, a finding points to `analyse`.
    """
    count = len(layers(setup, with_role(setup, "telescope")))
    found = None
    if len(with_role(setup, "telescope")) + len(with_role(setup, "dut")) <= 3:
        return None
    how = "The scattering is not measured, as the telescope has only three planes."
    try:
        if count > 3:
            found = _measured(clusters, setup)
            how = f"The scattering is measured with all {count} planes of the telescope."
    except InputError as error:
        how = f"The scattering cannot be measured with all the planes. {error}"
    planes = list(TripletFrame.of(setup).planes)
    text = (
        f"This resolution is that of the planes {planes} alone. {how} For each plane's own "
        "resolution, and that of a device under test, run `hepposition analyse`."
    )
    record(kinds.MORE_PLANES(text, planes=planes))
    return found


def _measured(clusters: ak.Array, setup: Setup) -> Scattering:
    with collect(mute=True):
        telescope = align_telescope(clusters, setup)
        flat = with_cog(Flat(clusters))
        telescope = refine(telescope, flat, telescope.find(flat))
    fit = telescope.resolutions
    model = fit.error_model
    record(*check_air(setup, model.layout, model.materials))
    # Δx_3M as a sum of the hits' local x and y.
    frame = TripletFrame.of(telescope.model.setup)
    stations = stations_of(model.layout, np.array(frame.planes))
    factors = np.array([1 - frame.weight, -1, frame.weight])
    coefficients = np.zeros_like(model.hit_scale)
    coefficients[stations] = factors[:, None] * frame.matrix[:, 0]

    variance = fit.variations.estimate(partial(_added_variance, model, coefficients))
    no_hits = np.zeros_like(coefficients)
    kinks = model.distribution(no_hits, model.levers(coefficients), fit.solution.parameters)
    from_tails = max(variance.value - float(kinks.core_width()[0]) ** 2, 0)
    uncertainty = math.hypot(variance.uncertainty, _TAILS_UNCERTAINTY * from_tails)
    return Scattering(math.sqrt(max(variance.value, 0)), uncertainty, uncertainty, "tracks")


def _added_variance(model: ErrorModel, coefficients: Array, values: Array) -> Array:
    """Return the residual's squared reduced rms less that of its hits alone, in µm²."""
    added = model.distribution(coefficients, model.levers(coefficients), values).reduced_rms() ** 2
    for station, axis in axes_where(coefficients != 0):
        resolution = model.hit_distribution(station, axis, values).reduced_rms()
        added -= (coefficients[station, axis] * resolution) ** 2
    return added
