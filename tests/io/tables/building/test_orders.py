"""Rows in any order, and counters that wrap, restart or jump, against the events they came from."""

import itertools

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hepposition as hp
from hepposition import io
from hepposition.events import Repair
from hepposition.findings import collect

FIELDS = ("plane", "col", "row", "charge")
SOURCE = {key: key for key in FIELDS} | {"event": "event"}


def run(events=3000, efficiency=0.9, seed=0):
    """Rows in order of event and plane, with 1 to 3 tracks per event and 1 or 2 hits per track."""
    rng = np.random.default_rng(seed)
    tracks = np.repeat(np.arange(events), rng.integers(1, 4, events))
    event, plane = np.repeat(tracks, 3), np.tile(np.arange(3), len(tracks))
    hits = (rng.random(len(event)) < efficiency) * rng.integers(1, 3, len(event))
    rows = {"event": np.repeat(event, hits), "plane": np.repeat(plane, hits)}
    rows = taken(rows, np.lexsort((rows["plane"], rows["event"])))
    sizes = {"col": 320, "row": 78, "charge": 8}
    return rows | {
        key: rng.integers(size, size=hits.sum()) + (key == "charge") for key, size in sizes.items()
    }


def taken(rows, index):
    return {key: column[index] for key, column in rows.items()}


def canonical(event, columns):
    table = np.column_stack([np.unique(event, return_inverse=True)[1], *columns]).astype(np.int64)
    return table[np.lexsort(table.T[::-1])]


def assert_events(events, rows):
    flat, event = ak.flatten(events.hits), np.repeat(np.arange(len(events)), ak.num(events.hits))
    found = canonical(event, [flat[key].to_numpy() for key in FIELDS])
    np.testing.assert_array_equal(found, canonical(rows["event"], [rows[key] for key in FIELDS]))


def late(rows, by=8, below=3):
    """The order in which small hits come some triggers late."""
    return np.argsort(rows["event"] + by * (rows["charge"] < below), kind="stable")


@pytest.fixture
def build(master, read, write_trees, tmp_path):
    names = (tmp_path / f"{n}.root" for n in itertools.count())

    def build(rows, *, joined=False, size=4000, **keys):
        trees, source = {"t": rows}, SOURCE
        if joined:
            trees = {f"p{p}": taken(rows, rows["plane"] == p) for p in range(3)}
            source = SOURCE | {"tree": "p{plane}", "plane": "none"}
        return read(write_trees(next(names), trees), master.replace({"input": source | keys}), size)

    return build


ORDERS = {
    "by plane": lambda r, rng: np.argsort(r["plane"], kind="stable"),
    "shuffled": lambda r, rng: rng.permutation(len(r["event"])),
    "by charge": lambda r, rng: np.argsort(-r["charge"], kind="stable"),
    "by pixel": lambda r, rng: np.lexsort((r["row"], r["col"], r["plane"])),
    "planes in buffers": lambda r, rng: np.lexsort((r["plane"], r["event"] // 100)),
    "by plane, backwards": lambda r, rng: np.lexsort((-r["event"], r["plane"])),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("first", [0, 2**60])
def test_another_order_is_no_fault(order, first, build, finds):
    rows = run()
    rows["event"] += first
    with finds():
        events = build(taken(rows, ORDERS[order](rows, np.random.default_rng(1))))
    assert_events(events, rows)
    assert events.trigger.tolist() == np.unique(rows["event"]).tolist()
    assert not events.dropped


@settings(max_examples=150)
@given(events=st.integers(1, 60), seed=st.integers(0, 999), order=st.sampled_from(list(ORDERS)))
def test_small_tables_in_any_order(events, seed, order, master):
    rows = run(events, 1, seed)
    with collect(mute=True):
        found = io.read_table(taken(rows, ORDERS[order](rows, np.random.default_rng(seed))), master)
    assert_events(found, rows)


@settings(max_examples=100)
@given(
    events=st.integers(8, 60),
    at=st.integers(3, 20),
    fault=st.sampled_from(["restart", "restart by plane", "late"]),
    efficiency=st.sampled_from([0.7, 1]),
)
def test_a_short_table_is_read_right_or_warned_of(events, at, fault, efficiency, master):
    rows = run(events, efficiency, seed=events)
    table = rows | {"event": rows["event"] - at * (rows["event"] >= at)}
    if fault != "restart":
        by_plane = taken(table, np.argsort(rows["plane"], kind="stable"))
        table = taken(rows, late(rows, at)) if fault == "late" else by_plane
    with collect(mute=True) as found:
        built = io.read_table(table, master)
    if "event-order-guessed" not in {finding.code for finding in found}:
        assert_events(built, rows)


def test_a_stated_order_settles_a_short_table(build, finds):
    rows = run(6, 1)
    again = rows | {"event": rows["event"] % 3}
    with finds("event-order-guessed"):
        build(again)
    with finds():
        assert_events(build(again, event_order="consecutive"), rows)
        assert_events(build(taken(rows, np.argsort(rows["plane"], kind="stable"))), rows)


@pytest.mark.parametrize(("by", "below"), [(2, 2), (8, 3), (8, 6), (500, 3)])
def test_late_hits_join_their_event(by, below, build, finds):
    rows = run()
    with finds("late-hits") as found:
        events = build(taken(rows, late(rows, by, below)))
    assert_events(events, rows)
    assert (
        0
        < events.dropped[Repair.LATE]
        == found[0].figures["rows"]
        <= (rows["charge"] < below).sum()
    )


def test_late_hits_can_be_left_apart(build):
    rows = run()
    moved = taken(rows, late(rows))
    events = build(moved, event_order="consecutive")
    assert len(events) == 1 + np.count_nonzero(np.diff(moved["event"]))


@pytest.mark.parametrize("layout", ["late", "by plane", "joined"])
@pytest.mark.parametrize(
    ("bits", "first", "signed"), [(8, 0, 0), (10, 900, 0), (15, 31_000, 0), (16, 31_000, 1)]
)
def test_a_counter_that_wraps(layout, bits, first, signed, build, finds):
    rows, half = run(), signed << bits - 1
    wrapped = rows | {"event": (rows["event"] + first + half) % 2**bits - half}
    order = late(rows) if layout == "late" else np.argsort(rows["plane"], kind="stable")
    with finds("counter-wraps", *["late-hits"] * (layout == "late")) as found:
        events = build(taken(wrapped, order), joined=layout == "joined")
    assert_events(events, rows)
    assert found[0].figures == {"bits": bits, "wraps": (2999 + first + half) >> bits}
    assert events.dropped[Repair.WRAPS] == found[0].figures["wraps"]
    assert events.trigger.tolist() == (np.unique(rows["event"]) + first).tolist()


def test_unwrapping_can_be_turned_off(build):
    rows = run()
    with collect(mute=True):
        assert len(build(rows | {"event": rows["event"] % 256}, joined=True, unwrap=False)) == 256


TAGS = {
    "toggle": lambda n: n % 2,
    "4 bits": lambda n: n % 16,
    "8 bits": lambda n: n % 256,
    "clock": lambda n: np.random.default_rng(1).integers(1, 128, 3000).cumsum()[n] % 128,
    "time": lambda n: np.random.default_rng(1).integers(1, 9000, 3000).cumsum()[n] % 2**16,
    "seconds": lambda n: n % 1000 / 7,
    "two runs": lambda n: np.where(n < 1700, n, n - 1700),
    "runs that overlap": lambda n: np.where(n < 1700, n + 5000, n + 4200),
    "events shuffled": lambda n: np.random.default_rng(1).permutation(3000)[n],
}


@pytest.mark.parametrize("tag", TAGS)
def test_whole_events_stay_apart_when_their_number_returns(tag, build, finds):
    rows = run(efficiency=1)
    with finds():
        events = build(rows | {"event": TAGS[tag](rows["event"])})
    assert_events(events, rows)


@pytest.mark.parametrize("joined", [False, True])
def test_two_runs_in_one_table_sorted_by_plane(joined, build, finds):
    rows = run()
    again = rows | {"event": TAGS["two runs"](rows["event"])}
    with finds("counter-restarts"):
        events = build(taken(again, np.argsort(rows["plane"], kind="stable")), joined=joined)
    assert_events(events, rows)
    assert len(build(again, event_order="any")) == 1700


def test_run_and_event_number_together(build):
    rows = run()
    keyed = rows | {"run": 7 + rows["event"] // 1000, "event": rows["event"] % 1000}
    events = build(
        taken(keyed, ORDERS["shuffled"](rows, np.random.default_rng(1))), event=["run", "event"]
    )
    assert_events(events, rows)
    assert events.trigger.tolist() == (np.unique(rows["event"]) % 1000).tolist()


@pytest.mark.parametrize("jumps", [[100], [1000], [10**9], [-700], [-1500], [300, 5000]])
@pytest.mark.parametrize("joined", [False, True])
def test_one_plane_jumps(jumps, joined, build, finds):
    rows = run()
    # The plane also misses the events at which it jumps.
    rows = taken(rows, (rows["plane"] != 1) | ~np.isin(rows["event"], [1500, 1501, 1502]))
    rows = taken(rows, np.argsort(rows["plane"], kind="stable"))
    offset = sum(jump * (rows["event"] >= 1500 + 700 * i) for i, jump in enumerate(jumps))
    jumped = rows | {"event": rows["event"] + offset * (rows["plane"] == 1)}
    with collect(mute=True) as found:
        events = build(jumped, joined=joined)
    assert_events(events, rows)
    (finding,) = (each for each in found if each.code == "counter-jumps")
    assert finding.plane == 1
    assert events.dropped[Repair.JUMPS] == ((rows["plane"] == 1) & (rows["event"] >= 1500)).sum()
    # A counter that falls to 0 has restarted first.
    assert finding.figures["sizes"] == jumps or jumps == [-1500]


def tracked(numbers):
    """A tree for each plane, with an entry for each of its events, of which it sees the track."""
    track = np.random.default_rng(1).integers(300, size=9000)
    return {
        f"p{plane}": {"event": number, "row": (300 - track if plane else track)[event, None] // 4}
        for plane, (event, number) in enumerate(numbers)
    }


EVERY = np.arange(4000)


@pytest.mark.parametrize(
    ("event", "number", "codes"),
    [
        (EVERY, EVERY + (EVERY >= 2000), {"counter-jumps"}),
        (EVERY, EVERY - 3 * (EVERY >= 2000), {"counter-jumps"}),
        # The plane stops at the others' last number, so its end does not show the jump.
        (
            EVERY[:3500],
            EVERY[:3500] + 500 * (EVERY[:3500] >= 2000),
            {"counter-jumps", "unequal-ends"},
        ),
        # It is dead for a while and takes as many events as the others, so its end feigns one.
        (EVERY + 500 * (EVERY >= 2000), EVERY + 500 * (EVERY >= 2000), {"unequal-ends"}),
        (EVERY, (EVERY + 3 * 2**15 + 30_000) % 2**15, {"counter-wraps"}),
    ],
    ids=["by one", "back", "hidden", "feigned", "narrower counter"],
)
def test_the_hits_decide_what_is_a_jump(event, number, codes, master, read, write_trees, tmp_path):
    first = (3 * 2**15 + 30_000) * ("counter-wraps" in codes)
    trees = tracked([(EVERY, EVERY + first), (event, number), (EVERY, EVERY + first)])
    setup = master.replace({"input": {"tree": "p{plane}", "row": "row", "event": "event"}})
    with collect(mute=True) as found:
        hits = read(write_trees(tmp_path / "a.root", trees), setup).hits
    assert {finding.code for finding in found} == codes
    complete = hits[ak.num(hits) == 3]
    assert len(complete) == np.isin(event, EVERY).sum()
    assert ak.all(complete.row[:, 1] == complete.row[:, 2])


def test_a_jump_that_is_not_fixed_is_still_counted(build, finds):
    rows = run()
    after = (rows["plane"] == 1) & (rows["event"] >= 1500)
    with finds("unequal-ends"):
        events = build(
            rows | {"event": rows["event"] + 10**6 * after}, joined=True, fix_jumps=False
        )
    assert events.dropped[Repair.ENDS_KEPT] >= after.sum()


def test_dead_time_and_stray_numbers_are_no_jump(build):
    rows = run()
    rows = taken(rows, (rows["plane"] != 1) | (rows["event"] // 500 != 2))
    rows["event"][np.flatnonzero(rows["plane"] == 2)[2000]] += 2**30
    with collect(mute=True) as found:
        assert_events(build(rows, joined=True), rows)
    assert not {"counter-jumps", "counter-wraps", "counter-restarts"} & {f.code for f in found}


def test_a_plane_that_ends_early(build, finds):
    rows = run(efficiency=1)
    rows = taken(rows, (rows["plane"] != 1) | (rows["event"] <= 2000))
    with finds("unequal-ends") as found:
        events = build(rows, joined=True, common_events=True)
    assert_events(events, taken(rows, rows["event"] < 2000))
    assert found[0].figures["last"] == [2999, 2000, 2999]
    assert events.dropped == {Repair.ENDS_CUT: (rows["event"] >= 2000).sum()}


def test_rows_without_a_number_are_counted(build):
    rows = run()
    known = np.arange(len(rows["event"])) % 100 > 0
    events = build(rows | {"event": np.where(known, rows["event"], np.nan)})
    assert_events(events, taken(rows, known))
    assert events.dropped == {"rows whose event number is undefined": (~known).sum()}


def test_numbers_for_each_hit_in_entries_of_many_events(build):
    rows = run()
    moved = taken(rows | {"event": rows["event"] % 1024}, late(rows))
    counts = np.diff(np.linspace(0, len(rows["event"]), 90, dtype=int))
    with collect(mute=True):
        events = build(
            {key: ak.unflatten(column, counts) for key, column in moved.items()}, size=20
        )
    assert_events(events, rows)


def test_the_resolution_with_late_hits_wraps_and_a_jump(master, write_trees, tmp_path):
    hits = hp.simulate(master, 20_000, seed=1).hits
    with collect(mute=True):
        expected = hp.resolution(hits, master, estimator="cog")
        device = hp.analyse(hits, master, estimator="cog").planes[1]
    rows = {key: ak.flatten(hits[key]).to_numpy() for key in FIELDS}
    rows["event"] = np.repeat(np.arange(20_000), ak.num(hits))
    jump = 3000 * ((rows["plane"] == 2) & (rows["event"] >= 10_000))
    counted = rows | {"event": (rows["event"] + 25_000 + jump) % 2**15}
    joined = {f"p{p}": taken(counted, rows["plane"] == p) for p in range(3)}
    for name, trees, keys, codes in (
        ("late", {"t": taken(rows, late(rows, 8, 2000))}, {}, {"late-hits"}),
        ("joined", joined, {"tree": "p{plane}"}, {"counter-wraps", "counter-jumps"}),
    ):
        path, setup = write_trees(tmp_path / name, trees), master.replace({"input": SOURCE | keys})
        with collect(mute=True):
            result = hp.jobs.resolution(path, setup, estimator="cog")
            analysis = hp.jobs.analyse(path, setup, estimator="cog")
        assert (analysis.events, analysis.planes[1].tracks) == (20_000, device.tracks)
        assert analysis.planes[1].residual_x == pytest.approx(device.residual_x)
        assert codes <= {finding.code for finding in analysis.findings}
        assert (result.events, result.triplets) == (20_000, expected.triplets)
        assert result.intrinsic_resolution == pytest.approx(expected.intrinsic_resolution)
        assert {
            finding.code for finding in result.findings if finding not in expected.findings
        } == codes
        assert sum(row["step"] in list(Repair) for row in result.cutflow) == len(codes)
