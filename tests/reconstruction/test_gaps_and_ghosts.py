"""Clusters with gaps, and the pairing of x and y strips, against injected truth."""

import awkward as ak
import numpy as np
import pytest
from faults import SETUP, codes, measured, quietly, simulated
from handmade import hits_of, telescope
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import hepposition as hp
from hepposition.common.ragged import Flat
from hepposition.reconstruction.clustering.gaps import check_gaps

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")


@given(st.integers(0, 999), st.integers(1, 16), st.sampled_from([8, 4, "x", "y"]))
def test_hits_are_joined_across_gaps_as_in_a_graph(seed, gap, connectivity):
    random = np.random.default_rng(seed)
    pixels = np.unique(random.integers(0, 6 * gap, (random.integers(1, 50), 2)), axis=0)
    x, y = abs(pixels[:, None] - pixels).T
    allowed = {8: True, 4: (x == 0) | (y == 0), "x": y == 0, "y": x == 0}[connectivity]
    labels = connected_components(allowed & (np.maximum(x, y) <= gap + 1))[1]
    setup = telescope(**{"clustering.connectivity": connectivity, "clustering.max_gap": gap})
    hits = [(0, *pixel, 1) for pixel in random.permutation(pixels)] + [(0, -1, 0, 1)] * 2
    assert sorted(hp.cluster(hits_of(hits, []), setup).size[0]) == sorted(np.bincount(labels))


def test_a_gap_joins_the_clusters_of_steep_tracks():
    setup = hp.Setup.load("pixel").replace({"beam.angle": 70, "readout.threshold": 1100})
    events = hp.simulate(setup, 3000, seed=1)

    def residuals(gap):
        clusters = hp.cluster(events, setup.replace({"clustering.max_gap": gap}))
        largest = ak.firsts(clusters[ak.argmax(clusters.charge, axis=1, keepdims=True)])
        middle = 25 * (largest.col + (largest.size_x - 1) / 2 - 159.5)
        return ak.drop_none(middle - ak.firsts(events.truth.x)).to_numpy()

    # Each end is known to about a pitch/√12, and to more where its pixel is below the threshold.
    assert residuals(3).std() < 12 < 25 < residuals(0).std()


@pytest.mark.parametrize("command", [hp.resolution, hp.analyse])
def test_broken_clusters_name_the_gap_that_joins_them(command):
    steep = {"beam__angle": 45, "readout__threshold": 2000}
    hits = simulated(1000, **steep)
    found = codes(measured(hits, command, **steep))
    assert not found.keys() & {"resolution-beyond-clusters", "high-occupancy"}
    gap = found["broken-clusters"].figures["gap"]
    result = measured(hits, command, clustering__max_gap=gap, **steep)
    assert "broken-clusters" not in codes(result)
    # Each plane has one track per event, so that every further cluster is a piece.
    pieces = ak.count(hp.cluster(hits, SETUP).size) - 3 * 1000
    assert found["broken-clusters"].figures["share"] == pytest.approx(
        pieces / (pieces + 3000), rel=0.2
    )
    joined = codes(result)["pieces-joined"].figures["count"]
    assert joined == pytest.approx(pieces, rel=0.1)
    assert joined in [row["removed"] for row in result.cutflow]


def test_with_the_gap_learned_measures_its_true_resolution_at_70_degrees():
    apart = SETUP.replace({"beam.angle": 70})
    setup, events = apart.replace({"clustering.max_gap": 1}), hp.simulate(apart, 20_000, seed=1)
    clusters = hp.cluster(events, setup)
    placed = hp.calibrate(clusters, setup, estimator="learned", errors=False).apply(clusters)
    placed, true = placed[placed.plane == 1], events.truth.x[events.truth.plane == 1]
    largest = ak.firsts(placed[ak.argmax(placed.charge, axis=1, keepdims=True)])
    expected = hp.reduced_rms(ak.drop_none(largest.x - ak.firsts(true)).to_numpy()).value
    joined, broken = (hp.resolution(events, each, estimator="learned") for each in (setup, apart))
    assert joined.intrinsic_resolution == pytest.approx(expected, rel=0.1)
    assert broken.reduced_rms > 1.5 * joined.reduced_rms


def test_tracks_that_lie_close_by_chance_are_no_pieces():
    changes = {"beam__angle": 45, "beam__spot_x": 300, "beam__spot_y": 30}
    hits = simulated(3000, **changes)
    crowded = ak.concatenate([hits[start::3] for start in range(3)], axis=1)
    setup = SETUP.replace({"beam.angle": 45})
    assert not list(check_gaps(setup, Flat(hp.cluster(crowded, setup))))


def strip_run(planes, ghosts, events=1500, *, spot=None, mismatch=0.1):
    """Strips of two tracks per event, their set-up, and the truth [event, track, plane, axis].

    The tracks are far apart, unless they come from a `spot` with this rms in strips. Each view's
    charge varies by the share `mismatch`.
    """
    random, z = np.random.default_rng(1), np.arange(planes)
    start = (
        random.uniform(20, 80, (events, 2, 1, 2))
        + 100 * (random.permuted(np.tile([[0, 0], [1, 1]], (events, 1, 1)), axis=1)[:, :, None])
    )
    if spot:
        start = random.normal(100, spot, start.shape)
    true = start + random.normal(0, 0.3, (events, 2, 1, 2)) * z[:, None]
    seen = true + random.normal(0, 0.05, true.shape)
    charge = random.lognormal(5, 0.6, (events, 2, planes, 1))
    charge = charge * random.lognormal(0, mismatch, true.shape)
    event, _, plane, view = np.indices(true.shape)
    both = {"event": (event, event), "view": (2 * plane + view,) * 2}
    both |= {
        "strip": (seen // 1, seen // 1 + 1),
        "q": (charge * (1 - seen % 1), charge * (seen % 1)),
    }
    table = {name: np.stack(pair, axis=-1).ravel() for name, pair in both.items()}
    source = {"event": "event", "plane": "view", "plane_values": (2 * z).tolist(), "col": "strip"}
    source |= {"charge": "q", "ghosts": ghosts}
    source["y_strips"] = {"plane_values": (2 * z + 1).tolist(), "row": "strip"}
    sensor = {"pitch_x": 400, "pitch_y": 400, "columns": 200, "rows": 200}
    setup = hp.Setup(sensor=sensor, planes=[{"z": 1e5 * k} for k in z], input=source)
    return table | {"strip": table["strip"].astype(int)}, setup, 400 * (true - 99.5)


def share_of_real(x, y, true):
    """`x` and `y` are `events * var`, and `true` is [event, track, axis]."""
    near = [(abs(x - one[:, 0]) < 200) & (abs(y - one[:, 1]) < 200) for one in true.swapaxes(0, 1)]
    return ak.mean(near[0] | near[1])


def test_one_plane_is_paired_by_charge():
    table, setup, true = strip_run(1, "match")
    clusters = hp.cluster(table, setup)
    assert ak.all(ak.num(clusters) == 2)
    assert ak.all(clusters.col[:, 0] != clusters.col[:, 1])
    assert ak.all(clusters.row[:, 0] != clusters.row[:, 1])
    # Two Gaussian variables with the correlation ρ are in the same order 1 − arccos(ρ)/π of the
    # time.
    right = 1 - np.arccos(0.6**2 / (0.6**2 + 0.1**2)) / np.pi
    assert share_of_real(clusters.x, clusters.y, true[:, :, 0]) == pytest.approx(right, abs=0.02)
    assert ak.sum(clusters.charge) == pytest.approx(table["q"].sum(), rel=1e-4)


def test_triplets_use_no_strips_twice():
    table, setup, _ = strip_run(3, "match")
    result = hp.resolution(table, setup, estimator="cog")
    # Charge leaves about half of the planes undecided, and so all three in a sixth of the events.
    assert 0.75 * 3000 < result.triplets <= 3000
    assert result.resolution == pytest.approx(400 * 0.05, rel=0.05)
    assert "ghosts-matched" in {finding.code for finding in result.findings}
    assert hp.resolution(*strip_run(3, "keep")[:2], estimator="cog").triplets > 5000


def test_tracks_use_no_strips_twice_and_are_real():
    table, setup, true = strip_run(4, "match")
    tracked = hp.track(table, setup, estimator="cog")
    assert ak.max(ak.num(tracked.tracks)) == 2
    assert ak.sum(ak.num(tracked.tracks)) > 0.85 * 3000
    first = tracked.crossings[tracked.crossings.plane == 0]
    assert share_of_real(first.x, first.y, true[:, :, 0]) > 0.998


@pytest.mark.parametrize(("command", "planes"), [(hp.resolution, 3), (hp.analyse, 4)])
def test_ghosts_that_tracks_drop_are_counted_and_named(command, planes):
    table, setup, _ = strip_run(planes, "match", 600)
    result = quietly(command, table, setup, estimator="cog")
    (row,) = (row for row in result.cutflow if row["step"] == "no strips used twice")
    assert row["passed"] == pytest.approx(1200, rel=0.03)
    named = [f.figures["count"] for f in result.findings if f.code == "ghosts-matched"]
    assert row["removed"] in named
    (row,) = (row for row in result.cutflow if "without ambiguity" in row["step"])
    assert 0 < row["removed"] == codes(result)["ambiguous-pairings"].figures["count"]


@pytest.mark.parametrize("planes", [1, 3])
def test_reconstruct_says_if_it_keeps_ghosts(planes, tmp_path):
    table, setup, _ = strip_run(planes, "match", 300)
    run, columns = tmp_path / "run.csv", np.column_stack(list(table.values()))
    np.savetxt(run, columns, "%g", ",", header=",".join(table), comments="")
    written = quietly(hp.jobs.reconstruct, run, tmp_path / "out.root", setup, estimator="cog")
    assert (written.details["clusters"] > 600 * planes) == (planes == 3)
    assert ("ghosts-kept" in codes(written)) == (planes == 3)


def test_close_particles_with_poorly_matched_charges_do_not_widen_the_residual():
    # Charge then often drops the right pair, and the other particle's strips are in the window.
    table, setup, _ = strip_run(3, "match", spot=20, mismatch=0.4)
    result = quietly(hp.resolution, table, setup, estimator="cog")
    assert result.triplets > 500
    assert result.resolution == pytest.approx(400 * 0.05, rel=0.1)
