"""What we write comes back whole, and jobs on it start from its hits as they did."""

import dataclasses

import awkward as ak
import numpy as np
import pytest
import uproot

import hepposition as hp
from hepposition import io
from hepposition.events import CROSSING_TYPES, TRACK_TYPES, Events, as_input, sliced
from hepposition.findings import collect

HIT = {"plane": 2, "col": 9, "row": 7, "charge": 1.5}
CLUSTER = {"plane": 2, "size": 1, "size_x": 1, "size_y": 1, "charge": 1.5, "x_cog": 0.1}
CLUSTER |= {"y_cog": 0.2, "x": 0.3, "y": 0.4, "x_err": 0.5, "y_err": 0.25, "flags": 0}
CLUSTER |= {"col": 9, "row": 7}
TRACK = {"chi2": 3.5, "ndf": 8, "x": 1234.56789012, "y": -0.1, "slope_x": 1e-4, "slope_y": -3e-5}
CROSSING = {"track": 0, "plane": 2, "cluster": 0, "x": 0.1, "y": 0.7, "x_err": 2.5, "y_err": 0.5}
TRACKED = Events(
    ak.Array([[HIT], [], [HIT, HIT | {"col": -1}]]),
    clusters=ak.Array([[CLUSTER], [], [CLUSTER]]),
    hit_cluster=ak.Array([[0], [], [0, -1]]),
    tracks=ak.Array([[], [], [TRACK]]),
    crossings=ak.Array([[], [], [CROSSING, CROSSING | {"plane": 1, "cluster": -1}]]),
    trigger=np.array([5, 6, 2**60 + 1]),
)


def written(path, setup, events):
    with io.NtupleWriter(path, setup) as writer:
        writer.write(sliced(events, 0, 1))
        writer.write(sliced(events, 1, len(events)))
    return path


def test_tracks_have_their_branches_and_come_back(master, tmp_path):
    paths = [written(tmp_path / name, master, TRACKED) for name in ("a.root", "b.root")]
    with uproot.open(paths[0]) as file:
        stored = file["events"].arrays()
    assert (stored.ntrack.tolist(), stored.ncrossing.tolist()) == ([0, 0, 1], [0, 0, 2])
    for prefix, types in (("track", TRACK_TYPES), ("crossing", CROSSING_TYPES)):
        assert {k: ak.flatten(stored[f"{prefix}_{k}"]).to_numpy().dtype for k in types} == types
    events = hp.read(paths)
    for name in ("hits", "clusters", "hit_cluster", "tracks", "crossings", "trigger"):
        assert getattr(events, name).tolist() == 2 * getattr(TRACKED, name).tolist()
    assert events.setup == master
    again = as_input(events)
    assert (again.clusters, again.tracks, again.crossings) == (None, None, None)
    assert io.read_part(io.plan(paths[0], master)[0], master).crossings is None


def test_convert_and_reconstruct_keep_another_programs_tracks(master, tmp_path):
    hits = hp.simulate(master, 300, seed=1).hits
    foreign = CROSSING | {"cluster": -1}
    events = Events(hits, crossings=ak.Array([[foreign]] * 300), trigger=np.arange(300) * 2)
    source = written(tmp_path / "a.root", master, dataclasses.replace(events, matched_only=True))
    with collect(mute=True):
        hp.jobs.convert(source, tmp_path / "b.root")
        hp.jobs.reconstruct(tmp_path / "b.root", tmp_path / "c.root", estimator="cog")
    found = as_input(hp.read(tmp_path / "c.root"))
    assert found.crossings.tolist() == events.crossings.tolist()
    assert found.trigger.tolist() == events.trigger.tolist()
    assert (found.tracks, found.matched_only) == (None, True)


def test_a_reconstructed_file(master, tmp_path):
    raw, made = tmp_path / "raw.root", tmp_path / "made.root"
    hp.jobs.simulate(master.replace({"planes.2.offset_x": 300}), 20_000, raw, seed=1)
    hp.jobs.reconstruct(raw, made, master)
    events, before = hp.read(made), hp.read(raw)
    assert events.setup == io.stored_setup(made)
    assert events.setup.planes[2].offset_x == pytest.approx(300, abs=2)
    assert ak.array_equal(events.hits, before.hits)
    assert ak.all(events.clusters.x_err > 0)
    assert ak.array_equal(events.clusters.plane[events.hit_cluster], events.hits.plane)
    assert ak.array_equal(hp.cluster(events, master), hp.cluster(before, master))
    assert ak.array_equal(events.clusters.col, hp.cluster(before, master).col)
    expected = hp.jobs.resolution(raw, master).reduced_rms
    assert hp.jobs.resolution(made).reduced_rms == expected
    assert hp.resolution(events, master).reduced_rms == expected
