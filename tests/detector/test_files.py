"""Corryvreckan's geometry and masks, and the 3-Master's alignment."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from handmade import finds
from hypothesis import given
from hypothesis import strategies as st

from hepposition.detector import Setup
from hepposition.detector.geometry import incidence, placement
from hepposition.detector.setup import from_toml, z_order
from hepposition.errors import InputError

GEOMETRY = """\
# Pitches in µm
[M26_1]
number_of_pixels = 1152, 576
pixel_pitch = 18.4um, 18.4um
position = 0.5, -20um, 15cm  # downstream
material_budget = 0.00075
mask_file = "/elsewhere/mask.txt"
type = "mimosa26"

[TLU]
role = "auxiliary"
position = 0, 0, 0

[dut]
role = dut, reference
number_of_pixels = 80 336
pixel_pitch = 0.25 0.05
orientation = 0deg, 180deg, 0
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("geometry")
    (folder / "mask.txt").write_text("p 3 4\n\nC\t7 # noisy\nr 9\n")

    def load(text, encoding="utf-8", name="geo.conf"):
        (folder / name).write_bytes(text.encode(encoding))
        return Setup.load(folder / name)

    return load


def test_geometry(load):
    setup = load(GEOMETRY)
    first, second = setup.planes
    assert (first.name, first.offset_x, first.offset_y, first.z) == ("M26_1", 500, -20, 150_000)
    assert (first.material, first.mask) == (0.00075, ((3, 4), (7, -1), (-1, 9)))
    assert (setup.sensor_of(1).pitch, setup.sensor_of(1).shape) == ((250, 50), (80, 336))
    assert (second.role, second.orientation, setup.alignment.reference) == (
        "dut",
        (0, 180, 0),
        "dut",
    )
    assert first.corryvreckan == {"type": '"mimosa26"'}
    assert z_order(setup) == [1, 0]
    assert from_toml(setup.to_toml(), "text") == setup


def test_geometry_as_a_base_and_masks_by_name(load):
    load(GEOMETRY)
    setup = load('base = "geo.conf"\n[input]\ncharge = "Value + 1"', name="a.toml")
    assert (len(setup.planes), setup.input.charge) == (2, "Value + 1")
    setup = load('base = "pixel"\n[[planes]]\nmask = "mask.txt"', name="a.toml")
    assert setup.planes[0].mask == ((3, 4), (7, -1), (-1, 9))


@given(
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "utf-16-le", "latin-1"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    comma=st.sampled_from([", ", ",", " ", "\t"]),
    micron=st.sampled_from(["um", "µm", " um", "UM", "e-3", "e3nm"]),
    key=st.sampled_from(["position", "Position", "\tPOSITION"]),
)
def test_spelling_does_not_matter(load, encoding, newline, comma, micron, key):
    text = GEOMETRY.replace("4um", f"4{micron}").replace(", ", comma).replace("position", key)
    found, plain = load(text.replace("\n", newline), encoding), load(GEOMETRY)
    assert found.sensor.pitch == pytest.approx(plain.sensor.pitch)
    assert found.planes == plain.planes


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("18.4um, 18.4um", "18,4um, 18,4um", "line 4.*decimal comma"),
        ("0.00075", "0,00075", "line 6.*decimal comma"),
        ("15cm", "15deg", "line 5.*no unit of a length"),
        ("orientation", "orientaton", "Did you mean 'orientation'"),
        ("pixel_pitch = 0.25 0.05", "", "pixel_pitch is needed"),
        ('type = "mimosa26"', "coordinates = hexagonal", "rectangular"),
        ('type = "mimosa26"', "orientation_mode = yxz", "unknown mode"),
        ("mask.txt", "lost.txt", "no such mask file"),
        ("dut, reference", "duut", "Did you mean 'dut'"),
        ('type = "mimosa26"', "roi = [1, 2], [3]", "a column and a row"),
        ("[dut]", "[TLU]", "two devices"),
    ],
)
def test_refusals(load, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load(GEOMETRY.replace(old, new))


def test_material_without_pixels_is_a_passive_plane_after_the_sensors(load):
    setup = load(GEOMETRY.replace("0, 0, 0", "0, 0, 5\nmaterial_budget = 0.1"))
    assert [(plane.name, plane.role) for plane in setup.planes][1:] == [
        ("dut", "dut"),
        ("TLU", "passive"),
    ]
    assert (setup.planes[2].z, setup.planes[2].material) == (5000, 0.1)


def test_a_geometry_is_read_as_corryvreckan_reads_it(load):
    more = (
        'roi = [[1, 2], [1, 9], [5, 9]]\nposition = 1, 1, 1\nposition = 0, 0, 15cm\nname = "a#b"\n'
    )
    trigger = "[trigger]\nnumber_of_pixels = 0, 0\npixel_pitch = 0, 0\n"
    setup = load(GEOMETRY + more + trigger)
    assert [plane.z for plane in setup.planes] == [150_000, 150_000]
    assert setup.planes[1].roi == ((1, 2), (1, 9), (5, 9))
    assert setup.planes[1].corryvreckan == {"name": '"a#b"'}
    assert [device["name"] for device in setup.telescope.other_devices] == ["TLU", "trigger"]
    assert from_toml(setup.to_toml(), "text") == setup


def test_a_mask_is_a_stream_of_words_and_is_sought_by_its_name(tmp_path):
    (tmp_path / "masks").mkdir()
    (tmp_path / "masks" / "mask.txt").write_text("noisy p 3 4 p 5\n6")
    (tmp_path / "a.geo").write_text(GEOMETRY.replace("/elsewhere/", "C:\\runs\\"))
    with finds("mask-words-skipped"):
        assert Setup.load(tmp_path / "a.geo").planes[0].mask == ((3, 4), (5, 6))


def one_device(load, angles, mode):
    text = "[a]\nnumber_of_pixels = 9 9\npixel_pitch = 1 1\norientation_mode = {}\norientation = {}"
    return load(text.format(mode, " ".join(map(str, angles))))


def about(axis, angle):
    cos, sin = math.cos(angle), math.sin(angle)
    return np.roll([[1, 0, 0], [0, cos, -sin], [0, sin, cos]], "xyz".index(axis), (0, 1))


@given(
    tilt=st.floats(-1.2, 1.2),
    axis=st.integers(0, 1),
    flips=st.tuples(st.booleans(), st.booleans()),
    quarters=st.integers(0, 3),
)
def test_placement_is_what_the_beam_sees(load, tilt, axis, flips, quarters):
    angles = [*(math.pi * np.array(flips) + tilt * np.eye(2)[axis]), quarters * math.pi / 2]
    rotation = about("z", angles[2]) @ about("y", angles[1]) @ about("x", angles[0])
    setup = one_device(load, angles, "xyz")
    np.testing.assert_allclose(placement(setup, 0)[0], rotation[:2, :2], atol=1e-9)
    beam = rotation.T @ [0, 0, 1]
    np.testing.assert_allclose(incidence(setup, 0), beam[:2] / abs(beam[2]), atol=1e-9)


@pytest.mark.parametrize(
    ("mode", "last_row"),
    # From ROOT 6.40's RotationZYX(0.1, 0.2, 0.3) and EulerAngles(0.1, 0.2, 0.3).
    [("zyx", [-0.159345, 0.312992, 0.936293]), ("zxz", [0.019834, -0.197677, 0.980067])],
)
def test_modes_follow_root(load, mode, last_row):
    slopes = incidence(one_device(load, [0.1, 0.2, 0.3], mode), 0)
    np.testing.assert_allclose(slopes, np.divide(last_row[:2], last_row[2]), atol=2e-6)


ALIGNMENT = """\
# run 1
alignxA 0.3 more words
alignyA -0.1
alignfA -0.02
ALIGNXC 0.2
alignfC 0.04
dx3c 0.01
beamEnergy 2.4
pitch 25
gainA /elsewhere/a.dat
gainB /elsewhere/b.dat
gainC /elsewhere/c.dat
dphcutA 10
dphcutB 22
dphcutC 14
"""


def test_alignment_gives_the_authors_residual(tmp_path):
    (path := tmp_path / "align.dat").write_text(ALIGNMENT)
    (tmp_path / "b.dat").touch()
    setup = Setup.load(Path(__file__).parents[2] / "testbeam" / "3master.toml")
    setup = setup.replace({"input.roi.alignment": str(path)})
    pixels = np.array([[300, 7], [40, 70], [170, 20]])
    theirs, ours = [], []
    for plane, (x0, y0, f) in enumerate([(0.3, -0.1, -0.02), (0, 0, 0), (0.2, 0, 0.04)]):
        x, y = 0.025 * pixels[plane, 0] - 4.0 - x0, 0.1 * pixels[plane, 1] - 3.9 - y0
        theirs.append([x * math.cos(f) - y * math.sin(f), x * math.sin(f) + y * math.cos(f)])
        matrix, shift = placement(setup, plane)
        ours.append(matrix @ ((pixels[plane] - [159.5, 38.5]) * [25, 100]) + shift)
    mean, residual = np.mean(theirs[::2], axis=0), (ours[0] + ours[2]) / 2 - ours[1]
    expected = theirs[1] - mean - [0.01 * mean[0], 0]
    np.testing.assert_allclose(residual * [1.01, 1], -1000 * expected)
    roi = setup.input.roi
    assert (setup.beam.momentum, roi.threshold, roi.alignment) == (2.4, (10, 22, 14), None)
    assert roi.gain[:2] == ("/elsewhere/a.dat", str(tmp_path / "b.dat"))


def test_a_setup_overrides_the_alignment_that_it_names(tmp_path):
    (tmp_path / "align.dat").write_text(ALIGNMENT)
    text = 'base = "3master"\n[input.roi]\nAlignment = "align.dat"\nthreshold = 30\ngain = "g"'
    (tmp_path / "a.toml").write_text(text)
    setup = Setup.load(tmp_path / "a.toml")
    assert (setup.input.roi.threshold, setup.input.roi.gain) == ((30,), (str(tmp_path / "g"),))
    assert setup.planes[2].rotation == pytest.approx(math.degrees(0.04))
    for old, new, cause in (("0.3", "0,3", "line 2.*decimal comma"), (" 25", " 50", "pitch of 50")):
        (tmp_path / "align.dat").write_text(ALIGNMENT.replace(old, new))
        with pytest.raises(InputError, match=cause):
            Setup.load(tmp_path / "a.toml")


@pytest.mark.parametrize("line", ["p 1,002 65", "p\t65\t1,152", "p 1 002 65", "p 481", "c 1e9"])
def test_a_masks_doubtful_line_is_refused(tmp_path, line):
    (tmp_path / "mask.txt").write_text(f"p,1,152\np 1,152\n{line}\np 3 4\n")
    with pytest.raises(InputError, match="line 3"):
        Setup.load("pixel").replace({"planes.0.mask": tmp_path / "mask.txt"})


def test_a_mask_of_another_machine_is_found_in_corryvreckans_own_geometry(reference, tmp_path):
    original = reference("corryvreckan/geometry_mimosa26_telescope.conf")
    (tmp_path / "a.geo").write_text(original.read_text().replace("maskfiles/", "/eos/user/masks/"))
    with pytest.raises(InputError, match="Copy it beside the geometry"):
        Setup.load(tmp_path / "a.geo")
    shutil.copytree(original.parent / "maskfiles", tmp_path / "copied")
    assert Setup.load(tmp_path / "a.geo").planes == Setup.load(original).planes
