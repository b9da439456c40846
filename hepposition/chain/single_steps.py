"""The chain's steps, one by one. Each says so if an earlier step was skipped."""

from __future__ import annotations

import dataclasses
from typing import Any

import awkward as ak
import numpy as np

from hepposition.chain import findings as kinds
from hepposition.chain.calibration import check_request
from hepposition.chain.charge_calibration import (
    cluster_calibrated,
    mask_pixels,
    mask_uncalibrated,
    report_if_skipped,
)
from hepposition.chain.executor import Executor
from hepposition.chain.given import as_clusters, as_events
from hepposition.chain.preparation import Request, prepare_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.chain.source import ClusterInput
from hepposition.common.ragged import Flat, with_vector_methods
from hepposition.detector import Setup
from hepposition.detector.setup import adjusted, plane_label
from hepposition.detector.usage import NO_STEP
from hepposition.events import Events
from hepposition.findings import Finding, collect, record, warns
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.clustering import bad_pixels
from hepposition.reconstruction.clustering.clusters import warn_of_dropped
from hepposition.testbeam.methods.choice import BEST_AVAILABLE, triplets_with
from hepposition.testbeam.methods.triplets import Triplets
from hepposition.testbeam.quality.findings import NOT_REPAIRED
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
        masked = bad_pixels.mask_bad_pixels(spread, setup, dead=False)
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


def with_intervals_of(alignment: Alignment | None, setup: Setup) -> Setup:
    """Return the set-up with the intervals of validity of a given alignment."""
    if alignment is None:
        return setup
    intervals = alignment.setup.alignment.model_dump(include={"intervals_run"})
    intervals["intervals"] = alignment.setup.alignment.intervals
    return setup.model_copy(update={"alignment": setup.alignment.model_copy(update=intervals)})


def run_of_clusters(
    clusters: ak.Array, setup: Setup, alignment: Alignment | None
) -> PreparedRun[Triplets]:
    """Return clusters in memory as a run of three planes, with the positions that they have."""
    record(*check_masking(clusters, setup))
    request = Request(triplets_with(alignment))
    return prepare_run(ClusterInput.of_clusters(clusters, setup), request, Executor())


@warns
def mask_hot_pixels(hits: Any, setup: Setup) -> Setup:
    """Find hot and dead pixels, columns and rows, and add them to the set-up's masks.

    A pixel is hot if it has significantly more than 10 times the hits of its surroundings: the
    median of its 8 nearest pixels along x, or along y if that is larger. It is dead if it is
    silent although there are hits on both sides of it (docs/methods.md).

    Parameters
    ----------
    hits
        `events * var * {plane, col, row, charge}`, `Events`, or a table as `read` takes it.
    setup
        With `clustering.mask_hot_pixels = false`, hot pixels give a finding but no mask.

    Returns
    -------
    Setup
        With them in each plane's `mask`, as [col, row] with -1 for all. Cluster with this one.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("toy")
    >>> hp.mask_hot_pixels(hp.simulate(setup, 2000, seed=1), setup).planes[0].mask
    ()
    """
    return mask_pixels(as_events(hits, setup), setup)


@warns
def cluster(hits: Any, setup: Setup, *, profiles: bool = True) -> ak.Array:
    """Group neighbouring hits, in any order, and find each group's centre of gravity.

    Parameters
    ----------
    hits
        `events * var * {plane, col, row, charge}`, `Events`, or a table as `read` takes it, such
        as a DataFrame. Ready-made clusters are given the fields below.
    setup
        Gives pitches, masks and `clustering.connectivity`.
    profiles
        Keep the projected charges, which the estimators `head-tail` and `learned` need.

    Returns
    -------
    awkward.Array
        `events * var * cluster`, acting as 2D vectors, with `plane`, `size`, `size_x`, `size_y`,
        `col` and `row` (the lowest), `charge`, `x_cog`, `y_cog`, `x`, `y` (local µm), `flags`,
        and `profile_x`, `profile_y`. Hits that cannot be used are counted in a finding.

    Examples
    --------
    >>> hits = ak.zip({"plane": [[0, 0]], "col": [[160, 161]], "row": [[5, 5]], "charge": [[3, 1]]})
    >>> cluster(hits, Setup.load("pixel")).x.tolist()  # 25 µm · (160.25 − 159.5)
    [[18.75]]
    """
    events = as_events(hits, setup)
    report_if_skipped(events, setup)
    found = cluster_calibrated(events, mask_uncalibrated(events, setup), profiles=profiles)
    # What a reader dropped from `Events` was reported when they were read.
    of_reader = {} if isinstance(hits, Events) else events.dropped
    warn_of_dropped({**of_reader, **found.dropped}, found.hits)
    return with_vector_methods(found.clusters)


@warns
def calibrate(
    clusters: Any,
    setup: Setup,
    *,
    estimator: str = "corrected",
    errors: bool = True,
    truth: ak.Array | None = None,
) -> Calibration:
    """Calibrate an estimator on clusters, for each plane and direction.

    With three or more planes it uses only the clusters on tracks, so that noise and background do
    not distort the correction.

    Parameters
    ----------
    clusters
        From `cluster`, or your own with at least `plane`, `x` and `y`.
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
    clusters = as_clusters(clusters, setup)
    record(*check_masking(clusters, setup))
    # Any step may follow this one, with the same set-up.
    request = Request(
        BEST_AVAILABLE,
        [estimator],
        hit_uncertainties=errors,
        from_truth=truth is not None,
        later_steps=~NO_STEP,
    )
    run = prepare_run(ClusterInput.of_clusters(clusters, setup, truth), request, Executor())
    return run.conditions.calibrations[0]


@warns
def align(clusters: Any, setup: Setup) -> Alignment:
    """Align a triplet's outer planes against its middle one, from offsets of millimetres.

    Parameters
    ----------
    clusters
        From `cluster`, or your own with `plane`, `x` and `y`.
    setup
        The nominal positions. `[alignment]` says what is fitted.

    Returns
    -------
    Alignment
        The set-up with the fitted offsets (µm), rotations (degrees) and scales, and with the
        intervals of validity if planes have moved.

    Examples
    --------
    >>> import hepposition as hp
    >>> nominal = hp.Setup.load("3master")
    >>> events = hp.simulate(nominal.replace({"planes.2.offset_x": 300}), 20_000, seed=1)
    >>> round(hp.align(hp.cluster(events, nominal), nominal).planes[2]["offset_x"], -1)
    300.0
    """
    run = run_of_clusters(as_clusters(clusters, setup), setup, None)
    alignment = run.sample.found_tracks.selector.alignment
    return dataclasses.replace(alignment, setup=run.conditions.with_intervals(alignment.setup))


@warns
def triplets(clusters: Any, setup: Setup, *, alignment: Alignment | None = None) -> ak.Array:
    """Select the triplets that pass the cuts of `setup.selection`.

    Parameters
    ----------
    clusters
        From `cluster`, with or without a calibration applied. For your own, the indices below
        are those into what `cluster` makes of them.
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
    clusters = as_clusters(clusters, setup)
    setup = with_intervals_of(alignment, setup)
    with collect(mute=True, keep_on_error=True) as findings:
        run = run_of_clusters(clusters, setup, alignment)
    if run.conditions.repairs.event_offsets is None:
        record(*findings)
    else:
        # A triplet's indices cannot point into another event, so the repair must be left out.
        text = (
            "A plane is desynchronised, and `triplets` keeps each cluster in its event. So the "
            "triplets are from only a part of the run. `resolution` shifts the plane back."
        )
        record(NOT_REPAIRED(text))
        run = run_of_clusters(
            clusters, adjusted(setup, {"quality.resynchronise": False}), alignment
        )
    return run.sample.found_tracks.records()
