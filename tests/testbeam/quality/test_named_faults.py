"""Faults that cannot be repaired: a finding names the cause."""

import awkward as ak
import numpy as np
import pytest
import telescopes
from faults import SETUP, changed, codes, in_steps, measured, quietly, simulated

import hepposition as hp

TELESCOPE = telescopes.layout()


def swapped(records, first, second):
    def plane(flat, _):
        own = flat["plane"]
        return np.where(own == first, second, np.where(own == second, first, own)).astype(own.dtype)

    return changed(records, plane=plane)


def analysed(clusters):
    return quietly(hp.analyse, clusters, TELESCOPE, estimator="cog")


def test_a_clean_run_has_no_finding():
    assert codes(measured(simulated())).keys() <= {"scattering-dominates"}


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


def vibrating(plane, amplitude):
    return lambda flat, event: (
        flat["x"] + (flat["plane"] == plane) * amplitude * np.sin(2 * np.pi * event / 100)
    )


def test_a_plane_that_vibrates():
    clusters = hp.cluster(simulated(), SETUP)[["plane", "x", "y", "charge", "size_x", "size_y"]]
    found = codes(measured(changed(clusters, x=vibrating(1, 2))))
    assert found["varies-with-time"].figures["rms"] == pytest.approx(2 / np.sqrt(2), rel=0.1)


def test_files_at_two_angles_and_their_plot(tmp_path):
    hits = in_steps("beam__angle", (8.75, 20))
    flat = ak.flatten(hits)
    table = np.column_stack([np.repeat(np.arange(len(hits)), ak.num(hits)), *ak.unzip(flat)])
    header = ",".join(["event", *flat.fields])
    np.savetxt(tmp_path / "run.csv", table, "%d", ",", header=header, comments="")
    result = quietly(hp.jobs.resolution, tmp_path / "run.csv", SETUP, report=tmp_path / "report")
    figures = codes(result)["varies-with-time"].figures
    assert figures["quantities"][0] == "cluster size"
    longer = 150 / 25 * np.diff(np.tan(np.radians([8.75, 20])))[0]
    assert np.ptp(figures["profile"]["mean"]) == pytest.approx(longer, rel=0.15)
    assert "Varies with time" in (tmp_path / "report" / "index.html").read_text()


def twice(records):
    return records[np.arange(len(records)) // 2]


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


def test_exchanged_pitches():
    result = measured(simulated(), sensor__pitch_x=100, sensor__pitch_y=25)
    assert "pitches-exchanged" in codes(result)


def test_a_telescope_whose_device_vibrates():
    clusters = changed(telescopes.run(TELESCOPE).clusters, x=vibrating(telescopes.DUT, 4))
    assert codes(analysed(clusters))["varies-with-time"].plane == telescopes.DUT


def test_a_telescope_with_repeated_events():
    assert "repeated-tracks" in codes(analysed(twice(telescopes.run(TELESCOPE).clusters)))


def test_a_telescope_with_swapped_planes():
    clusters = swapped(telescopes.run(TELESCOPE, divergence=1e-4).clusters, 1, 2)
    assert codes(analysed(clusters))["planes-swapped"].figures["planes"] == [1, 2]
