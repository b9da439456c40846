"""The chain's steps on clusters, one by one. Each says so if an earlier step was skipped."""

from __future__ import annotations

import awkward as ak
import numpy as np

from hepposition.chain import findings as kinds
from hepposition.chain.calibration import check_request, learn, try_align
from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding, collect, record, warns
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.clustering.hot_pixels import mask_hot_pixels
from hepposition.testbeam.triplet import alignment as triplet_alignment
from hepposition.testbeam.triplet import selection
from hepposition.testbeam.triplet.alignment import Alignment

# So many clusters show any hot pixel that matters, at little cost beside the step itself.
_MOST_CLUSTERS = 300_000


def check_masking(clusters: ak.Array, setup: Setup) -> list[Finding]:
    """Return a finding for each plane whose clusters pile up on pixels that are not masked."""
    flat = Flat(clusters)
    if not (setup.clustering.mask_hot_pixels and {"col", "row", "size"} <= set(flat.fields)):
        return []
    spread = clusters[["plane", "col", "row", "charge"]][:: len(flat) // _MOST_CLUSTERS + 1]
    with collect(mute=True):
        masked = mask_hot_pixels(spread, setup)
    findings = []
    for index, (now, before) in enumerate(zip(masked.planes, setup.planes, strict=True)):
        if hot := now.mask[len(before.mask) :]:
            text = (
                f"The clusters of {plane_label(setup, index)} pile up on {len(hot)} hot pixel(s), "
                f"such as {np.array(hot[0]).tolist()}, which the commands would mask. Cluster with "
                "the set-up that mask_hot_pixels returns, or give the hits to resolution."
            )
            findings.append(kinds.MASKING_SKIPPED(text, plane=index, pixels=len(hot)))
    return findings


@warns
def calibrate(
    clusters: ak.Array,
    setup: Setup,
    *,
    estimator: str = "corrected",
    errors: bool = True,
    truth: ak.Array | None = None,
) -> Calibration:
    """Calibrate an estimator on clusters, for each plane and direction.

    With three or more planes, the triplet's planes use only clusters on tracks, so that noise
    and background do not distort the correction.

    Parameters
    ----------
    clusters
        From `cluster`.
    setup
        The set-up that they were made with.
    estimator
        `cog`, `corrected`, `per-size`, `head-tail` or `learned`.
    errors
        Simulate the set-up, so that `apply` gives an uncertainty for each hit.
    truth
        The same events' `Events.truth`. `learned` is then trained on it, and not on triplets.

    Returns
    -------
    Calibration
        Its `apply` gives clusters their positions and uncertainties, in µm.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("toy")
    >>> clusters = hp.cluster(hp.simulate(setup, 20_000, seed=1), setup)
    >>> "x_err" in hp.calibrate(clusters, setup).apply(clusters).fields
    True
    """
    check_request(estimator, from_truth=truth is not None)
    record(*check_masking(clusters, setup))
    return learn(clusters, setup, estimator, try_align(clusters, setup), errors=errors, truth=truth)


@warns
def align(clusters: ak.Array, setup: Setup) -> Alignment:
    """Align a triplet's outer planes against its middle one, from offsets of millimetres.

    Parameters
    ----------
    clusters
        From `cluster`. Only a bounded sample of them is used.
    setup
        The nominal positions. `[alignment]` says what is fitted.

    Returns
    -------
    Alignment
        The set-up with the fitted offsets (µm), rotations (degrees) and scales.

    Examples
    --------
    >>> import hepposition as hp
    >>> nominal = hp.Setup.load("3master")
    >>> events = hp.simulate(nominal.replace({"planes.2.offset_x": 300}), 20_000, seed=1)
    >>> round(hp.align(hp.cluster(events, nominal), nominal).planes[2]["offset_x"], -1)
    300.0
    """
    record(*check_masking(clusters, setup))
    return triplet_alignment.align(clusters, setup)


@warns
def triplets(clusters: ak.Array, setup: Setup, *, alignment: Alignment | None = None) -> ak.Array:
    """Select the triplets that pass the cuts of `setup.selection`.

    Parameters
    ----------
    clusters
        From `cluster`, with or without a calibration applied.
    setup
        Three or more planes.
    alignment
        From `align`, in place of a new fit.

    Returns
    -------
    awkward.Array
        `events * var * triplet`. `first`, `middle` and `last` index the event's clusters, as in
        `clusters[triplets.middle]`. `residual` is Δx_3M in µm, the outer planes' prediction minus
        the middle plane's position. `cross_residual` is the same across the measured direction,
        and `slope` is (x_C − x_A)/(z_C − z_A).

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("3master")
    >>> found = hp.triplets(hp.cluster(hp.simulate(setup, 5000, seed=1), setup), setup)
    >>> 3 < hp.reduced_rms(found.residual).value < 4
    True
    """
    record(*check_masking(clusters, setup))
    return selection.triplets(clusters, setup, alignment=alignment)
