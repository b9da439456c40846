"""RCE, Allpix Squared, charge_res, Bichsel's table, and `inspect`."""

import json
import math
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from rich.console import Console

from hepposition import io
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.errors import AnalysisWarning, InputError
from hepposition.io.formats.bichsel import read_bichsel

DATA = Path(__file__).with_name("data")


@pytest.fixture
def rce(write_trees, tmp_path):
    trees = {
        f"Plane{p}/Hits": {"PixX": [[p], [], [7], [8]], "PixY": [[1], [], [2], [3]]}
        | {"Value": [[0.0], [], [4.0], [5.0]]}
        for p in range(4)
    }
    return write_trees(tmp_path / "rce.root", trees | {"Event": {"Invalid": [False, False, True]}})


@pytest.mark.parametrize("size", [None, 1])
def test_rce_planes_charge_and_invalid_events(size, rce, master, read):
    setup = master.replace({"input": {"plane_values": [3, 0, 2], "charge": "Value + 1"}})
    events = read(rce, setup, size)
    assert events.hits.col.tolist() == [[3, 0, 2], [], [], [8, 8, 8]]
    assert events.hits.charge.tolist() == [[1, 1, 1], [], [], [6, 6, 6]]
    assert events.dropped == {"events marked invalid": 1}


def test_rce_warnings_and_refusals(rce, master):
    with pytest.warns(AnalysisWarning) as caught:
        io.plan(rce, master)
    assert ["4 planes" in str(caught[0].message), "Value + 1" in str(caught[1].message)] == [1, 1]
    with pytest.raises(InputError, match="needs Plane4"):
        io.plan(rce, master.replace({"input.plane_values": [0, 1, 4]}))
    misspelt = {"tree": "Plane{plane}/Hits", "col": "PixX", "charge": "Valeu + 1"}
    with pytest.raises(InputError, match="Did you mean 'Value'"):
        io.plan(rce, master.replace({"input": misspelt}))


@pytest.mark.parametrize("size", [None, 5])
def test_allpix_classes_with_other_members(size, read, listed):
    setup = io.stored_setup(DATA / "allpix.root")
    events = read(DATA / "allpix.root", setup, size)
    hits = [[(i, 10 * e + i, e + 2 * i, 100 + e + i) for i in range(e % 4)] for e in range(12)]
    assert listed(events.hits) == hits
    assert ak.array_equal(events.truth.plane, events.hits.plane)
    assert ak.almost_equal(events.truth.x, 25 * (events.hits.col - 159.5))
    assert ak.almost_equal(events.truth.y, 100 * (events.hits.row - 38.5))


def test_allpix_geometry():
    setup = io.stored_setup(DATA / "allpix.root")
    assert [(p.name, p.z, p.offset_x) for p in setup.planes][1:3] == [
        ("dut", 20_000, 500),
        ("down", 40_000, 1000),
    ]
    assert (setup.sensor.pitch, setup.sensor_of(3).shape) == ((25, 100), (10, 10))
    # Turned by 0.2 rad about y, the sensor's x axis points upstream.
    assert incidence(setup, 1) == pytest.approx((-math.tan(0.2), 0))
    assert setup.planes[2].rotation == pytest.approx(90)
    assert setup.beam.momentum == pytest.approx(math.sqrt(0.5**2 + 2 * 0.5 * 0.938272))
    assert io.is_simulated(DATA / "allpix.root")


def test_allpix_planes_go_by_name(master, read):
    setup = master.replace({"planes": [{"name": "down"}, {"name": "up", "z": 1}]})
    with pytest.warns(AnalysisWarning, match="no plane for dut, dead"):
        hits = read(DATA / "allpix.root", setup).hits[3]
    assert dict(zip(hits.plane, hits.col, strict=True)) == {0: 32, 1: 30}


def test_charge_res(master, write_trees, tmp_path):
    branches = {"dx3tree": [0.004, np.nan, -0.001], "nrowBtree": [2.0, 1, 3], "evt": [5, 6, 9]}
    branches |= {f"clq{p}iiitree": [10.0 + i, 0, 20] for i, p in enumerate("ABC")}
    path = write_trees(tmp_path / "a.root", {"charge_res": branches})
    with pytest.warns(AnalysisWarning, match="1 triplets"):
        (chunk,) = io.read_charge_res(path)
    assert {key: values.tolist() for key, values in chunk.items()} == {
        "residual": [-4, 1],
        "charge": [[10_000, 11_000, 12_000], [20_000] * 3],
        "size": [2, 3],
        "event": [5, 9],
    }
    assert io.is_charge_res(path)
    assert not io.is_charge_res(DATA / "allpix.root")
    with pytest.raises(InputError, match="`resolution` and `compare` only"):
        io.plan(path, master)


def test_bichsel(tmp_path):
    path, text = tmp_path / "a.dat", " # path 0.26 µm\r\n start\r\n 1\t1.5 10\r\n 2 2e0 20\r\n\r\n"
    path.write_bytes(text.encode("utf-16"))
    assert np.array(read_bichsel(path)).tolist() == [[1.5, 2], [10, 20]]
    for old, new, cause in (
        ("1.5", "1,5", "decimal comma"),
        ("2e0", "1", "ascend"),
        (" 20", "", "3 n"),
    ):
        path.write_bytes(text.replace(old, new).encode("latin-1"))
        with pytest.raises(InputError, match=f"line [34].*{cause}"):
            read_bichsel(path)


def started(path, folder):
    (folder / "start.toml").write_text(io.inspect(path).setup, "utf-8")
    return Setup.load(folder / "start.toml")


def test_the_starting_setups_read_their_files(rce, read, listed, write_trees, tmp_path):
    assert listed(read(rce, started(rce, tmp_path)).hits)[3] == [(p, 8, 3, 6) for p in range(4)]
    flat = {"EventNumber": [1, 1, 2], "det id": [7, 9, 7], "Col": [3, 4, 5], "Row": [0, 1, 2]}
    flat |= {"adc": np.array([[1, 8], [2, 0], [3, 3]])}
    path = write_trees(tmp_path / 'a "b".root', {"meta": {"run": [1] * 9}, "Hits": flat})
    expected = [[(0, 3, 0, 8), (1, 4, 1, 2)], [(0, 5, 2, 3)]]
    assert listed(read(path, started(path, tmp_path)).hits) == expected
    path = write_trees(tmp_path / "c.root", {f"t{p}": {"strip": [[p]]} for p in range(2)})
    assert listed(read(path, started(path, tmp_path)).hits) == [[(0, 0, 0, 1), (1, 1, 0, 1)]]
    assert len(started(DATA / "layouts.root", tmp_path).planes) == 3


def test_inspection_shows_names_as_they_are(write_trees, tmp_path):
    found = io.inspect(write_trees(tmp_path / "[bold].root", {"[red]t": {"a:smile:": [1.0]}}))
    assert json.loads(json.dumps(found.to_dict()))["trees"] == [
        {"name": "[red]t", "entries": 1, "branches": {"a:smile:": "double"}}
    ]
    console = Console(width=300)
    with console.capture() as capture:
        console.print(found)
    for text in (capture.get(), repr(found)):
        assert all(word in text for word in ("[bold].root", "[red]t", "a:smile:", "[[planes]]"))
    assert (found.format, io.inspect(DATA / "allpix.root").format) == ("unknown", "allpix")
