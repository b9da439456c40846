"""Which planes and directions get a learned model, and why the others fall back."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.reconstruction.estimators.learned.cross_fitting import (
    MAX_EXAMPLES,
    MIN_EXAMPLES,
    Examples,
    Fitted,
    cross_fit,
)
from hepposition.reconstruction.estimators.learned.models import Networks
from hepposition.reconstruction.estimators.learned.sample import Sample, Users, thinned
from hepposition.reconstruction.reference import Reference, Residuals, View, all_views

# A gain counts from this many standard errors.
_SIGNIFICANT = 2.0
# Uncertainties are not learned if the systematic of the reference's noise moves them by more.
_MOST_SYSTEMATIC = 0.25


class Reason(NamedTuple):
    """Why a view has no model: a word for programs, and a sentence."""

    word: str
    text: str


_NO_REFERENCE = Reason(
    "no-reference",
    "it is trained on the tracks of three planes, and there are none. Give three planes, or "
    "calibrate on a simulation with --from-truth (truth= in Python).",
)
_UNLIKE = Reason(
    "unlike-plane",
    "the middle plane's model does not suit another sensor, angle or distribution of clusters. A "
    "resolution from planes with different estimators is an average over them.",
)
_SINGLE_PIXELS = Reason("single-pixels", "all clusters of the middle plane have size 1.")


@dataclass
class Outcome:
    """The models, and the views by their reason to fall back and their uncertainties' source."""

    networks: Networks
    reasons: dict[Reason, list[View]] = field(default_factory=dict)
    sources: dict[str, list[View]] = field(default_factory=dict)


def train(placed: Flat, setup: Setup, typical: Array, reference: Reference | None) -> Outcome:
    """Train a model for each group of alike planes, from their `corrected` positions."""
    outcome, refused = Outcome(Networks.none(typical)), {}
    if reference is None:
        sample = Sample(placed, setup, typical, np.ones(len(placed), bool))
    else:
        sample = Sample(placed, reference.setup, typical, reference.signal)
        refused = _train_all(sample, reference, outcome)
    for view in all_views(setup):
        if outcome.networks.model[view] < 0 and not sample.is_trivial(view):
            outcome.reasons.setdefault(refused.get(view, _NO_REFERENCE), []).append(view)
    return outcome


def _train_all(sample: Sample, reference: Reference, outcome: Outcome) -> dict[View, Reason]:
    """Add the models to `outcome`, and return why a view has none, should it have none."""
    refused: dict[View, Reason] = {}
    done: set[View] = set()
    for view in reference.views:
        if view in done:
            continue
        users = {other: sign for other, sign in sample.alike(view).items() if other not in done}
        done.update(users)
        reason = _train_one(sample, reference, view, users, outcome)
        # A plane with no residuals of its own depends on the model of this view.
        along = (sample.counterpart(view, plane)[0] for plane in range(len(sample.setup.planes)))
        dependent = [other for other in along if other not in reference.views]
        refused |= dict.fromkeys([*dependent, *users], reason or _UNLIKE)
    return refused


def _train_one(
    sample: Sample, reference: Reference, view: View, users: Users, outcome: Outcome
) -> Reason | None:
    """Add one model for these views to `outcome`, or return why there is none."""
    if sample.is_trivial(view):
        return _SINGLE_PIXELS
    taught = [user for user in users if user in reference.views]
    matched = {user: reference.matched(user) for user in taught}
    if (count := sum(index.shape[1] for index in matched.values())) < MIN_EXAMPLES:
        text = f"it needs {MIN_EXAMPLES} {reference.unit}, and there are {count}. Give more events."
        return Reason("too-few", text)
    residuals = [
        reference.residuals(sample.clusters, user, thinned(index, MAX_EXAMPLES // len(taught)))
        for user, index in matched.items()
    ]
    first, users = residuals[0], dict(users)
    if first.unusable:
        return Reason("correlated-errors", first.unusable)
    while True:
        fitted = cross_fit(_joined(_examples(sample, found, users) for found in residuals))
        if fitted.significance[0] < _SIGNIFICANT:
            return Reason("no-gain", f"it does not beat corrected on held-out {reference.unit}.")
        sharing = [user for user in first.views if user in users]
        if fitted.significance.min() > -_SIGNIFICANT:
            break
        del users[sharing[fitted.significance.argmin()]]

    source = _source(sample, first, fitted) if len(sharing) == len(first.views) else None
    model = fitted.model if source else dataclasses.replace(fitted.model, error_scale=math.nan)
    outcome.networks = outcome.networks.with_model(model, users)
    if source and math.isfinite(model.error_scale):
        outcome.sources.setdefault(source, []).extend(users)
    return None


def _examples(sample: Sample, residuals: Residuals, users: Users) -> Examples:
    """Return the examples for a model that `users` share, all seen from the model's side."""
    sign = users[residuals.views[0]]
    roles = [(role, view) for role, view in enumerate(residuals.views) if view in users]
    return Examples(
        np.array([sample.features(v, residuals.index[role], users[v]) for role, v in roles]),
        np.array([sign * users[view] * residuals.factors[role] for role, view in roles]),
        sign * residuals.values,
        residuals.noise,
        sample.folds[residuals.index[0]],
        residuals.outlier,
    )


def _joined(groups: Iterable[Examples]) -> Examples:
    parts: Sequence[Examples] = list(groups)
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts], axis=int(name == "features"))
        for name in ("features", "target", "noise", "fold")
    }
    return dataclasses.replace(parts[0], **columns)


def _source(sample: Sample, residuals: Residuals, fitted: Fitted) -> str | None:
    """Return words for uncertainties from these residuals; None if their noise hides them."""
    # The variance's relative systematic is twice the uncertainty's.
    systematic = residuals.noise_systematic / fitted.mean_variance / 2
    if residuals.source is None or not systematic <= _MOST_SYSTEMATIC:
        return None
    least = fitted.model.least_error * sample.grid.pitch[residuals.views[0]]
    return (
        residuals.source
        + (f" (±{100 * systematic:.0f} % systematic)" if systematic else "")
        + (f", down to {least:.2g} µm" if least else "")
    )
