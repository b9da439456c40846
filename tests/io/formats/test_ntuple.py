import awkward as ak
import numpy as np
import pytest
import uproot

import hepposition as hp
from hepposition import io
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.io.formats.ntuple import layout, writer

HIT = {"plane": 2, "col": 999_999, "row": 70_000, "charge": 1.5}
TRACK = {"plane": 2, "x": 12_345_678.123456789, "y": -0.1}
CLUSTER = {"plane": 2, "size": 70_000, "size_x": 40_000, "size_y": 2, "charge": 3.0}
CLUSTER |= {"x_cog": 0.1, "y_cog": 0.2, "x": 12_345_678.123456789, "y": 0.4}
CLUSTER |= {"x_err": 0.5, "y_err": 0.25, "flags": 200}


def test_baskets_compressed_ahead_are_used_and_change_nothing(master, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "BASKET_EVENTS", 400)
    events = hp.simulate(master, 1000, seed=1)
    own, others = map(writer.compressed_ahead, (events, hp.simulate(master, 1000, seed=2)))
    calls, compress, stored = [], uproot.ZSTD.compress, {}
    monkeypatch.setattr(uproot.ZSTD, "compress", lambda *given: calls.append(1) or compress(*given))
    for name, ahead in {"none": (), "own": own, "others": others}.items():
        with io.NtupleWriter(tmp_path / name, master) as file:
            file.write(events)
            calls.clear()
            file.write(events, ahead=ahead)
            assert bool(calls) == (name != "own")
        with uproot.open(tmp_path / name) as file:
            stored[name] = file["events"].arrays().tolist(), file["events"].compressed_bytes
    assert stored["own"] == stored["others"] == stored["none"]


def test_layout_and_round_trip(master, read, tmp_path):
    hits = ak.Array([[HIT | {"cluster": 0}, HIT | {"cluster": -1}], [], [HIT | {"cluster": 0}]])
    truth = ak.Array([[TRACK], [TRACK], []])
    clusters = ak.Array([[CLUSTER | {"other": [1]}], [], []])
    path = tmp_path / "a.root"
    with io.NtupleWriter(path, master, seed=2**64, notes={"estimator": "cog"}) as writer:
        writer.write(Events(hits[:1], truth[:1]), clusters[:1])
        writer.write(Events(hits[:0], truth[:0]), clusters[:0])
        writer.write(Events(hits[1:], truth[1:]), clusters[1:])
    with uproot.open(path) as file:
        assert file.classname_of("events") == "TTree"
        assert file.file.compression == uproot.ZSTD(1)
        assert (file["hepposition/seed"], file["hepposition/estimator"]) == (str(2**64), "cog")
        found = {key: values.tolist() for key, values in file["events"].arrays(how=dict).items()}
    assert found == {
        **{"nhit": [2, 0, 1], "ntrue": [1, 1, 0], "ncluster": [1, 0, 0]},
        **{f"hit_{key}": hits[key].tolist() for key in hits.fields},
        **{f"true_{key}": truth[key].tolist() for key in TRACK},
        **{f"cluster_{key}": clusters[key].tolist() for key in CLUSTER},
    }
    events = read(path, master, size=2)
    assert events.hits.tolist() == [[HIT, HIT], [], [HIT]]
    assert events.truth.tolist() == truth.tolist()
    assert io.read_part(io.plan(path, master)[0], master, truth=False).truth is None
    assert io.stored_setup(path) == master
    assert io.is_simulated(path)


def test_no_events(master, read, tmp_path):
    with io.NtupleWriter(tmp_path / "a.root", master):
        pass
    assert len(read(tmp_path / "a.root", master)) == 0
    assert not io.is_simulated(tmp_path / "a.root")


def test_one_large_write_gives_bounded_baskets(master, read, tmp_path):
    col = ak.unflatten(np.arange(450_000) % 3, np.ones(450_000, int))
    with io.NtupleWriter(tmp_path / "a.root", master) as writer:
        writer.write(Events(ak.zip(dict.fromkeys(HIT, col))))
    with uproot.open(tmp_path / "a.root") as file:
        assert max(np.diff(file["events/hit_col"].entry_offsets)) <= 100_000
    assert ak.array_equal(read(tmp_path / "a.root", master).hits.col, col, dtype_exact=False)


@pytest.mark.parametrize("rntuple", [False, True])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint64", "float32", "float64"])
def test_anyones_four_branches(dtype, rntuple, master, read, finds, listed, write_trees, tmp_path):
    values = {"plane": [0, 2, 7], "col": [200, 1, 1], "row": [3, 4, 1], "charge": [5, 6, 1]}
    branches = {f"hit_{k}": ak.unflatten(np.array(v, dtype), [0, 3]) for k, v in values.items()}
    path = write_trees(tmp_path / "a.root", {"events": branches}, rntuple=rntuple)
    for source in ({}, {"charge": "Value + 1"}, {"plane": "module", "col": "chan"}):
        with finds("input-keys-unused") if source else finds():
            events = read(path, master.replace({"input": source}))
        assert listed(events.hits) == [[], [(0, 200, 3, 5), (2, 1, 4, 6)]]
        assert events.dropped == {"hits of no plane in the set-up": 1}
    assert io.stored_setup(path) is None


def test_a_missing_hit_branch_is_named(master, write_trees, tmp_path):
    branches = {f"hit_{key}": [[1]] for key in ("plane", "col", "row", "adc")}
    with pytest.raises(InputError, match=r"no branch 'hit_charge'.*hit_adc"):
        io.plan(write_trees(tmp_path / "a.root", {"events": branches}), master)


def test_a_converted_file_is_not_converted_again(master, read, tmp_path):
    setup = master.replace({"input": {"plane": "hit_plane", "col": "hit_col - 1"}})
    with io.NtupleWriter(tmp_path / "a.root", setup) as writer:
        writer.write(Events(ak.Array([[HIT]])))
    assert read(tmp_path / "a.root", setup).hits.tolist() == [[HIT]]


def test_other_kinds_and_newer_versions_are_refused(master, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(layout, "FORMAT_VERSION", 2)
        with io.NtupleWriter(tmp_path / "new.root", master):
            pass
    with pytest.raises(InputError, match=r"new\.root.*version 2.*Upgrade"):
        io.plan(tmp_path / "new.root", master)
    io.write_objects(path := tmp_path / "c.root", {}, kind="calibration", version=3)
    with pytest.raises(InputError, match="this is a hepposition calibration"):
        io.plan(path, master)
    with pytest.raises(InputError, match="version 3"):
        io.read_objects(path, kind="calibration", version=2)
    with pytest.raises(InputError, match="this is a hepposition ntuple"):
        io.read_objects(tmp_path / "new.root", kind="calibration", version=2)
    assert io.inspect(path).format == "calibration"
