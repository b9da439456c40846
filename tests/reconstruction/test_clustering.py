import awkward as ak
import numpy as np
import pytest
from handmade import hits_at, hits_of, straight_tracks, telescope
from hypothesis import given
from hypothesis import strategies as st
from reconstruction.expect import finds
from scipy import ndimage

import hepposition as hp
from hepposition.reconstruction.clustering.clusters import cluster_events, cluster_of_hit

SETUP = telescope()
STRUCTURES = {
    8: np.ones((3, 3)),
    4: [[0, 1, 0], [1, 1, 1], [0, 1, 0]],
    "x": [[0, 1, 0], [0, 1, 0], [0, 1, 0]],
    "y": [[0, 0, 0], [1, 1, 1], [0, 0, 0]],
}


def summary(clusters):
    keys = ("plane", "size", "size_x", "size_y", "charge", "x", "y")
    return sorted(tuple(round(c[key], 6) for key in keys) for c in clusters.tolist())


@given(st.integers(0, 2**32), st.floats(0.01, 0.7), st.sampled_from(list(STRUCTURES)))
def test_clusters_equal_scipys_labels_in_any_hit_order(seed, occupancy, connectivity):
    random = np.random.default_rng(seed)
    images = random.integers(1, 99, (2, 11, 9)) * (random.random((2, 11, 9)) < occupancy**2)
    expected = []
    for plane, image in enumerate(images):
        labels, _ = ndimage.label(image, STRUCTURES[connectivity])
        for label, (cols, rows) in enumerate(ndimage.find_objects(labels), 1):
            x, y = (np.array(ndimage.center_of_mass(image, labels, label)) - 199.5) * 25
            sizes = (labels == label).sum(), cols.stop - cols.start, rows.stop - rows.start
            charge = image[labels == label].sum()
            expected.append({"plane": plane, "charge": charge, "x": x, "y": y})
            expected[-1] |= dict(zip(("size", "size_x", "size_y"), sizes, strict=True))
    hits = random.permutation([(*pixel, images[tuple(pixel)]) for pixel in np.argwhere(images)])
    setup = telescope(**{"clustering.connectivity": connectivity})
    found = hp.cluster(hits_of([], hits, []), setup)
    assert ak.num(found).tolist() == [0, len(expected), 0]
    assert summary(found[1]) == summary(ak.Array(expected))


@pytest.mark.parametrize("connectivity", STRUCTURES)
@pytest.mark.parametrize("gap", [0, 2])
def test_hits_in_runs_give_the_clusters_of_shuffled_hits(connectivity, gap):
    # Random walks, which come close to each other and return to their own pixels.
    random, events = np.random.default_rng(gap), []
    for walks in random.integers(0, 5, 400):
        events.append([])
        for plane, length in random.integers([0, 1], [3, 6], (walks, 2)):
            pixels = random.integers(0, 14, 2) + random.integers(-1, 3, (length, 2)).cumsum(axis=0)
            events[-1] += [(plane, *pixel, random.integers(1, 99)) for pixel in pixels]
    setup = telescope(**{"clustering.connectivity": connectivity, "clustering.max_gap": gap})
    in_runs, shuffled = (
        cluster_events(hp.Events(hits_of(*run)), setup, profiles=True)
        for run in (events, [random.permutation(event) for event in events])
    )
    assert in_runs.dropped == shuffled.dropped
    assert in_runs.dropped["duplicate hits"] > 10
    for one, other in zip(in_runs.clusters.tolist(), shuffled.clusters.tolist(), strict=True):
        assert sorted(map(str, one)) == sorted(map(str, other))
        for cluster in one:
            assert sum(cluster["profile_x"]) == sum(cluster["profile_y"]) == cluster["charge"]


@given(st.integers(0, 2**32), st.integers(1, 80))
def test_duplicates_and_bad_hits_change_no_other_cluster(seed, most):
    random, clean, dirty = np.random.default_rng(seed), [], []
    for count in random.integers(0, most, 150):
        pixels = np.unique(random.integers(0, [2, 9, 9], (count, 3)), axis=0)
        clean.append([(*pixel, random.integers(50, 99)) for pixel in pixels])
        extra = [(*hit[:3], random.integers(-20, 50)) for hit in clean[-1] if random.random() < 0.4]
        dirty.append(random.permutation(clean[-1] + extra))
    found, expected = (
        cluster_events(hp.Events(hits_of(*run)), SETUP).clusters for run in (dirty, clean)
    )
    assert ak.array_equal(ak.num(found), ak.num(expected))
    for field in ("size", "size_x", "size_y", "charge", "x", "y"):
        assert ak.array_equal(ak.sort(found[field]), ak.sort(expected[field]))


@pytest.mark.parametrize("others", [0, 40])
def test_each_kind_of_bad_hit_is_counted_and_traced(others):
    setup = telescope(**{"planes.0.mask": [[7, 7], [9, -1]]})
    event = [(0, 5, 5, 1), (0, 5, 5, 3), (0, 5, 5, 2), (0, 6, 5, 1), (0, 4, 5, 0)]
    event += [(0, 400, 5, 1), (0, -1, 5, 1), (0, 2**32 + 5, 5, 9), (3, 5, 5, 1)]
    event += [(0, 6, 6, -1), (0, 6, 4, np.nan), (0, 7, 7, 1), (0, 9, 123, 1)]
    hits = hits_of([(1, 1, 1, 1)], event + [(2, 3 * i, 0, 1) for i in range(others)])
    found = cluster_events(hp.Events(hits), setup)
    assert sorted(found.dropped.values()) == [1, 1, 2, 2, 2, 3]
    first = found.clusters[1, 0]
    assert (first.size, first.charge, first.x) == (3, 4, (5.25 - 199.5) * 25)
    assert cluster_of_hit(found, hits).cluster[1, :13].tolist() == [-1, 0, -1, 0, 0] + [-1] * 8


def test_dropped_hits_are_warned_of():
    with finds("unusable-hits", reason="hits outside the sensor", count=1):
        hp.cluster(hits_of([(0, 400, 0, 1)]), SETUP)


def test_narrow_unsigned_types_do_not_wrap():
    hits = ak.values_astype(hits_of([(0, 255, 0, 200), (0, 254, 0, 200), (0, 0, 0, 7)]), np.uint8)
    found = hp.cluster(hits, SETUP)[0]
    assert found.charge.tolist() == [400, 7]
    assert found.x[0] == (254.5 - 199.5) * 25


def test_binary_readout_ignores_the_charge():
    hits = hits_of([(0, 10, 5, 0), (0, 11, 5, 9)])
    assert hp.cluster(hits, telescope(**{"readout.binary": True})).x[0, 0] == (10.5 - 199.5) * 25


def test_profiles_edges_and_vectors():
    found = hp.cluster(hits_of([(0, 0, 5, 1), (0, 1, 5, 2), (0, 1, 6, 4)]), SETUP)[0, 0]
    assert (found.profile_x.tolist(), found.profile_y.tolist()) == ([1, 6], [3, 4])
    assert found.flags == 1
    assert found.rho == pytest.approx(np.hypot(found.x, found.y))


def test_sliced_and_empty_input():
    hits = hits_of([(0, 1, 1, 1)], [(0, 2, 2, 1), (1, 9, 9, 5)], [])
    assert hp.cluster(hits[hits.charge > 1][1:], SETUP).charge.tolist() == [[5], []]
    assert len(hp.cluster(hits[:0], SETUP)) == 0


def test_hot_pixels_are_masked_but_a_beam_is_not():
    beam = hits_at(straight_tracks(3000, spot=200))
    assert hp.mask_hot_pixels(beam, SETUP) == SETUP
    noisy = hits_of(
        *[[(1, 200, 201, 5), (1, 200, 202, 5), (2, 0, 0, 5)] * (i % 3 == 0) for i in range(3000)]
    )
    with finds("hot-pixels"):
        masked = hp.mask_hot_pixels(ak.concatenate([beam, noisy], axis=1), SETUP)
    assert [plane.mask for plane in masked.planes] == [(), ((200, 201), (200, 202)), ((0, 0),)]


def test_a_beam_within_one_pixel_is_not_hot():
    assert hp.mask_hot_pixels(hits_of(*[[(0, 50, 50, 1)]] * 500), SETUP) == SETUP
