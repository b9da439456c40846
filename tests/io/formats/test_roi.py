import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hepposition import io
from hepposition.errors import InputError
from hepposition.findings import collect
from hepposition.io.formats import roi


def column(col, first, heights):
    return "".join(f"{col} {first + i} {height} " for i, height in enumerate(heights))


EXAMPLE = column(10, 20, [2, 1, 3, 101, 41, 0, 4]) + column(9, 21, [1, 0, 2, 61, 3, 0, 1])
EXAMPLE_HITS = [(0, 47, 5, 98), (0, 48, 5, 60), (0, 49, 5, 38)]
RUN = (
    f"Chip 148, 25 µm\nSTART\n1 F 100 4000\n{EXAMPLE}\n2 E 100 4100\n3 A 100\n4 F 100\n{EXAMPLE}\n"
)


@pytest.fixture(scope="module")
def parse(master, read, tmp_path_factory):
    """Reads text as the one plane of a set-up."""
    path = tmp_path_factory.mktemp("roi") / "roi.txt"

    def parse(text, changes=(), *, size=None, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read(path, master.replace({"planes": [{}], **dict(changes)}), size)

    return parse


def test_worked_example(parse, listed):
    hits = parse(RUN).hits
    assert listed(hits) == [EXAMPLE_HITS, [], [], EXAMPLE_HITS]
    assert np.average(hits.col[0], weights=hits.charge[0]) == pytest.approx(47.694, abs=5e-4)


def test_other_sensors_and_tsunami(parse, listed):
    square = {"sensor.pitch_x": 50, "sensor.pitch_y": 50}
    assert listed(parse(RUN, square).hits)[0] == [(0, 9, 24, 60), (0, 10, 23, 98), (0, 10, 24, 38)]
    # 101 - 3/4 - 3, 61 - 2/4 - 1 and 41 - 101/4 - 3, of which the last is no more than the cut.
    found = parse(RUN, {"input.roi.tsunami": 0.25, "input.roi.threshold": 12.75})
    assert listed(found.hits)[0] == [(0, 47, 5, 97.25), (0, 48, 5, 59.5)]


def test_the_tsunami_term_takes_the_pixel_before_in_the_file(parse, listed):
    """Row by row, (5, 2) follows (4, 2): 40 - 100/4. And (4, 2) follows (5, 1): 100 - 8/4."""
    text = "START\n1 F 0\n4 1 0 5 1 8 4 2 100 5 2 40 4 3 0 5 3 -8\n"
    keys = {"sensor.pitch_x": 50, "sensor.pitch_y": 50, "input.roi.tsunami": 0.25}
    assert listed(parse(text, keys).hits) == [[(0, 4, 2, 98), (0, 5, 2, 15)]]


def test_long_events_make_shorter_parts(master, read, listed, monkeypatch, tmp_path):
    (path := tmp_path / "roi.txt").write_text("START\n" + f"1 F 0\n{EXAMPLE}\n" * 50)
    monkeypatch.setattr(roi, "PART_BYTES", 1000)
    setup = master.replace({"planes": [{}]})
    assert max(stop - start for part in io.plan(path, setup) for start, stop in part.ranges) <= 1000
    assert listed(read(path, setup).hits) == [EXAMPLE_HITS] * 50


@settings(max_examples=60)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " \n "]),
    blank=st.sampled_from([" ", "\t", "  "]),
    case=st.sampled_from([str, str.swapcase]),
    height=st.sampled_from(["101", "101.00", "+1.01e2", "1010E-1"]),
    header=st.booleans(),
    end=st.sampled_from([str, str.rstrip, "{}\n\n \n".format, "{}\x1a".format]),
    size=st.integers(1, 5),
)
def test_spelling_and_parts_do_not_matter(
    parse, listed, encoding, newline, blank, case, height, header, end, size
):
    text = RUN if header else RUN[RUN.index("START") :]
    text = case(text.replace("µ", "é").replace("101", height))
    text = end(text.replace(" ", blank).replace("\n", newline))
    events = parse(text, size=size, encoding=encoding)
    assert listed(events.hits) == [EXAMPLE_HITS, [], [], EXAMPLE_HITS]
    assert not events.dropped


@settings(max_examples=100)
@given(st.integers(0, len(RUN)), st.integers(0, 9), st.text("0189 \n.,-eFEAx", max_size=4))
def test_damage_gives_one_outcome_whatever_the_parts(parse, listed, at, removed, inserted):
    outcomes = []
    for size in (None, 1):
        try:
            events = parse(RUN[:at] + inserted + RUN[at + removed :], size=size)
            outcomes.append((listed(events.hits), events.dropped))
        except InputError as error:
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("101", "101,5", "line 4.*decimal comma"),
        (" 41 ", " ", "line 4.*no whole triples"),
        ("10 23", "10.5 23", "line 4.*whole column"),
        ("2 E", "2 X", "line 5.*flag F, E or A"),
        ("2 E 100 4100", "2 100 4100", "line 5.*flag F, E or A"),
        ("START", "BEGIN", "neither a ROOT file nor ROI text"),
    ],
)
def test_faults_name_their_line(parse, old, new, cause):
    with pytest.raises(InputError, match=cause):
        parse(RUN.replace(old, new, 1))


def test_lines_across_blocks_and_the_limit(parse, listed, monkeypatch):
    monkeypatch.setattr(roi, "MAX_LINE", 150)
    assert listed(parse(RUN, size=3).hits) == [EXAMPLE_HITS, [], [], EXAMPLE_HITS]
    with pytest.raises(InputError, match="line 4"):
        parse(RUN.replace(EXAMPLE, 2 * EXAMPLE))


def test_the_authors_limits(parse):
    def pixels(count):
        return column(1, 0, [0, 99, 0]) + "".join(
            column(2 + i % 9, i // 9, [0]) for i in range(count - 3)
        )

    lines = [pixels(399), pixels(400), *(column(1, 0, [0, *[99] * n, 0]) for n in (50, 51))]
    lines += [column(155, 0, [0, 99, 0]), EXAMPLE[:-4]]
    events = parse("START" + "".join(f"\n{i} F 0\n{line}" for i, line in enumerate(lines)))
    assert [len(event) for event in events.hits] == [1, 0, 50, 0, 0, 0]
    assert events.dropped == {
        "ROI events with 400 or more pixels": 1,
        "ROI events with over 50 hits": 1,
        "ROI events with a pixel outside the chip": 1,
        "ROI events whose pixels are missing or cut off": 1,
    }


def test_gain_inverts_the_fermi_curve(parse, finds, tmp_path):
    p0, p1, p2, p3 = 150.0, 120.0, 900.0, -200.0
    (gain := tmp_path / "gain.dat").write_text(f"10 1 {p0} {p1} {p2} {p3}\n9 1 nan nan nan nan\n")
    zero = p0 - p1 * math.log(p2 / -p3 - 1)
    height = p3 + p2 / (1 + math.exp((p0 - zero - 250) / p1))
    text = f"START\n1 F 0\n{column(10, 0, [0, height, 0])}{column(9, 0, [0, 50, 0])}\n"
    keys = {"input.roi": {"weight": "charge", "gain": str(gain), "ke": 0.04}}
    with finds("gain-missing") as found:
        charge = parse(text, keys).hits.charge[0].tolist()
    assert found[0].figures == {"pixels": 24_799}
    assert charge == pytest.approx([250 * 0.04 * 1000, math.nan], nan_ok=True)
    gain.write_text("10 1 150,5 120 900 -200\n")
    with pytest.raises(InputError, match=r"line 1.*decimal comma"):
        parse(text, keys)
    gain.unlink()
    with pytest.raises(InputError, match=r"input\.roi\.gain"):
        parse(text, keys)


def test_a_run_is_three_files(master, read, finds, tmp_path):
    for folder, more in (("a", ""), ("B", "5 E 100\n"), ("c", "")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "roi1.txt").write_text(RUN + more, "utf-8")
    for files in (tmp_path / "B" / "roi1.txt", tmp_path / "*" / "roi1.txt"):
        with finds("unequal-lengths") as found:
            events = read(files, master, size=3)
        assert found[0].figures == {"entries": [4, 5, 4]}
        assert [len(event) for event in events.hits] == [9, 0, 0, 9]
    assert (io.inspect(files.parents[1] / "B" / "roi1.txt").entries) == 5
    given, other = tmp_path / "a" / "roi1.txt", tmp_path / "c" / "roi1.txt"
    other.unlink()
    with pytest.raises(InputError, match=r"c.roi1\.txt: this is missing"):
        io.plan(given, master)


@pytest.mark.parametrize(
    "text",
    [
        "Chip 148\ncol row p0 p1 p2 p3\n10 1 150.5 120 900 -200",
        "sep=,\n10,1,150.5,120,900,-200,\n,,,,,",
        "10, 1, 150.5, 120, 900, -200",
        '"10";"1";"150.5";"120";"900";"-200"',
    ],
)
def test_a_gain_file_as_a_spreadsheet_saves_it(parse, tmp_path, text):
    def charge(text, name):
        (tmp_path / name).write_text(text)
        keys = {"input.roi": {"weight": "charge", "gain": str(tmp_path / name), "ke": 0.04}}
        with collect(mute=True):
            return parse(f"START\n1 F 0\n{column(10, 0, [0, 99, 0])}\n", keys).hits.charge[0, 0]

    assert charge(text, "saved") == charge("10 1 150.5 120 900 -200", "plain")
    with pytest.raises(InputError, match="in this order"):
        charge(f"row col p0 p1 p2 p3\n{text}", "exchanged")
    with pytest.raises(InputError, match="decimal comma"):
        charge("10;1;150,5;120;900;-200", "comma")
