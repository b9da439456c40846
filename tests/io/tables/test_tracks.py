"""Another program's tracks, in the layouts in which programs write them."""

import math

import pytest

from hepposition.errors import InputError

HITS = {"col": "c", "row": "r"}


def crossings(events):
    assert events.tracks is None
    assert all(each.cluster == -1 for event in events.crossings for each in event)
    return events.crossings[["track", "plane", "x", "y"]].tolist()


def at(plane, *places):
    return [{"track": i, "plane": plane, "x": x, "y": y} for i, (x, y) in enumerate(places)]


@pytest.fixture
def dut(master):
    return master.replace({"planes": [{}]})


def test_lists_beside_the_hits(dut, read, write_trees, tmp_path):
    tree = {"c": [[1, 2, 3], [], [4]], "r": [[0, 0, 0], [], [1]]}
    tree |= {
        "u": [[0.5, 1.0], [2.0], []],
        "v": [[0.25, 0], [-1], []],
        "s": [[0.002] * 2, [0.004], []],
    }
    source = HITS | {"track_x": "u", "track_y": "v", "track_x_err": "s", "unit": "1 mm"}
    events = read(write_trees(tmp_path / "a.root", {"t": tree}), dut.replace({"input": source}), 2)
    assert crossings(events) == [at(0, (500, 250), (1000, 0)), at(0, (2000, -1000)), []]
    assert events.crossings.x_err.tolist() == [[2, 2], [4], []]
    assert math.isnan(events.crossings[0, 0].y_err)
    assert (events.hits.col.tolist(), events.matched_only) == (tree["c"], False)


def test_a_track_repeated_in_the_rows_of_its_hits(master, read, write_trees, tmp_path):
    nan = math.nan
    rows = {"e": [1, 1, 1, 1, 2], "p": [1, 1, 2, 2, 0], "c": [1, 2, 3, 9, 5], "r": [0] * 5}
    rows |= {"u": [7.0, 7, 8, nan, 9], "v": [1.0, 1, 2, nan, nan]}
    source = HITS | {"event": "e", "plane": "p", "track_x": "u", "track_y": "v"}
    events = read(write_trees(tmp_path / "a.root", {"t": rows}), master.replace({"input": source}))
    assert crossings(events) == [at(1, (7, 1)) + at(2, (8, 2)), []]
    assert events.dropped == {"tracks whose position or size is no number": 1}


def test_a_tree_of_tracks_with_its_own_planes(master, read, write_trees, tmp_path):
    raw = {"c": [[1, 2]], "r": [[0, 0]], "iden": [[20, 21]]}
    tracks = {"xPos": [[1.0, 2, 3, 4]], "iden": [[21, 21, 22, 5]], "chi2": [[1, 99, 1, 1]]}
    source = HITS | {"tree": "rawdata", "plane": "iden", "plane_values": [20, 21, 22]}
    source |= {"track_tree": "tracks", "track_x": "xPos", "track_keep": "chi2 < 9"}
    path = write_trees(tmp_path / "a.root", {"rawdata": raw, "tracks": tracks})
    setup = master.replace({"input": source | {"matched_only": True}})
    with pytest.raises(InputError, match=r"input\.track_plane"):
        read(path, setup)
    events = read(path, setup.replace({"input.track_plane": "iden"}))
    assert crossings(events) == [at(1, (1, 0)) + at(2, (3, 0))]
    assert events.matched_only
    assert events.dropped == {
        "tracks of no plane in the set-up": 1,
        "tracks that fail input.track_keep": 1,
    }


def test_tracks_at_one_plane_beside_clusters_of_all(master, read, write_trees, tmp_path):
    tree = {"x0": [1.0, 2], "x1": [3.0, 4], "x2": [5.0, 6], "u": [3.5, 4.5]}
    source = {"x": "x{plane}", "track_x": ["", "u", ""]}
    events = read(write_trees(tmp_path / "a.root", {"t": tree}), master.replace({"input": source}))
    assert crossings(events) == [at(1, (3.5, 0)), at(1, (4.5, 0))]
    assert events.clusters.x.tolist() == [[1, 3, 5], [2, 4, 6]]
