"""The calibration step: an estimator made ready on a sample of clusters, or taken from a user."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import awkward as ak
import numpy as np

from hepposition.chain.calibration_file import read_calibration
from hepposition.chain.executor import Executor
from hepposition.chain.learned_errors import with_simulated_errors
from hepposition.chain.response import with_simulation
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.findings import collect, warn
from hepposition.io.files import Name
from hepposition.reconstruction.calibration import Calibration, accumulate
from hepposition.reconstruction.estimators.quantities import check_estimator
from hepposition.reconstruction.grid import DIRECTIONS, Grid
from hepposition.testbeam.triplet.alignment import Alignment, align
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.triplet.matching import match
from hepposition.testbeam.triplet.selection import on_track
from hepposition.testbeam.triplet.training import train
from hepposition.testbeam.widths import reduced_rms


def check_request(estimator: str, *, from_truth: bool) -> None:
    if check_estimator(estimator) != "learned" and from_truth:
        raise InputError(
            f"The estimator '{estimator}' makes no use of truth. Leave it out, or take 'learned'."
        )


def try_align(clusters: ak.Array, setup: Setup) -> Alignment | None:
    """The alignment that picks the clusters on tracks, if there are three planes with tracks."""
    if len(setup.planes) < 3:
        return None
    try:
        return align(clusters, setup)
    except InputError as error:
        warn(f"The calibration uses all clusters, noise included, as no tracks are found. {error}")
        return None


def fill(
    clusters: ak.Array,
    setup: Setup,
    estimator: str,
    alignment: Alignment | None,
    tables: Mapping[str, Array] | None = None,
) -> Calibration:
    use = None if alignment is None else on_track(Flat(clusters), alignment)
    return accumulate(clusters, setup, estimator, use=use, tables=tables)


def learn(
    clusters: ak.Array,
    setup: Setup,
    estimator: str,
    alignment: Alignment | None,
    *,
    errors: bool,
    executor: Executor | None = None,
    truth: ak.Array | None = None,
) -> Calibration:
    """A whole calibration from a sample of clusters."""
    calibration = fill(clusters, setup, estimator, alignment)
    calibration._warn_if_thin()
    if estimator != "cog":
        _warn_of_narrow_beam(calibration, Flat(clusters))
    if estimator == "learned":
        calibration = train(calibration, clusters, alignment, truth)
        calibration._warn_of_fallbacks()
        return with_simulated_errors(calibration, executor) if errors else calibration
    calibration = with_simulation(calibration, errors=errors, executor=executor)
    if estimator in ("head-tail", "per-size"):
        calibration = _vetted(calibration, clusters, alignment)
    if calibration.fallbacks and errors:
        # The errors are to be those of the estimator that is in use.
        with collect(mute=True):
            calibration = with_simulation(calibration, errors=True, executor=executor)
    calibration._warn_of_fallbacks()
    return calibration


def _warn_of_narrow_beam(calibration: Calibration, clusters: Flat) -> None:
    """A Gaussian beam is uniform within the pixel to 2 % only from half a pitch on."""
    plane, grid = clusters["plane"][:100_000], Grid.of(calibration.setup)
    for axis, name in enumerate(DIRECTIONS):
        for index in np.flatnonzero(calibration._mean_size(axis) > 1.02).tolist():
            positions = clusters[f"{name}_cog"][: len(plane)][plane == index]
            if len(positions) > 100 and positions.std() < 0.5 * grid.pitch[axis, index]:
                warn(
                    f"Along {name} the beam is no wider than a pixel or two. The correction is "
                    "right only if its tracks are uniform within the pixel; if not, take cog."
                )


def _vetted(
    calibration: Calibration, clusters: ak.Array, alignment: Alignment | None
) -> Calibration:
    """Switch head-tail or per-size off where the triplets show it to be worse, and say so."""
    name = calibration.estimator
    key, margin = ("saturation", 1.0) if name == "head-tail" else ("true-quantiles", 1.02)
    tables, fallbacks = {label: table.copy() for label, table in calibration.tables.items()}, []
    if name == "head-tail":
        short = np.isnan([tables[f"{direction}/{key}"] for direction in DIRECTIONS]).all(axis=0)
        if short.any():
            fallbacks.append(
                "head-tail falls back to corrected in the planes "
                f"{np.flatnonzero(short).tolist()}: by the clusters' size or the set-up's "
                "beam.angle, tracks cross under two pixels."
            )
    if alignment is not None:
        frame = Frame.of(alignment.setup)
        index = match(Flat(clusters), frame, alignment._windows).index
        mine, plain = (
            reduced_rms(frame.residuals(Flat(rival.apply(clusters)), index)).value
            for rival in (calibration, dataclasses.replace(calibration, estimator="corrected"))
        )
        if mine > margin * plain:
            for role, plane in enumerate(frame.planes):
                tables[f"{DIRECTIONS[frame.local_axis(role)]}/{key}"][plane] = np.nan
            fallbacks.append(
                f"{name} falls back to corrected in the planes {list(frame.planes)}: it widens "
                f"their residual from {plain:.3g} to {mine:.3g} µm."
            )
    return dataclasses.replace(calibration, tables=tables, fallbacks=tuple(fallbacks))


def given_calibration(
    calibration: Calibration | Name, setup: Setup, estimator: str | None, *, errors: bool
) -> Calibration:
    """A user's calibration, checked against the set-up, and turned to `estimator` if it can be."""
    origin = "" if isinstance(calibration, Calibration) else f"{calibration}: "
    found = calibration if isinstance(calibration, Calibration) else read_calibration(calibration)
    try:
        found.check(setup)
    except InputError as error:
        raise InputError(f"{origin}{error}") from None
    if estimator not in (None, found.estimator):
        if estimator not in ("cog", "corrected"):
            raise InputError(
                f"{origin}The calibration was made for the estimator '{found.estimator}'. "
                f"Calibrate with --estimator {estimator}."
            )
        found = with_simulation(
            Calibration(found.setup, estimator, found.histograms), errors=errors, executor=None
        )
    found._warn_if_thin()
    found._warn_of_fallbacks()
    return found
