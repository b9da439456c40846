"""The network, its features and its cross-fitting, on inputs whose answer is known."""

import awkward as ak
import numpy as np
import pytest
from handmade import hits_of, telescope
from hypothesis import given
from hypothesis import strategies as st

import hepposition as hp
from hepposition.common.ragged import Flat
from hepposition.reconstruction.estimators.learned import network
from hepposition.reconstruction.estimators.learned.cross_fitting import Group, Member, cross_fit
from hepposition.reconstruction.estimators.learned.features import (
    FEATURES,
    FOLDS,
    describe,
    folds,
    mirrored,
)
from hepposition.reconstruction.estimators.learned.validation import HeldOut
from hepposition.reconstruction.grid import Grid
from hepposition.reconstruction.reference import ReferenceResiduals, Refit


def by_numpy(weights, x):
    for layer in range(3):
        x = x @ weights[layer, :, : x.shape[1]].T.astype(float) + weights[layer, :, -1]
        x = np.maximum(x, 0) if layer < 2 else x[:, :2]
    return x.T


@given(count=st.integers(0, 700), seed=st.integers(0, 100))
def test_each_sample_gets_its_own_networks_result_whatever_is_beside_it(count, seed):
    random = np.random.default_rng(seed)
    weights = random.normal(0, 0.3, (2, *network.SHAPE)).astype(np.float32)
    x = random.normal(size=(count, FEATURES)).astype(np.float32)
    which = random.integers(-1, 2, count)
    found = network.evaluate(weights, x, which)
    expected = np.choose(which + 1, [np.nan, *(by_numpy(one, x) for one in weights)])
    np.testing.assert_allclose(found, expected, atol=1e-4)
    some = random.permutation(count)[: count // 3]
    np.testing.assert_array_equal(network.evaluate(weights, x[some], which[some]), found[:, some])


def test_first_step_goes_against_the_numerical_gradient_of_the_loss():
    random = np.random.default_rng(0)
    weights = random.normal(0, 0.15, network.SHAPE).astype(np.float32)
    x = random.normal(size=(network.BLOCK, FEATURES)).astype(np.float32)
    target, noise = random.normal(size=network.BLOCK), random.uniform(0, 1, network.BLOCK)

    def loss(weights):
        mean, log_variance = by_numpy(weights, x)
        total = np.exp(log_variance) + noise
        return np.mean(np.log(total) + (target - mean) ** 2 / total) / 2

    gradient = np.zeros(network.SHAPE)
    for place in np.ndindex(network.SHAPE):
        nudged = weights.astype(float)
        nudged[place] += 1e-6
        gradient[place] = (loss(nudged) - loss(weights)) / 1e-6
    moved = weights.copy()
    network.descend(moved, x, target, noise, np.zeros(1, int), np.full(1, 1e-3), 0.0, 100.0)
    clear = abs(gradient) > 1e-4
    assert clear.sum() > 500
    np.testing.assert_allclose((moved - weights)[clear], -1e-3 * np.sign(gradient[clear]), 0.01)


class ThreePlanes:
    """Each plane's error is gain · |f₈| less its mean, plus a Gauss of rms 0.3 or 0.6 by f₉.

    The residual of plane 0 holds −0.3 and −0.7 of the others' errors, and a Gauss of rms 0.4.
    """

    factors = np.array([1, -0.3, -0.7])

    def __init__(self, count, gain=1.0, wrong=0.0):
        random = np.random.default_rng(1)
        self.x = x = random.normal(size=(3, count, FEATURES)).astype(np.float32)
        x[:, :, 0] = 2
        self.shift = gain * (abs(x[:, :, 8]) - (2 / np.pi) ** 0.5)
        self.width = np.where(x[:, :, 9] > 0, 0.6, 0.3)
        target = self.factors @ random.normal(self.shift, self.width) + random.normal(0, 0.4, count)
        self.target = np.where(random.random(count) < wrong, random.uniform(-30, 30, count), target)
        self.fold = random.integers(FOLDS, size=count)

    def fit_and_match(self, shifts, variances):
        refits = {}
        for plane, own in enumerate(self.factors):
            others = [(0, other) for other in range(3) if other != plane]
            change = -sum(self.factors[view[1]] * shifts[view] for view in others) / own
            models = sum(self.factors[view[1]] ** 2 * variances[view] for view in others) / own**2
            refits[0, plane] = Refit(change, np.full(len(change), 0.16 / own**2), models)
        return refits

    def trained(self, shared=True):
        """One model that plane 0 teaches, or one for each plane."""
        members, count = [], len(self.target)
        for plane, own in enumerate(self.factors):
            others = {(0, p): (f / own) ** 2 for p, f in enumerate(self.factors) if p != plane}
            residuals = ReferenceResiduals(
                self.target / own, np.full(count, 0.16 / own**2), 4.5, "", others
            )
            examples = np.arange(0 if shared and plane else count)
            members.append(Member((0, plane), 1.0, residuals, self.x[plane], self.fold, examples))
        groups = [Group(members)] if shared else [Group([member]) for member in members]
        return list(map(HeldOut, groups, cross_fit(groups, self.fit_and_match)))


@pytest.mark.parametrize("wrong", [0, 0.02])
def test_shift_and_own_error_come_out_of_a_noisy_target(wrong):
    planes = ThreePlanes(30_000, wrong=wrong)
    (held_out,) = planes.trained()
    model, _ = held_out.model(planes.fit_and_match(held_out.shifts, held_out.variances))
    mean, log_variance = network.evaluate(model.weights, planes.x[0], planes.fold)
    assert np.std(mean - planes.shift[0]) < 0.15 * np.std(planes.shift[0])
    error = model.error_scale * np.exp(log_variance / 2)
    for true in (0.3, 0.6):
        assert np.median(error[planes.width[0] == true]) == pytest.approx(true, rel=0.15)


def test_no_gain_is_seen_in_noise():
    planes = ThreePlanes(3000, gain=0)
    (held_out,) = planes.trained()
    assert held_out.significance(planes.fit_and_match(held_out.shifts, held_out.variances)) < 0


@pytest.mark.parametrize("shared", [True, False])
def test_a_folds_networks_know_nothing_of_its_targets_not_even_through_another_plane(shared):
    planes = ThreePlanes(3000)
    before = planes.trained(shared)
    planes.target = np.where(planes.fold == 2, 9, planes.target)
    for first, second in zip(before, planes.trained(shared), strict=True):
        same = [np.array_equal(*pair) for pair in zip(first.weights, second.weights, strict=True)]
        assert same == [fold == 2 for fold in range(FOLDS)]


def features_of(charges, first=100, unit=1.0, sign=1.0):
    setup = telescope()
    hits = hits_of([(0, first + i, 7, unit * charge) for i, charge in enumerate(charges)])
    flat = Flat(hp.cluster(hits, setup))
    return describe(flat, Grid.of(setup), 0, np.full(3, 8 * unit), np.full(3, sign))


def test_features_of_one_cluster():
    # The typical charge is 8, so q₀ = 2 for one of four pixels: 1, 2, 3, 6 -> 1/3, 1/2, 3/5, 3/4.
    # The centre of gravity is (2 + 6 + 18) / 12 pixels from the first, and the middle is 1.5.
    even = [4, 0, 0, 1, 12 / 20, 3 / 4 + 1 / 3, 3 / 5 + 1 / 2, 1 / 3]
    odd = [3 / 4 - 1 / 3, 3 / 5 - 1 / 2, 26 / 12 - 1.5, 5 / 13]
    assert features_of([1, 2, 3, 6])[0] == pytest.approx(even + odd, abs=1e-5)


@given(st.lists(st.integers(1, 50), min_size=1, max_size=9), st.integers(1, 300))
def test_features_know_neither_place_nor_gain_and_turn_in_a_mirror(charges, first):
    plain = features_of(charges)
    np.testing.assert_allclose(features_of(charges, first, unit=1000.0), plain, atol=1e-6)
    np.testing.assert_allclose(features_of(charges[::-1], sign=-1.0), plain, atol=1e-6)
    np.testing.assert_allclose(mirrored(features_of(charges[::-1])), plain, atol=1e-6)


def test_folds_are_even_and_belong_to_the_event():
    setup = hp.Setup.load("3master")
    hits = hp.simulate(setup, 5000, seed=1).hits

    def of_events(hits):
        flat = Flat(hp.cluster(hits, setup))
        each = ak.unflatten(folds(flat), np.diff(flat.offsets))
        assert ak.all(each == each[:, 0])
        return each[:, 0].to_numpy()

    found = of_events(hits)
    assert np.bincount(found) == pytest.approx([5000 / FOLDS] * FOLDS, abs=120)
    np.testing.assert_array_equal(of_events(hits[::-1, ::-1])[::-1], found)
