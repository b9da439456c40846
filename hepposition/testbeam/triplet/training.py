"""Which planes and directions get a learned model, and why the others fall back."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field

import awkward as ak
import numpy as np

from hepposition.common.ragged import Array, Flat
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.estimators.learned.cross_fitting import (
    MIN_EXAMPLES,
    Fitted,
    cross_fit,
)
from hepposition.reconstruction.estimators.learned.models import Networks
from hepposition.reconstruction.estimators.quantities import profiles
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.reconstruction.truth import match_truth
from hepposition.testbeam.triplet import examples
from hepposition.testbeam.triplet.alignment import Alignment
from hepposition.testbeam.triplet.examples import Sample, Triplets, Users, View
from hepposition.testbeam.triplet.frame import Frame
from hepposition.testbeam.triplet.matching import match
from hepposition.testbeam.triplet.scattering import HIGHLAND_ACCURACY
from hepposition.testbeam.triplet.selection import on_track

# A gain counts from this many standard errors.
_SIGNIFICANT = 2.0
# Errors are not taken from triplets if the accuracy of Highland's formula moves them by more.
_MOST_HIGHLAND = 0.25

_NO_TRACKS = (
    "it is trained on the tracks of three planes, and there are none. Give three planes, or "
    "calibrate on a simulation with --from-truth (truth= in Python)."
)
_REPEATED = (
    "the tracks keep their place in the pixel from plane to plane, so it would learn the outer "
    "planes' errors. Calibrate on a simulation with --from-truth (truth= in Python)."
)
_UNLIKE = (
    "the middle plane's model does not suit another sensor, angle or distribution of clusters. A "
    "resolution from planes with different estimators is an average over them."
)


@dataclass
class _Outcome:
    """The models so far, and the views by their reason to fall back and by their errors' source."""

    networks: Networks
    reasons: dict[str, list[View]] = field(default_factory=dict)
    sources: dict[str, list[View]] = field(default_factory=dict)

    def refuse(self, views: list[View], reason: str) -> None:
        self.reasons.setdefault(reason, []).extend(views)

    def accept(self, fitted: Fitted, users: Users, source: str | None) -> None:
        """Without a `source`, the model's errors are not used."""
        model = fitted.model if source else dataclasses.replace(fitted.model, error_scale=math.nan)
        self.networks = self.networks.with_model(model, users)
        if source and math.isfinite(model.error_scale):
            self.sources.setdefault(source, []).extend(users)


def train(
    calibration: Calibration,
    clusters: ak.Array,
    alignment: Alignment | None,
    truth: ak.Array | None = None,
) -> Calibration:
    """The calibration with networks from `truth`, or else from the triplets of `alignment`."""
    setup, typical = calibration.setup, calibration.typical_charge
    profiles(Flat(clusters), 0)
    placed = dataclasses.replace(calibration, estimator="corrected")._place(
        clusters, setup, errors=False
    )
    flat = Flat(placed if truth is None else match_truth(placed, truth, setup))
    outcome = _Outcome(Networks.none(typical))
    if truth is not None:
        sample = Sample(flat, setup, typical, np.isfinite(flat["x_true"]))
        _from_truth(sample, outcome)
    elif alignment is not None:
        sample = Sample(flat, alignment.setup, typical, on_track(flat, alignment))
        index = match(flat, Frame.of(alignment.setup), alignment._windows).index
        for axis in range(2):
            _from_triplets(sample, index, axis, outcome)
    else:
        sample = Sample(flat, setup, typical, np.ones(len(flat), bool))
        outcome.refuse(_views(sample), _NO_TRACKS)

    fallbacks = [
        f"learned falls back to corrected {places}: {reason}"
        for reason, views in outcome.reasons.items()
        if (places := _places([view for view in views if not sample.is_trivial(view)]))
    ]
    sources = [f"{_places(views)}: {source}" for source, views in outcome.sources.items()]
    return dataclasses.replace(
        calibration,
        tables={**calibration.tables, **outcome.networks.tables},
        error_source="; ".join(sources) or calibration.error_source,
        fallbacks=tuple(fallbacks),
    )


def _views(sample: Sample) -> list[View]:
    return [(axis, plane) for plane in range(len(sample.setup.planes)) for axis in range(2)]


def _places(views: list[View]) -> str:
    """Such as "along x in the planes [0, 2]"."""
    planes = [sorted(plane for along, plane in views if along == axis) for axis in range(2)]
    named = zip(DIRECTIONS, planes, strict=True)
    return " and ".join(f"along {name} in the planes {found}" for name, found in named if found)


def _too_few(count: int, unit: str) -> str:
    return f"it needs {MIN_EXAMPLES} {unit}, and there are {count}. Give more events."


def _from_truth(sample: Sample, outcome: _Outcome) -> None:
    """A model for each group of planes that are alike."""
    left = [view for view in _views(sample) if not sample.is_trivial(view)]
    while left:
        users = {view: sign for view, sign in sample.alike(left[0]).items() if view in left}
        left = [view for view in left if view not in users]
        if (count := sum(int(sample.whole(view).sum()) for view in users)) < MIN_EXAMPLES:
            outcome.refuse(list(users), _too_few(count, "clusters with truth"))
        elif (fitted := cross_fit(examples.from_truth(sample, users))).significance[
            0
        ] < _SIGNIFICANT:
            outcome.refuse(list(users), "it does not beat corrected on held-out clusters.")
        else:
            outcome.accept(fitted, users, "learned from truth")


def _from_triplets(sample: Sample, index: Array, axis: int, outcome: _Outcome) -> None:
    """One model along this direction of the middle plane, for it and the planes like it."""
    planes = Frame.of(sample.setup).planes
    middle = axis, planes[1]
    views = [sample.counterpart(middle, plane)[0] for plane in range(len(sample.setup.planes))]
    if sample.is_trivial(middle):
        return outcome.refuse(views, "all clusters of the middle plane have size 1.")
    whole = [sample.whole(views[plane])[row] for plane, row in zip(planes, index, strict=True)]
    index = examples.thinned(index[:, np.all(whole, axis=0)])
    if index.shape[1] < MIN_EXAMPLES:
        return outcome.refuse(views, _too_few(index.shape[1], "triplets"))
    triplets = Triplets.of(sample, index, axis)
    if triplets.repeated:
        return outcome.refuse(views, _REPEATED)

    users = sample.alike(middle)
    while True:
        fitted, roles = cross_fit(triplets.examples(users)), triplets.roles(users)
        if fitted.significance[0] < _SIGNIFICANT:
            return outcome.refuse(views, "it does not beat corrected on held-out triplets.")
        if fitted.significance.min() > -_SIGNIFICANT:
            break
        del users[triplets.view(roles[fitted.significance.argmin()])]
    outcome.refuse([view for view in views if view not in users], _UNLIKE)
    return outcome.accept(
        fitted, users, _error_source(triplets, fitted) if len(roles) == 3 else None
    )


def _error_source(triplets: Triplets, fitted: Fitted) -> str | None:
    """Words for errors from these triplets; None if scattering or a parallel beam hides them."""
    if triplets.scattering is None or triplets.errors_shared:
        return None
    scattering = (triplets.scattering / triplets.frame.pitch / triplets.frame.divisor) ** 2
    doubt = HIGHLAND_ACCURACY * scattering / fitted.mean_variance
    if not doubt <= _MOST_HIGHLAND:
        return None
    return (
        f"learned from triplets, less {triplets.scattering:.3g} µm of scattering "
        f"(±{100 * doubt:.0f} % from Highland's formula), down to "
        f"{fitted.model.least_error * triplets.frame.pitch:.2g} µm"
    )
