"""One table as programs, people and spreadsheets save it."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hepposition.errors import InputError
from hepposition.findings import collect
from hepposition.io.formats.delimited import table

ROWS = [(e, p, 10 * e + p, e, 1234.5 + e) for e in range(30) for p in range(3)]
TEXT = "event,plane,col,row,charge\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)
HITS = [[row[1:] for row in ROWS[at : at + 3]] for at in range(0, 90, 3)]
GERMAN = TEXT.replace(",", ";").replace(".", ",")


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def by_plane(text):
    header, *rows = text.splitlines(keepends=True)
    return header + "".join(sorted(rows, key=lambda row: row.split(",")[1]))


SPELLINGS = {
    "plain": TEXT,
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace(";123", ";1.23"),
    "tabs": TEXT.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "blanks": each_line(TEXT, lambda line: "".join(f"{cell:>9}" for cell in line.split(","))),
    "numpy": "# " + TEXT.replace(",", " "),
    "bars": TEXT.replace(",", " | "),
    "title": "Run 17, DESY, 5.6 GeV\nby the night shift\n\n" + TEXT,
    "padded title": "sep=;\nHits of run 17;;;;\n;;;;\n" + GERMAN + ";;;;\n",
    "blank rows": TEXT.replace("\n1", "\n\n  \n1"),
    "comments": "# made by daq, v1.2\n" + TEXT.replace("\n7,0", "\n# beam off\n7,0"),
    "letter case": TEXT.upper().replace("EVENT", "Event Number").replace("CHARGE", "Charge [e]"),
    "sorted by plane": by_plane(TEXT),
    "quotes": each_line(GERMAN, lambda line: ",".join(f'"{cell}"' for cell in line.split(";"))),
    "trailing commas": each_line(TEXT, lambda line: line + ","),
    "index and notes": each_line(
        TEXT, lambda line: f',{line},"a, ""b""\nµ"' if line[0] != "e" else f",{line},note"
    ),
    "joined files": TEXT.replace("\n9,0", "\nevent,plane,col,row,charge\n9,0"),
    "no last line end": TEXT.rstrip(),
    "named planes": each_line(
        TEXT, lambda line: line.replace(",0,", ",a,", 1) if line.split(",")[1] == "0" else line
    ),
}


@pytest.fixture(scope="module")
def parse(master, read, listed, tmp_path_factory):
    def parse(text, encoding="utf-8", changes=()):
        path = tmp_path_factory.mktemp("text") / "run.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return listed(read(path, master.replace(dict(changes))).hits)

    return parse


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(spelling, parse):
    assert parse(SPELLINGS[spelling]) == HITS


@settings(max_examples=40)
@given(
    spelling=st.sampled_from(list(SPELLINGS)),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    block=st.integers(200, 900),
)
def test_encodings_line_ends_and_blocks(spelling, encoding, end, block, parse):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "BLOCK", block)
        assert parse(SPELLINGS[spelling].replace("\n", end), encoding) == HITS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT.replace(".", ","), "line 2: .*6 cells.*decimal commas"),
        (TEXT[:-3], "line 91: .*cut off"),
        pytest.param(f"{TEXT}{'1' * 200_000}x,1,1,1,1\n", "line 92: .*no number", id="long cell"),
        ("[sensor]\nname = 'a b'\npitch_x = 25\npitch_y = 25\n", "header"),
        (TEXT[:-12], "line 91: .*cut off"),
        (TEXT.replace("\n5,1,51", "\n5,1,5l"), "line 18: .*col: '5l' is no number"),
        (TEXT.replace("\n5,1,51", "\n5,1,\0\0"), "line 18: .*damaged"),
        (TEXT.replace("\n5,1,51", '\n5,1,"51'), "line 18: .*quote"),
        (TEXT + "total,,,,9\n", "line 92: .*'total' is no number"),
        (TEXT.replace("charge\n", "charge\n,,px,px,e\n"), "line 2: .*'px' is no number"),
        (TEXT.replace("row", "col"), "col"),
        (TEXT.partition("\n")[2], "header"),
        (GERMAN.replace(";1239,5", ";1.239"), r"line 17: .*thousands separator.*input\.decimal"),
        ("event;plane;col;row;charge\n1;0;1;1;950\n1;1;1;1;1,234\n", r"line 3: .*input\.decimal"),
        ("event;plane;col;row;charge\n1;0;1;1;950\n1;1;1;1;1.234\n", r"line 3: .*input\.decimal"),
        (TEXT.encode("utf-16")[:-1], "truncated"),
        (b"\x1f\x8b\x08", "gzip"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_refused_with_its_line(text, cause, parse):
    with pytest.raises(InputError, match=rf"run\.csv.*{cause}"):
        parse(text)


@pytest.mark.parametrize(
    "rows", ["1;0;1;1;1.250\n1;1;1;1;2.000,5", '1;0;1;1;"1,250"\n1;1;1;1;"2,000.5"']
)
def test_a_number_with_both_marks_settles_the_others(rows, parse):
    text = f"event;plane;col;row;charge\n{rows}\n"
    for spelt in [text, text.replace(";", ",")] if '"' in text else [text]:
        assert parse(spelt) == [[(0, 1, 1, 1250), (1, 1, 1, 2000.5)]]


@pytest.mark.parametrize(("decimal", "charge"), [(",", 1.25), (".", 1250)])
def test_the_decimal_mark_can_be_given(decimal, charge, parse):
    text = "event;plane;col;row;charge\n1;0;1;1;1,250\n"
    assert parse(text, changes={"input.decimal": decimal}) == [[(0, 1, 1, charge)]]


def test_long_numbers_stay_apart_and_empty_cells_are_counted(master, read, tmp_path):
    rows = [f"{first + e},{e},{'' if e == 2 else 4},0" for first in (0, 2**60) for e in range(3)]
    (path := tmp_path / "a.csv").write_text("\n".join(["event,plane,col,row", *rows]))
    events = read(path, master)
    assert events.trigger.tolist() == [0, 1, 2, 2**60, 2**60 + 1, 2**60 + 2]
    assert events.dropped == {"hits whose index is no usable integer": 2}


@settings(max_examples=60)
@given(st.integers(0, len(TEXT)), st.integers(0, 40), st.text('019,;.\t\n\r "#e-x\0µ', max_size=6))
def test_any_edit_gives_hits_or_a_refusal(parse, at, removed, inserted):
    with contextlib.suppress(InputError), collect(mute=True):
        hits = parse(TEXT[:at] + inserted + TEXT[at + removed :])
        # An edit reaches four rows at most.
        assert (
            len({hit for event in HITS for hit in event} - {h for e in hits for h in e}) <= 4
            or at < 27
        )
