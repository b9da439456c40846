"""Files that Corryvreckan wrote from the toy run, against that run's own hits."""

import awkward as ak
import numpy as np
import pytest
import uproot

import hepposition as hp
from hepposition.errors import InputError


@pytest.fixture(scope="module")
def geometry(reference):
    return hp.Setup.load(reference("corryvreckan/aligned_by_corryvreckan.geo"))


@pytest.mark.parametrize("size", [None, 70])
def test_filewriter_gives_the_hits_of_the_toy_run(size, geometry, reference, read, listed):
    with uproot.open(reference("toy-telescope/hits.root")) as file:
        stored = file["events"].arrays(entry_stop=300)
    expected = ak.zip({key: stored[f"hit_{key}"] for key in ("plane", "col", "row", "charge")})
    events = read(reference("corryvreckan/filewriter.root"), geometry, size)
    assert listed(events.hits) == listed(expected)
    assert ak.sum(events.hits.plane == 3) == 1535


def test_filewriter_planes_go_by_name(master, reference, read, finds):
    path = reference("corryvreckan/filewriter.root")
    with pytest.raises(InputError, match="DUT, M26_0"):
        read(path, master)
    planes = [{"name": "m26_1"}, {"name": "DUT", "z": 1e4}, {"name": "M26_9", "z": 2e4}]
    setup = master.replace({"planes": planes, "input.charge": "2 * m_raw"})
    with finds("planes-not-read", "plane-not-in-file") as found:
        hits = read(path, setup).hits
    assert found[1].plane == 2
    assert hits[hits.plane == 1][0, 0].tolist() == {
        "plane": 1,
        "col": 174,
        "row": 27,
        "charge": 6508,
    }


def test_treewriterdut_gives_its_tracks(geometry, reference, read):
    setup = geometry.replace({"input.track_x_err": 2.4})
    events = read(reference("corryvreckan/treewriterdut.root"), setup, 4000)
    assert (ak.count(events.crossings.x), events.matched_only) == (17_225, True)
    assert (events.tracks, events.trigger[:3].tolist()) == (None, [1, 2, 3])
    assert ak.all(events.crossings.plane == 3)
    assert ak.all(np.isclose(events.crossings.x_err, 2.4))
    pairs = ak.cartesian([events.crossings, hp.cluster(events, setup)], nested=True)
    dx, dy = (pairs["0"][axis] - pairs["1"][axis] for axis in "xy")
    residual = ak.flatten(dx[ak.argmin(np.hypot(dx, dy), axis=2, keepdims=True)], axis=None)
    assert hp.reduced_rms(residual).value == pytest.approx(4.11, abs=0.01)


def test_treewriterdut_needs_to_know_its_plane(master, reference, read):
    with pytest.raises(InputError, match=r"input\.plane"):
        read(path := reference("corryvreckan/treewriterdut.root"), master)
    events = read(path, master.replace({"input.plane": "2"}))
    assert (events.hits[0, 0].plane, events.crossings[0, 0].plane) == (2, 2)


def test_filewriter_gives_members_that_follow_a_tobject(geometry, reference, read):
    path = reference("corryvreckan/filewriter.root")
    hits = read(path, geometry.replace({"input.charge": "m_timestamp"})).hits
    # Corryvreckan's events follow each other in time.
    times = ak.to_numpy(ak.drop_none(ak.min(hits.charge, axis=1)))
    assert (np.diff(times) > 0).all()
