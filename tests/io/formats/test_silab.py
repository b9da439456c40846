from pathlib import Path

import awkward as ak
import h5py
import numpy as np
import pytest

import hepposition as hp
from hepposition.errors import InputError
from hepposition.events import Repair
from hepposition.findings import collect

TESTBEAM = Path(__file__).parents[3] / "testbeam"
FIELDS = [
    ("event_number", "i8"),
    ("frame", "u1"),
    ("column", "u2"),
    ("row", "u2"),
    ("charge", "u2"),
]


def written(path, rows, fields=FIELDS):
    with h5py.File(path, "w") as file:
        file["Hits"] = np.array(rows, fields)
    return path


@pytest.mark.parametrize("size", [None, 3000])
def test_fei4_files_give_the_hits_of_the_rce_file(size, reference, read, finds):
    setup = hp.Setup.load(TESTBEAM / "fei4-desy.toml")
    expected = read(path := reference("fei4-desy/fei4_rce.root"), setup)
    with finds("unequal-ends") as found:
        events = read(path.with_name("TestBeamData_FEI4_DUT?_small.h5"), setup, size)
    assert ak.array_equal(events.hits, expected.hits)
    assert events.trigger.tolist() == expected.trigger.tolist()
    assert found[0].figures["last"] == [6794, 6525, 6619, 6227]
    assert events.dropped == {Repair.ENDS_CUT: 40_000 - ak.count(expected.hits.col)}


def test_pymosa(reference, read):
    path = reference("mimosa26-pymosa/anemone_raw_data_interpreted_result.h5")
    events = read(path, hp.Setup.load(TESTBEAM / "mimosa26-pymosa.toml"))
    assert (len(events), ak.count(events.hits.col)) == (4999, 139_823)
    assert events.hits[0, 0].tolist() == {"plane": 0, "col": 1015, "row": 565, "charge": 1}


def test_pymosa_goes_from_raw_hits_to_tracks(reference):
    path = reference("mimosa26-pymosa/anemone_raw_data_interpreted_result.h5")
    with collect(mute=True):
        result = hp.jobs.analyse(path, hp.Setup.load(TESTBEAM / "mimosa26-pymosa.toml"))
    assert {each.plane for each in result.findings if each.code == "hot-pixels"} == set(range(6))
    # A crude independent search finds 2869 tracks through all six planes.
    efficiencies = [plane.efficiency for plane in result.planes]
    assert 2869 < result.tracks * np.prod(efficiencies) < 3500
    # Its triplet residuals are 6.6 to 7.8 µm within 4 rms. The reduced rms takes in more tails.
    assert all(6.6 < plane.residual_x < 10.5 for plane in result.planes[1:5])


def test_pymosa_error_bits(master, read, finds, tmp_path):
    fields = [(name, "u4") for name in ("plane", "event_number", "column", "row", "event_status")]
    path = written(
        tmp_path / "a.h5", [(1, 1, 0, 0, 4), (3, 1, 5, 5, 0x14), (2, 2, 1, 1, 0)], fields
    )
    with finds("readout-errors") as found:
        assert read(path, master).hits.plane.tolist() == [[0, 2], [1]]
    assert found[0].figures == {"hits": 1}
    events = read(path, master.replace({"input.keep": "(event_status & 0x93) == 0"}))
    assert events.hits.plane.tolist() == [[0], [1]]


def test_files_of_several_runs_and_named_planes(master, read, tmp_path):
    for run in (1, 2, 3):
        for plane in (2, 9, 10):
            written(tmp_path / f"run{run}_plane{plane}.h5", [(1, 0, plane, run, 0)])
    hits = read(tmp_path / "*.h5", master).hits
    assert hits.col.tolist() == [[], [1, 8, 9]] * 3
    assert hits.row.tolist()[1::2] == [[0] * 3, [1] * 3, [2] * 3]
    named = master.replace({f"planes.{i}.name": f"plane{n}" for i, n in enumerate((9, 10, 2))})
    assert read(tmp_path / "run1*", named).hits.col.tolist() == [[], [8, 9, 1]]
    with pytest.raises(InputError, match="3 planes, and 2 such"):
        read(tmp_path / "run1_plane?.h5", master)


@pytest.mark.parametrize(("stored", "weights"), [([0, 3], [1, 4]), ([0.5, 3], [0.5, 3])])
def test_whole_charges_are_codes_in_any_type(stored, weights, master, read, tmp_path):
    rows = [(0, 0, 1, 1, charge) for charge in stored]
    path = written(tmp_path / "a.h5", rows, [*FIELDS[:-1], ("charge", "f4")])
    assert read(path, master.replace({"planes": [{}]})).hits.charge.tolist() == [weights]


def test_pybar(master, reference, read):
    path = reference("mimosa26-fei4/time_reference_interpreted_data.h5")
    events = read(path, master.replace({"planes": [{}]}))
    with h5py.File(path) as file:
        stored = file["Hits"][:]
    hits = ak.to_numpy(ak.flatten(events.hits))
    assert np.array_equal(hits["col"] + 1, stored["column"])
    assert np.array_equal(hits["row"] + 1, stored["row"])
    assert np.array_equal(hits["charge"] - 1, stored["tot"])
    assert ak.num(events.hits).tolist() == np.bincount(stored["event_number"]).tolist()


def test_pybars_code_for_a_small_hit_has_the_lowest_weight(master, read, tmp_path):
    fields = [(name, "u2") for name in ("event_number", "relative_BCID", "column", "row", "tot")]
    path = written(tmp_path / "a.h5", [(0, 0, 1, 1, code) for code in (0, 13, 14)], fields)
    assert read(path, master.replace({"planes": [{}]})).hits.charge.tolist() == [[1, 14, 1]]
