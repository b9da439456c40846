"""The test for correlated in-pixel positions, against its closed form."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hepposition.testbeam.correlated_pixels import are_correlated, phases_of, track_spread

TRACKS = 20_000


def two_planes(spread, offset):
    """True positions in two planes, in pitches."""
    random = np.random.default_rng(0)
    first = random.uniform(-100, 100, TRACKS)
    return first, first + offset + random.normal(0, spread, TRACKS)


@settings(max_examples=20)
@given(st.floats(0, 0.35), st.floats(-1, 1), st.sampled_from([1, -1]))
def test_the_correlation_falls_as_a_gaussian_of_the_spread(spread, offset, mirror):
    first, second = two_planes(spread, offset)
    phases = phases_of(first), phases_of(mirror * second)
    expected = math.exp(-2 * math.pi**2 * spread**2)
    tolerance = 4 / math.sqrt(TRACKS)
    assert are_correlated(*phases, expected - tolerance)
    assert not are_correlated(*phases, expected + tolerance)


@pytest.mark.parametrize("count", [20, 500, TRACKS])
def test_independent_planes_are_not_correlated_however_few_the_tracks(count):
    for seed in range(20):
        first, second = np.random.default_rng(seed).normal(0, 0.2, (2, count))
        assert not are_correlated(phases_of(first), phases_of(second), 0)


@pytest.mark.parametrize("spread", [0.5, 1.0])
def test_the_spread_is_found_from_single_pixel_clusters(spread):
    first, second = two_planes(spread, 0.3)
    measured = np.round(second) - np.round(first)
    assert track_spread(measured.var()) == pytest.approx(spread, rel=0.03)
