import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hepposition as hp
from hepposition.detector.files.loading import presets
from hepposition.detector.geometry import incidence, placement
from hepposition.detector.material import scattering_angle
from hepposition.detector.plausibility import check_units
from hepposition.detector.setup import from_toml, triplet


@pytest.mark.parametrize("name", presets())
def test_a_setup_survives_its_own_text(name):
    setup = hp.Setup.load(name).replace({"name": 'a "<b>" µ', "planes.0.mask": [[3, -1]]})
    assert from_toml(setup.to_toml(), "text") == setup


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("sensor.thickness", "0.3 mm", 300),
        ("sensor.thickness", "300µm", 300),
        ("sensor.thickness", "300 μm", 300),
        ("sensor.temperature", "-20 °C", 253.15),
        ("beam.angle", "1 rad", 180 / math.pi),
        ("beam.momentum", "800 MeV", 0.8),
        ("readout.threshold", "1.5 ke", 1500),
        ("telescope.material", "1.5 %", 0.015),
    ],
)
def test_units(key, text, value):
    section, name = key.split(".")
    setup = hp.Setup.load("pixel").replace({key: text})
    assert getattr(getattr(setup, section), name) == pytest.approx(value)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("beam.angel", 3, "Did you mean 'angle'"),
        ("bem.angle", 3, "Did you mean 'beam'"),
        ("sensor.bias", "3 cm", "'cm' is no unit of a voltage"),
        ("beam.angle", "8,75", "decimal comma"),
        ("beam.angle", math.nan, "beam.angle"),
        ("sensor.thickness", -1, "greater than 0"),
        ("sensor.thickness", True, "not true"),
        ("planes.1.role", "passive", "needs its own material"),
        ("planes.1.orientation", [0, -80, 0], "more than 85°"),
        ("planes.7.z", 0, "index below 3"),
        ("planes.1.sensor.pich_x", 3, "Did you mean 'pitch_x'"),
        ("beam.particle", "gamma", "no charge"),
        ("selection.slope", 0, "above 0"),
        ("selection.charge_quantile", 90, "less than or equal to 1"),
    ],
)
def test_bad_keys_are_named(key, value, message):
    with pytest.raises(hp.InputError, match=message):
        hp.Setup.load("3master").replace({key: value})


@given(st.text(max_size=30))
def test_any_text_is_a_value_or_a_clear_error(text):
    try:
        setup = hp.Setup.load("pixel").replace({"beam.angle": text})
    except hp.InputError:
        return
    assert abs(setup.beam.angle) <= 85


def test_the_triplet_is_in_beam_order():
    setup = hp.Setup.load("3master").replace({"planes.0.z": "9 cm"})
    assert triplet(setup) == (1, 2, 0)
    assert triplet(setup.replace({"selection.planes": ["C", 0, "B"]})) == (1, 2, 0)
    with pytest.raises(hp.InputError, match="no plane D"):
        triplet(setup.replace({"selection.planes": ["C", 0, "D"]}))


def test_a_turned_plane_sees_the_beam_inclined_along_its_rows():
    setup = hp.Setup.load("3master").replace({"beam.angle": 45, "planes.0.rotation": 90})
    # Its local x points along the common y, and its local y against the common x.
    np.testing.assert_allclose(placement(setup, 0)[0], [[0, -1], [1, 0]])
    np.testing.assert_allclose(incidence(setup, 0), [0, -1], atol=1e-12)


def test_highland():
    # 13.6 MeV / 1 GeV · √0.01 · (1 + 0.038 ln 0.01)
    assert scattering_angle(hp.Beam(momentum=1), 0.01) == pytest.approx(1.1220e-3, rel=1e-4)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("planes.1.z", 20, "20 µm apart"),
        ("beam.momentum", 5600, "5600 GeV"),
        ("telescope.material", 1.5, "X₀ = 1.5"),
        ("sensor.bias", 80_000, "break down 150 µm"),
        ("sensor.integration_time", 25e-9, "2.5e-08 ns"),
    ],
)
def test_a_number_in_another_unit_is_warned_of(key, value, message):
    (found,) = check_units(hp.Setup.load("3master").replace({key: value}))
    assert (found.code, found.figures["value"]) == ("implausible-value", value)
    assert message in found.text


@pytest.mark.parametrize("value", [-20, 20.0, "-20"])
def test_a_temperature_in_celsius_needs_its_unit(value):
    with pytest.raises(hp.InputError, match=r"sensor\.temperature: .*kelvin.*°C"):
        hp.Setup.load("pixel").replace({"sensor.temperature": value})


def test_a_name_is_no_setup():
    run = hp.simulate(hp.Setup.load("toy"), 5)
    for step, first in ((hp.cluster, run), (hp.resolution, run.hits), (hp.read, "run.root")):
        with pytest.raises(hp.InputError, match=r"Setup\.load"):
            step(first, "3master")
