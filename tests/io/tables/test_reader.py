import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hepposition import io
from hepposition.errors import InputError
from hepposition.events import concatenate
from hepposition.io.tables.building import keys

LAYOUTS = Path(__file__).parents[1] / "data" / "layouts.root"
# What data/make.C writes.
WRITTEN = [[(i, 10 * e + i, e + 2 * i, 100 + e + i) for i in range(e % 4)] for e in range(12)]
PLAIN = {"tree": "events", "plane": "plane", "col": "col", "row": "row", "charge": "max(samples)"}


@pytest.mark.parametrize("size", [None, 5])
@pytest.mark.parametrize(
    "source",
    [
        PLAIN,
        PLAIN | {"charge": "max(waves)"},
        PLAIN | {"charge": "samples[:, 4] + plane"},
        {"tree": "events"} | {key: f"objects.{key}" for key in ("plane", "col", "row", "charge")},
        {
            "tree": "events",
            "plane": "padded[0]",
            "col": "padded[1]",
            "row": "padded[2]",
            "charge": "100 + padded[2] - padded[0]",
            "keep": "index(padded[0]) < n",
        },
        {
            "tree": "events",
            "col": "by_plane[{plane}]",
            "row": "by_plane[{plane}] // 10 + 2 * {plane}",
            "charge": "100 + by_plane[{plane}] // 10 + {plane}",
        },
    ],
    ids=["C arrays", "vectors of samples", "one sample", "objects", "padded", "vector of planes"],
)
def test_layouts_that_cern_root_wrote(source, size, master, read, listed):
    assert listed(read(LAYOUTS, master.replace({"input": source}), size).hits) == WRITTEN


@pytest.mark.parametrize("size", [None, 1, 4])
def test_an_entry_for_each_hit_with_a_list_of_leaves(size, master, read, listed):
    source = {key: f"hit.{key}" for key in ("plane", "col", "row")}
    source |= {"tree": "hits", "charge": "max(samples)", "event": "event"}
    events = read(LAYOUTS, master.replace({"input": source}), size)
    assert listed(events.hits) == [event for event in WRITTEN if event]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"tree": "event"}, "no tree 'event'. The file has events, hits. Did you mean 'events'"),
        ({"tree": "none"}, "set input.tree"),
        ({"col": "coll"}, "no branch 'coll'.* It has n, plane, col,.* Did you mean 'col'"),
        ({"col": "text"}, "numbers are needed"),
        ({"col": "objects"}, "numbers"),
        ({"charge": "samples"}, "a list for each hit"),
        ({"charge": "padded[0]"}, "different lengths"),
        ({"plane_values": [1, 2]}, "lists 2 items, but the set-up has 3"),
        ({"plane": "none"}, "does not tell the 3 planes apart"),
        ({"tree": "hits", "plane": "hit.plane", "col": "hit.col", "row": 0}, "input.event"),
        ({"x": "col"}, "not both"),
    ],
)
def test_refusals(changes, cause, master, read):
    with pytest.raises(InputError, match=cause):
        read(LAYOUTS, master.replace({"input": PLAIN | changes}))


@settings(max_examples=20)
@given(
    hits=st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=1, max_size=25),
    borders=st.lists(st.integers(0, 25), max_size=8),
    size=st.integers(1, 6),
    basket=st.integers(2, 9),
    rntuple=st.booleans(),
)
def test_events_do_not_depend_on_entries_baskets_or_parts(
    hits, borders, size, basket, rntuple, master, read, listed, write_trees, tmp_path_factory
):
    planes, clock = np.array(hits).T
    flat = {"p": planes, "c": np.arange(len(hits)), "t": clock}
    groups = itertools.groupby(enumerate(hits), key=lambda hit: hit[1][1])
    expected = [sorted((p, c, 0, 1) for c, (p, _) in group) for _, group in groups]
    counts = np.diff([0, *sorted(np.minimum(borders, len(hits))), len(hits)]).astype(int)
    number = np.cumsum(np.diff(clock, prepend=-1) != 0) + 2**60
    trees = {"flat": flat, "split": {key: ak.unflatten(v, counts) for key, v in flat.items()}}
    trees |= {f"d{p}": {"c": flat["c"][planes == p], "t": number[planes == p]} for p in range(3)}
    path = tmp_path_factory.mktemp("framing") / "hits.root"
    write_trees(path, trees, basket=basket, rntuple=rntuple)
    common = {"col": "c", "event": "t", "event_order": "consecutive"}
    for source in (
        {"tree": "flat", "plane": "p"},
        {"tree": "split", "plane": "p"},
        {"tree": "d{plane}"},
    ):
        setup = master.replace({"input": source | common})
        assert listed(read(path, setup, size).hits) == expected


def test_an_event_that_never_ends_is_refused(master, read, write_trees, tmp_path, monkeypatch):
    monkeypatch.setattr(keys, "MAX_EVENT_HITS", 10)
    path = write_trees(tmp_path / "a.root", {"t": {"c": np.zeros(40, int)}})
    with pytest.raises(InputError, match="stays the same"):
        read(path, master.replace({"input": {"plane": "c", "col": "c", "event": "c"}}), size=4)


def test_planes_of_unequal_length_end_with_the_shortest(master, read, finds, write_trees, tmp_path):
    trees = {f"p{n}": {"c": [[n]] * n} for n in (4, 3, 5)}
    setup = master.replace({"input": {"tree": "p{plane}", "plane_values": [4, 3, 5], "col": "c"}})
    with finds("unequal-lengths") as found:
        events = read(write_trees(tmp_path / "a.root", trees), setup, size=2)
    assert found[0].figures == {"entries": [4, 3, 5]}
    assert events.hits.col.tolist() == [[4, 3, 5]] * 3


def test_what_cannot_be_represented_is_counted(master, read, write_trees, tmp_path):
    branches = {
        "p": [[1, 6, 5, 7, 1, 1, 1, 1, 1]],
        "c": [[-3.0, 70000, 2, 2, 2.5, np.nan, 2**32, np.inf, 9]],
        "q": [[0, -1, np.nan, 1, 1, 1, 1, 1, 1]],
    }
    source = {"plane": "p", "plane_values": [1, 6, 5], "col": "c", "charge": "q", "keep": "c != 9"}
    path = write_trees(tmp_path / "a.root", {"t": branches})
    events = read(path, master.replace({"input": source}))
    assert events.hits.plane.tolist() == [[0, 1, 2]]
    assert events.hits.col.tolist() == [[-3, 70000, 2]]
    np.testing.assert_array_equal(events.hits.charge[0].tolist(), [0, -1, np.nan])
    assert events.dropped == {
        "hits of no plane in the set-up": 1,
        "hits that fail input.keep": 1,
        "hits whose index is no usable integer": 4,
    }


def test_ready_made_clusters_also_after_conversion(master, read, listed, write_trees, tmp_path):
    branches = {"xa": [0.5, np.nan], "xb": [-1.0, 2.0], "xc": [0.25, 0.0], "n": [2, 3]}
    source = {"x": "x{plane}", "plane_values": ["a", "b", "c"], "unit": "1 mm", "size_x": "n"}
    setup = master.replace({"input": source})
    events = read(write_trees(tmp_path / "a.root", {"t": branches}), setup)
    assert events.hits.tolist() == [[], []]
    assert events.clusters.x.tolist() == [[500, -1000, 250], [2000, 0]]
    assert events.clusters.size_x.tolist() == [[2, 2, 2], [3, 3]]
    assert events.dropped == {"clusters whose position or size is no number": 1}
    with io.NtupleWriter(tmp_path / "b.root", setup) as writer:
        writer.write(events)
    assert listed(read(tmp_path / "b.root", setup).clusters) == listed(events.clusters)


@pytest.mark.parametrize("ghosts", ["drop", "keep"])
def test_two_views_of_strips(ghosts, master, read, write_trees, tmp_path):
    # Layers 2p and 2p + 1 are the x and y strips of plane p.
    branches = {
        "layer": [[2, 3, 2, 3, 3, 9], [0], [0, 0, 1, 1], [4, 5, 5]],
        "strip": [[10, 5, 11, 6, 7, 1], [3], [1, 8, 2, 9], [4, 4, 5]],
        "q": [[30, 10, 10, 20, 50, 1], [5], [1, 1, 1, 1], [2, 3, -1]],
    }
    source = {"plane": "layer", "plane_values": [0, 2, 4], "col": "strip", "charge": "q"}
    source |= {"y_strips": {"plane_values": [1, 3, 5], "row": "strip"}, "ghosts": ghosts}
    path = write_trees(tmp_path / "a.root", {"t": branches})
    events = read(path, master.replace({"input": source}))
    first = events.hits[0]
    assert first.plane.tolist() == [1] * 6
    assert ak.sum(first.charge) == pytest.approx(40 + 80)
    assert ak.mean(first.col, weight=first.charge) == pytest.approx(10 + 10 / 40)
    assert ak.mean(first.row, weight=first.charge) == pytest.approx((50 + 120 + 350) / 80)
    assert ak.num(events.hits).tolist() == [6, 0, 4 * (ghosts == "keep"), 1]
    assert events.dropped == {
        "hits of no plane in the set-up": 1,
        "strips without a positive charge": 1,
        "strips with no hit in the other view": 1,
    } | ({"strips of planes with ghosts": 4} if ghosts == "drop" else {})


@pytest.mark.parametrize("rntuple", [False, True])
@pytest.mark.parametrize(("events", "hits", "parts"), [(260_000, 1, 3), (3000, 1000, 3)])
def test_default_parts_are_bounded_and_travel(
    events, hits, parts, rntuple, master, write_trees, tmp_path
):
    col = ak.unflatten(np.arange(events * hits, dtype=np.int32), np.full(events, hits))
    path = write_trees(tmp_path / "a.root", {"t": {"c": col}}, rntuple=rntuple)
    setup = master.replace({"input": {"plane": "c % 3", "col": "c"}})
    plan = pickle.loads(pickle.dumps(io.plan(path, setup)))
    assert len(plan) == parts
    assert sum(part.entries for part in plan) == events
    with ThreadPoolExecutor(3) as pool:
        found = concatenate(pool.map(lambda part: io.read_part(part, setup), plan), len(plan))
    assert ak.array_equal(found.hits.col, col)


def test_parts_end_where_baskets_do(master, write_trees, tmp_path):
    path = write_trees(tmp_path / "a.root", {"t": {"c": np.zeros(300_000, int)}}, basket=30_000)
    setup = master.replace({"input": {"col": "c + {plane}"}})
    assert [part.entries for part in io.plan(path, setup)] == [90_000, 90_000, 90_000, 30_000]


def test_a_condition_in_place_of_a_position(master, read, finds, write_trees, tmp_path):
    path = write_trees(tmp_path / "a.root", {"t": {"p": [[0, 1, 2]], "c": [[5, 130, 7]]}})
    setup = master.replace({"input": {"plane": "p", "col": "c > 3", "row": "c >= 128"}})
    with finds("condition-as-position", "condition-as-position") as found:
        read(path, setup)
    assert [finding.figures["key"] for finding in found] == ["input.col", "input.row"]
    # Two rows of strips are told apart by a condition.
    with finds():
        events = read(path, setup.replace({"input.col": "c % 128", "sensor.rows": 2}))
    assert events.hits.row.tolist() == [[0, 1, 0]]
