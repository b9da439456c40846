"""Columns that pandas and Arrow do not store as plain numbers."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import hepposition as hp
from hepposition.findings import collect
from hepposition.io.formats.delimited import table as delimited

EVENT = np.repeat(np.arange(100), 3)
PLANE = np.tile([0, 1, 2], 100)
FRAME = pd.DataFrame({"event": EVENT, "plane": PLANE, "col": EVENT, "row": PLANE, "charge": 1.0})
HITS = [[(plane, event, plane, 1) for plane in range(3)] for event in range(100)]
LONG = 2**60 + 1


def stored(frame, form, path):
    """Return the frame as a file or as an object that `read` takes."""
    if form in ("table", "fixed"):
        frame.to_hdf(path, key="hits", format=form)
    elif form == "data columns":
        frame.to_hdf(path, key="hits", format="table", data_columns=True)
    elif form == "parquet":
        frame.to_parquet(path)
    elif form == "csv":
        frame.to_csv(path, index=False)
    elif form == "arrow":
        return pa.Table.from_pandas(frame)
    else:
        return frame.astype(object) if form == "objects" else frame
    return path


@pytest.mark.parametrize("form", ["table", "data columns", "parquet", "frame"])
def test_categorical_columns_give_their_values(form, master, listed, tmp_path):
    names = np.array(["up", "mid", "down"])
    frame = FRAME.assign(plane=names[PLANE], event=7 * EVENT + 5)
    frame = frame.astype(dict.fromkeys(("plane", "event"), "category"))
    setup = master.replace({f"planes.{i}.name": str(name) for i, name in enumerate(names)})
    events = hp.read(stored(frame, form, tmp_path / "run"), setup)
    assert listed(events.hits) == HITS
    assert events.trigger.tolist() == list(range(5, 700, 7))


@pytest.mark.parametrize("form", ["parquet", "csv", "arrow", "frame", "objects"])
@pytest.mark.parametrize("gap", [0, 151])
def test_long_event_numbers_with_a_gap_stay_apart(form, gap, master, listed, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 1000)
    frame = FRAME.assign(event=pd.array(LONG + EVENT, "Int64"))
    frame.loc[gap, "event"] = pd.NA
    with collect(mute=True):
        events = hp.read(stored(frame, form, tmp_path / "run"), master)
    assert events.trigger.tolist() == [LONG + event for event in range(100)]
    assert listed(events.hits) == [
        [hit for hit in hits if 3 * hit[1] + hit[0] != gap] for hits in HITS
    ]
    assert sum(events.dropped.values()) == 1


@pytest.mark.parametrize(("first", "kind"), [(LONG, np.float64), (2**25, np.float32)])
def test_event_numbers_that_are_rounded_already_give_a_warning(first, kind, master, finds):
    with finds("event-numbers-rounded"):
        hp.read(FRAME.assign(event=(first + EVENT).astype(kind)), master)


@pytest.mark.parametrize("form", ["table", "fixed", "parquet", "arrow", "frame"])
@pytest.mark.parametrize("index", [[], ["event"], ["event", "plane"]])
def test_events_as_times_with_a_zone_and_as_an_index(form, index, master, listed, tmp_path):
    times = pd.to_datetime(LONG + EVENT, utc=True).tz_convert("Europe/Berlin")
    # pandas cannot write a zone in a MultiIndex of its fixed format.
    frame = FRAME.assign(event=times.tz_convert(None) if index[1:] and form == "fixed" else times)
    frame = frame.set_index(index) if index else frame
    events = hp.read(stored(frame, form, tmp_path / "run"), master)
    assert listed(events.hits) == HITS
    assert events.trigger.tolist() == [LONG + event for event in range(100)]


@pytest.mark.parametrize("form", ["table", "fixed", "parquet", "arrow"])
def test_events_as_an_evenly_spaced_index(form, master, tmp_path):
    frame = FRAME.drop(columns="event").set_axis(pd.RangeIndex(4, 604, 2, name="event"))
    events = hp.read(stored(frame, form, tmp_path / "run"), master)
    assert events.trigger.tolist() == list(range(4, 604, 2))
