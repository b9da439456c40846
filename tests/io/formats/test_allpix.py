import math
from pathlib import Path

import awkward as ak
import numpy as np
import pytest

from hepposition import io
from hepposition.detector.geometry import incidence
from hepposition.io.root.streamed import Objects

DATA = Path(__file__).parents[1] / "data"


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
    assert setup.planes[2].orientation == pytest.approx((0, 0, 90))
    assert setup.beam.momentum == pytest.approx(math.sqrt(0.5**2 + 2 * 0.5 * 0.938272))
    assert io.is_simulated(DATA / "allpix.root")


def test_allpix_planes_go_by_name(master, read, finds):
    setup = master.replace({"planes": [{"name": "down"}, {"name": "up", "z": 1}]})
    with finds("planes-not-read") as found:
        hits = read(DATA / "allpix.root", setup).hits[3]
    assert found[0].figures == {"detectors": ["dut", "dead"]}
    assert dict(zip(hits.plane, hits.col, strict=True)) == {0: 32, 1: 30}


@pytest.mark.parametrize("size", [None, 1])
def test_negative_signals_are_read_with_a_finding(size, read, finds, monkeypatch):
    setup = io.stored_setup(DATA / "allpix.root")
    expected = read(DATA / "allpix.root", setup).hits
    stored = Objects.__getitem__

    def negative_in_the_dut(objects, path):
        values = stored(objects, path)
        if path != "signal_":
            return values
        is_dut = stored(objects, "pixel_.index_.fCoordinates.fX") % 10 == 1
        return np.where(is_dut, -values, values)

    monkeypatch.setattr(Objects, "__getitem__", negative_in_the_dut)
    with finds("signals-negative") as found:
        assert ak.array_equal(read(DATA / "allpix.root", setup, size).hits, expected)
    assert found[0].plane == 1
