"""The calibration step: an estimator made ready on a sample of clusters, or taken from a user."""

from __future__ import annotations

import dataclasses

import awkward as ak

from hepposition.chain.calibration_file import read_calibration
from hepposition.chain.executor import Executor
from hepposition.chain.response import PlaneSimulations, with_uncertainties
from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.detector.setup import sensitive
from hepposition.errors import InputError
from hepposition.findings import record
from hepposition.io.files import Name
from hepposition.reconstruction import checks
from hepposition.reconstruction import findings as kinds
from hepposition.reconstruction.calibration import Calibration, calibration_of, estimator_of
from hepposition.reconstruction.estimators import ESTIMATORS, estimator_named
from hepposition.reconstruction.estimators.protocol import Training
from hepposition.reconstruction.reference import Reference, TruthReference
from hepposition.reconstruction.truth import match_truth
from hepposition.testbeam.triplet.alignment import Alignment, align
from hepposition.testbeam.triplet.reference import TripletReference


def check_request(estimator: str, *, from_truth: bool) -> None:
    """Refuse an unknown estimator, and truth for one that is not trained."""
    if not estimator_named(estimator).is_trained and from_truth:
        trained = " or ".join(repr(name) for name in ESTIMATORS if estimator_named(name).is_trained)
        raise InputError(
            f"The estimator '{estimator}' makes no use of truth. Leave it out, or take {trained}."
        )


def try_align(clusters: ak.Array, setup: Setup) -> Alignment | None:
    """Return the alignment that picks the clusters on tracks, if three planes have tracks."""
    if len(sensitive(setup)) < 3:
        return None
    try:
        return align(clusters, setup)
    except InputError as error:
        text = f"The calibration uses all clusters, noise included, as no tracks are found. {error}"
        record(kinds.CALIBRATION_WITHOUT_TRACKS(text))
        return None


def learn(
    clusters: ak.Array,
    setup: Setup,
    estimator: str,
    alignment: Alignment | None,
    *,
    errors: bool,
    executor: Executor | None = None,
    truth: ak.Array | None = None,
    reference: Reference | None = None,
) -> Calibration:
    """Calibrate an estimator on a sample of clusters.

    It learns from `truth` if that is given, or else from the `reference`, or else from the triplets
    of the `alignment`. With `errors` the calibration gives an uncertainty for each hit.
    """
    flat, kind = Flat(clusters), estimator_named(estimator)
    if reference is None and alignment is not None:
        reference = TripletReference.of(flat, alignment)
    made = kind.fill(flat, setup, use=None if reference is None else reference.signal)
    record(*checks.check_count(made, flat), *checks.check_beam(made, flat))
    if truth is not None:
        reference = TruthReference(Flat(match_truth(clusters, truth, setup)), setup)
    simulations = PlaneSimulations(setup, kind, executor, made.statistics)
    made = made.fit(Training(flat, reference, simulations))
    if reference is not None and kind.corrects:
        worse = checks.check_against_cog(made, flat, reference)
        made = dataclasses.replace(made, findings=(*made.findings, *worse))
    record(*made.findings)
    if errors:
        return calibration_of(with_uncertainties(made, simulations))
    if kind.needs_simulation:
        planes = [simulated.estimator for simulated in simulations.all()]
        record(*checks.check_simulation(made, planes, f"the maps of {kind.name}"))
    return calibration_of(made)


def given_calibration(
    calibration: Calibration | Name,
    clusters: ak.Array,
    setup: Setup,
    estimator: str | None,
    *,
    errors: bool,
) -> Calibration:
    """Return a user's calibration, checked against a sample, and turned into `estimator`."""
    origin = "" if isinstance(calibration, Calibration) else f"{calibration}: "
    found = calibration if isinstance(calibration, Calibration) else read_calibration(calibration)
    try:
        found.check(setup)
    except InputError as error:
        raise InputError(f"{origin}{error}") from None
    made = estimator_of(found)
    if estimator is not None and estimator != found.estimator:
        if not (kind := estimator_named(estimator)).is_generic:
            raise InputError(
                f"{origin}The calibration was made for the estimator '{found.estimator}'. "
                f"Calibrate with --estimator {estimator}."
            )
        made = made.turned_into(kind)
        if errors:
            made = with_uncertainties(
                made, PlaneSimulations(found.setup, kind, data=made.statistics)
            )
        found = calibration_of(made)
    record(*checks.check_count(made, Flat(clusters)), *made.findings)
    record(*checks.check_clusters(made, Flat(clusters), setup))
    return found
