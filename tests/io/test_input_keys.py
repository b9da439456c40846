"""In every format, a key of `[input]` changes the events, is refused, or is named in a finding."""

from pathlib import Path

import eudaq_files
import h5py
import numpy as np
import pandas as pd
import pytest

import hepposition as hp
from hepposition import io
from hepposition.detector.source import InputSection
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import collect
from hepposition.io import registry

ALLPIX = Path(__file__).with_name("data") / "allpix.root"
FRAME = pd.DataFrame({"event": np.repeat(np.arange(8), 3), "plane": np.tile([0, 1, 2], 8)})
FRAME = FRAME.assign(col=np.arange(24) + 5, row=FRAME.event + 3, charge=FRAME.event + 50.5)
LISTS = {key: FRAME[key].to_numpy().reshape(-1, 3).tolist() for key in FRAME.columns[1:]}

# Wherever one of these is applied, it changes the events or is refused: no file has `absent`.
EXPRESSIONS = "tree plane col row charge keep event x y size_x size_y track_x track_y "
EXPRESSIONS += "track_x_err track_y_err track_plane track_tree track_keep"
CHANGES = dict.fromkeys(EXPRESSIONS.split(), "absent") | {
    "plane_values": None,
    "unit": "1 mm",
    "matched_only": True,
    "ghosts": "keep",
    "roi.threshold": 1000,
}
# These leave a faultless file as it is, even where they are applied.
EVENT_BUILDING = {"event_order": "any", "unwrap": False, "fix_jumps": False, "common_events": True}
WITH_EVENT_NUMBERS = {"tree", "parquet", "hdf5", "csv", "silab", "pybar", "pymosa", "memory"}
FORMATS = [*(reader.name for reader in registry.READERS), "memory", "foreign ntuple"]


def hdf5(path, frame, name):
    with h5py.File(path, "w") as file:
        file[name] = frame.to_records(index=False)


@pytest.fixture
def example(request, master, tmp_path, write_trees):
    """A format's name, a small input in it, and a set-up that reads it with no `[input]`."""
    name = request.param
    path = tmp_path / "run"
    silab = FRAME.rename(columns={"event": "event_number", "col": "column"})
    match name:
        case "memory":
            return name, FRAME, master
        case "allpix":
            return name, ALLPIX, io.stored_setup(ALLPIX)
        case "rce":
            path = request.getfixturevalue("rce")
        case "corryvreckan" | "treewriterdut":
            reference = request.getfixturevalue("reference")
            file = "filewriter" if name == "corryvreckan" else name
            setup = hp.Setup.load(reference("corryvreckan/aligned_by_corryvreckan.geo"))
            return name, reference(f"corryvreckan/{file}.root"), setup
        case "ntuple":
            with io.NtupleWriter(path, master) as writer:
                writer.write(Events(hp.read(FRAME, master).hits))
        case "foreign ntuple":
            write_trees(path, {"events": {f"hit_{key}": each for key, each in LISTS.items()}})
        case "tree":
            write_trees(path, {"hits": {key: FRAME[key].to_numpy() for key in FRAME}})
        case "parquet":
            FRAME.to_parquet(path)
        case "csv":
            FRAME.to_csv(path, index=False)
        case "hdf5":
            hdf5(path, FRAME, "pixels")
        case "pymosa":
            hdf5(path, silab.assign(plane=silab.plane + 1, event_status=0), "Hits")
        case "silab" | "pybar":
            more = {"frame": 0} if name == "silab" else {"relative_BCID": 0, "tot": 3}
            for plane, own in silab.groupby("plane"):
                hdf5(tmp_path / f"dut{plane}", own.drop(columns="plane").assign(**more), "Hits")
            path = tmp_path / "dut*"
        case "eudaq2":
            path.write_bytes(eudaq_files.mimosa(1, [[(5, 6)], [(7, 8)], [(9, 10)]]))
            return name, path, master.replace({"sensor.pitch_x": 18.4, "sensor.pitch_y": 18.4})
        case "roi":
            for folder in "abc":
                (path := tmp_path / folder / "roi1.txt").parent.mkdir()
                path.write_text("START\n0 F 100 0\n9 4 0 9 5 80 9 6 0 \n")
        case _:
            pytest.fail(f"Add an example of the format {name}.")
    return name, path, master


def outcome(given, setup):
    """Return all that is read, and the keys that findings name as unused."""
    with collect(mute=True) as findings:
        events = hp.read(given, setup)
    arrays = (events.hits, events.clusters, events.crossings, events.trigger)
    # As text, so that NaN equals NaN.
    read = str([None if each is None else each[:50].tolist() for each in arrays])
    read += str(events.matched_only)
    unused = [each.figures["keys"] for each in findings if each.code == "input-keys-unused"]
    return read, {key.removeprefix("input.") for keys in unused for key in keys}


def test_every_key_is_tried():
    tried = {key.partition(".")[0] for key in CHANGES | EVENT_BUILDING} | {"decimal", "y_strips"}
    # A look-up table acts only through an expression, and `unchecked` is about the set-up.
    assert InputSection.model_fields.keys() - tried == {"tables", "unchecked"}


@pytest.mark.parametrize("example", [f for f in FORMATS if f != "charge_res"], indirect=True)
def test_no_key_is_ignored_silently(example):
    name, given, setup = example
    plain, unused = outcome(given, setup)
    assert not unused
    reversed_planes = list(range(len(setup.planes)))[::-1]
    changes = {key: {key: value or reversed_planes} for key, value in CHANGES.items()}
    changes["y_strips.row"] = {"col": "absent", "y_strips": {"row": "absent"}}
    for key, change in changes.items():
        try:
            read, unused = outcome(given, setup.replace({f"input.{k}": change[k] for k in change}))
        except InputError:
            continue
        # TreeWriterDUT has only matched tracks anyway, and states the unit of their intercepts.
        is_met = name == "treewriterdut" and key in ("matched_only", "unit")
        assert is_met or (read != plain) != (key in unused), key

    keys = {f"input.{key}": value for key, value in (EVENT_BUILDING | {"decimal": "."}).items()}
    expected = set() if name in WITH_EVENT_NUMBERS else set(EVENT_BUILDING)
    expected |= set() if name == "csv" else {"decimal"}
    assert outcome(given, setup.replace(keys))[1] == expected


@pytest.mark.parametrize(
    ("example", "source", "unused"),
    [
        ("hdf5", {"tree": "absent"}, {"tree"}),
        ("hdf5", {"tree": "/pixels"}, set()),
        ("hdf5", {"tree": "absent", "col": "col", "plane": "plane", "event": "event"}, {"tree"}),
        ("allpix", {"charge": "signal_ * 2"}, {"charge"}),
        ("memory", {"charge": "chrage", "keep": "col > 3"}, {"charge"}),
        ("tree", {"col": "col", "plane": "plane", "event": "event", "unit": 5}, {"unit"}),
        ("ntuple", {"tree": "t", "col": "chan"}, {"tree", "col"}),
    ],
    indirect=["example"],
)
def test_the_finding_names_just_the_unused_keys(example, source, unused):
    _, given, setup = example
    assert outcome(given, setup.replace({"input": source}))[1] == unused


def test_keys_that_were_applied_before_a_conversion_count_as_used(master, tmp_path):
    FRAME.to_csv(tmp_path / "run.csv", index=False)
    source = {"col": "col - 1", "row": "row", "plane": "plane", "event": "event"}
    setup = master.replace({"input": source})
    hp.jobs.convert(tmp_path / "run.csv", tmp_path / "run.root", setup)
    assert outcome(tmp_path / "run.root", setup)[1] == set()
    assert outcome(tmp_path / "run.root", setup.replace({"input.keep": "col > 9"}))[1] == {"keep"}


def test_a_file_of_residuals_uses_no_key(master, write_trees, tmp_path):
    residuals = np.random.default_rng(1).normal(0, 0.004, 500)
    branches = {"dx3tree": residuals, "nrowBtree": np.full(500, 2), "evt": np.arange(500)}
    branches |= {f"clq{plane}iiitree": np.full(500, 10.0) for plane in "ABC"}
    path = write_trees(tmp_path / "run.root", {"charge_res": branches})
    with collect(mute=True):
        result = hp.jobs.resolution(path, master.replace({"input.keep": "evt > 9"}))
    unused = [each.figures for each in result.findings if each.code == "input-keys-unused"]
    assert unused == [{"keys": ["input.keep"]}]
