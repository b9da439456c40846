"""Track finding, on tracks whose clusters are known."""

import awkward as ak
import numpy as np
import pytest
import telescopes
from handmade import finds

import hepposition as hp


def tracked(run, setup):
    """The found tracks' cluster positions along x by plane, NaN where they have none."""
    events = hp.track(run.clusters, setup, estimator="cog")
    crossings, planes = events.crossings, len(setup.planes)
    x = ak.fill_none(events.clusters.x[ak.mask(crossings.cluster, crossings.cluster >= 0)], np.nan)
    return events, ak.flatten(x).to_numpy().reshape(-1, planes)


def share_found(run, x, planes):
    """Of the tracks with a cluster in these planes, the share that is found with those clusters."""
    whole = (run.true + run.errors)[run.seen[:, planes].all(axis=1)][:, planes, 0]
    return np.isin(whole.sum(axis=1), x[:, planes].sum(axis=1)).mean()


def test_many_tracks_among_noise_and_with_missing_planes():
    setup = telescopes.layout()
    run = telescopes.run(setup, 150, tracks=30, noise=10, efficiency=0.95, tails=True)
    events, x = tracked(run, setup)
    telescope = [0, 1, 2, 4, 5, 6]
    assert share_found(run, x, telescope) > 0.98
    assert len(x) == pytest.approx((run.seen[:, telescope].sum(axis=1) >= 4).sum(), rel=0.01)
    used = events.crossings.cluster[events.crossings.cluster >= 0]
    assert all(len(set(event)) == len(event) for event in used.tolist())


def test_strips_along_x_and_y_that_share_their_z():
    strips = {"planes.*.sensor.rows": 1, "planes.*.sensor.pitch_y": 20_000}
    nominal = telescopes.layout(np.repeat([0, 100, 200, 300, 400], 2), (), **strips)
    nominal = nominal.replace(
        {f"planes.{index}.orientation": [0, 0, 90] for index in range(1, 10, 2)}
    )
    true = nominal.replace(
        {"planes.4.offset_x": 900, "planes.5.offset_y": -700, "planes.6.orientation": [0, 0, 0.3]}
    )
    run = telescopes.run(true, 4000, kink=30e-6)
    result = hp.analyse(run.clusters, nominal, estimator="cog")
    assert result.tracks > 3990
    turned = result.alignment[6]
    assert abs(turned["orientation"][2] - 0.3) < 3 * turned["orientation_error"][2] < 0.2
    for plane in result.planes[4:6]:
        assert (abs(telescopes.pull(plane, "resolution_x", 3)) < 3, plane.resolution_y) == (
            True,
            None,
        )


def test_two_sensors_side_by_side_make_one_layer():
    halves = {"planes.2.offset_x": -10_050, "planes.3.offset_x": 10_050}
    setup = telescopes.layout((0, 100, 200, 200, 300, 400), (), **halves)
    run = telescopes.run(setup, 5000)
    result = hp.analyse(run.clusters, setup, estimator="cog")
    assert result.tracks > 4990
    for plane in result.planes[2:4]:
        assert plane.efficiency > 0.995
        assert abs(telescopes.pull(plane, "resolution_x", 3)) < 3


def test_a_flooded_event_is_counted_and_skipped():
    setup = telescopes.layout()
    calm, flood = (
        telescopes.run(setup, 1000).clusters,
        telescopes.run(setup, 1, tracks=2100).clusters,
    )
    with finds("flooded-events") as found:
        result = hp.analyse(ak.concatenate([calm[:500], flood, calm[500:]]), setup, estimator="cog")
    assert (found[0].figures, result.events, result.tracks) == ({"events": 1}, 1001, 1000)
    assert [row["removed"] for row in result.cutflow if row["unit"] == "events"] == [0, 1, 0]
