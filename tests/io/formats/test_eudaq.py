"""EUDAQ2 files: against EUDAQ's own converters, and against files written from known hits."""

import struct

import awkward as ak
import eudaq_files as raw
import numpy as np
import pytest

import hepposition as hp
from hepposition.errors import InputError
from hepposition.findings import collect
from hepposition.io.formats.eudaq import building, stream, tlu

SHAPE = 1024, 512


def setup_of(path):
    """The set-up that `inspect` writes, with its placeholders accepted."""
    written = hp.jobs.inspect(path, path.with_suffix(".toml"), overwrite=True).output
    return hp.Setup.load(written).replace({"input.unchecked": {}})


@pytest.fixture
def linked(reference, tmp_path):
    def link(name):
        (tmp_path / name).symlink_to(reference(f"eudaq2/{name}"))
        return tmp_path / name

    return link


def lines_of(path, kind):
    return [line.split() for line in path.read_text().splitlines() if line.startswith(kind)]


@pytest.mark.parametrize(("name", "count"), [("mimosa_tlu", 5), ("ni_wrapped", 864)])
@pytest.mark.parametrize("size", [None, 100])
def test_hits_are_those_of_eudaqs_converters(name, count, size, linked, read, listed, finds):
    expected = [[] for _ in range(count)]
    for _, event, _, *pixel in lines_of(linked(f"{name}.txt"), "H"):
        expected[int(event)].append((*map(int, pixel), 1))
    path = linked(f"{name}.raw")
    with finds():
        events = read(path, setup_of(path), size)
    assert listed(events.hits) == [sorted(hits) for hits in expected]
    assert (events.trigger.tolist(), events.dropped) == (list(range(1, count + 1)), {})


def test_alpide_threshold_scan(linked, read):
    path = linked("alpide_wrapped.raw")
    events = read(path, setup_of(path))
    counts = ak.num(events.hits)
    assert (len(events), ak.sum(counts == 0), ak.sum(counts)) == (8400, 3955, 2_133_196)
    assert ak.sum(counts[:450]) == 0
    assert (events.hits.col[450, 0], events.hits.row[450, 0]) == (393, 0)


def test_trigger_times_are_those_of_eudaq(linked):
    path = linked("mimosa_tlu.raw")
    (window,) = stream.windows(str(path), 0, path.stat().st_size, 100)
    fragments = [stream.contents_of(window.data, start) for start in window.fragments["start"]]
    times = [tlu.trigger_time(each) for each in fragments if each.description == tlu.DESCRIPTION]
    expected = [
        int(line[3]) for line in lines_of(linked("mimosa_tlu.txt"), "T") if "Tlu" in line[2]
    ]
    assert [1000 * sum(time) for time in times] == pytest.approx(expected, abs=1, rel=0)


@pytest.mark.parametrize("ticks", [2**50 + 3, 2**50 + 255, 2**50 + 256])
def test_each_form_of_the_tlu_gives_the_time_of_the_inputs(ticks):
    # Inputs 1 and 4 fire two steps of 25/32 ns before and after, and the coarse time comes later.
    fine = [99, (ticks - 2) % 256, 99, 99, (ticks + 2) % 256, 99]
    packed = struct.unpack(">2I", bytes([*fine, 0, 0]))
    forms = [
        ({"TRIGGER": "010010"} | {f"FINE_TS{i}": str(f) for i, f in enumerate(fine)}, {}),
        ({}, {0: bytes([*fine, 0b010010])}),
        ({}, {0: struct.pack("<6I", 0b010010 << 16, 0, packed[0], 1, packed[1], 0)}),
    ]
    for tags, blocks in forms:
        time = tlu.trigger_time(stream.FragmentContents("", 25 * (ticks // 32 + 1), tags, blocks))
        assert 32 * time.coarse + round(32 * time.fine) == 25 * ticks


def random_pixels(rng, events, planes):
    """For each event and plane, clumps of pixels that sometimes fill a large area."""

    def clump():
        side = rng.choice([1, 3, 20], p=[0.5, 0.48, 0.02])
        corner = rng.integers(0, np.subtract(SHAPE, side) + 1)
        return {tuple(pixel) for pixel in (corner + rng.integers(side, size=(side**2, 2))).tolist()}

    return [
        [sorted(set().union(*(clump() for _ in range(rng.poisson(1.5))))) for _ in range(planes)]
        for _ in range(events)
    ]


def as_hits(pixels):
    return [[(p, *pixel, 1) for p, own in enumerate(event) for pixel in own] for event in pixels]


def fragments_of(trigger, planes, telescope="mimosa"):
    """A TLU, a telescope with the planes 0 to 2, and ALPIDEs with the numbers 7 and 10."""
    first = raw.adenium(trigger, planes[:3])
    if telescope == "mimosa":
        first = raw.mimosa(trigger, planes[:3], pivot=trigger * 977 % 9216)
    alpides = [raw.alpide(trigger, 10, planes[4]), raw.alpide(trigger, 7, planes[3])]
    return [raw.tlu(trigger), *alpides, first]


@pytest.fixture(scope="module")
def run():
    pixels = random_pixels(np.random.default_rng(1), 120, 5)
    return pixels, [fragments_of(trigger, planes) for trigger, planes in enumerate(pixels)]


def packets(fragments):
    return [raw.packet(trigger, *own) for trigger, own in enumerate(fragments)]


def written(tmp_path, events):
    (tmp_path / "run.raw").write_bytes(b"".join(events))
    return tmp_path / "run.raw"


@pytest.mark.parametrize("telescope", ["mimosa", "adenium"])
@pytest.mark.parametrize("layout", ["packets", "one by one"])
@pytest.mark.parametrize("size", [None, 7, "small windows"])
def test_written_hits_come_back(
    telescope, layout, size, read, listed, finds, tmp_path, monkeypatch
):
    rng = np.random.default_rng(2)
    pixels = random_pixels(rng, 60, 5)
    fragments = [fragments_of(n, planes, telescope) for n, planes in enumerate(pixels)]
    events = packets(fragments)
    if layout == "one by one":
        # Each device's events arrive with a delay of their own.
        delays = rng.integers(0, 20, 4)
        arrivals = [
            (n + delays[d], one) for n, own in enumerate(fragments) for d, one in enumerate(own)
        ]
        events = [one for _, one in sorted(arrivals)]
    marks = [
        raw.event("NiRawDataEvent", 0, flags=raw.BEGIN_OF_RUN, tags={"CONFIG": "x" * 3000}),
        raw.event("ALPIDE_plane_7_status", 0, flags=0, tags={"Temperature": "30"}),
        raw.event("NiRawDataEvent", 3, b"", flags=raw.FAKE),
    ]
    path = written(tmp_path, [*marks, *events, raw.event("Other", 0, flags=raw.END_OF_RUN)])
    if size == "small windows":
        monkeypatch.setattr(stream, "WINDOW_BYTES", 700)
        monkeypatch.setattr(building, "PART_BYTES", 5000)
        size = None
    with finds():
        found = read(path, setup_of(path), size)
    assert listed(found.hits) == as_hits(pixels)
    assert (found.trigger.tolist(), found.dropped) == (list(range(60)), {})


def test_planes_go_by_order_by_name_or_by_list(run, master, read, finds, tmp_path):
    pixels, fragments = run
    path = written(tmp_path, packets(fragments))
    named = setup_of(path)
    assert [plane.name for plane in named.planes][2:] == ["MIMOSA26_2", "ALPIDE_7", "ALPIDE_10"]

    def hits_per_plane(setup):
        return np.bincount(ak.flatten(read(path, setup).hits.plane)).tolist()

    counts = [sum(len(event[plane]) for event in pixels) for plane in range(5)]
    with finds():
        assert hits_per_plane(named.replace({"planes.*.name": None})) == counts
        swapped = named.replace({"input.plane_values": [2, "mimosa26_1", 0, 10, 7]})
        assert hits_per_plane(swapped) == [counts[plane] for plane in (2, 1, 0, 4, 3)]
    with finds("planes-not-read", "plane-not-in-file"):
        assert hits_per_plane(named.replace({"planes.1.name": "x"})) == [counts[0], 0, *counts[2:]]
    with finds("planes-not-read", *["pitch-differs"] * 3):
        assert hits_per_plane(master) == counts[:3]
    with pytest.raises(InputError, match="not clear which of its planes"):
        read(path, master.replace({"planes": [{"z": z} for z in range(6)]}))


def test_a_file_that_is_cut_short_gives_its_whole_events(run, read, listed, finds, tmp_path):
    pixels, fragments = run
    *whole, last = packets(fragments[:4])
    setup = setup_of(written(tmp_path, whole))
    for tail in [*(last[:length] for length in range(1, len(last), 13)), bytes(5000)]:
        with finds("file-cut-short") as found:
            events = read(written(tmp_path, [*whole, tail]), setup)
        assert listed(events.hits) == as_hits(pixels[:3])
        assert found[0].figures == {"bytes": len(tail)}


@pytest.mark.parametrize("at", [0, 48, 71, 75])
def test_a_damaged_length_is_refused_with_its_offset(at, run, master, read, tmp_path):
    events = packets(run[1])
    events[5] = events[5][:at] + b"\xff\xff\xff\x7f" + events[5][at + 4 :]
    with pytest.raises(InputError, match=f"event at byte {len(b''.join(events[:5]))} is damaged"):
        read(written(tmp_path, events), master)


def test_events_with_damaged_or_missing_data_are_left_empty(run, read, listed, tmp_path):
    pixels, fragments = run
    fragments = [list(own) for own in fragments]
    fragments[3][1] = fragments[3][1].replace(b"\xbb" * 4, bytes(4))
    fragments[4][3] = raw.mimosa(4, pixels[4][:2])
    del fragments[8][2]
    path = written(tmp_path, packets(fragments))
    events = read(path, setup_of(path))
    assert listed(events.hits) == [
        [] if n in (3, 4, 8) else e for n, e in enumerate(as_hits(pixels))
    ]
    assert events.dropped == {
        "events with damaged data of ALPIDE_plane_10 (left empty)": 1,
        "events with damaged data of NiRawDataEvent (left empty)": 1,
        "events with no data of ALPIDE_plane_7 (left empty)": 1,
    }


def test_an_unknown_payload_is_counted_until_it_has_a_decoder(run, read, finds, tmp_path, request):
    blocks = [struct.pack("<3H", n, 2, 30) if n != 9 else b"?" for n in range(120)]
    fragments = [[*own, raw.event("Chip", n, blocks[n])] for n, own in enumerate(run[1])]
    path = written(tmp_path, packets(fragments))
    with finds("payload-unknown") as found:
        read(path, setup_of(path))
    assert found[0].figures == {"events": {"Chip": 120}}

    def decode(blocks, tags):
        return [(8, *struct.unpack("<3H", blocks[0]))]

    request.addfinalizer(lambda: hp.register_decoder("Chip", None))
    hp.register_decoder("Chip", decode, planes=[8])
    with pytest.raises(
        InputError,
        match=f"Chip failed on the event at byte {path.read_bytes().index(fragments[9][-1])}",
    ):
        read(path, setup_of(path))
    hp.register_decoder("Chip", lambda b, t: decode(b, t) if len(b[0]) == 6 else None, planes=[8])
    with finds():
        events = read(path, setup_of(path), 50)
    assert events.hits[events.hits.plane == 4].tolist() == [
        [] if n == 9 else [{"plane": 4, "col": n, "row": 2, "charge": 30}] for n in range(120)
    ]
    assert events.dropped == {"events with damaged data of Chip (left empty)": 1}
    assert '"planes.4.sensor.pitch_x" = 44.4' in hp.jobs.inspect(path).setup


def test_files_of_eudaq_1_are_refused_as_such(master, read, tmp_path):
    with pytest.raises(InputError, match="a file of EUDAQ 1"):
        read(written(tmp_path, [b"_DET" + bytes(60)]), master)


def test_a_simulated_telescope_gives_the_result_of_its_hit_table(tmp_path):
    sensor = {"pitch_x": 18.4, "pitch_y": 18.4, "columns": 1152, "rows": 576}
    keys = {f"sensor.{key}": value for key, value in sensor.items()} | {"readout.binary": True}
    setup = hp.Setup.load("3master").replace(keys)
    hits = hp.simulate(setup, 1500, seed=1).hits
    events = (
        raw.mimosa(
            n, [[(h["col"], h["row"]) for h in own if h["plane"] == p] for p in range(3)], 5 * n
        )
        for n, own in enumerate(hits.tolist())
    )
    ak.to_parquet(hits, tmp_path / "hits.parquet")
    with collect(mute=True):
        from_raw, from_table = (
            hp.jobs.resolution(path, setup, estimator="cog")
            for path in (written(tmp_path, events), tmp_path / "hits.parquet")
        )
    assert from_raw.triplets == from_table.triplets > 1000
    assert from_raw.reduced_rms == pytest.approx(from_table.reduced_rms, rel=1e-9)
