"""A device under test's resolution and efficiency, against injected truth."""

import awkward as ak
import numpy as np
import pytest
import telescopes
from handmade import by_code, finds

import hepposition as hp
from hepposition.testbeam.dut.acceptance import in_polygon


def test_a_pointing_error_twice_the_resolution_is_removed_with_tails_in_both():
    setup = telescopes.layout()
    run = telescopes.run(setup, 60_000, sigma=[6.2, 6.2, 6.2, 2, 6.2, 6.2, 6.2], tails=True)
    dut = hp.analyse(run.clusters, setup, estimator="cog").planes[3]
    assert dut.pointing_x > 2 * run.resolution(3)
    for axis, name in enumerate("xy"):
        assert abs(telescopes.pull(dut, f"resolution_{name}", run.resolution(3, axis))) < 3
        assert getattr(dut, f"resolution_{name}") == pytest.approx(run.resolution(3, axis), rel=0.1)


def test_the_efficiency_is_corrected_for_chance_matches():
    setup = telescopes.layout(**{"planes.3.sensor.pitch_x": 100, "planes.3.sensor.pitch_y": 100})
    run = telescopes.run(setup, 5000, efficiency=[1, 1, 1, 0.6, 1, 1, 1])
    strays = telescopes.run(setup, 5000, tracks=50, seed=1).clusters
    dut = hp.analyse(
        ak.concatenate([run.clusters, strays[strays.plane == 3]], axis=1), setup, estimator="cog"
    ).planes[3]
    assert dut.chance_matches > 0.08
    assert abs(telescopes.pull(dut, "efficiency", 0.6)) < 2.5
    assert dut.efficiency_low < dut.efficiency < dut.efficiency_high
    assert dut.wrong_matches > 0.04
    assert abs(telescopes.pull(dut, "resolution_x", run.resolution(3))) < 3
    assert dut.resolution_x_error < 0.05 * dut.resolution_x


def test_edges_masks_and_what_is_outside_the_roi_cost_no_efficiency():
    small = {"planes.3.sensor.columns": 200, "planes.3.mask": [[100, -1], [50, 400]]}
    setup = telescopes.layout(**small, **{"planes.3.roi": [[0, 0], [199, 0], [199, 450], [0, 450]]})
    clusters = telescopes.run(setup, 5000).clusters
    lost = (clusters.plane == 3) & ((abs(clusters.x - 12.5) < 12.5) | (clusters.y > 1290))
    with pytest.warns(hp.AnalysisWarning, match="The set-up masks pixels of plane 3"):
        result = hp.analyse(clusters[~lost], setup, estimator="cog")
    dut = result.planes[3]
    assert (dut.efficiency, dut.efficiency_high) == (1, 1)
    # With no miss, the 68 % interval ends where none would be seen in 16 % of all runs.
    assert dut.efficiency_low**dut.efficiency_tracks == pytest.approx(0.1587, rel=0.01)
    assert 2000 < dut.efficiency_tracks < 3000
    assert result.histograms["plane_3/efficiency_tracks"].sum() == dut.efficiency_tracks


def test_a_dut_behind_the_telescope_is_reported():
    setup = telescopes.layout((0, 100, 200, 300, 400, 420), (5,))
    with finds("dut-extrapolated") as found:
        dut = hp.analyse(telescopes.run(setup, 3000).clusters, setup, estimator="cog").planes[5]
    assert (found[0].plane, abs(telescopes.pull(dut, "resolution_x", 3)) < 3) == (5, True)


def test_points_in_a_polygon_with_a_notch():
    corners = np.array([[0, 0], [4, 0], [4, 4], [2, 1], [0, 4]])
    points = np.array([[1, 1], [2, 2], [3.5, 3], [5, 1], [2, -1]])
    assert in_polygon(points, corners).tolist() == [True, False, True, False, False]


@pytest.fixture(scope="module")
def simulated():
    setup = hp.Setup.load("telescope")
    events = hp.simulate(setup, 20_000, seed=1)
    clusters = ak.flatten(hp.match_truth(hp.cluster(events, setup), events.truth, setup))
    return (
        setup,
        events,
        clusters[(clusters.plane == 3) & np.isfinite(clusters.x_true) & (clusters.flags == 0)],
    )


def test_sizes_estimators_and_maps_of_a_simulated_sensor(simulated):
    setup, events, truth = simulated
    # Along y a third of the clusters of size 2 are made by noise, and the correction misplaces
    # them.
    with finds("worse-than-cog"):
        result = hp.analyse(events, setup, estimator=["cog", "corrected"])
    cog, corrected = (result.estimators[name].planes[3] for name in ("cog", "corrected"))
    assert (result.estimator, len(result.findings)) == ("corrected", 1)
    assert corrected.resolution_x < 0.95 * cog.resolution_x
    assert cog == hp.analyse(events, setup, estimator="cog").planes[3]
    for row in cog.sizes_x[:2]:
        errors = (truth.x_true - truth.x)[truth.size_x == row["size"]]
        assert row["resolution"] == pytest.approx(hp.reduced_rms(errors).value, rel=0.03)
        assert row["share"] == pytest.approx(len(errors) / len(truth), abs=0.01)
    size = result.histograms["plane_3/in_pixel_size"].values()[:, 5:15].mean(axis=1)
    assert (size[0] > 1.7, size[10] < 1.2) == (True, True)


def with_tracks(events, pointing, stated):
    """The DUT's hits, with another program's tracks: the truth, blurred and 300 µm off."""
    truth = events.truth[events.truth.plane == 3]
    count, random = ak.num(truth), np.random.default_rng(0)
    flat = ak.flatten(truth)
    columns = {"track": 0 * flat.plane, "plane": flat.plane, "cluster": 0 * flat.plane - 1}
    for name in "xy":
        columns[name] = flat[name] + 300 + random.normal(0, pointing, len(flat))
        columns[f"{name}_err"] = np.full(len(flat), pointing if stated else np.nan)
    return hp.Events(
        events.hits[events.hits.plane == 3], crossings=ak.unflatten(ak.zip(columns), count)
    )


@pytest.mark.parametrize(("stated", "method"), [(True, "stated pointing"), (False, "size 2")])
def test_another_programs_tracks_with_and_without_their_uncertainty(simulated, stated, method):
    setup, events, truth = simulated
    dut = hp.analyse(with_tracks(events, 3.0, stated), setup, estimator="cog").planes[3]
    assert (dut.resolution_x_method, dut.efficiency > 0.999) == (method, True)
    assert dut.pointing_x == pytest.approx(3, rel=0.06)
    assert dut.resolution_x == pytest.approx(hp.reduced_rms(truth.x_true - truth.x).value, rel=0.03)


@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
def test_at_an_angle_the_pointing_stays_in_the_residual():
    setup = hp.Setup.load("telescope").replace({"planes.3.tilt_x": 20})
    result = hp.analyse(
        with_tracks(hp.simulate(setup, 3000, seed=1), 3.0, False), setup, estimator="cog"
    )
    assert by_code(result)["pointing-included"]["figures"]["directions"][0] == "x"
    assert (result.planes[3].resolution_x, result.planes[3].residual_x > 4) == (None, True)
