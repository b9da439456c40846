from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from scipy import ndimage

from hepposition import io
from hepposition.detector import Setup
from hepposition.io.formats.bichsel import read_bichsel

TESTBEAM = Path(__file__).parents[2] / "testbeam"


@pytest.mark.parametrize("size", [None, 200])
def test_intt_run_61(size, reference, read):
    setup = Setup.load(TESTBEAM / "intt-2021.toml")
    events = read(reference("intt-2021/run61_no_clone.root"), setup, size)
    assert len(events) == 65_773
    assert ak.count(events.hits.col) + events.dropped["hits of no plane in the set-up"] == 312_095


def test_intt_hits_and_the_authors_clusters_agree(reference, read):
    setup = Setup.load(TESTBEAM / "intt-2021.toml")
    hits = read(reference("intt-2021/run61_no_clone.root"), setup).hits
    source = {"plane": "layer", "x": "position", "unit": "1 mm", "size_x": "Nhit"}
    path = reference("intt-2021/run61_no_clone_filter_all_clusters.root")
    clusters = read(path, setup.replace({"input": source})).clusters
    for plane in range(3):
        own, theirs = hits[hits.plane == plane], clusters[clusters.plane == plane]
        assert ak.count(own.col) == pytest.approx(ak.sum(theirs.size_x), rel=1e-3)
        # A mirrored or shifted strip number would move the mean by far more.
        mean = ak.mean(theirs.x, weight=theirs.size_x)
        assert 78 * (ak.mean(own.col) - 127.5) == pytest.approx(mean, abs=10)


def test_intt_run_76(reference, read):
    setup = Setup.load(TESTBEAM / "intt-2021-run76.toml")
    events = read(reference("intt-2021/run76_no_clone_filter_all.root"), setup)
    assert len(events) == 22_943
    assert set(np.unique(ak.flatten(events.hits.charge))) == set(range(28, 57, 4))


def test_fei4_cluster_counts(reference, read):
    events = read(reference("fei4-desy/fei4_rce.root"), Setup.load(TESTBEAM / "fei4-desy.toml"))
    counts = [0] * 4
    for event in events.hits.tolist():
        for plane in range(4):
            pixels = np.array([(hit["col"], hit["row"]) for hit in event if hit["plane"] == plane])
            if len(pixels):
                image = np.zeros(np.ptp(pixels, axis=0) + 1, bool)
                image[*(pixels - pixels.min(axis=0)).T] = True
                counts[plane] += ndimage.label(image, np.ones((3, 3)))[1]
    assert (len(events), counts) == (6227, [7172, 7214, 7381, 7487])
    assert ak.min(events.hits.charge) == 1


@pytest.mark.parametrize("size", [None, 70])
def test_allpix_hits_and_truth(size, reference, read):
    path = reference("allpix/alpide.root")
    setup = io.stored_setup(path)
    events = read(path, setup, size)
    assert (len(events), ak.count(events.hits.col), setup.sensor.pitch) == (
        500,
        584,
        (29.24, 26.88),
    )
    assert list(events.hits[0, 0].tolist().values()) == pytest.approx([0, 513, 275, 1427.336])
    single = (ak.num(events.truth) == 1) & (ak.num(events.hits) > 0)
    hits, truth = events.hits[single], events.truth[single][:, 0]
    for index, axis, pitch, count in (("col", "x", 29.24, 1024), ("row", "y", 26.88, 512)):
        centre = ak.mean(hits[index], weight=hits.charge, axis=1)
        residual = np.asarray(pitch * (centre - (count - 1) / 2) - truth[axis])
        assert abs(residual.mean()) < 3 * residual.std() / np.sqrt(len(residual))
        assert residual.std() < 1.1 * pitch / np.sqrt(12)


def test_the_authors_alignment(reference):
    changes = {"input.roi.alignment": str(reference("3master/align_v2_2743.dat"))}
    setup = Setup.load(TESTBEAM / "3master.toml").replace(changes)
    assert [p.offset_x for p in setup.planes] == pytest.approx([-303, 0, -232], abs=1)
    assert setup.input.roi.ke == (0.043, 0.045, 0.0489)


def test_bichsel_table(reference):
    energy, weighted = read_bichsel(reference("bichsel/eesig-e5000.dat"))
    assert len(energy) == 1699
    # The mean free path that the file's header states, in µm, with each bin starting at its energy.
    collisions = np.sum((weighted / energy**2)[:-1] * np.diff(energy))
    assert 1e4 / collisions == pytest.approx(0.2602, rel=1e-3)
