"""A plane's name in place of its index."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import hepposition as hp
from hepposition.cli.app import app
from hepposition.detector.contradictions import contradictions
from hepposition.detector.keys import Key
from hepposition.detector.setup import keys_set_by_user, triplet

TELESCOPE = hp.Setup.load("telescope")
NAMES = st.text("aZz07 ._-µ", min_size=1, max_size=6).filter(str.strip)


def named(*names):
    planes = [{"name": name, "z": 1000 * index} for index, name in enumerate(names)]
    return hp.Setup(sensor=TELESCOPE.sensor, planes=planes)


@given(st.lists(NAMES, min_size=1, max_size=5, unique_by=str.strip), st.data())
def test_a_name_does_what_the_index_does(names, data):
    setup = named(*names)
    index = data.draw(st.integers(0, len(names) - 1))
    leaf = data.draw(st.sampled_from(["sensor.bias", "tilt_x", "cuts.edge_distance"]))
    name = names[index]
    if name.strip().isdecimal() or data.draw(st.booleans()):
        name = f'"{name}"'
    by_index = f"planes.{index}.{leaf}"
    changed = setup.replace({f"planes.{name}.{leaf}": 12})
    assert changed == setup.replace({by_index: 12}) != setup
    assert keys_set_by_user(changed) - keys_set_by_user(setup) == {by_index}
    assert Key.of(changed, f"planes.{name}.{leaf}") == Key.of(changed, by_index)


@pytest.mark.parametrize(
    ("label", "index"), [("1", 1), ('"1"', 0), ("21", 1), ("dut", 2), ("DUT", 3), ("w5.1", 4)]
)
def test_digits_and_letter_case(label, index):
    setup = named("1", "21", "dut", "DUT", "W5.1")
    assert Key.of(setup, f"Planes.{label}.Z").name == f"planes.{index}.z"


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("planes.M26.z", "planes 0, 1 all have the name 'M26'. Give the index"),
        ("planes.W5.2.sensor.bias", "no plane W5.2. Did you mean 'W5.1'"),
        ("planes.W5.1.tilt_z", "Did you mean 'tilt_"),
        ("planes.3.z", "index below 3"),
    ],
)
def test_a_shared_or_misspelt_name_is_refused(key, cause):
    setup = named("M26", "M26", "W5.1")
    with pytest.raises(hp.InputError, match=cause):
        setup.replace({key: 1})
    with pytest.raises(hp.InputError, match=cause):
        Key.of(setup, key)


def test_a_name_counts_from_the_change_that_gives_it():
    setup = TELESCOPE.replace({"planes.DUT.name": "RD53", "planes.RD53.tilt_x": 5})
    assert setup.planes[3].tilt_x == 5


def test_values_that_are_planes_take_names():
    entry = {"first_event": 0, "Plane": "dut", "x": [1, 0, 0], "y": [0, 0, 0]}
    setup = TELESCOPE.replace({"alignment.intervals": [entry], "selection.planes": "m26_0,DUT,6"})
    assert setup.alignment.intervals[0].plane == 3
    assert triplet(setup) == (0, 3, 6)
    with pytest.raises(hp.InputError, match=r"intervals: there is no plane DUTT.*'DUT'"):
        setup.replace({"alignment.intervals.0.plane": "DUTT"})
    with pytest.raises(hp.InputError, match="all have the name"):
        triplet(named("A", "A", "B", "C").replace({"selection.planes": "A,B,C"}))


def test_a_change_by_name_contradicts_no_file():
    changed = TELESCOPE.replace({"planes.DUT.sensor.bias": 77})
    assert contradictions(changed, TELESCOPE, complete=True) == []
    stored = hp.Setup(**changed.model_dump())
    (found,) = contradictions(stored, TELESCOPE, complete=True)
    assert found.key == "planes.3.sensor.bias"


def test_cuts_from_the_command_line_reach_the_aligned_setup(tmp_path):
    run = hp.jobs.simulate(TELESCOPE, 1200, tmp_path / "run.root").output
    clusters = ["size < 3", "max(size_x, size_y) < 4"]
    words = ["align", str(run), "-o", str(tmp_path / "aligned.toml"), "--estimator", "cog"]
    words += ["--set", "cuts.tracks=chi2/ndf < 3", "--set", "planes.6.time_reference=true"]
    words += ["--set", f"planes.DUT.cuts.clusters={json.dumps(clusters)}"]
    done = CliRunner().invoke(app, words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    aligned = hp.Setup.load(tmp_path / "aligned.toml")
    assert aligned.cuts.tracks == ("chi2/ndf < 3",)
    assert list(aligned.planes[3].cuts.clusters) == clusters
    assert aligned.planes[6].time_reference
