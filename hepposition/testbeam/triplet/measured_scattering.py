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
from hepposition.testbeam.tracking.estimates import check_air
from hepposition.testbeam.tracking.layout import stations_of
from hepposition.testbeam.triplet import findings as kinds
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.scattering import Scattering

# A triplet's cuts are not those of the tracks, and keep more or less of the tails. This share of
# them is more than the four triplets of a measured Mimosa26 run differ by.
_TAILS_KEPT = 0.3


def measured_scattering(clusters: ak.Array, setup: Setup) -> Scattering | None:
    """Return what scattering adds to the triplet's reduced rms; None with three planes or fewer.

    It is None too if the planes give no tracks. Either way, a finding points to `analyse`.
    """
    count, found = len(layers(setup, with_role(setup, "telescope"))), None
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
        telescope, flat = align_telescope(clusters, setup), with_cog(Flat(clusters))
        telescope = refine(telescope, flat, telescope.find(flat))
    fit, frame = telescope.resolutions, TripletFrame.of(telescope.model.setup)
    error_model = fit.error_model
    record(*check_air(setup, error_model.layout, error_model.materials))
    coefficients = np.zeros(error_model.hit_scale.shape)
    stations = stations_of(error_model.layout, np.array(frame.planes))
    coefficients[stations] = frame.matrix[:, 0] * np.array(
        [[1 - frame.weight], [-1], [frame.weight]]
    )
    whole = fit.variations.estimate(partial(_added_variance, error_model, coefficients))
    kinks = error_model.distribution(0 * coefficients, error_model.levers(coefficients), fit.best)
    tails = max(whole.value - float(kinks.core_width()[0]) ** 2, 0)
    variance, doubt = max(whole.value, 0), math.hypot(whole.uncertainty, _TAILS_KEPT * tails)
    return Scattering(math.sqrt(variance), doubt, doubt, "tracks")


def _added_variance(error_model: ErrorModel, coefficients: Array, values: Array) -> Array:
    """Return the residual's squared reduced rms less that of its hits alone, in µm²."""
    levers = error_model.levers(coefficients)
    added = error_model.distribution(coefficients, levers, values).reduced_rms() ** 2
    for station, axis in np.argwhere(coefficients).tolist():
        added -= (
            coefficients[station, axis] * error_model.of_hit(station, axis, values).reduced_rms()
        ) ** 2
    return added
