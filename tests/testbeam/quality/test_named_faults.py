"""Faults that cannot be repaired: a finding names the cause."""

from contextlib import suppress

import awkward as ak
import numpy as np
import pytest
import telescopes
from faults import (
    SETUP,
    as_csv,
    changed,
    codes,
    in_steps,
    joined,
    measured,
    quietly,
    simulated,
    slipped,
    swapped,
    twice,
    vibrating,
)

import hepposition as hp
from hepposition.findings import collect

TELESCOPE = telescopes.layout()


def analysed(clusters):
    return quietly(hp.analyse, clusters, TELESCOPE, estimator="cog")


def test_a_clean_run_has_no_finding():
    assert codes(measured(simulated())).keys() <= {"scattering-dominates"}


@pytest.mark.parametrize("turn", [0, 0.3])
def test_a_narrow_beam_aligns_the_rotation_with_the_fine_pitch(turn):
    changes = {"beam__spot_x": 200, "beam__spot_y": 200, "beam__divergence": "2 mrad"}
    result = measured(simulated(1500, planes__0__rotation=turn, **changes))
    assert "varies-with-position" not in codes(result)
    # The residual has half of each outer plane's turn, to 3.5 µm / 200 µm / √1500 = 0.03°.
    first, _, last = (plane["rotation"] for plane in result.alignment)
    assert (first + last) / 2 == pytest.approx(turn / 2, abs=0.08)


def test_noise_hits_of_a_binary_read_out_are_no_second_tracks():
    assert "high-occupancy" not in codes(measured(simulated()[:2000], readout__binary=True))


def test_planes_that_share_their_errors_have_no_wrong_z():
    changes = {"beam__momentum": 120, "beam__divergence": "0.05 mrad", "planes__0__rotation": 0.3}
    result = measured(simulated(4000, **changes), selection__direction="y", **changes)
    assert "varies-with-slope" not in codes(result)


@pytest.mark.parametrize("divergence", ["0.2 mrad", "0.02 mrad"])
@pytest.mark.parametrize("pair", [(0, 1), (1, 2)])
def test_swapped_planes(pair, divergence):
    found = codes(measured(swapped(simulated(beam__divergence=divergence), *pair)))
    assert found["planes-swapped"].figures["planes"] == list(pair)


@pytest.mark.parametrize("z", [19_000, 21_000])
def test_a_middle_z_that_is_off_by_a_millimetre(z):
    found = codes(measured(simulated(), planes__1__z=z))
    assert found["varies-with-slope"].figures["z"] == pytest.approx(20_000, abs=200)


def test_a_plane_that_moves_in_z():
    found = codes(measured(in_steps("planes__1__z", (20_000, 23_000))))
    assert "residual's trend with the slope" in found["varies-with-time"].figures["quantities"]


def test_a_plane_that_vibrates():
    clusters = hp.cluster(simulated(), SETUP)[["plane", "x", "y", "charge", "size_x", "size_y"]]
    found = codes(measured(changed(clusters, x=vibrating(1, 2))))
    assert found["varies-with-time"].figures["rms"] == pytest.approx(2 / np.sqrt(2), rel=0.1)


@pytest.mark.usefixtures("unsaved")
def test_files_at_two_angles_and_their_plot(tmp_path):
    run = as_csv(in_steps("beam__angle", (8.75, 20)), tmp_path / "run.csv")
    result = quietly(hp.jobs.resolution, run, SETUP, report=tmp_path / "report")
    figures = codes(result)["varies-with-time"].figures
    assert figures["quantities"][0] == "cluster size"
    longer = 150 / 25 * np.diff(np.tan(np.radians([8.75, 20])))[0]
    assert np.ptp(figures["profile"]["mean"]) == pytest.approx(longer, rel=0.15)
    assert "Varies with time" in (tmp_path / "report" / "index.html").read_text()


def also_in_the_next(records):
    return ak.concatenate([records[1:], records[:-1]], axis=1)


@pytest.mark.parametrize("repeat", [twice, also_in_the_next])
def test_hits_that_are_repeated_in_the_next_event(repeat):
    found = codes(measured(repeat(simulated())))
    assert found["repeated-tracks"].figures["factor"] == pytest.approx(np.sqrt(2), rel=0.03)
    assert "varies-with-time" not in found


def test_the_wrong_column_parity():
    found = codes(measured(changed(simulated(), col=lambda flat, _: flat["col"] ^ 1)))
    assert "column" in found["varies-with-parity"].figures["variable"]


@pytest.mark.parametrize("electrons", [30, 50, 70])
def test_a_charge_that_wraps_and_one_that_saturates(electrons):
    wraps = changed(simulated(), charge=lambda flat, _: flat["charge"] // electrons % 256)
    assert codes(measured(wraps))["charge-wraps"].figures == {"bits": 8}
    stops = changed(simulated(), charge=lambda flat, _: (flat["charge"] // electrons).clip(0, 255))
    assert "charge-wraps" not in codes(measured(stops))


def test_one_column_with_a_low_gain():
    def charge(flat, _):
        return flat["charge"] * np.where((flat["plane"] == 1) & (flat["col"] == 160), 0.3, 1)

    profile = codes(measured(changed(simulated(), charge=charge)))["varies-with-position"].figures[
        "profile"
    ]
    # It pushes the clusters on either side away from it.
    at = np.array(profile["at"])[[np.argmax(profile["mean"]), np.argmin(profile["mean"])]]
    assert at.tolist() == [159, 161]


def test_exchanged_pitches():
    result = measured(simulated(), sensor__pitch_x=100, sensor__pitch_y=25)
    assert "pitches-exchanged" in codes(result)


@pytest.mark.parametrize("job", [hp.jobs.resolution, hp.jobs.analyse])
def test_set_ups_that_are_not_to_be_trusted(job, tmp_path):
    run = hp.jobs.simulate(SETUP, 600, tmp_path / "run.root", seed=1).output
    mine = tmp_path / "mine.toml"
    mine.write_text(SETUP.replace({"beam.momentum": 2}).to_toml())
    assert "setup-contradicts-file" in codes(
        quietly(job, run, hp.Setup.load(mine), estimator="cog")
    )
    table = as_csv(simulated()[:600], tmp_path / "run.csv")
    template = SETUP.replace({"input.unchecked": {"sensor.pitch_x": 25}})
    assert "unchecked-setup" in codes(quietly(job, table, template, estimator="cog"))
    # A condition leaves no tracks, or a result of 0 µm. Either way it is named.
    source = {"event": "event", "plane": "plane", "col": "col > 160", "row": "row"}
    with collect(mute=True) as findings, suppress(hp.InputError):
        job(table, SETUP.replace({"input": source}), estimator="cog")
    assert "condition-as-position" in {finding.code for finding in findings}


def test_a_telescope_whose_device_vibrates():
    clusters = changed(telescopes.run(TELESCOPE).clusters, x=vibrating(telescopes.DUT, 4))
    assert codes(analysed(clusters))["varies-with-time"].plane == telescopes.DUT


def test_a_telescope_with_repeated_events():
    assert "repeated-tracks" in codes(analysed(twice(telescopes.run(TELESCOPE).clusters)))


def test_a_telescope_with_swapped_planes():
    clusters = swapped(telescopes.run(TELESCOPE, divergence=1e-4).clusters, 1, 2)
    assert codes(analysed(clusters))["planes-swapped"].figures["planes"] == [1, 2]


def test_a_telescope_with_the_planes_around_its_device_swapped():
    clusters = swapped(telescopes.run(TELESCOPE, divergence=2e-4).clusters, 2, 4)
    assert codes(analysed(clusters))["planes-swapped"].figures["planes"] == [2, 4]


def test_a_device_that_slips_too_far_to_be_shifted_back():
    clusters = slipped(telescopes.run(TELESCOPE).clusters, telescopes.DUT, {2000: 700})
    found = codes(analysed(clusters))["varies-with-time"]
    assert (found.plane, found.figures["quantities"]) == (telescopes.DUT, ["efficiency"])
    assert found.figures["rms"] == pytest.approx(0.5, abs=0.02)


def test_a_device_with_dead_time():
    clusters = telescopes.run(TELESCOPE).clusters
    awake = np.arange(len(clusters)) % 200 >= 10
    found = codes(analysed(clusters[(clusters.plane != telescopes.DUT) | awake]))
    # Of each burst of 10 misses, 9 are followed by another.
    assert found["misses-in-bursts"].figures["share"] == pytest.approx(9 / 200, abs=0.003)


@pytest.mark.parametrize("lag", [1, -1])
def test_a_device_with_some_clusters_in_another_event(lag):
    clusters = telescopes.run(TELESCOPE, tracks=2).clusters
    late = (clusters.plane == telescopes.DUT) & (np.arange(len(clusters)) % 25 == 7)
    moved = clusters[late][np.roll(np.arange(len(clusters)), lag)]
    found = codes(analysed(ak.concatenate([clusters[~late], moved], axis=1)))
    assert found["clusters-in-other-event"].figures == pytest.approx(
        {"share": 1 / 25, "lag": lag}, abs=0.003
    )
    assert "misses-in-bursts" not in found


def test_an_inefficient_sensor_among_noise_is_no_fault_of_the_read_out():
    run = telescopes.run(TELESCOPE, 1500, tracks=3, noise=5, efficiency=[1, 1, 1, 0.7, 1, 1, 1])
    assert not codes(analysed(run.clusters)).keys() & {
        "misses-in-bursts",
        "clusters-in-other-event",
    }


@pytest.mark.parametrize("command", [hp.resolution, hp.analyse])
def test_two_copies_of_a_run_are_measured_and_named(command):
    hits = simulated()[:2000]
    found = codes(measured(joined(hits, hits), command))["repeated-tracks"]
    assert found.figures["factor"] == pytest.approx(np.sqrt(2), rel=0.03)


def test_the_moire_of_a_turned_plane_in_a_parallel_beam_is_no_fault():
    changes = {"beam__spot_x": 2500, "beam__spot_y": 2500, "beam__divergence": "0.05 mrad"}
    found = codes(measured(simulated(planes__0__rotation=0.3, **changes), hp.analyse, **changes))
    assert not found.keys() & {"varies-with-position", "plane-stretched"}
    assert "hit-errors-correlated" in found


def test_a_beam_within_one_row_of_pixels():
    changes = {"beam__angle": 45, "beam__momentum": 120, "beam__divergence": "0.05 mrad"}
    changes |= {"beam__spot_x": 30, "beam__spot_y": 30, "readout__binary": True}
    changes |= {"readout__threshold": 2500, "planes__2__offset_x": 300, "planes__0__rotation": 0.3}
    result = measured(simulated(8000, seed=179, **changes), hp.analyse, **changes)
    assert [plane.resolution_y for plane in result.planes] == [None] * 3
    assert "undetermined" in codes(result)


def test_a_device_with_a_dead_region():
    clusters = telescopes.run(TELESCOPE).clusters
    found = codes(analysed(clusters[(clusters.plane != telescopes.DUT) | (abs(clusters.x) > 200)]))
    assert found["varies-with-position"].figures["quantities"] == ["efficiency"]


@pytest.mark.parametrize("command", [hp.resolution, hp.analyse])
def test_files_that_overlap(command):
    hits = simulated()
    found = codes(measured(joined(hits[:2000], hits[1000:3000]), command))["repeated-tracks"]
    # Of 4000 tracks, 1000 pairs add 2 · 1000 to the variance of a sum.
    assert found.figures["factor"] == pytest.approx(np.sqrt(6000 / 4000), rel=0.03)
    assert found.figures["lag"] == 1000


@pytest.mark.parametrize("command", [hp.resolution, hp.analyse])
@pytest.mark.parametrize(
    ("key", "values", "quantity"),
    [
        ("beam__angle", (8.75, 12), "cluster size"),
        ("readout__threshold", (660, 2000), "cluster size"),
        ("beam__momentum", (5.6, 3), "residual's width"),
    ],
)
def test_files_with_slightly_unlike_conditions(command, key, values, quantity):
    found = codes(measured(in_steps(key, values, 6000), command))
    assert quantity in found["varies-with-time"].figures["quantities"]


@pytest.mark.parametrize("command", [hp.resolution, hp.analyse])
def test_a_plane_that_is_a_copy_of_another(command):
    hits = simulated()[:1000]
    copy = swapped(hits[hits.plane == 1], 1, 2)
    with pytest.raises(hp.InputError, match=r"plane 2 \(C\) are a copy of those of plane 1"):
        measured(ak.concatenate([hits[hits.plane != 2], copy], axis=1), command)
