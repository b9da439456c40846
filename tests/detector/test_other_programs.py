"""Geometries that go to and come from other programs."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hepposition as hp
from hepposition.detector.files.corryvreckan_writer import geometry_text

DEVICE = "[a]\nnumber_of_pixels = 160, 80\npixel_pitch = 100um, 150um\nposition = 0, 0, 2dm\n"
MASTER = hp.Setup.load("3master")


def saved(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


@pytest.mark.parametrize(
    "name", ["/home/x/geo/masks/m.txt", r"C:\x\geo\masks\m.txt", "geo/masks/m.txt", "masks/m.txt"]
)
def test_a_mask_is_found_by_the_longest_ending_of_its_path(name, tmp_path):
    saved(tmp_path / "geo/masks/m.txt", "p 1 2")
    saved(tmp_path / "geo/aligned/m.txt", "p 3 4")
    geometry = saved(tmp_path / "geo/aligned/a.geo", f'{DEVICE}mask_file = "{name}"')
    assert hp.Setup.load(geometry).planes[0].mask == ((1, 2),)


def test_big_pixels_are_read_and_written_back(tmp_path):
    module = f'{DEVICE}coordinates = "cartesian_module"\nbig_pixels = [[79, 80], []]'
    setup = hp.Setup.load(saved(tmp_path / "a.geo", module))
    assert (setup.sensor.wide_columns, setup.sensor.wide_rows) == (((79, 200), (80, 200)), ())
    assert setup.planes[0].z == 200_000
    setup = setup.replace({"sensor.wide_rows": [[5, 300]]})
    assert (
        hp.Setup.load(saved(tmp_path / "b.geo", geometry_text(setup, 0, {}))).sensor == setup.sensor
    )
    with pytest.raises(hp.InputError, match="twice the pitch"):
        geometry_text(setup.replace({"sensor.wide_rows": [[5, 200]]}), 0, {})


@given(
    st.lists(
        st.sampled_from(["a-1", "a_1", "a.1", "a_1_0", "plane_1", "µ", None]),
        min_size=4,
        max_size=4,
    )
)
def test_written_names_are_plain_and_differ(names):
    keys = {f"planes.{index}.name": name for index, name in enumerate(names[:3])}
    setup = MASTER.replace(keys | {"telescope.other_devices": [{"name": names[3] or "TLU"}]})
    written = re.findall(r"^\[(.*)\]$", geometry_text(setup, 0, {}), re.MULTILINE)
    assert len(set(written)) == 4
    assert all(re.fullmatch(r"\w+", name, re.ASCII) for name in written)
    if names.count("a_1") == 1:
        assert written[names.index("a_1")] == "a_1"


def test_paths_corners_and_times_are_written_as_corryvreckan_needs_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = 'role = "dut"\nroi = [1.5, 2], [9.5, 2], [9.5, 7.2], [1.5, 7.2]\n'
    saved(tmp_path / "in/a.geo", f'{DEVICE}{keys}calibration_file = "cal/a.txt"')
    lines = geometry_text(hp.Setup.load("in/a.geo"), 0, {}).splitlines()
    assert f'calibration_file = "{tmp_path}/in/cal/a.txt"' in lines
    assert "roi = [2, 2], [9, 2], [9, 7], [2, 7]" in lines
    assert "time_resolution = 230us" in lines


@pytest.mark.parametrize(
    ("program", "text"),
    [
        ("Proteus", '[sensor_types.m26]\ncols = 1152\n[[sensors]]\ntype = "m26"'),
        ("Proteus", "[[sensors]]\nid = 0\noffset = [0.0, 0.0, 15.0]"),
        (
            "EUTelescope",
            '<?xml version="1.0"?>\n<gear>\n<global detectorName="EUTelescope"/></gear>',
        ),
        ("beam_telescope_analysis", "DUT:\n  0:\n    dut_type: Mimosa26\n    translation_z: 0.0"),
        ("Allpix Squared", '[dut]\ntype = "timepix"\nposition = 0 0 0\norientation = 0 0 0'),
        ("Allpix Squared", 'type = "hybrid"\nnumber_of_pixels = 256 256\npixel_size = 55um 55um'),
        ("Corryvreckan", '[Corryvreckan]\ndetectors_file = "a.geo"\n[Tracking4D]'),
    ],
)
def test_foreign_files_are_refused_as_what_they_are(program, text, tmp_path):
    with pytest.raises(hp.InputError, match=f"this is .* of {program}, which is not read"):
        hp.Setup.load(saved(tmp_path / "setup", text))
