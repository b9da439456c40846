"""The 3-Master's faults that `resolution` repairs or names elsewhere, through `analyse`."""

from functools import cache

import numpy as np
import pytest
from faults import (
    SETUP,
    changed,
    codes,
    in_steps,
    measured,
    merged,
    simulated,
    slipped,
    swapped,
    twice,
    vibrating,
    with_noise,
    without_dead,
)

import hepposition as hp

NARROW = {"beam__spot_x": 30, "beam__spot_y": 30}
STRIPS = {"sensor__rows": 1, "sensor__pitch_y": 10_000}
EIGHT = {"sensor__columns": 8, "beam__spot_x": 150}
WIDE = {"sensor__columns": 318, "sensor__wide_columns": [[158, 50], [159, 50]]}


def analysed(records, **changes):
    return measured(records, hp.analyse, **changes)


@cache
def undisturbed(**changes):
    return analysed(simulated(**changes), **changes)


def without_column(hits):
    return hits[(hits.plane != 1) | (hits.col != 160)]


def moving(key, *values):
    return lambda _: in_steps(f"planes__{key}", values)


# The fault, the keys that it needs, and its finding.
REPAIRED = {
    "dead column": (without_column, {}, "dead-pixels"),
    "masked column": (lambda hits: hits, {"planes__1__mask": [[160, -1]]}, "masked-pixels"),
    "dead pixels": (lambda hits: without_dead(hits, 0.01), {}, "dead-pixels"),
    "chip boundary": (merged, WIDE, "wide-pixels-flagged"),
    "slips": (lambda hits: slipped(hits, 2, {3000: 1, 9000: -4, 9500: 2}), {}, "plane-slipped"),
    "drift": (moving("1__offset_x", *np.linspace(0, 5, 10).tolist()), {}, "plane-moved"),
    "turn": (moving("1__rotation", 0, np.degrees(5e-3).item()), {}, "plane-moved"),
    "small bump": (moving("1__offset_x", 0, 150), {}, "plane-moved"),
    "large bump with a slip and a dead column": (
        lambda hits: without_column(slipped(moving("2__offset_x", 0, 1000)(hits), 0, {5000: 3})),
        {},
        "plane-moved",
    ),
}


def assert_repaired(result, clean, code):
    assert result.planes[1].residual_x == pytest.approx(clean.planes[1].residual_x, rel=0.03)
    assert result.tracks > 0.85 * clean.tracks
    assert code in codes(result).keys() - codes(clean).keys()


@pytest.mark.parametrize("name", REPAIRED)
def test_a_repair(name):
    fault, keys, code = REPAIRED[name]
    assert_repaired(analysed(fault(simulated()), **keys), undisturbed(), code)


def test_a_slip_in_a_narrow_beam():
    result = analysed(slipped(simulated(**NARROW), 2, {7000: 1}))
    assert_repaired(result, undisturbed(), "plane-slipped")


def test_a_hot_strip():
    result = analysed(with_noise(simulated(**STRIPS), 160, 0), **STRIPS)
    assert_repaired(result, undisturbed(**STRIPS), "hot-pixels")


def test_a_sensor_of_eight_columns():
    width = undisturbed(**EIGHT).planes[1].residual_x
    assert width == pytest.approx(undisturbed().planes[1].residual_x, rel=0.03)


def vibration(hits):
    clusters = hp.cluster(hits, SETUP)[["plane", "x", "y", "charge", "size_x", "size_y"]]
    return changed(clusters, x=vibrating(1, 2))


NAMED = {
    "few events, dead pixels": (
        lambda hits: without_dead(hits[:2000], 0.01),
        {},
        "dead-pixels-missed",
    ),
    "chip boundary": (merged, {"sensor__columns": 318}, "wide-pixels"),
    "far slip": (lambda hits: slipped(hits, 1, {10_000: 700}), {}, "varies-with-time"),
    "swap": (lambda _: swapped(simulated(beam__divergence="0.2 mrad"), 1, 2), {}, "planes-swapped"),
    "move in z": (moving("1__z", 20_000, 23_000), {}, "varies-with-time"),
    "vibration": (vibration, {}, "varies-with-time"),
    "two angles": (lambda _: in_steps("beam__angle", (8.75, 20)), {}, "varies-with-time"),
    "repeats": (twice, {}, "repeated-tracks"),
    "column parity": (
        lambda hits: changed(hits, col=lambda flat, _: flat["col"] ^ 1),
        {},
        "varies-with-parity",
    ),
    "row parity": (
        lambda hits: changed(hits, row=lambda flat, _: flat["row"] ^ (flat["plane"] == 1)),
        {},
        "varies-with-parity",
    ),
    "wrap": (
        lambda hits: changed(hits, charge=lambda flat, _: flat["charge"] // 50 % 256),
        {},
        "charge-wraps",
    ),
    "pitches": (
        lambda hits: hits,
        {"sensor__pitch_x": 100, "sensor__pitch_y": 25},
        "pitches-exchanged",
    ),
}


@pytest.mark.parametrize("name", NAMED)
def test_a_finding(name):
    fault, keys, code = NAMED[name]
    assert code in codes(analysed(fault(simulated()), **keys)).keys() - codes(undisturbed()).keys()


def test_a_middle_z_that_is_off_by_a_millimetre():
    result = analysed(simulated(), planes__1__z=21_000)
    assert_repaired(result, undisturbed(), "z-corrected")
    assert codes(result)["z-corrected"].figures["z"] == pytest.approx(20_000, abs=200)


@pytest.mark.parametrize(
    "changes",
    [
        {"beam__divergence": "0.05 mrad"},
        {"beam__divergence": "0.05 mrad", "beam__momentum": 120, "planes__0__rotation": 0.3},
        {"beam__divergence": "0.2 mrad", "planes__1__z": 12_000, **NARROW},
    ],
)
def test_a_beam_that_keeps_its_in_pixel_positions_moves_no_plane_along_z(changes):
    result = analysed(simulated(8000, **changes), **changes)
    assert result.setup.planes[1].z == changes.get("planes__1__z", 20_000)
    assert "z-corrected" not in codes(result)


def test_a_moire_that_widens_nothing_is_no_stretch():
    changes = {"beam__divergence": "0.2 mrad", "beam__momentum": 120, "planes__0__rotation": 0.3}
    assert "plane-stretched" not in codes(analysed(simulated(8000, **changes), **changes))
