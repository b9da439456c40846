"""Fit simulation parameters to the measured distributions.

The method is Gauss-Newton on a Monte Carlo model. Every simulation has the same seed, so most of
its noise cancels in a difference. The span of a numerical derivative grows until the change stands
well above the noise that is left.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy

from hepposition.chain.executor import Executor
from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.keys import Key
from hepposition.detector.material import X0_SILICON
from hepposition.detector.units import NUMBER
from hepposition.errors import InputError
from hepposition.findings import collect, record
from hepposition.studies.charge_unit import is_same_unit
from hepposition.studies.dut import plane_of_key
from hepposition.studies.fit.checks import BAD_CHI2, check_fit
from hepposition.studies.fit.irradiated import (
    FIELD_SHAPE,
    matched_charge,
    require_effect,
    with_start,
)
from hepposition.studies.fit.result import Fit, Fractions, Observed
from hepposition.studies.matched.beam import BEAM_KEYS, varied
from hepposition.studies.matched.simulation import Matched, SelectedSample, pilot_events
from hepposition.testbeam.triplet.alignment import ALIGNED_KEYS

# Each iteration simulates twice for each key, so these bound the time.
_MOST_ITERATIONS, _MOST_RESTARTS = 12, 3
# With fewer triplets, too few fractions are Gaussian.
_FEWEST_TRIPLETS = 500
# Over a derivative's span the fractions should move by so many standard deviations, and at least
# by so many if the key is to count as constrained.
_AIM, _LEAST = 20.0, 5.0
# A span was suitable if it needs to change by less than this in its logarithm: a factor of 2.
_SUITABLE_SPAN = 0.7
# The uncertainties come from derivatives that were taken within this share of their span from the
# minimum. A whole span away, those by a threshold in the noise's tail are 25 % off.
_AT_MINIMUM = 0.2
# Keys are degenerate along a combination whose information is noise to this share, whose axis is
# so long that the keys cancel in it, and in which they have this share of the largest weight.
_NOISY, _CANCELLING, _INVOLVED = 0.2, 1.5, 0.3
# A bend of the response counts from so many standard deviations.
_SIGNIFICANT = 3.0
# A combination of fractions with under this share of the largest variance is a constraint.
_SINGULAR = 1e-7
# A restart must lower the χ² to this share, or it is not worth another fit.
_BETTER_START = 0.5
# A derivative by the field's shape spans at most this much of the mean field to each side.
_WIDEST_SHAPE = 0.6


def keys_to_fit(setup: Setup, names: Sequence[str]) -> list[Key]:
    """Return the keys with their start values. Refuse those that cannot be fitted."""
    keys = {}
    for key in (with_start(setup, Key.of(setup, name)) for name in names):
        section, leaf = key.name.split(".")[0], key.name.split(".")[-1]
        if key.name in BEAM_KEYS or leaf in ALIGNED_KEYS:
            raise InputError(f"{key.name} is measured in the data without a fit. Leave it out.")
        if section not in ("sensor", "readout", "beam", "telescope", "planes"):
            raise InputError(f"{key.name} is a choice of the analysis, and cannot be fitted.")
        if key.value is None and leaf == "material":
            silicon = (setup.sensor.thickness or 300) / X0_SILICON
            key = dataclasses.replace(key, value=setup.telescope.material or silicon)
        if key.value is None:
            raise InputError(f"{key.name} has no value to start from. Give --set {key.name}=….")
        if not isinstance(key.value, float):
            raise InputError(f"{key.name} is no continuous number. Try its values with --set.")
        keys[key.name] = key
    start = setup.replace({key.name: key.value for key in keys.values()}) if keys else setup
    for key in keys.values():
        require_effect(start, key)
    return list(keys.values())


@dataclass(frozen=True)
class _Model:
    """The fractions of a simulation with the keys at given values, on any thread or worker."""

    matched: Matched
    setup: Setup
    names: Sequence[str]
    fractions: Fractions
    events: int
    charge_limit: Array | None
    systematic: Array

    def at(self, values: Array) -> Setup:
        return varied(self.setup, dict(zip(self.names, values.tolist(), strict=True)))

    def moments(self, values: Array, executor: Executor) -> Observed:
        with collect(mute=True):
            triplets = self.matched.simulate(
                self.at(values), self.events, "fit", executor, charge_limit=self.charge_limit
            )
            moments: Observed = triplets.total(self.fractions.moments)
        return moments

    def __call__(self, values: Array) -> Observed | None:
        """Return the moments, or None where the set-up cannot be simulated."""
        try:
            return self.moments(values, Executor(1))
        except InputError:
            return None


@dataclass(frozen=True)
class _Derivatives:
    """The whitened fractions' derivatives by key, which are zero for a key without effect.

    `noise` is the squared length of each column's statistical noise. `suitable` says that no span
    was far too short or too long. `bend` is the difference of the slopes on the two sides of each
    key over their sum, where it is significant.
    """

    matrix: Array
    noise: Array
    suitable: bool
    bend: Array

    @property
    def free(self) -> Array:
        return np.asarray(self.matrix.any(axis=0))

    def covariance(self) -> tuple[Array, Array]:
        """Return the keys' covariance, and which of them are degenerate.

        With F = JᵀJ, the noise N in J looks like information. It is (F − N)⁻¹ F (F − N)⁻¹.
        """
        free, keys = self.free, len(self.noise)
        covariance, degenerate = np.full((keys, keys), np.nan), np.zeros(keys, np.bool_)
        if free.any():
            norm = np.linalg.norm(self.matrix[:, free], axis=0)
            unit = self.matrix[:, free] / norm
            information = unit.T @ unit + 1e-12 * np.eye(len(norm))
            share, axes = scipy.linalg.eigh(np.diag(self.noise[free] / norm**2), information)
            # Axes have unit information, so a long one is a combination that cancels.
            weak = axes[:, (share > _NOISY) & (np.linalg.norm(axes, axis=0) > _CANCELLING)]
            degenerate[free] = (abs(weak) > _INVOLVED * abs(weak).max(axis=0)).any(axis=1)
            scaled = axes / (1 - share.clip(0, 0.9)) / norm[:, None]
            covariance[np.ix_(free, free)] = scaled @ scaled.T
        return covariance, degenerate


class _Search:
    """The state of a fit: the values, the model's fractions there, and each derivative's span."""

    def __init__(
        self, model: _Model, keys: Sequence[Key], data: Observed, start: Array, executor: Executor
    ) -> None:
        self.model, self.data, self.executor, self.values = model, data, executor, start
        self.low, self.high = np.array([(key.low, key.high) for key in keys]).T
        self.span = np.array([_first_span(key, x) for key, x in zip(keys, start, strict=True)])
        # A share, such as x/X₀, may start far below where it begins to matter.
        self.widest = np.maximum(30 * self.span, [0.3 * (key.unit is NUMBER) for key in keys])
        self.widest[[key.name.endswith(FIELD_SHAPE) for key in keys]] = _WIDEST_SHAPE
        self.here, self.growth = model.moments(start, executor), np.ones(len(keys))
        systematic = model.systematic / (1 / data.count + 1 / self.here.count)
        variances, directions = np.linalg.eigh(data.covariance + systematic)
        kept = variances > _SINGULAR * variances.max()
        self.rotation = (directions[:, kept] / np.sqrt(variances[kept])).T

    def whitened(self, fractions: Array) -> Array:
        """Return differences of fractions as independent pulls, of data and simulation together."""
        error = math.sqrt(1 / self.data.count + 1 / self.here.count)
        return np.asarray(self.rotation @ fractions / error)

    def pulls(self, moments: Observed) -> Array:
        return self.whitened(self.data.mean - moments.mean)

    def within_setup(self, shifts: Array) -> Array:
        """Return each key's shift, cut short where it would be refused, as a negative field is."""
        shortened = shifts.copy()
        for at, shift in enumerate(np.diag(shifts)):
            for part in (1, 0.7, 0.4, 0.2):
                with suppress(InputError):
                    self.model.at(self.values + part * shift)
                    shortened[at] *= part
                    break
        return shortened

    def derivatives(self) -> _Derivatives:
        """Return central differences. Each span is then adjusted for the next time."""
        # Halfway to a bound at most: a threshold of 0 is valid, but says nothing of one of 600 e.
        down = np.minimum(self.span, (self.values - self.low) / 2)
        up = np.minimum(self.span, (self.high - self.values) / 2)
        down, up = -self.within_setup(-down), self.within_setup(up)
        shifts = np.concatenate([-np.diag(down), np.diag(up)])
        found = list(self.executor.map(self.model, list(self.values + shifts), "fit"))
        valid = np.array([moments is not None for moments in found]).reshape(2, -1)
        lower, upper = np.split(np.array([(moments or self.here).mean for moments in found]), 2)
        change = self.whitened((upper - lower).T)
        size = np.linalg.norm(change, axis=0)
        factor = np.where(valid.any(axis=0), (_AIM / np.maximum(size, 1e-9)).clip(0.1, 5), 0.3)
        factor = np.minimum(factor, self.widest / self.span)
        # Where the response is steeper than linear, whole corrections would swing for ever.
        turns = np.log(factor) * np.log(self.growth) < -(_SUITABLE_SPAN**2)
        self.span, self.growth = self.span * np.where(turns, np.sqrt(factor), factor), factor
        down, up = valid * [down, up]
        width = np.maximum(down + up, 1e-300)
        matrix = change * (size > _LEAST) / width
        # How far the middle lies off the line between the ends shows the noise, at 3/4 of its size.
        off = self.whitened((lower.T * up + upper.T * down) / width - self.here.mean[:, None])
        # Its part along the change only stretches the key's scale; a bend fakes a new direction.
        along = (off * change).sum(axis=0) / np.maximum(size, 1e-9) ** 2
        off -= change * along
        noise = 4 / 3 * (off**2).sum(axis=0) / np.where(matrix.any(axis=0), width, 1) ** 2
        bend = 2 * abs(along) * (abs(along) * size > _SIGNIFICANT)
        return _Derivatives(matrix, noise, bool((abs(np.log(factor)) < _SUITABLE_SPAN).all()), bend)

    def step(self, derivatives: _Derivatives) -> Array:
        """Return the step to the linear model's minimum, within the bounds and a trust region."""
        free, step = derivatives.free, np.zeros(len(self.values))
        reach = np.maximum(4 * self.span, 0.5 * abs(self.values))
        # A key lands on its bound only from nearby.
        low, high = (
            np.where(abs(room) <= self.span, room, 0.7 * room).clip(-reach, reach) / self.span
            for room in (self.low - self.values, self.high - self.values)
        )
        if free.any():
            # The added rows hold back a step along a combination that only noise favours.
            scaled = (
                np.vstack([derivatives.matrix, np.diag(np.sqrt(derivatives.noise))]) * self.span
            )
            aim = np.r_[self.pulls(self.here), np.zeros(len(step))]
            step[free] = scipy.optimize.lsq_linear(
                scaled[:, free], aim, (low[free], high[free]), "bvls"
            ).x
        return np.asarray(step * self.span)

    def move(self, step: Array, *, downhill: bool) -> bool:
        """Take the step, or a part of it that can be simulated and, if asked, lowers the χ²."""
        chi2 = np.sum(self.pulls(self.here) ** 2) if downhill else np.inf
        for part in (1, 0.4, 0.15):
            values = (self.values + part * step).clip(self.low, self.high)
            try:
                setup = self.model.matched.adjusted(self.model.at(values), self.executor)
                model = dataclasses.replace(self.model, setup=setup)
                there = model.moments(values, self.executor)
            except InputError:
                continue
            if np.sum(self.pulls(there) ** 2) < chi2:
                self.model, self.values, self.here = model, values, there
                return True
        return False

    def settle(self, derivatives: _Derivatives) -> None:
        """Near the minimum, repeat steps with the same derivatives until they no longer matter."""
        for _ in range(0 if derivatives.covariance()[1].any() else 4):
            step = self.step(derivatives)
            values = (self.values + step).clip(self.low, self.high)
            if (abs(step) > self.span).any() or (there := self.model(values)) is None:
                return
            self.values, self.here = values, there
            if np.sum((derivatives.matrix @ step) ** 2) < 1:
                return

    def better_start(self, keys: Sequence[Key]) -> Array | None:
        """Look far along each key for a much lower χ², as cluster sizes make local minima."""
        spans = np.diag([_first_span(key, x) for key, x in zip(keys, self.values, strict=True)])
        tries = [self.values + far * span for span in spans for far in (-40, -16, -6, 6, 16, 40)]
        tries = [values for values in tries if np.all((self.low < values) & (values < self.high))]
        found = [self.here, *self.executor.map(self.model, tries, "fit")]
        chi2 = [
            np.inf if moments is None else np.sum(self.pulls(moments) ** 2) for moments in found
        ]
        return tries[int(np.argmin(chi2)) - 1] if min(chi2) < _BETTER_START * chi2[0] else None

    def run(self) -> tuple[_Derivatives, bool]:
        """Minimise. Return the last derivatives, and whether the search has converged."""
        has_settled = False
        for _ in range(_MOST_ITERATIONS):
            derivatives, taken_at = self.derivatives(), self.values
            step = self.step(derivatives)
            near = bool((abs(step) <= self.span).all())
            moved = self.move(step, downhill=not near)
            if near and derivatives.suitable and moved:
                self.settle(derivatives)
                is_local = (abs(self.values - taken_at) <= _AT_MINIMUM * self.span).all()
                # Degenerate keys wander, so a second round is the last.
                if is_local or has_settled:
                    return derivatives, True
                has_settled = True
            elif derivatives.suitable and not moved:
                break
        return derivatives, has_settled


def _first_span(key: Key, value: float) -> float:
    natural = {"": 0.01, "e": 30.0, "deg": 0.5, "T": 0.2}.get(key.symbol, 1.0)
    if key.name.endswith(FIELD_SHAPE):
        return 0.1  # of the mean field, wherever the key starts
    return 0.1 * abs(value) if value and key.symbol != "deg" else natural


def fit_keys(
    keys: Sequence[Key],
    setup: Setup,
    data: SelectedSample,
    matched: Matched,
    *,
    events: int,
    charges: bool,
    executor: Executor,
) -> tuple[Fit, Setup]:
    """Return the fit from the values in `setup`, and the tuned set-up, by the centre of gravity.

    With `charges`, their spectrum is fitted too, and the simulation is cut at the data's own
    charge limits: a quantile of its own would jump between the codes of an ADC.
    """
    if data.count < _FEWEST_TRIPLETS:
        raise InputError(
            f"A fit needs {_FEWEST_TRIPLETS} triplets or tracks, not {data.count}. Give more "
            "events."
        )
    names = [key.name for key in keys]

    def charge_ratio(trial: Setup, plane: int | None) -> float:
        name = matched.charge_name(trial, plane)
        with collect(mute=True):
            pilot = matched.simulate(trial, min(pilot_events(trial), events), "pilot", executor)
        seen, simulated = (float(np.median(side.sample[name])) for side in (data, pilot))
        return seen / simulated if min(seen, simulated) > 0 else 1.0

    if (nearer := matched_charge(setup, keys, charge_ratio)) is not None:
        setup, charges = nearer, True
    pooled = not any(name.startswith("planes.") for name in names)
    without = () if charges else ("charge",)
    fractions = Fractions.of(data.sample, pooled=pooled, without=without, smeared=data.doubts)
    if len(fractions) <= len(keys):
        raise InputError(
            f"This input has only {len(fractions)} observables to fit. Name fewer keys."
        )
    limit, systematic = data.charge_limit, fractions.systematic(data.sample, data.doubts)
    model = _Model(matched, setup, names, fractions, events, limit if charges else None, systematic)
    first = np.array([Key.of(setup, name).value for name in names])
    search = _Search(model, keys, data.total(fractions.moments), first, executor)
    derivatives, converged = search.run()
    for _ in range(_MOST_RESTARTS):
        chance = scipy.special.chdtrc(len(search.rotation), np.sum(search.pulls(search.here) ** 2))
        if chance >= BAD_CHI2 or (start := search.better_start(keys)) is None:
            break
        search = _Search(search.model, keys, search.data, start, executor)
        derivatives, converged = search.run()

    covariance, degenerate = derivatives.covariance()
    spread = np.sqrt(np.diag(covariance))
    chi2 = float(np.sum(search.pulls(search.here) ** 2))
    ndf = max(len(search.rotation) - int(np.isfinite(spread).sum()), 1)
    scale = math.sqrt(chi2 / ndf) if scipy.special.chdtrc(ndf, chi2) < BAD_CHI2 else 1.0
    fit = Fit(
        values=dict(zip(names, search.values.tolist(), strict=True)),
        errors=dict(zip(names, np.where(degenerate, np.inf, scale * spread).tolist(), strict=True)),
        start={key.name: key.value for key in keys},
        units={key.name: _unit(key, search.model.setup) for key in keys},
        correlation=(covariance / np.outer(spread, spread)).tolist(),
        chi2=chi2,
        ndf=ndf,
        error_scale=scale,
        converged=converged,
    )
    record(*check_fit(fit, keys, derivatives.bend.tolist()))
    return fit, search.model.at(search.values)


def _unit(key: Key, setup: Setup) -> str:
    """Return a key's unit. A threshold acts after the gain, which can change the unit."""
    plane = plane_of_key(key.name)
    gain = (setup.readout if plane is None else setup.readout_of(plane)).gain
    return "" if "threshold" in key.name and not is_same_unit(gain) else key.symbol
