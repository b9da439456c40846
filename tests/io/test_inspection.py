import json
from pathlib import Path

import awkward as ak
import numpy as np
import pandas as pd
import pytest
from rich.console import Console
from typer.testing import CliRunner

from hepposition import io
from hepposition.cli.app import app
from hepposition.detector import Setup
from hepposition.detector.source import InputSection
from hepposition.errors import InputError

DATA = Path(__file__).with_name("data")


def started(path, folder):
    """The set-up that `inspect` writes, taken as it is."""
    io.inspect(path, folder / "start.toml", overwrite=True)
    return Setup.load(folder / "start.toml").replace({"input.unchecked": {}})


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


def test_placeholders_are_warned_of_until_they_are_replaced(read, finds, tmp_path):
    (path := tmp_path / "run.csv").write_text("event,plane,col,row,q\n0,0,1,2,3\n0,1,4,5,6\n")
    written = tmp_path / "start.toml"
    result = CliRunner().invoke(app, ["inspect", str(path), "-o", str(written), "--json"])
    assert json.loads(result.stdout)["setup"] == written.read_text("utf-8")
    setup = Setup.load(written).replace({"sensor.pitch_x": 25})
    with finds("unchecked-setup") as found:
        read(path, setup)
    assert found[0].figures["keys"] == ["sensor.pitch_y", "planes.1.z"]
    with finds():
        read(path, setup.replace({"sensor.pitch_y": 50, "planes.1.z": "2 cm"}))
    for output, overwrite, cause in ((written, False, "exists"), (path, True, "also an input")):
        with pytest.raises(InputError, match=cause):
            io.inspect(path, output, overwrite=overwrite)


@pytest.mark.parametrize("kind", ["csv", "parquet", "hdf5"])
def test_tables_of_clusters_with_named_planes(kind, read, tmp_path):
    frame = pd.DataFrame({"Trigger": [4, 4, 5], "Detector": ["up", "down", "up"]})
    frame = frame.assign(**{"pos x [mm]": [0.5, -1.25, 2], "pos y [mm]": [0.25, 0, 1]})
    path = tmp_path / "run"
    if kind == "hdf5":
        frame.to_hdf(path, key="run/clusters", format="table")
    else:
        getattr(frame, f"to_{kind}")(path)
    assert io.inspect(path).format == kind
    clusters = read(path, started(path, tmp_path)).clusters
    assert (clusters.plane.tolist(), clusters.x.tolist()) == ([[1, 0], [1]], [[500, -1250], [2000]])


@pytest.mark.parametrize(
    ("name", "kind", "planes"),
    [
        ("corryvreckan/filewriter.root", "corryvreckan", 7),
        ("corryvreckan/treewriterdut.root", "treewriterdut", 1),
        ("fei4-desy/TestBeamData_FEI4_DUT1_small.h5", "silab", 4),
        ("mimosa26-pymosa/anemone_raw_data_interpreted_result.h5", "pymosa", 6),
        ("mimosa26-datura/clusters.parquet", "parquet", 6),
    ],
)
def test_real_files_are_recognised(name, kind, planes, reference, tmp_path):
    found, setup = io.inspect(reference(name)), started(reference(name), tmp_path)
    assert (found.format, len(setup.planes)) == (kind, planes)
    assert found.trees
    assert kind == "silab" or io.plan(reference(name), setup)


@pytest.mark.parametrize(
    "text",
    [
        "EVENTID,PLANEID,COL,ROW,TOT\n0,0,1,2,3\n0,1,4,5,6\n1,0,7,8,9\n1,1,1,1,1\n",
        "entry,plane,col,row,charge\n0,0,1,2,3\n0,1,4,5,6\n1,0,7,8,9\n1,1,1,1,1\n",
        "event,plane,x,y,size_x,size_y\n0,0,1.5,2,3,2\n0,1,4,5,2,1\n1,0,7,8,1,4\n",
        "event,plane,x_mm,y_um\n0,0,0.125,20\n0,1,0.25,50\n1,0,0.5,80\n",
        "event,plane,x,y\n0,0,-100,20\n0,1,-250,50\n1,0,-7,80\n1,1,30,-4\n",
        "event,col,row,adc,track_x [mm],track_y\n0,1,2,3,0.125,7\n1,4,5,6,0.25,8\n",
    ],
)
def test_the_starting_setup_reads_what_the_usual_names_read(text, read, tmp_path):
    (path := tmp_path / "run.csv").write_text(text)
    setup = started(path, tmp_path)
    assert len(setup.planes) == 1 + ("plane" in text.lower())
    guessed = read(path, setup)
    plain = read(path, setup.model_copy(update={"input": InputSection()}))
    assert len(guessed) == 2
    for name in ("hits", "clusters", "crossings"):
        own, other = getattr(guessed, name), getattr(plain, name)
        assert (own is None) == (other is None)
        assert own is None or ak.array_equal(own, other, equal_nan=True)


def test_of_two_spellings_ours_is_read_in_any_order(read, tmp_path):
    (path := tmp_path / "run.csv").write_text("event,X,Y,x,y\n0,900.5,800,1.5,2\n")
    for setup in (started(path, tmp_path), Setup.load("pixel")):
        assert read(path, setup).clusters[["x", "y"]].tolist() == [[{"x": 1.5, "y": 2}]]


@pytest.mark.parametrize("given", [np.ones((3, 4)), [{"x": 1}], 5])
def test_data_with_no_named_columns_is_refused(given):
    with pytest.raises(InputError, match="named columns"):
        io.expand(given)
