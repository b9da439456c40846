"""Parquet, HDF5 and tables in memory, written by their own libraries."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tables
from hypothesis import given, settings
from hypothesis import strategies as st

from hepposition import io
from hepposition.errors import InputError
from hepposition.io.formats import parquet

EVENT = np.repeat(np.arange(400), 3)
FRAME = pd.DataFrame(
    {"event": EVENT, "plane": np.tile([0, 1, 2], 400), "col": np.arange(1200) % 320}
)
FRAME = FRAME.assign(row=EVENT % 78, charge=0.5 + EVENT)
HITS = ak.unflatten(ak.Array(FRAME.drop(columns="event").to_records(index=False)), 3).tolist()
LISTS = ak.Array(HITS)


def compound(path):
    with tables.open_file(path, "w") as file:
        filters = tables.Filters(5, "blosc", fletcher32=True)
        file.create_table("/run", "pixels", FRAME.to_records(), filters=filters, createparents=True)
        file.create_array("/", "occupancy", np.zeros((4, 4)))


def datasets(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name in FRAME:
            file[name.upper()] = FRAME[name].to_numpy().astype(">f8")
        file["run"] = [17]


def lists(path):
    with h5py.File(path, "w") as file:
        for name in LISTS.fields:
            file[f"hits/{name}"] = LISTS[name].to_numpy()


WRITERS = {
    "parquet": lambda path: FRAME.to_parquet(path, write_page_checksum=True),
    "row groups": lambda path: FRAME.set_index("event").to_parquet(path, row_group_size=70),
    "sorted by plane": lambda path: FRAME.sort_values("plane", kind="stable").to_parquet(path),
    "named planes": lambda path: FRAME.assign(plane=pd.Categorical(list("ABC") * 400)).to_parquet(
        path
    ),
    "parquet lists": lambda path: pq.write_table(
        pa.table({k: LISTS[k].tolist() for k in LISTS.fields}), path
    ),
    "parquet structs": lambda path: pq.write_table(pa.table({"hit": HITS}), path),
    "awkward's parquet": lambda path: ak.to_parquet(ak.Array({"hit": LISTS}), path),
    "compound": compound,
    "datasets": datasets,
    "hdf5 lists": lists,
    "pandas fixed": lambda path: FRAME.to_hdf(path, key="hits"),
    "pandas index": lambda path: FRAME.set_index("event").to_hdf(path, key="hits"),
    "pandas table": lambda path: FRAME.to_hdf(
        path, key="hits", format="table", data_columns=["col"]
    ),
}


@pytest.mark.parametrize("size", [None, 110])
@pytest.mark.parametrize("writer", WRITERS)
def test_files_are_read_by_the_names_of_their_columns(
    writer, size, master, read, tmp_path, monkeypatch
):
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 50)
    WRITERS[writer](path := tmp_path / "run")
    assert read(path, master, size).hits.tolist() == HITS


@pytest.mark.parametrize("writer", ["to_parquet", "to_csv", "to_hdf"])
def test_parts_travel_and_are_read_on_any_thread(writer, master, tmp_path):
    options = {"key": "hits"} if writer == "to_hdf" else {}
    getattr(FRAME.sort_values("plane", kind="stable"), writer)(tmp_path / "a", **options)
    parts = pickle.loads(pickle.dumps(io.plan(tmp_path / "a", master, size=100)))
    with ThreadPoolExecutor(4) as pool:
        chunks = list(pool.map(lambda part: io.read_part(part, master).hits, parts))
    assert 90 < 3 * max(map(len, chunks)) < 110
    assert ak.concatenate(chunks).tolist() == HITS


@settings(max_examples=20)
@given(st.lists(st.tuples(st.integers(0, 1200), st.integers(0, 1200)), max_size=8))
def test_any_rows_of_parquet_in_any_order(tmp_path_factory, ranges):
    FRAME.to_parquet(path := tmp_path_factory.mktemp("rows") / "a", row_group_size=500)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parquet, "_BATCH_ROWS", 64)
        table = parquet.open_tables(str(path)).tree("table")
        for start, stop in map(sorted, ranges):
            assert table.read("col", start, stop).values.tolist() == FRAME.col[start:stop].tolist()


def test_expressions_and_a_file_for_each_plane(master, read, tmp_path):
    for plane, own in FRAME.groupby("plane"):
        own = pd.DataFrame({"n": own.event, "word": (own.col + 1) * 100 + own.row, "q": own.charge})
        own.to_csv(tmp_path / "b") if plane == 1 else own.to_parquet(tmp_path / "abc"[plane])
    source = {"event": "n", "col": "word // 100 - 1", "row": "word % 100", "charge": "q"}
    assert read(tmp_path / "*", master.replace({"input": source}), 300).hits.tolist() == HITS


@pytest.mark.parametrize("writer", ["parquet", "compound"])
def test_cut_and_damaged_files_are_refused_by_name(writer, master, read, tmp_path):
    WRITERS[writer](tmp_path / "whole")
    data, refused = (tmp_path / "whole").read_bytes(), 0
    for number, place in enumerate(np.linspace(3, len(data) - 1, 25, dtype=int)):
        (cut := tmp_path / f"cut{number}").write_bytes(data[:place])
        with pytest.raises(InputError, match=cut.name):
            read(cut, master)
    # The pixels' own bytes are under a checksum, so damage is refused or does no harm.
    for number, place in enumerate(
        np.linspace(0.1, 0.6, 10) * len(data) if writer == "parquet" else [len(data) - 2000]
    ):
        spoilt = bytearray(data)
        spoilt[int(place) : int(place) + 9] = b"\xa5" * 9
        (path := tmp_path / f"spoilt{number}").write_bytes(spoilt)
        try:
            assert read(path, master).hits.tolist() == HITS
        except InputError as error:
            refused += path.name in str(error)
    assert refused


@pytest.mark.parametrize(
    ("writer", "module", "extra"),
    [("parquet", "pyarrow.parquet", "parquet"), ("compound", "hdf5plugin", "hdf5")],
)
def test_a_missing_library_is_named(writer, module, extra, master, tmp_path, monkeypatch):
    WRITERS[writer](path := tmp_path / "run")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install 'hepposition\[{extra}\]'"):
        io.plan(path, master)


def test_one_error_names_all_that_is_missing(master, read, tmp_path):
    FRAME[["col", "charge"]].to_parquet(path := tmp_path / "run")
    with pytest.raises(InputError, match=r"\(event\).*\(plane\).*\(row\).*It has col, charge"):
        read(path, master)
    source = {"col": "col", "row": "iy", "plane": "det", "event": "n"}
    with pytest.raises(InputError, match=r"no column 'iy'.*no column 'det'.*no column 'n'"):
        read(path, master.replace({"input": source}))


def test_doubts_about_names(master, read, finds, tmp_path):
    FRAME.rename(columns={"charge": "height"}).to_parquet(path := tmp_path / "a")
    with finds("charge-not-found"):
        read(path, master)
    assert read(path, master.replace({"input.charge": "height"})).hits.tolist() == HITS
    FRAME.rename(columns={"col": "x", "row": "y"}).to_parquet(path := tmp_path / "b")
    with finds("positions-like-indices"):
        read(path, master)


def test_datura_is_read_in_place(reference, read, master):
    setup = master.replace({"planes": [{"z": 150_000 * plane} for plane in range(6)]})
    events = read(reference("mimosa26-datura/clusters.parquet"), setup)
    assert len(events) == 25_000
    assert np.bincount(ak.flatten(events.clusters.plane)).tolist() == [50_134] * 6
