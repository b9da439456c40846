"""For each of our parsers, a source of damaged input and a function that reads it.

A reader may return or raise `InputError`. Anything else, a Python warning included, is a fault.
`checks/fuzz_parsers.py` runs the same targets at length.
"""

import re
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import awkward as ak
import eudaq_files
import numpy as np
from hypothesis import strategies as st
from release.interface import keys_of

import hepposition as hp
from hepposition import io
from hepposition.detector.files.toml import parse_value
from hepposition.detector.keys import Key
from hepposition.detector.setup import from_toml
from hepposition.findings import collect
from hepposition.io.formats.allpix import _branch
from hepposition.io.nested import Nested, ShapeError
from hepposition.io.root.file import opened
from hepposition.io.root.streamed import LayoutError, Objects
from hepposition.io.tables.expression import Expression

MASTER = hp.Setup.load("3master")
ONE_PLANE = MASTER.replace({"planes": [{}]})
KEYS = [line.split()[1].replace("planes.", "planes.1.", 1) for line in keys_of(hp.Setup)]

SETUP = """\
base = "3master"
name = 'run 7'  # a comment
[sensor]
pitch_x = "25 um"
field = [[0, 1.5], [150, 0.5]]
[beam]
particle = "pi+"
momentum = 5.6
[[planes]]
z = 0
mask = [[1, 2], [3, -1]]
sensor = {bias = 100}
[[planes]]
z = "2 cm"
orientation = [0, 20, 0]
[selection]
slope = "3 mrad"
[input]
col = "strip"
tables.dac = [15, 30.5]
"""
GEOMETRY = """\
[M26_1]
type = "mimosa26"
number_of_pixels = 1152, 576
pixel_pitch = 18.4um, 18.4um
position = 0.5, -20um, 15cm  # downstream
orientation = 1deg, 0.1, 0
orientation_mode = zyx
material_budget = 0.00075
mask_file = "/elsewhere/mask.txt"
[TLU]
role = "auxiliary"
number_of_pixels = 0, 0
[dut]
role = dut, reference
number_of_pixels = 80 336
pixel_pitch = 0.25 0.05
roi = [1, 2], [1, 9], [5, 9]
"""
MASK = "p 3 4\np\t120\t77  # noisy\nc 7\nr 9\n"
ROI = "Chip 148\nSTART\n1 F 100 4000\n10 20 2 10 21 101.5 10 22 41 10 23 0 \n2 E 100\n3 A 100\n"
GAIN = "10 21 150.5 120 900 -200\n10 22 1.5e2 110 900 -190\n9 1 nan nan nan nan\n"
ALIGNMENT = (
    "iteration 6\nalignxA 0.3\nalignfC -0.004\nbeamEnergy 5.6\npitch 25\ndx3c 0.001\n"
    + "".join(
        f"gain{p} /a/{p}.dat\nke{p} 0.035; # note\nTsunami{p} 0\ndphcut{p} 12\n" for p in "ABC"
    )
)
SPECTRUM = "# path 0.1000 um\nSTART\n" + "".join(f"{i} {2 * 4.0**i} 2e5\n" for i in range(12))
MATRIX = "# gains\n1.5 0.98 1.02e0\n1.1 nan 0.9\n"
PIXEL_TABLE = "col,row,a,b,c,t\n0,0,1.5,20,200,4.2\n2,1,1.4,21.5,180,3\n1,1,,,,\n"
FIELD = "depth [µm], field [kV/cm]\n0, 15\n75, 8.5\n150, 5\n"

NUMBERS = st.sampled_from(
    [
        *["0", "-0", "1", "-1", "2", "0.5", "-2.5", "1,5", "1.", ".", "1e", "1_0", "٣", "²", "−1"],
        *["1e9", "1e-9", "1e19", "1e308", "-1e308", "1e999", "1e-320", "1e-999", "nan", "inf"],
        *[str(2**31), str(2**63 - 1), str(2**63), str(-(2**63)), "9" * 400, "9" * 5000],
        *["0x" + "f" * 5000, "true", "none", '""', "[]", "{}", "[[1]]", "1979-05-27", '"~x"'],
    ]
)
SIGNS = st.sampled_from(
    [*"\n\r\t\0\x0c\x1a\x85\u2028\ufeff \"'#=,;:.[](){}*/\\~-+%µİ", '"""', "\\u0000"]
)
_WORDS = re.compile(r"(-?\d+\.?\d*|\w+|[\s\S])")


@st.composite
def damaged(draw, text):
    """The text with a few of its words or lines replaced, added, removed or repeated."""
    words = _WORDS.findall(text)
    for _ in range(draw(st.integers(1, 4))):
        at, how = draw(st.integers(0, max(len(words) - 1, 0))), draw(st.integers(0, 9))
        numbers = [i for i, word in enumerate(words) if word[-1:].isdigit()]
        if how < 4 and numbers:
            words[numbers[at % len(numbers)]] = draw(NUMBERS)
        elif how < 8:
            new = draw(
                SIGNS | NUMBERS | st.sampled_from(_WORDS.findall(text)) | st.text(max_size=4)
            )
            words[at : at + how % 2] = [new * draw(st.sampled_from([0, 1, 1, 1, 1, 2, 300]))]
        elif how == 8:
            words[at:at] = words[at : at + draw(st.integers(1, 30))]
        else:
            del words[at : at + draw(st.sampled_from([1, 3, 10, 1000]))]
    return "".join(words)


def files(text):
    encodings = st.sampled_from(["utf-8"] * 6 + ["utf-16", "utf-16-be", "utf-32", "latin-1"])
    encoded = st.builds(lambda text, name: text.encode(name, "replace"), damaged(text), encodings)
    return st.builds(lambda data, end: data + end, encoded, st.just(b"") | st.binary(max_size=3))


def written(folder, data, name="input.txt"):
    (folder / name).write_bytes(data)
    return folder / name


def survives_its_text(setup):
    """What was accepted can be stored, and gives the same set-up again."""
    assert from_toml(setup.to_toml(), "text").to_toml() == setup.to_toml()


def read_setup(folder, data):
    written(folder, MASK.encode(), "mask.txt")
    survives_its_text(hp.Setup.load(written(folder, data)))


def read_change(folder, change):
    key, text = change
    with suppress(hp.InputError):
        Key.of(MASTER, key)
    survives_its_text(MASTER.replace({key: parse_value(text)}))


def read_as(key):
    return lambda folder, data: survives_its_text(MASTER.replace({key: written(folder, data)}))


def read_roi(folder, data, setup=ONE_PLANE):
    for part in io.plan(written(folder, data, "roi.txt"), setup, size=2):
        assert len(io.read_part(part, setup)) == part.entries


def read_gain(folder, data):
    keys = {"input.roi": {"weight": "charge", "ke": 0.04}, "input.roi.gain": written(folder, data)}
    read_roi(folder, ROI.encode(), ONE_PLANE.replace(keys))


def read_calibration(**keys):
    def read(folder, data):
        file = written(folder, data)
        named = {"file": file} if keys["model"] == "timepix" else {"constants": {"gain": file}}
        small = {"sensor.columns": 3, "sensor.rows": 2}
        setup = ONE_PLANE.replace(small | {"planes.0.charge_calibration": keys | named})
        hp.cluster({"event": [0, 0], "col": [0, 2], "row": [0, 1], "charge": [30, 5]}, setup)

    return read


def read_spectrum(folder, data):
    assert 0 < hp.read_spectrum(written(folder, data)).mean_free_path < np.inf


BRANCHES = {
    "a": Nested(np.array([0, 255, 7], np.uint8)),
    "b": Nested.of(ak.Array([[-(2**63), 2**63 - 1], [], [3]])),
    "c": Nested.of(ak.Array([[[1.5, np.nan], []], [], [[-np.inf]]])),
    "d": Nested.of(ak.Array([[True], [False, True], []])),
}
_OPERATORS = "+ - * / // % ** & | ^ << >> < <= == != and or in is @"
_FUNCTIONS = "where clip max min sum mean len argmax index xor abs sqrt exp log round branch not -"
FORMULAE = st.recursive(
    st.sampled_from([*BRANCHES, "dac", "a.b", "'a'", "None", "1j"])
    | st.sampled_from(list(BRANCHES))
    | NUMBERS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(_OPERATORS.split()), inner)
        | st.builds(
            lambda name, terms: f"{name}({', '.join(terms)})",
            st.sampled_from(_FUNCTIONS.split()),
            st.lists(inner, min_size=1, max_size=3),
        )
        | st.builds(
            lambda form, *terms: form.format(*terms),
            st.sampled_from(
                ["{}[{}]", "{}[:, {}]", "dac[{}]", "[{}, 2][{}]", "{} in [{}]", "({} if {} else a)"]
            ),
            inner,
            inner,
        )
    ),
    max_leaves=6,
)


def evaluate(folder, text):
    expression = Expression(text, "input.col", {"dac": [15, 30]})
    # The table's reader adds the file's name to a ShapeError, and raises InputError.
    with suppress(ShapeError):
        found = expression(
            {name: BRANCHES.get(name, BRANCHES["a"]) for name in expression.branches}
        )
        assert found.values.dtype.kind in "biuf"
        assert not found.levels or found.levels[-1][-1] == len(found.values)


@cache
def _basket():
    with opened(str(Path(__file__).parents[1] / "io/data/allpix.root")) as root:
        basket = _branch(root, "PixelHit", "dut").basket(0)
        return np.array(basket.data), basket.byte_offsets[:-1].astype(np.int64), root.streamers


_WORD = st.sampled_from([0, 1, 2**30, 2**30 + 4, 2**31 - 1, 2**31, 2**32 - 1]).map(
    lambda n: n.to_bytes(4, "big")
)
BYTE_DAMAGE = st.tuples(
    st.lists(
        st.tuples(st.integers(0, 4000), _WORD | st.binary(min_size=1, max_size=2)), max_size=3
    ),
    st.just(0) | st.integers(0, 4000),
    st.just(0) | st.integers(-(2**31), 2**31),
)


def decode(folder, damage):
    (changes, lost, shift), (data, starts, streamers) = damage, _basket()
    data, starts = bytearray(data), np.append(starts[:-1], starts[-1] + shift)
    for at, new in changes:
        data[at % len(data) : at % len(data) + len(new)] = new
    data = np.frombuffer(data, np.uint8)[: len(data) - lost % len(data)]
    try:
        offsets, hits = Objects.in_vectors(data, starts, "allpix::PixelHit", streamers)
        for member in ("signal_", "pixel_.index_.fCoordinates.fX"):
            assert len(hits[member]) == offsets[-1] <= len(data) / 8
    except LayoutError as error:  # as each format's reader does, with the file's name
        raise hp.InputError(str(error)) from None


PIXELS = [[(3, 4), (4, 4), (700, 300)], [], [(1023, 511), (1022, 511)]]
RAW_EVENTS = [
    [eudaq_files.tlu(n), eudaq_files.mimosa(n, PIXELS, 3000), eudaq_files.alpide(n, 7, PIXELS[0])]
    for n in range(1, 4)
]
RAW_FILES = [
    b"".join(eudaq_files.packet(n, *own) for n, own in enumerate(RAW_EVENTS, 1)),
    b"".join(fragment for own in RAW_EVENTS for fragment in own),
    b"".join(eudaq_files.adenium(n, PIXELS) for n in range(3)),
]


@st.composite
def damaged_raw(draw):
    """A raw file with some bytes changed, added or lost, which may also be cut short."""
    data = bytearray(draw(st.sampled_from(RAW_FILES)))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        new = draw(_WORD.map(lambda word: word[::-1]) | st.binary(min_size=1, max_size=4))
        data[at : at + draw(st.sampled_from([len(new)] * 6 + [0, 9]))] = new
    return bytes(data[: draw(st.none() | st.integers(1, len(data)))])


def read_raw(folder, data):
    file = written(folder, data, "run.raw")
    if setup := io.inspect(file).setup:
        from_toml(setup, "inspect")
    for part in io.plan(file, MASTER, size=2):
        hits = ak.flatten(io.read_part(part, MASTER).hits)
        assert len(hits) <= 3 * len(data)
        assert set(hits.plane.tolist()) <= {0, 1, 2}


VALUES = (
    NUMBERS
    | damaged('["25 um", {z = 1}, [3, 4]]')
    | st.builds("{0} {1}".format, NUMBERS, st.sampled_from(["m", "rad", "TeV", "°C", ",1,2"]))
)
TARGETS = {
    "expression": (FORMULAE | FORMULAE.flatmap(damaged), evaluate),
    "geometry": (files(GEOMETRY), read_setup),
    "mask": (files(MASK), read_as("planes.1.mask")),
    "roi-text": (files(ROI), read_roi),
    "gain": (files(GAIN), read_gain),
    "pixel-matrix": (files(MATRIX), read_calibration(model="linear")),
    "pixel-table": (files(PIXEL_TABLE), read_calibration(model="timepix", unit="keV")),
    "alignment": (files(ALIGNMENT), read_as("input.roi.alignment")),
    "spectrum": (files(SPECTRUM), read_spectrum),
    "field-table": (files(FIELD), read_as("sensor.field")),
    "setup": (files(SETUP), read_setup),
    "set": (
        st.tuples(st.sampled_from(KEYS) | damaged("planes.*.sensor.field"), VALUES | SIGNS),
        read_change,
    ),
    "streamed": (BYTE_DAMAGE, decode),
    "eudaq2": (damaged_raw(), read_raw),
}


def attempt(name, folder, given):
    """Return whether the target took the input. Raise whatever is no `InputError`."""
    with warnings.catch_warnings(action="error"), collect(mute=True):
        try:
            TARGETS[name][1](folder, given)
        except hp.InputError:
            return False
    return True
