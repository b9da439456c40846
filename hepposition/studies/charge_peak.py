"""The most probable cluster charge of a plane that `analyse` does not measure."""

from __future__ import annotations

import hist
import numpy as np

from hepposition.common.ragged import Array, Hist
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.findings import record
from hepposition.testbeam.binning import Axis
from hepposition.testbeam.dut.findings import POOR_CHARGE_FIT
from hepposition.testbeam.landau import fit_landau_gauss
from hepposition.testbeam.tracking.ensemble import Estimate


def charge_spectrum(axis: Axis, charges: Array) -> Hist:
    """Return a histogram of the charges, whose variances follow when it is scaled or added."""
    spectrum: Hist = hist.Hist(axis, storage=hist.storage.Weight())
    return spectrum.fill(charges[np.isfinite(charges)])


def most_probable_charge(spectrum: Hist, setup: Setup, plane: int) -> Estimate | None:
    """Return the MPV of a Landau ⊗ Gauss fit, and record a finding if that is a poor one."""
    if setup.readout_of(plane).binary or (fit := fit_landau_gauss(spectrum)) is None:
        return None
    if not fit.describes_data:
        text = (
            f"The cluster charge in {plane_label(setup, plane)} does not follow a Landau ⊗ Gauss "
            f"function (χ²/ndf = {fit.chi2:.0f}/{fit.ndf}), so charge_mpv may be far off. The "
            "median charge needs no model."
        )
        record(POOR_CHARGE_FIT(text, plane=plane, chi2=fit.chi2, ndf=fit.ndf))
    return Estimate(fit.mpv, fit.mpv_error, fit.mpv_systematic)
