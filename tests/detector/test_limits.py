"""Set-ups that are too large, too deep or misspelt get a short refusal that helps."""

import pickle

import pytest

import hepposition as hp
from hepposition.detector.files.named import MAX_SETUP_BYTES, MAX_TABLE_BYTES
from hepposition.detector.files.toml import parse_value
from hepposition.detector.keys import Key
from hepposition.detector.setup import files_named

MASTER = hp.Setup.load("3master")


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "a.toml").write_text(f'base = "3master"\n{text}', "utf-8")
        return hp.Setup.load(tmp_path / "a.toml")

    return load


def refusal(function, *arguments):
    with pytest.raises(hp.InputError) as caught:
        function(*arguments)
    assert len(str(caught.value)) < 700
    return str(caught.value)


@pytest.mark.parametrize("pitch", [0.001, 1, "18.4 um", "25 microns", 250, "10 cm", "2 m"])
def test_any_sensible_pitch_is_taken(pitch):
    assert MASTER.replace({"sensor.pitch_x": pitch}).sensor.pitch_x > 0


@pytest.mark.parametrize("value", [1e300, "1e300", "1e299 m", 10**400, 1e-300], ids=range(5))
@pytest.mark.parametrize("key", ["sensor.pitch_x", "planes.1.sensor.pitch_y", "beam.momentum"])
def test_a_number_that_would_overflow_is_refused(key, value):
    assert key.split(".")[-1] in refusal(MASTER.replace, {key: value})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (".".join(["a"] * 50_000) + " = 1", "line 2: keys, tables and lists may be nested 8"),
        ("[" + " . ".join(['"a"'] * 50_000) + "]", "line 2: keys"),
        ("name = {" + ".".join(["'a'"] * 50_000) + " = 1}", "line 2: keys"),
        ("name = " + "[" * 50_000, "nested 8"),
        ("name = " + "{a.b.c = " * 100 + "1" + "}" * 100, "nested 8"),
        ("name = " + "9" * 5000, "64 bits"),
        ("name = 0x" + "f" * 5000, "64 bits"),
        ("#" * MAX_SETUP_BYTES, "may have 8 MiB"),
        ("[[planes]]\nmask = [" + "1," * 60_000 + "]", "60001 values are not valid"),
        ("[[planes]]\n" * 50_001, "50000 keys and tables"),
        ("name = [" + "1," * 700_001, "700000 items"),
        ("[sensor]\n" + "k" * 50_000 + " = 1", "unknown key"),
        ("[sensor]\ndelta_rays = True", "lower case"),
        ("name = “a”", "plain quotes"),
    ],
    ids=range(14),
)
def test_a_text_beyond_the_limits(load, text, cause):
    assert cause in refusal(load, text)


@pytest.mark.parametrize("quotes", ['"', "'", '"""', "'''"])
def test_texts_and_comments_may_have_any_dots(load, quotes):
    dots = "a." * 100
    assert load(f"# it's {dots}\nname = {quotes}{dots}{quotes}").name == dots


def test_a_line_in_another_encoding_leaves_the_rest_as_it_is(tmp_path):
    text = '\ufeffbase = "3master"\nname = "Jülich"\n[sensor]\npitch_x = "50 µm"\n'
    (tmp_path / "a.toml").write_bytes(text.encode() + 'pitch_y = "75 µm"'.encode("cp1252"))
    setup = hp.Setup.load(tmp_path / "a.toml")
    assert (setup.name, setup.sensor.pitch) == ("Jülich", (50, 75))


def test_set_has_the_same_limits():
    dotted = ".".join(["a"] * 50_000)
    assert "8 parts" in refusal(MASTER.replace, {dotted: 1})
    assert parse_value(f"{{{dotted} = 1}}") == f"{{{dotted} = 1}}"


def test_named_files_have_limits_each_and_together(load, tmp_path):
    (tmp_path / "large.txt").write_text("p 1 2\n" + " " * (3 * MAX_TABLE_BYTES))
    assert load('[[planes]]\nmask = "large.txt"\n' * 2).planes[1].mask == ((1, 2),)
    assert "8 MiB in all" in refusal(load, '[[planes]]\nmask = "large.txt"\n' * 3)
    assert "may have 1 MiB" in refusal(load, '[sensor]\nfield = "large.txt"')
    assert "may have 1 MiB" in refusal(load, '[input.roi]\nalignment = "large.txt"')
    assert "may have 1 MiB" in refusal(hp.read_spectrum, tmp_path / "large.txt")


def test_masks_have_a_limit(load, tmp_path, monkeypatch):
    monkeypatch.setattr("hepposition.detector.files.corryvreckan.MAX_MASKED", 5)
    (tmp_path / "mask.txt").write_text("c 1\n" * 3)
    assert "line 3" in refusal(load, '[[planes]]\nmask = "mask.txt"\n' * 2)


@pytest.mark.parametrize("piece", ["(", "[a", " ", ", "])
def test_a_field_tables_title_may_fill_its_file(load, tmp_path, piece):
    # A search that started again at each character would take hours.
    (tmp_path / "field.txt").write_text(f"x{piece * 500_000}x\n0 1\n150 1")
    assert load('[sensor]\nfield = "field.txt"').sensor.field == ((0, 1), (150, 1))


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("beam.energy", "momentum"),
        ("energy", "beam.momentum"),
        ("sensor.threshold", "readout.threshold"),
        ("sensor.voltage", "bias"),
        ("planes.1.thickness", "sensor.thickness"),
        ("planes.1.sensor.noise", "readout.noise"),
        ("beam.z", "planes.N.z"),
    ],
)
def test_another_name_or_section_points_to_the_key(key, meant):
    assert f"Did you mean '{meant}'?" in refusal(MASTER.replace, {key: 1})
    assert f"Did you mean '{meant}'?" in refusal(Key.of, MASTER, key)


def test_an_unknown_key_of_the_planes_is_named_alone():
    message = refusal(MASTER.replace, {"planes.*.ofset_x": 1})
    assert message == "3master: planes.0: unknown key 'ofset_x'. Did you mean 'offset_x'?"


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("selection.planes", "A,B,C", ("A", "B", "C")),
        ("selection.planes", "[A, B, C]", ("A", "B", "C")),
        ("selection.planes", "0,1,2", (0, 1, 2)),
        ("planes.1.orientation", "0,20 deg,0", (0, 20, 0)),
        ("input.roi.threshold", "10,22,14", (10, 22, 14)),
        ("input.roi.folders", "1,2,3", ("1", "2", "3")),
        ("input.event", "bco,bco_full", ("bco", "bco_full")),
        ("input.event", "max(a,b)", ("max(a,b)",)),
        ("input.col", "max(a,b)", "max(a,b)"),
        ("name", "A,B", "A,B"),
        ("selection.slope", "Off", "off"),
    ],
)
def test_a_list_needs_no_brackets(key, text, value):
    assert Key.of(MASTER.replace({key: parse_value(text)}), key).value == value


def test_a_decimal_comma_makes_no_list():
    assert "decimal comma" in refusal(MASTER.replace, {"input.roi.threshold": "12,5"})


def test_the_origin_is_kept_by_copies_and_is_no_part_of_the_value(load, tmp_path):
    setup = load('name = "3master"')
    for copy in (setup.replace({}), setup.model_copy(), pickle.loads(pickle.dumps(setup))):
        assert files_named(copy) == [str((tmp_path / "a.toml").resolve())]
        assert copy == MASTER
