"""The calibration step: an estimator made ready on a sample of clusters, or taken from a user."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import awkward as ak

from hepposition.chain.calibration_file import read_calibration
from hepposition.chain.executor import Executor
from hepposition.chain.response import PlaneSimulations, with_uncertainties
from hepposition.common.ragged import Flat
from hepposition.detector import Setup
from hepposition.errors import InputError
from hepposition.findings import record
from hepposition.io.files import Name
from hepposition.reconstruction import checks
from hepposition.reconstruction.calibration import Calibration, calibration_of, estimator_of
from hepposition.reconstruction.estimators import ESTIMATORS, estimator_named
from hepposition.reconstruction.estimators.protocol import Training
from hepposition.reconstruction.reference import Reference, TruthReference
from hepposition.reconstruction.truth import match_truth


def check_request(estimator: str, *, from_truth: bool) -> None:
    """Refuse an unknown estimator, and truth for one that is not trained."""
    if not estimator_named(estimator).is_trained and from_truth:
        trained = " or ".join(repr(name) for name in ESTIMATORS if estimator_named(name).is_trained)
        raise InputError(
            f"The estimator '{estimator}' makes no use of truth. Leave it out, or take {trained}."
        )


def named_estimators(estimators: str | Sequence[str] | None) -> tuple[str | None, ...]:
    """Return the estimators that one name, several or "all" stand for. Unknown ones are refused."""
    if estimators is None:
        return (None,)
    if isinstance(estimators, str):
        return tuple(ESTIMATORS) if estimators == "all" else (estimator_named(estimators).name,)
    if not estimators:
        raise InputError("Name at least one estimator.")
    return tuple(estimator_named(name).name for name in dict.fromkeys(estimators))


def calibrate_on(
    clusters: ak.Array,
    setup: Setup,
    estimator: str,
    reference: Reference | None,
    *,
    errors: bool,
    executor: Executor | None = None,
    truth: ak.Array | None = None,
) -> Calibration:
    """Calibrate an estimator on a sample of clusters.

    It learns from `truth` if that is given, and else from the `reference` of the tracks. With
    `errors` the calibration gives an uncertainty for each hit.
    """
    flat = Flat(clusters)
    kind = estimator_named(estimator)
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
