"""Which planes and directions get a learned model, and why the others fall back.

Planes that are alike share a model. Those that make the tracks are trained together, each against
the others' prediction. A device under test is trained afterwards, against the finished tracks.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.reconstruction.estimators.learned.cross_fitting import (
    FinishedTracks,
    Follow,
    Group,
    Member,
    cross_fit,
    width_of,
)
from hepposition.reconstruction.estimators.learned.models import Networks
from hepposition.reconstruction.estimators.learned.sample import Sample, Users
from hepposition.reconstruction.estimators.learned.validation import HeldOut
from hepposition.reconstruction.reference import (
    MOST_RESIDUALS,
    Reference,
    ReferencePart,
    Refit,
    View,
    all_views,
    thinned,
)

# With fewer examples a network's own noise eats most of what it could gain.
MIN_EXAMPLES = 2000
# The planes that make the tracks are trained on a part of the events, if that leaves each model
# this many examples. That costs them under 1 % in resolution. It saves most of the time, as their
# tracks are fitted again in each round and fold.
_ENOUGH_EXAMPLES = 60_000
# A plane with fewer residuals has no say in the model that it shares.
_FEW = 300
# A gain or a loss counts from this many standard errors.
_SIGNIFICANT = 2.0
# Among alike planes, one whose residuals are this much wider than the best's teaches too little.
_TOO_NOISY = 1.5
# Uncertainties are not learned if the systematic of the reference's noise moves them by more.
_MOST_SYSTEMATIC = 0.25


class Reason(NamedTuple):
    """Why a view has no model: a word for programs, and a sentence."""

    word: str
    text: str


_NO_REFERENCE = Reason(
    "no-reference",
    "it is trained on tracks, and there are none. Give three or more planes or another program's "
    "tracks, or calibrate on a simulation with --from-truth (truth= in Python).",
)
_UNLIKE = Reason(
    "unlike-plane",
    "they are not on the tracks that it is trained on, and no model suits their sensor, angle or "
    "distribution of clusters.",
)


@dataclass
class TrainingOutcome:
    """The models, and the views by their reason to fall back and their uncertainties' source."""

    networks: Networks
    reasons: dict[View, Reason] = field(default_factory=dict)
    sources: dict[str, list[View]] = field(default_factory=dict)


def train(sample: Sample, reference: Reference | None) -> TrainingOutcome:
    """Return the models that beat the sample's own positions, and why the other views have none."""
    outcome = TrainingOutcome(Networks.none(sample.describer))
    views = [view for view in all_views(sample.setup) if not sample.is_trivial(view)]
    if reference is not None:
        _Trainer(sample, reference, outcome).run([v for v in reference.views if v in views])
    missing = _NO_REFERENCE if reference is None else _UNLIKE
    models, moves = outcome.networks.model, outcome.networks.moves
    left = [view for view in views if models[view] < 0 or not moves[models[view]]]
    outcome.reasons = {view: outcome.reasons.get(view, missing) for view in left}
    return outcome


class _Trainer:
    """Adds models and reasons to an `TrainingOutcome`."""

    def __init__(self, sample: Sample, reference: Reference, outcome: TrainingOutcome) -> None:
        self.sample, self.reference, self.outcome = sample, reference, outcome
        self.matched, self.residuals = cache(reference.matched), cache(reference.residuals)

    def run(self, views: Sequence[View]) -> None:
        """Train the planes that make the reference, and then the others."""
        inputs, sharing, done = self.reference.inputs, [], set[View]()
        for view in views:
            if view not in done:
                alike = self.sample.alike(view).items()
                # A device under test learns from its own residuals, however alike it is.
                apart = {other for other in views if (other in inputs) != (view in inputs)}
                sharing.append({other: sign for other, sign in alike if other not in done | apart})
                done.update(sharing[-1])
        follow = partial(self._follow, self.reference)
        trained = self._trained([one for one in sharing if next(iter(one)) in inputs], follow)
        refits = follow(*_outputs(trained), views=views, final=True)
        others = [users for users in sharing if next(iter(users)) not in inputs]
        for users in others:
            trained += self._trained([users], FinishedTracks(refits))
        for users, held_out in trained:
            self._accept(users, held_out, refits)

    def _follow(
        self,
        reference: Reference,
        shifts: dict[View, Array],
        variances: dict[View, Array],
        *,
        views: Sequence[View] | None = None,
        final: bool = False,
    ) -> dict[View, Refit]:
        wanted = [view for view in views or shifts if len(self.matched(view)) >= _FEW]
        return reference.refit(shifts, variances, wanted, final=final) if wanted else {}

    def _trained(self, sharing: list[Users], fit_and_match: Follow) -> list[tuple[Users, HeldOut]]:
        """Return a model for each group. A plane that a shared one harms gets one of its own."""
        usable = [(users, group) for users in sharing if (group := self._group(users))]
        if not usable:
            return []
        models = self._cross_fitted([group for _, group in usable], fit_and_match)
        trained = [(users, model) for (users, _), model in zip(usable, models, strict=True)]
        while moving := [k for k, (_, held_out) in enumerate(trained) if held_out.moves]:
            refits = fit_and_match(*_outputs(trained))
            gain, least = min((trained[k][1].significance(refits), k) for k in moving)
            if gain >= _SIGNIFICANT:
                break
            users, held_out = trained[least]
            trained[least] = users, dataclasses.replace(held_out, moves=False)
            text = f"it gains nothing significant on held-out {self.reference.unit}."
            self.outcome.reasons |= dict.fromkeys(users, Reason("no-gain", text))
        for users, held_out in (trained[k] for k in moving):
            members = held_out.group.members
            loss, worst = min((held_out.significance(refits, m), m.view) for m in members)
            if loss < -_SIGNIFICANT and len(members) > 1:
                rest = {view: sign for view, sign in users.items() if view != worst}
                kept = [other for other, _ in trained if other is not users]
                return self._trained([*kept, rest, {worst: 1}], fit_and_match)
        return trained

    def _cross_fitted(self, groups: list[Group], fit_and_match: Follow) -> list[HeldOut]:
        """Return each group with its networks, and with the examples that these were trained on."""
        taught = groups
        if part := self._part(groups):
            groups = [Group([_taught_on(part, m) for m in group.members]) for group in groups]
            taught = [Group([m.at(part.rows[m.view]) for m in group.members]) for group in groups]
            fit_and_match = partial(self._follow, part.reference)
        weights = cross_fit(taught, fit_and_match)
        return [HeldOut(group, each) for group, each in zip(groups, weights, strict=True)]

    def _part(self, groups: list[Group]) -> ReferencePart | None:
        """Return the events that suffice to train the planes that make the tracks, if not all."""
        views = [member.view for group in groups for member in group.members]
        fewest = min(sum(len(member.fold) for member in group.teachers) for group in groups)
        step = fewest // _ENOUGH_EXAMPLES
        if step < 2 or views[0] not in self.reference.inputs:
            return None
        part = self.reference.part(step)
        return part if part and all(len(part.rows[view]) >= _FEW for view in views) else None

    def _group(self, users: Users) -> Group | None:
        """Return the examples for a model that these views share, or note why there are none."""
        counts = {view: len(self.matched(view)) for view in users if view in self.reference.views}
        scales = {v: users[v] * self.sample.grid.pitch[v] for v in counts if counts[v] >= _FEW}
        widths = {view: width_of(self.residuals(view).values / scales[view]) for view in scales}
        teachers = [view for view in widths if widths[view] < _TOO_NOISY * min(widths.values())]
        count = sum(counts[view] for view in teachers) or max(counts.values(), default=0)
        if count < MIN_EXAMPLES:
            text = f"it needs {MIN_EXAMPLES} {self.reference.unit}, and there are {count}."
            reason = Reason("too-few", f"{text} Give more events.")
        elif unusable := [
            text for view in teachers if (text := self.residuals(view).unusable or "")
        ]:
            reason = Reason("correlated-errors", unusable[0])
        else:
            most = dict.fromkeys(teachers, MOST_RESIDUALS // len(teachers))
            return Group([self._member(view, scales[view], most.get(view, 0)) for view in scales])
        self.outcome.reasons |= dict.fromkeys(users, reason)
        return None

    def _member(self, view: View, scale: float, most: int) -> Member:
        index = self.matched(view)
        features = self.sample.features(view, index, int(np.sign(scale)))
        examples = thinned(np.arange(len(index)), most)
        return Member(
            view, scale, self.residuals(view), features, self.sample.folds[index], examples
        )

    def _accept(self, users: Users, held_out: HeldOut, refits: dict[View, Refit]) -> None:
        """Add a model, with its uncertainties if the reference's noise does not hide them."""
        model, variance = held_out.model(refits)
        teachers = held_out.group.teachers
        residuals, pitch = teachers[0].residuals, abs(teachers[0].scale)
        # The variance's relative systematic is twice the uncertainty's.
        systematic = refits[teachers[0].view].systematic / pitch**2 / variance / 2
        separable = all(
            m.residuals.source and set(m.residuals.shared) <= set(users) for m in teachers
        )
        if separable and systematic <= _MOST_SYSTEMATIC:
            source = (
                f"{residuals.source}"
                + (f" (±{100 * systematic:.0f} % systematic)" if round(100 * systematic) else "")
                + (f", down to {model.least_error * pitch:.2g} µm" if model.least_error else "")
            )
            self.outcome.sources.setdefault(source, []).extend(users)
        elif model.moves:
            model = dataclasses.replace(model, error_scale=math.nan)
        else:
            return
        self.outcome.networks = self.outcome.networks.with_model(model, users)


def _taught_on(part: ReferencePart, member: Member) -> Member:
    """Return the member with all its residuals, but with examples from this part alone."""
    examples = thinned(part.rows[member.view], len(member.examples))
    return dataclasses.replace(member, examples=examples)


def _outputs(trained: list[tuple[Users, HeldOut]]) -> tuple[dict[View, Array], dict[View, Array]]:
    """Return the held-out shifts and variances of all these models' views."""
    shifts = {view: shift for _, one in trained for view, shift in one.shifts.items()}
    return shifts, {view: each for _, one in trained for view, each in one.variances.items()}
